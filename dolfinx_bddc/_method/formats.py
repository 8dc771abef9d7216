"""How a matrix is factored, and which way its factors are used."""

from typing import NamedTuple


class FactorFormat(NamedTuple):
    """By default, Cholesky's way. See `_linalg/signed.py` for the others."""

    is_single: bool = False
    halves: int = 1
    signs: tuple[float, ...] = ()
    """The likely sign of each field's pivots, unless all must be positive."""
    may_be_definite: bool = False
    """Whether the signs may have to be dropped, which PETSc's coarse solver cannot do."""
    strictness: float = 1.0
    """What τ − 1 is divided by."""


class SolveMode(NamedTuple):
    is_transposed: bool = False
    has_signs: bool = True
    """Without them, a symmetric preconditioner is definite."""

    @property
    def lower(self) -> int:
        """The half that a solve starts with, of one or two."""
        return 0 if self.is_transposed else -1

    @property
    def upper(self) -> int:
        return -1 if self.is_transposed else 0
