"""A composite on your own mesh, solved with BDDC and with GAMG.

Cells with the lowest tag are the soft matrix, and all others are stiff. A mesh with one tag gets
round inclusions. The lowest 2% of the boundary, in y, is clamped. The solvers' options have the
prefixes BDDC_ and GAMG_.
"""

from mpi4py import MPI

import argparse
import sys
import time
from pathlib import Path

import command_line
import gallery
import mesh_files
import numpy as np
from compatibility import LinearProblem
from dolfinx import fem, mesh
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from petsc4py import PETSc

import dolfinx_bddc

COMM = MPI.COMM_WORLD
SOFT, STIFF = "white", "0.78"
say = PETSc.Sys.Print


def composite(domain: mesh.Mesh, is_stiff: np.ndarray | None, contrast: float) -> gallery.Problem:
    low = np.min(COMM.allgather(domain.geometry.x.min(axis=0, initial=np.inf)), axis=0)
    extent = np.max(COMM.allgather(domain.geometry.x.max(axis=0, initial=-np.inf)), axis=0) - low

    def inclusions(x: np.ndarray) -> np.ndarray:
        offsets = (6 * (x.T - low) / extent.max() % 1 - 0.5)[:, : domain.geometry.dim]
        return np.where(np.linalg.norm(offsets, axis=1) < 0.35, contrast, 1.0)

    problem = gallery.elasticity(
        domain, inclusions, clamped=lambda x: x[1] < low[1] + 0.02 * extent[1]
    )
    if is_stiff is not None:
        problem.young.x.array[:] = np.where(is_stiff, contrast, 1.0)
    return problem


def solve(case: gallery.Problem, name: str, **options: str) -> LinearProblem:
    common = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_max_it": 1000}
    options = command_line.defaults(f"{name}_", common | options)
    problem = LinearProblem(
        case.a, case.L, bcs=case.bcs, petsc_options_prefix=f"{name}_", petsc_options=options
    )
    if name == "GAMG":
        problem.A.setNearNullSpace(gallery.rigid_modes(problem.u.function_space))
    start = time.perf_counter()
    problem.solve()
    outcome = "converged" if problem.solver.getConvergedReason() > 0 else "did not converge"
    say(f"{name} {outcome} in {problem.solver.its} iterations, {time.perf_counter() - start:.2f} s")
    return problem


def save_picture(solver: PETSc.KSP, young: fem.Function, contrast: float, path: Path) -> None:
    """The subdomains, over the materials."""
    domain = young.function_space.mesh
    owned = domain.topology.index_map(2).size_local
    vertices = fem.functionspace(domain, ("Lagrange", 1))
    around = [0, 1, 2] if domain.topology.cell_name() == "triangle" else [0, 1, 3, 2]
    outlines = vertices.tabulate_dof_coordinates()[vertices.dofmap.list[:owned, around], :2]
    parts = COMM.gather(outlines[young.x.array[:owned] != 1])
    if ax := dolfinx_bddc.plot_decomposition(solver):
        ax.add_collection(PolyCollection(np.concatenate(parts), color=STIFF, lw=0.3, zorder=0))
        moduli = {SOFT: "matrix, E = 1", STIFF: f"inclusions, E = {contrast:g}"}
        keys = [Patch(fc=shade, ec="0.4", label=label) for shade, label in moduli.items()]
        ax.figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
        path.parent.mkdir(parents=True, exist_ok=True)
        ax.figure.savefig(path, dpi=120, bbox_inches="tight")
        say(f"Saved {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh", nargs="?", type=Path, help="a Gmsh (.msh) or XDMF file")
    parser.add_argument("--tags", metavar="ARRAY", help="the cell array of materials, or none")
    parser.add_argument(
        "--stiff",
        metavar="TAG",
        action="append",
        default=[],
        help="a stiff tag's number or name; repeat it for several (default: all but the lowest)",
    )
    parser.add_argument("--size", type=int, default=200, help="of the built-in mesh")
    parser.add_argument("--contrast", type=float, default=1e6)
    parser.add_argument("--picture", type=Path, default=Path("out/composite.png"))
    arguments = command_line.parse(parser)
    if not arguments.mesh and (arguments.tags or arguments.stiff):
        parser.error("--tags and --stiff need a mesh file")
    try:
        if arguments.mesh:
            domain, (is_stiff, description) = mesh_files.read(
                arguments.mesh, arguments.tags, arguments.stiff
            )
            say(description)
        else:
            domain, is_stiff = gallery.unstructured(arguments.size), None
        case = composite(domain, is_stiff, arguments.contrast)
        problem = solve(case, "BDDC", pc_type="python", pc_python_type="dolfinx_bddc.BDDC")
    except (mesh_files.MeshFileError, PETSc.Error) as error:
        sys.exit(str(error.__cause__ or error) if COMM.rank == 0 else 1)
    solve(case, "GAMG", pc_type="gamg")
    say(f"compliance {problem.b.dot(problem.x):.6g}")
    if problem.solver.pc.type == "python":  # The command line may have chosen another.
        say(dolfinx_bddc.report(problem.solver))
        if domain.topology.dim == 2:
            save_picture(problem.solver, case.young, arguments.contrast, arguments.picture)


if __name__ == "__main__":
    main()
