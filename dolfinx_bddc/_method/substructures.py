"""The subdomains' local problems with their coarse unknowns fixed, and the coarse basis."""

import numpy as np

from .._arrays import Flags, Floats, offsets_of, row_sums, triangle
from .._kernels import constrained, scaling
from .._kernels.multifrontal import Factors, Stiffness
from .._kernels.views import workspace
from .._ranks import collectively
from .constraints import Constraints
from .interface import Interface


class Substructures:
    """Factors the Schur complements in place.

    A *coarse vector* lists each subdomain's coarse unknowns in turn, as its coarse matrix does.

    Attributes:
        is_weak: The interface unknowns at which a local problem turned out to be singular.
    """

    def __init__(self, interface: Interface, factors: Factors, constraints: Constraints) -> None:
        layout = self._layout = interface.layout
        self._interface, self._weights = interface, constraints.weights
        globs = layout.glob_of[layout.sides.entries]
        sizes = row_sums(layout.sides.offsets, constraints.counts[globs])
        places = np.full(len(interface.torn), -1, np.int32)
        self._problems = constrained.Constrained(
            constraints.counts,
            constraints.row_offsets,
            constraints.rows,
            bases=np.empty(np.diff(constraints.row_offsets)[globs].sum()),
            factors=factors.schur,
            places=places,
            replaced=np.empty(sizes.sum(), np.int64),
            coarse_offsets=offsets_of(sizes),
        )
        order = int(np.diff(layout.torn_offsets).max(initial=0))
        self._work = np.empty(2 * order)
        with collectively(interface.comm):
            offsets, weak = offsets_of(triangle(sizes)), np.zeros(len(places))
            self._coarse = Stiffness(offsets, np.empty(offsets[-1]))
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

    def distribute(self, residual: Floats) -> Floats:
        """Each side's weighted share of an interface residual: the transpose of `average`."""
        torn = np.empty(len(self._interface.torn))
        scaling.distribute(self._layout, self._weights, residual, torn, self._work)
        return torn

    def begin_correction(self, torn: Floats) -> Floats:
        """Do half of the substructure correction in place, and return the coarse residual."""
        coarse = np.empty(len(self._problems.replaced))
        constrained.solve_forward(self._layout, self._problems, torn, coarse, self._work)
        return coarse

    def finish_correction(self, torn: Floats, coarse: Floats) -> None:
        """Leave the sum of the substructure correction and the coarse one in `torn`."""
        constrained.solve_backward(self._layout, self._problems, torn, coarse, self._work)

    def average(self, torn: Floats) -> Floats:
        """The paper's E: the weighted average of the sides."""
        u = np.zeros(len(self._interface.dofs))
        scaling.average(self._layout, self._weights, torn, u, self._work)
        return self._interface.sum(u)

    def multiply(self, u: Floats) -> Floats:
        """The product of the assembled Schur complement with an interface vector."""
        r = np.zeros(len(u))
        constrained.multiply_schur(self._layout, self._problems, u, r, self._work)
        return self._interface.sum(r)
