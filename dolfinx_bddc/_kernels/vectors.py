"""Short vector operations, and products with a packed Cholesky factor.

A packed factor holds the first `pivots` rows of an upper triangle U of order `size`, row by row,
with reciprocals on the diagonal. The rest of U counts as the identity.
"""

from .jit import inline, routine
from .simd import LANES, Pointer, after, fma, load, splat, store, total
from .views import prefetch

AHEAD = 512
"""How many entries ahead a factor is asked for. Its rows are too short for the hardware."""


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
            prefetch(after(a, i * size + j + AHEAD))
            sums = fma(splat(weights[i]), load(after(a, i * size), j, size), sums)
        store(sums, y, j, size)


@inline
def packed_row(size: int, row: int) -> int:
    """Where the diagonal entry of a row lies in a packed triangle."""
    return row * (2 * size - row + 1) >> 1


@inline
def _panel(factor: Pointer, pivots: int, size: int, i: int) -> tuple:
    """How many of the four rows from `i` exist, and their addresses, indexed by column.

    Working on four rows at once hides the wait for each result. A missing one repeats the last.
    """
    count = min(4, pivots - i)
    a = after(factor, packed_row(size, i) - i)
    b = after(a, (size - i - 1) * (count > 1))
    c = after(b, (size - i - 2) * (count > 2))
    return count, a, b, c, after(c, (size - i - 3) * (count > 3))


@inline
def _dots(
    a: Pointer, b: Pointer, c: Pointer, d: Pointer, x: Pointer, start: int, stop: int, ahead: int
) -> tuple:
    p = q = r = s = splat(0.0)
    for j in range(start, stop, LANES):
        (
            prefetch(after(a, j + ahead)),
            prefetch(after(b, j + ahead)),
            prefetch(after(c, j + ahead)),
            prefetch(after(d, j + ahead)),
        )
        v = load(x, j, stop)
        p, q = fma(load(a, j, stop), v, p), fma(load(b, j, stop), v, q)
        r, s = fma(load(c, j, stop), v, r), fma(load(d, j, stop), v, s)
    return total(p), total(q), total(r), total(s)


@inline
def _axpys(
    a: Pointer,
    b: Pointer,
    c: Pointer,
    d: Pointer,
    weights: tuple,
    y: Pointer,
    start: int,
    stop: int,
) -> None:
    p, q, r, s = splat(weights[0]), splat(weights[1]), splat(weights[2]), splat(weights[3])
    for j in range(start, stop, LANES):
        (
            prefetch(after(a, j + AHEAD)),
            prefetch(after(b, j + AHEAD)),
            prefetch(after(c, j + AHEAD)),
            prefetch(after(d, j + AHEAD)),
        )
        v = fma(load(b, j, stop), q, fma(load(a, j, stop), p, load(y, j, stop)))
        store(fma(load(d, j, stop), s, fma(load(c, j, stop), r, v)), y, j, stop)


@routine
def forward(factor: Pointer, pivots: int, size: int, x: Pointer) -> None:
    """`x = U⁻ᵀ x`."""
    for i in range(0, pivots, 4):
        count, a, b, c, d = _panel(factor, pivots, size, i)
        p = x[i] = x[i] * a[i]
        q = r = s = 0.0
        if count > 1:
            q = x[i + 1] = (x[i + 1] - p * a[i + 1]) * b[i + 1]
        if count > 2:
            r = x[i + 2] = (x[i + 2] - p * a[i + 2] - q * b[i + 2]) * c[i + 2]
        if count > 3:
            s = x[i + 3] = (x[i + 3] - p * a[i + 3] - q * b[i + 3] - r * c[i + 3]) * d[i + 3]
        _axpys(a, b, c, d, (-p, -q, -r, -s), x, i + count, size)


@routine
def backward(factor: Pointer, pivots: int, size: int, x: Pointer) -> None:
    """`x = U⁻¹ x`."""
    for i in range((pivots - 1) & -4, -1, -4):
        count, a, b, c, d = _panel(factor, pivots, size, i)
        p, q, r, s = _dots(a, b, c, d, x, i + count, size, -2 * AHEAD)
        if count > 3:
            s = x[i + 3] = (x[i + 3] - s) * d[i + 3]
            p, q, r = p + s * a[i + 3], q + s * b[i + 3], r + s * c[i + 3]
        if count > 2:
            r = x[i + 2] = (x[i + 2] - r) * c[i + 2]
            p, q = p + r * a[i + 2], q + r * b[i + 2]
        if count > 1:
            q = x[i + 1] = (x[i + 1] - q) * b[i + 1]
            p += q * a[i + 1]
        x[i] = (x[i] - p) * a[i]


@routine
def multiply_factored(factor: Pointer, pivots: int, size: int, x: Pointer, y: Pointer) -> None:
    """`y += A x`, where A is factored in its first rows and their Schur complement follows."""
    for i in range(0, pivots, 4):
        count, a, b, c, d = _panel(factor, pivots, size, i)
        p, q, r, s = _dots(a, b, c, d, x, i + count, size, AHEAD)
        p += x[i] / a[i]
        if count > 1:
            p, q = p + a[i + 1] * x[i + 1], q + x[i + 1] / b[i + 1]
        if count > 2:
            p, q, r = p + a[i + 2] * x[i + 2], q + b[i + 2] * x[i + 2], r + x[i + 2] / c[i + 2]
        if count > 3:
            p, q, r = p + a[i + 3] * x[i + 3], q + b[i + 3] * x[i + 3], r + c[i + 3] * x[i + 3]
            s += x[i + 3] / d[i + 3]
            y[i + 3] += p * a[i + 3] + q * b[i + 3] + r * c[i + 3] + s / d[i + 3]
        if count > 2:
            y[i + 2] += p * a[i + 2] + q * b[i + 2] + r / c[i + 2]
        if count > 1:
            y[i + 1] += p * a[i + 1] + q / b[i + 1]
        y[i] += p / a[i]
        _axpys(
            a, b, c, d, (p, q * (count > 1), r * (count > 2), s * (count > 3)), y, i + count, size
        )
    for i in range(pivots, size):
        row, rest = after(factor, packed_row(size, i)), size - i - 1
        y[i] += dot(rest + 1, row, after(x, i))
        axpy(rest, x[i], after(row, 1), after(y, i + 1))
