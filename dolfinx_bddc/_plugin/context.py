"""PETSc's Python preconditioner protocol."""

import ctypes
import warnings
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from petsc4py import PETSc

from .. import _libpetsc
from .._errors import BDDCError
from .._fem import forms, owner, versions
from .._fem.space import Space
from .._phases import event
from .._ranks import collectively, private_comm, require_agreement
from . import messages
from .interrupts import interrupts
from .options import Options, watches_iterates
from .preconditioner import Preconditioner
from .reduction import Reduction, can_reduce
from .summary import Report, describe, summarise

Solver: TypeAlias = PETSc.KSP | PETSc.PC | PETSc.SNES

_ATTACHMENT = "dolfinx_bddc"


class _Attachment(NamedTuple):
    """Kept on the PC itself, since `setFromOptions` replaces the context."""

    source: owner.Source
    subdomains: object


class BDDC:
    """Adaptive-multilevel BDDC, as the context of a PETSc preconditioner of type `python`.

    Select it with `"pc_type": "python", "pc_python_type": "dolfinx_bddc.BDDC"`, or with `attach`.
    Its methods are for PETSc to call.
    """

    def __init__(self) -> None:
        self._options: Options | None = None
        self._options_in_force: tuple[str, dict[str, object]] | None = None
        self._problems: list[weakref.ref] = []
        self._preconditioner: Preconditioner | None = None
        self._reduction: Reduction | None = None
        self._matrix_state: tuple[int, int] | None = None
        """Which matrix was factored, and when. None unless the last set-up succeeded."""
        self._is_due = True
        """PETSc asks for a set-up when the matrix changes, but not when the context does."""
        self._is_solving = False

    def setFromOptions(self, pc: PETSc.PC) -> None:
        # Nothing is parsed yet: an error here would leave DOLFINx's prefix pushed.
        self._options, self._problems = Options.read(pc), owner.calling_problems() or self._problems
        self._is_due = True

    def setUp(self, pc: PETSc.PC) -> None:
        matrix, self._matrix_state, self._is_due = pc.getOperators()[1], None, True
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        try:
            self._update(pc)
        except BaseException as error:
            if not isinstance(error, BDDCError):
                self._preconditioner = None  # It may have been stopped anywhere.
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
            if self._is_due:
                self.setUp(pc)
        except BaseException as error:
            # PETSc counts the solves that have begun, and refuses a third.
            _libpetsc.call("PCPostSolve", pc.handle, ctypes.c_void_p(ksp.handle))
            if isinstance(error, PETSc.Error) and isinstance(error.__cause__, BDDCError):
                raise BDDCError(str(error.__cause__)) from None  # PETSc is to wrap it only once.
            raise
        interrupts.hold(ksp)
        self._is_solving = True
        matrix = pc.getOperators()[1]
        if (
            self._preconditioner
            and self._options
            and self._matrix_state == (matrix.id, matrix.stateGet())
        ):
            is_watched = self._options.is_watched or watches_iterates(self._options.prefix)
            if can_reduce(ksp, b, x, self._preconditioner, is_watched):
                with event("Reduce"):
                    self._reduction = Reduction(self._preconditioner, ksp, b, x)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> object:
        if self._is_due:
            self.setUp(pc)
        if not self._is_solving:
            interrupts.hold()
        with event("Apply"):
            if self._preconditioner is None or self._matrix_state is None:
                y.array_w[:] = np.inf
            elif self._reduction:
                self._reduction.apply(x, y)
            else:
                y.array_w[:] = self._preconditioner.apply(x.array_r)
        return None if self._is_solving else interrupts.release()

    applyTranspose = apply

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> object:
        if self._reduction:
            with event("Reduce"):
                self._reduction.finish(x)
        self._end_reduction(ksp)
        # This makes the next set-up come before `preSolve`, and be followed by a fresh scaling
        # under `ksp_diagonal_scale`, which must then be undone.
        ksp.setOperators(*ksp.getOperators())
        _libpetsc.undo_diagonal_scaling(ksp)
        self._is_solving = False
        # In a SNES, the next Python code is a callback during which the solution is locked.
        return interrupts.release(not owner.is_nested(ksp), at_once=owner.is_inside_snes(pc))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            is_set_up = self._preconditioner is not None and self._matrix_state is not None
            text = describe(self._set_up_preconditioner()) if is_set_up else "not set up"
            for line in text.splitlines():
                viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        if self._reduction:
            self._reduction.is_abandoned = True
        self._preconditioner = self._reduction = self._matrix_state = None
        interrupts.retire()
        self._is_due = True

    destroy = reset

    def _update(self, pc: PETSc.PC) -> None:
        comm = private_comm(pc.comm.tompi4py())
        options = self._options = self._options or Options.read(pc)
        with collectively(comm):
            versions.check_this_installation()
            attachment = pc.getAttr(_ATTACHMENT)
            problems = owner.calling_problems() + self._problems
            source, subdomains = attachment or (owner.find_source(pc, problems), None)
            forms.check_form(source.form)
            settings = options.settings(source.form.mesh.topology.dim)
            for message in () if self._preconditioner else options.warnings():
                warnings.warn(message, stacklevel=3)
        require_agreement(comm, agreed := options.comparable(settings))
        if self._options_in_force != (options.prefix, agreed):
            self._preconditioner, self._options_in_force = None, (options.prefix, agreed)
        space = versions.unwrapped(source.form.function_spaces[0])
        if self._preconditioner is None or self._preconditioner.space.cpp is not space:
            self._preconditioner = Preconditioner(Space(comm, space), subdomains, settings)
        self._preconditioner.update(source, pc.getOperators())

    def _end_reduction(self, ksp: PETSc.KSP) -> None:
        if self._reduction:
            self._reduction.restore(ksp)
        self._reduction = None

    def _set_up_preconditioner(self) -> Preconditioner:
        if self._preconditioner is None or self._matrix_state is None:
            raise BDDCError("The preconditioner is not set up. Solve, or call `setUp()`, first.")
        return self._preconditioner


def _pc_of(solver: Solver) -> PETSc.PC:
    if isinstance(solver, PETSc.Object) and not solver:
        raise BDDCError("The solver has been destroyed. Keep its problem in a variable.")
    if isinstance(solver, PETSc.SNES):
        solver = solver.getKSP()
    if isinstance(solver, PETSc.KSP):
        solver = solver.getPC()
    if not isinstance(solver, PETSc.PC):
        raise BDDCError(
            f"`solver` must be a PETSc KSP, PC or SNES, such as `problem.solver`, "
            f"not {type(solver).__name__}."
        )
    return solver


def preconditioner_of(solver: Solver) -> Preconditioner:
    pc = _pc_of(solver)
    context = pc.getPythonContext() if pc.getType() == "python" else None
    if not isinstance(context, BDDC):
        raise BDDCError(f"This solver's preconditioner is {pc.getType()}, not dolfinx_bddc.BDDC.")
    return context._set_up_preconditioner()


def attach(
    solver: Solver,
    a: Any,
    bcs: Sequence[Any] = (),
    *,
    subdomains: Sequence[np.ndarray] | None = None,
) -> None:
    """Install BDDC in a solver, with the options under the solver's prefix. Collective.

    Args:
        solver: A hand-built solver, or `problem.solver`.
        a: The bilinear form that the preconditioning matrix is assembled from, UFL or compiled.
        bcs: The Dirichlet conditions that it is assembled with.
        subdomains: One array for each level, finest first, with the global label of each owned
            cell's subdomain. Levels are nested. By default they are chosen automatically.
    """
    pc = _pc_of(solver)
    bcs = bcs if isinstance(bcs, Sequence) else () if bcs is None else [bcs]
    with collectively(private_comm(pc.comm.tompi4py())):
        forms.check_arguments(a, bcs)
    form = forms.compiled(a)
    pc.setType("none")  # Forget an earlier set-up.
    pc.setType("python")
    pc.setAttr(_ATTACHMENT, _Attachment(owner.Source(form, bcs), subdomains))
    context = BDDC()
    context.setFromOptions(pc)
    pc.setPythonContext(context)


def report(solver: Solver) -> Report:
    """What the last set-up built. Collective, and the same on every rank."""
    return summarise(preconditioner_of(solver).hierarchy)
