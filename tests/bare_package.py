"""A pytest plugin that runs the kernels' tests without DOLFINx, PETSc or MPI.

With `--noconftest -p bare_package`, the package's modules import without its `__init__.py`.
"""

import platform
import sys
import types
from pathlib import Path

package = sys.modules["dolfinx_bddc"] = types.ModuleType("dolfinx_bddc")
package.__path__ = [str(Path(__file__).parents[1] / "dolfinx_bddc")]


def pytest_terminal_summary(terminalreporter):
    # Wherever the kernels keep it, this is the module that the tests ran with.
    for name, module in list(sys.modules.items()):
        if name.startswith("dolfinx_bddc.") and name.endswith(".simd"):
            terminalreporter.write_line(f"{platform.machine()}, {module.LANES} lanes")
