"""The subdomains' local problems with their coarse unknowns Π fixed, and the coarse basis.

After the change of basis B of `basis.py`, the coarse (primal) unknowns stand apart from the dual
ones, Δ. A partial Cholesky factorisation of the Schur complement S eliminates the latter:

    Bᵀ S B = [U_Δ U_Π]ᵀ [U_Δ U_Π] + [0 0; 0 S_c]

S_c is the subdomain's coarse matrix, and Φ = B [−U_Δ⁻¹ U_Π; I] is its coarse basis. So a forward
substitution gives the coarse residual Φᵀ r, and a back substitution gives the substructure
correction plus Φ u_c. These are both steps of Sousedík and Mandel, Section 2.1, with no Φ stored.

A matrix that is not SPD has [V_Δ V_Π]ᵀ Σ as its left factor (see `_linalg/signed.py`), and V gives
the coarse basis of the test functions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats, Indices, Ints, offsets_of, row_sums, triangle
from .._core.matrices import ElementMatrices
from .._core.memory import Arena
from .._core.threads import Threads
from .._decomposition.interface import Interface
from .._decomposition.layout import Layout, glob_size, sides_of
from .._jit.compiler import inline, kernel, routine, view
from .._jit.pointers import Pointer, after, prefetch
from .._jit.views import at, block, matrix, room_for, take, workspace
from .._linalg.blocks import (
    MARGIN,
    PADDING,
    Blocks,
    backward,
    factor_sizes,
    forward,
    precision,
    store_factor,
)
from .._linalg.dense import eliminate
from .._linalg.signed import Signing, eliminate_signed
from .._linalg.subsets import permute
from .._linalg.symmetric import assign, mirror, packed, trailing, upper
from .._linalg.vectors import clear_padded, copy, fill
from . import basis
from .constraints import Constraints
from .formats import FactorFormat, SolveMode
from .interiors import SchurComplements


class _Factors(NamedTuple):
    """The layout of the local factors, and the changes of basis, as the kernels take them."""

    counts: Ints
    """The number of coarse unknowns on each glob."""
    duals: Ints
    """The number of dual unknowns of each subdomain."""
    order: Indices
    """A torn vector: the subdomain's unknown at each place of its factor, with the duals first."""
    starts: Ints
    """Where each subdomain's factor starts in the blocks."""
    basis_starts: Ints
    """Where each subdomain's matrices start in `bases`."""
    bases: Floats
    """The matrix Z of each side in turn that has both coarse and dual unknowns."""


class _Half(NamedTuple):
    """One half of the matrix in `_factor`: its Schur complements, factors and coarse matrices."""

    schur: SchurComplements
    blocks: Blocks
    coarse: ElementMatrices


class LocalProblems:
    """The factored local problems of a level's subdomains, and their coarse matrices.

    A *coarse vector* lists each subdomain's coarse unknowns in turn, in its coarse matrix's order.

    Attributes:
        signs: A torn vector in the factors' order: the pivots' signs Σ. It is empty for Cholesky.
        is_singular: A torn vector: the unknowns at which a local problem turned out singular.
    """

    def __init__(
        self,
        interface: Interface,
        constraints: Constraints,
        threads: Threads,
        factor_format: FactorFormat,
    ) -> None:
        self._interface, self._constraints, self._threads = interface, constraints, threads
        self._sizes = np.diff(interface.layout.torn_offsets)
        self._entries, count = triangle(self._sizes).sum(), len(self._sizes)
        dtypes = [precision(factor_format.is_single)] * factor_format.halves
        self._blocks = Arena(count, self._entries, dtypes, MARGIN)
        self.signs = np.ones(len(interface.torn) * bool(factor_format.signs), np.float32)
        self._duals = np.zeros(count, np.int64)
        self._order = np.empty(len(interface.torn), np.int32)
        self._bases = Arena(count, (interface.sizes[interface.globs.entries] ** 2).sum())
        self._coarse = Arena(count, self._entries, [float] * factor_format.halves)
        self._arenas = self._blocks, self._bases, self._coarse
        self.is_singular = np.zeros(len(interface.torn), bool)
        self._scratch = threads.scratch(lambda: workspace(self._sizes.max(initial=0) + 2 * PADDING))

    def forget(self, subdomains: Flags) -> None:
        """Release the storage of the subdomains that are about to be factored again."""
        for arena in self._arenas:
            arena.forget(subdomains)

    def room(self) -> int:
        """The size of the workspace that `factor` needs."""
        return room_for(2 + 2 * len(self._blocks.layers), self._sizes.max(initial=0))

    def factor(
        self,
        subdomains: Ints,
        schur: tuple[SchurComplements, ...],
        inverse_magnitudes: Floats | None,
        work: Floats,
    ) -> None:
        """Factor the local problems of some subdomains, whose globs all have their constraints.

        `inverse_magnitudes` is a torn vector, as in `Signing`, or None for Cholesky.
        """
        constraints, (offsets, globs) = self._constraints, self._interface.globs.take(subdomains)
        sizes, coarse_sizes = self._sizes[subdomains], row_sums(offsets, constraints.counts[globs])
        self._duals[subdomains] = sizes - coarse_sizes
        self._bases.reserve(subdomains, row_sums(offsets, constraints.rows.sizes[globs]))
        self._blocks.reserve(subdomains, factor_sizes(sizes - coarse_sizes, sizes))
        self._coarse.reserve(subdomains, triangle(coarse_sizes))
        stored = map(Blocks.over, self._blocks.padded)
        halves = tuple(map(_Half, schur, stored, self.coarse_matrices()))
        signing = (
            None
            if inverse_magnitudes is None
            else Signing(inverse_magnitudes, self.signs, np.empty(0, int))
        )
        given = self._interface.layout, constraints.rows.starts, constraints.rows.values
        flags = np.empty(sizes.max(initial=0) + 1, np.uint8)
        _factor(*given, self._factors(), halves, signing, self.is_singular, subdomains, work, flags)

    def coarse_matrices(self) -> tuple[ElementMatrices, ...]:
        """The subdomains' coarse matrices S_c, with one entry for each half of the matrix."""
        return tuple(ElementMatrices(self._coarse.starts, half) for half in self._coarse.layers)

    def begin_correction(self, torn: Floats, mode: SolveMode) -> Floats:
        """Forward-substitute a torn residual r in place, and return the coarse residual Φᵀ r."""
        coarse = np.empty((self._sizes - self._duals).sum())
        self._each_subdomain(_sweep_down, mode.lower, torn, coarse)
        if mode.has_signs and len(self.signs):
            torn *= self.signs
        return coarse

    def finish_correction(self, torn: Floats, coarse: Floats, mode: SolveMode) -> None:
        """Back-substitute what `begin_correction` left in `torn`, given the coarse solution u_c.

        `torn` becomes the substructure correction plus the coarse correction Φ u_c.
        """
        self._each_subdomain(_sweep_back, mode.upper, torn, coarse)

    @property
    def nbytes(self) -> int:
        return sum(arena.nbytes for arena in self._arenas)

    def _factors(self) -> _Factors:
        stored = self._blocks.starts, self._bases.starts, self._bases.values
        return _Factors(self._constraints.counts, self._duals, self._order, *stored)

    def _each_subdomain(
        self, sweep: Callable[..., None], half: int, torn: Floats, coarse: Floats
    ) -> None:
        given = self._interface.layout, self._factors(), Blocks.over(self._blocks.padded[half])
        starts = offsets_of(self._sizes - self._duals)
        self._threads.map(
            lambda part, work: sweep(*given, part, torn, coarse, starts, work),
            np.arange(len(self._sizes)),
            self._entries // 2,
            self._scratch,
        )


@routine
def _flag_singular(
    u: Floats,
    lower: Blocks,
    upper: Blocks,
    start: int,
    order: Pointer,
    diagonal: Pointer,
    is_singular: Pointer,
    x: Pointer,
) -> None:
    """Flag the unknowns at which a subdomain's local problem is singular.

    These are the unknowns with a tiny or failed pivot. Pivots can miss a null vector, so the
    problem is also solved for a pseudo-random load, and if that is amplified too much, the unknown
    that moves most is flagged. `u` has the factor's rows, with reciprocals on its diagonal.
    """
    duals, size = u.shape
    clear_padded(size, x)
    for i in range(duals):
        x[i] = np.sqrt(diagonal[order[i]]) * (i * i * 0.6180339887498949 % 1 - 0.4)
        is_singular[order[i]] |= (
            not 0 < at(u, i, i)[0] ** 2 * diagonal[order[i]] < tuning.SINGULAR_AMPLIFICATION
        )
    forward(lower, start, duals, size, x)
    fill(size - duals, 0.0, after(x, duals))
    backward(upper, start, duals, size, x)
    worst, most = -1, tuning.SINGULAR_AMPLIFICATION**2
    for i in range(duals):
        if x[i] * x[i] * diagonal[order[i]] > most:
            worst, most = order[i], x[i] * x[i] * diagonal[order[i]]
    if worst >= 0:
        is_singular[worst] = True


@view
def _half(stacked: Floats, h: int, size: int) -> Floats:
    """Half number `h` of a matrix whose halves are stacked one above the other."""
    return block(stacked, h * size, 0, size, size)


@kernel
def _factor(
    layout: Layout,
    row_starts: Ints,
    rows: Floats,
    factors: _Factors,
    halves: tuple[_Half, ...],
    signing: Signing | None,
    is_singular: Flags,
    subdomains: Ints,
    work: Floats,
    flags: np.ndarray,
) -> None:
    """Factor Bᵀ S B on the dual unknowns of each subdomain, which leaves its coarse matrix S_c.

    The formula is in the module's docstring. Each glob's constraints C lie in `rows`, from its
    entry of `row_starts` on. The results go to `factors.order`, `factors.bases`, the blocks and
    coarse matrices of `halves`, and `is_singular`. A breakdown is no error here: it is flagged, so
    that the caller can add corners. `flags` is scratch, with a byte for each unknown.
    """
    last, is_pivot = len(halves) - 1, at(flags, 0)
    for s in subdomains:
        start, duals = layout.torn_offsets[s], factors.duals[s]
        size, diagonal = layout.torn_offsets[s + 1] - start, at(halves[0].schur.diagonals, start)
        order, z = at(factors.order, start), at(factors.bases, factors.basis_starts[s])
        # Unpack the halves of S, one above the other.
        a, spare = take(at(work, 0), len(halves) * size, size + PADDING - 1 & -PADDING)
        for h in range(len(halves)):
            schur = halves[h].schur
            assign(size, packed(at(schur.values, schur.starts[s]), size), upper(_half(a, h, size)))

        # Change the basis glob by glob, and list the dual unknowns ahead of the coarse ones.
        first, dual, primal = 0, 0, duals
        for side in sides_of(layout, s):
            glob = layout.glob_of[side]
            n, count, pivots = glob_size(layout, glob), factors.counts[glob], after(order, primal)
            for j in range(n):
                is_pivot[j], is_singular[start + first + j] = count == n, False
            if 0 < count < n:
                copy(count * n, at(rows, row_starts[glob]), z)
                basis.find_basis(matrix(z, count, n), after(diagonal, first), is_pivot, pivots)
                # The glob's block needs its lower triangle, which is the other half's upper one.
                for h in range(len(halves)):
                    own = block(a, h * size + first, first, n, n)
                    mirror(block(a, (last - h) * size + first, first, n, n), own)
                for h in range(len(halves)):
                    basis.change_basis(_half(a, h, size), first, matrix(z, count, n), pivots, spare)
                z = after(z, count * n)
            for r in range(count):
                pivots[r] = first + (pivots[r] if count < n else r)
            for j in range(n):
                if not is_pivot[j]:
                    order[dual], dual = first + j, dual + 1
            first, primal = first + n, primal + count

        # Permute into that order, and eliminate the dual unknowns.
        u, spare = take(spare, len(halves) * size, size)
        for h in range(len(halves)):
            padded = block(a, h * size, 0, size, a.shape[1])
            permute(padded, _half(a, last - h, size), order, duals, at(flags, 0), _half(u, h, size))
        if signing is None:
            eliminate(u, duals)
        else:
            # The change of basis may have raised a diagonal entry above its unknown's magnitude.
            for i in range(size):
                inverse = signing.inverse_magnitudes[start + order[i]]
                spare[i] = inverse / max(1.0, abs(inverse * at(u, i, i)[0]))
            signs = at(signing.signs, start)
            eliminate_signed(
                _half(u, 0, size),
                _half(u, last, size),
                len(halves),
                duals,
                spare,
                tuning.PIVOT_GROWTH,
                signs,
            )
            for i in range(size):
                is_singular[start + order[i]] = spare[i] == 0  # It took a static pivot.
                signs[i] = signs[i] if i < duals else 1.0
        # The trailing block is now S_c, and the rows above it are [U_Δ U_Π].
        for h in range(len(halves)):
            coarse, blocks = halves[h].coarse, halves[h].blocks
            target = packed(at(coarse.values, coarse.starts[s]), size - duals)
            assign(size - duals, trailing(upper(_half(u, h, size)), duals), target)
            store_factor(block(u, h * size, 0, duals, size), blocks, factors.starts[s])
        _flag_singular(
            block(u, 0, 0, duals, size),
            halves[-1].blocks,
            halves[0].blocks,
            factors.starts[s],
            order,
            diagonal,
            at(is_singular, start),
            spare,
        )


@inline
def _change_basis(
    layout: Layout, factors: _Factors, s: int, x: Pointer, is_transposed: bool, work: Pointer
) -> None:
    """Form `x = B x`, or `x = Bᵀ x`, over all globs of subdomain `s`."""
    z, first = at(factors.bases, factors.basis_starts[s]), 0
    pivots = at(factors.order, layout.torn_offsets[s] + factors.duals[s])
    for side in sides_of(layout, s):
        n, count = glob_size(layout, layout.glob_of[side]), factors.counts[layout.glob_of[side]]
        if count < n:
            if is_transposed:
                basis.times_transposed(z, count, n, pivots, x, first, work)
            else:
                basis.times(z, count, n, pivots, x, first, work)
            z = after(z, count * n)
        first, pivots = first + n, after(pivots, count)


@inline
def _prefetch_basis(factors: _Factors, s: int) -> None:
    for k in range(0, 512, 8):
        prefetch(at(factors.bases, factors.basis_starts[s] + k))


@kernel
def _sweep_down(
    layout: Layout,
    factors: _Factors,
    blocks: Blocks,
    subdomains: Ints,
    torn: Floats,
    coarse: Floats,
    starts: Ints,
    work: Floats,
) -> None:
    """Forward-substitute on each subdomain: y = U⁻ᵀ Bᵀ torn, with U = [U_Δ U_Π; 0 I].

    The dual part of y replaces the start of the subdomain's entries in `torn`. The coarse part,
    which is Φᵀ torn, goes to `coarse`, from the subdomain's entry of `starts` on.
    """
    y = at(work, 0)
    for s in subdomains:
        start, duals = layout.torn_offsets[s], factors.duals[s]
        size = layout.torn_offsets[s + 1] - start
        x = at(torn, start)
        order = at(factors.order, start)
        _change_basis(layout, factors, s, x, True, y)
        _prefetch_basis(factors, min(s + 1, len(factors.duals) - 1))
        for i in range(size):
            y[i] = x[order[i]]
        forward(blocks, factors.starts[s], duals, size, y)
        copy(duals, y, x)
        copy(size - duals, after(y, duals), at(coarse, starts[s]))


@kernel
def _sweep_back(
    layout: Layout,
    factors: _Factors,
    blocks: Blocks,
    subdomains: Ints,
    torn: Floats,
    coarse: Floats,
    starts: Ints,
    work: Floats,
) -> None:
    """Back-substitute on each subdomain: torn = B U⁻¹ y, with U = [U_Δ U_Π; 0 I].

    The dual part of y is what `_sweep_down` left in `torn`, and its coarse part is in `coarse`.
    """
    y = at(work, 0)
    for k in range(len(subdomains) - 1, -1, -1):  # The last factors are still in the cache.
        s = subdomains[k]
        start, duals = layout.torn_offsets[s], factors.duals[s]
        size = layout.torn_offsets[s + 1] - start
        x = at(torn, start)
        order = at(factors.order, start)
        _prefetch_basis(factors, s)
        copy(duals, x, y)
        copy(size - duals, at(coarse, starts[s]), after(y, duals))
        backward(blocks, factors.starts[s], duals, size, y)
        for i in range(size):
            x[order[i]] = y[i]
        _change_basis(layout, factors, s, x, False, y)
