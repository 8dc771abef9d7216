"""The functions that users call with a solver."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ._core.communicator import collectively, private_comm
from ._core.errors import BDDCError
from ._discovery.search import Attachment
from ._fem import forms
from ._petsc.context import BDDC
from ._petsc.driver import Driver
from ._petsc.fallback import Fallback
from ._petsc.set_ups import ATTACHMENT, BOUNDED_DRIVER
from ._report import pictures
from ._report.summary import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Solver: TypeAlias = PETSc.KSP | PETSc.PC | PETSc.SNES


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


def _context_of(pc: PETSc.PC) -> BDDC:
    context = pc.getPythonContext() if pc.getType() == "python" else None
    if not isinstance(context, BDDC):
        raise BDDCError(f"This solver's preconditioner is {pc.getType()}, not dolfinx_bddc.BDDC.")
    return context


def driver_of(solver: Solver) -> Driver:
    """Find the driver of a solver that has BDDC and is set up."""
    return _context_of(pc := _pc_of(solver))._set_ups.ready_driver(pc)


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
            For a block system, a list of rows of them.
        bcs: Dirichlet conditions that the matrix must have. They need not be given.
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
    pc.setAttr(ATTACHMENT, Attachment(form, bcs, subdomains))
    pc.setAttr(BOUNDED_DRIVER, None)
    Fallback.forget(pc)
    context = BDDC()
    context.setFromOptions(pc)
    pc.setPythonContext(context)


def report(solver: Solver) -> Report:
    """Describe the last set-up and all work so far. Collective, and the same on every rank."""
    return _context_of(pc := _pc_of(solver))._set_ups.report(pc)


def plot_decomposition(
    solver: Solver, level: int = 1, *, color: str = "constraints", ax: "Axes | None" = None
) -> "Axes | None":
    """Draw the subdomains and corners of a level of a 2D problem. Collective.

    Args:
        solver: A solver that has been set up.
        level: 1 is the finest.
        color: What colours the edges: `"constraints"`, the number added, or `"indicator"`.
        ax: Where rank 0 draws. By default, on a new pyplot figure.

    Returns:
        The axes on rank 0, and None on the others.
    """
    driver = driver_of(solver)
    return pictures.plot(
        driver.row_map.space, driver.preconditioner.factors.survey(), level, color, ax
    )


def cell_functions(solver: Solver, level: int = 1) -> tuple[fem.Function, fem.Function]:
    """Make two piecewise constant functions, `subdomain` and `indicator`, for ParaView. Collective.

    They hold the label of each cell's subdomain on a level, and the largest indicator of that
    subdomain's edges and faces.
    """
    driver = driver_of(solver)
    return pictures.cell_functions(
        driver.row_map.space, driver.preconditioner.factors.survey(), level
    )
