"""The threads that help the calling one. They are started when first needed, and then kept."""

import collections
import contextlib
import functools
import gc
import operator
import os
import threading
from collections.abc import Callable, Sequence
from typing import Any

_idle: list["_Helper"] = []
os.register_at_fork(after_in_child=_idle.clear)


class without_collections:
    """A context in which Python's garbage collector is off.

    The collector runs on whichever thread allocates, and at different times on each rank. The
    script's garbage may stand neither: a Tk window aborts if another thread frees it, and freeing
    a solver can be collective.
    """

    def __enter__(self) -> None:
        self._was_enabled = gc.isenabled()
        gc.disable()

    def __exit__(self, *exception: object) -> None:
        if self._was_enabled:
            gc.enable()


class _Helper:
    """A thread that does one job at a time, and runs no Python code in between."""

    def __init__(self) -> None:
        self._go, self._done = threading.Lock(), threading.Lock()
        self._go.acquire()
        self._job: Callable[[], None] | None = None
        self._errors: list[BaseException] = []
        threading.Thread(target=self._serve, name="dolfinx_bddc", daemon=True).start()

    def begin(self, job: Callable[[], None]) -> None:
        self._done.acquire()
        self._job = job
        self._go.release()

    def finish(self) -> list[BaseException]:
        """Wait for the job, whatever signal arrives, since it writes to the caller's arrays."""
        errors: list[BaseException] = []
        while True:
            try:
                with self._done:
                    break
            except BaseException as interrupt:
                errors.append(interrupt)
        errors, self._errors = errors + self._errors, []
        return errors

    def _serve(self) -> None:
        call = operator.methodcaller("__call__")
        self._go.acquire()
        while True:
            try:
                assert self._job is not None
                self._job()
            except BaseException as error:
                self._errors.append(error)
            self._job = None
            # This signals and then waits within one call, in which no collection can start.
            collections.deque(map(call, (self._done.release, self._go.acquire)), 0)


def run_on_each(work: Callable[[Any], None], arguments: Sequence) -> None:
    """Call `work` on the first argument here, and on each other one in a thread of its own.

    Arguments are left out if no more threads can be started, so `work` must take its tasks from
    a common queue.
    """
    busy: list[_Helper] = []
    errors: list[BaseException] = []
    with without_collections():
        try:
            with contextlib.suppress(RuntimeError, MemoryError):
                for argument in arguments[1:]:
                    helper = _take_helper()
                    busy.append(helper)
                    helper.begin(functools.partial(work, argument))
            work(arguments[0])
        finally:
            for helper in busy:
                errors += helper.finish()
            _idle.extend(busy)
    if errors:
        del errors[1:]
        raise errors.pop()


def _take_helper() -> _Helper:
    try:
        return _idle.pop()
    except IndexError:
        return _Helper()
