"""The solvers that call the preconditioner. Each solves A x = b, and returns whether it says so."""

import numpy as np
from petsc4py import PETSc
from support import COMM, hand_built_objects, prefix

METHODS = sorted(
    {value for name, value in vars(PETSc.KSP.Type).items() if name.isupper()}
    - {"python", "fetidp", "hpddm", "tsirm", "eksm", "pipelcg"}
)
"""All that take a preconditioner and no more. `pipelcg` can restart for ever, with LU too."""
PREFIXES = ["", "", "dmg_", "coarse_", "mg_levels_", "sub_", "fieldsplit_u_", "ksp_"]


def configure(solver, name, chosen, inner=""):
    hand_built_objects.append(solver)
    solver.setOptionsPrefix(name := prefix() + name)
    for option, value in chosen.items():
        is_inner = option.startswith(("ksp_", "pc_"))
        PETSc.Options(name + inner * is_inner)[option] = value
    solver.setFromOptions()
    return solver


class Ksp:
    def __init__(self, matrix, name, chosen):
        self.ksp = PETSc.KSP().create(COMM)
        self.ksp.setOperators(matrix)
        configure(self.ksp, name, chosen)

    def solve(self, b, x):
        self.ksp.solve(b, x)
        return self.ksp.reason > 0


class Transposed(Ksp):
    def solve(self, b, x):
        self.ksp.solveTranspose(b, x)
        return self.ksp.reason > 0


class Block(Ksp):
    """PETSc's own loop over columns reports on the last alone, so that is the one to judge."""

    def solve(self, b, x):
        sizes = b.sizes, (None, 2)
        loads, answers = (PETSc.Mat().createDense(sizes, comm=COMM).setUp() for _ in range(2))
        hand_built_objects.extend([loads, answers])
        loads.getDenseArray()[:] = np.outer(b.array_r, [-3, 1])
        loads.assemble()
        answers.assemble()
        self.ksp.matSolve(loads, answers)
        x.array_w[:] = answers.getDenseArray()[:, 1]
        return self.ksp.reason > 0


class Snes:
    """One Newton step from zero."""

    def __init__(self, matrix, name, chosen):
        self._snes, self._load = PETSc.SNES().create(COMM), matrix.createVecLeft()
        hand_built_objects.extend([load := self._load, residual := load.duplicate()])

        def evaluate(_, x, result):
            matrix.mult(x, result)
            result.axpy(-1, load)

        self._snes.setFunction(evaluate, residual)
        self._snes.setJacobian(lambda *_: None, matrix)
        self.ksp = configure(self._snes, name, {"snes_type": "ksponly"} | chosen).getKSP()

    def solve(self, b, x):
        b.copy(self._load)
        x.set(0.0)
        self._snes.solve(None, x)
        return self._snes.reason > 0


class Ts:
    """One backward Euler step of A ẋ = b, of length 1."""

    def __init__(self, matrix, name, chosen):
        self._ts, self._load = PETSc.TS().create(COMM), matrix.createVecLeft()
        hand_built_objects.extend([load := self._load, residual := load.duplicate()])

        def evaluate(_ts, _time, _x, rate, result):
            matrix.mult(rate, result)
            result.axpy(-1, load)

        self._ts.setIFunction(evaluate, residual)
        self._ts.setIJacobian(lambda *_: None, matrix)
        step = {"ts_type": "beuler", "ts_exact_final_time": "stepover", "snes_type": "ksponly"}
        step |= {"ts_error_if_step_fails": False, "ts_max_steps": 1}
        self.ksp = configure(self._ts, name, step | chosen).getSNES().getKSP()

    def solve(self, b, x):
        b.copy(self._load)
        x.set(0.0)
        self._ts.setStepNumber(0)
        self._ts.setTime(0.0)
        self._ts.setTimeStep(1.0)
        self._ts.solve(x)
        return self._ts.reason > 0 and self._ts.getTime() == 1.0


class Tao:
    """One full Newton step toward the least of xᵀ A x / 2 − bᵀ x."""

    def __init__(self, matrix, name, chosen):
        self._tao, self._load = PETSc.TAO().create(COMM), matrix.createVecLeft()
        hand_built_objects.extend([load := self._load, gradient := load.duplicate()])

        def evaluate(_, x, result):
            matrix.mult(x, result)
            result.axpy(-1, load)
            return (x.dot(result) - x.dot(load)) / 2

        self._tao.setObjectiveGradient(evaluate, gradient)
        self._tao.setHessian(lambda *_: None, matrix)
        step = {"tao_type": "nls", "tao_max_it": 1, "tao_ls_type": "unit", "tao_gatol": 0}
        step |= {"tao_grtol": 0}
        self.ksp = configure(self._tao, name, step | chosen, "tao_nls_").getKSP()

    def solve(self, b, x):
        b.copy(self._load)
        x.set(0.0)
        self._tao.setSolution(x)
        self._tao.solve()
        return self.ksp.reason > 0


def modes(stiffness, mass, count, name, chosen, target=0.0):
    """SLEPc's eigenvalues by shift and invert, or None if it does not converge."""
    from slepc4py import SLEPc

    eps = SLEPc.EPS().create(COMM)
    eps.setOperators(stiffness, mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setTarget(target)
    eps.setDimensions(count)
    eps.getST().setType("sinvert")
    configure(eps, name, chosen, "st_").solve()
    if eps.getConverged() < count:
        return None
    return np.sort([eps.getEigenvalue(i).real for i in range(count)])
