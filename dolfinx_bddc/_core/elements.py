"""What every level works on: unassembled elements, without their values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import (
    Flags,
    Floats,
    Incidence,
    Indices,
    Ints,
    Ragged,
    entries_of,
    offsets_of,
    row_sums,
    sizes_of,
)
from .communicator import Communicator
from .routes import Route


class Nodes(NamedTuple):
    """Groups of dofs that belong to the same elements. Ranks that share a node each hold a copy."""

    ids: Ints
    homes: Indices
    """A rank for each node, the same for all its copies, at which they learn of each other."""
    is_exposed: Flags
    """Whether another rank may hold a copy."""
    on_boundary: Flags
    """Whether the node lies on the boundary. It may be true in only one of the copies."""
    is_facet: Flags
    """Whether the node is a whole edge or face between two coarse elements."""
    fields: np.ndarray
    """The field of each node's dofs. Fields are eliminated in the order of their numbers."""
    parts: np.ndarray
    """The scalar part of each node, which tells apart the nodes at one point of the mesh."""


class Fields(NamedTuple):
    """A problem's sub-spaces and blocks, with the order and signs that one matrix gives them."""

    groups: tuple[tuple[int, ...], ...]
    """The fields that the method treats as one, group by group, in the order of elimination."""
    signs: tuple[float, ...]
    """The likely sign of each group's pivots, unless the matrix is taken to be definite."""
    magnitudes: Floats
    """The likely size of each owned dof's pivot."""
    of_dofs: np.ndarray | None = None
    """The field of each owned dof, if there are signs."""

    @classmethod
    def as_one(cls, count: int, diagonal: Floats) -> "Fields":
        """Treat all fields as one, as a definite matrix allows."""
        return cls((tuple(range(count)),), (), diagonal)

    def pivots(self, dofs: Ints) -> Floats:
        """Estimate the pivots of some dofs, with their signs."""
        if self.of_dofs is None:
            return self.magnitudes[dofs]
        signs = np.array(self.signs)[group_numbers(self.groups)]
        return signs[self.of_dofs[dofs]] * self.magnitudes[dofs]


def group_numbers(groups: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """List the group of each field."""
    numbers = np.repeat(np.arange(len(groups), dtype=np.int8), list(map(len, groups)))
    return numbers[np.argsort(np.concatenate(groups))]


@dataclass(frozen=True)
class Elements:
    """One rank's elements on a level, without their values, which a `Stiffness` holds.

    An element is a list of nodes of any length: a cell, or a subdomain of the level below. The dofs
    are numbered on each rank, node by node. A node may have none.
    """

    comm: Communicator
    dimension: int
    element_nodes: Ragged
    nodes: Nodes
    node_offsets: Ints
    """Where each node's dofs lie."""
    components: np.ndarray
    """The displacement component of each dof, or -1 if it mixes them."""
    is_free: Flags
    """False for a Dirichlet dof."""

    def __len__(self) -> int:
        return len(self.element_nodes.offsets) - 1

    def equals(self, other: "Elements") -> bool:
        return all(map(np.array_equal, self._arrays(), other._arrays()))

    def _arrays(self) -> list[np.ndarray]:
        return [*self.element_nodes, *self.nodes, self.node_offsets, self.components, self.is_free]

    def dof_fields(self) -> np.ndarray:
        return np.repeat(self.nodes.fields, np.diff(self.node_offsets))

    def element_dofs(self) -> Ragged:
        """List the dofs of each element, in the order of its matrix."""
        offsets, nodes = self.element_nodes
        sizes = row_sums(offsets, np.diff(self.node_offsets)[nodes])
        return Ragged(offsets_of(sizes), entries_of(self.node_offsets, nodes).astype(np.int32))

    def contacts(self) -> Incidence:
        """Find the edges or faces through which each coarse element touches a neighbour."""
        offsets, nodes = self.element_nodes
        is_facet = self.nodes.is_facet[nodes]
        return Incidence.of(Ragged(offsets_of(is_facet)[offsets], nodes[is_facet]))

    def moved(self, route: Route) -> "Elements":
        """Send each coarse element along its route, and number those that arrive. Collective."""
        offsets, used = self.element_nodes
        by_node, dofs = route.ragged(*sizes_of(offsets)), self.element_dofs()
        arrived = Nodes(*(by_node.send(field[used]) for field in self.nodes))
        sizes = by_node.send(np.diff(self.node_offsets)[used])
        components = route.ragged(*sizes_of(dofs.offsets)).send(self.components[dofs.entries])
        _, first, renumbered = np.unique(arrived.ids, return_index=True, return_inverse=True)
        components = components[entries_of(offsets_of(sizes), first)]
        return Elements(
            self.comm,
            self.dimension,
            Ragged(offsets_of(route.send(np.diff(offsets))), renumbered.astype(np.int32)),
            Nodes._make(field[first] for field in arrived),
            offsets_of(sizes[first]),
            components,
            np.ones(len(components), bool),
        )
