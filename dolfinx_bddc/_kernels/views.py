"""Addresses into arrays, and matrices over memory that the caller keeps alive."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .._arrays import Floats
from .simd import FLOAT, INT, INTEGER, LONG, POINTER, emit_call


@intrinsic
def prefetch(typing_context: Any, pointer: Any) -> Any:
    """`prefetch(p)`: ask for the cache line at an address, which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(args[0], cgutils.voidptr_t)
        emit_call(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT(0), INT(3), INT(1))
        return context.get_dummy_value()

    return types.void(pointer), generate


@intrinsic
def at(typing_context: Any, array: Any, *index: Any) -> Any:
    """`at(a, i, j)`: the address of `a[i, j]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        position = cgutils.unpack_tuple(builder, args[1])
        return cgutils.get_item_pointer(context, builder, array, view, position)

    return types.CPointer(array.dtype)(array, types.StarArgUniTuple(INTEGER, array.ndim)), generate


_matrix = types.Array(FLOAT, 2, "A")


def _view(context: Any, builder: Any, start: Any, shape: Any, strides: Any) -> Any:
    result = context.make_array(_matrix)(context, builder)
    context.populate_array(
        result, data=start, shape=shape, strides=strides, itemsize=LONG(8), meminfo=None
    )
    return result._getvalue()


@intrinsic
def block(typing_context: Any, array: Any, row: Any, column: Any, rows: Any, columns: Any) -> Any:
    """`block(a, row, column, rows, columns)`: a slice, with no clamping to compile or to run."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(array)(context, builder, args[0])
        start = cgutils.get_item_pointer(context, builder, array, whole, args[1:3])
        return _view(context, builder, start, args[3:], whole.strides)

    return _matrix(array, INTEGER, INTEGER, INTEGER, INTEGER), generate


@intrinsic
def matrix(typing_context: Any, start: Any, rows: Any, columns: Any) -> Any:
    """`matrix(p, rows, columns)`: the contiguous matrix at an address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        strides = [builder.mul(args[2], LONG(8)), LONG(8)]
        return _view(context, builder, args[0], args[1:], strides)

    return _matrix(POINTER, INTEGER, INTEGER), generate


@intrinsic
def take(typing_context: Any, free: Any, rows: Any, columns: Any) -> Any:
    """`a, free = take(free, rows, columns)`: cut a matrix from the front of a `workspace`.

    Rows are an odd number of cache lines apart, so that a column spreads over the cache.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row_step = builder.or_(builder.and_(builder.add(args[2], LONG(7)), LONG(-8)), LONG(8))
        strides = [builder.mul(row_step, LONG(8)), LONG(8)]
        taken = _view(context, builder, args[0], args[1:], strides)
        rest = builder.gep(args[0], [builder.mul(args[1], row_step)])
        return context.make_tuple(builder, signature.return_type, [taken, rest])

    return types.Tuple([_matrix, POINTER])(POINTER, INTEGER, INTEGER), generate


def workspace(matrices: int, order: int) -> Floats:
    """Room to `take` that many square matrices from. Only the part that is used costs memory."""
    storage = np.empty(matrices * (order + 16) ** 2 + 8)
    return storage[-storage.ctypes.data // 8 % 8 :]
