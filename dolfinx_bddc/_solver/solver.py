"""BDDC for one matrix after another, and one load after another, on one function space."""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from .._core import tuning
from .._core.diagnoses import Diagnosis, SingleInDoubt, StaleConstraints
from .._core.ranks import anywhere
from .._core.systems import Classification, MatrixType, Role
from .._method.border import Bordering
from .._method.decomposition import Decomposition
from .._method.fixing import FixedMatrix
from .._method.problem import System
from .compatibility import NullSpace
from .diagnosis import classify
from .factoriser import Factoriser, Plan
from .norms import energy_weights
from .preconditioner import Preconditioner
from .strategy import Precision, Strategy, carry_over, escalate, first_strategy, fit_to, retry


class NoWork(Enum):
    """The reasons for which a set-up factors nothing."""

    UNCHANGED = auto()
    """The matrix has the values that were factored last."""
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
        self._start_over()

    def plan(self, system: System, role: Role) -> Plan | NoWork:
        """Choose the first strategy for a new matrix, and lay out the first attempt."""
        last, factors = self.preconditioner, self._factoriser.factors
        if role is Role.UNKNOWN and self._expects_signs(system):
            return NoWork.POSTPONED
        checksums, strategy = None, self._strategy
        if last and strategy.is_partial and not self._has_other_null_space(last, system):
            assert factors is not None
            checksums = factors.changes.checksums(system.rows)
            if not factors.changes.is_any(checksums):
                return NoWork.UNCHANGED
        # Fixing nodes move with the values, and the report's eigenvalues must be this matrix's.
        if checksums is None or len(system.null_space.vectors) or self.settings.keep_eigenvalues:
            strategy = strategy.afresh()
        strategy = self._admit(system, strategy)
        if strategy.matrix_type is not MatrixType.DEFINITE and role is Role.UNKNOWN:
            return NoWork.POSTPONED
        for classification in (system.of_rows, system.classification):
            _check_role(classification, role)
        plan = self._factoriser.plan(system, strategy, checksums)
        self._print(f"BDDC strategy: {plan.strategy}")
        return plan

    def set_up(self, system: System, role: Role, plan: Plan | NoWork) -> bool:
        """Factor a matrix, starting with a plan. Return False if that has been postponed."""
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

    def note_failure(self) -> None:
        """Have the next set-up use double precision, after the user's Krylov method has failed."""
        if self._strategy.precision is Precision.SINGLE:
            diagnosis = SingleInDoubt("the Krylov method failed")
            self.demand(escalate(self._strategy, diagnosis), diagnosis)

    def note_iterations(self, count: int) -> None:
        """Have the next set-up choose constraints anew, once stale ones cost iterations."""
        self._print(f"BDDC solve: {count} iterations")
        if self.preconditioner is None:
            return
        if not self.preconditioner.factors.changes.has_drifted:
            self._fresh_iterations = max(count, self._fresh_iterations - 1)
        elif count > tuning.STALE_FACTOR * self._fresh_iterations + tuning.STALE_MARGIN:
            diagnosis = StaleConstraints()
            self.demand(escalate(self._strategy, diagnosis), diagnosis)

    def _start_over(self) -> None:
        """Forget all that holds only for one set of Dirichlet dofs."""
        self._factoriser = Factoriser(self._decomposition)
        self._strategy = first_strategy(self._comm.allreduce(self.space.owned))
        self._fresh_iterations = 0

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
        if self._factoriser.has_other_dirichlet_dofs(system):
            self._start_over()
            strategy = self._strategy
        if strategy.null_space and not strategy.null_space.is_of(system):
            strategy = replace(strategy.afresh(), null_space=None)
        return fit_to(strategy, system.classification.matrix_type)

    def _follow(self, system: System, role: Role, plan: Plan) -> Preconditioner | NoWork:
        """Make the planned attempt, and all that its diagnoses call for."""

        def attempt(strategy: Strategy) -> Preconditioner | NoWork | Diagnosis:
            if strategy.matrix_type is not MatrixType.DEFINITE and role is Role.UNKNOWN:
                self._strategy = replace(self._strategy, matrix_type=strategy.matrix_type)
                return NoWork.POSTPONED
            return self._factorise(system, strategy, plan if strategy is plan.strategy else None)

        return retry(attempt, plan.strategy, self._announce)

    def _factorise(
        self, system: System, strategy: Strategy, plan: Plan | None = None
    ) -> Preconditioner | Diagnosis:
        """Make one attempt with a strategy. If it succeeds, its result and its lessons are kept."""
        self.preconditioner = None
        plan = plan or self._factoriser.plan(system, strategy)
        if isinstance(matrix := self._factoriser.factorise(system, plan), Diagnosis):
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
        fields, weights = matrix.fields, np.ones(1)
        if self.space.field_count > 1 or system.border:
            weights = energy_weights(self.space, fields.magnitudes, system.is_free)
        known = of_body, of_body, system.null_space, weights, system.is_symmetrised
        return Preconditioner(factors, strategy, fields.groups, *known)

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
        self._print(f"BDDC strategy: {strategy}, because {diagnosis}")

    def _print(self, line: str) -> None:
        if self.settings.monitor and self._comm.rank == 0:
            print(line, flush=True)


def _check_role(classification: Classification, role: Role) -> None:
    """Refuse a matrix that the Krylov method cannot take."""
    if role is Role.DEFINITE_KRYLOV and not classification.is_definite:
        raise classification.refusal()
