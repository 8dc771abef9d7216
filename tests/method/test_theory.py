"""What the theory of BDDC promises, checked densely on small problems."""

import elasticity_jagged
import gallery
import numpy as np
import pytest
import scipy.linalg
from support import (
    blocks,
    dense,
    hierarchy_of,
    linear,
    noise,
    preconditioner_of,
    solves,
    space_of,
    square,
)

import dolfinx_bddc
from dolfinx_bddc._method.formats import SolveMode

SMALL = {
    "quadrilateral": (10, 16),
    "triangle": (9, 16),
    "hexahedron": (4, 24),
    "tetrahedron": (4, 30),
}


def rough(cell, n):
    return square(n, cell, young=lambda x: 10 ** (3 * noise(x)))


@pytest.mark.parametrize("cell", SMALL)
@pytest.mark.parametrize(("levels", "deluxe"), [(2, True), (3, False), (4, True)])
def test_symmetric_with_smallest_eigenvalue_one(cell, levels, deluxe):
    n, size = SMALL[cell]
    problem = solves(
        rough(cell, n),
        subdomain_size=size,
        levels=levels - 2,
        use_deluxe_scaling=deluxe,
        adaptive_threshold=3,
    )
    inverse = dense(problem.solver.getPC().apply, problem.b)
    matrix = dense(problem.A.mult, problem.b)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-11 * abs(inverse).max())
    root = scipy.linalg.cholesky(matrix)
    spectrum = np.linalg.eigvalsh(root @ inverse @ root.T)
    assert spectrum[0] == pytest.approx(1, abs=1e-8)
    assert 1.001 < spectrum[-1] < 2 * 3 ** (levels - 1)
    assert len(dolfinx_bddc.report(problem.solver).levels) == levels - 1


@pytest.mark.parametrize("cell", SMALL)
def test_the_interior_corrections_are_exact(cell):
    n, size = SMALL[cell]
    problem = solves(rough(cell, n), subdomain_size=size)
    preconditioner = preconditioner_of(problem.solver)
    level, x, y = preconditioner.factors.hierarchy.levels[0], problem.x, problem.b
    u = level.interface.sum(np.random.default_rng(0).normal(size=len(level.interface.dofs)))
    load, off_interface = np.random.default_rng(1).normal(size=x.local_size), np.ones(x.local_size)
    level.interface.insert(0 * u, off_interface)
    preconditioner.factors.extend(u, load, x.array_w, SolveMode())
    problem.A.mult(x, y)
    np.testing.assert_allclose(off_interface * (y.array_r - load), 0, atol=1e-9)
    preconditioner.factors.extend(0 * u, load, x.array_w, SolveMode())
    problem.A.mult(x, y)
    level.interface.insert(
        level.interface.restrict(load) - level.interiors.condense(load, SolveMode()), load
    )
    np.testing.assert_allclose(y.array_r, load, atol=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize("threshold", [1.5, 4])
@pytest.mark.parametrize("deluxe", [False, True])
def test_every_indicator_is_at_most_the_threshold(cell, threshold, deluxe):
    case = rough(cell, 32 if cell == "triangle" else 9)
    extra = {"adaptive_threshold": threshold, "use_deluxe_scaling": deluxe}
    problem = solves(case, subdomain_size=80, levels=1, **extra)
    for level in dolfinx_bddc.report(problem.solver).levels:
        assert 1 < level.indicator <= threshold
        assert level.added_constraints > 0
        assert level.capped == 0


def test_corners_and_averages_are_counted_as_in_the_paper():
    case = gallery.elasticity(elasticity_jagged.make_mesh(48))
    subdomains = blocks(space_of(case).mesh, 3)
    for use_edges, size in ((False, 20), (True, 44)):
        problem = solves(case, subdomains=subdomains, adaptive_threshold=0, use_edges=use_edges)
        level = dolfinx_bddc.report(problem.solver).levels[0]
        assert (level.subdomains, level.corners, level.edges, level.coarse_size) == (
            9,
            10,
            12,
            size,
        )


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_a_local_problem_without_corners_gets_some(cell):
    case = square(12 if cell == "quadrilateral" else 6, cell)
    x = (blocks(space_of(case).mesh, 3)[0] == (4 if cell == "quadrilateral" else 13)).astype(int)
    problem = linear(case, [x], adaptive_threshold=0, use_edges=False)
    solves(problem, most=60)
    assert dolfinx_bddc.report(problem.solver).levels[0].coarse_size > 0


@pytest.mark.serial
def test_face_averages_in_3d():
    case = square(6, "hexahedron")
    subdomains = blocks(space_of(case).mesh, 2)
    sizes = [
        dolfinx_bddc.report(
            solves(case, subdomains=subdomains, adaptive_threshold=0, **extra).solver
        )
        .levels[0]
        .coarse_size
        for extra in ({"use_edges": False}, {}, {"use_faces": True})
    ]
    assert np.diff(sizes).tolist()[1] == 12 * 3
    assert sizes[0] < sizes[1] == 6 * 3 + 6 * 3


def test_a_large_coarse_problem_is_spread_over_the_ranks():
    problem = solves(square(200), subdomain_size=8, levels=0, adaptive_threshold=1)
    assert hierarchy_of(problem.solver).coarse_solver._ksp.comm.size == problem.A.comm.size


def test_levels_are_added_until_the_coarse_problem_is_small():
    problem = solves(square(48), subdomain_size=32, coarse_eqs_limit=60, coarsening_ratio=4)
    sizes = [level.coarse_size for level in dolfinx_bddc.report(problem.solver).levels]
    assert sizes[-1] <= 60 < sizes[-2]
