"""Long runs and repeated runs. `cycles.py` takes larger counts by hand."""

import json

import pytest
from support import ROOT, output_of

pytestmark = pytest.mark.serial
crowds = pytest.mark.crowds
START = "from mpi4py import MPI\nimport gc, hashlib, gallery, support\n"


@crowds
def test_cycles_and_solves_leak_no_communicator_or_thread():
    output = output_of(ROOT / "tests/project/cycles.py", 50, 25, ranks=2)
    assert [counts for _, *counts in json.loads(output.splitlines()[0]).values()] == [[0, 0]] * 2


@crowds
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


@crowds
def test_a_search_among_garbage_that_only_one_rank_has():
    script = """
gc.disable()
case = support.square()
kept = support.linear(case)
for turn in range(4):
    loop = [support.fem.form((2 + turn) * case.a), support.linear(case)]
    loop.append(loop)
    del loop
    if MPI.COMM_WORLD.rank == turn % 2:
        gc.collect()
    ksp, b, x = support.hand_built(case, attach=False, ksp_type="preonly")
    ksp.solve(b, x)
    support.assert_solved(ksp, b, x)
print("done")
"""
    assert output_of("-c", START + script, ranks=2, timeout=60).count("done") == 2


@crowds
def test_new_problems_after_one_that_was_refused():
    """Each rank's exception holds other frames, and PETSc's objects must not depend on those."""
    script = """
case = support.square(60, "triangle")
def solve(factor):
    support.linear((support.fem.Constant(case.a.ufl_domain(), factor) * case.a, *case[1:])).solve()
for factor in (float("nan"), float("nan"), 1.0):
    try:
        solve(factor)
        print("done")
    except support.PETSc.Error:
        pass
"""
    assert output_of("-c", START + script, ranks=2, timeout=60).count("done") == 2


@crowds
def test_one_rank_runs_out_of_memory():
    """Each limit is met at another point of the work. `short_of_memory.py` takes larger sizes."""
    output = output_of(ROOT / "tests/project/short_of_memory.py", 200, ranks=2, timeout=120)
    assert "ran out of memory" in output
    assert output.count("solved after all") == 2


@pytest.mark.parametrize("ranks", [1, *(pytest.param(n, marks=crowds) for n in (2, 3))])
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
