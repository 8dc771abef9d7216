"""One level: it takes elements in subdomains, and its subdomains are the next level's elements."""

from mpi4py import MPI

from dataclasses import replace
from typing import Protocol

import numpy as np

from .._arrays import Floats, Ints, Ragged, group, offsets_of
from .._elements import Elements, Nodes
from .._errors import BreakdownError
from .._kernels.cells import enclose
from .._kernels.multifrontal import Stiffness
from .._phases import Progress
from .constraints import choose, find_energies
from .grouping import Grouping
from .interface import Interface
from .interiors import Interiors
from .settings import Settings
from .substructures import Substructures

_MOST_REPAIRS = 20


class CoarseSolver(Protocol):
    def solve(self, residual: Floats) -> Floats:
        """From the coarse elements' shares of a residual, their values of the correction."""


class Level:
    """The paper's Algorithm 1 (`apply`) and the body of its set-up algorithm (`set_up`)."""

    coarse: CoarseSolver
    is_indefinite = False
    """Whether some subdomain, left free, has negative energy: compressed, it would turn."""

    def __init__(
        self, number: int, elements: Elements, grouping: Grouping, settings: Settings
    ) -> None:
        self.number, self.elements, self.grouping, self.settings = (
            number,
            elements,
            grouping,
            settings,
        )
        self._phase = Progress(elements.comm, settings.monitor).phase
        self._members = group(grouping.subdomain_of, len(grouping.labels))
        self._boxes = np.empty((len(grouping.labels), 6), np.float32)
        enclose(self._members, elements.boxes, 3, self._boxes)
        self._lay_out(extra_corners=np.empty(0, np.int64))
        self._has_extra_corners = False

    def apply(self, r: Floats) -> Floats:
        """The preconditioner. The ranks' residuals add up, and their results agree."""
        on_interface = self.interior_correction(r)
        return self.interiors.extend(self.interface_correction(on_interface), r)

    def interior_correction(self, r: Floats) -> Floats:
        """The residual that the interior pre-correction leaves, on the interface."""
        return self.interiors.condense(r)

    def interface_correction(self, r: Floats) -> Floats:
        """The preconditioner of the problem reduced to the interface."""
        substructures = self.substructures
        w = substructures.distribute(r)
        coarse_residual = substructures.begin_correction(w)
        substructures.finish_correction(w, self.coarse.solve(coarse_residual))
        return substructures.average(w)

    def set_up(self, stiffness: Stiffness, threshold: float) -> tuple[Elements, Stiffness]:
        """Factor the level, with more corners if a local problem needs them. Return the next."""
        extra_corners = np.empty(0, np.int64)
        if self._has_extra_corners:
            self._lay_out(extra_corners)
            self._has_extra_corners = False
        for _ in range(_MOST_REPAIRS):
            self._factor(stiffness, replace(self.settings, adaptive_threshold=threshold))
            weak = self.interface.dofs[self.substructures.is_weak]
            if not self.elements.comm.allreduce(len(weak) > 0, MPI.LOR):
                return self._coarse_elements(), self.substructures.take_coarse_matrices()
            nodes = np.searchsorted(self.elements.node_offsets, weak, side="right") - 1
            extra_corners, self._has_extra_corners = np.union1d(extra_corners, nodes), True
            self._lay_out(extra_corners)
        raise BreakdownError("a subdomain whose corners are fixed")

    def release(self) -> None:
        """Free what depends on values, before its successor is made."""
        for name in ("coarse", "constraints", "substructures", "is_indefinite"):
            vars(self).pop(name, None)
        self.interiors.release()

    @property
    def glob_ids(self) -> Ints:
        """A glob goes by the id of its first node, which on every level is a node of the mesh."""
        offsets, nodes = self.interface.nodes
        return self.elements.nodes.ids[nodes[offsets[:-1]]]

    def _lay_out(self, extra_corners: Ints) -> None:
        with self._phase("Interface", self.number):
            self.interface = Interface(self.elements, self._members, extra_corners)
        with self._phase("Ordering", self.number):
            self.interiors = Interiors(self.elements, self._members, self.interface)

    def _factor(self, stiffness: Stiffness, settings: Settings) -> None:
        self.release()
        interface, factors, elements = self.interface, self.interiors.factors, self.elements
        with self._phase("Interiors", self.number):
            self.interiors.eliminate(stiffness)
        with self._phase("Energies", self.number):
            energies, self.is_indefinite = find_energies(interface, factors)
        with self._phase("Adapt", self.number):
            components = elements.components[interface.dofs]
            self.constraints = choose(interface, energies, components, settings)
        with self._phase("Basis", self.number):
            self.substructures = Substructures(interface, factors, self.constraints)

    def _coarse_elements(self) -> Elements:
        interface, layout = self.interface, self.interface.layout
        nodes = Nodes(
            ids=self.glob_ids,
            homes=interface.owners.astype(np.int32),
            is_exposed=np.ones(len(layout.is_corner), bool),
            on_boundary=interface.on_boundary,
            is_facet=(interface.sharer_counts == 2) & ~layout.is_corner,
        )
        return Elements(
            self.elements.comm,
            self.elements.dimension,
            Ragged(layout.sides.offsets, layout.glob_of[layout.sides.entries]),
            self._boxes,
            nodes,
            offsets_of(self.constraints.counts),
            self.constraints.components,
            np.ones(len(self.constraints.components), bool),
        )
