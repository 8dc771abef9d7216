"""Meshes that a direct solver takes in its stride."""

import basix.ufl
import gallery
import numpy as np
import pytest
import shapes
import ufl
from dolfinx import fem, mesh
from support import (
    COMM,
    hierarchy_of,
    linear,
    noise,
    refusal,
    solves,
    space_of,
    square,
)

import dolfinx_bddc
from dolfinx_bddc._api import driver_of
from dolfinx_bddc._linalg.assembly import assemble

STRUCTURES = {
    "space truss": lambda: shapes.structure(shapes.lattice(8, 3)),
    "plane truss": lambda: shapes.structure(shapes.lattice(30, 2), lambda x: 1e4 ** noise(x)),
    "net": lambda: shapes.structure(shapes.lattice(8, 3, False), degree=2, sideways=1e-3),
    "wheel": lambda: shapes.structure(shapes.hub(600), sideways=1e-3),
    "stiffened": lambda: shapes.structure(shapes.stiffened(12, 4), sideways=1e-3),
    "of triangles": lambda: shapes.structure(shapes.stiffened(9, 3, "triangle"), sideways=1e-3),
}


@shapes.needs_branching
@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("extra", [{}, {"subdomain_size": 40, "levels": 1}])
def test_many_cells_at_one_facet(name, extra):
    problem = solves(STRUCTURES[name](), **extra)
    assert dolfinx_bddc.report(problem.solver).levels[0].subdomains > 1


@shapes.needs_branching
def test_a_frame_of_beams():
    domain = shapes.lattice(6, 3, False)
    vectors = basix.ufl.element("Lagrange", "interval", 2, shape=(3,))
    space = fem.functionspace(domain, basix.ufl.mixed_element([vectors, vectors]))
    t = ufl.Jacobian(domain)[:, 0] / ufl.CellVolume(domain)
    (u, turn), (v, twist) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    strains = [ufl.grad(w) * t + ufl.cross(t, angle) for w, angle in ((u, turn), (v, twist))]
    a = ufl.dot(*strains) + 1e-4 * ufl.dot(ufl.grad(turn) * t, ufl.grad(twist) * t)
    feet = mesh.locate_entities(domain, 0, lambda x: x[1] < 1e-9)
    domain.topology.create_connectivity(0, 1)
    bcs = [fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, 0, feet))]
    solves((a * ufl.dx(degree=2), v[0] * ufl.dx, bcs))


@shapes.needs_branching
def test_a_truss_that_is_a_mechanism():
    with refusal("6 free motions"):
        linear(shapes.structure(shapes.lattice(6, 2, False))).solve()


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_submeshes_that_end_where_the_ranks_meet(cell, ghost_mode):
    sizes = (24, 24) if cell == "triangle" else (8, 8, 8)
    make = mesh.create_unit_square if cell == "triangle" else mesh.create_unit_cube
    whole = make(COMM, *sizes, mesh.CellType[cell], ghost_mode=ghost_mode)
    dimension, adopted = len(sizes), []
    cells = whole.topology.index_map(dimension)
    for rank in range(COMM.size):
        # One rank's cells, with their ghosts elsewhere, on a bed of springs.
        owners = np.append(np.full(cells.size_local, COMM.rank), cells.owners)
        kept = np.flatnonzero(owners == rank).astype(np.int32)
        case = gallery.elasticity(mesh.create_submesh(whole, dimension, kept)[0], degree=2)
        v, u = case.a.arguments()
        a = case.a + ufl.dot(u, v) * (ufl.dx + ufl.ds)
        problem = solves((a, *case[1:]), subdomain_size=100)
        adopted.append(driver_of(problem.solver).solver.space.adoption is not None)
    assert any(adopted) or COMM.size == 1 or ghost_mode == mesh.GhostMode.none


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_half_a_cube_with_a_null_space(axis):
    case = gallery.elasticity(
        shapes.part_of(gallery.unit_box(8, "hexahedron"), lambda x: x[axis] < 0.51)
    )
    space, v = space_of(case), case.L.arguments()[0]
    x = ufl.SpatialCoordinate(space.mesh)
    problem = linear((case.a, ufl.inner(ufl.sym(ufl.outer(x, x)), ufl.grad(v)) * ufl.dx, []))
    problem.A.setNullSpace(gallery.rigid_modes(space))
    problem.solve()
    assert (problem.A @ problem.x - problem.b).norm() < 1e-6 * problem.b.norm()


def test_the_skin_of_a_cube():
    cube = gallery.unit_box(10, "tetrahedron")
    cube.topology.create_connectivity(2, 3)
    skin = mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
    solves(shapes.structure(skin, sideways=1e-3))


def test_a_rod():
    space = fem.functionspace(mesh.create_unit_interval(COMM, 3000), ("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    solves(
        (
            (u.dx(0) * v.dx(0) + u * v) * ufl.dx,
            ufl.SpatialCoordinate(space.mesh)[0] * v * ufl.dx,
            [],
        )
    )


@pytest.mark.parametrize("degree", shapes.PRISM_DEGREES)
def test_prisms(degree):
    problem = solves(square(9 // degree, "prism", degree=degree))
    assert dolfinx_bddc.report(problem.solver).levels[0].faces > 0


@pytest.mark.parametrize(
    ("cell", "n", "degree"),
    [("hexahedron", 3, 4), ("hexahedron", 2, 5), ("tetrahedron", 2, 5), ("quadrilateral", 12, 5)],
)
def test_high_degrees_get_subdomains_of_even_size(cell, n, degree):
    case = square(n, cell, degree=degree)
    if cell == "hexahedron":  # Its elasticity would take DOLFINx ten times as long to assemble.
        v, u = case.a.arguments()
        case = case._replace(a=ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2 * degree))
    problem = solves(case)
    subdomain = dolfinx_bddc.cell_functions(problem.solver)[0]
    owned = subdomain.x.array[: subdomain.x.index_map.size_local].astype(int)
    cells = np.bincount(np.concatenate(COMM.allgather(owned)))
    unknowns = problem.x.size * cells / cells.sum()
    assert len(cells) >= 8
    assert unknowns.max() < 1000


@pytest.mark.parametrize("family", ["DG", "Quadrature"])
def test_a_projection_whose_cells_share_nothing(family):
    domain = gallery.unit_box(24, "triangle")
    element = ("DG", 1) if family == "DG" else basix.ufl.quadrature_element("triangle", degree=2)
    space, dx = fem.functionspace(domain, element), ufl.dx(degree=2)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    solves((u * v * dx, ufl.SpatialCoordinate(domain)[0] * v * dx, []), most=1)


@shapes.needs_branching
@pytest.mark.parametrize("size", [20, 30, 50, 60])
def test_bars_that_give_a_subdomain_no_stiffness_across_them(size):
    """Those motions must get constraints, or they leave the upper levels all but singular."""
    problem = solves(STRUCTURES["space truss"](), subdomain_size=size, levels=1)
    level = hierarchy_of(problem.solver).levels[0]
    elements = level.coarse_elements()
    if COMM.size == 1:
        size = len(elements.is_free)
        coarse = assemble(elements.element_dofs(), level.local.coarse_matrices(), size).toarray()
        roots = np.sqrt(coarse.diagonal())
        assert np.linalg.eigvalsh(coarse / roots / roots[:, None])[0] > 1e-6
