"""Estimating the error of a solution, field by field, from its true residual.

A Krylov method's own estimate hides the rounding in the preconditioner, and its norm hides a field
with small units. So the residual r = b − A x is computed anew, and z = M⁻¹ r is taken as the error.
"""

from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Floats
from .._core.ranks import total
from .equations import Equations


class Estimate(NamedTuple):
    """The estimated error of an iterate. The last three have an entry for each field."""

    residual: Floats
    correction: Floats
    """M⁻¹ times the residual."""
    norm: float
    """The norm of the whole iterate."""
    absolute: Floats
    sizes: Floats
    """What each field's error is measured against, or inf for a field that is exactly zero."""
    relative: Floats

    @property
    def worst(self) -> float:
        """The largest relative error of a field."""
        return self.relative.max()

    @property
    def overall(self) -> float:
        """The relative error of all fields together."""
        return np.hypot.reduce(self.absolute) / self.norm

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.absolute.sum() + self.norm))


class Estimator:
    """The estimator of errors for one load b, on the user's rows. All its work is collective."""

    def __init__(self, equations: Equations, b: Floats, rtol: float) -> None:
        self._equations, self._b, self._rtol = equations, b, rtol
        self._comm, self._fields = equations.operator.comm, equations.operator.fields
        self._count = 1 + self._comm.allreduce(int(self._fields.max(initial=0)), max)
        self._random = np.random.default_rng(self._comm.rank)

    def estimate(self, x: Floats, takes_second_step: bool) -> Estimate:
        """Estimate the error of x as z = M⁻¹ r, or with a second step as z + M⁻¹ (r − A z)."""
        r = self._b - self._multiply(x)
        z = error = self._precondition(r)
        if takes_second_step:
            error = z + self._precondition(r - self._multiply(z))
        absolute, norms = self._norms(error), self._norms(x)
        sizes = np.where(absolute + norms > 0, np.maximum(absolute, norms), np.inf)
        sizes, norm = np.maximum(sizes, tuning.SMALLEST_FIELD), np.hypot.reduce(norms)
        relative = absolute / sizes
        for field in np.flatnonzero(relative > max(tuning.UNRESOLVED, tuning.LEEWAY * self._rtol)):
            if norm > 0 and self._is_idle(x, field):
                relative[field], sizes[field] = 0.0, sizes[field] / self._rtol
        return Estimate(r, z, norm, absolute, sizes, relative)

    def rounding_floor(self, x: Floats) -> Floats:
        """Estimate what rounding the residual adds to each field's error. LU errs by as much."""
        # Factors of ±1 could cancel exactly, as in a lone stiff bar. These have a variance of 1.
        one, other = self._random.uniform(-1.7, 1.7, (2, len(x)))
        return self._norms(self._precondition(1e-16 * one * self._multiply(other * x)))

    def is_better_than_zero(self, x: Floats) -> bool:
        """Tell whether x has a far smaller preconditioned residual than the zero vector has."""
        left, whole = (self._precondition(r) for r in (self._b - self._multiply(x), self._b))
        return bool(self._norms(left).max() <= tuning.UNRESOLVED**2 * self._norms(whole).max())

    def units(self, estimate: Estimate) -> Floats:
        """Give each row the size of its field, so that a norm weighs all fields alike."""
        return np.where(estimate.sizes < np.inf, estimate.sizes, estimate.sizes.min())[self._fields]

    def _is_idle(self, x: Floats, field: np.integer) -> bool:
        """Tell whether a field does next to nothing in any equation, as a multiplier may."""
        own = self._multiply(x * (self._fields == field))
        others = self._norms(self._b) + self._norms(self._multiply(x) - own)
        return bool((self._norms(own) <= tuning.LEEWAY * self._rtol * others).all())

    def _multiply(self, x: Floats) -> Floats:
        self._equations.multiply(x, y := np.empty(len(x)))
        return y

    def _precondition(self, r: Floats) -> Floats:
        self._equations.precondition(r, z := np.empty(len(r)))
        return z

    def _norms(self, v: Floats) -> Floats:
        """Find the norm of each field, also where its square would overflow or underflow."""
        norms = np.sqrt(self._sums(v * v))
        if tuning.SAFE_TO_SQUARE[0] < norms.min() and norms.max() < tuning.SAFE_TO_SQUARE[1]:
            return norms
        units = np.maximum(self._sums(np.abs(v)), tuning.SMALLEST_FIELD)
        return units * np.sqrt(self._sums((v / units[self._fields]) ** 2))

    def _sums(self, v: Floats) -> Floats:
        return total(self._comm, np.bincount(self._fields, v, self._count).astype(float))
