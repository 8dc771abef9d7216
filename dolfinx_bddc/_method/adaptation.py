"""Adding constraints to one glob until no eigenvalue of M v = λ P v is above the threshold τ.

By the paper's Theorem 2, constraining (M v)ᵀ for each v with λ > τ is the least that does so. With
M = UᵀU we solve U⁻ᵀ P U⁻¹ x = x / λ, where a free motion is an ordinary eigenvalue, and M v = Uᵀ x.
"""

from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Floats
from .._jit.compiler import routine
from .._jit.pointers import Pointer
from .._jit.views import at, block, take
from .._linalg.dense import (
    add_to_diagonal,
    assign,
    clear,
    eliminate,
    multiply,
    multiply_add,
    solve_transposed,
    to_standard_form,
    transpose,
    write_out,
)
from .._linalg.eigen import find_eigenvalues, find_eigenvectors, tridiagonalise
from .._linalg.symmetric import mirror
from .._linalg.vectors import axpy, copy, dot


class Limits(NamedTuple):
    threshold: float
    most_added: int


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
def _deflate(a: Floats, u: Floats, rows: Floats, spare: Pointer) -> None:
    """Restrict U⁻ᵀ P U⁻¹ to the jumps that meet the constraints. The others get eigenvalue 2.

    With Q an orthonormal basis of the latter, `a` becomes (I − QᵀQ) a (I − QᵀQ) + 2 QᵀQ.
    """
    (count, n), size = rows.shape, len(a)
    rank = count * (size // n)
    columns, spare = take(spare, size, rank)
    q, spare = take(spare, rank, size)
    product, spare = take(spare, rank, size)
    corner, spare = take(spare, rank, rank)
    clear(columns)
    for j in range(size // n):
        transpose(rows, block(columns, j * n, j * count, n, count))
    solve_transposed(u, columns)
    transpose(columns, q)
    for i in range(rank):
        _orthonormalise(q, i)
    transpose(q, columns)
    multiply(product, q, a)
    multiply(corner, product, columns)
    add_to_diagonal(corner, 2.0)
    multiply_add(product, -0.5, corner, q, False)
    multiply_add(a, -1.0, q.T, product, True)
    multiply_add(a, -1.0, product.T, q, True)
    mirror(a, a)


@routine
def _add_constraints(forces: Floats, rows: Floats, count: int, novelty: float) -> int:
    """Add a constraint from each row M v of `forces`, and return the new count.

    With more than two neighbours M v has a part for each jump. The one that is least covered is
    taken, and only if this share of it is new: the next eigenproblem shows what is still missing.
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
        if most > longest * (tuning.LEAST_NOVELTY if parts == 1 or count == start else novelty):
            if best < parts - 1:
                copy(n, at(forces, k, best * n), at(rows, count, 0))
                _orthonormalise(rows, count)
            count += 1
    return count


@routine
def adapt(
    m: Floats, p: Floats, rows: Floats, count: int, limits: Limits, spectrum: Floats, spare: Pointer
) -> tuple[int, float]:
    """Add to the first `count` rows. Return their new count, and the largest eigenvalue left.

    `spectrum` gets the largest eigenvalues before that. A count of all the glob's unknowns asks the
    caller to constrain each. `m` and `p` are overwritten.
    """
    n, size, initial, novelty = len(rows), len(m), count, tuning.NOVELTY
    reduced, spare = take(spare, size, size)
    plain, spare = take(spare, size, size)
    found, spare = take(spare, 1, size + 8)
    if not eliminate(m, size):
        return n, 1.0
    to_standard_form(p, m, reduced)
    mirror(reduced, reduced)
    write_out(m, plain)
    reciprocals, least = at(found, 0, 0), 1 / min(limits.threshold, tuning.MECHANISM)
    while count < n:
        if count:
            assign(reduced, p)
            _deflate(p, m, block(rows, 0, 0, count, n), spare)
        t, rest = tridiagonalise(p if count else reduced, spare)
        if not np.isfinite(t.norm):
            break
        left = (n - count) * (size // n)
        shown = min(len(spectrum), left) if count == initial else 0
        find_eigenvalues(
            t,
            shown,
            least,
            tuning.BISECTIONS_ON_SHOW if len(spectrum) else tuning.BISECTIONS,
            reciprocals,
        )
        for i in range(shown):
            spectrum[i] = 1 / reciprocals[i]
        wanted, allowed = 0, limits.most_added - (count - initial)
        while wanted < left and reciprocals[wanted] < (
            least if wanted < allowed else 1 / tuning.MECHANISM
        ):
            wanted += 1
        if wanted == 0:
            return count, 1 / reciprocals[0]
        x, forces = find_eigenvectors(t, reciprocals, wanted, rest)[0], block(p, 0, 0, wanted, size)
        multiply(forces, x.T, plain)
        before, count = count, _add_constraints(forces, rows, count, novelty)
        novelty /= tuning.NOVELTY_DECAY if size > tuning.COSTLY_EIGENPROBLEM else 1
        if count == before:
            break
        if size == n and wanted == count - before < left:
            return count, 1 / reciprocals[wanted]
    return n, 1.0
