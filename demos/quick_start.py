"""A clamped square with inclusions a million times stiffer than the rest."""

from mpi4py import MPI

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

PETSc.Options().insertString(" ".join(sys.argv[1:]))  # Options from the command line.
PETSc.Log.begin()  # For -log_view.
domain = mesh.create_unit_square(MPI.COMM_WORLD, 128, 128)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
E = fem.Function(fem.functionspace(domain, ("DG", 0)))
E.interpolate(lambda x: np.where(np.sin(30 * x[0]) * np.sin(30 * x[1]) > 0.5, 1e6, 1.0))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = E * (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)) * ufl.dx
bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))

problem = LinearProblem(
    a,
    v[0] * ufl.dx,
    bcs=[fem.dirichletbc(np.zeros(2), bottom, V)],
    petsc_options_prefix="elasticity_",
    petsc_options={"ksp_type": "cg", "pc_type": "python", "pc_python_type": "dolfinx_bddc.BDDC"},
)
displacement = problem.solve()
assert problem.solver.getConvergedReason() > 0
PETSc.Sys.Print(problem.solver.getIterationNumber(), "iterations")
