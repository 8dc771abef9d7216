"""`.ci/environment` keeps a sound `.venv`, and mends or replaces a stale one.

DOLFINx and pip are stand-ins, so nothing is downloaded.
"""

import shutil
import subprocess
import venv

import pytest
from support import ROOT

pytestmark = pytest.mark.serial
PIP = """import os, pathlib, sys, sysconfig
if "OFFLINE" in os.environ:
    sys.exit(1)
pathlib.Path(sysconfig.get_path("purelib"), "editable.pth").write_text(os.getcwd())
"""


def write(path, text=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


def packages(environment):
    return next(environment.glob("lib/python*/site-packages"))


class Machine:
    """A checkout, and an active environment that holds DOLFINx."""

    def __init__(self, home):
        self.home, self.checkout = home, home / "checkout"
        shutil.copytree(ROOT / ".ci", self.checkout / ".ci")
        write(self.checkout / "pyproject.toml")
        write(self.checkout / "dolfinx_bddc/__init__.py")
        write(home / "tools/pip.py", PIP)
        # Installing the real pip would take most of the time.
        write(home / "tools/sitecustomize.py", "import venv; venv.EnvBuilder._setup_pip = print")
        self.install("first")

    def install(self, name):
        self.active = self.home / name
        venv.create(self.active, symlinks=True)
        for module in ("mpi4py/__init__", "mpi4py/MPI", "dolfinx/__init__", "dolfinx/fem/petsc"):
            write(packages(self.active) / f"{module}.py")
        write(self.active / "lib/libmpi.so.12")
        write(self.active / "bin/mpiexec", f"#!/bin/sh\necho {name}")

    @property
    def venv(self):
        return self.checkout / ".venv"

    def run(self, *command, cwd=None, **variables):
        variables["PATH"] = f"{self.venv}/bin:{self.active}/bin:/usr/bin:/bin"
        variables["PYTHONPATH"] = str(self.home / "tools")
        keywords = {"capture_output": True, "text": True, "timeout": 100}
        return subprocess.run(command, cwd=cwd or self.checkout, env=variables, **keywords)

    def set_up(self, **variables):
        return self.run("sh", ".ci/environment", **variables)

    def check(self):
        result = self.set_up()
        assert result.stdout == ".venv/bin/python\n", result.stderr
        code = "import dolfinx, dolfinx_bddc; print(dolfinx.__file__, dolfinx_bddc.__file__)"
        found = self.run(self.venv / "bin/python", "-c", code, cwd=self.home).stdout
        assert str(self.active) in found
        assert str(self.checkout) in found
        assert self.run(self.venv / "bin/mpiexec").stdout.strip() == self.active.name
        assert (self.venv / "lib/libmpi.so.12").exists()
        assert self.set_up().stderr == ""


@pytest.fixture
def machine(tmp_path):
    machine = Machine(tmp_path)
    machine.check()
    return machine


def test_a_copied_checkout(machine):
    machine.checkout = shutil.copytree(machine.checkout, machine.home / "copy", symlinks=True)
    machine.check()


def test_the_borrowed_environment_is_gone(machine):
    shutil.rmtree(machine.active)
    machine.install("second")
    machine.check()


@pytest.mark.parametrize("program", ["python", "mpiexec"])
def test_a_program_is_gone(machine, program):
    (machine.venv / "bin" / program).unlink()
    (machine.venv / "bin" / program).symlink_to("/nowhere")
    machine.check()


def test_an_installation_that_failed(machine):
    shutil.rmtree(machine.venv)
    assert machine.set_up(OFFLINE="1").returncode != 0
    machine.check()


def test_new_requirements_keep_the_environment(machine):
    write(machine.venv / "mine")
    write(machine.checkout / "pyproject.toml", "# changed")
    assert machine.set_up(OFFLINE="1").returncode != 0
    machine.check()
    assert (machine.venv / "mine").exists()


def test_the_users_own_environment_is_kept(machine):
    shutil.rmtree(machine.venv)
    machine.install("checkout/.venv")
    write(machine.venv / "mine")
    assert machine.set_up().returncode == 0
    assert (machine.venv / "mine").exists()
