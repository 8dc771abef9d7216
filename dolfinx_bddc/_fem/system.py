"""An assembled matrix, and the cells' matrices that add up to it.

The matrix is the operator. The form is only the means of splitting it between subdomains.
"""

import numpy as np
from dolfinx import fem

from .._core.arrays import Flags, Floats, Indices, Ints
from .._core.errors import mismatch_error
from .._core.matrices import ElementMatrices, Stiffness
from .._core.ranks import anywhere
from .._core.threads import Threads
from . import assembler, cells, kernels
from .checks import Matrix, Probe
from .space import Space

_SAMPLES = 256
"""Nodes at which the form is checked against the matrix, besides those that it is needed at."""


class System:
    """As `_method.problem.System` describes."""

    def __init__(self, space: Space, form: fem.Form, matrix: Matrix, is_free: Flags) -> None:
        self._space, self._form, self._matrix = space, form, matrix
        self.rows, self.is_free, self.is_exact = matrix.rows, is_free, True
        self._ways = [kernels.evaluate] * kernels.are_known(form, space) + [assembler.evaluate]
        """The fastest first. One that does not give the matrix is dropped."""
        self._probe: Probe | None = None
        self._is_scaled = False

    def check(self) -> Floats:
        self._probe = Probe(self._space, self._matrix)
        diagonal = self._probe.diagonal
        is_unit = 1 - 1e-13 < diagonal.min(initial=1) <= diagonal.max(initial=1) < 1 + 1e-13
        self._is_scaled = not anywhere(self._space.comm, not is_unit)
        return diagonal

    def multiply(self, x: Floats) -> Floats:
        return self._matrix.multiply(x)

    def multiply_cells(self, matrices: ElementMatrices, x: Floats) -> tuple[Floats, Floats]:
        return cells.multiply(self._space, matrices, x)

    def stiffness(self, dofs: Indices, order: Indices, threads: Threads) -> Stiffness:
        """Differences on the diagonal at these dofs become springs."""
        space = self._space
        # The probe is as large as several vectors, so it does not outlive its use.
        probe, self._probe = self._probe or Probe(space, self._matrix), None
        is_needed = np.zeros(space.size, bool)
        is_needed[dofs] = True
        is_needed = space.gather(is_needed)
        is_covered = is_needed.copy()
        is_covered[:: max(1, space.owned // _SAMPLES)] = True
        odd = probe.uncoupled_rows()
        is_covered[odd[self.is_free[odd]]] = True
        is_covered = space.nodes_of(is_covered)

        listed = cells.touching(space, is_covered)
        listed = listed[np.argsort(order[listed], kind="stable")]
        while True:
            matrices = self._evaluate(listed, threads)
            found = probe.compare(matrices, self.is_free, is_covered.repeat(space.block_size))
            if found.place is None:
                break
            if len(self._ways) == 1:
                raise mismatch_error(found.place)
            del self._ways[0]
        self.is_exact &= found.is_exact
        is_kept = is_needed[found.rows]
        return Stiffness(matrices, found.rows[is_kept], found.edits[is_kept], self.rows)

    def all_cells(self, threads: Threads) -> ElementMatrices:
        return self._evaluate(np.arange(self._space.cell_count), threads)

    def _evaluate(self, listed: Ints, threads: Threads) -> ElementMatrices:
        matrices = self._ways[0](self._form, self._space, listed, threads)
        if self._is_scaled:
            scale = self._scale(listed, threads)[self._space.cell_nodes[listed]].reshape(
                -1, self._space.cell_size
            )
            rows, columns = np.triu_indices(self._space.cell_size)
            matrices.values[:] *= (scale[:, rows] * scale[:, columns]).ravel()
        return matrices

    def _scale(self, listed: Ints, threads: Threads) -> Floats:
        """`ksp_diagonal_scale` leaves D A D, with a unit diagonal. The cells' diagonal gives D."""
        space, is_near = self._space, np.zeros(self._space.size, bool)
        is_near.reshape(-1, space.block_size)[space.cell_nodes[listed]] = True
        around = cells.touching(space, space.nodes_of(space.gather(is_near)))
        matrices = self._ways[0](self._form, space, around, threads)
        diagonal = space.spread(cells.multiply(space, matrices, np.zeros(space.size))[1])
        return np.where(diagonal > 0, diagonal, 1.0).reshape(-1, space.block_size) ** -0.5
