"""Checks that a matrix is one we can precondition, and is the one that its form describes.

One product with a random vector tests all entries at once. Everything is relative to the magnitudes
of the unknowns, which in a definite matrix are its diagonal.
"""

from mpi4py import MPI

from typing import NamedTuple, Protocol

import numpy as np

from .._core.arrays import Flags, Floats, Ints
from .._core.errors import NumericalError, Objection, free_motions_error
from .._core.matrices import Rows
from .._core.ranks import anywhere, collectively, total
from .._core.threads import Threads
from .._linalg.hashing import fill_scaled_noise
from .space import Space

_MISMATCH = 1e-9
"""A larger difference is an error."""
_ROUNDING = 1e-12
"""A smaller one is no difference."""
NOISE = 1e-14
"""What the rounding of its diagonal may add to a row, however small its other entries are."""
_OVERWHELMING = 1e10
"""A magnitude this many times another can make the entry between them look like rounding."""
_UNSCALED_MISMATCH = 1e-6
"""Where units count, rounding may come near `_MISMATCH`."""


class Matrix(Protocol):
    """It works on owned vectors."""

    rows: Rows
    threads: Threads

    def diagonal(self) -> Floats: ...

    def multiply_off_diagonal(self, x: Floats) -> tuple[Floats, Floats]:
        """(U + L) x and (U − L) x, with U above the diagonal and L below it."""

    def multiply(self, x: Floats, transposed: bool = False) -> Floats: ...

    def row_norms(self, x: Floats, rows: Ints) -> Floats:
        """Of some rows, with each column multiplied by its entry of `x`."""

    def transposed(self) -> "Matrix": ...


class Comparison(NamedTuple):
    place: str | None
    """Where the matrix and the cells differ, on all ranks, if they do."""
    is_exact: bool
    """Whether they agree to rounding."""
    suspects: Ints
    """A few of this rank's rows in which they differ."""


def has_unit_diagonal(comm: MPI.Intracomm, diagonal: Floats) -> bool:
    """Whether the matrix looks as `ksp_diagonal_scale` leaves it."""
    if diagonal.min(initial=1) <= 0:
        diagonal = np.abs(diagonal[diagonal != 0])
    is_unit = 1 - 1e-13 < diagonal.min(initial=1) <= diagonal.max(initial=1) < 1 + 1e-13
    return not anywhere(comm, not is_unit)


def _asymmetry(matrix: Matrix, x: Floats) -> Floats:
    return matrix.multiply(x, transposed=True) - matrix.multiply(x)


class Probe:
    """A random vector, and its product with the off-diagonal part of a matrix.

    Its entries are about the reciprocal roots of the magnitudes, so they also scale an error.

    Attributes:
        objection: Why the matrix cannot be symmetric and definite, if that shows.
        spans_far: Whether some magnitude overwhelms that of a coupled row.
    """

    def __init__(self, space: Space, matrix: Matrix, diagonal: Floats, magnitudes: Floats) -> None:
        self._space, self.diagonal = space, diagonal
        self.objection: Objection | None = None
        self._weights = self._x = np.empty(len(diagonal))
        seed = space.comm.rank
        matrix.threads.map_spans(
            lambda span, _: fill_scaled_noise(seed, magnitudes, span, self._x),
            len(diagonal),
            4 * len(diagonal),
        )
        with np.errstate(all="ignore"):
            self._coupled, skew = matrix.multiply_off_diagonal(self._x)
            self._check_finite()
            self._error = 0.0
            # xᵀ(U − L)x is 0 for a symmetric matrix, but for a few roundings in each row.
            skew, rows = total(
                space.comm, np.array([np.multiply(skew, self._x, out=skew).sum(), len(skew)])
            )
            if not abs(skew) < 2e-15 * np.sqrt(rows):
                self._check_symmetric(matrix)
            self.spans_far = self._spans_far(magnitudes)
            if self.objection is None and self.spans_far:
                self._check_each_row(matrix)
        self._check_diagonal()

    def _check_finite(self) -> None:
        with collectively(self._space.comm):
            if not (is_finite := np.isfinite(self._coupled) & np.isfinite(self.diagonal)).all():
                raise NumericalError(
                    f"The matrix is not finite {self._space.locate(is_finite.argmin())}. Look for "
                    "NaN or infinite material values, or an inverted cell."
                )

    def _check_symmetric(self, matrix: Matrix) -> None:
        asymmetry = np.abs(_asymmetry(matrix, self._x) * self._x)
        self._error = asymmetry.max(initial=0.0)
        if anywhere(self._space.comm, self._error > _MISMATCH):
            self._object_to(asymmetry, matrix)

    def _spans_far(self, magnitudes: Floats) -> bool:
        comm = self._space.comm
        least = comm.allreduce(magnitudes.min(initial=np.inf, where=self.is_coupled), MPI.MIN)
        return anywhere(comm, magnitudes.max(initial=0.0) > _OVERWHELMING * least)

    def _check_each_row(self, matrix: Matrix) -> None:
        """Against its own size. A penalty's column still carries a given value into other rows."""
        sizes = matrix.row_norms(np.ones(len(self._x)), np.arange(len(self._x)))
        asymmetry = np.abs(_asymmetry(matrix, self._space.random())) / np.maximum(sizes, 1e-300)
        if anywhere(self._space.comm, asymmetry.max(initial=0.0) > _UNSCALED_MISMATCH):
            self._object_to(asymmetry, matrix)

    def _object_to(self, asymmetry: Floats, matrix: Matrix) -> None:
        self.objection, self._error = Objection(False, self._space.locate_largest(asymmetry)), 0.0
        sizes = matrix.row_norms(self._x, np.arange(len(self._x)))  # Its rows may have any units.
        self._weights = 1 / np.maximum(sizes, 1e-300)

    def _check_diagonal(self) -> None:
        space = self._space
        if not anywhere(space.comm, self.diagonal.min(initial=1) <= 0):
            return
        if self.objection is None:
            place = space.locate_largest((self.diagonal <= 0).astype(float))
            self.objection = Objection(True, f"its diagonal is not positive {place}")
        is_zero = (self.diagonal == 0) & (self._coupled == 0)
        count = space.comm.allreduce(np.count_nonzero(is_zero))
        with collectively(space.comm):
            if is_zero.any():
                node = is_zero.reshape(-1, space.block_size)[is_zero.argmax() // space.block_size]
                what = (
                    "cells of zero stiffness leave nodes unattached"
                    if node.all()
                    else "a component of the field has no stiffness"
                )
                raise free_motions_error(count, what, space.locate(is_zero.argmax()))

    @property
    def is_coupled(self) -> Flags:
        """Whether each row has more than its diagonal entry."""
        return self._coupled != 0

    def shows_asymmetry(self) -> bool:
        """Even if it is too slight to object to."""
        is_refused = self.objection is not None and not self.objection.is_symmetric
        return is_refused or anywhere(self._space.comm, self._error > NOISE)

    def is_in_scale(self) -> bool:
        """Whether the magnitudes suit the other entries. A pressure's diagonal may be tiny."""
        return not anywhere(self._space.comm, np.abs(self._coupled * self._x).max(initial=0) > 100)

    def sample(self, rows: Ints) -> tuple[Floats, Floats]:
        """The product in some rows, and weights that give those the same units."""
        return self._coupled[rows], np.abs(self._weights[rows])

    def vector(self, is_free: Flags) -> Floats:
        """The local one that the cells are to multiply."""
        x = self._space.spread(self._x)
        x[~is_free] = 0.0
        return x

    def compare(self, product: Floats, diagonal: Floats, rows: Ints) -> Comparison:
        """Check some rows, for which the cells' product and diagonal are whole."""
        space, comm = self._space, self._space.comm
        expected = product[rows] - diagonal[rows] * self._x[rows]
        errors = np.abs((self._coupled[rows] - expected) * self._weights[rows])
        errors = np.nan_to_num(errors, nan=np.inf)
        worst, rank = comm.allreduce((errors.max(initial=self._error), comm.rank), MPI.MAXLOC)
        if worst <= _MISMATCH:
            return Comparison(None, worst < _ROUNDING, rows[:0])
        place = space.locate(rows[errors.argmax()]) if rank == comm.rank else None
        wrong = rows[errors > _ROUNDING]
        return Comparison(comm.bcast(place, rank), False, wrong[:: len(wrong) // 100 + 1])
