"""Global unknowns, such as multipliers on a Real space, as a border around the matrix K.

They would make every subdomain a neighbour of one corner. Instead, with M⁻¹ standing for K⁻¹,

    [K C; R D] [u; λ] = [r; g]   gives   λ = (D − R M⁻¹ C)⁻¹ (g − R M⁻¹ r),   u = M⁻¹ r − M⁻¹ C λ.

K alone is often singular, so M is made for K with a spring σ at some fixing nodes E. One more
unknown for each, with −E as its row and column and 1 / σ on the diagonal, takes the spring out.
"""

import numpy as np
import scipy.linalg

from .._core import tuning
from .._core.arrays import Floats
from .._core.communicator import Communicator
from .._core.errors import NumericalError
from .._core.matrices import Border
from .._core.ranks import before, total
from .._core.systems import Classification, MatrixType
from .factors import Inverse
from .fixing import FixingNodes


class Bordering:
    """The preconditioner of the bordered matrix. All its work is collective.

    Its vectors have the owned dofs, and then all global unknowns.

    Attributes:
        classification: The type of the border's Schur complement D − R M⁻¹ C.
        weights: The root of each global unknown's pivot.
    """

    def __init__(
        self, comm: Communicator, border: Border, fixing: FixingNodes, solve: Inverse
    ) -> None:
        self._comm, self._solve, self._count = comm, solve, len(border.corner)
        numbers = before(comm, len(fixing.dofs)) + np.arange(len(fixing.dofs))
        picks = np.zeros((comm.allreduce(len(numbers)), border.rows.shape[1]))
        picks[numbers, fixing.dofs], compliances = -1.0, np.zeros(len(picks))
        compliances[numbers] = 1 / fixing.springs
        self._sides = np.vstack([border.columns, picks]), np.vstack([border.rows, picks])
        self._corner = border.corner
        self._responses: dict[bool, Floats] = {}
        corner = scipy.linalg.block_diag(border.corner, np.diag(total(comm, compliances)))
        updates = total(comm, self._sides[1] @ self._response(False).T)
        sizes = np.sqrt(np.abs(corner.diagonal()) + np.abs(updates.diagonal()))
        sizes = np.where(sizes > 0, sizes, 1.0)
        scale, self.weights = np.outer(1 / sizes, 1 / sizes), sizes[: self._count]
        schur = scale * (corner - updates)
        if not (
            np.isfinite(schur).all() and scipy.linalg.svdvals(schur)[-1] > tuning.BORDER_SINGULAR
        ):
            raise NumericalError(
                "The matrix is singular: the global multipliers repeat each other or the supports, "
                "or leave a motion free."
            )
        self._inverse = scale * np.linalg.inv(schur)
        self.classification = Classification()
        if not np.allclose(schur, schur.T, rtol=0, atol=tuning.BORDER_ASYMMETRY):
            self.classification = Classification(MatrixType.NONSYMMETRIC, "in its global unknowns")
        elif np.linalg.eigvalsh(schur)[0] <= 0:
            self.classification = Classification(MatrixType.INDEFINITE, "it has global multipliers")

    def is_of(self, border: Border) -> bool:
        """Tell whether a border is the one that this was made for, on this rank."""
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
        """Find the rows of (M⁻¹ C)ᵀ, or for the transpose those of (M⁻ᵀ Rᵀ)ᵀ, once."""
        if is_transposed not in self._responses:
            found = [self._solve(column, is_transposed) for column in self._sides[is_transposed]]
            self._responses[is_transposed] = np.array(found)
        return self._responses[is_transposed]
