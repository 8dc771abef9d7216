"""How loops are compiled and cached.

Compiled code allocates nothing: Python hands it results to fill and scratch to use. So there are
no references to count, and a raw pointer into an argument stays valid for the whole call.
"""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import types

F = TypeVar("F", bound=Callable[..., Any])

_KERNELS: list[Any] = []
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


@functools.cache
def _cache_folder() -> Path:
    """A writable folder named after all the kernels' sources.

    Numba checks only a function's own file, and would miss a change in what it calls.
    """
    here = Path(__file__).parent
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    for source in [here.parent / "_arrays.py", *sorted(here.glob("*.py"))]:
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), home)):
        folder = Path(base, "dolfinx_bddc", digest.hexdigest()[:16])
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return Path(tempfile.mkdtemp(prefix="dolfinx_bddc_"))


def kernel(function: F) -> F:
    """Compile a loop that Python calls, on first use, and keep it on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    saved, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_cache_folder())
    try:
        compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = saved
    # Loading code needs none of the 0.3 s of imports that numba first makes in order to compile.
    if load := getattr(compiled._cache, "_load_overload", None):
        compiled._cache.load_overload = load
    _KERNELS.append(compiled)
    return compiled


def is_cache_empty() -> bool:
    """Whether the kernels have yet to be compiled."""
    return not any(Path(_KERNELS[0].stats.cache_path).glob("*.nbi"))


def _widened(argument: types.Type) -> types.Type:
    if isinstance(argument, types.Array) and argument.ndim == 2 and argument.dtype == types.float64:
        return argument.copy(layout="A")
    return types.unliteral(argument)


def _inner(function: F, **options: bool) -> F:
    compiled = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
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
