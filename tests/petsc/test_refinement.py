"""Refinement reaches the answer from an iterate that tells nothing of it."""

import numpy as np
import pytest
from direct import error_of
from petsc4py import PETSc
from support import COMM, destroying, hand_built, square

from dolfinx_bddc._petsc.refinement import Refinement


@pytest.mark.parametrize("size", [0.0, 1e30])
def test_from_zero_and_from_noise_that_dwarfs_the_answer(size):
    ksp, b, x = hand_built(square(24), subdomain_size=100)

    def precondition(residual):
        with destroying(b.duplicate(), x.duplicate()) as (r, z):
            r.array_w[:] = residual
            ksp.pc.apply(r, z)
            return z.array_r.copy()

    x.array_w[:] = size * np.random.default_rng(COMM.rank).random(x.local_size)
    matrix, fields = ksp.getOperators()[0], np.zeros(x.local_size, int)
    with Refinement(matrix, False, precondition, fields, b, x) as task:
        assert task.reach(1e-10, 1000, True)
    x.array_w[:] = task.x
    assert error_of(ksp, b, x) < 1e-9


def error_after_refining(inverse, error, is_exact):
    """Each rank has two fields of one unknown, the identity, and `inverse` to precondition it."""
    identity = PETSc.Mat().createAIJ([(2, None)] * 2, nnz=1, comm=COMM)
    identity.assemble()
    identity.shift(1.0)
    with destroying(identity, *identity.createVecs()) as (_, x, b):
        b.set(1.0)
        x.array_w[:] = np.add(1, error)
        with Refinement(identity, False, lambda r: inverse @ r, np.arange(2), b, x) as task:
            assert task.reach(1e-10, 1000, is_exact)
    return abs(task.x - 1).max()


@pytest.mark.parametrize("leak", [1e2, 1e4])
def test_a_loose_correction_that_makes_the_error_grow_is_not_the_last(leak):
    """As with a nudged pivot, the preconditioner leaks one field's residual into the other."""
    assert error_after_refining(np.array([[1, 0], [leak, 1]]), [1e-9, 0], False) < 3e-10


def test_what_a_loose_correction_hides_from_one_step_is_corrected():
    """One step of GMRES leaves z a thousand times smaller, and the error half as large."""
    inverse = np.array([[1, 500], [1e-3, 1]])
    assert error_after_refining(inverse, np.linalg.solve(inverse, [1e-8, 0]), True) < 3e-10
