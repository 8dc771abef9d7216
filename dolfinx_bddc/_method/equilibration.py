"""A matrix with the same null vectors as the user's, and none of its contrast.

At a high contrast, a soft mode and a null vector differ by little more than rounding. If all
element matrices are semidefinite, a null vector strains none of them. It then stays a null vector
when each element is scaled to the same stiffness, while a mode that is merely soft does not.
"""

import numpy as np

from .._core import tuning
from .._core.arrays import Floats
from .._core.matrices import Stiffness
from .fixing import FixedMatrix
from .problem import Space


class EquilibratedMatrix:
    """The sum of all elements, each divided by its largest entry, and of unit springs.

    There is a spring at each fixing node, and wherever the user has added to the diagonal.

    Attributes:
        magnitudes: The size of each owned dof's diagonal entry.
    """

    def __init__(self, space: Space, matrix: FixedMatrix) -> None:
        self._space, self._system = space, matrix.system
        self._elements = elements = matrix.system.all_elements()
        diagonal = matrix.system.diagonal
        self._has_spring = diagonal - self._diagonal() > tuning.SPRING_SHARE * diagonal
        self._has_spring[matrix.fixing.dofs] = True
        starts = np.sort(elements.starts)
        largest = np.maximum.reduceat(np.abs(elements.values), starts)
        sizes = np.diff(starts, append=len(elements.values))
        elements.values[:] /= np.where(largest > 0, largest, 1).repeat(sizes)
        self.magnitudes = np.abs(self._diagonal()) + self._has_spring

    def stiffness(self, shift: float) -> Stiffness:
        """Give the values for a set-up, made definite by a multiple of the diagonal."""
        springs = self._has_spring + shift * self.magnitudes
        return Stiffness((self._elements,), np.arange(self._space.owned), springs)

    def multiply(self, x: Floats) -> Floats:
        product = self._system.multiply_elements(self._elements, self._space.spread(x))[0]
        return product + self._has_spring * x

    def _diagonal(self) -> Floats:
        return self._system.multiply_elements(self._elements, np.zeros(self._space.size))[1]
