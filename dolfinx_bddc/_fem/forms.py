"""Forms and function spaces as we take them, and the checks of what is supported."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from .._core.arrays import Floats, Ints
from .._core.errors import BDDCError
from .versions import signature, unwrapped


class Term(NamedTuple):
    """A multiple of a form. Its row and column count the blocks that are not of Real spaces."""

    row: int
    column: int
    form: fem.Form
    factor: float = 1.0


class Constraint(NamedTuple):
    """The multi-point constraints of one function space, in its local dofs."""

    space: Any
    """The function space, with the masters as further ghosts."""
    slaves: Ints
    """The slave of each entry of `masters` and `coefficients`."""
    masters: Ints
    coefficients: Floats
    all_slaves: Ints
    dirichlet: Ints
    """The dofs under a Dirichlet condition, which holds a master in its own cells alone."""


class Spaces(NamedTuple):
    """The function spaces whose dofs a matrix's rows stand for."""

    blocks: list[Any]
    """The function space of each block of rows."""
    constraints: tuple[Constraint | None, ...] = ()
    """The multi-point constraints of each block, if some block has any."""

    @property
    def is_global(self) -> list[bool]:
        """Whether each block is a Real space, whose unknowns are global."""
        flags = [space.dofmap.index_map.size_global == 1 for space in self.blocks]
        return [flags[0] and not all(flags), *flags[1:]]

    @property
    def ordinary(self) -> list[Any]:
        """The blocks that are not Real spaces."""
        return [space for space, flag in zip(self.blocks, self.is_global, strict=True) if not flag]

    @property
    def dimension(self) -> int:
        return self.ordinary[0].mesh.topology.dim

    def check(self) -> None:
        """Refuse spaces that are not supported."""
        for space in self.ordinary:
            _check_space(space, self.ordinary[0].mesh)

    def equals(self, other: "Spaces") -> bool:
        """Tell whether two lists number the same dofs, with the same constraints, on this rank."""
        if (len(self.blocks), len(self.constraints)) != (len(other.blocks), len(other.constraints)):
            return False
        return all(map(are_alike, self.blocks, other.blocks)) and all(
            one is two or (one and two and all(map(np.array_equal, one[1:], two[1:])))
            for one, two in zip(self.constraints, other.constraints, strict=True)
        )


def size_of(space: Any, is_global: bool = True) -> int:
    """Count the dofs of a function space, on all ranks or those that this one owns."""
    index_map = space.dofmap.index_map
    nodes = index_map.size_global if is_global else index_map.size_local
    return nodes * space.dofmap.index_map_bs


def are_alike(one: Any, other: Any) -> bool:
    """Tell whether two function spaces number the same dofs in the same way, on this rank."""
    return one is other or (
        have_same_cell_dofs(one, other)
        and np.array_equal(one.dofmap.index_map.ghosts, other.dofmap.index_map.ghosts)
    )


def have_same_cell_dofs(one: Any, other: Any) -> bool:
    """Tell whether two function spaces agree on each cell. Either may have further ghosts."""
    return (
        one.mesh is other.mesh
        and signature(one.element) == signature(other.element)
        and np.array_equal(one.dofmap.map(), other.dofmap.map())
    )


def _is_table(form: object) -> bool:
    return isinstance(form, Sequence) and all(isinstance(row, list | tuple) for row in form)


def check_arguments(form: Any, bcs: Sequence[object]) -> None:
    """Refuse arguments of `attach` that are not forms or Dirichlet conditions."""
    for block in [b for row in form for b in row if b is not None] if _is_table(form) else [form]:
        if not isinstance(block, ufl.Form | fem.Form):
            raise BDDCError(
                "`a` must be a UFL form or a compiled one (`fem.Form`), or a list of rows of them, "
                f"not {type(block).__name__}."
            )
    for bc in bcs:
        if not type(unwrapped(bc)).__name__.startswith("DirichletBC"):
            raise BDDCError(f"`bcs` must hold Dirichlet conditions, not {type(bc).__name__}.")


def compiled(form: Any) -> Any:
    """Compile a UFL form, or each one in a table of forms."""
    if isinstance(form, Sequence):
        return [compiled(part) for part in form]
    return fem.form(form) if isinstance(form, ufl.Form) else form


def checked(form: Any) -> tuple[Spaces, list[Term]]:
    """Split a form or a table of them into spaces and terms. Refuse what is not supported."""
    table = form if isinstance(form, Sequence) else [[form]]
    if not table or any(len(row) != len(table) for row in table):
        raise BDDCError("`a` must have as many blocks in each row as it has rows.")
    blocks = [(i, j, b) for i, row in enumerate(table) for j, b in enumerate(row) if b is not None]
    found: dict[int, Any] = {}
    for i, j, block in blocks:
        check_form(block)
        for number, space in zip((i, j), map(unwrapped, block.function_spaces), strict=True):
            first = found.setdefault(number, space)
            if first.mesh is not space.mesh or signature(first.element) != signature(space.element):
                raise BDDCError("The form's test and trial spaces differ, which is not supported.")
    if len(found) < len(table):
        raise BDDCError("`a` has a row and a column with no form at all.")
    spaces = Spaces([found[number] for number in range(len(table))])
    spaces.check()
    is_global = spaces.is_global
    place = (np.cumsum(np.logical_not(is_global)) - 1).tolist()
    return spaces, [
        Term(place[i], place[j], b) for i, j, b in blocks if not (is_global[i] or is_global[j])
    ]


def check_form(form: fem.Form) -> None:
    """Refuse a compiled form that is not a sum of real cell matrices."""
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
