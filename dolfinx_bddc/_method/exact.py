"""BDDC at τ = 1, where every unknown on an interface is a coarse one: a direct solver.

No local problem is then left, and nothing is averaged. So the levels only eliminate interiors,
which is nested dissection, and need no element matrices, eigenproblems or weights. All values come
from the assembled matrix.
"""

from functools import cached_property

import numpy as np
import scipy.sparse

from .._core import memory, tuning
from .._core.arrays import Floats, Ints
from .._core.communicator import collectively
from .._core.diagnoses import Breakdown
from .._core.elements import Fields
from .._core.errors import BreakdownError
from .._core.matrices import Csr, Rows
from .._core.ranks import anywhere, before
from .._core.systems import ElementRequest
from .._decomposition.grouping import Grouping
from .._decomposition.interface import Interface
from .._linalg.direct import DirectFactors
from .._linalg.hashing import fill_scaled_noise
from .._linalg.long_vectors import inner
from .checksums import Checksums
from .decomposition import Decomposition
from .dissection import Dissection, Top
from .factors import Factors, Screening
from .fixing import FixedMatrix
from .formats import FactorFormat, SolveMode
from .hierarchy import LevelChoices
from .interiors import require_done
from .survey import LevelSurvey
from .waves import Refactorisation


class ExactFactors(Factors):
    """A direct solver as `Factors`, whose `apply` also takes a block with a load in each row.

    Attributes:
        share_redone: The share of all operations that the last update took, on the busiest rank.
    """

    def __init__(
        self, decomposition: Decomposition, dissection: Dissection, factor_format: FactorFormat
    ) -> None:
        space, self._team, tree = decomposition.space, decomposition.team, dissection.tree
        self._elements, self._dissection = dissection.topology.elements, dissection
        super().__init__(space, self._elements.is_free, factor_format)
        kind = factor_format.halves, bool(factor_format.signs), self._team.threads
        self._own = DirectFactors(tree, self._elements.is_free, *kind)
        self._top = None
        if top := dissection.top:
            self._top = top, DirectFactors(top.tree, top.topology.elements.is_free, *kind)
        self._kept = tree.dofs[tree.kept]
        self._is_owned = self._kept < space.owned

        # Each front's rows are a bin. All other rows share one more.
        bins = np.full(space.owned, len(tree), np.int32)
        bins[tree.dofs[: tree.pivots]] = np.arange(len(tree)).repeat(np.diff(tree.fronts.firsts))
        self.checksums, *self._of_columns = (
            Checksums(space.comm, bins, len(tree) + 1, self._team.threads)
            for _ in range(factor_format.halves)
        )
        self._flops, self.share_redone = tree.flops, 1.0
        self._is_shifted = np.zeros(len(tree), bool)

    @property
    def has_negative_interior(self) -> bool:
        return any((part.signs < 0).any() for part in self._parts)

    def negative_eigenvalues(self) -> int | None:
        """Count them by Sylvester's law, without the springs', unless a pivot was altered."""
        signs = [part.signs for part in self._parts] + [self._dirichlet_diagonal]
        count = sum((part < 0).sum() for part in signs) - (self.fixing.springs < 0).sum()
        return None if anywhere(self.comm, self._is_altered) else self.comm.allreduce(int(count))

    def select(self, checksums: Ints, magnitudes: Floats, is_partial: bool) -> Refactorisation:
        is_changed = self.checksums.differ(checksums) | (not is_partial)
        self.checksums.record(checksums, is_changed)
        return Refactorisation(is_changed[:-1], is_changed[:0])

    def round_off(self) -> None:
        """Make the factors a mere preconditioner, in single precision, until the next update."""
        self._own.round_off()

    def request(self, redone: Refactorisation) -> ElementRequest:
        return ElementRequest()

    def screen(self, fields: Fields) -> Screening:
        """Load every unknown at random.

        With Cholesky, the forward sweep is enough: ‖U⁻ᵀ g‖² is about the sum of the reciprocal
        energies of all modes, in which the softest stands out. One load in a thousand has too
        little of a null vector for that, so the pivots count too.
        """
        sizes, load, own = fields.magnitudes, np.empty(self.space.owned), self._own
        fill_scaled_noise(self.comm.rank, sizes, (0, len(load)), load)
        load *= sizes
        if fields.signs:
            self._solve(load, u := np.zeros(len(load)), SolveMode())
            work, weight = self.comm.agree([inner(u, load), inner(u, u * sizes)])
            return Screening.of_response(work, weight, has_signs=True, pivot=1.0)
        own.forward(x := own.to_places(load), 0, has_signs=False)
        squares = inner(x[: own.tree.pivots], x[: own.tree.pivots])
        if self._top:
            transfer, top = self._top[0].transfer, self._top[1]
            y = top.to_places(transfer.assemble(x[own.tree.kept] + self._on_kept(load)))
            top.forward(y, 0, has_signs=False)
            squares += inner(y[: top.tree.pivots], y[: top.tree.pivots])
        condition = float(self.comm.agree([squares])[0])
        pivot = self._relative_pivot([part.smallest_pivots for part in self._parts], fields)
        is_firm = condition * tuning.SOFT_ENERGY < 1 and pivot >= tuning.TINY_PIVOT
        return Screening(not is_firm, condition)

    def survey(self) -> list[LevelSurvey]:
        interface, grouping = self._branches
        unknowns = len(self._dissection.tree.dofs[: self._dissection.tree.kept.stop])
        nbytes = sum(part.nbytes for part in self._parts)
        return [LevelSurvey.of_exact(interface, grouping, unknowns - len(interface.dofs), nbytes)]

    @property
    def _parts(self) -> list[DirectFactors]:
        return [self._own, self._top[1]] if self._top else [self._own]

    @property
    def _is_altered(self) -> bool:
        """Whether some pivot on this rank was shifted or raised."""
        return any(
            flags.any()
            for flags in (self._is_shifted, *(part.static_pivots for part in self._parts))
        )

    @cached_property
    def _branches(self) -> tuple[Interface, Grouping]:
        """Lay out the branches of the tree as subdomains, which only the report needs."""
        offsets, cells = (tree := self._dissection.tree).elements
        count, sizes = len(tree.branches), np.diff(offsets[tree.branches]).ravel()
        subdomain_of = np.empty(len(cells), np.int32)
        subdomain_of[cells] = np.arange(count).repeat(sizes)
        grouping = Grouping(subdomain_of, before(self.comm, count) + np.arange(count)[:, None])
        elements = self.space.with_boundary(self._elements)[0]
        return Interface(elements, grouping, np.empty(0, np.int64)), grouping

    def _factor(
        self, matrix: FixedMatrix, redone: Refactorisation, choices: LevelChoices, shift: float
    ) -> Breakdown | None:
        space, fields, own = self.space, matrix.fields, self._own
        springs, signing, self.diagonal = np.empty(0), None, matrix.system.diagonal
        if shift or len(matrix.fixing.dofs):
            springs = shift * fields.magnitudes
            springs[matrix.fixing.dofs] += matrix.fixing.springs
        if fields.signs:
            signing = 1 / space.spread(fields.pivots(np.arange(space.owned)))
        if own.is_empty:
            memory.trim()
        rows, is_due = matrix.system.halves(self.factor_format.halves), redone.subdomains
        for record in self._of_columns:  # A front takes its pivots' columns too.
            is_changed = record.differ(checksums := record.of(rows[1])) | np.append(is_due, False)
            record.record(checksums, is_changed)
            is_due = is_changed[:-1]
        try:
            with self._team.phase("Interiors", 1), collectively(self.comm):
                require_done(own.factor(is_due, rows, springs, signing), "a subdomain")
            if self._top:
                with self._team.phase("Coarse", 2):
                    self._factor_top(*self._top, matrix, springs, signing)
        except BreakdownError as error:
            return Breakdown(str(error))
        self._is_shifted[own.was_factored] = shift > 0
        self.has_exact_interiors = not anywhere(self.comm, len(springs) or self._is_altered)
        share = self._flops[own.was_factored].sum() / max(self._flops.sum(), 1.0)
        self.share_redone = self.comm.allreduce(float(share), max)
        if signing is not None:
            expected = (signing[: space.owned] < 0)[self._elements.is_free[: space.owned]].sum()
            found = sum((part.signs < 0).sum() for part in self._parts)
            self.excess_inertia = abs(self.comm.allreduce(int(found - expected)))
        return None

    def _factor_top(
        self,
        top: Top,
        factors: DirectFactors,
        matrix: FixedMatrix,
        springs: Floats,
        signing: Floats | None,
    ) -> None:
        """Factor the sum of the ranks' Schur complements and of the entries between shared dofs."""
        transfer, shared = top.transfer, self._kept[self._is_owned]
        numbers = np.full(self.space.owned, -1)
        numbers[shared] = transfer.hand_down(np.arange(transfer.size))[self._is_owned]
        entries = self.comm.gather(matrix.system.entries_between(numbers))
        added = transfer.assemble(self._on_kept(springs if len(springs) else 0.0 * numbers))
        if signing is not None:
            signing = transfer.assemble(self._on_kept(signing))
        elements = top.topology.mesh, transfer.move(self._own.schur_complement)
        with collectively(self.comm):
            if entries is not None:
                values, i, j = map(np.concatenate, zip(*entries, strict=True))
                rows = [
                    _as_rows(values, i, j, transfer.size),
                    _as_rows(values, j, i, transfer.size),
                ]
                given = tuple(rows[: self.factor_format.halves]), added, signing, elements
                outcome = factors.factor(np.ones(len(top.tree), bool), *given)
                require_done(outcome, "the coarse problem")

    def _on_kept(self, owned: Floats) -> Floats:
        """Give this rank's share of a vector, or of each row of a block, on its kept unknowns."""
        shares = np.zeros((len(self._kept), *owned.shape[:-1]))
        shares[self._is_owned] = owned.T[self._kept[self._is_owned]]
        return shares

    def _solve(self, r: Floats, u: Floats, mode: SolveMode) -> None:
        if r.ndim == 1:
            self._sweep(r, u, mode)
            return
        spare = None
        for first in range(0, len(r), tuning.BLOCK_LOADS):
            some = slice(first, first + tuning.BLOCK_LOADS)
            spare = self._sweep(r[some], u[some], mode, spare)

    def _sweep(self, r: Floats, u: Floats, mode: SolveMode, spare: Floats | None = None) -> Floats:
        """Go up this rank's tree and the top's, and down again. Return the vector of places."""
        own = self._own
        own.forward(x := own.to_places(r, spare), mode.lower, mode.has_signs)
        if self._top:
            transfer, top = self._top[0].transfer, self._top[1]
            kept = x[own.tree.kept] if r.ndim == 1 else x[own.tree.kept, : len(r)]
            whole = np.ascontiguousarray(transfer.assemble(kept + self._on_kept(r)).T)
            top.forward(y := top.to_places(whole), mode.lower, mode.has_signs)
            top.backward(y, mode.upper)
            top.to_dofs(y, whole)
            kept[:] = transfer.hand_down(whole.T)
            u.T[self._kept[self._is_owned]] = kept[self._is_owned]
        own.backward(x, mode.upper)
        own.to_dofs(x, u)
        return x


def _as_rows(values: Floats, i: Ints, j: Ints, size: int) -> Rows:
    csr = scipy.sparse.csr_array((values, (i, j)), (size, size))
    return Rows(Csr(csr.indptr.astype(np.int32), csr.indices.astype(np.int32), csr.data))
