"""PETSc's Python preconditioner protocol."""

import ctypes
import warnings
import weakref
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._core import libpetsc
from .._core.errors import BDDCError
from .._core.phases import event
from .._core.ranks import collectively, private_comm, require_agreement
from .._fem import forms, owner, versions
from .._fem.space import Space
from .._report.summary import describe
from . import messages
from .driver import Driver
from .interrupts import interrupts
from .options import Options, watches_iterates
from .reduction import Reduction, can_reduce
from .refinement import refine

ATTACHMENT = "dolfinx_bddc"
_NEED_DEFINITE = {
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg"),
    *("nash", "stcg", "gltr", "qcg", "cr", "pipecr", "minres", "symmlq"),
}
"""The Krylov methods that take only a symmetric and definite preconditioner."""


class Attachment(NamedTuple):
    """Kept on the PC itself, since `setFromOptions` replaces the context."""

    source: owner.Source
    subdomains: object


def _claims_a_solution(ksp: PETSc.KSP) -> bool:
    """Whether a solve has ended as if it had met a tolerance of PETSc's, or been direct."""
    if ksp.getType() == "preonly":
        return ksp.getConvergedReason() > 0 and not (
            owner.is_nested(ksp) or owner.is_split(ksp.getPC())
        )
    is_cut_short = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS
    return ksp.getConvergedReason() > 0 and not (
        is_cut_short or libpetsc.has_own_convergence_test(ksp)
    )


class BDDC:
    """Adaptive-multilevel BDDC, as the context of a PETSc preconditioner of type `python`.

    Select it with `"pc_type": "python", "pc_python_type": "dolfinx_bddc.BDDC"`, or with `attach`.
    Its methods are for PETSc to call.
    """

    def __init__(self) -> None:
        self._options: Options | None = None
        self._options_in_force: tuple[str, dict[str, object]] | None = None
        self._problems: list[weakref.ref] = []
        self._driver: Driver | None = None
        self._reduction: Reduction | None = None
        self._matrix_state: tuple[int, int] | None = None
        """Which matrix was factored, and when. None unless the last set-up succeeded."""
        self._is_due = True
        """PETSc asks for a set-up when the matrix changes, but not when the context does."""
        self._is_waiting = False
        """Whether `setUp` has left its work until the Krylov method is known."""
        self._is_solving = self._needed_definite = False
        self._is_transposed: bool | None = None
        """Which way this solve goes, once an application has told."""

    def setFromOptions(self, pc: PETSc.PC) -> None:
        # Nothing is parsed yet: an error here would leave DOLFINx's prefix pushed.
        self._options, self._problems = Options.read(pc), owner.calling_problems() or self._problems
        self._is_due = True

    def setUp(self, pc: PETSc.PC) -> None:
        # PETSc does not tell the Krylov method yet, so a matrix that CG would refuse has to wait.
        self._set_up(pc, None)

    def _set_up(self, pc: PETSc.PC, needs_definite: bool | None) -> None:
        self._needed_definite, self._is_waiting = bool(needs_definite), False
        matrix, self._matrix_state, self._is_due = pc.getOperators()[1], None, True
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        try:
            if not self._update(pc, needs_definite):
                self._is_waiting = True
                return
        except BaseException as error:
            if not isinstance(error, BDDCError):
                self._driver = None  # It may have been stopped anywhere.
            elif messages.warn_instead(error, pc):
                pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
                self._is_due = False
                return
            else:
                messages.warn_if_lost(error)
            matrix.stateIncrease()  # Or PETSc would take the next solve's set-up as done.
            raise
        self._matrix_state, self._is_due = (matrix.id, matrix.stateGet()), False

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._end_reduction(ksp)  # One is left over if the last solve ended in an exception.
        try:
            pc.setUp()
            needs_definite = ksp.getType() in _NEED_DEFINITE
            if self._is_due or self._must_reconsider(needs_definite):
                self._set_up(pc, needs_definite)
        except BaseException as error:
            # PETSc counts the solves that have begun, and refuses a third.
            libpetsc.call("PCPostSolve", pc.handle, ctypes.c_void_p(ksp.handle))
            if isinstance(error, PETSc.Error) and isinstance(error.__cause__, BDDCError):
                raise BDDCError(str(error.__cause__)) from None  # PETSc is to wrap it only once.
            raise
        interrupts.hold(ksp)
        self._is_solving, self._is_transposed = True, None
        matrix = pc.getOperators()[1]
        if self._driver and self._options and self._matrix_state == (matrix.id, matrix.stateGet()):
            is_watched = self._options.is_watched or watches_iterates(self._options.prefix)
            preconditioner, space = self._driver.preconditioner, self._driver.space
            if space.is_as_given and can_reduce(ksp, b, x, preconditioner, is_watched):
                with event("Reduce"):
                    self._reduction = Reduction(preconditioner, space, ksp, b, x)

    def apply(
        self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, is_transposed: bool = False
    ) -> object:
        if self._is_due:
            self._set_up(pc, False)
        self._is_transposed = is_transposed
        if not self._is_solving:
            interrupts.hold()
        with event("Apply"):
            if self._driver is None or self._matrix_state is None:
                y.array_w[:] = np.inf
            elif self._reduction:
                self._reduction.apply(x, y, is_transposed)
            else:
                self._driver.apply(x.array_r, y.array_w, is_transposed)
        return None if self._is_solving else interrupts.release()

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> object:
        return self.apply(pc, x, y, True)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> object:
        if self._reduction:
            self._reduction.finish(x)
        self._end_reduction(ksp)
        if self._driver and self._matrix_state:
            is_unsure = not self._driver.preconditioner.is_plain and _claims_a_solution(ksp)
            if is_unsure and self._is_transposed is not None:
                with event("Refine"):
                    refine(ksp, b, x, self._driver, self._is_transposed)
            self._driver.preconditioner.note_iterations(ksp.its)
        else:
            # PETSc leaves inf, by which DOLFINx 0.9 would divide a residual, and call it converged.
            x.array_w[:] = np.nan
        # This makes the next set-up come before `preSolve`, and be followed by a fresh scaling
        # under `ksp_diagonal_scale`, which must then be undone.
        ksp.setOperators(*ksp.getOperators())
        libpetsc.undo_diagonal_scaling(ksp)
        self._is_solving = False
        # In a SNES, the next Python code is a callback during which the solution is locked.
        return interrupts.release(not owner.is_nested(ksp), at_once=owner.is_inside_snes(pc))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            is_set_up = self._driver is not None and self._matrix_state is not None
            text = describe(self._set_up_driver(pc).preconditioner) if is_set_up else "not set up"
            for line in text.splitlines():
                viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        if self._reduction:
            self._reduction.is_abandoned = True
        self._driver = self._reduction = self._matrix_state = None
        interrupts.retire()
        self._is_due, self._is_waiting = True, False

    destroy = reset

    def _must_reconsider(self, needs_definite: bool) -> bool:
        """Whether the Krylov method has changed to one that judges the same matrix otherwise."""
        if self._driver is None or self._matrix_state is None:
            return self._needed_definite and not needs_definite
        return needs_definite and self._driver.preconditioner.objection is not None

    def _update(self, pc: PETSc.PC, needs_definite: bool | None) -> bool:
        comm = private_comm(pc.comm.tompi4py())
        options = self._options = self._options or Options.read(pc)
        with collectively(comm):
            versions.check_this_installation()
            source, subdomains = pc.getAttr(ATTACHMENT) or (self._find_source(pc), None)
            checked = forms.checked(source.form)
            settings = options.settings(checked.dimension)
            for message in () if self._driver else options.warnings():
                warnings.warn(message, stacklevel=3)
        require_agreement(comm, agreed := options.comparable(settings))
        if self._options_in_force != (options.prefix, agreed):
            self._driver, self._options_in_force = None, (options.prefix, agreed)
        if self._driver is None or not checked.has_spaces(self._driver.space.spaces):
            self._driver = Driver(Space(comm, checked), subdomains, settings)
        return self._driver.update(checked, source.bcs, pc, needs_definite)

    def _find_source(self, pc: PETSc.PC) -> owner.Source:
        source, problem = owner.find_source(pc, owner.calling_problems() + self._problems)
        self._problems = [problem]
        return source

    def _end_reduction(self, ksp: PETSc.KSP) -> None:
        if self._reduction:
            self._reduction.restore(ksp)
        self._reduction = None

    def _set_up_driver(self, pc: PETSc.PC) -> Driver:
        if self._is_waiting:
            self._set_up(pc, False)
        if self._driver is None or self._matrix_state is None:
            raise BDDCError("The preconditioner is not set up. Solve, or call `setUp()`, first.")
        return self._driver
