"""How many cores a rank may keep busy."""

from mpi4py import MPI

import contextlib
import os
from collections import Counter
from pathlib import Path

_shares: dict[int, int] = {}


def fair_share(comm: MPI.Intracomm) -> int:
    """This rank's share of the cores that it may run on, at most `OMP_NUM_THREADS`. Collective."""
    if comm.py2f() not in _shares:  # The package's communicators are never freed.
        _shares[comm.py2f()] = _share(comm)
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(_shares[comm.py2f()], int(limit) if limit.isdecimal() else 2**31))


def _share(comm: MPI.Intracomm) -> int:
    """Divide each core among the ranks that may run on it, within any container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    allowed = os.sched_getaffinity(0) if has_affinity else set(range(os.cpu_count() or 1))
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    users = Counter(core for cores in machine.allgather(allowed) for core in cores)
    # Ranks outside this communicator cannot be asked. They may all be here, on the same cores.
    unseen, neighbours = MPI.COMM_WORLD.size - comm.size, machine.size
    machine.Free()
    share = sum(1 / (users[core] + unseen) for core in allowed)
    return int(min(share, _quota() / (neighbours + unseen)) + 1e-9)


def _quota() -> float:
    """The number of cores that a container may use, however many it sees."""
    group = Path("/sys/fs/cgroup")
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
            if quota > 0:
                return quota / period
    return float("inf")
