"""What a matrix may have been assembled from, the likeliest first. Nothing is patched to learn it.

The form that is given to `attach`, or that a problem has, is at hand. For anything else, Python's
live objects are listed. Each explanation is only a guess, until the set-up has checked it.
"""

from mpi4py import MPI

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from .._core.arrays import Floats
from .._core.errors import BDDCError
from .._core.libpetsc import was_made_on
from .._core.ranks import anywhere, collectively
from .._fem import forms, live, mpc, owner
from .._fem.checks import has_unit_diagonal
from .._fem.fitting import Pool
from .._fem.forms import Spaces, Term
from .matrix import lend
from .subsets import SOLVERS, Bounds, Subset, split_rows
from .surroundings import is_inside_snes


class Attachment(NamedTuple):
    form: Any
    bcs: Sequence[Any]
    subdomains: object


class Explanation(NamedTuple):
    spaces: Spaces
    terms: list[Term] | None
    pool: Pool | None = None
    """Where terms come from, if they are not given or turn out wrong."""
    subset: Subset | None = None
    bcs: Sequence[Any] = ()
    is_at_hand: bool = False
    """Whether the next search starts with it anyway."""

    def kept(self, terms: list[Term] | None) -> "Explanation | None":
        """With the terms that were chosen, whose factors may still change, and no others."""
        if self.is_at_hand or terms is None:
            return None
        return self._replace(terms=terms, pool=self.pool and (lambda: ([term] for term in terms)))


class Search:
    """It must not outlive a set-up. All its work is collective."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        pc: PETSc.PC,
        attachment: Attachment | None,
        problems: list[Any],
        bounds: Bounds | None,
        is_first: bool,
    ) -> None:
        """`bounds` are those that the last search found."""
        self._comm, self._pc, self._matrix = comm, pc, pc.getOperators()[1]
        self._attachment, self._problems = attachment, problems
        self._live_forms: live.LiveForms | None = None
        self._items: list[Any] | None = None
        if anywhere(comm, not (bounds and bounds.is_current)):
            solvers = [problem.solver for problem in problems if hasattr(problem, "solver")]
            may_be_hidden = is_first and (pc.getTabLevel() > 0 or is_inside_snes(pc))
            bounds = Bounds.of(pc, solvers or (self._live() if may_be_hidden else ()))
        self.bounds = bounds

    def explanations(self, last: Explanation | None) -> Iterator[Explanation]:
        inactive = self.bounds.inactive(self._matrix) if self.bounds else None
        if last:
            yield last._replace(subset=inactive) if self.bounds else last
        whole, given = self.bounds.matrix if self.bounds else self._matrix, self._attachment
        form = given.form if given else owner.form_of(whole, self._problems)
        if not anywhere(self._comm, form is None):
            with collectively(self._comm):
                spaces, terms = forms.checked(form)
            yield Explanation(spaces, terms, None, inactive, given.bcs if given else (), True)
        for subset in self._subsets(inactive):
            size = subset.whole if subset else self._matrix.getLocalSize()[0]
            if not given:
                yield from self._among_live_forms(size, subset)
            elif not anywhere(
                self._comm, sum(live.size_of(s, False) for s in spaces.blocks) != size
            ):
                for tied in self._tied(spaces, subset):
                    if tied.constraints or subset is not inactive:
                        yield Explanation(tied, terms, None, subset)

    def failure(self, mismatch: str) -> BDDCError:
        """`mismatch` tells how the first explanation failed."""
        if self._attachment:
            return BDDCError(mismatch)
        refusal = self._forms().refusal
        return BDDCError(
            f"{refusal} No other form explains the matrix."
            if refusal
            else "No live form explains the matrix: the matrix and the form differ, or the form is "
            "gone. Keep the bilinear form in a variable, with its coefficients as they were at "
            "assembly, or call dolfinx_bddc.attach(solver, a). A matrix may be a sum of multiples "
            "of forms, with its diagonal edited, and rows and columns zeroed. In place of a "
            "transpose, call solveTranspose; in place of a submatrix, zeroRowsColumns."
        )

    def _live(self) -> list[Any]:
        if self._items is None:
            self._items = live.instances(*live.KINDS, *SOLVERS, *mpc.kinds())
        return self._items

    def _forms(self) -> live.LiveForms:
        if self._live_forms is None:
            matrix = self._matrix
            if matrix.getType() == "nest":
                matrix = matrix.getNestSubMatrix(0, 0) or matrix
            is_made_on = functools.partial(was_made_on, matrix)
            self._live_forms = live.LiveForms(self._comm, self._live(), is_made_on)
        return self._live_forms

    def _subsets(self, inactive: Subset | None) -> Iterator[Subset | None]:
        yield inactive
        newton = owner.running_newton_solver()
        solvers = [item for item in self._live() if isinstance(item, SOLVERS)]
        if split := split_rows(
            self._pc, solvers + ([newton["self"].krylov_solver] if newton else [])
        ):
            yield split

    def _among_live_forms(self, size: int, subset: Subset | None) -> Iterator[Explanation]:
        diagonal = lend(self._matrix, self._matrix.getDiagonal)
        is_scaled = has_unit_diagonal(self._comm, diagonal) or (
            self.bounds and self.bounds.scales_rows
        )
        for spaces in self._forms().layouts(size):
            pool = self._forms().pool(spaces)
            for tied in self._tied(spaces, subset):
                if is_scaled:  # No factors can be fitted to it.
                    yield from (Explanation(tied, [t], None, subset) for ts in pool() for t in ts)
                if not (self.bounds and self.bounds.scales_rows):
                    yield Explanation(tied, None, pool, subset)

    def _tied(self, spaces: Spaces, subset: Subset | None) -> Iterator[Spaces]:
        """With each set of multi-point constraints that the matrix could have, and with none."""
        if anywhere(self._comm, mpc.kinds()):
            multiply = functools.partial(self._multiply, subset)
            yield from mpc.variants(self._comm, spaces, self._live(), multiply)
        yield spaces

    def _multiply(self, subset: Subset | None, x: Floats) -> Floats:
        rows, y = subset.rows if subset else slice(None), np.zeros(len(x))
        y[rows] = lend(self._matrix, self._matrix.mult, np.array(x[rows]))
        return y
