"""Carrying out one strategy on one matrix, with as much of the last factors as it allows."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Ints
from .._core.communicator import collectively
from .._core.diagnoses import Diagnosis, SingleInDoubt
from .._core.elements import Fields
from .._core.errors import OutOfMemoryError, TooLargeError
from .._core.ranks import anywhere
from .._core.systems import ElementRequest, MatrixType
from .._decomposition.topology import Topology
from .._method.decomposition import Decomposition
from .._method.dissection import Dissection, ExactSize
from .._method.exact import ExactFactors
from .._method.factors import Factors
from .._method.fixing import FixedMatrix, FixingNodes, choose_fixing_nodes, fix_attached
from .._method.formats import FactorFormat
from .._method.multilevel import MultilevelFactors
from .._method.problem import System
from .._method.waves import Refactorisation
from .choices import Choices
from .diagnosis import diagnose
from .strategy import Strategy


class Plan(NamedTuple):
    """An attempt to factor, laid out but not begun."""

    strategy: Strategy
    fields: Fields
    redone: Refactorisation
    request: ElementRequest
    """The element matrices that the attempt needs, for discovery to check first."""


class Factoriser:
    """The maker and keeper of the factors, for one set of Dirichlet dofs. It decides nothing.

    All its work is collective.
    """

    def __init__(self, decomposition: Decomposition, is_free: Flags) -> None:
        self.is_free = is_free
        self._decomposition, self._space = decomposition, decomposition.space
        self.factors: Factors | None = None
        self._layout: tuple = ()
        """Everything that `factors` cannot change without being made anew."""
        self._topology: Topology | None = None
        """The finest level without added corners."""
        self._dissection: Dissection | None = None
        self._groups: tuple = ()
        """The groups of fields for which the topology and the dissection are laid out."""

    def release(self) -> None:
        """Free the factors, and the layout of exact ones."""
        self.factors = self._dissection = None

    def measure_exact(self) -> ExactSize | None:
        """Lay out exact factors, and give their size, unless they could not be made."""
        comm, groups = self._space.comm, self._groups or (tuple(range(self._space.field_count)),)
        try:
            with collectively(comm):
                self._dissection = self._decomposition.dissect(self.is_free, groups)
        except (OutOfMemoryError, TooLargeError):
            return None
        self._groups = groups
        return self._dissection.size

    def plan(self, system: System, strategy: Strategy, checksums: Ints | None = None) -> Plan:
        """Lay out factors for a strategy, and pick the parts to redo. No value is factored yet.

        `checksums` are those that the present factors find for the matrix, if they are known.
        """
        is_cholesky = strategy.matrix_type is MatrixType.DEFINITE
        one_field = Fields.as_one(self._space.field_count, system.diagonal)
        fields = one_field if is_cholesky else system.fields
        factor_format = FactorFormat(
            is_single=strategy.is_single,
            halves=1 + (strategy.matrix_type is MatrixType.NONSYMMETRIC),
            signs=fields.signs,
            may_be_definite=not is_cholesky and system.classification.is_definite,
        )
        corners = [added for added in strategy.corners if added.level == 1]
        shape = None if strategy.is_exact else (strategy.tightening, corners)
        layout = fields.groups, factor_format, shape
        self._dissection = self._dissection if strategy.is_exact else None
        if self.factors is None or layout != self._layout:
            self.factors = checksums = None  # Their memory is free for the next.
            strategy = replace(strategy, is_partial=False)
            self.factors = self._new_factors(system, strategy, fields.groups, factor_format)
            self._layout = layout
        if strategy.is_partial and self._have_springs_drifted(fields):
            strategy = replace(strategy, is_partial=False)
        checksums = self.factors.checksums.of(system.rows) if checksums is None else checksums
        redone = self.factors.select(checksums, fields.magnitudes, strategy.is_partial)
        return Plan(strategy, fields, redone, self.factors.request(redone))

    def factorise(
        self, system: System, plan: Plan, affords_exact: Callable[[Factors, bool], bool]
    ) -> FixedMatrix | Diagnosis:
        """Fill `factors` as planned. Return the matrix that they belong to, or what is wrong."""
        assert self.factors is not None
        strategy, sizes = plan.strategy, plan.fields.magnitudes
        if strategy.is_single:
            low, high = sizes.min(initial=1), sizes.max(initial=1)
            if anywhere(self._space.comm, not max(high, 1 / low) < tuning.SINGLE_RANGE):
                return SingleInDoubt("the entries are beyond the range of single precision")
        matrix = FixedMatrix(system, plan.fields, self._fixing_nodes(system, plan))
        choices = self._choices(strategy)
        diagnosis = self.factors.update(matrix, plan.redone, choices, strategy.shift)
        given = self._decomposition, self.factors, matrix, choices, affords_exact
        return diagnosis or diagnose(*given) or matrix

    def _have_springs_drifted(self, fields: Fields) -> bool:
        """Tell whether a fixing node's spring no longer suits the stiffness around it."""
        assert self.factors is not None
        dofs, springs = self.factors.fixing
        changes = np.abs(np.log(np.abs(springs) / fields.magnitudes[dofs]))
        return anywhere(self._space.comm, (changes > np.log(tuning.DRIFT)).any())

    def _choices(self, strategy: Strategy) -> Choices:
        space = self._space
        return Choices(strategy, self._decomposition.settings, space.dimension, space.comm.size)

    def _new_factors(
        self, system: System, strategy: Strategy, groups: tuple, factor_format: FactorFormat
    ) -> Factors:
        """Make empty factors of either kind."""
        decomposition, is_exact = self._decomposition, strategy.is_exact
        if is_exact or groups != self._groups:
            self._topology = None
        if groups != self._groups:
            self._dissection = None
        self._groups = groups
        if is_exact:
            self._dissection = self._dissection or decomposition.dissect(system.is_free, groups)
            return ExactFactors(decomposition, self._dissection, factor_format)
        finest = self._topology = self._topology or decomposition.finest(system.is_free, groups)
        if (corners := self._choices(strategy).corners(1)) is not None:
            finest = finest.again(corners, True, decomposition.team)
        return MultilevelFactors(decomposition, finest, factor_format)

    def _fixing_nodes(self, system: System, plan: Plan) -> FixingNodes:
        """Fix the null vectors that were found or attached, or those that a border may hold."""
        assert self.factors is not None
        comm, fields = self._space.comm, plan.fields
        if plan.strategy.is_partial:
            return self.factors.fixing  # The subdomains that are kept have these springs.
        if (vectors := plan.strategy.vectors_to_fix()) is not None:
            return choose_fixing_nodes(comm, vectors * np.sqrt(fields.magnitudes), fields)
        if system.border is None or len(system.null_space.vectors):
            return fix_attached(comm, system, fields)
        return choose_fixing_nodes(comm, system.border.columns / np.sqrt(fields.magnitudes), fields)
