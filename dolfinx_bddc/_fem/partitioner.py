"""The graph partitioner that DOLFINx was built with."""

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, graph

from .._core.arrays import Indices, Ragged


def partition_graph(links: Ragged, parts: int) -> Indices:
    """Label the vertices of a graph with their parts, on this rank alone."""
    adjacency = cpp.graph.AdjacencyList_int64(
        links.entries.astype(np.int64), links.offsets.astype(np.int32)
    )
    return np.array(graph.partitioner()(MPI.COMM_SELF, parts, adjacency, False).array, np.int32)
