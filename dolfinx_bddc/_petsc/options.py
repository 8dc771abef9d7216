"""The `pc_bddc_` options: their defaults, and reading them from PETSc's database."""

import difflib
import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from petsc4py import PETSc

from .._core.elements import Elements
from .._core.errors import BDDCError
from .._core.libpetsc import unread_options
from .._core.matrices import ElementMatrices
from .._fem.partitioner import partition_graph
from .._method.settings import Settings
from .direct import DirectSolver

_PREFIX, _COARSE, _FALLBACK = "pc_bddc_", "pc_bddc_coarse_", "bddc_fallback_"
_THRESHOLD = _PREFIX + "adaptive_threshold"
_SERIAL_MUMPS = "mat_mumps_icntl_7", "2"
"""Order by minimum fill: the graph orderings that MUMPS prefers differ from run to run."""
_ROOM = "mat_mumps_icntl_14", "200"
"""Percent of extra workspace: with pivoting or dynamic scheduling, the default can run out."""
_OF_LU = "pc_factor_", "mat_mumps_", "mat_superlu_", "mat_cholmod_", "mat_umfpack_", "mat_mkl_"
_WORDS = dict.fromkeys(("", "true", "yes", "on", "1"), True)
_WORDS |= dict.fromkeys(("false", "no", "off", "0"), False)


class _Kind(NamedTuple):
    """A kind of option value: its description for an error, and its parser."""

    accepts: str
    parse: Callable[[str], Any]
    """Raises `ValueError` or `KeyError` for anything else."""


def _threshold(text: str) -> float:
    if not (float(text) >= 1 or float(text) == 0):
        raise ValueError(text)
    return float(text) or math.inf


def _whole(least: int, most: float = math.inf) -> _Kind:
    def parse(text: str) -> int:
        value = float(text)
        if not (least <= value <= most and (value.is_integer() or value == math.inf)):
            raise ValueError(text)
        return int(min(value, 2**31))

    limit = "up, or inf" if most == math.inf else f"to {most}"
    return _Kind(f"a whole number from {least} {limit}", parse)


def _tolerance(text: str) -> float:
    if not 0 < float(text) < 1:
        raise ValueError(text)
    return float(text)


_FLAG = _Kind("true or false", lambda text: _WORDS[text.lower()])

OPTIONS: dict[str, tuple[_Kind, Any, Any]] = {
    "adaptive_threshold": (_Kind("a number from 1 up, or 0 or inf for off", _threshold), 1.25, 4.0),
    "adaptive_nmax": (_whole(0), 2**31, 2**31),
    "use_edges": (_FLAG, False, True),
    "use_faces": (_FLAG, False, False),
    "use_deluxe_scaling": (_FLAG, True, True),
    "levels": (_whole(0, 20), None, None),
    "coarse_eqs_limit": (_whole(0), 5000, 5000),
    "coarsening_ratio": (_whole(2), None, None),
    "subdomain_size": (_whole(1), 512, 250),
    "keep_eigenvalues": (_whole(0), 0, 0),
    "monitor": (_FLAG, False, False),
    "reduce_to_interface": (_FLAG, True, True),
    "solve": (_FLAG, None, None),
    "solve_rtol": (_Kind("a number between 0 and 1", _tolerance), 1e-10, 1e-10),
    "exact_memory": (_whole(0)._replace(accepts="a whole number of megabytes, or inf"), 2000, 2000),
    "fallback": (_FLAG, True, True),
    "threads": (_whole(1, 1024), None, None),
}
"""The values that each option accepts, and its defaults in 2D and in 3D."""
_OF_ANY_METHOD = "monitor", "solve", "solve_rtol", "exact_memory", "fallback", "threads"
_OF_ITERATION = {_PREFIX + name for name in OPTIONS if name not in _OF_ANY_METHOD}
_names_seen = {_PREFIX + name for name in OPTIONS} | {"pc_factor_mat_solver_type"}
"""All names so far, since the database lists an option only until it is first read."""

_WATCHERS = (
    *("ksp_monitor", "ksp_monitor_short", "ksp_monitor_range", "ksp_monitor_solution"),
    *("ksp_monitor_true_residual", "ksp_monitor_true_residual_max", "ksp_monitor_max"),
    *("ksp_monitor_error", "ksp_guess_type"),
    *("ksp_converged_use_initial_residual_norm", "ksp_converged_use_min_initial_residual_norm"),
)


def _is_for_coarse_solver(name: str) -> bool:
    return bool(re.match(_COARSE + r"(\w+_)?(ksp|pc|mat)_", name))


def _nearest(name: str) -> str:
    """Find the known option nearest to a misspelt one, whose first words may be left out."""
    by_ending = {n.split("_", k)[-1]: n for k in (2, 1, 0) for n in OPTIONS}
    (ending,) = difflib.get_close_matches(name.removeprefix(_PREFIX), by_ending, 1, 0)
    return _PREFIX + by_ending[ending]


@functools.lru_cache
def _parsed(typed: tuple[tuple[str, str], ...], dimension: int) -> dict[str, Any]:
    texts, values = dict(typed), {}
    for name, (kind, *defaults) in OPTIONS.items():
        text = texts.get(_PREFIX + name)
        try:
            values[name] = defaults[dimension // 3] if text is None else kind.parse(text.strip())
        except (ValueError, KeyError):
            raise BDDCError(
                f"Option {_PREFIX}{name} is {text!r}. It accepts {kind.accepts}."
            ) from None
    return values


def watches_iterates(prefix: str) -> bool:
    """Tell whether an option looks at the iterates, or picks the tolerance's reference."""
    database = PETSc.Options(prefix)
    return any(name in database for name in _WATCHERS)


@dataclass(frozen=True)
class Options:
    """The options under a solver's prefix, as typed. DOLFINx may delete them from the database."""

    prefix: str
    typed: dict[str, str]
    of_lu: dict[str, str]
    """Those that the script has for LU, which the fallback takes."""
    is_watched: bool
    method: str | None
    """The solver's `ksp_type`, if that is an option too."""

    @classmethod
    def read(cls, pc: PETSc.PC) -> "Options":
        """Copy the options under a preconditioner's prefix from the database."""
        prefix = pc.getOptionsPrefix() or ""
        database, starts = (
            PETSc.Options(prefix),
            tuple(prefix.lower() + s for s in (_PREFIX, *_OF_LU)),
        )
        unread = map(str.lower, unread_options())
        _names_seen.update(name[len(prefix) :] for name in unread if name.startswith(starts))
        texts = {n: database.getString(n, "") for n in sorted(_names_seen) if n in database}
        typed = {name: text for name, text in texts.items() if name.startswith(_PREFIX)}
        of_lu = {name: text for name, text in texts.items() if name not in typed}
        method = database.getString("ksp_type") if "ksp_type" in database else None
        return cls(prefix, typed, of_lu, watches_iterates(prefix), method)

    @property
    def wants_solve(self) -> bool | None:
        """The option `pc_bddc_solve`. A value that does not parse is refused at the set-up."""
        return _WORDS.get(self.typed.get(_PREFIX + "solve", "unset").strip().lower())

    @property
    def wants_fallback(self) -> bool:
        return _WORDS.get(self.typed.get(_PREFIX + "fallback", "").strip().lower(), False)

    @property
    def has_default_method(self) -> bool:
        return not any(name in _OF_ITERATION or _is_for_coarse_solver(name) for name in self.typed)

    def warnings(self) -> list[str]:
        """Word a warning for each unknown option."""
        return [
            f"Unknown option {name} is ignored. The nearest known one is {_nearest(name)}."
            for name in self.typed
            if name.removeprefix(_PREFIX) not in OPTIONS and not _is_for_coarse_solver(name)
        ]

    def comparable(self, settings: Settings) -> dict[str, object]:
        """List the values on which all ranks must agree."""
        coarse = {name: text for name, text in self.typed.items() if name.startswith(_COARSE)}
        named = coarse | {_PREFIX + name: getattr(settings, name) for name in OPTIONS}
        if _THRESHOLD not in self.typed:
            named[_THRESHOLD] = "not set"
        values = {f"Option {name}": value for name, value in named.items()}
        return values | {"Whether options shape the iteration": not self.has_default_method}

    def settings(self, dimension: int) -> Settings:
        """Parse the options, with the defaults of a dimension."""
        return Settings(
            **_parsed(tuple(self.typed.items()), dimension),
            has_default_threshold=_THRESHOLD not in self.typed,
            has_default_method=self.has_default_method,
            partition_graph=partition_graph,
            has_coarse_options=any(map(_is_for_coarse_solver, self.typed)),
            factor_coarse=self._factor_coarse,
        )

    def _factor_coarse(
        self, elements: Elements, halves: tuple[ElementMatrices, ...], is_definite: bool
    ) -> DirectSolver:
        return DirectSolver(elements, halves, is_definite, self._configure)

    def configure_fallback(self, lu: PETSc.PC) -> None:
        """Set up the fallback, with the script's own options for LU."""
        defaults = dict(
            [_ROOM] * (lu.getType() != "redundant" and lu.getFactorSolverType() == "mumps")
        )
        # Factors in place would overwrite the matrix that their answers are checked against.
        given = {name: text for name, text in self.of_lu.items() if name != "pc_factor_in_place"}
        _set_up(lu, self.prefix + _FALLBACK, given, defaults)

    def _configure(self, ksp: PETSc.KSP) -> None:
        ours = {
            n.removeprefix(_COARSE): t for n, t in self.typed.items() if _is_for_coarse_solver(n)
        }
        defaults = dict((_ROOM, _SERIAL_MUMPS)[: 1 + (ksp.comm.size == 1)])
        _set_up(ksp, self.prefix + _COARSE, ours, defaults)


def _set_up(
    solver: PETSc.KSP | PETSc.PC, prefix: str, given: dict[str, str], defaults: dict[str, str]
) -> None:
    """Set up a solver of ours with its options in the database, and leave that as it was."""
    database = PETSc.Options(prefix)
    texts = {name: text for name, text in defaults.items() if name not in database} | given
    present = {name: database.getString(name, "") for name in texts if name in database}
    changed = [name for name in texts if present.get(name) != texts[name]]
    try:
        for name in changed:
            database[name] = texts[name] or None
        solver.setOptionsPrefix(prefix)
        solver.setFromOptions()
        solver.setUp()
    finally:
        for name in changed:
            del database[name]
            if name in present:
                database[name] = present[name] or None
