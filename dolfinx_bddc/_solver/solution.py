"""Solving with a given preconditioner, and deciding whether the answer counts as converged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Floats
from .._core.diagnoses import Diagnosis, MissedTolerance, RoundingFloor
from .._core.phases import event
from .._core.ranks import anywhere
from .._linalg.long_vectors import is_finite
from .accuracy import Estimate, Estimator, is_recurrence_sound
from .equations import Equations
from .krylov import Iteration, Method, Outcome, Stop, iterate
from .preconditioner import Proof
from .quick_check import QuickCheck

_LAST_STALL = 2
"""After this many corrections in a row without a gain, no other follows."""


class Request(NamedTuple):
    """What the caller asks of a solve that stands in for LU's."""

    rtol: float
    may_reduce: bool
    needs_fixed_inverse: bool
    """Whether one linear map for all loads matters more than the last digits, as for modes."""
    is_interrupted: Callable[[], bool]


def solve(
    equations: Equations,
    b: Floats,
    x: Floats,
    request: Request,
) -> Iteration:
    """Stand in for a direct solver: solve from zero, and then check the answer. Collective."""
    if equations.is_exact:
        return _solve_exactly(equations, b, x, request)
    rtol = request.rtol / (tuning.EIGENSOLVER_DIGITS if request.needs_fixed_inverse else 1)
    method = Method.GMRES if equations.is_for_gmres else Method.CG
    max_steps = tuning.RESTART if equations.is_for_gmres else tuning.MOST_STEPS
    stop = Stop(equations.operator.comm, rtol, max_steps, None, request.is_interrupted)
    is_reduced = request.may_reduce and equations.can_reduce(method)
    with event("Apply"):
        first = _iterate_from_zero(equations, method, b, x, stop, is_reduced)
    if first.outcome is Outcome.INTERRUPTED:
        return first
    most = tuning.MOST_STEPS
    if first.outcome is Outcome.OUT_OF_STEPS and equations.has_many_negative_modes:
        if first.error * tuning.HOPELESS_GAIN > first.first_error:
            return first
        most = tuning.MOST_CORRECTION_STEPS
    if method is Method.CG and _has_sound_estimate(equations, first, rtol, norm := stop.norm(x)):
        rows = equations.preconditioner.factors.interface_rows if is_reduced else None
        if QuickCheck(equations, b, x, rows).confirms(rtol):
            return first._replace(error=first.error / norm)
    return refine(equations, b, x, rtol, most).after(first.steps)


@np.errstate(all="ignore")
def refine(equations: Equations, b: Floats, x: Floats, rtol: float, max_steps: int) -> Iteration:
    """Check an answer in each field, and correct it in place while that is needed. Collective.

    Each round estimates the error from the true residual, and `_verdict` says whether to stop. If
    not, GMRES solves for the error, with each field divided by its size. The result's `error` is
    the last estimate, relative to the worst field.
    """
    estimator, steps, stalls = Estimator(equations, b, rtol), 0, 0
    with event("Refine"):
        estimate = estimator.estimate(x, takes_second_step=equations.may_hide_errors)
        understatement = _understatement(equations, estimator, estimate)
        if understatement > tuning.TOO_STALE and equations.is_stale:
            return Iteration(Outcome.STALLED, 0)
        aim = rtol / max(1.0, understatement)
        while True:
            stalls = _LAST_STALL if steps >= max_steps else stalls
            if outcome := _verdict(estimator, x, estimate, rtol, aim, stalls):
                return Iteration(outcome, steps, estimate.worst)
            gain = _gain_to_ask(estimate, aim, is_thorough=stalls > 0)
            steps += _correct(equations, x, estimator, estimate, gain, max_steps - steps)
            # GMRES can make z small and leave the error, which again only a second step shows.
            last, estimate = estimate, estimator.estimate(x, takes_second_step=True)
            stalls = 0 if _has_gained(last, estimate) else stalls + 1


def diagnose_solve(
    equations: Equations, result: Iteration, rtol: float, may_turn_exact: Callable[[bool], bool]
) -> Diagnosis | None:
    """Say why other factors should try again, if a solve's result calls for that."""
    preconditioner = equations.preconditioner
    if result.outcome is Outcome.INTERRUPTED:
        return None
    if result.has_converged:
        is_high = result.outcome is Outcome.AT_ROUNDING_FLOOR
        is_high &= result.error > max(tuning.HIGH_FLOOR, rtol / tuning.THOROUGH)
        if is_high and may_turn_exact(False):
            return RoundingFloor(f"rounding leaves an error of about {result.error:.0e}")
        return None
    if equations.operator.is_separate:
        return MissedTolerance(equations.is_stale)
    known = equations.is_stale, preconditioner.is_symmetrised, may_turn_exact(True)
    has_fields = len(preconditioner.field_weights) > 1
    return MissedTolerance(*known, equations.has_many_negative_modes, has_fields)


def _understatement(equations: Equations, estimator: Estimator, estimate: Estimate) -> float:
    """Find the factor by which M⁻¹ r may fall short of the error."""
    if not (equations.may_understate and estimate.is_finite and estimate.norm > 0):
        return 1.0
    if equations.preconditioner.has_null_space:  # That may not be a new matrix's.
        return np.inf if equations.is_stale else estimator.understatement(estimate)
    if equations.may_hide_modes:
        return estimator.worst_understatement(estimate)
    return estimator.understatement(estimate)


def _verdict(
    estimator: Estimator, x: Floats, estimate: Estimate, rtol: float, aim: float, stalls: int
) -> Outcome | None:
    """Decide whether a solve counts as converged. None asks for another correction.

    The forward error must be within `aim` or at the floor that rounding sets, and the backward
    error within `rtol`. `stalls` counts the last corrections that have not gained.
    """
    is_last = stalls >= _LAST_STALL
    if not estimate.is_finite:
        return Outcome.NOT_FINITE
    outcome, allowed = Outcome.CONVERGED, max(tuning.LEEWAY * rtol, tuning.STABLE)
    if (is_large := estimate.relative > tuning.LEEWAY * aim).any():
        floor = estimator.rounding_floor(x)
        if not estimator.is_resolved(estimate, floor):
            return Outcome.STALLED if is_last else None
        outcome = Outcome.AT_ROUNDING_FLOOR
        if not (estimate.absolute < tuning.LEEWAY * floor)[is_large].all():
            if not is_last:
                return None
            allowed = tuning.STABLE  # No answer of LU's fits the equations better.
        elif estimate.worst > min(tuning.HIGH_FLOOR, tuning.FAR * aim):
            # The floor is known too roughly to excuse so large an error, unless a correction has
            # been tried, with a preconditioner that hides nothing.
            if not stalls:
                return None
            if tuning.TOO_STALE * aim <= rtol:
                allowed = tuning.STABLE
    if estimator.backward_error(estimate, allowed) <= allowed:
        return outcome
    return Outcome.STALLED if is_last else None


@np.errstate(all="ignore")
def is_proven(equations: Equations) -> bool:
    """Tell whether exact factors need no more checks. Collective.

    They must have passed at the first try with the user's first load, which has each field's true
    size, and then with a random one, which reaches every unknown.
    """
    proofs, way = equations.preconditioner.proofs, equations.operator.is_transposed
    if way in proofs and proofs[way].holds is None:
        sizes = np.sqrt(np.abs(equations.operator.diagonal))
        noise = np.random.default_rng(equations.operator.comm.rank).random(len(sizes)) - 0.5
        equations.precondition(b := sizes * noise, x := np.empty(len(b)))
        proofs[way] = proofs[way]._replace(holds=_error_if_stable(equations, b, x) < np.inf)
    return way in proofs and bool(proofs[way].holds)


@np.errstate(all="ignore")
def _solve_exactly(equations: Equations, b: Floats, x: Floats, request: Request) -> Iteration:
    """Apply exact factors, and check the answer unless they are proven."""
    preconditioner, way = equations.preconditioner, equations.operator.is_transposed
    with event("Apply"):
        equations.precondition(b, x)
    if is_proven(equations) and not anywhere(preconditioner.factors.comm, not is_finite(x)):
        return Iteration(Outcome.CONVERGED, 1, preconditioner.proofs[way].error)
    is_plain = preconditioner.is_plain_inverse and equations.operator.is_identity_map
    error = np.inf
    if request.needs_fixed_inverse:
        # An eigensolver's forward error does not matter, since it lies along the modes sought.
        error = _error_if_stable(equations, b, x)
    elif is_plain and equations.is_plain_cholesky:
        # No correction improves on Cholesky's factors if they leave mere rounding in every row.
        check = QuickCheck(equations, b, x, iterated_rows=np.empty(0, int))
        if check.error_if_exact <= request.rtol or check.confirms(request.rtol):
            error = check.error_if_exact
    if error < np.inf:
        result = Iteration(Outcome.CONVERGED, 0, error)
    else:
        result = refine(equations, b, x, request.rtol, tuning.MOST_STEPS)
    if is_plain and preconditioner.may_be_proven and result.has_converged and result.error > 0:
        preconditioner.proofs.setdefault(way, Proof(False if result.steps else None, result.error))
    return result.after(1)


@np.errstate(all="ignore")
def solve_as_lu_does(
    equations: Equations, b: Floats, x: Floats, max_steps: int
) -> tuple[Iteration, float]:
    """Iterate until the equations hold to rounding, and also give the rate of convergence.

    Such an answer is as good as LU's whatever the preconditioner was, so that needs no probe.
    """
    with event("Apply"):
        equations.precondition(b, x)
        comm, units = equations.operator.comm, equations.norms.units(x)
        stop = Stop(comm, tuning.TO_ROUNDING, max_steps, units, patience=tuning.FIRST_OLD_STEPS)
        first_size = stop.norm(x)
        result = iterate(Method.GMRES, equations, x, _residual(equations, b, x), stop).after(1)
    rate, error = float(np.divide(result.error, stop.norm(x)) ** (1 / result.steps)), np.inf
    # A solution that has outgrown its first guess may be that of a matrix that is now singular.
    is_near = result.has_converged and stop.norm(x) <= tuning.TOO_STALE * first_size
    if is_near and (error := _error_if_stable(equations, b, x)) == np.inf:
        stop, change = stop._replace(rtol=tuning.LAST_DIGITS), np.zeros(len(x))
        r = _residual(equations, b, x)
        result = iterate(Method.GMRES, equations, change, r, stop).after(result.steps)
        error = _error_if_stable(equations, b, np.add(x, change, out=x))
    outcome = Outcome.CONVERGED if error < tuning.HIGH_FLOOR else Outcome.STALLED
    return Iteration(outcome, result.steps, error), rate


def _error_if_stable(equations: Equations, b: Floats, x: Floats) -> float:
    """Estimate the error of an answer that fits the equations to rounding, or else give inf."""
    if equations.is_plain_cholesky:
        return QuickCheck(equations, b, x).error_if_exact
    estimator = Estimator(equations, b, tuning.TO_ROUNDING)
    estimate = estimator.estimate(x, takes_second_step=False)
    if estimate.is_finite and estimator.backward_error(estimate, tuning.STABLE) <= tuning.STABLE:
        return estimate.worst
    return np.inf


def _residual(equations: Equations, b: Floats, x: Floats) -> Floats:
    equations.multiply(x, r := np.empty(len(x)))
    return np.subtract(b, r, out=r)


@np.errstate(all="ignore")
def _iterate_from_zero(
    equations: Equations, method: Method, b: Floats, x: Floats, stop: Stop, is_reduced: bool
) -> Iteration:
    system = equations.reduced(method, b) if is_reduced else None
    if system:
        system.start(x, is_guess=False)
        system.multiply_iterate(x, r := np.empty(len(x)))
        np.subtract(b, r, out=r)
        stop = stop._replace(rtol=equations.reduced_rtol(method, stop.rtol))
    else:
        x.fill(0.0)
        r = b.copy()
    (system or equations).precondition(r, z := np.empty(len(x)))
    if len(equations.norms.weights) > 1:
        stop = stop._replace(units=equations.norms.units(x + z))
    iteration = iterate(method, system or equations, x, r, stop, z)
    if system:
        system.finish(x)
    return iteration


def _has_sound_estimate(equations: Equations, cg: Iteration, rtol: float, norm: float) -> bool:
    """Tell whether CG's own estimate needs only the quick check, as with Cholesky and one field."""
    if not (cg.has_converged and equations.is_well_founded) or len(equations.norms.weights) > 1:
        return False
    low, high = tuning.SAFE_TO_SQUARE
    return low < norm < high and is_recurrence_sound(cg, rtol, norm)


def _has_gained(last: Estimate, estimate: Estimate) -> bool:
    """Tell whether a correction paid. An iterate that is mostly error shrinks along with it."""
    return estimate.worst < last.worst / tuning.GAIN or estimate.norm < last.norm / tuning.GAIN


def _gain_to_ask(estimate: Estimate, aim: float, is_thorough: bool) -> float:
    """Choose the relative tolerance of a correction."""
    if estimate.worst <= tuning.LEEWAY * aim:  # Then it is the backward error that is too large.
        return tuning.THOROUGH
    is_resolved = estimate.worst <= tuning.UNRESOLVED
    most = tuning.CORRECTION_RTOL if is_resolved else tuning.UNRESOLVED_RTOL
    needed = aim / estimate.worst * (tuning.THOROUGH if is_thorough else 1.0)
    # Asked for less than it is judged by, a sound correction would pass for a stalled one.
    return max(most, min(needed, 1 / (tuning.LEEWAY * tuning.GAIN)))


def _correct(
    equations: Equations,
    x: Floats,
    estimator: Estimator,
    estimate: Estimate,
    rtol: float,
    max_steps: int,
) -> int:
    """Solve for the error of x, add it to x, and count the iterations."""
    max_steps = min(max_steps, tuning.MOST_CORRECTION_STEPS)
    stop = Stop(equations.operator.comm, rtol, max_steps, estimator.units(estimate))
    change = np.zeros(len(x))
    iteration = iterate(
        Method.GMRES, equations, change, estimate.residual, stop, estimate.correction
    )
    x += change
    return max(iteration.steps, 1)
