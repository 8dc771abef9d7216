"""DOLFINx's `NewtonSolver` is written in C++, and drops the exceptions of a preconditioner."""

import warnings

import numpy as np
import pytest
from dolfinx.fem import petsc
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc
from support import COMM, DIRECT, neo_hookean_residual, options, prefix

import dolfinx_bddc

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def newton_solver(chosen, attach=True, block=None):
    residual, u, bcs, weight = block or neo_hookean_residual()
    weight.value = 0.1
    kind = getattr(petsc, "NewtonSolverNonlinearProblem", petsc.NonlinearProblem)
    problem = kind(residual, u, bcs)
    solver = NewtonSolver(COMM, problem)
    solver.krylov_solver.setOptionsPrefix(name := prefix())
    for option, value in chosen.items():
        PETSc.Options(name)[option] = value
    solver.krylov_solver.setFromOptions()
    if attach:
        dolfinx_bddc.attach(solver.krylov_solver, problem.a, bcs)
    return solver, u


def fails(solver, u):
    try:
        return not solver.solve(u)[1]
    except RuntimeError:
        return solver.error_on_nonconvergence


def messages_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        action()
    return [str(warning.message) for warning in caught]


def test_the_same_steps_as_with_lu():
    block = neo_hookean_residual()  # One mesh: a partitioner may split the next one differently.
    (ours, u), (direct, _) = (
        newton_solver(options(), True, block),
        newton_solver(DIRECT, False, block),
    )
    steps, expected = direct.solve(u), u.copy()
    u.x.array[:] = 0
    assert ours.solve(u) == steps
    np.testing.assert_allclose(u.x.array, expected.x.array, atol=1e-8)


@pytest.mark.parametrize(
    ("extra", "attach", "expected"),
    [({}, False, "call dolfinx_bddc.attach"), ({"levels": -1}, True, "pc_bddc_levels")],
)
def test_a_mistake_is_told_once(extra, attach, expected):
    solver, u = newton_solver(options(**extra), attach)
    (message,) = messages_of(lambda: fails(solver, u) or pytest.fail("It converged"))
    assert expected in message


@pytest.mark.parametrize("raises", [True, False])
def test_each_numerical_failure_is_told_once_and_the_step_can_be_cut(raises):
    solver, u = newton_solver(options())
    solver.error_on_nonconvergence, solver.max_it = raises, 8

    def fail_thrice():
        for _ in range(3):
            u.interpolate(lambda x: np.array([0 * x[0], -0.6 * x[1]]))
            assert fails(solver, u)

    messages = messages_of(fail_thrice)
    assert ["not positive definite" in message for message in messages] == [True] * 3
    u.x.array[:] = 0
    assert solver.solve(u)[1]
