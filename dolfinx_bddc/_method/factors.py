"""The factors of one matrix after another, for as long as its kind and its fields stay the same."""

import numpy as np

from .._core import memory
from .._core.arrays import Flags, Floats, Ints
from .._core.errors import BreakdownError
from .._core.matrices import Stiffness
from .._core.ranks import anywhere
from .._decomposition.topology import Topology
from .changes import Changes
from .decomposition import Decomposition
from .formats import FactorFormat, SolveMode
from .hierarchy import Hierarchy, Supply, is_cheap
from .motions import Held

_FEW_MODES, _MANY_MODES = 4, 40
_AFFORDABLE = 60_000
"""So many interface unknowns can all be coarse ones, even in 3D."""


class Factors:
    """It works on owned vectors.

    Attributes:
        is_exact: Whether the interiors are solved for exactly, so that `ReducedSystem` is valid.
        unstable_modes: About how many modes have energy of the sign that their field does not.
        has_signs: False makes the preconditioner definite, whatever its pivots.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        finest: Topology,
        groups: tuple,
        factor_format: FactorFormat,
    ) -> None:
        self.finest, self.groups, self.factor_format = finest, groups, factor_format
        self._space, self._team = decomposition.space, decomposition.team
        self.hierarchy = Hierarchy(
            finest, decomposition.agglomeration, decomposition.settings, self._team, factor_format
        )
        self.changes = Changes(finest, self._space.owned, self._team.threads)
        self._clamped = np.flatnonzero(~finest.elements.is_free[: self._space.owned])
        self._clamped_diagonal = np.ones(len(self._clamped))
        self._is_whole, self.is_exact, self.has_signs = False, False, True
        self.unstable_modes = 0

    def update(self, held: Held, checksums: Ints | None) -> None:
        """Given the new matrix's checksums, only where it has changed."""
        system, sizes, changes = held.system, held.fields.magnitudes, self.changes
        self._clamped_diagonal, self.has_signs = system.diagonal[self._clamped], True
        if checksums is not None and self.hierarchy.renew(
            self._supply(held, True), changes.refactorisation(checksums, sizes)
        ):
            self._is_whole &= system.is_exact
        else:
            changes.start_afresh(changes.checksums(system.rows), sizes)
            self.hierarchy.set_up(self._supply(held, False))
            self._is_whole = system.is_exact
            memory.trim()
        if self.factor_format.signs:
            self.unstable_modes = abs(self.hierarchy.excess_inertia)
        is_altered = len(held.pins.dofs) or self.hierarchy.levels[0].interiors.static_pivots.any()
        self.is_exact = self._is_whole and not anywhere(self._space.comm, is_altered)

    def outgrow_breakdown(self, held: Held) -> bool:
        """Return whether it goes away when the diagonal grows by a few roundings."""
        if self.hierarchy.levels[0].is_indefinite:
            return False
        supply, sizes = self._supply(held, False), held.fields.magnitudes
        springs = np.arange(len(sizes)), 1e-13 * sizes
        self._is_whole = self.is_exact = False
        try:
            self.hierarchy.set_up(lambda *wanted: supply(*wanted).with_springs(*springs))
        except BreakdownError:
            return False
        return True

    def due_strictness(self) -> float:
        """Each unstable mode puts an eigenvalue near 0, unless constraints capture it well."""
        size = self._space.comm.allreduce(len(self.finest.interface.dofs))
        if self.unstable_modes <= _FEW_MODES:
            return 1.0
        is_worth_more = self.unstable_modes > _MANY_MODES and size < _AFFORDABLE
        return np.inf if is_worth_more or is_cheap(size, self.finest) else 8.0

    def _supply(self, held: Held, is_renewal: bool) -> Supply:
        def supply(topology: Topology, is_wanted: Flags) -> Stiffness:
            with self._team.phase("Elements", 1):
                kept, order = topology.interface.nodes.entries, topology.grouping.subdomain_of
                shared = topology.plan.kept.take(np.flatnonzero(is_wanted)).entries
                stiffness = held.system.stiffness(kept, shared, order, self._team.threads)
                if not is_renewal:
                    memory.trim()
            if self.factor_format.signs:
                stiffness = stiffness._replace(
                    magnitudes=self._space.spread(held.fields.magnitudes)
                )
            return stiffness.with_springs(*held.pins)

        return supply

    def apply(self, r: Floats, u: Floats, is_transposed: bool) -> None:
        self.hierarchy.apply(r, u, self._sense(is_transposed))
        u[self._clamped] = r[self._clamped] / self._clamped_diagonal

    def solve(self, r: Floats, is_transposed: bool = False) -> Floats:
        self.apply(r, u := np.empty_like(r), is_transposed)
        return u

    def interface_correction(self, r: Floats, is_transposed: bool = False) -> Floats:
        return self.hierarchy.interface_correction(r, self._sense(is_transposed))

    def extend(
        self, on_interface: Floats, r: Floats | None, u: Floats, is_transposed: bool
    ) -> None:
        """Set `u` to the solution for the load `r`, or none, given its values on the interface."""
        self.hierarchy.levels[0].interiors.extend(on_interface, r, u, self._sense(is_transposed))
        u[self._clamped] = 0.0 if r is None else r[self._clamped] / self._clamped_diagonal

    def _sense(self, is_transposed: bool) -> SolveMode:
        return SolveMode(is_transposed, self.has_signs)
