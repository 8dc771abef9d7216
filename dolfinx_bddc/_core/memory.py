"""Storage for results whose sizes turn up as the work goes on, and giving memory back."""

import ctypes
import functools
import mmap
import sys
import threading

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .arrays import Count, Flags, Ints, offsets_of
from .threads import Threads

_SMALL, _VAST = 1 << 20, 1 << 29
_POPULATE = 23
"""`MADV_POPULATE_WRITE`."""
_SLACK = 1.15
"""How much more than its rows an arena may fill."""

_libc = functools.cache(lambda: ctypes.CDLL(None))


class Arena:
    """Ragged rows that are made, and made again, in any order.

    Row `i` is `values[starts[i]:][:sizes[i]]`. Room that is never used costs no memory.
    `padded` is `values` with a margin on either side, and holds nothing that is not finite.
    Threads may add rows at the same time. Only `put` may exceed the room.
    """

    def __init__(self, rows: int, room: Count, dtype: DTypeLike = float, margin: int = 0) -> None:
        self.starts, self.sizes = np.zeros((2, rows), np.int64)
        self._margin, self._end, self._lock = margin, 0, threading.RLock()
        self._allocate(_SLACK * room, np.empty(0, dtype))

    def forget(self, is_dropped: Flags) -> None:
        """Drop some rows, and reclaim their places if making them again would waste much."""
        dropped = self.sizes[is_dropped].sum()
        self.sizes[is_dropped] = 0
        if not self.sizes.any():
            self._end = 0
        elif self._end + dropped > _SLACK * (self.sizes.sum() + dropped):
            self._compact()

    def reserve(self, rows: Ints, sizes: Ints) -> NDArray:
        """Give some rows new places, one after the other, and return the room there."""
        offsets = offsets_of(sizes)
        with self._lock:
            start, self._end = self._end, self._end + offsets[-1]
        assert start + offsets[-1] <= len(self.values)
        self.starts[rows], self.sizes[rows] = start + offsets[:-1], sizes
        return claim(self.values[start:][: offsets[-1]])

    def put(self, rows: Ints, sizes: Ints, values: NDArray) -> None:
        with self._lock:
            if (end := self._end + sizes.sum()) > len(self.values):
                self._allocate(2 * end, self.values[: self._end])
            room = self.reserve(rows, sizes)
            room[:] = values[: len(room)]

    @property
    def nbytes(self) -> int:
        return int(self.sizes.sum()) * self.values.itemsize

    def _allocate(self, room: float | Count, used: NDArray) -> None:
        padded = zeros(int(room) + 2 * self._margin, used.dtype)
        padded[self._margin :][: len(used)] = used
        self.padded, self.values = padded, padded[self._margin :][: int(room)]

    def _compact(self) -> None:
        """In place, a run of neighbouring rows at a time."""
        rows = np.flatnonzero(self.sizes)
        rows = rows[np.argsort(self.starts[rows])]
        old, new = self.starts[rows], offsets_of(self.sizes[rows])
        firsts = np.flatnonzero(np.diff(old - new[:-1], prepend=-1))
        for first, stop in zip(firsts, [*firsts[1:], len(rows)], strict=True):
            self.values[new[first] : new[stop]] = self.values[old[first] :][
                : new[stop] - new[first]
            ]
        self.starts[rows], self._end = new[:-1], new[-1]


def zeros(size: Count, dtype: DTypeLike = float) -> NDArray:
    """Only the part that is used costs memory. NumPy's may be recycled, and then cleared whole.

    Nor does this ask for huge pages, unless it is vast. A virtual machine hands its free ones back
    to the host, and is then three times as slow to supply them as small ones.
    """
    length = int(size) * np.dtype(dtype).itemsize
    if not _SMALL <= length < _VAST:
        return np.zeros(size, dtype)
    try:
        return np.frombuffer(mmap.mmap(-1, length, mmap.MAP_PRIVATE), dtype)
    except OSError as error:
        raise MemoryError(f"Unable to allocate {length / 1e6:.0f} MB.") from error


def claim(values: NDArray) -> NDArray:
    """Get the pages of what is about to be filled all at once, at half the cost of one by one."""
    if sys.platform == "linux":
        _advise(values, _POPULATE)
    return values


def claimed_zeros(size: Count, threads: Threads) -> NDArray:
    values = zeros(size)
    threads.map_spans(lambda span, _: claim(values[slice(*span)]), len(values), len(values))
    return values


def discard(values: NDArray) -> None:
    """Give back the pages of a part of an array that will not be read again."""
    _advise(values, mmap.MADV_DONTNEED)


def _advise(values: NDArray, advice: int) -> None:
    """On the pages that lie wholly within. A system that does not know the advice ignores it."""
    start = -(-values.ctypes.data // mmap.PAGESIZE) * mmap.PAGESIZE
    length = (values.ctypes.data + values.nbytes - start) // mmap.PAGESIZE * mmap.PAGESIZE
    if length > 0:
        _libc().madvise(ctypes.c_void_p(start), ctypes.c_size_t(length), advice)


def trim() -> None:
    """Give back what the C library keeps of freed arrays, before large ones are filled."""
    if hasattr(_libc(), "malloc_trim"):
        _libc().malloc_trim(0)
