"""Checking by one product an answer that Cholesky factors gave, whether exact ones or BDDC's.

The diagonal D stands in for the norms of the rows. What fails here goes on to `accuracy.py`.
"""

import numpy as np

from .._core import tuning
from .._core.arrays import Floats, Ints
from .._linalg.long_vectors import combine, inner
from .equations import Equations


class QuickCheck:
    """What the true residual r = b − A x tells about x. Making one is collective.

    If an iteration saw only some rows, `iterated_rows` lists them. Exact factors iterate on none.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, equations: Equations, b: Floats, x: Floats, iterated_rows: Ints | None = None
    ) -> None:
        # Only two vectors are made, since this comes when the most memory is in use.
        norms, diagonal, r = equations.norms, _diagonal(equations), np.empty(len(x))
        stiff = inner(x, np.multiply(diagonal, x, out=r))
        equations.multiply(x, r)
        combine(1.0, b, -1.0, r)
        scaled, size = np.divide(r, diagonal, out=diagonal), norms.together(norms(x))
        error = norms.together(norms(scaled)) / max(size, tuning.SMALLEST_FIELD)
        self._backward_error = error if size < np.inf else np.nan

        along, unseen = inner(x, r), 0.0
        if iterated_rows is not None:
            r[iterated_rows] = 0.0
            unseen = inner(r, scaled)
        sums = equations.operator.comm.agree([unseen, stiff, inner(x, b), along, len(x)])
        unseen, self._stiff, work, along, self._rows = sums
        self._work, self._along = abs(work), abs(along)
        self._drift = np.sqrt(unseen / self._stiff)
        # The solution bounds κ from below, by xᵀ D x / xᵀ A x, where the factors' estimate is low.
        estimate = equations.preconditioner.factors.condition
        self._condition = np.fmax(self._stiff / self._work, estimate)

    @property
    @np.errstate(all="ignore")
    def error_if_exact(self) -> float:
        """The estimated error that exact factors leave, or inf if x does not fit to rounding.

        If the residual is mere rounding, it is like a random load, of which about 1 / √n lies along
        the softest mode. A larger one may come from an asymmetry, and lie along it whole.
        """
        error = self._backward_error
        spread = np.sqrt(self._rows) if error <= tuning.ROUNDING_OF_ROW else 1.0
        magnification = max(1.0, self._condition / spread)
        return float(error * magnification) if error <= tuning.STABLE else np.inf

    @np.errstate(all="ignore")
    def confirms(self, rtol: float) -> bool:
        """Tell whether x meets a tolerance that the solve claims to have reached.

        By the paper's theory M⁻¹ r is no smaller than the error, if r was the true residual. With
        the condition number κ:

        1. The backward error must be within the tolerance.
        2. κ times rounding must not be a large error.
        3. The rows that the iteration did not see must hold no more than rounding, or so little
           that κ times it is within the tolerance.
        4. The error along x, xᵀ r / xᵀ A x, must be within the tolerance or be that of rounding.
           An asymmetry of a few roundings passes for rounding in each row, and adds up there.
        5. That speaks for the softest modes only if x has some of them. If not, even rounding must
           leave them within the tolerance.
        """
        allowed, condition = max(tuning.LEEWAY * rtol, tuning.STABLE), self._condition
        is_stable = self._backward_error <= allowed and condition < tuning.HIGH_CONDITION
        is_clean = self._drift <= tuning.ROUNDING_OF_ROW or self._drift * condition <= allowed
        is_unbiased = self._along <= max(allowed * self._work, tuning.BIAS_OF_ROW * self._stiff)
        is_soft = self._stiff >= tuning.SOFT_SHARE * condition * self._work
        is_seen = is_soft or tuning.ROUNDING_OF_ROW * condition / np.sqrt(self._rows) <= allowed
        return bool(is_stable and is_clean and is_unbiased and is_seen)


def _diagonal(equations: Equations) -> Floats:
    """Copy the matrix's diagonal, from the factors if they have kept it. Collective."""
    is_same = equations.operator.is_identity_map and not equations.is_stale
    kept = equations.preconditioner.factors.diagonal if is_same else None
    return equations.operator.diagonal if kept is None else kept.copy()
