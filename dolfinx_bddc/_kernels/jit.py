"""How loops are compiled.

Compiled code allocates nothing: Python hands it results to fill and scratch to use. So there are
no references to count, and a raw pointer into an argument stays valid for the whole call.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import types

from .cache import Cache

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: F) -> F:
    """Compile a loop that Python calls, on first use, and keep it on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    compiled._cache = Cache(f"{function.__module__}.{function.__name__}")
    return compiled


def _widened(argument: types.Type) -> types.Type:
    if isinstance(argument, types.Array) and argument.ndim == 2 and argument.dtype == types.float64:
        return argument.copy(layout="A")
    return types.unliteral(argument)


def _inner(function: F, **options: bool) -> F:
    compiled = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    if numba.config.DISABLE_JIT:
        return function  # The set-up refuses this, but the import must not.
    # Numba would compile again for each literal argument and each layout of a matrix.
    specialise = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: specialise(tuple(map(_widened, args)), kws)
    return compiled


def routine(function: F) -> F:
    """Compile a part of a kernel."""
    return _inner(function)


def inline(function: F) -> F:
    """Compile a routine that is too short to be worth a call."""
    return _inner(function, forceinline=True)
