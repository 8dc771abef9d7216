"""A new matrix costs work in proportion to what changed, and gets the same answer."""

import numpy as np
import pytest
import ufl
from direct import error_of
from dolfinx import fem
from support import (
    COMM,
    hand_built,
    hierarchy_of,
    linear,
    noise,
    preconditioner_of,
    refusal,
    solves,
    space_of,
    square,
)

import dolfinx_bddc
from dolfinx_bddc._method.level import Level

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.fixture
def renewed(monkeypatch):
    """The shares of subdomains, and of edges and faces, in each set-up of the finest level."""
    shares, factor = [], Level.factor

    def watched(level, stiffness, redone, threshold):
        if level.topology.number == 1:
            has_choice = ~level.interface.layout.is_corner & (level.interface.sizes > 0)
            flags = redone.subdomains, redone.globs[has_choice]
            shares.append([np.concatenate(COMM.allgather(part)).mean() for part in flags])
        factor(level, stiffness, redone, threshold)

    monkeypatch.setattr(Level, "factor", watched)
    return shares


def scale(case, factor):
    case.young.x.array[:] *= factor(case.young.function_space.tabulate_dof_coordinates().T)


def disc(inside, centre=0.5):
    return lambda x: np.where(np.hypot(x[0] - centre, x[1] - 0.5) < 0.07, inside, 1.0)


@pytest.mark.parametrize(("n", "cell"), [(64, "triangle"), (14, "hexahedron")])
def test_a_local_change_gives_what_a_fresh_set_up_would(n, cell, renewed):
    case, extra = square(n, cell), {"subdomain_size": 50, "levels": 1}
    problem = solves(case, **extra)
    for centre, contrast in ((0.2, 1e-6), (0.5, 1e6), (0.55, 1e-3), (0.9, 1e3)):
        scale(case, disc(contrast, centre))
        solves(problem)
        assert 0 < min(renewed[-1]) <= max(renewed[-1]) < 0.7
    reused, fresh = (dolfinx_bddc.report(p.solver) for p in (problem, solves(case, **extra)))
    assert reused.levels[0].coarse_size == fresh.levels[0].coarse_size
    assert reused.levels[0].indicator == pytest.approx(fresh.levels[0].indicator, rel=1e-6)


def test_exact_factors_stay_exact_when_one_row_after_another_gets_a_spring():
    ksp, b, x = hand_built(square(12), subdomain_size=40, adaptive_threshold=1, levels=0)
    matrix = ksp.getOperators()[0]
    ksp.solve(b, x)
    interface = preconditioner_of(ksp).factors.finest.interface
    rows = matrix.owner_range[0] + interface.dofs[interface.dofs < x.local_size]
    for row in np.concatenate(COMM.allgather(rows))[::5]:
        matrix.setValue(row, row, 0.3, addv=True)
        matrix.assemble()
        ksp.getPC().apply(b, x)
        assert error_of(ksp, b, x) < 1e-5


def test_a_new_load_costs_no_set_up_and_new_values_keep_the_topology(renewed):
    case = square()
    problem = solves(case, subdomain_size=50, levels=1)
    before = [level.topology for level in hierarchy_of(problem.solver).levels]
    case.L.constants()[0].value[:] = 3, 4
    solves(problem)
    assert len(renewed) == 1
    case.young.x.array[:1] *= 1 + 1e-9 * (COMM.rank == 0)
    case.young.x.scatter_forward()
    solves(problem)
    after = [level.topology for level in hierarchy_of(problem.solver).levels]
    assert 0 < renewed[1][0] < 0.2
    assert after[0] is before[0]
    assert after[1].grouping is before[1].grouping


def test_constraints_are_kept_until_the_drift_adds_up(renewed):
    case = square(48)
    problem = solves(case, subdomain_size=100)
    for _ in range(3):
        scale(case, lambda x: 1.15 + 0.1 * noise(x))
        solves(problem, most=9)
    assert renewed[1:] == [[1, 0], [1, 0], [1, 1]]


def test_constraints_that_cost_iterations_are_chosen_again(renewed):
    """The shear modulus falls where the diagonal does not show it."""
    case = square(16, "triangle", degree=2, poisson=0.45)
    shear = next(c for c in case.a.constants() if c.value < 1)
    v, u = case.a.arguments()
    problem = solves(
        (case.a + 20 * ufl.div(u) * ufl.div(v) * ufl.dx, *case[1:]), subdomain_size=100
    )
    shear.value = 1e-4
    worn = solves(problem, most=300).solver.its
    assert renewed[1][1] < 0.5
    assert solves(problem).solver.its < worn / 2
    assert renewed[2] == [1, 1]


@pytest.mark.parametrize(
    ("inside", "pattern"),
    [(np.nan, "not finite"), (-1.0, "not positive definite"), (0.0, "unattached")],
)
def test_a_local_mistake_is_refused_and_forgotten(inside, pattern):
    case = square(48)
    problem = solves(case, subdomain_size=50)
    scale(case, disc(inside))
    with refusal(pattern):
        problem.solve()
    case.young.x.array[:] = 2.5
    solves(problem)


def test_a_small_change_that_frees_or_buckles_the_body_is_refused():
    case = square()
    (v, u), bed = case.a.arguments(), fem.Constant(space_of(case).mesh, 1e-2)
    problem = linear((case.a + bed * ufl.dot(u, v) * ufl.dx, case.L, []), subdomain_size=50)
    for value, pattern in ((0.0, "3 free motions"), (-1e-2, "not positive definite")):
        bed.value = 1e-2
        solves(problem)
        bed.value = value
        with refusal(pattern):
            problem.solve()
