"""The phases of the work, as `log_view` and `pc_bddc_monitor` show them."""

import functools
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from petsc4py import PETSc

from .communicator import Communicator
from .threads import Threads


@functools.cache
def event(name: str) -> PETSc.LogEvent:
    """The PETSc log event of a phase: a context manager that `log_view` times."""
    return PETSc.Log.Event(f"BDDC{name}")


@dataclass
class Team:
    """A rank's communicator and threads, and the time that they spend in each phase of a level.

    A phase may be done in several *turns*, whose times add up.
    """

    comm: Communicator
    threads: Threads
    is_shown: bool = False
    _seconds: dict[tuple[int, str], float] = field(default_factory=lambda: defaultdict(float))

    @contextmanager
    def turn(self, name: str, level: int, thread: int = 0) -> Iterator[None]:
        """Time one turn of a phase. Thread 0 stands for all, since PETSc's log takes no other."""
        if thread:
            yield
            return
        start = time.perf_counter()
        with event(name):
            yield
        self._seconds[level, name] += time.perf_counter() - start

    @contextmanager
    def phase(self, name: str, level: int) -> Iterator[None]:
        """Time the only or the last turn of a phase, and show the times so far."""
        with self.turn(name, level):
            yield
        self.show()

    def show(self) -> None:
        """Print the phases' times if the monitor is on, and start them afresh."""
        if self.is_shown and self.comm.rank == 0:
            for (level, name), seconds in self._seconds.items():
                print(f"BDDC level {level}: {name:<12}{seconds:8.3f} s", flush=True)
        self._seconds.clear()
