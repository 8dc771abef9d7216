"""Making sure of a solve, field by field.

GMRES's own estimate hides the rounding in a preconditioner, and its norm hides a field with small
units. So the true residual r is found, and z = M⁻¹ r taken as the error. While that is too large in
some field, GMRES solves for it, with each field divided by its size.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._core.arrays import Floats
from .._core.ranks import private_comm, total

_LEEWAY = 3
"""The error in a field may be this many times the tolerance."""
_RESTART = 100
"""PETSc allocates the directions only as they are needed."""
_UNKNOWN = 0.1
"""A field with more error than this may well be zero."""
_THOROUGH = 1e-4
"""A correction that gained little is followed by one with this fraction of the tolerance."""
_LEAST_SIZE = 1e-297
"""Near underflow, numbers have too few digits for a relative error."""
SAFE_TO_SQUARE = 1e-100, 1e100
"""A solution of a norm between these has errors whose squares are still numbers."""


class Refinement:
    """A context, and the Python one of the inner solver's operator. Vectors are the user's rows.

    Attributes:
        x: The improved solution.
        steps: The iterations that it took.
    """

    def __init__(
        self,
        operator: PETSc.Mat,
        is_transposed: bool,
        precondition: Callable[[Floats], Floats],
        fields: np.ndarray,
        b: PETSc.Vec,
        x: PETSc.Vec,
    ) -> None:
        self._comm, self._fields = private_comm(operator.comm.tompi4py()), fields
        self._product = operator.multTranspose if is_transposed else operator.mult
        self._precondition, self._vectors = precondition, (x.duplicate(), b.duplicate())
        self._random = np.random.default_rng(self._comm.rank)
        self._count = 1 + self._comm.allreduce(int(fields.max(initial=0)), max)
        self._b, self.x, self.steps = b.array_r.copy(), x.array_r.copy(), 0
        self._scale = np.ones(len(self.x))

    def __enter__(self) -> "Refinement":
        return self

    def __exit__(self, *exception: object) -> None:
        for vector in self._vectors:
            vector.destroy()

    @np.errstate(all="ignore")
    def reach(self, rtol: float, most: int, is_exact: bool) -> bool:
        """Return whether the tolerance is met, or the floor that rounding sets."""
        last, last_size, was_thorough, ever_thorough = np.inf, 0.0, False, False
        while True:
            r = self._b - self._multiply(self.x)
            z = self._precondition(r)
            # A nudged pivot turns a small error in the displacement into a large one in z's
            # pressure, which GMRES cancels with a wrong pressure. A second step shows that.
            # With exact factors it shows what a loose correction left, but also magnifies rounding.
            is_trusted = is_exact and (ever_thorough or not self.steps)
            error = z if is_trusted else z + self._precondition(r - self._multiply(z))
            wrong, whole = self._norms(error), self._norms(self.x)
            sizes = np.where(wrong + whole > 0, np.maximum(wrong, whole), np.inf)
            sizes, size = np.maximum(sizes, _LEAST_SIZE), np.hypot.reduce(whole)
            errors, overall = wrong / sizes, np.hypot.reduce(wrong) / size
            for field in np.flatnonzero(errors > max(_UNKNOWN, _LEEWAY * rtol)):
                if size > 0 and self._is_idle(field, rtol):
                    errors[field], sizes[field] = 0.0, sizes[field] / rtol
            if not np.isfinite(wrong + whole).all() or (worst := errors.max()) <= _LEEWAY * rtol:
                return bool(np.isfinite(wrong + whole).all())
            # An iterate that is mostly error shrinks along with it.
            has_gained = worst < last / 10 or size < last_size / 10
            is_stuck, is_large = not has_gained or self.steps >= most, errors > _LEEWAY * rtol
            if (
                overall < _UNKNOWN
                and (wrong < (300 if is_stuck else 3) * self._noise())[is_large].all()
            ):
                return True
            # GMRES may have met its tolerance on z, and left the error that the second step shows.
            is_thorough = is_stuck and not was_thorough and worst <= _UNKNOWN and self.steps < most
            if is_stuck and not is_thorough:
                return bool(
                    worst < 100 * rtol or (overall <= rtol and (errors[is_large] > _UNKNOWN).all())
                )
            self._scale = np.where(sizes < np.inf, sizes, sizes.min())[self._fields]
            aim = rtol / worst * (_THOROUGH if is_thorough else 1.0)
            self._correct(z, max(aim, 1e-4 if worst > _UNKNOWN else 1e-10), most - self.steps)
            last, last_size, was_thorough = worst, size, bool(is_thorough)
            ever_thorough |= was_thorough

    def is_better_than_nothing(self) -> bool:
        """Factors of an earlier matrix miss that this one is singular, and x may then be huge."""
        left, whole = (self._precondition(r) for r in (self._b - self._multiply(self.x), self._b))
        return bool(self._norms(left).max() <= _UNKNOWN**2 * self._norms(whole).max())

    def mult(self, _: PETSc.Mat, v: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = (
            self._precondition(self._multiply(self._scale * v.array_r)) / self._scale
        )

    def _multiply(self, v: Floats) -> Floats:
        self._vectors[0].array_w[:] = v
        self._product(*self._vectors)
        return self._vectors[1].array_r.copy()

    def _correct(self, z: Floats, rtol: float, most: int) -> None:
        operator = PETSc.Mat().createPython([(len(z), None)] * 2, self, self._comm)
        ksp, (x, b) = PETSc.KSP().create(self._comm), operator.createVecs()
        try:
            ksp.setOperators(operator)
            ksp.setType("gmres")
            ksp.setGMRESRestart(_RESTART)
            ksp.getPC().setType("none")
            ksp.setTolerances(rtol=rtol, max_it=min(most, 300))
            b.array_w[:] = z / self._scale
            ksp.solve(b, x)
            self.x += self._scale * x.array_r
            self.steps += max(ksp.its, 1)
        finally:
            for part in (ksp, operator, x, b):
                part.destroy()

    @np.errstate(all="ignore")
    def _norms(self, v: Floats) -> Floats:
        norms = np.sqrt(self._sums(v * v))
        if SAFE_TO_SQUARE[0] < norms.min() and norms.max() < SAFE_TO_SQUARE[1]:
            return norms
        units = np.maximum(self._sums(np.abs(v)), _LEAST_SIZE)
        return units * np.sqrt(self._sums((v / units[self._fields]) ** 2))

    def _sums(self, v: Floats) -> Floats:
        return total(self._comm, np.bincount(self._fields, v, self._count).astype(float))

    def _is_idle(self, field: np.integer, rtol: float) -> bool:
        """Whether a field does next to nothing in any equation, like the multiplier of no force."""
        own = self._multiply(self.x * (self._fields == field))
        others = self._norms(self._b) + self._norms(self._multiply(self.x) - own)
        return bool((self._norms(own) <= _LEEWAY * rtol * others).all())

    def _noise(self) -> Floats:
        """What rounding the residual adds to z, by field. A direct solver errs by as much."""
        # Mere signs may cancel exactly, in a lone stiff bar.
        one, other = self._random.uniform(-1.7, 1.7, (2, len(self.x)))
        return self._norms(self._precondition(1e-16 * one * self._multiply(other * self.x)))
