"""Exchanges between ranks, and agreement on errors."""

from mpi4py import MPI

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._arrays import Ints, entries_of, offsets_of
from ._errors import BDDCError

_private_comms: list[MPI.Intracomm] = []


def private_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The package's own communicator for this group of ranks.

    There is one for all solvers and it is never freed, so none can leak, and a solver that only
    one rank's garbage collector finds has nothing collective to do.
    """
    for candidate in _private_comms:
        if MPI.Comm.Compare(candidate, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return candidate
    _private_comms.append(comm.Dup())
    return _private_comms[-1]


class collectively:
    """Raise a block's error on every rank. No rank may leave it while others wait within it.

    No exception ends up in a reference cycle, as it would through a generator. Its traceback holds
    the user's problem, whose destruction is collective and so cannot wait for a garbage collector.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        comm = self._comm
        if not isinstance(error, Exception | None):
            return  # An interrupt or an exit does not wait for the others.
        first = np.array([comm.size if error is None else comm.rank])
        comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
        if first[0] == comm.size:
            return
        is_ours = isinstance(error, BDDCError)
        if is_ours or error is None:
            found = type(error), str(error)
        elif isinstance(error, MemoryError):
            found = BDDCError, f"Rank {comm.rank} ran out of memory. Use more ranks. {error}"
        else:
            found = BDDCError, f"Rank {comm.rank} failed with {type(error).__name__}: {error}"
        agreed, message = comm.bcast(found, root=first[0])
        if not (is_ours and first[0] == comm.rank):
            raise agreed(message) from None if is_ours else error


def require_agreement(comm: MPI.Intracomm, values: Mapping[str, object]) -> None:
    """Refuse named values that are not the same on all ranks."""
    first = comm.bcast(values)
    with collectively(comm):
        for name in sorted({*first, *values}):
            theirs, ours = (named.get(name, "not set") for named in (first, values))
            if theirs != ours:
                raise BDDCError(
                    f"{name} differs between ranks: it is {theirs} on rank 0, and {ours} on rank "
                    f"{comm.rank}. Give all ranks the same."
                )


def anywhere(comm: MPI.Intracomm, condition: object) -> bool:
    """Whether a condition holds on some rank."""
    return bool(total(comm, np.array(int(bool(condition)))))


def total(comm: MPI.Intracomm, values: NDArray) -> NDArray:
    """The sum over all ranks."""
    result = np.array(values)
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def rank_offsets(comm: MPI.Intracomm, count: int) -> Ints:
    """Where each rank's items start in a numbering of all."""
    return offsets_of(np.array(comm.allgather(count)))


@dataclass(frozen=True)
class _Parcels:
    """A buffer cut into one message for each of some ranks."""

    ranks: Ints
    offsets: Ints

    @classmethod
    def counted(cls, counts: Ints) -> "_Parcels":
        return cls(np.flatnonzero(counts), offsets_of(counts[counts > 0]))

    def cut(self, buffer: NDArray) -> Iterator[tuple[int, NDArray]]:
        for rank, start, stop in zip(self.ranks, self.offsets, self.offsets[1:], strict=False):
            if stop > start:
                yield rank, buffer[start:stop]


@dataclass(frozen=True)
class Route:
    """A fixed way for the rows of an array to other ranks, by messages to those ranks alone.

    Rows arrive ordered by sender, and then as they were listed.
    """

    comm: MPI.Intracomm
    picks: Ints | slice
    """The rows that leave, ordered by destination."""
    outgoing: _Parcels
    incoming: _Parcels

    @classmethod
    def to(cls, comm: MPI.Intracomm, ranks: NDArray, rows: NDArray | None = None) -> "Route":
        """Send each of `rows`, which is all by default, to its entry of `ranks`."""
        order = np.argsort(ranks, kind="stable")
        counts = np.bincount(ranks, minlength=comm.size)
        arriving = np.empty_like(counts)
        comm.Alltoall(counts, arriving)
        is_in_order = rows is None and bool(np.all(ranks[1:] >= ranks[:-1]))
        picks = slice(None) if is_in_order else order if rows is None else rows[order]
        return cls(comm, picks, _Parcels.counted(counts), _Parcels.counted(arriving))

    def ragged(self, offsets: Ints) -> "Route":
        """The same way, for the entries of a ragged array."""
        sizes = np.diff(offsets)
        picks = self.picks if isinstance(self.picks, slice) else entries_of(offsets, self.picks)
        leaving, arriving = offsets_of(sizes[self.picks]), offsets_of(self.send(sizes))
        outgoing = _Parcels(self.outgoing.ranks, leaving[self.outgoing.offsets])
        incoming = _Parcels(self.incoming.ranks, arriving[self.incoming.offsets])
        return Route(self.comm, picks, outgoing, incoming)

    @property
    def senders(self) -> Ints:
        """The rank that each arriving row comes from."""
        return np.repeat(self.incoming.ranks, np.diff(self.incoming.offsets))

    def send(self, values: NDArray) -> NDArray:
        return self._exchange(values[self.picks], self.outgoing, self.incoming)

    def reply(self, answers: NDArray) -> NDArray:
        """Return one answer for each row that arrived. They come in the order of `picks`."""
        return self._exchange(answers, self.incoming, self.outgoing)

    def back(self, answers: NDArray) -> NDArray:
        """The reverse of `send`, if every row was sent."""
        replies = self.reply(answers)
        result = np.empty_like(replies)
        result[self.picks] = replies
        return result

    def _exchange(self, values: NDArray, leaving: _Parcels, arriving: _Parcels) -> NDArray:
        values = np.ascontiguousarray(values)
        if all(rank == self.comm.rank for rank in (*leaving.ranks, *arriving.ranks)):
            return values
        result = np.empty((arriving.offsets[-1], *values.shape[1:]), values.dtype)
        requests = [self.comm.Irecv(part, rank) for rank, part in arriving.cut(result)]
        requests += [self.comm.Isend(part, rank) for rank, part in leaving.cut(values)]
        MPI.Request.Waitall(requests)
        return result
