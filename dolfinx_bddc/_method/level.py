"""One level's factors, and their use: the body of the paper's Algorithm 1."""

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
from .settings import CoarseSolver, Settings
from .waves import Refactorisation


class Level:
    """It takes elements in subdomains, and its subdomains are the next level's elements.

    Attributes:
        is_indefinite: Whether some subdomain, left free, had negative energy at the last set-up:
            compressed, it would turn.
    """

    def __init__(
        self, topology: Topology, settings: Settings, team: Team, factor_format: FactorFormat
    ) -> None:
        self.topology, self.interface, self._team = topology, topology.interface, team
        self.interiors = Interiors(topology, team.threads, factor_format)
        self.scaling = Scaling(self.interface, team.threads, factor_format.is_single)
        self.constraints = Constraints(self.interface, topology.elements.components, settings)
        self.local = LocalProblems(self.interface, self.constraints, team.threads, factor_format)
        self._signs, self.is_indefinite = np.array(factor_format.signs), False
        self._has_no_limits = settings.adaptive_nmax >= 2**31 and settings.keep_eigenvalues == 0

    def apply(self, r: Floats, u: Floats, mode: SolveMode, coarse: CoarseSolver) -> None:
        """u = M⁻¹ r, but for clamped dofs. The ranks' residuals add up, and their results agree."""
        on_interface = self.interiors.condense(r, mode)
        self.interiors.extend(self.interface_correction(on_interface, mode, coarse), r, u, mode)

    def interface_correction(self, r: Floats, mode: SolveMode, coarse: CoarseSolver) -> Floats:
        """E (w_Δ + Φ u_c): the preconditioner of the problem reduced to the interface."""
        w = self.scaling.distribute(r)
        coarse_residual = self.local.begin_correction(w, mode)
        self.local.finish_correction(w, coarse.solve(coarse_residual, mode), mode)
        return self.scaling.average(w)

    def factor(self, stiffness: Stiffness, redone: Refactorisation, threshold: float) -> None:
        if threshold <= 1 and self._has_no_limits:  # All unknowns are coarse: none needs a weight.
            redone = redone._replace(globs=np.zeros_like(redone.globs))
        with self._team.turn("Interiors", self.topology.number):
            signing = self._signing(stiffness)
        parts = Parts(self.interiors, self.scaling.weights, self.constraints, self.local)
        set_up = SetUp(parts, self._team, stiffness, signing, redone, threshold)
        self.is_indefinite = set_up.do_waves()
        set_up.finish()

    def singular_nodes(self) -> Ints:
        """Where a local problem, on any rank, turned out to be singular."""
        weak = self.interface.dofs[self.interface.assemble(self.local.is_singular) > 0]
        return np.searchsorted(self.topology.elements.node_offsets, weak, side="right") - 1

    def coarse_elements(self) -> Elements:
        return self.topology.coarse_elements(self.constraints.counts, self.constraints.components())

    @property
    def nbytes(self) -> int:
        parts = self.interiors, self.scaling.weights.blocks, self.constraints.rows, self.local
        return sum(part.nbytes for part in parts)

    @property
    def excess_inertia(self) -> int:
        """How many more pivots are negative than their fields' signs let expect."""
        if len(self._signs) == 0:
            return 0
        is_negative, interface = self._signs < 0, self.interface
        inside = self.topology.elements.dof_fields()[self.topology.plan.dofs.entries]
        duals = (interface.sizes - self.constraints.counts) * is_negative[interface.fields]
        expected = is_negative[inside].sum() + duals[interface.globs.entries].sum()
        return int((self.interiors.signs < 0).sum() + (self.local.signs < 0).sum() - expected)

    def _signing(self, stiffness: Stiffness) -> Floats | None:
        """The weights of a `Signing`, by dof, if the elimination is signed."""
        if len(self._signs) == 0:
            return None
        sizes = stiffness.magnitudes
        if sizes is None:
            sizes = magnitudes.of_elements(self.topology, stiffness.matrices)
        return self._signs[self.topology.elements.dof_fields()] / sizes
