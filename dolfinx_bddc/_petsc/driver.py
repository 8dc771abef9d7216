"""One function space's preconditioner, fed from PETSc's matrices and vectors."""

import numpy as np
from petsc4py import PETSc

from .._core.errors import BDDCError
from .._core.ranks import anywhere, collectively
from .._fem.owner import Source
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

    def update(self, source: Source, operator: PETSc.Mat, matrix: PETSc.Mat) -> None:
        space = self.space
        with collectively(space.comm):
            if not matrix.assembled:
                raise BDDCError("The matrix is not assembled. Call its `assemble()` first.")
            if matrix.getLocalSize() != (space.matrix_rows,) * 2:
                raise BDDCError(
                    f"The matrix and the form differ: the matrix is {matrix.getSize()}, and is not "
                    "laid out as the form's function space."
                )
        is_free = space.free_dofs(source.bcs)
        last = self._preconditioner
        is_same = last is not None and np.array_equal(is_free, last.finest.elements.is_free)
        del last
        if anywhere(space.comm, not is_same):
            self._preconditioner = None  # Its memory is free before the next one needs any.
            self._preconditioner = Preconditioner(self._decomposition, is_free)
        with Matrix(matrix, space, self._decomposition.team.threads) as opened:
            system = System(space, source.form, opened, is_free)
            self.preconditioner.update(system, null_space(space, operator, matrix))

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.space.adoption is None:
            self.preconditioner.apply(x.array_r, y.array_w)
            return
        result = np.empty(self.space.owned)
        self.preconditioner.apply(self.space.inward(x.array_r), result)
        y.array_w[:] = self.space.outward(result)
