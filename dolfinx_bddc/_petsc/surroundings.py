"""The solvers around a preconditioner. PETSc keeps no way up to them, so they are inferred."""

import re

from petsc4py import PETSc

from .._core.ranks import anywhere, private_comm
from .._fem import live, owner

_PARTS = {
    "fieldsplit": r"fieldsplit_\w*",
    **dict.fromkeys(("mg", "gamg"), r"mg_\w*"),
    **dict.fromkeys(("composite", "bjacobi", "asm", "gasm"), r"sub_(\d+_)?"),
    **{kind: f"{kind}_" for kind in ("ksp", "redundant", "telescope")},
    **dict.fromkeys(("bddc", "hpddm"), r"\w*coarse_"),
}
"""What each type of preconditioner adds to its prefix, for the solvers that are its parts."""
_ENDS_AS_PART = re.compile(f"({'|'.join(_PARTS.values())})$")


def is_inside_snes(pc: PETSc.PC) -> bool:
    """Whether the preconditioner serves a `SNES`, which marks the `DM` that it hands down."""
    dm = pc.getDM()
    is_marked = bool(dm) and dm.query("DMSNES") is not None
    return is_marked or owner.is_caller_nonlinear()


def is_nested(ksp: PETSc.KSP) -> bool:
    """Whether a solver is a part of another that is not a `SNES`. Each indents its parts."""
    return ksp.getTabLevel() > is_inside_snes(ksp.getPC())


def is_inside_preconditioner(pc: PETSc.PC, ksp: PETSc.KSP | None) -> bool:
    """Whether it is a part of a `fieldsplit`, of multigrid, or the like."""
    prefix, is_part = _prefix(pc), (ksp or pc).getTabLevel() > is_inside_snes(pc)
    return "fieldsplit_" in prefix or (is_part and _ENDS_AS_PART.search(prefix) is not None)


def has_krylov_method(pc: PETSc.PC) -> bool:
    """Collective."""
    is_seen = any(ksp.getType() != "preonly" and ksp.getPC() == pc for ksp in _solvers())
    return anywhere(private_comm(pc.comm.tompi4py()), is_seen)


def is_all_preonly(pc: PETSc.PC) -> bool:
    """Whether it is a part of other solvers, none of which iterates. Collective.

    Of solvers that share a prefix, any may be the one, so none of them hides a `preonly`.
    """
    around = [ksp for ksp in _solvers() if _may_enclose(ksp, pc)]
    direct = {_prefix(ksp) for ksp in around if ksp.getType() == "preonly"}
    is_seen = bool(around) and direct == set(map(_prefix, around))
    return anywhere(private_comm(pc.comm.tompi4py()), is_seen)


def _may_enclose(ksp: PETSc.KSP, pc: PETSc.PC) -> bool:
    outer, inner = _prefix(ksp), _prefix(pc)
    added = inner.startswith(outer) and _PARTS.get(ksp.getPC().getType())
    return bool(added and re.match(added, inner.removeprefix(outer)))


def _prefix(solver: PETSc.KSP | PETSc.PC) -> str:
    return solver.getOptionsPrefix() or ""


def _solvers() -> list[PETSc.KSP]:
    """Those that the script holds. One without a type has never solved."""
    return [ksp for ksp in live.instances(PETSc.KSP) if ksp and ksp.getType()]
