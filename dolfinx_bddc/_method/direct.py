"""The last coarse problem, assembled and handed to a PETSc `KSP`."""

import functools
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
        numbers, owned, self._size = _global_numbers(elements)
        if self._size == 0:
            return
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes([(owned, self._size)] * 2)
        matrix.setType("aij")
        with collectively(comm):
            local = _assemble_locally(dofs, stiffness.matrices, len(numbers))
        matrix.setPreallocationCOO(numbers[local.row], numbers[local.col])
        matrix.setValuesCOO(local.data)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._x, self._b = matrix.createVecs()
        self._torn = PETSc.Vec().createSeq(len(dofs.entries), comm=PETSc.COMM_SELF)
        places = PETSc.IS().createGeneral(numbers[dofs.entries], comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._x, places, self._torn, None)
        self._ksp = _factor(matrix, configure)

    def solve(self, residual: Floats) -> Floats:
        if self._size == 0:
            return residual
        self._torn.array_w[:] = residual
        self._b.zeroEntries()
        self._scatter.scatter(self._torn, self._b, addv=True, mode=PETSc.ScatterMode.REVERSE)
        with _blas().limit(limits=1):
            self._ksp.solve(self._b, self._x)
        self._scatter.scatter(self._x, self._torn)
        return self._torn.array_r.copy()


def _global_numbers(elements: Elements) -> tuple[Ints, int, int]:
    """Number the dofs at their nodes' homes. Also count those here, and all."""
    route, sizes = Route.to(elements.comm, elements.nodes.homes), np.diff(elements.node_offsets)
    _, first, which = np.unique(route.send(elements.nodes.ids), return_index=True, return_inverse=True)
    starts = offsets_of(route.send(sizes)[first])
    offsets = rank_offsets(elements.comm, starts[-1])
    numbers = ranges(route.back(offsets[elements.comm.rank] + starts[which]), sizes)
    return numbers.astype(PETSc.IntType), int(starts[-1]), int(offsets[-1])


def _assemble_locally(dofs: Ragged, matrices: Floats, size: int) -> scipy.sparse.coo_array:
    rows, columns = np.empty((2, len(matrices)), np.int32)
    list_triplets(dofs, rows, columns)
    half = scipy.sparse.csr_array((matrices, (rows, columns)), shape=(size, size))
    whole = (half + half.T).tocoo()
    whole.data[whole.row == whole.col] /= 2
    return whole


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
        with _blas().limit(limits=1):
            configure(ksp)
    except PETSc.Error as error:
        raise BDDCError(
            f"The coarse solver cannot be set up. Check the pc_bddc_coarse_ options.\n{error}"
        ) from error
    is_mumps = pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps"
    with collectively(matrix.comm.tompi4py()):
        if pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            raise BDDCError("The coarse solver ran out of memory. Lower pc_bddc_coarse_eqs_limit.")
        negative_pivots = pc.getFactorMatrix().getMumpsInfog(12) if is_mumps else 0
        if pc.getFailedReason() or negative_pivots:
            raise BreakdownError("the coarse problem")
    return ksp
