"""The integrals of the user's form, by their compiled kernels."""

import functools
from collections.abc import Iterator

import cffi
import numpy as np
from dolfinx import cpp, fem

from .._core.arrays import Ints
from . import versions
from .blocks import Block
from .evaluation import Integral
from .space import Space
from .versions import unwrapped

_ffi = functools.cache(cffi.FFI)
_WIDTHS = {fem.IntegralType.cell: 1, fem.IntegralType.exterior_facet: 2}
"""The kinds of integral whose kernels we call, and the numbers that name one entity of each."""


def are_known(form: fem.Form, space: Space) -> bool:
    """Tell whether a form shows its kernels, and they work on the space's own cells."""
    has_entities = set(form.integral_types) <= set(_WIDTHS)
    return has_entities and form.ufcx_form is not None and unwrapped(form.mesh) is space.mesh


def signature(form: fem.Form) -> str:
    """Give the signature of a compiled form, which is the same on all ranks."""
    return _ffi().string(form.ufcx_form.signature).decode() if form.ufcx_form else ""


def integrals(
    form: fem.Form, factor: float, test: Block, trial: Block, space: Space, cells: Ints
) -> Iterator[Integral]:
    """Yield a form's integrals over some cells and their exterior facets."""
    compiled, topology = unwrapped(form), unwrapped(form.mesh).topology
    coefficients = cpp.fem.pack_coefficients(compiled)
    constants = np.array(cpp.fem.pack_constants(compiled))
    window = test.first, trial.first, test.cell_size, trial.cell_size
    is_wanted = np.zeros(space.cell_count + topology.index_map(topology.dim).num_ghosts, bool)
    is_wanted[cells] = True
    for kind, width in _WIDTHS.items():
        for key, record in versions.integrals(form, kind):
            entities = np.asarray(compiled.domains(kind, key)).reshape(-1, width)
            permutations = np.zeros(len(entities), np.uint8)
            if width == 2 and compiled.needs_facet_permutations:
                sides = topology.connectivity(topology.dim, topology.dim - 1).offsets
                permutations = topology.get_facet_permutations().ravel()[
                    sides[entities[:, 0]] + entities[:, 1]
                ]
            values = coefficients[kind, key]
            values = (
                values.reshape(len(entities), -1) if values.size else np.empty((len(entities), 0))
            )
            address = int(_ffi().cast("uintptr_t", record.tabulate_tensor_float64))
            listed = np.flatnonzero(is_wanted.take(entities[:, 0]))
            yield Integral(
                address, entities, listed, permutations, values, constants, window, factor
            )
