"""DOLFINx 0.11's `LinearProblem` and `create_mesh`, on 0.9 too. Your own script needs neither."""

from mpi4py import MPI

import inspect
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

TAKES_PREFIX = "petsc_options_prefix" in inspect.signature(petsc.LinearProblem).parameters


class _WithPrefix(petsc.LinearProblem):
    def __init__(
        self, *forms: Any, petsc_options_prefix: str, petsc_options: dict, **more: Any
    ) -> None:
        super().__init__(*forms, **more)
        self.x = self._x
        self.solver.setOptionsPrefix(petsc_options_prefix)
        for name, value in petsc_options.items():
            PETSc.Options(petsc_options_prefix)[name] = value
        self.solver.setFromOptions()


LinearProblem = petsc.LinearProblem if TAKES_PREFIX else _WithPrefix


def create_mesh(cells: np.ndarray, element: Any, points: np.ndarray, **more: Any) -> mesh.Mesh:
    return mesh.create_mesh(MPI.COMM_WORLD, cells, e=ufl.Mesh(element), x=points, **more)
