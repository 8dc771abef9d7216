"""Random problems get the right answer, or an error that they deserve.

`BDDC_EXAMPLES=2000 pytest tests/petsc/test_properties.py` draws more.
"""

import gallery
import numpy as np
import shapes
import tangents
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from support import (
    COMM,
    as_if_large,
    assert_solved,
    blocks,
    carved,
    linear,
    midpoints,
    noise,
    refusal,
    rollers,
    space_of,
)

import dolfinx_bddc

MATERIALS = {
    "uniform": lambda x: 0 * x[0],
    "random": noise,
    "two phases": lambda x: noise(x) < 0.5,
    "stripes": lambda x: (3.3 * x[0] + 1.7 * x[1] + x[2]) % 1 < 0.3,
}
OPTIONS = {
    "adaptive_threshold": st.sampled_from([1, 1.2, 3, 10]),
    "use_deluxe_scaling": st.booleans(),
    "use_edges": st.booleans(),
    "use_faces": st.booleans(),
    "reduce_to_interface": st.booleans(),
    "levels": st.integers(0, 3),
    "coarsening_ratio": st.integers(2, 8),
    "coarse_eqs_limit": st.sampled_from([0, 30]),
    "threads": st.integers(1, 3),
    "keep_eigenvalues": st.integers(0, 40),
}


KINDS = ["triangle", "quadrilateral", "unstructured", "tetrahedron", "hexahedron", "prism"]
KINDS += ["truss", "stiffened"] * shapes.CAN_BRANCH


@st.composite
def boxes(draw, kind, degree):
    """A box, or its first layers as a submesh."""
    is_solid = kind not in ("triangle", "quadrilateral")
    sizes = [draw(st.integers(1, max(1, (6 if is_solid else 20) // degree))) for _ in "xyz"]
    ghosts = draw(st.sampled_from([mesh.GhostMode.none, mesh.GhostMode.shared_facet]))
    make = mesh.create_unit_cube if is_solid else mesh.create_unit_square
    domain = make(COMM, *sizes[: 2 + is_solid], mesh.CellType[kind], ghost_mode=ghosts)
    if kind == "prism" or draw(st.booleans()):
        return domain
    axis = draw(st.integers(0, 1 + is_solid))
    end = draw(st.integers(1, sizes[axis])) / sizes[axis]
    return shapes.part_of(domain, lambda x: x[axis] < end + 1e-9)


@st.composite
def meshes(draw):
    kind = draw(st.sampled_from(KINDS))
    degree = draw(st.sampled_from([1, 1, 1, 2, 2, 3, 4, 5]))
    if kind == "truss":
        dimension = draw(st.integers(2, 3))
        return shapes.lattice(draw(st.integers(1, 24 // dimension - 3)), dimension), 1
    if kind == "stiffened":
        cell, every = draw(st.sampled_from(KINDS[:2])), draw(st.integers(1, 3))
        return shapes.stiffened(every * draw(st.integers(1, 2)), every, cell), min(degree, 2)
    degree = min(degree, *shapes.PRISM_DEGREES[-1:]) if kind == "prism" else degree
    if kind not in KINDS[:3] or (kind != "unstructured" and draw(st.booleans())):
        return draw(boxes(kind, degree)), degree
    n = draw(st.integers(1, 20 // degree))
    if kind == "unstructured":
        return gallery.unstructured(n), degree
    power, holes = draw(st.sampled_from([1, 2])), draw(st.booleans())

    def keep(x):
        # Single cells well apart, so that the rest stays in one piece.
        return (np.floor(n * x) % 3 != 1).any(axis=0) | (not holes)

    return carved(n, keep, kind, lambda x: x**power), degree


def problem_on(domain, young, poisson, degree):
    """A problem, and its free motions: with no supports, and with x held at x = 0."""
    dimension = domain.geometry.dim
    if domain.topology.dim == 2 < dimension:
        return shapes.structure(domain, young, degree, sideways=0.01), (3, 2)
    free_motions = {2: (3, 1), 3: (6, 3)}[dimension]
    if domain.topology.dim == 1:
        return shapes.structure(domain, young), free_motions
    return gallery.elasticity(domain, young, poisson, degree), free_motions


def supports(case, kind, free_motions):
    """The conditions, and how many motions they leave free."""
    space = space_of(case)
    dimension = space.mesh.geometry.dim
    if kind == "one roller":
        return rollers(space)[:1], free_motions[1]
    if kind == "scattered":
        dofs = fem.locate_dofs_geometrical(space, lambda x: noise(x) < 0.3)
        return [*case.bcs, fem.dirichletbc(np.ones(dimension), dofs, space)], 0
    choices = {"clamped": (case.bcs, 0), "rollers": (rollers(space), 0)}
    return choices.get(kind, ([], free_motions[0]))


def labels(domain, kind, depth):
    if kind == "blocks":
        return blocks(domain, *[4, 2, 1][:depth])
    finest = (12 * noise(midpoints(domain))).astype(int)
    return [finest // 3**level for level in range(depth)] if kind == "random" else None


@given(
    meshes(),
    st.sampled_from(sorted(MATERIALS)),
    st.sampled_from([1e-9, 1e-6, 1e-3, 1e3, 1e6, 1e9]),
    st.sampled_from([1e-9, 1.0, 2e11]),
    st.sampled_from([0.0, 0.3, 0.49]),
    st.sampled_from(["clamped", "clamped", "rollers", "scattered", "one roller", "none"]),
    st.tuples(st.sampled_from(["automatic", "automatic", "blocks", "random"]), st.integers(1, 3)),
    st.sampled_from([4, 20, 60, 200]),
    st.fixed_dictionaries({}, optional=OPTIONS),
    st.sampled_from([None, None, None, np.nan, -1.0, 0.0]),
    st.sampled_from([None, None, 1e-3, 1.2]),
    st.booleans(),
)
def test_the_right_answer_or_a_deserved_error(
    meshed,
    material,
    contrast,
    unit,
    poisson,
    support,
    given_labels,
    size,
    extra,
    mistake,
    change,
    is_large,
):
    with as_if_large(is_large):
        check(
            meshed,
            material,
            contrast,
            unit,
            poisson,
            support,
            given_labels,
            size,
            extra,
            mistake,
            change,
        )


ONE_FIELD = tangents.buckled, tangents.harmonic, tangents.negated, tangents.plastic


@given(
    st.sampled_from([*ONE_FIELD, *tangents.SYSTEMS]),
    st.sampled_from(KINDS[:4]),
    st.integers(2, 12),
    st.sampled_from(sorted(MATERIALS)),
    st.sampled_from([1.0, 1e-2, 1e2, 1e4]),
    st.tuples(st.sampled_from(["automatic", "automatic", "blocks", "random"]), st.integers(1, 3)),
    st.sampled_from([20, 60, 200]),
    st.fixed_dictionaries({}, optional=OPTIONS),
    st.sampled_from(["gmres", "gmres", "fgmres", "preonly"]),
    st.sampled_from([None, None, 1e-2, 1.2]),
    st.booleans(),
    st.booleans(),
)
def test_the_right_answer_for_a_tangent(
    kind,
    cell,
    n,
    material,
    contrast,
    given_labels,
    size,
    extra,
    method,
    change,
    is_adjoint,
    is_large,
):
    n = 2 + n // 6 if cell == "tetrahedron" else n
    domain = gallery.unstructured(n) if cell == "unstructured" else gallery.unit_box(n, cell)
    make = tangents.one_field if kind in ONE_FIELD else tangents.system
    case = make(kind, domain, lambda x: contrast ** MATERIALS[material](x))
    may_be_definite = kind in (tangents.buckled, tangents.harmonic, "damage")
    if (method == "preonly" and may_be_definite) or (method, kind) == ("fgmres", "in other units"):
        method = "gmres"  # The one applies BDDC once. Not even LU reaches the other's residual.
    # Poor options can leave many eigenvalues on both sides of 0, which a restart would forget.
    extra |= {"ksp_type": method, "ksp_gmres_restart": 1000, "ksp_max_it": 1000}
    with as_if_large(is_large):
        problem = linear(case, labels(domain, *given_labels), subdomain_size=size, **extra)
        if change:
            x = case.young.function_space.tabulate_dof_coordinates()
            problem.solve()
            case.young.x.array[x[:, 0] + x[:, 1] < 0.7] *= change
        problem.solve()
        if is_adjoint:
            problem.solver.solveTranspose(problem.b, problem.x)
    fields = tangents.fields_of(space_of(case), problem.x.local_size)
    tangents.assert_fields_solved(problem.solver, problem.b, problem.x, fields, 1000, is_adjoint)


def check(
    meshed, material, contrast, unit, poisson, support, given_labels, size, extra, mistake, change
):
    domain, degree = meshed
    case, free_motions = problem_on(
        domain, lambda x: unit * contrast ** MATERIALS[material](x), poisson, degree
    )
    bcs, free_motions = supports(case, support, free_motions)
    problem = linear(
        (case.a, case.L, bcs), labels(domain, *given_labels), subdomain_size=size, **extra
    )
    if mistake is not None and support != "scattered":  # Which may clamp everything.
        moduli = case.young.x.array.copy()
        case.young.x.array[:] *= mistake
        with refusal("not finite|not positive definite|no stiffness|zero stiffness"):
            problem.solve()
        case.young.x.array[:] = moduli
    if free_motions:
        with refusal(f" {free_motions} free motion"):
            problem.solve()
        return
    if change:
        # Solve first with other values in a corner, of which the set-up may keep what it can.
        moduli, x = case.young.x.array.copy(), case.young.function_space.tabulate_dof_coordinates()
        case.young.x.array[x[:, 0] + x[:, 1] < 0.7] *= change
        problem.solve()
        case.young.x.array[:] = moduli
    problem.solve()
    report = dolfinx_bddc.report(problem.solver)
    assert_solved(problem.solver, problem.b, problem.x, most=10 + 12 * report.indicator**0.5)
    assert all(level.indicator <= extra.get("adaptive_threshold", 4) for level in report.levels)
