"""Which elements form each subdomain of a level, and which rank holds it."""

from mpi4py import MPI

from typing import NamedTuple

import numpy as np

from .._arrays import Indices, Ints, distinct_rows
from .._elements import Elements
from .._errors import BDDCError
from .._ranks import Route, collectively, rank_offsets


class Grouping(NamedTuple):
    subdomain_of: Indices
    """The subdomain of each element, numbered on this rank."""
    labels: Ints
    """One row for each subdomain: its global label, then those given for the levels above."""


def from_partition(comm: MPI.Intracomm, subdomain_of: Indices) -> Grouping:
    """Label the subdomains that each rank made on its own."""
    offsets = rank_offsets(comm, int(subdomain_of.max(initial=-1)) + 1)
    return Grouping(subdomain_of, np.arange(*offsets[comm.rank : comm.rank + 2])[:, None])


def from_labels(labels: Ints) -> Grouping:
    """Group by a row of nested labels for each element. A label is one subdomain on each rank."""
    _, first, subdomain_of = np.unique(labels[:, 0], return_index=True, return_inverse=True)
    return Grouping(subdomain_of.astype(np.int32), labels[first])


def checked_labels(comm: MPI.Intracomm, subdomains: object, cells: int) -> Ints:
    """The user's `subdomains` as a table, with a row for each cell and a column for each level."""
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


def route_by_label(comm: MPI.Intracomm, labels: Ints) -> Route:
    """Bring the elements of each label to the rank that holds most of them."""
    distinct, which, counts = np.unique(labels, return_inverse=True, return_counts=True)
    ballot = Route.to(comm, distinct % comm.size)
    names, name_of = np.unique(ballot.send(distinct), return_inverse=True)
    best = np.zeros(len(names), np.int64)
    np.maximum.at(best, name_of, ballot.send(counts) * comm.size + ballot.senders)
    return Route.to(comm, ballot.back(best[name_of] % comm.size)[which])


def route_by_count(elements: Elements, least: float) -> Route:
    """Pool the elements of consecutive ranks that hold too few for a subdomain of their own."""
    pool = rank_offsets(elements.comm, len(elements))[:-1] // least
    leader = np.searchsorted(pool, pool[elements.comm.rank])
    return Route.to(elements.comm, np.full(len(elements), leader))
