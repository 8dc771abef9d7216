"""One level's factors and their application: the body of the multilevel BDDC algorithm."""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Floats, Ints
from .._core.elements import Elements
from .._core.matrices import Stiffness
from .._core.phases import Team
from .._decomposition.topology import Topology
from . import magnitudes
from .constraints import Constraints
from .formats import FactorFormat, SolveMode
from .interiors import Interiors
from .local import LocalProblems
from .scaling import Scaling
from .set_up import Parts, SetUp
from .settings import Settings
from .waves import Refactorisation

CoarseSolve = Callable[[Floats, SolveMode], Floats]
"""Turns the subdomains' shares of a coarse residual into their values of the coarse correction."""


class Level:
    """One level of the method. It takes elements, and its subdomains are the next one's elements.

    Attributes:
        has_indefinite_subdomain: Whether some subdomain, cut loose from its neighbours, had
            negative energy at the last set-up. A compressed one would turn.
    """

    def __init__(
        self, topology: Topology, settings: Settings, team: Team, factor_format: FactorFormat
    ) -> None:
        self.topology, self.interface, self._team = topology, topology.interface, team
        self.interiors = Interiors(topology, team.threads, factor_format)
        self.scaling = Scaling(self.interface, team.threads, factor_format.is_single)
        self.constraints = Constraints(self.interface, topology.elements.components, settings)
        self.local = LocalProblems(self.interface, self.constraints, team.threads, factor_format)
        self._signs, self.has_indefinite_subdomain = np.array(factor_format.signs), False
        self._has_no_limits = settings.adaptive_nmax >= 2**31 and settings.keep_eigenvalues == 0

    def apply(self, r: Floats, u: Floats, mode: SolveMode, coarse: CoarseSolve) -> None:
        """Apply the preconditioner, u = M⁻¹ r (Sousedík and Mandel, Section 2.1).

        Both are vectors by dof, whose Dirichlet entries are left alone. The ranks' residuals add
        up, and their results agree.
        """
        on_interface = self.interiors.condense(r, mode)
        self.interiors.extend(self.interface_correction(on_interface, mode, coarse), r, u, mode)

    def interface_correction(self, r: Floats, mode: SolveMode, coarse: CoarseSolve) -> Floats:
        """Precondition a residual on the interface: average both corrections, E (w_Δ + Φ u_c)."""
        w = self.scaling.distribute(r)
        coarse_residual = self.local.begin_correction(w, mode)
        self.local.finish_correction(w, coarse(coarse_residual, mode), mode)
        return self.scaling.average(w)

    def factor(self, stiffness: Stiffness, redone: Refactorisation, threshold: float) -> None:
        """Choose the constraints of some globs, and factor some subdomains. Collective."""
        if threshold <= 1 and self._has_no_limits:  # All unknowns are coarse: none needs a weight.
            redone = redone._replace(globs=np.zeros_like(redone.globs))
        self.has_indefinite_subdomain = False
        with self._team.turn("Interiors", self.topology.number):
            signing = self._inverse_magnitudes(stiffness)
        parts = Parts(self.interiors, self.scaling.weights, self.constraints, self.local)
        set_up = SetUp(parts, self._team, stiffness, signing, redone, threshold)
        self.has_indefinite_subdomain = set_up.do_waves()
        set_up.finish()

    def singular_nodes(self) -> Ints:
        """List the nodes at which a local problem, on any rank, is singular. Collective."""
        dofs = self.interface.dofs[self.interface.assemble(self.local.is_singular) > 0]
        return np.searchsorted(self.topology.elements.node_offsets, dofs, side="right") - 1

    def coarse_elements(self) -> Elements:
        """Describe the subdomains as the next level's elements."""
        return self.topology.coarse_elements(self.constraints.counts, self.constraints.components())

    def coarse_size(self) -> int:
        """Count the coarse unknowns on all ranks. Collective."""
        return self.interface.comm.allreduce(self.constraints.counts[self.interface.is_owned].sum())

    @property
    def nbytes(self) -> int:
        parts = self.interiors, self.scaling.weights.blocks, self.constraints.rows, self.local
        return sum(part.nbytes for part in parts)

    @property
    def excess_inertia(self) -> int:
        """The number of this rank's negative pivots, less the number that the fields predict."""
        if len(self._signs) == 0:
            return 0
        is_negative, interface = self._signs < 0, self.interface
        inside = self.topology.elements.dof_fields()[self.topology.plan.dofs.entries]
        duals = (interface.sizes - self.constraints.counts) * is_negative[interface.fields]
        expected = is_negative[inside].sum() + duals[interface.globs.entries].sum()
        return int((self.interiors.signs < 0).sum() + (self.local.signs < 0).sum() - expected)

    def _inverse_magnitudes(self, stiffness: Stiffness) -> Floats | None:
        """Find the reciprocal of each dof's likely pivot, which a signed elimination needs."""
        if len(self._signs) == 0:
            return None
        sizes = stiffness.magnitudes
        if sizes is None:
            sizes = magnitudes.of_elements(self.topology, stiffness.matrices)
        return self._signs[self.topology.elements.dof_fields()] / sizes
