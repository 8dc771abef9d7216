"""The *magnitude* σ of each unknown: the likely size of its pivot, estimated from element matrices.

    σ_j = |a_jj| + Σ_k |a_jk a_kj| / |a_kk|,    over the unknowns k of earlier fields,

with the absolute values taken element by element. This serves the levels that have no assembled
matrix. `_matrix/fields.py` finds σ for the finest level.
"""

import numpy as np

from .._core.arrays import Floats, Ragged
from .._core.matrices import ElementMatrices
from .._decomposition.topology import Topology
from .._jit.compiler import kernel
from .._jit.views import at
from .._linalg.symmetric import packed, row


def of_elements(topology: Topology, halves: tuple[ElementMatrices, ...]) -> Floats:
    """Estimate the magnitude of each dof, with 1 in place of 0. Collective."""
    elements, interface = topology.elements, topology.interface
    dofs, fields = elements.element_dofs(), elements.dof_fields()
    sums = np.zeros(len(fields))
    # The first pass finds |a_kk|. With several fields, a second pass adds the sum over k.
    for _ in range(1 + (elements.comm.allreduce(fields.max(initial=0), max) > 0)):
        inverse_magnitudes, sums = 1 / np.where(sums > 0, sums, np.inf), np.zeros(len(fields))
        _add(dofs, fields, halves[0], halves[-1], inverse_magnitudes, sums)
        sums[interface.dofs] = interface.sum(sums[interface.dofs])
    return np.where(sums > 0, sums, 1.0)


@kernel
def _add(
    dofs: Ragged,
    fields: np.ndarray,
    one: ElementMatrices,
    other: ElementMatrices,
    inverse_magnitudes: Floats,
    sums: Floats,
) -> None:
    """Add each element's terms of σ to `sums`, with `inverse_magnitudes` as 1 / |a_kk|."""
    for element in range(len(dofs.offsets) - 1):
        own = dofs.entries[dofs.offsets[element] : dofs.offsets[element + 1]]
        direct = packed(at(one.values, one.starts[element]), len(own))
        mirrored = packed(at(other.values, other.starts[element]), len(own))
        for i, k in enumerate(own):
            sums[k] += abs(row(direct, i)[i])
            for j in range(i + 1, len(own)):
                if fields[own[j]] > fields[k]:  # An element lists its fields in order.
                    sums[own[j]] += (
                        abs(row(direct, i)[j] * row(mirrored, i)[j]) * inverse_magnitudes[k]
                    )
