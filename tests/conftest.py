"""Every test runs on any number of ranks. `project/test_ranks.py` repeats them on 2 and 3."""

from mpi4py import MPI

import os
import sys

import pytest
from hypothesis import HealthCheck, Phase, settings

# All ranks must draw the same examples, and a failure on one must not start shrinking there alone.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("BDDC_EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate] if MPI.COMM_WORLD.size > 1 else [Phase.generate, Phase.shrink],
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """The other ranks would wait for ever for one that has failed."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\n{report.nodeid}\n{report.longrepr}", file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)
