"""A PETSc matrix's own arrays. petsc4py only offers copies, which are as large as our factors."""

from mpi4py import MPI

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._core.arrays import Floats, Ints
from .._core.errors import BDDCError
from .._core.libpetsc import Integer, borrow, call
from .._core.matrices import Border, Csr, Rows
from .._core.routes import Route
from .._core.threads import Threads
from .._fem.space import Space
from .._linalg.csr import add_off_diagonal_products, add_products, add_squares, find_diagonal
from .._method.motions import NullSpace

_BY_ROWS = "seqaij", "mpiaij"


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


def _blocks(matrix: PETSc.Mat) -> tuple[list[int], Ints]:
    """The block of owned columns and, on several ranks, the other with its global columns."""
    if matrix.getType() == "seqaij":
        return [matrix.handle], np.empty(0, np.int64)
    own = ctypes.c_void_p()
    foreign = ctypes.c_void_p()
    columns = ctypes.c_void_p()
    count = Integer()
    call("MatMPIAIJGetSeqAIJ", matrix.handle, *map(ctypes.byref, (own, foreign, columns)))
    call("MatGetSize", foreign.value or 0, None, ctypes.byref(count))
    return [own.value or 0, foreign.value or 0], borrow(
        columns.value, count.value, PETSc.IntType
    ).astype(np.int64)


def lend(matrix: PETSc.Mat, method: Callable[..., object], *inputs: Floats) -> Floats:
    """Lend arrays to a method of a matrix as vectors. Its last argument is the result."""
    size = matrix.getSizes()[0]
    result = np.empty(size[0])
    with ExitStack() as stack:
        vectors = [
            PETSc.Vec().createWithArray(a, size, comm=matrix.comm) for a in (*inputs, result)
        ]
        for vector in vectors:
            stack.callback(vector.destroy)
        method(*vectors)
    return result


def from_rows(comm: MPI.Intracomm, rows: scipy.sparse.csr_array) -> PETSc.Mat:
    """A square matrix, of which this rank has some."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ([rows.shape] * 2, csr=csr, comm=comm)


class Matrix:
    """A context in which to read an assembled matrix, in the layout of a space's owned dofs."""

    def __init__(self, matrix: PETSc.Mat, space: Space, threads: Threads) -> None:
        self._matrix, self._space, self.threads = matrix, space, threads
        self.rows, self._exit = Rows(), ExitStack()
        self.border: Border | None = None
        self._transposed: Matrix | None = None

    def __enter__(self) -> "Matrix":
        space, kind = self._space, self._matrix.getType()
        with self._exit:
            if kind not in _BY_ROWS:
                if not kind.endswith(("baij", "is", "aij", "nest")):
                    raise BDDCError(f"A matrix of type {kind} is not supported. Use aij.")
                self._replace(self._matrix.convert("aij", PETSc.Mat()))
            if unknowns := space.global_unknowns:
                self.border = self._border(unknowns.size)
                self._restrict(self._matrix.getOwnershipRange()[0] + unknowns.others)
            if space.adoption:
                self._restrict(space.adoption.rows)
            self._borrow()
            self._exit = self._exit.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._exit.close()

    def transposed(self) -> "Matrix":
        """A copy, which lasts as long as this context."""
        if self._transposed is None:
            copy = self._transposed = Matrix(self._matrix, self._space, self.threads)
            self._exit.push(copy)
            copy._replace(self._matrix.transpose(PETSc.Mat()))
            copy._borrow()
        return self._transposed

    def row_norms(self, x: Floats, rows: Ints) -> Floats:
        squares = np.zeros(len(x))
        theirs = ForeignColumns(self._space.comm, self._matrix, _blocks(self._matrix)[1]).of(x)
        _add_rows(add_squares, self.rows.own, x, rows, squares, self.threads)
        if len(theirs):
            _add_rows(add_squares, self.rows.foreign, theirs, rows, squares, self.threads)
        return np.sqrt(squares[rows])

    def diagonal(self) -> Floats:
        own, diagonal = self.rows.own, np.empty(self._space.owned)
        self.threads.map_spans(
            lambda span, _: find_diagonal(own, span, diagonal), len(diagonal), len(own.values)
        )
        return diagonal

    def multiply_off_diagonal(self, x: Floats) -> tuple[Floats, Floats]:
        columns, results = _blocks(self._matrix)[1], (np.zeros(len(x)), np.zeros(len(x)))
        theirs = ForeignColumns(self._space.comm, self._matrix, columns).of(x)
        first_upper = np.searchsorted(columns, self._matrix.getOwnershipRange()[0])

        def add(span: tuple[int, int], _: None) -> None:
            add_off_diagonal_products(self.rows.own, -1, x, span, *results)
            if len(columns):
                add_off_diagonal_products(self.rows.foreign, first_upper, theirs, span, *results)

        self.threads.map_spans(add, len(x), len(self.rows.own.values))
        return results

    def multiply(self, x: Floats, transposed: bool = False) -> Floats:
        return lend(
            self._matrix, self._matrix.multTranspose if transposed else self._matrix.mult, x
        )

    def _replace(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        self._exit.callback(matrix.destroy)

    def _restrict(self, rows: Ints) -> None:
        chosen = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), self._matrix.comm)
        self._exit.callback(chosen.destroy)
        self._replace(self._matrix.createSubMatrix(chosen, chosen))

    def _borrow(self) -> None:
        handles, columns = _blocks(self._matrix)
        own, *foreign = (self._exit.enter_context(_borrowed(handle)) for handle in handles)
        ghosts = self._space.local_dofs(columns, self._matrix.getOwnershipRange()[0])
        self.rows = Rows(own, foreign[0] if foreign else Csr(), ghosts)

    def _border(self, count: int) -> Border:
        space = self._space
        units = [space.outward(np.append(np.zeros(space.owned), row)) for row in np.eye(count)]
        columns, rows = (
            np.array([space.inward(self.multiply(unit, flag)) for unit in units])
            for flag in (False, True)
        )
        return Border(columns[:, :-count], rows[:, :-count], rows[:, -count:])


class ForeignColumns:
    """The way to a vector's entries in some columns that other ranks own."""

    def __init__(self, comm: MPI.Intracomm, matrix: PETSc.Mat, columns: Ints) -> None:
        starts = matrix.getOwnershipRanges()
        self._route = Route.to(comm, np.searchsorted(starts, columns, side="right") - 1)
        self._asked = self._route.send(columns) - starts[comm.rank]

    def of(self, x: np.ndarray) -> np.ndarray:
        return self._route.back(x[self._asked])


class RowProducts:
    """Products with some rows of a matrix, which PETSc only offers with a copy of them."""

    def __init__(
        self, matrix: PETSc.Mat, space: Space, threads: Threads, is_transposed: bool
    ) -> None:
        self._matrix, self._threads, self._is_transposed = matrix, threads, is_transposed
        self._handles, columns = (
            _blocks(matrix)
            if matrix.getType() in _BY_ROWS and not is_transposed
            else ([], np.empty(0, int))
        )
        self._foreign = ForeignColumns(space.comm, matrix, columns)

    def add(self, rows: Ints, x: Floats, y: Floats) -> None:
        """`y[rows] += A[rows] @ x`."""
        if not self._handles:
            product = self._matrix.multTranspose if self._is_transposed else self._matrix.mult
            y[rows] += lend(self._matrix, product, x)[rows]
        for handle, known in zip(self._handles, (x, self._foreign.of(x)), strict=False):
            with _borrowed(handle) as csr:
                _add_rows(add_products, csr, known, rows, y, self._threads)


def _add_rows(
    loop: Callable[..., None], csr: Csr, x: Floats, rows: Ints, y: Floats, threads: Threads
) -> None:
    work = len(rows) * len(csr.values) // len(csr.offsets)
    threads.map(lambda part, _: loop(csr, x, part, y), rows, work, [None] * threads.number)


def null_space(
    operator: PETSc.Mat, matrix: PETSc.Mat, inward: Callable[[Floats], Floats]
) -> NullSpace:
    """The one that is attached to the operator, or else to the preconditioning matrix."""
    (size, whole), rows = matrix.getSizes()[0], []
    of_operator, of_matrix = operator.getNullSpace(), matrix.getNullSpace()
    if attached := of_operator or of_matrix:
        rows = [vector.array_r for vector in attached.getVecs()]
        rows += [np.full(size, whole**-0.5)] * attached.hasConstant()
    vectors = np.array([inward(row) for row in rows]) if rows else np.empty((0, 0))
    return NullSpace(vectors, bool(of_operator), bool(of_matrix))
