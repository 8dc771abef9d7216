"""Share a demo's command line with PETSc: `--flags` are the demo's, and `-options` are PETSc's.

PETSc reads its options only as it starts, so import this before DOLFINx.
"""

from mpi4py import MPI  # noqa: F401  (Some builds of PETSc load only after MPI has.)

import argparse
import itertools
import re
import sys
from typing import Any

import petsc4py

_OPTION = re.compile(r"-(?!h$)[A-Za-z]")
_NOT_A_VALUE = re.compile(r"-[-a-z]|.*\.(msh|xdmf|xmf)$", re.IGNORECASE)


def split(words: list[str]) -> tuple[list[str], list[str]]:
    """The demo's words, and PETSc's. A mesh file is the demo's, even after `-log_view`."""
    own, options = [], []
    for previous, word in itertools.pairwise(["", *words]):
        is_value = _OPTION.match(previous) and not _NOT_A_VALUE.match(word)
        (options if is_value or _OPTION.match(word) else own).append(word)
    return own, options


_own, _options = split(sys.argv[1:])
petsc4py.init([sys.argv[0], *_options])

from petsc4py import PETSc  # noqa: E402

_given = {name.lower() for name in PETSc.Options().getAll()}


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """The demo's own flags."""
    parser.epilog = "Options with one dash, such as -log_view, go to PETSc."
    return parser.parse_args(_own)


def defaults(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options that the user has not given. DOLFINx would overwrite the others."""
    return {name: value for name, value in options.items() if (prefix + name).lower() not in _given}
