"""The upper triangles of symmetric matrices: packed row by row, or within a square."""

from typing import NamedTuple

from .._core.arrays import Floats
from .._jit.compiler import inline, routine
from .._jit.pointers import Pointer, after
from .._jit.simd import LANES
from .._jit.tiles import transpose_tile
from .._jit.views import at
from .vectors import axpy, copy


class Upper(NamedTuple):
    """Where the rows of an upper triangle lie. Each step is `shrink` less than the last."""

    start: Pointer
    step: int
    shrink: int


@inline
def packed(start: Pointer, size: int) -> Upper:
    return Upper(start, size - 1, 1)


@inline
def upper(a: Floats) -> Upper:
    return Upper(at(a, 0, 0), a.strides[0] >> 3, 0)


@inline
def packed_size(size: int) -> int:
    return size * (size + 1) >> 1


@inline
def row(a: Upper, i: int) -> Pointer:
    """A row, indexed by column from the diagonal on."""
    return after(a.start, i * a.step - a.shrink * (i * (i - 1) >> 1))


@inline
def trailing(a: Upper, i: int) -> Upper:
    """The triangle from row and column `i` on."""
    return Upper(after(row(a, i), i), a.step - a.shrink * i, a.shrink)


@routine
def assign(size: int, source: Upper, target: Upper) -> None:
    for i in range(size):
        copy(size - i, after(row(source, i), i), after(row(target, i), i))


@routine
def accumulate(size: int, source: Upper, target: Upper) -> None:
    for i in range(size):
        axpy(size - i, 1.0, after(row(source, i), i), after(row(target, i), i))


@routine
def mirror(a: Floats, into: Floats) -> None:
    """Copy the upper triangle to a lower one, which has the same strides."""
    size, step = len(a), a.strides[0] >> 3
    for i in range(0, size, LANES):
        rows = min(LANES, size - i)
        for k in range(i + 1, i + rows):
            for j in range(i, k):
                at(into, k, 0)[j] = at(a, j, 0)[k]
        for j in range(i + LANES, size, LANES):
            transpose_tile(at(a, i, j), step, 0, LANES, size - j, at(into, j, i), step)


@inline
def expand(source: Upper, a: Floats) -> None:
    """Fill both triangles of `a`."""
    assign(len(a), source, upper(a))
    mirror(a, a)


@routine
def select(source: Upper, index: Pointer, a: Floats, runs: Pointer) -> None:
    """Fill the upper triangle of `a` with `source[index][:, index]`, by runs of the index.

    `runs` is room for one more integer than `a` has rows.
    """
    size, step, count = len(a), a.strides[0] >> 3, 0
    for i in range(size):
        runs[count] = i
        count += i == 0 or index[i] != index[i - 1] + 1
    runs[count] = size
    for p in range(count):
        top, rows, first = runs[p], runs[p + 1] - runs[p], index[runs[p]]
        assign(rows, trailing(source, first), trailing(upper(a), top))
        for q in range(p + 1, count):
            left, columns, other = runs[q], runs[q + 1] - runs[q], index[runs[q]]
            if first < other:
                for i in range(rows):
                    copy(columns, after(row(source, first + i), other), at(a, top + i, left))
                continue
            for j in range(0, columns, LANES):
                tile = after(row(source, other + j), first)
                tile_step = source.step - source.shrink * (other + j)
                for i in range(0, rows, LANES):
                    into = at(a, top + i, left + j)
                    transpose_tile(
                        after(tile, i), tile_step, source.shrink, columns - j, rows - i, into, step
                    )
