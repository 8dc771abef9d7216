"""Our own eigensolver and graph search beside LAPACK's and SciPy's, at the sizes that occur."""

from mpi4py import MPI  # noqa: F401

import timeit
from collections.abc import Callable

import numba
import numpy as np
import scipy.linalg.lapack
import scipy.sparse.csgraph
import threadpoolctl
from measure import gallery

from dolfinx_bddc._core.communicator import private_comm
from dolfinx_bddc._decomposition import graphs, partition
from dolfinx_bddc._fem.facets import find_facets
from dolfinx_bddc._jit.views import at, room_for, workspace
from dolfinx_bddc._linalg import eigen

WANTED = 4
ORDERS = {18: "an edge in 3D", 30: "an edge in 2D", 48: "a face", 120: "a face on level 2"}


def seconds(action: Callable[[], object], number: int) -> float:
    action()
    return min(timeit.repeat(action, number=number, repeat=5)) / number


@numba.njit
def lowest(a: np.ndarray, values: np.ndarray, work: np.ndarray) -> None:
    t, free = eigen.tridiagonalise(a, at(work, 0))
    eigen.find_eigenvalues(t, WANTED + 1, 0.0, 31, at(values, 0))
    eigen.find_eigenvectors(t, at(values, 0), WANTED, free)


def time_eigenpairs(order: int) -> tuple[float, float]:
    root = np.random.default_rng(0).normal(size=(order, order))
    scratch = workspace(room_for(4, order))
    a, values, lapack = root @ root.T, np.empty(order + 8), scipy.linalg.lapack
    drivers = (
        lambda: lapack.dsyevr(a, range="I", il=1, iu=WANTED),
        lambda: lapack.dsyevx(a, range="I", il=1, iu=WANTED),
        lambda: lapack.dsyevd(a),
    )
    return seconds(lambda: lowest(a, values, scratch), 100), min(seconds(d, 100) for d in drivers)


def time_pieces(n: int, cell: str) -> tuple[float, float]:
    domain = gallery.unit_box(n, cell)
    count = domain.topology.index_map(domain.topology.dim).size_local
    facets = find_facets(private_comm(domain.comm), domain.topology._cpp_object, count)
    links = partition._graph(facets.contacts)
    labels = np.arange(count, dtype=np.int32) // 5000

    def with_scipy() -> None:
        is_inner = labels[links.entries] == np.repeat(labels, links.sizes)
        graph = scipy.sparse.csr_array((is_inner, links.entries.copy(), links.offsets.copy()))
        graph.eliminate_zeros()
        scipy.sparse.csgraph.connected_components(graph, directed=False)

    return seconds(
        lambda: graphs.label_pieces(facets.contacts, labels, np.empty_like(labels)), 1
    ), seconds(with_scipy, 1)


def main() -> None:
    threadpoolctl.threadpool_limits(1)
    print("| task | ours, µs | the library, µs |\n|---|--:|--:|")
    times = {
        f"{WANTED} eigenpairs of order {n}, {use}": time_eigenpairs(n) for n, use in ORDERS.items()
    }
    for n, cell in ((768, "quadrilateral"), (40, "tetrahedron")):
        times[f"connected pieces, {cell}, n = {n}"] = time_pieces(n, cell)
    for task, (ours, theirs) in times.items():
        print(f"| {task} | {1e6 * ours:,.0f} | {1e6 * theirs:,.0f} |")


if __name__ == "__main__":
    main()
