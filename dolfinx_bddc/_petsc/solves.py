"""One solve with a preconditioner that is set up: by the user's Krylov method, or by our own."""

import functools
import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._core import tuning
from .._core.arrays import Floats
from .._core.diagnoses import Diagnosis, RoundingFloor
from .._core.errors import (
    BDDCError,
    NotConvergedError,
    NumericalError,
    RankFailure,
    UnsupportedError,
)
from .._core.notices import warn
from .._core.phases import event
from .._core.ranks import anywhere
from .._core.systems import Role
from .._discovery import roles
from .._solver import solution
from .._solver.equations import Equations
from .._solver.krylov import Iteration, Outcome, Stop
from .claims import Claim, makes_a_claim
from .driver import Caller, Driver
from .fallback import Fallback
from .reduction import Reduction, can_reduce
from .shield import Shield

_Reason = PETSc.KSP.ConvergedReason


class Solve:
    """One solve, from PETSc's `preSolve` to its `postSolve`, or one bare application.

    It keeps none of the user's PETSc objects, unless their operator is swapped.
    """

    def __init__(
        self, driver: Driver, role: Role, matrix: PETSc.Mat, load: PETSc.Vec | None
    ) -> None:
        """A load that is given must be balanced against any null vectors of the matrix."""
        self.driver, self._is_balanced, self._is_for_gmres = driver, load is not None, False
        self._role, self._was_reduced = role, False
        self._reduction: Reduction | None = None
        self._is_transposed: bool | None = None
        """Which way the solve goes, once that is known."""
        self._first_step: float | None = None
        self._ways = self._check_load(matrix, load)

    @property
    def is_transposed(self) -> bool:
        return bool(self._is_transposed)

    def is_possible(self, is_transposed: bool) -> bool:
        """Tell whether the load is balanced this way, as it may be for a matrix and not for Aᵀ."""
        null_space = self.driver.preconditioner.strategy.null_space
        if null_space and not self._ways[is_transposed]:
            warn(str(null_space.refusal()), each_time=True)
        return self._ways[is_transposed]

    def begin(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, is_watched: bool, shield: Shield
    ) -> None:
        """Prepare for the user's Krylov method, and reduce it to the interface if that is valid."""
        self._is_for_gmres = ksp.getType().endswith("gmres")
        # CG and GMRES show the way by their first application. Others may apply either way, or not.
        if ksp.getType() not in ("cg", "gmres"):
            self._is_transposed = roles.solves_transposed()
        if not self.driver.solver.settings.reduce_to_interface:
            return
        matrix = ksp.getOperators()[1]
        equations = functools.partial(_equations, self.driver, self._is_for_gmres, True, matrix)
        if can_reduce(ksp, b, x, equations(False), is_watched):
            with event("Reduce"):
                self._reduction, self._was_reduced = Reduction(equations, shield, ksp, b, x), True
                self.driver.solver.team.comm.agree()
                self._reduction.install(ksp)

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec, is_transposed: bool) -> None:
        """Apply the preconditioner once."""
        if self._is_transposed is None:
            self._is_transposed = is_transposed
        with event("Apply"):
            if self._reduction:
                self._reduction.apply(r, z, is_transposed)
            else:
                given = self._is_for_gmres, self._is_balanced, pc.getOperators()[1], is_transposed
                _equations(self.driver, *given).precondition(r.array_r, z.array_w)
        if self._first_step is None and self._is_balanced:
            self._first_step = Stop(self.driver.solver.team.comm, 0.0, 0).norm(z.array_r)

    def finish(self, x: PETSc.Vec) -> None:
        """Complete the solution of the user's Krylov method."""
        if self._reduction:
            self._reduction.finish(x)

    def restore(self, ksp: PETSc.KSP) -> None:
        if self._reduction:
            self._reduction.restore(ksp)
        self._reduction = None

    def abandon(self) -> None:
        if self._reduction:
            self._reduction.is_abandoned = True

    def confirm(self, caller: Caller, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """After the user's Krylov method, improve `x` where that is needed, or withdraw success."""
        self.driver.error = math.nan
        if self._is_transposed is not None and makes_a_claim(ksp, self.driver.preconditioner):
            self._check_claim(caller, ksp, b, x)
        elif ksp.reason < 0 and self._is_balanced:
            is_cut_short = ksp.reason == _Reason.DIVERGED_MAX_IT and ksp.its < tuning.RESTART
            if not is_cut_short and self.driver.is_current(ksp.getOperators()[1]):
                self.driver.solver.note_failure()
        self.driver.iterations = ksp.its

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
        settings, answer = driver.solver.settings, np.full(x.local_size, np.nan)
        is_for_modes, rtol = roles.serves_an_eigensolver(caller.pc), settings.solve_rtol
        request = solution.Request(rtol, settings.reduce_to_interface, is_for_modes, is_interrupted)
        driver.iterations, self._is_transposed = 0, is_transposed

        def task() -> Iteration | Diagnosis:
            wants_exact = is_for_modes and settings.has_default_threshold
            if wants_exact and driver.solver.may_turn_exact(is_needed=True):
                return RoundingFloor("an eigensolver needs one fixed inverse")
            if driver.is_current(matrix) and (diagnosis := driver.solver.reconsider(caller.loads)):
                return diagnosis
            with driver.operator(matrix, is_transposed, (matrix, x, b)) as operator:
                equations = Equations.for_own_iteration(operator, driver.preconditioner)
                result = solution.solve(equations, b.array_r, answer, request)
            driver.iterations, driver.error = driver.iterations + result.steps, result.error
            return _judge(driver, equations, result, rtol, b)

        what = f"The solve did not reach pc_bddc_solve_rtol, {settings.solve_rtol:g}."
        has_converged = self._retry(caller, b, task, what)
        x.array_w[:] = answer if has_converged else np.nan
        return has_converged

    def takes_blocks(self, equation: tuple[PETSc.Mat, PETSc.Vec, PETSc.Vec], way: bool) -> bool:
        """Tell whether the factors are exact for A, and need no more checks, given A, x and b."""
        driver, matrix = self.driver, equation[0]
        if not driver.is_current(matrix):
            return False
        with driver.operator(matrix, way, equation) as operator:
            return solution.is_proven(Equations.for_own_iteration(operator, driver.preconditioner))

    def solve_block(self, b: Floats, x: Floats, is_transposed: bool) -> None:
        """Solve with such factors for each row of `b`."""
        made, self.driver.iterations = self.driver.preconditioner, 1
        with event("Apply"):
            made.factors.apply(b, x, made.mode(is_transposed, is_for_gmres=False))

    def try_old_factors(
        self, caller: Caller, b: PETSc.Vec, x: PETSc.Vec, is_transposed: bool
    ) -> bool:
        """Solve with an earlier matrix's exact factors, and return whether that worked in time."""
        driver, matrix = self.driver, caller.pc.getOperators()[1]
        driver.tries_old_factors, answer = False, np.empty(x.local_size)
        with driver.operator(matrix, is_transposed, (matrix, x, b)) as operator:
            equations = Equations(operator, driver.preconditioner, True, True)
            result = driver.solver.solve_with_old_factors(equations, b.array_r, answer)
        if result.has_converged:
            x.array_w[:], driver.iterations, driver.error = answer, result.steps, result.error
        else:
            driver.totals.total_iterations += result.steps
        return result.has_converged

    def _check_claim(self, caller: Caller, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        driver, (operator, matrix) = self.driver, ksp.getOperators()
        rows = driver.preconditioner.factors.interface_rows if self._was_reduced else None
        claim = Claim(ksp, b, x, driver.preconditioner, rows, self._first_step or 0.0)

        def task() -> Iteration | Diagnosis:
            with driver.operator(matrix, self.is_transposed, (operator, x, b)) as wrapped:
                # The check corrects by GMRES, so it keeps the signs that the user's CG has dropped.
                equations = Equations(wrapped, driver.preconditioner, True, self._is_balanced)
                result = claim.check(equations)
            driver.error = result.error
            is_over = result.has_converged or claim.is_out_of_steps
            return result if is_over else _judge(driver, equations, result, claim.rtol, b)

        what = "The iteration stopped, but the true residual is still large."
        if not self._retry(caller, b, task, what):
            claim.withdraw()

    def _retry(
        self, caller: Caller, b: PETSc.Vec, task: Callable[[], Iteration | Diagnosis], what: str
    ) -> bool:
        """Do a task with one strategy after another, and tell whether it converged.

        A Newton solver is to cut its step after a failure, so that is a warning, not an exception.
        """
        driver, first = self.driver, self.driver.preconditioner.strategy

        def checked() -> Iteration | Diagnosis:
            if driver.preconditioner.strategy is not first:  # It may have found null vectors.
                matrix, load = caller.pc.getOperators()[1], b if self._is_balanced else None
                self._ways = self._check_load(matrix, load)
                if not self.is_possible(self.is_transposed):
                    return Iteration(Outcome.STALLED, 0)
            return task()

        try:
            return driver.solve(caller, self._role, checked).has_converged
        except RankFailure:
            raise
        except BDDCError as error:
            if isinstance(error, NotConvergedError):
                error.args = (driver.finder.with_bad_cells(f"{what} {error}"),)
            operator, matrix = caller.pc.getOperators()
            is_for_lu = self._role is Role.WHOLE_SOLVER or operator == matrix
            if is_for_lu and Fallback.take_over(caller.pc, caller.options, error):
                driver.release()
                return False
            message = str(error)
        warn(message, each_time=True)
        return False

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
                message = driver.finder.with_bad_cells(null_space.refusal())
                if roles.serves_an_eigensolver(matrix):
                    raise UnsupportedError(f"{message} For modes, use a small negative shift.")
                raise NumericalError(message)
            driver.warn_of_null_space()
        return ways


def _equations(
    driver: Driver, is_for_gmres: bool, is_balanced: bool, matrix: PETSc.Mat, is_transposed: bool
) -> Equations:
    operator = driver.operator(matrix, is_transposed)
    return Equations(operator, driver.preconditioner, is_for_gmres, is_balanced)


def _judge(
    driver: Driver, equations: Equations, result: Iteration, rtol: float, load: PETSc.Vec
) -> Iteration | Diagnosis:
    """Return a result, or the reason to try again. No factors can cure a bad load."""
    comm = equations.operator.comm
    if result.outcome is Outcome.NOT_FINITE and anywhere(comm, not np.isfinite(load.array_r).all()):
        raise NumericalError("The right-hand side is not finite.")
    return solution.diagnose_solve(equations, result, rtol, driver.solver.may_turn_exact) or result
