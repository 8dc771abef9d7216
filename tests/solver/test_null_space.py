"""With no null space attached, a balanced load solves, as it does with a direct solver."""

import gallery
import numpy as np
import pytest
import tangents
import ufl
from dolfinx import fem
from support import (
    COMM,
    carved,
    destroying,
    hand_built,
    linear,
    noise,
    refusal,
    rollers,
    space_of,
    square,
)

SMALL = {"subdomain_size": 100}


def solves_a_balanced_load(case, count, method, is_transposed=False, accuracy=1e-6):
    """Any A y is balanced, and any Aᵀ z has no free motion."""
    ksp, b, x = hand_built(case, ksp_type=method, **SMALL)
    matrix = ksp.getOperators()[0]
    there, back = (matrix.mult, matrix.multTranspose)[:: -1 if is_transposed else 1]
    with destroying(x.duplicate()) as (answer,), pytest.warns(RuntimeWarning) as caught:
        for seed in range(2):
            x.array_w[:] = np.random.default_rng(seed).random(x.local_size)
            back(x, answer)
            there(answer, b)
            (ksp.solveTranspose if is_transposed else ksp.solve)(b, x)
            assert ksp.getConvergedReason() > 0
            assert ksp.its <= 30
            x.axpy(-1, answer)
            assert x.norm() < accuracy * answer.norm()
    (warning,) = caught
    assert f" {count} free motion" in str(warning.message)


@pytest.mark.parametrize("method", ["cg", "preonly"])
@pytest.mark.parametrize(("n", "cell", "count"), [(24, "triangle", 3), (6, "hexahedron", 6)])
def test_no_supports(n, cell, count, method):
    case = square(n, cell, young=lambda x: np.where(noise(x) < 0.5, 1e3, 1.0))
    solves_a_balanced_load((case.a, case.L, []), count, method)


@pytest.mark.serial  # This mesh has no ghost cells.
@pytest.mark.parametrize("way", [SMALL, {"ksp_type": "preonly"}])
def test_soft_cells_on_weak_springs_are_not_free(way):
    """To a stiff cell such a spring is mere rounding. Yet only the body as a whole is free."""
    domain = gallery.unstructured(41)
    young = fem.Function(fem.functionspace(domain, ("DG", 0)))
    young.interpolate(lambda x: np.where(noise(x) < 0.04, 1e-12, 1.0))
    space = fem.functionspace(domain, ("DG", 1, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    spring = ufl.conditional(young("+") * young("-") < 1, 1e-16, 100)
    a = young * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
    a += spring * ufl.dot(ufl.jump(u), ufl.jump(v)) * ufl.dS
    with refusal(" 3 free motions"):
        linear((a, v[0] * ufl.dx, []), **way).solve()


def test_a_hinge_and_loose_bodies():
    domain = carved(
        24,
        lambda x: ((x[0] < 0.5) == (x[1] < 0.5)) | (abs(x - 0.75)[0] + x[1] < 0.2) & (x[1] > 0.05),
    )
    solves_a_balanced_load(gallery.elasticity(domain), 4, "preonly")


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_matrix_that_is_not_symmetric(is_transposed):
    case = square(24)
    v, u = case.a.arguments()
    a = case.a + 0.5 * ufl.dot(u.dx(0), v) * ufl.dx
    solves_a_balanced_load((a, case.L, []), 2, "preonly", is_transposed)


def test_a_confined_pressure():
    case = tangents.system("taylor-hood", gallery.unit_box(10, "triangle"))
    solves_a_balanced_load((case.a, case.L, tangents.walls(space_of(case).sub(0))), 1, "preonly")


@pytest.mark.filterwarnings("ignore:The matrix is singular")
@pytest.mark.parametrize("method", ["cg", "preonly"])
def test_each_load_is_judged_as_supports_and_values_change(method):
    case = square()
    space, v = space_of(case), case.a.arguments()[0]
    sideways = fem.Constant(space.mesh, 0.0)
    shear = ufl.SpatialCoordinate(space.mesh)[0] - 0.5
    load = (v[0] + (shear + sideways) * v[1]) * ufl.dx
    problem = linear((case.a, load, rollers(space)[:1]), ksp_type=method, **SMALL)
    first = problem.solve().x.array.copy()
    for sideways.value in (1.0, 1e-6):
        with refusal("1 free motion,.*balanced"):
            problem.solve()
    sideways.value, case.young.x.array[:] = 0.0, 5.0
    np.testing.assert_allclose(2 * problem.solve().x.array, first, atol=1e-7)
    assert COMM.allreduce(abs(first).max(), max) > 0.1
