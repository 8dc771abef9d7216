"""One function space's preconditioner, fed from PETSc's matrices and vectors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._core.arrays import Floats
from .._core.errors import BDDCError
from .._core.ranks import anywhere, collectively
from .._fem.forms import Forms
from .._fem.space import Space
from .._fem.system import System
from .._method.decomposition import Decomposition
from .._method.preconditioner import Preconditioner
from .._method.settings import Settings
from .matrix import Matrix, null_space


class Driver:
    """It keeps no PETSc object of the user's."""

    def __init__(self, space: Space, subdomains: object, settings: Settings) -> None:
        self.space, self._decomposition = space, Decomposition(space, subdomains, settings)
        self._preconditioner: Preconditioner | None = None

    @property
    def preconditioner(self) -> Preconditioner:
        """That of the last update."""
        assert self._preconditioner is not None
        return self._preconditioner

    def update(
        self, forms: Forms, bcs: Sequence[Any], pc: PETSc.PC, needs_definite: bool | None
    ) -> bool:
        """As `Preconditioner.update`."""
        space, (operator, matrix) = self.space, pc.getOperators()
        with collectively(space.comm):
            if not matrix.assembled:
                raise BDDCError("The matrix is not assembled. Call its `assemble()` first.")
            if matrix.getLocalSize() != (space.matrix_rows,) * 2:
                raise BDDCError(
                    f"The matrix and the form differ: the matrix is {matrix.getSize()}, and is not "
                    "laid out as the form's function space."
                )
        is_free = space.free_dofs(bcs)
        last = self._preconditioner
        is_same = last is not None and np.array_equal(is_free, last.is_free)
        del last
        if anywhere(space.comm, not is_same):
            self._preconditioner = None  # Its memory is free before the next one needs any.
            self._preconditioner = Preconditioner(self._decomposition, is_free)
        with Matrix(matrix, space, self._decomposition.team.threads) as opened:
            system, null = (
                System(space, forms, opened, is_free),
                null_space(space, operator, matrix),
            )
            return self.preconditioner.update(system, null, opened.border, needs_definite)

    def apply(self, r: Floats, u: Floats, is_transposed: bool) -> None:
        if self.space.is_as_given:
            self.preconditioner.apply(r, u, is_transposed)
        else:
            r = self.space.inward(r)
            self.preconditioner.apply(r, result := np.empty_like(r), is_transposed)
            u[:] = self.space.outward(result)

    def solve(self, r: Floats, is_transposed: bool) -> Floats:
        self.apply(r, u := np.empty_like(r), is_transposed)
        return u
