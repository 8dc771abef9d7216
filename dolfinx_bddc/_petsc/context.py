"""PETSc's Python preconditioner protocol."""

import ctypes
import warnings
import weakref

import numpy as np
from petsc4py import PETSc

from .._core import libpetsc
from .._core.errors import BDDCError, MismatchError
from .._core.ranks import anywhere, collectively, private_comm, require_agreement
from .._fem import owner, versions
from .._fem.space import Space
from .._report.summary import describe
from . import messages
from .driver import Driver
from .interrupts import interrupts
from .options import Options, watches_iterates
from .search import Explanation, Search
from .solves import Solve
from .surroundings import (
    has_krylov_method,
    is_all_preonly,
    is_inside_preconditioner,
    is_inside_snes,
    is_nested,
)

ATTACHMENT, BOUNDED_DRIVER = "dolfinx_bddc", "dolfinx_bddc driver"
"""Kept on the PC itself, since `setFromOptions` replaces the context. A solver with bounds calls
that, and `reset`, whenever its active set changes."""
_NEED_DEFINITE = {
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg"),
    *("nash", "stcg", "gltr", "qcg", "cr", "pipecr", "minres", "symmlq"),
}
"""The Krylov methods that take only a symmetric and definite preconditioner."""
_Failure = PETSc.PC.FailedReason


class BDDC:
    """Adaptive-multilevel BDDC, as the context of a PETSc preconditioner of type `python`.

    Select it with `"pc_type": "python", "pc_python_type": "dolfinx_bddc.BDDC"`, or with `attach`.
    Its methods are for PETSc to call.
    """

    def __init__(self) -> None:
        self._options: Options | None = None
        self._problems: list[weakref.ref] = []
        self._driver: Driver | None = None
        self._matrix_state: tuple[int, int] | None = None
        """Which matrix was factored, and when. None unless the last set-up succeeded."""
        self._is_due = True
        """PETSc asks for a set-up when the matrix changes, but not when the context does."""
        self._is_waiting = False
        """Whether `setUp` has left its work until the Krylov method is known."""
        self._needed_definite = self._has_looked_around = False
        self._solve: Solve | None = None
        """The one that has begun, unless it is doomed."""
        self._is_solving = self._is_whole_solver = self._may_stop = False

    def setFromOptions(self, pc: PETSc.PC) -> None:
        # Nothing is parsed yet: an error here would leave DOLFINx's prefix pushed.
        self._options, self._problems = Options.read(pc), owner.calling_problems() or self._problems
        self._is_due = True

    def setUp(self, pc: PETSc.PC) -> None:
        # PETSc does not tell the Krylov method yet, so a matrix that CG would refuse has to wait.
        self._set_up(pc, None)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._solve:  # The last one ended in an exception.
            self._solve.restore(ksp)
        self._solve, self._is_solving = None, False
        try:
            pc.setUp()
            needs_definite = ksp.getType() in _NEED_DEFINITE
            if self._is_due or self._must_reconsider(needs_definite):
                self._set_up(pc, needs_definite)
            self._is_whole_solver = ksp.getType() == "preonly" and self._may_iterate(pc, ksp)
            is_solve = self._is_whole_solver or ksp.getType() != "preonly"
            if not is_solve:
                self._warn_if_uncorrected(pc)
            self._solve = self._new_solve(pc, b if is_solve else None)
        except BaseException as error:
            # PETSc counts the solves that have begun, and refuses a third.
            libpetsc.call("PCPostSolve", pc.handle, ctypes.c_void_p(ksp.handle))
            if isinstance(error, PETSc.Error) and isinstance(error.__cause__, BDDCError):
                raise BDDCError(str(error.__cause__)) from None  # PETSc is to wrap it only once.
            raise
        interrupts.hold(None if self._is_whole_solver else ksp)
        self._is_solving, self._may_stop = True, interrupts.may_stop(ksp)
        if self._solve and self._options:
            is_watched = self._options.is_watched or watches_iterates(self._options.prefix)
            self._solve.begin(ksp, b, x, is_watched)

    def apply(
        self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, is_transposed: bool = False
    ) -> object:
        if self._is_solving:
            self._apply(self._solve, pc, x, y, is_transposed, self._is_whole_solver)
            return None
        if self._is_due:
            self._set_up(pc, False)
        solve = self._new_solve(pc, None)
        interrupts.hold()
        self._apply(solve, pc, x, y, is_transposed, False)
        return interrupts.release()

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> object:
        return self.apply(pc, x, y, True)

    def matApply(
        self, pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat, is_transposed: bool = False
    ) -> object:
        """`matSolve` under `preonly` comes here with no `preSolve`, so it has to be assumed."""
        if self._is_due:
            self._set_up(pc, False)
        may_iterate = self._may_iterate(pc)
        is_whole = may_iterate and not (self._is_solving or has_krylov_method(pc))
        if not (may_iterate or self._is_solving):
            self._warn_if_uncorrected(pc)
        load, result = pc.getOperators()[1].createVecs()
        try:
            for loads, results in zip(x.getDenseArray(True).T, y.getDenseArray().T, strict=True):
                load.array_w[:], self._may_stop = loads, False
                solve = self._new_solve(pc, load if is_whole else None)
                self._apply(solve, pc, load, result, is_transposed, is_whole)
                results[:] = result.array_r
        finally:
            load.destroy()
            result.destroy()
        return None if self._is_solving else interrupts.release()

    def matApplyTranspose(self, pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> object:
        return self.matApply(pc, x, y, True)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> object:
        solve, self._solve, self._is_solving = self._solve, None, False
        if solve:
            solve.finish(ksp, x)
            if not self._is_whole_solver:
                solve.make_sure(ksp, b, x)
                solve.driver.iterations = ksp.its
            solve.driver.note_solve()
            if solve.has_broken_down(ksp) and solve.driver.preconditioner.stop_rounding():
                self._explain_failure(pc, b)
        if solve is None or pc.getFailedReason():
            # PETSc leaves inf, by which DOLFINx 0.9 would divide a residual, and call it converged.
            x.array_w[:] = np.nan
        # This makes the next set-up come before `preSolve`, and be followed by a fresh scaling
        # under `ksp_diagonal_scale`, which must then be undone.
        ksp.setOperators(*ksp.getOperators())
        libpetsc.undo_diagonal_scaling(ksp)
        # In a SNES, the next Python code is a callback during which the solution is locked.
        return interrupts.release(not is_nested(ksp), at_once=is_inside_snes(pc))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            text = "not set up"
            if (driver := self._driver) and self._matrix_state:
                text = describe(driver.preconditioner, driver.objection, driver.iterations)
            for line in text.splitlines():
                viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        if self._solve:
            self._solve.abandon()
        self._driver = self._solve = self._matrix_state = None
        interrupts.retire()
        self._is_due, self._is_waiting, self._is_solving = True, False, False

    destroy = reset

    def _set_up(self, pc: PETSc.PC, needs_definite: bool | None) -> None:
        self._needed_definite, self._is_waiting = bool(needs_definite), False
        matrix, self._matrix_state, self._is_due = pc.getOperators()[1], None, True
        pc.setFailedReason(_Failure.NOERROR)
        try:
            if not self._update(pc, needs_definite):
                self._is_waiting = True
                return
        except BaseException as error:
            if not isinstance(error, BDDCError):
                self._keep(pc, None)  # It may have been stopped anywhere.
            elif messages.fail_softly(error, pc):
                self._is_due = False
                return
            matrix.stateIncrease()  # Or PETSc would take the next solve's set-up as done.
            raise
        self._matrix_state, self._is_due = (matrix.id, matrix.stateGet()), False

    def _explain_failure(self, pc: PETSc.PC, load: PETSc.Vec) -> None:
        """At a high contrast, factors in single precision can hide a free motion."""
        reason = pc.getFailedReason()
        try:
            self._set_up(pc, False)
            self._new_solve(pc, load)
        except BDDCError as error:
            warnings.warn(str(error), RuntimeWarning, stacklevel=3)
        pc.setFailedReason(reason)

    def _must_reconsider(self, needs_definite: bool) -> bool:
        """Whether the Krylov method has changed to one that judges the same matrix otherwise."""
        if self._driver is None or self._matrix_state is None:
            return self._needed_definite and not needs_definite
        return needs_definite and self._driver.objection is not None

    def _update(self, pc: PETSc.PC, needs_definite: bool | None) -> bool:
        """With one explanation of the matrix after another, until one holds."""
        comm, attachment = private_comm(pc.comm.tompi4py()), pc.getAttr(ATTACHMENT)
        self._options = self._options or Options.read(pc)
        last = self._driver = self._driver or pc.getAttr(BOUNDED_DRIVER)
        with collectively(comm):
            versions.check_this_installation()
            self._options.settings(2)
            for message in () if last else self._options.warnings():
                warnings.warn(message, stacklevel=3)
            if not pc.getOperators()[1].assembled:
                raise BDDCError("The matrix is not assembled. Call its `assemble()` first.")
        known = (reference() for reference in owner.calling_problems() + self._problems)
        problems = list({id(problem): problem for problem in known if problem}.values())
        self._problems = list(map(weakref.ref, problems))
        search = Search(comm, pc, attachment, problems, last and last.bounds, last is None)
        explanations, mismatch = search.explanations(last and last.explanation), ""
        del last, problems
        for explanation in explanations:
            driver = self._driver_for(pc, explanation)
            driver.bounds = search.bounds
            self._keep(pc, driver)
            try:
                return driver.update(explanation, pc, needs_definite)
            except MismatchError as error:
                driver.explanation, mismatch = None, mismatch or str(error)
            del driver
        raise search.failure(mismatch)

    def _driver_for(self, pc: PETSc.PC, explanation: Explanation) -> Driver:
        """The last one, if it has the same options and spaces."""
        comm, attachment = private_comm(pc.comm.tompi4py()), pc.getAttr(ATTACHMENT)
        assert self._options is not None
        settings = self._options.settings(explanation.spaces.dimension)
        require_agreement(comm, agreed := self._options.comparable(settings))
        options = self._options.prefix, agreed
        last = self._driver if self._driver and self._driver.options == options else None
        if last and not anywhere(comm, not explanation.spaces.equals(last.space.spaces)):
            return last
        del last  # Its memory is free before the next one needs any.
        self._keep(pc, None)
        subdomains = attachment.subdomains if attachment else None
        return Driver(Space(comm, explanation.spaces), subdomains, settings, options)

    def _keep(self, pc: PETSc.PC, driver: Driver | None) -> None:
        self._driver = driver
        pc.setAttr(BOUNDED_DRIVER, driver if driver and driver.bounds else None)

    def _may_iterate(self, pc: PETSc.PC, ksp: PETSc.KSP | None = None) -> bool:
        """Whether to solve under `preonly`."""
        is_wanted = self._driver is not None and self._driver.preconditioner.settings.solve
        return not is_inside_preconditioner(pc, ksp) if is_wanted is None else is_wanted

    def _warn_if_uncorrected(self, pc: PETSc.PC) -> None:
        """With LU in its parts, a `fieldsplit` or the like may have been an exact solver."""
        if self._has_looked_around or self._driver is None:
            return
        self._has_looked_around = True
        is_default = self._driver.preconditioner.settings.solve is None
        if is_default and is_all_preonly(pc) and not has_krylov_method(pc):
            warnings.warn(
                "Inside another preconditioner, BDDC under `preonly` is one application, and "
                "no Krylov method around it corrects its error. To solve as LU does, set "
                f"{pc.getOptionsPrefix()}pc_bddc_solve to true. False silences this.",
                RuntimeWarning,
                stacklevel=3,
            )

    def _new_solve(self, pc: PETSc.PC, load: PETSc.Vec | None) -> Solve | None:
        """Given a load, it must be one that can be solved for."""
        driver, (operator, matrix) = self._driver, pc.getOperators()
        if driver is None or self._matrix_state is None:
            return None
        pc.setFailedReason(_Failure.NOERROR)
        is_current = self._matrix_state == (matrix.id, matrix.stateGet())
        is_own = load is not None and (self._is_whole_solver or operator == matrix)
        try:
            return Solve(driver, is_current, matrix, load if is_own else None)
        except BDDCError as error:
            if messages.fail_softly(error, pc):
                return None
            raise

    def _apply(
        self,
        solve: Solve | None,
        pc: PETSc.PC,
        x: PETSc.Vec,
        y: PETSc.Vec,
        is_transposed: bool,
        is_whole: bool,
    ) -> None:
        if solve is None or not solve.is_possible(is_transposed):
            y.array_w[:] = np.inf
            pc.setFailedReason(_Failure.SUBPC_ERROR)
        elif not is_whole:
            solve.apply(pc, x, y, is_transposed)
        elif not solve.do_all(pc.getOperators()[1], x, y, is_transposed, self._may_stop):
            pc.setFailedReason(_Failure.SUBPC_ERROR)

    def _set_up_driver(self, pc: PETSc.PC) -> Driver:
        if self._is_waiting:
            self._set_up(pc, False)
        if self._driver is None or self._matrix_state is None:
            raise BDDCError("The preconditioner is not set up. Solve, or call `setUp()`, first.")
        return self._driver
