"""The stiffest column for a side load: one problem solved again and again at a contrast of 1e9.

Each solve keeps the subdomains and finds new constraints for the new material.
"""

from mpi4py import MPI

import argparse
from pathlib import Path

import command_line
import gallery
import numpy as np
import scipy.optimize
import ufl
from compatibility import LinearProblem
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc

COMM = MPI.COMM_WORLD
VOID, VOLUME, STEP = 1e-9, 0.4, 0.2
BDDC = {"ksp_type": "cg", "pc_type": "python", "pc_python_type": "dolfinx_bddc.BDDC"}
BDDC |= {"ksp_rtol": 1e-8, "ksp_error_if_not_converged": True}


def updated(density: np.ndarray, gain: np.ndarray, owned: int) -> np.ndarray:
    """The optimality criteria step, with the price of material that keeps its volume."""

    def trial(log_price: float) -> np.ndarray:
        wanted = density * np.sqrt(np.maximum(gain, 0) / np.exp(log_price))
        return wanted.clip(density - STEP, density + STEP).clip(1e-4, 1)

    def excess(log_price: float) -> float:
        return COMM.allreduce((trial(log_price)[:owned] - VOLUME).sum())

    return trial(scipy.optimize.brentq(excess, -60, 60))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96, help="cells across the column")
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--picture", type=Path, default=Path("out/topology_optimisation.png"))
    arguments = command_line.parse(parser)
    n = arguments.size
    domain = mesh.create_rectangle(COMM, [[0, 0], [1, 2]], [n, 2 * n], mesh.CellType.quadrilateral)
    a, _, bcs, young = gallery.elasticity(domain)
    x, v = ufl.SpatialCoordinate(domain), a.arguments()[0]
    load = ufl.conditional(ufl.And(x[1] > 1.999, abs(x[0] - 0.5) < 0.06), v[0], 0) * ufl.ds
    options = command_line.defaults("elastic_", BDDC)
    elastic = LinearProblem(
        a, load, bcs=bcs, petsc_options_prefix="elastic_", petsc_options=options
    )

    # The gain from more material is smoothed over a few cells, by a scalar problem and BDDC again.
    density = fem.Function(young.function_space)
    scalars = fem.functionspace(domain, ("Lagrange", 1))
    p = ufl.TrialFunction(scalars)
    q = ufl.TestFunction(scalars)
    strain = ufl.sym(ufl.grad(elastic.u))
    gain = 3 * density**2 * (0.8 * ufl.inner(strain, strain) + 0.4 * ufl.tr(strain) ** 2)
    diffusion = fem.Constant(domain, 1 / n**2) * ufl.dot(ufl.grad(p), ufl.grad(q)) + p * q
    smoothing = LinearProblem(
        diffusion * ufl.dx,
        density * gain * q * ufl.dx,
        petsc_options_prefix="smooth_",
        petsc_options=command_line.defaults("smooth_", BDDC),
    )

    smoothed, owned = fem.Function(young.function_space), domain.topology.index_map(2).size_local
    density.x.array[:] = VOLUME
    for step in range(arguments.steps):
        young.x.array[:] = VOID + density.x.array**3
        elastic.solve()
        compliance = elastic.b.dot(elastic.x)
        PETSc.Sys.Print(
            f"step {step:3}: compliance {compliance:.5f}, {elastic.solver.its} iterations"
        )
        smoothed.interpolate(smoothing.solve())
        density.x.array[:] = updated(density.x.array, smoothed.x.array / density.x.array, owned)
        density.x.scatter_forward()

    centres = density.function_space.tabulate_dof_coordinates()[:owned, :2]
    if parts := COMM.gather(((n * centres).astype(int), density.x.array[:owned])):
        image = np.zeros((n, 2 * n))
        for cells, values in parts:
            image[tuple(cells.T)] = values
        figure = Figure(figsize=(7, 3.8), layout="constrained")
        ax = figure.subplots()
        ax.imshow(image, cmap="gray_r", extent=(0, 2, 1, 0))
        ax.set(title="Density", xlabel="y", ylabel="x")
        arguments.picture.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(arguments.picture)
        print(f"Saved {arguments.picture}")


if __name__ == "__main__":
    main()
