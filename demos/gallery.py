"""The problems that tests, demos and benchmarks share. `PROBLEMS[name](n)` makes one.

The standard size is n = 768 in 2D (1,182,722 unknowns) and n = 40 in 3D (206,763). Features keep
their size in cells, so a problem is equally hard at every n.
"""

from mpi4py import MPI

from collections.abc import Callable
from typing import Any, NamedTuple

import basix.ufl
import compatibility
import numpy as np
import scipy.spatial
import ufl
from dolfinx import cpp, fem, mesh
from petsc4py import PETSc

Field = Callable[[np.ndarray], np.ndarray]


class Problem(NamedTuple):
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    young: fem.Function
    """The modulus of each cell."""


def elasticity(
    domain: mesh.Mesh,
    young: Field | float = 2.5,
    poisson: float = 0.25,
    degree: int = 1,
    clamped: Field = lambda x: np.isclose(x[1], 0),
) -> Problem:
    """Linear elasticity, in plane strain in 2D, under a uniform body force."""
    dimension = domain.geometry.dim
    space = fem.functionspace(domain, ("Lagrange", degree, (dimension,)))
    modulus = fem.Function(fem.functionspace(domain, ("DG", 0)), name="young")
    modulus.interpolate(young if callable(young) else lambda x: np.full_like(x[0], young))
    shear = fem.Constant(domain, 1 / (1 + poisson))
    lame = fem.Constant(domain, poisson / ((1 + poisson) * (1 - 2 * poisson)))

    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    distortion = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    measure = (
        ufl.dx
        if domain.topology.cell_name() in ("triangle", "tetrahedron")
        else ufl.dx(degree=2 * degree)
    )
    a = modulus * (shear * distortion + lame * ufl.div(u) * ufl.div(v)) * measure
    load = ufl.dot(fem.Constant(domain, np.array([1, -1, 0.5])[:dimension]), v) * ufl.dx

    if domain.topology.cell_name() == "prism":  # DOLFINx cannot number its facets.
        dofs = fem.locate_dofs_geometrical(space, clamped)
    else:
        support = mesh.locate_entities_boundary(domain, dimension - 1, clamped)
        dofs = fem.locate_dofs_topological(space, dimension - 1, support)
    return Problem(a, load, [fem.dirichletbc(np.zeros(dimension), dofs, space)], modulus)


def rigid_modes(space: fem.FunctionSpace) -> PETSc.NullSpace:
    """Translations and rotations, which multigrid must be given. BDDC needs none."""
    dimension = space.mesh.geometry.dim
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :dimension]
    vector = PETSc.Vec().createWithArray(points.flatten(), bsize=dimension, comm=MPI.COMM_WORLD)
    return PETSc.NullSpace().createRigidBody(vector)


def placing(count: int, boxes_of: str | None = None) -> dict[str, Any]:
    """Keywords for so many cells, or boxes of cells. ParMETIS refuses one cell, so it stays put."""
    is_single_cell = count == 1 and boxes_of in (None, "quadrilateral", "hexahedron")
    owners = cpp.graph.AdjacencyList_int32(np.zeros((int(MPI.COMM_WORLD.rank == 0), 1), np.int32))
    return {"partitioner": lambda *_: owners} if is_single_cell else {}


def unit_box(n: int, cell: str) -> mesh.Mesh:
    """The unit square or cube, with `n` cells along each side."""
    comm, kind = MPI.COMM_WORLD, mesh.CellType[cell]
    placed = placing(n**2, cell)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, kind, **placed)
    return mesh.create_unit_cube(comm, n, n, n, kind, **placed)


def box_in_blocks(n: int, cell: str) -> mesh.Mesh:
    """`unit_box` with a block for each rank, which is the same in every run."""
    comm, kind = MPI.COMM_WORLD, mesh.CellType[cell]
    dimension = 3 if cell.endswith("hedron") else 2
    blocks = MPI.Compute_dims(comm.size, dimension)

    def owners(*arguments: Any) -> cpp.graph.AdjacencyList_int32:
        corners = np.reshape(arguments[-1][0], (-1, cpp.mesh.cell_num_vertices(kind))).min(axis=1)
        places = np.transpose(np.unravel_index(corners, [n + 1] * dimension)) * blocks // n
        ranks = np.ravel_multi_index(tuple(places.T), blocks)
        return cpp.graph.AdjacencyList_int32(ranks.astype(np.int32)[:, None])

    create = mesh.create_unit_cube if dimension == 3 else mesh.create_unit_square
    return create(comm, *[n] * dimension, kind, ghost_mode=mesh.GhostMode.none, partitioner=owners)


def from_arrays(points: np.ndarray, cells: np.ndarray, cell: str, degree: int = 1) -> mesh.Mesh:
    """Distribute rank 0's mesh."""
    kept = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],))
    placed = placing(MPI.COMM_WORLD.bcast(len(cells)))
    return compatibility.create_mesh(cells[kept].astype(np.int64), element, points[kept], **placed)


def unstructured(n: int) -> mesh.Mesh:
    """Delaunay triangles on (n + 1)² points that are moved at random, and along a swirl."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    is_inside = ((points > 0) & (points < 1)).all(axis=1, keepdims=True)
    points += is_inside * np.random.default_rng(0).uniform(-0.4, 0.4, points.shape) / n
    points += is_inside * 0.1 * np.sin(np.pi * points) * np.sin(2 * np.pi * points[:, ::-1])
    is_first = MPI.COMM_WORLD.rank == 0
    cells = scipy.spatial.Delaunay(points).simplices if is_first else np.empty((0, 3))
    return from_arrays(points, cells, "triangle")


def _stripes(position: np.ndarray, period: float, share: float) -> np.ndarray:
    return (position / period) % 1 < share


def fibres(n: int, contrast: float = 1e6) -> Problem:
    """Two families of oblique stiff fibres, cut where they cross."""

    def young(x: np.ndarray) -> np.ndarray:
        long = _stripes(x[0] + 0.31 * x[1], 23 / n, 0.13)
        short = _stripes(x[1] - 0.17 * x[0], 37 / n, 0.08) & _stripes(x[0], 61 / n, 0.7)
        return np.where(long != short, contrast, 1.0)

    return elasticity(unit_box(n, "triangle"), young)


def truss(n: int) -> Problem:
    """Bars in a near-void, as topology optimisation leaves them."""

    def young(x: np.ndarray) -> np.ndarray:
        across = np.array([x[0] + x[1], x[0] - x[1], x[1]])
        return np.where(((n / 48 * across + 0.1) % 1 < 0.12).any(axis=0), 1.0, 1e-6)

    return elasticity(unit_box(n, "quadrilateral"), young)


def rubber(n: int, poisson: float = 0.4999) -> Problem:
    """A nearly incompressible block, with quadratic elements."""
    return elasticity(unit_box(n // 2, "triangle"), poisson=poisson, degree=2)


def irregular(n: int) -> Problem:
    """Random grains with moduli from 1 to 1e6 on an unstructured mesh: no two parts are alike."""
    random = np.random.default_rng(1)
    seeds = random.random((max(2, n * n // 100), 2))
    grains, moduli = scipy.spatial.KDTree(seeds), 10 ** random.uniform(0, 6, len(seeds))
    return elasticity(unstructured(n), lambda x: moduli[grains.query(x[:2].T)[1]])


def rods(n: int) -> Problem:
    """Oblique rods through a cube that is a million times softer."""

    def young(x: np.ndarray) -> np.ndarray:
        inside = _stripes(x[1] + 0.2 * x[0], 7 / n, 0.3) & _stripes(x[2] - 0.1 * x[0], 7 / n, 0.3)
        return np.where(inside, 1e6, 1.0)

    return elasticity(unit_box(n, "hexahedron"), young)


def shaken_tetrahedra(n: int) -> mesh.Mesh:
    """The unit cube, with each inner point moved by up to a fifth of a cell along each axis."""
    domain = unit_box(n, "tetrahedron")
    x = domain.geometry.x
    # A hash of each point's place, so that all ranks move it alike.
    phases = np.rint(n * x) @ [[12.9, 39.3, 73.1], [78.2, 11.1, 52.2], [37.7, 83.9, 9.1]]
    is_inner = (x > 1e-9) & (x < 1 - 1e-9)
    x += is_inner * (43758.5 * np.sin(phases) % 1 - 0.5) * 0.4 / n
    return domain


def plate(n: int, thickness: float = 1e-3) -> Problem:
    """A Reissner-Mindlin plate under pressure, clamped at y = 0. Its shear is under-integrated."""
    domain = unit_box(round(0.408 * n), "quadrilateral")
    parts = [basix.ufl.element("Lagrange", "quadrilateral", 2, shape=shape) for shape in ((), (2,))]
    space = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    modulus = fem.Function(fem.functionspace(domain, ("DG", 0)), name="young")
    modulus.x.array[:] = 1
    (w, theta), (v, eta) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    curvatures = ufl.sym(ufl.grad(theta)), ufl.sym(ufl.grad(eta))
    bending = (0.7 * ufl.inner(*curvatures) + 0.3 * ufl.div(theta) * ufl.div(eta)) / 10.92
    shear = ufl.dot(ufl.grad(w) - theta, ufl.grad(v) - eta) / 3.12
    a = modulus * thickness**3 * bending * ufl.dx(degree=4) + modulus * thickness * shear * ufl.dx(
        degree=2
    )
    edge = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
    clamp = fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, 1, edge))
    return Problem(a, v * ufl.dx, [clamp], modulus)


def incompressible(
    domain: mesh.Mesh,
    shear: Field | float = 1.0,
    pressure: tuple[str, int] = ("P", 1),
    weight: Callable[[ufl.SpatialCoordinate], ufl.core.expr.Expr | float] = lambda x: 1,
) -> Problem:
    """Quadratic displacements and a pressure at ν = 0.5. `weight` multiplies the constraint."""
    dimension, cell = domain.geometry.dim, domain.basix_cell()
    parts = [
        basix.ufl.element("P", cell, 2, shape=(dimension,)),
        basix.ufl.element(pressure[0], cell, pressure[1]),
    ]
    space = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    modulus = fem.Function(fem.functionspace(domain, ("DG", 0)), name="shear")
    modulus.interpolate(shear if callable(shear) else lambda x: np.full_like(x[0], shear))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = 2 * modulus * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + p * ufl.div(v)
    a += weight(ufl.SpatialCoordinate(domain)) * q * ufl.div(u)
    displacements = space.sub(0).collapse()[0]
    base = mesh.locate_entities_boundary(domain, dimension - 1, lambda x: np.isclose(x[1], 0))
    dofs = fem.locate_dofs_topological((space.sub(0), displacements), dimension - 1, base)
    clamp = fem.dirichletbc(fem.Function(displacements), dofs, space.sub(0))
    return Problem(a * ufl.dx, (v[0] - v[1]) * ufl.dx, [clamp], modulus)


def skew_weight(x: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
    return -1e3 * (1 + 0.3 * x[1])


def skew(domain: mesh.Mesh, **more: Any) -> Problem:
    """The same, with the unequal couplings of a tangent at large strain."""
    return incompressible(domain, weight=skew_weight, **more)


SADDLES: dict[str, Callable[[int], Problem]] = {
    "incompressible": lambda n: incompressible(unit_box(round(0.471 * n), "triangle")),
    "skew": lambda n: skew(unit_box(round(0.471 * n), "triangle")),
    "incompressible3d": lambda n: incompressible(shaken_tetrahedra(n // 2)),
}
"""Those that are not definite."""

PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "plain": lambda n: elasticity(unit_box(n, "quadrilateral")),
    "fibres": fibres,
    "truss": truss,
    "rubber": rubber,
    "irregular": irregular,
    "plate": plate,
    "cube": lambda n: elasticity(unit_box(n, "hexahedron")),
    "rods": rods,
    "tets": lambda n: elasticity(shaken_tetrahedra(n)),
    "tets2": lambda n: elasticity(shaken_tetrahedra(n // 2), poisson=0.3, degree=2),
}
