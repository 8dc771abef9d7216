"""Each subdomain's Schur complement, factored with its coarse unknowns held fixed.

A change of basis B turns each constraint into an unknown, in place of one of its glob's. The other
(dual) unknowns are then eliminated. What is left is the subdomain's coarse matrix, and the rows
above it give both the substructure correction and the coarse basis.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices, Ints
from .dense import eliminate, mirror, multiply_add, pack, select
from .jit import inline, kernel, routine
from .layout import Layout, glob_size
from .simd import Pointer, after
from .vectors import (
    axpy,
    backward,
    combine_rows,
    copy,
    dot,
    fill,
    forward,
    multiply_factored,
    packed_row,
)
from .views import at, block, matrix, take

_SINGULAR = 1e13
"""A local problem that amplifies a load by more, relative to its diagonal, needs another corner."""


class Constrained(NamedTuple):
    counts: Ints
    row_offsets: Ints
    rows: Floats
    """The constraints of each glob."""
    bases: Floats
    """For each side in turn, the rows of B that differ from the identity's."""
    factors: Floats
    """The Schur complements, which factoring replaces."""
    places: Indices
    """Where each torn unknown lies in its subdomain's factor."""
    replaced: Ints
    """For each entry of a coarse vector, the unknown of its side whose place it takes."""
    coarse_offsets: Ints
    """Where each subdomain lies in a coarse vector, which lists their coarse unknowns in turn."""


@routine
def _exchange(
    z: Floats, diagonal: Pointer, places: Indices, first_place: int, pivots: Ints
) -> None:
    """Turn constraints into the rows of B that differ from the identity's, and list which."""
    count, n = z.shape
    for r in range(count):
        row, p, best = at(z, r, 0), 0, -1.0
        for j in range(n):
            if places[j] < 0 and row[j] * row[j] / diagonal[j] > best:
                p, best = j, row[j] * row[j] / diagonal[j]
        pivots[r], places[p] = p, first_place + r
        scale, row[p] = -1 / row[p], -1.0
        for j in range(n):
            row[j] *= scale
        for i in range(count):
            if i != r:
                weight, z[i, p] = z[i, p], 0.0
                axpy(n, weight, row, at(z, i, 0))


@routine
def _times_basis(a: Floats, z: Floats, pivots: Ints, free: Pointer) -> None:
    """`a = a B`."""
    columns = take(free, len(a), len(z))[0]
    for i in range(len(a)):
        source, target = at(a, i, 0), at(columns, i, 0)
        for r in range(len(z)):
            target[r], source[pivots[r]] = source[pivots[r]], 0.0
    multiply_add(a, 1.0, columns, z, False)


@routine
def _basis_times(a: Floats, z: Floats, pivots: Ints, free: Pointer) -> None:
    """`a = Bᵀ a`."""
    size = a.shape[1]
    rows = take(free, len(z), size)[0]
    for r in range(len(z)):
        copy(size, at(a, pivots[r], 0), at(rows, r, 0))
        fill(size, 0.0, at(a, pivots[r], 0))
    multiply_add(a, 1.0, z.T, rows, False)


@routine
def _flag_weak(
    factor: Pointer,
    duals: int,
    size: int,
    index: Ints,
    diagonal: Pointer,
    weak: Pointer,
    x: Pointer,
) -> None:
    """Flag the unknowns of tiny pivots, and the one that moves most if a load moves any far."""
    for i in range(duals):
        x[i] = np.sqrt(diagonal[index[i]]) * (i * i * 0.6180339887498949 % 1 - 0.4)
        weak[index[i]] = not 0 < factor[packed_row(size, i)] ** 2 * diagonal[index[i]] < _SINGULAR
    forward(factor, duals, size, x)
    fill(size - duals, 0.0, after(x, duals))
    backward(factor, duals, size, x)
    worst, most = -1, _SINGULAR**2
    for i in range(duals):
        if x[i] * x[i] * diagonal[index[i]] > most:
            worst, most = index[i], x[i] * x[i] * diagonal[index[i]]
    if worst >= 0:
        weak[worst] = 1.0


@inline
def _sizes(layout: Layout, problems: Constrained, s: int) -> tuple[int, int, int]:
    """Where a subdomain starts in a torn vector, and how many unknowns it has: all, and dual."""
    start, stop = layout.torn_offsets[s], layout.torn_offsets[s + 1]
    coarse = problems.coarse_offsets[s + 1] - problems.coarse_offsets[s]
    return start, stop - start, stop - start - coarse


@kernel
def factor_constrained(
    layout: Layout,
    problems: Constrained,
    diagonals: Floats,
    coarse_matrices: Floats,
    weak: Floats,
    work: Floats,
    index: Ints,
) -> None:
    """Factor, given `places` of -1. Fill the packed coarse matrices and the torn vector `weak`."""
    end, basis = 0, at(problems.bases, 0)
    for s in range(len(layout.torn_offsets) - 1):
        start, size, duals = _sizes(layout, problems, s)
        factor, diagonal = at(problems.factors, layout.schur_offsets[s]), at(diagonals, start)
        a, free = take(at(work, 0), size, size)
        for i in range(size):
            copy(size - i, after(factor, packed_row(size, i)), at(a, i, i))
        first, place = 0, duals
        for k in range(layout.sides.offsets[s], layout.sides.offsets[s + 1]):
            glob = layout.glob_of[layout.sides.entries[k]]
            n, count = glob_size(layout, glob), problems.counts[glob]
            z, pivots = (
                matrix(basis, count, n),
                problems.replaced[problems.coarse_offsets[s] + place - duals :],
            )
            copy(count * n, at(problems.rows, problems.row_offsets[glob]), basis)
            _exchange(z, after(diagonal, first), problems.places[start + first :], place, pivots)
            if 0 < count < n:
                mirror(block(a, first, first, n, n))
                _times_basis(block(a, 0, first, first + n, n), z, pivots, free)
                _basis_times(block(a, first, first, n, size - first), z, pivots, free)
            first, place, basis = first + n, place + count, after(basis, count * n)
        place = 0
        for i in range(size):
            if problems.places[start + i] < 0:
                problems.places[start + i], place = place, place + 1
            index[problems.places[start + i]] = i
        pack(a, factor)
        select(factor, size, index, a)
        eliminate(a, duals)
        pack(a, factor)
        _flag_weak(factor, duals, size, index, diagonal, at(weak, start), free)
        length = packed_row(size - duals, size - duals)
        copy(length, after(factor, packed_row(size, duals)), at(coarse_matrices, end))
        end += length


@kernel
def solve_forward(
    layout: Layout, problems: Constrained, torn: Floats, coarse: Floats, work: Floats
) -> None:
    """`torn = U⁻ᵀ Bᵀ torn`, whose coarse part is also copied out: the coarse residual."""
    share, basis, done = at(work, 0), at(problems.bases, 0), 0
    for s in range(len(layout.torn_offsets) - 1):
        start, size, duals = _sizes(layout, problems, s)
        x, places, first, moved = at(torn, start), at(problems.places, start), 0, at(work, size)
        copy(size, x, share)
        for k in range(layout.sides.offsets[s], layout.sides.offsets[s + 1]):
            glob = layout.glob_of[layout.sides.entries[k]]
            n, count = glob_size(layout, glob), problems.counts[glob]
            if count < n:
                pivot = at(problems.replaced, done)
                for i in range(count):
                    moved[i], share[first + pivot[i]] = x[first + pivot[i]], 0.0
                combine_rows(count, n, moved, basis, after(share, first))
            first, basis, done = first + n, after(basis, count * n), done + count
        for i in range(size):
            x[places[i]] = share[i]
        forward(at(problems.factors, layout.schur_offsets[s]), duals, size, x)
        copy(size - duals, after(x, duals), at(coarse, problems.coarse_offsets[s]))


@kernel
def solve_backward(
    layout: Layout, problems: Constrained, torn: Floats, coarse: Floats, work: Floats
) -> None:
    """`torn = B U⁻¹ torn`, after its coarse part is replaced by the coarse solution."""
    y, basis = at(work, 0), at(problems.bases, len(problems.bases))
    for s in range(len(layout.torn_offsets) - 2, -1, -1):
        start, size, duals = _sizes(layout, problems, s)
        x, places, first, pivot = (
            at(torn, start),
            at(problems.places, start),
            size,
            problems.coarse_offsets[s + 1],
        )
        copy(size - duals, at(coarse, problems.coarse_offsets[s]), after(x, duals))
        backward(at(problems.factors, layout.schur_offsets[s]), duals, size, x)
        for i in range(size):
            y[i] = x[places[i]]
        copy(size, y, x)
        for k in range(layout.sides.offsets[s + 1] - 1, layout.sides.offsets[s] - 1, -1):
            glob = layout.glob_of[layout.sides.entries[k]]
            n, count = glob_size(layout, glob), problems.counts[glob]
            first, basis, pivot = first - n, after(basis, -count * n), pivot - count
            for i in range(count if count < n else 0):
                x[first + problems.replaced[pivot + i]] = dot(
                    n, after(basis, i * n), after(y, first)
                )


@kernel
def multiply_schur(
    layout: Layout, problems: Constrained, u: Floats, r: Floats, work: Floats
) -> None:
    """`r += S u`, through the factors: S = B⁻ᵀ UᵀU B⁻¹, and B⁻¹ evaluates the constraints."""
    for s in range(len(layout.torn_offsets) - 1):
        start, size, duals = _sizes(layout, problems, s)
        x, y = at(work, 0), at(work, size)
        fill(size, 0.0, y)
        for is_gathering in (True, False):
            first, place = start, duals
            for k in range(layout.sides.offsets[s], layout.sides.offsets[s + 1]):
                glob = layout.glob_of[layout.sides.entries[k]]
                n, count = glob_size(layout, glob), problems.counts[glob]
                rows, places = (
                    at(problems.rows, problems.row_offsets[glob]),
                    at(problems.places, first),
                )
                if is_gathering:
                    source = at(u, layout.glob_offsets[glob])
                    for i in range(n):
                        x[places[i]] = source[i]
                    for i in range(count):
                        x[place + i] = dot(n, after(rows, i * n), source)
                else:
                    target = at(r, layout.glob_offsets[glob])
                    for i in range(n):
                        target[i] += y[places[i]] if places[i] < duals else 0.0
                    combine_rows(count, n, after(y, place), rows, target)
                first, place = first + n, place + count
            if is_gathering:
                multiply_factored(at(problems.factors, layout.schur_offsets[s]), duals, size, x, y)
