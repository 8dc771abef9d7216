"""Weighted averages over the sides of each glob, and their transpose.

The weights D of a glob's sides add up to the identity, so the first side's is not stored. Each
other side has a square matrix, except at a corner, whose sides agree anyway.
"""

from .._arrays import Floats
from .jit import kernel
from .layout import Layout, glob_size
from .simd import after
from .vectors import AHEAD, axpy, combine_rows, copy, dot, fill
from .views import at, prefetch


@kernel
def distribute(layout: Layout, weights: Floats, r: Floats, torn: Floats, work: Floats) -> None:
    """Set each side of `torn` on this rank to its share Dᵀ r."""
    weight = at(weights, 0)
    for glob in range(len(layout.is_corner)):
        n, first = glob_size(layout, glob), layout.side_offsets[glob]
        source, rest, share = at(r, layout.glob_offsets[glob]), at(work, 0), at(work, n)
        copy(n, source, rest)
        for side in range(first + 1, layout.side_offsets[glob + 1]):
            fill(n, 0.0, share)
            if not layout.is_corner[glob]:
                combine_rows(n, n, source, weight, share)
                axpy(n, -1.0, share, rest)
                weight = after(weight, n * n)
            if layout.side_starts[side] >= 0:
                copy(n, share, at(torn, layout.side_starts[side]))
        if layout.side_starts[first] >= 0:
            copy(n, rest, at(torn, layout.side_starts[first]))


@kernel
def average(layout: Layout, weights: Floats, torn: Floats, u: Floats, work: Floats) -> None:
    """Add D w to `u` for each side w of `torn` on this rank."""
    weight, jump = at(weights, 0), at(work, 0)
    for glob in range(len(layout.is_corner)):
        n, first = glob_size(layout, glob), layout.side_offsets[glob]
        target, base = at(u, layout.glob_offsets[glob]), layout.side_starts[first]
        if base >= 0:
            axpy(n, 1.0, at(torn, base), target)
        for side in range(
            first + 1, 0 if layout.is_corner[glob] else layout.side_offsets[glob + 1]
        ):
            fill(n, 0.0, jump)
            for start, sign in ((layout.side_starts[side], 1.0), (base, -1.0)):
                if start >= 0:
                    axpy(n, sign, at(torn, start), jump)
            for i in range(n):
                for j in range(0, n, 8):
                    prefetch(after(weight, j + AHEAD))
                target[i] += dot(n, weight, jump)
                weight = after(weight, n)
