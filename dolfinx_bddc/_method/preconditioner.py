"""BDDC for one matrix after another, redoing at each update only what has changed."""

from dataclasses import replace

import numpy as np

from .._core import memory
from .._core.arrays import Flags, Floats, Ints
from .._core.errors import BDDCError, BreakdownError, not_definite_error, precision_error
from .._core.matrices import Stiffness
from .._core.ranks import anywhere
from .._decomposition.topology import Topology
from . import motions, singularity
from .changes import Changes
from .decomposition import Decomposition
from .hierarchy import Hierarchy, Supply
from .problem import System

_SINGLE_FROM = 20_000
"""A problem with fewer unknowns stays in the cache, and gains nothing from single precision."""
_SINGLE_RANGE = 1e40
"""Diagonal entries within this factor of 1 keep a factor within the range of single precision."""


class Preconditioner:
    """For one set of clamped dofs. It works on owned arrays.

    Attributes:
        is_exact: Whether the interiors are solved for exactly, so that `ReducedSystem` is valid.
    """

    def __init__(self, decomposition: Decomposition, is_free: Flags) -> None:
        self.space = decomposition.space
        self.settings = decomposition.settings
        self.team = decomposition.team
        self.finest, self._comm = decomposition.finest(is_free), decomposition.space.comm
        self.hierarchy = Hierarchy(
            self.finest, decomposition.agglomeration, self.settings, self.team, False
        )
        self._changes = Changes(self.finest, self.space.owned, self.team.threads)
        self._clamped = np.flatnonzero(~is_free[: self.space.owned])
        self._clamped_diagonal = np.ones(len(self._clamped))
        self._null: motions.NullSpace | None = None
        """That of the last set-up, if it succeeded."""
        self._may_round = self._comm.allreduce(self.space.owned) >= _SINGLE_FROM
        self._fresh_iterations, self._is_worn = 0, False
        self.is_exact = False

    def update(self, system: System, null: motions.NullSpace) -> None:
        checksums, changes = self._changes.checksums(system.rows), self._changes
        is_renewable = not anywhere(self._comm, self._is_worn or not null.equals(self._null))
        if is_renewable and not changes.is_any(checksums):
            return
        self._null, self._is_worn = None, False
        with self.team.turn("Elements", 1):
            diagonal = system.check()
            pinned = motions.pins(self._comm, system, null, diagonal, self._clamped)
        self._clamped_diagonal = diagonal[self._clamped]
        supply = self._supply(system, pinned, diagonal[pinned], is_renewable)
        is_renewable &= not self._choose_precision(diagonal)
        # Pins move with the values, and eigenvalues on show must be those of this matrix.
        is_renewable &= len(null.vectors) == 0 and self.settings.keep_eigenvalues == 0
        if is_renewable and self.hierarchy.renew(supply, changes.renewal(checksums, diagonal)):
            self.is_exact &= system.is_exact
        else:
            changes.start_afresh(checksums, diagonal)
            self._set_up(system, supply, diagonal, pinned)
            self.is_exact = system.is_exact and len(null.vectors) == 0
            memory.trim()
        with self.team.phase("Check", 1):
            self._check(system, supply, diagonal, pinned)
        self._null = null

    def note_iterations(self, count: int) -> None:
        """Constraints that values have drifted from are chosen again once they cost iterations."""
        if not self._changes.has_drifted:
            self._fresh_iterations = max(count, self._fresh_iterations - 1)
        elif count > 1.3 * self._fresh_iterations + 2:
            self._is_worn = True

    def apply(self, r: Floats, u: Floats) -> None:
        if self._null is not None and self._null.is_of_operator:
            self._solve(self._null.removed_from(self._comm, r), u)
            u[:] = self._null.removed_from(self._comm, u)
        else:
            self._solve(r, u)

    def extend(self, on_interface: Floats, r: Floats | None, u: Floats) -> None:
        """Set `u` to the solution for the load `r`, or none, given its values on the interface."""
        self.hierarchy.levels[0].interiors.extend(on_interface, r, u)
        u[self._clamped] = 0.0 if r is None else r[self._clamped] / self._clamped_diagonal

    def _solve(self, r: Floats, u: Floats) -> None:
        self.hierarchy.apply(r, u)
        u[self._clamped] = r[self._clamped] / self._clamped_diagonal

    def _supply(self, system: System, dofs: Ints, springs: Floats, is_renewal: bool) -> Supply:
        def supply(topology: Topology, is_wanted: Flags) -> Stiffness:
            with self.team.phase("Elements", 1):
                shared = topology.plan.kept.take(np.flatnonzero(is_wanted)).entries
                stiffness = system.stiffness(
                    topology.interface.nodes.entries,
                    shared,
                    topology.grouping.subdomain_of,
                    self.team.threads,
                )
                if not is_renewal:
                    memory.trim()
            return stiffness.with_springs(dofs, springs)

        return supply

    def _choose_precision(self, diagonal: Floats) -> bool:
        """Return whether it changes."""
        is_extreme = (
            not 1 / _SINGLE_RANGE
            < diagonal.min(initial=1)
            <= diagonal.max(initial=1)
            < _SINGLE_RANGE
        )
        is_single = self._may_round and not anywhere(self._comm, is_extreme)
        if is_single == self.hierarchy.is_single:
            return False
        self.hierarchy = Hierarchy(
            self.finest, self.hierarchy.agglomeration, self.settings, self.team, is_single
        )
        return True

    def _set_up(self, system: System, supply: Supply, diagonal: Floats, pinned: Ints) -> None:
        try:
            self.hierarchy.set_up(supply)
        except BreakdownError as breakdown:
            self._refuse_free_motions(system, diagonal, pinned)
            if singularity.is_only_rounding(self.hierarchy, supply, diagonal):
                raise precision_error() from None
            raise not_definite_error(f"elimination broke down in {breakdown}") from None

    def _check(self, system: System, supply: Supply, diagonal: Floats, pinned: Ints) -> None:
        """Refuse a matrix that is singular or indefinite, although elimination went through."""
        if not singularity.may_be_singular(self.hierarchy, diagonal):
            return
        energy = singularity.softest_energy(self.space, system, self._solve, diagonal, pinned)
        if np.isnan(energy):
            raise BDDCError("The coarse solver failed. Check the pc_bddc_coarse_ options.")
        if self.hierarchy.is_single and energy < singularity.HIDDEN_BY_SINGLES:
            self._may_round = False
            self._choose_precision(diagonal)
            self._set_up(system, supply, diagonal, pinned)
            energy = singularity.softest_energy(self.space, system, self._solve, diagonal, pinned)
        if not energy > singularity.SUSPECT:
            self._refuse_free_motions(system, diagonal, pinned)
        if not energy > -singularity.SUSPECT:
            raise not_definite_error("one of its modes has negative energy")

    def _refuse_free_motions(self, system: System, diagonal: Floats, pinned: Ints) -> None:
        team = replace(self.team, is_shown=False)
        settings = replace(self.settings, adaptive_nmax=2**31)
        topology = self.finest.again(np.empty(0, np.int64), False, team)
        hierarchy = Hierarchy(topology, self.hierarchy.agglomeration, settings, team, False)
        motions.refuse_free_motions(self.space, system, diagonal, pinned, hierarchy, team.threads)
