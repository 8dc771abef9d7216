"""The choice of each glob's constraints: averages, then the eigenvectors above the threshold."""

from typing import NamedTuple

import numpy as np

from .._arrays import Flags, Floats, Indices, Ints, Ragged
from .dense import (
    add,
    add_to_diagonal,
    clear,
    eliminate,
    mirror,
    multiply_add,
    solve_transposed,
    transpose,
)
from .eigen import eigenvalues, eigenvectors
from .energies import Records
from .jit import kernel, routine
from .layout import Layout, glob_size
from .pencil import correction_energy, jump_energy, scale
from .simd import Pointer
from .vectors import axpy, copy, dot
from .views import at, block, matrix, take

_MECHANISM = 1e9
"""A larger eigenvalue is a free motion. It is constrained whatever the threshold and the cap."""


class Rules(NamedTuple):
    threshold: float
    most_added: int
    is_deluxe: bool
    is_owned: Flags
    """The globs for which this rank chooses."""
    components: Indices
    """The displacement component of each interface unknown."""
    averaged: Ragged
    """The components whose averages each glob starts with."""


class Choice(NamedTuple):
    """What is found for each glob."""

    counts: Ints
    rows: Floats
    """Its constraints: a matrix of that many rows, and a column for each of its unknowns."""
    indicators: Floats
    """The largest eigenvalue that is left."""
    eigenvalues: Floats
    """The largest before adaptation, descending."""


@routine
def _orthonormalise(rows: Floats, count: int) -> float:
    """Do so to row `count` against the orthogonal rows above, and return the share that is left."""
    size, row = rows.shape[1], at(rows, count, 0)
    before = dot(size, row, row)
    for i in range(2 * count):  # Twice, since stiff and soft entries differ by many digits.
        other = at(rows, i % count, 0)
        axpy(size, -dot(size, row, other) / dot(size, other, other), other, row)
    length = np.sqrt(dot(size, row, row))
    for j in range(size):
        row[j] /= length
    return length / np.sqrt(before)


@routine
def _deflate(a: Floats, u: Floats, rows: Floats, free: Pointer) -> None:
    """Restrict U⁻ᵀ P U⁻¹ to the jumps that meet the constraints. The others get eigenvalue 2."""
    (count, n), size = rows.shape, len(a)
    rank = count * (size // n)
    columns, free = take(free, size, rank)
    q, free = take(free, rank, size)
    product, free = take(free, rank, size)
    corner, free = take(free, rank, rank)
    clear(columns)
    for j in range(size // n):
        transpose(rows, block(columns, j * n, j * count, n, count))
    solve_transposed(u, columns)
    transpose(columns, q)
    for i in range(rank):
        _orthonormalise(q, i)
    transpose(q, columns)
    clear(product)
    clear(corner)
    multiply_add(product, 1.0, q, a, False)
    multiply_add(corner, 1.0, product, columns, False)
    add_to_diagonal(corner, 2.0)
    multiply_add(product, -0.5, corner, q, False)
    multiply_add(a, -1.0, q.T, product, True)
    multiply_add(a, -1.0, product.T, q, True)


@routine
def _add_constraints(forces: Floats, rows: Floats, count: int) -> int:
    """Add a constraint from each row M v of `forces`, and return the new count.

    With more than two sharers M v has a part for each jump. The one that is least covered is
    taken, and only if it is mostly new: the next eigenproblem shows what is still missing.
    """
    n, start = rows.shape[1], count
    parts = forces.shape[1] // n
    for k in range(len(forces)):
        if count == n:
            break
        best, most, longest = 0, 0.0, 0.0
        for part in range(parts):
            force = at(forces, k, part * n)
            copy(n, force, at(rows, count, 0))
            length = np.sqrt(dot(n, force, force))
            new, longest = length * _orthonormalise(rows, count), max(longest, length)
            if new > most:
                best, most = part, new
        if most > longest * (1e-14 if parts == 1 or count == start else 0.5):
            copy(n, at(forces, k, best * n), at(rows, count, 0))
            _orthonormalise(rows, count)
            count += 1
    return count


@routine
def _adapt(
    m: Floats,
    p: Floats,
    rows: Floats,
    count: int,
    threshold: float,
    most_added: int,
    spectrum: Floats,
    free: Pointer,
    integers: Indices,
) -> tuple[int, float]:
    """Add rows until no eigenvalue is above the threshold. Return their count and the indicator.

    This solves P v = M v / λ, where a free motion is an ordinary eigenvalue. A count of all the
    glob's unknowns asks the caller to constrain each.
    """
    n, size, initial = len(rows), len(m), count
    a, free = take(free, size, size)
    reduced, free = take(free, size, size)
    vectors, free = take(free, size, size)
    bands, free = take(free, 3, size)
    if not eliminate(m, size):
        return n, 1.0
    solve_transposed(m, p)
    transpose(p, reduced)
    solve_transposed(m, reduced)
    mirror(reduced)
    while count < n:
        clear(a)
        add(a, 1.0, reduced)
        if count:
            _deflate(a, m, block(rows, 0, 0, count, n), free)
        if not eigenvalues(a, bands, free, integers):
            break
        left, wanted, needed = (n - count) * (size // n), 0, 0
        for i in range(left):
            value = 1 / max(bands[2, i], 0.0)
            wanted, needed = wanted + (value > threshold), needed + (value > _MECHANISM)
            if count == initial and i < len(spectrum):
                spectrum[i] = value
        wanted = max(needed, min(wanted, most_added - (count - initial)))
        if wanted == 0:
            return count, 1 / bands[2, 0]
        found, forces = block(vectors, 0, 0, wanted, size), block(p, 0, 0, wanted, size)
        eigenvectors(a, bands, found, free, integers)
        clear(forces)
        for k in range(wanted):
            for i in range(size):
                forces[k, i] += found[k, i] / m[i, i]
                axpy(size - i - 1, found[k, i], at(m, i, i + 1), at(forces, k, i + 1))
        before, count = count, _add_constraints(forces, rows, count)
        if count == before:
            break
        if size == n and wanted == count - before < left:
            return count, 1 / bands[2, wanted]
    return n, 1.0


@routine
def _write_averages(rules: Rules, glob: int, start: int, rows: Floats) -> int:
    """Write a glob's first rows, and count them. Its unknowns begin at `start`."""
    n, first = len(rows), rules.averaged.offsets[glob]
    count = rules.averaged.offsets[glob + 1] - first
    for k in range(count):
        row = at(rows, k, 0)
        for j in range(n):
            row[j] = rules.components[start + j] == rules.averaged.entries[first + k]
        members = dot(n, row, row)
        for j in range(n):
            row[j] /= members
    return count


@kernel
def choose_constraints(
    layout: Layout, records: Records, rules: Rules, choice: Choice, work: Floats, integers: Indices
) -> int:
    """Fill `choice` for the globs that this rank owns.

    Returns:
        The length of the weights of all globs, which are written over the records' start.
    """
    rows_end = weights_end = 0
    for glob in range(len(layout.is_corner)):
        n, side = glob_size(layout, glob), layout.side_offsets[glob]
        sharers, count = layout.side_offsets[glob + 1] - side, n
        rows = matrix(at(choice.rows, rows_end), n, n)
        if n > 0 and not layout.is_corner[glob]:
            length, jumps = records.offsets[side + 1] - records.offsets[side], (sharers - 1) * n
            own = matrix(at(records.values, records.offsets[side]), sharers, length)
            weights, free = take(at(work, 0), n, jumps)
            energies, free = take(free, n, sharers * n)
            scale(own, rules.is_deluxe, energies, weights, free)
            if rules.is_owned[glob]:
                m, free = take(free, jumps, jumps)
                p, free = take(free, jumps, jumps)
                correction_energy(energies, weights, m, free)
                jump_energy(own, records.anchored_sizes[glob], p, free)
                count = _write_averages(rules, glob, layout.glob_offsets[glob], rows)
                limits, spectrum = (rules.threshold, rules.most_added), choice.eigenvalues[glob]
                count, choice.indicators[glob] = _adapt(
                    m, p, rows, count, *limits, spectrum, free, integers
                )
            for i in range(sharers - 1):
                for j in range(n):
                    copy(n, at(weights, j, i * n), at(records.values, weights_end))
                    weights_end += n
        if rules.is_owned[glob]:
            if count == n:
                clear(rows)
                add_to_diagonal(rows, 1.0)
            choice.counts[glob], rows_end = count, rows_end + count * n
    return weights_end
