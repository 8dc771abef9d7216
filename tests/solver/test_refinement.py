"""Refinement reaches the answer from an iterate that tells nothing of it."""

from types import SimpleNamespace

import numpy as np
import pytest
from direct import error_of
from support import COMM, hand_built, square

from dolfinx_bddc._api import driver_of
from dolfinx_bddc._core.communicator import private_comm
from dolfinx_bddc._solver.equations import Equations
from dolfinx_bddc._solver.norms import FieldNorms
from dolfinx_bddc._solver.solution import refine


@pytest.mark.parametrize("size", [0.0, 1e30])
def test_from_zero_and_from_noise_that_dwarfs_the_answer(size):
    ksp, b, x = hand_built(square(24), subdomain_size=100)
    ksp.setUp()
    driver, matrix = driver_of(ksp), ksp.getOperators()[0]
    answer = size * np.random.default_rng(COMM.rank).random(x.local_size)
    with driver.operator(matrix, False, (matrix, x, b)) as operator:
        equations = Equations(operator, driver.preconditioner, False, True)
        assert refine(equations, b.array_r, answer, 1e-10, 1000).has_converged
    x.array_w[:] = answer
    assert error_of(ksp, b, x) < 1e-9


def error_after_refining(inverse, error, may_hide_errors):
    """Each rank has two fields of one unknown, the identity, and `inverse` to precondition it."""
    comm = private_comm(COMM)
    equations = SimpleNamespace(
        operator=SimpleNamespace(comm=comm),
        norms=FieldNorms(comm, np.arange(2), np.ones(2)),
        multiply=lambda p, y: np.copyto(y, p),
        precondition=lambda r, z: np.copyto(z, inverse @ r),
        preconditioner=SimpleNamespace(has_null_space=False),
        may_understate=False,
        may_hide_errors=may_hide_errors,
    )
    x = np.add(1.0, error)
    assert refine(equations, np.ones(2), x, 1e-10, 1000).has_converged
    return abs(x - 1).max()


@pytest.mark.parametrize("leak", [1e2, 1e4])
def test_a_loose_correction_that_makes_the_error_grow_is_not_the_last(leak):
    """As with a static pivot, the preconditioner leaks one field's residual into the other."""
    assert error_after_refining(np.array([[1, 0], [leak, 1]]), [1e-9, 0], True) < 3e-10


def test_what_a_loose_correction_hides_from_one_step_is_corrected():
    """One step of GMRES leaves z a thousand times smaller, and the error half as large."""
    inverse = np.array([[1, 500], [1e-3, 1]])
    assert error_after_refining(inverse, np.linalg.solve(inverse, [1e-8, 0]), False) < 3e-10


def test_the_backward_error_shows_what_the_preconditioner_hides():
    assert error_after_refining(np.diag([1, 1e-7]), [0, 1e-4], False) < 3e-10


def test_a_correction_gains_a_digit_even_if_less_would_do():
    """One step of GMRES would reach the tolerance here, with a gain that counts as a stall."""
    assert error_after_refining(np.diag([1, 1.4]), [4e-10, 4e-10], False) < 4e-11
