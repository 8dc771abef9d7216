"""All eigenvalues of a small symmetric matrix, and the vectors of the lowest few."""

import numpy as np
from llvmlite import binding
from numba.core import types
from numba.extending import get_cython_function_address

from .._arrays import Floats, Indices
from .jit import routine
from .simd import Pointer, after
from .vectors import axpy, copy, dot, fill
from .views import at

_INT, _REAL = types.CPointer(types.int32), types.CPointer(types.float64)


def _lapack(name: str, *arguments: types.Type) -> types.ExternalFunction:
    """Bind by name, since compiled code that holds an address cannot be cached."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    binding.add_symbol(f"dolfinx_bddc_{name}", address)
    return types.ExternalFunction(f"dolfinx_bddc_{name}", types.void(*arguments))


_dsterf = _lapack("dsterf", _INT, _REAL, _REAL, _INT)
_dstein = _lapack(
    "dstein", _INT, _REAL, _REAL, _INT, _REAL, _INT, _INT, _REAL, _INT, _REAL, _INT, _INT, _INT
)


@routine
def eigenvalues(a: Floats, bands: Floats, free: Pointer, integers: Indices) -> bool:
    """Reduce `a` to tridiagonal form, and find its eigenvalues.

    `a` is left holding the reflections. The three rows of `bands` become the diagonal, the
    off-diagonal and the eigenvalues, ascending.

    Returns:
        Whether they are finite.
    """
    size = len(a)
    for k in range(size):
        rest, v = size - k - 1, at(a, k, k + 1)
        norm = np.sqrt(dot(rest, v, v))
        bands[0, k], bands[1, k] = a[k, k], 0.0
        if not np.isfinite(norm + a[k, k]):
            return False
        if norm < 1e-140:
            continue
        bands[1, k] = -norm if v[0] > 0 else norm
        scale = 1 / np.sqrt(norm * (norm + abs(v[0])))
        v[0] -= bands[1, k]
        for i in range(rest):
            v[i] *= scale
        # With |v|² = 2 the reflection is I - v vᵀ, and it changes `a` by -(v wᵀ + w vᵀ).
        w = free
        fill(rest, 0.0, w)
        for i in range(rest):
            row = at(a, k + 1 + i, k + 1 + i)
            w[i] += dot(rest - i, row, after(v, i))
            axpy(rest - i - 1, v[i], after(row, 1), after(w, i + 1))
        axpy(rest, -0.5 * dot(rest, v, w), v, w)
        for i in range(rest):
            row = at(a, k + 1 + i, k + 1 + i)
            axpy(rest - i, -v[i], after(w, i), row)
            axpy(rest - i, -w[i], after(v, i), row)
    copy(size, at(bands, 0, 0), at(bands, 2, 0))
    copy(size, at(bands, 1, 0), free)
    integers[0] = size
    _dsterf(at(integers, 0), at(bands, 2, 0), free, at(integers, 1))
    return integers[1] == 0


@routine
def eigenvectors(a: Floats, bands: Floats, found: Floats, free: Pointer, integers: Indices) -> None:
    """After `eigenvalues`, fill the rows of `found` with the lowest eigenvectors."""
    count, size = found.shape
    integers[0], integers[1], integers[2] = size, count, found.strides[0] >> 3
    for i in range(count):
        integers[4 + i] = 1
    n, m, step, info, blocks = (
        at(integers, 0),
        at(integers, 1),
        at(integers, 2),
        at(integers, 3),
        at(integers, 4),
    )
    d, e, values = at(bands, 0, 0), at(bands, 1, 0), at(bands, 2, 0)
    scratch, failed = at(integers, 4 + size), at(integers, 4 + 2 * size)
    _dstein(n, d, e, m, values, blocks, n, at(found, 0, 0), step, free, scratch, failed, info)
    for k in range(size - 2, -1, -1):
        for i in range(count):
            rest, v, x = size - k - 1, at(a, k, k + 1), at(found, i, k + 1)
            axpy(rest, -dot(rest, v, x), v, x)
