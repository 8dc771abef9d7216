"""Finding the collapsed and inverted cells of a mesh, to name them when a solve fails."""

import basix
import numpy as np
from dolfinx import mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._core import tuning
from .._core.arrays import Flags, Floats
from .._core.communicator import Communicator
from .versions import cell_points


def describe_bad_cells(comm: Communicator, domain: mesh.Mesh) -> str:
    """Say in a sentence how many cells are bad and where, or give "" if none is. Collective."""
    shape, geometry = basix.CellType[domain.topology.cell_type.name], domain.geometry
    count = domain.topology.index_map(domain.topology.dim).size_local
    vertices = cell_points(geometry)[:count, : len(basix.geometry(shape))]
    points = geometry.x[:, : geometry.dim]
    centres = points[vertices[_are_bad(shape, vertices, points)]].mean(axis=1)
    number, shown = comm.allreduce(len(centres)), comm.allreduce(centres[:3].tolist())[:3]
    if number == 0:
        return ""
    places = " and ".join(f"({', '.join(f'{x:.4g}' for x in centre)})" for centre in shown)
    cells = "cell" if number == 1 else "cells, among them those" if number > 3 else "cells"
    return f"The mesh has {number} collapsed or inverted {cells} at x = {places}. Mend it first."


@np.errstate(all="ignore")
def _are_bad(shape: basix.CellType, vertices: np.ndarray, points: Floats) -> Flags:
    """Judge cells by their Jacobians at the vertices, where a cell first loses its volume."""
    corners = basix.geometry(shape)
    is_simplex = len(corners) == corners.shape[1] + 1
    if is_simplex:
        vertices, corners = np.sort(vertices, axis=1), corners[:1]
    linear = basix.create_element(basix.ElementFamily.P, shape, 1)
    slopes = linear.tabulate(1, corners)[1:, :, :, 0]
    jacobians = np.einsum("tqv,cvg->cqtg", slopes, points[vertices])
    if not np.isfinite(jacobians).all():
        return ~np.isfinite(jacobians).all(axis=(1, 2, 3))
    stretches = np.linalg.svd(jacobians, compute_uv=False)
    is_bad = ~(stretches[..., -1] > tuning.COLLAPSED * stretches[..., 0]).all(axis=1)
    if jacobians.shape[2] < jacobians.shape[3]:  # A shell or a bar has no inside to turn out.
        return is_bad
    signs = np.sign(np.linalg.det(jacobians)) * ~is_bad[:, None]
    return is_bad | (
        _are_folded(vertices, signs[:, 0]) if is_simplex else np.ptp(signs, axis=1) > 0
    )


def _are_folded(vertices: np.ndarray, signs: Floats) -> Flags:
    """Find the simplices that face the other way than most. At a fold, two lie on one side.

    A simplex's own sign depends on the order of its vertices, and tells nothing. With them sorted,
    that sign times (−1)ᵏ is the side on which it lies of the facet without vertex k.
    """
    size = vertices.shape[1]
    facets = np.concatenate([np.delete(vertices, k, axis=1) for k in range(size)])
    sides = np.concatenate([signs * (-1) ** k for k in range(size)])
    which = np.unique(facets, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(which)
    is_shared = np.diff(which[order]) == 0
    pairs = np.array([order[:-1][is_shared], order[1:][is_shared]])
    count, turns = len(signs), sides[pairs].prod(axis=0)
    (one, other), is_fold = pairs[:, turns != 0] % max(count, 1), turns[turns != 0] > 0
    # Each cell stands in the graph once as it is and once turned over, and a fold links the two.
    ends = np.append(one, one + count), np.append(other + count * is_fold, other + count * ~is_fold)
    graph = coo_array((np.ones(len(ends[0])), ends), (2 * count, 2 * count))
    as_is, turned = connected_components(graph, directed=False)[1].reshape(2, count)
    alike = np.bincount(as_is, minlength=2 * count)
    return alike[as_is] < alike[turned]
