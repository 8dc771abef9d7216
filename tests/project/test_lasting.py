"""Long runs, first runs and repeated runs. `cycles.py` takes larger counts by hand."""

import json
import shutil

import pytest
from support import ROOT, launch, output_of

pytestmark = pytest.mark.serial
START = "from mpi4py import MPI\nimport gc, hashlib, gallery, support\n"


def test_cycles_and_solves_leak_no_communicator():
    output = output_of(ROOT / "tests/project/cycles.py", 50, 25, ranks=2)
    assert [lost for _, lost in json.loads(output.splitlines()[0]).values()] == [0, 0]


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
case, seen = gallery.fibres(96), set()
for _ in range(4):
    problem = support.linear(case, subdomain_size=100)
    seen.add(hashlib.md5(problem.solve().x.array.tobytes()).hexdigest())
support.PETSc.Sys.Print("answers", MPI.COMM_WORLD.gather(sorted(seen)), len(seen))
"""
    first, second = (output_of("-c", START + script, ranks=ranks).splitlines()[0] for _ in range(2))
    assert first == second
    assert first.endswith(" 1")


def test_two_ranks_compile_at_once_from_a_read_only_copy(tmp_path):
    package = shutil.copytree(
        ROOT / "dolfinx_bddc",
        tmp_path / "dolfinx_bddc",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    files = set(package.rglob("*"))
    for path in [package, *files]:
        path.chmod(0o555)
    script = START + "support.solves(support.square())\nprint(support.dolfinx_bddc.__file__)"
    empty = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    first, second = (launch("-c", script, ranks=2, cwd=tmp_path, **empty) for _ in range(2))
    assert first.returncode == second.returncode == 0, first.stderr + second.stderr
    assert first.stderr.count("compiling") == 1
    assert "compiling" not in second.stderr
    assert str(package) in first.stdout
    # The superuser can write anywhere, so also see that nothing was written.
    assert set(package.rglob("*")) == files
