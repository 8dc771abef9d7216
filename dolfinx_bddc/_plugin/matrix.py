"""A PETSc matrix's own arrays. petsc4py only offers copies, which are as large as our factors."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from .._arrays import Flags, Floats, Ints
from .._errors import BDDCError
from .._kernels.cells import checksum
from .._kernels.multifrontal import Csr
from .._libpetsc import Integer, borrow, call


@contextmanager
def _borrowed(handle: int) -> Iterator[Csr]:
    rows, done = Integer(), ctypes.c_int()
    offsets, columns, values = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    pattern = Integer(0), 0, 0, *map(ctypes.byref, (rows, offsets, columns, done))
    call("MatGetRowIJ", handle, *pattern)
    call("MatSeqAIJGetArrayRead", handle, ctypes.byref(values))
    try:
        ends = borrow(offsets.value, rows.value + 1, PETSc.IntType)
        yield Csr(
            ends,
            borrow(columns.value, ends[-1], PETSc.IntType),
            borrow(values.value, ends[-1], float),
        )
    finally:
        call("MatSeqAIJRestoreArrayRead", handle, ctypes.byref(values))
        call("MatRestoreRowIJ", handle, *pattern)


class Matrix:
    """A context in which to read an assembled matrix, with NumPy arrays for its owned rows.

    Attributes:
        rows: The block between owned dofs.
    """

    def __init__(self, matrix: PETSc.Mat, rows: Ints | None = None) -> None:
        """`rows` are those that this rank is to own, if not the ones that it does."""
        self._matrix, self._rows = matrix, rows

    def __enter__(self) -> "Matrix":
        matrix = self._matrix
        with ExitStack() as stack:
            if matrix.getType() not in ("seqaij", "mpiaij"):
                if not matrix.getType().endswith(("baij", "is", "aij", "nest")):
                    raise BDDCError(
                        f"A matrix of type {matrix.getType()} is not supported. Use aij."
                    )
                matrix = self._matrix = matrix.convert("aij", PETSc.Mat())
                stack.callback(matrix.destroy)
            if self._rows is not None:
                rows = PETSc.IS().createGeneral(self._rows.astype(PETSc.IntType), matrix.comm)
                stack.callback(rows.destroy)
                matrix = self._matrix = matrix.createSubMatrix(rows, rows)
                stack.callback(matrix.destroy)
            handles = [ctypes.c_void_p(matrix.handle)]
            if matrix.getType() == "mpiaij":
                handles.append(ctypes.c_void_p())
                call("MatMPIAIJGetSeqAIJ", matrix.handle, *map(ctypes.byref, handles), None)
            self._blocks = [stack.enter_context(_borrowed(h.value or 0)) for h in handles]
            self.rows = self._blocks[0]
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exit.close()

    def fingerprint(self) -> tuple[np.int64, ...]:
        """Changes when a value on this rank does."""
        return tuple(checksum(block.values.view(np.uint64)) for block in self._blocks)

    def reaches_other_ranks(self) -> Flags:
        """The rows that have a column on another rank."""
        offsets = self._blocks[-1].offsets
        return (offsets[1:] > offsets[:-1]) & (len(self._blocks) > 1)

    def diagonal(self) -> Floats:
        return self._lend(self._matrix.getDiagonal)

    def multiply(self, x: Floats, transposed: bool = False) -> Floats:
        return self._lend(self._matrix.multTranspose if transposed else self._matrix.mult, x)

    def _lend(self, method: Callable[..., object], *inputs: Floats) -> Floats:
        """Lend arrays to PETSc as vectors. The last is the result."""
        size, comm = self._matrix.getSizes()[0], self._matrix.comm
        result = np.empty(size[0])
        with ExitStack() as stack:
            vectors = [PETSc.Vec().createWithArray(a, size, comm=comm) for a in (*inputs, result)]
            for vector in vectors:
                stack.callback(vector.destroy)
            method(*vectors)
        return result
