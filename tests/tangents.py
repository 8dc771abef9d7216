"""Problems that are not definite, or have several fields, and a check of each field against LU."""

import functools

import basix.ufl
import gallery
import numpy as np
import ufl
from direct import assert_solved
from dolfinx import fem, mesh
from support import energy_density, linear


def bands(contrast):
    return lambda x: np.where(4.3 * (x[0] + 0.31 * x[1] + 0.2 * x[2]) % 1 < 0.2, contrast, 1.0)


def strain(u):
    return ufl.sym(ufl.grad(u))


def one_field(extra, domain, young=1.0, degree=1):
    """Elasticity, plus `extra(u, v, modulus)`."""
    case = gallery.elasticity(domain, young, degree=degree)
    v, u = case.a.arguments()
    return case._replace(a=case.a + extra(u, v, case.young) * ufl.dx(degree=2 * degree))


def buckled(u, v, young):
    return -0.2 * young * ufl.dot(u.dx(1), v.dx(1))


def harmonic(u, v, young):
    return -12 * ufl.dot(u, v)


def negated(u, v, young):
    return -3 * energy_density(u, v, young)


def plastic(u, v, young):
    """Non-associated flow in half of the body: a softening of rank one that is not symmetric."""
    x, unit = ufl.SpatialCoordinate(young.function_space.mesh), ufl.Identity(len(u))
    slip = ufl.sym(ufl.outer(unit[0, :], unit[1, :]))
    softening = ufl.inner(slip + 0.3 * unit, strain(u)) * ufl.inner(slip, strain(v))
    return -1.2 * young * ufl.conditional(x[0] + x[1] < 1.1, 1, 0) * softening


def with_fields(integrand, domain, elements, young=1.0, order=None, held=(0,), in_blocks=False):
    """A mixed element or blocks. The first field is a displacement, until `order` shuffles them."""
    cell, dimension = domain.basix_cell(), domain.geometry.dim
    order = order or range(len(elements))
    shapes = [(dimension,)] + [()] * len(elements)
    parts = [
        basix.ufl.element(elements[f][0], cell, elements[f][1], shape=shapes[f] or None)
        for f in order
    ]
    if in_blocks:
        space = ufl.MixedFunctionSpace(*(fem.functionspace(domain, part) for part in parts))
    else:
        space = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    places = np.argsort(order)
    modulus = fem.Function(fem.functionspace(domain, ("DG", 0)))
    modulus.interpolate(young if callable(young) else lambda x: np.full_like(x[0], young))
    trials, tests = (
        [split(space)[i] for i in places] for split in (ufl.TrialFunctions, ufl.TestFunctions)
    )
    base = mesh.locate_entities_boundary(domain, dimension - 1, lambda x: np.isclose(x[1], 0))
    bcs = []
    for field in held:
        if in_blocks:
            block = space.ufl_sub_space(places[field])
            dofs = fem.locate_dofs_topological(block, dimension - 1, base)
            bcs.append(fem.dirichletbc(fem.Function(block), dofs))
            continue
        sub = space.sub(places[field])
        dofs = fem.locate_dofs_topological((sub, alone := sub.collapse()[0]), dimension - 1, base)
        bcs.append(fem.dirichletbc(fem.Function(alone), dofs, sub))
    a, load = integrand(modulus, *trials, *tests)
    if in_blocks:  # DOLFINx wants a load in each.
        load += fem.Constant(domain, 0.0) * sum(tests[1:])
    forms = a * ufl.dx(degree=4), load * ufl.dx(degree=2)
    return gallery.Problem(*map(ufl.extract_blocks, forms) if in_blocks else forms, bcs, modulus)


def rubber(young, u, p, v, q, units=1.0, compliance=0.0):
    a = 2 * young * ufl.inner(strain(u), strain(v)) + units * (p * ufl.div(v) + q * ufl.div(u))
    return a - compliance * units**2 * p * q / young, v[0] - v[1]


def thermal(young, u, t, v, s):
    a = 3e10 * energy_density(u, v, young) - 4e6 * young * t * ufl.div(v)
    a += 1.2e9 * young * s * ufl.div(u) + 2.4e6 * t * s + 2e4 * ufl.dot(ufl.grad(t), ufl.grad(s))
    return a, 1e7 * s + 1e5 * v[0]


def biot(young, u, p, v, q):
    flow = 1e-6 / young * ufl.dot(ufl.grad(p), ufl.grad(q))
    return energy_density(u, v, young) - p * ufl.div(v) + q * ufl.div(u) + flow, v[0] - v[1]


def gel(young, u, p, c, v, q, d):
    a = rubber(young, u, p, v, -1e3 * q)[0] - 2e3 * q * c / young + d * (c + 0.3 * p)
    return a + 1e-2 * ufl.dot(ufl.grad(c), ufl.grad(d)), v[0] - v[1]


def damage(young, u, d, v, e):
    """A monolithic phase field, across a crack."""
    x = ufl.SpatialCoordinate(young.function_space.mesh)
    whole = 1 - ufl.exp(-(((x[1] - 0.45) / 0.06) ** 2)) * ufl.conditional(x[0] < 0.6, 0.999, 0)
    release = d * (2 * v[1].dx(1) + ufl.div(v)) + e * (2 * u[1].dx(1) + ufl.div(u))
    a = whole**2 * energy_density(u, v, young) - 2 * whole * release + 15 * d * e
    return a + 0.02 * ufl.dot(ufl.grad(d), ufl.grad(e)), v[0] - v[1]


def three_fields(young, u, p, j, v, q, k):
    """The dilatation is a field of its own, so the pressure's diagonal is zero."""
    a = rubber(young, u, p, v, q)[0] - p * k - q * j + 1e3 * young * j * k
    return a, v[0] - v[1]


QUADRATIC, LINEAR, CELLWISE = ("P", 2), ("P", 1), ("DG", 0)
SYSTEMS = {
    "taylor-hood": (rubber, [QUADRATIC, LINEAR], {}),
    "in other units": (
        functools.partial(rubber, units=1e9),
        [QUADRATIC, LINEAR],
        {"order": [1, 0]},
    ),
    "cell pressures": (rubber, [QUADRATIC, CELLWISE], {}),
    "thermal": (thermal, [QUADRATIC, LINEAR], {"held": (0, 1)}),
    "biot": (biot, [QUADRATIC, LINEAR], {}),
    "gel": (gel, [QUADRATIC, LINEAR, LINEAR], {"order": [2, 0, 1]}),
    "damage": (damage, [QUADRATIC, LINEAR], {}),
    "dilatation": (three_fields, [QUADRATIC, CELLWISE, CELLWISE], {}),
}


def system(name, domain, young=1.0, in_blocks=False):
    integrand, elements, more = SYSTEMS[name]
    return with_fields(integrand, domain, elements, young, in_blocks=in_blocks, **more)


def walls(displacements):
    """They are held on all sides of the unit square. They may be a sub-space."""
    pair = (
        displacements,
        displacements.collapse()[0] if displacements.component() else displacements,
    )
    dofs = fem.locate_dofs_geometrical(pair, lambda x: (abs(x[:2] - 0.5) > 0.499).any(axis=0))
    return [fem.dirichletbc(fem.Function(pair[1]), dofs, pair[0])]


def fields_of(space, size):
    """The field of each of so many owned dofs."""
    fields = np.zeros(space.dofmap.list.max(initial=0) + size + 1, int)
    for field in range(space.num_sub_spaces * space.ufl_element().is_mixed):
        fields[space.sub(field).dofmap.list] = field
    return fields[:size]


def solves_each_field(case, most=30, **extra):
    """Solve a case or a problem with GMRES."""
    problem = case if hasattr(case, "solver") else linear(case, **{"ksp_type": "gmres"} | extra)
    problem.solve()
    fields = fields_of(problem.u.function_space, problem.x.local_size)
    assert_solved(problem.solver, problem.b, problem.x, most, fields)
    return problem
