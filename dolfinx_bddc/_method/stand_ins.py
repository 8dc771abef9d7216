"""Definite stand-ins N for the Schur complements S, from which to choose weights and constraints.

N has a block for each field f, and nothing between fields. With the other fields clamped,

    (S_ff + S_ffᵀ) / 2 = Uᵀ Σ U        and then        N_ff = Uᵀ U.

So neither the sign nor the units of a field's equation matter. This is our own, and has no proof.
"""

import numpy as np

from .._core.arrays import Flags, Floats, Ints, offsets_of, triangle
from .._core.threads import Threads
from .._decomposition.interface import Interface
from .._decomposition.layout import Layout, glob_size, sides_of
from .._linalg.dense import clear, multiply_add, write_out
from .._linalg.jit import kernel, routine
from .._linalg.pointers import Pointer, after
from .._linalg.signed import eliminate_signed
from .._linalg.symmetric import Upper, assign, packed, packed_size, row, trailing, upper
from .._linalg.vectors import fill
from .._linalg.views import at, take
from .interiors import LIMP, SchurComplements

_GROWTH = 10.0
"""A stand-in need not be exact, and must not be much stiffer than the matrix."""
_SHIFT = 1e-12
"""It keeps rounding from giving a free motion a negative pivot."""


class StandIns:
    def __init__(
        self,
        interface: Interface,
        weights: Floats,
        globs: Flags,
        threads: Threads,
        workspaces: list,
    ) -> None:
        """`weights` is a torn vector. Only the sharers of `globs` get matrices."""
        self._interface, self._weights, self._threads = interface, weights, threads
        self._is_wanted, self._workspaces = interface.sharers_of(globs), workspaces
        self._sizes = triangle(np.diff(interface.layout.torn_offsets))

    def of(self, schur: tuple[SchurComplements, ...], subdomains: Ints) -> SchurComplements:
        """It also completes their `diagonals`, which a field may lack before elimination."""
        offsets = offsets_of(self._sizes[subdomains] * self._is_wanted[subdomains])
        starts = np.empty(len(self._sizes), np.int64)
        starts[subdomains] = np.where(self._is_wanted[subdomains], offsets[:-1], -1)
        result = SchurComplements(starts, np.empty(offsets[-1] + 8), schur[0].diagonals)
        given = self._interface.layout, self._interface.fields, self._weights, schur[0], schur[-1]

        def find(part: Ints, work: Floats) -> None:
            signs = np.empty(np.diff(given[0].torn_offsets).max(initial=0), np.float32)
            _find(*given, part, result, work, signs)

        self._threads.map(find, subdomains, 10 * offsets[-1], self._workspaces)
        return result


@routine
def _make_definite(
    size: int,
    one: Upper,
    other: Upper,
    diagonal: Pointer,
    result: Upper,
    signs: Pointer,
    free: Pointer,
) -> None:
    a, free = take(free, size, size)
    plain, weights = take(free, size, size)
    balance = 0.0
    for i in range(size):
        balance += row(one, i)[i] / diagonal[i]
    half = np.copysign(0.5, balance)
    for i in range(size):
        for j in range(i, size):
            at(a, i, 0)[j] = half * (row(one, i)[j] + row(other, i)[j])
    assign(size, upper(a), result)
    for i in range(size):
        at(a, i, i)[0] += _SHIFT * diagonal[i]
        weights[i] = 1 / diagonal[i]
    is_changed = eliminate_signed(a, a, 1, size, weights, _GROWTH, signs) > 0
    for i in range(size):
        is_changed |= signs[i] < 0
    if is_changed:
        write_out(a, plain)
        clear(a)
        multiply_add(a, 1.0, plain.T, plain, True)
        assign(size, upper(a), result)


@kernel
def _find(
    layout: Layout,
    fields: np.ndarray,
    weights: Floats,
    one: SchurComplements,
    other: SchurComplements,
    subdomains: Ints,
    result: SchurComplements,
    work: Floats,
    signs: np.ndarray,
) -> None:
    for s in subdomains:
        start, sides = layout.torn_offsets[s], sides_of(layout, s)
        size, diagonal = layout.torn_offsets[s + 1] - start, at(result.diagonals, start)
        direct = packed(at(one.values, one.starts[s]), size)
        mirrored = packed(at(other.values, other.starts[s]), size)
        for i in range(size):
            own, whole = max(diagonal[i], abs(row(direct, i)[i])), 1 / abs(weights[start + i])
            diagonal[i] = whole if own < LIMP * whole else own
        if result.starts[s] < 0:
            continue
        target, first, stop = packed(at(result.values, result.starts[s]), size), 0, 0
        fill(packed_size(size), 0.0, target.start)
        for k, side in enumerate(sides):
            glob = layout.glob_of[side]
            stop += glob_size(layout, glob)
            if k + 1 == len(sides) or fields[layout.glob_of[sides[k + 1]]] != fields[glob]:
                _make_definite(
                    stop - first,
                    trailing(direct, first),
                    trailing(mirrored, first),
                    after(diagonal, first),
                    trailing(target, first),
                    at(signs, 0),
                    at(work, 0),
                )
                first = stop
