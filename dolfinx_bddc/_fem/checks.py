"""Checks that a matrix is one we can precondition, and is the one that its form describes.

One product with a random vector tests all entries at once. Everything is relative to the diagonal.
"""

from mpi4py import MPI

from typing import NamedTuple, Protocol

import numpy as np

from .._core.arrays import Flags, Floats, Ints
from .._core.errors import BDDCError, NumericalError, free_motions_error, not_definite_error
from .._core.matrices import Rows
from .._core.ranks import collectively, total
from .space import Space

_MISMATCH = 1e-9
"""A larger difference is an error."""
_ROUNDING = 1e-12
"""A smaller one is no difference."""


class Matrix(Protocol):
    """It works on owned vectors."""

    rows: Rows

    def diagonal(self) -> Floats: ...

    def multiply_halves(self, x: Floats) -> tuple[Floats, Floats]:
        """(U + L) x and (U − L) x, with U above the diagonal and L below it."""

    def multiply(self, x: Floats, transposed: bool = False) -> Floats: ...


class Comparison(NamedTuple):
    place: str | None
    """Where the matrix and the cells differ, on all ranks, if they do."""
    is_exact: bool
    """Whether they agree to rounding."""
    rows: Ints
    edits: Floats
    """What was added to the diagonal of those rows after assembly."""


class Probe:
    """A random vector, and its product with the off-diagonal part of a matrix.

    Its entries are about the reciprocal roots of the diagonal, so they also scale an error.
    """

    def __init__(self, space: Space, matrix: Matrix) -> None:
        self._space, self.diagonal = space, matrix.diagonal()
        with np.errstate(all="ignore"):
            self._x = np.abs(self.diagonal)
            if not 0 < self._x.min(initial=1) <= self._x.max(initial=1) < np.inf:
                self._x[~np.isfinite(self._x) | (self._x == 0)] = 1.0
            np.sqrt(self._x, out=self._x)
            noise = space.random()
            noise += np.copysign(0.5, noise)
            np.divide(noise, self._x, out=self._x)
            del noise
            self._coupled, skew = matrix.multiply_halves(self._x)
            self._check_finite()
            self._error = 0.0
            # xᵀ(U − L)x is 0 for a symmetric matrix, but for a few roundings in each row.
            skew, rows = total(
                space.comm, np.array([np.multiply(skew, self._x, out=skew).sum(), len(skew)])
            )
            if not abs(skew) < 2e-15 * np.sqrt(rows):
                self._check_symmetric(matrix)
        self._check_diagonal()

    def _check_finite(self) -> None:
        with collectively(self._space.comm):
            if not (is_finite := np.isfinite(self._coupled) & np.isfinite(self.diagonal)).all():
                raise NumericalError(
                    f"The matrix is not finite {self._space.locate(is_finite.argmin())}. Look for "
                    "NaN or infinite material values, or an inverted cell."
                )

    def _check_symmetric(self, matrix: Matrix) -> None:
        asymmetry = matrix.multiply(self._x, transposed=True) - matrix.multiply(self._x)
        asymmetry = np.abs(asymmetry * self._x)
        self._error = asymmetry.max(initial=0.0)
        with collectively(self._space.comm):
            if self._error > _MISMATCH:
                also = " It is not positive definite either." if self.diagonal.min() <= 0 else ""
                raise BDDCError(
                    f"The matrix is not symmetric {self._space.locate(asymmetry.argmax())}.{also} "
                    "Give the symmetric part of the form as `P`, and use GMRES."
                )

    def _check_diagonal(self) -> None:
        space, is_zero = self._space, self.diagonal == 0
        with collectively(space.comm):
            if (is_bad := (self.diagonal < 0) | (is_zero & (self._coupled != 0))).any():
                raise not_definite_error(
                    f"its diagonal is not positive {space.locate(is_bad.argmax())}"
                )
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

    def uncoupled_rows(self) -> Ints:
        """Those that look clamped."""
        return np.flatnonzero(self._coupled == 0)

    def vector(self, is_free: Flags) -> Floats:
        """The local one that the cells are to multiply."""
        x = self._space.spread(self._x)
        x[~is_free] = 0.0
        return x

    def compare(
        self, product: Floats, diagonal: Floats, is_free: Flags, is_covered: Flags
    ) -> Comparison:
        """Check the clamped rows, and those for which the cells' product and diagonal are whole."""
        space, comm = self._space, self._space.comm
        rows = np.flatnonzero(is_covered | ~is_free[: space.owned])
        expected = np.where(is_free[rows], product[rows] - diagonal[rows] * self._x[rows], 0.0)
        errors = np.nan_to_num(np.abs((self._coupled[rows] - expected) * self._x[rows]), nan=np.inf)
        worst, rank = comm.allreduce((errors.max(initial=self._error), comm.rank), MPI.MAXLOC)
        place = None
        if worst > _MISMATCH:
            place = comm.bcast(
                space.locate(rows[errors.argmax()]) if rank == comm.rank else None, rank
            )
        rows = rows[is_free[rows]]
        return Comparison(place, worst < _ROUNDING, rows, self.diagonal[rows] - diagonal[rows])
