"""One solve with a preconditioner that is set up: by the user's Krylov method, or by our own."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._core import libpetsc, tuning
from .._core.diagnoses import Diagnosis, MissedTolerance
from .._core.errors import BDDCError, NotConvergedError
from .._core.phases import event
from .._solver import solution
from .._solver.equations import Equations
from .._solver.krylov import Iteration, Outcome
from .._solver.preconditioner import Preconditioner
from .driver import Caller, Driver
from .reduction import Reduction, can_reduce

_Reason = PETSc.KSP.ConvergedReason


class Solve:
    """One solve, from PETSc's `preSolve` to its `postSolve`, or one bare application.

    It keeps none of the user's PETSc objects, unless their operator is swapped.
    """

    def __init__(self, driver: Driver, matrix: PETSc.Mat, load: PETSc.Vec | None) -> None:
        """A load that is given must be balanced against any null vectors of the matrix."""
        self.driver, self._is_balanced, self._is_for_gmres = driver, load is not None, False
        self._reduction: Reduction | None = None
        self._is_transposed: bool | None = None
        """Which way the solve goes, once an application has told."""
        self._ways = self._check_load(matrix, load)

    def is_possible(self, is_transposed: bool) -> bool:
        """Tell whether the load is balanced this way, as it may be for a matrix and not for Aᵀ."""
        null_space = self.driver.preconditioner.strategy.null_space
        if null_space and not self._ways[is_transposed]:
            warnings.warn(str(null_space.refusal()), RuntimeWarning, stacklevel=4)
        return self._ways[is_transposed]

    def begin(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, is_watched: bool) -> None:
        """Prepare for the user's Krylov method, and reduce it to the interface if that is valid."""
        self._is_for_gmres = ksp.getType().endswith("gmres")
        if not self.driver.solver.settings.reduce_to_interface:
            return
        matrix = ksp.getOperators()[1]
        equations = functools.partial(_equations, self.driver, self._is_for_gmres, True, matrix)
        if can_reduce(ksp, b, x, equations(False), is_watched):
            with event("Reduce"):
                self._reduction = Reduction(equations, ksp, b, x)

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec, is_transposed: bool) -> None:
        """Apply the preconditioner once."""
        self._is_transposed = is_transposed
        with event("Apply"):
            if self._reduction:
                self._reduction.apply(r, z, is_transposed)
            else:
                given = self._is_for_gmres, self._is_balanced, pc.getOperators()[1], is_transposed
                _equations(self.driver, *given).precondition(r.array_r, z.array_w)

    def finish(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """Complete the solution of the user's Krylov method, and undo the reduction."""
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

    def confirm(self, caller: Caller, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """After the user's Krylov method, improve `x` where that is needed, or withdraw success."""
        driver, (operator, matrix) = self.driver, ksp.getOperators()
        reason, (rtol, atol, _, max_steps) = ksp.getConvergedReason(), ksp.getTolerances()
        if reason > 0 and self._needs_check(ksp):
            if reason == _Reason.CONVERGED_ATOL:
                rtol = max(rtol, atol / max(min(b.norm(), x.norm()), 1e-300))
            answer = x.array_r.copy()
            with driver.operator(matrix, bool(self._is_transposed), (operator, x, b)) as wrapped:
                given = self._is_for_gmres, self._is_balanced
                equations = Equations(wrapped, driver.preconditioner, *given)
                result = solution.refine(equations, b.array_r, answer, rtol, max_steps - ksp.its)
            if result.steps:
                x.array_w[:] = answer
                ksp.setIterationNumber(ksp.its + result.steps)
            if not result.has_converged and ksp.its >= max_steps:
                ksp.setConvergedReason(_Reason.DIVERGED_MAX_IT)
            elif not result.has_converged:
                ksp.setConvergedReason(_Reason.DIVERGED_BREAKDOWN)
                _warn_of_miss("The iteration stopped, but the true residual is still large.", b)
        driver.iterations = ksp.its
        is_cut_short = ksp.reason == _Reason.DIVERGED_MAX_IT and ksp.its < tuning.RESTART
        if ksp.reason < 0 and self._is_balanced and not is_cut_short:
            is_current = driver.operator(matrix, False).is_current
            self._retry(caller, b, lambda _: MissedTolerance(is_curable=is_current))

    def stand_in_for_lu(
        self,
        caller: Caller,
        b: PETSc.Vec,
        x: PETSc.Vec,
        is_transposed: bool,
        is_interrupted: Callable[[], bool],
    ) -> bool:
        """Solve by our own iteration, and return whether that worked."""
        driver, matrix = self.driver, caller.pc.getOperators()[1]
        settings, answer = driver.solver.settings, np.empty(x.local_size)
        driver.iterations = 0

        def task(preconditioner: Preconditioner) -> Iteration | Diagnosis:
            with driver.operator(matrix, is_transposed, (matrix, x, b)) as operator:
                given = settings.solve_rtol, settings.reduce_to_interface, is_interrupted
                result = solution.solve(operator, preconditioner, b.array_r, answer, *given)
            driver.iterations += result.steps
            if result.has_converged or result.outcome is Outcome.INTERRUPTED:
                return result
            return MissedTolerance(is_curable=operator.is_current and np.isfinite(b.norm()))

        result = self._retry(caller, b, task)
        if result is None:
            _warn_of_miss(
                f"The solve did not reach pc_bddc_solve_rtol, {settings.solve_rtol:g}.", b
            )
        x.array_w[:] = answer
        return result is not None and result.has_converged

    def _retry(
        self, caller: Caller, b: PETSc.Vec, task: Callable[[Preconditioner], Iteration | Diagnosis]
    ) -> Iteration | None:
        """Do a task with one strategy after another. PETSc could not take an exception here."""
        first = self.driver.preconditioner.strategy

        def checked(preconditioner: Preconditioner) -> Iteration | Diagnosis:
            if preconditioner.strategy is not first:  # New factors may have shown null vectors.
                self._check_load(caller.pc.getOperators()[1], b)
            return task(preconditioner)

        try:
            return self.driver.solve(caller, checked)
        except NotConvergedError:
            pass
        except BDDCError as error:
            warnings.warn(str(error), RuntimeWarning, stacklevel=4)
        return None

    def _check_load(self, matrix: PETSc.Mat, load: PETSc.Vec | None) -> list[bool]:
        """Tell whether a load is balanced for the matrix and for its transpose. Refuse neither."""
        driver, ways = self.driver, [True, True]
        if null_space := driver.preconditioner.strategy.null_space:
            if load is not None:
                ways = [
                    null_space.is_balanced(
                        driver.row_map.to_unknowns(matrix, load.array_r, way), way
                    )
                    for way in (False, True)
                ]
            if not any(ways):
                raise null_space.refusal()
            driver.warn_of_null_space()
        return ways

    def _needs_check(self, ksp: PETSc.KSP) -> bool:
        """Tell whether the user's method claims a tolerance that its own estimate cannot prove."""
        has_fields = self.driver.solver.space.field_count > 1 and self._is_for_gmres
        if self._is_transposed is None or (
            self.driver.preconditioner.is_cholesky and not has_fields
        ):
            return False
        return ksp.reason != _Reason.CONVERGED_ITS and not libpetsc.has_own_convergence_test(ksp)


def _equations(
    driver: Driver, is_for_gmres: bool, is_balanced: bool, matrix: PETSc.Mat, is_transposed: bool
) -> Equations:
    operator = driver.operator(matrix, is_transposed)
    return Equations(operator, driver.preconditioner, is_for_gmres, is_balanced)


def _warn_of_miss(what: str, load: PETSc.Vec) -> None:
    cause = "The matrix may be singular, or too near to it for double precision."
    cause = cause if np.isfinite(load.norm()) else "The right-hand side is not finite."
    warnings.warn(f"{what} {cause}", RuntimeWarning, stacklevel=4)
