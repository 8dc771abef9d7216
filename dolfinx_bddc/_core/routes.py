"""Exchanges between ranks, by messages to the ranks concerned alone."""

from mpi4py import MPI

import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .arrays import Ints, offsets_of, ranges
from .communicator import Communicator


@dataclass(frozen=True)
class _Parcels:
    """A buffer cut into one message for each of some ranks."""

    ranks: Ints
    offsets: Ints

    @classmethod
    def counted(cls, counts: dict[int, int]) -> "_Parcels":
        ranks = sorted(counts)
        return cls(
            np.array(ranks, int), offsets_of(np.array([counts[rank] for rank in ranks], int))
        )

    def cut(self, buffer: NDArray) -> Iterator[tuple[int, NDArray]]:
        for rank, start, stop in zip(self.ranks, self.offsets, self.offsets[1:], strict=False):
            if stop > start:
                yield rank, buffer[start:stop]


def _announce(comm: Communicator, counts: dict[int, int]) -> dict[int, int]:
    """Send a count to each of some ranks, and return the counts that others send here. Collective.

    No rank knows who will write to it. So a rank whose messages have all been received joins a
    non-blocking barrier, and goes on listening until that completes.
    """
    heard = {rank: count for rank, count in counts.items() if rank == comm.rank}
    if comm.size == 1:
        return heard
    tag, status, arrived = 1, MPI.Status(), np.empty(1, np.int64)
    messages = {rank: np.array([n], np.int64) for rank, n in counts.items() if rank != comm.rank}
    comm.agree()  # This also keeps one round's messages apart from the next one's.
    sending = [comm.Issend(message, rank, tag) for rank, message in messages.items()]
    barrier = None
    while not (barrier is not None and barrier.Test()):
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            comm.Recv(arrived, status.source, tag)
            heard[status.source] = int(arrived[0])
        elif barrier is None and MPI.Request.Testall(sending):
            barrier = comm.Ibarrier()
        else:
            os.sched_yield()
    return heard


@dataclass(frozen=True)
class Route:
    """A fixed pattern of communication that sends the rows of an array to other ranks.

    Rows arrive ordered by sender, and then as they were listed. Making or using one is collective.
    """

    comm: Communicator
    picks: Ints | slice
    """The rows that leave, ordered by destination."""
    outgoing: _Parcels
    incoming: _Parcels

    @classmethod
    def to(cls, comm: Communicator, ranks: NDArray, rows: NDArray | None = None) -> "Route":
        """Make the route that takes each of `rows`, by default all, to its entry of `ranks`."""
        order = np.argsort(ranks, kind="stable")
        counts = dict(zip(*(a.tolist() for a in np.unique(ranks, return_counts=True)), strict=True))
        is_in_order = rows is None and bool(np.all(ranks[1:] >= ranks[:-1]))
        picks = slice(None) if is_in_order else order if rows is None else rows[order]
        return cls(comm, picks, _Parcels.counted(counts), _Parcels.counted(_announce(comm, counts)))

    def ragged(self, starts: Ints, sizes: Ints) -> "Route":
        """Derive the route for the entries of ragged rows with these starts and sizes."""
        picks = ranges(starts[self.picks], sizes[self.picks])
        leaving, arriving = offsets_of(sizes[self.picks]), offsets_of(self.send(sizes))
        outgoing = _Parcels(self.outgoing.ranks, leaving[self.outgoing.offsets])
        incoming = _Parcels(self.incoming.ranks, arriving[self.incoming.offsets])
        return Route(self.comm, picks, outgoing, incoming)

    @property
    def is_idle(self) -> bool:
        """Whether all rows stay here, in their order, and no others come."""
        return isinstance(self.picks, slice) and self._is_local()

    @property
    def senders(self) -> Ints:
        """The rank that each arriving row comes from."""
        return np.repeat(self.incoming.ranks, np.diff(self.incoming.offsets))

    def send(self, values: NDArray) -> NDArray:
        """Send the picked rows of `values`, and return the rows that arrive."""
        return self._exchange(values[self.picks], self.outgoing, self.incoming)

    def reply(self, answers: NDArray) -> NDArray:
        """Send back one answer for each row that arrived. Answers come in the order of `picks`."""
        return self._exchange(answers, self.incoming, self.outgoing)

    def back(self, answers: NDArray) -> NDArray:
        """Undo `send`: return the answers in the rows' original order. Every row must have left."""
        replies = self.reply(answers)
        result = np.empty_like(replies)
        result[self.picks] = replies
        return result

    def _is_local(self) -> bool:
        return all(rank == self.comm.rank for rank in (*self.outgoing.ranks, *self.incoming.ranks))

    def _exchange(self, values: NDArray, leaving: _Parcels, arriving: _Parcels) -> NDArray:
        values = np.ascontiguousarray(values)
        if self._is_local():
            return values
        result = np.empty((arriving.offsets[-1], *values.shape[1:]), values.dtype)
        tag = self.comm.tag
        receives = [self.comm.Irecv(part, rank, tag) for rank, part in arriving.cut(result)]
        sends = [self.comm.Isend(part, rank, tag) for rank, part in leaving.cut(values)]
        self.comm.wait(receives, sends)
        return result
