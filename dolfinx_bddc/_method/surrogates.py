"""SPD surrogates for Schur complements S that are indefinite or nonsymmetric.

Weights and constraints are chosen from the surrogates, while the solves use S itself. A surrogate
is only semidefinite until `energies.py` shifts it. It has a block for each field f, and nothing
between fields. With s the field's sign,

    s (S_ff + S_ffᵀ) / 2 = U_fᵀ Σ U_f,        N_f = U_fᵀ max(Σ, 0) U_f.

So neither the sign nor the units of a field's equation matter, and a direction of negative energy
becomes a null vector. N gives T, the Schur complement onto a glob. The block S_GG comes from

    N_f + c Σ_g S_fg (U_gᵀ U_g)⁻¹ S_gf,       over the other fields g,

which is large where a jump would do work against a mode that costs g next to nothing. The flux out
of a soft pocket is such a jump, and so gets a constraint. All this is our own, and has no proof.
"""

from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats, Ints, offsets_of, triangle
from .._decomposition.interface import Interface
from .._decomposition.layout import Layout, glob_size, sides_of
from .._jit.compiler import kernel, routine
from .._jit.pointers import Pointer, after
from .._jit.views import at, take
from .._linalg.dense import clear, multiply_add, solve_transposed, write_out
from .._linalg.signed import eliminate_signed
from .._linalg.symmetric import Upper, accumulate, assign, packed, packed_size, row, trailing, upper
from .._linalg.vectors import fill
from .interiors import SchurComplements


class Surrogates:
    """The maker of one set-up's surrogates, a wave of subdomains at a time."""

    def __init__(
        self, interface: Interface, inverse_magnitudes: Floats, globs: Flags, threshold: float
    ) -> None:
        """Prepare surrogates for the neighbours of `globs`. Other subdomains get no matrices.

        `inverse_magnitudes` is a torn vector, as in `Signing`.
        """
        self._interface, self._inverse_magnitudes = interface, inverse_magnitudes
        self._is_wanted = interface.subdomains_at(globs)
        self._orders = np.diff(interface.layout.torn_offsets)
        self._coupling = min(tuning.SURROGATE_COUPLING * (threshold - 1), 1.0)

    def of(
        self, schur: tuple[SchurComplements, ...], subdomains: Ints, work: Floats
    ) -> tuple[SchurComplements, ...]:
        """Make both surrogates of some subdomains: the one for T, then the one for S_GG.

        This also completes the `diagonals` of `schur` in place, since a field such as a pressure
        may have no diagonal before the interiors are eliminated.
        """
        offsets = offsets_of(triangle(self._orders[subdomains]) * self._is_wanted[subdomains])
        starts = np.empty(len(self._orders), np.int64)
        starts[subdomains] = np.where(self._is_wanted[subdomains], offsets[:-1], -1)
        both = np.empty((2, offsets[-1] + 8))
        for_condensing, for_blocks = (
            SchurComplements(starts, values, schur[0].diagonals) for values in both
        )
        layout, fields = self._interface.layout, self._interface.fields
        given = _Given(
            layout, fields, self._inverse_magnitudes, schur[0], schur[-1], self._coupling
        )
        order = self._orders[subdomains].max() + 1
        _find(
            given,
            subdomains,
            for_condensing,
            for_blocks,
            work,
            np.empty(order, np.float32),
            np.empty(order, int),
        )
        return for_condensing, for_blocks


class _Given(NamedTuple):
    """The inputs of `_find`. `one` and `other` are the halves of S, and `coupling` is c."""

    layout: Layout
    fields: np.ndarray
    inverse_magnitudes: Floats
    one: SchurComplements
    other: SchurComplements
    coupling: float


class _Schur(NamedTuple):
    """One subdomain's Schur complement: the upper triangles of S and Sᵀ, and its `diagonals`."""

    direct: Upper
    mirrored: Upper
    diagonal: Pointer


@routine
def _factor_block(
    s: _Schur, first: int, sign: float, u: Floats, n: Upper, signs: Pointer, spare: Pointer
) -> None:
    """Write U_f to `u` and N_f to `n`, for the field f whose unknowns start at `first`."""
    size, diagonal = len(u), after(s.diagonal, first)
    plain, spare = take(spare, size, size)
    product, inverse_magnitudes = take(spare, size, size)
    for i in range(size):
        direct, mirrored = row(trailing(s.direct, first), i), row(trailing(s.mirrored, first), i)
        for j in range(i, size):
            at(u, i, 0)[j] = 0.5 * sign * (direct[j] + mirrored[j])
    assign(size, upper(u), n)
    for i in range(size):
        at(u, i, i)[0] += tuning.SURROGATE_SHIFT * diagonal[i]
        inverse_magnitudes[i] = 1 / diagonal[i]
    is_changed = (
        eliminate_signed(u, u, 1, size, inverse_magnitudes, tuning.SURROGATE_GROWTH, signs) > 0
    )
    for i in range(size):
        is_changed |= signs[i] < 0
    # With no negative or static pivot, N_f is the symmetric part that `n` already holds.
    if is_changed:
        write_out(u, plain)
        for i in range(size):
            fill(size * (signs[i] < 0), 0.0, at(plain, i, 0))
        clear(product)
        multiply_add(product, 1.0, plain.T, plain, True)
        assign(size, upper(product), n)


@routine
def _add_coupling(
    s: _Schur,
    u: Floats,
    start: int,
    first: int,
    count: int,
    share: float,
    result: Upper,
    spare: Pointer,
) -> None:
    """Add `share` S_fg (U_gᵀ U_g)⁻¹ S_gf to field f's block of `result`.

    Field g starts at `start`, and `u` is U_g. Field f has `count` unknowns from `first` on. Where
    S_gf and S_fgᵀ differ, each contributes half. Both are first scaled, row by row, to the
    geometric mean of their sizes, so that the term has the units of their product.
    """
    across, spare = take(spare, len(u), count)
    down, spare = take(spare, len(u), count)
    product = take(spare, count, count)[0]
    ahead, behind = (s.direct, s.mirrored) if start < first else (s.mirrored, s.direct)
    for k in range(len(u)):
        for i in range(count):
            low, high = min(start + k, first + i), max(start + k, first + i)
            at(across, k, 0)[i], at(down, k, 0)[i] = row(ahead, low)[high], row(behind, low)[high]
    solve_transposed(u, across)
    solve_transposed(u, down)
    for k in range(len(u)):
        x, y, xx, yy = at(across, k, 0), at(down, k, 0), 1e-150, 1e-150
        for i in range(count):
            xx += x[i] ** 2 / s.diagonal[first + i]
            yy += y[i] ** 2 / s.diagonal[first + i]
        size = min(np.sqrt(xx * yy), tuning.STIFFEST_COUPLING)
        for_x, for_y = np.sqrt(size / xx), np.sqrt(size / yy)
        for i in range(count):
            x[i], y[i] = for_x * x[i], for_y * y[i]
    clear(product)
    multiply_add(product, 0.5 * share, across.T, across, True)
    multiply_add(product, 0.5 * share, down.T, down, True)
    accumulate(count, upper(product), trailing(result, first))


@kernel
def _find(
    given: _Given,
    subdomains: Ints,
    for_condensing: SchurComplements,
    for_blocks: SchurComplements,
    work: Floats,
    signs: np.ndarray,
    bounds: Ints,
) -> None:
    """Complete the diagonals of some subdomains, and fill the surrogates that are wanted."""
    layout, one, other = given.layout, given.one, given.other
    for subdomain in subdomains:
        start = layout.torn_offsets[subdomain]
        size, inverse_magnitudes = (
            layout.torn_offsets[subdomain + 1] - start,
            at(given.inverse_magnitudes, start),
        )
        s = _Schur(
            packed(at(one.values, one.starts[subdomain]), size),
            packed(at(other.values, other.starts[subdomain]), size),
            at(for_condensing.diagonals, start),
        )
        for i in range(size):
            own, whole = (
                max(s.diagonal[i], abs(row(s.direct, i)[i])),
                1 / abs(inverse_magnitudes[i]),
            )
            s.diagonal[i] = whole if own < tuning.NEGLIGIBLE_STIFFNESS * whole else own
        if for_condensing.starts[subdomain] < 0:
            continue

        # Globs go field by field, so each field is one range of unknowns. Find the ranges.
        count, field, bounds[0] = 0, -1, 0
        for side in sides_of(layout, subdomain):
            glob = layout.glob_of[side]
            if glob_size(layout, glob) and given.fields[glob] != field:
                bounds[count + 1], field = bounds[count], given.fields[glob]
                count += 1
            bounds[count] += glob_size(layout, glob)

        n = packed(at(for_condensing.values, for_condensing.starts[subdomain]), size)
        coupled = packed(at(for_blocks.values, for_blocks.starts[subdomain]), size)
        fill(packed_size(size), 0.0, n.start)
        fill(packed_size(size), 0.0, coupled.start)
        for g in range(count):
            first, sign = bounds[g], np.copysign(1.0, inverse_magnitudes[bounds[g]])
            u, spare = take(at(work, 0), bounds[g + 1] - first, bounds[g + 1] - first)
            _factor_block(s, first, sign, u, trailing(n, first), at(signs, 0), spare)
            accumulate(len(u), trailing(n, first), trailing(coupled, first))
            for f in range(count):
                if f != g:
                    span = bounds[f], bounds[f + 1] - bounds[f]
                    _add_coupling(s, u, first, span[0], span[1], given.coupling, coupled, spare)
