"""Norms of vectors with several fields, which give the same verdicts in any units."""

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats
from .._core.communicator import Communicator
from .._core.ranks import total
from .._linalg.long_vectors import inner
from .._method.problem import Space


def energy_weights(space: Space, magnitudes: Floats, is_free: Flags) -> Floats:
    """Find the root of each field's typical pivot. Times that, all fields have the same units.

    The mean is geometric, so that a few penalties do not decide it. Collective.
    """
    fields, is_free = space.fields[: space.owned], is_free[: space.owned]
    parts = (magnitudes[is_free & (fields == field)] for field in range(space.field_count))
    return np.sqrt([_geometric_mean(space.comm, part) for part in parts])


def _geometric_mean(comm: Communicator, values: Floats) -> float:
    sample = values[:: 1 + len(values) // tuning.TYPICAL_SAMPLE]
    logarithms = np.log(sample[sample > 0])
    whole, count = total(comm, np.array([logarithms.sum(), len(logarithms)]))
    return float(np.exp(whole / max(count, 1)))


class FieldNorms:
    """The norms of each field of the vectors on the user's rows. All its work is collective.

    Attributes:
        weights: The energy weight of each field.
    """

    def __init__(self, comm: Communicator, fields: np.ndarray | None, weights: Floats) -> None:
        """`fields` has the field of each row, unless there is only one."""
        self._comm, self._fields, self.weights = comm, fields, weights

    def __call__(self, v: Floats) -> Floats:
        """Find the norm of each field, also where its square would overflow or underflow."""
        norms = np.sqrt(self._squares(v))
        if tuning.SAFE_TO_SQUARE[0] < norms.min() and norms.max() < tuning.SAFE_TO_SQUARE[1]:
            return norms
        units = np.maximum(self._sums(np.abs(v)), tuning.SMALLEST_FIELD)
        return units * np.sqrt(self._squares(v / self.on_rows(units)))

    def together(self, norms: Floats) -> float:
        """Combine the norms of all fields into one."""
        return float(np.hypot.reduce(norms * self.weights / self.weights.max()))

    def as_fields(self, norm: float) -> Floats:
        """Express a combined norm in the units of each field."""
        return norm * self.weights.max() / self.weights

    def on_rows(self, values: Floats) -> Floats:
        """Give each row the value of its field. A single value is left to be broadcast."""
        return values if self._fields is None else values[self._fields]

    def only(self, v: Floats, field: int) -> Floats:
        """Copy one field of a vector, with zeros for the others."""
        return v * self.on_rows(np.arange(len(self.weights)) == field)

    def counts(self, rows: int) -> Floats:
        """Count each field's rows on all ranks, given the number of all on this one."""
        if self._fields is None:
            return total(self._comm, np.array([float(rows)]))
        return total(self._comm, np.bincount(self._fields, minlength=len(self.weights)) * 1.0)

    def units(self, v: Floats) -> Floats | None:
        """Give each row the size of its field in `v`, so that a norm weighs all fields alike.

        A field that is nearly zero would then count for too much, so it is given a share of all.
        """
        if self._fields is None:
            return None
        sizes = self(v)
        least = tuning.LEAST_SHARE * self.as_fields(self.together(sizes))
        return self.on_rows(np.maximum(np.maximum(sizes, least), tuning.SMALLEST_FIELD))

    def _squares(self, v: Floats) -> Floats:
        if self._fields is None:
            return total(self._comm, np.array([inner(v, v)]))
        return self._sums(v * v)

    def _sums(self, v: Floats) -> Floats:
        if self._fields is None:
            return total(self._comm, np.array([v.sum()]))
        return total(self._comm, np.bincount(self._fields, v, len(self.weights)).astype(float))
