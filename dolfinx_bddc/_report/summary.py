"""What a set-up built, level by level, and what the solver has done."""

from mpi4py import MPI

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .._core.arrays import Floats
from .._core.communicator import Communicator
from .._core.ranks import total
from .._method.exact import ExactFactors
from .._method.settings import Settings
from .._method.survey import LevelSurvey
from .._solver.preconditioner import Preconditioner
from .._solver.solver import Solver
from .totals import Totals


@dataclass(frozen=True)
class LevelReport:
    """One decomposed level. Counts are over all ranks, and leave out Dirichlet dofs.

    Attributes:
        subdomains: The number of subdomains.
        unknowns: The size of this level's problem.
        corners: How many nodes are corners.
        edges: How many edges there are.
        faces: How many faces there are, in 3D.
        added_constraints: How many coarse unknowns come from eigenvectors.
        capped: The edges and faces that `pc_bddc_adaptive_nmax` left above the threshold.
        coarse_size: The unknowns handed to the next level.
        indicator: The largest eigenvalue that the constraints leave on any edge or face.
        memory: The bytes in this level's factors.
        eigenvalues: For each pair of labels s < t, the largest eigenvalues before adaptation,
            descending. `pc_bddc_keep_eigenvalues` says how many.
        coarse_size_by_field: `coarse_size`, by the numbers of the fields that count as one.
    """

    subdomains: int
    unknowns: int
    corners: int
    edges: int
    faces: int
    added_constraints: int
    capped: int
    coarse_size: int
    indicator: float
    memory: int
    eigenvalues: dict[tuple[int, int], Floats] = field(repr=False, compare=False)
    coarse_size_by_field: dict[tuple[int, ...], int] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Report:
    """The result of `report`: the last set-up, and all work so far. It prints as a table.

    Attributes:
        levels: The decomposed levels, finest first.
        indicator: The paper's indicator of the condition number: the product of the levels'.
        kind: The matrix is `"definite"`, symmetric but `"indefinite"`, or `"nonsymmetric"`.
        iterations: The iterations of the last solve, also under `preonly`.
        strategy: How the matrix was factored, in words.
        reason: Why it was factored so.
        is_exact: Whether the factors are those of a direct solver.
        error: The estimated relative error of the last solve, or NaN if that was not checked.
        inertia: The numbers of the matrix's negative, zero and positive eigenvalues, if it is
            symmetric and exact factors tell them.
        set_ups: The set-ups that have factored something, since the solver was made.
        solves: The loads that it has solved for.
        total_iterations: Their iterations.
        set_up_seconds: The time in all set-ups, on the slowest rank.
        solve_seconds: The time in all solves, without that.
        is_fallback: Whether PETSc's LU has taken over. There are then no levels.
    """

    levels: list[LevelReport]
    indicator: float
    kind: str = "definite"
    iterations: int = field(default=0, compare=False)
    strategy: str = field(default="", compare=False)
    reason: str = field(default="", compare=False)
    is_exact: bool = field(default=False, compare=False)
    error: float = field(default=math.nan, compare=False)
    inertia: tuple[int, int, int] | None = field(default=None, compare=False)
    set_ups: int = field(default=0, compare=False)
    solves: int = field(default=0, compare=False)
    total_iterations: int = field(default=0, compare=False)
    set_up_seconds: float = field(default=0.0, compare=False)
    solve_seconds: float = field(default=0.0, compare=False)
    is_fallback: bool = False

    def __str__(self) -> str:
        if self.is_fallback:
            return "\n".join([f"fallback to {self.strategy}: {self.reason}", *self._work()])
        rows = [
            [
                "level",
                "subdomains",
                "unknowns",
                "corners",
                "edges",
                "faces",
                "added",
                "coarse",
                "indicator",
                "memory",
            ]
        ]
        for number, level in enumerate(self.levels, 1):
            counts = level.subdomains, level.unknowns, level.corners, level.edges, level.faces
            cells = map(str, (number, *counts, level.added_constraints, level.coarse_size))
            rows.append([*cells, f"{level.indicator:.2f}", f"{level.memory / 1e6:.1f} MB"])
        columns = [column for column in zip(*rows, strict=True) if set(column) != {"faces", "0"}]
        aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        lines = ["  ".join(row) for row in zip(*aligned, strict=True)]
        lines.append(f"condition number indicator: {self.indicator:.2f}")
        lines += [f"the matrix is {self.kind}"] * (self.kind != "definite")
        lines += [
            f"level {number}: coarse unknowns by field: "
            + ", ".join(f"{'+'.join(map(str, group))}: {count}" for group, count in sizes.items())
            for number, sizes in enumerate((level.coarse_size_by_field for level in self.levels), 1)
            if len(sizes) > 1
        ]
        lines += [
            f"level {number}: pc_bddc_adaptive_nmax reached on {level.capped} edges or faces"
            for number, level in enumerate(self.levels, 1)
            if level.capped
        ]
        return "\n".join([*lines, *self._work()])

    def _work(self) -> Iterator[str]:
        if self.inertia:
            yield "inertia: {} negative, {} zero and {} positive eigenvalues".format(*self.inertia)
        if self.strategy and not self.is_fallback:
            yield f"strategy: {self.strategy}, because {self.reason}"
        if self.iterations > 0:
            yield f"iterations in the last solve: {self.iterations}"
        if math.isfinite(self.error):
            yield f"estimated error of the last solve: {self.error:.0e}"
        if self.set_ups:
            yield f"set-ups: {self.set_ups}, in {self.set_up_seconds:.3f} s"
            solves = f"{self.solves}, with {self.total_iterations} iterations"
            yield f"solves: {solves}, in {self.solve_seconds:.3f} s"


def summarise(solver: Solver, totals: Totals, iterations: int, error: float, rows: int) -> Report:
    """Make the report of a solver that is set up for a matrix of so many rows. Collective."""
    made = solver.preconditioner
    assert made is not None
    levels = [
        _summarise_level(level, solver.settings, made.groups) for level in made.factors.survey()
    ]
    kind = made.classification.matrix_type.name.lower()
    return Report(
        levels,
        math.prod(level.indicator for level in levels),
        kind,
        iterations,
        str(made.strategy),
        made.reason,
        made.strategy.is_exact,
        float(error),
        _inertia(made, rows),
        *_agreed(made.factors.comm, totals),
    )


def of_fallback(comm: Communicator, totals: Totals, package: str, cause: str) -> Report:
    """Make the report of a solver that has gone over to LU. Collective."""
    last = "unknown", int(totals.solves > 0), f"PETSc's LU ({package})", cause, True, math.nan, None
    return Report([], 1.0, *last, *_agreed(comm, totals), is_fallback=True)


def _agreed(comm: Communicator, totals: Totals) -> tuple[int, int, int, float, float]:
    """List the totals, with the seconds of the slowest rank."""
    set_up, solve = (comm.allreduce(t, max) for t in (totals.set_up_seconds, totals.solve_seconds))
    return totals.set_ups, totals.solves, totals.total_iterations, set_up, solve


def describe(solver: Solver, report: Report) -> str:
    """Word the options in force and the report, for `ksp_view`."""
    words = {True: "true", False: "false", None: "automatic"}
    lines = ["adaptive-multilevel BDDC"]
    for name, value in vars(solver.settings).items():
        if name == "threads":
            lines.append(f"  pc_bddc_threads: {solver.team.threads.number}")
            break
        text = (
            words[value] if isinstance(value, bool | None) else "inf" if value >= 2**31 else value
        )
        lines.append(f"  pc_bddc_{name}: {text}")
    return "\n".join([*lines, str(report)])


def _inertia(made: Preconditioner, rows: int) -> tuple[int, int, int] | None:
    """Count the matrix's negative, zero and positive eigenvalues, if the factors tell them."""
    factors, is_plain = made.factors, made.classification.is_symmetric and not made.bordering
    if not (isinstance(factors, ExactFactors) and is_plain):
        return None
    negative, zero = (
        factors.negative_eigenvalues(),
        factors.comm.allreduce(len(factors.fixing.dofs)),
    )
    return None if negative is None else (negative, zero, rows - negative - zero)


def _summarise_level(level: LevelSurvey, settings: Settings, groups: tuple) -> LevelReport:
    interface, comm = level.interface, level.interface.comm
    is_counted, is_corner = interface.is_owned & (interface.sizes > 0), interface.layout.is_corner
    counts = {
        "subdomains": interface.subdomain_count,
        "unknowns": level.unknowns + interface.sizes[is_counted].sum(),
        "corners": (is_counted & is_corner).sum(),
        "edges": (is_counted & ~is_corner & ~interface.is_face).sum(),
        "faces": (is_counted & interface.is_face).sum(),
        "added_constraints": level.added[is_counted].sum(),
        "capped": (level.indicators > settings.adaptive_threshold).sum(),
        "coarse_size": level.counts[is_counted].sum(),
        "memory": level.nbytes,
    }
    totals = dict(zip(counts, total(comm, np.array(list(counts.values()))).tolist(), strict=True))
    indicator = comm.allreduce(float(level.indicators.max(initial=1.0)), MPI.MAX)
    by_field = np.bincount(interface.fields, level.counts * is_counted, len(groups))
    return LevelReport(
        coarse_size_by_field=dict(
            zip(groups, total(comm, by_field.astype(int)).tolist(), strict=True)
        ),
        **totals,
        indicator=indicator,
        eigenvalues=_pair_eigenvalues(level) if settings.keep_eigenvalues else {},
    )


def _pair_eigenvalues(level: LevelSurvey) -> dict[tuple[int, int], Floats]:
    """Gather the largest eigenvalues of each pair of subdomains, by their labels. Collective."""
    comm, (globs, neighbours) = level.interface.comm, level.interface.owned_pairs()
    own = level.interface.first_subdomain + np.arange(level.interface.subdomain_count)
    numbers, labels = (
        np.concatenate(comm.allgather(a)) for a in (own, level.grouping.labels[:, 0])
    )
    pairs = np.sort(labels[np.searchsorted(numbers, neighbours)])
    found = zip(map(tuple, pairs.tolist()), level.eigenvalues[globs], strict=True)
    everyone = [item for items in comm.allgather(list(found)) for item in items]
    # A label that spans ranks is several subdomains. The worst of its pairs stands for them.
    everyone.sort(key=lambda item: (item[0], np.nansum(item[1][:1])))
    return {pair: values[~np.isnan(values)] for pair, values in everyone if pair[0] < pair[1]}
