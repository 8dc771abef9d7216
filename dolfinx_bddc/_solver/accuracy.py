"""Estimating the error of a solution, field by field, from its true residual r = b − A x.

A Krylov method's own estimate hides the rounding in the preconditioner, and its norm hides a field
with small units. So r is computed anew, and measured in two ways. The *forward error* is taken to
be z = M⁻¹ r, which is as good as M is. The *backward error* owes nothing to M: it is the relative
change of the rows of A that would make x exact, and the true error is at least about as large.
"""

from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Floats
from .._linalg.long_vectors import inner
from . import krylov
from .equations import Equations


class Estimate(NamedTuple):
    """The estimated forward error of an iterate. The last three have an entry for each field."""

    residual: Floats
    correction: Floats
    """M⁻¹ times the residual."""
    norm: float
    """The norm of the whole iterate."""
    overall: float
    """The relative error of all fields together."""
    absolute: Floats
    sizes: Floats
    """What each field's error is measured against, or inf for a field that is exactly zero."""
    relative: Floats

    @property
    def worst(self) -> float:
        """The largest relative error of a field."""
        return self.relative.max()

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.absolute.sum() + self.norm))


class Estimator:
    """The estimator of errors for one load b, on the user's rows. All its work is collective."""

    def __init__(self, equations: Equations, b: Floats, rtol: float) -> None:
        self._equations, self._b, self._rtol = equations, b, rtol
        self._comm, self._norms = equations.operator.comm, equations.norms
        self._random = np.random.default_rng(self._comm.rank)

    def estimate(self, x: Floats, takes_second_step: bool) -> Estimate:
        """Estimate the error of x as z = M⁻¹ r, or with a second step as z + M⁻¹ (r − A z)."""
        r = self._b - self._multiply(x)
        z = error = self._precondition(r)
        if takes_second_step:
            error = z + self._precondition(r - self._multiply(z))
        absolute, norms = self._norms(error), self._norms(x)
        sizes = np.where(absolute + norms > 0, np.maximum(absolute, norms), np.inf)
        sizes, norm = np.maximum(sizes, tuning.SMALLEST_FIELD), self._norms.together(norms)
        relative = absolute / sizes
        is_slight = sizes < tuning.LEAST_SHARE**2 * self._norms.as_fields(norm)
        may_be_zero = (relative > tuning.UNRESOLVED) | is_slight
        for field in np.flatnonzero(may_be_zero & (relative > tuning.LEEWAY * self._rtol)):
            if norm > 0 and self._is_idle(x, int(field)):
                relative[field], sizes[field] = 0.0, sizes[field] / self._rtol
        overall = self._norms.together(absolute) / max(norm, tuning.SMALLEST_FIELD)
        return Estimate(r, z, norm, overall, absolute, sizes, relative)

    def backward_error(self, estimate: Estimate, enough: float = 0.0) -> float:
        """Find the root mean square of r_i / ‖A_i· s‖, where s has each field's typical entry.

        The rows' norms come from products with random vectors, which any operator offers. Fewer
        products overstate the result, so they stop once it is below `enough`.
        """
        r, counts = estimate.residual, self._norms.counts(len(estimate.residual))
        if is_singular := self._equations.preconditioner.has_null_space:
            # No x can answer a load's imbalance, and removing it spreads rounding over all rows.
            r = self._multiply(estimate.correction)
        typical = np.where(estimate.sizes < np.inf, estimate.sizes, 0.0) / np.sqrt(counts.clip(1))
        entries, rows = self._norms.on_rows(typical), np.full(len(r), np.finfo(float).tiny)
        for _ in range(tuning.ROW_NORM_SAMPLES):
            np.maximum(rows, np.abs(self._multiply(self._noise() * entries)), out=rows)
            shares = r / (self._comm.allreduce(rows.max(initial=0.0), max) if is_singular else rows)
            error = np.sqrt(self._comm.agree([inner(shares, shares)])[0] / counts.sum())
            if error <= enough:
                break
        return float(error)

    def rounding_floor(self, x: Floats) -> Floats:
        """Estimate what rounding the residual adds to each field's error. LU errs by as much."""
        rounding = 1e-16 * self._noise() * self._multiply(self._noise() * x)
        return self._norms(self._precondition(rounding))

    def is_resolved(self, estimate: Estimate, floor: Floats) -> bool:
        """Tell whether an iterate has a right digit, and rounding leaves room for one."""
        of_rounding = self._norms.together(floor / tuning.LEEWAY)
        return (
            estimate.overall < tuning.UNRESOLVED and of_rounding < tuning.UNRESOLVED * estimate.norm
        )

    def understatement(self, estimate: Estimate) -> float:
        """Find the factor by which z falls short of the error, by solving A e = r roughly."""
        error, z = np.zeros(len(self._b)), estimate.correction.copy()
        stop = self._rough_stop(estimate)
        size = stop.norm(z)
        krylov.iterate(krylov.Method.GMRES, self._equations, error, estimate.residual, stop, z)
        return stop.norm(error) / size if size else 1.0

    def worst_understatement(self, estimate: Estimate) -> float:
        """Estimate ‖A⁻¹ M‖, which bounds that factor for any residual, or give inf.

        A mode that has all but lost its stiffness leaves no trace in r. But it is about 1 / √n of
        a random z, so GMRES has to find it, and its smallest singular value tells how soft it is.
        """
        z, stop = self._noise() * self.units(estimate), self._rough_stop(estimate)
        rtol = stop.rtol / np.sqrt(self._norms.counts(len(z)).sum())
        return krylov.norm_of_inverse(self._equations, z, stop._replace(rtol=rtol))

    def units(self, estimate: Estimate) -> Floats:
        """Give each row the size of its field, so that a norm weighs all fields alike.

        A field that counts as zero has no size but that of its rounding, and so gets that of all.
        """
        is_zero = (estimate.sizes == np.inf) | ((estimate.relative == 0) & (estimate.absolute > 0))
        as_all = self._norms.as_fields(estimate.norm)
        return self._norms.on_rows(np.where(is_zero, as_all, estimate.sizes))

    def _rough_stop(self, estimate: Estimate) -> krylov.Stop:
        return krylov.Stop(self._comm, tuning.PROBE_RTOL, tuning.RESTART - 1, self.units(estimate))

    def _is_idle(self, x: Floats, field: int) -> bool:
        """Tell whether a field does next to nothing in any equation, as a multiplier may."""
        own = self._multiply(self._norms.only(x, field))
        others = self._norms(self._b) + self._norms(self._multiply(x) - own)
        return bool((self._norms(own) <= tuning.LEEWAY * self._rtol * others).all())

    def _noise(self) -> Floats:
        """Draw factors with a variance of 1. Those of ±1 could cancel exactly, as in a lone bar."""
        return self._random.uniform(-1.7, 1.7, len(self._b))

    def _multiply(self, x: Floats) -> Floats:
        self._equations.multiply(x, y := np.empty(len(x)))
        return y

    def _precondition(self, r: Floats) -> Floats:
        self._equations.precondition(r, z := np.empty(len(r)))
        return z


def is_recurrence_sound(iteration: krylov.Iteration, rtol: float, norm: float) -> bool:
    """Tell whether an iteration's own M⁻¹ r speaks for a solution of this norm.

    A first step that dwarfs the solution loosens the tolerance, and leaves its rounding behind.
    """
    return max(iteration.error / max(rtol, 1e-300), iteration.first_error) <= tuning.LEEWAY * norm
