"""Deciding when a preconditioner is set up, and when it hands its matrix to the fallback."""

import weakref
from typing import Any

from petsc4py import PETSc

from .._core.communicator import Communicator, collectively, private_comm
from .._core.errors import BDDCError, RankFailure
from .._core.notices import warn
from .._core.ranks import anywhere
from .._core.systems import Role
from .._discovery import owner, roles
from .._report.summary import Report
from . import messages
from .driver import Caller, Driver
from .fallback import Fallback
from .options import Options
from .solves import Solve

ATTACHMENT, BOUNDED_DRIVER = "dolfinx_bddc", "dolfinx_bddc driver"
"""Attributes of the PC itself, which outlive the context. A solver with bounds replaces that,
through `setFromOptions` and `reset`, whenever its active set changes."""
_Failure = PETSc.PC.FailedReason


def comm_of(pc: PETSc.PC) -> Communicator:
    return private_comm(pc.comm.tompi4py())


class SetUps:
    """What one preconditioner keeps between solves: its options, and its driver with the factors.

    Attributes:
        loads: `Caller.loads` for the solve that has begun, or for the next. None until it is known.
    """

    def __init__(self) -> None:
        self.driver: Driver | None = None
        self.loads: float | None = None
        self._options: Options | None = None
        self._problems: list[weakref.ref] = []
        self._set_up_for: Role | None = None
        """The role in the last set-up. None makes one due, which PETSc would not ask for."""
        self._has_looked_around = False

    def read_options(self, pc: PETSc.PC) -> None:
        # Nothing is parsed yet: an error here would leave DOLFINx's prefix pushed.
        self._options, self._problems = Options.read(pc), owner.calling_problems() or self._problems
        self._set_up_for = None

    def forget(self) -> None:
        self.driver = self._set_up_for = None

    def set_up_or_wait(self, pc: PETSc.PC) -> None:
        """Set up before a solve has begun, unless only that can tell which factors it needs."""
        self._set_up_for, loads = None, self.loads
        with collectively(comm := comm_of(pc)):
            options = self.options(pc)
            # Options that differ between ranks are refused only in the set-up.
            if loads is None and not anywhere(comm, not options.has_default_method):
                loads = roles.foresee_loads(pc, options.method, options.wants_solve)
                if loads is None:
                    return
        self.loads = loads
        self.set_up(pc, Role.UNKNOWN)

    def options(self, pc: PETSc.PC) -> Options:
        self._options = self._options or Options.read(pc)
        return self._options

    def caller(self, pc: PETSc.PC) -> Caller:
        options, attachment = self.options(pc), pc.getAttr(ATTACHMENT)
        return Caller(pc, options, attachment, self._live_problems, self.loads or 0.0)

    def make_ready(self, pc: PETSc.PC, role: Role) -> None:
        """Set up if that is due, or if the role judges the matrix otherwise than the last did."""
        driver, needs_definite = self.driver, role is Role.DEFINITE_KRYLOV
        if Fallback.of(pc):
            is_due = self._set_up_for is None
        elif driver is None or self._set_up_for is None or driver.is_postponed:
            is_due = True
        elif driver.has_old_factors:
            is_due = role is not Role.WHOLE_SOLVER or not driver.tries_old_factors
        elif driver.matrix_state:
            is_due = needs_definite and not driver.preconditioner.classification.is_definite
        else:
            is_due = self._set_up_for is Role.DEFINITE_KRYLOV and not needs_definite
        if is_due:
            self.set_up(pc, role)

    def set_up(self, pc: PETSc.PC, role: Role) -> None:
        """Set up, and hand any error to the user in the way that the caller can take."""
        self._set_up_for = None
        pc.setFailedReason(_Failure.NOERROR)
        try:
            if not Fallback.of(pc):
                self._set_up_bddc(pc, role)
            if fallback := Fallback.of(pc):
                fallback.set_up(pc, self.options(pc))
        except BaseException as error:
            if not (isinstance(error, BDDCError) and messages.fail_softly(error, pc)):
                pc.getOperators()[1].stateIncrease()  # Or PETSc would take the set-up as done.
                raise
        self._set_up_for = role

    def new_solve(self, pc: PETSc.PC, role: Role, load: PETSc.Vec | None) -> Solve | None:
        """Begin a solve, unless the set-up has failed or the load cannot be solved for."""
        driver, (operator, matrix) = self.driver, pc.getOperators()
        if (fallback := Fallback.of(pc)) and fallback.is_ready:
            pc.setFailedReason(_Failure.NOERROR)
        if driver is None or driver.matrix_state is None:
            return None
        pc.setFailedReason(_Failure.NOERROR)
        is_of_matrix = role is Role.WHOLE_SOLVER or (
            role is not Role.ONE_APPLICATION and operator == matrix
        )
        try:
            with collectively(comm_of(pc)):
                if role is Role.ONE_APPLICATION:
                    self._warn_if_uncorrected(pc)
                return Solve(driver, role, matrix, load if is_of_matrix else None)
        except BDDCError as error:
            if not Fallback.take_over(pc, self.options(pc), error):
                if messages.fail_softly(error, pc):
                    return None
                raise
        driver.release()
        self.driver = None
        self.set_up(pc, role)
        return None

    def solve_by_lu(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, is_transposed: bool) -> bool:
        fallback, self.driver = Fallback.of(pc), None
        assert fallback is not None
        return fallback.solve(pc, self.options(pc), b, x, is_transposed)

    def recover(self, pc: PETSc.PC, has_failed: bool) -> None:
        """Make a set-up due, if a solve has raised an error or has lost its factors."""
        if has_failed:
            self.driver = None  # It may have been stopped anywhere.
            pc.setAttr(BOUNDED_DRIVER, None)
        factors = Fallback.of(pc) or self.driver
        if not (factors and factors.is_ready):
            self._set_up_for = None

    def report(self, pc: PETSc.PC) -> Report:
        self._catch_up(pc)
        fallback = Fallback.of(pc)
        return fallback.report(pc) if fallback else self.ready_driver(pc).report()

    def ready_driver(self, pc: PETSc.PC) -> Driver:
        """Give the driver to `report` and the pictures."""
        self._catch_up(pc)
        if fallback := Fallback.of(pc):
            raise BDDCError(f"There are no subdomains, since LU has taken over. {fallback.cause}")
        if self.driver is None or self.driver.matrix_state is None:
            raise BDDCError("The preconditioner is not set up. Solve, or call `setUp()`, first.")
        return self.driver

    def _set_up_bddc(self, pc: PETSc.PC, role: Role) -> None:
        """Set up, or else hand over to the fallback if that may do better."""
        driver = None
        try:
            with collectively(comm_of(pc)):
                driver = self.driver = self.driver or pc.getAttr(BOUNDED_DRIVER) or Driver(pc)
                driver.set_up(self.caller(pc), role)
        except BaseException as error:
            is_handed_over = Fallback.take_over(pc, self.options(pc), error)
            if is_handed_over or isinstance(error, RankFailure) or not isinstance(error, BDDCError):
                self.driver = None  # It is not needed, or may have been stopped anywhere.
            if not is_handed_over:
                raise
        finally:
            pc.setAttr(BOUNDED_DRIVER, self.driver if driver and driver.finder.bounds else None)

    def _catch_up(self, pc: PETSc.PC) -> None:
        """Do a set-up that was postponed, or left to old factors."""
        if driver := self.driver:
            driver.is_watched = True
            if driver.is_postponed or driver.has_skipped(pc.getOperators()[1]):
                self.set_up(pc, Role.ONE_APPLICATION)
            driver.is_watched = True

    def _live_problems(self) -> list[Any]:
        """List the DOLFINx problems that have called so far, and are still alive."""
        known = (reference() for reference in owner.calling_problems() + self._problems)
        problems = list({id(problem): problem for problem in known if problem}.values())
        self._problems = list(map(weakref.ref, problems))
        return problems

    def _warn_if_uncorrected(self, pc: PETSc.PC) -> None:
        """Warn, once, where LU in this place would have made a `fieldsplit` an exact solver."""
        is_due = not self._has_looked_around and self.options(pc).wants_solve is None
        self._has_looked_around = True
        if is_due and roles.is_uncorrected(pc):
            warn(
                "Inside another preconditioner, BDDC under `preonly` is one application, and "
                "no Krylov method around it corrects its error. To solve as LU does, set "
                f"{pc.getOptionsPrefix()}pc_bddc_solve to true. False silences this."
            )
