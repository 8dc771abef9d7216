"""Checking the labels that the user gives as `subdomains`."""

import numpy as np

from .._core.arrays import Ints, distinct_rows
from .._core.communicator import Communicator, collectively
from .._core.errors import BDDCError
from .._core.routes import Route


def checked_labels(comm: Communicator, subdomains: object, cells: int) -> Ints:
    """Check the user's `subdomains`, and return them as a (cells, levels) table. Collective."""
    with collectively(comm):
        if not isinstance(subdomains, list | tuple | np.ndarray) or len(subdomains) == 0:
            raise BDDCError("`subdomains` must be a list with one array of labels for each level.")
        table = np.column_stack([_checked_level(*pair, cells) for pair in enumerate(subdomains, 1)])
    depths = comm.allreduce({table.shape[1]}, op=set.union)
    if len(depths) > 1:
        raise BDDCError(f"`subdomains` has {sorted(depths)} levels on different ranks.")
    for level in range(1, table.shape[1]):
        pairs = distinct_rows(table[:, level - 1 : level + 1])[0]
        pairs = distinct_rows(Route.to(comm, pairs[:, 0] % comm.size).send(pairs))[0]
        with collectively(comm):
            if len(split := np.flatnonzero(pairs[1:, 0] == pairs[:-1, 0])):
                (label, one), (_, other) = pairs[split[0] : split[0] + 2]
                raise BDDCError(
                    f"`subdomains` is not nested: subdomain {label} of level {level} lies in both "
                    f"{one} and {other} of level {level + 1}. Give all its cells one label there."
                )
    return table


def _checked_level(level: int, given: object, cells: int) -> Ints:
    labels, name = np.asarray(given), f"Level {level} of `subdomains`"
    if labels.ndim == 0:
        raise BDDCError(f"{name} is not an array. For a single level, pass `[labels]`.")
    if labels.shape != (cells,):
        raise BDDCError(
            f"{name} has the wrong length: its shape is {labels.shape}, and it needs one label for "
            f"each of this rank's {cells} owned cells, without ghosts."
        )
    if cells and labels.dtype.kind not in "iu":
        raise BDDCError(f"{name} holds {labels.dtype}. Labels must be integers.")
    if (labels.astype(np.int64) < 0).any():
        raise BDDCError(f"{name} has a negative label. Labels must be from 0 to 2**63 - 1.")
    return labels.astype(np.int64)
