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
    """The layout of an upper triangle in memory.

    `step` leads from an entry of row 0 to the one below it. Each later row's step is `shrink` less
    than the last: 1 for a packed triangle, and 0 within a square.
    """

    start: Pointer
    step: int
    shrink: int


@inline
def packed(start: Pointer, size: int) -> Upper:
    """View the memory at `start` as a packed triangle of order `size`."""
    return Upper(start, size - 1, 1)


@inline
def upper(a: Floats) -> Upper:
    """View the upper triangle of a square matrix."""
    return Upper(at(a, 0, 0), a.strides[0] >> 3, 0)


@inline
def packed_size(size: int) -> int:
    return size * (size + 1) >> 1


@inline
def row(a: Upper, i: int) -> Pointer:
    """The address of row `i`, to be indexed by column. Only columns from `i` on are valid."""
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
    """Transpose the strict upper triangle of `a` into the lower one of `into`, of equal strides."""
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
    """Copy a triangle to both triangles of `a`."""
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
