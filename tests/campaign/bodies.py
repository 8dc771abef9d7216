"""Matrices that are hard to be sure of: in any units, slender, nearly singular or symmetric."""

import importlib.util
from typing import NamedTuple

import basix.ufl
import gallery
import numpy as np
import scipy.linalg
import tangents
import ufl
from direct import gathered
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from support import COMM, RELEASE, assembled, energy_density, hand_built_objects, space_of

from .problems import material

DECADES = [10.0**power for power in range(-10, 11)]


class Body(NamedTuple):
    """`assemble` fills and returns one and the same matrix, from the present `young`."""

    assemble: object
    young: fem.Function
    is_definite: bool
    mass: PETSc.Mat | None = None
    """It goes with a symmetric matrix of one field."""
    fields: np.ndarray | None = None
    units: object = None
    """Changes the units, given a factor."""
    keeps: tuple = ()


def assembler(form, bcs, **kind):
    form = fem.form(form)
    hand_built_objects.append(matrix := petsc.assemble_matrix(form, bcs=bcs, **kind))
    matrix.assemble()

    def assemble():
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, form, bcs=bcs).assemble()
        return matrix

    return assemble


def _domain(draw, shapes=("square", "square", "cube", "strip", "strip")):
    if (shape := draw("shape", shapes)) == "cube":
        return gallery.unit_box(draw("n", [2, 3, 4]), "tetrahedron")
    cell = draw("cell", ["triangle", "quadrilateral"])
    if shape == "square":
        return gallery.unit_box(draw("n", range(3, 17)), cell)
    length, n = draw("length", [10, 50, 200]), draw("n", [1, 2])
    corners, counts = [[0, 0], [1, length]], [n, n * length]
    return mesh.create_rectangle(COMM, corners, counts, mesh.CellType[cell])


def _elastic(draw, domain, is_free=False):
    """Stiffness, plus multiples of a mass and of a skew term, which start at zero."""
    case = gallery.elasticity(domain, material(draw, [1.0, 1.0, 1e-2, 1e3])[0])
    unit, shift, skew = (fem.Constant(domain, value) for value in (draw("unit", DECADES), 0.0, 0.0))
    (v, u), bcs, dx = case.a.arguments(), [] if is_free else case.bcs, ufl.dx(degree=2)
    a = energy_density(u, v, case.young) + ufl.dot(shift * u + skew * case.young * u.dx(1), v)
    mass = fem.form(ufl.dot(u, v) * dx)

    def units(factor):
        unit.value *= factor

    body = Body(assembler(unit * a * dx, bcs), case.young, True, assembled(mass, bcs, 0.0))
    return body._replace(units=units, keeps=(mass,)), float(unit.value), shift, skew


def eigenvalues(stiffness, mass):
    """All finite ones in rising order, by a dense solver."""
    k, m = gathered(stiffness).toarray(), gathered(mass).toarray()
    is_free = m.diagonal() > 0
    found = scipy.linalg.eigvalsh(*(a[np.ix_(is_free, is_free)] for a in (k, m)))
    return COMM.bcast(found)


def plain(draw):
    return _elastic(draw, _domain(draw))[0]


def asymmetric(draw):
    body, _, _, skew = _elastic(draw, _domain(draw))
    skew.value = draw("asymmetry", [1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-7, 1e-4, 0.3])
    return body._replace(is_definite=False, mass=None)


def nearly_free(draw):
    """Only a small multiple of the mass holds it."""
    body, _, shift, _ = _elastic(draw, _domain(draw, ["square", "cube"]), is_free=True)
    shift.value = draw("shift", [1e-2, 1e-4, 1e-6, 1e-8, -1e-3, -1e-6])
    return body if shift.value > 0 else body._replace(is_definite=False, mass=None)


def resonant(draw):
    body, unit, shift, _ = _elastic(draw, _domain(draw, ["square", "cube"]))
    found = eigenvalues(body.assemble(), body.mass) / unit
    detuning = draw("detuning", [1e-2, 1e-4, 1e-6, 1e-8]) * draw("side", [1, -1])
    shift.value = -found[draw("mode", [0, 1, 2, 3, 5, 10])] * (1 + detuning)
    return body._replace(is_definite=False, mass=None)


def rubber(draw):
    """Displacements and pressures, each in units of its own."""
    domain = _domain(draw, ["square"])
    unit, pressure = (fem.Constant(domain, draw(name, DECADES)) for name in ("unit", "pressure"))

    def integrand(young, *functions):
        a, load = tangents.rubber(young, *functions, units=pressure)
        return unit * a, load

    def units(factor):
        unit.value, pressure.value = unit.value * factor, pressure.value / factor

    elements, young = [tangents.QUADRATIC, tangents.LINEAR], material(draw, [1.0, 1e2])[0]
    case = tangents.with_fields(integrand, domain, elements, young)
    assemble = assembler(case.a, case.bcs)
    fields = tangents.fields_of(space_of(case), assemble().local_size[0])
    return Body(assemble, case.young, False, fields=fields, units=units)


def floating(draw):
    """Three global multipliers remove the rigid motions."""
    case = gallery.elasticity(domain := _domain(draw, ["square"]), material(draw, [1.0, 1e2])[0])
    reals = fem.functionspace(domain, basix.ufl.real_element(domain.basix_cell(), (3,)))
    both, x = ufl.MixedFunctionSpace(space_of(case), reals), ufl.SpatialCoordinate(domain)
    (u, m), (v, k) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    unit = fem.Constant(domain, draw("unit", DECADES))

    def moments(w, c):
        return c[0] * w[0] + c[1] * w[1] + c[2] * (x[0] * w[1] - x[1] * w[0])

    def units(factor):
        unit.value *= factor

    a = (unit * energy_density(u, v, case.young) + moments(v, m) + moments(u, k)) * ufl.dx(degree=2)
    assemble = assembler(ufl.extract_blocks(a), [], kind="mpi")
    moving = 2 * space_of(case).dofmap.index_map.size_local
    fields = (np.arange(assemble().local_size[0]) >= moving).astype(int)
    return Body(assemble, case.young, False, fields=fields, units=units)


def space_time(draw):
    """A rod's displacement and velocity, with y as the time."""
    n, cell = draw("n", [4, 8, 16, 24]), draw("cell", ["triangle", "quadrilateral"])
    corners = [[0, 0], [1, draw("duration", [0.3, 1.0, 3.0])]]
    domain = mesh.create_rectangle(COMM, corners, [n, n], mesh.CellType[cell])
    element = basix.ufl.element("P", cell, 1)
    space = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    (u, w), (v, z) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    (young := fem.Function(fem.functionspace(domain, ("DG", 0)))).x.array[:] = 1.0
    a = (w.dx(1) * v + young * u.dx(0) * v.dx(0) + (u.dx(1) - w) * z) * ufl.dx(degree=2)
    held = mesh.locate_entities_boundary(domain, 1, lambda x: (x[0] < 1e-9) | (x[1] < 1e-9))
    bcs = [fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, 1, held))]
    assemble = assembler(a, bcs)
    return Body(assemble, young, False, fields=tangents.fields_of(space, assemble().local_size[0]))


def periodic(draw):
    import dolfinx_mpc

    young = material(draw, [1.0, 1e-2, 1e3], draw("unit", DECADES))[0]
    case = gallery.elasticity(_domain(draw, ["square"]), young)
    form, ties = fem.form(case.a), dolfinx_mpc.MultiPointConstraint(space_of(case))
    ties.create_periodic_constraint_geometrical(
        space_of(case), lambda x: x[0] > 1 - 1e-9, lambda x: x * [[0], [1], [1]], case.bcs
    )
    ties.finalize()
    hand_built_objects.append(matrix := dolfinx_mpc.assemble_matrix(form, ties, case.bcs))

    def assemble():
        return dolfinx_mpc.assemble_matrix(form, ties, case.bcs, A=matrix)

    return Body(assemble, case.young, True)


def choose(draw):
    """A kind that this installation lacks becomes a plain one, so that no other seed changes."""
    kinds = [
        plain,
        plain,
        asymmetric,
        nearly_free,
        resonant,
        rubber,
        floating,
        space_time,
        periodic,
    ]
    by_name = {kind.__name__: kind for kind in kinds}
    if importlib.util.find_spec("dolfinx_mpc") is None:
        by_name["periodic"] = plain
    if RELEASE < (0, 11):
        by_name["floating"] = plain
    return by_name[draw("body", [kind.__name__ for kind in kinds])](draw)
