"""Global unknowns, such as multipliers on a Real space, as a border around the matrix K.

They would make every subdomain a neighbour of one corner. Instead, with M⁻¹ standing for K⁻¹,

    [K C; R D] [u; λ] = [r; g]   gives   λ = (D − R M⁻¹ C)⁻¹ (g − R M⁻¹ r),   u = M⁻¹ r − M⁻¹ C λ.

K alone is often singular, so M is made for K with a spring σ at some dofs E. One more unknown for
each, with −E as its row and column and 1 / σ on the diagonal, takes the spring out again.
"""

from mpi4py import MPI

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._core.arrays import Floats
from .._core.errors import NumericalError
from .._core.matrices import Border
from .._core.ranks import before, total
from .motions import Pins

Solve = Callable[[Floats, bool], Floats]
"""M⁻¹ r, or given True, its transpose's."""


class Bordering:
    """Its vectors have the owned dofs, and then all global unknowns."""

    def __init__(self, comm: MPI.Intracomm, border: Border, pins: Pins, solve: Solve) -> None:
        self._comm, self._solve, self._count = comm, solve, len(border.corner)
        numbers = before(comm, len(pins.dofs)) + np.arange(len(pins.dofs))
        picks = np.zeros((comm.allreduce(len(numbers)), border.rows.shape[1]))
        picks[numbers, pins.dofs], compliances = -1.0, np.zeros(len(picks))
        compliances[numbers] = 1 / pins.springs
        self._sides = np.vstack([border.columns, picks]), np.vstack([border.rows, picks])
        self._corner = border.corner
        self._responses: dict[bool, Floats] = {}
        corner = scipy.linalg.block_diag(border.corner, np.diag(total(comm, compliances)))
        updates = total(comm, self._sides[1] @ self._response(False).T)
        sizes = np.sqrt(np.abs(corner.diagonal()) + np.abs(updates.diagonal()))
        scale = np.outer(*[1 / np.where(sizes > 0, sizes, 1.0)] * 2)
        schur = scale * (corner - updates)
        if not (np.isfinite(schur).all() and scipy.linalg.svdvals(schur)[-1] > 1e-15):
            raise NumericalError(
                "The matrix is singular: the global multipliers repeat each other or the supports, "
                "or leave a motion free."
            )
        self._inverse = scale * np.linalg.inv(schur)
        self.is_symmetric = np.allclose(schur, schur.T, rtol=0, atol=1e-6)
        self.is_definite = self.is_symmetric and np.linalg.eigvalsh(schur)[0] > 0

    def is_of(self, border: Border) -> bool:
        ours = *(side[: self._count] for side in self._sides), self._corner
        return all(map(np.array_equal, ours, border))

    def apply(self, r: Floats, u: Floats, is_transposed: bool) -> None:
        inner = self._solve(r[: -self._count], is_transposed)
        residual = -total(self._comm, self._sides[not is_transposed] @ inner)
        residual[: self._count] += r[-self._count :]
        values = (self._inverse.T if is_transposed else self._inverse) @ residual
        u[: -self._count] = inner - values @ self._response(is_transposed)
        u[-self._count :] = values[: self._count]

    def _response(self, is_transposed: bool) -> Floats:
        """The rows of (M⁻¹ C)ᵀ."""
        if is_transposed not in self._responses:
            found = [self._solve(column, is_transposed) for column in self._sides[is_transposed]]
            self._responses[is_transposed] = np.array(found)
        return self._responses[is_transposed]
