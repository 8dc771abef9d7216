"""The kernels' tests again, at the vector widths of processors other than this one."""

import os
import subprocess
import sys

import pytest
from llvmlite import binding
from support import ROOT

pytestmark = pytest.mark.serial
KERNEL_TESTS = "tests/linalg"


@pytest.mark.parametrize(
    ("processor", "features"),
    [("x86-64", ["avx2", "fma"]), ("generic", [])],
    ids=["avx2", "generic"],
)
def test_the_kernels_with_four_lanes(processor, features, tmp_path):
    if not all(binding.get_host_cpu_features().get(feature) for feature in features):
        pytest.skip("This processor lacks AVX2.")
    # An older pytest loads a plugin before it applies its own `pythonpath`.
    paths = [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]
    environment = {
        "NUMBA_CPU_NAME": processor,
        "NUMBA_CPU_FEATURES": ",".join(f"+{feature}" for feature in features),
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
    }
    options = "-q", "--noconftest", "-p", "bare_package", "-p", "no:cacheprovider"
    result = subprocess.run(
        [sys.executable, "-m", "pytest", *options, KERNEL_TESTS],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]
    assert ", 4 lanes" in result.stdout
