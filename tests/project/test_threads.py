"""How many threads a rank takes, and that they change no bit."""

import gc
import os
import threading

import gallery
import numpy as np
import pytest
from support import linear, output_of, square

from dolfinx_bddc._api import driver_of
from dolfinx_bddc._core import cores

pytestmark = pytest.mark.serial
CORES = len(os.sched_getaffinity(0))
SCRIPT = """
from mpi4py import MPI
import bare_package
from dolfinx_bddc._core import cores
from dolfinx_bddc._core.communicator import private_comm
print([cores.fair_share(private_comm(comm)) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)])
"""


@pytest.mark.parametrize(("ranks", "limit"), [(1, ""), (1, "1"), (1, "999"), (2, ""), (3, "999")])
def test_the_ranks_share_the_cores(ranks, limit):
    output = output_of("-c", SCRIPT, ranks=ranks, OMP_NUM_THREADS=limit)
    shares = [
        int(word) for word in output.replace("[", " ").replace("]", " ").replace(",", " ").split()
    ]
    assert len(shares) == 2 * ranks
    assert 1 <= min(shares) <= max(shares) <= max(1, min(CORES // ranks, int(limit or CORES)))


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(("name", "n"), [("irregular", 48), ("rods", 10), ("skew", 40)])
def test_the_bits_do_not_depend_on_the_thread_count(name, n):
    case, answers = (gallery.PROBLEMS | gallery.SADDLES)[name](n), []
    moduli = case.young.x.array.copy()
    for threads in (1, 2, 5):
        case.young.x.array[:] = moduli
        problem = linear(case, threads=threads, subdomain_size=60, levels=1, ksp_type="preonly")
        problem.solve()
        case.young.x.array[:40] *= 30
        answers.append(problem.solve().x.array.copy())
    np.testing.assert_array_equal(answers[1:], [answers[0]] * 2)
    assert sum(thread.name.startswith("dolfinx_bddc") for thread in threading.enumerate()) >= 2


def test_a_small_matrix_starts_no_thread():
    problem = linear(square(16), threads=64)
    problem.solve()
    assert driver_of(problem.solver).solver.team.threads.number == 1


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"}, 3),
        (
            "3:cpu,cpuacct:/a",
            {"cpu/a/cpu.cfs_quota_us": "150", "cpu/a/cpu.cfs_period_us": "100"},
            1.5,
        ),
        ("0::/job", {"other/cpu.max": "100000 100000"}, np.inf),
    ],
)
def test_the_quota_of_the_own_control_group(membership, files, expected, tmp_path):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.quota(tmp_path / "membership", tmp_path) == expected


def test_slurms_count():
    output = output_of("-c", SCRIPT, OMP_NUM_THREADS="", SLURM_CPUS_PER_TASK="1")
    assert output.strip() == "[1, 1]"


def test_where_no_thread_can_start():
    script = """
from mpi4py import MPI
import threading, support
threading.stack_size(1 << 50)
with support.as_if_large():
    support.solves(support.square(), threads=4)
print("threads", threading.active_count())
"""
    assert "threads 1" in output_of("-c", script)


@pytest.mark.usefixtures("as_if_large")
def test_the_collector_never_runs_on_our_threads():
    """It would free the script's objects there, and a Tk window then aborts."""
    problem, names = linear(square(), threads=3, subdomain_size=60), set()
    thresholds = gc.get_threshold()
    gc.callbacks.append(lambda *_: names.add(threading.current_thread().name))
    gc.set_threshold(1, 10**6, 10**6)
    try:
        problem.solve()
    finally:
        gc.callbacks.pop()
        gc.set_threshold(*thresholds)
    assert names == {"MainThread"}
