"""The dense kernels against NumPy, at sizes around each tile and block boundary."""

import platform
import re

import numba
import numpy as np
import pytest

from dolfinx_bddc._jit.views import at, workspace
from dolfinx_bddc._linalg import blocks, dense, eigen, subsets, symmetric, vectors

pytestmark = pytest.mark.serial
SIZES = [1, 2, 3, 5, 8, 9, 17, 31, 97, 200]


def definite(size):
    root = np.random.default_rng(size).normal(size=(size, size))
    return root @ root.T + size * np.eye(size)


def padded(a):
    """A copy with spare entries after each row, as in a workspace."""
    room = np.zeros((*a.shape[:-1], a.shape[-1] + 16))
    room[..., : a.shape[-1]] = a
    return room


@numba.njit
def eliminate(a, pivots):
    return dense.eliminate(a[:, : len(a)], pivots)


@numba.njit
def solve_both_ways(factor, b, stored, x):
    u = factor[:, : len(factor)]
    dense.solve_transposed(u, b)
    dense.solve(u, b)
    blocks.store_factor(u, stored, 0)
    blocks.forward(stored, 0, len(u), len(u), at(x, 0))
    blocks.backward(stored, 0, len(u), len(u), at(x, 0))


@numba.njit
def multiply_both_ways(a, stored, x, y, z):
    blocks.store_matrix(a, stored, 0)
    blocks.multiply(stored, 0, *a.shape, at(x, 0), at(y, 0), False)
    blocks.multiply(stored, 0, *a.shape, at(y, 0), at(z, 0), True)


@numba.njit
def lowest(a, values, found, work):
    t, free = eigen.tridiagonalise(a, at(work, 0))
    eigen.find_eigenvalues(t, len(a), 0.0, 60, at(values, 0))
    dense.assign(eigen.find_eigenvectors(t, at(values, 0), found.shape[1], free)[0], found)


@numba.njit
def select_and_spread(packed, size, index, chosen, bits, whole, integers):
    count = len(index)
    symmetric.select(
        symmetric.packed(at(packed, 0), size), at(index, 0), chosen[:, :count], at(integers, 0)
    )
    subsets.add_to_submatrix(symmetric.upper(chosen), at(bits, 0), whole, at(integers, 0))


@pytest.mark.parametrize("size", [*SIZES, 700])
def test_elimination_leaves_the_schur_complement(size):
    a, p = definite(size), size // 3
    expected = a[p:, p:] - a[p:, :p] @ np.linalg.solve(a[:p, :p], a[:p, p:])
    a = padded(a)
    assert eliminate(a, p)
    np.testing.assert_allclose(np.triu(a[p:, p:size]), np.triu(expected), atol=1e-11 * size)


def test_a_negative_pivot_is_reported_and_clamped():
    a = padded(definite(12))
    a[9, 9] = -1
    assert not eliminate(a, 12)
    assert not a[9, 9:].any()
    assert np.isfinite(np.triu(a)).all()


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_solves_with_a_factor(size, is_single):
    a, b = definite(size), np.random.default_rng(0).normal(size=(size, 11))
    factor, solutions, x = padded(a), padded(b)[:, :11], padded(b[:, 0])
    eliminate(factor, size)
    solve_both_ways(factor, solutions, blocks.Blocks.of(size * (size + 1) // 2, is_single), x)
    np.testing.assert_allclose(a @ solutions, b, atol=1e-11)
    np.testing.assert_allclose(a @ x[:size], b[:, 0], atol=2e-6 if is_single else 1e-11)


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (3, 6), (8, 8), (9, 27), (30, 30), (17, 4)])
def test_products_with_a_stored_matrix(shape, is_single):
    a = np.random.default_rng(0).normal(size=shape)
    x, y, z = padded(np.arange(1.0, 1 + shape[1])), np.zeros(64), np.ones(64)
    multiply_both_ways(a, blocks.Blocks.of(a.size, is_single), x, y, z)
    rounded = a.astype(np.float32 if is_single else float)
    np.testing.assert_allclose(y[: shape[0]], rounded @ x[: shape[1]], atol=1e-12)
    np.testing.assert_allclose(z[: shape[1]], 1 + y[: shape[0]] @ rounded, atol=1e-11)


@pytest.mark.parametrize("size", SIZES)
def test_lowest_eigenvectors_with_repeated_values(size):
    values = (1 + np.arange(size) // 3) / size
    basis = np.linalg.qr(definite(size))[0]
    a, count = basis * values @ basis.T, min(size, 11)
    computed, found = np.empty(size + 8), np.empty((size, count))
    lowest(a, computed, found, workspace(5 * (size + 16) ** 2))
    np.testing.assert_allclose(computed[:size], values, atol=1e-13)
    np.testing.assert_allclose(a @ found, found * values[:count], atol=1e-12)
    np.testing.assert_allclose(found.T @ found, np.eye(count), atol=1e-10)


def test_the_null_space_of_a_semidefinite_matrix():
    basis = np.linalg.qr(definite(30))[0]
    a = basis * np.append(np.zeros(9), np.geomspace(1e-6, 1, 21)) @ basis.T
    found = np.empty((30, 9))
    lowest(a, values := np.empty(40), found, workspace(10_000))
    assert values[8] < 1e-15
    np.testing.assert_allclose(found @ found.T, basis[:, :9] @ basis[:, :9].T, atol=1e-8)


@pytest.mark.parametrize("size", [5, 40, 97])
def test_selecting_runs_in_any_order_and_adding_to_a_subset(size):
    random, a = np.random.default_rng(size), definite(size)
    runs = np.split(np.arange(size), np.sort(random.choice(size, 4)))
    index = np.concatenate([runs[i] for i in random.permutation(5)])
    is_member = random.permutation(2 * size) < size
    chosen, whole = padded(0 * a), np.ones((2 * size, 2 * size + 16))
    bits, integers = np.packbits(is_member, bitorder="little"), np.empty(2 * size + 8, int)
    select_and_spread(a[np.triu_indices(size)], size, index, chosen, bits, whole, integers)
    expected = np.ones((2 * size, 2 * size))
    expected[np.ix_(is_member, is_member)] += a[np.ix_(index, index)]
    np.testing.assert_array_equal(np.triu(whole[:, : 2 * size]), np.triu(expected))


@numba.njit
def axpy(x, y):
    vectors.axpy(len(x), 2.0, at(x, 0), at(y, 0))


@pytest.mark.skipif(bool(numba.config.BOUNDSCHECK), reason="Checks break up the loops")
def test_the_main_loop_is_vector_code():
    axpy(np.ones(9), y := np.ones(9))
    assert (y == 3).all()
    (code,) = axpy.inspect_asm().values()
    is_arm = platform.machine() in ("aarch64", "arm64")
    product = r"fmla\s+v\d+\.2d" if is_arm else r"(fmadd\d+|add)pd"
    # A loop is a run of instructions, with no other branch, that ends by jumping to its own label.
    loops = re.findall(r"^(\.?LBB\w+):\n((?:\t[^jb].*\n)+)\t(?:j|b)\S*\s+\1$", code, re.MULTILINE)
    assert any(re.search(product, body) for _, body in loops)
