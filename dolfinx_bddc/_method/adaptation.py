"""Adaptive constraints for one glob, added until no eigenvalue of M v = λ P v exceeds τ.

Constraining (M v)ᵀ for each eigenvector v with λ > τ is the smallest coarse space that achieves
this (Sousedík and Mandel, Section 4). `pencil.py` forms M and P.

P is singular if the neighbours can move rigidly against each other, so with the Cholesky
factorisation M = UᵀU the problem is solved for the reciprocals:

    U⁻ᵀ P U⁻¹ x = (1 / λ) x,        v = U⁻¹ x,        M v = Uᵀ x.

Such a rigid body mode has λ = ∞, and becomes an ordinary eigenvalue near 0.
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
    """The rules for when to stop adding constraints to a glob."""

    threshold: float
    """The threshold τ. A value of 0 asks for every eigenvector."""
    most_added: int
    """The most adaptive constraints on a glob. Rigid body modes are constrained beyond it."""


@routine
def _orthonormalise(rows: Floats, count: int) -> float:
    """Orthonormalise row `count` against the rows above it, which must be mutually orthogonal.

    Return the fraction of the row's length that was left after the projection.
    """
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
    """Restrict `a` = U⁻ᵀ P U⁻¹, in place, to the jumps that satisfy the constraints `rows`.

    Each constraint applies to each of the glob's jumps. Let the rows of Q be an orthonormal basis
    of the directions x that the constraints rule out. Then

        a ← (I − QᵀQ) a (I − QᵀQ) + 2 QᵀQ.

    This gives those directions the eigenvalue 2, above every true 1 / λ, which is at most 1.
    """
    (count, n), size = rows.shape, len(a)
    rank = count * (size // n)
    columns, spare = take(spare, size, rank)
    q, spare = take(spare, rank, size)
    product, spare = take(spare, rank, size)
    corner, spare = take(spare, rank, rank)
    # The columns of U⁻ᵀ Cᵀ, with one copy of the constraints C for each jump, span Q's rows.
    clear(columns)
    for j in range(size // n):
        transpose(rows, block(columns, j * n, j * count, n, count))
    solve_transposed(u, columns)
    transpose(columns, q)
    for i in range(rank):
        _orthonormalise(q, i)
    transpose(q, columns)
    # With W = Q a − (Q a Qᵀ + 2 I) Q / 2, the update is a − QᵀW − WᵀQ.
    multiply(product, q, a)
    multiply(corner, product, columns)
    add_to_diagonal(corner, 2.0)
    multiply_add(product, -0.5, corner, q, False)
    multiply_add(a, -1.0, q.T, product, True)
    multiply_add(a, -1.0, product.T, q, True)
    mirror(a, a)


@routine
def _add_constraints(forces: Floats, rows: Floats, count: int, novelty: float) -> int:
    """Append a constraint to `rows` for each row M v of `forces`, and return the new count.

    With more than two neighbours, M v has one part for each jump. Only the part that the present
    constraints cover least is taken, and only if the fraction `novelty` of it is new. The next
    eigenproblem shows what is still missing.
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
        # Any new part will do for a round's first constraint, so that each round makes progress.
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
    """Add constraints to a glob until its largest eigenvalue is at most τ.

    Each round restricts M v = λ P v to the jumps that satisfy the constraints so far, and turns the
    eigenvectors with λ > τ into new ones (Sousedík and Mandel, Sections 4 and 5). A glob with two
    neighbours normally needs one round.

    Args:
        m: M, of order (neighbours − 1) n for a glob of n unknowns. It is overwritten.
        p: P, of the same order, with both triangles. It is overwritten.
        rows: An (n, n) matrix whose first `count` rows are the initial constraints, mutually
            orthogonal. The new constraints are written below them.
        spectrum: Receives the largest eigenvalues before adaptation, descending. It may be empty.

    Returns:
        The number of constraints, and the glob's indicator: the largest eigenvalue left. A count
        of n tells the caller to ignore `rows` and make every unknown a coarse one. That is also
        the answer if M is not definite, if a value is not finite, or if a round adds nothing.
    """
    n, size, initial, novelty = len(rows), len(m), count, tuning.NOVELTY
    reduced, spare = take(spare, size, size)
    plain, spare = take(spare, size, size)
    found, spare = take(spare, 1, size + 8)
    # Reduce to a standard eigenproblem. From here on `m` holds U, and `p` is scratch.
    if not eliminate(m, size):
        return n, 1.0
    to_standard_form(p, m, reduced)
    mirror(reduced, reduced)
    write_out(m, plain)
    reciprocals, least = at(found, 0, 0), 1 / min(limits.threshold, tuning.MECHANISM)
    while count < n:
        # Find the smallest 1 / λ that the constraints so far leave.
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
        # Count the λ above τ. Once the allowance is spent, only rigid body modes count.
        wanted, allowed = 0, limits.most_added - (count - initial)
        while wanted < left and reciprocals[wanted] < (
            least if wanted < allowed else 1 / tuning.MECHANISM
        ):
            wanted += 1
        if wanted == 0:
            return count, 1 / reciprocals[0]
        # Turn their eigenvectors into constraints, the rows (M v)ᵀ = xᵀ U.
        x, forces = find_eigenvectors(t, reciprocals, wanted, rest)[0], block(p, 0, 0, wanted, size)
        multiply(forces, x.T, plain)
        before, count = count, _add_constraints(forces, rows, count, novelty)
        novelty /= tuning.NOVELTY_DECAY if size > tuning.COSTLY_EIGENPROBLEM else 1
        if count == before:
            break
        # With two neighbours and all eigenvectors taken, the next eigenvalue is the indicator.
        if size == n and wanted == count - before < left:
            return count, 1 / reciprocals[wanted]
    return n, 1.0
