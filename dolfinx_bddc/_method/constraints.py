"""The coarse unknowns of each glob: corner values, averages, and adaptive constraints.

This is the loop over edges in the set-up algorithm (Sousedík and Mandel, Section 5). It also yields
each glob's scaling weights, which come from the same matrices.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import (
    Flags,
    Floats,
    Ints,
    Ragged,
    distinct_rows,
    entries_of,
    offsets_of,
    ranges,
    rows_of,
)
from .._core.memory import Arena
from .._decomposition.interface import Interface
from .._decomposition.layout import Layout, glob_size, neighbour_count
from .._jit.compiler import inline, kernel
from .._jit.views import at, matrix, room_for, take
from .._linalg.blocks import store_matrix
from .adaptation import Limits, adapt
from .energies import Records
from .pencil import Glob, deluxe_scaling, jump_energy, stiffness_scaling
from .scaling import Weights
from .settings import Settings


class _Rules(NamedTuple):
    """The options and the data by which `_choose` picks constraints."""

    limits: Limits
    is_deluxe: bool
    is_owned: Flags
    components: np.ndarray
    """The displacement component of each interface unknown."""
    averaged: Ragged
    """The components whose averages each glob starts with."""


class _Choice(NamedTuple):
    """The arrays that `_choose` fills. The first three are those of `Constraints`."""

    counts: Ints
    indicators: Floats
    eigenvalues: Floats
    rows: Floats
    """The constraint matrices of the globs in hand, one after the other."""


class Constraints:
    """The constraints that define the coarse unknowns of one level, glob by glob.

    A glob's owner decides for all its neighbours, so rounding cannot make ranks disagree.

    Attributes:
        counts: The number of coarse unknowns on each glob.
        rows: Each glob's matrix C, of shape (count, size), whose product with the glob's unknowns
            gives its coarse unknowns. It is empty if all the glob's unknowns are coarse.
        indicators: Each glob's largest eigenvalue after adaptation, on its owner.
        eigenvalues: Each glob's largest eigenvalues before adaptation, descending, on its owner.
    """

    def __init__(self, interface: Interface, components: np.ndarray, settings: Settings) -> None:
        self._interface, self._settings, sizes = interface, settings, interface.sizes
        self._components = components[interface.dofs]
        self._averaged = _averaged_components(interface, self._components, settings)
        self.counts, self.indicators = sizes.copy(), np.ones(len(sizes))
        self.rows = Arena(len(sizes), (sizes**2).sum())
        kept = min(
            settings.keep_eigenvalues, int((sizes * interface.neighbour_counts).max(initial=0))
        )
        self.eigenvalues = np.full((len(sizes), kept), np.nan)

    def choose(
        self, globs: Ints, records: Records, weights: Weights, threshold: float, work: Floats
    ) -> None:
        """Choose the weights and the constraints of some globs, whose records must be complete."""
        interface, settings, sizes = self._interface, self._settings, self._interface.sizes
        # No eigenvalue is below 1, so τ = 1 makes every unknown a coarse one, rounding or not.
        limits = Limits(threshold if threshold > 1 else 0.0, settings.adaptive_nmax)
        rules = _Rules(
            limits,
            settings.use_deluxe_scaling,
            interface.is_owned,
            self._components,
            self._averaged,
        )
        rows = np.empty((sizes[globs] ** 2).sum())
        choice = _Choice(self.counts, self.indicators, self.eigenvalues, rows)
        self.eigenvalues[globs] = np.nan
        _choose(interface.layout, records, rules, globs, weights, choice, work)
        self.rows.put(globs, self._row_sizes(globs), rows)

    def room(self, records: Records) -> int:
        """The size of the workspace that `choose` needs."""
        jumps = self._interface.sizes * self._interface.neighbour_counts
        orders = np.maximum(jumps, records.closure_sizes) * records.is_wanted
        return room_for(10, orders.max(initial=0))

    def share(self, globs: Ints) -> None:
        """Send the constraints of some globs from their owners to the other ranks. Collective."""
        interface, (counts, sizes) = self._interface, np.zeros((2, len(self.counts)), np.int64)
        counts[globs] = self.counts[globs]
        self.counts[globs] = interface.sum_by_glob(counts)[globs]
        theirs = globs[~interface.is_owned[globs]]
        self.rows.reserve(theirs, self._row_sizes(theirs))[0].fill(0)
        sizes[globs] = self.rows.sizes[globs]
        interface.sum_rows(self.rows.values, self.rows.starts, sizes)

    @property
    def added(self) -> Ints:
        """The number of each glob's constraints that come from eigenvectors."""
        return (self.counts - self._averaged.sizes) * ~self._interface.layout.is_corner

    def components(self) -> np.ndarray:
        """The displacement component of each coarse unknown, or -1 if it mixes them."""
        starts, result = offsets_of(self.counts), np.full(self.counts.sum(), -1, np.int8)
        result[ranges(starts[:-1], self._averaged.sizes)] = self._averaged.entries
        whole = np.flatnonzero(self.counts == self._interface.sizes)
        result[entries_of(starts, whole)] = self._components[
            entries_of(self._interface.layout.glob_offsets, whole)
        ]
        return result

    def _row_sizes(self, globs: Ints) -> Ints:
        counts, sizes = self.counts[globs], self._interface.sizes[globs]
        return counts * sizes * (counts < sizes)


def _averaged_components(
    interface: Interface, components: np.ndarray, settings: Settings
) -> Ragged:
    """List, for each glob, the displacement components whose averages are initial constraints."""
    is_averaged = np.where(interface.is_face, settings.use_faces, settings.use_edges)
    glob_of = rows_of(interface.layout.glob_offsets)
    counts = (is_averaged & ~interface.layout.is_corner)[glob_of] & (components >= 0)
    globs, found = distinct_rows(np.column_stack([glob_of[counts], components[counts]]))[0].T
    return Ragged(
        offsets_of(np.bincount(globs, minlength=len(is_averaged))), found.astype(np.int32)
    )


@inline
def _write_averages(rules: _Rules, glob: int, start: int, rows: Floats) -> int:
    """Write a glob's averages as its first constraint rows, and return their number.

    The glob's unknowns begin at `start` in an interface vector.
    """
    first = rules.averaged.offsets[glob]
    count = rules.averaged.offsets[glob + 1] - rules.averaged.offsets[glob]
    for k in range(count):
        row, members = at(rows, k, 0), 0.0
        for j in range(len(rows)):
            row[j] = rules.components[start + j] == rules.averaged.entries[first + k]
            members += row[j]
        for j in range(len(rows)):
            row[j] /= members
    return count


@kernel
def _choose(
    layout: Layout,
    records: Records,
    rules: _Rules,
    globs: Ints,
    weights: Weights,
    choice: _Choice,
    work: Floats,
) -> None:
    """Store each glob's weights, and adapt its constraints if this rank owns it.

    A glob that another rank owns gets a count of 0, so that the ranks' counts can be added up.
    """
    end = 0
    for number in globs:
        glob = Glob(number, glob_size(layout, number), neighbour_count(layout, number))
        n, jumps, count = glob.size, (glob.neighbours - 1) * glob.size, 0
        d, spare = take(at(work, 0), n, jumps)
        m, spare = take(spare, jumps, jumps)
        p, spare = take(spare, jumps, jumps)
        if not (rules.is_deluxe and deluxe_scaling(records, glob, d, m, spare)):
            stiffness_scaling(records, glob, d, m, spare)
        store_matrix(d, weights.blocks, weights.offsets[number])
        if rules.is_owned[number]:
            jump_energy(records, glob, p, spare)
            rows = matrix(at(choice.rows, end), n, n)
            count = _write_averages(rules, number, layout.glob_offsets[number], rows)
            count, choice.indicators[number] = adapt(
                m, p, rows, count, rules.limits, choice.eigenvalues[number], spare
            )
        choice.counts[number] = count
        end += count * n * (count < n)
