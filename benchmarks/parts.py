"""A bracket with holes, meshed by Gmsh, with about as many unknowns as the gallery's at each n."""

from mpi4py import MPI

import importlib.util
from pathlib import Path

import gallery
import numpy as np

IS_AVAILABLE = importlib.util.find_spec("gmsh") is not None
_HOLES = (0.25, 0.3, 0.12), (0.7, 0.25, 0.09), (0.22, 0.75, 0.1)
_FOLDER = Path("out/meshes")


def _generate(dimension: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 1)
    shapes = gmsh.model.occ
    notch = shapes.addRectangle(0.5, 0.55, 0, 1, 1, roundedRadius=0.15)
    cuts = [notch, *(shapes.addDisk(x, y, 0, radius, radius) for x, y, radius in _HOLES)]
    plate = shapes.cut([(2, shapes.addRectangle(0, 0, 0, 1, 1))], [(2, cut) for cut in cuts])[0]
    if dimension == 3:
        shapes.extrude(plate, 0, 0, 0.35)
    shapes.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", {2: 0.89, 3: 0.565}[dimension] / n)
    gmsh.model.mesh.generate(dimension)
    tags, points, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElements(dimension)[2][0].reshape(-1, dimension + 1)
    gmsh.finalize()
    used, cells = np.unique(cells, return_inverse=True)
    order = np.argsort(tags)
    points = points.reshape(-1, 3)[order[np.searchsorted(tags[order], used)], :dimension]
    return points, cells.reshape(-1, dimension + 1)


def bracket(dimension: int, n: int) -> gallery.Problem:
    """Meshing takes longer than any solver, so the mesh is kept in `out/`."""
    path = _FOLDER / f"bracket-{dimension}d-{n}.npz"
    if MPI.COMM_WORLD.rank == 0 and not path.exists():
        _FOLDER.mkdir(parents=True, exist_ok=True)
        np.savez(path, *_generate(dimension, n))
    MPI.COMM_WORLD.barrier()
    points, cells = np.load(path).values()
    cell = "triangle" if dimension == 2 else "tetrahedron"
    return gallery.elasticity(
        gallery.from_arrays(np.ascontiguousarray(points), cells, cell), poisson=0.3
    )


PROBLEMS = {"part2d": lambda n: bracket(2, n), "part3d": lambda n: bracket(3, n)}
