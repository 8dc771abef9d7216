"""Stock problems, and the ways to build and run their solvers."""

from mpi4py import MPI

import collections
import contextlib
import itertools
import os
import re
import subprocess
import sys
import weakref
from pathlib import Path

import compatibility
import dolfinx
import gallery
import numpy as np
import pytest
import ufl
from direct import assert_solved
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_bddc
from dolfinx_bddc._api import driver_of
from dolfinx_bddc._core import tuning

COMM = MPI.COMM_WORLD
RELEASE = tuple(map(int, dolfinx.__version__.split(".")[:2]))
ROOT = Path(__file__).parents[1]
BDDC = {"ksp_type": "cg", "pc_type": "python", "pc_python_type": "dolfinx_bddc.BDDC"}
BDDC["pc_bddc_fallback"] = False
IN_PLACE_OF_LU = BDDC | {"ksp_type": "preonly"}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DIRECT["mat_mumps_icntl_14"] = 400  # With less workspace, parallel MUMPS now and then runs out.
_recent = collections.deque(maxlen=4)
"""A problem takes its solver with it when it goes."""
hand_built_objects = []
"""For `conftest.py` to destroy after each test."""
problems_made = []
"""Weak references to what `linear` has made."""
needs_new_problems = pytest.mark.skipif(
    not compatibility.TAKES_PREFIX, reason="The problem classes of DOLFINx 0.9 cannot do this"
)
_prefixes = (f"test{number}_" for number in itertools.count())


def prefix():
    """DOLFINx leaves a problem's options in the database, so no two may share a prefix."""
    return next(_prefixes)


def options(**extra):
    """The three options and a tolerance. Other names get `pc_bddc_` unless they are PETSc's."""
    own = ("ksp_", "snes_", "pc_")
    named = {k if k.startswith(own) else f"pc_bddc_{k}": v for k, v in extra.items()}
    return BDDC | {"ksp_rtol": 1e-8, "ksp_max_it": 300} | named


def linear(case, subdomains=None, **extra):
    a, load, bcs = case[:3]
    problem = compatibility.LinearProblem(
        a, load, bcs=bcs, petsc_options_prefix=prefix(), petsc_options=options(**extra)
    )
    problems_made.append(weakref.ref(problem))
    if subdomains is not None:
        dolfinx_bddc.attach(problem.solver, problem.a, bcs, subdomains=subdomains)
    return problem


@contextlib.contextmanager
def destroying(*objects):
    yield objects
    for petsc_object in objects:
        petsc_object.destroy()


def solves(case, most=30, **extra):
    """Solve a case or a problem, and check it against a direct solve."""
    problem = case if isinstance(case, petsc.LinearProblem) else linear(case, **extra)
    problem.solve()
    assert_solved(problem.solver, problem.b, problem.x, most)
    _recent.append(problem)
    return problem


class refusal:
    """Expect a `BDDCError`, bare or as the cause of PETSc's, and then a working process.

    A generator, or `pytest.raises`, would keep the exception in a reference cycle.
    """

    def __init__(self, pattern):
        self.pattern = pattern

    def __enter__(self):
        pass

    def __exit__(self, kind, error, traceback):
        assert error is not None, f"Nothing was refused, where {self.pattern!r} was expected"
        cause = error.__cause__ if kind is PETSc.Error else error
        if not isinstance(cause, dolfinx_bddc.BDDCError):
            return False
        assert re.search(self.pattern, str(cause)), cause
        assert len(set(COMM.allgather(str(cause)))) == 1
        solves(square(8), subdomain_size=32)
        return True


def forgotten_problems():
    """Those that `linear` has made and that are still alive, although no test holds them."""
    _recent.clear()
    alive = [reference for reference in problems_made if reference() is not None]
    problems_made.clear()
    return alive


def square(n=32, cell="quadrilateral", **arguments):
    return gallery.elasticity(gallery.unit_box(n, cell), **arguments)


def preconditioner_of(solver):
    return driver_of(solver).preconditioner


def hierarchy_of(solver):
    return preconditioner_of(solver).factors.hierarchy


@contextlib.contextmanager
def as_if_large(is_on=True):
    """Give a small problem single precision, many waves, and work for each thread.

    Left to choose, it starts by iterating, turns exact soon, and finds old factors worth keeping.
    """
    with pytest.MonkeyPatch.context() as patch:
        if is_on:
            patch.setattr(tuning, "SINGLE_FROM", 0)
            patch.setattr(tuning, "ROUNDED_FROM", 0)
            patch.setattr(tuning, "WAVE_ENTRIES", 0)
            patch.setattr(tuning, "LEAST_WORK", 1)
            patch.setattr(tuning, "SMALL_MATRIX", 0)
            patch.setattr(tuning, "PRICE_OF_PRODUCT", 0)
            patch.setattr(tuning, "OVERHEAD_OF_SWEEP", 1e-9)  # It may be all of a divisor.
            patch.setattr(tuning, "FEW_LOADS", 1)
            patch.setattr(tuning, "PRICE_OF_SWEEP", 0.01)
        yield


def space_of(case):
    return case[0].arguments()[0].ufl_function_space()


def midpoints(domain):
    """The coordinates of the owned cells' centres, one row for each axis."""
    dimension = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dimension).size_local, dtype=np.int32)
    return mesh.compute_midpoints(domain, dimension, cells).T


def blocks(domain, *counts):
    """Labels of a grid of blocks in the unit box, for each count along a side."""
    x = midpoints(domain)
    return [(0.999999 * x * count).astype(int).T @ count ** np.arange(3) for count in counts]


def noise(x):
    """Numbers in [0, 1) that look random, and are the same on every rank."""
    return np.sin(np.round(x, 9).T @ [12989.8, 78233.1, 37719.7]) * 437.585 % 1


def energy_density(u, v, young=1.0):
    return young * (ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + ufl.div(u) * ufl.div(v))


def rollers(space):
    """Each component is held on the side where its own coordinate is zero, and nothing else."""
    conditions = []
    for axis in range(space.mesh.geometry.dim):
        pair = space.sub(axis), space.sub(axis).collapse()[0]
        dofs = fem.locate_dofs_geometrical(pair, lambda x, i=axis: abs(x[i]) < 1e-12)[0]
        conditions.append(fem.dirichletbc(0.0, dofs, space.sub(axis)))
    return conditions


def carved(n, keep, cell="triangle", move=lambda x: x):
    """The cells of an n by n square whose centres `keep` accepts, with their points moved."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    first = ((n + 1) * np.arange(n)[:, None] + np.arange(n)).reshape(-1, 1)
    cells = first + np.array([0, 1, n + 1, n + 2])
    cells = cells[keep(points[cells].mean(axis=1).T)]
    if cell == "triangle":
        cells = cells[:, [0, 1, 3, 0, 2, 3]].reshape(-1, 3)
    # Points that the move brings together become one.
    moved = np.transpose(move(points.T))[cells.ravel()]
    _, used, cells_flat = np.unique(
        moved.round(12) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    return gallery.from_arrays(moved[used], cells_flat.reshape(cells.shape), cell)


def release_hand_built():
    while hand_built_objects:
        hand_built_objects.pop().destroy()


def assembled(form, bcs=(), diagonal=1.0):
    matrix = petsc.assemble_matrix(fem.form(form), list(bcs), diagonal)
    matrix.assemble()
    hand_built_objects.append(matrix)
    return matrix


def held_rows(matrix, bcs):
    """The owned ones, by local number. DOLFINx 0.9 may list ghosts among those."""
    dofs = np.concatenate([np.empty(0, np.int32), *(bc.dof_indices()[0] for bc in bcs)])
    return dofs[dofs < matrix.local_size[0]]


def configured(solver, chosen):
    solver.setOptionsPrefix(name := prefix())
    for option, value in chosen.items():
        PETSc.Options(name)[option] = value
    solver.setFromOptions()
    return solver


def solver_for(matrix, chosen):
    """A `KSP`, with a solution and a load of ones."""
    ksp, (x, b) = PETSc.KSP().create(COMM), matrix.createVecs()
    ksp.setOperators(matrix)
    b.set(1.0)
    hand_built_objects.extend([ksp, b, x])
    return configured(ksp, chosen), b, x


def hand_built(case, edit=None, diagonal=1.0, attach=True, **extra):
    """A `KSP` with its right-hand side and solution, assembled without a problem class."""
    a, load, bcs = fem.form(case[0]), fem.form(case[1]), case[2]
    matrix = assembled(a, bcs, diagonal)
    if edit:
        edit(matrix)
    ksp, _, x = solver_for(matrix, options(**extra))
    hand_built_objects.append(b := petsc.assemble_vector(load))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs)
    if attach:
        dolfinx_bddc.attach(ksp, a, bcs)
    return ksp, b, x


def neo_hookean_residual(n=32, cell="triangle"):
    """The residual, unknown, conditions and weight of a block."""
    case = square(n, cell)
    u, weight = fem.Function(space_of(case)), fem.Constant(space_of(case).mesh, 0.0)
    f = ufl.Identity(len(u)) + ufl.grad(u)
    log_j = ufl.ln(ufl.det(f))
    energy = (ufl.inner(f, f) / 2 - log_j + 2 * log_j**2 + weight * u[1]) * ufl.dx(degree=2)
    return ufl.derivative(energy, u, case.a.arguments()[0]), u, case.bcs, weight


def neo_hookean(chosen, *shape):
    residual, u, bcs, weight = neo_hookean_residual(*shape)
    chosen = {"snes_rtol": 1e-9, "snes_linesearch_type": "none"} | chosen
    return petsc.NonlinearProblem(
        residual, u, bcs=bcs, petsc_options_prefix=prefix(), petsc_options=chosen
    ), weight


def dense(apply, like):
    """The whole matrix of `apply(x, y)`, on every rank."""
    columns = []
    with destroying(like.duplicate(), like.duplicate()) as (x, y):
        for j in range(x.size):
            x.array_w[:] = np.arange(*x.owner_range) == j
            apply(x, y)
            columns.append(y.array_r.copy())
    return np.concatenate(COMM.allgather(np.transpose(columns)))


def launch(*arguments, ranks=1, timeout=300, cwd=ROOT, **environment):
    """Run Python under mpiexec, away from this process's own MPI, or with no ranks on its own.

    An empty variable is unset, since LLVM's OpenMP aborts on an empty `OMP_NUM_THREADS`.
    """
    beside_python = Path(sys.executable).with_name("mpiexec")
    launcher = str(beside_python) if beside_python.exists() else "mpiexec"
    paths = [str(ROOT), str(ROOT / "demos"), str(ROOT / "tests"), os.environ.get("PYTHONPATH")]
    environment = {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "MPIEXEC_TIMEOUT": str(timeout),
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": str(int(ranks > (os.cpu_count() or 1))),
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
        "OMP_NUM_THREADS": "1",  # An OpenBLAS that is built on OpenMP heeds no other variable.
        "PYTHONWARNINGS": "error:BDDC has handed",
    } | environment
    return subprocess.run(
        [*[launcher, "-n", str(ranks)] * bool(ranks), sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={name: value for name, value in (os.environ | environment).items() if value},
        capture_output=True,
        text=True,
        timeout=timeout + 10,
        check=False,
    )


def output_of(*arguments, **keywords):
    result = launch(*arguments, **keywords)
    assert result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]
    return result.stdout
