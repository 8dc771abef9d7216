"""The phases of the work, as `log_view` and `pc_bddc_monitor` show them."""

from mpi4py import MPI

import functools
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from petsc4py import PETSc


@functools.cache
def event(name: str) -> PETSc.LogEvent:
    """A context manager that `log_view` times."""
    return PETSc.Log.Event(f"BDDC{name}")


@dataclass(frozen=True)
class Progress:
    comm: MPI.Intracomm
    is_shown: bool = False

    @contextmanager
    def phase(self, name: str, level: int) -> Iterator[None]:
        start = time.perf_counter()
        with event(name):
            yield
        if self.is_shown and self.comm.rank == 0:
            print(f"BDDC level {level}: {name:<12}{time.perf_counter() - start:8.3f} s", flush=True)
