"""The levels, from the cells up to a coarse problem that is small enough."""

import functools
from collections.abc import Callable

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats, offsets_of, sizes_of, triangle
from .._core.elements import Elements
from .._core.errors import BreakdownError
from .._core.matrices import ElementMatrices, Stiffness
from .._core.phases import Team
from .._core.ranks import anywhere
from .._core.routes import Route
from .._decomposition.agglomeration import Agglomeration
from .._decomposition.topology import Topology
from .formats import FactorFormat, SolveMode
from .level import Level
from .settings import CoarseSolver, Settings
from .waves import Refactorisation

Supply = Callable[[Topology, Flags], Stiffness]
"""Gives the values that some subdomains of a level need. Each result is used only once."""

_MOST_REPAIRS = 20


class Hierarchy:
    """The paper's set-up algorithm, and the recursion of its Algorithm 1.

    Attributes:
        levels: The decomposed levels, finest first.
        coarse: What solves the coarse problem of each.
        last: The level with no interface that does so for the last, unless PETSc does.
    """

    def __init__(
        self,
        finest: Topology,
        agglomeration: Agglomeration,
        settings: Settings,
        team: Team,
        factor_format: FactorFormat,
    ) -> None:
        self.finest, self.agglomeration, self.factor_format = finest, agglomeration, factor_format
        self._settings, self._team, self._comm = settings, team, finest.elements.comm
        self.levels: list[Level] = []
        self.coarse: list[CoarseSolver] = []
        self.last: list[Level] = []

    @property
    def excess_inertia(self) -> int:
        """On all ranks, and in all factors but PETSc's."""
        return self._comm.allreduce(sum(level.excess_inertia for level in self.levels + self.last))

    def apply(self, r: Floats, u: Floats, mode: SolveMode) -> None:
        self.levels[0].apply(r, u, mode, self.coarse[0])

    def interface_correction(self, r: Floats, mode: SolveMode) -> Floats:
        return self.levels[0].interface_correction(r, mode, self.coarse[0])

    def set_up(self, supply: Supply) -> None:
        """Set up all levels anew."""
        del self.levels[1:], self.coarse[:], self.last[:]
        if not self.levels or self.levels[0].topology is not self.finest:
            self.levels.clear()
            self._add_level(self.finest)
        self._factor_last(supply, self._threshold(1))
        self._add_coarse_levels()

    def renew(self, supply: Supply, redone: Refactorisation) -> bool:
        """Redo a part of the finest level, and the levels above. Return whether that sufficed."""
        if not self.levels or self.levels[0].topology is not self.finest:
            return False
        level, threshold = self.levels[0], self._threshold(1)
        del self.levels[1:], self.coarse[:], self.last[:]
        try:
            level.factor(supply(self.finest, redone.subdomains), redone, threshold)
            if anywhere(self._comm, len(level.singular_nodes())):
                return False
            self._add_coarse_levels()
        except BreakdownError:
            return False
        return True

    def _threshold(self, number: int) -> float:
        settings = self._settings
        threshold = min(
            settings.adaptive_threshold, settings.coarse_threshold if number > 1 else np.inf
        )
        if self.factor_format.strictness == 1 or threshold == np.inf:
            return threshold
        return 1 + (min(threshold, 4) - 1) / self.factor_format.strictness

    def _is_exact_above(self, below: Level) -> bool:
        """Torn loose, a large subdomain under compression wrinkles where the body does not."""
        is_free_to = bool(self.factor_format.signs) and self._settings.coarse_threshold < np.inf
        return is_free_to and is_cheap(_coarse_size(below), below.topology)

    def _add_level(self, topology: Topology) -> None:
        self.levels.append(Level(topology, self._settings, self._team, self.factor_format))

    def _factor_last(self, supply: Supply, threshold: float) -> None:
        """With more corners, where a local problem needs them."""
        corners = np.empty(0, np.int64)
        for _ in range(_MOST_REPAIRS):
            topology, redone = (
                self.levels[-1].topology,
                Refactorisation.of_all(self.levels[-1].interface),
            )
            self.levels[-1].is_indefinite = False
            self.levels[-1].factor(supply(topology, redone.subdomains), redone, threshold)
            weak = self.levels[-1].singular_nodes()
            if not anywhere(self._comm, len(weak)):
                return
            corners = np.union1d(corners, weak)
            repaired = topology.again(corners, topology.has_rows, self._team)
            self.levels.pop()
            self._add_level(repaired)
        raise BreakdownError("a subdomain whose corners are fixed")

    def _add_coarse_levels(self) -> None:
        """Add the levels above the last one, and then the solver of its coarse problem."""
        below = self.levels[-1]
        elements, matrices = below.coarse_elements(), below.local.coarse_matrices()
        if self._is_last(below):
            with self._team.phase("Coarse", below.topology.number + 1):
                self.coarse.append(self._factor_coarse(below, elements, matrices))
            return
        route, topology = self.agglomeration.above(below.topology, elements, self._team)
        stiffness = Stiffness(_moved(matrices, elements, route))
        self._add_level(topology)
        threshold = 1.0 if self._is_exact_above(below) else self._threshold(topology.number)
        self._factor_last(lambda *_: stiffness, threshold)
        level = self.levels[-1]
        self._add_coarse_levels()
        apply = functools.partial(level.apply, coarse=self.coarse[0])
        self.coarse.insert(0, _NextLevel(elements, route, level, apply))

    def _factor_coarse(
        self, below: Level, elements: Elements, matrices: tuple[ElementMatrices, ...]
    ) -> CoarseSolver:
        """As the interior of one subdomain, unless it is large or the user has set its solver."""
        is_chosen = self._settings.has_coarse_options and not self.factor_format.may_be_definite
        if is_chosen or _coarse_size(below) > tuning.LARGEST_BLOCK:
            return self._settings.factor_coarse(elements, matrices, not self.factor_format.signs)
        team = Team(self._comm, self._team.threads)
        route, topology = self.agglomeration.whole(below.topology, elements, team)
        self.last.append(level := Level(topology, self._settings, team, self.factor_format))
        try:
            level.factor(
                Stiffness(_moved(matrices, elements, route)),
                Refactorisation.of_all(level.interface),
                1,
            )
        except BreakdownError:
            raise BreakdownError("the coarse problem") from None
        return _NextLevel(
            elements, route, level, functools.partial(level.interiors.extend, np.empty(0))
        )

    def _is_last(self, level: Level) -> bool:
        topology, settings = level.topology, self._settings
        if self.agglomeration.is_given:
            return topology.grouping.labels.shape[1] == 1
        if settings.levels is not None:
            return topology.number > settings.levels
        merged = len(topology.elements) - level.interface.subdomain_count
        has_stalled = topology.number > 1 and self._comm.allreduce(merged) == 0
        return _coarse_size(level) <= settings.coarse_eqs_limit or has_stalled


def is_cheap(size: int, topology: Topology) -> bool:
    """Whether so many coarse unknowns cost less to solve for exactly than to iterate on."""
    return size < (300_000 if topology.elements.dimension < 3 else 10_000)


def _coarse_size(level: Level) -> int:
    return level.interface.comm.allreduce(level.constraints.counts[level.interface.is_owned].sum())


def _moved(
    halves: tuple[ElementMatrices, ...], elements: Elements, route: Route
) -> tuple[ElementMatrices, ...]:
    if route.is_idle:
        return halves
    sizes = triangle(elements.element_dofs().sizes)
    by_entry, starts = route.ragged(halves[0].starts, sizes), offsets_of(route.send(sizes))[:-1]
    return tuple(ElementMatrices(starts, by_entry.send(half.values)) for half in halves)


class _NextLevel:
    """Solves a coarse problem by a function that sets u from r on the next level."""

    def __init__(
        self,
        elements: Elements,
        route: Route,
        level: Level,
        apply: Callable[[Floats, Floats, SolveMode], None],
    ) -> None:
        self._apply = apply
        self._route = route.ragged(*sizes_of(elements.element_dofs().offsets))
        self._dofs = level.topology.elements.element_dofs().entries
        self._size = len(level.topology.elements.is_free)

    def solve(self, residual: Floats, mode: SolveMode) -> Floats:
        r = np.bincount(self._dofs, self._route.send(residual), self._size).astype(
            float, copy=False
        )
        u = np.empty(self._size)
        self._apply(r, u, mode)
        return self._route.back(u[self._dofs])
