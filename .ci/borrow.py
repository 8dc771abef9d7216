"""Let the new environment in FOLDER use this Python's packages, and change none of them.

`--system-site-packages` would miss those that are in a virtual environment themselves.
"""

import mpi4py

import site
import sys
from pathlib import Path

folder = Path(sys.argv[1])
paths = [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE) + site.getsitepackages()
(packages,) = folder.glob("lib/python*/site-packages")
lines = [f"import site; site.addsitedir({path!r})\n" for path in paths]
(packages / "installation.pth").write_text("".join(lines))

# The wheel of mpi4py seeks MPI in the running environment's lib/. MPI needs its neighbours too.
libraries = Path(mpi4py.__file__).parents[3]
if libraries != Path("/usr/lib") and any(libraries.glob("libmpi.*")):
    for library in libraries.iterdir():
        if not library.name.startswith("python"):
            (folder / "lib" / library.name).symlink_to(library)
