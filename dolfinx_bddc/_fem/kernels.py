"""The matrices of single cells, from the compiled kernels of the user's form."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import cffi
import numpy as np
from dolfinx import cpp, fem
from llvmlite import ir
from numba.core import cgutils, types

from .._core.arrays import Floats, Indices, Ints
from .._core.matrices import ElementMatrices
from .._core.ranks import collectively
from .._core.threads import Threads
from .._linalg.jit import kernel
from .._linalg.pointers import ANY, INTEGER, emit_address, instruction
from .._linalg.symmetric import accumulate, packed, upper
from .._linalg.vectors import clear_padded
from .._linalg.views import at, matrix, workspace
from .cells import empty_matrices
from .space import Space
from .versions import cell_points, integrals, unwrapped

_ffi = functools.cache(cffi.FFI)


class _Integral(NamedTuple):
    address: int
    """Its UFCx kernel."""
    entities: Indices
    """Rows that start with a cell, and end with the cell's own number for a facet."""
    permutations: np.ndarray
    coefficients: Floats
    """One row for each entity."""
    constants: Floats


def are_known(form: fem.Form, space: Space) -> bool:
    """Whether the form tells its kernels, and they work on the space's own cells."""
    return form.ufcx_form is not None and unwrapped(form.mesh) is space.mesh


def evaluate(form: fem.Form, space: Space, cells: Ints, threads: Threads) -> ElementMatrices:
    """The integrals over owned cells and their facets."""
    points, corners, size = space.mesh.geometry.x, cell_points(space.mesh.geometry), space.cell_size
    scratch = threads.scratch(lambda: workspace(size**2 + 3 * corners.shape[1] + 8))
    with collectively(space.comm):
        result = empty_matrices(space, cells)
        is_wanted = np.append(result.starts >= 0, np.zeros(len(corners) - space.cell_count, bool))
        for integral in _integrals(form):
            listed = np.flatnonzero(is_wanted.take(integral.entities[:, 0]))
            is_each_once = (np.diff(integral.entities[listed, 0]) > 0).all()
            add = functools.partial(_add, integral, points, corners, size, result)
            threads.map(add, listed, len(listed) * size**2 * is_each_once, scratch)
    return result


def _integrals(form: fem.Form) -> Iterator[_Integral]:
    compiled, topology = unwrapped(form), unwrapped(form.mesh).topology
    coefficients = cpp.fem.pack_coefficients(compiled)
    constants = np.array(cpp.fem.pack_constants(compiled))
    for kind, width in ((fem.IntegralType.cell, 1), (fem.IntegralType.exterior_facet, 2)):
        for key, record in integrals(form, kind):
            entities = np.array(compiled.domains(kind, key)).reshape(-1, width)
            permutations = np.zeros(len(entities), np.uint8)
            if width == 2 and compiled.needs_facet_permutations:
                sides = topology.connectivity(topology.dim, topology.dim - 1).offsets
                permutations = topology.get_facet_permutations().ravel()[
                    sides[entities[:, 0]] + entities[:, 1]
                ]
            values = coefficients[kind, key]
            values = (
                values.reshape(len(entities), -1) if values.size else np.empty((len(entities), 0))
            )
            address = int(_ffi().cast("uintptr_t", record.tabulate_tensor_float64))
            yield _Integral(address, entities, permutations, values, constants)


def _emit_tabulate(builder: Any, address: Any, *pointers: Any) -> None:
    """With no custom data, which the kernels of DOLFINx 0.9 do not take and so ignore."""
    arguments = [*(emit_address(builder, p, 0) for p in pointers), cgutils.voidptr_t(None)]
    function = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(address, function.as_pointer()), arguments)


_tabulate = instruction(_emit_tabulate, types.void, INTEGER, *[ANY] * 6)


@kernel
def _add(
    integral: _Integral,
    points: Floats,
    cell_points: Indices,
    size: int,
    result: ElementMatrices,
    listed: Ints,
    work: Floats,
) -> None:
    a, coordinates, width = at(work, 0), at(work, size * size + 8), integral.entities.shape[1]
    for k in listed:
        cell = integral.entities[k, 0]
        for i in range(cell_points.shape[1]):
            point = at(points, at(cell_points, cell, i)[0], 0)
            for axis in range(3):
                coordinates[3 * i + axis] = point[axis]
        clear_padded(size * size, a)
        facet, permutation = at(integral.entities, k, width - 1), at(integral.permutations, k)
        _tabulate(
            integral.address,
            a,
            at(integral.coefficients, k, 0),
            at(integral.constants, 0),
            coordinates,
            facet,
            permutation,
        )
        accumulate(
            size, upper(matrix(a, size, size)), packed(at(result.values, result.starts[cell]), size)
        )
