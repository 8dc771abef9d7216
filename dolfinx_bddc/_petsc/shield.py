"""An error in mid-solve is put off until PETSc has ended the solve.

If it went through PETSc's iteration, the load would stay locked and the preconditioner would count
as busy, so that every later solve would end in error 73.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._core.communicator import Communicator, collectively


class Shield:
    """The keeper of one solve's error, whether that is ours or PETSc's own."""

    def __init__(self, comm: Communicator, ksp: PETSc.KSP | None) -> None:
        """A `KSP` is kept from raising before `lower`. It then raises at its very end."""
        self._comm, self._errors = comm, list[BaseException]()
        self._was_strict = ksp is not None and ksp.getErrorIfNotConverged()
        if ksp and self._was_strict:
            ksp.setErrorIfNotConverged(False)

    @property
    def has_failed(self) -> bool:
        return bool(self._errors)

    def fill(self, result: PETSc.Vec, action: Callable[[], object]) -> None:
        """Run what computes a vector. After an error it is NaN, which ends any iteration."""
        if not self._errors:
            try:
                with collectively(self._comm):
                    action()
            except BaseException as error:
                self._errors.append(error)
        if self._errors:
            result.array_w[:] = np.nan

    def lower(self, ksp: PETSc.KSP | None) -> None:
        """Give a `KSP` its setting back."""
        if ksp and self._was_strict:
            ksp.setErrorIfNotConverged(True)
        self._was_strict = False

    def raise_error(self) -> None:
        """Raise the error that was put off, if there is one. All ranks have one, or none."""
        if self._errors:
            raise self._errors.pop()
