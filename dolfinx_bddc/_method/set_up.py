"""One set-up of one level: the body of the loop over levels in Sousedík and Mandel, Section 5.

The work is done wave by wave, in the order that `waves.py` plans.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .._core.arrays import Floats, Ints
from .._core.communicator import collectively
from .._core.matrices import Stiffness
from .._core.memory import discard, zeros
from .._core.phases import Team
from .._core.ranks import anywhere
from .._jit.views import workspace
from .._linalg.multifrontal import room_for_fronts
from .constraints import Constraints
from .energies import Energies, Records, closure_sizes, record_sizes, room_for_energies
from .interiors import Elimination, Interiors
from .local import LocalProblems
from .scaling import Weights
from .surrogates import Surrogates
from .waves import Refactorisation, schedule


class Parts(NamedTuple):
    """The lasting parts of a level, which a set-up fills."""

    interiors: Interiors
    weights: Weights
    constraints: Constraints
    local: LocalProblems


class SetUp:
    """One set-up of a level, with the storage that lives no longer, such as the Schur complements.

    Make one, call `do_waves`, and then call `finish`. All three are collective.
    """

    def __init__(
        self,
        parts: Parts,
        team: Team,
        stiffness: Stiffness,
        signing: Floats | None,
        redone: Refactorisation,
        threshold: float,
    ) -> None:
        """Plan the waves, and allocate the pools and the workspaces.

        `signing` is `Signing.inverse_magnitudes`, by dof, or None for Cholesky.
        """
        topology, interface = parts.interiors.topology, parts.interiors.topology.interface
        self._parts, self._team, self._threshold = parts, team, threshold
        self._interface, self._number = interface, topology.number
        with collectively(interface.comm):
            self._record_sizes = record_sizes(interface) * redone.globs
            self._plan = plan = schedule(interface, redone, self._record_sizes, team.threads)
            self._forget(redone)
            self._pools = pools = [zeros(plan.pool_size + 8) for _ in stiffness.matrices]
            primal_vertices = interface.primal_vertices, closure_sizes(interface)
            records = Records(redone.globs, *primal_vertices, plan.record_starts, pools[0])
            room = max(
                len(pools) * room_for_fronts(topology.plan),
                room_for_energies(interface),
                parts.constraints.room(records),
                parts.local.room(),
            )
            # All steps of a wave share their thread's workspace.
            self._workspaces = team.threads.scratch(lambda: workspace(room))
            self._energies = Energies(interface, records, self._workspaces)
        with team.turn("Interiors", self._number):
            self._elimination = Elimination(
                parts.interiors, stiffness, signing, plan.schur_starts, pools, self._workspaces
            )
        self._signing = self._surrogates = None
        if signing is not None:
            self._signing = signing[topology.plan.kept.entries]
            self._surrogates = Surrogates(interface, self._signing, redone.globs, threshold)
        self._is_indefinite = np.zeros(len(plan.waves), bool)

    def do_waves(self) -> bool:
        """Do all the work that needs nothing from other ranks.

        Return whether some subdomain on any rank has, without constraints, negative energy.
        """
        with collectively(self._interface.comm):
            self._team.threads.take_turns(self._do_wave, len(self._plan.waves))
        return anywhere(self._interface.comm, self._is_indefinite.any())

    def finish(self) -> None:
        """Choose and factor what has waited for other ranks, or for the last waves."""
        comm, threads = self._interface.comm, self._team.threads
        globs, subdomains = self._plan.last.chosen, self._plan.last.factored
        self._energies.share(globs)
        with collectively(comm):
            work = 100 * self._record_sizes[globs].sum()
            threads.map(self._choose, globs, work, range(threads.number))
        self._parts.constraints.share(globs)
        with collectively(comm):
            work = 5 * (np.diff(self._interface.layout.torn_offsets)[subdomains] ** 2).sum()
            threads.map(self._factor, subdomains, work, range(threads.number))
        self._team.show()

    def _forget(self, redone: Refactorisation) -> None:
        self._parts.interiors.forget(redone.subdomains)
        self._parts.local.forget(redone.subdomains)
        self._parts.constraints.rows.forget(redone.globs)

    def _do_wave(self, turn: int, thread: int) -> None:
        """Eliminate a wave's interiors, fill their records, and choose and factor what is ready."""
        wave, schur = self._plan.waves[turn], self._elimination.schur
        with self._team.turn("Interiors", self._number, thread):
            for pool, (start, stop) in itertools.product(self._pools, wave.spent):
                discard(pool[start:stop])
            self._elimination.discard_cells(*wave.settled)
            self._elimination.eliminate(wave.eliminated, thread)
        with self._team.turn("Energies", self._number, thread):
            for_condensing = for_blocks = schur[0]
            if self._surrogates:
                for_condensing, for_blocks = self._surrogates.of(
                    schur, wave.eliminated, self._workspaces[thread]
                )
            self._is_indefinite[turn] = self._energies.record(
                for_condensing, for_blocks, wave.eliminated, thread
            )
        if len(wave.chosen):
            self._choose(wave.chosen, thread)
        if len(wave.factored):
            self._factor(wave.factored, thread)

    def _choose(self, globs: Ints, thread: int) -> None:
        records, work = self._energies.records, self._workspaces[thread]
        with self._team.turn("Adapt", self._number, thread):
            self._parts.constraints.choose(
                globs, records, self._parts.weights, self._threshold, work
            )

    def _factor(self, subdomains: Ints, thread: int) -> None:
        schur, work = self._elimination.schur, self._workspaces[thread]
        with self._team.turn("Basis", self._number, thread):
            self._parts.local.factor(subdomains, schur, self._signing, work)
