"""The averaging operator E of Sousedík and Mandel, Section 2, and its transpose.

On each glob, E is the weighted average of the sides' values w_i:

    E w = Σ D_i w_i = w_0 + Σ_{i>0} D_i (w_i − w_0)

The weights add up to the identity, so D_0 is not stored, and E stays a projection when the others
are rounded. A corner has no weights, since its sides agree anyway.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Floats, Ints, offsets_of
from .._core.threads import Threads
from .._decomposition.interface import Interface
from .._decomposition.layout import Layout, glob_size, neighbour_count
from .._jit.compiler import kernel
from .._jit.pointers import after
from .._jit.views import at, workspace
from .._linalg.blocks import PADDING, Blocks, multiply
from .._linalg.vectors import axpy, clear_padded, copy


class Weights(NamedTuple):
    """The scaling weights of all globs, each of which starts at its entry of `offsets`."""

    offsets: Ints
    blocks: Blocks
    """The matrix [D_1 D_2 …] of each glob, of shape (n, (neighbours − 1) n)."""


class Scaling:
    """One level's weights, and products with E and Eᵀ. The set-up fills `weights`."""

    def __init__(self, interface: Interface, threads: Threads, is_single: bool) -> None:
        self._interface, self._threads, sizes = interface, threads, interface.sizes
        offsets = offsets_of(
            sizes**2 * (interface.neighbour_counts - 1) * ~interface.layout.is_corner
        )
        self.weights = Weights(offsets, Blocks.of(offsets[-1], is_single))
        room = (sizes * interface.neighbour_counts).max(initial=0) + 4 * PADDING
        self._scratch = threads.scratch(lambda: workspace(room))

    def distribute(self, r: Floats) -> Floats:
        """Split an interface residual among the sides, and return Eᵀ r as a torn vector."""
        torn = np.empty(len(self._interface.torn))
        self._each_glob(_distribute, r, torn)
        return torn

    def average(self, torn: Floats) -> Floats:
        """Average a torn vector w over the sides, into the interface vector E w. Collective."""
        u = np.empty(len(self._interface.dofs))
        self._each_glob(_average, torn, u)
        return self._interface.sum(u)

    def _each_glob(self, loop: Callable[..., None], source: Floats, target: Floats) -> None:
        layout, weights = self._interface.layout, self.weights
        self._threads.map(
            lambda part, work: loop(layout, weights, part, source, target, work),
            np.arange(len(layout.is_corner)),
            weights.offsets[-1] // 2,
            self._scratch,
        )


@kernel
def _distribute(
    layout: Layout, weights: Weights, globs: Ints, r: Floats, torn: Floats, work: Floats
) -> None:
    """Write Eᵀ r to this rank's sides: D_iᵀ r to each side i > 0, and the remainder to side 0."""
    for glob in globs:
        n = glob_size(layout, glob)
        first = layout.side_offsets[glob]
        others = neighbour_count(layout, glob) - 1
        rest, shares = at(work, 0), at(work, n + PADDING - 1 & -PADDING)
        clear_padded(others * n + n + PADDING, rest)
        copy(n, at(r, layout.glob_offsets[glob]), rest)
        if not layout.is_corner[glob]:
            multiply(weights.blocks, weights.offsets[glob], n, others * n, rest, shares, True)
        for i in range(others):
            axpy(n, -1.0, after(shares, i * n), rest)
            if layout.side_starts[first + 1 + i] >= 0:
                copy(n, after(shares, i * n), at(torn, layout.side_starts[first + 1 + i]))
        if layout.side_starts[first] >= 0:
            copy(n, rest, at(torn, layout.side_starts[first]))


@kernel
def _average(
    layout: Layout, weights: Weights, globs: Ints, torn: Floats, u: Floats, work: Floats
) -> None:
    """Write this rank's part of E w to `u`.

    Sides on other ranks count as 0, so that the ranks' results add up to the average.
    """
    for glob in globs:
        n = glob_size(layout, glob)
        first = layout.side_offsets[glob]
        others = neighbour_count(layout, glob) - 1
        mean = at(work, 0)
        jumps = at(work, n + PADDING - 1 & -PADDING)
        base = layout.side_starts[first]
        clear_padded(others * n + n + PADDING, mean)
        if not layout.is_corner[glob]:
            for i in range(others):
                for start, sign in ((layout.side_starts[first + 1 + i], 1.0), (base, -1.0)):
                    if start >= 0:
                        axpy(n, sign, at(torn, start), after(jumps, i * n))
            multiply(weights.blocks, weights.offsets[glob], n, others * n, jumps, mean, False)
        if base >= 0:
            axpy(n, 1.0, at(torn, base), mean)
        copy(n, mean, at(u, layout.glob_offsets[glob]))
