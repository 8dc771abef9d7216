"""The lowest eigenpairs of a small positive semidefinite matrix.

The steps are LAPACK's: Householder reflections to a tridiagonal matrix, bisection, and inverse
iteration. But each vector lane works on its own eigenvalue, and nothing is called for each column.
`benchmarks/libraries.py` times the two at the orders that occur here.
"""

from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Floats
from .._jit.compiler import inline, routine
from .._jit.pointers import Pointer
from .._jit.simd import LANES, counting, fma, if_less, load_whole, root, splat, store_whole, total
from .._jit.views import at, block, take
from .dense import assign, clear
from .vectors import clear_padded


class Tridiagonal(NamedTuple):
    """A symmetric matrix reduced to a tridiagonal one, A = Q T Qᵀ."""

    reflections: Floats
    """The Householder vectors v, as rows. Q is the product of the I − v vᵀ."""
    diagonal: Pointer
    beside: Pointer
    """The entries left of T's diagonal, of which the first is 0."""
    norm: float
    """An upper bound on the norm of A. It is not finite if A is not."""


@inline
def _padded(size: int) -> int:
    return size + LANES - 1 & -LANES


@routine
def tridiagonalise(matrix: Floats, spare: Pointer) -> tuple[Tridiagonal, Pointer]:
    """Reduce a symmetric matrix, with both triangles, to tridiagonal form by reflections.

    The result lies in the workspace `spare`, whose remainder is returned with it.
    """
    size, width = len(matrix), _padded(len(matrix))
    a, spare = take(spare, size, width)
    rows, spare = take(spare, 5, width + 1)
    clear(rows)
    clear(a)
    assign(matrix, a)
    diagonal = at(rows, 0, 0)
    beside = at(rows, 1, 0)
    v = at(rows, 2, 0)
    w = at(rows, 3, 0)
    new = at(rows, 4, 0)
    norm = 0.0
    for k in range(size):
        # The previous reflection's update, −(v wᵀ + w vᵀ), is applied in the same pass that
        # multiplies by the next reflection's vector, u.
        u, start, squares = at(a, k, 0), k & -LANES, splat(0.0)
        diagonal[k] = u[k] - 2 * v[k] * w[k]
        clear_padded(start, u)
        for j in range(start, width, LANES):
            entries = (
                load_whole(u, j) - splat(v[k]) * load_whole(w, j) - splat(w[k]) * load_whole(v, j)
            )
            entries = if_less(splat(k - j), counting(), entries, splat(0.0))
            store_whole(entries, u, j)
            squares = fma(entries, entries, squares)
        length, scale = np.sqrt(total(squares)), 0.0
        norm += abs(diagonal[k]) + 2 * length
        if length > 1e-140:
            beside[k + 1] = -length if u[k + 1] > 0 else length
            scale = 1 / np.sqrt(length * (length + abs(u[k + 1])))
            u[k + 1] -= beside[k + 1]
        energy = splat(0.0)
        for j in range(k + 1 & -LANES, width, LANES):
            vs, ws, product = load_whole(v, j), load_whole(w, j), splat(0.0)
            for i in range(k + 1, size):
                entries = load_whole(at(a, i, 0), j) - fma(splat(v[i]), ws, splat(w[i]) * vs)
                store_whole(entries, at(a, i, 0), j)
                product = fma(splat(u[i]), entries, product)
            store_whole(product, new, j)
            energy = fma(product, load_whole(u, j), energy)
        half = splat(0.5 * scale * scale * total(energy))
        for j in range(k + 1 & -LANES, width, LANES):
            us = splat(scale) * load_whole(u, j)
            store_whole(us, u, j)
            store_whole(splat(scale) * load_whole(new, j) - half * us, w, j)
        v = u
    return Tridiagonal(block(a, 0, 0, size, size), diagonal, beside, norm), spare


@routine
def find_eigenvalues(t: Tridiagonal, least: int, limit: float, steps: int, values: Pointer) -> None:
    """Find the lowest eigenvalues by bisection, and write them to `values`, ascending.

    At least `least` are found, and then more until one is above `limit` or none is left. Each of
    the `steps` halves the error of their logarithms, which starts at about 40.
    """
    size = len(t.reflections)
    for first in range(0, size, LANES):
        if first >= max(least, 1) and values[first - 1] > limit:
            return
        low, high = splat(tuning.SMALLEST_EIGENVALUE * t.norm + 1e-150), splat(t.norm + 1e-150)
        for _ in range(steps):
            # By Sylvester's law, the negative pivots of T − σ count the eigenvalues below σ.
            middle, pivot, below = root(low * high), splat(1.0), splat(0.0)
            for i in range(size):
                pivot = splat(t.diagonal[i]) - middle - splat(t.beside[i] ** 2 + 1e-300) / pivot
                below = if_less(pivot, splat(0.0), below + splat(1.0), below)
            wanted = counting() + splat(first)
            low, high = if_less(wanted, below, low, middle), if_less(wanted, below, middle, high)
        store_whole(root(low * high), values, first)


@routine
def _orthonormalise_columns(x: Floats, count: int) -> None:
    """Orthonormalise the first `count` columns by modified Gram–Schmidt."""
    for c in range(count):
        squares = 0.0
        for i in range(len(x)):
            squares += at(x, i, 0)[c] ** 2
        for j in range(c + 1 & -LANES, count, LANES):
            products = splat(0.0)
            for i in range(len(x)):
                products = fma(splat(at(x, i, 0)[c]), load_whole(at(x, i, 0), j), products)
            shares = if_less(splat(c - j), counting(), products / splat(-squares), splat(0.0))
            for i in range(len(x)):
                row = at(x, i, 0)
                store_whole(fma(splat(row[c]), shares, load_whole(row, j)), row, j)
        scale = 1 / np.sqrt(squares)
        for i in range(len(x)):
            at(x, i, 0)[c] *= scale


@routine
def find_eigenvectors(
    t: Tridiagonal, values: Pointer, count: int, spare: Pointer
) -> tuple[Floats, Pointer]:
    """Find the eigenvectors of A for the first `count` of `values`, by inverse iteration.

    Return them as the columns of a (size, count) matrix in `spare`, and the remainder of `spare`.
    """
    size, width = len(t.reflections), _padded(count)
    x, spare = take(spare, size, width)
    reciprocals = take(spare, size, LANES)[0]
    # Start from pseudo-random vectors.
    for i in range(size):
        for j in range(count):
            at(x, i, 0)[j] = ((i + 1) * (i + 31 * j + 7) * (j + 3) * 2654435761 >> 8 & 1023) - 511.5
        for j in range(count, width):
            at(x, i, 0)[j] = 0.0
    tiny = splat(tuning.SMALLEST_EIGENVALUE * t.norm + 1e-150)
    # Each step solves with T − σ by an LDLᵀ factorisation, with one shift σ in each lane.
    for _ in range(3):
        for j in range(0, count, LANES):
            shift = load_whole(values, j) - splat(tuning.BELOW_EIGENVALUE * t.norm)
            reciprocal = y = splat(0.0)
            for i in range(size):
                multiplier = splat(t.beside[i]) * reciprocal
                pivot = splat(t.diagonal[i]) - shift - multiplier * splat(t.beside[i])
                reciprocal = splat(1.0) / if_less(pivot * pivot, tiny * tiny, tiny, pivot)
                y = load_whole(at(x, i, 0), j) - multiplier * y
                store_whole(y, at(x, i, 0), j)
                store_whole(reciprocal, at(reciprocals, i, 0), 0)
            for i in range(size - 1, -1, -1):
                y = load_whole(at(x, i, 0), j) - splat(t.beside[i + 1]) * y
                y = y * load_whole(at(reciprocals, i, 0), 0)
                store_whole(y, at(x, i, 0), j)
        _orthonormalise_columns(x, count)
    # Multiply by Q, to get from T's eigenvectors to A's.
    for j in range(0, count, LANES):
        for k in range(size - 2, -1, -1):
            v, products = at(t.reflections, k, 0), splat(0.0)
            for i in range(k + 1, size):
                products = fma(splat(v[i]), load_whole(at(x, i, 0), j), products)
            for i in range(k + 1, size):
                row = at(x, i, 0)
                store_whole(fma(splat(-v[i]), products, load_whole(row, j)), row, j)
    return block(x, 0, 0, size, count), spare
