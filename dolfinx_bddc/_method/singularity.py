"""Signs that a matrix is singular, or nearly: modes whose energy is at the level of rounding.

A mode's energy is xᵀ A x / xᵀ diag(A) x, which does not depend on units.
"""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Floats, Ints
from .._core.errors import BreakdownError
from .._core.ranks import total
from .hierarchy import Hierarchy, Supply
from .problem import Space, System

SUSPECT = 2e-15
"""A mode with less energy may owe all of it to rounding."""
HIDDEN_BY_SINGLES = 1e-13
"""Rounding a mode to single precision gives it a tenth of this."""
_SOFT = 1e-10
"""A free motion has far less, whatever the preconditioner has rounded."""


def may_be_singular(hierarchy: Hierarchy, diagonal: Floats) -> bool:
    """A cheap screen for `softest_energy`, with wide margins: tiny pivots, or a soft interface."""
    level, interface = hierarchy.levels[0], hierarchy.levels[0].interface
    weights = interface.sum(interface.restrict(diagonal))
    noise = np.random.default_rng(interface.comm.rank).random(len(weights))
    load = np.sqrt(weights) * interface.sum(noise - 0.5)
    u = hierarchy.interface_correction(load)
    stiffest = diagonal.max(initial=0.0, where=level.topology.elements.is_free[: len(diagonal)])
    is_tiny = level.interiors.smallest_pivots.min(initial=np.inf) < 1e-9 * stiffest
    tiny, energy, weight = total(
        interface.comm, np.array([is_tiny, (u * load).sum(), (u * u * weights).sum()])
    )
    return tiny > 0 or not energy >= _SOFT * weight


def softest_energy(
    space: Space,
    system: System,
    solve: Callable[[Floats, Floats], None],
    diagonal: Floats,
    pinned: Ints,
) -> float:
    """About the least energy of a mode, by inverse iteration."""
    x = space.random() / np.sqrt(diagonal)
    for _ in range(2):
        solve(diagonal * x, x)
        forces = system.multiply(x)
        forces[pinned] += diagonal[pinned] * x[pinned]
        energy, weight = total(space.comm, np.array([(x * forces).sum(), (x * x * diagonal).sum()]))
        if not SUSPECT < energy / weight < 100 * SUSPECT:
            break  # A second step would not change the verdict.
    return energy / weight


def is_only_rounding(hierarchy: Hierarchy, supply: Supply, diagonal: Floats) -> bool:
    """Whether a breakdown goes away when the diagonal grows by a few roundings."""
    springs = np.arange(len(diagonal)), 1e-13 * diagonal
    try:
        hierarchy.set_up(lambda *wanted: supply(*wanted).with_springs(*springs))
    except BreakdownError:
        return False
    return True
