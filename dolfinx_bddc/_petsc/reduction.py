"""CG or GMRES reduced to the interface, inside the user's own `KSP`.

For one solve the operator is swapped for one that only visits the interface. CG's iterates,
residuals and norms are those of the whole problem, so the convergence test sees the same numbers.
"""

import numpy as np
from petsc4py import PETSc

from .._core.arrays import Floats
from .._core.errors import BDDCError
from .._core.libpetsc import borrow, has_own_convergence_test
from .._core.ranks import total
from .._fem.space import Space
from .._method.preconditioner import Preconditioner
from .._method.schur import InterfaceSystem, ReducedSystem
from .matrix import RowProducts
from .surroundings import is_inside_preconditioner, is_nested


def can_reduce(
    ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, preconditioner: Preconditioner, is_watched: bool
) -> bool:
    """Whether the reduced iteration is valid, given that the factors are those of the matrix."""
    operator, matrix = ksp.getOperators()
    # GMRES then measures only the interface, and relies on the refinement that follows it.
    methods = ("cg",) if preconditioner.is_plain else ("cg", "gmres", "fgmres")
    is_wanted = preconditioner.settings.reduce_to_interface and ksp.getType() in methods
    is_whole = x.getType() != "nest"
    if (
        not (is_wanted and is_whole and operator == matrix and preconditioner.factors.is_exact)
        or matrix.getNullSpace()
    ):
        return False
    is_watched |= bool(ksp.getMonitor() or ksp.getInitialGuessKnoll())
    is_watched |= has_own_convergence_test(ksp) or _may_have_a_trust_region(ksp)
    # PETSc may raise on these in mid-solve, with the operator still swapped.
    is_finite = np.isfinite(
        b.array_r.sum() + (x.array_r.sum() if ksp.getInitialGuessNonzero() else 0)
    )
    counts = np.array(
        [is_watched or not is_finite, len(preconditioner.factors.finest.interface.dofs)]
    )
    objections, interface_size = total(preconditioner.space.comm, counts)
    return objections == 0 and interface_size > 0


def _may_have_a_trust_region(ksp: PETSc.KSP) -> bool:
    """CG does not tell its radius, which TAO may set in the solver that it makes."""
    return ksp.getType() == "cg" and is_nested(ksp) and not is_inside_preconditioner(ksp.pc, ksp)


class Reduction:
    """One solve. It is the Python context of the swapped operator."""

    is_abandoned = False
    """Whether the preconditioner went away in mid-solve, and left the operator swapped."""

    def __init__(
        self,
        preconditioner: Preconditioner,
        space: Space,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        x: PETSc.Vec,
    ) -> None:
        self._matrix = matrix = ksp.getOperators()[1]
        self._preconditioner, self._space = preconditioner, space
        self._load, self._solution = b.handle, x.handle
        self._had_guess = ksp.getInitialGuessNonzero()
        # Writing also clears a cached norm of zero, on which PETSc would skip the first product.
        self._b, self._x = b.array_r, borrow(x.array_w.ctypes.data, x.local_size, float)
        self._kind = ReducedSystem if ksp.getType() == "cg" else InterfaceSystem
        self._system: ReducedSystem | None = None
        self._first: list[Floats] = []
        """Without a guess, the first iterate and the first correction add up to M⁻¹ b."""

        schur = PETSc.Mat().createPython(matrix.getSizes(), self, matrix.comm)
        ksp.getPC().setOperators(schur, matrix)
        schur.destroy()
        ksp.setInitialGuessNonzero(True)
        rtol, _, divtol, _ = self._tolerances = ksp.getTolerances()
        if self._kind is InterfaceSystem:
            # Unstable modes need more digits, which the refinement would only get after a restart.
            # And in a field of large units, the first residual may far exceed the load.
            rtol, divtol = rtol / 20 if preconditioner.factors.unstable_modes else rtol, 1e50
            ksp.setTolerances(rtol=rtol, divtol=divtol)
        self._in_force = rtol, divtol

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, is_transposed: bool = False) -> None:
        if self.is_abandoned:
            raise BDDCError("A solve was interrupted. Call `setOperators` on this solver again.")
        system = self._system or self._start(is_transposed)
        if x.handle == self._solution:
            system.multiply_iterate(self._x, y.array_w)
        else:
            system.multiply(x.array_r, y.array_w)

    def multTranspose(self, operator: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.mult(operator, x, y, True)

    def apply(self, r: PETSc.Vec, z: PETSc.Vec, is_transposed: bool) -> None:
        first, self._first = self._first, []
        if r.handle != self._load and self._system:
            self._system.precondition(r.array_r, z.array_w)
            if first and first[0] is self._x:
                self._first = [self._x + z.array_r]
        elif first and first[0] is not self._x:
            z.array_w[:] = first[0]  # The convergence test asks, right after the first correction.
        else:
            self._preconditioner.apply(r.array_r, z.array_w, is_transposed)

    def _start(self, is_transposed: bool) -> ReducedSystem:
        """Only the first product, which is with the iterate, tells which way the solve goes."""
        factors, threads = self._preconditioner.factors, self._preconditioner.team.threads
        is_transposed &= factors.factor_format.halves == 2
        products = RowProducts(self._matrix, self._space, threads, is_transposed)
        self._system = self._kind(factors, products.add, self._b, is_transposed)
        self._system.start(self._x, self._had_guess)
        self._first = [] if self._had_guess else [self._x]
        return self._system

    def finish(self, x: PETSc.Vec) -> None:
        if self._system:
            self._system.finish(x.array_w)

    def restore(self, ksp: PETSc.KSP) -> None:
        operator, matrix = ksp.getOperators()
        if operator.getType() == "python" and operator.getPythonContext() is self:
            ksp.getPC().setOperators(matrix, matrix)
            operator.destroy()  # Merely dropped, it would wait for a clean-up that never comes.
        ksp.setInitialGuessNonzero(self._had_guess)
        if ksp.getTolerances()[::2] == self._in_force != self._tolerances[::2]:
            ksp.setTolerances(rtol=self._tolerances[0], divtol=self._tolerances[2])
