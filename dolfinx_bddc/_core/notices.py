"""Warnings that reach the user, and point at the script's own line."""

import logging
import sys
import warnings
from types import FrameType

_LIBRARIES = {"dolfinx_bddc", "dolfinx", "dolfinx_mpc", "petsc4py", "slepc4py"}
_LIBRARIES |= {"contextlib", "weakref"}


def warn(message: str, category: type[Warning] = RuntimeWarning, each_time: bool = False) -> None:
    """Warn at the innermost line that belongs neither to this package nor to those that call it.

    Python shows a line's message only once. That of a failed solve is to be shown `each_time`.
    """
    frame = sys._getframe(1)
    while frame.f_back and _is_in_a_library(frame):
        frame = frame.f_back
    shown = None if each_time else frame.f_globals.setdefault("__warningregistry__", {})
    place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "<string>")
    # Importing FFCx 0.9 diverts all warnings to a logger that nobody reads unless the script does.
    logger, to_stderr = logging.getLogger("py.warnings"), logging.StreamHandler()
    if not _is_read(logger):
        logger.addHandler(to_stderr)
    try:
        warnings.warn_explicit(message, category, *place, shown)
    finally:
        logger.removeHandler(to_stderr)


def _is_read(logger: logging.Logger) -> bool:
    if any(not isinstance(handler, logging.NullHandler) for handler in logger.handlers):
        return True
    return logger.propagate and logger.parent is not None and _is_read(logger.parent)


def _is_in_a_library(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES
