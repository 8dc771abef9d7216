"""BDDC for one matrix after another, and one load after another, on one function space."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import TypeVar

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats
from .._core.communicator import collectively
from .._core.diagnoses import Diagnosis, NoRoom, SingleInDoubt, StaleConstraints, WorthFactoring
from .._core.errors import OutOfMemoryError, TooLargeError
from .._core.memory import has_room
from .._core.ranks import anywhere
from .._core.systems import Classification, MatrixType, Role
from .._linalg.long_vectors import largest_change
from .._method.border import Bordering
from .._method.decomposition import Decomposition
from .._method.exact import ExactFactors
from .._method.factors import Factors
from .._method.fixing import FixedMatrix
from .._method.problem import System
from .compatibility import NullSpace
from .diagnosis import classify
from .economy import Economy, Usage, Verdict
from .equations import Equations
from .factoriser import Factoriser, Plan
from .krylov import Iteration
from .norms import energy_weights
from .preconditioner import Preconditioner
from .solution import solve_as_lu_does
from .strategy import (
    Strategy,
    carry_over,
    escalate,
    first_strategy,
    fit_to,
    retry,
)

T = TypeVar("T")
REASON_TO_KEEP = "the matrix is near enough to an earlier one to use its factors"


class NoWork(Enum):
    """The reasons for which a set-up factors nothing."""

    UNCHANGED = auto()
    """The matrix has the values that were factored last."""
    KEPT = auto()
    """It differs so little from those that a few steps with their exact factors should do."""
    POSTPONED = auto()
    """The matrix needs signs, and may yet be refused by a Krylov method that is not known."""

    @property
    def request(self) -> None:
        """No element matrix is needed."""


class Solver:
    """The owner of the strategy and of the preconditioner. All its work is collective.

    A set-up has two steps, so that discovery can check the form in between: `plan` says which
    element matrices are needed, and `set_up` factors.

    Attributes:
        preconditioner: The result of the last set-up, if it succeeded.
    """

    _strategy: Strategy
    """The strategy that the next matrix starts from."""
    _fresh_iterations: int
    """The iterations that a solve takes with constraints that were chosen for its own matrix."""

    def __init__(self, decomposition: Decomposition) -> None:
        self.space, self.settings = decomposition.space, decomposition.settings
        self.team = decomposition.team
        self._decomposition, self._comm = decomposition, decomposition.space.comm
        self.preconditioner: Preconditioner | None = None
        self._reason, self._has_kept = "", False
        self._economy = Economy(self.space.dimension, 1e6 * self.settings.exact_memory)
        self._diagonal = np.empty(0, np.float32)
        """That of the last matrix that was factored, while we stand in for LU."""
        self._start_over(np.empty(0, bool))

    def plan(self, system: System, role: Role, loads: float, may_keep: bool) -> Plan | NoWork:
        """Choose the first strategy for a new matrix, and lay out the first attempt.

        `loads` are waiting for a solve in place of LU. With none, the user's method iterates.
        `may_keep` says that the caller can try old factors, and set up again if they fail.
        """
        last, checksums, changed, strategy = self.preconditioner, None, 1.0, self._strategy
        if role is Role.UNKNOWN and self._expects_signs(system):
            return NoWork.POSTPONED
        if last and not self._has_other_null_space(last, system):
            checksums = last.factors.checksums.of(system.rows)
            changed = last.factors.checksums.share_changed(checksums)
            if strategy.is_partial and not changed:
                self.preconditioner = replace(last, is_fresh=False, proofs={})
                return NoWork.UNCHANGED
        # A matrix that old factors have had stays with exact ones, which do not need its form.
        is_new, self._has_kept = changed and not (self._has_kept and not may_keep and loads), False
        if is_new:
            self._begin_matrix(system, changed, loads)
            is_plain = last is not None and last.is_plain_inverse and checksums is not None
            if may_keep and is_plain and strategy.pays_exact and self._economy.is_worth_keeping():
                self._print(f"BDDC strategy: as before, because {REASON_TO_KEEP}")
                self._has_kept = True
                return NoWork.KEPT
        del last  # Its memory may be needed for other factors.
        # Fixing nodes move with the values, and the report's eigenvalues must be this matrix's.
        if checksums is None or len(system.null_space.vectors) or self.settings.keep_eigenvalues:
            strategy = strategy.afresh()
        strategy = self._admit(system, strategy)
        if strategy.matrix_type is not MatrixType.DEFINITE and role is Role.UNKNOWN:
            return NoWork.POSTPONED
        for classification in (system.of_rows, system.classification):
            _check_role(classification, role)
        if is_new:
            strategy = self._economise(strategy, loads)
        if loads and self._decomposition.is_automatic:
            with np.errstate(over="ignore"):
                self._diagonal = system.diagonal.astype(np.float32)

        def attempt(strategy: Strategy) -> Plan | NoRoom:
            return self._if_room(
                strategy, lambda: self._factoriser.plan(system, strategy, checksums)
            )

        plan = retry(attempt, strategy, self._announce)
        self._print(f"BDDC strategy: {plan.strategy}, because {self._reason}")
        return plan

    def set_up(self, system: System, role: Role, plan: Plan | NoWork) -> bool:
        """Factor a matrix, starting with a plan. Return False if that has been postponed."""
        if plan is NoWork.KEPT:
            return True
        if plan is NoWork.UNCHANGED:
            assert self.preconditioner is not None
            self.preconditioner = self._surround(self.preconditioner, system)
        elif plan is NoWork.POSTPONED or self._follow(system, role, plan) is NoWork.POSTPONED:
            return False
        assert self.preconditioner is not None
        if role is Role.DEFINITE_KRYLOV and not self.preconditioner.classification.is_definite:
            # The caller will cut its step, and come back with a definite matrix.
            self._strategy = replace(self._strategy, matrix_type=MatrixType.DEFINITE)
        _check_role(self.preconditioner.classification, role)
        return True

    def demand(self, strategy: Strategy, diagnosis: Diagnosis) -> None:
        """Have the next set-up start from the strategy that a solve's diagnosis calls for."""
        self._strategy = strategy
        self._announce(strategy, diagnosis)

    def reconsider(self, loads: float) -> WorthFactoring | None:
        """Say so, if the present matrix's loads, with those that wait, pay for exact factors."""
        assert self.preconditioner is not None
        if self.preconditioner.strategy.is_exact or not self._decomposition.is_automatic:
            return None
        is_due = self._economy.is_worth_buying(loads, self._factoriser.measure_exact)
        return WorthFactoring() if is_due and self._has_room_for_exact() else None

    def may_turn_exact(self, is_needed: bool) -> bool:
        """Tell whether the factors are not yet exact, and exact ones are worth their cost."""
        last = self.preconditioner
        assert last is not None
        return not last.strategy.is_exact and self._affords_exact(last.factors, is_needed)

    def solve_with_old_factors(self, equations: Equations, b: Floats, x: Floats) -> Iteration:
        """Try the factors that were kept, for as long as new ones would take."""
        factors = equations.preconditioner.factors
        if self._economy.is_worth_rounding() and isinstance(factors, ExactFactors):
            factors.round_off()
            self._strategy = self._strategy.afresh()
        result, rate = solve_as_lu_does(equations, b, x, self._economy.steps_to_spend())
        self._economy.note_old_factors(result.steps, rate, result.has_converged)
        return result

    def note_failure(self) -> None:
        """Have the next set-up use double precision, after the user's Krylov method has failed."""
        if self._strategy.is_single:
            diagnosis = SingleInDoubt("the Krylov method failed")
            self.demand(escalate(self._strategy, diagnosis), diagnosis)

    def note_solve(self, iterations: int, loads: int = 1) -> None:
        """Record a solve. Have constraints chosen anew, once stale ones cost iterations."""
        self._print(f"BDDC solve: {iterations} iterations")
        if (last := self.preconditioner) is None:
            return
        self._economy.note_solve(loads, None if last.strategy.is_exact else iterations)
        if last.strategy.is_exact:
            return
        if not last.factors.has_drifted:
            self._fresh_iterations = max(iterations, self._fresh_iterations - 1)
        elif iterations > tuning.STALE_FACTOR * self._fresh_iterations + tuning.STALE_MARGIN:
            diagnosis = StaleConstraints()
            self.demand(escalate(self._strategy, diagnosis), diagnosis)

    def _begin_matrix(self, system: System, changed: float, loads: float) -> None:
        """Tell the economy how large a new matrix is, and how far from the last factored one."""
        rows, drift = system.rows, np.inf
        if loads and len(self._diagonal) == len(system.diagonal):
            drift = largest_change(self._diagonal, system.diagonal)
        nonzeros = len(rows.own.values) + len(rows.foreign.values)
        nonzeros, drift = self._comm.allreduce(np.array([nonzeros, drift]), np.maximum)
        self._economy.begin_matrix(nonzeros, Usage(changed, drift))

    def _economise(self, strategy: Strategy, loads: float) -> Strategy:
        """Choose for a new matrix between iterating and exact factors, where that is left open."""
        economy = self._economy
        economy.halves = 1 + (strategy.matrix_type is MatrixType.NONSYMMETRIC)
        if strategy.exact_set_ups:
            return strategy
        if not self._decomposition.is_automatic:
            verdict = Verdict(False, "the options shape the iteration")
        elif not loads:
            verdict = Verdict(False, "another method iterates around it")
        else:
            verdict = economy.for_matrix(strategy.pays_exact, loads, self._factoriser.measure_exact)
        self._reason = verdict.reason
        return replace(strategy, pays_exact=verdict.is_exact)

    def _affords_exact(self, factors: Factors, is_needed: bool) -> bool:
        """Tell whether exact factors fit, and are either needed or cheap beside some others."""
        if not (
            is_needed or factors.interface_size < tuning.CHEAP_DIRECT_SIZE[self.space.dimension]
        ):
            return False
        self._economy.halves = factors.factor_format.halves
        return self._economy.fits(self._factoriser.measure_exact) and self._has_room_for_exact()

    def _has_room_for_exact(self) -> bool:
        """Ask before factors that work are given up."""
        return not anywhere(self._comm, not has_room(self._economy.exact_bytes))

    def _if_room(self, strategy: Strategy, work: Callable[[], T]) -> T | NoRoom:
        """Do some work on factors. If exact ones run out of memory, iterating may yet not."""
        if not strategy.is_exact:
            return work()
        try:
            with collectively(self._comm):
                return work()
        except (OutOfMemoryError, TooLargeError):
            self._economy.bar_exact()
            self._factoriser.release()
        return NoRoom()

    def _start_over(self, is_free: Flags) -> None:
        """Forget all that holds only for one set of Dirichlet dofs."""
        self._factoriser = Factoriser(self._decomposition, is_free)
        self._strategy = first_strategy(self._comm.allreduce(self.space.owned))
        self._fresh_iterations = 0
        self._economy.forget_size()

    def _expects_signs(self, system: System) -> bool:
        """Guess, before the matrix is analysed, whether Cholesky will not do."""
        factors = self._factoriser.factors
        had_signs = factors is not None and bool(factors.factor_format.signs)
        is_known = had_signs or self._strategy.matrix_type is not MatrixType.DEFINITE
        return is_known or not system.of_rows.is_definite or system.has_a_multiplier()

    def _has_other_null_space(self, last: Preconditioner, system: System) -> bool:
        return anywhere(self._comm, not system.null_space.equals(last.attached))

    def _admit(self, system: System, strategy: Strategy) -> Strategy:
        """Analyse a matrix, and drop from a strategy whatever does not suit it."""
        # Until a set-up succeeds, the factors are in no state to be used or partly kept.
        self.preconditioner = None
        self._strategy = self._strategy.afresh()
        system.analyse()
        if anywhere(self._comm, not np.array_equal(self._factoriser.is_free, system.is_free)):
            self._start_over(system.is_free)
            strategy = replace(self._strategy, pays_exact=strategy.pays_exact)
        if strategy.null_space and not strategy.null_space.is_of(system):
            strategy = replace(strategy.afresh(), null_space=None)
        return fit_to(strategy, system.classification.matrix_type)

    def _follow(self, system: System, role: Role, plan: Plan) -> Preconditioner | NoWork:
        """Make the planned attempt, and all that its diagnoses call for."""

        def attempt(strategy: Strategy) -> Preconditioner | NoWork | Diagnosis:
            if strategy.matrix_type is not MatrixType.DEFINITE and role is Role.UNKNOWN:
                self._strategy = replace(self._strategy, matrix_type=strategy.matrix_type)
                return NoWork.POSTPONED
            given = system, strategy, plan if strategy is plan.strategy else None
            return self._if_room(strategy, lambda: self._factorise(*given))

        return retry(attempt, plan.strategy, self._announce)

    def _factorise(
        self, system: System, strategy: Strategy, plan: Plan | None = None
    ) -> Preconditioner | Diagnosis:
        """Make one attempt with a strategy. If it succeeds, its result and its lessons are kept."""
        self.preconditioner = None
        plan = plan or self._factoriser.plan(system, strategy)
        if isinstance(
            matrix := self._factoriser.factorise(system, plan, self._affords_exact), Diagnosis
        ):
            return matrix
        self.preconditioner = self._surround(self._complete(matrix, plan.strategy), system)
        return self.preconditioner

    def _complete(self, matrix: FixedMatrix, strategy: Strategy) -> Preconditioner:
        """Settle the type and the null space of a matrix whose factors are sound."""
        factors, system = self._factoriser.factors, matrix.system
        assert factors is not None
        of_body = classify(factors, matrix)
        if strategy.null_vectors:
            rough, inverse = strategy.vectors_to_fix(), factors.inverse(not of_body.is_definite)
            assert rough is not None
            found = NullSpace(self.space, matrix, inverse, rough, strategy.null_vectors[0].message)
            strategy = replace(strategy, null_vectors=(), null_space=found)
        looked_like = system.classification.matrix_type
        self._strategy = carry_over(strategy, looked_like, factors.excess_inertia)
        if isinstance(factors, ExactFactors):
            self._economy.usage.exact_set_up = factors.share_redone
        fields, weights = matrix.fields, np.ones(1)
        if self.space.field_count > 1 or system.border:
            weights = energy_weights(self.space, fields.magnitudes, system.is_free)
        known = of_body, of_body, system.null_space, weights, system.is_symmetrised
        history = self._reason, not strategy.is_partial
        return Preconditioner(factors, strategy, fields.groups, *known, *history)

    def _surround(self, inner: Preconditioner, system: System) -> Preconditioner:
        """Add the border, and the type that it and any edited rows give the whole matrix."""
        bordering, types = inner.bordering, [system.of_rows, inner.of_body]
        if system.border is not None:
            if bordering is None or anywhere(self._comm, not bordering.is_of(system.border)):
                inverse = inner.factors.inverse(not inner.of_body.is_definite)
                bordering = Bordering(self._comm, system.border, inner.factors.fixing, inverse)
            types.append(bordering.classification)
        classification = max(types, key=lambda part: part.matrix_type)
        return replace(inner, bordering=bordering, classification=classification)

    def _announce(self, strategy: Strategy, diagnosis: Diagnosis) -> None:
        self._reason = str(diagnosis)
        self._print(f"BDDC strategy: {strategy}, because {diagnosis}")

    def _print(self, line: str) -> None:
        if self.settings.monitor and self._comm.rank == 0:
            print(line, flush=True)


def _check_role(classification: Classification, role: Role) -> None:
    """Refuse a matrix that the Krylov method cannot take."""
    if role is Role.DEFINITE_KRYLOV and not classification.is_definite:
        raise classification.refusal()
