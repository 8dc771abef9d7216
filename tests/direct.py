"""The truth that answers are held to: MUMPS's LU, refined in extended precision."""

from mpi4py import MPI

import contextlib

import numpy as np
import scipy.sparse
from petsc4py import PETSc

COMM = MPI.COMM_WORLD
_MATCHING, _ORDERING, _ROOM = 6, 7, 14
_TRIES = [{_ROOM: 100}, *({_ROOM: 100 * 8**k, _MATCHING: 5} for k in range(6))]
"""Delayed pivots can outgrow MUMPS's estimate of its workspace many times over. A weighted matching
then leaves fewer of them."""
_MINIMUM_FILL = {_ORDERING: 2}
"""On small systems, this takes less time than the dissection that MUMPS would choose."""
_SAMPLES = 8
"""LU's error is random from step to step of its refinement. One may be a hundredth of the next."""


def gathered(matrix):
    """The whole matrix, on every rank."""
    shape = matrix.local_size[0], matrix.size[1]
    rows = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape)
    return scipy.sparse.vstack(COMM.allgather(rows), "csr")


def _factored(matrix):
    for controls in _TRIES:
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType("mumps")
        ksp.pc.setFactorSetUpSolverType()
        for control in (_MINIMUM_FILL | controls).items():
            ksp.pc.getFactorMatrix().setMumpsIcntl(*control)
        ksp.setUp()
        if (status := ksp.pc.getFactorMatrix().getMumpsInfog(1)) >= 0:
            return ksp
        ksp.destroy()
    raise AssertionError(f"MUMPS: {status}")


@contextlib.contextmanager
def _whole_system(matrix, is_transposed):
    """The matrix, and a function that solves with its LU.

    Each rank has all of it, since on these small systems MUMPS's messages cost the most.
    """
    rows = gathered(assembled := matrix.convert("aij", PETSc.Mat()))
    rows = rows.T.tocsr() if is_transposed else rows
    csr = rows.indptr, rows.indices, rows.data
    ksp = _factored(whole := PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=MPI.COMM_SELF))
    x, b = whole.createVecs()

    def solve(load):
        b.array_w[:] = load
        ksp.solve(b, x)
        assert ksp.reason > 0, f"MUMPS: {ksp.pc.getFactorMatrix().getMumpsInfog(1)}"
        return x.array_r.copy()

    yield rows, solve
    for part in (ksp, whole, assembled, b, x):
        part.destroy()


def errors_by_field(matrix, b, x, fields=None, is_transposed=False, enough=-1):
    """The relative errors of `x`, the mean of LU's with refinement, and plain LU's.

    An answer whose errors are within `enough` needs no excuse, so LU's are then not sampled.
    """
    fields = np.zeros(x.local_size, int) if fields is None else fields
    load, answer, fields = (np.hstack(COMM.allgather(v)) for v in (b.array_r, x.array_r, fields))

    def norms(v):
        return np.sqrt(np.bincount(fields, v**2))

    def refined(y, steps, precision=float):
        for _ in range(steps):
            y = y + solve(load - rows.astype(precision, copy=False) @ y.astype(precision))
            yield y

    with _whole_system(matrix, is_transposed) as (rows, solve):
        by_lu = [plain := solve(load)]
        for samples in (0, _SAMPLES)[enough < 0 :]:
            if samples:
                _, *by_lu = refined(plain, 1 + samples)
            # In double precision, refinement stalls at an answer that is not true.
            *_, truth = refined(by_lu[-1], 2, np.longdouble)
            sizes = np.maximum(norms(truth), 1e-300)
            if ((errors := norms(answer - truth) / sizes) <= enough).all():
                break
    floor = np.mean([norms(sample - truth) for sample in by_lu], axis=0)
    return COMM.bcast((errors, floor / sizes, norms(plain - truth) / sizes))


def error_of(ksp, b, x):
    return errors_by_field(ksp.getOperators()[0], b, x)[0].item()


def assert_close(ksp, b, x, tolerance, fields=None, is_transposed=False):
    assert ksp.reason > 0, f"Reason {ksp.reason}"
    errors, floor, _ = errors_by_field(
        ksp.getOperators()[0], b, x, fields, is_transposed, tolerance
    )
    assert (errors <= tolerance + 30 * floor).all(), f"Errors {errors}, LU's {floor}"


def assert_as_good_as_lu(matrix, b, x, tolerance, fields=None, is_transposed=False):
    """Plain LU may be right by luck, so its error counts as at least that of its refinements."""
    errors, *by_lu = errors_by_field(matrix, b, x, fields, is_transposed, tolerance)
    allowed = np.maximum(tolerance, 10 * np.maximum(*by_lu))
    assert (errors <= allowed).all(), f"Errors {errors}, refined and plain LU's {by_lu}"


def assert_solved(ksp, b, x, most=30, fields=None, is_transposed=False):
    assert_close(ksp, b, x, 1e-6, fields, is_transposed)
    assert ksp.its <= most
