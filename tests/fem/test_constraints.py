"""Multi-point constraints, against the real `dolfinx_mpc`. `make test-debian` has it."""

import gallery
import numpy as np
import pytest
import ufl
from direct import assert_solved
from dolfinx import fem, mesh
from support import (
    configured,
    hand_built,
    hand_built_objects,
    options,
    solver_for,
    space_of,
)

import dolfinx_bddc

mpc = pytest.importorskip("dolfinx_mpc")


def periodic(space, bcs, axes=(0,)):
    def is_far(x):
        return np.isclose(x[list(axes)], 1).any(axis=0)

    def opposite(x):
        return np.array([np.where(np.isclose(c, 1) & (i in axes), 0, c) for i, c in enumerate(x)])

    constraint = mpc.MultiPointConstraint(space)
    constraint.create_periodic_constraint_geometrical(space, is_far, opposite, bcs)
    constraint.finalize()
    return constraint


def slip(space, bcs):
    """Along an oblique direction, on the side x = 1."""
    domain, normal = space.mesh, fem.Function(space)
    facets = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: x[0] > 0.999)
    tags = mesh.meshtags(domain, domain.topology.dim - 1, np.sort(facets), 1)
    normal.interpolate(lambda x: np.outer([0.8, 0.6, 0][: len(normal)], 1 + 0 * x[0]))
    constraint = mpc.MultiPointConstraint(space)
    constraint.create_slip_constraint(space, (tags, 1), normal, bcs)
    constraint.finalize()
    return constraint


def without_slaves(u, constraint):
    """As it was before the problem gave them their masters' values."""
    u.x.array[constraint.slaves] = 0.0
    return u.x.petsc_vec


def solves_by_hand(form, constraint, bcs, attach=False, **extra):
    hand_built_objects.append(matrix := mpc.assemble_matrix(form, constraint, bcs))
    ksp, b, x = solver_for(matrix, options(**extra))
    if attach:
        dolfinx_bddc.attach(ksp, form, bcs)
    ksp.solve(b, x)
    assert_solved(ksp, b, x, 20)
    assert dolfinx_bddc.report(ksp).iterations <= 20


@pytest.mark.parametrize("method", ["cg", "preonly"])
@pytest.mark.parametrize("constrain", [periodic, slip])
def test_its_linear_problem_on_fibres(constrain, method):
    case = gallery.fibres(96)
    constraint = constrain(space_of(case), case.bcs)
    problem = mpc.LinearProblem(case.a, case.L, constraint, case.bcs)
    configured(problem.solver, options(ksp_type=method))
    for _ in range(2):
        problem.solve()
        assert_solved(problem.solver, problem.b, without_slaves(problem.u, constraint), 20)
        case.young.x.array[:50] *= 0.1


@pytest.mark.parametrize("attach", [False, True])
@pytest.mark.parametrize(
    ("n", "cell", "degree"), [(24, "triangle", 2), (8, "hexahedron", 1), (2, "triangle", 1)]
)
def test_a_cell_that_is_periodic_on_all_sides(n, cell, degree, attach):
    case = gallery.elasticity(
        gallery.unit_box(n, cell), lambda x: 1 + 1e5 * (abs(x[0] - x[1]) < 0.2), degree=degree
    )
    space = space_of(case)
    dimension = space.mesh.geometry.dim
    corners = fem.locate_dofs_geometrical(space, lambda x: (abs(x - 0.5) > 0.499).all(axis=0))
    bcs = [fem.dirichletbc(np.zeros(dimension), corners, space)]
    constraint = periodic(space, bcs, range(dimension))
    solves_by_hand(fem.form(case.a), constraint, bcs, attach, subdomain_size=100, levels=1)


def test_a_master_under_a_dirichlet_condition():
    """It is clamped in its own cells alone, which leaves the matrix indefinite."""
    case = gallery.fibres(16, 10.0)
    space = space_of(case)
    origin = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x, 0).all(axis=0))
    bcs = [fem.dirichletbc(np.zeros(2), origin, space)]
    solves_by_hand(fem.form(case.a), periodic(space, bcs, (0, 1)), bcs, ksp_type="preonly")


@pytest.mark.serial
def test_a_corner_that_two_calls_make_a_slave():
    case = gallery.fibres(16, 10.0)
    space = space_of(case)
    centre = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[:2], 0.5).all(axis=0))
    bcs, constraint = [fem.dirichletbc(np.zeros(2), centre, space)], mpc.MultiPointConstraint(space)
    for step in np.eye(3)[:2, :, None]:
        constraint.create_periodic_constraint_geometrical(
            space, lambda x, s=step: np.isclose(s.T @ x, 1)[0], lambda x, s=step: x - s, bcs
        )
    constraint.finalize()
    solves_by_hand(fem.form(case.a), constraint, bcs, ksp_type="preonly", subdomain_size=100)


def test_constraints_that_the_matrix_does_not_have():
    case = gallery.fibres(32)
    form, space = fem.form(case.a), space_of(case)
    both = periodic(space, case.bcs), slip(space, case.bcs)
    for constraint in both:
        solves_by_hand(form, constraint, case.bcs, subdomain_size=100)
    ksp, b, x = hand_built(case, attach=False)
    ksp.solve(b, x)
    assert_solved(ksp, b, x)


def test_a_periodic_cell_that_nothing_holds():
    case = gallery.fibres(32, 1e3)
    space, v = space_of(case), case.a.arguments()[0]
    load = case.young * v[0].dx(0) * ufl.dx
    problem = mpc.LinearProblem(case.a, load, constraint := periodic(space, [], (0, 1)), [])
    configured(problem.solver, options(ksp_type="preonly", subdomain_size=100))
    with pytest.warns(RuntimeWarning, match="2 free motions"):
        x = without_slaves(problem.solve(), constraint)
    assert (problem.A @ x - problem.b).norm() < 1e-7 * problem.b.norm()
