"""Solves that need every kernel, and the versions of what they ran on."""

from mpi4py import MPI

import importlib
import platform
import sys
import warnings
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

from ._api import attach, report
from ._jit import cache, simd

_PACKAGES = "dolfinx_bddc dolfinx basix ufl ffcx petsc4py mpi4py numba llvmlite numpy scipy"
_TESTS: dict[str, dict[str, Any]] = {
    "definite": {},
    "indefinite": {"coupling": 1.0},
    "nonsymmetric": {"coupling": -2.0},
    "preonly": {"ksp_type": "preonly"},
    **{
        f"exact {kind}": {"coupling": coupling, "is_shaped": False, "ksp_type": "preonly"}
        for kind, coupling in (("definite", None), ("indefinite", 1.0), ("nonsymmetric", -2.0))
    },
    "interior facet": {"has_facets": True},
    "free-body": {"is_held": False},
    "coarse KSP": {"pc_bddc_coarse_ksp_type": "preonly"},
}


def describe_installation() -> str:
    """List the versions and the processor, as a bug report needs them."""
    facts = {name: importlib.import_module(name).__version__ for name in _PACKAGES.split()}
    scalar, integer = np.dtype(PETSc.ScalarType), np.dtype(PETSc.IntType)
    vendor, version = MPI.get_vendor()
    facts |= {
        "PETSc": f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, {scalar}, {integer}",
        "MPI": f"{vendor} {'.'.join(map(str, version))}, {MPI.COMM_WORLD.size} rank(s)",
        "Python": f"{platform.python_version()} on {platform.platform()}",
        "processor": simd.describe_processor(),
        "kernels": cache.folder(),
    }
    return "\n".join(f"{name:<14}{fact}" for name, fact in facts.items())


def solve_for_a_known_answer(
    coupling: float | None = None,
    is_held: bool = True,
    is_shaped: bool = True,
    has_facets: bool = False,
    **extra_options: str,
) -> tuple[int, float]:
    """Solve on a square with three levels, and return the iterations and the relative error.

    A `coupling` other than None adds a pressure, and one other than 1 takes away the symmetry.
    Unless the method `is_shaped` by options, new values and a block of loads follow.
    """
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    parts = basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)
    space = fem.functionspace(domain, basix.ufl.mixed_element(list(parts)))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    weights = fem.Constant(domain, np.array([1, coupling, 0] if coupling else [0, 0, 1], float))
    pressure = weights[0] * p * ufl.div(v) + q * (weights[1] * ufl.div(u) + weights[2] * p)
    bulk = (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + pressure) * ufl.dx
    kinks = ufl.inner(ufl.jump(ufl.grad(u)), ufl.jump(ufl.grad(v))) * ufl.dS
    a = fem.form(bulk + 0.01 * kinks if has_facets else bulk)
    pair = space.sub(0), space.sub(0).collapse()[0]
    bottom = fem.locate_dofs_geometrical(pair, lambda x: np.isclose(x[1], 0))
    bcs = [fem.dirichletbc(fem.Function(pair[1]), bottom, pair[0])] * is_held
    matrix = petsc.assemble_matrix(a, bcs)
    matrix.assemble()
    x = matrix.createVecRight()
    x.setRandom()
    answer = matrix @ x  # It has no free motion.

    ksp, options = PETSc.KSP().create(domain.comm), PETSc.Options("selftest_")
    chosen = {"pc_bddc_subdomain_size": "200", "pc_bddc_levels": "1"} if is_shaped else {}
    chosen |= {"pc_bddc_fallback": "false"} | extra_options
    for name, value in chosen.items():
        options[name] = value
    ksp.setOptionsPrefix(options.prefix)
    ksp.setOperators(matrix)
    ksp.setType("gmres" if coupling else "cg")
    ksp.setTolerances(rtol=1e-8, max_it=50)
    ksp.setFromOptions()
    attach(ksp, a, bcs)
    ksp.solve(matrix @ answer, x)
    if not is_shaped:
        matrix.scale(2.0)
        sizes = x.sizes, (None, 2)
        loads, results = (PETSc.Mat().createDense(sizes, comm=domain.comm).setUp() for _ in "bx")
        loads.getDenseArray()[:] = (matrix @ answer).array_r[:, None]
        loads.assemble()
        results.assemble()
        ksp.matSolve(loads, results)
        x.array_w[:] = results.getDenseArray()[:, 1]
    for name in chosen:
        del options[name]
    return report(ksp).iterations, (x - answer).norm() / answer.norm()


def main() -> None:
    """Print the installation, and do each test solve. Exit with a message if one fails."""
    PETSc.Sys.Print(describe_installation())
    warnings.filterwarnings("ignore", "The matrix is singular: 3 free motions")
    for kind, arguments in _TESTS.items():
        try:
            iterations, error = solve_for_a_known_answer(**arguments)
        except PETSc.Error as failure:
            sys.exit(f"The test problem failed: {failure.__cause__ or failure}")
        if not error < 1e-6:
            sys.exit(f"The test problem failed: its error is {error:.0e}.")
        PETSc.Sys.Print(
            f"The {kind} test took {iterations} iterations, to an error of {error:.0e}."
        )
    PETSc.Sys.Print("All tests have passed.")
