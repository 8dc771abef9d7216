"""The ways in which scripts build a solver. Each has `ksp`, `b`, `x`, `bcs` and `solve`."""

import compatibility
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from support import COMM, assembled, configured, hand_built_objects, held_rows, prefix, solver_for

from .problems import mass


class Stock:
    keywords = ()

    def __init__(self, case, chosen):
        self._problem = problem = compatibility.LinearProblem(
            case.a,
            case.L,
            petsc_options_prefix=prefix(),
            petsc_options=chosen,
            **dict(self.keywords),
        )
        self.ksp, self.b, self.x, self.bcs = problem.solver, problem.b, problem.x, []

    def solve(self):
        self._problem.bcs = self.bcs
        self._problem.solve()


class Blocks(Stock):
    keywords = (("kind", "mpi"),)


class Nest(Stock):
    keywords = (("kind", "nest"),)


class OwnKSP:
    def __init__(self, case, chosen):
        self._a, self._load, self.bcs = fem.form(case.a), fem.form(case.L), []
        self._matrix = assembled(self._a)
        self.ksp, self.b, self.x = solver_for(self._matrix, chosen)

    def solve(self):
        self._assemble()
        self.ksp.solve(self.b, self.x)

    def _assemble(self):
        self._matrix.zeroEntries()
        self._assemble_matrix()
        hand_built_objects.append(load := petsc.assemble_vector(self._load))
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(load, self.bcs)
        self.b.array_w[:] = load.array_r

    def _assemble_matrix(self):
        petsc.assemble_matrix(self._matrix, self._a, self.bcs).assemble()


class NewMatrices(OwnKSP):
    def _assemble_matrix(self):
        self.ksp.setOperators(assembled(self._a, self.bcs, 7.0))


class Sum(OwnKSP):
    """As in a time step whose length changes."""

    def __init__(self, case, chosen):
        super().__init__(case, chosen)
        self._mass, self._factor = fem.form(mass(case)), 1.0

    def _assemble_matrix(self):
        super()._assemble_matrix()
        self._factor *= 3
        self._matrix.scale(0.25)
        self._matrix.axpy(self._factor, assembled(self._mass, self.bcs, 0.0))


class ZeroRowsColumns(OwnKSP):
    method = "zeroRowsColumnsLocal"

    def _assemble_matrix(self):
        petsc.assemble_matrix(self._matrix, self._a).assemble()
        getattr(self._matrix, self.method)(held_rows(self._matrix, self.bcs))


class ZeroRows(ZeroRowsColumns):
    method = "zeroRowsLocal"


class OwnSNES(OwnKSP):
    """One Newton step from zero, which is the linear solve."""

    def __init__(self, case, chosen):
        super().__init__(case, {})
        self.snes, residual = PETSc.SNES().create(COMM), self.b.duplicate()
        hand_built_objects.extend([self.snes, residual])
        matrix, load = self._matrix, self.b

        def evaluate(_, x, result):
            if x.norm():
                matrix.mult(x, result)
            else:  # So that a matrix that is not finite gets as far as the linear solver.
                result.set(0.0)
            result.axpy(-1, load)

        self.snes.setFunction(evaluate, residual)
        self.snes.setJacobian(lambda *_: None, matrix)
        self.ksp = configured(self.snes, {"snes_type": "ksponly"} | chosen).getKSP()

    def solve(self):
        self._assemble()
        self.x.set(0.0)
        self.snes.solve(None, self.x)
