"""Partial refactorisation: which parts of the finest level a new matrix calls for again.

Factors are made anew wherever a value has changed, so they always belong to the matrix. Weights and
constraints are kept while values only drift. Any constraints give a preconditioner whose lowest
eigenvalue is 1, so stale ones can cost iterations, but no accuracy.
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
    """A record of the last matrix, by which the next one's changes are located.

    Rows fall into *bins*: one for each subdomain's interior, one for each glob, and one for all
    Dirichlet rows. The record is a checksum for each bin, and the pivot sizes for which the
    constraints around each row were chosen.

    Attributes:
        has_drifted: Whether some constraints were chosen for other values than the present ones.
    """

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
        self.has_drifted = False

    def checksums(self, rows: Rows) -> Ints:
        """Hash the values in each bin of a matrix."""

        def add(span: tuple[int, int], sums: Ints) -> None:
            for csr in (rows.own, rows.foreign)[: 1 + (len(rows.foreign.offsets) > 0)]:
                add_checksums(csr.offsets, csr.values.view(np.uint64), self._bins, span, sums)

        sums = self._threads.scratch(lambda: np.zeros(self._bin_count, np.uint64))
        self._threads.map_spans(add, len(self._bins), len(rows.own.values), sums)
        return np.sum(sums, axis=0)

    def is_any(self, checksums: Ints) -> bool:
        """Tell whether a matrix differs from the last one on any rank. Collective."""
        return anywhere(self._interface.comm, (checksums != self._sums).any())

    def redo_changed(self, checksums: Ints, magnitudes: Floats) -> Refactorisation:
        """Pick what a local change calls for, and record the new matrix. Collective.

        A glob gets new constraints if a pivot size in one of its neighbours has drifted far. A
        subdomain gets new factors if one of its values has changed, or one of its globs has.
        """
        interface, is_far = self._interface, np.zeros(self._bin_count, bool)
        with np.errstate(all="ignore"):
            ratios = magnitudes.astype(np.float32) / self._chosen_at
            is_far[self._bins[~((ratios < tuning.DRIFT) & (ratios > 1 / tuning.DRIFT))]] = True
            changed, far = self._subdomains(checksums != self._sums), self._subdomains(is_far)
            globs = interface.globs_of(far)
            is_chosen = np.concatenate([far, globs, [True]])
            np.copyto(self._chosen_at, magnitudes, where=is_chosen[self._bins], casting="same_kind")
        globs &= Refactorisation.of_all(interface).globs
        self._sums = checksums
        self.has_drifted |= anywhere(interface.comm, (changed & ~far).any())
        return Refactorisation(changed | interface.subdomains_at(globs), globs)

    def redo_all(self, checksums: Ints, magnitudes: Floats) -> Refactorisation:
        """Pick all subdomains and globs, and record the new matrix."""
        with np.errstate(over="ignore"):
            self._sums, self._chosen_at[:], self.has_drifted = checksums, magnitudes, False
        return Refactorisation.of_all(self._interface)

    def _subdomains(self, is_marked: Flags) -> Flags:
        """Mark the subdomains that have a row in a marked bin, on any rank."""
        globs = self._interface.sum_by_glob(is_marked[self._first_glob : -1].astype(np.int32))
        return is_marked[: self._first_glob] | self._interface.subdomains_at(globs > 0)
