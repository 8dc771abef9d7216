"""Refinement reaches the answer from an iterate that tells nothing of it."""

import numpy as np
import pytest
from direct import error_of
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
