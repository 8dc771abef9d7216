"""Imports go one way."""

import ast
import importlib.util
import sys

import pytest
from support import ROOT, output_of

pytestmark = pytest.mark.serial
NUMERICS = {"numpy", "scipy", "_jit"}
MAY_IMPORT = {
    "_core": {"numpy", "mpi4py", "petsc4py"},
    "_jit": {"_core", "numpy", "numba", "llvmlite"},
    "_linalg": {"_core", *NUMERICS},
    "_decomposition": {"_core", "_linalg", "mpi4py", *NUMERICS},
    "_method": {"_core", "_linalg", "_decomposition", "mpi4py", *NUMERICS},
    "_fem": {
        "_core",
        "_linalg",
        "mpi4py",
        "petsc4py",
        "dolfinx",
        "basix",
        "ufl",
        "cffi",
        *NUMERICS,
    },
    "_report": {"_core", "_method", "_fem", "mpi4py", "dolfinx", "matplotlib", "numpy"},
    "_petsc": {
        "_core",
        "_linalg",
        "_method",
        "_fem",
        "_report",
        "mpi4py",
        "petsc4py",
        "threadpoolctl",
        "numpy",
        "scipy",
    },
}


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{origin}.{alias.name}" for alias in node.names)


def test_imports_go_one_way():
    assert {path.parent.name for path in ROOT.glob("dolfinx_bddc/*/*.py")} == set(MAY_IMPORT)
    for path in ROOT.glob("dolfinx_bddc/*/*.py"):
        used = {name.removeprefix("dolfinx_bddc.").split(".")[0] for name in imports(path)}
        assert used - sys.stdlib_module_names <= {
            path.parent.name,
            *MAY_IMPORT[path.parent.name],
        }, path


def test_linear_algebra_knows_nothing_of_ranks():
    script = """
import bare_package, importlib, pathlib, sys
for path in pathlib.Path("dolfinx_bddc/_linalg").glob("[a-z]*.py"):
    importlib.import_module(f"dolfinx_bddc._linalg.{path.stem}")
print(sorted({"mpi4py", "petsc4py", "dolfinx"} & set(sys.modules)))
"""
    assert output_of("-c", script).strip() == "[]"
