"""The ways in which a preconditioner is reached, and used again."""

import warnings

import basix.ufl
import gallery
import numpy as np
import pytest
import ufl
from compatibility import TAKES_PREFIX, LinearProblem
from direct import assert_solved
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from support import (
    BDDC,
    COMM,
    DIRECT,
    blocks,
    hand_built,
    hierarchy_of,
    linear,
    needs_new_problems,
    neo_hookean,
    noise,
    options,
    prefix,
    rollers,
    solves,
    space_of,
    square,
)

import dolfinx_bddc


def test_a_stock_problem():
    case, named = square(), {"petsc_options_prefix": prefix()} if TAKES_PREFIX else {}
    problem = petsc.LinearProblem(case.a, case.L, bcs=case.bcs, petsc_options=options(), **named)
    x = problem.solve().x.petsc_vec
    assert_solved(problem.solver, problem.b, x)


@pytest.mark.parametrize("method", ["gmres", "fgmres", "minres"])
def test_other_krylov_methods(method):
    solves(square(), ksp_type=method)


@needs_new_problems
def test_a_separate_preconditioning_form():
    case = square()
    u, v = case.a.arguments()[::-1]
    a = case.a + 0.1 * ufl.dot(u, v) * ufl.dx
    keywords = {"petsc_options_prefix": prefix(), "petsc_options": options()}
    solves(LinearProblem(a, case.L, bcs=case.bcs, P=case.a, **keywords))


def test_a_hand_built_solver_survives_set_from_options():
    ksp, b, x = hand_built(square(), subdomain_size=50)
    for _ in range(2):
        ksp.setFromOptions()
        ksp.solve(b, x)
        assert_solved(ksp, b, x)
        assert dolfinx_bddc.report(ksp).levels[0].subdomains > 30


def test_attach_replaces_another_preconditioner_and_earlier_subdomains():
    case = square()
    problem = solves(case, most=300, pc_type="icc" if COMM.size == 1 else "bjacobi")
    for count in (2, 4):
        subdomains = blocks(space_of(case).mesh, 8, count)
        dolfinx_bddc.attach(problem.solver.getPC(), case.a, case.bcs, subdomains=subdomains)
        problem.solver.solve(problem.b, problem.x)
        assert_solved(problem.solver, problem.b, problem.x)
        assert dolfinx_bddc.report(problem.solver).levels[1].subdomains == count**2


@pytest.mark.parametrize("kind", ["baij", "is"])
@needs_new_problems
def test_other_matrix_types(kind):
    case = square()
    keywords = {"petsc_options_prefix": prefix(), "petsc_options": options()}
    problem = LinearProblem(case.a, case.L, bcs=case.bcs, kind=kind, **keywords)
    expected = solves(case).u.x.array
    np.testing.assert_allclose(problem.solve().x.array, expected, atol=1e-7)


def test_springs_on_the_diagonal_and_another_value_on_clamped_rows():
    def add_springs(matrix):
        diagonal = matrix.getDiagonal()
        diagonal.array[::7] += 1e3
        matrix.setDiagonal(diagonal)

    case = square()
    for bcs in (case.bcs, []):
        ksp, b, x = hand_built((case.a, case.L, bcs), add_springs, diagonal=1e7)
        ksp.solve(b, x)
        assert_solved(ksp, b, x, most=12)


@pytest.mark.parametrize(("n", "cell"), [(4, "triangle"), (40, "triangle"), (8, "hexahedron")])
def test_pure_traction_with_a_null_space(n, cell):
    case = square(n, cell, young=lambda x: 10 ** (4 * noise(x)))
    space, v = space_of(case), case.L.arguments()[0]
    problem = linear((case.a, ufl.dot(ufl.FacetNormal(space.mesh), v) * ufl.ds, []))
    problem.A.setNullSpace(rigid := gallery.rigid_modes(space))
    problem.solve()
    assert 0 < problem.solver.its <= 30
    residual = problem.A @ problem.x - problem.b
    assert residual.norm() < 1e-5 * problem.b.norm()
    assert max(abs(mode.dot(problem.x)) for mode in rigid.getVecs()) < 1e-8 * problem.x.norm()


@pytest.mark.parametrize("kind", ["nest", "mpi"])
@needs_new_problems
def test_the_displacement_block_of_a_fieldsplit(kind):
    case = square(20, "triangle", degree=2)
    pressures = fem.functionspace(space_of(case).mesh, basix.ufl.element("Lagrange", "triangle", 1))
    (v, u), p, q = case.a.arguments(), ufl.TrialFunction(pressures), ufl.TestFunction(pressures)
    a = [[case.a, p * ufl.div(v) * ufl.dx], [q * ufl.div(u) * ufl.dx, -0.1 * p * q * ufl.dx]]
    split = {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit"}
    split |= {"fieldsplit_0_" + name: value for name, value in BDDC.items()}
    answers = []
    for layout, chosen in ((kind, split), ("mpi", DIRECT)):
        keywords = {"petsc_options_prefix": prefix(), "petsc_options": chosen, "kind": layout}
        problem = LinearProblem(a, [case.L, 1e-3 * q * ufl.dx], bcs=case.bcs, **keywords)
        if chosen is split and kind == "mpi":
            start, stop = problem.x.owner_range
            middle = start + 2 * space_of(case).dofmap.index_map.size_local
            parts = [
                PETSc.IS().createStride(j - i, i, 1, COMM)
                for i, j in ((start, middle), (middle, stop))
            ]
            problem.solver.getPC().setFieldSplitIS(*zip("01", parts, strict=True))
        answers.append(problem.solve()[0].x.array)
        if chosen is split:
            inner = problem.solver.getPC().getFieldSplitSubKSP()[0]
            assert dolfinx_bddc.report(inner).levels[0].subdomains > 1
    np.testing.assert_allclose(*answers, atol=1e-7)


@pytest.mark.parametrize("singular", ["A", "P_mat"])
@needs_new_problems
def test_a_null_space_of_only_one_of_two_matrices(singular):
    case = square()
    (v, u), space = case.a.arguments(), space_of(case)
    held = case.a + ufl.dot(u, v) * ufl.dx
    pressure = ufl.dot(ufl.FacetNormal(space.mesh), v) * ufl.ds
    a, p, load = (case.a, held, pressure) if singular == "A" else (held, case.a, case.L)
    problem = LinearProblem(a, load, P=p, petsc_options_prefix=prefix(), petsc_options=options())
    getattr(problem, singular).setNullSpace(gallery.rigid_modes(space))
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    assert (problem.A @ problem.x - problem.b).norm() < 1e-4 * problem.b.norm()


@pytest.mark.parametrize("load", [-1.0, 0.4])
@pytest.mark.parametrize("shape", [(48, "triangle"), (8, "hexahedron")])
@needs_new_problems
def test_newton_in_tension_and_compression(load, shape):
    answers = []
    for chosen in (DIRECT, options()):
        problem, weight = neo_hookean(chosen, *shape)
        weight.value = load
        answers.append(problem.solve().x.array)
        assert problem.solver.getConvergedReason() > 0
    assert problem.solver.getLinearSolveIterations() <= 30 * problem.solver.its
    np.testing.assert_allclose(*answers, atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "strain"), [((48, "triangle"), 0.056), ((8, "hexahedron"), 0.038)]
)
@pytest.mark.parametrize("extra", [{}, {"levels": 1}])
@needs_new_problems
def test_a_tangent_at_nine_tenths_of_its_buckling_load(shape, strain, extra, monkeypatch):
    """Cut into three blocks, the cube has just buckled. DOLFINx's own cut differs in each run."""
    monkeypatch.setattr(gallery, "unit_box", gallery.box_in_blocks)
    problem, _ = neo_hookean(options(snes_max_it=1, **extra), *shape)
    problem.u.interpolate(
        lambda x: -strain * x[: len(problem.u)] * (np.arange(len(problem.u)) == 1)[:, None]
    )
    problem.solve()
    assert problem.solver.ksp.getConvergedReason() > 0
    assert problem.solver.ksp.its <= 30


@needs_new_problems
def test_newton_gets_a_warning_and_can_cut_its_step():
    problem, weight = neo_hookean(options())
    problem.u.interpolate(lambda x: np.array([0 * x[0], -0.6 * x[1]]))
    with pytest.warns(RuntimeWarning, match="not positive definite"):
        problem.solve()
    assert problem.solver.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
    problem.u.x.array[:], weight.value = 0, 0.1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem.solve()
    assert problem.solver.getConvergedReason() > 0


@pytest.mark.parametrize("extra", [{}, {"subdomain_size": 50, "levels": 2}])
def test_changed_coefficients_and_supports(extra):
    case = square()
    problem = solves(case, **extra)
    case.young.interpolate(lambda x: 10 ** (6 * noise(x)))
    solves(problem)
    problem.bcs = rollers(space_of(case))
    solves(problem)


@pytest.mark.parametrize("extra", [{}, {"ksp_diagonal_scale_fix": True}, {"ksp_type": "gmres"}])
def test_diagonal_scaling_with_new_values_and_a_new_load(extra):
    case = square(young=lambda x: 10 ** (4 * noise(x)))
    problem, plain = linear(case, ksp_diagonal_scale=True, **extra), linear(case)
    for _ in range(2):
        expected = solves(plain).x.array.copy()
        problem.solve()
        np.testing.assert_allclose(problem.x.array, expected, atol=1e-8)
        problem.b.scale(3)
        problem.solver.solve(problem.b, problem.x)
        np.testing.assert_allclose(problem.x.array, 3 * expected, atol=3e-8)
        assert problem.solver.its <= 12
        case.young.interpolate(lambda x: 10 ** (3 * noise(2 * x)))


@needs_new_problems
def test_a_trust_region_in_snes():
    answers = []
    for chosen in (DIRECT, options(snes_type="newtontr")):
        problem, weight = neo_hookean(chosen)
        weight.value = -1.0
        answers.append(problem.solve().x.array)
        assert problem.solver.getConvergedReason() > 0
    np.testing.assert_allclose(*answers, atol=1e-7)


def test_a_trust_region_in_tao_bounds_the_whole_step():
    case = square()
    ksp, b, x = hand_built(case)
    matrix, tao, steps = ksp.getOperators()[0], PETSc.TAO().create(COMM), []

    def energy(_, u, gradient):
        matrix.mult(u, gradient)
        gradient.axpy(-1, b)
        return (gradient.dot(u) - b.dot(u)) / 2

    tao.setType("bntr")
    tao.setObjectiveGradient(energy, None)
    tao.setHessian(lambda *_: None, matrix)
    tao.setInitialTrustRegionRadius(0.5)
    tao.setOptionsPrefix(name := prefix())
    PETSc.Options(name)["tao_bnk_init_type"] = "constant"
    tao.setFromOptions()
    tao.setTolerances(gatol=1e-10, grtol=0)
    tao.getKSP().setType("cg")
    dolfinx_bddc.attach(tao.getKSP(), case.a, case.bcs)
    tao.setMonitor(lambda tao: steps.append(x.norm()))
    x.set(0)
    tao.solve(x)
    assert steps[1] == pytest.approx(0.5)
    assert (matrix @ x - b).norm() < 1e-9
    tao.destroy()


def test_a_reused_preconditioner_solves_the_changed_problem():
    case = square()
    problem = solves(case)
    before = problem.solver.its
    problem.solver.getPC().setReusePreconditioner(True)
    case.young.interpolate(lambda x: 1 + 3 * x[0])
    assert solves(problem).solver.its > before


def test_two_live_problems_with_one_prefix_keep_their_own_options():
    case, shared = square(), prefix().rstrip("_") + "x"
    problems = [
        LinearProblem(
            case.a,
            case.L,
            bcs=case.bcs,
            petsc_options_prefix=shared,
            petsc_options=options(**extra),
        )
        for extra in (
            {"subdomain_size": 50, "coarse_pc_type": "lu"},
            {"subdomain_size": 500, "coarse_pc_type": "cholesky"},
        )
    ]
    small, large = (dolfinx_bddc.report(solves(p).solver).levels[0].subdomains for p in problems)
    assert small > 5 * large
    coarse = hierarchy_of(problems[0].solver).coarse_solver._ksp
    assert COMM.bcast(coarse and coarse.getPC().getType()) == "lu"
    assert PETSc.Options(shared)["pc_bddc_coarse_pc_type"] == "cholesky"
