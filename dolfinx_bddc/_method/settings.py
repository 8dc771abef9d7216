"""What the method can be asked to do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from .._core.arrays import Floats
from .._core.elements import Elements
from .._core.matrices import ElementMatrices
from .._decomposition.partition import GraphPartitioner
from .formats import SolveMode


class CoarseSolver(Protocol):
    def solve(self, residual: Floats, mode: SolveMode) -> Floats:
        """From the coarse elements' shares of a residual, their values of the correction."""


@dataclass(frozen=True)
class Settings:
    """Each field up to `threads` is the option `pc_bddc_<field>`."""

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
    monitor: bool
    reduce_to_interface: bool
    solve: bool | None
    solve_rtol: float
    threads: int | None
    coarse_threshold: float
    """The most that the threshold may be above the finest level."""
    partition_graph: GraphPartitioner
    has_coarse_options: bool
    factor_coarse: Callable[[Elements, tuple[ElementMatrices, ...], bool], CoarseSolver]
    """Makes PETSc's solver of the last coarse problem, with those options, given whether it must be
    definite."""
