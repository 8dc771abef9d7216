"""New solvers for a definite problem that has just been solved, and that nothing leaves free."""

import numpy as np
from direct import assert_close
from petsc4py import PETSc
from support import COMM, DIRECT, destroying, hand_built_objects, solver_for

from . import scripts

ROWS = {
    "a component": lambda rows, matrix: rows % matrix.getBlockSize() == 0,
    "the first half": lambda rows, matrix: 2 * rows < matrix.size[0],
    "scattered": lambda rows, _: np.sin(1e3 * rows) > 0.4,
}
EDITS = ["penalty", "zeroRows", "zeroRowsColumns", "dominant diagonal", "other units", "baij"]


def _largest(values):
    return COMM.allreduce(abs(values).max(initial=0), max)


def _some_rows(draw, matrix):
    rows = np.arange(*matrix.owner_range, dtype=PETSc.IntType)
    return rows, ROWS[draw("rows", ROWS)](rows, matrix)


def _krylov_method(script):
    return "gmres" if isinstance(script, scripts.ZeroRows) else "cg"


def meet_a_floor(draw, solved, case, options):
    """It stops the body at half of its free displacement."""
    kind, found = draw("snes", ["vinewtonrsls", "vinewtonssls"]), []
    depth = _largest(solved.x.array_r) / 2
    for chosen in (DIRECT, options | {"ksp_type": "preonly"}):
        newton = {"snes_type": kind, "snes_rtol": 1e-9, "snes_atol": 0, "snes_stol": 0}
        script = scripts.OwnSNES(case, chosen | newton)
        script.bcs = solved.bcs
        with destroying(script.x.duplicate(), script.x.duplicate()) as (low, high):
            low.set(-depth)
            high.set(depth)
            script.snes.setVariableBounds(low, high)
            script.solve()
        if chosen is DIRECT and not (script.snes.reason > 0 and script.snes.its < 30):
            return
        assert script.snes.reason > 0, f"Newton stopped with reason {script.snes.reason}"
        found.append(script.x.array_r.copy())
    assert _largest(found[0] - found[1]) <= 1e-5 * depth


def split_the_rows(draw, solved, options, method=None):
    """An additive `fieldsplit` solves with each of its two diagonal blocks."""
    matrix = solved.ksp.getOperators()[0]
    rows, is_first = _some_rows(draw, matrix)
    if not 0 < COMM.allreduce(is_first.sum()) < matrix.size[0]:
        return
    inner, splits = options | {"ksp_type": method or _krylov_method(solved)}, (is_first, ~is_first)
    chosen = {f"fieldsplit_{n}_{name}": inner[name] for n in "ab" for name in inner}
    chosen |= {"ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    ksp, b, x = solver_for(matrix, chosen)
    b.array_w[:] = solved.b.array_r
    hand_built_objects.extend(parts := [PETSc.IS().createGeneral(rows[s], COMM) for s in splits])
    ksp.getPC().setFieldSplitIS(*zip("ab", parts, strict=True))
    ksp.solve(b, x)
    for solver, own in zip(ksp.getPC().getFieldSplitSubKSP(), splits, strict=True):
        with destroying(*solver.getOperators()[0].createVecs()) as (own_b, own_x):
            own_b.array_w[:], own_x.array_w[:] = b.array_r[own], x.array_r[own]
            assert_close(solver, own_b, own_x, 1e-6)


def edit_the_matrix(draw, solved, options):
    """With entries of any size. Rows that are held get about the values of the last solution."""
    edit, size = draw("edit", EDITS), draw("size", [1e-30, 1e-8, 1.0, 1e8, 1e16, 1e30])
    matrix = solved.ksp.getOperators()[0].convert("baij" if edit == "baij" else "aij", PETSc.Mat())
    hand_built_objects.extend([matrix, diagonal := matrix.getDiagonal()])
    (rows, is_held), load = _some_rows(draw, matrix), solved.b.array_r.copy()
    method, stiffness = _krylov_method(solved), size * _largest(diagonal.array_r)
    if edit == "other units":
        matrix.scale(factor := size * draw("sign", [1, -1]))
        load, method = factor * load, method if factor > 0 else "gmres"
    elif edit == "dominant diagonal":
        diagonal.scale(1 + size)
        matrix.setDiagonal(diagonal)
    elif edit != "baij":
        if edit == "penalty":
            diagonal.array[is_held] += stiffness
            matrix.setDiagonal(diagonal)
        else:
            getattr(matrix, edit)(rows[is_held], stiffness)
        load[is_held] = stiffness * _largest(solved.x.array_r)
        method = "gmres" if edit == "zeroRows" else method
    method = draw("its ksp", [method, "preonly"])
    ksp, b, x = solver_for(matrix, options | {"ksp_type": method})
    b.array_w[:] = load
    ksp.solve(b, x)
    assert_close(ksp, b, x, 1e-8 if method == "preonly" else 1e-6)
