"""Meshes that are not plain boxes, with a problem for those that need their own."""

import inspect

import basix.ufl
import compatibility
import gallery
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import COMM, RELEASE

CAN_BRANCH = "max_facet_to_cell_links" in inspect.signature(mesh.create_mesh).parameters
PRISM_DEGREES = (1, 2) if RELEASE >= (0, 11) else (1,)
"""DOLFINx itself fails on higher ones."""
needs_branching = pytest.mark.skipif(not CAN_BRANCH, reason="DOLFINx has no branching meshes")


def branching(cell, cells, points):
    used, numbers = np.unique(cells, return_inverse=True)
    most, here = int(np.bincount(cells.ravel()).max()), slice(None if COMM.rank == 0 else 0)
    return compatibility.create_mesh(
        numbers.reshape(cells.shape)[here],
        basix.ufl.element("Lagrange", cell, 1, shape=(points.shape[1],)),
        points[used][here].astype(float),
        partitioner=mesh.create_cell_partitioner(mesh.GhostMode.none, most),
        max_facet_to_cell_links=most,
    )


def _grid(n, dimension):
    index = np.indices([n + 1] * dimension).reshape(dimension, -1).T
    return index, (n + 1) ** np.arange(dimension)[::-1]


def lattice(n, dimension, is_braced=True):
    """Bars along the edges of a grid, and across its faces if it is braced."""
    (index, strides), steps = _grid(n, dimension), _grid(1, dimension)[0]
    bars = []
    for step in steps[np.isin(steps.sum(axis=1), (1, 1 + is_braced))]:
        starts = np.flatnonzero((index + step <= n).all(axis=1))
        bars.append(np.column_stack([starts, starts + step @ strides]))
    return branching("interval", np.vstack(bars), index / n)


def hub(spokes):
    """A wheel: all spokes meet at one joint."""
    angles, rim = 2 * np.pi * np.arange(spokes) / spokes, 1 + np.arange(spokes)
    points = np.vstack([[0, 1], np.column_stack([np.sin(angles), 1 - np.cos(angles)])])
    return branching(
        "interval", np.vstack([np.c_[0 * rim, rim], np.c_[rim, np.roll(rim, 1)]]), points
    )


def stiffened(n, every, cell="quadrilateral"):
    """Three families of crossing plates, `every` cells apart."""
    index, strides = _grid(n, 3)
    squares = []
    for normal in range(3):
        first, second = np.delete(strides, normal)
        fits = (np.delete(index, normal, axis=1) < n).all(axis=1) & (index[:, normal] % every == 0)
        squares.append(np.flatnonzero(fits)[:, None] + [0, first, second, first + second])
    cells = np.vstack(squares)
    if cell == "triangle":
        cells = cells[:, [0, 1, 3, 0, 2, 3]].reshape(-1, 3)
    return branching(cell, cells, index / n)


def structure(domain, young=1.0, degree=1, sideways=0.0):
    """Bars or membranes, clamped at y = 0. `sideways` is a prestress, which also holds a hinge."""
    dimension = domain.geometry.dim
    space = fem.functionspace(domain, ("Lagrange", degree, (dimension,)))
    modulus = fem.Function(fem.functionspace(domain, ("DG", 0)))
    modulus.interpolate(young if callable(young) else lambda x: np.full_like(x[0], young))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    along = ufl.Jacobian(domain) * ufl.JacobianInverse(domain)
    stretch = ufl.inner(ufl.sym(along * ufl.grad(u)), ufl.sym(along * ufl.grad(v)))
    a = stretch + fem.Constant(domain, sideways) * ufl.inner(ufl.grad(u), ufl.grad(v))
    base = fem.locate_dofs_geometrical(space, lambda x: x[1] < 1e-2)
    bcs = [fem.dirichletbc(np.zeros(dimension), base, space)]
    load = (v[0] - v[1] / 2) * ufl.dx
    return gallery.Problem(modulus * a * ufl.dx(degree=2 * degree), load, bcs, modulus)


def part_of(domain, keep):
    """The submesh of the cells whose vertices `keep` accepts."""
    dimension = domain.topology.dim
    return mesh.create_submesh(domain, dimension, mesh.locate_entities(domain, dimension, keep))[0]
