"""A neo-Hookean cube with a stiff core, stretched and twisted in steps by Newton's method."""

from mpi4py import MPI

import argparse
from pathlib import Path

import command_line
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

import dolfinx_bddc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=14, help="cells along a side")
parser.add_argument("--steps", type=int, default=4)
parser.add_argument("--output", type=Path, default=Path("out/hyperelastic_block.xdmf"))
arguments = command_line.parse(parser)

domain = mesh.create_unit_cube(MPI.COMM_WORLD, *[arguments.size] * 3, mesh.CellType.hexahedron)
space = fem.functionspace(domain, ("Lagrange", 1, (3,)))
u = fem.Function(space, name="displacement")
shear = fem.Function(fem.functionspace(domain, ("DG", 0)))
shear.interpolate(lambda x: np.where(np.linalg.norm(x - 0.5, axis=0) < 0.3, 100.0, 1.0))

deformation = ufl.Identity(3) + ufl.grad(u)
log_volume = ufl.ln(ufl.det(deformation))
energy = shear * (ufl.inner(deformation, deformation) / 2 - log_volume + log_volume**2)
x, load = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
traction = load * ufl.as_vector([0.5 - x[1], x[0] - 0.5, 1.0])
work = ufl.conditional(x[2] > 0.999, ufl.dot(traction, u), 0) * ufl.ds(degree=2)
bottom = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[2], 0))

options = {
    "snes_rtol": 1e-8,
    "snes_linesearch_type": "none",
    "snes_error_if_not_converged": True,
    "ksp_type": "cg",
    "pc_type": "python",
    "pc_python_type": "dolfinx_bddc.BDDC",
}
problem = NonlinearProblem(
    ufl.derivative(energy * ufl.dx(degree=2) - work, u),
    u,
    bcs=[fem.dirichletbc(np.zeros(3), bottom, space)],
    petsc_options_prefix="block_",
    petsc_options=command_line.defaults("block_", options),
)
for load.value in np.linspace(0, 0.6, arguments.steps + 1)[1:]:
    problem.solve()
    newton, linear = problem.solver.its, problem.solver.getLinearSolveIterations()
    PETSc.Sys.Print(f"load {load.value:.2f}: {newton} Newton steps, {linear} CG iterations in all")
functions = [u]
if problem.solver.ksp.pc.type == "python":  # The command line may have chosen another.
    PETSc.Sys.Print(dolfinx_bddc.report(problem.solver))
    functions += dolfinx_bddc.cell_functions(problem.solver)

with io.XDMFFile(domain.comm, arguments.output, "w") as file:
    file.write_mesh(domain)
    for function in functions:
        file.write_function(function)
PETSc.Sys.Print(f"Saved {arguments.output} for ParaView")
