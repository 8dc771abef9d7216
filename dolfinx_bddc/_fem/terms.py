"""The element matrices of a sum of forms. A new kind of integral or of element starts here."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.arrays import Floats, Ints
from .._core.threads import Threads
from . import assembler, kernels
from .evaluation import Evaluation, Integral, Selection, evaluate, select_cells
from .forms import Term
from .space import Space


class FormSum(NamedTuple):
    """A sum of multiples of forms on a space, and the way in which it is evaluated."""

    space: Space
    terms: list[Term]
    trusts_kernels: bool = True
    """Whether to call a form's own kernels where it tells them, and not DOLFINx's assembler."""

    @property
    def uses_kernels(self) -> bool:
        return any(map(self._has_kernels, self.terms))

    def evaluate(
        self,
        selection: Selection,
        x: Floats,
        halves: int,
        threads: Threads,
        scale: Floats | None = None,
    ) -> Evaluation:
        """Evaluate the selected elements as `evaluation.evaluate` does. Collective.

        `scale` is a local vector by which their rows and columns are multiplied.
        """
        space, ties, cells = self.space, self.space.ties, selection.elements
        of_cells, tied = scale, list[Integral]()
        if ties:
            cells = cells[~np.isin(cells, ties.cells)]
            tied = [_scaled(part, scale) for part in self._of_tied(selection, x, halves, threads)]
            if ties.is_dirichlet.any():
                of_cells = ~ties.is_dirichlet * (1.0 if scale is None else scale)
        plain = (_scaled(integral, of_cells) for integral in self._of_cells(cells))
        return evaluate(space, itertools.chain(plain, tied), selection, x, halves, threads)

    def _has_kernels(self, term: Term) -> bool:
        return self.trusts_kernels and kernels.are_known(term.form, self.space)

    def _of_cells(self, cells: Ints) -> Iterator[Integral]:
        """Gather all terms' integrals on some cells. Only the call itself is collective."""
        space, found = self.space, []
        for term in self.terms:
            source = kernels if self._has_kernels(term) else assembler
            test, trial = space.blocks[term.row], space.blocks[term.column]
            found.append(source.integrals(term.form, term.factor, test, trial, space, cells))
        return itertools.chain.from_iterable(found)

    def _of_tied(
        self, selection: Selection, x: Floats, halves: int, threads: Threads
    ) -> Iterator[Integral]:
        """Make the matrices Tᵀ K T of the selected cells that have a slave. Collective."""
        space, ties = self.space, self.space.ties
        assert ties is not None
        integrals, whole = self._of_cells(ties.cells), select_cells(space, ties.cells)
        untied = evaluate(space, integrals, whole, x, halves or 2, threads).matrices
        for elements, matrices in ties.transform(untied):
            size, is_selected = matrices.shape[1], np.isin(elements, selection.elements)
            rows = matrices[is_selected].reshape(-1, size**2)
            yield Integral.stored(elements[is_selected], rows, (0, 0, size, size), 1.0)


def _scaled(integral: Integral, scale: Floats | None) -> Integral:
    return integral if scale is None else integral._replace(scale=scale)
