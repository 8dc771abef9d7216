"""The pair eigenvalues against Theorem 1 of the paper, written densely from DOLFINx's matrices."""

from mpi4py import MPI

import elasticity_jagged
import gallery
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from support import energy_density, midpoints, noise, solves

import dolfinx_bddc

N = 48


def label(x):
    """Nine blocks, of which the first and the fourth meet along teeth."""
    column, row = (N * x[:2]).astype(int)
    return row // 16 * 3 + column // 16 - 3 * ((row == 16) & (column < 14) & (column % 3 == 2))


def young(x):
    return 10 ** noise(x)


def case_on(domain):
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    case = gallery.elasticity(domain, young)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    bottom = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0))
    bcs = [fem.dirichletbc(np.zeros(2), bottom, space)]
    return energy_density(u, v, case.young) * ufl.dx, v[0] * ufl.dx, bcs, case.young


@pytest.fixture(scope="module")
def subdomains():
    """Each one's interface dofs, Schur complement and diagonal; and which dofs are at corners."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, N, N, mesh.CellType.quadrilateral)
    a, _, bcs, modulus = case_on(domain)
    labels = label(midpoints(domain))
    moduli = modulus.x.array.copy()
    form = fem.form(a)
    matrices = []
    for s in range(9):
        modulus.x.array[:] = moduli * (labels == s)
        matrices.append(fem.assemble_matrix(form).to_scipy().tocsr().copy())
    belongs = np.array([matrix.diagonal() > 0 for matrix in matrices])
    belongs[:, bcs[0].dof_indices()[0]] = False
    x = a.arguments()[0].ufl_function_space().tabulate_dof_coordinates()[:, :2].repeat(2, axis=0)
    neighbours = belongs.sum(axis=0)
    is_corner = (neighbours > 2) | ((neighbours == 2) & (abs(x - 0.5) > 0.499).any(axis=1))
    found = []
    for matrix, own in zip(matrices, belongs, strict=True):
        outer, inner = (
            np.flatnonzero(own & (neighbours > 1)),
            np.flatnonzero(own & (neighbours == 1)),
        )
        coupling = matrix[inner][:, outer].toarray()
        schur = matrix[outer][:, outer].toarray()
        schur -= coupling.T @ np.linalg.solve(matrix[inner][:, inner].toarray(), coupling)
        found.append((outer, schur, matrix.diagonal()[outer]))
    return found, is_corner


def projected_eigenvalues(first, second, is_corner, deluxe, averages):
    (dofs_s, s, diagonal_s), (dofs_t, t, diagonal_t) = first, second
    shared, in_s, in_t = np.intersect1d(dofs_s, dofs_t, return_indices=True)
    schur, identity = scipy.linalg.block_diag(s, t), np.eye(len(s) + len(t))
    from_s, from_t, on_edge = identity[in_s], identity[len(s) + in_t], ~is_corner[shared]
    weight = np.diag(diagonal_s[in_s] / (diagonal_s[in_s] + diagonal_t[in_t]))
    if deluxe:
        own, other = s[np.ix_(*[in_s[on_edge]] * 2)], t[np.ix_(*[in_t[on_edge]] * 2)]
        weight[np.ix_(on_edge, on_edge)] = np.linalg.solve(own + other, own)
    mean = from_t + weight @ (from_s - from_t)
    change = from_s.T @ (from_s - mean) + from_t.T @ (from_t - mean)  # I - E

    constraints = list(np.eye(len(shared))[~on_edge])
    constraints += [on_edge & (shared % 2 == component) for component in range(2 * averages)]
    basis = scipy.linalg.null_space(np.array(constraints) @ (from_s - from_t))
    pi = basis @ basis.T
    inner = pi @ schur @ pi + (identity - pi)
    null = scipy.linalg.null_space(inner, rcond=1e-11)
    bar = identity - null @ null.T
    x, y = pi @ change.T @ schur @ change @ pi, bar @ inner @ bar + (identity - bar)
    return scipy.linalg.eigh(x, y, eigvals_only=True)[::-1]


@pytest.mark.parametrize("deluxe", [False, True])
@pytest.mark.parametrize("averages", [False, True])
def test_pair_eigenvalues_equal_the_papers(subdomains, deluxe, averages):
    domain = elasticity_jagged.make_mesh(N)
    extra = {"use_deluxe_scaling": deluxe, "use_edges": averages, "adaptive_threshold": 2}
    problem = solves(
        case_on(domain), subdomains=[label(midpoints(domain))], keep_eigenvalues=12, **extra
    )
    level, (parts, is_corner) = dolfinx_bddc.report(problem.solver).levels[0], subdomains
    assert len(level.eigenvalues) == 12
    above, left = 0, 1.0
    for (s, t), found in level.eigenvalues.items():
        expected = projected_eigenvalues(parts[s], parts[t], is_corner, deluxe, averages)
        np.testing.assert_allclose(found, expected[:12], rtol=1e-7)
        above, left = above + (expected > 2).sum(), max(left, expected[expected <= 2][0])
    assert level.added_constraints == above
    assert level.indicator == pytest.approx(left, rel=1e-7)
