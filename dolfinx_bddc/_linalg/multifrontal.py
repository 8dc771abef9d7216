"""Numerical sparse factorisation by the multifrontal method, following a plan from `fronts.py`.

With I a group's eliminated unknowns and K its kept ones, this finds A_II = UᵀU and the Schur
complement S = A_KK − A_KI A_II⁻¹ A_IK. If A comes as assembled rows, A_IK is copied from them as
the *coupling*, which is much sparser than the factor's columns for K would be.

With a `Signing`, A may be indefinite, and may be nonsymmetric, with two halves: see `signed.py`.
"""

from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats, Indices, Ints, row_sums
from .._core.matrices import ElementMatrices, Rows
from .._jit.compiler import kernel, routine, view
from .._jit.pointers import Pointer, after
from .._jit.views import at, block
from .blocks import Blocks, store_factor
from .dense import clear_upper, eliminate, smallest_pivot
from .filling import (
    FIRST,
    FOREIGN,
    GONE,
    add_elements,
    add_rim,
    copy_coupling,
    padded_front,
    place_rows,
)
from .fronts import Mesh, Plan
from .signed import Signing, eliminate_signed
from .subsets import add_to_submatrix, contains
from .symmetric import assign, packed, trailing, upper

DONE, NOT_DEFINITE, FOREIGN_ENTRY = range(3)
"""The outcomes of `eliminate_groups`."""


class Operator(NamedTuple):
    """The mesh, and the additions to A's diagonal, which both halves share."""

    mesh: Mesh
    springs: Floats
    """The additions to the diagonal of A_II, by dof. The array may be empty."""
    kept_springs: Floats
    """The additions to the diagonal of A_KK, in the order of `Plan.kept`."""


class Coupling(NamedTuple):
    """The nonzero entries of A_IK, front by front."""

    spans: Indices
    """Where each front's entries start and stop, among its group's."""
    places: np.ndarray
    """Each entry's position: its pivot in the front, plus 65,536 times its kept unknown."""
    values: Floats


class Half(NamedTuple):
    """The inputs, results and workspace for the upper triangle of A, or for that of Aᵀ."""

    matrices: ElementMatrices
    rows: Rows
    """The assembled rows. If there are any, the element matrices cover only the kept nodes."""
    factor: Blocks
    schur: Floats
    """The Schur complements, as packed upper triangles at `Results.schur_starts`."""
    coupling: Coupling
    coupling_offsets: Ints
    """Where the coupling of each group in hand starts. The array must start as zeros."""
    stack: Floats
    """The workspace for frontal matrices. Each lies past its parent's and its elder sibling's."""


class Results(NamedTuple):
    """Where each group's Schur complement goes, and what is noted about its pivots."""

    schur_starts: Ints
    smallest_pivots: Floats
    """Each group's smallest pivot. In a signed elimination it is the least |pivot| / magnitude."""


class Scratch(NamedTuple):
    """One thread's scratch for `eliminate_groups`."""

    places: Indices
    """Each dof's place in the front in hand, in the codes of `filling.py`."""
    borders: Indices
    """The dofs in the border of each front of a group."""
    starts: Ints
    """Where each front's border lies in `borders` (row 0), and its matrix in the stack (row 1)."""
    integers: Ints
    inverse_magnitudes: Floats
    """`Signing.inverse_magnitudes`, gathered for the unknowns of the front in hand."""

    @classmethod
    def of(cls, plan: Plan, is_free: Flags, element_size: int) -> "Scratch":
        """Allocate scratch for a plan whose elements have at most `element_size` dofs."""
        borders = plan.fronts["border"]
        largest = max((plan.fronts["pivots"] + borders).max(initial=0), element_size)
        places = np.zeros(len(is_free) + 1, np.int32)
        places[np.flatnonzero(~is_free)] = GONE
        return cls(
            places,
            np.empty(row_sums(plan.first_fronts, borders).max(initial=0) + 1, np.int32),
            np.empty((2, np.diff(plan.first_fronts).max(initial=0)), np.int64),
            np.empty(2 * largest + 8, np.int64),
            np.empty(largest),
        )


def room_for_fronts(plan: Plan) -> int:
    """The size of the workspace for `Half.stack`."""
    orders = plan.fronts["pivots"].astype(int) + plan.fronts["border"]
    return int(row_sums(plan.first_fronts, (orders + 18) ** 2).max(initial=0)) + 15 & -8


@routine
def _prepare(
    fronts: np.ndarray, dofs: Pointer, kept: Pointer, subsets: Pointer, scratch: Scratch
) -> None:
    """From the root down, list the fronts' borders and find places for their matrices."""
    borders = at(scratch.borders, 0)
    lists = at(scratch.starts, 0, 0)
    matrices = at(scratch.starts, 1, 0)
    end = fronts[len(fronts) - 1].border
    lists[len(fronts) - 1], matrices[len(fronts) - 1] = 0, 8
    for i in range(end):
        borders[i] = kept[i]
    for f in range(len(fronts) - 1, -1, -1):
        pivots, border, left = fronts[f].pivots, fronts[f].border, fronts[f].left
        own = after(dofs, fronts[f].first)
        rest = after(borders, lists[f])
        size = pivots + border
        start = matrices[f]
        for turn in range(2 if left >= 0 else 0):
            child = f - 1 if turn else left
            start += size * (size + 9 & -8 | 8)
            lists[child] = end
            matrices[child] = start
            size = fronts[child].pivots + fronts[child].border
            subset = after(subsets, fronts[child].subset)
            for i in range(pivots + border):
                borders[end] = own[i] if i < pivots else rest[i - pivots]
                end += contains(subset, i)


@view
def _front(half: Half, fronts: np.ndarray, f: int, scratch: Scratch) -> Floats:
    """The square frontal matrix of front `f`, without its padding."""
    size = fronts[f].pivots + fronts[f].border
    return block(padded_front(size, at(half.stack, at(scratch.starts, 1, f)[0])), 0, 0, size, size)


@kernel
def eliminate_groups(
    plan: Plan,
    operator: Operator,
    halves: tuple[Half, ...],
    signing: Signing | None,
    groups: Ints,
    results: Results,
    scratch: Scratch,
) -> int:
    """Factor A_II and form the Schur complement S of each of some groups.

    The fronts are taken in postorder. Each frontal matrix F is the sum of A's own entries and of
    the children's Schur complements. With p its pivots and b its border, it is factored as

        F_pp = U_ppᵀ U_pp,        U_pb = U_pp⁻ᵀ F_pb,        F_bb ← F_bb − U_pbᵀ U_pb.

    [U_pp U_pb] goes to the factor, and F_bb to the parent. The root's F_bb becomes S. `halves` has
    one entry for a symmetric matrix, and two otherwise. A `signing` of None means Cholesky.

    Returns:
        `DONE`; or `NOT_DEFINITE` if a Cholesky pivot is not positive; or `FOREIGN_ENTRY` if an
        assembled row has a nonzero for which the elements leave no place. After a failure the
        results are incomplete, and `scratch` cannot be used again.
    """
    tree, has_rows = plan.tree, len(halves[0].rows.own.offsets) > 0
    places, integers = at(scratch.places, 0), at(scratch.integers, 0)
    for k, g in enumerate(groups):
        first, start = plan.first_fronts[g], plan.dofs.offsets[g]
        kept = at(plan.kept.entries, plan.kept.offsets[g])
        fronts = plan.fronts[first : plan.first_fronts[g + 1]]
        subsets = at(plan.subsets, plan.subset_offsets[g])
        _prepare(fronts, at(plan.dofs.entries, start), kept, subsets, scratch)
        smallest, static_pivots = 1e300, 0
        for half in halves:
            half.coupling_offsets[k + 1] = half.coupling_offsets[k]
        for f in range(len(fronts)):
            pivots, width = fronts[f].pivots, fronts[f].border
            inner = pivots + fronts[f].stored
            dofs = plan.dofs.entries[start + fronts[f].first :]
            border = at(scratch.borders, scratch.starts[0, f])
            # Give the front's dofs their places, and assemble each half of its matrix.
            for i in range(pivots):
                places[dofs[i]] = FIRST + i
            for i in range(width):
                places[border[i]] = FIRST + pivots + i
            for h in range(len(halves)):
                half, other = halves[h], halves[len(halves) - 1 - h].matrices
                a = padded_front(pivots + width, at(half.stack, scratch.starts[1, f]))
                clear_upper(a)
                if has_rows:
                    # The pivots' rows are assembled already. Their kept columns are A_IK.
                    top, step = at(half.stack, scratch.starts[1, f]), a.strides[0] >> 3
                    count = place_rows(top, step, half.rows, dofs, pivots, inner, places, integers)
                    if count < 0:
                        return FOREIGN_ENTRY
                    ends, span = at(half.coupling_offsets, k), at(half.coupling.spans, first + f, 0)
                    span[0] = ends[1] - ends[0]
                    ends[1] += copy_coupling(
                        block(a, 0, inner, pivots, len(a) - inner),
                        integers,
                        count,
                        after(border, inner - pivots),
                        kept,
                        at(half.coupling.places, ends[1]),
                        at(half.coupling.values, ends[1]),
                    )
                    span[1] = ends[1] - ends[0]
                elif fronts[f].left < 0:
                    elements = tree.order[tree.start[first + f] : tree.stop[first + f]]
                    add_elements(a, operator.mesh, half.matrices, other, elements, places, integers)
                for i in range(pivots if len(operator.springs) else 0):
                    at(a, i, i)[0] += operator.springs[dofs[i]]
                # Extend-add the Schur complements of the two children.
                for turn in range(2 if fronts[f].left >= 0 else 0):
                    c = f - 1 if turn else fronts[f].left
                    below = trailing(upper(_front(half, fronts, c, scratch)), fronts[c].pivots)
                    add_to_submatrix(below, after(subsets, fronts[c].subset), a, integers)
            for i in range(width):
                places[border[i]] = FOREIGN
            for i in range(pivots):
                places[dofs[i]] = GONE

            # Eliminate the pivots, and store their rows.
            a = _front(halves[0], fronts, f, scratch)
            if signing is None:
                if not eliminate(a, pivots):
                    return NOT_DEFINITE
                smallest = min(smallest, smallest_pivot(a, pivots))
            else:
                inverse_magnitudes, signs = (
                    at(scratch.inverse_magnitudes, 0),
                    at(signing.signs, start + fronts[f].first),
                )
                for i in range(len(a)):
                    inverse_magnitudes[i] = signing.inverse_magnitudes[
                        dofs[i] if i < pivots else border[i - pivots]
                    ]
                b = _front(halves[-1], fronts, f, scratch)
                static_pivots += eliminate_signed(
                    a, b, len(halves), pivots, inverse_magnitudes, tuning.PIVOT_GROWTH, signs
                )
                signing.static_pivots[g] = static_pivots
                for i in range(pivots):  # The factor's diagonal holds reciprocal roots.
                    inverse = abs(signing.inverse_magnitudes[dofs[i]])
                    smallest = min(smallest, inverse / at(a, i, i)[0] ** 2)
            for half in halves:
                u = block(_front(half, fronts, f, scratch), 0, 0, pivots, inner)
                store_factor(u, half.factor, plan.factor_offsets[g] + fronts[f].factor)

        # Complete S at the root. Assembled rows have not supplied A_KK, so the rim does.
        rim = plan.rim.entries[plan.rim.offsets[g] : plan.rim.offsets[g + 1]]
        rim_places = at(plan.rim_places, plan.rim_offsets[g])
        for h in range(len(halves)):
            half, other = halves[h], halves[len(halves) - 1 - h].matrices
            root = _front(half, fronts, len(fronts) - 1, scratch)
            schur = block(root, pivots, pivots, width, width)
            if has_rows:
                add_rim(schur, rim, rim_places, half.matrices, other, integers)
            for i in range(width):
                at(schur, i, i)[0] += operator.kept_springs[plan.kept.offsets[g] + i]
            assign(width, upper(schur), packed(at(half.schur, results.schur_starts[g]), width))
        for i in range(start, plan.dofs.offsets[g + 1]):
            places[plan.dofs.entries[i]] = FOREIGN
        results.smallest_pivots[g] = smallest
    return DONE
