"""The function spaces of a block system, side by side as in its matrix, and their fields."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Floats, Indices, Ints, offsets_of
from .._core.communicator import Communicator
from .._core.ranks import before, total
from .forms import size_of
from .ownership import Ownership


class Block(NamedTuple):
    """One function space of a block system, and its place among the others."""

    cpp: Any
    first: int
    """Where the block's dofs start among a cell's."""
    dofs: Ints | None
    """Where the block's local dofs lie among those of all blocks, if there are others."""

    @property
    def cell_size(self) -> int:
        return self.cpp.dofmap.map().shape[1] * self.cpp.dofmap.index_map_bs

    @property
    def field_count(self) -> int:
        return max(self.cpp.element.num_sub_elements * (self.cpp.dofmap.index_map_bs == 1), 1)

    def place(self, dofs: np.ndarray) -> np.ndarray:
        """Renumber some of the block's local dofs among those of all blocks."""
        return dofs if self.dofs is None else self.dofs[dofs]

    def fields(self) -> list[Any]:
        """The sub-spaces of a mixed element, or else the space itself."""
        return _subs(self.cpp) if self.field_count > 1 else [self.cpp]


def _subs(space: Any) -> list[Any]:
    return [space.sub([i]) for i in range(space.element.num_sub_elements)]


def scalar_parts(space: Any) -> list[Any]:
    """List the scalar sub-spaces of a function space, at any depth."""
    return [part for sub in _subs(space) for part in scalar_parts(sub)] or [space]


def unrolled(nodes: np.ndarray, block_size: int) -> np.ndarray:
    """List the dofs of the nodes in each row."""
    dofs = block_size * nodes[..., None] + np.arange(block_size, dtype=nodes.dtype)
    return dofs.reshape(*nodes.shape[:-1], nodes.shape[-1] * block_size)


def join(
    comm: Communicator, spaces: Sequence[Any], cell_count: int
) -> tuple[list[Block], Ownership, Indices]:
    """Number the nodes of several spaces side by side. With more than one, each dof is a node.

    Return the blocks, the owners of the nodes, and the nodes of each cell. Collective.
    """
    apart = [Ownership.of(comm, s.dofmap.index_map, s.dofmap.index_map_bs) for s in spaces]
    if len(spaces) == 1:
        return [Block(spaces[0], 0, None)], apart[0], spaces[0].dofmap.map()[:cell_count]
    owned = offsets_of(np.array([size_of(space, False) for space in spaces]))
    ids = [before(comm, owned[-1]) + np.arange(owned[-1])]
    owners, blocks = [np.full(owned[-1], comm.rank, np.int32)], []
    tables: list[np.ndarray] = []
    for space, nodes, start, stop in zip(spaces, apart, owned, owned[1:], strict=False):
        ghosts = nodes.spread(ids[0][start:stop])[stop - start :]
        dofs = np.append(np.arange(start, stop), sum(map(len, ids)) + np.arange(len(ghosts)))
        ids.append(ghosts)
        owners.append(nodes.owners[nodes.count :].repeat(nodes.block_size))
        blocks.append(Block(space, sum(table.shape[1] for table in tables), dofs))
        tables.append(dofs[unrolled(space.dofmap.map()[:cell_count], nodes.block_size)])
    nodes = Ownership(comm, np.concatenate(ids), np.concatenate(owners), 1)
    return blocks, nodes, np.hstack(tables).astype(np.int32)


class GlobalUnknowns(NamedTuple):
    """The unknowns of Real spaces, which belong to every cell. All ranks hold a copy of each."""

    comm: Communicator
    size: int
    rows: Ints
    """The rank's rows of the matrix that are such unknowns."""
    numbers: Ints
    """The number of each of those among the global unknowns."""
    others: Ints
    """The rank's other rows."""

    @classmethod
    def of(
        cls, comm: Communicator, spaces: Sequence[Any], is_global: list[bool]
    ) -> "GlobalUnknowns":
        is_theirs = np.repeat(is_global, [size_of(space, False) for space in spaces])
        reals = [space for space, flag in zip(spaces, is_global, strict=True) if flag]
        sizes = [space.dofmap.index_map_bs for space in reals]
        numbers = np.flatnonzero(np.repeat([size_of(space, False) > 0 for space in reals], sizes))
        return cls(comm, sum(sizes), np.flatnonzero(is_theirs), numbers, np.flatnonzero(~is_theirs))

    def split(self, vector: Floats) -> tuple[Floats, Floats]:
        """Split a rank's part of a vector into other rows and all global unknowns. Collective."""
        values = np.zeros(self.size)
        values[self.numbers] = vector[self.rows]
        return vector[self.others], total(self.comm, values)

    def merge(self, others: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Undo `split`."""
        vector = np.empty(len(self.others) + len(self.rows), others.dtype)
        vector[self.others], vector[self.rows] = others, values[self.numbers]
        return vector
