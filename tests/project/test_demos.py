"""Each demo and benchmark at a small size, and the paper's tables at full size."""

import re
from pathlib import Path

import elasticity_jagged
import gallery
import mesh_files
import meshio
import numpy as np
import published
import pytest
from dolfinx import io, mesh
from support import ROOT, launch, midpoints, output_of

import dolfinx_bddc

pytestmark = pytest.mark.serial
DEMOS = {
    "quick_start": ([], r"\b[3-9] iterations", None),
    "elasticity_jagged": (["--size", 96], r"τ = 2 +ours", "png"),
    "composite": (["--size", 40], r"BDDC converged in \d iterations", "png"),
    "topology_optimisation": (["--size", 16, "--steps", 12], r"step +11: .* \d iterations", "png"),
    "hyperelastic_block": (["--size", 6, "--steps", 2], r"load 0.60: \d Newton", "xdmf"),
}


@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, tmp_path):
    arguments, expected, suffix = DEMOS[name]
    assert re.search(
        expected, output_of(ROOT / f"demos/{name}.py", *arguments, ranks=2, cwd=tmp_path)
    )
    assert suffix is None or (tmp_path / f"out/{name}.{suffix}").stat().st_size > 500


def test_the_tables_at_a_small_size():
    assert output_of("demos/elasticity_jagged.py", "--size", 96, "--tables").count("Table") == 7


def test_the_benchmark(tmp_path):
    small = "--size", 48, "--repeats", 1, "--ranks", "--plot", tmp_path / "plot.png"
    table = output_of("benchmarks/compare.py", "--problems", "fibres", "--peers", "mumps", *small)
    assert float(table.splitlines()[-2].split("|")[9]) < 1e-6


@pytest.fixture(scope="module")
def experiment():
    return elasticity_jagged.Experiment(768)


@pytest.mark.parametrize(
    "case", [published.Case(3, "c+e"), *list(published.EIGENVALUES)[1:]], ids=str
)
def test_the_papers_figures(experiment, case):
    result, (sizes, _, indicator, condition, iterations) = (
        experiment.solve(case),
        published.RESULTS[case],
    )
    assert " + ".join(map(str, result.coarse_sizes)) == sizes
    assert indicator is None or result.indicator == pytest.approx(indicator, rel=0.01)
    assert result.condition == pytest.approx(condition, rel=0.02)
    assert abs(result.iterations - iterations) <= 3
    first, second = dolfinx_bddc.report(result.problem.solver).levels
    for level, table in ((first, published.Case(2)), (second, case)) if indicator else ():
        for pair, values in published.EIGENVALUES[table].items():
            np.testing.assert_allclose(level.eigenvalues[pair], values, atol=0.15)


def write_gmsh(path, version, binary, cell="triangle"):
    """A square of 2 by 2 cells or pairs of cells, tagged 5 on the left and 9 on the right."""
    points = np.array([[x, y, 0.0] for y in (0, 0.5, 1) for x in (0, 0.5, 1)])
    halves = [np.array([[i, i + 1, i + 4, i + 3] for i in (side, side + 3)]) for side in (0, 1)]
    halves = [
        half[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3) if cell == "triangle" else half
        for half in halves
    ]
    tags = [[np.full(len(halves[0]), tag) for tag in pair] for pair in ((5, 9), (1, 2))]
    data = {"gmsh:physical": tags[0], "gmsh:geometrical": tags[1]}
    entities = {"gmsh:dim_tags": np.array([[2, 1], [2, 1], [2, 2]] * 3)}
    meshio.gmsh.write(
        path, meshio.Mesh(points, [(cell, h) for h in halves], entities, data), version, binary
    )
    return path


def assert_halves(path):
    domain, tags = mesh_files.read(path)
    np.testing.assert_array_equal(tags, np.where(midpoints(domain)[0] < 0.5, 5, 9))
    corners = domain.geometry.x[domain.geometry.dofmaps[0]]
    np.testing.assert_allclose(
        np.linalg.norm(np.cross(*(corners[:, 1:3] - corners[:, :1]).transpose(1, 0, 2)), axis=1),
        0.25,
    )
    np.testing.assert_allclose(
        np.linalg.norm(corners[:, 1] - corners[:, 2], axis=1).max(), 0.5**0.5, rtol=0.3
    )


@pytest.mark.parametrize("cell", ["triangle", "quad"])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_files(tmp_path, version, cell):
    assert_halves(write_gmsh(tmp_path / "binary.msh", version, True, cell))
    text = write_gmsh(tmp_path / "text.msh", version, False, cell)
    assert_halves(text)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "windows.MSH").write_text(text.read_text(), encoding, newline="\r\n")
        assert_halves(tmp_path / "windows.MSH")


@pytest.mark.parametrize("encoding", ["ASCII", "HDF5"])
def test_xdmf_files(tmp_path, encoding):
    domain = gallery.unit_box(2, "quadrilateral")
    tags = mesh.meshtags(
        domain, 2, np.arange(4), np.where(midpoints(domain)[0] < 0.5, 5, 9).astype(np.int32)
    )
    with io.XDMFFile(domain.comm, tmp_path / "a.xdmf", "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(domain)
        file.write_meshtags(tags, domain.geometry)
    assert_halves(tmp_path / "a.xdmf")


def test_files_that_cannot_be_used(tmp_path):
    text = write_gmsh(tmp_path / "whole.msh", "2.2", False).read_text()
    causes = {
        "a.msh": (text[:200], "cut short"),
        "b.msh": ("", "MeshFormat"),
        "c.stl": (text, "must end in"),
    }
    for name, (content, cause) in causes.items():
        (tmp_path / name).write_text(content)
        with pytest.raises(mesh_files.MeshFileError, match=cause):
            mesh_files.read(tmp_path / name)
    result = launch("demos/composite.py", Path(tmp_path, "absent.msh"), ranks=2, timeout=60)
    assert result.returncode
    assert "No such file" in result.stderr
    assert "Traceback" not in result.stderr
