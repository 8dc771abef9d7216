"""The experiment of Sousedík and Mandel, "On Adaptive-Multilevel BDDC".

A clamped square is cut into square subdomains, with one jagged edge on each level. The adaptive
method finds that edge and repairs the damage. Our figures are printed beside the paper's.

The subdomains are given here only to match the paper. `quick_start.py` needs none.
"""

from mpi4py import MPI

import argparse
import math
from pathlib import Path
from typing import NamedTuple

import basix.ufl
import command_line
import numpy as np
import published
import ufl
from compatibility import LinearProblem, create_mesh
from dolfinx import cpp, fem, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc
from published import Case

import dolfinx_bddc

COMM = MPI.COMM_WORLD
BLOCK = 16
"""Cells along the side of a level-1 subdomain."""
PAPER_SIZE = 768
say = PETSc.Sys.Print


def teeth(position: np.ndarray, start: int, stop: int) -> np.ndarray:
    """0, 1, -1, 1, ..., -1, 0 from `start` to `stop`, and 0 elsewhere."""
    return ((position > start) & (position < stop - 1)) * (2 * ((position - start) % 2) - 1)


def paper_labels(row: np.ndarray, column: np.ndarray, size: int) -> list[np.ndarray]:
    """The paper's numbers for the subdomains that hold some cells, on both levels."""
    blocks = size // BLOCK
    tooth = teeth(column, BLOCK, 2 * BLOCK)
    block_row = row // BLOCK - ((tooth > 0) & (row == BLOCK)) + ((tooth < 0) & (row == BLOCK - 1))
    block_column = column // BLOCK

    third, two_thirds = math.ceil(blocks / 3), math.ceil(2 * blocks / 3)
    tooth = teeth(block_row, third, two_thirds)
    group_row, group_column = 3 * block_row // blocks, 3 * block_column // blocks
    group_column -= (tooth > 0) & (block_column == third)
    group_column += (tooth < 0) & (block_column == third - 1)
    return [blocks * block_row + block_column + 1, 3 * group_column + group_row + 1]


def make_mesh(size: int) -> mesh.Mesh:
    """The unit square, dealt out to the ranks in whole columns of level-1 subdomains."""
    first, last = (BLOCK * (size // BLOCK * r // COMM.size) for r in (COMM.rank, COMM.rank + 1))
    corners = ((size + 1) * np.arange(first, last)[:, None] + np.arange(size)).reshape(-1, 1)
    cells = corners + np.array([0, size + 1, 1, size + 2])
    numbers = np.array_split(np.arange((size + 1) ** 2), COMM.size)[COMM.rank]
    points = np.column_stack(np.divmod(numbers, size + 1)) / size

    def stay_here(*_: object) -> cpp.graph.AdjacencyList_int32:
        return cpp.graph.AdjacencyList_int32(np.full((len(cells), 1), COMM.rank, np.int32))

    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    return create_mesh(cells, element, points, partitioner=stay_here)


class Result(NamedTuple):
    problem: LinearProblem
    coarse_sizes: list[int]
    """As the paper counts them: with the corners on the clamped side, which carry no unknown."""
    indicator: float
    condition: float
    iterations: int


class Experiment:
    def __init__(self, size: int) -> None:
        self.size, domain = size, make_mesh(size)
        space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        # The paper's stress is λ tr(ε) I + μ ε, with λ = 1 and μ = 2.
        stress = ufl.div(u) * ufl.Identity(2) + 2 * ufl.sym(ufl.grad(u))
        self.a = ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2)
        self.load = v[0] * ufl.dx
        bottom = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0))
        self.bcs = [fem.dirichletbc(np.zeros(2), bottom, space)]

        owned = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        column, row, _ = (size * mesh.compute_midpoints(domain, 2, owned)).astype(int).T
        self.subdomains = paper_labels(row, column, size)

    def solve(self, case: Case) -> Result:
        options = {
            "ksp_type": "cg",
            "ksp_rtol": 1e-8,
            "ksp_norm_type": "unpreconditioned",
            "ksp_error_if_not_converged": True,
            "pc_bddc_adaptive_threshold": case.tau,
            "pc_bddc_use_edges": case.constraints == "c+e",
            "pc_bddc_use_deluxe_scaling": False,
            "pc_bddc_keep_eigenvalues": 8,
        }
        options = command_line.defaults("jagged_", options)
        problem = LinearProblem(
            self.a, self.load, bcs=self.bcs, petsc_options_prefix="jagged_", petsc_options=options
        )
        solver, subdomains = problem.solver, self.subdomains[: case.levels - 1]
        dolfinx_bddc.attach(solver, problem.a, self.bcs, subdomains=subdomains)
        solver.setComputeSingularValues(True)
        problem.solve()

        report, clamped = dolfinx_bddc.report(solver), (2 * (self.size // BLOCK - 1), 4)
        sizes = [level.coarse_size + c for level, c in zip(report.levels, clamped, strict=False)]
        largest, smallest = solver.computeExtremeSingularValues()
        return Result(problem, sizes, report.indicator, largest / smallest, solver.its)

    def describe(self, case: Case, result: Result) -> list[str]:
        """Our row of a table, and the paper's if it has one."""
        # The paper's C compares the next level's problem, or subdomain, with a level-1 subdomain.
        subdomain = 2 * (self.size + 1) ** 2 / (self.size // BLOCK) ** 2
        relative = result.coarse_sizes[0] / 9 ** (case.levels - 2) / subdomain
        indicator = result.indicator if case.tau < math.inf else None
        sizes = " + ".join(map(str, result.coarse_sizes))
        rows = {"ours": (sizes, relative, indicator, result.condition, result.iterations)}
        if self.size == PAPER_SIZE and case in published.RESULTS:
            rows["paper"] = published.RESULTS[case]
        name = case.constraints if case.tau == math.inf else f"τ = {case.tau:g}"
        return [
            f"{name:<8}{source:<6}{nc:>12}{c:7.1f}"
            f"{'-' if w is None else f'{w:.2f}':>11}{k:9.2f}{it:12}"
            for source, (nc, c, w, k, it) in rows.items()
        ]


HEADING = f"{'Nc':>26}{'C':>7}{'indicator':>11}{'κ':>9}{'iterations':>12}"


def print_tables(experiment: Experiment) -> None:
    rows, levels = {}, {}
    for case in published.RESULTS:
        result = experiment.solve(case)
        rows[case] = experiment.describe(case, result)
        levels[case] = dolfinx_bddc.report(result.problem.solver).levels
        del result
    for number, (title, cases) in enumerate(published.TABLES.items(), 1):
        say(f"\nTable {number}. {title}")
        if isinstance(cases, list):
            say("\n".join([HEADING, *(row for case in cases for row in rows[case])]))
            continue
        for (s, t), theirs in published.EIGENVALUES[cases].items():
            ours = levels[cases][-1].eigenvalues.get((s, t), [])
            say(f"{s:3}{t:4}  ours ", *(f"{value:6.2f}" for value in ours))
            if experiment.size == PAPER_SIZE:
                say(f"{s:3}{t:4}  paper", *(f"{value:5.1f} " for value in theirs))


def save_picture(solver: PETSc.KSP, levels: int, size: int, path: Path) -> None:
    """Level 1, a close-up of its jagged edge, and level 2 if there is one."""
    figure = Figure(figsize=(5 * levels, 4.2), layout="constrained")
    panels = figure.subplots(1, levels)
    for level, panel in zip((1, 1, 2), panels, strict=False):
        dolfinx_bddc.plot_decomposition(solver, level, ax=panel)
    window = -0.1 * BLOCK / size, 3.1 * BLOCK / size
    panels[1].set(xlim=window, ylim=window, title="Level 1: the jagged edge")
    for lines in panels[1].collections:
        lines.set_linewidth(2)
    if COMM.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    say(f"\nSaved {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=PAPER_SIZE, help="cells along a side")
    parser.add_argument("--tau", type=float, help="the threshold; inf is no adaptivity (default 2)")
    parser.add_argument("--levels", type=int, choices=(2, 3), default=3)
    parser.add_argument(
        "--constraints",
        choices=("c", "c+e"),
        help="corners, or corners and edge averages; with no --tau, nothing is added to them",
    )
    parser.add_argument("--tables", action="store_true", help="print the paper's seven tables")
    parser.add_argument("--picture", type=Path, default=Path("out/elasticity_jagged.png"))
    arguments = command_line.parse(parser)
    if arguments.size < 3 * BLOCK or arguments.size % BLOCK:
        parser.error(f"--size must be a multiple of {BLOCK}, from {3 * BLOCK} up")
    if arguments.tau is None:
        arguments.tau = math.inf if arguments.constraints else 2.0
    if not (arguments.tau >= 1 or arguments.tau == 0):
        parser.error("--tau must be at least 1, or 0 or inf for no adaptivity")

    say(f"{2 * (arguments.size + 1) ** 2:,} unknowns on {COMM.size} rank(s)")
    experiment = Experiment(arguments.size)
    if arguments.tables:
        print_tables(experiment)
        return
    case = Case(arguments.levels, arguments.constraints or "c", arguments.tau or math.inf)
    result = experiment.solve(case)
    say(f"\n{dolfinx_bddc.report(result.problem.solver)}\n")
    say("\n".join([HEADING, *experiment.describe(case, result)]))
    save_picture(result.problem.solver, case.levels, arguments.size, arguments.picture)


if __name__ == "__main__":
    main()
