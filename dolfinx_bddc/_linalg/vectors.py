"""Operations on short vectors, given by their size and address."""

from .._jit.compiler import inline
from .._jit.pointers import Pointer, after
from .._jit.simd import LANES, fma, load, load_whole, splat, store, store_whole, total


@inline
def fill(size: int, value: float, y: Pointer) -> None:
    for j in range(0, size, LANES):
        store(splat(value), y, j, size)


@inline
def clear_padded(size: int, y: Pointer) -> None:
    """Write zeros up to the end of the last SIMD vector.

    They are negative zeros, so that LLVM does not turn the loop into a call to `memset`.
    """
    for j in range(0, size, LANES):
        store_whole(splat(-0.0), y, j)


@inline
def copy(size: int, x: Pointer, y: Pointer) -> None:
    tail = size - 1 & -LANES if size else 0
    for j in range(0, tail, LANES):
        store_whole(load_whole(x, j), y, j)
    store(load(x, tail, size), y, tail, size)


@inline
def axpy(size: int, alpha: float, x: Pointer, y: Pointer) -> None:
    tail = size - 1 & -LANES if size else 0
    for j in range(0, tail, LANES):
        store_whole(fma(splat(alpha), load_whole(x, j), load_whole(y, j)), y, j)
    store(fma(splat(alpha), load(x, tail, size), load(y, tail, size)), y, tail, size)


@inline
def dot(size: int, x: Pointer, y: Pointer) -> float:
    tail, sums = size - 1 & -LANES if size else 0, splat(0.0)
    for j in range(0, tail, LANES):
        sums = fma(load_whole(x, j), load_whole(y, j), sums)
    return total(fma(load(x, tail, size), load(y, tail, size), sums))


@inline
def combine_rows(rows: int, size: int, weights: Pointer, a: Pointer, y: Pointer) -> None:
    """Add a combination of rows, `y += weights @ a`, for a contiguous `a` of shape (rows, size)."""
    for j in range(0, size, LANES):
        sums = load(y, j, size)
        for i in range(rows):
            sums = fma(splat(weights[i]), load(after(a, i * size), j, size), sums)
        store(sums, y, j, size)
