"""Semidefinite stand-ins N for the Schur complements S, to choose weights and constraints from.

N has a block for each field f, and nothing between fields. The other fields are clamped, but for a
diagonal estimate W of how they would give way. With s the field's sign,

    s sym(S_ff − S_f· W S_·f) = Uᵀ Σ U        and then        N_ff = Uᵀ max(Σ, 0) U.

So neither the sign nor the units of a field's equation matter, and a direction of negative energy
counts as a free motion, which gets a constraint. This is our own, and has no proof.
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

_EARLIER, _LATER = 3.0, 0.15
"""W, as a multiple of the reciprocal diagonal, for fields that are eliminated before f and after.

Without it, a pressure at high contrast takes half as many iterations again.
"""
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
        """`weights` is a torn vector, as in `Signing`. Only the sharers of `globs` get matrices."""
        self._interface, self._weights, self._threads = interface, weights, threads
        self._is_wanted, self._workspaces = interface.sharers_of(globs), workspaces
        self._orders = np.diff(interface.layout.torn_offsets)

    def of(self, schur: tuple[SchurComplements, ...], subdomains: Ints) -> SchurComplements:
        """It also completes their `diagonals`, which a field may lack before elimination."""
        offsets = offsets_of(triangle(self._orders[subdomains]) * self._is_wanted[subdomains])
        starts = np.empty(len(self._orders), np.int64)
        starts[subdomains] = np.where(self._is_wanted[subdomains], offsets[:-1], -1)
        result = SchurComplements(starts, np.empty(offsets[-1] + 8), schur[0].diagonals)
        given = self._interface.layout, self._interface.fields, self._weights, schur[0], schur[-1]

        def find(part: Ints, work: Floats) -> None:
            _find(*given, part, result, work, np.empty(self._orders[part].max(), np.float32))

        self._threads.map(find, subdomains, 10 * offsets[-1], self._workspaces)
        return result


@routine
def _condensed_block(
    one: Upper,
    other: Upper,
    size: int,
    first: int,
    sign: float,
    w: Pointer,
    a: Floats,
    free: Pointer,
) -> None:
    """`a = s sym(S_ff − S_f· W S_·f)`, for the field that starts at `first`."""
    count, others = len(a), size - len(a)
    across, free = take(free, others, count)
    down, free = take(free, others, count)
    for i in range(count):
        direct, mirrored = after(row(one, first + i), first), after(row(other, first + i), first)
        for j in range(i, count):
            at(a, i, 0)[j] = 0.5 * sign * (direct[j] + mirrored[j])
        for k in range(first):
            at(across, k, 0)[i] = w[k] * row(one, k)[first + i]
            at(down, k, 0)[i] = row(other, k)[first + i]
        for k in range(first, others):
            at(across, k, 0)[i] = w[k + count] * mirrored[k + count - first]
            at(down, k, 0)[i] = direct[k + count - first]
    multiply_add(a, -0.5 * sign, down.T, across, True)
    multiply_add(a, -0.5 * sign, across.T, down, True)


@routine
def _clip(a: Floats, diagonal: Pointer, result: Upper, signs: Pointer, free: Pointer) -> None:
    """`result` is `a` without its negative pivots."""
    size = len(a)
    plain, weights = take(free, size, size)
    assign(size, upper(a), result)
    for i in range(size):
        diagonal[i] = max(diagonal[i], abs(at(a, i, i)[0]))
        at(a, i, i)[0] += _SHIFT * diagonal[i]
        weights[i] = 1 / diagonal[i]
    is_changed = eliminate_signed(a, a, 1, size, weights, _GROWTH, signs) > 0
    for i in range(size):
        is_changed |= signs[i] < 0
    if is_changed:
        write_out(a, plain)
        for i in range(size):
            fill(size * (signs[i] < 0), 0.0, at(plain, i, 0))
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
        weight, w = at(weights, start), at(work, 0)
        for i in range(size):
            own, whole = max(diagonal[i], abs(row(direct, i)[i])), 1 / abs(weight[i])
            diagonal[i], w[i] = whole if own < LIMP * whole else own, _LATER * weight[i]
        if result.starts[s] < 0:
            continue
        target, first, stop = packed(at(result.values, result.starts[s]), size), 0, 0
        fill(packed_size(size), 0.0, target.start)
        for k, side in enumerate(sides):
            stop += glob_size(layout, layout.glob_of[side])
            following = layout.glob_of[sides[min(k + 1, len(sides) - 1)]]
            if stop > first and (stop == size or fields[following] != fields[layout.glob_of[side]]):
                a, free = take(after(w, size + 7 & -8), stop - first, stop - first)
                sign = np.copysign(1.0, weight[first])
                _condensed_block(direct, mirrored, size, first, sign, w, a, free)
                _clip(a, after(diagonal, first), trailing(target, first), at(signs, 0), free)
                for i in range(first, stop):
                    w[i] = _EARLIER * sign / diagonal[i]
                first = stop
