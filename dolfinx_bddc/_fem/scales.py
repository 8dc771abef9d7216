"""Rows that were scaled or zeroed after assembly, and not their columns: A = diag(s) K + diag(e).

`zeroRows` does that, and so does the semismooth Newton method for bounds. A row with a huge penalty
counts as zeroed too: in a coarse unknown, the rounding of its load would drown all others.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Flags, Floats
from .._core.errors import MismatchError
from .._core.ranks import anywhere
from .._core.threads import Threads
from . import cells
from .checks import Matrix
from .space import Space
from .splitting import Splitting

_PENALTY = 1e12
"""A row counts as zeroed if its diagonal is this many times its other entries. Up to there it is
harmless as a spring, which costs less."""


class RowsEditedError(MismatchError):
    """The matrix has to be restated."""


class Scales(NamedTuple):
    values: Floats
    is_symmetric: bool
    """Whether nothing was done to a row but what was done to its column."""


def is_penalised(space: Space, matrix: Matrix) -> Flags:
    """Whether each row's diagonal entry overwhelms its others, whatever the units of the fields."""
    sizes, x = np.abs(matrix.diagonal()), space.random()
    roots = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    plain, scaled = (np.abs(matrix.multiply_off_diagonal(v)[0]) for v in (x, x / roots))
    return (plain > 0) & (_PENALTY * plain < sizes) & (_PENALTY**0.5 * scaled < roots)


def is_lopsided(space: Space, matrix: Matrix, is_coupled: Flags) -> bool:
    """Whether some row with only a diagonal entry has more in its column."""
    return anywhere(space.comm, matrix.multiply(space.random() * ~is_coupled)[is_coupled].any())


def of_rows(
    space: Space, matrix: Matrix, splitting: Splitting | None, threads: Threads
) -> Scales | None:
    """s, unless nothing was done to rows alone. Without the cells of K, each is 0 or 1."""
    noise = space.random()
    is_coupled = matrix.multiply_off_diagonal(noise)[0] != 0
    scales = is_coupled.astype(float)
    if splitting is not None:
        is_in_use = matrix.transposed().multiply_off_diagonal(noise)[0] != 0
        everything, fits, sizes = cells.select_all(space, cells.CHECKED), 0.0, 1e-300
        for seed in range(3):  # One product may be small by chance.
            x = space.random(seed) * is_in_use
            found = splitting.evaluate(
                everything, local := space.spread(x), np.empty(0), 0, threads
            )
            expected = space.gather(found.product - found.diagonal * local)
            fits, sizes = fits + expected * matrix.multiply_off_diagonal(x)[0], sizes + expected**2
        with np.errstate(all="ignore"):
            scales = np.where(is_coupled, fits / sizes, 0.0)
    is_held = is_penalised(space, matrix)
    is_scaled = anywhere(space.comm, (np.abs(scales[is_coupled & ~is_held] - 1) > 1e-12).any())
    is_symmetric = not (is_scaled or is_lopsided(space, matrix, is_coupled))
    if not anywhere(space.comm, is_held.any()):
        return None if is_symmetric else Scales(scales, False)
    down, across = (matrix.multiply(noise * is_held, flag) for flag in (False, True))
    is_skew = np.abs(down - across) > 1e-9 * (np.abs(down) + np.abs(matrix.diagonal()))
    return Scales(scales * ~is_held, is_symmetric and not anywhere(space.comm, is_skew.any()))
