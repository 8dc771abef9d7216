"""Element matrices as one sparse matrix, and their product with a vector."""

import numpy as np
import scipy.sparse

from .._core.arrays import Floats, Indices, Ragged, ranges, triangle
from .._core.matrices import ElementMatrices
from .._jit.compiler import kernel


def assemble(
    dofs: Ragged, halves: tuple[ElementMatrices, ...], size: int
) -> scipy.sparse.coo_array:
    """Assemble element matrices into a sparse matrix with both triangles and no repeated entry.

    `halves` has the elements' upper triangles, and if they are nonsymmetric, their transposes'.
    """
    entries = ranges(halves[0].starts, triangle(dofs.sizes))
    rows, columns = np.empty((2, len(entries)), np.int32)
    _list_entries(dofs, rows, columns)
    sums = [
        scipy.sparse.csr_array((h.values[entries], (rows, columns)), (size, size)) for h in halves
    ]
    whole = (sums[0] + sums[-1].T).tocoo()
    whole.data[whole.row == whole.col] /= 2
    return whole


@kernel
def add_element_products(
    dofs: Ragged, matrices: ElementMatrices, x: Floats, product: Floats, diagonal: Floats
) -> None:
    """Add A x to `product`, and A's diagonal to `diagonal`, from symmetric element matrices."""
    for element, k in enumerate(matrices.starts):
        own = dofs.entries[dofs.offsets[element] : dofs.offsets[element + 1]]
        for i, row in enumerate(own):
            diagonal[row] += matrices.values[k]
            for column in own[i:]:
                product[row] += matrices.values[k] * x[column]
                product[column] += matrices.values[k] * x[row] * (column != row)
                k += 1


@kernel
def _list_entries(dofs: Ragged, rows: Indices, columns: Indices) -> None:
    """List the row and the column of each entry of the packed element matrices."""
    count = 0
    for element in range(len(dofs.offsets) - 1):
        for i in range(dofs.offsets[element], dofs.offsets[element + 1]):
            for j in range(i, dofs.offsets[element + 1]):
                rows[count], columns[count] = dofs.entries[i], dofs.entries[j]
                count += 1
