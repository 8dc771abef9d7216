"""Vector loads and stores of the lanes that a bit mask picks."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .pointers import INT, INTEGER, LONG, POINTER, emit_address, emit_after, emit_call, instruction
from .simd import HAS_MASKS, LANES, LANES_TYPE, VECTOR, ZEROS, emit_store

_BITS = ir.IntType(LANES)


_MASK = ir.VectorType(ir.IntType(1), LANES)


def _lanes(builder: Any, bits: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Yield each lane's number, whether its bit is set, and how many lower bits are set."""
    place = LONG(0)
    for i in range(LANES):
        is_set = builder.trunc(builder.lshr(bits, LONG(i)), ir.IntType(1))
        yield INT(i), is_set, place
        place = builder.add(place, builder.zext(is_set, LONG))


def _expand(builder: Any, pointer: Any, bits: Any) -> Any:
    mask = builder.bitcast(builder.trunc(bits, _BITS), _MASK)
    address = emit_address(builder, pointer, builder.ctpop(bits))
    if HAS_MASKS:
        return emit_call(
            builder, f"llvm.masked.expandload.v{LANES}f64", VECTOR, address, mask, ZEROS
        )
    # LLVM's own fallback would branch on each bit. Here a dropped lane reads the first entry.
    unused = cgutils.alloca_once_value(builder, VECTOR.element(0))
    address = builder.select(builder.icmp_unsigned("!=", bits, LONG(0)), address, unused)
    vector = ZEROS
    for lane, is_set, place in _lanes(builder, bits):
        entry = builder.load(builder.gep(address, [builder.select(is_set, place, LONG(0))]))
        vector = builder.insert_element(vector, entry, lane)
    return builder.select(mask, vector, ZEROS)


def _compress(builder: Any, vector: Any, bits: Any, pointer: Any) -> None:
    if HAS_MASKS:
        mask = builder.bitcast(builder.trunc(bits, _BITS), _MASK)
        packed = emit_call(
            builder, "llvm.x86.avx512.mask.compress.v8f64", VECTOR, vector, ZEROS, mask
        )
        emit_store(builder, packed, pointer, builder.ctpop(bits))
        return
    unused = cgutils.alloca_once(builder, VECTOR.element)
    for lane, is_set, place in _lanes(builder, bits):
        address = emit_address(
            builder, emit_after(builder, pointer, place), builder.zext(is_set, LONG)
        )
        builder.store(
            builder.extract_element(vector, lane), builder.select(is_set, address, unused)
        )


load_expanded = instruction(_expand, LANES_TYPE, POINTER, INTEGER)
"""`load_expanded(p, bits)`: load consecutive entries into the picked lanes, and 0 elsewhere."""


store_compressed = instruction(_compress, types.void, LANES_TYPE, INTEGER, POINTER)
"""`store_compressed(vector, bits, p)`: store the picked lanes as consecutive entries."""


count_bits = instruction(lambda builder, bits: builder.ctpop(bits), INTEGER, INTEGER)
