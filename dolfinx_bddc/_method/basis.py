"""The change of basis that turns a glob's constraints C into unknowns of their own.

Each constraint takes the place of one of the glob's unknowns, its *pivot*. In the new unknowns y, a
function is w = B y, with C B y = y[pivots]. B is the identity but for the pivots' rows, which form
the matrix Z. Like C, it has shape (constraints, n) on a glob of n unknowns.
"""

from .._core.arrays import Floats
from .._jit.compiler import inline, routine
from .._jit.pointers import Pointer, after
from .._jit.views import at, block, take
from .._linalg.dense import assign, multiply_add
from .._linalg.vectors import axpy, combine_rows, copy, dot, fill


@routine
def find_basis(z: Floats, diagonal: Pointer, is_pivot: Pointer, pivots: Pointer) -> None:
    """Turn the constraints C in `z` into Z, in place, by Gauss–Jordan elimination.

    A row's pivot is the unknown j with the largest c_j² / diagonal[j], which prefers soft unknowns.
    The pivots' positions in the glob are listed in `pivots`, and flagged in `is_pivot`, which must
    start as zeros.
    """
    count, n = z.shape
    for r in range(count):
        row, p, best = at(z, r, 0), 0, -1.0
        for j in range(n):
            if not is_pivot[j] and row[j] * row[j] / diagonal[j] > best:
                p, best = j, row[j] * row[j] / diagonal[j]
        pivots[r], is_pivot[p] = p, 1
        scale, row[p] = -1 / row[p], -1.0
        for j in range(n):
            row[j] *= scale
        for i in range(count):
            if i != r:
                weight, at(z, i, 0)[p] = at(z, i, 0)[p], 0.0
                axpy(n, weight, row, at(z, i, 0))


@routine
def change_basis(a: Floats, first: int, stored: Floats, pivots: Pointer, spare: Pointer) -> None:
    """Form `a = Bᵀ a B` in the upper triangle, for the glob whose unknowns start at `first`.

    `stored` is Z, and `pivots` count from `first`. The glob's own diagonal block of `a` must have
    both triangles.
    """
    (count, n), size = stored.shape, len(a)
    z, spare = take(spare, count, n)
    columns, spare = take(spare, first + n, count)
    rows, spare = take(spare, count, size - first)
    assign(stored, z)
    for i in range(first + n):
        source, target = at(a, i, first), at(columns, i, 0)
        for r in range(count):
            target[r], source[pivots[r]] = source[pivots[r]], 0.0
    multiply_add(block(a, 0, first, first + n, n), 1.0, columns, z, False)
    for r in range(count):
        copy(size - first, at(a, first + pivots[r], first), at(rows, r, 0))
        fill(size - first, 0.0, at(a, first + pivots[r], first))
    multiply_add(block(a, first, first, n, size - first), 1.0, z.T, rows, False)


@inline
def times_transposed(
    z: Pointer, count: int, n: int, pivots: Pointer, x: Pointer, first: int, work: Pointer
) -> None:
    """Form `x = Bᵀ x` on the glob that starts at `x[first]`. `pivots` count from `x[0]`."""
    for r in range(count):
        work[r], x[pivots[r]] = x[pivots[r]], 0.0
    combine_rows(count, n, work, z, after(x, first))


@inline
def times(
    z: Pointer, count: int, n: int, pivots: Pointer, x: Pointer, first: int, work: Pointer
) -> None:
    """Form `x = B x` on the glob that starts at `x[first]`. `pivots` count from `x[0]`."""
    for r in range(count):
        work[r] = dot(n, after(z, r * n), after(x, first))
    for r in range(count):
        x[pivots[r]] = work[r]
