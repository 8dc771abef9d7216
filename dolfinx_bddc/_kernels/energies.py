"""The two energies that each side brings to its glob's eigenproblem.

A side's *record* holds its matrix's diagonal on the glob; then S, packed, the energy of a function
on the glob with the rest of the interface clamped; then T, packed, the energy of a function on the
glob and its *anchors* with the rest left free. The anchors are the corners that all the glob's
sharers share.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices, Ints, Ragged
from .dense import eliminate, pack, select
from .jit import inline, kernel, routine
from .layout import Layout, glob_size
from .simd import Pointer, after
from .vectors import copy, packed_row
from .views import at, block, take

_SHIFTS = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 4e-3, 0.016, 0.064, 0.25, 2.0, 64.0)
"""Multiples of the diagonal, of which the first that makes a subdomain's matrix definite is added.

This spares all decisions about rank. The first covers rounding in a floating subdomain, the next
few a stiff inclusion's, and the rest a tangent whose compressed subdomain would rather turn, or a
coarse unknown whose energy is all rounding.
"""
_CLAMPED_SHIFT = 1e-12
"""Added to S alone, so that a mode that costs nothing in S and in T has a large eigenvalue."""


class Records(NamedTuple):
    anchors: Ragged
    """The anchors of each glob, ascending."""
    anchored_sizes: Ints
    """The order of T, for each glob."""
    offsets: Ints
    """Where the record of each side lies."""
    values: Floats


@inline
def clamped_energy(record: Pointer, size: int) -> Pointer:
    return after(record, size)


@inline
def free_energy(record: Pointer, size: int) -> Pointer:
    return after(record, size + packed_row(size, size))


@kernel
def find_anchors(layout: Layout, sharers: Ints, subdomain_of: Ints, anchors: Ragged) -> None:
    """Fill `anchors`, given the subdomain of each side and one local sharer of each glob."""
    count = anchors.offsets[0] = 0
    for glob, s in enumerate(subdomain_of):
        for i in range(layout.sides.offsets[s], layout.sides.offsets[s + 1]):
            corner = layout.glob_of[layout.sides.entries[i]]
            if layout.is_corner[corner] and not layout.is_corner[glob]:
                side, stop = layout.side_offsets[glob], layout.side_offsets[glob + 1]
                for other in range(layout.side_offsets[corner], layout.side_offsets[corner + 1]):
                    side += side < stop and sharers[side] == sharers[other]
                if side == stop:
                    anchors.entries[count] = corner
                    count += 1
        anchors.offsets[glob + 1] = count


@inline
def _list_range(index: Ints, count: int, start: int, size: int) -> int:
    for i in range(size):
        index[count + i] = start + i
    return count + size


@routine
def _free_energies(
    layout: Layout,
    records: Records,
    sides: Indices,
    targets: Indices,
    schur: Pointer,
    size: int,
    work: Floats,
    starts: Ints,
    stack: Ints,
    index: Ints,
) -> bool:
    """Record T for the `targets`, by halving their list: each half eliminates the other once.

    `starts[d, glob]` is where a glob lies in the matrix at depth `d`, or -1. A row of `stack` holds
    the first and last target of that matrix, its order, and where it lies after `schur`.
    """
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, len(targets), size, 0
    depth, is_definite = 0, True
    for t in range(len(targets)):
        while stack[depth, 1] <= t:
            depth -= 1
        while depth == 0 or stack[depth, 1] - stack[depth, 0] > 1:
            first, last, order = stack[depth, 0], stack[depth, 1], stack[depth, 2]
            middle = (first + last + 1) // 2
            first, last = (first, middle) if t < middle else (middle, last)
            old, new = starts[depth], starts[depth + 1]
            for side in sides:
                new[layout.glob_of[side]] = -1
            for k in range(first, last):
                glob = layout.glob_of[targets[k]]
                new[glob] = 0
                for i in range(records.anchors.offsets[glob], records.anchors.offsets[glob + 1]):
                    new[records.anchors.entries[i]] = 0
            count = pivots = 0
            for part in range(3):  # What is eliminated, the targets, and their anchors.
                pivots = count if part == 1 else pivots
                for side in sides:
                    glob = layout.glob_of[side]
                    if old[glob] >= 0 and part == (new[glob] >= 0) * (1 + layout.is_corner[glob]):
                        new[glob] = count - pivots if part else -1
                        count = _list_range(index, count, old[glob], glob_size(layout, glob))
            a, kept = take(at(work, 0), order, order)[0], order - pivots
            select(after(schur, stack[depth, 3]), order, index, a)
            is_definite &= eliminate(a, pivots)
            offset = stack[depth, 3] + packed_row(order, order)
            pack(block(a, pivots, pivots, kept, kept), after(schur, offset))
            if t == 0 and last == 1:
                is_definite &= eliminate(block(a, pivots, pivots, kept, kept), kept)
            if not is_definite:
                return False
            depth += 1
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = first, last, kept
            stack[depth, 3] = offset
        record, kept = at(records.values, records.offsets[targets[t]]), stack[depth, 2]
        record = free_energy(record, glob_size(layout, layout.glob_of[targets[t]]))
        copy(packed_row(kept, kept), after(schur, stack[depth, 3]), record)
    return True


@kernel
def record_energies(
    layout: Layout,
    schur: Floats,
    diagonals: Floats,
    records: Records,
    work: Floats,
    shifted: Floats,
    starts: Ints,
    stack: Ints,
    index: Ints,
    targets: Indices,
) -> float:
    """Fill the records of this rank's sides. Return the largest shift, or inf if none would do."""
    largest = 0.0
    for s in range(len(layout.torn_offsets) - 1):
        sides = layout.sides.entries[layout.sides.offsets[s] : layout.sides.offsets[s + 1]]
        diagonal, size, count = at(diagonals, layout.torn_offsets[s]), 0, 0
        for side in sides:
            glob = layout.glob_of[side]
            starts[0, glob], size = size, size + glob_size(layout, glob)
            targets[count] = side
            count += glob_size(layout, glob) > 0 and not layout.is_corner[glob]
        for shift in _SHIFTS:
            copy(packed_row(size, size), at(schur, layout.schur_offsets[s]), at(shifted, 0))
            for i in range(size):
                shifted[packed_row(size, i)] += shift * diagonal[i]
            if _free_energies(
                layout,
                records,
                sides,
                targets[:count],
                at(shifted, 0),
                size,
                work,
                starts,
                stack,
                index,
            ):
                largest = max(largest, shift)
                break
        else:
            return np.inf
        for k in range(count):
            glob = layout.glob_of[targets[k]]
            record, n = at(records.values, records.offsets[targets[k]]), glob_size(layout, glob)
            copy(n, after(diagonal, starts[0, glob]), record)
            for i in range(n):
                row = after(clamped_energy(record, n), packed_row(n, i))
                copy(n - i, at(shifted, packed_row(size, starts[0, glob] + i)), row)
                row[0] += _CLAMPED_SHIFT * record[i]
    return largest
