"""A sparse direct solver on one tree: A = Vᵀ Σ U, as in `signed.py`, or Cholesky's UᵀU.

It can leave a Schur complement on kept unknowns. After a local change it factors only the fronts
concerned and those between them and the root.
"""

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats, Ints, Ragged, triangle
from .._core.matrices import ElementMatrices, Rows
from .._core.memory import Arena, claim
from .._core.threads import Threads
from .._jit.panels import BLOCK_WIDTH
from .._jit.views import room_for, workspace
from .blocks import PADDING, Blocks
from .elimination_tree import EliminationTree
from .filling import GONE
from .fronts import Mesh
from .multifrontal import DONE
from .signed import Signing
from .tree_elimination import (
    Half,
    Scratch,
    Structure,
    deepest_stack,
    eliminate_fronts,
    select_fronts,
)
from .tree_sweeps import move_block, sweep_block, sweep_vector

NO_ELEMENTS = ElementMatrices(np.empty(0, np.int64), np.empty(0))
NO_MESH = Mesh(Ragged(np.empty(0, np.int64), np.empty(0, np.int32)), np.empty(0, np.int64))


def bytes_needed(tree: EliminationTree) -> int:
    """Count the memory of one half of the factors, with the workspace that makes it."""
    workspaces = int(tree.orders.max(initial=0)) ** 2 + deepest_stack(tree.fronts)
    return 8 * (int(tree.fronts.factor_offsets[-1]) + workspaces)


class DirectFactors:
    """The factors of one matrix after another.

    Attributes:
        signs: The diagonal of Σ, by place. It is empty for Cholesky.
        static_pivots: The number of pivots that were raised in each front.
        smallest_pivots: The smallest pivot of each front, for Cholesky.
        was_factored: Whether the last call of `factor` took in each front.
        is_empty: Whether there has been no such call.
    """

    def __init__(
        self, tree: EliminationTree, is_free: Flags, halves: int, has_signs: bool, threads: Threads
    ) -> None:
        self.tree, self._is_free, self._threads = tree, is_free, threads
        self._entries = int(tree.fronts.factor_offsets[-1])
        self._factors = [Blocks.of(self._entries, is_single=False) for _ in range(halves)]
        self._swept = self._factors
        self.signs = np.ones(tree.pivots * has_signs, np.float32)
        self.static_pivots = np.zeros(len(tree), np.int64)
        self.smallest_pivots = np.full(len(tree), np.inf)
        self.was_factored, self.is_empty = np.zeros(len(tree), bool), True
        self._saved = Arena(len(tree), 0, [float] * halves)
        self._update_sizes = triangle(tree.fronts.borders.sizes)
        self._largest = int(tree.orders.max(initial=0))
        self._scratch: list[Scratch] = []
        self._work = threads.scratch(lambda: workspace(self._largest + 2 * PADDING))
        is_shared = threads.number > 1 and self._entries > tuning.LEAST_WORK
        self._stages = tree.cut(is_shared * (threads.number - 1).bit_length() + is_shared)[::-1]

    @property
    def nbytes(self) -> int:
        return sum(factor.nbytes for factor in self._factors) + self._saved.nbytes

    @property
    def schur_complement(self) -> tuple[ElementMatrices, ...]:
        """What is left on the kept unknowns, without their own rows, as one element's matrix."""
        start, size = self._saved.starts[-1:].sum(), self._saved.sizes[-1:].sum()
        starts = np.zeros(min(len(self.tree), 1), np.int64)
        return tuple(ElementMatrices(starts, half[start:][:size]) for half in self._saved.layers)

    def factor(
        self,
        is_changed: Flags,
        rows: tuple[Rows, ...],
        springs: Floats,
        inverse_magnitudes: Floats | None,
        elements: tuple[Mesh, tuple[ElementMatrices, ...]] | None = None,
    ) -> int:
        """Factor the sum of assembled rows, of springs and of any elements.

        `is_changed` flags the fronts whose rows differ from the last call's, and must flag all at
        first and after a failure. The result is an outcome of `multifrontal.eliminate_groups`.
        """
        tree, saved, is_first, self.is_empty = self.tree, self._saved, self.is_empty, False
        if self._swept is not self._factors:
            self._swept, is_changed = self._factors, np.ones_like(is_changed)
        mesh, matrices = elements or (NO_MESH, (NO_ELEMENTS,) * len(rows))
        structure = Structure(tree.fronts, tree.dofs, tree.subsets, tree.elements, mesh, springs)
        signing = None
        if inverse_magnitudes is not None:
            signing = Signing(inverse_magnitudes, self.signs, self.static_pivots)
        is_lasting, is_due = self._select(is_changed), self.was_factored.copy()
        scratch = self._scratch or self._threads.scratch(self._new_scratch)
        for factor in self._factors if is_first else ():
            factor.claim(0, self._entries)

        def eliminate(spans: Ints, own: Scratch) -> int:
            halves = tuple(map(Half, rows, matrices, self._factors, saved.layers))
            starts = np.where(saved.sizes > 0, saved.starts, -1)
            for first, stop in spans.tolist():
                if len(chosen := first + np.flatnonzero(is_due[first:stop])):
                    is_due[chosen] = False
                    given = self.smallest_pivots, chosen, tree.fronts.firsts[first], starts, own
                    if outcome := eliminate_fronts(structure, halves, signing, *given):
                        return outcome
            return DONE

        self._scratch = []  # A failure spoils it.
        for spans in self._stages:
            self._save((roots := spans[:, 1] - 1)[self.was_factored[roots]])
            work = self._entries * self.was_factored[roots].sum()
            if outcome := max(self._threads.map(eliminate, spans, work, scratch)):
                return outcome
        saved.forget(~is_lasting)
        self._scratch = [] if is_first else scratch  # It pays only if matrices keep coming.
        return DONE

    def round_off(self) -> None:
        """Keep only single precision, for sweeps in half the time. The next `factor` redoes all."""
        if self._swept is self._factors:
            self._swept = [factor.rounded() for factor in self._factors]

    def to_places(self, r: Floats, spare: Floats | None = None) -> Floats:
        """Lay out the pivots' entries of a vector by dof, or of each row of a block, for sweeps.

        `spare` is an earlier result that is no longer needed, for a block at least as large.
        """
        dofs, count = self.tree.dofs[: self.tree.pivots], len(self.tree.dofs)
        if r.ndim == 1:
            move_block(r[None], dofs, (x := np.zeros(count))[:, None], True)
            return x
        width = len(r) + -len(r) % BLOCK_WIDTH
        room = claim(workspace(count * width)) if spare is None else spare.ravel()
        block = room[: count * width].reshape(count, width)
        block[len(dofs) :] = 0.0
        move_block(r, dofs, block, True)
        return block

    def to_dofs(self, x: Floats, u: Floats) -> None:
        """Undo `to_places`."""
        by_dof, by_place = (u[None], x[:, None]) if u.ndim == 1 else (u, x)
        move_block(by_dof, self.tree.dofs[: self.tree.pivots], by_place, False)

    def forward(self, x: Floats, half: int, has_signs: bool) -> None:
        """Do `x = Σ V⁻ᵀ x`, which leaves the condensed load on the kept unknowns."""
        tree = self.tree
        self._sweep(x, half, True, tree.branches)
        np.add.at(x, tree.originals, x[tree.kept.stop :])
        self._sweep(x, half, True, tree.trunk, is_shared=False)
        if has_signs and len(self.signs):
            x[: tree.pivots].T[:] *= self.signs

    def backward(self, x: Floats, half: int) -> None:
        """Do `x = U⁻¹ x`, given the solution on the kept unknowns."""
        tree = self.tree
        self._sweep(x, half, False, tree.trunk, is_shared=False)
        x[tree.kept.stop :] = x[tree.originals]
        self._sweep(x, half, False, tree.branches)

    def _sweep(
        self, x: Floats, half: int, is_forward: bool, spans: Ints, is_shared: bool = True
    ) -> None:
        assert x.ndim == 1 or self._swept is self._factors

        def sweep(part: Ints, work: Floats) -> None:
            given = self.tree.fronts, self._swept[half], is_forward, part, x
            sweep_vector(*given, work) if x.ndim == 1 else sweep_block(*given, work.view(np.int64))

        self._threads.map(sweep, spans, self._entries * is_shared, self._work)

    def _select(self, is_changed: Flags) -> Flags:
        """Find the fronts to factor, and flag those whose updates are to outlast that.

        These are the root, and the largest subtrees without a change: the next is likely to be in
        the same place as this one.
        """
        lefts, is_changed = self.tree.fronts.lefts, is_changed.copy()
        select_fronts(lefts, is_changed, self._saved.sizes > 0, self.was_factored)
        parents, is_lasting = np.flatnonzero(is_changed & (lefts >= 0)), np.zeros_like(is_changed)
        is_lasting[parents - 1] = is_lasting[lefts[parents]] = True
        is_lasting &= ~is_changed
        is_lasting[-1:] = True
        if not is_changed.any():
            is_lasting = self._saved.sizes > 0
        self._saved.forget(self.was_factored)
        self._save(np.flatnonzero(is_lasting & self.was_factored))
        return is_lasting

    def _save(self, fronts: Ints) -> None:
        fronts = fronts[self._saved.sizes[fronts] == 0]
        if (sizes := self._update_sizes[fronts]).any():
            self._saved.make_room(sizes.sum())
            self._saved.reserve(fronts, sizes)

    def _new_scratch(self) -> Scratch:
        halves, largest = len(self._factors), self._largest
        places = np.append(GONE * ~self._is_free, 0).astype(np.int32)
        rooms = room_for(1, largest + 8) + 7 & -8, deepest_stack(self.tree.fronts) + 15 & -8
        return Scratch(
            places,
            np.empty(largest, np.int32),
            np.empty(2 * largest + 8, np.int64),
            np.empty(largest),
            *(workspace(halves * room)[: halves * room].reshape(halves, room) for room in rooms),
        )
