"""The user's choices, as the method takes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from .._core.arrays import Floats
from .._core.elements import Elements
from .._core.matrices import ElementMatrices
from .._decomposition.partition import GraphPartitioner
from .formats import SolveMode


class CoarseSolver(Protocol):
    """A solver of the last coarse problem."""

    def solve(self, residual: Floats, mode: SolveMode) -> Floats:
        """Turn the coarse elements' shares of a residual into their values of the correction."""


@dataclass(frozen=True)
class Settings:
    """The parsed options. Each field up to `threads` is the option `pc_bddc_<field>`."""

    solve_rtol: float
    exact_memory: int
    fallback: bool
    monitor: bool
    solve: bool | None
    adaptive_threshold: float
    adaptive_nmax: int
    use_edges: bool
    use_faces: bool
    use_deluxe_scaling: bool
    levels: int | None
    coarse_eqs_limit: int
    coarsening_ratio: int | None
    subdomain_size: int
    keep_eigenvalues: int
    reduce_to_interface: bool
    threads: int | None
    has_default_threshold: bool
    """Whether the user left τ unset, so that the upper levels may take another."""
    has_default_method: bool
    """Whether the user has set no option that shapes the iteration, so that it may be left out."""
    partition_graph: GraphPartitioner
    has_coarse_options: bool
    """Whether the user has given options to PETSc's solver of the last coarse problem."""
    factor_coarse: Callable[[Elements, tuple[ElementMatrices, ...], bool], CoarseSolver]
    """Makes that solver from the coarse elements, their matrices, and whether all is definite."""
