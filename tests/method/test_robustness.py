"""Materials, shapes, sizes and given subdomains, with default options."""

import basix
import gallery
import numpy as np
import pytest
from dolfinx import mesh
from support import (
    COMM,
    as_if_large,
    blocks,
    carved,
    midpoints,
    noise,
    rollers,
    solves,
    space_of,
    square,
)

import dolfinx_bddc

PATTERNS = {
    "inclusions": lambda x: np.hypot(5.3 * x[0] % 1 - 0.5, 5.3 * x[1] % 1 - 0.5) < 0.3,
    "random": lambda x: noise(x) < 0.5,
    "checkerboard": lambda x: (np.floor(8 * x[0]) + np.floor(8 * x[1])) % 2 == 0,
    "islands": lambda x: np.sin(17 * x[0]) * np.sin(13 * x[1] + 5 * x[0]) > 0.2,
    "crack": lambda x: abs(x[1] - 0.5 - 0.2 * np.sin(4 * x[0])) < 0.03,
}


def everywhere(x):
    return x[0] >= 0


@pytest.mark.parametrize("name", ["plain", "fibres", "truss", "rubber", "irregular"])
@pytest.mark.parametrize(("extra", "most"), [({}, 20), ({"levels": 1}, 25)])
def test_gallery(name, extra, most):
    solves(gallery.PROBLEMS[name](96), most, ksp_norm_type="unpreconditioned", **extra)


@pytest.mark.parametrize("name", ["cube", "rods"])
@pytest.mark.parametrize("extra", [{}, {"levels": 1}])
def test_gallery_in_3d(name, extra):
    solves(gallery.PROBLEMS[name](12), **extra)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("contrast", [1e-9, 1e4, 1e9])
def test_contrast(pattern, contrast, is_large):
    with as_if_large(is_large):
        solves(square(64, young=lambda x: np.where(PATTERNS[pattern](x), contrast, 1.0)), most=25)


def test_the_iteration_count_does_not_depend_on_units():
    counts, domain = set(), gallery.unstructured(40)
    points = domain.geometry.x.copy()
    for young, length in ((1.0, 1.0), (1e-9, 1e3), (2e11, 1e-6), (2e11, 1e3)):
        domain.geometry.x[:] = points
        case = gallery.elasticity(domain, lambda x, e=young: e * 10 ** (4 * noise(x)))
        domain.geometry.x[:] *= length
        problem = solves(case)
        counts.add((problem.solver.its, dolfinx_bddc.report(problem.solver).levels[0].coarse_size))
    assert len(counts) == 1


@pytest.mark.parametrize("poisson", [0.49, 0.49999])
def test_cooks_membrane(poisson):
    def cook(x):
        return [48 * x[0], 44 * x[0] + x[1] * (44 - 28 * x[0])]

    domain = carved(24, everywhere, move=cook)
    solves(gallery.elasticity(domain, poisson=poisson, degree=2, clamped=lambda x: x[0] < 1e-9), 25)


def ring(x):
    return (1 + 0.2 * x[1]) * np.array([np.cos(2 * np.pi * x[0]), np.sin(2 * np.pi * x[0])])


def curved(n=24):
    """An arch of second-order quadrilaterals."""
    nodes = basix.create_element(
        basix.ElementFamily.P, basix.CellType.quadrilateral, 2, basix.LagrangeVariant.equispaced
    ).points
    grid = np.stack(np.meshgrid(*[np.arange(2 * n + 1)] * 2), axis=-1).reshape(-1, 2) / (2 * n)
    origins = np.stack(np.meshgrid(*[np.arange(n)] * 2), axis=-1).reshape(-1, 1, 2)
    cells = np.rint(2 * (origins + nodes)).astype(int) @ [1, 2 * n + 1]
    return gallery.from_arrays(ring(grid.T * [[0.5], [3]]).T.copy(), cells, "quadrilateral", 2)


SHAPES = {
    "beam": lambda: mesh.create_rectangle(COMM, [[0, 0], [1, 100]], [4, 400]),
    "stretched": lambda: carved(48, everywhere, "quadrilateral", lambda x: x * [[100], [1]]),
    "ring": lambda: carved(48, everywhere, move=lambda x: np.add(ring(x), [[0], [1.1]])),
    "slit": lambda: carved(48, lambda x: (x[0] > 0.7) | (abs(x[1] - 0.51) > 0.01)),
    "holes": lambda: carved(64, lambda x: ~PATTERNS["inclusions"](x)),
    "several bodies": lambda: carved(64, lambda x: x[0] * 5 % 1 < 0.8, "quadrilateral"),
    "graded": lambda: carved(48, everywhere, move=lambda x: x**3),
    "curved": curved,
    "plate": lambda: mesh.create_box(
        COMM, [[0] * 3, [1, 1, 0.01]], [20, 20, 2], mesh.CellType.hexahedron
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes(name):
    solves(gallery.elasticity(SHAPES[name](), clamped=lambda x: x[1] < 1e-9))


def test_random_contrast_in_3d():
    solves(square(10, "tetrahedron", young=lambda x: np.where(noise(x) < 0.5, 1e6, 1.0)), most=50)


def test_nearly_incompressible_in_3d():
    solves(square(6, "tetrahedron", poisson=0.499, degree=2), most=50)


LABELS = {
    "strips": lambda x: 6 * x[1],
    "one inside another": lambda x: 3 * np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) * 2,
    "in two pieces": lambda x: np.floor(4 * x[0]) % 2 + 2 * (x[1] > 0.5),
    "touching at points": lambda x: (np.floor(4 * x[0]) + np.floor(4 * x[1])) % 2,
    "single cells": lambda x: np.floor(24 * x[0]) + 24 * np.floor(24 * x[1]),
    "with gaps": lambda x: 2**40 * np.floor(3 * x[0]) + 1000 * np.floor(3 * x[1]),
    "at random": lambda x: 5 * noise(x),
    "only one": lambda x: 0 * x[0],
}


@pytest.mark.parametrize("name", LABELS)
@pytest.mark.parametrize("deluxe", [True, False])
def test_given_subdomains(name, deluxe):
    case = square(24)
    labels = LABELS[name](midpoints(space_of(case).mesh)).astype(np.int64)
    solves(case, subdomains=[labels], use_deluxe_scaling=deluxe)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("n", [2, 3, 4, 5, 6, 7])
def test_scattered_subdomains_whose_coarse_unknowns_cost_no_energy(cell, n):
    case = square(n, cell, degree=2)
    finest = (12 * noise(midpoints(space_of(case).mesh))).astype(int)
    supported = case.a, case.L, rollers(space_of(case))
    solves(supported, subdomains=[finest, finest // 3, finest // 9])


def test_given_levels_span_ranks():
    case = square(32)
    problem = solves(case, subdomains=blocks(space_of(case).mesh, 8, 4, 2))
    assert [level.subdomains for level in dolfinx_bddc.report(problem.solver).levels[1:]] == [16, 4]


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize("extra", [{}, {"subdomain_size": 1, "levels": 2}])
def test_tiny_meshes(n, extra):
    solves(square(n), **extra)


def test_zero_right_hand_side():
    case = square()
    case.L.constants()[0].value[:] = 0
    assert solves(case).x.norm() == 0
