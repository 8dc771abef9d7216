"""Compiled kernels on disk, found by what they were compiled from and for.

Numba's own cache goes by each function's file and its time, so it misses a change in what the
function calls, and is lost with every reinstall. It also updates a shared index without a lock.
"""

import contextlib
import fcntl
import functools
import hashlib
import importlib.util
import os
import pickle
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import caching, compiler, serialize
from numba.core.registry import cpu_target

routines: dict[str, Any] = {}
"""The library that defines each routine's symbol, of those that this process has compiled."""
_loaded: set[str] = set()


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def folder() -> Path:
    """A writable folder named after the compiler and the processor."""
    versions = numba.__version__, llvmlite.__version__, sys.version_info[:2]
    settings = bool(numba.config.BOUNDSCHECK), int(numba.config.OPT)
    name = _digest(versions, settings, cpu_target.target_context.codegen().magic_tuple())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), home)):
        with contextlib.suppress(OSError):
            (path := Path(base, "dolfinx_bddc", name)).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            return path
    return Path(tempfile.mkdtemp(prefix="dolfinx_bddc_"))


@functools.cache
def source_digest(name: str) -> str:
    """Changes with a module's source, and with that of all it imports from this package."""
    module = sys.modules[name]
    source = Path(module.__file__ or "").read_text("utf-8")
    imported = []
    for origin, names in re.findall(r"^from (\.[\w.]*) import (\([^)]*|.*)", source, re.MULTILINE):
        origin = importlib.util.resolve_name(origin, module.__package__)
        imported += [origin, *(f"{origin}.{part}" for part in re.findall(r"\w+", names))]
    return _digest(source, [source_digest(other) for other in imported if other in sys.modules])


@functools.cache
def _announce() -> None:
    """Say that compiling starts. Of the ranks that one launcher started, only the first does."""
    try:
        held_until_exit = os.open(folder() / "announced", os.O_CREAT | os.O_WRONLY, 0o666)
        fcntl.lockf(held_until_exit, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, os.getppid())
    except BlockingIOError:
        return
    except OSError:
        pass  # A file system without locks.
    message = f"dolfinx_bddc: compiling its kernels into {folder()}. This takes up to a minute."
    print(message, file=sys.stderr, flush=True)


def _called_by(library: Any) -> dict[str, Any]:
    """The routines that a library needs, each after those that it needs itself."""
    needed: dict[str, Any] = {}
    for function in library._final_module.functions:
        if function.is_declaration and function.name in routines:
            needed |= _called_by(routines[function.name])
            needed[function.name] = routines[function.name]
    return needed


class Cache(caching.NullCache):
    """One file for each signature of a kernel, with the routines that it calls.

    Files appear whole, so processes need no lock.
    """

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._source = source_digest(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            needed, stored = pickle.loads(self._path(signature).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            _announce()
            return None
        for symbol, code in needed.items():
            if symbol not in _loaded and symbol not in routines:
                context.codegen().unserialize_library(code)
                _loaded.add(symbol)
        return compiler.CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, result: Any) -> None:
        needed = _called_by(result.library)
        codes = {symbol: _object_code(library) for symbol, library in needed.items()}
        path = self._path(signature)
        draft = path.with_suffix(f".{os.urandom(8).hex()}")
        with contextlib.suppress(OSError):  # A full disk only costs another compilation.
            draft.write_bytes(
                serialize.dumps((codes, (_object_code(result.library), *result._reduce()[1:])))
            )
            draft.replace(path)

    def _path(self, signature: Any) -> Path:
        return folder() / f"{self._name}-{_digest(self._source, str(signature))}.kernel"


@functools.cache
def _object_code(library: Any) -> Any:
    """Numba adds bitcode, which is slow to load. Of that, only the functions' names are needed."""
    name, kind, (code, _) = library.serialize_using_object_code()
    defined = (f.name for f in library._final_module.functions if not f.is_declaration)
    names = "\n".join(f'define void @"{symbol}"() {{ ret void }}' for symbol in defined)
    return name, kind, (code, binding.parse_assembly(names).as_bitcode())
