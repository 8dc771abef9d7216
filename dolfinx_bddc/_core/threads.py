"""Running a kernel on parts of its work at once. Only the calling thread ever uses MPI."""

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .arrays import Count, Ints

T = TypeVar("T")

_LEAST_WORK = 200_000
"""Entries of memory that a part must touch, to be worth waking a thread for."""
_PARTS_EACH = 3
"""More parts than threads even out their loads."""

_helpers = functools.cache(lambda count: ThreadPoolExecutor(count, "dolfinx_bddc"))
os.register_at_fork(after_in_child=_helpers.cache_clear)


class Threads(NamedTuple):
    """No result may depend on how the items are cut into parts, or on who takes which."""

    number: int = 1

    def scratch(self, make: Callable[[], T]) -> list[T]:
        """One for each thread."""
        return [make() for _ in range(self.number)]

    def map(
        self, task: Callable[[Ints, Any], T], items: Ints, work: Count, scratch: list
    ) -> list[T]:
        """Call `task(part, scratch)` on consecutive parts of `items`, and list the results."""
        count = min(_PARTS_EACH * self.number, int(work // _LEAST_WORK), len(items))
        if self.number == 1 or count < 2:
            return [task(items, scratch[0])]
        busy = min(self.number, count)
        parts, turns = np.array_split(items, count - count % busy), itertools.count()
        results: list[Any] = [None] * len(parts)

        def work_off(own: Any) -> None:
            while (turn := next(turns)) < len(parts):
                results[turn] = task(parts[turn], own)

        helping = [_helpers(self.number - 1).submit(work_off, own) for own in scratch[1:busy]]
        try:
            work_off(scratch[0])
        finally:
            wait(helping)
        while helping:
            helping.pop().result()
        return results
