"""Which forms and conditions can be used."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from .._core.errors import BDDCError
from .versions import signature, unwrapped


def check_arguments(form: object, bcs: Sequence[object]) -> None:
    if not isinstance(form, ufl.Form | fem.Form):
        raise BDDCError(f"`a` must be a UFL form or a compiled one, not {type(form).__name__}.")
    for bc in bcs:
        if not type(unwrapped(bc)).__name__.startswith("DirichletBC"):
            raise BDDCError(f"`bcs` must hold Dirichlet conditions, not {type(bc).__name__}.")


def compiled(form: ufl.Form | fem.Form) -> fem.Form:
    return fem.form(form) if isinstance(form, ufl.Form) else form


def check_form(form: fem.Form) -> None:
    """Refuse a form that is not a sum of cell matrices on one space."""
    if form.rank != 2:
        raise BDDCError("`a` must be a bilinear form.")
    if form.dtype != np.float64:
        raise BDDCError(f"A form of type {form.dtype} is not supported. Use float64.")
    if fem.IntegralType.interior_facet in form.integral_types:
        raise BDDCError(
            "Interior facet integrals (dS) are not supported: they couple subdomains. Use "
            "continuous elements, or another preconditioner."
        )
    test, trial = map(unwrapped, form.function_spaces)
    if not (test.mesh is trial.mesh and signature(test.element) == signature(trial.element)):
        raise BDDCError("The form is not symmetric: its test and trial spaces differ.")
    if test.mesh.topology.dim == 0 or any(len(t) > 1 for t in test.mesh.topology.entity_types[-1:]):
        raise BDDCError("A mesh of points, or of several kinds of cell, is not supported.")
    if test.element.needs_dof_transformations:
        raise BDDCError("Elements with dof transformations are not supported. Use Lagrange.")
