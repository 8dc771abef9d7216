"""Every test runs on any number of ranks. `project/test_ranks.py` repeats them on 2 and 3."""

from mpi4py import MPI

import gc
import itertools
import math
import os
import sys
import time
import zlib

import pytest
import support
from hypothesis import HealthCheck, Phase, settings
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

from dolfinx_bddc._core import tuning

# All ranks must draw the same examples, so a failure on one must not start shrinking there alone.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("BDDC_EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)
settings.load_profile("seeded")
threadpool_limits(1, "blas")  # Its threads would wait for a core that other tests are using.
# Hundreds of forms are compiled for a few cells each, which the options there do in half the time.
# They get a cache of their own, because FFCx lists its whole folder for each form that it loads.
os.environ["XDG_CONFIG_HOME"] = str(support.ROOT / "tests/config")


@pytest.fixture(autouse=True)
def release_communicators():
    """MPICH has only 2,048, and each mesh and undestroyed PETSc object holds some."""
    yield
    support.release_hand_built()
    gc.collect()
    gc.freeze()  # Or each collection would go through all that numba has loaded.


@pytest.fixture
def as_if_large():
    with support.as_if_large():
        yield


@pytest.fixture(params=["iterating", "exact"])
def either_way(request, monkeypatch):
    """Under `preonly` a small problem gets exact factors. Treat it also as a large one."""
    if request.param == "iterating":
        monkeypatch.setattr(tuning, "SMALL_MATRIX", 0)
        monkeypatch.setattr(tuning, "FEW_LOADS", math.inf)
        monkeypatch.setattr(tuning, "RELUCTANCE", math.inf)


def pytest_addoption(parser):
    parser.addoption("--every", type=int, default=1, metavar="N", help="run every Nth test")
    sample = "run one in N of each test's cases, and at least one"
    parser.addoption("--sample", type=int, default=1, metavar="N", help=sample)


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    chosen = set()
    for _, cases in itertools.groupby(items, lambda item: item.function):
        # A plain stride would miss some values of a parameter altogether.
        shuffled = sorted(cases, key=lambda case: zlib.crc32(case.nodeid.encode()))
        chosen.update(shuffled[:: config.option.sample])
    items[:] = [item for item in items if item in chosen][:: config.option.every]
    slow = {item.path for item in items if item.get_closest_marker("compiles")}
    items.sort(key=lambda item: item.path not in slow)


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """The other ranks would wait for ever for one that has failed."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\n{report.nodeid}\n{report.longrepr}", file=sys.__stderr__, flush=True)
        time.sleep(1)  # Or mpiexec drops the report.
        MPI.COMM_WORLD.Abort(1)


def pytest_sessionfinish():
    """Or PETSc buries the summary under the unused options of every solve that was refused."""
    PETSc.Options()["options_left"] = False
