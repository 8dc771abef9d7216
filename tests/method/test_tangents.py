"""Indefinite, nonsymmetric and multi-field matrices, against LU in each field."""

import functools

import basix.ufl
import gallery
import numpy as np
import pytest
import tangents
import ufl
from compatibility import LinearProblem
from direct import assert_solved
from dolfinx import fem
from petsc4py import PETSc
from support import (
    COMM,
    DIRECT,
    RELEASE,
    blocks,
    dense,
    destroying,
    energy_density,
    hierarchy_of,
    linear,
    needs_new_problems,
    neo_hookean,
    noise,
    options,
    preconditioner_of,
    prefix,
    refusal,
    solves,
    space_of,
    square,
)
from tangents import (
    CELLWISE,
    LINEAR,
    SYSTEMS,
    bands,
    fields_of,
    one_field,
    solves_each_field,
    system,
)

import dolfinx_bddc
from dolfinx_bddc._core import tuning

SMALL = {"subdomain_size": 200, "levels": 1}


def domain_of(dimension, n):
    return gallery.unstructured(n) if dimension == 2 else gallery.shaken_tetrahedra(n // 5)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("extra", "kind"),
    [
        (tangents.buckled, "indefinite"),
        (tangents.harmonic, "indefinite"),
        (tangents.negated, "indefinite"),
        (tangents.plastic, "nonsymmetric"),
    ],
)
def test_one_field_on_three_levels(extra, kind, dimension):
    case = one_field(extra, domain_of(dimension, 40))
    problem = solves_each_field(case, 10 + 10 * dimension, exact_memory=0, **SMALL)
    report = dolfinx_bddc.report(problem.solver)
    assert (report.kind, len(report.levels)) == (kind, 2)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("name", SYSTEMS)
def test_several_fields_and_then_a_high_contrast(name):
    case = system(name, domain_of(2, 24))
    problem = solves_each_field(case, 20 + 10 * (name == "damage"), levels=1)
    case.young.interpolate(bands(1e4))
    solves_each_field(problem, 40)


@pytest.mark.parametrize("name", ["taylor-hood", "cell pressures"])
def test_a_pressure_in_3d(name):
    solves_each_field(system(name, domain_of(3, 25), bands(1e3)), 50, levels=1)


@pytest.mark.parametrize(
    "is_stiff",
    [
        lambda x: noise(x) < 0.5,
        lambda x: np.hypot(x[0] * 3.6 % 1 - 0.5, x[1] * 3.1 % 1 - 0.5) > 0.3,
    ],
    ids=["random", "discs"],
)
def test_soft_pockets_that_the_interface_cuts(is_stiff):
    """Their pressure is held by the stiff walls, unless a jump lets the rubber leak."""
    solves_each_field(system("taylor-hood", domain_of(2, 24), lambda x: 1e6 ** is_stiff(x)), 25)


@pytest.mark.usefixtures("as_if_large")
def test_a_cell_pressure_whose_error_the_preconditioned_residual_hides():
    domain = domain_of(2, 5)
    case = system("cell pressures", domain, lambda x: 0.01 ** ((3.3 * x[0] + 1.7 * x[1]) % 1 < 0.3))
    solves_each_field(case, subdomains=blocks(domain, 4, 2), use_deluxe_scaling=False)


def test_hundreds_of_excess_inertia():
    problem = solves_each_field(one_field(tangents.buckled, domain_of(2, 100), bands(1e4)))
    assert preconditioner_of(problem.solver).factors.excess_inertia > 40


@pytest.mark.usefixtures("as_if_large")
def test_a_local_change_renews_only_a_part():
    case = gallery.skew(domain_of(2, 32))
    problem = solves_each_field(case, subdomain_size=150)
    level = hierarchy_of(problem.solver).levels[0]
    level.interiors.smallest_pivots[:] = 7.0
    case.young.interpolate(lambda x: np.where(np.hypot(x[0] - 0.4, x[1] - 0.5) < 0.07, 1e3, 1.0))
    solves_each_field(problem, 20)
    assert 0.6 < np.concatenate(COMM.allgather(level.interiors.smallest_pivots == 7)).mean() < 1


def test_the_report_counts_each_field():
    problem = solves_each_field(system("gel", domain_of(2, 16)))
    report = dolfinx_bddc.report(problem.solver)
    (level,) = report.levels
    assert list(level.coarse_size_by_field) == [(1,), (0,), (2,)]
    assert min(level.coarse_size_by_field.values()) > 0
    assert sum(level.coarse_size_by_field.values()) == level.coarse_size
    assert "nonsymmetric" in str(report)
    assert dolfinx_bddc.report(solves(square(), ksp_type="gmres").solver).kind == "definite"


def test_the_fields_of_a_vibrating_plate_stay_one():
    case = gallery.plate(50)
    v, u = case.a.arguments()
    problem = solves_each_field(case._replace(a=case.a - 2e-8 * u[0] * v[0] * ufl.dx), 15)
    report = dolfinx_bddc.report(problem.solver)
    assert (report.kind, list(report.levels[0].coarse_size_by_field)) == ("indefinite", [(0, 1)])


@pytest.mark.parametrize(
    "extra",
    [
        {"ksp_type": "fgmres"},
        {"ksp_pc_side": "right"},
        {"ksp_type": "bcgs"},
        {"ksp_gmres_restart": 4},
        {"reduce_to_interface": False},
        {"coarse_ksp_type": "preonly"},
        {"ksp_initial_guess_nonzero": True},
        {"threads": 3},
    ],
    ids=str,
)
@pytest.mark.usefixtures("as_if_large")
def test_other_ways_to_solve_and_the_adjoint(extra):
    case = gallery.skew(domain_of(2, 16))
    problem = solves_each_field(case, **SMALL, **extra)
    problem.b.array[:] = np.cos(np.arange(*problem.b.owner_range))
    problem.solver.solveTranspose(problem.b, problem.x)
    fields = fields_of(space_of(case), problem.x.local_size)
    assert_solved(problem.solver, problem.b, problem.x, 40, fields, is_transposed=True)


def test_a_converged_guess_stays_as_it_is_after_an_adjoint_solve():
    problem = solves_each_field(gallery.skew(domain_of(2, 12)), ksp_type="fgmres", ksp_rtol=1e-10)
    ksp, expected = problem.solver, problem.x.array.copy()
    ksp.solveTranspose(problem.b, problem.x)
    problem.x.array[:] = expected
    ksp.setInitialGuessNonzero(True)
    ksp.setTolerances(rtol=1e-4)
    ksp.solve(problem.b, problem.x)
    assert ksp.its == 0
    np.testing.assert_allclose(problem.x.array, expected, atol=1e-7)


def test_the_transpose_is_exact_and_a_threshold_of_1_gives_the_inverse():
    case = gallery.skew(domain_of(2, 5))
    problem = solves_each_field(case, subdomain_size=40, levels=1)
    pc = problem.solver.getPC()
    forward = dense(pc.apply, problem.x)
    np.testing.assert_allclose(
        dense(pc.applyTranspose, problem.x), forward.T, atol=1e-9 * abs(forward).max()
    )
    problem = solves_each_field(case, 3, subdomain_size=40, levels=1, adaptive_threshold=1)
    product = dense(problem.solver.getPC().apply, problem.x) @ dense(problem.A.mult, problem.x)
    np.testing.assert_allclose(np.linalg.eigvals(product), 1, atol=1e-2)


def test_as_the_whole_solver():
    problem = solves_each_field(system("taylor-hood", domain_of(2, 16)), ksp_type="preonly")
    assert (problem.b - problem.A @ problem.x).norm() < 1e-8 * problem.b.norm()


def test_diagonal_scaling():
    case = system("taylor-hood", domain_of(2, 16), bands(100.0))
    scaled = linear(case, ksp_type="gmres", ksp_diagonal_scale=True).solve().x.array
    np.testing.assert_allclose(scaled, solves_each_field(case).u.x.array, atol=1e-6)


def in_blocks(a, load, bcs, kind, chosen):
    problem = LinearProblem(
        *map(ufl.extract_blocks, (a, load)),
        bcs=bcs,
        kind=kind,
        petsc_options_prefix=prefix(),
        petsc_options=chosen,
    )
    answers = [
        f.x.array[: f.x.index_map.size_local * f.x.block_size].copy() for f in problem.solve()
    ]
    assert problem.solver.getConvergedReason() > 0
    assert problem.solver.its <= 30
    return answers, problem


def assert_blocks_solved(a, load, bcs, kind, **extra):
    expected = in_blocks(a, load, bcs, "mpi", DIRECT)[0]
    found, problem = in_blocks(a, load, bcs, kind, options(ksp_type="gmres", **extra))
    for ours, theirs in zip(found, expected, strict=True):
        error, size = COMM.allreduce(np.array([((ours - theirs) ** 2).sum(), (theirs**2).sum()]))
        assert error <= 1e-12 * (size if size > 1e-20 else 1)  # A multiplier may be zero.
    return problem


def spaces_beside(case, *elements, first=False):
    others = [fem.functionspace(space_of(case).mesh, element) for element in elements]
    whole = ufl.MixedFunctionSpace(
        *([*others, space_of(case)] if first else [space_of(case), *others])
    )
    return (
        split(whole)[:: -1 if first else 1] for split in (ufl.TrialFunctions, ufl.TestFunctions)
    )


@needs_new_problems
@pytest.mark.parametrize(
    ("kind", "pressure", "first"),
    [("mpi", LINEAR, True), ("nest", LINEAR, False), ("nest", CELLWISE, True)],
)
def test_block_matrices_and_nests(kind, pressure, first):
    case = square(16, "triangle", degree=2)
    (u, p), (v, q) = spaces_beside(case, pressure, first=first)
    a, load = tangents.rubber(case.young, u, p, v, 3 * q)
    problem = assert_blocks_solved(a * ufl.dx, (load + 0.1 * q) * ufl.dx, case.bcs, kind, **SMALL)
    assert dolfinx_bddc.report(problem.solver).kind == "nonsymmetric"
    assert (dolfinx_bddc.plot_decomposition(problem.solver) is None) == (COMM.rank > 0)


def real(shape=()):
    if RELEASE < (0, 11):
        pytest.skip("This DOLFINx has no Real spaces.")
    return basix.ufl.real_element("triangle", shape)


@needs_new_problems
def test_a_multiplier_whose_condition_changes():
    case = square(16, "triangle")
    (u, force), (v, k) = spaces_beside(case, real())
    direction = fem.Constant(space_of(case).mesh, np.array([1.0, 0.0]))
    a = energy_density(u, v) + ufl.dot(force * v + k * u, direction)
    exact = options(ksp_type="gmres", adaptive_threshold=1)
    _, problem = in_blocks(a * ufl.dx, (v[0] + k) * ufl.dx, case.bcs, "mpi", exact)
    direction.value = 0.6, 0.8
    problem.solve()
    assert problem.solver.its == 1


@needs_new_problems
@pytest.mark.parametrize("kind", ["mpi", "nest"])
@pytest.mark.parametrize("is_balanced", [False, True])
def test_multipliers_that_are_the_only_supports(is_balanced, kind):
    case = square(24, "triangle", young=bands(1e3))
    (u, force), (v, k) = spaces_beside(case, real((3,)))
    x, normal = (f(space_of(case).mesh) for f in (ufl.SpatialCoordinate, ufl.FacetNormal))
    modes = ufl.as_matrix([[1, 0, -x[1]], [0, 1, x[0]]])
    a = (
        tangents.energy_density(u, v, case.young)
        + ufl.dot(modes * force, v)
        + ufl.dot(modes * k, u)
    )
    weight = fem.Constant(space_of(case).mesh, 1.0 - is_balanced)
    load = ufl.dot(normal, v) * ufl.ds + (weight * x[0] * v[0] + 0.1 * k[0]) * ufl.dx
    problem = assert_blocks_solved(a * ufl.dx, load, [], kind, **SMALL)
    assert problem.solver.its <= 15
    for change in (1.0, 1.3):
        case.young.x.array[:] *= change
        problem.solve()
        residual = problem.A @ problem.x - problem.b
        assert residual.norm() < 1e-3 * problem.b.norm()


@needs_new_problems
@pytest.mark.parametrize("pressure", [LINEAR, CELLWISE])
def test_a_confined_pressure_is_free_unless_a_multiplier_fixes_it(pressure):
    case = square(16, "triangle", degree=2)
    walls = tangents.walls(space_of(case))
    (u, p, mean), (v, q, k) = spaces_beside(case, pressure, real())
    x, a = ufl.SpatialCoordinate(space_of(case).mesh), tangents.rubber(1, u, p, v, q)[0]
    assert_blocks_solved(
        (a + mean * q + k * p) * ufl.dx, (x[1] * v[0] + q + k) * ufl.dx, walls, "mpi"
    )
    (u, p), (v, q) = spaces_beside(case, pressure)
    with refusal("1 free motion"):
        a = tangents.rubber(1, u, p, v, q)[0] * ufl.dx
        in_blocks(a, (v[0] + q) * ufl.dx, walls, "mpi", options(ksp_type="gmres"))


@pytest.mark.parametrize("name", ["taylor-hood", "cell pressures", "thermal"])
def test_no_supports(name):
    case = system(name, domain_of(2, 24))
    with refusal("3 free motions"):
        linear((case.a, case.L, []), ksp_type="gmres").solve()


def test_a_null_space():
    case = one_field(tangents.plastic, domain_of(2, 24))
    space, problem = space_of(case), linear((case.a, case.L, []), ksp_type="gmres")
    problem.A.setNullSpace(gallery.rigid_modes(space))
    problem.solve()
    problem.x.array[:] = np.cos(np.arange(*problem.x.owner_range))
    problem.A.mult(problem.x, problem.b)
    problem.solver.solve(problem.b, problem.x)
    assert problem.solver.getConvergedReason() > 0
    assert (problem.A @ problem.x - problem.b).norm() < 1e-6 * problem.b.norm()


@pytest.mark.parametrize("method", ["cg", "minres"])
@pytest.mark.parametrize("extra", [tangents.harmonic, tangents.plastic, tangents.negated])
def test_the_method_can_change_after_a_refusal(extra, method):
    problem = linear(one_field(extra, domain_of(2, 16)), ksp_type=method)
    for _ in range(2):
        with refusal("not (positive definite|symmetric).*gmres"):
            problem.solve()
        problem.solver.setType("gmres")
        problem.solver.solve(problem.b, problem.x)
        assert_solved(problem.solver, problem.b, problem.x)
        problem.solver.setType(method)


def lowest_eigenvalue(stiffness, softening):
    """By inverse iteration with LU."""
    ksp = PETSc.KSP().create(COMM)
    with destroying(ksp, *stiffness.createVecs()) as (_, x, y):
        ksp.setOperators(stiffness)
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")
        x.set(1)
        for _ in range(30):
            softening.mult(x, y)
            ksp.solve(y, x)
            reciprocal = x.normalize()
        return 1 / reciprocal


@pytest.mark.parametrize(("n", "cell"), [(64, "quadrilateral"), (10, "hexahedron")])
@pytest.mark.usefixtures("as_if_large")
def test_cg_just_short_of_buckling_and_just_past_it(n, cell):
    case = square(n, cell)
    (v, u), load = case.a.arguments(), fem.Constant(space_of(case).mesh, 0.0)
    stress = ufl.dot(u.dx(1), v.dx(1)) * ufl.dx
    problem = solves((case.a - load * stress, *case[1:]), **SMALL)
    with destroying(fem.petsc.assemble_matrix(fem.form(stress), case.bcs, 0.0)) as (softening,):
        softening.assemble()
        critical = lowest_eigenvalue(problem.A, softening)
    load.value = 0.999 * critical
    assert dolfinx_bddc.report(solves(problem, most=40).solver).kind == "definite"
    assert preconditioner_of(problem.solver).factors.excess_inertia > 0
    load.value = 1.001 * critical
    with refusal("not positive definite"):
        problem.solve()
    load.value = 0.1 * critical
    assert preconditioner_of(solves(problem).solver).is_cholesky


@needs_new_problems
def test_newton_takes_the_steps_of_lu_through_indefinite_iterates():
    histories, kinds = [], set()
    for chosen in (DIRECT, options(ksp_type="gmres")):
        problem, _ = neo_hookean(chosen)
        problem.u.interpolate(lambda x: np.array([0.02 * x[1] ** 2, -0.1 * x[1]]))
        histories.append(history := [])

        def watch(snes, step, norm, history=history, is_ours=chosen is not DIRECT):
            history.append(norm)
            kinds.update([dolfinx_bddc.report(snes).kind] if step and is_ours else [])

        problem.solver.setMonitor(watch)
        problem.solve()
        assert problem.solver.getConvergedReason() > 0
    assert kinds == {"indefinite", "definite"}
    np.testing.assert_allclose(*histories, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("compliance", [-1e-20, -1e-9, 1e-20])
def test_a_pressure_with_a_tiny_diagonal_of_either_sign(compliance):
    integrand = functools.partial(tangents.rubber, compliance=compliance)
    fields = [tangents.QUADRATIC, tangents.LINEAR]
    solves_each_field(tangents.with_fields(integrand, gallery.unstructured(12), fields))


@pytest.mark.parametrize("cell", ["triangle", "unstructured"])
@pytest.mark.parametrize("few_ranks", [8, 0])
def test_rubber_under_a_pressure_that_would_wrinkle_a_free_surface(cell, few_ranks, monkeypatch):
    monkeypatch.setattr(tuning, "FEW_RANKS", few_ranks)

    def squeezed(young, u, p, v, q):
        a, load = tangents.rubber(young, u, p, v, q, compliance=1e-3)
        stress = 2 * ufl.tr(ufl.grad(u) * ufl.grad(v))
        return a + stress, load * ufl.SpatialCoordinate(young.function_space.mesh)[1]

    domain = gallery.unit_box(32, cell) if cell == "triangle" else gallery.unstructured(32)
    case = tangents.with_fields(squeezed, domain, [tangents.QUADRATIC, LINEAR])
    solves_each_field((case.a, case.L, tangents.walls(space_of(case).sub(0))), levels=1)


@pytest.mark.parametrize("few_ranks", [8, 0])
def test_upper_levels_of_a_saddle_point_are_exact_only_on_few_ranks(few_ranks, monkeypatch):
    monkeypatch.setattr(tuning, "FEW_RANKS", few_ranks)
    problem = solves_each_field(gallery.incompressible(gallery.unit_box(32, "triangle")), levels=1)
    upper = dolfinx_bddc.report(problem.solver).levels[1]
    assert (upper.indicator > 1.001) == (few_ranks < COMM.size)
