"""The few operations that are written in LLVM's vector instructions.

The blocks here have 6 to 1,000 rows. At those sizes a BLAS call costs more than its arithmetic,
and a compiler's own vector loops spend their time in the scalar remainder. Masks avoid both.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, config, types
from numba.extending import intrinsic, models, register_model

from .._arrays import Floats

Pointer: TypeAlias = Any
"""The address of a double. It is indexed like an array, with no bounds and no wrapping."""


def _has_wide_registers() -> bool:
    if config.CPU_NAME is not None:
        return "+avx512f" in (config.CPU_FEATURES or "")
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


LANES = 8 if _has_wide_registers() else 4
"""Doubles in a vector. A tile is `LANES` rows of two vectors, which fills half the registers."""

_DOUBLE, _LONG, _INT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_pointer, _float, _int = types.CPointer(types.float64), types.float64, types.int64


class _Lanes(types.Type):
    """Numba's name for a vector register."""


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes("Lanes")


def _call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in args])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, args, **flags)


def _splat(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(vector, value, _INT(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(_INT, LANES)(None))


def _address_and_mask(builder: Any, pointer: Any, start: Any, stop: Any) -> tuple[Any, Any, Any]:
    lane = ir.VectorType(_LONG, LANES)(list(range(LANES)))
    mask = builder.icmp_signed("<", lane, _splat(builder, builder.sub(stop, start)))
    return builder.bitcast(builder.gep(pointer, [start]), _VECTOR.as_pointer()), _INT(8), mask


def _load(builder: Any, *place: Any) -> Any:
    name = f"llvm.masked.load.v{LANES}f64.p0"
    return _call(builder, name, _VECTOR, *_address_and_mask(builder, *place), _VECTOR(None))


def _store(builder: Any, value: Any, *place: Any) -> None:
    name = f"llvm.masked.store.v{LANES}f64.p0"
    _call(builder, name, ir.VoidType(), value, *_address_and_mask(builder, *place))


def _fma(builder: Any, *operands: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, *operands)


def _total(builder: Any, vector: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.v{LANES}f64"
    return _call(builder, name, _DOUBLE, _DOUBLE(-0.0), vector, fastmath=("reassoc",))


def _instruction(emit: Callable[..., Any], signature: Any) -> Any:
    """Make `emit(builder, *arguments)` callable from compiled code."""

    def generate(context: Any, builder: Any, packed: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[0])
        return emit(builder, *values) or context.get_dummy_value()

    def declare(typing_context: Any, *args: Any) -> Any:
        return signature.return_type(types.StarArgTuple.from_types(signature.args)), generate

    return intrinsic(declare)


load = _instruction(_load, _lanes(_pointer, _int, _int))
"""`load(p, start, stop)`: a vector from `p[start]`, with zeros from `p[stop]` on."""
store = _instruction(_store, types.void(_lanes, _pointer, _int, _int))
"""`store(vector, p, start, stop)`: the reverse of `load`."""
splat = _instruction(_splat, _lanes(_float))
"""`splat(x)`: a vector that holds `x` in every lane."""
fma = _instruction(_fma, _lanes(_lanes, _lanes, _lanes))
"""`fma(a, b, c)`: `a * b + c`."""
total = _instruction(_total, _float(_lanes))
"""`total(vector)`: the sum of the lanes."""
after = _instruction(lambda builder, p, count: builder.gep(p, [count]), _pointer(_pointer, _int))
"""`after(p, count)`: the address of `p[count]`."""


def _tile(vectors: int, masked: bool) -> Any:
    """`c += alpha * a @ b` for up to `LANES` rows of up to `vectors` vectors, in registers."""

    def emit(builder: Any, *args: Any) -> None:
        c, c_step, alpha, a, a_row_step, a_step, b, b_step, rows, columns, depth = args
        stop = columns if masked else _LONG(vectors * LANES)
        starts = [_LONG(v * LANES) for v in range(vectors)]
        zeros = _VECTOR(None)
        sums = [[cgutils.alloca_once_value(builder, zeros) for _ in starts] for _ in range(LANES)]
        exists = [builder.icmp_signed("<", _LONG(i), rows) for i in range(LANES)]
        # A missing row repeats the first, so that the inner loop has no branch.
        a_rows = [
            builder.select(exists[i], builder.mul(_LONG(i), a_row_step), _LONG(0))
            for i in range(LANES)
        ]
        with cgutils.for_range(builder, depth) as loop:
            a_column = builder.gep(a, [builder.mul(loop.index, a_step)])
            b_row = builder.gep(b, [builder.mul(loop.index, b_step)])
            right = [_load(builder, b_row, start, stop) for start in starts]
            for a_row, row_sums in zip(a_rows, sums, strict=True):
                left = _splat(builder, builder.load(builder.gep(a_column, [a_row])))
                for vector, slot in zip(right, row_sums, strict=True):
                    builder.store(_fma(builder, left, vector, builder.load(slot)), slot)
        scale = _splat(builder, alpha)
        for i, row_sums in enumerate(sums):
            with builder.if_then(exists[i], likely=True):
                c_row = builder.gep(c, [builder.mul(_LONG(i), c_step)])
                for start, slot in zip(starts, row_sums, strict=True):
                    old = _load(builder, c_row, start, stop)
                    new = _fma(builder, scale, builder.load(slot), old)
                    _store(builder, new, c_row, start, stop)

    operands = (_pointer, _int, _float, _pointer, _int, _int, _pointer, _int)
    return _instruction(emit, types.void(*operands, _int, _int, _int))


def _each_row(builder: Any, rows: Any) -> Iterator[int]:
    """Unroll a loop over up to `LANES` rows, whose body is emitted between the yields."""
    done = builder.append_basic_block()
    for i in range(LANES):
        body = builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", _LONG(i), rows), body, done)
        builder.position_at_end(body)
        yield i
    builder.branch(done)
    builder.position_at_end(done)


def _substitute(builder: Any, *args: Any) -> None:
    u, u_step, u_column_step, b, b_step, rows, start, stop = args
    solved: list[Any] = []
    for i in _each_row(builder, rows):
        row = builder.gep(b, [builder.mul(_LONG(i), b_step)])
        column = builder.gep(u, [builder.mul(_LONG(i), u_column_step)])
        entries = [
            builder.load(builder.gep(column, [builder.mul(_LONG(k), u_step)])) for k in range(i + 1)
        ]
        value = _load(builder, row, start, stop)
        for entry, above in zip(entries, solved, strict=False):
            value = _fma(builder, _splat(builder, builder.fneg(entry)), above, value)
        solved.append(builder.fmul(value, _splat(builder, entries[i])))
        _store(builder, solved[i], row, start, stop)


substitute_tile = _instruction(_substitute, types.void(_pointer, _int, _int, _pointer, *[_int] * 4))
"""`b = U⁻ᵀ b` for up to `LANES` rows of one vector, in registers."""


def _factor(builder: Any, a: Any, a_step: Any, rows: Any) -> None:
    lane = ir.VectorType(_LONG, LANES)(list(range(LANES)))
    unscaled: list[Any] = []
    scaled: list[Any] = []
    for i in _each_row(builder, rows):
        row = builder.gep(a, [builder.mul(_LONG(i), a_step)])
        value = _load(builder, row, _LONG(0), rows)
        for above, multipliers in zip(unscaled, scaled, strict=True):
            weight = _splat(builder, builder.fneg(builder.extract_element(multipliers, _INT(i))))
            value = _fma(builder, weight, above, value)
        pivot = builder.extract_element(value, _INT(i))
        is_positive = builder.fcmp_ordered(">", pivot, _DOUBLE(0))
        # The next row waits for this division alone, and not for the square root.
        inverse = builder.select(is_positive, builder.fdiv(_DOUBLE(1), pivot), _DOUBLE(0))
        is_right = builder.icmp_signed(">", lane, _splat(builder, _LONG(i)))
        unscaled.append(builder.select(is_right, value, _VECTOR(None)))
        scaled.append(builder.fmul(unscaled[i], _splat(builder, inverse)))
        root = _splat(builder, _call(builder, "llvm.sqrt.f64", _DOUBLE, inverse))
        result = builder.select(is_right, builder.fmul(unscaled[i], root), root)
        _store(builder, result, row, _LONG(0), rows)


factor_tile = _instruction(_factor, types.void(_pointer, _int, _int))
"""Cholesky for up to `LANES` rows, in registers. A pivot that is not positive gives zeros."""

full_tile, wide_tile, narrow_tile = _tile(2, False), _tile(2, True), _tile(1, True)


@intrinsic
def prefetch(typing_context: Any, pointer: Any) -> Any:
    """`prefetch(p)`: ask for the cache line at an address, which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(args[0], cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))
        return context.get_dummy_value()

    return types.void(pointer), generate


@intrinsic
def at(typing_context: Any, array: Any, *index: Any) -> Any:
    """`at(a, i, j)`: the address of `a[i, j]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        position = cgutils.unpack_tuple(builder, args[1])
        return cgutils.get_item_pointer(context, builder, array, view, position)

    return types.CPointer(array.dtype)(array, types.StarArgUniTuple(_int, array.ndim)), generate


_matrix = types.Array(_float, 2, "A")


def _view(context: Any, builder: Any, start: Any, shape: Any, strides: Any) -> Any:
    result = context.make_array(_matrix)(context, builder)
    context.populate_array(
        result, data=start, shape=shape, strides=strides, itemsize=_LONG(8), meminfo=None
    )
    return result._getvalue()


@intrinsic
def block(typing_context: Any, array: Any, row: Any, column: Any, rows: Any, columns: Any) -> Any:
    """`block(a, row, column, rows, columns)`: a slice, with no clamping to compile or to run."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(array)(context, builder, args[0])
        start = cgutils.get_item_pointer(context, builder, array, whole, args[1:3])
        return _view(context, builder, start, args[3:], whole.strides)

    return _matrix(array, _int, _int, _int, _int), generate


@intrinsic
def matrix(typing_context: Any, start: Any, rows: Any, columns: Any) -> Any:
    """`matrix(p, rows, columns)`: the contiguous matrix at an address."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        strides = [builder.mul(args[2], _LONG(8)), _LONG(8)]
        return _view(context, builder, args[0], args[1:], strides)

    return _matrix(_pointer, _int, _int), generate


@intrinsic
def take(typing_context: Any, free: Any, rows: Any, columns: Any) -> Any:
    """`a, free = take(free, rows, columns)`: cut a matrix from the front of a `workspace`.

    Rows are an odd number of cache lines apart, so that a column spreads over the cache.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row_step = builder.or_(builder.and_(builder.add(args[2], _LONG(7)), _LONG(-8)), _LONG(8))
        strides = [builder.mul(row_step, _LONG(8)), _LONG(8)]
        taken = _view(context, builder, args[0], args[1:], strides)
        rest = builder.gep(args[0], [builder.mul(args[1], row_step)])
        return context.make_tuple(builder, signature.return_type, [taken, rest])

    return types.Tuple([_matrix, _pointer])(_pointer, _int, _int), generate


def workspace(matrices: int, order: int) -> Floats:
    """Room to `take` that many square matrices from. Only the part that is used costs memory."""
    storage = np.empty(matrices * (order + 16) ** 2 + 8)
    return storage[-storage.ctypes.data // 8 % 8 :]
