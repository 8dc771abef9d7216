"""The multifrontal method on any fronts of one tree, for a direct solver.

Each front takes the rows of its pivots from the assembled matrix, and its children's Schur
complements, their *updates*. An update waits on a stack, unless it is *saved*: for another thread,
or for a later factorisation in which nothing below it has changed.
"""

from typing import NamedTuple

from .._core import tuning
from .._core.arrays import Flags, Floats, Indices, Ints, Ragged
from .._core.matrices import ElementMatrices, Rows
from .._jit.compiler import inline, kernel, view
from .._jit.pointers import Pointer
from .._jit.views import at, block
from .blocks import Blocks, store_factor
from .dense import clear_upper, eliminate, smallest_pivot
from .elimination_tree import Fronts
from .filling import FIRST, FOREIGN, GONE, add_elements, padded_front, place_rows
from .fronts import Mesh
from .multifrontal import DONE, FOREIGN_ENTRY, NOT_DEFINITE
from .signed import Signing, eliminate_signed
from .subsets import add_to_submatrix
from .symmetric import assign, packed, packed_size, trailing, upper


class Structure(NamedTuple):
    """What both halves of a matrix share. `EliminationTree` describes the first four."""

    fronts: Fronts
    dofs: Indices
    subsets: Ragged
    elements: Ragged
    mesh: Mesh
    springs: Floats
    """The additions to the diagonal, by dof. The array may be empty."""


class Half(NamedTuple):
    """The inputs and results for the upper triangle of A, or for that of Aᵀ."""

    rows: Rows
    matrices: ElementMatrices
    """Element matrices that are added to the rows, if there are any."""
    factor: Blocks
    saved: Floats


class Scratch(NamedTuple):
    """One thread's scratch."""

    places: Indices
    """Each dof's place in the front in hand, in the codes of `filling.py`."""
    unknowns: Indices
    """The dofs of the front in hand."""
    integers: Ints
    magnitudes: Floats
    matrices: Floats
    """A row for each half, with room for the frontal matrix."""
    stacks: Floats
    """A row for each half."""


@kernel
def select_fronts(lefts: Indices, is_changed: Flags, is_saved: Flags, is_needed: Flags) -> None:
    """Extend `is_changed` up to the root, and find the fronts whose updates that takes."""
    for f in range(len(lefts)):
        if lefts[f] >= 0:
            is_changed[f] |= is_changed[f - 1] | is_changed[lefts[f]]
        is_needed[f] = is_changed[f]
    for f in range(len(lefts) - 1, -1, -1):
        if lefts[f] >= 0 and is_needed[f]:
            is_needed[f - 1] |= not is_saved[f - 1]
            is_needed[lefts[f]] |= not is_saved[lefts[f]]


@kernel
def deepest_stack(fronts: Fronts) -> int:
    """Count the entries that the stack holds at most, when no update is saved."""
    top = most = 0
    for f in range(len(fronts.lefts)):
        if fronts.lefts[f] >= 0:
            top -= packed_size(_width(fronts, f - 1)) + packed_size(_width(fronts, fronts.lefts[f]))
        top += packed_size(_width(fronts, f))
        most = max(most, top)
    return most


@inline
def _width(fronts: Fronts, f: int) -> int:
    return at(fronts.borders.offsets, f)[1] - at(fronts.borders.offsets, f)[0]


@inline
def _mark(places: Pointer, dofs: Pointer, start: int, stop: int, code: int) -> None:
    for i in range(start, stop):
        places[dofs[i]] = code


@view
def _front(scratch: Scratch, h: int, size: int) -> Floats:
    return block(padded_front(size, at(scratch.matrices, h, 8)), 0, 0, size, size)


@kernel
def eliminate_fronts(
    structure: Structure,
    halves: tuple[Half, ...],
    signing: Signing | None,
    smallest_pivots: Floats,
    chosen: Ints,
    first_place: int,
    saved_starts: Ints,
    scratch: Scratch,
) -> int:
    """Factor some fronts of a subtree, in postorder, as `multifrontal.eliminate_groups` does.

    The subtree's pivots start at `first_place`. `saved_starts` tells where each front's update is
    or will be saved, or is -1. `signing.static_pivots` has an entry for each front, and so has
    `smallest_pivots`, which only Cholesky fills.
    """
    fronts, dofs, last = structure.fronts, at(structure.dofs, 0), len(halves) - 1
    places, integers = at(scratch.places, 0), at(scratch.integers, 0)
    unknowns, top, gone = at(scratch.unknowns, 0), 0, first_place
    for f in chosen:
        first, width, left = fronts.firsts[f], _width(fronts, f), fronts.lefts[f]
        pivots = fronts.firsts[f + 1] - first
        size, border = pivots + width, at(fronts.borders.entries, fronts.borders.offsets[f])
        # Give the front's dofs their places, and assemble each half of its matrix.
        _mark(places, dofs, gone, first, GONE)
        for i in range(size):
            unknowns[i] = dofs[first + i if i < pivots else border[i - pivots]]
            places[unknowns[i]] = FIRST + i
        stacked = top
        for h in range(len(halves)):
            half, start, top = halves[h], at(scratch.matrices, h, 8), stacked
            a = padded_front(size, start)
            clear_upper(a)
            rows, step = structure.dofs[first : fronts.firsts[-1]], a.strides[0] >> 3
            if place_rows(start, step, half.rows, rows, pivots, size, places, integers) < 0:
                return FOREIGN_ENTRY
            if len(half.matrices.starts):
                offsets, entries = structure.elements
                own, other = entries[offsets[f] : offsets[f + 1]], halves[last - h].matrices
                add_elements(a, structure.mesh, half.matrices, other, own, places, integers)
            for i in range(pivots if len(structure.springs) else 0):
                at(a, i, i)[0] += structure.springs[unknowns[i]]
            for turn in range(2 if left >= 0 else 0):
                child = left if turn else f - 1
                if saved_starts[child] < 0:
                    top -= packed_size(_width(fronts, child))
                    update = at(scratch.stacks, h, top)
                else:
                    update = at(half.saved, saved_starts[child])
                subset = at(structure.subsets.entries, structure.subsets.offsets[child])
                add_to_submatrix(packed(update, _width(fronts, child)), subset, a, integers)
        _mark(places, unknowns, pivots, size, FOREIGN)
        gone = first

        if signing is None:
            a = _front(scratch, 0, size)
            if not eliminate(a, pivots):
                return NOT_DEFINITE
            smallest_pivots[f] = smallest_pivot(a, pivots)
        else:
            for i in range(size):
                scratch.magnitudes[i] = signing.inverse_magnitudes[unknowns[i]]
            signing.static_pivots[f] = eliminate_signed(
                _front(scratch, 0, size),
                _front(scratch, last, size),
                len(halves),
                pivots,
                at(scratch.magnitudes, 0),
                tuning.PIVOT_GROWTH,
                at(signing.signs, first),
            )
        for h in range(len(halves)):
            a, is_saved = _front(scratch, h, size), saved_starts[f] >= 0
            store_factor(block(a, 0, 0, pivots, size), halves[h].factor, fronts.factor_offsets[f])
            update = (
                at(halves[h].saved, saved_starts[f]) if is_saved else at(scratch.stacks, h, top)
            )
            assign(width, trailing(upper(a), pivots), packed(update, width))
        top += packed_size(width) * (saved_starts[f] < 0)
    _mark(places, dofs, first_place, fronts.firsts[chosen[-1] + 1], FOREIGN)
    return DONE
