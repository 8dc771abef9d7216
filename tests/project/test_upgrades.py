"""Coming releases of numba and DOLFINx, made from the installed ones by changing an interface."""

import numba
import numpy as np
import pytest
from dolfinx import graph
from support import launch

from dolfinx_bddc._core.arrays import Ragged
from dolfinx_bddc._fem.partitioner import partition_graph

pytestmark = pytest.mark.serial
LATER_NUMBA = """
import ctypes, numba
from numba.core import base, callconv, codegen, compiler_lock
numba.__version__ = "9.0.0"
populate = base.BaseContext.populate_array
def reverse_strides(self, array, **parts):
    is_ours = isinstance(parts["strides"], list) and parts["meminfo"] is None
    return populate(self, array, **parts | {"strides": parts["strides"][:: -1 if is_ours else 1]})
"""
CHANGES = {
    "none": "",
    "ImportError": "del compiler_lock.global_compiler_lock",
    "AttributeError": "del codegen.CodeLibrary.enable_object_caching",
    "crashed": "callconv.CPUCallConv.call_function = lambda *_: ctypes.string_at(0)",
    "wrong result": "base.BaseContext.populate_array = reverse_strides",
}
SOLVE = "import support; support.solves(support.square(8), subdomain_size=32); print('solved')"


@pytest.mark.parametrize("symptom", CHANGES)
def test_a_later_numba_works_or_is_named(symptom, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(LATER_NUMBA + CHANGES[symptom])
    script = "from dolfinx_bddc._jit import trial; trial.check_compiler(); print('works')"
    if symptom == "crashed":
        script = SOLVE
    paths = f"{tmp_path}:.:demos:tests"
    result = launch("-c", script, ranks=0, PYTHONPATH=paths, NUMBA_CACHE_DIR=str(tmp_path))
    if symptom == "none":
        assert "works" in result.stdout, result.stderr
        return
    if symptom == "AttributeError" and numba.version_info.short < (0, 60):
        symptom = "TypingError"  # It wraps any error that it meets while typing.
    last_line = result.stderr.splitlines()[-1]
    assert result.returncode == 1
    assert all(part in last_line for part in ("numba 9.0.0", symptom, 'pip install "numba>='))


@pytest.mark.parametrize("no_weights", [type(None), np.ndarray, "unknown"])
def test_a_partitioner_that_takes_weights(no_weights, monkeypatch):
    installed = graph.partitioner()

    def later(comm, parts, links, vertex_weights, edge_weights, ghosting):
        if {type(vertex_weights), type(edge_weights)} != {no_weights}:
            raise TypeError("incompatible function arguments")
        return installed(comm, parts, links, ghosting)

    ring = Ragged.of_table((np.arange(8, dtype=np.int32)[:, None] + [-1, 1]).astype(np.int32) % 8)
    expected = partition_graph(ring, 2)
    assert np.bincount(expected).tolist() == [4, 4]
    monkeypatch.setattr(graph, "partitioner", lambda: later)
    found = partition_graph(ring, 2)
    assert found is None if no_weights == "unknown" else (found == expected).all()
