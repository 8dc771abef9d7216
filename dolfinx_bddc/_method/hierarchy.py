"""The levels, from the cells up to a coarse problem that is small enough."""

import numpy as np

from .._arrays import Floats, offsets_of, triangle
from .._elements import Elements
from .._errors import BreakdownError
from .._kernels.multifrontal import Stiffness
from .._phases import Progress
from .._ranks import Route, collectively
from .direct import DirectSolver
from .grouping import Grouping, from_labels, from_partition, route_by_count, route_by_label
from .level import Level
from .partition import partition
from .settings import Settings

_COARSENING_RATIO = {1: 64, 2: 64, 3: 27}
_CHEAP_INTERFACE = 30_000
"""So few interface unknowns can all be coarse ones."""


class Hierarchy:
    """Attributes:
    levels: The decomposed levels, finest first.
    routes: How each level's subdomains travel to the ranks that hold the next.
    """

    def __init__(
        self, elements: Elements, grouping: Grouping, is_given: bool, settings: Settings
    ) -> None:
        self.levels = [Level(1, elements, grouping, settings)]
        self.routes: list[Route] = []
        self._groupings: list[Grouping] = []
        self._comm, self._settings, self._is_given = elements.comm, settings, is_given
        self._phase = Progress(elements.comm, settings.monitor).phase

    def release(self) -> None:
        """Free what the next set-up makes anew."""
        del self.levels[1:]
        self.levels[0].release()

    def set_up(self, stiffness: Stiffness) -> None:
        """Set up all levels. New values keep their subdomains.

        Torn into subdomains, a compressed body buckles at as little as 1 / τ of its true load. So
        a breakdown there proves nothing, and is tried again with τ nearer to 1.
        """
        threshold, finest = self._settings.adaptive_threshold, self.levels[0]
        thresholds = [threshold, *(1 + (min(threshold, 4) - 1) / cut for cut in (4, 16))]
        if self._comm.allreduce(len(finest.interface.dofs)) < _CHEAP_INTERFACE:
            thresholds.append(1.0)
        for threshold in thresholds:
            try:
                return self.add_levels(stiffness, threshold)
            except BreakdownError:
                if not finest.is_indefinite or threshold == thresholds[-1]:
                    raise

    def add_levels(self, stiffness: Stiffness, threshold: float) -> None:
        """The paper's set-up algorithm."""
        self.release()
        level = self.levels[0]
        while True:
            elements, stiffness = level.set_up(stiffness, threshold)
            if self._is_last(elements):
                break
            route, moved, grouping = self._agglomerate(elements)
            self.levels.append(Level(level.number + 1, moved, grouping, self._settings))
            level.coarse = transfer = _Transfer(elements, route, self.levels[-1])
            level, stiffness = self.levels[-1], transfer.move(stiffness)
        with self._phase("Coarse", level.number + 1):
            level.coarse = DirectSolver(elements, stiffness, self._settings.configure_coarse)

    def _is_last(self, coarse: Elements) -> bool:
        level, settings = self.levels[-1], self._settings
        if self._is_given:
            return level.grouping.labels.shape[1] == 1
        if settings.levels is not None:
            return level.number > settings.levels
        size = self._comm.allreduce(level.constraints.counts[level.interface.is_owned].sum())
        has_stalled = (
            level.number > 1 and self._comm.allreduce(len(level.elements) - len(coarse)) == 0
        )
        return size <= settings.coarse_eqs_limit or has_stalled

    def _agglomerate(self, coarse: Elements) -> tuple[Route, Elements, Grouping]:
        """Group the last level's subdomains, and bring each group to one rank."""
        below = self.levels[-1]
        if below.number <= len(self.routes):
            route = self.routes[below.number - 1]
            return route, coarse.moved(route), self._groupings[below.number - 1]
        with self._phase("Partition", below.number + 1):
            if self._is_given:
                labels = below.grouping.labels[:, 1:]
                route = route_by_label(self._comm, labels[:, 0])
                moved, grouping = coarse.moved(route), from_labels(route.send(labels))
            else:
                ratio = self._ratio(coarse)
                moved = coarse.moved(route := route_by_count(coarse, ratio))
                with collectively(self._comm):
                    graph = self._settings.partition_graph
                    parts = partition(moved.boxes, moved.facets(), moved.dimension, ratio, graph)
                grouping = from_partition(self._comm, parts)
        self.routes.append(route)
        self._groupings.append(grouping)
        return route, moved, grouping

    def _ratio(self, coarse: Elements) -> float:
        settings = self._settings
        if settings.coarsening_ratio is not None:
            return settings.coarsening_ratio
        # Leave subdomains for each level that is still to come.
        steps = 2 if settings.levels is None else settings.levels - len(self.levels) + 2
        even = self._comm.allreduce(len(coarse)) ** (1 / steps)
        return max(2, min(_COARSENING_RATIO[coarse.dimension], even))


class _Transfer:
    """Solves a coarse problem approximately, by the next level's preconditioner."""

    def __init__(self, elements: Elements, route: Route, level: Level) -> None:
        self._route, self._level = route, level
        self._vector_route = route.ragged(elements.element_dofs().offsets)
        self._dofs = level.elements.element_dofs()
        self._size = len(level.elements.is_free)

    def move(self, stiffness: Stiffness) -> Stiffness:
        offsets = offsets_of(triangle(self._dofs.sizes))
        matrices = self._route.ragged(stiffness.offsets).send(stiffness.matrices)
        return Stiffness(offsets, matrices)

    def solve(self, residual: Floats) -> Floats:
        r = np.zeros(self._size)
        np.add.at(r, self._dofs.entries, self._vector_route.send(residual))
        return self._vector_route.back(self._level.apply(r)[self._dofs.entries])
