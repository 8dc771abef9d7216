"""Our solver and its peers, each set up as an expert would."""

from mpi4py import MPI  # noqa: F401

from typing import Any

import gallery
import pardiso
from dolfinx import fem
from petsc4py import PETSc

_CG = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_max_it": 2000}
_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}

DIRECT = "pardiso", "mumps", "cholmod"
OPTIONS: dict[str, dict[str, Any]] = {
    "bddc": _CG | {"pc_type": "python", "pc_python_type": "dolfinx_bddc.BDDC"},
    "pardiso": {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "pardiso.Pardiso"},
    "mumps": _CHOLESKY | {"pc_factor_mat_solver_type": "mumps"},
    "gamg": _CG | {"pc_type": "gamg"},
    "gamg-tuned": _CG
    | {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.01,
        "pc_gamg_coarse_eq_limit": 1000,
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
    "boomeramg": _CG
    | {
        "pc_type": "hypre",
        "pc_hypre_boomeramg_nodal_coarsen": 6,
        "pc_hypre_boomeramg_vec_interp_variant": 3,
        "pc_hypre_boomeramg_strong_threshold": 0.5,
    },
    "cholmod": _CHOLESKY | {"pc_factor_mat_solver_type": "cholmod"},
    "pcbddc": _CG
    | {
        "pc_type": "bddc",
        "pc_bddc_dirichlet_pc_type": "cholesky",
        "pc_bddc_dirichlet_pc_factor_mat_solver_type": "mumps",
        "pc_bddc_neumann_pc_type": "cholesky",
        "pc_bddc_neumann_pc_factor_mat_solver_type": "mumps",
    },
}


def is_available(solver: str) -> bool:
    if solver == "pardiso":
        return pardiso.LIBRARY is not None
    package = {"boomeramg": "hypre", "cholmod": "suitesparse", "mumps": "mumps"}.get(solver)
    return package is None or PETSc.Sys.hasExternalPackage(package)


def prepare(solver: str, matrix: PETSc.Mat, space: fem.FunctionSpace) -> None:
    """Tell a peer what it cannot find out from an assembled matrix. We are told nothing."""
    if solver == "bddc":
        return
    if solver == "pcbddc":
        matrix.fixISLocalEmpty(True)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    if OPTIONS[solver]["ksp_type"] == "cg" and space.dofmap.index_map_bs > 1:
        matrix.setNearNullSpace(gallery.rigid_modes(space))
