"""The facets of a rank's cells, and which of them lie on the boundary."""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import cpp

from .._core import tuning
from .._core.arrays import Incidence, Indices, Ragged, distinct_rows
from .._core.communicator import Communicator
from .ownership import Ownership


class Facets(NamedTuple):
    """The facets of a rank's cells: which cells meet at each, and which are on the boundary."""

    of_cells: Indices
    """One row for each owned cell."""
    contacts: Incidence
    exterior: Indices


def find_facets(comm: Communicator, topology: Any, cell_count: int) -> Facets:
    """Read the facets of a mesh's owned cells from DOLFINx. Collective."""
    dimension = topology.dim
    sides = basix.topology(basix.CellType[topology.cell_type.name])[dimension - 1]
    if len({len(side) for side in sides}) > 1:
        return _by_vertices(
            topology, cell_count, sides, Ownership.of(comm, topology.index_map(0), 1)
        )
    comm.require_room(tuning.BYTES_PER_FACET * cell_count * len(sides))
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    exterior = cpp.mesh.exterior_facet_indices(topology)
    of_cells = topology.connectivity(dimension, dimension - 1).array[: cell_count * len(sides)]
    table, cells = (
        of_cells.reshape(cell_count, len(sides)),
        topology.connectivity(dimension - 1, dimension),
    )
    contacts = Incidence(
        Ragged.of_table(table), Ragged(cells.offsets.astype(np.int64), cells.array)
    )
    return Facets(table, contacts, exterior)


def _by_vertices(topology: Any, cell_count: int, sides: list, owned: Ownership) -> Facets:
    """Number the facets by their vertices. DOLFINx has no one numbering for those of prisms."""
    corners = 1 + max(map(max, sides))
    vertices = topology.connectivity(topology.dim, 0).array.reshape(-1, corners)[:cell_count]
    padded = np.column_stack([vertices, np.full(cell_count, -1)])
    listed = np.sort(padded[:, [[*side, -1][:4] for side in sides]].reshape(-1, 4))
    facets, which = distinct_rows(listed)
    # One between ranks has only shared vertices. The few others like that hardly matter.
    is_exterior = (np.bincount(which) == 1) & ~np.append(owned.is_exposed, True)[facets].all(axis=1)
    table = which.astype(np.int32).reshape(cell_count, len(sides))
    return Facets(
        table, Incidence.of(Ragged.of_table(table)), np.flatnonzero(is_exterior).astype(np.int32)
    )
