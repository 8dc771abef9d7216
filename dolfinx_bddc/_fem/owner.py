"""Finding the DOLFINx problem that a preconditioner belongs to, from the calls that led to it."""

import sys
import weakref
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any, NamedTuple

import dolfinx.fem.petsc
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from .._core.errors import BDDCError
from .versions import newton_bcs


class Source(NamedTuple):
    """What a matrix was assembled from."""

    form: Any
    bcs: Sequence[Any]


def _running_in(file: str) -> Iterator[dict[str, Any]]:
    """The locals of the functions of one file that are running, innermost first.

    Reading a frame's locals keeps them alive, so only DOLFINx's own are read.
    """
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code.co_filename == file:
            yield frame.f_locals
        frame = frame.f_back


def calling_problems() -> list[weakref.ref]:
    """The problems whose methods are running. A strong reference would keep one alive for good."""
    owners = (names.get("self") for names in _running_in(dolfinx.fem.petsc.__file__))
    return [weakref.ref(p) for p in owners if isinstance(p, LinearProblem | NonlinearProblem)]


def running_newton_solver() -> dict[str, Any] | None:
    """The locals of `NewtonSolver.solve`, if that is what called PETSc."""
    module = sys.modules.get("dolfinx.nls.petsc")
    if module is None or calling_problems():
        return None
    return next(_running_in(module.__file__ or ""), None)


def is_inside_snes(pc: PETSc.PC) -> bool:
    """Whether the preconditioner serves a `SNES`, which marks the `DM` that it hands down."""
    dm = pc.getDM()
    is_marked = bool(dm) and dm.query("DMSNES") is not None
    innermost = calling_problems()[:1]
    return is_marked or any(isinstance(found(), NonlinearProblem) for found in innermost)


def is_nested(ksp: PETSc.KSP) -> bool:
    """Whether a solver is a part of another that is not a `SNES`. Each indents its parts."""
    return ksp.getTabLevel() > is_inside_snes(ksp.getPC())


def is_split(pc: PETSc.PC) -> bool:
    """Whether the preconditioner serves a block of a `fieldsplit`."""
    return "fieldsplit_" in (pc.getOptionsPrefix() or "")


def find_source(pc: PETSc.PC, problems: Sequence[weakref.ref]) -> tuple[Source, weakref.ref]:
    """The form and conditions of the preconditioner's matrix, and which of `problems` has them."""
    matrix = pc.getOperators()[1]
    for problem in filter(None, (reference() for reference in problems)):
        if not hasattr(problem, "A"):
            continue  # The NonlinearProblem of DOLFINx 0.9 has no matrix.
        is_linear = isinstance(problem, LinearProblem)
        bcs = problem.bcs if is_linear else newton_bcs(problem)
        forms = getattr(problem, "preconditioner", None), problem.a if is_linear else problem.J
        for form, whole in zip(forms, (getattr(problem, "P_mat", None), problem.A), strict=True):
            if form is not None:
                for match in _matching_blocks(form, whole, matrix, is_split(pc)):
                    return Source(match, bcs or ()), weakref.ref(problem)
    raise BDDCError(
        "No LinearProblem or NonlinearProblem has a form for this matrix. For a NewtonSolver, or "
        "a hand-built KSP or PC, call dolfinx_bddc.attach(solver, a, bcs)."
    )


def _matching_blocks(
    form: Any, whole: PETSc.Mat, matrix: PETSc.Mat, is_split: bool
) -> Iterator[Any]:
    if whole == matrix:
        yield form
    if whole == matrix or not isinstance(form, Sequence):
        return
    diagonal = [(i, row[i]) for i, row in enumerate(form) if row[i] is not None]
    if whole.getType() == "nest":
        yield from (block for i, block in diagonal if whole.getNestSubMatrix(i, i) == matrix)
    elif is_split:
        # A split of a monolithic matrix is a copy, which only its size can tell apart.
        same_size = [block for _, block in diagonal if _size(block) == matrix.getSize()[0]]
        if len(same_size) == 1:
            yield same_size[0]


def _size(form: Any) -> int:
    dofmap = form.function_spaces[0].dofmap
    return dofmap.index_map.size_global * dofmap.index_map_bs
