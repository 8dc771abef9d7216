"""What a matrix tells of its fields: their order, their signs, and which belong together.

A pressure's diagonal may be zero. Its pivot is what is left once the displacement is eliminated, so
an unknown's *magnitude* counts its row and its column in the fields that come earlier:

    σ_j = |a_jj| + ‖a_j· / √σ‖ ‖a_·j / √σ‖
"""

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats
from .._core.elements import Fields
from .._core.ranks import total
from .._fem.space import Space
from .views import MatrixView


class FieldAnalysis:
    """The fields of one matrix, in their order of elimination. All its work is collective."""

    def __init__(self, space: Space, diagonal: Floats, is_free: Flags) -> None:
        self._space, self._diagonal = space, diagonal
        self._rows = [
            np.flatnonzero((space.fields[: space.owned] == field) & is_free[: space.owned])
            for field in range(space.field_count)
        ]
        self._counts, lacking = self._sums(np.ones(space.owned)), self._sums(diagonal == 0)
        self._has_both_signs = self._sums(diagonal > 0) * self._sums(diagonal < 0) > 0
        self._order = np.lexsort((-self._counts, 2 * lacking > self._counts)).tolist()
        """The order of elimination: the largest field first, but those with no diagonal last."""

    def magnitudes(self, matrix: MatrixView, transposed: MatrixView) -> Floats:
        """Estimate the size σ of each owned dof's pivot, field by field."""
        sizes, x = np.abs(self._diagonal), np.zeros(self._space.owned)
        for field in self._order:
            rows = self._rows[field]
            if field != self._order[0]:
                across = matrix.row_norms(x, rows)
                down = across if transposed is matrix else transposed.row_norms(x, rows)
                sizes[rows] += across * down
            if self._has_both_signs[field]:  # Then a diagonal entry may be zero by chance.
                own = np.zeros(len(x))
                own[rows] = 1.0
                sizes[rows] = np.maximum(
                    sizes[rows], tuning.SIGN_CHANGE_FLOOR * matrix.row_norms(own, rows)
                )
            mean = total(self._space.comm, sizes[rows].sum()) / max(self._counts[field], 1)
            sizes[rows[sizes[rows] == 0]] = mean or 1.0
            x[rows] = sizes[rows] ** -0.5
        return np.where(sizes > 0, sizes, 1.0)

    def fields(self, matrix: MatrixView, transposed: MatrixView) -> Fields:
        """Group the fields, and estimate the sign of each group's pivots.

        Fields whose coupling could be that of a definite matrix, as in a plate, become one. A
        field's sign is that of its mean scaled diagonal, less what the earlier fields take off it.
        """
        sizes = self.magnitudes(matrix, transposed)
        shares = self._sums(self._diagonal / sizes) / np.maximum(self._counts, 1)
        pivots, leader = shares.copy(), list(range(len(shares)))
        for place, field in enumerate(self._order[:-1]):
            x, rows = np.zeros(len(sizes)), self._rows[field]
            x[rows] = np.copysign(sizes[rows] ** -0.5, self._space.random()[rows])
            across = matrix.multiply(x) / np.sqrt(sizes)
            down = across if transposed is matrix else transposed.multiply(x) / np.sqrt(sizes)
            alike, unlike = self._sums((across + down) ** 2), self._sums((across - down) ** 2)
            updates = np.sign(pivots[field]) * (alike - unlike) / (4 * np.maximum(self._counts, 1))
            for other in self._order[place + 1 :]:
                pivots[other] -= updates[other]
                is_definite = shares[other] * np.sign(shares[field]) > tuning.DEFINITE_DIAGONAL
                if is_definite and unlike[other] < tuning.DEFINITE_SKEW * alike[other]:
                    leader = [leader[field] if old == leader[other] else old for old in leader]
        leaders = dict.fromkeys(leader[field] for field in self._order)
        members = [[f for f in self._order if leader[f] == first] for first in leaders]
        signs = tuple(1.0 if pivots[group[0]] >= 0 else -1.0 for group in members)
        groups = tuple(tuple(sorted(group)) for group in members)
        return Fields(groups, signs, sizes, self._space.fields[: self._space.owned])

    def _sums(self, values: np.ndarray) -> Floats:
        """Sum some values over the free dofs of each field."""
        return total(self._space.comm, np.array([values[rows].sum() for rows in self._rows], float))
