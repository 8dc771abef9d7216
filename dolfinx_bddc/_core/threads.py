"""Running a kernel on parts of its work at once. Only the calling thread ever uses MPI."""

import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from . import helpers, tuning
from .arrays import Count, Ints

T = TypeVar("T")


class Threads(NamedTuple):
    """A number of threads, and ways to divide work among them.

    No result may depend on how the items are cut into parts, or on which thread takes which.
    """

    number: int = 1

    @classmethod
    def for_rows(cls, most: int, rows: int) -> "Threads":
        """Take no more threads than a matrix can keep busy. Each reserves tens of megabytes."""
        return cls(max(1, min(most, rows * tuning.WORK_PER_ROW // tuning.LEAST_WORK)))

    @property
    def window(self) -> int:
        """The number of turns that may be open at once. Spare ones keep a fast thread busy."""
        return 2 * self.number - 1

    def scratch(self, make: Callable[[], T]) -> list[T]:
        """Make one piece of scratch for each thread."""
        return [make() for _ in range(self.number)]

    def map(
        self, task: Callable[[Ints, Any], T], items: Ints, work: Count, scratch: Sequence
    ) -> list[T]:
        """Call `task(part, scratch)` on consecutive parts of `items`, and list the results.

        `work` estimates the entries of memory that are touched, and limits the number of parts.
        `scratch` has an entry for each thread.
        """
        most = min(int(work // tuning.LEAST_WORK), len(items))
        if self.number == 1 or most < 2:
            return [task(items, scratch[0])]
        busy, turns = min(self.number, most), itertools.count()
        # The parts shrink, so that the threads end at about the same time.
        parts, least = [], max(len(items) // min(most, tuning.PARTS_PER_THREAD * busy), 1)
        while len(items):
            size = max(int(tuning.FIRST_PARTS * len(items) / busy), least)
            parts += [items[i * size :][:size] for i in range(busy) if i * size < len(items)]
            items = items[busy * size :]
        results: list[Any] = [None] * len(parts)

        def work_off(own: Any) -> None:
            while (turn := next(turns)) < len(parts):
                results[turn] = task(parts[turn], own)

        helpers.run_on_each(work_off, scratch[:busy])
        return results

    def take_turns(self, task: Callable[[int, int], None], count: int) -> None:
        """Call `task(turn, thread)` for each of `count` turns, which start in order.

        A turn starts once all turns that lie a `window` or more before it are over.
        """
        turns, failure = itertools.count(), threading.Event()
        ends = [threading.Event() for _ in range(count)]

        def work_off(thread: int) -> None:
            awaited = 0
            try:
                while (turn := next(turns)) < count:
                    while awaited <= turn - self.window:
                        ends[awaited].wait()
                        awaited += 1
                    if failure.is_set():
                        return
                    task(turn, thread)
                    ends[turn].set()
            except BaseException:
                for event in (failure, *ends):
                    event.set()
                raise

        helpers.run_on_each(work_off, range(max(min(self.number, count), 1)))

    def map_spans(
        self,
        task: Callable[[tuple[int, int], Any], T],
        count: int,
        work: Count,
        scratch: list | None = None,
    ) -> list[T]:
        """Divide `range(count)` as `map` does, and pass each part as its start and stop."""
        return self.map(
            lambda part, own: task((int(part[0]) << 10, min(int(part[-1]) + 1 << 10, count)), own),
            np.arange((count >> 10) + 1),
            work,
            scratch or [None] * self.number,
        )
