"""An assembled matrix, and the cells' matrices that add up to it.

The matrix is the operator. The form is only the means of splitting it between subdomains.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from .._core.arrays import Flags, Floats, Indices, Ints, triangle
from .._core.elements import Fields
from .._core.errors import Objection, mismatch_error
from .._core.matrices import ElementMatrices, Stiffness
from .._core.ranks import anywhere
from .._core.threads import Threads
from . import assembler, cells, kernels
from .blocks import unrolled
from .cells import CHECKED, KEPT
from .checks import Matrix, Probe
from .fields import Survey
from .forms import Forms
from .space import Space

_SAMPLES = 256
"""Nodes at which the form is checked against the matrix, besides those that it is needed at."""


class System:
    """As `_method.problem.System` describes."""

    def __init__(self, space: Space, forms: Forms, matrix: Matrix, is_free: Flags) -> None:
        self._space, self._forms, self._matrix = space, forms, matrix
        self.rows, self.is_free, self.is_exact = matrix.rows, is_free, True
        self.diagonal, self.is_symmetric = np.empty(0), True
        are_known = all(kernels.are_known(form, space) for _, _, form in forms.blocks)
        self._ways = [kernels.integrals] * are_known + [assembler.integrals]
        """The fastest first. One that does not give the matrix is dropped."""
        self._probe: Probe | None = None
        self._is_scaled = False

    def check(self) -> Objection | None:
        diagonal = self.diagonal = self._matrix.diagonal()
        self._probe = self._new_probe()
        objection = self._probe.objection
        self.is_symmetric = objection is None or objection.is_symmetric
        sizes = np.abs(diagonal[diagonal != 0]) if objection else diagonal
        is_unit = 1 - 1e-13 < sizes.min(initial=1) <= sizes.max(initial=1) < 1 + 1e-13
        self._is_scaled = not anywhere(self._space.comm, not is_unit)
        return objection

    def fields(self) -> Fields:
        return Survey(self._space, self.diagonal, self.is_free).fields(
            self._matrix, self._halves()[-1]
        )

    def multiply(self, x: Floats) -> Floats:
        return self._matrix.multiply(x)

    def stiffness(
        self, kept: Indices, dofs: Indices, order: Indices, threads: Threads
    ) -> Stiffness:
        """Differences on the diagonal at these dofs become springs."""
        space = self._space
        # The probe is as large as several vectors, so it does not outlive its use.
        probe, self._probe = self._probe or self._new_probe(), None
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
        rows = tuple(half.rows for half in self._halves())
        return Stiffness(matrices, found.rows[is_kept], found.edits[is_kept], rows)

    def all_cells(self, threads: Threads) -> ElementMatrices:
        space = self._space
        marks = np.full(space.size // space.block_size, KEPT | CHECKED, np.uint8)
        return self._evaluate(cells.select(space, marks), np.zeros(space.size), threads).matrices[0]

    def multiply_cells(self, matrices: ElementMatrices, x: Floats) -> tuple[Floats, Floats]:
        space = self._space
        product, diagonal = np.zeros((2, space.size))
        dofs = unrolled(space.cell_nodes, space.block_size)
        table = matrices.values.reshape(-1, triangle(space.cell_size))
        for i in range(space.cell_size):
            row, table = np.split(table, [space.cell_size - i], axis=1)
            np.add.at(diagonal, dofs[:, i], row[:, 0])
            np.add.at(product, dofs[:, i], (row * x[dofs[:, i:]]).sum(axis=1))
            np.add.at(product, dofs[:, i + 1 :].ravel(), (row[:, 1:] * x[dofs[:, i, None]]).ravel())
        return space.gather(product), space.gather(diagonal)

    def _halves(self) -> list[Matrix]:
        return [self._matrix] if self.is_symmetric else [self._matrix, self._matrix.transposed()]

    def _new_probe(self) -> Probe:
        space, sizes = self._space, self.diagonal
        if anywhere(space.comm, sizes.min(initial=1) <= 0):
            with np.errstate(all="ignore"):
                sizes = Survey(space, sizes, self.is_free).magnitudes(self._matrix, self._matrix)
        return Probe(space, self._matrix, self.diagonal, sizes)

    def _integrals(self, listed: Ints) -> Iterable[cells.Integral]:
        space, blocks = self._space, self._space.blocks
        found = [
            self._ways[0](form, blocks[i], blocks[j], space, listed)
            for i, j, form in self._forms.blocks
        ]
        return itertools.chain.from_iterable(found)

    def _evaluate(
        self, selection: cells.Selection, x: Floats, threads: Threads
    ) -> cells.Evaluation:
        scale = self._scale(selection, threads) if self._is_scaled else np.empty(0)
        integrals, halves = self._integrals(selection.cells), 2 - self.is_symmetric
        return cells.evaluate(self._space, integrals, selection, x, scale, halves, threads)

    def _scale(self, selection: cells.Selection, threads: Threads) -> Floats:
        """`ksp_diagonal_scale` leaves D A D, with a unit diagonal. The cells' diagonal gives D."""
        space, is_near = self._space, np.zeros(self._space.size, bool)
        is_near.reshape(-1, space.block_size)[space.cell_nodes[selection.cells]] = True
        around = cells.select(space, np.uint8(CHECKED) * space.nodes_of(space.gather(is_near)))
        integrals = self._integrals(around.cells)
        found = cells.evaluate(
            space, integrals, around, np.zeros(space.size), np.empty(0), 1, threads
        )
        diagonal = np.abs(space.spread(found.diagonal))
        return np.where(diagonal > 0, diagonal, 1.0) ** -0.5
