"""Pseudo-random numbers that depend only on their position, so threads can make any part."""

import numpy as np

from .._core.arrays import Floats
from .._jit.compiler import inline, kernel


@inline
def scrambled(word: np.uint64, place: int) -> np.uint64:
    """Hash a 64-bit word together with its position."""
    word = np.uint64(word) + np.uint64(place) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ word >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
    return word ^ word >> np.uint64(29)


@kernel
def fill_scaled_noise(seed: int, sizes: Floats, span: tuple[int, int], x: Floats) -> None:
    """Fill a span of `x` with noise in ±[1/2, 1), divided by the square root of each |size|.

    A size that is 0 or not finite counts as 1.
    """
    for i in range(*span):
        noise = np.int64(scrambled(scrambled(np.uint64(seed), i + 1), seed)) * 2.0**-64
        size = abs(sizes[i]) if 0 < abs(sizes[i]) < np.inf else 1.0
        x[i] = (noise + (0.5 if noise > 0 else -0.5)) / np.sqrt(size)
