"""How the work of the busiest rank grows with the rank count, at a fixed size for each rank.

These are counts and not times, so the ranks may outnumber the cores. Messages are those that a rank
sends or receives. PETSc's own, in its products and inner products, are not counted. If one
rank is among the counts, `model.py` extends those of the most ranks.
"""

from mpi4py import MPI

import argparse
import json
import os
import sys
from collections.abc import Callable
from typing import Any

import measure
import model
import numpy as np

import dolfinx_bddc
from dolfinx_bddc._core.communicator import Communicator

COMM = MPI.COMM_WORLD
SIZES = {"plain": (192, 2), "tets": (18, 3), "incompressible": (160, 2)}
"""The cells along a side for one rank, and the dimension."""
_MESSAGES = "Isend", "Issend", "Irecv", "Recv"
_COLLECTIVES = (
    "agree",
    "Ibarrier",
    "Allreduce",
    "Exscan",
    "allreduce",
    "bcast",
    "allgather",
    "gather",
)


def start_counting() -> np.ndarray:
    """Return an array in which the package's messages, their bytes and its collectives add up."""
    counts = np.zeros(3)

    def counted(name: str, call: Callable) -> Callable:
        def wrapper(comm: Communicator, *arguments: Any, **keywords: Any) -> Any:
            is_message = name in _MESSAGES
            counts[:] += (
                (1, memoryview(arguments[0]).nbytes, 0) if is_message else (0, 0, comm.size > 1)
            )
            return call(comm, *arguments, **keywords)

        return wrapper

    for name in _MESSAGES + _COLLECTIVES:
        setattr(Communicator, name, counted(name, getattr(Communicator, name)))
    return counts


def count(problem: str, size: int, by_graph: bool) -> None:
    if not by_graph:
        # Crowded ranks take too long to cut a graph.
        measure.gallery.unit_box = measure.gallery.box_in_blocks
    n = round(size * COMM.size ** (1 / SIZES[problem][1]))
    linear = measure.assembled("bddc", problem, measure.PROBLEMS[problem](n))
    counts = start_counting()
    result = measure.solve(linear)
    first, solves = counts.copy(), []
    for iterations in (2, 3):
        linear.solver.setTolerances(max_it=iterations)
        counts[:] = 0
        linear.solver.solve(linear.b, linear.x)
        solves.append(counts.copy())
    step = solves[1] - solves[0]
    parts = {"set_up": first - result["iterations"] * step, "step": step}
    result |= {name: COMM.allreduce(part, np.maximum).tolist() for name, part in parts.items()}
    result["levels"] = 1 + len(dolfinx_bddc.report(linear.solver).levels)
    if COMM.rank == 0:
        print(json.dumps(result))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(SIZES), choices=SIZES)
    parser.add_argument("--size", type=int, help="n for one rank")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 8, 27, 64])
    parser.add_argument("--by-graph", action="store_true", help="let DOLFINx cut the mesh")
    arguments = parser.parse_args()
    for setting in ("CH4_PROGRESS_THROTTLE", "POLLS_BEFORE_YIELD"):
        os.environ[f"MPIR_CVAR_{setting}"] = "1"  # Waiting ranks give way to working ones.
    measure.compile_kernels()
    heading = "problem | ranks | unknowns | levels | iterations | MB | set-up: messages | kB"
    print(f"| {heading} | collectives | iteration: messages | kB | collectives |")
    print("|---" + "|--:" * 11 + "|")
    results = {}
    for problem in arguments.problems:
        for ranks in arguments.ranks:
            job = {"problem": problem, "size": arguments.size or SIZES[problem][0]}
            job["by_graph"] = arguments.by_graph
            if "failure" in (r := measure.run(__file__, job, ranks)):
                sys.exit(f"{problem} on {ranks} ranks: {r['failure']}")
            results[problem, ranks] = r
            cells = ranks, r["unknowns"], r["levels"], r["iterations"], r["fullest"] / 1e6
            traffic = np.ravel([r["set_up"], r["step"]] / np.array([1, 1e3, 1]))
            print(f"| {problem} |", *(f"{cell:,.0f} |" for cell in (*cells, *traffic)), flush=True)
    if 1 in arguments.ranks and (most := max(arguments.ranks)) > 1:
        print(f"\nA model for {model.RANKS:,} ranks, which is no measurement:\n")
        print(f"| {model.HEADING} |\n|---" + "|--:" * model.HEADING.count("|") + "|")
        for problem in arguments.problems:
            row = model.row(results[problem, 1], results[problem, most], most, SIZES[problem][1])
            print("|", " | ".join([problem, *row]), "|")


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        count(**json.loads(sys.argv[1]))
    else:
        main()
