"""Signs that a matrix is singular, or nearly: modes whose energy is at the level of rounding.

A mode's energy is xᵀ A x / xᵀ diag(σ) x, with the magnitudes σ, and does not depend on units.
"""

from typing import NamedTuple

import numpy as np

from .._core.elements import Fields
from .._core.ranks import anywhere, total
from .factors import Factors
from .motions import SUSPECT, Held
from .problem import Space

_HIDDEN_BY_SINGLES = 1e-13
"""Rounding a mode to single precision usually gives it a tenth of this."""
FIRM = 1e-12
"""A mode with more owes little of it to a diagonal that was raised against rounding."""
_SOFT = 1e-10
"""A free motion has far less, whatever the preconditioner has rounded."""
_MOST_STEPS = 300


class Softest(NamedTuple):
    energy: float
    as_factored: float
    """The size of its energy in the preconditioner, which rounding the mode does not raise."""

    @property
    def may_be_hidden_by_singles(self) -> bool:
        is_at_odds = self.as_factored < min(self.energy / 100, _HIDDEN_BY_SINGLES)
        return self.energy < _HIDDEN_BY_SINGLES or is_at_odds


def may_be_singular(factors: Factors, fields: Fields) -> bool:
    """A cheap screen for `softest_mode`, with wide margins: tiny pivots, or a soft interface."""
    level, sizes = factors.hierarchy.levels[0], fields.magnitudes
    interface, is_free = level.interface, level.topology.elements.is_free[: len(sizes)]
    weights = interface.sum(interface.restrict(sizes))
    noise = np.random.default_rng(interface.comm.rank).random(len(weights))
    load = np.sqrt(weights) * interface.sum(noise - 0.5)
    u = factors.interface_correction(load)
    stiffest = 1.0 if fields.signs else sizes.max(initial=0.0, where=is_free)
    is_tiny = level.interiors.smallest_pivots.min(initial=np.inf) < 1e-9 * stiffest
    tiny, energy, weight = total(
        interface.comm, np.array([is_tiny, (u * load).sum(), (u * u * weights).sum()])
    )
    return tiny > 0 or not (abs(energy) if fields.signs else energy) >= _SOFT * weight


def softest_mode(space: Space, factors: Factors, held: Held) -> Softest:
    """About the least energy of a mode, by inverse iteration. With signs, the least in size."""
    sizes = held.fields.magnitudes
    x = y = space.random() / np.sqrt(sizes)
    for _ in range(2):
        x = factors.solve(load := sizes * x)
        y = x if held.system.is_symmetric else factors.solve(sizes * y, True)
        sums = [(y * held.multiply(x)).sum(), (x * x * sizes).sum(), (y * y * sizes).sum()]
        work, *weights, supplied = total(space.comm, np.array([*sums, (y * load).sum()]))
        energy = (abs(work) if held.fields.signs else work) / np.sqrt(weights).prod()
        if not SUSPECT < energy < 100 * SUSPECT:
            break  # A second step would not change the verdict.
    return Softest(energy, abs(supplied) / np.sqrt(weights).prod())


def is_definite(factors: Factors, held: Held) -> bool:
    """Whether a symmetric matrix is. If so, its factors are left without their signs.

    Torn into subdomains, a compressed body buckles at as little as 1 / τ of its true load, so
    negative pivots beyond the interiors prove nothing. But CG cannot solve for a random load
    without meeting a direction of negative energy, if there is one.
    """
    comm, sizes = factors.finest.elements.comm, held.fields.magnitudes
    if anywhere(comm, (factors.hierarchy.levels[0].interiors.signs < 0).any()):
        return False
    factors.has_signs = False
    r = np.sqrt(sizes) * (np.random.default_rng(comm.rank).random(len(sizes)) - 0.5)
    p, fits = np.zeros(len(r)), [np.inf]
    for _ in range(_MOST_STEPS):
        z = factors.solve(r)
        fits.append(float(total(comm, np.array((r * z).sum()))))
        if 0 <= fits[-1] <= 1e-16 * fits[1]:
            return True
        p = z + fits[-1] / fits[-2] * p
        forces = held.multiply(p)
        if not (energy := total(comm, np.array((p * forces).sum()))) > 0 or not fits[-1] > 0:
            break
        r -= fits[-1] / energy * forces
    factors.has_signs = True
    return False
