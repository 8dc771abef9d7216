"""The matrices of single cells, from the compiled kernels of the user's form."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cffi
import numpy as np
import ufl
from dolfinx import cpp, fem

from .._arrays import Flags, Floats, Ints, offsets_of
from .._errors import BDDCError
from .._kernels import cells
from .._ranks import collectively
from .space import Space
from .versions import cell_points, integrals, signature, unwrapped

_ffi = functools.cache(cffi.FFI)


class CellMatrices(NamedTuple):
    """Packed, without the Dirichlet conditions. A cell that was not asked for has none."""

    offsets: Ints
    matrices: Floats


def check_arguments(form: object, bcs: Sequence[object]) -> None:
    if not isinstance(form, ufl.Form | fem.Form):
        raise BDDCError(f"`a` must be a UFL form or a compiled one, not {type(form).__name__}.")
    for bc in bcs:
        if not type(unwrapped(bc)).__name__.startswith("DirichletBC"):
            raise BDDCError(f"`bcs` must hold Dirichlet conditions, not {type(bc).__name__}.")


def compiled(form: ufl.Form | fem.Form) -> fem.Form:
    return fem.form(form) if isinstance(form, ufl.Form) else form


def check_form(form: fem.Form) -> None:
    """Refuse a form that is not a sum of cell matrices on one space."""
    if form.rank != 2:
        raise BDDCError("`a` must be a bilinear form.")
    if form.dtype != np.float64:
        raise BDDCError(f"A form of type {form.dtype} is not supported. Use float64.")
    if fem.IntegralType.interior_facet in form.integral_types:
        raise BDDCError(
            "Interior facet integrals (dS) are not supported: they couple subdomains. Use "
            "continuous elements, or another preconditioner."
        )
    test, trial = map(unwrapped, form.function_spaces)
    if not (test.mesh is trial.mesh and signature(test.element) == signature(trial.element)):
        raise BDDCError("The form is not symmetric: its test and trial spaces differ.")
    if test.mesh.topology.dim == 0 or any(len(t) > 1 for t in test.mesh.topology.entity_types[-1:]):
        raise BDDCError("A mesh of points, or of several kinds of cell, is not supported.")
    if test.element.needs_dof_transformations:
        raise BDDCError("Elements with dof transformations are not supported. Use Lagrange.")


def cells_touching(space: Space, is_marked: Flags) -> Flags:
    """The cells that have a marked node."""
    touches = np.empty(space.cell_count, bool)
    cells.find_touching(space.cell_nodes, is_marked, touches)
    return touches


def has_kernels(form: fem.Form, space: Space) -> bool:
    """Whether the form tells its kernels, and they work on the space's own cells."""
    return form.ufcx_form is not None and unwrapped(form.mesh) is space.mesh


def evaluate(form: fem.Form, space: Space, is_wanted: Flags) -> CellMatrices:
    size = space.cell_size
    offsets = offsets_of(is_wanted * (size * (size + 1) // 2))
    result = CellMatrices(offsets, np.zeros(offsets[-1]))
    points, corners = space.mesh.geometry.x, cell_points(space.mesh.geometry)
    scratch = np.empty((size, size)), np.empty(3 * corners.shape[1])
    with collectively(space.comm):
        for integral in _integrals(form, is_wanted):
            cells.add_integral(integral, points, corners, *result, *scratch)
    return result


def multiply(space: Space, matrices: CellMatrices, x: Floats) -> tuple[Floats, Floats]:
    """The assembled cells' product with a local vector, and their diagonal, on owned dofs."""
    product, diagonal = np.zeros((2, space.size))
    dofs = np.empty(space.cell_size, np.int64)
    cells.multiply_cells(space.cell_nodes, space.block_size, *matrices, x, product, diagonal, dofs)
    return space.gather(product), space.gather(diagonal)


def _integrals(form: fem.Form, is_wanted: Flags) -> Iterator[cells.Integral]:
    """Those over owned cells and their facets."""
    coefficients, constants = (
        cpp.fem.pack_coefficients(form._cpp_object),
        np.array(cpp.fem.pack_constants(form._cpp_object)),
    )
    topology = unwrapped(form.mesh).topology
    is_wanted = np.append(is_wanted, np.zeros(topology.index_map(topology.dim).num_ghosts, bool))
    for kind in (fem.IntegralType.cell, fem.IntegralType.exterior_facet):
        for key, record in integrals(form, kind):
            entities = form._cpp_object.domains(kind, key)
            entities = entities.reshape(-1, 1 if kind == fem.IntegralType.cell else 2)
            kept = np.flatnonzero(is_wanted.take(entities[:, 0]))
            cell, facet = entities[kept, 0], entities[kept, -1]
            permutations = np.zeros(len(kept), np.uint8)
            if kind != fem.IntegralType.cell and form._cpp_object.needs_facet_permutations:
                sides = topology.connectivity(topology.dim, topology.dim - 1).offsets
                permutations = topology.get_facet_permutations().ravel()[sides[cell] + facet]
            packed = coefficients[kind, key]
            packed = packed[kept] if packed.size else np.empty((len(kept), 0))
            address = int(_ffi().cast("uintptr_t", record.tabulate_tensor_float64))
            yield cells.Integral(address, cell, facet, permutations, packed, constants)
