"""Pointers into arrays, and matrices over memory that the caller keeps alive."""

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from .._core.arrays import Count, Floats
from .._core.memory import zeros
from .pointers import (
    FLOAT,
    INTEGER,
    IS_CHECKED,
    LONG,
    POINTER,
    PointerTo,
    emit_address,
    emit_after,
    emit_pointer,
)

_MATRIX = types.Array(FLOAT, 2, "A")
_MARGIN = 64
"""The spare entries of a workspace, for its alignment and for vector loads past its end."""


@intrinsic
def at(typing_context: Any, array: Any, *index: Any) -> Any:
    """`at(a, i, j)`: the address of `a[i, j]`. It may be read or written anywhere within `a`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        position = cgutils.unpack_tuple(builder, args[1])
        address = cgutils.get_item_pointer(context, builder, array, view, position)
        return emit_pointer(builder, address, lambda: _extent(builder, view))

    return PointerTo(array.dtype)(array, types.StarArgUniTuple(INTEGER, array.ndim)), generate


def _extent(builder: Any, view: Any) -> tuple[Any, Any]:
    """Emit the lowest address of an array, and the address just past its highest entry."""
    low, high = LONG(0), view.itemsize
    sizes, strides = (cgutils.unpack_tuple(builder, part) for part in (view.shape, view.strides))
    for size, stride in zip(sizes, strides, strict=True):
        span = builder.mul(builder.sub(size, LONG(1)), stride)
        is_reversed = builder.icmp_signed("<", stride, LONG(0))
        low = builder.add(low, builder.select(is_reversed, span, LONG(0)))
        high = builder.add(high, builder.select(is_reversed, LONG(0), span))
    return cgutils.pointer_add(builder, view.data, low), cgutils.pointer_add(
        builder, view.data, high
    )


def _view(context: Any, builder: Any, start: Any, shape: Any, row_step: Any, step: Any = 1) -> Any:
    """Emit a matrix at a pointer, with rows `row_step` and entries `step` doubles apart."""
    builder.context, step = context, LONG(step) if isinstance(step, int) else step
    if IS_CHECKED:
        last = [
            builder.mul(builder.sub(n, LONG(1)), s)
            for n, s in zip(shape, (row_step, step), strict=True)
        ]
        is_used = builder.zext(builder.icmp_signed("!=", builder.mul(*shape), LONG(0)), LONG)
        for corner in (LONG(0), *last, builder.add(*last)):
            emit_address(builder, emit_after(builder, start, corner), is_used)
    result = context.make_array(_MATRIX)(context, builder)
    context.populate_array(
        result,
        data=emit_address(builder, start, 0),
        shape=shape,
        strides=[builder.mul(s, LONG(8)) for s in (row_step, step)],
        itemsize=LONG(8),
        meminfo=None,
    )
    return result._getvalue()


@intrinsic
def block(typing_context: Any, array: Any, row: Any, column: Any, rows: Any, columns: Any) -> Any:
    """`block(a, row, column, rows, columns)`: a submatrix, with no clipping to compile or run."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(array)(context, builder, args[0])
        address = cgutils.get_item_pointer(context, builder, array, whole, args[1:3])
        start = emit_pointer(builder, address, lambda: _extent(builder, whole))
        steps = (builder.ashr(s, LONG(3)) for s in cgutils.unpack_tuple(builder, whole.strides))
        return _view(context, builder, start, args[3:], *steps)

    return _MATRIX(array, INTEGER, INTEGER, INTEGER, INTEGER), generate


@intrinsic
def matrix(typing_context: Any, start: Any, rows: Any, columns: Any) -> Any:
    """`matrix(p, rows, columns)`: the contiguous matrix at an address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _view(context, builder, args[0], args[1:], args[2])

    return _MATRIX(POINTER, INTEGER, INTEGER), generate


@intrinsic
def take(typing_context: Any, spare: Any, rows: Any, columns: Any) -> Any:
    """`a, spare = take(spare, rows, columns)`: cut a matrix from the front of a `workspace`.

    Rows are an odd number of cache lines apart, so that a column spreads over the cache.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row_step = builder.or_(builder.and_(builder.add(args[2], LONG(7)), LONG(-8)), LONG(8))
        taken = _view(context, builder, args[0], args[1:], row_step)
        rest = emit_after(builder, args[0], builder.mul(args[1], row_step))
        return context.make_tuple(builder, signature.return_type, [taken, rest])

    return types.Tuple([_MATRIX, POINTER])(POINTER, INTEGER, INTEGER), generate


def room_for(matrices: int, order: int) -> int:
    """The number of entries that `take` needs for that many square matrices of this order."""
    return matrices * (order + 16) ** 2


def workspace(size: Count) -> Floats:
    """Allocate zeros that start at a cache line. Only the part that is used costs memory."""
    storage = zeros(size + _MARGIN)
    return storage[-storage.ctypes.data // 8 % 8 :]
