"""How loops are compiled.

Compiled code allocates nothing: Python hands it results to fill and scratch to use. So there are
no references to count, and a raw pointer into an argument stays valid for the whole call.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import types

from . import cache

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: F) -> F:
    """Compile a loop that Python calls, on first use, and keep it on disk. Threads may run it."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    compiled._cache = cache.Cache(function)
    return compiled


def inline(function: F) -> F:
    """Compile a part of a kernel that is too short to be worth a call."""
    return _part(function, forceinline=True)


def view(function: F) -> F:
    """Paste in a function that returns a part of an array, which a compiled call may not."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def routine(function: F) -> F:
    """Compile a part of a kernel once. Numba would compile it again within each of its callers."""
    compiled: Any = _part(function)
    if not numba.config.DISABLE_JIT:
        add = compiled.add_overload

        def add_as_external(result: Any) -> None:
            add(result)
            cache.routines[result.fndesc.mangled_name] = result.library
            result.target_context.insert_user_function(result.entry_point, result.fndesc, [])

        compiled.add_overload = add_as_external
    return compiled


def _part(function: F, **options: bool) -> F:
    compiled = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    if numba.config.DISABLE_JIT:
        return function  # The set-up refuses this, but the import must not.
    # Numba would compile again for each literal, each width of integer and each layout of a matrix.
    specialise = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: specialise(tuple(map(_widened, args)), kws)
    return compiled


def _widened(argument: types.Type) -> types.Type:
    if isinstance(argument, types.Array) and argument.ndim == 2 and argument.dtype == types.float64:
        return argument.copy(layout="A")
    return types.int64 if isinstance(argument, types.Integer) else types.unliteral(argument)
