"""What differs between DOLFINx versions and PETSc builds."""

import functools
from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from .._errors import BDDCError

_SUPPORTED = ("0.10", "0.11")


def check_installation(version: str, scalar: type) -> None:
    if ".".join(version.split(".")[:2]) not in _SUPPORTED:
        raise BDDCError(f"DOLFINx {version} is not supported. Use {' or '.join(_SUPPORTED)}.")
    if np.dtype(scalar) != np.float64:
        raise BDDCError(
            f"PETSc with {np.dtype(scalar)} scalars is not supported: complex and single-precision "
            "builds are not. Use a real, double-precision one (`source dolfinx-real-mode`)."
        )


def check_this_installation() -> None:
    check_installation(dolfinx.__version__, PETSc.ScalarType)


def cell_points(geometry: Any) -> np.ndarray:
    """The geometry's points of each cell."""
    return geometry.dofmap if hasattr(geometry, "dofmap") else geometry.dofmaps[0]


def coordinate_element(geometry: Any) -> Any:
    return geometry.cmap if hasattr(geometry, "cmap") else geometry.cmaps[0]


def newton_bcs(problem: Any) -> Sequence[Any]:
    """The conditions of a `NonlinearProblem`, which only its Jacobian's callback keeps."""
    callback, _, keywords = problem.solver.getJacobian()[2]
    if isinstance(callback, functools.partial):
        return callback.args[3] if len(callback.args) > 3 else callback.keywords["bcs"]
    return keywords["bcs"]
