"""The cells' matrices that add up to an assembled matrix."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .._arrays import Flags, Floats, Ints
from .._fem import assembler, forms
from .._fem.space import Space
from .._ranks import anywhere
from .checks import Probe, mismatch_error

Evaluate = Callable[[fem.Form, Space, Flags], forms.CellMatrices]


class Split(NamedTuple):
    """A form's account of a matrix, at some nodes."""

    cells: forms.CellMatrices
    rows: Ints
    edits: Floats
    """What was added to the diagonal of those rows after assembly."""
    is_exact: bool
    """Whether all else agrees to rounding."""
    evaluate: Callable[[Flags], forms.CellMatrices]
    """Gives the cells of other nodes in the same way."""


def split(form: fem.Form, space: Space, probe: Probe, is_free: Flags, is_covered: Flags) -> Split:
    """Evaluate the cells of the covered nodes, in the first way that agrees with the matrix."""
    is_scaled = not anywhere(space.comm, (np.abs(probe.diagonal - 1) > 1e-13).any())
    for evaluate in _ways(form, space):
        cells_of = partial(_scaled if is_scaled else _unscaled, evaluate, form, space)
        cells = cells_of(is_covered)
        found = probe.compare(cells, is_free, is_covered.repeat(space.block_size))
        if not isinstance(found, str):
            return Split(cells, *found, cells_of)
    raise mismatch_error(str(found))


def _ways(form: fem.Form, space: Space) -> Iterator[Evaluate]:
    if forms.has_kernels(form, space):
        yield forms.evaluate
    yield assembler.evaluate


def _unscaled(
    evaluate: Evaluate, form: fem.Form, space: Space, is_covered: Flags
) -> forms.CellMatrices:
    return evaluate(form, space, forms.cells_touching(space, is_covered))


def _scaled(
    evaluate: Evaluate, form: fem.Form, space: Space, is_covered: Flags
) -> forms.CellMatrices:
    """`ksp_diagonal_scale` leaves D A D, with a unit diagonal. The cells' own diagonal gives D."""
    is_wanted = forms.cells_touching(space, is_covered)
    is_near = np.zeros(space.size, bool)
    is_near.reshape(-1, space.block_size)[space.cell_nodes[is_wanted]] = True
    is_near = space.spread(space.gather(is_near))[:: space.block_size].copy()
    around = _unscaled(evaluate, form, space, is_near)
    diagonal = space.spread(forms.multiply(space, around, np.zeros(space.size))[1])
    scale = np.where(diagonal > 0, diagonal, 1.0).reshape(-1, space.block_size) ** -0.5
    cells = evaluate(form, space, is_wanted)
    by_cell = scale[space.cell_nodes[is_wanted]].reshape(-1, space.cell_size)
    rows, columns = np.triu_indices(space.cell_size)
    cells.matrices[:] *= (by_cell[:, rows] * by_cell[:, columns]).ravel()
    return cells
