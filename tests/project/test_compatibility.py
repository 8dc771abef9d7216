"""What a program could use in 61db9c7, 95dd5ae and later releases. Only ever add to this."""

import dataclasses
import importlib.metadata
import re
import runpy
import sys
import warnings

import numpy as np
import pytest
from direct import assert_solved, error_of
from dolfinx import fem
from matplotlib.figure import Figure
from petsc4py import PETSc
from support import (
    COMM,
    ROOT,
    blocks,
    hand_built,
    linear,
    space_of,
    square,
)

import dolfinx_bddc
from dolfinx_bddc import BDDC, BDDCError, attach, cell_functions, plot_decomposition, report

OPTIONS = {
    "adaptive_threshold": 2,
    "adaptive_nmax": 10,
    "use_edges": True,
    "use_faces": True,
    "use_deluxe_scaling": False,
    "levels": 1,
    "coarse_eqs_limit": 10,
    "coarsening_ratio": 4,
    "subdomain_size": 100,
    "keep_eigenvalues": 3,
    "monitor": True,
    "reduce_to_interface": False,
    "coarse_ksp_type": "preonly",
    "coarse_pc_type": "cholesky",
    "coarse_mat_mumps_icntl_14": 300,
}
LEVEL_FIELDS = ["subdomains", "unknowns", "corners", "edges", "faces", "added_constraints"]
LEVEL_FIELDS += ["capped", "coarse_size", "indicator", "memory", "eigenvalues"]
FLAGS = {
    "demos/composite": "mesh --size --contrast --picture",
    "demos/elasticity_jagged": "--size --tau --levels --constraints --tables --picture",
    "demos/hyperelastic_block": "--size --steps --output",
    "demos/topology_optimisation": "--size --steps --picture",
    "benchmarks/compare": "--problems --peers --size --solid-size --ranks --again --repeats "
    "--limit --plot",
    "benchmarks/counts": "--size --ranks",
    "benchmarks/sweeps": "--size",
}
FLAGS["demos/composite"] += " --tags --stiff"
FLAGS["benchmarks/compare"] += " --commits --threads --peer-repeats"
FLAGS["demos/thin_shell"] = "--size --output"
FLAGS["demos/phase_field_crack"] = "--size --steps --output"
FLAGS["demos/incompressible_rubber"] = "--size --output"
FLAGS["demos/peeling_beam"] = "--size --steps --output"
FLAGS["benchmarks/counts"] += " --problems --by-graph"
FLAGS["benchmarks/whole_jobs"] = "--jobs --scales --peers --ranks --threads --repeats --limit"
FLAGS["benchmarks/whole_jobs"] += " --plot"
TARGETS = "demo test test-debian test-arm64 campaign lint benchmark check-install clean"
TARGETS += " test-ranks test-image test-oldest benchmark-jobs"
EXTRAS = "dolfinx plot demos test lint"


def test_every_option_and_every_field_of_the_report():
    problem = linear(square(), **OPTIONS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # As of an unknown option.
        problem.solve()
    assert_solved(problem.solver, problem.b, problem.x)
    assert isinstance(problem.solver.getPC().getPythonContext(), BDDC)
    summary = report(solver=problem.solver)
    first, second = summary.levels
    assert [field.name for field in dataclasses.fields(summary)][:2] == ["levels", "indicator"]
    assert [field.name for field in dataclasses.fields(first)][:11] == LEVEL_FIELDS
    assert summary.indicator == pytest.approx(first.indicator * second.indicator)
    assert first.unknowns == 2 * 32 * 33
    assert first.coarse_size == second.unknowns
    assert first.coarse_size == 2 * (first.corners + first.edges) + first.added_constraints
    assert first.faces == first.capped == 0
    assert all(s < t and len(values) <= 3 for (s, t), values in first.eigenvalues.items())
    assert len(first.eigenvalues) == first.edges
    assert re.match("level +subdomains +unknowns", str(summary))


def test_the_options_and_fields_of_the_second_release():
    def solved(**chosen):
        problem = linear(square(), ksp_type="preonly", threads=2, subdomain_size=100, **chosen)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            problem.solve()
        return report(problem.solver), error_of(problem.solver, problem.b, problem.x)

    (tight, small), (loose, large) = solved(solve=True), solved(solve_rtol=1e-4)
    _, of_one_application = solved(solve=False)
    assert small < 1e-8 < large < 1e-3
    assert large < of_one_application < 1
    assert tight.iterations > loose.iterations > 1
    assert tight.kind == "definite"
    assert tight.levels[0].coarse_size_by_field == {(0,): tight.levels[0].coarse_size}


@pytest.mark.parametrize("megabytes", [0, 2000])
def test_the_options_and_fields_of_the_third_release(megabytes):
    problem = linear(square(), ksp_type="preonly", exact_memory=megabytes, fallback=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        problem.solve()
    summary = report(problem.solver)
    assert (summary.is_exact, summary.is_fallback) == (megabytes > 0, False)
    assert summary.inertia == ((0, 0, 2 * 33**2) if megabytes else None)
    assert (summary.set_ups, summary.solves, summary.total_iterations) == (1, 1, summary.iterations)
    assert min(summary.set_up_seconds, summary.solve_seconds) > 0
    assert summary.error < 1e-8
    assert f"{summary.strategy}, because {summary.reason}" in str(summary)


def test_the_report_has_a_level_whatever_the_solver_chooses(either_way):
    problem = linear(square(), ksp_type="preonly")
    problem.solve()
    summary = report(problem.solver)
    assert (summary.kind, summary.levels[0].unknowns) == ("definite", 2 * 32 * 33)
    assert min(summary.iterations, summary.indicator, summary.levels[0].subdomains) >= 1


@pytest.mark.parametrize("through", ["KSP", "PC", "SNES"])
def test_every_function_and_argument(through):
    case = square()
    ksp, b, x = hand_built(case, attach=False, pc_type="jacobi")
    (snes := PETSc.SNES().create(COMM)).setKSP(ksp)
    solver = {"KSP": ksp, "PC": ksp.getPC(), "SNES": snes}[through]
    attach(solver=solver, a=case.a, bcs=case.bcs, subdomains=blocks(space_of(case).mesh, 4, 2))
    ksp.solve(b, x)
    assert_solved(ksp, b, x)
    assert report(solver).levels[1].subdomains == 4
    subdomain, indicator = cell_functions(solver=solver, level=2)
    assert isinstance(indicator, fem.Function)
    assert set(subdomain.x.array) <= {0, 1, 2, 3}
    for color in ("constraints", "indicator"):
        ax = Figure().subplots()
        drawn = plot_decomposition(solver=solver, level=1, color=color, ax=ax)
        assert drawn is (None if COMM.rank else ax)
    snes.destroy()


@pytest.mark.serial
def test_the_error_and_the_version():
    with pytest.raises(PETSc.Error) as caught:
        linear(square(8, young=np.nan)).solve()
    assert isinstance(caught.value.__cause__, BDDCError)
    assert re.match(r"\d+\.\d+\.\d+", dolfinx_bddc.__version__)


@pytest.mark.serial
@pytest.mark.parametrize("script", FLAGS)
def test_every_flag(script, monkeypatch, capsys):
    path = ROOT / f"{script}.py"
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), "--help"])
    monkeypatch.delitem(sys.modules, "command_line", raising=False)  # It has read pytest's words.
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(str(path), run_name="__main__")
    assert set(FLAGS[script].split()) <= set(re.findall(r"[-\w]+", capsys.readouterr().out))


@pytest.mark.serial
def test_every_make_target_and_extra():
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert set(TARGETS.split()) <= set(targets)
    extras = importlib.metadata.metadata("dolfinx-bddc").get_all("Provides-Extra")
    assert set(EXTRAS.split()) <= set(extras)
