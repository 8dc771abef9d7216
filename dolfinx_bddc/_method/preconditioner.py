"""BDDC for one matrix after another: it pins what is free, and redoes only what has changed."""

import functools
from typing import NamedTuple

import numpy as np

from .._core.arrays import Floats, Ints
from .._core.elements import Fields
from .._core.errors import FreeMotionError, NumericalError, Objection
from .._core.matrices import Border
from .._core.ranks import anywhere
from . import motions
from .border import Bordering
from .decomposition import Decomposition
from .factoriser import Factoriser
from .factors import Factors
from .freedom import Freedom
from .hierarchy import Hierarchy
from .motions import Held, NullSpace, Pins
from .problem import System

_MOST_SEARCHES = 4
"""For free motions. Each may show only those of one field."""


class _Task(NamedTuple):
    system: System
    null: NullSpace
    border: Border | None
    checksums: Ints | None
    """Those of the new matrix, if the last factors may be renewed."""
    free: Floats | None = None
    """Rows that roughly span the motions that were found to be free."""


class Preconditioner:
    """It works on owned dofs, followed by any global unknowns.

    Attributes:
        objection: Why the matrix is not symmetric and definite, if it is not.
        freedom: The motions that it leaves free, unless the user has declared them.
    """

    def __init__(self, decomposition: Decomposition) -> None:
        self._decomposition = decomposition
        self.space, self.settings = decomposition.space, decomposition.settings
        self.team, self._comm = decomposition.team, decomposition.space.comm
        self._bordering: Bordering | None = None
        self._null: NullSpace | None = None
        """That of the last set-up, if it succeeded."""
        self._pins, self._is_worn = Pins(), False
        self.objection: Objection | None = None
        self._start_over()

    def _start_over(self) -> None:
        """Forget what holds only for one set of clamped dofs."""
        self._factoriser, self._fresh_iterations = Factoriser(self._decomposition), 0
        self.freedom: Freedom | None = None

    @property
    def factors(self) -> Factors:
        """Those of the last update."""
        return self._factoriser.factors

    @property
    def hierarchy(self) -> Hierarchy:
        return self.factors.hierarchy

    @property
    def is_plain(self) -> bool:
        """Whether it is made of Cholesky factors alone."""
        return not self.factors.factor_format.signs and self._bordering is None

    def update(
        self, system: System, null: NullSpace, border: Border | None, needs_definite: bool | None
    ) -> bool:
        """Return whether it is done. Until `needs_definite` is known, it only tries Cholesky."""
        if needs_definite is None and (self._factoriser.expects_signs or system.has_a_multiplier()):
            return False
        checksums = self.factors.changes.checksums(system.rows) if self._factoriser.last else None
        may_renew = not anywhere(self._comm, self._is_worn or not null.equals(self._null))
        if checksums is None or not may_renew or self.factors.changes.is_any(checksums):
            self._null, self._bordering, self._is_worn = None, None, False
            # Pins move with the values, and eigenvalues on show must be those of this matrix.
            may_renew &= len(null.vectors) == 0 and self.settings.keep_eigenvalues == 0
            task = _Task(system, null, border, checksums if may_renew else None)
            if not self._factor(task, needs_definite):
                return False
            self._null = null
        self.objection = self._factoriser.objection
        if border is not None:
            if self._bordering is None or anywhere(self._comm, not self._bordering.is_of(border)):
                self._bordering = Bordering(self._comm, border, self._pins, self.factors.solve)
            if not self._bordering.is_symmetric:
                self.objection = Objection(False, "in its global unknowns")
            elif not (self.objection or self._bordering.is_definite):
                self.objection = Objection(True, "it has global multipliers")
        if needs_definite and self.objection:
            self._factoriser.try_cholesky_again()  # The caller will go back to a definite matrix.
            raise self.objection.error()
        return True

    def allow_signs(self, is_allowed: bool) -> None:
        """A definite matrix may have negative pivots. CG does without their signs, but slowly."""
        if self.factors.unstable_modes and not (self._factoriser.objection or self._bordering):
            self.factors.has_signs = is_allowed

    def stop_rounding(self) -> bool:
        """Have the next update store doubles. Return whether the last one did not."""
        was_single = self.factors.factor_format.is_single
        self._factoriser.stop_rounding()
        self._is_worn |= was_single
        return was_single

    def note_iterations(self, count: int) -> None:
        """Constraints that values have drifted from are chosen again once they cost iterations."""
        if not self.factors.changes.has_drifted:
            self._fresh_iterations = max(count, self._fresh_iterations - 1)
        elif count > 1.3 * self._fresh_iterations + 2:
            self._is_worn = True

    def apply(self, r: Floats, u: Floats, is_transposed: bool, is_balanced: bool = False) -> None:
        """Free motions stay pinned, unless the load that the solve began with `is_balanced`."""
        loads = moves = np.empty((0, 0))
        if self.freedom and is_balanced:
            loads, moves = (self.freedom.left, self.freedom.right)[:: -1 if is_transposed else 1]
        elif self._null and self._null.is_of_operator:
            is_symmetric = self.factors.factor_format.halves == 1
            loads = self._null.vectors if is_symmetric else loads
            moves = self._null.vectors if is_symmetric or not is_transposed else moves
        r = motions.without(self._comm, loads, r) if len(loads) else r
        (self._bordering or self.factors).apply(r, u, is_transposed)
        if len(moves):
            u[:] = motions.without(self._comm, moves, u)

    def _factor(self, task: _Task, needs_definite: bool | None) -> bool:
        system = task.system
        with self.team.phase("Matrix", 1):
            objection = system.check()
        was_free = self.factors.finest.elements.is_free if self._factoriser.last else system.is_free
        if anywhere(self._comm, not np.array_equal(was_free, system.is_free)):
            self._start_over()
        self._factoriser.objection, known, self.freedom = objection, self.freedom, None
        if known and not known.is_of(system):
            known, task = None, task._replace(checksums=None)
        return self._factor_with_pins(task, known, needs_definite)

    def _factor_with_pins(
        self, task: _Task, known: Freedom | None, needs_definite: bool | None
    ) -> bool:
        """Pin each motion that turns out to be free, and try again."""
        task, reason = task._replace(free=known.right if known else None), ""
        for searches_left in range(_MOST_SEARCHES, -1, -1):
            hold = functools.partial(self._hold, task)
            try:
                held = self._factoriser.factor(task.system, hold, task.checksums, needs_definite)
                break
            except FreeMotionError as error:
                if known:
                    return self._factor_with_pins(
                        task._replace(checksums=None), None, needs_definite
                    )
                if (
                    error.modes is None
                    or task.border
                    or len(task.null.vectors)
                    or not searches_left
                ):
                    raise
                modes = error.modes if task.free is None else np.vstack([task.free, error.modes])
                task, reason = task._replace(checksums=None, free=modes), reason or str(error)
            except NumericalError:
                if not reason or self._factoriser.objection:
                    raise
                raise NumericalError(reason) from None  # Supports are the first thing to add.
        if held and task.free is not None:
            self.freedom = known or Freedom(self.space, held, self.factors.solve, task.free, reason)
        return held is not None

    def _hold(self, task: _Task, fields: Fields) -> Held:
        """Pin the motions that are declared or found to be free, or that a border may hold."""
        system, null, border, checksums, free = task
        roots = np.sqrt(fields.magnitudes) if border or free is not None else 1.0
        if free is not None:
            if checksums is None:
                self._pins = motions.pin(self._comm, free * roots, fields)
        elif border is None or len(null.vectors):
            self._pins = motions.pin_null_space(self._comm, system, null, fields)
        elif checksums is None:
            self._pins = motions.pin(self._comm, border.columns / roots, fields)
        return Held(system, fields, self._pins)
