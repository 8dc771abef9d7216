"""Exact factors under `preonly`: when they are chosen, what they redo, and what is reported."""

import contextlib
import math
import resource
from pathlib import Path

import basix.ufl
import gallery
import numpy as np
import pytest
import scipy.linalg
import tangents
import ufl
from direct import assert_as_good_as_lu, error_of
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import (
    COMM,
    IN_PLACE_OF_LU,
    as_if_large,
    assembled,
    dense,
    destroying,
    hand_built,
    held_rows,
    linear,
    noise,
    preconditioner_of,
    refusal,
    solver_for,
    space_of,
    square,
)

from dolfinx_bddc import cell_functions, plot_decomposition, report
from dolfinx_bddc._core import tuning
from dolfinx_bddc._method import exact
from dolfinx_bddc._petsc.driver import totals_of

PREONLY = {"ksp_type": "preonly"}


def assert_right(ksp, b, x, **how):
    assert ksp.reason > 0
    assert_as_good_as_lu(ksp.getOperators()[0], b, x, 1e-9, **how)


def solved(problem):
    problem.solve()
    fields = tangents.fields_of(problem.u.function_space, problem.x.local_size)
    assert_right(problem.solver, problem.b, problem.x, fields=fields)
    return problem


def scale(case, factor):
    """Multiply each cell's modulus by a function of its place."""
    case.young.x.array[:] *= factor(case.young.function_space.tabulate_dof_coordinates().T)
    case.young.x.scatter_forward()


def last_work(problem):
    """Read the set-ups and iterations without `report`, which would ask for fresh factors."""
    driver = problem.solver.getPC().getPythonContext()._set_ups.driver
    return driver.totals.set_ups, driver.iterations


CASES = {
    "fibres": lambda: gallery.fibres(24),
    "unstructured": lambda: gallery.irregular(20),
    "tetrahedra": lambda: square(4, "tetrahedron", degree=2),
    "one cell": lambda: square(1),
    "indefinite": lambda: tangents.one_field(tangents.harmonic, gallery.unit_box(16, "triangle")),
    "mixed": lambda: gallery.incompressible(gallery.unstructured(8)),
    "nonsymmetric": lambda: gallery.skew(gallery.unstructured(8)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_small_problem_starts_exact_and_solves_either_way(name):
    problem = solved(linear(CASES[name](), **PREONLY))
    summary, ksp = report(problem.solver), problem.solver
    assert (summary.is_exact, summary.set_ups, summary.reason != "") == (True, 1, True)
    ksp.solveTranspose(problem.b, problem.x)
    assert_right(ksp, problem.b, problem.x, is_transposed=True)


def test_a_solver_that_is_set_in_code_and_set_up_first():
    case = square()
    ksp, b, x = solver_for(assembled(case.a, case.bcs), {})
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonType("dolfinx_bddc.BDDC")
    ksp.solve(b, x)
    assert (report(ksp).is_exact, report(ksp).set_ups) == (True, 1)
    ksp, *_ = hand_built(case, **PREONLY)
    ksp.setUp()
    assert report(ksp).is_exact


@pytest.mark.parametrize(
    "chosen",
    [{"adaptive_threshold": 1.25}, {"subdomain_size": 200}, {"levels": 1}, {"exact_memory": 0}],
    ids=str,
)
def test_an_option_of_the_users_wins(chosen):
    ksp, b, x = hand_built(square(), **PREONLY, **chosen)
    for _ in range(12):
        ksp.solve(b, x)
    assert not report(ksp).is_exact
    assert report(ksp).iterations > 2


def test_the_users_krylov_method_keeps_the_iteration():
    problem = linear(square())
    problem.solve()
    assert not report(problem.solver).is_exact


def test_a_large_matrix_turns_exact_once_it_is_reused(monkeypatch):
    monkeypatch.setattr(tuning, "SMALL_MATRIX", 0)
    case, modes = square(48), []
    ksp, b, x = hand_built(case, **PREONLY)
    for _ in range(6):
        b.array_w[:] = np.roll(b.array_r, 1)
        ksp.solve(b, x)
        assert_right(ksp, b, x)
        modes.append(report(ksp).is_exact)
        scale(case, lambda x: 2.0)  # Exact factors do not need the form as it was.
    assert modes == sorted(modes)
    assert (modes[0], modes[-1]) == (False, True)
    summary = report(ksp)
    assert (summary.set_ups, summary.solves, summary.iterations) == (2, 6, 1)
    assert "many loads" in summary.reason


def test_it_goes_back_to_iterating_where_that_is_cheaper(monkeypatch):
    case = square()
    problem = solved(linear(case, **PREONLY))
    monkeypatch.setattr(tuning, "PRICE_OF_FLOP", 1e3)
    scale(case, lambda x: 1 + 9 * noise(x))
    assert not report(solved(problem).solver).is_exact


def test_rounding_is_no_change_and_a_local_change_is_redone_locally():
    case = square(48, "triangle")
    problem = solved(linear(case, **PREONLY))
    scale(case, lambda x: 1 + 4e-16 * noise(x))
    assert report(solved(problem).solver).set_ups == 1
    for _ in range(2):
        scale(case, lambda x: np.where(np.hypot(x[0] - 0.1, x[1] - 0.9) < 0.05, 0.1, 1))
        solved(problem)
    assert report(problem.solver).set_ups == 3
    assert 0 < preconditioner_of(problem.solver).factors.share_redone < 0.6


@pytest.mark.parametrize("by", [1e-12, 1.0])
@pytest.mark.parametrize("chosen", [{}, {"subdomain_size": 100}], ids=str)
def test_a_change_in_one_cell_is_seen(by, chosen):
    case = square(24)
    problem = solved(linear(case, **PREONLY, **chosen))
    scale(case, lambda x: 1 + by * (abs(x[:2] - 0.52).max(axis=0) < 0.01))
    assert report(solved(problem).solver).set_ups == 2


def coupled_one_way(weight):
    """Two diffusions, of which the second loads the first. Give a solver and the rows' fields."""
    domain = weight.function_space.mesh
    parts = [basix.ufl.element("P", "triangle", degree) for degree in (1, 2)]
    space = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u, v) + weight * u[1] * v[0]) * ufl.dx
    problem = linear((a, v[0] * ufl.dx, []), **PREONLY)
    return problem, tangents.fields_of(space, problem.x.local_size)


def cellwise(value):
    weight = fem.Function(fem.functionspace(gallery.unit_box(16, "triangle"), ("DG", 0)))
    weight.x.array[:] = value
    return weight


def assert_right_for_the_second_field(problem, fields, size=1.0):
    problem.b.array_w[:] = size * fields
    problem.solver.solve(problem.b, problem.x)
    assert_right(problem.solver, problem.b, problem.x, fields=fields)


def test_a_change_in_some_columns_alone_is_seen():
    problem, fields = coupled_one_way(weight := cellwise(1.0))
    is_inside = np.hypot(*(weight.function_space.tabulate_dof_coordinates().T[:2] - 0.3)) < 0.15
    for weight.x.array[is_inside] in (1, 3, 9, 27):
        problem.solve()
        assert_right_for_the_second_field(problem, fields)
        assert last_work(problem)[1] == 1


def test_a_coupling_in_tiny_units_counts():
    problem, fields = coupled_one_way(weight := cellwise(0.0))
    for weight.x.array[:] in (1e-13, 1e-20, 2e-20):
        problem.solve()
        assert problem.solver.reason > 0
        for _ in range(2):
            assert_right_for_the_second_field(problem, fields, 1e20)


@pytest.mark.parametrize("skew", [1e-9, 1e7])
def test_a_load_on_the_supports_proves_nothing(skew):
    case = gallery.elasticity(mesh.create_rectangle(COMM, [[0, 0], [1, 100]], [3, 200]))
    v, u = case.a.arguments()
    a = case.a + fem.Constant(space_of(case).mesh, skew) * u[0].dx(1) * v[0] * ufl.dx
    ksp, b, x = solver_for(matrix := assembled(a, case.bcs, 49.0), IN_PLACE_OF_LU)
    b.set(0.0)
    rows = held_rows(matrix, case.bcs)
    b.array_w[rows] = np.linspace(1, 2, len(rows))
    for _ in range(3):
        ksp.solve(b, x)
        assert_right(ksp, b, x)
        b.array_w[::2] = 1.0


@pytest.mark.serial
def test_the_limit_on_memory_holds_when_supports_are_released():
    case = square(52)
    held = fem.locate_dofs_geometrical(space_of(case), lambda x: x[1] < 0.95)
    most = [fem.dirichletbc(np.zeros(2), held, space_of(case))]
    ksp, b, x = solver_for(assembled(case.a, most), IN_PLACE_OF_LU | {"pc_bddc_exact_memory": 1})
    ksp.solve(b, x)
    assert report(ksp).is_exact
    ksp.setOperators(assembled(case.a, case.bcs))
    ksp.solve(b, x)
    assert "too much memory" in report(ksp).reason


def test_old_factors_that_keep_failing_get_a_rest():
    case = square(48)
    v, u = case.a.arguments()
    wind = fem.Constant(space_of(case).mesh, 1.0)
    skew = wind * (ufl.dot(u.dx(0), v) - ufl.dot(u, v.dx(0))) * ufl.dx  # It has no diagonal.
    problem, counts = linear((case.a + skew, case.L, case.bcs), **PREONLY), []
    with as_if_large(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "SMALL_MATRIX", math.inf)
        for wind.value in 100.0 * (-1) ** np.arange(10):
            problem.solve()
            counts.append(totals_of(problem.solver.getPC()).total_iterations)
    assert 2 <= (np.diff(counts) > 2).sum() <= 4


@pytest.mark.filterwarnings("ignore:The matrix is not finite")
def test_a_failed_set_up_within_a_block_does_not_spoil_the_solver():
    case = square(8)
    ksp, b, x = hand_built(case, **PREONLY)
    ksp.solve(b, x)
    ksp.getPC().setReusePreconditioner(True)
    blocks = (PETSc.Mat().createDense((b.sizes, (None, 3)), comm=COMM).setUp() for _ in "bx")
    with destroying(*blocks, (matrix := ksp.getOperators()[0]).copy()) as (loads, answers, sound):
        loads.getDenseArray()[:] = 1.0
        loads.assemble()
        answers.assemble()
        matrix.scale(np.nan)
        with contextlib.suppress(PETSc.Error):
            ksp.matSolve(loads, answers)
        assert not np.isfinite(answers.getDenseArray()).any()
        sound.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    ksp.solve(b, x)
    assert_right(ksp, b, x)


@pytest.mark.parametrize("name", ["fibres", "mixed", "nonsymmetric"])
def test_old_factors_serve_a_matrix_that_is_near(name, monkeypatch):
    for price in ("PRICE_OF_PRODUCT", "OVERHEAD_OF_SWEEP", "PRICE_OF_SWEEP"):
        monkeypatch.setattr(tuning, price, 0.01)
    case = CASES[name]()
    problem = solved(linear(case, **PREONLY))
    assert report(problem.solver).set_ups == 1
    for _ in range(3):  # Just after a report, the factors are made anew.
        scale(case, lambda x: 1 + 1e-4 * noise(x))
        set_ups, iterations = last_work(solved(problem))
    assert (set_ups, iterations > 1) == (2, True)
    assert report(problem.solver).set_ups == 3
    assert "earlier" not in report(problem.solver).reason


@pytest.mark.parametrize("name", ["fibres", "mixed", "nonsymmetric"])
@pytest.mark.parametrize("then", ["the first matrix", "a local change"])
def test_no_part_of_rounded_factors_passes_for_exact(name, then, monkeypatch):
    for price in ("PRICE_OF_PRODUCT", "OVERHEAD_OF_SWEEP", "PRICE_OF_SWEEP", "ROUNDED_FROM"):
        monkeypatch.setattr(tuning, price, 0.01)
    case = CASES[name]()
    problem, moduli = solved(linear(case, **PREONLY)), case.young.x.array.copy()
    scale(case, lambda x: 1 + 1e-4 * noise(x))
    assert last_work(solved(problem))[0] == 1
    case.young.x.array[:] = moduli
    if then == "a local change":
        scale(case, lambda x: np.where(x[0] < 0.1, 0.5, 1.0))
    monkeypatch.setattr(tuning, "MOST_OLD_STEPS", 0)
    assert last_work(solved(problem)) == (2, 1)


def test_old_factors_do_not_hide_that_a_matrix_has_become_singular(monkeypatch):
    for price in ("PRICE_OF_PRODUCT", "OVERHEAD_OF_SWEEP", "PRICE_OF_SWEEP"):
        monkeypatch.setattr(tuning, price, 0.01)
    case = square(16)
    v, u = case.a.arguments()
    spring = fem.Constant(space_of(case).mesh, 0.01)
    problem = solved(linear((case.a + spring * ufl.dot(u, v) * ufl.dx, case.L, []), **PREONLY))
    spring.value = 0.0
    with refusal("3 free motions"):
        problem.solve()
    spring.value = 0.01
    solved(problem)


def unseen_free_membranes(monkeypatch):
    """The screen's random load misses their null vector. Some get through Cholesky, by rounding."""
    monkeypatch.setattr(exact, "fill_scaled_noise", lambda *given: given[-1].fill(0.0))
    for n in range(5, 13):
        space = fem.functionspace(gallery.unstructured(n), ("Lagrange", 1))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        yield linear((ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx, []), **PREONLY)


def test_the_pivots_show_a_null_vector_that_a_random_load_misses(monkeypatch):
    for problem in unseen_free_membranes(monkeypatch):
        with refusal("1 free motion"):
            problem.solve()


@pytest.mark.filterwarnings("ignore:The solve did not reach")
def test_the_solution_shows_a_null_vector_that_the_pivots_miss_too(monkeypatch):
    monkeypatch.setattr(tuning, "TINY_PIVOT", 0)
    for problem in unseen_free_membranes(monkeypatch):
        with contextlib.suppress(PETSc.Error):
            problem.solve()
        assert problem.solver.reason <= 0


@pytest.mark.parametrize("name", ["fibres", "mixed", "nonsymmetric"])
@pytest.mark.parametrize("count", [1, 30])
def test_a_block_of_loads(name, count):
    ksp, b, x = hand_built(CASES[name](), **PREONLY)
    blocks = (PETSc.Mat().createDense((b.sizes, (None, count)), comm=COMM).setUp() for _ in "bx")
    with destroying(*blocks) as (loads, answers):
        loads.getDenseArray()[:] = np.random.default_rng(COMM.rank).random((b.local_size, count))
        loads.assemble()
        answers.assemble()
        ksp.matSolve(loads, answers)
        for column in {0, count // 2, count - 1}:
            b.array_w[:] = loads.getDenseArray()[:, column]
            x.array_w[:] = answers.getDenseArray()[:, column]
            assert_right(ksp, b, x)
    assert (report(ksp).solves, report(ksp).set_ups) == (count, 1)


def test_waiting_loads_make_a_large_matrix_start_exact(monkeypatch):
    monkeypatch.setattr(tuning, "SMALL_MATRIX", 0)
    ksp, b, _ = hand_built(square(), **PREONLY)
    blocks = (PETSc.Mat().createDense((b.sizes, (None, 9)), comm=COMM).setUp() for _ in "bx")
    with destroying(*blocks) as (loads, answers):
        loads.getDenseArray()[:] = 1.0
        loads.assemble()
        answers.assemble()
        ksp.matSolve(loads, answers)
    assert (report(ksp).is_exact, report(ksp).set_ups) == (True, 1)


def test_threads_do_not_change_the_bits():
    case, answers = gallery.irregular(40), []
    for threads in (1, 3):
        with as_if_large(), pytest.MonkeyPatch.context() as patch:
            patch.setattr(tuning, "SMALL_MATRIX", math.inf)
            problem = solved(linear(case, threads=threads, **PREONLY))
        assert report(problem.solver).is_exact
        answers.append(problem.x.array_r.copy())
    np.testing.assert_array_equal(*answers)


@pytest.mark.parametrize("modes", [0, 3, 11])
def test_the_inertia_counts_the_modes_below_a_frequency(modes):
    case = square(6, "triangle")
    v, u = case.a.arguments()
    mass = fem.form(ufl.dot(u, v) * ufl.dx)
    matrices = assembled(case.a, case.bcs, 1e9), assembled(mass, case.bcs)
    with destroying(matrices[0].createVecLeft()) as (like,):
        values = scipy.linalg.eigvalsh(*(dense(matrix.mult, like) for matrix in matrices))
    square_of_frequency = np.append(0, values)[modes : modes + 2].mean()
    harmonic = case.a - square_of_frequency * ufl.dot(u, v) * ufl.dx
    problem = solved(linear((harmonic, case.L, case.bcs), **PREONLY))
    assert report(problem.solver).inertia == (modes, 0, problem.x.size - modes)


@pytest.mark.filterwarnings("ignore:The matrix is singular")
def test_the_inertia_of_a_free_body_and_where_there_is_none():
    case = square(8)
    ksp, b, x = solver_for(assembled(case.a), IN_PLACE_OF_LU)
    b.set(0.0)
    ksp.solve(b, x)
    assert report(ksp).inertia == (0, 3, x.size - 3)
    iterating = solved(linear(case, subdomain_size=40, **PREONLY))
    assert report(iterating.solver).inertia is None
    assert report(solved(linear(CASES["nonsymmetric"](), **PREONLY)).solver).inertia is None


@pytest.mark.parametrize("chosen", [PREONLY, PREONLY | {"subdomain_size": 100}, {}], ids=str)
def test_the_totals_and_the_estimated_error(chosen, capfd):
    case = square(young=lambda x: 100 ** noise(x))
    problem, iterations = linear(case, **chosen), 0
    for factor in (1.0, 1.0, 3.0):
        case.young.x.array[:] *= factor
        problem.solve()
        iterations += (summary := report(problem.solver)).iterations
    assert (summary.set_ups, summary.solves, summary.total_iterations) == (2, 3, iterations)
    assert min(summary.set_up_seconds, summary.solve_seconds) > 0
    assert 0.01 < summary.error / error_of(problem.solver, problem.b, problem.x) < 100
    assert len(set(COMM.allgather(str(summary)))) == 1
    problem.solver.view()
    shown = "".join(COMM.allgather(capfd.readouterr().out))
    assert f"strategy: {summary.strategy}, because {summary.reason}" in shown
    assert f"solves: 3, with {iterations} iterations" in shown


def test_the_report_and_the_pictures_of_exact_factors():
    problem = solved(linear(square(), **PREONLY))
    (level,) = report(problem.solver).levels
    assert (level.subdomains, level.unknowns, level.indicator) == (16 * COMM.size, 2 * 32 * 33, 1)
    assert level.coarse_size == 2 * level.corners + level.added_constraints
    labels, indicators = cell_functions(problem.solver)
    assert len(set().union(*COMM.allgather(labels.x.array.tolist()))) == level.subdomains
    assert (indicators.x.array == 1).all()
    axes = plot_decomposition(problem.solver)
    assert axes is None or len(axes.lines[0].get_xdata()) == level.corners


@pytest.mark.parametrize("length", [10, 15, 20, 25])
def test_mere_rounding_above_the_tolerance_gets_no_correction(length):
    """Or no later load would go unchecked. A uniform strip's rows are all rounded alike."""
    strip = mesh.create_rectangle(COMM, [[0, 0], [length, 1]], [6 * length, 6])
    case = gallery.elasticity(strip, degree=2, clamped=lambda x: x[0] < 1e-9)
    ksp, b, x = hand_built(case, solve_rtol=1e-13, **PREONLY)
    ksp.solve(b, x)
    assert_right(ksp, b, x)
    assert (report(ksp).iterations, report(ksp).error > 1e-13) == (1, True)


def test_it_keeps_iterating_if_exact_factors_cannot_be_allocated():
    ksp, b, x = hand_built(square(16, "hexahedron"), ksp_type="preonly", threads=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "SMALL_MATRIX", 0)
        ksp.solve(b, x)
    solved(linear(square(8), **PREONLY))  # LLVM aborts if it has no memory to load a kernel.
    used = resource.getpagesize() * int(Path("/proc/self/statm").read_text().split()[0])
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 25_000_000, limits[1]))
    try:
        for _ in range(12):
            ksp.solve(b, x)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert (ksp.reason > 0, report(ksp).is_exact) == (True, False)
    ksp.solve(b, x)
    assert report(ksp).is_exact


def test_a_new_pattern_in_the_same_matrix_is_not_taken_for_the_old():
    case = square(8)
    ksp, b, x = hand_built(case, attach=False, **PREONLY)
    ksp.solve(b, x)
    matrix = ksp.getOperators()[0]
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    rows = np.flatnonzero(np.concatenate(COMM.allgather(b.array_r != 0)))[[0, -1]]
    if COMM.rank == 0:
        matrix.setValues(
            rows.astype(PETSc.IntType), rows.astype(PETSc.IntType), [1, -1, -1, 1], True
        )
    matrix.assemble()
    ksp.solve(b, x)
    assert_right(ksp, b, x)
