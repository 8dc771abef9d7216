"""What the method can be asked to do."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from .._arrays import Indices, Ragged

GraphPartitioner = Callable[[Ragged, int], Indices]
"""Labels the vertices of a graph with a given number of parts."""


@dataclass(frozen=True)
class Settings:
    """Each field but the last two is the option `pc_bddc_<field>`."""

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
    partition_graph: GraphPartitioner
    configure_coarse: Callable[[PETSc.KSP], None]
    """Sets up the solver of the last coarse problem, with the user's options."""
