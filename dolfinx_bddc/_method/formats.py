"""How a matrix is factored, and which way its factors are applied."""

from typing import NamedTuple


class FactorFormat(NamedTuple):
    """The kind of factors that all levels make. The default is Cholesky in double precision."""

    is_single: bool = False
    """Whether weights and local factors are stored in single precision."""
    halves: int = 1
    """The triangles that are stored: one of a symmetric matrix, and two of any other."""
    signs: tuple[float, ...] = ()
    """The likely sign of each field's pivots (`_linalg/signed.py`). Cholesky has none."""
    may_be_definite: bool = False
    """Whether the signs may have to be dropped later, which PETSc's coarse solver cannot do."""


class SolveMode(NamedTuple):
    """The variant of the factors Vᵀ Σ U that one application uses."""

    is_transposed: bool = False
    has_signs: bool = True
    """False drops Σ, which makes a symmetric preconditioner definite."""

    @property
    def lower(self) -> int:
        """The index of the half that the forward substitution uses."""
        return 0 if self.is_transposed else -1

    @property
    def upper(self) -> int:
        """The index of the half that the back substitution uses."""
        return -1 if self.is_transposed else 0
