"""The subdomains' interiors I: eliminated, which leaves Schur complements S on the interface Γ.

    S = A_ΓΓ − A_ΓI A_II⁻¹ A_IΓ

`condense` is the interior pre-correction of the paper's Algorithm 1 with its updated residual, and
`extend` is the post-correction with the sum of the corrections.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Floats, Ints
from .._core.errors import BDDCError, BreakdownError
from .._core.matrices import Stiffness
from .._core.memory import Arena, discard
from .._core.threads import Threads
from .._decomposition.topology import Topology
from .._linalg import multifrontal, sweeps
from .._linalg.blocks import Blocks
from .._linalg.multifrontal import Coupling, Operator, Results
from .._linalg.views import workspace

_NOTHING = np.empty(0)


class SchurComplements(NamedTuple):
    starts: Ints
    values: Floats
    """Packed. Only the subdomains that a set-up is working on have one."""
    diagonals: Floats
    """A torn vector: the diagonal of each subdomain's A_ΓΓ, made positive."""


class Interiors:
    """With an assembled matrix the factor is exact. Without, it may be rounded."""

    def __init__(self, topology: Topology, threads: Threads, is_single: bool) -> None:
        self.topology, self.threads, plan = topology, threads, topology.plan
        count, fronts = topology.interface.subdomain_count, plan.fronts
        self.factor = Blocks.of(plan.factor_offsets[-1], is_single and not topology.has_rows)
        self.smallest_pivots = np.full(count, np.inf)
        most = np.cumsum(fronts["pivots"].astype(int) * (fronts["border"] - fronts["stored"]))
        self.most_couplings = np.diff(np.append(0, most)[plan.first_fronts])
        self.spans = np.zeros((len(fronts), 2), np.int32)
        room = self.most_couplings.sum() // 2
        self.places, self.couplings = Arena(count, room, np.uint32), Arena(count, room)
        self._scratch = threads.scratch(lambda: workspace(sweeps.scratch_size(plan)))

    def condense(self, r: Floats) -> Floats:
        """r_Γ − A_ΓI A_II⁻¹ r_I. The ranks' `r` add up, and may stop short of the ghosts."""
        interface = self.topology.interface
        forces = np.empty(len(interface.torn))
        self._solve(sweeps.Vectors(load=r, forces=forces))
        return interface.assemble(forces, interface.restrict(r))

    def extend(self, on_interface: Floats, r: Floats | None, u: Floats) -> None:
        """Set u_Γ, and u_I = A_II⁻¹ (r_I − A_IΓ u_Γ). Clamped entries are left alone."""
        interface = self.topology.interface
        given = on_interface.take(interface.torn)
        self._solve(sweeps.Vectors(_NOTHING if r is None else r, given, u))
        interface.insert(on_interface, u)

    def _solve(self, vectors: sweeps.Vectors) -> None:
        plan = self.topology.plan
        coupling = Coupling(self.spans, self.places.values, self.couplings.values)
        self.threads.map(
            lambda part, work: sweeps.solve_groups(
                plan, self.factor, coupling, self.couplings.starts, vectors, part, work
            ),
            np.arange(len(self.smallest_pivots)),
            plan.factor_offsets[-1],
            self._scratch,
        )

    @property
    def nbytes(self) -> int:
        return self.factor.nbytes + self.places.nbytes + self.couplings.nbytes


class Elimination:
    """One set-up's elimination of interiors, a few subdomains at a time and in their order."""

    def __init__(
        self,
        interiors: Interiors,
        stiffness: Stiffness,
        starts: Ints,
        pool: Floats,
        workspaces: list[Floats],
    ) -> None:
        topology, self._interiors = interiors.topology, interiors
        plan, interface, size = topology.plan, topology.interface, len(topology.elements.is_free)
        largest = int(
            topology.elements.element_nodes.sizes.max(initial=0)
            * np.diff(topology.elements.node_offsets).max(initial=0)
        )
        self._scratch = [multifrontal.Scratch.of(plan, size, largest, work) for work in workspaces]
        diagonals = np.zeros(len(interface.torn))
        interiors.threads.map(
            lambda part, _: multifrontal.sum_kept_diagonals(
                plan, stiffness.matrices, part, diagonals
            ),
            np.arange(interface.subdomain_count),
            10 * len(plan.rim_places),
            workspaces,
        )
        starts_of_rim = stiffness.matrices.starts[plan.rim.entries]
        lowest = np.append(starts_of_rim, -1) % (len(stiffness.matrices.values) + 1)
        self._needed_from = np.minimum.accumulate(lowest[::-1])[::-1][plan.rim.offsets]

        self._work = 20 * (np.diff(plan.factor_offsets) + plan.kept.sizes**2)

        inside, shared = _split_springs(topology, stiffness)
        added, diagonals = _share(topology, shared, diagonals)
        self._operator = Operator(topology.mesh, stiffness.matrices, stiffness.rows, inside, added)
        self._results = Results(interiors.factor, starts, pool, interiors.smallest_pivots)
        self.schur = SchurComplements(starts, pool, diagonals)

    def eliminate(self, subdomains: Ints) -> None:
        interiors = self._interiors
        work = self._work[subdomains].sum()
        for part, sizes, coupling in interiors.threads.map(
            self._eliminate, subdomains, work, self._scratch
        ):
            interiors.places.put(part, sizes, coupling.places)
            interiors.couplings.put(part, sizes, coupling.values)
        if interiors.topology.has_rows:
            discard(self._operator.matrices.values[: self._needed_from[subdomains[-1] + 1]])

    def _eliminate(self, part: Ints, scratch: multifrontal.Scratch) -> tuple[Ints, Ints, Coupling]:
        interiors, sizes = self._interiors, np.empty_like(part)
        offsets = interiors.topology.plan.factor_offsets
        interiors.factor.claim(offsets[part[0]], (offsets[part + 1] - offsets[part]).sum())
        room = interiors.most_couplings[part].sum() + 1
        coupling = Coupling(interiors.spans, np.empty(room, np.uint32), np.empty(room))
        outcome = multifrontal.eliminate_groups(
            interiors.topology.plan, self._operator, part, self._results, coupling, sizes, scratch
        )
        if outcome == multifrontal.NOT_DEFINITE:
            raise BreakdownError("the interior of a subdomain")
        if outcome == multifrontal.FOREIGN_ENTRY:
            raise BDDCError(
                "The matrix and the form differ: the matrix couples unknowns that share no cell. "
                "Multi-point and periodic constraints are not supported."
            )
        return part, sizes, coupling


def _split_springs(topology: Topology, stiffness: Stiffness) -> tuple[Floats, Floats]:
    """Those in the interiors, by dof or none at all, and those on the interface."""
    interface, size = topology.interface, len(topology.elements.is_free)
    dofs, springs, count = stiffness.spring_dofs, stiffness.springs, len(interface.dofs)
    places = np.full(size, count, np.int32)
    places[interface.dofs] = np.arange(count)
    shared = np.bincount(places[dofs], springs, count + 1)[:count].astype(float, copy=False)
    is_inside = places[dofs] == count
    inside = np.bincount(dofs[is_inside], springs[is_inside], size) if is_inside.any() else _NOTHING
    return inside, interface.sum(shared)


def _share(topology: Topology, springs: Floats, diagonals: Floats) -> tuple[Floats, Floats]:
    """Each side's part of the interface's springs, and its diagonal, made positive."""
    interface, own = topology.interface, np.abs(diagonals)
    whole = interface.assemble(own)
    added = own * (springs / np.maximum(whole, 1e-300))[interface.torn]
    added += (springs * (whole == 0) / interface.assemble(np.ones(len(own))))[interface.torn]
    # A side whose stiffness is zero, or mere rounding, is measured by its neighbours'. Its motion
    # then counts as free, like that of any mechanism, and gets a constraint.
    own, whole = np.maximum(own, own + added), (whole + np.abs(springs))[interface.torn]
    return added, np.where(own < 1e-12 * whole, whole, own)
