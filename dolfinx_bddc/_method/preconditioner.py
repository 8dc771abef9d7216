"""BDDC for one matrix after another: it finds each one's kind, and redoes only what has changed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.arrays import Flags, Floats, Ints
from .._core.elements import Fields
from .._core.errors import BDDCError, BreakdownError, Objection, precision_error
from .._core.matrices import Border
from .._core.ranks import anywhere
from . import motions, singularity
from .border import Bordering
from .decomposition import Decomposition
from .factoring import Factoring
from .factors import Factors
from .hierarchy import Hierarchy
from .motions import Held, NullSpace, Pins
from .problem import System

_SINGLE_FROM = 20_000
"""A problem with fewer unknowns stays in the cache, and gains nothing from single precision."""
_SINGLE_RANGE = 1e40
"""Magnitudes within this factor of 1 keep a factor within the range of single precision."""


class _Task(NamedTuple):
    system: System
    null: NullSpace
    border: Border | None
    checksums: Ints | None
    """Those of the new matrix, if the last factors may be renewed."""


class Preconditioner:
    """For one set of clamped dofs. It works on owned dofs, followed by any global unknowns.

    Attributes:
        objection: Why the matrix is not symmetric and definite, if it is not.
    """

    def __init__(self, decomposition: Decomposition, is_free: Flags) -> None:
        self._decomposition, self.is_free = decomposition, is_free
        self.space, self.settings = decomposition.space, decomposition.settings
        self.team, self._comm = decomposition.team, decomposition.space.comm
        self._factors: Factors | None = None
        self._bordering: Bordering | None = None
        self._null: NullSpace | None = None
        """That of the last set-up, if it succeeded."""
        self._pins = Pins()
        self._may_round = self._comm.allreduce(self.space.owned) >= _SINGLE_FROM
        self._fresh_iterations, self._is_worn = 0, False
        self._expects_signs = self._has_broken_down = False
        self._strictness = 1.0
        self._objection: Objection | None = None
        self.objection: Objection | None = None

    @property
    def factors(self) -> Factors:
        """Those of the last update."""
        assert self._factors is not None
        return self._factors

    @property
    def hierarchy(self) -> Hierarchy:
        return self.factors.hierarchy

    @property
    def is_plain(self) -> bool:
        """Whether it is made of Cholesky factors alone."""
        return not self.factors.factoring.signs and self._bordering is None

    def update(
        self, system: System, null: NullSpace, border: Border | None, needs_definite: bool | None
    ) -> bool:
        """Return whether it is done. Until `needs_definite` is known, it only tries Cholesky."""
        if needs_definite is None and self._expects_signs:
            return False
        checksums = self.factors.changes.checksums(system.rows) if self._factors else None
        may_renew = not anywhere(self._comm, self._is_worn or not null.equals(self._null))
        if checksums is None or not may_renew or self.factors.changes.is_any(checksums):
            self._null, self._bordering, self._is_worn = None, None, False
            # Pins move with the values, and eigenvalues on show must be those of this matrix.
            may_renew &= len(null.vectors) == 0 and self.settings.keep_eigenvalues == 0
            task = _Task(system, null, border, checksums if may_renew else None)
            if not self._factor(task, needs_definite):
                return False
            self._null = null
        self.objection = self._objection
        if border is not None:
            if self._bordering is None or anywhere(self._comm, not self._bordering.is_of(border)):
                self._bordering = Bordering(self._comm, border, self._pins, self.factors.solve)
            if not self._bordering.is_symmetric:
                self.objection = Objection(False, "in its global unknowns")
            elif not (self.objection or self._bordering.is_definite):
                self.objection = Objection(True, "it has global multipliers")
        if needs_definite and self.objection:
            self._has_broken_down = False  # The caller will go back to a definite matrix.
            raise self.objection.error()
        return True

    def note_iterations(self, count: int) -> None:
        """Constraints that values have drifted from are chosen again once they cost iterations."""
        if not self.factors.changes.has_drifted:
            self._fresh_iterations = max(count, self._fresh_iterations - 1)
        elif count > 1.3 * self._fresh_iterations + 2:
            self._is_worn = True

    def apply(self, r: Floats, u: Floats, is_transposed: bool) -> None:
        null = self._null if self._null and self._null.is_of_operator else None
        if null and self.factors.factoring.halves == 1:
            r = null.removed_from(self._comm, r)
        (self._bordering or self.factors).apply(r, u, is_transposed)
        if null and (self.factors.factoring.halves == 1 or not is_transposed):
            u[:] = null.removed_from(self._comm, u)

    def _factor(self, task: _Task, needs_definite: bool | None) -> bool:
        with self.team.phase("Matrix", 1):
            self._objection = task.system.check()
        if self._objection is None and not self._has_broken_down:
            self._expects_signs = self._has_broken_down = not self._factor_definite(task)
            if not self._has_broken_down:
                return True
        self._expects_signs = True
        if needs_definite is None:
            return False
        if needs_definite and self._objection:
            raise self._objection.error()
        self._factor_signed(task)
        return True

    def _factor_definite(self, task: _Task) -> bool:
        """Return False if the matrix, or a part of it that is torn loose, is not definite."""
        held = self._hold(task, Fields.as_one(self.space.field_count, task.system.diagonal))
        try:
            self._update_factors(held, task.checksums)
            with self.team.phase("Check", 1):
                return self._check(held)
        except BreakdownError:
            supply = self.factors.supply(held, False)
            if not singularity.is_only_rounding(self.hierarchy, supply, held.fields.magnitudes):
                return False
        self._refuse_free_motions(held)
        raise precision_error()

    def _factor_signed(self, task: _Task) -> None:
        with self.team.phase("Fields", 1):
            held = self._hold(task, task.system.fields())
        try:
            self._update_factors(held, task.checksums)
            if (strictness := self.factors.due_strictness()) > self._strictness:
                self._strictness = strictness
                self._update_factors(held, None)
            self._strictness = self._strictness if self.factors.unstable_modes else 1.0
        except BreakdownError as breakdown:
            raise precision_error(f"in {breakdown}") from None
        with self.team.phase("Check", 1):
            self._check(held)
            motions.refuse_free_constants(self.space, held)
            if self._objection is None and not singularity.is_definite(self.factors, held):
                self._objection = Objection(True, "one of its modes has negative energy")
        self._has_broken_down &= self.factors.unstable_modes > 0

    def _hold(self, task: _Task, fields: Fields) -> Held:
        """Pin the motions that a null space declares, or that a border may be there to hold."""
        system, null, border, checksums = task
        if border is None or len(null.vectors):
            self._pins = motions.pin_null_space(self._comm, system, null, fields)
        elif checksums is None:
            self._pins = motions.pin(
                self._comm, border.columns / np.sqrt(fields.magnitudes), fields
            )
        return Held(system, fields, self._pins)

    def _update_factors(self, held: Held, checksums: Ints | None) -> None:
        fields, sizes, old = held.fields, held.fields.magnitudes, self._factors
        is_extreme = (
            not 1 / _SINGLE_RANGE < sizes.min(initial=1) <= sizes.max(initial=1) < _SINGLE_RANGE
        )
        is_single = self._may_round and not anywhere(self._comm, is_extreme)
        may_be_definite = bool(fields.signs) and self._objection is None
        factoring = Factoring(
            is_single,
            2 - held.system.is_symmetric,
            fields.signs,
            may_be_definite,
            self._strictness if fields.signs else 1.0,
        )
        if old is None or (old.groups, old.factoring) != (fields.groups, factoring):
            finest = old.finest if old and old.groups == fields.groups else None
            self._factors = old = checksums = None  # Their memory is free for the next.
            finest = finest or self._decomposition.finest(self.is_free, fields.groups)
            self._factors = Factors(self._decomposition, finest, fields.groups, factoring)
        self.factors.update(held, checksums)

    def _check(self, held: Held) -> bool:
        """Refuse a singular matrix. Return False if a mode turns out to have negative energy."""
        if not singularity.may_be_singular(self.factors, held.fields):
            return True
        energy = singularity.softest_energy(self.space, self.factors, held)
        if np.isnan(energy):
            raise BDDCError("The coarse solver failed. Check the pc_bddc_coarse_ options.")
        if self.factors.factoring.is_single and energy < singularity.HIDDEN_BY_SINGLES:
            self._may_round = False
            self._update_factors(held, None)
            energy = singularity.softest_energy(self.space, self.factors, held)
        is_suspect = not energy > motions.SUSPECT
        if is_suspect and not self._refuse_free_motions(held) and self.factors.factoring.signs:
            motions.refuse_singular(self.space, held, self.factors.solve)
        return energy > -motions.SUSPECT

    def _refuse_free_motions(self, held: Held) -> bool:
        """Return whether they are ruled out, which takes cells that are all semidefinite."""
        if self._objection:
            return False
        team = replace(self.team, is_shown=False)
        settings = replace(self.settings, adaptive_threshold=3.0, adaptive_nmax=2**31)
        topology = self.factors.finest.again(np.empty(0, np.int64), False, team)
        hierarchy = Hierarchy(topology, self.hierarchy.agglomeration, settings, team, Factoring())
        return motions.refuse_free_motions(self.space, held, hierarchy, team.threads)
