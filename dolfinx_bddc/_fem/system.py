"""An assembled matrix, and the cells' matrices that add up to it.

The matrix is the operator. The form is only the means of splitting it between subdomains.
"""

import numpy as np
from dolfinx import fem

from .._core.arrays import Flags, Floats, Indices, triangle
from .._core.errors import mismatch_error
from .._core.matrices import ElementMatrices, Stiffness
from .._core.ranks import anywhere
from .._core.threads import Threads
from . import assembler, cells, kernels
from .cells import CHECKED, KEPT
from .checks import Matrix, Probe
from .space import Space

_SAMPLES = 256
"""Nodes at which the form is checked against the matrix, besides those that it is needed at."""


class System:
    """As `_method.problem.System` describes."""

    def __init__(self, space: Space, form: fem.Form, matrix: Matrix, is_free: Flags) -> None:
        self._space, self._form, self._matrix = space, form, matrix
        self.rows, self.is_free, self.is_exact = matrix.rows, is_free, True
        self._ways = [kernels.integrals] * kernels.are_known(form, space) + [assembler.integrals]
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

    def stiffness(
        self, kept: Indices, dofs: Indices, order: Indices, threads: Threads
    ) -> Stiffness:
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
        marks = np.uint8(CHECKED) * space.nodes_of(is_covered)
        marks[kept] |= KEPT

        selection, x = cells.select(space, marks, order), probe.vector(self.is_free)
        while True:
            matrices, product, diagonal = self._evaluate(selection, x, threads)
            found = probe.compare(product, diagonal, self.is_free, is_covered)
            if found.place is None:
                break
            if len(self._ways) == 1:
                raise mismatch_error(found.place)
            del self._ways[0]
        self.is_exact &= found.is_exact
        is_kept = is_needed[found.rows]
        return Stiffness(matrices, found.rows[is_kept], found.edits[is_kept], self.rows)

    def all_cells(self, threads: Threads) -> ElementMatrices:
        space = self._space
        marks = np.full(space.size // space.block_size, KEPT | CHECKED, np.uint8)
        return self._evaluate(cells.select(space, marks), np.zeros(space.size), threads).matrices

    def multiply_cells(self, matrices: ElementMatrices, x: Floats) -> tuple[Floats, Floats]:
        space = self._space
        product, diagonal = np.zeros((2, space.size))
        dofs = space.block_size * space.cell_nodes[:, :, None] + np.arange(space.block_size)
        dofs = dofs.reshape(-1, space.cell_size)
        table = matrices.values.reshape(-1, triangle(space.cell_size))
        for i in range(space.cell_size):
            row, table = np.split(table, [space.cell_size - i], axis=1)
            np.add.at(diagonal, dofs[:, i], row[:, 0])
            np.add.at(product, dofs[:, i], (row * x[dofs[:, i:]]).sum(axis=1))
            np.add.at(product, dofs[:, i + 1 :].ravel(), (row[:, 1:] * x[dofs[:, i, None]]).ravel())
        return space.gather(product), space.gather(diagonal)

    def _evaluate(
        self, selection: cells.Selection, x: Floats, threads: Threads
    ) -> cells.Evaluation:
        scale = self._scale(selection, threads) if self._is_scaled else np.empty(0)
        integrals = self._ways[0](self._form, self._space, selection.cells)
        return cells.evaluate(self._space, integrals, selection, x, scale, threads)

    def _scale(self, selection: cells.Selection, threads: Threads) -> Floats:
        """`ksp_diagonal_scale` leaves D A D, with a unit diagonal. The cells' diagonal gives D."""
        space, is_near = self._space, np.zeros(self._space.size, bool)
        is_near.reshape(-1, space.block_size)[space.cell_nodes[selection.cells]] = True
        around = cells.select(space, np.uint8(CHECKED) * space.nodes_of(space.gather(is_near)))
        integrals = self._ways[0](self._form, space, around.cells)
        found = cells.evaluate(space, integrals, around, np.zeros(space.size), np.empty(0), threads)
        diagonal = space.spread(found.diagonal)
        return np.where(diagonal > 0, diagonal, 1.0) ** -0.5
