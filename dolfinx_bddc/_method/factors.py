"""The factors of a whole matrix, which can be brought up to date with its next values.

There are two kinds: `multilevel.py` has the preconditioner, and `exact.py` its limit at τ = 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats, Ints
from .._core.diagnoses import Breakdown, SingularLocalProblem
from .._core.elements import Fields
from .._core.systems import ElementRequest
from .checksums import Checksums
from .fixing import FixedMatrix, FixingNodes
from .formats import FactorFormat, SolveMode
from .hierarchy import LevelChoices
from .problem import Space
from .survey import LevelSurvey
from .waves import Refactorisation

Inverse = Callable[[Floats, bool], Floats]
"""Gives M⁻¹ r for an owned vector r, or M⁻ᵀ r if its second argument is true."""


class Screening(NamedTuple):
    """What the pivots show, and the response to a random load."""

    may_be_singular: bool
    condition: float
    """A rough condition number of the matrix, scaled by its diagonal."""

    @classmethod
    def of_response(cls, work: float, weight: float, has_signs: bool, pivot: float) -> "Screening":
        """Judge by the response u to a random load g, given uᵀ g and uᵀ diag(σ) u.

        `pivot` is the smallest relative one among the unknowns that were not loaded. A tiny one
        may be mere contrast, so it leaves the condition number to the closer look that follows.
        """
        is_firm = (abs(work) if has_signs else work) >= tuning.SOFT_ENERGY * weight
        is_tiny, condition = pivot < tuning.TINY_PIVOT, weight / abs(work) if work else 1.0
        condition = condition if is_tiny else max(condition, 1 / pivot)
        return cls(bool(is_tiny or not is_firm), float(condition))


class Factors(ABC):
    """Factors, with the Dirichlet rows that they leave out, on owned vectors. All is collective.

    Attributes:
        fixing: The springs that were factored with the matrix.
        has_exact_interiors: Whether the interiors' factors are those of the user's matrix, to
            rounding. Only then may an iteration stay on the interface.
        excess_inertia: About how many modes have energy of the sign that their field does not.
        condition: A rough condition number of the matrix, scaled by its diagonal.
        interface_size: The unknowns, on all ranks, that an iteration has to find.
        has_drifted: Whether some constraints were chosen for other values than the present ones.
        diagonal: That of the matrix, where it is small beside the factors, and so is kept.
    """

    checksums: Checksums
    """The record of the values that were factored."""

    def __init__(self, space: Space, is_free: Flags, factor_format: FactorFormat) -> None:
        self.space, self.comm, self.factor_format = space, space.comm, factor_format
        self._is_free = is_free[: space.owned]
        self._dirichlet = np.flatnonzero(~self._is_free)
        self._dirichlet_diagonal = np.ones(len(self._dirichlet))
        self.fixing, self.has_exact_interiors, self.excess_inertia = FixingNodes(), False, 0
        self.condition, self.interface_size, self.has_drifted = np.inf, 0, False
        self.diagonal: Floats | None = None

    @abstractmethod
    def select(self, checksums: Ints, magnitudes: Floats, is_partial: bool) -> Refactorisation:
        """Pick all parts, or those that a new matrix calls for, and record that matrix."""

    @abstractmethod
    def request(self, redone: Refactorisation) -> ElementRequest:
        """Name the element matrices that are needed to factor some parts."""

    def update(
        self,
        matrix: FixedMatrix,
        redone: Refactorisation,
        choices: LevelChoices,
        shift: float = 0.0,
    ) -> Breakdown | SingularLocalProblem | None:
        """Factor some parts of `matrix + shift diag(σ)`, or say why that cannot be done."""
        self._dirichlet_diagonal = matrix.system.diagonal[self._dirichlet]
        self.fixing, self.condition = matrix.fixing, np.inf
        return self._factor(matrix, redone, choices, shift)

    def apply(self, r: Floats, u: Floats, mode: SolveMode) -> None:
        """Apply the preconditioner: u = M⁻¹ r."""
        self._solve(r, u, mode)
        u[..., self._dirichlet] = r[..., self._dirichlet] / self._dirichlet_diagonal

    def inverse(self, has_signs: bool = True) -> Inverse:
        """Give the preconditioner as a function that returns a new vector."""

        def solve(r: Floats, is_transposed: bool) -> Floats:
            self.apply(r, u := np.empty_like(r), SolveMode(is_transposed, has_signs))
            return u

        return solve

    @abstractmethod
    def screen(self, fields: Fields) -> Screening:
        """Look cheaply, with wide margins, for a tiny pivot or a soft mode."""

    @property
    def interface_rows(self) -> Ints:
        """The owned dofs on the interface that an iteration may stay on."""
        return np.empty(0, np.int64)

    @property
    @abstractmethod
    def has_negative_interior(self) -> bool:
        """Whether an interior on this rank has a negative pivot, which proves it of the matrix."""

    @abstractmethod
    def survey(self) -> list[LevelSurvey]:
        """Describe the decomposed levels, finest first."""

    def _relative_pivot(self, pivots: list[Floats], fields: Fields) -> float:
        """Find the least pivot over its rank's stiffest entry. Signed pivots come scaled."""
        sizes = fields.magnitudes
        # Python's own floats overflow without a warning.
        stiffest = 1.0 if fields.signs else float(sizes.max(initial=0.0, where=self._is_free))
        smallest = float(min(part.min(initial=np.inf) for part in pivots))
        return self.comm.allreduce(smallest / stiffest if stiffest else np.inf, min)

    @abstractmethod
    def _factor(
        self, matrix: FixedMatrix, redone: Refactorisation, choices: LevelChoices, shift: float
    ) -> Breakdown | SingularLocalProblem | None: ...

    @abstractmethod
    def _solve(self, r: Floats, u: Floats, mode: SolveMode) -> None:
        """Do `apply` for all but the Dirichlet rows."""
