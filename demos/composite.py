"""A composite on your own mesh, solved with BDDC and with GAMG.

Cells with the lowest tag are the soft matrix, and all others are stiff. A mesh with one tag gets
round inclusions. The lowest 2% of the boundary, in y, is clamped.
"""

from mpi4py import MPI

import argparse
import sys
import time
from pathlib import Path

import gallery
import mesh_files
import numpy as np
from dolfinx import mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import dolfinx_bddc

COMM = MPI.COMM_WORLD
say = PETSc.Sys.Print


def composite(domain: mesh.Mesh, tags: np.ndarray, contrast: float) -> gallery.Problem:
    low = np.min(COMM.allgather(domain.geometry.x.min(axis=0, initial=np.inf)), axis=0)
    extent = np.max(COMM.allgather(domain.geometry.x.max(axis=0, initial=-np.inf)), axis=0) - low

    def inclusions(x: np.ndarray) -> np.ndarray:
        offsets = (6 * (x.T - low) / extent.max() % 1 - 0.5)[:, : domain.geometry.dim]
        return np.where(np.linalg.norm(offsets, axis=1) < 0.35, contrast, 1.0)

    problem = gallery.elasticity(
        domain, inclusions, clamped=lambda x: x[1] < low[1] + 0.02 * extent[1]
    )
    all_tags = COMM.allreduce(set(tags.tolist()), op=set.union)
    if len(all_tags) > 1:
        problem.young.x.array[:] = np.where(tags > min(all_tags), contrast, 1.0)
    return problem


def solve(case: gallery.Problem, name: str, **options: str) -> LinearProblem:
    common = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_max_it": 1000}
    problem = LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options_prefix=name, petsc_options=common | options
    )
    if name == "GAMG":
        problem.A.setNearNullSpace(gallery.rigid_modes(problem.u.function_space))
    start = time.perf_counter()
    problem.solve()
    outcome = "converged" if problem.solver.getConvergedReason() > 0 else "did not converge"
    say(f"{name} {outcome} in {problem.solver.its} iterations, {time.perf_counter() - start:.2f} s")
    return problem


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh", nargs="?", type=Path, help="a Gmsh (.msh) or XDMF file")
    parser.add_argument("--size", type=int, default=200, help="of the built-in mesh")
    parser.add_argument("--contrast", type=float, default=1e6)
    parser.add_argument("--picture", type=Path, default=Path("out/composite.png"))
    arguments = parser.parse_args()
    try:
        if arguments.mesh:
            domain, tags = mesh_files.read(arguments.mesh)
        else:
            domain, tags = gallery.unstructured(arguments.size), np.empty(0)
        case = composite(domain, tags, arguments.contrast)
        problem = solve(case, "BDDC", pc_type="python", pc_python_type="dolfinx_bddc.BDDC")
    except (mesh_files.MeshFileError, PETSc.Error) as error:
        sys.exit(str(error.__cause__ or error) if COMM.rank == 0 else 1)
    solve(case, "GAMG", pc_type="gamg")
    say(f"compliance {problem.b.dot(problem.x):.6g}\n{dolfinx_bddc.report(problem.solver)}")

    if domain.topology.dim == 2 and (ax := dolfinx_bddc.plot_decomposition(problem.solver)):
        arguments.picture.parent.mkdir(parents=True, exist_ok=True)
        ax.figure.savefig(arguments.picture, dpi=120)
        say(f"Saved {arguments.picture}")


if __name__ == "__main__":
    main()
