"""The dense kernels against NumPy, at sizes around each tile and block boundary."""

import numba
import numpy as np
import pytest

from dolfinx_bddc._kernels import dense, eigen, vectors
from dolfinx_bddc._kernels.views import at

pytestmark = pytest.mark.serial
SIZES = [1, 2, 3, 5, 8, 9, 17, 31, 97, 200]


def definite(size):
    root = np.random.default_rng(size).normal(size=(size, size))
    return root @ root.T + size * np.eye(size)


@numba.njit
def eliminate(a, pivots):
    return dense.eliminate(a, pivots)


@numba.njit
def solve_three_ways(factor, b, packed, x, product):
    dense.solve_transposed(factor, b)
    dense.solve(factor, b)
    dense.pack(factor, at(packed, 0))
    vectors.forward(at(packed, 0), len(x), len(x), at(x, 0))
    vectors.backward(at(packed, 0), len(x), len(x), at(x, 0))
    vectors.multiply_factored(at(packed, 0), len(x), len(x), at(x, 0), at(product, 0))


@numba.njit
def lowest(a, bands, found, work, integers):
    eigen.eigenvalues(a, bands, at(work, 0), integers)
    eigen.eigenvectors(a, bands, found, at(work, 0), integers)


@pytest.mark.parametrize("size", [*SIZES, 700])
def test_elimination_leaves_the_schur_complement(size):
    a, p = definite(size), size // 3
    expected = a[p:, p:] - a[p:, :p] @ np.linalg.solve(a[:p, :p], a[:p, p:])
    assert eliminate(a, p)
    np.testing.assert_allclose(np.triu(a[p:, p:]), np.triu(expected), atol=1e-11 * size)


def test_a_negative_pivot_is_reported_and_clamped():
    a = definite(12)
    a[9, 9] = -1
    assert not eliminate(a, 12)
    assert not a[9, 9:].any()
    assert np.isfinite(np.triu(a)).all()


@pytest.mark.parametrize("size", SIZES)
def test_solves_and_products_with_a_factor(size):
    a, b = definite(size), np.random.default_rng(0).normal(size=(size, 11))
    factor, solutions, x, product = a.copy(), b.copy(), b[:, 0].copy(), np.zeros(size)
    eliminate(factor, size)
    solve_three_ways(factor, solutions, np.empty(size * size), x, product)
    for found in (a @ solutions, (a @ x)[:, None], product[:, None]):
        np.testing.assert_allclose(found, b[:, : found.shape[1]], atol=1e-11)


@pytest.mark.parametrize("size", SIZES)
def test_lowest_eigenvectors_with_repeated_values(size):
    values = (1 + np.arange(size) // 3) / size
    basis = np.linalg.qr(definite(size))[0]
    a, count = basis * values @ basis.T, min(size, 5)
    bands, found = np.empty((3, size)), np.empty((count, size))
    lowest(a.copy(), bands, found, np.empty(5 * size), np.empty(4 * size + 4, np.int32))
    np.testing.assert_allclose(bands[2], values, atol=1e-13)
    np.testing.assert_allclose(found @ a, values[:count, None] * found, atol=1e-12)
    np.testing.assert_allclose(found @ found.T, np.eye(count), atol=1e-10)
