"""Options as people type them, and what the solver shows of itself."""

import warnings

import matplotlib.figure
import numpy as np
import pytest
from support import COMM, blocks, output_of, refusal, solves, space_of, square

import dolfinx_bddc
from dolfinx_bddc._api import driver_of

SCRIPT = """
from mpi4py import MPI
import sys, petsc4py
petsc4py.init(sys.argv)
import support
support.solves(support.square())
"""


@pytest.mark.parametrize(
    ("name", "typed", "value"),
    [
        *[("use_edges", typed, True) for typed in (True, "true", "YES", 1, None)],
        *[("use_deluxe_scaling", typed, False) for typed in (False, "no", 0)],
        *[("adaptive_threshold", typed, 2) for typed in (2, "2.0")],
        *[("adaptive_threshold", typed, np.inf) for typed in ("inf", np.inf, 0)],
        ("adaptive_threshold", "1e1", 10),
        ("subdomain_size", "1e2", 100),
        ("levels", "1.0", 1),
    ],
)
def test_as_typed(name, typed, value):
    problem = solves(square(16), **{name: typed})
    assert getattr(driver_of(problem.solver).solver.settings, name) == value


@pytest.mark.serial
def test_from_the_command_line_and_the_environment():
    output = output_of(
        "-c", SCRIPT, "-test0_ksp_view", "-test0_pc_bddc_adaptive_threshold", "7", "-log_view",
        ranks=2, PETSC_OPTIONS="-test0_pc_bddc_use_edges -test0_pc_bddc_monitor",
    )  # fmt: skip
    for expected in (
        "pc_bddc_adaptive_threshold: 7",
        "pc_bddc_use_edges: true",
        "indicator  memory",
    ):
        assert output.count(expected) == 1
    for phase in ("Partition", "Elements", "Interiors", "Adapt", "Basis"):
        assert output.count(f"BDDC level 1: {phase}") == 1
        assert f"BDDC{phase}" in output
    assert "BDDCApply" in output


def test_silent_by_default(capfd):
    solves(square(8))
    capfd.readouterr()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solves(square())
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("adaptive_treshold", "adaptive_threshold"),
        ("treshold", "adaptive_threshold"),
        ("rtol", "solve_rtol"),
        ("coarse_eq_limit", "coarse_eqs_limit"),
    ],
)
def test_an_unknown_option_names_the_nearest(typed, meant):
    with pytest.warns(UserWarning, match=f"pc_bddc_{typed} .* pc_bddc_{meant}"):
        solves(square(8), **{typed: 3})


def test_the_cap_shows_in_a_report_that_is_the_same_on_every_rank():
    report = dolfinx_bddc.report(solves(square(48), adaptive_nmax=1, keep_eigenvalues=3).solver)
    level = report.levels[0]
    assert 0 < level.capped <= level.added_constraints <= level.edges
    assert "pc_bddc_adaptive_nmax reached" in str(report)
    assert all(
        s < t and (np.diff(values) <= 0).all() for (s, t), values in level.eigenvalues.items()
    )
    assert len(set(COMM.allgather(str(report) + str(level.eigenvalues)))) == 1


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_cell_functions(cell):
    case = square(16 if cell == "triangle" else 8, cell)
    subdomains = blocks(space_of(case).mesh, 4, 2)
    solver = solves(case, subdomains=subdomains).solver
    for level, labels in enumerate(subdomains, 1):
        subdomain, indicator = dolfinx_bddc.cell_functions(solver, level)
        np.testing.assert_array_equal(subdomain.x.array[: len(labels)], labels)
        largest = max(COMM.allgather(indicator.x.array.max(initial=0)))
        assert largest == dolfinx_bddc.report(solver).levels[level - 1].indicator
    with refusal("levels are 1 to 2"):
        dolfinx_bddc.cell_functions(solver, 3)


@pytest.mark.parametrize("color", ["constraints", "indicator"])
def test_a_picture_has_the_edges_and_corners(color):
    case = square(16, "triangle")
    solver = solves(case, subdomains=blocks(space_of(case).mesh, 4, 2)).solver
    ax = dolfinx_bddc.plot_decomposition(
        solver, 2, color=color, ax=matplotlib.figure.Figure().subplots()
    )
    assert (ax is None) == (COMM.rank > 0)
    if ax:
        outline, edges = (np.array(lines.get_segments()) for lines in ax.collections)
        assert (len(outline), len(edges)) == (4 * 16, 2 * 16)
        assert np.isclose(edges, 0.5).all(axis=1).any(axis=1).all()
        assert np.isclose(ax.lines[0].get_xydata(), 0.5).all(axis=1).any()
