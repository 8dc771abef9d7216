"""Conjugate gradients reduced to the interface, inside the user's own `KSP`.

For one solve the operator is swapped for one that only visits the interface. Iterates, residuals
and norms are those of the whole problem, so the convergence test sees the same numbers.
"""

import numpy as np
from petsc4py import PETSc

from .._core.arrays import Floats
from .._core.errors import BDDCError
from .._core.libpetsc import has_own_convergence_test
from .._core.ranks import total
from .._fem.owner import is_nested, is_split
from .._fem.space import Space
from .._method.preconditioner import Preconditioner
from .._method.schur import ReducedSystem
from .matrix import RowProducts


def can_reduce(
    ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, preconditioner: Preconditioner, is_watched: bool
) -> bool:
    """Whether the reduced iteration is valid, given that the factors are those of the matrix."""
    operator, matrix = ksp.getOperators()
    is_wanted = preconditioner.settings.reduce_to_interface and ksp.getType() == "cg"
    if not (is_wanted and operator == matrix and preconditioner.is_exact) or matrix.getNullSpace():
        return False
    is_watched |= bool(ksp.getMonitor() or ksp.getInitialGuessKnoll())
    is_watched |= has_own_convergence_test(ksp) or _may_have_a_trust_region(ksp)
    # PETSc may raise on these in mid-solve, with the operator still swapped.
    is_finite = np.isfinite(
        b.array_r.sum() + (x.array_r.sum() if ksp.getInitialGuessNonzero() else 0)
    )
    counts = np.array([is_watched or not is_finite, len(preconditioner.finest.interface.dofs)])
    objections, interface_size = total(preconditioner.space.comm, counts)
    return objections == 0 and interface_size > 0


def _may_have_a_trust_region(ksp: PETSc.KSP) -> bool:
    """CG does not tell its radius, which TAO may set in the solver that it makes."""
    return is_nested(ksp) and not is_split(ksp.getPC())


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
        matrix, self._preconditioner = ksp.getOperators()[1], preconditioner
        products = RowProducts(matrix, space, preconditioner.team.threads)
        self._system = ReducedSystem(preconditioner, products.add, b.array_r)
        self._load, self._solution = b.handle, x.handle
        self._had_guess = ksp.getInitialGuessNonzero()
        # Writing also clears a cached norm of zero, on which PETSc would skip the first product.
        self._system.start(x.array_w, self._had_guess)
        self._first: list[Floats] = [] if self._had_guess else [x.array_r]
        """Without a guess, the first iterate and the first correction add up to M⁻¹ b."""

        schur = PETSc.Mat().createPython(matrix.getSizes(), self, matrix.comm)
        ksp.getPC().setOperators(schur, matrix)
        schur.destroy()
        ksp.setInitialGuessNonzero(True)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.is_abandoned:
            raise BDDCError("A solve was interrupted. Call `setOperators` on this solver again.")
        is_iterate = x.handle == self._solution
        (self._system.multiply_iterate if is_iterate else self._system.multiply)(
            x.array_r, y.array_w
        )

    multTranspose = mult

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        if r.handle != self._load:
            self._system.precondition(r.array_r, z.array_w)
            self._first += [z.array_r] * (len(self._first) == 1)
        elif len(self._first) == 2:  # The convergence test asks, right after the first correction.
            np.add(self._first[0], self._first[1], out=z.array_w)
        else:
            self._preconditioner.apply(r.array_r, z.array_w)

    def restore(self, ksp: PETSc.KSP) -> None:
        operator, matrix = ksp.getOperators()
        if operator.getType() == "python" and operator.getPythonContext() is self:
            ksp.getPC().setOperators(matrix, matrix)
            operator.destroy()  # Merely dropped, it would wait for a clean-up that never comes.
        ksp.setInitialGuessNonzero(self._had_guess)
