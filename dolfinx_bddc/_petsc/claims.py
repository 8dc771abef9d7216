"""Checking the answer that the user's Krylov method claims, and correcting it where need be."""

from petsc4py import PETSc

from .._core import libpetsc
from .._core.arrays import Ints
from .._solver import solution
from .._solver.accuracy import is_recurrence_sound
from .._solver.equations import Equations
from .._solver.krylov import Iteration, Outcome
from .._solver.preconditioner import Preconditioner
from .._solver.quick_check import QuickCheck

_Reason = PETSc.KSP.ConvergedReason
_OF_ATOL = _Reason.CONVERGED_ATOL, 9
CLAIMS = 1, _Reason.CONVERGED_RTOL, _Reason.CONVERGED_HAPPY_BREAKDOWN, *_OF_ATOL
"""The reasons that claim a solution. Those of the normal equations, 1 and 9, have changed name."""
_ASSEMBLED = "aij", "nest", "is", "dense", "sell"


def makes_a_claim(ksp: PETSc.KSP, preconditioner: Preconditioner) -> bool:
    """Tell whether a solver says that it has reached its tolerance, on a system we can check."""
    if ksp.reason not in CLAIMS or libpetsc.has_own_convergence_test(ksp):
        return False
    # An operator that is not assembled may be only roughly linear, as with an inner iteration.
    is_assembled = ksp.getOperators()[0].getType().endswith(_ASSEMBLED)
    return is_assembled or not _is_well_founded(ksp, preconditioner)


class Claim:
    """A solver's claim that x solves for b. It lasts for one `postSolve`.

    Attributes:
        rtol: The relative tolerance that the claim amounts to.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        x: PETSc.Vec,
        preconditioner: Preconditioner,
        iterated_rows: Ints | None,
        first_step: float,
    ) -> None:
        """The solver has used this preconditioner, and may have iterated on some rows alone.

        `first_step` is the norm of the preconditioner's first result.
        """
        self._ksp, self._b, self._x, self._iterated_rows = ksp, b, x, iterated_rows
        self.rtol, atol, _, self._max_steps = ksp.getTolerances()
        preconditioner.factors.comm.agree()  # PETSc's norms would wait for a rank that has failed.
        if ksp.reason in _OF_ATOL:
            self.rtol = max(self.rtol, atol / max(min(b.norm(), x.norm()), 1e-300))
        has_our_norm = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        is_plain = has_our_norm and ksp.getType() in ("cg", "gmres")
        told = Iteration(Outcome.CONVERGED, ksp.its, ksp.getResidualNorm(), first_step)
        is_plain = is_plain and is_recurrence_sound(told, self.rtol, norm := x.norm())
        self._error = told.error / norm if is_plain and norm else 0.0
        is_trusted = is_plain and _is_well_founded(ksp, preconditioner)
        self._trusted = preconditioner.strategy if is_trusted else None
        """The strategy of the factors for which the quick check is enough."""

    @property
    def is_out_of_steps(self) -> bool:
        return self._ksp.its >= self._max_steps

    def check(self, equations: Equations) -> Iteration:
        """Check x, and correct it within the solver's limit on iterations. Collective."""
        b, rtol, rows = self._b.array_r, self.rtol, self._iterated_rows
        is_quick = equations.preconditioner.strategy is self._trusted and equations.is_well_founded
        if is_quick and QuickCheck(equations, b, self._x.array_r, rows).confirms(rtol):
            return Iteration(Outcome.CONVERGED, 0, self._error)
        x = self._x.array_r.copy()
        result = solution.refine(equations, b, x, rtol, self._max_steps - self._ksp.its)
        if result.steps:
            self._x.array_w[:] = x
            self._ksp.setIterationNumber(self._ksp.its + result.steps)
        return result

    def withdraw(self) -> None:
        is_at_limit = self.is_out_of_steps
        self._ksp.setConvergedReason(
            _Reason.DIVERGED_MAX_IT if is_at_limit else _Reason.DIVERGED_BREAKDOWN
        )


def _is_well_founded(ksp: PETSc.KSP, preconditioner: Preconditioner) -> bool:
    """Tell whether the paper's theory stands behind a solver's own estimate."""
    hides_a_field = len(preconditioner.weights) > 1 and ksp.getType().endswith("gmres")
    return preconditioner.is_cholesky and not hides_a_field
