"""Which forms and conditions can be used."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from .._core.errors import BDDCError
from .versions import signature, unwrapped


class Forms(NamedTuple):
    """A bilinear form, or a table of them for a block system."""

    spaces: list[Any]
    """Of each row of blocks."""
    is_global: list[bool]
    """Whether each is a Real space."""
    blocks: list[tuple[int, int, fem.Form]]
    """Those between the other spaces, each after its row and column among those."""

    @property
    def dimension(self) -> int:
        return self.spaces[self.is_global.index(False)].mesh.topology.dim

    def has_spaces(self, spaces: list[Any]) -> bool:
        return list(map(id, spaces)) == list(map(id, self.spaces))


def _is_table(form: object) -> bool:
    return isinstance(form, Sequence) and all(isinstance(row, list | tuple) for row in form)


def check_arguments(form: Any, bcs: Sequence[object]) -> None:
    for block in [b for row in form for b in row if b is not None] if _is_table(form) else [form]:
        if not isinstance(block, ufl.Form | fem.Form):
            raise BDDCError(
                "`a` must be a UFL form or a compiled one, or a list of rows of them, not "
                f"{type(block).__name__}."
            )
    for bc in bcs:
        if not type(unwrapped(bc)).__name__.startswith("DirichletBC"):
            raise BDDCError(f"`bcs` must hold Dirichlet conditions, not {type(bc).__name__}.")


def compiled(form: Any) -> Any:
    if isinstance(form, Sequence):
        return [compiled(part) for part in form]
    return fem.form(form) if isinstance(form, ufl.Form) else form


def checked(form: Any) -> Forms:
    """Refuse what is not a sum of cell matrices on one mesh."""
    table = form if isinstance(form, Sequence) else [[form]]
    if not table or any(len(row) != len(table) for row in table):
        raise BDDCError("`a` must have as many blocks in each row as it has rows.")
    blocks = [(i, j, b) for i, row in enumerate(table) for j, b in enumerate(row) if b is not None]
    found: dict[int, Any] = {}
    for i, j, block in blocks:
        _check_form(block)
        for number, space in zip((i, j), map(unwrapped, block.function_spaces), strict=True):
            first = found.setdefault(number, space)
            if first.mesh is not space.mesh or signature(first.element) != signature(space.element):
                raise BDDCError("The form's test and trial spaces differ, which is not supported.")
    if len(found) < len(table):
        raise BDDCError("`a` has a row and a column with no form at all.")
    spaces = [found[number] for number in range(len(table))]
    is_global = [space.dofmap.index_map.size_global == 1 for space in spaces]
    is_global[0] &= not all(is_global)
    for space in (space for space, flag in zip(spaces, is_global, strict=True) if not flag):
        _check_space(space, spaces[is_global.index(False)].mesh)
    place = (np.cumsum(np.logical_not(is_global)) - 1).tolist()
    blocks = [(place[i], place[j], b) for i, j, b in blocks if not (is_global[i] or is_global[j])]
    return Forms(spaces, is_global, blocks)


def _check_form(form: fem.Form) -> None:
    if form.rank != 2:
        raise BDDCError("`a` must be a bilinear form.")
    if form.dtype != np.float64:
        raise BDDCError(f"A form of type {form.dtype} is not supported. Use float64.")
    if fem.IntegralType.interior_facet in form.integral_types:
        raise BDDCError(
            "Interior facet integrals (dS) are not supported: they couple subdomains. Use "
            "continuous elements, or another preconditioner."
        )


def _check_space(space: Any, mesh: Any) -> None:
    if space.mesh is not mesh:
        raise BDDCError(
            "Fields on different meshes are not supported. Use a fieldsplit preconditioner, with "
            "BDDC on a block."
        )
    if mesh.topology.dim == 0 or any(len(t) > 1 for t in mesh.topology.entity_types[-1:]):
        raise BDDCError("A mesh of points, or of several kinds of cell, is not supported.")
    if space.element.needs_dof_transformations:
        raise BDDCError("Elements with dof transformations are not supported. Use Lagrange.")
