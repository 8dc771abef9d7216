"""One solve with a preconditioner that is set up: by the user's Krylov method, or by our own."""

import warnings

import numpy as np
from petsc4py import PETSc

from .._core import libpetsc
from .._core.arrays import Floats
from .._core.phases import event
from .driver import Driver
from .interrupts import interrupts
from .reduction import Reduction, can_reduce
from .refinement import SAFE_TO_SQUARE, Refinement

_Reason = PETSc.KSP.ConvergedReason
_MOST_STEPS = 1000
_FIRST_STEPS = 100
"""Of GMRES, before the refinement takes over. They need no restart."""


class Solve:
    """It keeps none of the user's PETSc objects, unless their operator is swapped.

    Attributes:
        is_transposed: Which way it goes, once an application has told.
    """

    def __init__(
        self, driver: Driver, is_current: bool, matrix: PETSc.Mat, load: PETSc.Vec | None
    ) -> None:
        """`is_current` says that the matrix has not changed since its set-up.

        If it leaves motions free, a load that is given must be balanced against them.
        """
        self.driver, self._is_current, self.is_balanced = driver, is_current, load is not None
        self._reduction: Reduction | None = None
        self.is_transposed: bool | None = None
        self._ways = [True, True]
        driver.preconditioner.allow_signs(False)
        if freedom := driver.preconditioner.freedom:
            if load is not None:
                self._ways = [
                    freedom.is_balanced(driver.load(matrix, load.array_r, way), way)
                    for way in (False, True)
                ]
            if not any(self._ways):
                raise freedom.refusal()
            if not driver.has_warned:
                driver.has_warned = True
                warnings.warn(freedom.warning(), RuntimeWarning, stacklevel=4)

    def is_possible(self, is_transposed: bool) -> bool:
        """A load may be balanced for a matrix that is not symmetric, and not for its transpose."""
        if not self._ways[is_transposed] and (freedom := self.driver.preconditioner.freedom):
            warnings.warn(str(freedom.refusal()), RuntimeWarning, stacklevel=4)
        return self._ways[is_transposed]

    def begin(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, is_watched: bool) -> None:
        driver, preconditioner = self.driver, self.driver.preconditioner
        preconditioner.allow_signs(ksp.getType().endswith("gmres"))
        is_eligible = self._is_current and driver.is_as_given
        if is_eligible and can_reduce(ksp, b, x, preconditioner, is_watched):
            with event("Reduce"):
                self._reduction = Reduction(preconditioner, driver.space, ksp, b, x)

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec, is_transposed: bool = False) -> None:
        self.is_transposed = is_transposed
        with event("Apply"):
            if self._reduction:
                self._reduction.apply(r, z, is_transposed)
            else:
                matrix = pc.getOperators()[1]
                self.driver.apply(matrix, r.array_r, z.array_w, is_transposed, self.is_balanced)

    def applyTranspose(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self.apply(pc, r, z, True)

    def finish(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        if self._reduction:
            self._reduction.finish(x)
        self.restore(ksp)

    def restore(self, ksp: PETSc.KSP) -> None:
        if self._reduction:
            self._reduction.restore(ksp)
        self._reduction = None

    def abandon(self) -> None:
        if self._reduction:
            self._reduction.is_abandoned = True

    def has_broken_down(self, ksp: PETSc.KSP) -> bool:
        """Whether it failed on a matrix that was just set up, and not for want of iterations."""
        is_cut_short = ksp.reason == _Reason.DIVERGED_MAX_IT and ksp.its < _FIRST_STEPS
        return self._is_current and self.is_balanced and ksp.reason < 0 and not is_cut_short

    def make_sure(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """After the user's Krylov method, improve `x`, or withdraw its success."""
        reason, (rtol, atol, _, most) = ksp.getConvergedReason(), ksp.getTolerances()
        has_fields = self.driver.space.field_count > 1 and ksp.getType().endswith("gmres")
        is_sure = self.driver.preconditioner.is_plain and not has_fields
        if is_sure or self.is_transposed is None or reason < 0:
            return
        if reason == _Reason.CONVERGED_ITS or libpetsc.has_own_convergence_test(ksp):
            return
        if reason == _Reason.CONVERGED_ATOL:
            rtol = max(rtol, atol / max(min(b.norm(), x.norm()), 1e-300))
        if not self._refine(ksp, b, x, rtol, most):
            is_spent = ksp.its >= most
            ksp.setConvergedReason(
                _Reason.DIVERGED_MAX_IT if is_spent else _Reason.DIVERGED_BREAKDOWN
            )
            if not is_spent:
                _warn_of_failure("The iteration stopped, but the true residual is still large.", b)

    def do_all(
        self, matrix: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, is_transposed: bool, may_stop: bool
    ) -> bool:
        """Stand in for a direct solver, and return whether that worked.

        `may_stop` lets Ctrl-C end the iteration.
        """
        driver, ksp = self.driver, PETSc.KSP().create(matrix.comm)
        rtol = driver.preconditioner.settings.solve_rtol
        is_definite = not (driver.objection or driver.preconditioner.factors.unstable_modes)
        try:
            ksp.setOperators(matrix)
            ksp.setType("cg" if is_definite and self._is_current else "gmres")
            ksp.setGMRESRestart(_FIRST_STEPS)
            ksp.setTolerances(rtol, 0.0, 1e50, _MOST_STEPS if ksp.type == "cg" else _FIRST_STEPS)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self)
            interrupts.hold(ksp if may_stop else None)
            x.set(0.0)
            self.begin(ksp, b, x, False)
            (ksp.solveTranspose if is_transposed else ksp.solve)(b, x)
            self.finish(ksp, x)
            self.is_transposed = is_transposed
            # CG's own residual is true to rounding, and with Cholesky's factors is about the error.
            is_met = ksp.type == "cg" and driver.preconditioner.is_plain and ksp.reason > 0
            is_met = is_met and driver.space.field_count == 1 and ksp.norm <= 3 * rtol * x.norm()
            is_met = is_met and SAFE_TO_SQUARE[0] < x.norm() < SAFE_TO_SQUARE[1]
            if not (is_met or (may_stop and interrupts.is_braking)):
                is_met = self._refine(ksp, b, x, rtol, ksp.its + _MOST_STEPS)
                if not is_met:
                    _warn_of_failure(f"The solve did not reach pc_bddc_solve_rtol, {rtol:g}.", b)
            driver.iterations = ksp.its
            return is_met
        finally:
            interrupts.hold()
            self.restore(ksp)
            ksp.destroy()

    def _refine(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, rtol: float, most: int) -> bool:
        """Its iterations count as the solver's."""
        (operator, matrix), is_transposed = ksp.getOperators(), bool(self.is_transposed)
        factors = self.driver.preconditioner.factors
        if factors.unstable_modes:
            rtol /= 3  # Past buckling or a resonance, the estimate can be far less than the error.

        def precondition(r: Floats) -> Floats:
            self.driver.apply(matrix, r, z := np.empty_like(r), is_transposed, self.is_balanced)
            return z

        fields = self.driver.row_fields
        with (
            event("Refine"),
            Refinement(operator, is_transposed, precondition, fields, b, x) as task,
        ):
            is_met = task.reach(
                rtol, most - ksp.its, factors.is_exact or not factors.factor_format.signs
            )
            is_met = is_met and (self._is_current or task.is_better_than_nothing())
        if task.steps:
            x.array_w[:] = task.x
            ksp.setIterationNumber(ksp.its + task.steps)
        return is_met


def _warn_of_failure(what: str, load: PETSc.Vec) -> None:
    cause = "The matrix may be singular, or too near to it for double precision."
    cause = cause if np.isfinite(load.norm()) else "The right-hand side is not finite."
    warnings.warn(f"{what} {cause}", RuntimeWarning, stacklevel=4)
