"""The last coarse problem, assembled and handed to a PETSc `KSP`."""

from mpi4py import MPI

import functools
import sys
from collections.abc import Callable

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from .._core import tuning
from .._core.arrays import Floats, Ints, offsets_of, ranges
from .._core.communicator import collectively
from .._core.elements import Elements
from .._core.errors import BDDCError, BreakdownError
from .._core.matrices import ElementMatrices
from .._core.ranks import before
from .._core.routes import Route
from .._linalg.assembly import assemble
from .._matrix.views import from_rows
from .._method.formats import SolveMode

_NEGATIVE_PIVOTS = 12
"""The entry of MUMPS's INFOG that counts them."""

_blas = functools.cache(ThreadpoolController)


class DirectSolver:
    """PETSc's solver of the last coarse problem, which by default is MUMPS. All is collective.

    Its PETSc objects are never destroyed by hand, since MUMPS does that collectively. When they are
    dropped, PETSc sets them aside until the next set-up, where all ranks meet.
    """

    def __init__(
        self,
        elements: Elements,
        halves: tuple[ElementMatrices, ...],
        is_definite: bool,
        configure: Callable[[PETSc.KSP], None],
    ) -> None:
        comm, dofs = elements.comm, elements.element_dofs()
        comm.agree()
        PETSc.garbage_cleanup(MPI.Intracomm(comm))
        numbers, first, owned = _global_numbers(elements)
        size = comm.allreduce(owned)
        solver_comm: MPI.Intracomm = comm
        holders = np.repeat(elements.nodes.homes, np.diff(elements.node_offsets))
        if size <= tuning.ONE_RANK_COARSE:
            holders = 0 * holders
            first = 0
            owned = size * (comm.rank == 0)
            solver_comm = MPI.COMM_SELF
        self._route = Route.to(comm, holders[dofs.entries])
        self._rows = self._route.send(numbers[dofs.entries]) - first

        with collectively(comm):
            local = assemble(dofs, halves, len(numbers))
        to_row = Route.to(comm, holders[local.row])
        triplets = [to_row.send(a) for a in (numbers[local.row], numbers[local.col], local.data)]
        triplets[0] = triplets[0] - first
        self._ksp, self._is_parallel = None, size > tuning.ONE_RANK_COARSE
        rows = scipy.sparse.csr_array((triplets[2], triplets[:2]), (owned, size))
        comm.require_room(tuning.BYTES_PER_COPIED_ENTRY * rows.nnz)
        with collectively(comm), _blas().limit(limits=1):
            if owned or self._is_parallel:
                matrix = from_rows(solver_comm, rows)
                matrix.setOption(PETSc.Mat.Option.SYMMETRIC, len(halves) == 1)
                matrix.setOption(PETSc.Mat.Option.SPD, is_definite)
                self._ksp = _factor(matrix, len(halves) == 1, is_definite, configure)
                self._x, self._b = matrix.createVecs()
        self._is_symmetric = len(halves) == 1

    def solve(self, residual: Floats, mode: SolveMode) -> Floats:
        """Turn the coarse elements' shares of a residual into their values of the correction."""
        values = self._route.send(residual)
        if self._ksp is not None:
            self._b.array_w[:] = np.bincount(self._rows, values, self._b.local_size)
            if self._is_parallel:
                self._route.comm.agree()
            try:
                with _blas().limit(limits=1):
                    is_transposed = mode.is_transposed and not self._is_symmetric
                    (self._ksp.solveTranspose if is_transposed else self._ksp.solve)(
                        self._b, self._x
                    )
                values = self._x.array_r[self._rows]
            except PETSc.Error as error:
                # The other ranks wait for an answer. With this one, the solve diverges on all.
                print(f"dolfinx_bddc: the coarse solver failed.\n{error}", file=sys.stderr)
                values = np.full(len(values), np.nan)
        return self._route.back(values)


def _global_numbers(elements: Elements) -> tuple[Ints, int, int]:
    """Number the dofs at their nodes' homes. Also give this home's first number, and its count."""
    route, sizes = Route.to(elements.comm, elements.nodes.homes), np.diff(elements.node_offsets)
    _, copy, which = np.unique(
        route.send(elements.nodes.ids), return_index=True, return_inverse=True
    )
    starts = offsets_of(route.send(sizes)[copy])
    first = before(elements.comm, starts[-1])
    return (
        ranges(route.back(first + starts[which]), sizes).astype(PETSc.IntType),
        first,
        int(starts[-1]),
    )


def _factor(
    matrix: PETSc.Mat, is_symmetric: bool, is_definite: bool, configure: Callable[[PETSc.KSP], None]
) -> PETSc.KSP:
    """Make and set up the `KSP`. A matrix that should be definite and is not is a breakdown."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    pc = ksp.getPC()
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setType("cholesky" if is_symmetric else "lu")
        pc.setFactorSolverType("mumps")
    else:
        pc.setType("redundant")
    try:
        configure(ksp)
    except PETSc.Error as error:
        raise BDDCError(
            f"The coarse solver cannot be set up. Check the pc_bddc_coarse_ options.\n{error}"
        ) from error
    if pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
        raise BDDCError("The coarse solver ran out of memory. Lower pc_bddc_coarse_eqs_limit.")
    is_counted = is_definite and pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps"
    if pc.getFailedReason() or (
        is_counted and pc.getFactorMatrix().getMumpsInfog(_NEGATIVE_PIVOTS)
    ):
        raise BreakdownError("the coarse problem")
    return ksp
