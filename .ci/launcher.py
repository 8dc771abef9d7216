"""Give the running environment an `mpiexec`: the one installed with mpi4py, or the PATH's."""

import mpi4py

import os
import shlex
import shutil
import sys
from pathlib import Path

# The package is in PREFIX/lib/python*/site-packages.
folders = [str(prefix / "bin") for prefix in Path(mpi4py.__file__).parents[4:5]]
found = shutil.which("mpiexec", path=os.pathsep.join(folders + os.get_exec_path()))
if found is None:
    print("No mpiexec was found, so nothing can run on several ranks.")
else:
    # Not a link: a launcher seeks its helpers beside the name that it was called by.
    launcher = Path(sys.executable).with_name("mpiexec")
    launcher.unlink(missing_ok=True)
    launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(os.path.abspath(found))} "$@"\n')
    launcher.chmod(0o755)
