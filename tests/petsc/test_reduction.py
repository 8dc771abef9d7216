"""Iterating on the interface changes neither the answer nor what "converged" means."""

import gallery
import numpy as np
import pytest
from petsc4py import PETSc
from support import hand_built, linear, solves, square


def norm_of(pc, residual, norm):
    correction = residual.duplicate()
    pc.apply(residual, correction)
    norms = {"unpreconditioned": residual.norm, "preconditioned": correction.norm}
    return norms.get(norm, lambda: residual.dot(correction) ** 0.5)()


@pytest.mark.parametrize("reduce", [True, False])
def test_the_solution_equals_a_direct_solve(reduce):
    solves(gallery.fibres(48), reduce_to_interface=reduce)


@pytest.mark.parametrize("norm", ["preconditioned", "unpreconditioned", "natural"])
@pytest.mark.parametrize("guess", [False, True])
def test_it_stops_at_the_first_iterate_that_meets_the_tolerance(norm, guess):
    ksp, b, x = hand_built(square(48), ksp_norm_type=norm, ksp_rtol=1e-5, adaptive_threshold=0)
    (matrix, _), load = ksp.getOperators(), b.copy()
    ksp.setInitialGuessNonzero(guess)

    def remaining():
        x.array_w[:] = np.cos(np.arange(*x.owner_range))
        ksp.solve(b, x)
        return norm_of(ksp.getPC(), b - matrix @ x, norm)

    last, reference = remaining(), norm_of(ksp.getPC(), b, norm)
    assert last == pytest.approx(ksp.getResidualNorm(), rel=1e-4)
    assert last <= 1e-5 * reference
    ksp.setTolerances(max_it=ksp.its - 1)
    assert remaining() > 1e-5 * reference
    assert b.equal(load)
    assert ksp.getOperators()[0] == matrix
    assert ksp.getInitialGuessNonzero() == guess


def test_the_matrix_is_not_used_in_the_iteration():
    products = []
    for reduce in (True, False):
        problem = solves(square(), reduce_to_interface=reduce)
        types = []
        context = problem.solver.getPC().getPythonContext()
        apply = context.apply
        context.apply = lambda pc, x, y, f=apply, t=types: (
            t.append(pc.getOperators()[0].getType()),
            f(pc, x, y),
        )
        problem.solve()
        del context.apply
        products.append(set(types))
    assert products[0] == {"python"}
    assert "python" not in products[1]


def test_a_converged_guess_takes_no_iteration():
    problem = solves(square(), ksp_initial_guess_nonzero=True)
    assert solves(problem).solver.its == 0


def test_a_monitor_sees_whole_iterates():
    problem, gaps = linear(square(), ksp_norm_type="unpreconditioned", ksp_rtol=1e-7), []

    def monitor(ksp, _, norm):
        gaps.append((problem.b - problem.A @ ksp.buildSolution()).norm() / norm)

    problem.solver.setMonitor(monitor)
    solves(problem)
    problem.solver.monitorCancel()
    np.testing.assert_allclose(gaps, 1, rtol=1e-2)


def test_a_solve_that_raises_leaves_a_working_solver():
    ksp, b, x = hand_built(square(), ksp_error_if_not_converged=True)
    matrix, poisoned = ksp.getOperators()[0], b.copy()
    poisoned.array[:] = np.nan
    with pytest.raises(PETSc.Error):
        ksp.solve(poisoned, x)
    assert ksp.getOperators()[0] == matrix
    assert not ksp.getInitialGuessNonzero()
