"""Sets of cells, and products with their matrices."""

import numpy as np

from .._core.arrays import Flags, Floats, Indices, Ints, triangle
from .._core.matrices import ElementMatrices
from .._linalg.jit import kernel
from .._linalg.symmetric import packed, row
from .._linalg.views import at
from .space import Space


def touching(space: Space, is_marked: Flags) -> Ints:
    """The cells that have a marked node."""
    touches = np.empty(space.cell_count, bool)
    _find_touching(space.cell_nodes, is_marked, touches)
    return np.flatnonzero(touches)


def empty_matrices(space: Space, cells: Ints) -> ElementMatrices:
    """Zeros for some cells, in their order. They lack the Dirichlet conditions."""
    starts, size = np.full(space.cell_count, -1), triangle(space.cell_size)
    starts[cells] = size * np.arange(len(cells))
    return ElementMatrices(starts, np.zeros(size * len(cells)))


def multiply(space: Space, matrices: ElementMatrices, x: Floats) -> tuple[Floats, Floats]:
    """The assembled cells' product with a local vector, and their diagonal, on owned dofs."""
    product, diagonal = np.zeros((2, space.size))
    scratch = np.empty(space.cell_size, np.int64), np.empty((2, space.cell_size))
    _multiply(space.cell_nodes, matrices, x, product, diagonal, *scratch)
    return space.gather(product), space.gather(diagonal)


@kernel
def _find_touching(cell_nodes: Indices, is_marked: Flags, touches: Flags) -> None:
    for cell in range(len(cell_nodes)):
        found, nodes = False, at(cell_nodes, cell, 0)
        for i in range(cell_nodes.shape[1]):
            found |= at(is_marked, nodes[i])[0]
        touches[cell] = found


@kernel
def _multiply(
    cell_nodes: Indices,
    matrices: ElementMatrices,
    x: Floats,
    y: Floats,
    diagonal: Floats,
    dofs: Ints,
    work: Floats,
) -> None:
    size = len(dofs)
    block_size = len(dofs) // cell_nodes.shape[1]
    given = at(work, 0, 0)
    product = at(work, 1, 0)
    for cell in range(len(cell_nodes)):
        if matrices.starts[cell] < 0:
            continue
        for node in range(cell_nodes.shape[1]):
            for component in range(block_size):
                i = node * block_size + component
                dofs[i] = cell_nodes[cell, node] * block_size + component
                given[i], product[i] = x[dofs[i]], 0.0
        matrix = packed(at(matrices.values, matrices.starts[cell]), size)
        for i in range(size):
            entries, total = row(matrix, i), product[i]
            for j in range(i + 1, size):
                total += entries[j] * given[j]
                product[j] += entries[j] * given[i]
            y[dofs[i]] += total + entries[i] * given[i]
            diagonal[dofs[i]] += entries[i]
