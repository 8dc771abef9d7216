"""The subdomains' local problems with their coarse unknowns fixed, and the coarse basis."""

import numpy as np

from .._arrays import Flags, Floats, offsets_of, row_sums, triangle
from .._kernels import constrained
from .._kernels.multifrontal import Factors, Stiffness
from .._kernels.simd import workspace
from .._ranks import collectively
from .constraints import Constraints
from .interface import Interface


class Substructures:
    """Factors the Schur complements and the scaling in place.

    A *coarse vector* lists each subdomain's coarse unknowns in turn, as its coarse matrix does.

    Attributes:
        is_weak: The interface unknowns at which a local problem turned out to be singular.
    """

    def __init__(self, interface: Interface, factors: Factors, constraints: Constraints) -> None:
        self._interface, layout = interface, interface.layout
        sizes = row_sums(layout.sides.offsets, constraints.counts[layout.glob_of[layout.sides.entries]])
        places = np.full(len(interface.torn), -1, np.int32)
        self._problems = constrained.Constrained(
            *constraints[:3], *constraints[-2:], factors.schur, places, offsets_of(sizes)
        )
        order = int(np.diff(layout.torn_offsets).max(initial=0))
        self._work = np.empty(2 * order)
        with collectively(interface.comm):
            offsets, weak = offsets_of(triangle(sizes)), np.zeros(len(places))
            self._coarse = Stiffness(offsets, np.empty(offsets[-1]), np.empty(0))
            scratch = workspace(3, order), np.empty(order, np.int64)
            constrained.factor_constrained(
                layout, self._problems, factors.diagonals, self._coarse.matrices, weak, *scratch
            )
        self.is_weak: Flags = interface.assemble(weak) > 0

    def take_coarse_matrices(self) -> Stiffness:
        """The energy of the coarse basis functions, which only the next level's set-up needs."""
        coarse = self._coarse
        del self._coarse
        return coarse

    def restrict(self, residual: Floats) -> tuple[Floats, Floats]:
        """Half of the substructure correction, and the coarse residual."""
        torn, coarse = np.empty(len(self._interface.torn)), np.empty(self._problems.coarse_offsets[-1])
        constrained.restrict(self._interface.layout, self._problems, residual, torn, coarse, self._work)
        return torn, coarse

    def average(self, half_correction: Floats, coarse_correction: Floats) -> Floats:
        """Finish the substructure correction, add the coarse one, and average over the sides."""
        u, layout = np.zeros(len(self._interface.dofs)), self._interface.layout
        constrained.prolong(layout, self._problems, half_correction, coarse_correction, u, self._work)
        return self._interface.sum(u)

    def multiply(self, u: Floats) -> Floats:
        """The product of the assembled Schur complement with an interface vector."""
        r = np.zeros(len(u))
        constrained.multiply_schur(self._interface.layout, self._problems, u, r, self._work)
        return self._interface.sum(r)
