"""One level's factors: the body of the paper's set-up algorithm, and of its Algorithm 1."""

import itertools

import numpy as np

from .._core.arrays import Floats, Ints
from .._core.elements import Elements
from .._core.matrices import Stiffness
from .._core.memory import discard, zeros
from .._core.phases import Team
from .._core.ranks import anywhere, collectively
from .._decomposition.topology import Topology
from .._linalg.multifrontal import room_for_fronts
from .._linalg.views import workspace
from . import magnitudes
from .constraints import Constraints
from .energies import Energies, Records, anchored_sizes, record_sizes, room_for_energies
from .factoring import Factoring, Sense
from .interiors import Elimination, Interiors
from .local import LocalProblems
from .scaling import Scaling
from .settings import CoarseSolver, Settings
from .stand_ins import StandIns
from .waves import Renewal, schedule


class Level:
    """It takes elements in subdomains, and its subdomains are the next level's elements.

    Attributes:
        is_indefinite: Whether some subdomain, left free, had negative energy at the last set-up:
            compressed, it would turn.
    """

    def __init__(
        self, topology: Topology, settings: Settings, team: Team, factoring: Factoring
    ) -> None:
        self.topology, self.interface, self._team = topology, topology.interface, team
        self.interiors = Interiors(topology, team.threads, factoring)
        self.scaling = Scaling(self.interface, team.threads, factoring.is_single)
        self.constraints = Constraints(self.interface, topology.elements.components, settings)
        self.local = LocalProblems(self.interface, self.constraints, team.threads, factoring)
        self._signs, self.is_indefinite = np.array(factoring.signs), False
        self._has_no_limits = settings.adaptive_nmax >= 2**31 and settings.keep_eigenvalues == 0

    def apply(self, r: Floats, u: Floats, sense: Sense, coarse: CoarseSolver) -> None:
        """u = M⁻¹ r, but for clamped dofs. The ranks' residuals add up, and their results agree."""
        on_interface = self.interiors.condense(r, sense)
        self.interiors.extend(self.interface_correction(on_interface, sense, coarse), r, u, sense)

    def interface_correction(self, r: Floats, sense: Sense, coarse: CoarseSolver) -> Floats:
        """E (w_Δ + Φ u_c): the preconditioner of the problem reduced to the interface."""
        w = self.scaling.distribute(r)
        coarse_residual = self.local.begin_correction(w, sense)
        self.local.finish_correction(w, coarse.solve(coarse_residual, sense), sense)
        return self.scaling.average(w)

    def factor(self, stiffness: Stiffness, renewal: Renewal, threshold: float) -> None:
        interface, team, number = self.interface, self._team, self.topology.number
        if threshold <= 1 and self._has_no_limits:  # All unknowns are coarse: none needs a weight.
            renewal = renewal._replace(globs=np.zeros_like(renewal.globs))
        sizes = record_sizes(interface) * renewal.globs
        plan = schedule(interface, renewal, sizes, team.threads)
        self._forget(renewal)
        with collectively(interface.comm):
            pools = [zeros(plan.pool_size + 8) for _ in stiffness.matrices]
            records = Records(
                renewal.globs,
                interface.anchors,
                anchored_sizes(interface),
                plan.record_starts,
                pools[0],
            )
            room = max(
                len(pools) * room_for_fronts(self.topology.plan),
                room_for_energies(interface),
                self.constraints.room(records),
                self.local.room(),
            )
            workspaces = team.threads.scratch(lambda: workspace(room))  # All steps share them.
        with team.turn("Interiors", number):
            weights = self._weights(stiffness)
            elimination = Elimination(
                self.interiors, stiffness, weights, plan.schur_starts, pools, workspaces
            )
        energies = Energies(interface, records, workspaces)
        schur, stand_ins = elimination.schur, None
        if weights is not None:
            weights = weights[self.topology.plan.kept.entries]
            stand_ins = StandIns(interface, weights, renewal.globs, threshold)
        is_indefinite = np.zeros(len(plan.waves), bool)

        def choose(globs: Ints, thread: int) -> None:
            with team.turn("Adapt", number, thread):
                self.constraints.choose(
                    globs, records, self.scaling.weights, threshold, workspaces[thread]
                )

        def factor(subdomains: Ints, thread: int) -> None:
            with team.turn("Basis", number, thread):
                self.local.factor(subdomains, schur, weights, workspaces[thread])

        def do_wave(turn: int, thread: int) -> None:
            wave, loose, firm = plan.waves[turn], schur[0], schur[0]
            with team.turn("Interiors", number, thread):
                for pool, (start, stop) in itertools.product(pools, wave.spent):
                    discard(pool[start:stop])
                elimination.discard_cells(*wave.settled)
                elimination.eliminate(wave.eliminated, thread)
            with team.turn("Energies", number, thread):
                if stand_ins:
                    loose, firm = stand_ins.of(schur, wave.eliminated, workspaces[thread])
                is_indefinite[turn] = energies.record(loose, firm, wave.eliminated, thread)
            for step, items in ((choose, wave.chosen), (factor, wave.factored)):
                if len(items):
                    step(items, thread)

        threads, (_, globs, subdomains, *_) = team.threads, plan.last
        with collectively(interface.comm):
            threads.take_turns(do_wave, len(plan.waves))
        self.is_indefinite = anywhere(interface.comm, is_indefinite.any())
        energies.share(globs)
        with collectively(interface.comm):
            threads.map(choose, globs, 100 * sizes[globs].sum(), range(threads.number))
        self.constraints.share(globs)
        with collectively(interface.comm):
            work = 5 * (np.diff(interface.layout.torn_offsets)[subdomains] ** 2).sum()
            threads.map(factor, subdomains, work, range(threads.number))
        team.show()

    def weak_nodes(self) -> Ints:
        """Where a local problem, on any rank, turned out to be singular."""
        weak = self.interface.dofs[self.interface.assemble(self.local.is_weak) > 0]
        return np.searchsorted(self.topology.elements.node_offsets, weak, side="right") - 1

    def coarse_elements(self) -> Elements:
        return self.topology.coarse_elements(self.constraints.counts, self.constraints.components())

    @property
    def nbytes(self) -> int:
        parts = self.interiors, self.scaling.weights.blocks, self.constraints.rows, self.local
        return sum(part.nbytes for part in parts)

    @property
    def surplus_of_negatives(self) -> int:
        """How many more pivots are negative than their fields' signs let expect."""
        if len(self._signs) == 0:
            return 0
        is_negative, interface = self._signs < 0, self.interface
        inside = self.topology.elements.dof_fields()[self.topology.plan.dofs.entries]
        duals = (interface.sizes - self.constraints.counts) * is_negative[interface.fields]
        expected = is_negative[inside].sum() + duals[interface.globs.entries].sum()
        return int((self.interiors.signs < 0).sum() + (self.local.signs < 0).sum() - expected)

    def _weights(self, stiffness: Stiffness) -> Floats | None:
        """Those of a `Signing`, by dof, if the elimination is signed."""
        if len(self._signs) == 0:
            return None
        sizes = stiffness.magnitudes
        if sizes is None:
            sizes = magnitudes.of_elements(self.topology, stiffness.matrices)
        return self._signs[self.topology.elements.dof_fields()] / sizes

    def _forget(self, renewal: Renewal) -> None:
        self.interiors.forget(renewal.subdomains)
        self.local.forget(renewal.subdomains)
        self.constraints.rows.forget(renewal.globs)
