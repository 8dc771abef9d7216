"""Loops over the rows of an assembled matrix."""

import numpy as np

from .._core.arrays import Floats, Indices, Ints
from .._core.matrices import Csr
from .jit import kernel
from .pointers import prefetch
from .views import at


@kernel
def add_products(csr: Csr, rows: Ints, x: Floats, y: Floats) -> None:
    """`y[rows] += csr[rows] @ x`, for rows that lie far apart."""
    offsets = at(csr.offsets, 0)
    columns = at(csr.columns, 0)
    values = at(csr.values, 0)
    known = at(x, 0)
    for i, row in enumerate(rows):
        prefetch(at(csr.offsets, rows[min(i + 32, len(rows) - 1)]))
        soon = rows[min(i + 12, len(rows) - 1)]
        for k in range(offsets[soon], offsets[soon + 1] + 7, 8):
            prefetch(at(csr.values, k))
            prefetch(at(csr.columns, k))
        for k in range(
            offsets[rows[min(i + 6, len(rows) - 1)]],
            offsets[rows[min(i + 6, len(rows) - 1)] + 1],
            6,
        ):
            prefetch(at(x, columns[k]))
        product = 0.0
        for k in range(offsets[row], offsets[row + 1]):
            product += values[k] * known[columns[k]]
        y[row] += product


@kernel
def add_checksums(
    offsets: np.ndarray, words: np.ndarray, bins: Indices, span: tuple[int, int], sums: np.ndarray
) -> None:
    """Add a 64-bit hash of each of a span of rows to its bin. Each word's place counts."""
    for row in range(*span):
        total = np.uint64(0)
        for k in range(offsets[row], offsets[row + 1]):
            word = at(words, k)[0] + np.uint64(k) * np.uint64(0x9E3779B97F4A7C15)
            word = (word ^ word >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
            total += word ^ word >> np.uint64(29)
        sums[bins[row]] += total
