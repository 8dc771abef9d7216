"""Every decision on how to factor a matrix, as one value, and the rules that change it.

`escalate` says what follows a diagnosis, and `retry` is the one loop that tries again. `carry_over`
and `fit_to` say with which strategy the next matrix starts. Nothing here touches a matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, IntEnum
from typing import TypeVar

import numpy as np

from .._core import tuning
from .._core.arrays import Floats
from .._core.diagnoses import (
    Breakdown,
    Diagnosis,
    ExcessInertia,
    IllConditioned,
    MissedTolerance,
    NegativeEnergy,
    NoRoom,
    NullVectors,
    RoundingFloor,
    SingleInDoubt,
    SingularLocalProblem,
    StaleConstraints,
    WorthFactoring,
)
from .._core.errors import BDDCError, NotConvergedError, NumericalError, precision_error
from .._core.systems import MatrixType
from .compatibility import NullSpace

T = TypeVar("T")


class Precision(Enum):
    """The precision in which factors are stored. All arithmetic is in double."""

    SINGLE = "single"
    DOUBLE = "double"


class Tightening(IntEnum):
    """How far τ is lowered from what the options say."""

    NONE = 0
    PARTLY = 1
    EXACT = 2
    """τ = 1, which gives exact factors."""


@dataclass(frozen=True)
class Strategy:
    """How a matrix is to be factored. All ranks hold the same, but for their parts of vectors."""

    matrix_type: MatrixType = MatrixType.DEFINITE
    """The type that the matrix is factored as. A definite one may be factored with signs."""
    precision: Precision = Precision.DOUBLE
    tightening: Tightening = Tightening.NONE
    is_partial: bool = False
    """Whether to keep the last factors and constraints wherever the values allow."""
    shift: float = 0.0
    """The multiple of the diagonal that is added to the matrix, against rounding."""
    corners: tuple[SingularLocalProblem, ...] = ()
    """The singular local problems whose nodes become corners, from the finest level up."""
    null_vectors: tuple[NullVectors, ...] = ()
    """The null vectors that were found in this matrix, and get fixing nodes."""
    null_space: NullSpace | None = None
    """The null space of the last matrix, which gets fixing nodes if this one has it too."""
    calm_set_ups: int = 0
    """The set-ups in a row that have had no use for the tightening."""
    exact_set_ups: int = 0
    """The set-ups, from this one on, whose factors are to be exact whatever the tightening."""
    pays_exact: bool = False
    """Whether exact factors are chosen for what they save, and not for need."""

    @property
    def is_exact(self) -> bool:
        """Whether the factors are those of a direct solver: τ = 1, in double precision."""
        return self.exact_set_ups > 0 or self.pays_exact or self.tightening is Tightening.EXACT

    @property
    def is_single(self) -> bool:
        return self.precision is Precision.SINGLE and not self.is_exact

    def afresh(self) -> "Strategy":
        """Keep no factor, constraint or added corner."""
        return replace(self, is_partial=False, corners=())

    def vectors_to_fix(self) -> Floats | None:
        """Stack the null vectors that get fixing nodes, if there are any."""
        if self.null_space:
            return self.null_space.right
        rows = [found.vectors for found in self.null_vectors if found.vectors is not None]
        return np.vstack(rows) if rows else None

    def __str__(self) -> str:
        parts = [
            ("Cholesky", "signed Cholesky", "LU")[self.matrix_type],
            f"{'single' if self.is_single else 'double'} precision",
            "exact factors" if self.is_exact else "iterating",
            "a lower threshold" * (bool(self.tightening) and not self.is_exact),
            "unchanged parts kept" * self.is_partial,
            "a shifted diagonal" * (self.shift > 0),
            "added corners" * bool(self.corners),
            "free motions held" * (self.vectors_to_fix() is not None),
        ]
        return ", ".join(filter(None, parts))


def escalate(strategy: Strategy, diagnosis: Diagnosis) -> Strategy:
    """Choose the strategy that follows a diagnosis, or raise the user's error if none is left.

    The first row that fits applies. Each row moves one decision one way, so `retry` ends.
    """
    afresh = strategy.afresh()
    is_cholesky = strategy.matrix_type is MatrixType.DEFINITE
    is_symmetric = strategy.matrix_type is not MatrixType.NONSYMMETRIC
    match diagnosis:
        # Constraints that were kept from the last matrix may be to blame.
        case Breakdown() | SingularLocalProblem(level=1) if strategy.is_partial:
            return afresh
        case StaleConstraints():
            return afresh

        # A subdomain that can still move gets corners. The levels above it start over.
        case SingularLocalProblem(level=level) if _may_add_corners(strategy, level):
            below = (added for added in strategy.corners if added.level <= level)
            return replace(strategy, corners=(*below, diagnosis))
        case SingularLocalProblem():
            return escalate(strategy, Breakdown("a subdomain whose corners are fixed"))

        # Cholesky breaks down on rounding, on a singular matrix and on an indefinite one.
        # A tiny shift gets past the first two, which the factors can then tell apart.
        case Breakdown(has_indefinite_subdomain=False) if is_cholesky and not _is_shifted(strategy):
            return replace(afresh, shift=tuning.ROUNDING_SHIFT)
        case Breakdown() | NegativeEnergy() if is_cholesky:
            return replace(afresh, matrix_type=MatrixType.INDEFINITE, shift=0.0)

        # After a miss, the factors give up one way after another of differing from the matrix.
        case MissedTolerance(is_stale=True):
            return afresh
        case MissedTolerance() if strategy.is_exact and strategy.is_partial:
            return afresh
        case SingleInDoubt() | MissedTolerance(has_many_negative_modes=False) if strategy.is_single:
            return replace(afresh, precision=Precision.DOUBLE)
        case MissedTolerance(is_symmetrised=True) if is_symmetric:
            return replace(afresh, matrix_type=MatrixType.NONSYMMETRIC, shift=0.0)
        case MissedTolerance(is_exact_affordable=True) | RoundingFloor() if not strategy.is_exact:
            return replace(afresh, precision=Precision.DOUBLE, exact_set_ups=tuning.PATIENCE)
        case MissedTolerance(has_fields=True) if is_symmetric:
            return replace(afresh, matrix_type=MatrixType.NONSYMMETRIC, shift=0.0)

        # Exact factors are bought once iterating has cost as much, if there is memory for them.
        case WorthFactoring() if not strategy.is_exact:
            return replace(afresh, pays_exact=True)
        case NoRoom() if strategy.is_exact:
            tightening = min(strategy.tightening, Tightening.PARTLY)
            return replace(afresh, pays_exact=False, exact_set_ups=0, tightening=tightening)

        # Each mode of negative energy costs iterations, unless more constraints capture it.
        case ExcessInertia() if tightening_for(diagnosis) > strategy.tightening:
            return replace(afresh, tightening=tightening_for(diagnosis))

        # Null vectors get fixing nodes. If the last matrix's are too few, all are found anew.
        case NullVectors() if strategy.null_space:
            return replace(afresh, null_space=None, shift=0.0)
        case NullVectors(vectors=np.ndarray()) if _may_fix_more(strategy):
            return replace(afresh, null_vectors=(*strategy.null_vectors, diagnosis), shift=0.0)
    raise _error(strategy, diagnosis)


def retry(
    attempt: Callable[[Strategy], T | Diagnosis],
    strategy: Strategy,
    announce: Callable[[Strategy, Diagnosis], None] = lambda *_: None,
) -> T:
    """Make attempts with one strategy after another, until one gives a result or none is left."""
    while isinstance(result := attempt(strategy), Diagnosis):
        strategy = escalate(strategy, result)
        announce(strategy, result)
    return result


def first_strategy(unknowns: int) -> Strategy:
    """Choose the strategy for a first matrix, and for one with other Dirichlet dofs."""
    is_large = unknowns >= tuning.SINGLE_FROM
    return Strategy(precision=Precision.SINGLE if is_large else Precision.DOUBLE)


def carry_over(strategy: Strategy, looked_like: MatrixType, excess_inertia: int) -> Strategy:
    """Choose what the next matrix starts from, after a success. It is likely to be much the same.

    `looked_like` is the type that the matrix's entries showed, before it was factored.
    """
    would_break_down = looked_like is MatrixType.DEFINITE and excess_inertia > 0
    calm_set_ups = 0 if excess_inertia else strategy.calm_set_ups + 1
    is_calm = calm_set_ups >= tuning.PATIENCE
    return Strategy(
        matrix_type=MatrixType.INDEFINITE if would_break_down else MatrixType.DEFINITE,
        precision=strategy.precision,
        tightening=Tightening.NONE if is_calm else strategy.tightening,
        is_partial=True,
        corners=tuple(added for added in strategy.corners if added.level == 1),
        null_space=strategy.null_space,
        calm_set_ups=0 if is_calm else calm_set_ups,
        exact_set_ups=max(0, strategy.exact_set_ups - 1),
        pays_exact=strategy.pays_exact,
    )


def fit_to(strategy: Strategy, looks_like: MatrixType) -> Strategy:
    """Adjust a strategy that was carried over to the type that the new matrix's entries show."""
    if (matrix_type := max(strategy.matrix_type, looks_like)) is MatrixType.DEFINITE:
        return replace(strategy, tightening=Tightening.NONE)
    return replace(strategy, matrix_type=matrix_type)


def tightening_for(inertia: ExcessInertia) -> Tightening:
    """Choose how far to lower τ. Each mode of negative energy may leave an eigenvalue near 0."""
    return Tightening.EXACT if inertia.is_exact_affordable else Tightening.PARTLY


def _is_shifted(strategy: Strategy) -> bool:
    return strategy.shift >= tuning.ROUNDING_SHIFT


def _may_add_corners(strategy: Strategy, level: int) -> bool:
    return sum(added.level == level for added in strategy.corners) < tuning.MOST_CORNER_REPAIRS


def _may_fix_more(strategy: Strategy) -> bool:
    return len(strategy.null_vectors) < tuning.MOST_NULL_SEARCHES


def _error(strategy: Strategy, diagnosis: Diagnosis) -> BDDCError:
    """Word the diagnosis that no strategy answers."""
    match diagnosis:
        case MissedTolerance() if strategy.is_exact:
            return NotConvergedError(
                "The matrix is singular, or too near to it for double precision."
            )
        case MissedTolerance(has_many_negative_modes=True):
            return NotConvergedError(
                "The matrix has too many modes of negative energy to iterate, as far above a "
                "resonance. Exact factors would solve it: raise pc_bddc_exact_memory."
            )
        case MissedTolerance():
            return NotConvergedError(
                "The matrix may be nearly singular, or need more constraints: try a lower "
                "pc_bddc_adaptive_threshold."
            )
        case NullVectors(message=message):
            return NumericalError(message)
        case _ if strategy.null_vectors and strategy.null_vectors[0].is_certain:
            return NumericalError(strategy.null_vectors[0].message)  # Supports come first.
        case Breakdown(where=where):
            return precision_error(f"in {where}")
        case IllConditioned(place=place):
            return precision_error(place)
    return precision_error()
