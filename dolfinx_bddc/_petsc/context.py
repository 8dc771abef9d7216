"""PETSc's Python preconditioner protocol."""

import ctypes

import numpy as np
from petsc4py import PETSc

from .._core import libpetsc
from .._core.communicator import collectively
from .._core.errors import BDDCError
from .._core.systems import Role
from .._discovery import roles
from .._discovery.calls import Call
from .._report.summary import describe
from . import messages
from .blocks import apply_to_block
from .driver import totals_of
from .fallback import Fallback
from .interrupts import interrupts
from .options import watches_iterates
from .set_ups import SetUps, comm_of
from .shield import Shield
from .solves import Solve


class BDDC:
    """Adaptive-multilevel BDDC, as the context of a PETSc preconditioner of type `python`.

    Select it with `"pc_type": "python", "pc_python_type": "dolfinx_bddc.BDDC"`, or with `attach`.
    Its methods are for PETSc to call.
    """

    def __init__(self) -> None:
        self._set_ups = SetUps()
        self._role: Role | None = None
        """The role in the solve that has begun, if one has."""
        self._solve: Solve | None = None
        """The solve that has begun, unless its set-up has failed."""
        self._shield: Shield | None = None
        self._surroundings = False, False
        """Whether the solve that has begun is inside a `SNES`, and inside another solver."""
        messages.unwrap_uncaught_errors()

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self._set_ups.read_options(pc)

    def setUp(self, pc: PETSc.PC) -> None:
        self._set_ups.set_up_or_wait(pc)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._shield:  # The last solve ended in an exception of the script's own.
            self._end_solve(ksp)
            self._uncount_solve(pc, ksp)
        try:
            pc.setUp()
            with collectively(comm_of(pc)):
                options, call = self._set_ups.options(pc), Call.into_petsc()
                role = roles.role_in(ksp, options.wants_solve)
                self._surroundings = roles.is_inside_snes(pc), roles.is_nested(ksp)
            self._set_ups.loads = float(role is Role.WHOLE_SOLVER)
            self._set_ups.make_ready(pc, role)
            totals_of(pc).begin_solve()
            self._solve = self._set_ups.new_solve(pc, role, b)
        except BaseException as error:
            self._uncount_solve(pc, ksp)
            x.array_w[:] = np.nan
            self._expect_a_set_up(ksp)
            if isinstance(error, PETSc.Error) and isinstance(error.__cause__, BDDCError):
                raise BDDCError(str(error.__cause__)) from None  # PETSc is to wrap it only once.
            raise
        interrupts.hold(call, ksp, is_our_iteration=role is Role.WHOLE_SOLVER)
        self._role, self._shield = role, (shield := Shield(comm_of(pc), ksp))
        if (solve := self._solve) and role is not Role.WHOLE_SOLVER:
            is_watched = options.is_watched or watches_iterates(options.prefix)
            shield.fill(x, lambda: solve.begin(ksp, b, x, is_watched, shield))

    def apply(
        self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, is_transposed: bool = False
    ) -> object:
        if (role := self._role) and self._shield:
            self._shield.fill(y, lambda: self._apply(self._solve, role, pc, x, y, is_transposed))
            return None
        self._set_ups.make_ready(pc, Role.ONE_APPLICATION)
        solve = self._set_ups.new_solve(pc, Role.KRYLOV, None)
        with collectively(comm_of(pc)):
            interrupts.hold(Call.into_petsc())
            self._apply(solve, Role.ONE_APPLICATION, pc, x, y, is_transposed)
        return interrupts.release()

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> object:
        return self.apply(pc, x, y, True)

    def matApply(
        self, pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat, is_transposed: bool = False
    ) -> object:
        """Take a block of loads. Under `preonly`, `matSolve` comes here with no `preSolve`."""
        with collectively(comm_of(pc)):
            options, call = self._set_ups.options(pc), Call.into_petsc()
            given = pc, options.method, options.wants_solve
            role = Role.KRYLOV if self._role else roles.role_in_block_solve(*given)
        is_alone, is_ours = not self._role, role is Role.WHOLE_SOLVER

        def take_column(load: PETSc.Vec, result: PETSc.Vec, waiting: int) -> Solve | None:
            if is_ours:
                self._set_ups.loads = float(waiting)
                self._set_ups.make_ready(pc, role)
            solve = self._set_ups.new_solve(pc, role, load if is_ours else None)
            with collectively(comm_of(pc)):
                solve = self._apply(solve, role, pc, load, result, is_transposed)
                if solve and is_ours:
                    solve.driver.note_solve()
            return solve if is_ours else None

        self._set_ups.loads = float(x.size[1] * is_ours) if is_alone else self._set_ups.loads
        try:
            self._set_ups.make_ready(pc, self._role or role)
            if is_alone:
                interrupts.hold(call)
                totals_of(pc).begin_solve()
            apply_to_block(comm_of(pc), pc, x, y, is_transposed, take_column)
        except BaseException:
            y.getDenseArray()[:] = np.nan
            self._set_ups.recover(pc, has_failed=True)
            if is_alone:
                interrupts.release(at_once=True)
            raise
        if not is_alone:
            return None
        self._set_ups.recover(pc, has_failed=False)
        # The next matrix is likely to get as many loads.
        self._set_ups.loads = float(x.size[1] * is_ours)
        totals_of(pc).end_solve(x.size[1] * is_ours)
        return interrupts.release()

    def matApplyTranspose(self, pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> object:
        return self.matApply(pc, x, y, True)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> object:
        solve, role, shield = self._solve, self._role, self._shield
        if shield is None:  # This is only `_uncount_solve`.
            return None
        if solve:
            shield.fill(x, lambda: solve.finish(x))
        self._end_solve(ksp)
        if role is not Role.WHOLE_SOLVER:
            shield.fill(x, lambda: self._confirm(solve, ksp, b, x))
        if solve:
            shield.fill(x, solve.driver.note_solve)
        if shield.has_failed:
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
        self._set_ups.recover(pc, shield.has_failed)
        totals_of(pc).end_solve()
        if pc.getFailedReason() or not (solve or Fallback.of(pc)):
            # PETSc leaves inf, by which DOLFINx 0.9 would divide a residual, and call it converged.
            x.array_w[:] = np.nan
        self._expect_a_set_up(ksp)
        # In a SNES, the next Python code is a callback during which the solution is locked.
        is_inside_snes, is_nested = self._surroundings
        reminder = interrupts.release(not is_nested, shield.has_failed or is_inside_snes)
        shield.raise_error()
        return reminder

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            text = "not set up"
            if fallback := Fallback.of(pc):
                text = str(fallback.report(pc))
            elif (driver := self._set_ups.driver) and driver.matrix_state:
                text = describe(driver.solver, driver.report())
            for line in text.splitlines():
                viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        if self._solve:
            self._solve.abandon()
        self._solve = self._role = self._shield = None
        self._set_ups.forget()
        interrupts.retire()

    destroy = reset

    def _confirm(self, solve: Solve | None, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Check the answer of the user's Krylov method. If LU takes over, that gives another."""
        pc, claimed = ksp.getPC(), ksp.reason
        if solve:
            solve.confirm(self._set_ups.caller(pc), ksp, b, x)
            if Fallback.of(pc) and self._set_ups.solve_by_lu(pc, b, x, solve.is_transposed):
                ksp.setConvergedReason(claimed)
        elif fallback := Fallback.of(pc):
            fallback.confirm(ksp, b, x)

    def _end_solve(self, ksp: PETSc.KSP) -> None:
        """Give the solver back all that was changed in it for one solve."""
        if self._solve:
            self._solve.restore(ksp)
        if self._shield:
            self._shield.lower(ksp)
        self._solve = self._role = self._shield = None

    def _uncount_solve(self, pc: PETSc.PC, ksp: PETSc.KSP) -> None:
        """Tell PETSc that a solve is over. It counts those that have begun, and refuses a third."""
        libpetsc.call("PCPostSolve", pc.handle, ctypes.c_void_p(ksp.handle))

    def _expect_a_set_up(self, ksp: PETSc.KSP) -> None:
        """Make the next set-up come before `preSolve`.

        Under `ksp_diagonal_scale` it is then followed by a fresh scaling, which must be undone.
        """
        ksp.setOperators(*ksp.getOperators())
        libpetsc.undo_diagonal_scaling(ksp)

    def _apply(
        self,
        solve: Solve | None,
        role: Role,
        pc: PETSc.PC,
        x: PETSc.Vec,
        y: PETSc.Vec,
        is_transposed: bool,
    ) -> Solve | None:
        """Compute y for x. Return the solve, which is a new one if a set-up has come between."""
        set_ups, is_done = self._set_ups, True
        if solve and solve.driver.tries_old_factors:
            if solve.try_old_factors(set_ups.caller(pc), x, y, is_transposed):
                return solve
            set_ups.set_up(pc, role)
            solve = set_ups.new_solve(pc, role, x)
            self._solve = solve if self._role else None
        if (fallback := Fallback.of(pc)) and fallback.is_ready:
            if role is Role.WHOLE_SOLVER:
                is_done = set_ups.solve_by_lu(pc, x, y, is_transposed)
            else:
                fallback.apply(pc, x, y, is_transposed)
        elif solve is None or not solve.is_possible(is_transposed):
            y.array_w[:], is_done = np.inf, False
        elif role is Role.WHOLE_SOLVER:
            caller = set_ups.caller(pc)
            if not solve.stand_in_for_lu(caller, x, y, is_transposed, interrupts.is_stopping):
                is_done = bool(Fallback.of(pc)) and set_ups.solve_by_lu(pc, x, y, is_transposed)
        else:
            solve.apply(pc, x, y, is_transposed)
        if not is_done:
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
        return solve
