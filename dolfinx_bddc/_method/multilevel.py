"""The factors of adaptive-multilevel BDDC, to iterate with."""

import numpy as np

from .._core import memory
from .._core.arrays import Floats, Ints
from .._core.diagnoses import Breakdown, SingularLocalProblem
from .._core.elements import Fields
from .._core.matrices import Stiffness
from .._core.ranks import anywhere, total
from .._core.systems import ElementRequest
from .._decomposition.topology import Topology
from .changes import Changes
from .decomposition import Decomposition
from .factors import Factors, Screening
from .fixing import FixedMatrix
from .formats import FactorFormat, SolveMode
from .hierarchy import Hierarchy, LevelChoices
from .survey import LevelSurvey
from .waves import Refactorisation


class MultilevelFactors(Factors):
    """A hierarchy of levels, as `Factors`."""

    def __init__(
        self, decomposition: Decomposition, finest: Topology, factor_format: FactorFormat
    ) -> None:
        space, team = decomposition.space, decomposition.team
        super().__init__(space, finest.elements.is_free, factor_format)
        self.finest = finest
        self.hierarchy = Hierarchy(
            finest, decomposition.agglomeration, decomposition.settings, team, factor_format
        )
        self._changes = Changes(finest, space.owned, team.threads)
        self.checksums = self._changes.checksums
        self.interface_size = space.comm.allreduce(len(finest.interface.dofs))
        self._is_altered = np.zeros(finest.interface.subdomain_count, bool)
        """Whether each subdomain was last factored from values that differ from the matrix's."""

    @property
    def interface_rows(self) -> Ints:
        dofs = self.finest.interface.sorted_dofs
        return dofs[: np.searchsorted(dofs, self.space.owned)]

    @property
    def has_negative_interior(self) -> bool:
        return bool((self.hierarchy.levels[0].interiors.signs < 0).any())

    def select(self, checksums: Ints, magnitudes: Floats, is_partial: bool) -> Refactorisation:
        changes = self._changes
        redone = (changes.redo_changed if is_partial else changes.redo_all)(checksums, magnitudes)
        self.has_drifted = changes.has_drifted
        return redone

    def request(self, redone: Refactorisation) -> ElementRequest:
        finest = self.finest
        dofs = finest.plan.kept.take(np.flatnonzero(redone.subdomains)).entries
        nodes, halves = finest.interface.nodes.entries, self.factor_format.halves
        return ElementRequest(nodes, dofs, finest.grouping.subdomain_of, halves)

    def extend(self, on_interface: Floats, r: Floats | None, u: Floats, mode: SolveMode) -> None:
        """Set `u` to the solution for the load `r`, or none, given its values on the interface."""
        self.hierarchy.levels[0].interiors.extend(on_interface, r, u, mode)
        u[self._dirichlet] = 0.0 if r is None else r[self._dirichlet] / self._dirichlet_diagonal

    def screen(self, fields: Fields) -> Screening:
        """Load the interface alone, since the interiors' pivots show all that is theirs."""
        level, sizes = self.hierarchy.levels[0], fields.magnitudes
        interface = level.interface
        on_interface = interface.sum(interface.restrict(sizes))
        noise = np.random.default_rng(interface.comm.rank).random(len(on_interface))
        load = np.sqrt(on_interface) * interface.sum(noise - 0.5)
        u = self.hierarchy.interface_correction(load, SolveMode())
        pivot = self._relative_pivot([level.interiors.smallest_pivots], fields)
        work, weight = total(self.comm, np.array([(u * load).sum(), (u * u * on_interface).sum()]))
        return Screening.of_response(work, weight, bool(fields.signs), pivot)

    def survey(self) -> list[LevelSurvey]:
        routes = [None, *(step.route for step in self.hierarchy.agglomeration.steps)]
        return list(map(LevelSurvey.of, self.hierarchy.levels, routes))

    def _factor(
        self, matrix: FixedMatrix, redone: Refactorisation, choices: LevelChoices, shift: float
    ) -> Breakdown | SingularLocalProblem | None:
        system, sizes = matrix.system, matrix.fields.magnitudes
        # Giving memory back costs too much to do it for each new set of values.
        is_new = not self.hierarchy.coarse_solver

        def supply() -> Stiffness:
            stiffness = system.stiffness(self.request(redone)).with_springs(*matrix.fixing)
            self._is_altered[redone.subdomains] = shift > 0 or not system.is_exact
            if is_new:
                memory.trim()
            if self.factor_format.signs:
                stiffness = stiffness._replace(magnitudes=self.space.spread(sizes))
            return (
                stiffness.with_springs(np.arange(len(sizes)), shift * sizes) if shift else stiffness
            )

        if diagnosis := self.hierarchy.set_up(supply, redone, choices):
            return diagnosis
        if is_new:
            memory.trim()
        if self.factor_format.signs:
            self.excess_inertia = abs(self.hierarchy.excess_inertia())
        is_altered = self._is_altered | (self.hierarchy.levels[0].interiors.static_pivots > 0)
        is_altered_here = len(self.fixing.dofs) or is_altered.any()
        self.has_exact_interiors = not anywhere(self.comm, is_altered_here)
        return None

    def _solve(self, r: Floats, u: Floats, mode: SolveMode) -> None:
        self.hierarchy.apply(r, u, mode)
