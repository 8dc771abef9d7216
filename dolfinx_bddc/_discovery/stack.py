"""The functions of PETSc and SLEPc that are running, read from the C stack.

PETSc keeps no way up from a solver to the one that called it, and prefixes and tab levels can
mislead. Its public functions on the stack cannot.
"""

import ctypes
import functools

_DEPTH = 512
_libc = functools.cache(lambda: ctypes.CDLL(None))


class _Symbol(ctypes.Structure):
    """The C library's `Dl_info`."""

    _fields_ = (
        ("file", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("name", ctypes.c_char_p),
        ("start", ctypes.c_void_p),
    )


def running_functions() -> list[str]:
    """List the exported C functions on the stack, or none if the C library cannot tell."""
    if not hasattr(_libc(), "backtrace") or not hasattr(_libc(), "dladdr"):
        return []
    addresses = (ctypes.c_void_p * _DEPTH)()
    count = _libc().backtrace(addresses, _DEPTH)
    return [name for name in map(_name_at, addresses[:count]) if name]


@functools.cache
def _name_at(address: int | None) -> str:
    symbol = _Symbol()
    is_known = _libc().dladdr(ctypes.c_void_p(address), ctypes.byref(symbol))
    return symbol.name.decode(errors="replace") if is_known and symbol.name else ""
