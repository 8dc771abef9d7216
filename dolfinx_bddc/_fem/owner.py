"""Finding the DOLFINx problem that a preconditioner belongs to, from the calls that led to it."""

import sys
import weakref
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any, NamedTuple

import dolfinx.fem.petsc
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from .._errors import BDDCError
from .versions import newton_bcs


class Source(NamedTuple):
    """What a matrix was assembled from."""

    form: Any
    bcs: Sequence[Any]


def calling_problems() -> list[weakref.ref]:
    """The problems whose methods are running. A strong reference would keep one alive for good."""
    found = []
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        # Reading `f_locals` keeps a frame's locals alive, so only DOLFINx's own are read.
        if frame.f_code.co_filename == dolfinx.fem.petsc.__file__:
            problem = frame.f_locals.get("self")
            if isinstance(problem, LinearProblem | NonlinearProblem):
                found.append(weakref.ref(problem))
        frame = frame.f_back
    return found


def is_inside_newton(pc: PETSc.PC) -> bool:
    """Whether the preconditioner serves a `SNES`, which marks the `DM` that it hands down."""
    dm = pc.getDM()
    is_marked = bool(dm) and dm.query("DMSNES") is not None
    innermost = calling_problems()[:1]
    return is_marked or any(isinstance(found(), NonlinearProblem) for found in innermost)


def find_source(pc: PETSc.PC, problems: Sequence[weakref.ref]) -> Source:
    """The form and conditions, among those of `problems`, of the preconditioner's matrix."""
    matrix, is_split = pc.getOperators()[1], "fieldsplit_" in (pc.getOptionsPrefix() or "")
    for problem in filter(None, (reference() for reference in problems)):
        is_linear = isinstance(problem, LinearProblem)
        bcs = problem.bcs if is_linear else newton_bcs(problem)
        forms = problem.preconditioner, problem.a if is_linear else problem.J
        for form, whole in zip(forms, (problem.P_mat, problem.A), strict=True):
            if form is not None:
                for match in _matching_blocks(form, whole, matrix, is_split):
                    return Source(match, bcs or ())
    raise BDDCError(
        "No LinearProblem or NonlinearProblem has a form for this matrix. For a hand-built KSP or "
        "PC, call dolfinx_bddc.attach(solver, a, bcs)."
    )


def _matching_blocks(
    form: Any, whole: PETSc.Mat, matrix: PETSc.Mat, is_split: bool
) -> Iterator[Any]:
    if not isinstance(form, Sequence):
        if whole == matrix:
            yield form
        return
    diagonal = [(i, row[i]) for i, row in enumerate(form) if row[i] is not None]
    if whole == matrix and len(form) > 1:
        raise BDDCError(
            "A whole block system is not supported, and a saddle point is not positive definite. "
            "Use a fieldsplit preconditioner, with BDDC on the displacement block."
        )
    if whole.getType() == "nest":
        yield from (block for i, block in diagonal if whole.getNestSubMatrix(i, i) == matrix)
    elif is_split or whole == matrix:
        # A split of a monolithic matrix is a copy, which only its size can tell apart.
        same_size = [block for _, block in diagonal if _size(block) == matrix.getSize()[0]]
        if len(same_size) == 1:
            yield same_size[0]


def _size(form: Any) -> int:
    dofmap = form.function_spaces[0].dofmap
    return dofmap.index_map.size_global * dofmap.index_map_bs
