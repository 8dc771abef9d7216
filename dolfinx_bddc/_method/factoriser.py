"""Finding out how a matrix can be factored: by Cholesky or with signs, and in which precision."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core import tuning
from .._core.arrays import Ints
from .._core.elements import Fields
from .._core.errors import BDDCError, BreakdownError, Objection, precision_error
from .._core.ranks import anywhere
from . import motions, singularity
from .decomposition import Decomposition
from .factors import Factors
from .formats import FactorFormat
from .hierarchy import Hierarchy
from .motions import Held
from .problem import System

_SINGLE_RANGE = 1e40
"""Magnitudes within this factor of 1 keep a factor within the range of single precision."""
_PATIENCE = 8
"""Set-ups with no unstable mode, after which the usual threshold is tried again."""


class Factoriser:
    """It learns from each matrix, for as long as the same dofs are clamped.

    Attributes:
        last: The last factors.
        objection: Why the matrix is not symmetric and definite. FactorFormat may find a reason.
        expects_signs: Whether the last matrix needed them.
    """

    def __init__(self, decomposition: Decomposition) -> None:
        self._decomposition, self._space = decomposition, decomposition.space
        self._team, self._comm = decomposition.team, decomposition.space.comm
        self.last: Factors | None = None
        self.objection: Objection | None = None
        self.expects_signs = self._has_broken_down = False
        self._may_round = self._comm.allreduce(self._space.owned) >= tuning.SINGLE_FROM
        self._strictness, self._stable_set_ups = 1.0, 0

    @property
    def factors(self) -> Factors:
        assert self.last is not None
        return self.last

    def stop_rounding(self) -> None:
        self._may_round = False

    def try_cholesky_again(self) -> None:
        self._has_broken_down = False

    def factor(
        self,
        system: System,
        hold: Callable[[Fields], Held],
        checksums: Ints | None,
        needs_definite: bool | None,
    ) -> Held | None:
        """`hold` adds the pins. Until `needs_definite` is known, only Cholesky is tried."""
        if self.objection is None and not self._has_broken_down:
            held = hold(Fields.as_one(self._space.field_count, system.diagonal))
            self.expects_signs = self._has_broken_down = not self._factor_definite(held, checksums)
            if not self._has_broken_down:
                return held
        self.expects_signs = True
        if needs_definite is None:
            return None
        if needs_definite and self.objection:
            raise self.objection.error()
        with self._team.phase("Fields", 1):
            held = hold(system.fields())
        self._factor_signed(held, checksums)
        return held

    def _factor_definite(self, held: Held, checksums: Ints | None) -> bool:
        """Return False if the matrix, or a part of it that is torn loose, is not definite."""
        try:
            self._update_factors(held, checksums)
            with self._team.phase("Check", 1):
                return self._check(held)
        except BreakdownError:
            if not self.factors.outgrow_breakdown(held):
                return False
        self._refuse_free_motions(held)
        if singularity.softest_mode(self._space, self.factors, held).energy > singularity.FIRM:
            return True
        raise precision_error()

    def _factor_signed(self, held: Held, checksums: Ints | None) -> None:
        try:
            self._update_factors(held, checksums)
            if (strictness := self.factors.due_strictness()) > self._strictness:
                self._strictness = strictness
                self._update_factors(held, None)
            self._stable_set_ups = 0 if self.factors.unstable_modes else self._stable_set_ups + 1
            if self._stable_set_ups >= _PATIENCE:
                self._strictness, self._stable_set_ups = 1.0, 0
        except BreakdownError as breakdown:
            raise precision_error(f"in {breakdown}") from None
        with self._team.phase("Check", 1):
            self._check(held)
            motions.refuse_free_constants(self._space, held)
            if self.objection is None and not singularity.is_definite(self.factors, held):
                self.objection = Objection(True, "one of its modes has negative energy")
        self._has_broken_down &= self.factors.unstable_modes > 0

    def _update_factors(self, held: Held, checksums: Ints | None) -> None:
        fields, sizes, old = held.fields, held.fields.magnitudes, self.last
        is_extreme = (
            not 1 / _SINGLE_RANGE < sizes.min(initial=1) <= sizes.max(initial=1) < _SINGLE_RANGE
        )
        is_single = self._may_round and not anywhere(self._comm, is_extreme)
        may_be_definite = bool(fields.signs) and self.objection is None
        factor_format = FactorFormat(
            is_single,
            2 - held.system.is_symmetric,
            fields.signs,
            may_be_definite,
            self._strictness if fields.signs else 1.0,
        )
        if old is None or (old.groups, old.factor_format) != (fields.groups, factor_format):
            finest = old.finest if old and old.groups == fields.groups else None
            self.last = old = checksums = None  # Their memory is free for the next.
            finest = finest or self._decomposition.finest(held.system.is_free, fields.groups)
            self.last = Factors(self._decomposition, finest, fields.groups, factor_format)
        self.factors.update(held, checksums)

    def _check(self, held: Held) -> bool:
        """Refuse a singular matrix. Return False if a mode turns out to have negative energy."""
        if not singularity.may_be_singular(self.factors, held.fields):
            return True
        softest = singularity.softest_mode(self._space, self.factors, held)
        energy = softest.energy
        if np.isnan(energy):
            raise BDDCError("The coarse solver failed. Check the pc_bddc_coarse_ options.")
        if self.factors.factor_format.is_single and softest.may_be_hidden_by_singles:
            self._may_round = False
            self._update_factors(held, None)
            energy = singularity.softest_mode(self._space, self.factors, held).energy
        is_suspect = not energy > motions.SUSPECT
        if is_suspect and not self._refuse_free_motions(held) and self.factors.factor_format.signs:
            motions.refuse_singular(self._space, held, self.factors.solve)
        return energy > -motions.SUSPECT

    def _refuse_free_motions(self, held: Held) -> bool:
        """Return whether they are ruled out, which takes cells that are all semidefinite."""
        if self.objection:
            return False
        team = replace(self._team, is_shown=False)
        settings = replace(
            self._decomposition.settings, adaptive_threshold=3.0, adaptive_nmax=2**31
        )
        topology = self.factors.finest.again(np.empty(0, np.int64), False, team)
        hierarchy = Hierarchy(
            topology, self.factors.hierarchy.agglomeration, settings, team, FactorFormat()
        )
        return motions.refuse_free_motions(self._space, held, hierarchy, team.threads)
