"""The solvers around a preconditioner, and the role that they give it.

PETSc keeps no way up to them, so they are inferred from tab levels, prefixes and live objects.
"""

import re

from petsc4py import PETSc

from .._core.ranks import anywhere, private_comm
from .._core.systems import Role
from . import live, owner

_PARTS = {
    "fieldsplit": r"fieldsplit_\w*",
    **dict.fromkeys(("mg", "gamg"), r"mg_\w*"),
    **dict.fromkeys(("composite", "bjacobi", "asm", "gasm"), r"sub_(\d+_)?"),
    **{kind: f"{kind}_" for kind in ("ksp", "redundant", "telescope")},
    **dict.fromkeys(("bddc", "hpddm"), r"\w*coarse_"),
}
"""What each type of preconditioner adds to its prefix, for the solvers that are its parts."""
_ENDS_AS_PART = re.compile(f"({'|'.join(_PARTS.values())})$")
_NEED_DEFINITE = {
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg"),
    *("nash", "stcg", "gltr", "qcg", "cr", "pipecr", "minres", "symmlq"),
}
"""The Krylov methods that take only a symmetric and definite preconditioner."""


def role_in(ksp: PETSc.KSP, wants_solve: bool | None) -> Role:
    """Find what a solver expects of its preconditioner, given the option `pc_bddc_solve`."""
    if (method := ksp.getType()) != "preonly":
        return Role.DEFINITE_KRYLOV if method in _NEED_DEFINITE else Role.KRYLOV
    if wants_solve is None:
        wants_solve = not is_inside_preconditioner(ksp.getPC(), ksp)
    return Role.WHOLE_SOLVER if wants_solve else Role.ONE_APPLICATION


def role_in_block_solve(pc: PETSc.PC, wants_solve: bool | None) -> Role:
    """Find the role in a `matSolve`, which does not tell its solver. Collective."""
    if wants_solve is None:
        wants_solve = not is_inside_preconditioner(pc, None)
    if not wants_solve:
        return Role.ONE_APPLICATION
    return Role.KRYLOV if _has_krylov_method(pc) else Role.WHOLE_SOLVER


def is_uncorrected(pc: PETSc.PC) -> bool:
    """Tell whether no Krylov method makes up for the error of one application. Collective."""
    return _is_all_preonly(pc) and not _has_krylov_method(pc)


def is_inside_snes(pc: PETSc.PC) -> bool:
    """Tell whether a preconditioner serves a `SNES`, which marks the `DM` that it hands down."""
    dm = pc.getDM()
    is_marked = bool(dm) and dm.query("DMSNES") is not None
    return is_marked or owner.is_caller_nonlinear()


def is_nested(ksp: PETSc.KSP) -> bool:
    """Tell whether a solver is a part of another that is not a `SNES`. Each indents its parts."""
    return ksp.getTabLevel() > is_inside_snes(ksp.getPC())


def is_inside_preconditioner(pc: PETSc.PC, ksp: PETSc.KSP | None) -> bool:
    """Tell whether a preconditioner is a part of a `fieldsplit`, of multigrid, or the like."""
    prefix, is_part = _prefix(pc), (ksp or pc).getTabLevel() > is_inside_snes(pc)
    return "fieldsplit_" in prefix or (is_part and _ENDS_AS_PART.search(prefix) is not None)


def _has_krylov_method(pc: PETSc.PC) -> bool:
    """Tell whether a Krylov method of the script's iterates around a preconditioner. Collective."""
    is_seen = any(ksp.getType() != "preonly" and ksp.getPC() == pc for ksp in _solvers())
    return anywhere(private_comm(pc.comm.tompi4py()), is_seen)


def _is_all_preonly(pc: PETSc.PC) -> bool:
    """Tell whether a preconditioner is a part of solvers of which none iterates. Collective.

    Of solvers that share a prefix, any may be the one, so none of them hides a `preonly`.
    """
    around = [ksp for ksp in _solvers() if _may_enclose(ksp, pc)]
    direct = {_prefix(ksp) for ksp in around if ksp.getType() == "preonly"}
    is_seen = bool(around) and direct == set(map(_prefix, around))
    return anywhere(private_comm(pc.comm.tompi4py()), is_seen)


def _may_enclose(ksp: PETSc.KSP, pc: PETSc.PC) -> bool:
    """Tell whether a preconditioner has the prefix that a solver gives to its parts."""
    outer, inner = _prefix(ksp), _prefix(pc)
    added = inner.startswith(outer) and _PARTS.get(ksp.getPC().getType())
    return bool(added and re.match(added, inner.removeprefix(outer)))


def _prefix(solver: PETSc.KSP | PETSc.PC) -> str:
    return solver.getOptionsPrefix() or ""


def _solvers() -> list[PETSc.KSP]:
    """List the solvers that the script holds. One without a type has never solved."""
    return [ksp for ksp in live.instances(PETSc.KSP) if ksp and ksp.getType()]
