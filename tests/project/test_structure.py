"""Imports go one way, and each part says what it is."""

import ast
import functools
import importlib.util
import re
import sys

import pytest
from support import ROOT, output_of

from dolfinx_bddc._core import tuning

pytestmark = pytest.mark.serial
NUMERICS = {"_core", "_jit", "_linalg", "numpy", "scipy"}
FENICS = {"mpi4py", "petsc4py", "dolfinx", "basix", "ufl"}
MAY_IMPORT = {
    "_core": {"numpy", "mpi4py", "petsc4py"},
    "_jit": {"_core", "numpy", "numba", "llvmlite"},
    "_linalg": NUMERICS,
    "_decomposition": {"mpi4py", *NUMERICS},
    "_method": {"_decomposition", "mpi4py", *NUMERICS},
    "_solver": {"_method", "_decomposition", "mpi4py", *NUMERICS},
    "_fem": {"cffi", *FENICS, *NUMERICS},
    "_matrix": {"_fem", "mpi4py", "petsc4py", *NUMERICS},
    "_discovery": {"_matrix", "_fem", *FENICS, *NUMERICS},
    "_report": {"_core", "_method", "_solver", "_fem", "mpi4py", "dolfinx", "matplotlib", "numpy"},
    "_petsc": {
        *("_discovery", "_matrix", "_fem", "_solver", "_method", "_report"),
        *("mpi4py", "petsc4py", "threadpoolctl", *NUMERICS),
    },
}
SOURCES = list(ROOT.glob("dolfinx_bddc/**/*.py"))


@functools.cache
def syntax_of(path):
    return ast.parse(path.read_text())


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(syntax_of(path)):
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


def test_every_module_and_class_says_what_it_is():
    nameless = re.compile(r"$|(It|Its|Those|They|The same|Of|For)\b|Collective\.")
    for path in SOURCES:
        tree = syntax_of(path)
        for node in [tree, *(node for node in tree.body if isinstance(node, ast.ClassDef))]:
            assert not nameless.match(ast.get_docstring(node) or ""), (path, ast.dump(node)[:40])


def test_every_tuned_number_is_used():
    nodes = [node for path in SOURCES for node in ast.walk(syntax_of(path))]
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    assert [name for name in vars(tuning) if name.isupper() and name not in used] == []
