"""The BDDC factors of a whole matrix, which can be brought up to date with its next values."""

from collections.abc import Callable

import numpy as np

from .._core import memory
from .._core.arrays import Floats, Ints
from .._core.diagnoses import Breakdown, SingularLocalProblem
from .._core.matrices import Stiffness
from .._core.ranks import anywhere
from .._core.systems import ElementRequest
from .._decomposition.topology import Topology
from .changes import Changes
from .decomposition import Decomposition
from .fixing import FixedMatrix, FixingNodes
from .formats import FactorFormat, SolveMode
from .hierarchy import Hierarchy, LevelChoices
from .waves import Refactorisation

Inverse = Callable[[Floats, bool], Floats]
"""Gives M⁻¹ r for an owned vector r, or M⁻ᵀ r if its second argument is true."""


class Factors:
    """A hierarchy of levels, with the Dirichlet rows that it leaves out, on owned vectors.

    Attributes:
        changes: The record of the values that were factored.
        fixing: The springs that were factored with them.
        has_exact_interiors: Whether the interiors' factors are those of the user's matrix, to
            rounding. Only then may an iteration stay on the interface.
        excess_inertia: About how many modes have energy of the sign that their field does not.
        condition: A rough condition number of the matrix, scaled by its diagonal.
    """

    def __init__(
        self, decomposition: Decomposition, finest: Topology, factor_format: FactorFormat
    ) -> None:
        space, team = decomposition.space, decomposition.team
        self.finest, self.factor_format, self._space = finest, factor_format, space
        self.hierarchy = Hierarchy(
            finest, decomposition.agglomeration, decomposition.settings, team, factor_format
        )
        self.changes = Changes(finest, space.owned, team.threads)
        self.interface_size: int = space.comm.allreduce(len(finest.interface.dofs))
        self._dirichlet = np.flatnonzero(~finest.elements.is_free[: space.owned])
        self._dirichlet_diagonal = np.ones(len(self._dirichlet))
        self._is_altered = np.zeros(finest.interface.subdomain_count, bool)
        """Whether each subdomain was last factored from values that differ from the matrix's."""
        self.fixing, self.has_exact_interiors, self.excess_inertia = FixingNodes(), False, 0
        self.condition = np.inf

    @property
    def interface_rows(self) -> Ints:
        """The owned dofs on the finest interface."""
        dofs = self.finest.interface.sorted_dofs
        return dofs[: np.searchsorted(dofs, self._space.owned)]

    def request(self, redone: Refactorisation) -> ElementRequest:
        """Name the element matrices that are needed to factor some subdomains."""
        finest = self.finest
        dofs = finest.plan.kept.take(np.flatnonzero(redone.subdomains)).entries
        nodes, halves = finest.interface.nodes.entries, self.factor_format.halves
        return ElementRequest(nodes, dofs, finest.grouping.subdomain_of, halves)

    def update(
        self,
        matrix: FixedMatrix,
        redone: Refactorisation,
        choices: LevelChoices,
        shift: float = 0.0,
        first: int = 1,
    ) -> Breakdown | SingularLocalProblem | None:
        """Factor `matrix + shift diag(σ)` as `Hierarchy.set_up` does. Collective."""
        system, sizes, comm = matrix.system, matrix.fields.magnitudes, self._space.comm
        self._dirichlet_diagonal, self.fixing = system.diagonal[self._dirichlet], matrix.fixing
        self.condition = np.inf
        # Giving memory back costs too much to do it for each new set of values.
        is_new = not self.hierarchy.coarse_solver

        def supply() -> Stiffness:
            stiffness = system.stiffness(self.request(redone)).with_springs(*matrix.fixing)
            self._is_altered[redone.subdomains] = shift > 0 or not system.is_exact
            if is_new:
                memory.trim()
            if self.factor_format.signs:
                stiffness = stiffness._replace(magnitudes=self._space.spread(sizes))
            return (
                stiffness.with_springs(np.arange(len(sizes)), shift * sizes) if shift else stiffness
            )

        if diagnosis := self.hierarchy.set_up(supply, redone, choices, first):
            return diagnosis
        if is_new:
            memory.trim()
        if self.factor_format.signs:
            self.excess_inertia = abs(self.hierarchy.excess_inertia())
        is_altered = self._is_altered | (self.hierarchy.levels[0].interiors.static_pivots > 0)
        self.has_exact_interiors = not anywhere(comm, len(self.fixing.dofs) or is_altered.any())
        return None

    def apply(self, r: Floats, u: Floats, mode: SolveMode) -> None:
        """Apply the preconditioner: u = M⁻¹ r."""
        self.hierarchy.apply(r, u, mode)
        u[self._dirichlet] = r[self._dirichlet] / self._dirichlet_diagonal

    def inverse(self, has_signs: bool = True) -> Inverse:
        """Give the preconditioner as a function that returns a new vector."""

        def solve(r: Floats, is_transposed: bool) -> Floats:
            self.apply(r, u := np.empty_like(r), SolveMode(is_transposed, has_signs))
            return u

        return solve

    def extend(self, on_interface: Floats, r: Floats | None, u: Floats, mode: SolveMode) -> None:
        """Set `u` to the solution for the load `r`, or none, given its values on the interface."""
        self.hierarchy.levels[0].interiors.extend(on_interface, r, u, mode)
        u[self._dirichlet] = 0.0 if r is None else r[self._dirichlet] / self._dirichlet_diagonal
