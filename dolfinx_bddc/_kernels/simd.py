"""The few operations that are written in LLVM's vector instructions.

The blocks here have 6 to 1,000 rows. At those sizes a BLAS call costs more than its arithmetic,
and a compiler's own vector loops spend their time in the scalar remainder. Masks avoid both.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba.core import cgutils, config, types
from numba.extending import intrinsic, models, register_model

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

DOUBLE, LONG, INT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
VECTOR = ir.VectorType(DOUBLE, LANES)
POINTER, FLOAT, INTEGER = types.CPointer(types.float64), types.float64, types.int64


class _Lanes(types.Type):
    """Numba's name for a vector register."""


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, VECTOR)


_lanes = _Lanes("Lanes")


def emit_call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in args])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, args, **flags)


def emit_splat(builder: Any, value: Any) -> Any:
    vector = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(vector, value, INT(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(INT, LANES)(None))


def _address_and_mask(builder: Any, pointer: Any, start: Any, stop: Any) -> tuple[Any, Any, Any]:
    lane = ir.VectorType(LONG, LANES)(list(range(LANES)))
    mask = builder.icmp_signed("<", lane, emit_splat(builder, builder.sub(stop, start)))
    return builder.bitcast(builder.gep(pointer, [start]), VECTOR.as_pointer()), INT(8), mask


def emit_load(builder: Any, *place: Any) -> Any:
    name = f"llvm.masked.load.v{LANES}f64.p0"
    return emit_call(builder, name, VECTOR, *_address_and_mask(builder, *place), VECTOR(None))


def emit_store(builder: Any, value: Any, *place: Any) -> None:
    name = f"llvm.masked.store.v{LANES}f64.p0"
    emit_call(builder, name, ir.VoidType(), value, *_address_and_mask(builder, *place))


def emit_fma(builder: Any, *operands: Any) -> Any:
    return emit_call(builder, f"llvm.fmuladd.v{LANES}f64", VECTOR, *operands)


def _total(builder: Any, vector: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.v{LANES}f64"
    return emit_call(builder, name, DOUBLE, DOUBLE(-0.0), vector, fastmath=("reassoc",))


def instruction(emit: Callable[..., Any], signature: Any) -> Any:
    """Make `emit(builder, *arguments)` callable from compiled code."""

    def generate(context: Any, builder: Any, packed: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[0])
        return emit(builder, *values) or context.get_dummy_value()

    def declare(typing_context: Any, *args: Any) -> Any:
        return signature.return_type(types.StarArgTuple.from_types(signature.args)), generate

    return intrinsic(declare)


load = instruction(emit_load, _lanes(POINTER, INTEGER, INTEGER))
"""`load(p, start, stop)`: a vector from `p[start]`, with zeros from `p[stop]` on."""
store = instruction(emit_store, types.void(_lanes, POINTER, INTEGER, INTEGER))
"""`store(vector, p, start, stop)`: the reverse of `load`."""
splat = instruction(emit_splat, _lanes(FLOAT))
"""`splat(x)`: a vector that holds `x` in every lane."""
fma = instruction(emit_fma, _lanes(_lanes, _lanes, _lanes))
"""`fma(a, b, c)`: `a * b + c`."""
total = instruction(_total, FLOAT(_lanes))
"""`total(vector)`: the sum of the lanes."""
after = instruction(lambda builder, p, count: builder.gep(p, [count]), POINTER(POINTER, INTEGER))
"""`after(p, count)`: the address of `p[count]`."""
