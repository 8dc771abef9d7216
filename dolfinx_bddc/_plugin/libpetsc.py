"""Calls to PETSc's C library, where petsc4py's own are too slow."""

import ctypes
import functools
from typing import Any

import numpy as np
from petsc4py import PETSc

Integer: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_library = functools.cache(lambda: ctypes.CDLL(PETSc.__file__))


def call(name: str, handle: int, *arguments: Any) -> None:
    if code := getattr(_library(), name)(ctypes.c_void_p(handle), *arguments):
        raise PETSc.Error(code)


def unread_options() -> list[str]:
    """The names of the options that nothing has read yet.

    `Options.getAll` is quadratic in the database's size, and DOLFINx adds to it with each problem.
    """
    count, names = Integer(), ctypes.POINTER(ctypes.c_char_p)()
    arguments = ctypes.byref(count), ctypes.byref(names), None
    call("PetscOptionsLeftGet", 0, *arguments)
    found = [name.decode(errors="replace") for name in names[: count.value]]
    call("PetscOptionsLeftRestore", 0, *arguments)
    return found
