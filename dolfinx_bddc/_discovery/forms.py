"""Finding the form of each matrix. Every guess is checked before anything is factored."""

from mpi4py import MPI

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from petsc4py import PETSc

from .._core import tuning
from .._core.communicator import Communicator, collectively
from .._core.errors import MismatchError
from .._core.phases import Team
from .._core.ranks import anywhere
from .._core.systems import ElementRequest
from .._fem.distortion import describe_bad_cells
from .._fem.space import Space
from .._matrix.rows import RowMap
from .._matrix.scales import find_scales
from .._matrix.views import lend
from .search import Attachment, Guess, Search
from .splitting import Splitting
from .subsets import Bounds
from .system import EditedRowsError, System


class Need(Protocol):
    """A solver's plan, as far as discovery has to know it."""

    @property
    def request(self) -> ElementRequest | None:
        """The element matrices that will be factored, if any."""


N = TypeVar("N", bound=Need)


class Shortcuts(NamedTuple):
    """Assumptions that save work and nearly always hold. A mismatch may be due to one of them."""

    rows_are_unedited: bool = True
    """The script has changed no row, other than through Dirichlet conditions."""
    traces_are_known: bool = True
    """Integrals on interior facets involve only the nodes that `Spaces.traces` names."""

    def after(self, guess: Guess, mismatch: MismatchError) -> "Shortcuts":
        """Give up the one that a mismatch casts doubt on, if any."""
        if isinstance(mismatch, EditedRowsError):
            return self._replace(rows_are_unedited=False)
        return self if guess.spaces.traces is None else self._replace(traces_are_known=False)


class FormFinder:
    """The finder of forms for one preconditioner. It starts from what held for the last matrix.

    Attributes:
        bounds: The solver with bounds that the preconditioner serves, if there is one.
    """

    def __init__(self, comm: Communicator) -> None:
        self._comm, self._plain_matrix = comm, 0
        """The id of the last matrix that the form at hand explained with no constraints."""
        self.bounds: Bounds | None = None
        self._space: Space | None = None
        self._explaining: Space | None = None
        """The space of the last matrix's form, if that passed its check."""
        self._guess: Guess | None = None
        self._shortcuts, self._filler = Shortcuts(), 0.0

    def find(
        self,
        pc: PETSc.PC,
        attachment: Attachment | None,
        problems: list[Any],
        team: Team,
        plan: Callable[[System], N],
        use: Callable[[System, N], None],
    ) -> None:
        """`use` the matrix with the first form whose elements add up to it. Collective.

        Evaluating all elements would cost as much as an assembly. So `plan` says, for each guess,
        which of them the solver needs, and those are the ones that are compared with the matrix.
        A solver that needs none takes only the space from the form, so one check of that is enough.
        """
        search = Search(self._comm, pc, attachment, problems, self.bounds, self._space is None)
        self.bounds, matrix_id = search.bounds, search.whole_matrix.id
        may_be_tied = anywhere(self._comm, matrix_id != self._plain_matrix)
        known, self._explaining, last = self._explaining, None, self._guess
        mismatches: list[MismatchError] = []  # Copies, whose tracebacks hold nothing alive.

        def guesses(most: int) -> Iterator[Guess]:
            return itertools.islice(search.guesses(last, may_be_tied), most)

        def holds(guess: Guess) -> bool | None:
            """Use the matrix with a guess. None means that no form can explain all its entries."""
            with contextlib.ExitStack() as stack:
                self._guess, shortcuts = None, self._shortcuts
                try:
                    system = self._open(pc, guess, team, stack)
                    request = (need := plan(system)).request
                    if request and (request.halves or known is not self._space):
                        system.check(request)
                except MismatchError as error:
                    self._shortcuts = shortcuts.after(guess, error)
                    mismatches.append(type(error)(str(error)))
                    return False
                self._guess = guess.for_next_matrix(system.splitting.form.terms or guess.terms)
                if request:
                    self._plain_matrix = matrix_id if guess.is_at_hand else 0
                try:
                    use(system, need)
                except MismatchError as error:  # The matrix has an entry that no element has.
                    self._guess, self._plain_matrix = None, 0
                    self._shortcuts = shortcuts.after(guess, error)
                    mismatches.append(type(error)(str(error)))
                    return None if self._shortcuts == shortcuts and system.is_checked else False
                self._explaining = self._space if request or known is self._space else None
                return True

        verdicts = map(holds, self._with_repeats(guesses(tuning.MOST_GUESSES)))
        if next((verdict for verdict in verdicts if verdict is not False), False):
            return
        linked = (
            self._linked(pc, g, team, not attachment) for g in guesses(tuning.MOST_LINKED_GUESSES)
        )
        if not any(map(holds, filter(None, linked))):
            raise search.failure(mismatches)

    def with_bad_cells(self, message: object) -> str:
        """Begin a message with any collapsed or inverted cells of the mesh. Collective."""
        cause = describe_bad_cells(self._comm, self._space.mesh) if self._space else ""
        return f"{cause} {message}".lstrip()

    def _with_repeats(self, guesses: Iterator[Guess]) -> Iterator[Guess]:
        """Repeat a guess for as long as it makes us give up a shortcut."""
        for guess in guesses:
            tried = None
            while tried != self._shortcuts:
                tried = self._shortcuts
                yield guess

    def _linked(self, pc: PETSc.PC, guess: Guess, team: Team, may_be_near: bool) -> Guess | None:
        """Complete a guess with the entries that were added by hand, if that is all it lacks."""
        spaces = guess.spaces._replace(links=None)
        bare = guess._replace(spaces=spaces, terms=None if guess.pool else guess.terms)
        with contextlib.suppress(MismatchError), contextlib.ExitStack() as stack:
            system = self._open(pc, bare._replace(may_lack_entries=True), team, stack)
            if links := system.find_links(may_be_near):
                spaces, terms = spaces._replace(links=links), system.splitting.form.terms
                return guess._replace(spaces=spaces, terms=terms, is_at_hand=False)
        return None

    def _open(self, pc: PETSc.PC, guess: Guess, team: Team, stack: contextlib.ExitStack) -> System:
        """Open the matrix in the layout of a guess's spaces."""
        spaces, has_edited_rows = guess.spaces, not self._shortcuts.rows_are_unedited
        if not self._shortcuts.traces_are_known:
            spaces = spaces._replace(traces=None)
        if self._space is None or anywhere(self._comm, not spaces.equals(self._space.spaces)):
            self._space = None  # Its memory is free for the next.
            self._space, self._filler = Space(self._comm, spaces), 0.0
        space, matrix, subset = self._space, pc.getOperators()[1], guess.subset
        with collectively(self._comm):
            size, whole = (len(subset.rows), subset.whole) if subset else (space.matrix_rows,) * 2
            if matrix.getLocalSize() != (size, size) or whole != space.matrix_rows:
                raise MismatchError(
                    f"The matrix and the form differ: the matrix is {matrix.getSize()}, and is not "
                    "laid out as the form's function space."
                )
        splitting, has_bounds = Splitting(space, guess), self.bounds is not None
        row_map = self._row_map(matrix, guess, splitting, team)
        return System(pc, row_map, splitting, team, stack, has_bounds, has_edited_rows)

    def _row_map(self, matrix: PETSc.Mat, guess: Guess, splitting: Splitting, team: Team) -> RowMap:
        """Find out which rows the matrix has, and what was done to them."""
        space, may_be_scaled = splitting.form.space, bool(self.bounds and self.bounds.scales_rows)
        may_be_edited = may_be_scaled or not self._shortcuts.rows_are_unedited
        if not self._filler and (guess.subset or may_be_edited):
            # It stays the same, so that a row that stays uncoupled does not count as changed.
            largest = np.abs(lend(matrix, matrix.getDiagonal)).max(initial=0.0)
            self._filler = self._comm.allreduce(largest if np.isfinite(largest) else 0.0, MPI.MAX)
        row_map = RowMap(space, guess.subset, self._filler or 1.0)
        if not may_be_edited:
            return row_map
        with contextlib.ExitStack() as stack:
            view = row_map.view(matrix, team.threads, stack)[0]
            scales = find_scales(space, view, splitting.form if may_be_scaled else None)
        return row_map.with_scales(matrix, scales) if scales else row_map
