"""Calls to PETSc's C library, where petsc4py has none or its own is too slow."""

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


def borrow(address: int | None, size: int, dtype: type) -> np.ndarray:
    """An array over memory that PETSc owns."""
    if not size or not address:
        return np.zeros(size, dtype)
    return np.frombuffer(
        (ctypes.c_char * (size * np.dtype(dtype).itemsize)).from_address(address), dtype
    )


def has_own_convergence_test(ksp: PETSc.KSP) -> bool:
    """Whether the stock test was replaced. petsc4py sees only those set from Python."""
    test = ctypes.c_void_p()
    call("KSPGetConvergenceTest", ksp.handle, ctypes.byref(test), None, None)
    stock = _library().KSPConvergedDefault, _library().KSPConvergedSkip
    return test.value not in [ctypes.cast(function, ctypes.c_void_p).value for function in stock]


def undo_diagonal_scaling(ksp: PETSc.KSP) -> None:
    """Have PETSc restore the matrix and the load after a solve under `ksp_diagonal_scale`."""
    if hasattr(_library(), "KSPSetDiagonalScaleFix"):
        call("KSPSetDiagonalScaleFix", ksp.handle, 1)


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
