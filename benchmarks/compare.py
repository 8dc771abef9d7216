"""Run BDDC and its peers side by side, each in its own process. Print a table and save a plot.

Time is all of `problem.solve()` but DOLFINx's own assembly. Memory is the growth of the peak
resident size meanwhile, summed over the ranks. The error is against MUMPS.
"""

import argparse
import itertools
import statistics
from pathlib import Path
from typing import Any

import measure
import numpy as np
import solvers
from matplotlib.figure import Figure

Result = dict[str, Any]
SOLID = ("cube", "rods")
PEERS = ["mumps", "gamg", "gamg-tuned", "boomeramg", "cholmod"]
HEADING = """\
| problem | unknowns | solver | ranks | seconds | × ours | iterations | MB | error | new values, s | same values, s |
|---|--:|---|--:|--:|--:|--:|--:|--:|--:|--:|"""  # noqa: E501


def median(runs: list[Result]) -> Result:
    if failures := [run for run in runs if "failure" in run]:
        return failures[0]
    return {
        k: v if k == "answer" else statistics.median(run[k] for run in runs)
        for k, v in runs[0].items()
    }


def compare(
    problem: str, size: int, entrants: list[tuple[str, int]], arguments: argparse.Namespace
) -> dict:
    """The entrants take turns, so that a change in the machine's speed touches all alike."""
    runs: dict[tuple[str, int], list[Result]] = {entrant: [] for entrant in entrants}
    for _, (solver, ranks) in itertools.product(range(arguments.repeats), entrants):
        earlier = runs[solver, ranks]
        if earlier and ("failure" in earlier[0] or earlier[0]["seconds"] > arguments.limit):
            continue
        is_iterative_peer = solver not in ("bddc", "mumps")
        job = {"problem": problem, "size": size, "solver": solver}
        job["limit"] = arguments.limit if is_iterative_peer else np.inf
        job["again"] = problem in arguments.again and ranks == 1 and not is_iterative_peer
        earlier.append(measure.run(measure.__file__, job, ranks))
    return {entrant: median(results) for entrant, results in runs.items()}


def row(problem: str, entrant: tuple[str, int], results: dict) -> str:
    result, ours, direct = results[entrant], results["bddc", 1], results.get(("mumps", 1), {})
    cells = [problem, f"{ours.get('unknowns', 0):,.0f}", *map(str, entrant)]
    if "failure" in result:
        return f"| {' | '.join([*cells, result['failure'], *[''] * 6])} |"
    cells += [f"{result['seconds']:.2f}", f"{result['seconds'] / ours.get('seconds', np.nan):.2f}"]
    cells += [f"{result['iterations']:.0f}", f"{result['memory'] / 1e6:.0f}", ""]
    if "answer" in direct and result is not direct:
        difference = np.subtract(result["answer"], direct["answer"])
        cells[-1] = f"{np.linalg.norm(difference) / np.linalg.norm(direct['answer']):.0e}"
    cells += [f"{result[k]:.2f}" if k in result else "" for k in ("new_values", "same_values")]
    return f"| {' | '.join(cells)} |"


def plot(table: dict[str, dict], path: Path) -> None:
    figure = Figure(figsize=(7, 0.5 + 1.3 * len(table)), layout="constrained")
    for ax, (problem, results) in zip(
        figure.subplots(len(table), squeeze=False)[:, 0], table.items(), strict=True
    ):
        names = [solver + (f", {ranks} ranks" if ranks > 1 else "") for solver, ranks in results]
        seconds = [0 if "failure" in result else result["seconds"] for result in results.values()]
        bars = ax.barh(names, seconds, color=["C3" if s == "bddc" else "0.6" for s, _ in results])
        texts = [
            r.get("failure", f"{s:.1f} s") for r, s in zip(results.values(), seconds, strict=True)
        ]
        ax.bar_label(bars, texts, padding=3)
        ax.set(ylabel=problem, xticks=[], xlim=(0, 1.2 * max(seconds)), frame_on=False)
        ax.invert_yaxis()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(measure.gallery.PROBLEMS))
    parser.add_argument("--peers", nargs="*", default=[*PEERS, "pcbddc"])
    parser.add_argument("--size", type=int, default=768, help="n in 2D")
    parser.add_argument("--solid-size", type=int, default=40, help="n in 3D")
    parser.add_argument("--ranks", type=int, nargs="*", default=[2], help="also run ours on these")
    parser.add_argument("--again", nargs="*", default=["plain"], help="problems to solve again")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=30, help="seconds for an iterative peer")
    parser.add_argument("--plot", type=Path, default=Path("out/benchmark.png"))
    arguments = parser.parse_args()
    if missing := [peer for peer in arguments.peers if not solvers.is_available(peer)]:
        print(f"This PETSc has no {' or '.join(missing)}.\n")

    warm_up = {"problem": "plain", "size": 64, "solver": "bddc", "limit": np.inf, "again": False}
    measure.run(measure.__file__, warm_up)
    print(HEADING)
    table = {}
    for problem in arguments.problems:
        entrants = [("bddc", ranks) for ranks in (1, *arguments.ranks)]
        entrants += [(peer, 1) for peer in arguments.peers if peer not in ("pcbddc", *missing)]
        entrants += [("pcbddc", 2)] * (problem == "plain" and "pcbddc" in arguments.peers)
        size = arguments.solid_size if problem in SOLID else arguments.size
        table[problem] = compare(problem, size, entrants, arguments)
        print(
            *(row(problem, entrant, table[problem]) for entrant in entrants), sep="\n", flush=True
        )
    plot(table, arguments.plot)


if __name__ == "__main__":
    main()
