"""Checks that a matrix is one we can precondition, and is the one that its form describes.

One product with a random vector tests all entries at once. Everything is relative to the diagonal.
"""

from mpi4py import MPI

import numpy as np

from .._arrays import Flags, Floats, Ints
from .._errors import BDDCError, NumericalError
from .._fem import forms
from .._fem.space import Space
from .._ranks import collectively
from .matrix import Matrix

_MISMATCH = 1e-9
"""A larger difference is an error."""
_ROUNDING = 1e-12
"""A smaller one is no difference."""


def random_vector(space: Space, seed: int = 0) -> Floats:
    return np.random.default_rng([seed, space.comm.rank]).random(space.owned) - 0.5


def free_motions_error(count: int | str, what: str, place: str) -> NumericalError:
    return NumericalError(
        f"The matrix is singular: {count} free motion{'' if count == 1 else 's'}, because {what} "
        f"{place}. Add supports or stiffness there, or attach a null space to the matrix with "
        "`setNullSpace`."
    )


def precision_error(place: str = "") -> NumericalError:
    return NumericalError(
        f"The matrix is singular to working precision{place and ' '}{place}: its softest motion "
        "costs less than the rounding of its stiffest. The body is too slender, or its contrast "
        "too high, for double precision. Use beam or shell elements, fewer cells, or a lower "
        "contrast."
    )


def mismatch_error(place: str) -> BDDCError:
    return BDDCError(
        f"The matrix and the form differ {place}. Pass the form and the `bcs` that the matrix was "
        "assembled from, and assemble again after a change. Only the diagonal may be edited: "
        "multi-point constraints are not supported."
    )


def not_definite_error(evidence: str) -> NumericalError:
    return NumericalError(
        f"The matrix is not positive definite: {evidence}. Look for a negative modulus, a buckled "
        "or nearly buckled state (take a smaller step) or a saddle-point form (use fieldsplit)."
    )


class Probe:
    """A random vector, and its product with the off-diagonal part of a matrix."""

    def __init__(self, space: Space, matrix: Matrix, diagonal: Floats) -> None:
        self._space, self.diagonal = space, diagonal
        self._is_partial = matrix.reaches_other_ranks()
        with np.errstate(all="ignore"):
            self._scale = 1 / np.sqrt(np.abs(self.diagonal))
            self._scale[~np.isfinite(self._scale)] = 1.0
            self._x = random_vector(space) * self._scale
            product = matrix.multiply(self._x)
            asymmetry = np.abs(product - matrix.multiply(self._x, transposed=True)) * self._scale
            self._coupled = product - self.diagonal * self._x
        self._check_finite(product)
        self._check_symmetric(asymmetry)
        self._check_diagonal()
        self._error = asymmetry.max(initial=0.0)

    def _check_finite(self, product: Floats) -> None:
        with collectively(self._space.comm):
            if not (is_finite := np.isfinite(product)).all():
                raise NumericalError(
                    f"The matrix is not finite {self._space.locate(is_finite.argmin())}. Look for "
                    "NaN or infinite material values, or an inverted cell."
                )

    def _check_symmetric(self, asymmetry: Floats) -> None:
        with collectively(self._space.comm):
            if asymmetry.max(initial=0.0) > _MISMATCH:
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
        count = space.comm.allreduce(int(is_zero.sum()))
        with collectively(space.comm):
            if is_zero.any():
                node = is_zero.reshape(-1, space.block_size)[is_zero.argmax() // space.block_size]
                what = (
                    "cells of zero stiffness leave nodes unattached"
                    if node.all()
                    else "a component of the field has no stiffness"
                )
                raise free_motions_error(count, what, space.locate(is_zero.argmax()))

    def odd_rows(self) -> Flags:
        """Those that look clamped, and those that the interiors' elimination does not see whole."""
        return (np.abs(self._coupled) * self._scale < 1e-15) | self._is_partial

    def compare(
        self, matrices: forms.CellMatrices, is_free: Flags, is_covered: Flags
    ) -> tuple[Ints, Floats, bool] | str:
        """Check the clamped rows, and those for which all cells' matrices are given.

        Returns:
            The latter, what was added to their diagonal, and whether all else agrees to rounding.
            Or, on all ranks, a place where they differ.
        """
        space, owned = self._space, self._space.owned
        product, diagonal = forms.multiply(space, matrices, space.spread(self._x) * is_free)
        rows = np.flatnonzero(is_covered[:owned] | ~is_free[:owned])
        expected = np.where(is_free[rows], product[rows] - diagonal[rows] * self._x[rows], 0.0)
        errors = np.abs(self._coupled[rows] - expected) * self._scale[rows]
        worst, rank = space.comm.allreduce(
            (np.nan_to_num(errors, nan=np.inf).max(initial=self._error), space.comm.rank),
            MPI.MAXLOC,
        )
        if worst > _MISMATCH:
            place = space.locate(rows[errors.argmax()]) if rank == space.comm.rank else None
            return space.comm.bcast(place, rank)
        rows = rows[is_free[rows]]
        return rows, self.diagonal[rows] - diagonal[rows], worst < _ROUNDING
