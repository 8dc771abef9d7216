"""The last coarse problem, assembled and handed to a PETSc `KSP`."""

from mpi4py import MPI

import functools
import sys
from collections.abc import Callable

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from .._arrays import Floats, Ints, Ragged, offsets_of, ranges
from .._elements import Elements
from .._errors import BDDCError, BreakdownError
from .._kernels.cells import list_triplets
from .._kernels.multifrontal import Stiffness
from .._ranks import Route, collectively, rank_offsets

_ONE_RANK = 50_000
"""A problem up to this size is solved on one rank. That takes fewer messages, and gives the same
bits in every run, which parallel MUMPS does not."""

_NEGATIVE_PIVOTS = 12

_blas = functools.cache(ThreadpoolController)


class DirectSolver:
    """Its PETSc objects are never destroyed by hand, since MUMPS does that collectively.

    When they are dropped, PETSc sets them aside until the next set-up, where all ranks meet.
    """

    def __init__(
        self, elements: Elements, stiffness: Stiffness, configure: Callable[[PETSc.KSP], None]
    ) -> None:
        comm, dofs = elements.comm, elements.element_dofs()
        PETSc.garbage_cleanup(comm)
        numbers, offsets = _global_numbers(elements)
        size, solver_comm = int(offsets[-1]), comm
        if size <= _ONE_RANK:
            offsets[1:], solver_comm = size, MPI.COMM_SELF
        holders = np.searchsorted(offsets, numbers, side="right") - 1
        self._route = Route.to(comm, holders[dofs.entries])
        self._rows = self._route.send(numbers[dofs.entries]) - offsets[comm.rank]

        with collectively(comm):
            local = _assemble_locally(dofs, stiffness.matrices, len(numbers))
        to_row = Route.to(comm, holders[local.row])
        triplets = [to_row.send(a) for a in (numbers[local.row], numbers[local.col], local.data)]
        triplets[0] = triplets[0] - offsets[comm.rank]
        owned = int(offsets[comm.rank + 1] - offsets[comm.rank])
        self._ksp = None
        with collectively(comm), _blas().limit(limits=1):
            if owned or size > _ONE_RANK:
                matrix = _matrix(solver_comm, (owned, size), *triplets)
                self._ksp, (self._x, self._b) = _factor(matrix, configure), matrix.createVecs()

    def solve(self, residual: Floats) -> Floats:
        values = self._route.send(residual)
        if self._ksp is not None:
            self._b.array_w[:] = np.bincount(self._rows, values, self._b.local_size)
            try:
                with _blas().limit(limits=1):
                    self._ksp.solve(self._b, self._x)
                values = self._x.array_r[self._rows]
            except PETSc.Error as error:
                # The other ranks wait for an answer. With this one, the solve diverges on all.
                print(f"dolfinx_bddc: the coarse solver failed.\n{error}", file=sys.stderr)
                values = np.full(len(values), np.nan)
        return self._route.back(values)


def _global_numbers(elements: Elements) -> tuple[Ints, Ints]:
    """Number the dofs at their nodes' homes, and say where each home's numbers start."""
    route, sizes = Route.to(elements.comm, elements.nodes.homes), np.diff(elements.node_offsets)
    _, first, which = np.unique(
        route.send(elements.nodes.ids), return_index=True, return_inverse=True
    )
    starts = offsets_of(route.send(sizes)[first])
    offsets = rank_offsets(elements.comm, starts[-1])
    numbers = ranges(route.back(offsets[elements.comm.rank] + starts[which]), sizes)
    return numbers.astype(PETSc.IntType), offsets


def _assemble_locally(dofs: Ragged, matrices: Floats, size: int) -> scipy.sparse.coo_array:
    rows, columns = np.empty((2, len(matrices)), np.int32)
    list_triplets(dofs, rows, columns)
    half = scipy.sparse.csr_array((matrices, (rows, columns)), shape=(size, size))
    whole = (half + half.T).tocoo()
    whole.data[whole.row == whole.col] /= 2
    return whole


def _matrix(
    comm: MPI.Intracomm, size: tuple[int, int], rows: Ints, columns: Ints, values: Floats
) -> PETSc.Mat:
    owned = scipy.sparse.csr_array((values, (rows, columns)), shape=size)
    csr = owned.indptr.astype(PETSc.IntType), owned.indices.astype(PETSc.IntType), owned.data
    matrix = PETSc.Mat().createAIJ([size, size], csr=csr, comm=comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def _factor(matrix: PETSc.Mat, configure: Callable[[PETSc.KSP], None]) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    pc = ksp.getPC()
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setType("cholesky")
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
    is_mumps = pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps"
    if pc.getFailedReason() or (is_mumps and pc.getFactorMatrix().getMumpsInfog(_NEGATIVE_PIVOTS)):
        raise BreakdownError("the coarse problem")
    return ksp
