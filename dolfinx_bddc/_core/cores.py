"""How many cores a rank may keep busy."""

from mpi4py import MPI

import contextlib
import os
from collections import Counter
from pathlib import Path

from .communicator import Communicator

_LIMITS = "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"
_CGROUPS = Path("/sys/fs/cgroup")
_shares: dict[int, int] = {}


def fair_share(comm: Communicator) -> int:
    """Count the cores that this rank may keep busy, within all limits that are set. Collective."""
    if comm.py2f() not in _shares:  # The package's communicators are never freed.
        _shares[comm.py2f()] = _share(comm)
    texts = (os.environ.get(name, "").split(",")[0].strip() for name in _LIMITS)
    return max(1, min([_shares[comm.py2f()], *(int(text) for text in texts if text.isdecimal())]))


def quota(membership: Path = Path("/proc/self/cgroup"), root: Path = _CGROUPS) -> float:
    """Find the cores' worth of time that the process may use: the least of its control groups'.

    A limit may stand on the process's own group or on any above it, in either version of cgroups.
    """
    groups, least = [Path()], float("inf")
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(name.lstrip("/"))
                groups += [own, *own.parents]
    for group in groups:
        old = [root / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in ([root / group / "cpu.max"], old):
            with contextlib.suppress(OSError, ValueError):
                time, period = map(int, " ".join(file.read_text() for file in files).split())
                least = min(least, time / period) if time > 0 else least
    return least


def _share(comm: Communicator) -> int:
    """Divide each core among the ranks that may run on it, within any container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    allowed = os.sched_getaffinity(0) if has_affinity else set(range(os.cpu_count() or 1))
    comm.agree()
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    users = Counter(core for cores in machine.allgather(allowed) for core in cores)
    # Ranks outside this communicator cannot be asked. They may all be here, on the same cores.
    unseen, neighbours = MPI.COMM_WORLD.size - comm.size, machine.size
    machine.Free()
    share = sum(1 / (users[core] + unseen) for core in allowed)
    return int(min(share, quota() / (neighbours + unseen)) + 1e-9)
