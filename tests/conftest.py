"""Every test runs on any number of ranks. `project/test_ranks.py` repeats them on 2 and 3."""

from mpi4py import MPI

import gc
import itertools
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import support
from hypothesis import HealthCheck, Phase, settings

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
_second_core = ThreadPoolExecutor(1)


@pytest.fixture(autouse=True)
def release_communicators():
    """MPICH has only 2,048, and each mesh and undestroyed PETSc object holds some."""
    yield
    support.release_hand_built()
    if MPI.COMM_WORLD.size > 1:
        gc.collect()
        gc.freeze()  # Or each collection would go through all that numba has loaded.


@pytest.fixture
def as_if_large():
    with support.as_if_large():
        yield


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    items[:] = items[:: int(os.environ.get("BDDC_EVERY", 1))]
    items.sort(key=lambda item: item.path.name == "test_ranks.py")  # It needs both cores.


def pytest_collection_finish(session):
    """A second core takes the tests that compile anew, and then the project's files from behind."""
    own = [item for item in session.items if item.path.parent.name == "project"]
    if (
        len(own) == len(session.items)
        or MPI.COMM_WORLD.size > 1
        or session.config.option.collectonly
    ):
        return
    groups = [[item] for item in own if item.get_closest_marker("compiles")]
    rest = [item for item in own if [item] not in groups and item.path.name != "test_ranks.py"]
    groups += [list(items) for _, items in itertools.groupby(rest, lambda item: item.path)][::-1]
    for group in groups:
        command = "-m", "pytest", "-q", "-p", "no:cacheprovider", *(item.nodeid for item in group)
        future = _second_core.submit(support.output_of, *command, ranks=0, timeout=900)
        for item in group:
            item.obj = _unless_begun(future, item.obj)


def _unless_begun(future, test):
    def run(**fixtures):
        if future.cancel():
            test(**fixtures)
        else:
            future.result()

    return run


def pytest_sessionfinish():
    _second_core.shutdown(cancel_futures=True)


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """The other ranks would wait for ever for one that has failed."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\n{report.nodeid}\n{report.longrepr}", file=sys.__stderr__, flush=True)
        time.sleep(1)  # Or mpiexec drops the report.
        MPI.COMM_WORLD.Abort(1)
