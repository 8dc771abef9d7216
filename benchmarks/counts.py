"""How the work of the busiest rank grows with the rank count, at a fixed size for each rank.

These are counts and not times, so the ranks may outnumber the cores.
"""

from mpi4py import MPI

import argparse
import json
import os
import sys

import measure
import numpy as np
from measure import gallery

import dolfinx_bddc
from dolfinx_bddc._core.routes import Route

COMM = MPI.COMM_WORLD


def count(size: int) -> None:
    """All of the package's own messages take a `Route`, so counting there counts them all."""
    sent, exchange = np.zeros(2), Route._exchange

    def counted(route, values, leaving, arriving):  # noqa: ANN001, ANN202
        for rank, part in leaving.cut(values):
            sent[:] += (rank != COMM.rank) * np.array([1, part.nbytes])
        return exchange(route, values, leaving, arriving)

    linear = measure.assembled(
        "bddc", "plain", gallery.PROBLEMS["plain"](round(size * COMM.size**0.5))
    )
    result = measure.solve(linear)
    result["levels"] = 1 + len(dolfinx_bddc.report(linear.solver).levels)
    Route._exchange, totals = counted, []
    for iterations in (2, 3):
        linear.solver.setTolerances(max_it=iterations)
        sent[:] = 0
        linear.solver.solve(linear.b, linear.x)
        totals.append(sent.copy())
    each = np.array(COMM.allgather(totals[1] - totals[0]))
    result |= {"most": each.max(axis=0).tolist(), "mean": each.mean(axis=0).tolist()}
    if COMM.rank == 0:
        print(json.dumps(result))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=384, help="n for one rank")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4, 16])
    arguments = parser.parse_args()
    os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"  # Waiting ranks give way to working ones.
    print("| ranks | unknowns | levels | iterations | messages | most | kB | most | peak MB |")
    print("|--:" * 9 + "|")
    for ranks in arguments.ranks:
        r = measure.run(__file__, {"size": arguments.size}, ranks)
        print(
            f"| {ranks} | {r['unknowns']:,} | {r['levels']} | {r['iterations']} "
            f"| {r['mean'][0]:.0f} | {r['most'][0]:.0f} "
            f"| {r['mean'][1] / 1e3:.0f} | {r['most'][1] / 1e3:.0f} "
            f"| {r['fullest'] / 1e6:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        count(**json.loads(sys.argv[1]))
    else:
        main()
