"""Solves with a multifrontal factor: forward substitution up each tree, back substitution down."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Floats, Ints
from .._jit.compiler import kernel, routine
from .._jit.pointers import Pointer, after, prefetch
from .._jit.views import at
from .blocks import PADDING, Blocks, backward, forward
from .fronts import Plan
from .multifrontal import Coupling
from .subsets import add_to_subset, take_subset
from .vectors import clear_padded, copy, fill


class Vectors(NamedTuple):
    """The inputs and results of a solve: u_I = A_II⁻¹ (r_I − A_IK u_K), and f_K = −A_KI u_I.

    An empty input counts as 0, and an empty result is not wanted.
    """

    load: Floats = np.empty(0)
    """The right-hand side r, by dof."""
    given: Floats = np.empty(0)
    """The kept unknowns' values u_K, in the order of `Plan.kept`."""
    solution: Floats = np.empty(0)
    """The solution u_I, by dof."""
    forces: Floats = np.empty(0)
    """The forces f_K, in the order of `Plan.kept`. They can be found only if u_K is 0."""


class _Ahead(NamedTuple):
    """The addresses to prefetch: this group's part of the solution, and the next group's data."""

    solution: Pointer
    dofs: Pointer
    dof_count: int
    places: Pointer
    values: Pointer
    given: Pointer


def scratch_size(plan: Plan) -> int:
    """The size of the workspace that `solve_groups` needs."""
    roots = plan.fronts[plan.first_fronts[1:] - 1]
    return int((roots["vector"] + roots["pivots"] + roots["stored"]).max(initial=0)) + 2 * PADDING


@routine
def _substitute_forward(
    fronts: np.ndarray, subsets: Pointer, factor: Blocks, start: int, x: Pointer
) -> None:
    """Forward-substitute through one group's fronts: x = U⁻ᵀ x.

    The fronts go by depth, so that none has to wait for the result of the one just before.
    """
    for place in range(len(fronts)):
        f = fronts[place].by_depth
        pivots = fronts[f].pivots
        size = fronts[f].pivots + fronts[f].stored
        own = after(x, fronts[f].vector)
        left = fronts[f].left
        for turn in range(2 if left >= 0 else 0):
            child = fronts[f - 1 if turn else left]
            add_to_subset(
                after(x, child.vector + child.pivots), after(subsets, child.subset), size, own
            )
        forward(factor, start + fronts[f].factor, pivots, size, own)


@routine
def _substitute_back(
    fronts: np.ndarray, subsets: Pointer, factor: Blocks, start: int, x: Pointer, ahead: _Ahead
) -> None:
    """Back-substitute through one group's fronts: x = U⁻¹ x.

    The factor is in the cache by now, so the memory bus is free to prefetch `ahead`.
    """
    for place in range(len(fronts) - 1, -1, -1):
        f, turn = fronts[place].by_depth, len(fronts) - 1 - place
        for i in range(fronts[f].first, fronts[f].first + fronts[f].pivots, 2):
            prefetch(after(ahead.solution, ahead.dofs[i]))
        prefetch(after(ahead.dofs, ahead.dof_count + 8 * turn))
        prefetch(after(ahead.places, 16 * turn))
        prefetch(after(ahead.values, 16 * turn))
        prefetch(after(ahead.values, 16 * turn + 8))
        prefetch(after(ahead.given, 4 * turn))
        backward(
            factor,
            start + fronts[f].factor,
            fronts[f].pivots,
            fronts[f].pivots + fronts[f].stored,
            after(x, fronts[f].vector),
        )
        size = fronts[f].pivots + fronts[f].stored
        own = after(x, fronts[f].vector)
        left = fronts[f].left
        for turn in range(2 if left >= 0 else 0):
            child = fronts[f - 1 if turn else left]
            take_subset(
                own, after(subsets, child.subset), size, after(x, child.vector + child.pivots)
            )


@kernel
def solve_groups(
    plan: Plan,
    lower: Blocks,
    signs: np.ndarray,
    upper: Blocks,
    coupling: Coupling,
    coupling_starts: Ints,
    vectors: Vectors,
    groups: Ints,
    work: Floats,
) -> None:
    """Solve for the eliminated unknowns of some groups, as `Vectors` describes.

    A_II = lowerᵀ diag(signs) upper, where empty `signs` are all 1. `coupling` is A_IK, or if forces
    are wanted, the transpose of A_KI. A group's back substitution directly follows its forward
    substitution, while its factor is still in the cache.
    """
    load, solution, x = at(vectors.load, 0), at(vectors.solution, 0), at(work, 0)
    has_load = len(vectors.load) > 0
    has_given = len(vectors.given) > 0
    wants_solution = len(vectors.solution) > 0
    wants_forces = len(vectors.forces) > 0
    for g in groups:
        first = plan.first_fronts[g]
        start = plan.factor_offsets[g]
        subsets = at(plan.subsets, plan.subset_offsets[g])
        fronts = plan.fronts[first : plan.first_fronts[g + 1]]
        dofs = at(plan.dofs.entries, plan.dofs.offsets[g])
        spans = at(coupling.spans, first, 0)
        places = at(coupling.places, coupling_starts[g])
        values = at(coupling.values, coupling_starts[g])
        given = at(vectors.given, plan.kept.offsets[g])
        forces = at(vectors.forces, plan.kept.offsets[g])
        root = fronts[len(fronts) - 1]
        kept, stored = after(x, root.vector + root.pivots), root.stored

        # Gather r_I − A_IK u_K, front by front.
        clear_padded(root.vector + root.pivots + stored, x)
        for f in range(len(fronts)):
            own, own_dofs = after(x, fronts[f].vector), after(dofs, fronts[f].first)
            prefetch(at(plan.fronts, first + len(fronts) + f))
            prefetch(after(values, spans[2 * f] + 128))
            for i in range(fronts[f].pivots if has_load else 0):
                own[i] = load[own_dofs[i]]
            for k in range(spans[2 * f], spans[2 * f + 1] if has_given else 0):
                own[places[k] & 0xFFFF] -= values[k] * given[places[k] >> 16]
        _substitute_forward(fronts, subsets, lower, start, x)
        for f in range(len(fronts) if len(signs) else 0):
            own_signs = at(signs, plan.dofs.offsets[g] + fronts[f].first)
            for i in range(fronts[f].pivots):
                x[fronts[f].vector + i] *= own_signs[i]

        # A factor that stores the kept columns has no coupling. It yields f_K in the forward
        # substitution, and takes in u_K in the back substitution.
        if wants_forces:
            fill(root.border, 0.0, forces)
            copy(stored, kept, forces)
        if has_given:
            copy(stored, given, kept)
        else:
            fill(stored, 0.0, kept)
        if wants_solution or not stored:
            count, entries = root.first + root.pivots, spans[2 * len(fronts) - 1]
            following = after(places, entries), after(values, entries), after(given, root.border)
            _substitute_back(
                fronts, subsets, upper, start, x, _Ahead(solution, dofs, count, *following)
            )
        for f in range(len(fronts)):
            own, own_dofs = after(x, fronts[f].vector), after(dofs, fronts[f].first)
            for i in range(fronts[f].pivots if wants_solution else 0):
                solution[own_dofs[i]] = own[i]
            for k in range(spans[2 * f], spans[2 * f + 1] if wants_forces else 0):
                forces[places[k] >> 16] -= values[k] * own[places[k] & 0xFFFF]
