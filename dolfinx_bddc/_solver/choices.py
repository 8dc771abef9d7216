"""What a strategy means for each level: its threshold τ, and its added corners."""

from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Ints
from .._core.systems import MatrixType
from .._method.settings import Settings
from .strategy import Strategy, Tightening


class Choices(NamedTuple):
    """A strategy and the options, as the `LevelChoices` that a hierarchy asks for."""

    strategy: Strategy
    settings: Settings
    dimension: int
    ranks: int

    def threshold(self, level: int, size: int) -> float:
        """Give τ for a level. Above the finest, `size` is the number of its unknowns."""
        strategy, threshold = self.strategy, self.settings.adaptive_threshold
        if level > 1 and self.settings.has_default_threshold:
            threshold = min(threshold, tuning.UPPER_THRESHOLD[self.dimension])
            if self._wants_exact_upper_levels and size < tuning.CHEAP_DIRECT_SIZE[self.dimension]:
                return 1.0
        if strategy.tightening is Tightening.NONE or threshold == np.inf:
            return threshold
        return 1 + (min(threshold, tuning.LOOSEST_TIGHTENED) - 1) / tuning.TIGHTENING

    def corners(self, level: int) -> Ints | None:
        """List the nodes that are added as corners on a level, if any rank has some."""
        nodes = [added.nodes for added in self.strategy.corners if added.level == level]
        return np.unique(np.concatenate(nodes)) if nodes else None

    @property
    def first_level(self) -> int:
        """The lowest level to factor. Corners on an upper level leave those below as they are."""
        return self.strategy.corners[-1].level if self.strategy.corners else 1

    @property
    def harmless_negative_modes(self) -> int:
        """Without exact upper levels, even one such mode may be their wrinkle."""
        return tuning.FEW_NEGATIVE_MODES if self._has_few_ranks else 0

    @property
    def _has_few_ranks(self) -> bool:
        return self.ranks <= tuning.FEW_RANKS

    @property
    def _wants_exact_upper_levels(self) -> bool:
        """Cut loose, a large subdomain under compression wrinkles where the body does not.

        Exact levels prevent that, but end on one rank. So many ranks wait until it has been seen.
        """
        is_needed = self.strategy.tightening is not Tightening.NONE
        has_signs = self.strategy.matrix_type is not MatrixType.DEFINITE
        return has_signs and (is_needed or self._has_few_ranks)
