"""A function space's owned cells, as elements."""

from mpi4py import MPI

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.arrays import Boxes, Flags, Floats, Incidence, Indices, Ints, Ragged
from .._core.elements import Elements, Nodes
from .._core.ranks import collectively
from .._core.threads import Threads
from .._linalg.boxes import enclose
from .facets import Facets, find_facets
from .ownership import Adoption, Ownership
from .versions import cell_points, unwrapped


class Space:
    """A *local vector* has an entry for each owned dof, and then one for each ghost.

    Attributes:
        cell_nodes: The nodes of each owned cell. A node is a block of dofs.
        cell_size: How many dofs a cell has.
        owned: How many dofs are owned.
        size: The length of a local vector.
        matrix_rows: How many rows of the user's matrix this rank has.
        adoption: How the owned dofs differ from those rows, if they do.
    """

    def __init__(self, comm: MPI.Intracomm, space: Any) -> None:
        self.comm, self.cpp, self.mesh = comm, space, space.mesh
        topology = self.mesh.topology
        self.block_size: int = space.dofmap.index_map_bs
        self.cell_count: int = topology.index_map(topology.dim).size_local
        self.cell_nodes: Indices = space.dofmap.map()[: self.cell_count]
        self.cell_size: int = self.cell_nodes.shape[1] * self.block_size
        self._nodes = Ownership.of(comm, space.dofmap.index_map, self.block_size)
        self.matrix_rows = self._nodes.count * self.block_size
        self.adoption = Adoption.if_needed(self._nodes, self.cell_nodes)
        if self.adoption:
            self._nodes = self.adoption.after
            self.cell_nodes = np.argsort(self.adoption.order).astype(np.int32)[self.cell_nodes]
        self.owned = self._nodes.count * self.block_size
        self.size = len(self._nodes.ids) * self.block_size

    def spread(self, owned: NDArray) -> NDArray:
        """A local vector whose ghosts equal their owners."""
        return self._nodes.spread(owned)

    def gather(self, local: NDArray) -> NDArray:
        """Add the ghosts to their owners, in place, and return the owned part."""
        return self._nodes.gather(local)

    def nodes_of(self, is_marked: Flags) -> Flags:
        """The local nodes that have a marked dof on their owner."""
        owned = np.zeros(self._nodes.count, bool)
        owned[np.flatnonzero(is_marked) // self.block_size] = True
        return np.append(owned, self._nodes.to_ghosts(owned))

    def local_dofs(self, columns: Ints, first_row: int) -> Indices:
        """The ghost that each of some columns of a matrix stands for, or else `size`."""
        firsts = self._nodes.to_ghosts(
            np.arange(first_row, first_row + self.owned, self.block_size)
        )
        ghosts = (firsts[:, None] + np.arange(self.block_size)).ravel()
        result = np.full(len(columns), self.size, np.int32)
        _, in_columns, in_ghosts = np.intersect1d(columns, ghosts, True, return_indices=True)
        result[in_columns] = self.owned + in_ghosts
        return result

    def random(self, seed: int = 0) -> Floats:
        """An owned vector, the same in every run."""
        values = np.random.default_rng([seed, self.comm.rank]).random(self.owned)
        values -= 0.5
        return values

    def inward(self, rows: Floats) -> Floats:
        """From this rank's part of a vector of the user's, the owned dofs."""
        return self.adoption.inward(rows) if self.adoption else rows

    def outward(self, owned: Floats) -> Floats:
        """The reverse of `inward`."""
        return self.adoption.outward(owned) if self.adoption else owned

    def free_dofs(self, bcs: Sequence[Any]) -> Flags:
        """False where a condition on this space, or a part of it, applies."""
        is_clamped = np.zeros(self.size, bool)
        with collectively(self.comm):
            for bc in bcs:
                if self.cpp.contains(unwrapped(bc.function_space)):
                    is_clamped[bc.dof_indices()[0]] = True
        if self.adoption:
            is_clamped = is_clamped.reshape(-1, self.block_size)[self.adoption.order].ravel()
        return ~self.spread(self.gather(is_clamped))

    def locate(self, dof: np.integer) -> str:
        """Roughly where an owned dof lies, for a message."""
        cell = np.argmax((self.cell_nodes == dof // self.block_size).any(axis=1))
        geometry = self.mesh.geometry
        centre = geometry.x[cell_points(geometry)[cell], : geometry.dim].mean(axis=0)
        return f"near x = ({', '.join(f'{x:.4g}' for x in centre)})"

    def locate_largest(self, owned: Floats) -> str:
        """Roughly where a vector is largest on all ranks."""
        size, comm = np.abs(owned), self.comm
        _, rank = comm.allreduce((size.max(initial=-1.0), comm.rank), MPI.MAXLOC)
        return comm.bcast(self.locate(size.argmax()) if rank == comm.rank else None, rank)

    def affine_fields(self) -> Floats:
        """Rows that span the affine functions of each component, which hold all rigid motions."""
        rows = []
        for part in _scalar_parts(self.cpp):
            alone, local = part.collapse()[0], np.zeros((4, self.size))
            with contextlib.suppress(RuntimeError):  # Its dofs may be moments, which lie nowhere.
                points = self._relative(alone.tabulate_dof_coordinates())
                local[0, part.dofmap.map()] = 1
                local[1:, part.dofmap.map()] = points.T[:, alone.dofmap.map()]
            rows += [self.inward(row[: self.matrix_rows]) for row in local]
        return np.reshape(rows, (len(rows), self.owned))

    def facets(self) -> Facets:
        return find_facets(self.comm, self.mesh.topology, self.cell_count)

    def elements(self, is_free: Flags) -> tuple[Elements, Incidence]:
        """The cells, and how they touch."""
        count, facets = len(self._nodes.ids), self.facets()
        nodes = Nodes(
            ids=self._nodes.ids,
            homes=self._nodes.owners,
            is_exposed=self._nodes.is_exposed,
            on_boundary=self._boundary_nodes(facets),
            is_facet=np.zeros(count, bool),
        )
        node_offsets: Ints = np.arange(0, self.size + 1, self.block_size)
        components = np.tile(np.arange(self.block_size, dtype=np.int8), count)
        dimension = self.mesh.topology.dim
        cell_nodes = Ragged.of_table(self.cell_nodes)
        elements = Elements(
            self.comm, dimension, cell_nodes, nodes, node_offsets, components, is_free
        )
        return elements, facets.contacts

    def _boundary_nodes(self, facets: Facets) -> Flags:
        topology, sides = self.mesh.topology, facets.of_cells.shape[1]
        offsets, cells = facets.contacts.elements
        cells = cells[offsets[facets.exterior]]
        exterior, cells = facets.exterior[cells < self.cell_count], cells[cells < self.cell_count]
        on_boundary = np.zeros(len(self._nodes.ids), bool)
        for side in range(sides):
            closure = self.cpp.dofmap.dof_layout.entity_closure_dofs(topology.dim - 1, side)
            on_boundary[
                self.cell_nodes[cells[facets.of_cells[cells, side] == exterior]][:, closure]
            ] = True
        return on_boundary

    def _relative(self, points: Floats, dtype: type = float) -> NDArray:
        """In units of about the whole mesh's size, from near its lowest corner."""
        x = self.mesh.geometry.x
        x = x[:: len(x) // 10_000 + 1]
        extremes = np.array([x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MIN)
        result: NDArray = np.empty(points.shape, dtype)
        for axis in range(3):
            np.subtract(
                points[:, axis], extremes[0, axis], out=result[:, axis], casting="same_kind"
            )
        result /= -extremes.sum(axis=0).min()
        return result

    def boxes(self, threads: Threads) -> Boxes:
        """Around each cell, in units for which single precision suffices."""
        corners = Ragged.of_table(cell_points(self.mesh.geometry)[: self.cell_count])
        return enclose(corners, self._relative(self.mesh.geometry.x, np.float32), threads)


def _scalar_parts(space: Any) -> list[Any]:
    subs = [space.sub([i]) for i in range(space.element.num_sub_elements)]
    return [part for sub in subs for part in _scalar_parts(sub)] or [space]
