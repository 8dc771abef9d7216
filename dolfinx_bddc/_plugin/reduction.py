"""Conjugate gradients reduced to the interface, inside the user's own `KSP`.

For one solve the operator is swapped for the Schur complement, so the interiors are solved for
before and after the iteration, not in each step. Vectors keep their full length. A residual is zero
off the interface, and it is the true residual of the iterate with its interiors solved for; so the
convergence test sees the same numbers, and compares them with the same right-hand side.
"""

import numpy as np
from petsc4py import PETSc

from .._arrays import Floats
from .._errors import BDDCError
from .._fem.owner import is_nested, is_split
from .._libpetsc import has_own_convergence_test
from .._ranks import total
from .preconditioner import Preconditioner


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
        self, preconditioner: Preconditioner, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec
    ) -> None:
        self._preconditioner, self._level = preconditioner, preconditioner.finest
        dofs = self._level.interface.dofs
        self._is_owned = dofs < preconditioner.space.owned
        self._owned = dofs[self._is_owned]
        self._load, self._solution, self._b = b.handle, x.handle, b.array_r
        self._had_guess = ksp.getInitialGuessNonzero()

        self._residual = preconditioner.condense(self._b)
        self._first_correction: Floats | None = self._level.interface_correction(self._residual)
        self._reference, self._tolerance = np.empty(0), -1.0
        if ksp.getNormType() != PETSc.KSP.NormType.UNPRECONDITIONED:
            self._reference = preconditioner.extend(self._first_correction, self._b)
        if ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED:
            rtol, atol = ksp.getTolerances()[:2]
            norm = self._norm(self._reference)
            self._tolerance = 1.001 * max(rtol * norm, atol) if norm else np.inf
        if self._had_guess:
            self._residual -= self._level.substructures.multiply(self._read(x))
            self._first_correction = None
        # Writing also clears a cached norm of zero, on which PETSc would skip the first product.
        x.array_w[:] = x.array_r if self._had_guess else 0.0

        matrix = ksp.getOperators()[1]
        schur = PETSc.Mat().createPython(matrix.getSizes(), self, matrix.comm)
        ksp.getPC().setOperators(schur, matrix)
        schur.destroy()
        ksp.setInitialGuessNonzero(True)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.is_abandoned:
            raise BDDCError("A solve was interrupted. Call `setOperators` on this solver again.")
        if x.handle == self._solution:
            # The product with the first iterate, as if its interiors had been solved for.
            y.array_w[:] = self._b
            y.array_w[self._owned] -= self._residual[self._is_owned]
        else:
            self._write(self._level.substructures.multiply(self._read(x)), y)

    multTranspose = mult

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        if r.handle == self._load:
            z.array_w[:] = self._reference
            return
        correction, self._first_correction = self._first_correction, None
        if correction is None:
            correction = self._level.interface_correction(self._read(r))
        # The interface alone gives a lower bound of the preconditioned norm. Only when that would
        # pass the test does the test need the rest.
        if self._tolerance >= 0 and self._norm(correction[self._is_owned]) <= self._tolerance:
            z.array_w[:] = self._preconditioner.extend(correction, np.zeros(z.getLocalSize()))
        else:
            self._write(correction, z)

    def finish(self, x: PETSc.Vec) -> None:
        x.array_w[:] = self._preconditioner.extend(self._read(x), self._b)

    def restore(self, ksp: PETSc.KSP) -> None:
        operator, matrix = ksp.getOperators()
        if operator.getType() == "python" and operator.getPythonContext() is self:
            ksp.getPC().setOperators(matrix, matrix)
            operator.destroy()  # Merely dropped, it would wait for a clean-up that never comes.
        ksp.setInitialGuessNonzero(self._had_guess)

    def _read(self, vector: PETSc.Vec) -> Floats:
        values = np.zeros(len(self._is_owned))
        values[self._is_owned] = vector.array_r[self._owned]
        return self._level.interface.sum(values)

    def _write(self, values: Floats, vector: PETSc.Vec) -> None:
        vector.zeroEntries()
        vector.array_w[self._owned] = values[self._is_owned]

    def _norm(self, owned: Floats) -> float:
        return float(total(self._preconditioner.space.comm, np.einsum("i,i", owned, owned)) ** 0.5)
