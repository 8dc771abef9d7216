"""Collective operations: sums, numberings, and agreement on errors."""

from mpi4py import MPI

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from .errors import BDDCError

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
    """A context manager that raises any rank's error on every rank. Collective.

    The block must not let one rank fail while others wait for it in a collective call inside.

    This is a class because a generator would put the exception in a reference cycle. The traceback
    holds the user's problem, whose destruction is collective and so cannot wait for a garbage
    collector.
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
    """Refuse named values that are not the same on all ranks. Collective."""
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
    """Whether a condition holds on some rank. Collective."""
    return bool(total(comm, np.array(int(bool(condition)))))


def total(comm: MPI.Intracomm, values: NDArray) -> NDArray:
    """The sum of an array over all ranks. Collective."""
    result = np.array(values)
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def before(comm: MPI.Intracomm, value: int, combine: MPI.Op = MPI.SUM, nothing: int = 0) -> int:
    """Combine the values of all lower ranks, or return `nothing` on rank 0. Collective.

    The sum of the lower ranks' counts is where this rank's items start.
    """
    result = np.array([nothing])
    comm.Exscan(np.array([value], result.dtype), result, combine)
    return int(result[0]) if comm.rank else nothing
