"""Each demo and benchmark at a small size, and the paper's tables at full size."""

import re
import runpy

import command_line
import compatibility
import elasticity_jagged
import numpy as np
import published
import pytest
from support import ROOT, launch, output_of

import dolfinx_bddc

pytestmark = pytest.mark.serial
DEMOS = {
    "quick_start": ([], r"\b[3-9] iterations", None),
    "elasticity_jagged": (["--size", 96], r"τ = 2 +ours", "png"),
    "composite": (["--size", 40], r"BDDC converged in \d iterations", "png"),
    "topology_optimisation": (["--size", 16, "--steps", 12], r"step +11: .* \d iterations", "png"),
    "hyperelastic_block": (["--size", 6, "--steps", 2], r"load 0.60: \d Newton", "xdmf"),
}
PREFIXES = {
    "quick_start": "elasticity_",
    "elasticity_jagged": "jagged_",
    "composite": "BDDC_",
    "topology_optimisation": "smooth_",
    "hyperelastic_block": "block_",
}


@pytest.mark.crowds
@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, tmp_path):
    if name in ("quick_start", "hyperelastic_block") and not compatibility.TAKES_PREFIX:
        pytest.skip("It shows the problem classes of DOLFINx 0.10 and later")
    arguments, expected, suffix = DEMOS[name]
    options = "-log_view", f"-{PREFIXES[name]}ksp_converged_reason"
    output = output_of(ROOT / f"demos/{name}.py", *options, *arguments, ranks=2, cwd=tmp_path)
    assert re.search(expected, output)
    assert f"Linear {PREFIXES[name]} solve converged" in output
    assert "BDDCApply" in output
    assert suffix is None or (tmp_path / f"out/{name}.{suffix}").stat().st_size > 500


def test_the_command_line_overrides_a_demos_own_options(tmp_path):
    options = "-GAMG_ksp_max_it", 2, "-bddc_pc_type", "lu", "-BDDC_mistyped"
    result = launch(ROOT / "demos/composite.py", "--size", 20, *options, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "BDDC converged in 1 iterations" in result.stdout
    assert "GAMG did not converge in 2 iterations" in result.stdout
    assert "Option left: name:-BDDC_mistyped" in result.stdout


def test_a_mistyped_flag_is_an_error():
    result = launch("demos/composite.py", "-log_view", "--sise", 20)
    assert result.returncode
    assert "unrecognized arguments: --sise" in result.stderr


@pytest.mark.parametrize(
    ("line", "own", "options"),
    [
        ("--size 8 -a_ksp_rtol 1e-3 -h", "--size 8 -h", "-a_ksp_rtol 1e-3"),
        ("-log_view a.msh --contrast -1", "a.msh --contrast -1", "-log_view"),
        ("-shift -1e-3 -log_view :log.txt --tables", "--tables", "-shift -1e-3 -log_view :log.txt"),
    ],
)
def test_whose_words_are_whose(line, own, options):
    assert command_line.split(line.split()) == (own.split(), options.split())


def test_the_tables_at_a_small_size():
    assert output_of("demos/elasticity_jagged.py", "--size", 96, "--tables").count("Table") == 7


def test_the_benchmark(tmp_path):
    small = "--size", 48, "--repeats", 1, "--ranks", "--plot", tmp_path / "plot.png"
    command = "benchmarks/compare.py", "--problems", "fibres", "--peers", "mumps", *small
    table = output_of(*command, ranks=0)  # Open MPI does not start mpiexec within mpiexec.
    assert float(table.splitlines()[-2].split("|")[9]) < 1e-6


def test_the_benchmark_of_whole_jobs(tmp_path):
    small = "--scales", 0.02, "--repeats", 1, "--plot", tmp_path / "plot.png"
    jobs = "--jobs", "sizing", "load_cases", "--peers", "mumps"
    for row in output_of("benchmarks/whole_jobs.py", *jobs, *small, ranks=0).splitlines()[-2:]:
        assert float(row.split("|")[-2]) < 1e-7
    assert (tmp_path / "plot.png").stat().st_size > 500


def test_the_model_of_many_ranks_follows_its_stated_assumptions():
    """From 100 ranks to 10,000 in 2D, two more levels double the traffic of the first two."""
    counted = {"unknowns": 1e6, "levels": 3, "iterations": 8}
    counted |= {"set_up": [1500, 4e6, 114], "step": [100, 1e5, 2]}
    row = runpy.run_path(ROOT / "benchmarks/model.py")["row"]({"seconds": 0.5}, counted, 100, 2)
    assert row == ["100", "5", "10", "2.00", "0.10", "0.01", "0.06", "2.17", "4.3"]


@pytest.fixture(scope="module")
def experiment():
    return elasticity_jagged.Experiment(768)


@pytest.mark.parametrize(
    "case", [published.Case(3, "c+e"), *list(published.EIGENVALUES)[1:]], ids=str
)
def test_the_papers_figures(experiment, case):
    result = experiment.solve(case)
    (sizes, _, indicator, condition, iterations) = published.RESULTS[case]
    assert " + ".join(map(str, result.coarse_sizes)) == sizes
    assert indicator is None or result.indicator == pytest.approx(indicator, rel=0.01)
    assert result.condition == pytest.approx(condition, rel=0.02)
    assert abs(result.iterations - iterations) <= 3
    first, second = dolfinx_bddc.report(result.problem.solver).levels
    for level, table in ((first, published.Case(2)), (second, case)) if indicator else ():
        for pair, values in published.EIGENVALUES[table].items():
            np.testing.assert_allclose(level.eigenvalues[pair], values, atol=0.15)
