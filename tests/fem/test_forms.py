"""Elements, forms and supports: whatever the user's form says is what is preconditioned."""

import basix.ufl
import gallery
import numba
import numpy as np
import pytest
import ufl
from compatibility import LinearProblem
from direct import assert_solved
from dolfinx import fem, mesh
from support import (
    COMM,
    energy_density,
    hand_built,
    midpoints,
    needs_new_problems,
    noise,
    options,
    prefix,
    refusal,
    rollers,
    solves,
    space_of,
    square,
)

import dolfinx_bddc


def arguments(case):
    space = space_of(case)
    return space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_degrees(cell, degree):
    solves(square(48 // degree, cell, degree=degree))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_degrees_in_3d(cell, degree):
    problem = solves(square(9 // degree, cell, degree=degree))
    assert dolfinx_bddc.report(problem.solver).levels[0].faces > 0


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_diffusion(cell):
    space = fem.functionspace(
        gallery.unit_box(32 if cell == "triangle" else 6, cell), ("Lagrange", 2)
    )
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    conductivity = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
    conductivity.interpolate(lambda x: 10 ** (6 * noise(x)))
    side = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    a = conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    solves((a, v * ufl.dx, [fem.dirichletbc(1.0, side, space)]))


def test_tagged_cells_and_springs_in_place_of_supports():
    case = square()
    domain, u, v = arguments(case)
    inside = (midpoints(domain)[0] > 0.4).astype(np.int32) + 1
    dx = ufl.dx(
        subdomain_data=mesh.meshtags(domain, 2, np.arange(len(inside)), inside), domain=domain
    )
    bottom = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] < 1e-9)
    ds = ufl.ds(subdomain_data=mesh.meshtags(domain, 1, bottom, 7), domain=domain)
    a = energy_density(u, v) * dx(1) + energy_density(u, v, fem.Constant(domain, 1e4)) * dx(2)
    solves((a + 10 * ufl.dot(u, v) * ds(7) + 1e-3 * u[0] * v[0] * ds, case.L, []))


def test_a_mass_term_in_place_of_supports():
    case = square()
    _, u, v = arguments(case)
    solves((case.a + 1e-2 * ufl.dot(u, v) * ufl.dx, case.L, []))


def test_orthotropy():
    case = square()
    _, u, v = arguments(case)
    fibre = ufl.as_vector([0.8, 0.6])
    along = [ufl.dot(fibre, ufl.grad(w) * fibre) for w in (u, v)]
    solves((case.a + 1e4 * along[0] * along[1] * ufl.dx, *case[1:]))


def test_axisymmetry():
    case = square(cell="triangle")
    domain, u, v = arguments(case)
    r = ufl.SpatialCoordinate(domain)[0]
    a = (energy_density(u, v) + u[0] * v[0] / r**2) * r * ufl.dx(degree=2)
    solves((a, case.L, rollers(space_of(case))[1:]))


def test_a_coefficient_at_quadrature_points():
    case = square(16, "triangle", degree=2)
    domain, u, v = arguments(case)
    modulus = fem.Function(
        fem.functionspace(domain, basix.ufl.quadrature_element("triangle", degree=2))
    )
    modulus.interpolate(lambda x: 10 ** (3 * noise(x)))
    solves((energy_density(u, v, modulus) * ufl.dx(degree=2), *case[1:]))


@needs_new_problems
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_coefficient_on_a_submesh(dimension):
    case = square(cell="triangle")
    domain, u, v = arguments(case)
    locate = mesh.locate_entities if dimension == 2 else mesh.locate_entities_boundary
    entities = locate(domain, dimension, lambda x: x[0] > 0.3)
    part, entity_map = mesh.create_submesh(domain, dimension, entities)[:2]
    stiffness = fem.Function(fem.functionspace(part, ("Lagrange", 1)))
    stiffness.interpolate(lambda x: 1e3 * (1 + np.sin(40 * x[0] + 30 * x[1]) ** 2))
    tags = mesh.meshtags(domain, dimension, entities, 1)
    measure = ufl.Measure("dx" if dimension == 2 else "ds", domain, subdomain_data=tags)
    a = case.a + stiffness * ufl.dot(u, v) * measure(1)
    keywords = {"petsc_options": options(), "entity_maps": [entity_map]}
    solves(LinearProblem(a, case.L, bcs=case.bcs, petsc_options_prefix=prefix(), **keywords))


def at(space, where):
    return fem.locate_dofs_geometrical(space, where)


SUPPORTS = {
    "nonzero": lambda s: [fem.dirichletbc(np.array([1.0, -2]), at(s, lambda x: x[0] < 1e-9), s)],
    "rollers": rollers,
    "two pins": lambda s: [
        fem.dirichletbc(np.zeros(2), at(s, lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.5) > 0.499)), s)
    ],
    "overlapping": lambda s: [
        *rollers(s),
        fem.dirichletbc(np.zeros(2), at(s, lambda x: x[0] + x[1] < 0.7), s),
    ],
    "everything": lambda s: [fem.dirichletbc(np.ones(2), at(s, lambda x: x[0] > -1), s)],
}


@pytest.mark.parametrize("name", SUPPORTS)
def test_supports(name):
    case = square(40)
    solves((case.a, case.L, SUPPORTS[name](space_of(case))))


def test_rollers_in_3d():
    case = square(8, "hexahedron")
    solves((case.a, case.L, rollers(space_of(case))))


@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_ghost_modes(ghost_mode):
    solves(gallery.elasticity(mesh.create_unit_square(COMM, 32, 32, ghost_mode=ghost_mode)))


@pytest.mark.skipif(not hasattr(fem.IntegralType, "ridge"), reason="DOLFINx has no such integrals")
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize(("name", "dimension"), [("dr", 1), ("dP", 0)])
def test_stiff_oblique_springs_on_edges_and_at_points(name, dimension, ghost_mode):
    case = gallery.elasticity(mesh.create_unit_cube(COMM, 4, 4, 4, ghost_mode=ghost_mode), degree=2)
    domain, u, v = arguments(case)
    domain.topology.create_entities(dimension)
    sprung = mesh.locate_entities(domain, dimension, lambda x: np.isclose(x[0], x[2]))
    measure = ufl.Measure(name, domain, subdomain_data=mesh.meshtags(domain, dimension, sprung, 1))
    a = case.a + 1e6 * (u[0] + u[1] - u[2]) * (v[0] + v[1] - v[2]) * measure(1)
    solves((a, *case[1:]))


@pytest.mark.parametrize("tells_its_kernels", [True, False])
def test_a_form_that_was_compiled_without_a_mesh(tells_its_kernels):
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    abstract = ufl.FunctionSpace(ufl.Mesh(element), element)
    a = energy_density(ufl.TrialFunction(abstract), ufl.TestFunction(abstract)) * ufl.dx
    compiled = fem.compile_form(COMM, a, form_compiler_options={"scalar_type": np.float64})
    case = square(cell="triangle")
    space = space_of(case)
    form = fem.create_form(compiled, [space, space], space.mesh, {}, {}, {})
    ksp, b, x = hand_built((form if tells_its_kernels else fem.Form(form._cpp_object), *case[1:]))
    ksp.solve(b, x)
    assert_solved(ksp, b, x)


@needs_new_problems
@pytest.mark.parametrize("attach", [True, False])
def test_a_kernel_that_is_written_by_hand(attach):
    from ffcx.codegeneration.utils import numba_ufcx_kernel_signature

    @numba.cfunc(numba_ufcx_kernel_signature(np.float64, np.float64))
    def diffusion(result, w, c, coordinates, entity, permutation, data):
        x = numba.carray(coordinates, (3, 3))
        area = abs(
            (x[1, 0] - x[0, 0]) * (x[2, 1] - x[0, 1]) - (x[2, 0] - x[0, 0]) * (x[1, 1] - x[0, 1])
        )
        for i in range(3):
            for j in range(3):
                for axis in range(2):
                    sides = x[i - 1, axis] - x[i - 2, axis], x[j - 1, axis] - x[j - 2, axis]
                    result[3 * i + j] += sides[0] * sides[1] / area

    domain = gallery.unstructured(24)
    space = fem.functionspace(domain, ("Lagrange", 1))
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    integrals = {fem.IntegralType.cell: [(0, diffusion.address, cells, np.empty(0, np.int8))]}
    made = fem.form_cpp_class(np.float64)(
        [space._cpp_object] * 2, integrals, [], [], False, [], mesh=domain._cpp_object
    )
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)]
    case = fem.Form(made), ufl.TestFunction(space) * ufl.dx, bcs
    ksp, b, x = hand_built(case, attach=attach, subdomain_size=50)
    ksp.solve(b, x)
    assert_solved(ksp, b, x)
    with refusal(r"compiled one \(`fem.Form`\)"):
        dolfinx_bddc.attach(ksp, made)


@needs_new_problems
def test_a_space_on_a_submesh_in_a_form_over_the_whole():
    whole = gallery.unit_box(32, "triangle")
    cells = mesh.locate_entities(whole, 2, lambda x: x[0] < 0.7)
    part, entity_map = mesh.create_submesh(whole, 2, cells)[:2]
    case = gallery.elasticity(part)
    _, u, v = arguments(case)
    dx = ufl.dx(1, domain=whole, subdomain_data=mesh.meshtags(whole, 2, cells, 1))
    a = fem.form(energy_density(u, v) * dx, entity_maps=[entity_map])
    ksp, b, x = hand_built((a, *case[1:]))
    ksp.solve(b, x)
    assert_solved(ksp, b, x)
