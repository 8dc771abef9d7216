"""A labelling of the cells, as lines to draw or as a DOLFINx function."""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from .._core.arrays import Floats, Ints
from .space import Space
from .versions import cell_points, coordinate_element


def outlines(space: Space, labels: Ints) -> tuple[Floats, Ints]:
    """Find the facets around the labelled parts of a 2D mesh, on rank 0. Collective.

    Returns:
        The ends of each, and the labels on its two sides, ascending, with -1 outside the mesh.
    """
    topology, geometry = space.mesh.topology, space.mesh.geometry
    facets = space.facets().of_cells.ravel()
    ends = np.array(basix.topology(basix.CellType[topology.cell_type.name])[1])
    label = np.repeat(labels, len(ends))
    lowest = np.full(facets.max(initial=0) + 1, np.iinfo(np.int64).max)
    highest = np.full(len(lowest), -1)
    np.minimum.at(lowest, facets, label)
    np.maximum.at(highest, facets, label)
    is_alone = np.bincount(facets, minlength=len(lowest)) == 1
    kept = np.flatnonzero((is_alone | (lowest != highest))[facets])
    cells, sides = np.divmod(kept, len(ends))
    segments = geometry.x[cell_points(geometry)[cells[:, None], ends[sides]], :2]
    ids = topology.index_map(1).local_to_global(facets[kept])

    ids, label, segments = (_on_first_rank(space, part) for part in (ids, label[kept], segments))
    order = np.lexsort((label, ids))
    _, first, counts = np.unique(ids[order], return_index=True, return_counts=True)
    last = order[first + counts - 1]
    pairs = np.column_stack([np.where(counts > 1, label[order[first]], -1), label[last]])
    is_border = pairs[:, 0] != pairs[:, 1]
    return segments[last[is_border]], pairs[is_border]


def node_points(space: Space, ids: Ints) -> Floats:
    """Gather on rank 0 the points of the nodes whose global numbers any rank lists. Collective."""
    return _on_first_rank(space, space.points_of(np.concatenate(space.comm.allgather(ids))))


def _on_first_rank(space: Space, values: np.ndarray) -> np.ndarray:
    return np.concatenate(space.comm.gather(values) or [values[:0]])


def cell_functions(space: Space, **fields: np.ndarray) -> list[fem.Function]:
    """Make a piecewise constant function of each named array of values on the owned cells."""
    geometry, cell = space.mesh.geometry, space.mesh.topology.cell_type.name
    shape: Any = coordinate_element(geometry)
    variant = basix.LagrangeVariant(shape.variant)
    element = basix.ufl.element("Lagrange", cell, shape.degree, variant, shape=(geometry.dim,))
    constants = fem.functionspace(mesh.Mesh(space.mesh, ufl.Mesh(element)), ("DG", 0))
    functions = [fem.Function(constants, name=name) for name in fields]
    for function, values in zip(functions, fields.values(), strict=True):
        function.x.array[constants.dofmap.list[: space.cell_count, 0]] = values
        function.x.scatter_forward()
    return functions
