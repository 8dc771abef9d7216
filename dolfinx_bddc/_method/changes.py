"""Which parts of the finest level a new matrix calls for again.

Factors are made anew wherever a value has changed, so they always belong to the matrix. Weights and
constraints are kept while values only drift. Any constraints give a preconditioner whose lowest
eigenvalue is 1, so old ones can cost iterations, but no accuracy.
"""

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats, Ints, rows_of
from .._core.matrices import Rows
from .._core.ranks import anywhere
from .._core.threads import Threads
from .._decomposition.topology import Topology
from .._linalg.csr import add_checksums
from .waves import Refactorisation


class Changes:
    """Rows fall into *bins*: each subdomain's interior, each glob, and all that are clamped."""

    def __init__(self, topology: Topology, owned: int, threads: Threads) -> None:
        self._interface, self._threads = topology.interface, threads
        interface, dofs = topology.interface, topology.plan.dofs
        self._first_glob = interface.subdomain_count
        self._bin_count = self._first_glob + len(interface.sizes) + 1
        self._bins = np.full(owned, self._bin_count - 1, np.int32)
        self._bins[dofs.entries] = np.repeat(
            np.arange(self._first_glob, dtype=np.int32), dofs.sizes
        )
        interface.insert(self._first_glob + rows_of(interface.layout.glob_offsets), self._bins)
        self._sums: np.ndarray = np.zeros(self._bin_count, np.uint64)
        self._chosen_at = np.zeros(owned, np.float32)
        """The diagonal for which the constraints around each row were chosen."""
        self.has_drifted = False

    def checksums(self, rows: Rows) -> Ints:
        """A hash for each bin."""

        def add(span: tuple[int, int], sums: Ints) -> None:
            for csr in (rows.own, rows.foreign)[: 1 + (len(rows.foreign.offsets) > 0)]:
                add_checksums(csr.offsets, csr.values.view(np.uint64), self._bins, span, sums)

        sums = self._threads.scratch(lambda: np.zeros(self._bin_count, np.uint64))
        self._threads.map_spans(add, len(self._bins), len(rows.own.values), sums)
        return np.sum(sums, axis=0)

    def is_any(self, checksums: Ints) -> bool:
        """Collective."""
        return anywhere(self._interface.comm, (checksums != self._sums).any())

    def refactorisation(self, checksums: Ints, diagonal: Floats) -> Refactorisation:
        """What to make anew, which is then taken as done."""
        interface, is_far = self._interface, np.zeros(self._bin_count, bool)
        with np.errstate(all="ignore"):
            ratios = diagonal.astype(np.float32) / self._chosen_at
            is_far[self._bins[~((ratios < tuning.DRIFT) & (ratios > 1 / tuning.DRIFT))]] = True
            changed, far = self._subdomains(checksums != self._sums), self._subdomains(is_far)
            globs = interface.globs_of(far)
            is_chosen = np.concatenate([far, globs, [True]])
            np.copyto(self._chosen_at, diagonal, where=is_chosen[self._bins], casting="same_kind")
        globs &= Refactorisation.of_all(interface).globs
        self._sums = checksums
        self.has_drifted |= anywhere(interface.comm, (changed & ~far).any())
        return Refactorisation(changed | interface.subdomains_at(globs), globs)

    def start_afresh(self, checksums: Ints, diagonal: Floats) -> None:
        """Take note that everything is made anew."""
        with np.errstate(over="ignore"):
            self._sums, self._chosen_at[:], self.has_drifted = checksums, diagonal, False

    def _subdomains(self, is_marked: Flags) -> Flags:
        """Those that have a row in a marked bin, on any rank."""
        globs = self._interface.sum_by_glob(is_marked[self._first_glob : -1].astype(np.int32))
        return is_marked[: self._first_glob] | self._interface.subdomains_at(globs > 0)
