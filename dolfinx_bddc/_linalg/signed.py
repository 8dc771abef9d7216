"""Elimination for matrices that need be neither definite nor symmetric: A = Vᵀ Σ U.

A nonsymmetric matrix is held as two *halves*, the upper triangles of A and of Aᵀ, which become U
and V. A symmetric one has one half, and V = U. Σ is a diagonal of signs, so this is an LDU
factorisation with √|D| taken into both factors. Cholesky's is the case V = U, Σ = I.

No rows are exchanged, so the order and the storage do not depend on values. Static pivoting takes
their place. Each unknown has a *magnitude*, the likely size of its pivot. A pivot that is too small
for its row is raised, until its elimination adds no more than a given multiple of each later
unknown's magnitude to that unknown's diagonal entry.
"""

from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Floats, Ints
from .._jit.compiler import routine
from .._jit.pointers import Pointer, after
from .._jit.simd import LANES, load, splat, store
from .._jit.views import at, block
from .dense import multiply_add
from .vectors import axpy


class Signing(NamedTuple):
    """The extra input and results of a signed elimination of some groups of unknowns."""

    inverse_magnitudes: Floats
    """The reciprocal of each unknown's magnitude, with the likely sign of its pivot."""
    signs: np.ndarray
    """The diagonal of Σ, in single precision."""
    static_pivots: Ints
    """The number of pivots that each group has raised. It is empty where that is not wanted."""


@routine
def _subtract(c: Floats, left: Floats, right: Floats, signs: Pointer, is_upper: bool) -> None:
    """Form `c -= left.T @ diag(signs) @ right`, with one product for each run of equal signs."""
    start = 0
    for stop in range(1, len(right) + 1):
        if stop == len(right) or signs[stop] != signs[start]:
            rows = stop - start
            run = block(left, start, 0, rows, len(c)).T
            multiply_add(
                c,
                -np.float64(signs[start]),
                run,
                block(right, start, 0, rows, c.shape[1]),
                is_upper,
            )
            start = stop


@routine
def _safe_pivot(
    row: Pointer, column: Pointer, inverse_magnitudes: Pointer, size: int, growth: float
) -> float:
    """Return an unknown's pivot, raised by static pivoting if it would exceed the `growth` allowed.

    `row`, `column` and `inverse_magnitudes` have `size` entries, and start at this unknown.
    """
    pivot, most, net = row[0], 0.0, 0.0
    if abs(pivot * inverse_magnitudes[0]) * growth > tuning.SAFE_PIVOT:
        return pivot
    for j in range(1, size):
        update = row[j] * column[j] * inverse_magnitudes[j]
        most, net = max(most, abs(update)), net + update
    if abs(pivot) * growth < most:
        # A pivot of mere rounding has no sign. It takes the one that stiffens the others.
        return np.copysign(
            most / growth, pivot if abs(pivot) > tuning.SIGNLESS_PIVOT * most else -net
        )
    return pivot if pivot != 0 else tuning.ZERO_PIVOT / inverse_magnitudes[0]


@routine
def eliminate_signed(
    a: Floats,
    b: Floats,
    halves: int,
    pivots: int,
    inverse_magnitudes: Pointer,
    growth: float,
    signs: Pointer,
) -> int:
    """Eliminate the first `pivots` unknowns in place, as `dense.eliminate` does, but with signs.

    `a` and `b` are the halves, and are the same matrix if `halves` is 1. `signs` receives Σ. Return
    the number of static pivots, each of which is marked by a 0 in `inverse_magnitudes`.
    """
    size, static_pivots = len(a), 0
    for first in range(0, pivots, tuning.PRODUCT_DEPTH):
        last = min(first + tuning.PRODUCT_DEPTH, pivots)
        for i in range(first, last, LANES):
            stop = min(i + LANES, last)
            for half in range(halves):
                own, other = (b, a) if half else (a, b)
                above = block(own, first, i, i - first, size - i)
                beside = block(other, first, i, i - first, size - i)
                _subtract(
                    block(own, i, i, stop - i, size - i), beside, above, after(signs, first), False
                )
            for k in range(i, stop):
                for m in range(i, k):
                    axpy(size - k, -signs[m] * at(b, m, k)[0], at(a, m, k), at(a, k, k))
                    if halves == 2:
                        axpy(size - k, -signs[m] * at(a, m, k)[0], at(b, m, k), at(b, k, k))
                pivot = _safe_pivot(
                    at(a, k, k), at(b, k, k), after(inverse_magnitudes, k), size - k, growth
                )
                if pivot != at(a, k, k)[0]:
                    static_pivots, inverse_magnitudes[k] = static_pivots + 1, 0.0
                signs[k], scale = np.copysign(1.0, pivot), 1 / np.sqrt(abs(pivot))
                for half in range(halves):
                    row = at(b, k, k) if half else at(a, k, k)
                    for j in range(0, size - k, LANES):
                        store(splat(signs[k] * scale) * load(row, j, size - k), row, j, size - k)
                    row[0] = scale
        for half in range(halves):
            own, other = (b, a) if half else (a, b)
            done = block(own, first, last, last - first, size - last)
            beside = block(other, first, last, last - first, size - last)
            rest = block(own, last, last, size - last, size - last)
            _subtract(rest, beside, done, after(signs, first), True)
    return static_pivots
