"""Long runs, first runs and repeated runs. `cycles.py` takes larger counts by hand."""

import json
import re
import shutil

import dolfinx
import pytest
from support import ROOT, launch, output_of

pytestmark = pytest.mark.serial
START = "from mpi4py import MPI\nimport gc, hashlib, gallery, support\n"


def test_cycles_and_solves_leak_no_communicator_or_thread():
    output = output_of(ROOT / "tests/project/cycles.py", 50, 25, ranks=2)
    assert [counts for _, *counts in json.loads(output.splitlines()[0]).values()] == [[0, 0]] * 2


def test_garbage_collection_on_one_rank():
    script = """
gc.disable()
case = support.square()
# With any preconditioner, PETSc hangs if one rank alone drops its last object on a communicator.
kept = support.linear(case)
for turn in range(4):
    loop = [support.linear(case, subdomain_size=50)]
    loop[0].solve()
    loop.append(loop)
    del loop
    if MPI.COMM_WORLD.rank == turn % 2:
        gc.collect()
support.solves(case)
print("done")
"""
    assert output_of("-c", START + script, ranks=2, timeout=40).count("done") == 2


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_same_bits(ranks):
    script = """
# Some builds of DOLFINx deal a mesh out to the ranks differently in each run.
import elasticity_jagged
case = gallery.elasticity(elasticity_jagged.make_mesh(112), lambda x: 1e6 ** support.noise(x))
seen = set()
for threads in (1, 1, 2, 3):
    problem = support.linear(case, subdomain_size=100, threads=threads)
    seen.add(hashlib.md5(problem.solve().x.array.tobytes()).hexdigest())
support.PETSc.Sys.Print("answers", MPI.COMM_WORLD.gather(sorted(seen)), len(seen))
"""
    first, second = (output_of("-c", START + script, ranks=ranks).splitlines()[0] for _ in range(2))
    assert first == second
    assert first.endswith(" 1")


def read_only_copy(folder):
    ignored = shutil.ignore_patterns("__pycache__")
    package = folder / "dolfinx_bddc"
    shutil.copytree(ROOT / "dolfinx_bddc", package, ignore=ignored, copy_function=shutil.copy)
    for path in [package, *package.rglob("*")]:
        path.chmod(0o555)
    return package


@pytest.mark.compiles
def test_two_ranks_compile_everything_ahead_for_any_install_of_the_same_code(tmp_path):
    first, second = read_only_copy(tmp_path / "first"), read_only_copy(tmp_path / "second")
    files = set(first.rglob("*"))
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    cache["NUMBA_OPT"] = "0"  # Which kernels there are does not depend on it.
    ahead = launch("-m", "dolfinx_bddc", ranks=2, cwd=first.parent, **cache)
    assert ahead.returncode == 0, ahead.stderr
    assert ahead.stderr.count("compiling") == 1
    assert re.search(rf"^dolfinx +{dolfinx.__version__}$", ahead.stdout, re.MULTILINE)
    # The superuser can write anywhere, so also see that nothing was written.
    assert set(first.rglob("*")) == files

    script = """
for cell, degree in (("quadrilateral", 2), ("tetrahedron", 2), ("prism", 1)):
    support.solves(support.square(4, cell, degree=degree), subdomain_size=50, levels=1)
with support.refusal("free motions"):
    support.linear((*support.square()[:2], [])).solve()
for large in (gallery.fibres(120), gallery.rods(20)):
    support.linear(large, levels=1).solve()
support.linear(gallery.fibres(30), subdomain_size=20, levels=2, coarsening_ratio=4).solve()
for saddle in (gallery.incompressible, gallery.skew):
    support.linear(saddle(gallery.unstructured(60)), ksp_type="gmres", levels=1).solve()
print(support.dolfinx_bddc.__file__)
"""
    later = launch("-c", START + script, cwd=second.parent, **cache)
    assert str(second) in later.stdout, later.stderr
    assert "compiling" not in later.stderr

    script = """
import numpy, dolfinx_bddc._fem.cells as cells
nodes, counts = numpy.zeros((1, 1), "i4"), numpy.zeros((1, 2), "i4")
cells._select(nodes, numpy.ones(1, "u1"), numpy.zeros(1, int), counts)
"""
    one_kernel = "-c", script
    assert "compiling" not in launch(*one_kernel, **cache).stderr
    assert "compiling" in launch(*one_kernel, NUMBA_CPU_NAME="generic", **cache).stderr
    for kernel in (tmp_path / "cache").rglob("*_select*"):
        kernel.write_bytes(kernel.read_bytes()[:100])
    repaired = launch(*one_kernel, **cache)
    assert repaired.returncode == 0
    assert "compiling" in repaired.stderr


def test_numba_without_its_compiler():
    result = launch("-m", "dolfinx_bddc", NUMBA_DISABLE_JIT="1")
    assert "The test problem failed: NUMBA_DISABLE_JIT is not supported" in result.stderr
