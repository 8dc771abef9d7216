"""The subdomains' local problems with their coarse unknowns Π fixed, and the coarse basis.

After a change of basis the coarse unknowns stand apart from the others, Δ, which are eliminated:

    Bᵀ S B = [U_Δ U_Π]ᵀ [U_Δ U_Π] + [0 0; 0 S_c]

S_c is the subdomain's coarse matrix, and Φ = B [−U_Δ⁻¹ U_Π; I] its coarse basis. So one sweep down
the factor gives the coarse residual Φᵀ r, and one sweep back gives the substructure correction plus
Φ u_c: both steps of the paper's Algorithm 1, with no Φ stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Flags, Floats, Indices, Ints, offsets_of, row_sums, triangle
from .._core.matrices import ElementMatrices
from .._core.memory import Arena
from .._core.threads import Threads
from .._decomposition.interface import Interface
from .._decomposition.layout import Layout, glob_size, sides_of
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
from .._linalg.jit import inline, kernel, routine
from .._linalg.pointers import Pointer, after, prefetch
from .._linalg.subsets import permute
from .._linalg.symmetric import assign, packed, trailing, upper
from .._linalg.vectors import clear_padded, copy, fill
from .._linalg.views import at, block, matrix, room_for, take, workspace
from . import basis
from .constraints import Constraints
from .interiors import SchurComplements

_SINGULAR = 1e13
"""A local problem that amplifies a load by more, relative to its diagonal, needs another corner."""


class _Factors(NamedTuple):
    counts: Ints
    """The coarse unknowns of each glob."""
    duals: Ints
    """The others, of each subdomain."""
    order: Indices
    """A torn vector: the subdomain's unknown at each place of its factor."""
    starts: Ints
    blocks: Blocks
    basis_starts: Ints
    bases: Floats
    """For each side in turn that has some of both kinds of unknown, Z."""


class _Inputs(NamedTuple):
    schur: SchurComplements
    row_starts: Ints
    rows: Floats


class _Outputs(NamedTuple):
    coarse: ElementMatrices
    is_weak: Flags


class LocalProblems:
    """A *coarse vector* lists each subdomain's coarse unknowns in turn, as its coarse matrix does.

    Attributes:
        is_weak: A torn vector: where a local problem turned out to be singular.
    """

    def __init__(
        self, interface: Interface, constraints: Constraints, threads: Threads, is_single: bool
    ) -> None:
        self._interface, self._constraints, self._threads = interface, constraints, threads
        self._sizes = np.diff(interface.layout.torn_offsets)
        self._entries, count = triangle(self._sizes).sum(), len(self._sizes)
        self._blocks = Arena(count, self._entries, precision(is_single), MARGIN)
        self._duals = np.zeros(count, np.int64)
        self._order = np.empty(len(interface.torn), np.int32)
        self._bases = Arena(count, (interface.sizes[interface.globs.entries] ** 2).sum())
        self._coarse = Arena(count, self._entries)
        self.is_weak = np.zeros(len(interface.torn), bool)
        self._scratch = threads.scratch(lambda: workspace(self._sizes.max(initial=0) + 2 * PADDING))

    def forget(self, subdomains: Flags) -> None:
        for arena in (self._blocks, self._bases, self._coarse):
            arena.forget(subdomains)

    def room(self) -> int:
        """The size of a workspace."""
        return room_for(4, self._sizes.max(initial=0))

    def factor(self, subdomains: Ints, schur: SchurComplements, workspaces: list[Floats]) -> None:
        constraints, (offsets, globs) = self._constraints, self._interface.globs.take(subdomains)
        coarse_sizes = row_sums(offsets, constraints.counts[globs])
        self._duals[subdomains] = self._sizes[subdomains] - coarse_sizes
        self._blocks.reserve(
            subdomains, factor_sizes(self._duals[subdomains], self._sizes[subdomains])
        )
        self._bases.reserve(subdomains, row_sums(offsets, constraints.rows.sizes[globs]))
        self._coarse.reserve(subdomains, triangle(coarse_sizes))
        inputs = _Inputs(schur, constraints.rows.starts, constraints.rows.values)
        factors, outputs = self._factors(), _Outputs(self.coarse_matrices(), self.is_weak)

        def factor_part(part: Ints, work: Floats) -> None:
            for arena in (self._blocks, self._bases, self._coarse):
                arena.claim(part)
            flags = np.empty(self._sizes[part].max(initial=0) + 1, np.uint8)
            _factor(self._interface.layout, inputs, factors, outputs, part, work, flags)

        work = 5 * (self._sizes[subdomains] ** 2).sum()
        self._threads.map(factor_part, subdomains, work, workspaces)

    def coarse_matrices(self) -> ElementMatrices:
        """S_c."""
        return ElementMatrices(self._coarse.starts, self._coarse.values)

    def begin_correction(self, torn: Floats) -> Floats:
        """Do half of the substructure correction in place, and return the coarse residual."""
        coarse = np.empty((self._sizes - self._duals).sum())
        self._each_subdomain(_sweep_down, torn, coarse)
        return coarse

    def finish_correction(self, torn: Floats, coarse: Floats) -> None:
        """Leave the sum of the substructure correction and the coarse one in `torn`."""
        self._each_subdomain(_sweep_back, torn, coarse)

    @property
    def nbytes(self) -> int:
        return self._blocks.nbytes + self._bases.nbytes + self._coarse.nbytes

    def _factors(self) -> _Factors:
        stored = (
            self._blocks.starts,
            Blocks.over(self._blocks.padded),
            self._bases.starts,
            self._bases.values,
        )
        return _Factors(self._constraints.counts, self._duals, self._order, *stored)

    def _each_subdomain(self, sweep: Callable[..., None], torn: Floats, coarse: Floats) -> None:
        layout = self._interface.layout
        factors = self._factors()
        starts = offsets_of(self._sizes - self._duals)
        self._threads.map(
            lambda part, work: sweep(layout, factors, part, torn, coarse, starts, work),
            np.arange(len(self._sizes)),
            self._entries // 2,
            self._scratch,
        )


@routine
def _flag_weak(
    u: Floats,
    blocks: Blocks,
    start: int,
    order: Pointer,
    diagonal: Pointer,
    is_weak: Pointer,
    x: Pointer,
) -> None:
    """Flag the unknowns of tiny pivots, and the one that moves most if a load moves any far."""
    duals, size = u.shape
    clear_padded(size, x)
    for i in range(duals):
        x[i] = np.sqrt(diagonal[order[i]]) * (i * i * 0.6180339887498949 % 1 - 0.4)
        is_weak[order[i]] = not 0 < at(u, i, i)[0] ** 2 * diagonal[order[i]] < _SINGULAR
    forward(blocks, start, duals, size, x)
    fill(size - duals, 0.0, after(x, duals))
    backward(blocks, start, duals, size, x)
    worst, most = -1, _SINGULAR**2
    for i in range(duals):
        if x[i] * x[i] * diagonal[order[i]] > most:
            worst, most = order[i], x[i] * x[i] * diagonal[order[i]]
    if worst >= 0:
        is_weak[worst] = True


@kernel
def _factor(
    layout: Layout,
    inputs: _Inputs,
    factors: _Factors,
    outputs: _Outputs,
    subdomains: Ints,
    work: Floats,
    flags: np.ndarray,
) -> None:
    for s in subdomains:
        start, duals = layout.torn_offsets[s], factors.duals[s]
        size, diagonal = layout.torn_offsets[s + 1] - start, at(inputs.schur.diagonals, start)
        order = at(factors.order, start)
        is_pivot = at(flags, 0)
        z = at(factors.bases, factors.basis_starts[s])
        a, free = take(at(work, 0), size, size)
        assign(size, packed(at(inputs.schur.values, inputs.schur.starts[s]), size), upper(a))
        first, dual, primal = 0, 0, duals
        for side in sides_of(layout, s):
            glob = layout.glob_of[side]
            n, count, pivots = glob_size(layout, glob), factors.counts[glob], after(order, primal)
            for j in range(n):
                is_pivot[j], outputs.is_weak[start + first + j] = count == n, False
            if 0 < count < n:
                copy(count * n, at(inputs.rows, inputs.row_starts[glob]), z)
                basis.find_basis(matrix(z, count, n), after(diagonal, first), is_pivot, pivots)
                basis.change_basis(a, first, matrix(z, count, n), pivots, free)
                z = after(z, count * n)
            for r in range(count):
                pivots[r] = first + (pivots[r] if count < n else r)
            for j in range(n):
                if not is_pivot[j]:
                    order[dual], dual = first + j, dual + 1
            first, primal = first + n, primal + count
        u, free = take(free, size, size)
        permute(a, a, order, duals, at(flags, 0), u)
        eliminate(u, duals)
        assign(
            size - duals,
            trailing(upper(u), duals),
            packed(at(outputs.coarse.values, outputs.coarse.starts[s]), size - duals),
        )
        u = block(u, 0, 0, duals, size)
        store_factor(u, factors.blocks, factors.starts[s])
        _flag_weak(
            u, factors.blocks, factors.starts[s], order, diagonal, at(outputs.is_weak, start), free
        )


@inline
def _change_basis(
    layout: Layout, factors: _Factors, s: int, x: Pointer, is_transposed: bool, work: Pointer
) -> None:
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
    subdomains: Ints,
    torn: Floats,
    coarse: Floats,
    starts: Ints,
    work: Floats,
) -> None:
    """`torn = U⁻ᵀ Bᵀ torn`, whose coarse part goes to `coarse`."""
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
        forward(factors.blocks, factors.starts[s], duals, size, y)
        copy(duals, y, x)
        copy(size - duals, after(y, duals), at(coarse, starts[s]))


@kernel
def _sweep_back(
    layout: Layout,
    factors: _Factors,
    subdomains: Ints,
    torn: Floats,
    coarse: Floats,
    starts: Ints,
    work: Floats,
) -> None:
    """`torn = B U⁻¹ torn`, with the coarse solution as its coarse part."""
    y = at(work, 0)
    for k in range(len(subdomains) - 1, -1, -1):  # The last are still cached.
        s = subdomains[k]
        start, duals = layout.torn_offsets[s], factors.duals[s]
        size = layout.torn_offsets[s + 1] - start
        x = at(torn, start)
        order = at(factors.order, start)
        _prefetch_basis(factors, s)
        copy(duals, x, y)
        copy(size - duals, at(coarse, starts[s]), after(y, duals))
        backward(factors.blocks, factors.starts[s], duals, size, y)
        for i in range(size):
            x[order[i]] = y[i]
        _change_basis(layout, factors, s, x, False, y)
