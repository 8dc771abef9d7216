"""Ascending subsets of a vector's entries, given by a bit for each: eight to a byte."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .._core.arrays import Floats
from .jit import inline, routine
from .pointers import (
    INT,
    INTEGER,
    LONG,
    POINTER,
    Pointer,
    after,
    emit_address,
    emit_after,
    emit_call,
    instruction,
)
from .simd import HAS_MASKS, LANES, LANES_TYPE, VECTOR, ZEROS, emit_store, load_whole, store_whole
from .symmetric import Upper, row
from .views import at

_BITS = ir.IntType(LANES)
_MASK = ir.VectorType(ir.IntType(1), LANES)


def _lanes(builder: Any, bits: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Each lane, whether it is set, and how many of the lower ones are."""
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
    # LLVM's own stand-in would branch on each bit. Here a dropped lane reads the first entry.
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


_expanded = instruction(_expand, LANES_TYPE, POINTER, INTEGER)
_store_compressed = instruction(_compress, types.void, LANES_TYPE, INTEGER, POINTER)
_count_set = instruction(lambda builder, bits: builder.ctpop(bits), INTEGER, INTEGER)


@inline
def _bits(subset: Pointer, start: int, stop: int) -> int:
    """Those of one vector."""
    return subset[start >> 3] >> (start & 7) & (1 << min(stop - start, LANES)) - 1


@inline
def include(subset: Pointer, i: int) -> None:
    subset[i >> 3] |= 1 << (i & 7)


@inline
def contains(subset: Pointer, i: int) -> int:
    return subset[i >> 3] >> (i & 7) & 1


@inline
def add_to_subset(part: Pointer, subset: Pointer, size: int, whole: Pointer) -> None:
    """`whole[:size][subset] += part`. The vectors are padded."""
    for j in range(0, size, LANES):
        bits = _bits(subset, j, size)
        store_whole(load_whole(whole, j) + _expanded(part, bits), whole, j)
        part = after(part, _count_set(bits))


@inline
def take_subset(whole: Pointer, subset: Pointer, size: int, part: Pointer) -> None:
    """`part = whole[:size][subset]`."""
    for j in range(0, size, LANES):
        bits = _bits(subset, j, size)
        _store_compressed(load_whole(whole, j), bits, part)
        part = after(part, _count_set(bits))


@routine
def permute(
    a: Floats, mirrored: Floats, order: Pointer, count: int, subset: Pointer, into: Floats
) -> None:
    """The upper triangle of `a[order][:, order]`, for an order whose first `count` ascend.

    `a` is padded, `mirrored` has the upper triangle of `a.T`, and `subset` is room for its bits.
    """
    size = len(a)
    for byte in range(size + 7 >> 3):
        subset[byte] = 0
    for i in range(count):
        include(subset, order[i])
    for i in range(size):
        old, target, start = order[i], at(into, i, 0), order[i] & -8
        if i < count:
            passed = i - _count_set(subset[old >> 3] & (1 << old - start) - 1)
            take_subset(
                at(a, old, start), after(subset, old >> 3), size - start, after(target, passed)
            )
        for j in range(max(i, count), size):
            target[j] = (at(a, old, order[j]) if old <= order[j] else at(mirrored, order[j], old))[
                0
            ]


@routine
def add_to_submatrix(part: Upper, subset: Pointer, a: Floats, starts: Pointer) -> None:
    """`a[subset][:, subset] += part` in the upper triangle. `starts` has room for each row."""
    count, step, first = 0, a.strides[0] >> 3, at(a, 0, 0)
    for j in range(0, len(a), LANES):
        bits, done = _bits(subset, j, len(a)), count
        for i in range(LANES):
            starts[count] = (j + i) * step
            count += bits >> i & 1
        for i in range(count if bits else 0):
            target = after(first, starts[i])
            store_whole(
                load_whole(target, j) + _expanded(after(row(part, i), done), bits), target, j
            )
