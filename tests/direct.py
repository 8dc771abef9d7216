"""The truth that answers are held to: MUMPS's LU, refined in extended precision."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

COMM = MPI.COMM_WORLD
_ROOMS = [100 * 8**k for k in range(6)]
"""Extra workspace in percent. Delayed pivots can outgrow MUMPS's estimate many times over."""
_SAMPLES = 8
"""LU's error is random from step to step of its refinement. One may be a hundredth of the next."""


def gathered(matrix):
    """The whole matrix, on every rank."""
    shape = matrix.local_size[0], matrix.size[1]
    rows = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape)
    return scipy.sparse.vstack(COMM.allgather(rows), "csr")


def _factored(matrix):
    for room in _ROOMS:
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.pc.setType("lu")
        ksp.pc.setFactorSolverType("mumps")
        ksp.pc.setFactorSetUpSolverType()
        ksp.pc.getFactorMatrix().setMumpsIcntl(14, room)
        ksp.setUp()
        if (status := ksp.pc.getFactorMatrix().getMumpsInfog(1)) >= 0:
            return ksp
        ksp.destroy()
    raise AssertionError(f"MUMPS: {status}")


def _solutions(matrix, b, is_transposed, samples):
    """Plain LU's, some of the best that refining it in double precision gets, and the truth.

    Each rank solves the whole system, since on these small ones MUMPS's messages cost the most.
    """
    rows = gathered(assembled := matrix.convert("aij", PETSc.Mat()))
    rows, load = rows.T.tocsr() if is_transposed else rows, np.hstack(COMM.allgather(b.array_r))
    csr = rows.indptr, rows.indices, rows.data
    ksp = _factored(whole := PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=MPI.COMM_SELF))
    (change, r), x = whole.createVecs(), np.zeros(len(load))

    def refined(residual):
        r.array_w[:] = residual
        ksp.solve(r, change)
        assert ksp.reason > 0, f"MUMPS: {ksp.pc.getFactorMatrix().getMumpsInfog(1)}"
        x[:] += change.array_r
        return x[slice(*b.owner_range)].copy()

    by_lu = [refined(load - rows @ x) for _ in range(1 + samples + bool(samples))]
    for _ in range(2):  # In double precision, refinement stalls at an answer that is not true.
        truth = refined(load - rows.astype(np.longdouble) @ x.astype(np.longdouble))
    for part in (ksp, whole, assembled, r, change):
        part.destroy()
    return by_lu[0], by_lu[-samples:], truth


def errors_by_field(matrix, b, x, fields=None, is_transposed=False, enough=-1):
    """The relative errors of `x`, the mean of LU's with refinement, and plain LU's.

    An answer whose errors are within `enough` needs no excuse, so LU's are then not sampled.
    """
    fields = np.zeros(x.local_size, int) if fields is None else fields
    count = 1 + COMM.allreduce(fields.max(initial=0), max)

    def norms(v):
        return np.sqrt(COMM.allreduce(np.bincount(fields, v**2, count)))

    for samples in (0, _SAMPLES)[enough < 0 :]:
        plain, by_lu, truth = _solutions(matrix, b, is_transposed, samples)
        sizes = np.maximum(norms(truth), 1e-300)
        if ((errors := norms(x.array_r - truth) / sizes) <= enough).all():
            break
    floor = np.mean([norms(sample - truth) for sample in by_lu], axis=0)
    return errors, floor / sizes, norms(plain - truth) / sizes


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
