"""How many threads a rank takes, and that they change no bit."""

import os
import threading

import gallery
import numpy as np
import pytest
from support import linear, output_of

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
