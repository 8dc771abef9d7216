"""Solving with a given preconditioner, and deciding whether the answer counts as converged."""

from collections.abc import Callable

import numpy as np

from .._core import tuning
from .._core.arrays import Floats
from .._core.phases import event
from .accuracy import Estimate, Estimator
from .equations import Equations, Operator
from .krylov import Iteration, Method, Outcome, Stop, iterate
from .preconditioner import Preconditioner


def solve(
    operator: Operator,
    preconditioner: Preconditioner,
    b: Floats,
    x: Floats,
    rtol: float,
    may_reduce: bool,
    is_interrupted: Callable[[], bool],
) -> Iteration:
    """Stand in for a direct solver: iterate from zero, and then check the answer. Collective."""
    is_definite = preconditioner.classification.is_definite
    is_for_cg = is_definite and operator.is_current and not preconditioner.factors.excess_inertia
    method, max_steps = (
        (Method.CG, tuning.MOST_STEPS) if is_for_cg else (Method.GMRES, tuning.RESTART)
    )
    equations = Equations(operator, preconditioner, not is_for_cg, is_balanced=True)
    stop = Stop(operator.comm, rtol, max_steps, None, is_interrupted)
    with event("Apply"):
        first = _iterate_from_zero(equations, method, b, x, stop, may_reduce)
    if first.outcome is Outcome.INTERRUPTED:
        return first
    if is_for_cg and first.has_converged and _is_trusted(equations, x, first.error, stop):
        return first
    rest = refine(equations, b, x, rtol, tuning.MOST_STEPS)
    return rest._replace(steps=first.steps + rest.steps)


@np.errstate(all="ignore")
def refine(equations: Equations, b: Floats, x: Floats, rtol: float, max_steps: int) -> Iteration:
    """Check an answer in each field, and correct it in place while that is needed. Collective.

    Each round estimates the error from the true residual, and `_verdict` says whether to stop. If
    not, GMRES solves for the error, with each field divided by its size.
    """
    if equations.has_negative_modes:
        rtol /= tuning.NEGATIVE_MODE_SAFETY
    # Static pivoting turns a small error in a displacement into a large one in the pressure of
    # M⁻¹ r, which GMRES cancels with a wrong pressure. Only a second step shows that.
    has_static_pivots = equations.may_have_static_pivots
    estimator, last, steps = Estimator(equations, b, rtol), None, 0
    was_thorough = has_been_thorough = False
    with event("Refine"):
        while True:
            # A second step also shows what a loose correction left, but it magnifies rounding.
            is_loose = steps > 0 and not has_been_thorough
            estimate = estimator.estimate(x, has_static_pivots or is_loose)
            is_stalled = steps >= max_steps or not _has_gained(last, estimate)
            is_thorough = is_stalled and not was_thorough and steps < max_steps
            is_thorough = is_thorough and estimate.worst <= tuning.UNRESOLVED
            if outcome := _verdict(estimator, x, estimate, rtol, is_stalled, not is_thorough):
                break
            aim = rtol / estimate.worst * (tuning.THOROUGH if is_thorough else 1.0)
            steps += _correct(equations, x, estimator, estimate, aim, max_steps - steps)
            last, was_thorough = estimate, is_thorough
            has_been_thorough |= is_thorough
        # The factors of an earlier matrix miss that this one is singular, and x may then be huge.
        if not (equations.operator.is_current or estimator.is_better_than_zero(x)):
            outcome = Outcome.STALLED
    return Iteration(outcome, steps)


def _verdict(
    estimator: Estimator,
    x: Floats,
    estimate: Estimate,
    rtol: float,
    is_stalled: bool,
    is_last: bool,
) -> Outcome | None:
    """Decide whether a solve counts as converged. None asks for another correction.

    `is_stalled` says that the last correction gained little, and `is_last` that none may follow
    one that did.
    """
    if not estimate.is_finite:
        return Outcome.NOT_FINITE
    is_large = estimate.relative > tuning.LEEWAY * rtol
    if not is_large.any():
        return Outcome.CONVERGED
    if estimate.overall < tuning.UNRESOLVED:
        leeway = tuning.LEEWAY * (tuning.STALLED_LEEWAY if is_stalled else 1)
        if (estimate.absolute < leeway * estimator.rounding_floor(x))[is_large].all():
            return Outcome.AT_ROUNDING_FLOOR
    if not (is_stalled and is_last):
        return None
    # A field that stays all error, while the whole is right, is zero.
    is_zero = estimate.overall <= rtol and (estimate.relative[is_large] > tuning.UNRESOLVED).all()
    is_near = estimate.worst < tuning.STALLED_LEEWAY * rtol
    return Outcome.AT_ROUNDING_FLOOR if is_zero or is_near else Outcome.STALLED


def _iterate_from_zero(
    equations: Equations, method: Method, b: Floats, x: Floats, stop: Stop, may_reduce: bool
) -> Iteration:
    if not (may_reduce and equations.can_reduce(method)):
        x.fill(0.0)
        return iterate(method, equations, x, b.copy(), stop)
    reduced = equations.reduced(method, b)
    reduced.start(x, is_guess=False)
    reduced.multiply_iterate(x, r := np.empty(len(x)))
    with np.errstate(all="ignore"):
        np.subtract(b, r, out=r)
    stop = stop._replace(rtol=equations.reduced_rtol(method, stop.rtol))
    iteration = iterate(method, reduced, x, r, stop)
    reduced.finish(x)
    return iteration


def _is_trusted(equations: Equations, x: Floats, error: float, stop: Stop) -> bool:
    """Tell whether CG's own estimate needs no check.

    Its residual is true to rounding, and with Cholesky factors M⁻¹ r is about the error.
    """
    if not equations.preconditioner.is_cholesky or equations.operator.field_count > 1:
        return False
    (low, high), norm = tuning.SAFE_TO_SQUARE, stop.norm(x)
    return low < norm < high and error <= tuning.LEEWAY * stop.rtol * norm


def _has_gained(last: Estimate | None, estimate: Estimate) -> bool:
    """Tell whether a correction paid. An iterate that is mostly error shrinks along with it."""
    if last is None:
        return True
    return estimate.worst < last.worst / tuning.GAIN or estimate.norm < last.norm / tuning.GAIN


def _correct(
    equations: Equations,
    x: Floats,
    estimator: Estimator,
    estimate: Estimate,
    aim: float,
    max_steps: int,
) -> int:
    """Solve for the error of x to the relative tolerance `aim`, and count the iterations."""
    is_resolved = estimate.worst <= tuning.UNRESOLVED
    rtol = max(aim, tuning.CORRECTION_RTOL if is_resolved else tuning.UNRESOLVED_RTOL)
    max_steps = min(max_steps, tuning.MOST_CORRECTION_STEPS)
    stop = Stop(equations.operator.comm, rtol, max_steps, estimator.units(estimate))
    change = np.zeros(len(x))
    iteration = iterate(
        Method.GMRES, equations, change, estimate.residual, stop, estimate.correction
    )
    x += change
    return max(iteration.steps, 1)
