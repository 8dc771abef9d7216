"""Ctrl-C during a solve is acted on when PETSc returns, as with its own preconditioners.

An exception in mid-iteration would leave the user's vectors locked, and the problem unsolvable.
"""

import _thread
import ctypes
import signal
import threading
from dataclasses import dataclass
from types import FrameType
from typing import Any

from petsc4py import PETSc

from .._core import libpetsc
from .._discovery.calls import Call, runs_our_code
from .._discovery.roles import is_nested


class _Reminder:
    """An object that signals Ctrl-C when it is dropped, where no Python code runs to take it."""

    __del__ = staticmethod(_thread.interrupt_main)


class _Brake:
    """A means to end a `KSP`'s iteration early, by lowering its limit. It holds no reference."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self._ksp, (*tolerances, self._steps) = ksp.handle, ksp.getTolerances()
        self._tolerances = [ctypes.c_double(tolerance) for tolerance in tolerances]
        self.presses = 2 if ksp.getErrorIfNotConverged() else 1
        """The presses that it takes. Where stopping short is an error, one must not hide Ctrl-C."""

    @staticmethod
    def fits(ksp: PETSc.KSP) -> bool:
        """Tell whether a solver may be stopped.

        Ranks get a signal at different steps, and Lanczos's estimates need a fixed limit.
        """
        return not (ksp.comm.size > 1 or is_nested(ksp) or ksp.getComputeSingularValues())

    def set(self, is_on: bool) -> None:
        steps = libpetsc.Integer(1 if is_on else self._steps)
        libpetsc.call("KSPSetTolerances", self._ksp, *self._tolerances, steps)


@dataclass
class _Interrupts:
    """The handler of SIGINT during a solve, which counts presses for the script's own handler."""

    handler: Any = None
    presses: int = 0
    call: Call | None = None
    brake: _Brake | None = None

    def hold(self, ksp: PETSc.KSP | None = None) -> None:
        """Put off Ctrl-C until `release`."""
        handler = signal.getsignal(signal.SIGINT)
        if not callable(handler) or not _is_main_thread():
            return
        if handler != self._on_signal:
            self.handler, self.presses = signal.signal(signal.SIGINT, self._on_signal), 0
        self.brake = _Brake(ksp) if ksp and self.will_raise and _Brake.fits(ksp) else None
        self.call = Call.into_petsc()

    @property
    def will_raise(self) -> bool:
        """Whether Ctrl-C ends in `KeyboardInterrupt`, and not in a handler of the script's."""
        return self.handler is signal.default_int_handler and _is_main_thread()

    def may_stop(self, ksp: PETSc.KSP) -> bool:
        """Tell whether an iteration within this solver's preconditioner may be ended early."""
        return self.will_raise and _Brake.fits(ksp) and not ksp.getErrorIfNotConverged()

    def was_pressed(self) -> bool:
        return self.presses > 0

    def release(self, is_last: bool = True, at_once: bool = False) -> _Reminder | None:
        """Stop putting off Ctrl-C. The result must be returned to PETSc, which drops it.

        Args:
            is_last: False if PETSc may call again before it returns, and callbacks must stay safe.
            at_once: Whether to act on Ctrl-C here, and not in the next Python code.
        """
        if not _is_main_thread():
            return None
        brake, self.brake, self.call = self.brake, None, None
        if brake and self.presses:
            brake.set(False)
        was_pressed = self._uninstall() if is_last else self.presses > 0
        if was_pressed and is_last and at_once:
            return self.handler(signal.SIGINT, None)
        return _Reminder() if was_pressed else None

    def retire(self) -> None:
        """Give the signal back to its handler, unless a solve is under way."""
        if _is_main_thread() and not (self.presses or (self.call and self.call.is_running())):
            self._uninstall()

    def _uninstall(self) -> bool:
        if signal.getsignal(signal.SIGINT) == self._on_signal:
            signal.signal(signal.SIGINT, self.handler)
        presses, self.presses = self.presses, 0
        return presses > 0

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        is_iterating = self.call is not None and self.call.is_running()
        if is_iterating or runs_our_code(frame, within=_CALLBACKS):
            self.presses += 1
            if is_iterating and self.brake and self.presses >= self.brake.presses:
                self.brake.set(True)
        else:
            self.call = self.brake = None
            self._uninstall()
            self.handler(number, frame)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


_CALLBACKS = "preSolve", "apply", "postSolve"
interrupts = _Interrupts()
