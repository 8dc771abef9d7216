"""Loops over the cells of a mesh and the rows of an assembled matrix."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .._arrays import Boxes, Flags, Floats, Indices, Ints, Ragged
from .jit import kernel
from .vectors import axpy, fill, packed_row
from .views import at


class Integral(NamedTuple):
    """One integral of a compiled form."""

    address: int
    """Its UFCx kernel."""
    cells: Indices
    facets: Indices
    """The cell's own number for the facet."""
    permutations: np.ndarray
    coefficients: Floats
    """One row for each entry of `cells`."""
    constants: Floats


@intrinsic
def _tabulate(typing_context: Any, address: Any, pointers: Any) -> Any:
    """Call a UFCx kernel, with no custom data."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arguments = [*cgutils.unpack_tuple(builder, args[1]), cgutils.voidptr_t(None)]
        function = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.void(types.int64, pointers), generate


@kernel
def add_integral(
    integral: Integral,
    points: Floats,
    cell_points: Indices,
    offsets: Ints,
    matrices: Floats,
    a: Floats,
    coordinates: Floats,
) -> None:
    """Add an integral to the packed matrices of its cells."""
    size = len(a)
    for k, cell in enumerate(integral.cells):
        for i in range(cell_points.shape[1]):
            for axis in range(3):
                coordinates[3 * i + axis] = points[cell_points[cell, i], axis]
        fill(size * size, 0.0, at(a, 0, 0))
        data = at(a, 0, 0), at(integral.coefficients, k, 0), at(integral.constants, 0)
        place = at(coordinates, 0), at(integral.facets, k), at(integral.permutations, k)
        _tabulate(integral.address, data + place)
        for i in range(size):
            axpy(size - i, 1.0, at(a, i, i), at(matrices, offsets[cell] + packed_row(size, i)))


@kernel
def multiply_cells(
    cell_nodes: Indices,
    block_size: int,
    offsets: Ints,
    matrices: Floats,
    x: Floats,
    y: Floats,
    diagonal: Floats,
    dofs: Ints,
) -> None:
    """Add the product with `x` to `y`, and the diagonal to `diagonal`, of the cells' matrices."""
    size, dof = len(dofs), at(dofs, 0)
    for cell in range(len(cell_nodes)):
        if offsets[cell] == offsets[cell + 1]:
            continue
        for i in range(cell_nodes.shape[1]):
            for component in range(block_size):
                dof[i * block_size + component] = cell_nodes[cell, i] * block_size + component
        for i in range(size):
            row, value = at(matrices, offsets[cell] + packed_row(size, i) - i), x[dof[i]]
            total = row[i] * value
            for j in range(i + 1, size):
                total += row[j] * at(x, dof[j])[0]
                at(y, dof[j])[0] += row[j] * value
            y[dof[i]] += total
            diagonal[dof[i]] += row[i]


@kernel
def find_touching(cell_nodes: Indices, is_marked: Flags, touches: Flags) -> None:
    """Flag the cells that have a marked node."""
    for cell in range(len(cell_nodes)):
        found = False
        for i in range(cell_nodes.shape[1]):
            found |= is_marked[cell_nodes[cell, i]]
        touches[cell] = found


@kernel
def enclose(members: Ragged, corners: Boxes, high_column: int, boxes: Boxes) -> None:
    """Find the box around each row of members, which are points or boxes.

    A member's row of `corners` starts with its lowest point, and has its highest at `high_column`.
    """
    for row in range(len(boxes)):
        x0 = y0 = z0 = np.float32(np.inf)
        x1 = y1 = z1 = np.float32(-np.inf)
        for i in range(members.offsets[row], members.offsets[row + 1]):
            low, high = (
                at(corners, members.entries[i], 0),
                at(corners, members.entries[i], high_column),
            )
            x0, y0, z0 = min(x0, low[0]), min(y0, low[1]), min(z0, low[2])
            x1, y1, z1 = max(x1, high[0]), max(y1, high[1]), max(z1, high[2])
        box = at(boxes, row, 0)
        box[0], box[1], box[2], box[3], box[4], box[5] = x0, y0, z0, x1, y1, z1


@kernel
def list_triplets(dofs: Ragged, rows: Indices, columns: Indices) -> None:
    """List the row and column of each entry of the elements' packed matrices."""
    count = 0
    for element in range(len(dofs.offsets) - 1):
        for i in range(dofs.offsets[element], dofs.offsets[element + 1]):
            for j in range(i, dofs.offsets[element + 1]):
                rows[count], columns[count] = dofs.entries[i], dofs.entries[j]
                count += 1


@kernel
def checksum(words: np.ndarray) -> np.int64:
    """A 64-bit hash at the speed of memory, in which each word's place counts."""
    total = salt = np.uint64(0)
    for i in range(len(words)):
        salt += np.uint64(0x9E3779B97F4A7C15)
        word = words[i] + salt
        word = (word ^ word >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
        word = (word ^ word >> np.uint64(29)) * np.uint64(0x94D049BB133111EB)
        total += word ^ word >> np.uint64(32)
    return np.int64(total)
