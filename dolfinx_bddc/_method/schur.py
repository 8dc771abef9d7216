"""The problem reduced to the interface, as the last remark before the paper's examples suggests.

An iterate whose interiors are solved for leaves a residual on the interface alone. Then Algorithm 1
needs no interior pre-correction, and yields a *discrete harmonic* direction p, for which

    A p = [0; S p_Γ] = [0; A_Γ· p].

So the Schur operator S is just the matrix's own rows on the interface. It uses none of the factors
of the preconditioner, which may therefore be rounded.
"""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Floats, Ints
from .factors import Factors

AddRows = Callable[[Ints, Floats, Floats], None]
"""`y[rows] += A[rows] @ x` on owned vectors, given `rows`, `x` and `y`. Collective."""


class ReducedSystem:
    """One solve of A x = b, or with the transpose. Vectors keep their full length."""

    def __init__(self, factors: Factors, add_rows: AddRows, b: Floats, is_transposed: bool) -> None:
        self._factors, self._add_rows, self._b = factors, add_rows, b
        self._interface, self._is_transposed = factors.hierarchy.levels[0].interface, is_transposed
        dofs = self._interface.sorted_dofs
        self._rows = dofs[: np.searchsorted(dofs, len(b))]

    def start(self, x: Floats, is_guess: bool) -> None:
        """Solve for the interiors of the first iterate. Unless it is a guess, the rest is 0."""
        given = self._on_interface(x) if is_guess else np.zeros(len(self._interface.dofs))
        self._factors.extend(given, self._b, x, self._is_transposed)

    def multiply_iterate(self, x: Floats, y: Floats) -> None:
        """y = A x, which is b off the interface."""
        y[:] = self._b
        y[self._rows] = 0.0
        self._add_rows(self._rows, x, y)

    def multiply(self, p: Floats, y: Floats) -> None:
        """y = A p, for a discrete harmonic p."""
        y.fill(0.0)
        self._add_rows(self._rows, p, y)

    def precondition(self, r: Floats, z: Floats) -> None:
        """z = M⁻¹ r, for an r that is 0 off the interface."""
        self._factors.extend(self._correction(r), None, z, self._is_transposed)

    def finish(self, x: Floats) -> None:
        """Make the last iterate whole."""

    def _correction(self, r: Floats) -> Floats:
        return self._factors.interface_correction(self._on_interface(r), self._is_transposed)

    def _on_interface(self, owned: Floats) -> Floats:
        return self._interface.sum(self._interface.restrict(owned))


class InterfaceSystem(ReducedSystem):
    """Its directions are 0 off the interface, and are extended only to be multiplied.

    GMRES subtracts directions that are nearly equal, so its own would not stay discrete harmonic.
    """

    def multiply_iterate(self, x: Floats, y: Floats) -> None:
        self.finish(x)
        super().multiply_iterate(x, y)

    def multiply(self, p: Floats, y: Floats) -> None:
        self._factors.extend(self._on_interface(p), None, self._extended, self._is_transposed)
        super().multiply(self._extended, y)
        self._has_moved = True

    def precondition(self, r: Floats, z: Floats) -> None:
        correction = self._correction(r)
        z.fill(0.0)
        self._interface.insert(correction, z)

    def start(self, x: Floats, is_guess: bool) -> None:
        super().start(x, is_guess)
        self._extended, self._has_moved = np.empty(len(x)), False

    def finish(self, x: Floats) -> None:
        if self._has_moved:
            self.start(x, True)
