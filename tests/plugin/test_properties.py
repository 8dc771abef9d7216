"""Random problems get the right answer, or an error that they deserve.

`BDDC_EXAMPLES=2000 pytest tests/plugin/test_properties.py` draws more.
"""

import gallery
import numpy as np
import pytest
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from support import COMM, assert_solved, blocks, carved, linear, midpoints, noise, rollers, space_of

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
    "keep_eigenvalues": st.integers(0, 40),
}


@st.composite
def meshes(draw):
    kind = draw(
        st.sampled_from(["triangle", "quadrilateral", "unstructured", "tetrahedron", "hexahedron"])
    )
    is_solid = kind.endswith("hedron")
    degree = draw(st.integers(1, 2 if is_solid else 3))
    n = draw(st.integers(1, (6 if is_solid else 20) // degree))
    if is_solid:
        return mesh.create_unit_cube(
            COMM, n, n, draw(st.integers(1, n)), mesh.CellType[kind]
        ), degree
    if kind == "unstructured":
        return gallery.unstructured(n), degree
    power, holes = draw(st.sampled_from([1, 2])), draw(st.booleans())

    def keep(x):
        # Single cells well apart, so that the rest stays in one piece.
        return (np.floor(n * x) % 3 != 1).any(axis=0) | (not holes)

    return carved(n, keep, kind, lambda x: x**power), degree


def supports(case, kind):
    """The conditions, and how many motions they leave free."""
    space = space_of(case)
    dimension = space.mesh.geometry.dim
    if kind == "one roller":
        return rollers(space)[:1], {2: 1, 3: 3}[dimension]
    if kind == "scattered":
        dofs = fem.locate_dofs_geometrical(space, lambda x: noise(x) < 0.3)
        return [*case.bcs, fem.dirichletbc(np.ones(dimension), dofs, space)], 0
    choices = {"clamped": (case.bcs, 0), "rollers": (rollers(space), 0)}
    return choices.get(kind, ([], {2: 3, 3: 6}[dimension]))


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
)
def test_the_right_answer_or_a_deserved_error(
    meshed, material, contrast, unit, poisson, support, given_labels, size, extra
):
    domain, degree = meshed
    case = gallery.elasticity(
        domain, lambda x: unit * contrast ** MATERIALS[material](x), poisson, degree
    )
    bcs, free_motions = supports(case, support)
    problem = linear(
        (case.a, case.L, bcs), labels(domain, *given_labels), subdomain_size=size, **extra
    )
    if free_motions:
        with pytest.raises(PETSc.Error) as caught:
            problem.solve()
        assert isinstance(caught.value.__cause__, dolfinx_bddc.BDDCError)
        assert f" {free_motions} free motion" in str(caught.value.__cause__)
        return
    problem.solve()
    report = dolfinx_bddc.report(problem.solver)
    assert_solved(problem.solver, problem.b, problem.x, most=10 + 12 * report.indicator**0.5)
    assert all(level.indicator <= extra.get("adaptive_threshold", 4) for level in report.levels)
