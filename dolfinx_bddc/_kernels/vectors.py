"""Short vector operations, and products with a packed Cholesky factor.

A packed factor holds the first `pivots` rows of an upper triangle U of order `size`, row by row,
with reciprocals on the diagonal. The rest of U counts as the identity.
"""

from .jit import inline, routine
from .simd import LANES, Pointer, after, fma, load, splat, store, total


@inline
def fill(size: int, value: float, y: Pointer) -> None:
    for j in range(0, size, LANES):
        store(splat(value), y, j, size)


@inline
def copy(size: int, x: Pointer, y: Pointer) -> None:
    for j in range(0, size, LANES):
        store(load(x, j, size), y, j, size)


@inline
def axpy(size: int, alpha: float, x: Pointer, y: Pointer) -> None:
    for j in range(0, size, LANES):
        store(fma(splat(alpha), load(x, j, size), load(y, j, size)), y, j, size)


@inline
def dot(size: int, x: Pointer, y: Pointer) -> float:
    sums = splat(0.0)
    for j in range(0, size, LANES):
        sums = fma(load(x, j, size), load(y, j, size), sums)
    return total(sums)


@inline
def combine_rows(rows: int, size: int, weights: Pointer, a: Pointer, y: Pointer) -> None:
    """`y += weights @ a`, for a contiguous `a` of `rows` rows of `size`."""
    for j in range(0, size, LANES):
        sums = load(y, j, size)
        for i in range(rows):
            sums = fma(splat(weights[i]), load(after(a, i * size), j, size), sums)
        store(sums, y, j, size)


@inline
def packed_row(size: int, row: int) -> int:
    """Where the diagonal entry of a row lies in a packed triangle."""
    return row * (2 * size - row + 1) >> 1


@routine
def forward(factor: Pointer, pivots: int, size: int, x: Pointer) -> None:
    """`x = U⁻ᵀ x`."""
    for i in range(pivots):
        row = after(factor, packed_row(size, i))
        x[i] *= row[0]
        axpy(size - i - 1, -x[i], after(row, 1), after(x, i + 1))


@routine
def backward(factor: Pointer, pivots: int, size: int, x: Pointer) -> None:
    """`x = U⁻¹ x`."""
    for i in range(pivots - 1, -1, -1):
        row = after(factor, packed_row(size, i))
        x[i] = (x[i] - dot(size - i - 1, after(row, 1), after(x, i + 1))) * row[0]


@routine
def multiply_factored(factor: Pointer, pivots: int, size: int, x: Pointer, y: Pointer) -> None:
    """`y += A x`, where A is factored in its first rows and their Schur complement follows."""
    for i in range(size):
        row, rest = after(factor, packed_row(size, i)), size - i - 1
        product = dot(rest, after(row, 1), after(x, i + 1))
        if i < pivots:
            weight = product + x[i] / row[0]
            y[i] += weight / row[0]
        else:
            weight = x[i]
            y[i] += product + weight * row[0]
        axpy(rest, weight, after(row, 1), after(y, i + 1))
