"""A function space's owned cells, as elements."""

from mpi4py import MPI

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import cpp, graph
from numpy.typing import NDArray

from .._arrays import Boxes, Flags, Floats, Indices, Ints, Ragged
from .._elements import Elements, Nodes
from .._errors import BDDCError
from .._kernels.cells import enclose
from .._ranks import Route, collectively
from .versions import cell_points


class Space:
    """A *local vector* has an entry for each owned dof, and then one for each ghost.

    Attributes:
        cell_nodes: The nodes of each owned cell. A node is a block of dofs.
        owned: How many dofs are owned.
        size: The length of a local vector.
    """

    def __init__(self, comm: MPI.Intracomm, space: Any) -> None:
        self.comm, self.cpp, self.mesh = comm, space, space.mesh
        topology, self._map = self.mesh.topology, space.dofmap.index_map
        self.block_size: int = space.dofmap.index_map_bs
        self.cell_count: int = topology.index_map(topology.dim).size_local
        self.cell_nodes: Indices = np.array(space.dofmap.map()[: self.cell_count])
        self._node_count = self._map.size_local + self._map.num_ghosts
        self.owned: int = self._map.size_local * self.block_size
        self.size: int = self._node_count * self.block_size
        self._to_owners = Route.to(comm, self._map.owners)
        self._ghosted = self._to_owners.send(self._map.ghosts) - self._map.local_range[0]

    def padded(self, owned: NDArray) -> NDArray:
        """A local vector whose ghosts are zero."""
        return np.append(owned, np.zeros(self.size - self.owned, owned.dtype))

    def spread(self, owned: NDArray) -> NDArray:
        """A local vector whose ghosts equal their owners."""
        ghosts = self._to_owners.back(owned.reshape(-1, self.block_size)[self._ghosted])
        return np.append(owned, ghosts)

    def gather(self, local: NDArray) -> NDArray:
        """Add the ghosts to their owners, in place, and return the owned part."""
        blocks = local.reshape(-1, self.block_size)
        np.add.at(blocks, self._ghosted, self._to_owners.send(blocks[self._map.size_local :]))
        return local[: self.owned]

    def free_dofs(self, bcs: Sequence[Any]) -> Flags:
        """False where a condition on this space, or a part of it, applies."""
        is_clamped = np.zeros(self.size, bool)
        with collectively(self.comm):
            for bc in bcs:
                if self.cpp.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
                    is_clamped[bc.dof_indices()[0]] = True
        return ~self.spread(self.gather(is_clamped))

    def locate(self, dof: np.integer) -> str:
        """Roughly where an owned dof lies, for a message."""
        cell = np.argmax((self.cell_nodes == dof // self.block_size).any(axis=1))
        geometry = self.mesh.geometry
        centre = geometry.x[cell_points(geometry)[cell], : geometry.dim].mean(axis=0)
        return f"near x = ({', '.join(f'{x:.4g}' for x in centre)})"

    def facets(self) -> Ragged:
        """The facets of each owned cell."""
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        links = topology.connectivity(topology.dim, topology.dim - 1)
        offsets = links.offsets[: self.cell_count + 1].astype(np.int64)
        return Ragged(offsets, np.array(links.array[: offsets[-1]]))

    def elements(self, is_free: Flags) -> Elements:
        owned, cell_nodes = self._map.size_local, _uniform(self.cell_nodes)
        is_exposed = np.arange(self._node_count) >= owned
        is_exposed[self._ghosted] = True
        with collectively(self.comm):
            if (
                len(self._ghosted)
                and not np.isin(self._ghosted, cell_nodes.entries, kind="table").all()
            ):
                raise BDDCError(
                    "A mesh whose dofs are owned away from their cells is not supported."
                )
        nodes = Nodes(
            ids=np.append(np.arange(*self._map.local_range), self._map.ghosts),
            homes=np.append(np.full(owned, self.comm.rank, np.int32), self._map.owners),
            is_exposed=is_exposed,
            on_boundary=self._boundary_nodes(),
            is_facet=np.zeros(self._node_count, bool),
        )
        node_offsets: Ints = np.arange(0, self.size + 1, self.block_size)
        components = np.tile(np.arange(self.block_size, dtype=np.int8), self._node_count)
        dimension = self.mesh.topology.dim
        return Elements(
            self.comm,
            dimension,
            cell_nodes,
            self._boxes(),
            nodes,
            node_offsets,
            components,
            is_free,
        )

    def _boundary_nodes(self) -> Flags:
        topology, facets = self.mesh.topology, self.facets()
        facet_map = topology.index_map(topology.dim - 1)
        is_exterior = np.zeros(facet_map.size_local + facet_map.num_ghosts, bool)
        is_exterior[cpp.mesh.exterior_facet_indices(topology)] = True
        sides = facets.sizes[:1].sum()
        cells, side_of = np.divmod(np.flatnonzero(is_exterior.take(facets.entries)), sides)
        on_boundary = np.zeros(self._node_count, bool)
        for side in range(sides):
            closure = self.cpp.dofmap.dof_layout.entity_closure_dofs(topology.dim - 1, side)
            on_boundary[self.cell_nodes[cells[side_of == side]][:, closure]] = True
        return on_boundary

    def _boxes(self) -> Boxes:
        """In units of the whole mesh's size, from its lowest corner, so that floats suffice."""
        x: Floats = self.mesh.geometry.x
        extremes = np.array(
            [[x[:, i].min(initial=np.inf), -x[:, i].max(initial=-np.inf)] for i in range(3)]
        )
        self.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MIN)
        points = ((x - extremes[:, 0]) / -extremes.sum(axis=1).min()).astype(np.float32)
        boxes = np.empty((self.cell_count, 6), np.float32)
        enclose(
            _uniform(np.array(cell_points(self.mesh.geometry)[: self.cell_count])), points, 0, boxes
        )
        return boxes


def _uniform(table: Indices) -> Ragged:
    return Ragged(np.arange(0, table.size + 1, table.shape[1]), table.ravel())


def partition_graph(links: Ragged, parts: int) -> Indices:
    """Partition on this rank alone, with whichever library DOLFINx was built with."""
    adjacency = cpp.graph.AdjacencyList_int64(
        links.entries.astype(np.int64), links.offsets.astype(np.int32)
    )
    return np.array(graph.partitioner()(MPI.COMM_SELF, parts, adjacency, False).array, np.int32)
