"""Compiled kernels on disk, found by what they were compiled from and for.

Numba's own cache goes by each function's file and its time, so it misses a change in what the
function calls, and is lost with every reinstall. It also updates a shared index without a lock.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize
from numba.core.registry import cpu_target


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def folder() -> Path:
    """A writable folder named after the kernels' sources, the compiler and the processor."""
    here = Path(__file__).parent
    sources = [
        file.read_bytes() for file in (here.parent / "_arrays.py", *sorted(here.glob("*.py")))
    ]
    compiler = numba.__version__, llvmlite.__version__, sys.version_info[:2]
    name = _digest(sources, compiler, cpu_target.target_context.codegen().magic_tuple())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), home)):
        with contextlib.suppress(OSError):
            (path := Path(base, "dolfinx_bddc", name)).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
            return path
    return Path(tempfile.mkdtemp(prefix="dolfinx_bddc_"))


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


class Cache(caching.NullCache):
    """One file for each signature of a kernel. Files appear whole, so processes need no lock."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            stored = pickle.loads(self._path(signature).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            _announce()
            return None
        return compiler.CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature)
        draft = path.with_suffix(f".{os.urandom(8).hex()}")
        with contextlib.suppress(OSError):  # A full disk only costs another compilation.
            draft.write_bytes(serialize.dumps(result._reduce()))
            draft.replace(path)

    def _path(self, signature: Any) -> Path:
        return folder() / f"{self._name}-{_digest(str(signature))}.kernel"
