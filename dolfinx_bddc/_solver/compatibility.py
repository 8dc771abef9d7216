"""The null space of a matrix that has none attached, and the compatibility of loads with it.

As with a direct solver, A x = b can be solved only for a *balanced* load: yᵀ b = 0 for each null
vector y of Aᵀ. The matrix that is factored is H = A + springs at the fixing nodes. For any z, the
vector z − H⁻¹ A z is a null vector of A, and the same with transposes gives those of Aᵀ.
"""

import numpy as np

from .._core import tuning
from .._core.arrays import Floats
from .._core.errors import NumericalError
from .._core.ranks import total
from .._method.factors import Inverse
from .._method.fixing import FixedMatrix
from .._method.null_space import is_null, orthonormal, project_out
from .._method.problem import Space, System
from . import krylov


class NullSpace:
    """The null vectors of a matrix and of its transpose, to rounding. All work is collective.

    Attributes:
        right: Orthonormal rows that span the null space of the matrix.
        left: Orthonormal rows that span that of its transpose.
    """

    def __init__(
        self, space: Space, matrix: FixedMatrix, inverse: Inverse, rough: Floats, message: str
    ) -> None:
        """`rough` has rows near the null vectors, and `message` describes them to the user."""
        self._comm, self._message, self._sizes = space.comm, message, matrix.fields.magnitudes
        self._is_free, bases = matrix.system.is_free[: space.owned], []
        for is_transposed in (False, True)[: 2 - matrix.system.classification.is_symmetric]:
            rows = np.array([self._improved(z, matrix, inverse, is_transposed) for z in rough])
            for _ in range(2):
                rows = orthonormal(space.comm, rows, np.ones(space.owned))
            bases.append(rows)
        self.right, self.left = bases[0], bases[-1]
        self._uncertainties = [
            np.array([self._uncertainty(z, space.random(), inverse, bool(turn)) for z in rows])
            for turn, rows in enumerate(bases)
        ]
        self._largest_load = np.zeros(len(self.right))

    def is_of(self, system: System) -> bool:
        """Tell whether a new matrix has the same null vectors."""
        is_symmetric = system.classification.is_symmetric
        if is_symmetric != (self.left is self.right):
            return False
        sizes = np.maximum(np.abs(system.diagonal), self._sizes * (system.diagonal == 0))
        return all(
            is_null(self._comm, z, system.multiply(z, bool(turn)), sizes, tuning.INHERITED_RESIDUAL)
            for turn, rows in enumerate((self.right, self.left)[: 2 - is_symmetric])
            for z in rows
        )

    def is_balanced(self, load: Floats, is_transposed: bool) -> bool:
        """Tell whether a load is orthogonal to the null vectors, as far as those are known."""
        rows = self.right if is_transposed else self.left
        uncertainty, sizes = self._uncertainties[0 if is_transposed else -1], np.abs(load)
        imbalance, size, allowed = total(
            self._comm, np.array([rows @ load, np.abs(rows) @ sizes, uncertainty @ sizes])
        )
        if (np.abs(imbalance) > allowed + tuning.CANCELLED_LOAD * self._largest_load).any():
            return False
        self._largest_load = np.fmax(self._largest_load, size)
        return True

    def refusal(self) -> NumericalError:
        """Make the error for a load that is not balanced."""
        return NumericalError(f"{self._message} As it is, the load is not balanced.")

    def warning(self) -> str:
        """Word the warning for a load that is balanced."""
        return (
            f"{self._message.partition('. Add')[0]}. A balanced load is solved for all the same, "
            "and the solution has none of that motion."
        )

    def _improved(
        self, rough: Floats, matrix: FixedMatrix, inverse: Inverse, is_transposed: bool
    ) -> Floats:
        """Turn a rough null vector z into z − H⁻¹ A z."""
        z, system = rough * self._is_free, krylov.Functions(matrix.multiply, inverse, is_transposed)
        stop = krylov.Stop(self._comm, tuning.NULL_RTOL, tuning.NULL_STEPS, self._sizes**-0.5)
        residual = -matrix.system.multiply(z, is_transposed)
        krylov.iterate(krylov.Method.GMRES, system, z, residual, stop)
        return z

    def _uncertainty(
        self, z: Floats, random: Floats, inverse: Inverse, is_transposed: bool
    ) -> Floats:
        """Estimate how far each entry of a null vector may be off.

        At a high contrast, the rounding of the matrix itself moves it most.
        """
        noise = inverse(tuning.IMBALANCE_NOISE * random * self._sizes * z, is_transposed)
        noise = project_out(self._comm, self.left if is_transposed else self.right, noise)
        square, count = total(self._comm, np.array([z**2 @ self._sizes, len(z)]))
        floor = tuning.IMBALANCE_FLOOR * np.sqrt(square / count / self._sizes)
        return (tuning.IMBALANCE * np.abs(z) + np.abs(noise) + floor) * self._is_free
