"""The terms whose cells are meant to add up to a matrix, and what else to try if they do not."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._core.arrays import Flags, Floats, Ints
from .._core.errors import mismatch_error
from .._core.matrices import ElementMatrices
from .._core.ranks import anywhere
from .._core.threads import Threads
from . import assembler, cells, kernels
from .blocks import unrolled
from .cells import CHECKED, KEPT, Evaluation, Selection
from .checks import Probe
from .fitting import Pool, fit
from .forms import Term
from .space import Space

_SAMPLES = 200
_MOST_FITS = 12


class Splitting:
    """It serves one set-up, and all its work is collective.

    Attributes:
        terms: None until they have been fitted.
    """

    def __init__(
        self, space: Space, terms: list[Term] | None, pool: Pool | None, bcs: Sequence[Any] = ()
    ) -> None:
        """Without a pool the terms are final. The matrix must have at least these `bcs`."""
        self._space, self.terms, self._pool, self._bcs = space, terms, pool, bcs
        self._rows, self._fits = np.empty(0, int), 0
        self._trusts_kernels = True

    def begin(self, probe: Probe, is_coupled: Flags) -> None:
        space = self._space
        if anywhere(space.comm, len(self._bcs)):
            is_missed = space.clamped_by(self._bcs) & is_coupled[: space.owned]
            if anywhere(space.comm, is_missed.any()):
                raise mismatch_error(space.locate_largest(is_missed.astype(float)))
        if self.terms is None and not self._refit(probe, is_coupled, np.empty(0, int)):
            raise mismatch_error("everywhere")

    def amend(self, probe: Probe, is_coupled: Flags, suspects: Ints) -> bool:
        """After a mismatch in some rows, return whether there is something else to try."""
        if self._pool and self._fits < _MOST_FITS and self._refit(probe, is_coupled, suspects):
            return True
        could_do_better = self._trusts_kernels and any(map(self._has_kernels, self.terms or ()))
        self._trusts_kernels = False
        return could_do_better

    def evaluate(
        self,
        selection: Selection,
        x: Floats,
        scale: Floats,
        halves: int,
        threads: Threads,
        terms: list[Term] | None = None,
    ) -> Evaluation:
        """As `cells.evaluate`, and with the cells that multi-point constraints tie."""
        space, ties, terms = self._space, self._space.ties, terms or self.terms or []
        integrals = self._integrals(terms, selection.cells)
        if ties is None:
            return cells.evaluate(space, integrals, selection, x, scale, halves, threads)
        halves = halves or 2  # The products of tied cells come from their matrices.
        own_scale = ~ties.is_held * (scale if len(scale) else 1.0) if ties.is_held.any() else scale
        plain = cells.evaluate(space, integrals, selection, x, own_scale, halves, threads)
        whole, integrals = (
            cells.select_all(space, KEPT, ties.cells),
            self._integrals(terms, ties.cells),
        )
        untied = cells.evaluate(space, integrals, whole, x, np.empty(0), halves, threads).matrices
        tied, product, diagonal = ties.elements(untied, selection.marks & KEPT > 0, x, scale)
        starts = plain.matrices[0].starts
        starts[ties.cells] = len(plain.matrices[0].values) + tied[0].starts
        matrices = tuple(
            ElementMatrices(starts, np.append(one.values, other.values))
            for one, other in zip(plain.matrices, tied, strict=True)
        )
        return Evaluation(matrices, plain.product + product, plain.diagonal + diagonal)

    def _refit(self, probe: Probe, is_coupled: Flags, suspects: Ints) -> bool:
        space = self._space
        assert self._pool is not None
        if self._fits == 0 and space.owned:
            rows = np.random.default_rng(0).integers(space.owned, size=50 * _SAMPLES)
            self._rows = rows[is_coupled[rows]][:_SAMPLES]
        self._rows, self._fits = np.union1d(self._rows, suspects), self._fits + 1
        rows, is_listed = self._rows, np.zeros(space.owned, bool)
        is_listed[rows] = True
        selection = cells.select(space, np.uint8(CHECKED) * space.nodes_of(is_listed))
        x, (target, weights) = probe.vector(is_coupled), probe.sample(rows)
        near = unrolled(np.flatnonzero(selection.marks), space.block_size)

        def product(term: Term) -> Floats:
            terms = [term._replace(factor=1.0)]
            found = self.evaluate(selection, x, np.empty(0), 0, Threads(), terms)
            coupled = found.product[near] - found.diagonal[near] * x[near]
            found.product[near] = np.where(np.isfinite(coupled), coupled, 0.0)
            return found.product

        terms = fit(space, self._pool, rows, target, weights, product)
        self.terms = self.terms if terms is None else terms
        return terms is not None

    def _has_kernels(self, term: Term) -> bool:
        return kernels.are_known(term.form, self._space)

    def _integrals(self, terms: list[Term], listed: Ints) -> Iterable[cells.Integral]:
        space, found = self._space, []
        for term in terms:
            way = kernels if self._trusts_kernels and self._has_kernels(term) else assembler
            test, trial = space.blocks[term.row], space.blocks[term.column]
            found.append(way.integrals(term.form, term.factor, test, trial, space, listed))
        return itertools.chain.from_iterable(found)
