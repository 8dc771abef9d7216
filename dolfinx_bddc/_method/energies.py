"""The two matrices that each side brings to its glob's eigenproblem.

Let S be a subdomain's Schur complement, G one of its globs, and V the glob's *primal vertices*: the
corners that all its neighbours share. With X = G ∪ V, and R the rest of the subdomain's interface:

    S_GG                           the Schur complement's block on the glob
    T = S_XX − S_XR S_RR⁻¹ S_RX    its Schur complement onto the glob and the primal vertices

S_GG gives the energy of a function that is 0 on the interface outside G. T gives the least energy
of a function with given values on X, which is called the glob's *closure*. G comes first in T.

A side's *record* holds the diagonal of the subdomain's matrix on G, then S_GG, then T, both as
packed upper triangles. Records are all that a glob's eigenproblem needs of its neighbours.
"""

from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats, Indices, Ints, Ragged, ranges, row_sums, triangle
from .._core.errors import BreakdownError
from .._decomposition.interface import Interface
from .._decomposition.layout import Layout, glob_size, sides_of
from .._jit.compiler import inline, kernel, routine
from .._jit.pointers import Pointer, after
from .._jit.views import at, block, room_for, take
from .._linalg.dense import eliminate
from .._linalg.symmetric import Upper, assign, packed, packed_size, row, select, trailing, upper
from .._linalg.vectors import copy
from .interiors import SchurComplements

_ABSENT, _ELIMINATED, _TARGET, _PRIMAL_VERTEX = range(4)
"""A glob's role in one step of `_record`, which also orders the unknowns of that step."""


class Records(NamedTuple):
    """The records of all sides, stored glob by glob."""

    is_wanted: Flags
    """Whether each glob has records."""
    primal_vertices: Ragged
    closure_sizes: Ints
    """The order of each glob's T."""
    starts: Ints
    """Where each glob's records start in `values`. Its sides follow one another."""
    values: Floats


def closure_sizes(interface: Interface) -> Ints:
    """The number of unknowns on each glob and its primal vertices together."""
    return interface.sizes + row_sums(
        interface.primal_vertices.offsets, interface.sizes[interface.primal_vertices.entries]
    )


def record_sizes(interface: Interface) -> Ints:
    """The number of entries in each glob's records, over all its sides."""
    sizes = interface.sizes
    return (
        sizes + triangle(sizes) + triangle(closure_sizes(interface))
    ) * interface.neighbour_counts


class Record(NamedTuple):
    """One side's record: the diagonal on the glob, S_GG, and T."""

    diagonal: Pointer
    schur_block: Upper
    condensed: Upper


@inline
def record_of(records: Records, glob: int, n: int, neighbour: int) -> Record:
    """Locate the record of a glob's side. The glob has `n` unknowns, and sides count from 0."""
    closure_size = records.closure_sizes[glob]
    start = at(
        records.values,
        records.starts[glob] + neighbour * (n + packed_size(n) + packed_size(closure_size)),
    )
    return Record(
        start, packed(after(start, n), n), packed(after(start, n + packed_size(n)), closure_size)
    )


class _Scratch(NamedTuple):
    """One thread's scratch for `_record`. The *slots* are a subdomain's sides, numbered from 0."""

    slot_of: Indices
    """The slot of each glob of the subdomain in hand."""
    slots: Ints
    """A table with a column for each slot.

    Row 0 has the sizes, row 1 the roles, row 2 the list of targets, and the last row the globs. Row
    3 + d has where each slot starts in the matrix of depth d, or -1 if it is not in it.
    """
    stack: Ints
    """A row for each depth: its targets' start and stop, and its matrix's order and position."""
    listed: Ints
    """The index that `_arrange` makes, followed by room for `select`."""
    matrices: Floats
    """A workspace for the matrix being eliminated, followed by each depth's packed matrix."""


def _limits(interface: Interface) -> tuple[int, int, int]:
    """Bound a subdomain's interface unknowns, its sides, and the depth of `_record`'s halving."""
    slots = int(interface.globs.sizes.max(initial=0))
    return (
        int(np.diff(interface.layout.torn_offsets).max(initial=0)),
        slots,
        3 * slots.bit_length() + 2,
    )


def room_for_energies(interface: Interface) -> int:
    """The size of the workspace that `Energies.record` needs."""
    order, slots, depth = _limits(interface)
    return room_for(2 + min(depth, slots) // 2, order)


class Energies:
    """The records of one set-up, and the means to fill them and exchange them between ranks."""

    def __init__(self, interface: Interface, records: Records, workspaces: list[Floats]) -> None:
        self._interface, self.records = interface, records
        order, slots, depth = _limits(interface)
        self._scratch = [
            _Scratch(
                np.empty(len(interface.sizes), np.int32),
                np.empty((5 + depth, slots), np.int64),
                np.empty((depth, 4), np.int64),
                np.empty(2 * order + 1, np.int64),
                work,
            )
            for work in workspaces
        ]

    def record(
        self, schur: SchurComplements, for_blocks: SchurComplements, subdomains: Ints, thread: int
    ) -> bool:
        """Fill the records of some subdomains' sides: T from `schur`, and S_GG from `for_blocks`.

        Return whether one of these subdomains, without any constraint, has a mode of negative
        energy beyond rounding. Raise `BreakdownError` if no shift makes its matrix definite.
        """
        layout, scratch = self._interface.layout, self._scratch[thread]
        shift = _record(layout, schur, for_blocks, self.records, subdomains, scratch)
        if shift == np.inf:
            raise BreakdownError("the interface of a subdomain")
        return shift > tuning.INDEFINITE_SHIFT

    def share(self, globs: Ints) -> None:
        """Fetch the records of those sides of some globs that lie on other ranks. Collective."""
        interface, sizes = self._interface, np.zeros_like(self.records.starts)
        sizes[globs] = record_sizes(interface)[globs]
        layout, each = interface.layout, sizes // interface.neighbour_counts
        sides = np.flatnonzero(layout.side_starts < 0)
        glob = layout.glob_of[sides]
        starts = self.records.starts[glob] + (sides - layout.side_offsets[glob]) * each[glob]
        self.records.values[ranges(starts, each[glob])] = 0
        interface.sum_rows(self.records.values, self.records.starts, sizes)


@inline
def _halve(sizes: Pointer, targets: Pointer, first: int, last: int) -> int:
    """Find where to cut a run of targets so that both parts have about as many unknowns.

    Each part gets at least a quarter of the targets, which bounds the depth.
    """
    least = (last - first + 3) // 4
    surplus = 0
    for t in range(first, last):
        surplus += sizes[targets[t]] * (1 if t < first + least else -1)
    middle = first + least
    while middle < last - least and surplus + sizes[targets[middle]] < 0:
        surplus, middle = surplus + 2 * sizes[targets[middle]], middle + 1
    return middle


@routine
def _arrange(
    primal_vertices: Ragged,
    globs: Pointer,
    count: int,
    span: tuple[int, int],
    depth: int,
    scratch: _Scratch,
) -> int:
    """Order the unknowns of the matrix at `depth` for the step that keeps a span of targets.

    `scratch.listed` receives the unknowns to eliminate, then those of the targets, then those of
    the targets' primal vertices. The slots' positions at the next depth are noted as well. `globs`
    has the glob of each of the `count` slots.

    Returns:
        The number of unknowns to eliminate.
    """
    sizes = at(scratch.slots, 0, 0)
    roles = at(scratch.slots, 1, 0)
    targets = at(scratch.slots, 2, 0)
    old = at(scratch.slots, 3 + depth, 0)
    new = at(scratch.slots, 4 + depth, 0)
    index = at(scratch.listed, 0)
    for slot in range(count):
        roles[slot], new[slot] = _ELIMINATED if old[slot] >= 0 else _ABSENT, -1
    for t in range(span[0], span[1]):
        roles[targets[t]], glob = _TARGET, globs[targets[t]]
        for i in range(primal_vertices.offsets[glob], primal_vertices.offsets[glob + 1]):
            roles[scratch.slot_of[primal_vertices.entries[i]]] = _PRIMAL_VERTEX
    listed = pivots = 0
    for role in range(_ELIMINATED, _PRIMAL_VERTEX + 1):
        for slot in range(count):
            if roles[slot] == role:
                new[slot] = -1 if role == _ELIMINATED else listed - pivots
                for i in range(sizes[slot]):
                    index[listed + i] = old[slot] + i
                listed += sizes[slot]
        pivots = listed if role == _ELIMINATED else pivots
    return pivots


@routine
def _condense(
    source: Upper,
    order: int,
    pivots: int,
    shift: float,
    diagonal: Pointer,
    index: Pointer,
    spare: Pointer,
) -> tuple[Floats, bool]:
    """Eliminate the first `pivots` unknowns of `(source + shift diagonal)[index][:, index]`.

    Return the Schur complement, which lies in `spare`, and whether all pivots were positive.
    """
    a = take(spare, order, order)[0]
    select(source, index, a, after(index, order))
    for i in range(order if shift else 0):
        at(a, i, i)[0] += shift * diagonal[index[i]]
    is_definite = eliminate(a, pivots)
    return block(a, pivots, pivots, order - pivots, order - pivots), is_definite


@kernel
def _record(
    layout: Layout,
    schur: SchurComplements,
    for_blocks: SchurComplements,
    records: Records,
    subdomains: Ints,
    scratch: _Scratch,
) -> float:
    """Fill the records of all wanted sides of some subdomains.

    A subdomain's globs that want records are its *targets*. Finding each one's T from S would cost
    a whole elimination for each. Instead the list of targets is halved recursively. Each part gets
    the Schur complement of its parent's matrix onto its own globs and their primal vertices, so a
    part with one target has that target's T. All the T together then cost about as much as two. The
    recursion is a depth-first loop over `scratch.stack`, in which `t` is the next target.

    S is singular for a floating subdomain, so it is shifted by a multiple of the subdomain's
    diagonal: the first of `tuning.ENERGY_SHIFTS` that makes it positive definite.

    Returns:
        The largest shift that any of the subdomains needed, or inf if none would do for one.
    """
    sizes = at(scratch.slots, 0, 0)
    targets = at(scratch.slots, 2, 0)
    starts = at(scratch.slots, 3, 0)
    stack, globs, largest = scratch.stack, at(scratch.slots, len(scratch.slots) - 1, 0), 0.0
    for s in subdomains:
        # Number the subdomain's sides, and list the targets among them.
        sides, size, count = sides_of(layout, s), 0, 0
        for slot, side in enumerate(sides):
            glob = globs[slot] = layout.glob_of[side]
            scratch.slot_of[glob], starts[slot], sizes[slot] = slot, size, glob_size(layout, glob)
            targets[count] = slot
            size, count = size + sizes[slot], count + records.is_wanted[glob]
        whole = packed(at(schur.values, schur.starts[s]), size)
        diagonal = at(schur.diagonals, layout.torn_offsets[s])
        saved = take(at(scratch.matrices, 0), size, size)[1]
        # Depth 0 is S itself, with all targets. Its position makes depth 1 start at `saved`.
        stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, count, size, -packed_size(size)
        attempt = t = depth = 0
        while t < count:
            first = stack[depth, 0]
            last = stack[depth, 1]
            order = stack[depth, 2]
            place = stack[depth, 3]
            source, shift = (
                packed(after(saved, place), order) if depth else whole,
                tuning.ENERGY_SHIFTS[attempt],
            )
            if t >= last:
                # This part's targets are done, so go back to its parent.
                depth -= 1
            elif depth and last - first == 1:
                # One target is left, so the matrix at this depth is its T.
                slot = targets[t]
                record = record_of(
                    records,
                    globs[slot],
                    sizes[slot],
                    sides[slot] - layout.side_offsets[globs[slot]],
                )
                copy(sizes[slot], after(diagonal, starts[slot]), record.diagonal)
                on_glob = trailing(
                    packed(at(for_blocks.values, for_blocks.starts[s]), size), starts[slot]
                )
                assign(sizes[slot], on_glob, record.schur_block)
                for i in range(sizes[slot]):
                    row(record.schur_block, i)[i] += (shift + tuning.BLOCK_SHIFT) * record.diagonal[
                        i
                    ]
                assign(order, source, record.condensed)
                t, largest = t + 1, max(largest, shift)
            else:
                # Condense onto the part that holds target t. Deeper matrices inherit the shift.
                middle = _halve(sizes, targets, first, last)
                first, last = (first, middle) if t < middle else (middle, last)
                pivots = _arrange(
                    records.primal_vertices, globs, len(sides), (first, last), depth, scratch
                )
                rest, is_definite = _condense(
                    source,
                    order,
                    pivots,
                    0.0 if depth else shift,
                    diagonal,
                    at(scratch.listed, 0),
                    at(scratch.matrices, 0),
                )
                depth, place = depth + 1, place + packed_size(order)
                stack[depth, 0] = first
                stack[depth, 1] = last
                stack[depth, 2] = len(rest)
                stack[depth, 3] = place
                assign(len(rest), upper(rest), packed(after(saved, place), len(rest)))
                # The first target's T is factored too. That completes a Cholesky factorisation, and
                # shows whether all of S is definite. If not, start over with the next shift.
                if not (is_definite and (last > 1 or eliminate(rest, len(rest)))):
                    attempt, t, depth = attempt + 1, 0, 0
                    if attempt == len(tuning.ENERGY_SHIFTS):
                        return np.inf
    return largest
