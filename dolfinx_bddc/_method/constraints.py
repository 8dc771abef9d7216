"""The scaling and the coarse unknowns of each glob, from the eigenproblems of its sharers."""

from mpi4py import MPI

from typing import NamedTuple

import numpy as np

from .._arrays import (
    Floats,
    Ints,
    Ragged,
    distinct_rows,
    entries_of,
    offsets_of,
    ranges,
    row_sums,
    rows_of,
    triangle,
)
from .._errors import BreakdownError
from .._kernels.energies import Records, record_energies
from .._kernels.multifrontal import Factors
from .._kernels.selection import Choice, Rules, choose_constraints
from .._kernels.views import workspace
from .._ranks import collectively
from .interface import Interface
from .settings import Settings

_ROUNDING_SHIFT = 1e-5
"""Rounding alone calls for less, even at a contrast of 1e9."""


class Constraints(NamedTuple):
    """For each glob. Only its owner has `indicators` and `eigenvalues`."""

    counts: Ints
    row_offsets: Ints
    rows: Floats
    """The matrix whose product with the glob's unknowns is its coarse unknowns."""
    components: np.ndarray
    """The displacement component of each of those, or -1."""
    added: Ints
    """How many come from eigenvectors."""
    indicators: Floats
    eigenvalues: Floats
    weights: Floats
    """The scaling, as `distribute` and `average` read it."""


def find_energies(interface: Interface, factors: Factors) -> tuple[Records, bool]:
    """The records of all sides of this rank's globs, and whether a subdomain is indefinite."""
    layout, sizes, anchors = interface.layout, interface.sizes, interface.anchors
    anchored = sizes + row_sums(anchors.offsets, sizes[anchors.entries])
    offsets = offsets_of(
        ((sizes + triangle(sizes) + triangle(anchored)) * ~layout.is_corner)[layout.glob_of]
    )
    order = int(np.diff(layout.torn_offsets).max(initial=0))
    sides = int(layout.sides.sizes.max(initial=0))
    depth = sides.bit_length() + 2
    with collectively(interface.comm):
        records = Records(anchors, anchored, offsets, np.zeros(offsets[-1]))
        matrices = workspace(1, order), workspace(depth // 2 + 1, order)
        tables = np.empty((depth, len(sizes)), np.int64), np.empty((depth, 4), np.int64)
        lists = np.empty(order, np.int64), np.empty(sides, np.int32)
        values = factors.schur, factors.diagonals
        shift = record_energies(layout, *values, records, *matrices, *tables, *lists)
        if shift == np.inf:
            raise BreakdownError("the interface of a subdomain")
    interface.sum_by_glob(records.values, offsets[layout.side_offsets])
    return records, interface.comm.allreduce(shift > _ROUNDING_SHIFT, MPI.LOR)


def choose(
    interface: Interface, records: Records, components: np.ndarray, settings: Settings
) -> Constraints:
    """Start from corners and averages, and add constraints until each indicator is at most τ.

    A glob's owner decides for all its sharers, so rounding cannot make ranks disagree.
    """
    layout, sizes, is_owned = interface.layout, interface.sizes, interface.is_owned
    averaged = _averaged_components(interface, components, settings)
    rules = Rules(
        # No eigenvalue is below 1, so τ = 1 makes every unknown a coarse one, rounding or not.
        settings.adaptive_threshold if settings.adaptive_threshold > 1 else 0.0,
        settings.adaptive_nmax,
        settings.use_deluxe_scaling,
        is_owned,
        components,
        averaged,
    )
    jumps = sizes * interface.sharer_counts
    order = int(np.maximum(jumps, records.anchored_sizes).max(initial=0))
    with collectively(interface.comm):
        eigenvalues = np.full((len(sizes), min(settings.keep_eigenvalues, order)), np.nan)
        rows = np.empty((sizes**2).sum())
        choice = Choice(np.zeros_like(sizes), rows, np.ones(len(sizes)), eigenvalues)
        scratch = workspace(12, order), np.empty(4 * order + 4, np.int32)
        length = choose_constraints(layout, records, rules, choice, *scratch)
        records.values.resize(length, refcheck=False)

    counts = interface.sum_by_glob(choice.counts)
    row_offsets = offsets_of(counts * sizes)
    owned, rows = entries_of(row_offsets, np.flatnonzero(is_owned)), np.zeros(row_offsets[-1])
    rows[owned] = choice.rows[: len(owned)]
    interface.sum_by_glob(rows, row_offsets)

    # A glob that is all constraints keeps its own unknowns, and averages come first in any other.
    starts, coarse_components = offsets_of(counts), np.full(counts.sum(), -1, components.dtype)
    coarse_components[ranges(starts[:-1], averaged.sizes)] = averaged.entries
    whole = np.flatnonzero(counts == sizes)
    coarse_components[entries_of(starts, whole)] = components[
        entries_of(layout.glob_offsets, whole)
    ]
    added = (counts - averaged.sizes) * ~layout.is_corner
    return Constraints(
        counts, row_offsets, rows, coarse_components, added, *choice[2:], records.values
    )


def _averaged_components(
    interface: Interface, components: np.ndarray, settings: Settings
) -> Ragged:
    is_averaged = np.where(interface.is_face, settings.use_faces, settings.use_edges)
    glob_of = rows_of(interface.layout.glob_offsets)
    counts = (is_averaged & ~interface.layout.is_corner)[glob_of] & (components >= 0)
    globs, found = distinct_rows(np.column_stack([glob_of[counts], components[counts]]))[0].T
    return Ragged(
        offsets_of(np.bincount(globs, minlength=len(is_averaged))), found.astype(np.int32)
    )
