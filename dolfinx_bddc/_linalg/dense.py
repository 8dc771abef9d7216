"""Products, Cholesky elimination and triangular solves on small dense matrices.

Rows are contiguous, and the right factor of a product must lie in a workspace, since whole vectors
are read from it. Only the upper triangle of a symmetric matrix is read, and the lower one may be
overwritten. A Cholesky factor U is upper triangular, and keeps reciprocals on its diagonal.
"""

from .._core import tuning
from .._core.arrays import Floats
from .._jit.compiler import inline, routine
from .._jit.simd import LANES
from .._jit.tiles import (
    factor_tile,
    full_tile,
    narrow_tile,
    substitute_tile,
    transpose_tile,
    wide_tile,
)
from .._jit.views import at, block
from .vectors import axpy, clear_padded, copy, fill


@routine
def clear(a: Floats) -> None:
    for i in range(len(a)):
        fill(a.shape[1], 0.0, at(a, i, 0))


@routine
def clear_upper(a: Floats) -> None:
    """Zero the upper triangle in whole vectors, for which `a` must have spare columns."""
    for i in range(len(a)):
        clear_padded(len(a) - (i & -LANES), at(a, i, i & -LANES))


@routine
def assign(a: Floats, into: Floats) -> None:
    for i in range(len(a)):
        copy(a.shape[1], at(a, i, 0), at(into, i, 0))


@routine
def add(c: Floats, alpha: float, a: Floats) -> None:
    """Add a multiple of a matrix: `c += alpha * a`."""
    for i in range(len(a)):
        axpy(a.shape[1], alpha, at(a, i, 0), at(c, i, 0))


@routine
def add_to_diagonal(a: Floats, value: float) -> None:
    for i in range(len(a)):
        at(a, i, i)[0] += value


@routine
def transpose(a: Floats, into: Floats) -> None:
    (rows, columns), step, into_step = a.shape, a.strides[0] >> 3, into.strides[0] >> 3
    for i in range(0, rows, LANES):
        for j in range(0, columns, LANES):
            transpose_tile(at(a, i, j), step, 0, rows - i, columns - j, at(into, j, i), into_step)


@routine
def multiply_add(c: Floats, alpha: float, a: Floats, b: Floats, upper: bool) -> None:
    """Add a product, `c += alpha * a @ b`, to all of `c` or only to its upper triangle.

    `a` may be a transposed view.
    """
    (rows, columns), depth = c.shape, len(b)
    c_step, b_step = c.strides[0] >> 3, b.strides[0] >> 3
    a_row, a_step = a.strides[0] >> 3, a.strides[1] >> 3
    for k in range(0, depth, tuning.PRODUCT_DEPTH):
        d = min(tuning.PRODUCT_DEPTH, depth - k)
        for first in range(0, columns, tuning.PRODUCT_WIDTH):
            last = min(first + tuning.PRODUCT_WIDTH, columns)
            for i in range(0, rows, LANES):
                j = max(first, i) if upper else first
                while j < last:
                    pc, pa, pb, m, n = at(c, i, j), at(a, i, k), at(b, k, j), rows - i, last - j
                    if n >= 3 * LANES:
                        full_tile(pc, c_step, alpha, pa, a_row, a_step, pb, b_step, m, n, d)
                    elif n > LANES:
                        wide_tile(pc, c_step, alpha, pa, a_row, a_step, pb, b_step, m, n, d)
                    else:
                        narrow_tile(pc, c_step, alpha, pa, a_row, a_step, pb, b_step, m, n, d)
                    j += 3 * LANES if n >= 3 * LANES else 2 * LANES


@inline
def multiply(c: Floats, a: Floats, b: Floats) -> None:
    """Form the product `c = a @ b`."""
    clear(c)
    multiply_add(c, 1.0, a, b, False)


@routine
def _substitute(u: Floats, b: Floats) -> None:
    """Forward-substitute, `b = U⁻ᵀ b`, for up to `LANES` rows."""
    factor = at(u, 0, 0), u.strides[0] >> 3, u.strides[1] >> 3
    for j in range(0, b.shape[1], LANES):
        substitute_tile(*factor, at(b, 0, j), b.strides[0] >> 3, len(b), b.shape[1] - j)


@inline
def smallest_pivot(u: Floats, pivots: int) -> float:
    """Find the least pivot of a Cholesky factor, whose diagonal holds their reciprocal roots."""
    largest = 1e-300
    for i in range(pivots):
        largest = max(largest, at(u, i, i)[0] ** 2)
    return 1 / largest


@routine
def eliminate(a: Floats, pivots: int) -> bool:
    """Eliminate the first `pivots` unknowns of `a` in place, by blocked Cholesky factorisation.

    The first rows become those of the factor, and the trailing block becomes the Schur complement.

    Returns:
        Whether all pivots were positive. One that is not leaves a row of zeros, as if its
        unknown were a Dirichlet dof.
    """
    size, is_definite = len(a), True
    for first in range(0, pivots, tuning.PRODUCT_DEPTH):
        last = min(first + tuning.PRODUCT_DEPTH, pivots)
        for i in range(first, last, LANES):
            rows = min(LANES, last - i)
            if i > first:
                above = block(a, first, i, i - first, size - i)
                multiply_add(block(a, i, i, rows, size - i), -1.0, above.T, above, False)
            corner = block(a, i, i, rows, rows)
            factor_tile(at(a, i, i), a.strides[0] >> 3, rows)
            for k in range(i, i + rows):
                is_definite &= at(a, k, k)[0] > 0
            _substitute(corner, block(a, i, i + rows, rows, size - i - rows))
        done = block(a, first, last, last - first, size - last)
        multiply_add(block(a, last, last, size - last, size - last), -1.0, done.T, done, True)
    return is_definite


@routine
def solve_transposed(u: Floats, b: Floats) -> None:
    """Forward-substitute in place, for all columns of `b`: `b = U⁻ᵀ b`."""
    size, columns = b.shape
    for i in range(0, size, LANES):
        rows = min(LANES, size - i)
        panel = block(b, i, 0, rows, columns)
        multiply_add(panel, -1.0, block(u, 0, i, i, rows).T, block(b, 0, 0, i, columns), False)
        _substitute(block(u, i, i, rows, rows), panel)


@routine
def solve(u: Floats, b: Floats) -> None:
    """Back-substitute in place, `b = U⁻¹ b`, as a forward substitution in reverse order."""
    solve_transposed(u[::-1, ::-1].T, b[::-1])


@routine
def to_standard_form(a: Floats, u: Floats, result: Floats) -> None:
    """Reduce the pencil (a, UᵀU) to a standard eigenproblem: `result = U⁻ᵀ a U⁻¹`.

    `a` is symmetric, has both triangles, and is overwritten.
    """
    solve_transposed(u, a)
    transpose(a, result)
    solve_transposed(u, result)


@routine
def write_out(u: Floats, plain: Floats) -> None:
    """Copy a Cholesky factor to a plain matrix, with its true diagonal and zeros below it."""
    for i in range(len(u)):
        fill(i, 0.0, at(plain, i, 0))
        copy(len(u) - i, at(u, i, i), at(plain, i, i))
        at(plain, i, i)[0] = 1 / at(u, i, i)[0]
