"""Finding the DOLFINx problem that a preconditioner belongs to, from the calls that led to it."""

import sys
import weakref
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

import dolfinx.fem.petsc
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc


def _running_in(file: str) -> Iterator[dict[str, Any]]:
    """Yield the locals of the running functions of one file, innermost first.

    Reading a frame's locals keeps them alive, so only DOLFINx's own are read.
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code.co_filename == file:
            yield frame.f_locals
        frame = frame.f_back


def calling_problems() -> list[weakref.ref]:
    """List the problems whose methods are running, weakly, or they could never be freed."""
    owners = (names.get("self") for names in _running_in(dolfinx.fem.petsc.__file__))
    return [weakref.ref(p) for p in owners if isinstance(p, LinearProblem | NonlinearProblem)]


def is_caller_nonlinear() -> bool:
    """Tell whether the innermost problem that is solving is a `NonlinearProblem`."""
    return any(isinstance(found(), NonlinearProblem) for found in calling_problems()[:1])


def running_newton_solver() -> dict[str, Any] | None:
    """Give the locals of `NewtonSolver.solve`, if that is what called PETSc."""
    module = sys.modules.get("dolfinx.nls.petsc")
    if module is None or calling_problems():
        return None
    return next(_running_in(module.__file__ or ""), None)


def form_of(matrix: PETSc.Mat, problems: Sequence[Any]) -> Any:
    """Find the form from which one of some problems assembles a matrix, or None."""
    for problem in problems:
        if hasattr(problem, "A"):  # The NonlinearProblem of DOLFINx 0.9 has no matrix.
            if getattr(problem, "preconditioner", None) is not None and problem.P_mat == matrix:
                return problem.preconditioner
            if matrix == problem.A:
                return problem.a if isinstance(problem, LinearProblem) else problem.J
    return None
