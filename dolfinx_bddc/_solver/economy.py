"""Choosing between iterating and exact factors, by what each would have cost so far.

Costs come from counts and sizes, never from a clock, so runs repeat and ranks agree. Their unit is
about a nanosecond on one core. Within one matrix the choice is that between renting and buying:
iterate until that has cost as much as the exact factors. For a new matrix, the last few predict.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._core import tuning
from .._method.dissection import ExactSize

Measure = Callable[[], ExactSize | None]
"""Finds the size of exact factors, if they can be made. That takes a tenth of a set-up or more."""


@dataclass
class Usage:
    """What was asked of one matrix."""

    changed: float = 1.0
    """The share of its rows that differ from the last matrix's."""
    drift: float = math.inf
    """The largest relative change of a diagonal entry, since a matrix was last factored."""
    loads: float = 0.0
    exact_set_up: float | None = None
    """The share of a whole set-up that exact factors took for it, if they were in force."""


class Prices(NamedTuple):
    """The costs of one way to solve."""

    fixed: float
    """The part of a set-up that even the smallest change takes."""
    set_up: float
    """The rest of a whole set-up."""
    load: float


class Verdict(NamedTuple):
    """A choice, and its reason in words that can follow "because"."""

    is_exact: bool
    reason: str


class Economy:
    """The record of one solver's work, and the choices that follow from it."""

    def __init__(self, dimension: int, most_bytes: float) -> None:
        self._dimension, self._most_bytes = dimension, most_bytes
        self._history: deque[Usage] = deque(maxlen=tuning.HISTORY)
        self._iterations = float(tuning.USUAL_ITERATIONS[dimension])
        self._nonzeros, self.halves, self._solved = 0.0, 1, 0.0
        self._size: ExactSize | None = None
        self._is_barred = False
        self._sensitivity = 1.0
        """The rate at which old factors converge, over the drift."""
        self._failures = self._rest = 0
        """The last tries of old factors that have failed, and the matrices that get no try."""

    @property
    def usage(self) -> Usage:
        """That of the present matrix."""
        return self._history[-1]

    def begin_matrix(self, nonzeros: float, usage: Usage) -> None:
        """Open the record of a matrix, which has so many nonzeros on the fullest rank."""
        self._nonzeros, self._rest = nonzeros, max(self._rest - 1, 0)
        if self._history and not self.usage.loads:  # It was only a guess, or it was refused.
            self._history.pop()
        self._history.append(usage)

    def note_solve(self, loads: float, iterations: int | None) -> None:
        """Record a solve, with its iterations unless the factors were exact."""
        self.usage.loads += loads
        self._solved += loads
        if iterations:
            self._iterations += (iterations - self._iterations) / 2

    @property
    def exact_bytes(self) -> float:
        """The memory that exact factors would take on the fullest rank, once that is measured."""
        return self.halves * self._size.nbytes if self._size else float("inf")

    def forget_size(self) -> None:
        """Have exact factors measured anew, since the free unknowns are others."""
        self._size, self._is_barred = None, False

    def bar_exact(self) -> None:
        """Keep to the iteration from now on, since exact factors found no memory."""
        self._is_barred = True

    def fits(self, measure: Measure) -> bool:
        """Tell whether exact factors are within the limit on memory."""
        if self._is_barred or 8 * self._nonzeros > self._most_bytes:
            return False
        if self._size is None:
            self._size = measure()
            self._is_barred = self._size is None
        return self.exact_bytes <= self._most_bytes

    def for_matrix(self, was_exact: bool, loads: float, measure: Measure) -> Verdict:
        """Choose for a matrix that has just begun, and has so many loads waiting."""
        *past, present = self._history
        if obstacle := self._obstacle(loads, measure):
            return obstacle
        exact, iterating = self._exact(), self._iterating()
        if not past:
            return self._for_first_matrix(exact, iterating, loads)
        usual = max(loads, sum(usage.loads for usage in past) / len(past))
        usages = [*past[len(self._history) < tuning.HISTORY :], replace(present, loads=usual)]
        of_exact = sum(_cost(exact, self._exact_share(usage), usage.loads) for usage in usages)
        of_iterating = sum(_cost(iterating, usage.changed, usage.loads) for usage in usages)
        if of_exact < of_iterating * (tuning.RELUCTANCE if was_exact else 1 / tuning.RELUCTANCE):
            return Verdict(True, "they cost less than iterating, for the last matrices and loads")
        return Verdict(False, "iterating costs less than exact factors, for the last matrices")

    def is_worth_buying(self, loads: float, measure: Measure) -> bool:
        """Tell whether the present matrix's loads, with those waiting, pay for exact factors."""
        if self._obstacle(loads, measure):
            return False
        exact, rent = self._exact(), self._iterating().load
        return (self.usage.loads + loads) * (rent - exact.load) >= _cost(exact, 1.0, 0.0) + rent

    def is_worth_keeping(self) -> bool:
        """Tell whether old exact factors are likely to beat new ones, for the present matrix."""
        had_one_load = all(usage.loads <= 1 for usage in list(self._history)[-3:])
        is_near = had_one_load and self._steps_with_old(self.usage) < self.steps_to_spend()
        return is_near and not self._rest

    def is_worth_rounding(self) -> bool:
        """Tell whether old factors should go to single precision, after which no part is kept."""
        assert self._size is not None
        is_large = self._size.entries > tuning.ROUNDED_FROM
        return is_large and self.usage.changed > tuning.MOSTLY_CHANGED

    def steps_to_spend(self) -> int:
        """Count the steps with old factors that cost as much as new factors."""
        steps = _path_share(self.usage) * self._exact().set_up / self._step_with_old()
        return min(int(steps), tuning.MOST_OLD_STEPS)

    def note_old_factors(self, steps: int, rate: float, has_converged: bool) -> None:
        """Learn from a solve with old factors.

        The drift does not show a change off the diagonal, so each failure in a row doubles a rest.
        """
        self._failures = 0 if has_converged else self._failures + 1
        self._rest = 2**self._failures // 2
        self.usage.exact_set_up = steps * self._step_with_old() / self._exact().set_up
        if rate > 0 and self.usage.drift > tuning.RESOLVED_DRIFT:
            self._sensitivity = math.sqrt(self._sensitivity * rate / self.usage.drift)

    def _steps_with_old(self, usage: Usage) -> float:
        rate = self._sensitivity * max(usage.drift, tuning.RESOLVED_DRIFT)
        return math.log(tuning.TO_ROUNDING, rate) if rate < tuning.SLOWEST_RATE else math.inf

    def _step_with_old(self) -> float:
        return (
            self._exact().load + tuning.PRICE_OF_PRODUCT * self._nonzeros + tuning.OVERHEAD_OF_SWEEP
        )

    def _exact_share(self, usage: Usage) -> float:
        """Give the share of a whole set-up that exact factors took for a matrix, or would have."""
        if usage.exact_set_up is not None:
            return usage.exact_set_up
        with_old = self._steps_with_old(usage) * self._step_with_old() / self._exact().set_up
        return min(_path_share(usage), with_old if usage.loads <= 1 else 1.0)

    def _obstacle(self, loads: float, measure: Measure) -> Verdict | None:
        """Say why exact factors are out of the question, if they are."""
        is_small = self._nonzeros <= tuning.SMALL_MATRIX
        if not (is_small or self._size or self._solved + loads > tuning.FEW_LOADS):
            return Verdict(False, "the matrix is large, and has had few loads")
        if not self.fits(measure):
            return Verdict(False, "exact factors would need too much memory")
        return None

    def _for_first_matrix(self, exact: Prices, iterating: Prices, loads: float) -> Verdict:
        # Iterating needs a partition first, and its factors lie in fresh memory.
        iterating = iterating._replace(set_up=tuning.FIRST_SET_UP * iterating.set_up)
        if _cost(exact, 1.0, loads) > _cost(iterating, 1.0, loads):
            return Verdict(False, "iterating costs less than exact factors, for few loads")
        if loads > 1:
            return Verdict(True, "many loads are waiting")
        return Verdict(True, "they cost less than iterating, at this size")

    def _exact(self) -> Prices:
        size = self._size
        assert size is not None
        set_up = tuning.PRICE_OF_FLOP * size.flops + tuning.PRICE_OF_FRONT * size.front_entries
        load = tuning.PRICE_OF_SWEEP * size.entries
        return Prices(2 * load, self.halves * set_up + 1, load)  # Two sweeps check new factors.

    def _iterating(self) -> Prices:
        dimension, nonzeros = self._dimension, self._nonzeros
        step = tuning.PRICE_OF_STEP[dimension] * nonzeros + tuning.OVERHEAD_OF_STEP
        set_up = self.halves * tuning.PRICE_OF_SET_UP[dimension] * nonzeros
        fixed = tuning.OVERHEAD_OF_SET_UP + tuning.UPPER_LEVELS * set_up
        return Prices(fixed, (1 - tuning.UPPER_LEVELS) * set_up, (self._iterations + 1) * step)


def _path_share(usage: Usage) -> float:
    """Estimate the share of exact factors that a matrix's changes call for."""
    return tuning.PATH_TO_ROOT + (1 - tuning.PATH_TO_ROOT) * usage.changed


def _cost(prices: Prices, share: float, loads: float) -> float:
    return prices.fixed + share * prices.set_up + loads * prices.load
