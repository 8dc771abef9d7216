"""Products, solves and factorisations of tiles that fit in the vector registers."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .simd import (
    DOUBLE,
    FLOAT,
    INT,
    INTEGER,
    LANES,
    LONG,
    POINTER,
    VECTOR,
    emit_call,
    emit_fma,
    emit_load,
    emit_splat,
    emit_store,
    instruction,
)


def _tile(vectors: int, masked: bool) -> Any:
    """`c += alpha * a @ b` for up to `LANES` rows of up to `vectors` vectors, in registers."""

    def emit(builder: Any, *args: Any) -> None:
        c, c_step, alpha, a, a_row_step, a_step, b, b_step, rows, columns, depth = args
        stop = columns if masked else LONG(vectors * LANES)
        starts = [LONG(v * LANES) for v in range(vectors)]
        zeros = VECTOR(None)
        sums = [[cgutils.alloca_once_value(builder, zeros) for _ in starts] for _ in range(LANES)]
        exists = [builder.icmp_signed("<", LONG(i), rows) for i in range(LANES)]
        # A missing row repeats the first, so that the inner loop has no branch.
        a_rows = [
            builder.select(exists[i], builder.mul(LONG(i), a_row_step), LONG(0))
            for i in range(LANES)
        ]
        with cgutils.for_range(builder, depth) as loop:
            a_column = builder.gep(a, [builder.mul(loop.index, a_step)])
            b_row = builder.gep(b, [builder.mul(loop.index, b_step)])
            right = [emit_load(builder, b_row, start, stop) for start in starts]
            for a_row, row_sums in zip(a_rows, sums, strict=True):
                left = emit_splat(builder, builder.load(builder.gep(a_column, [a_row])))
                for vector, slot in zip(right, row_sums, strict=True):
                    builder.store(emit_fma(builder, left, vector, builder.load(slot)), slot)
        scale = emit_splat(builder, alpha)
        for i, row_sums in enumerate(sums):
            with builder.if_then(exists[i], likely=True):
                c_row = builder.gep(c, [builder.mul(LONG(i), c_step)])
                for start, slot in zip(starts, row_sums, strict=True):
                    old = emit_load(builder, c_row, start, stop)
                    new = emit_fma(builder, scale, builder.load(slot), old)
                    emit_store(builder, new, c_row, start, stop)

    operands = (POINTER, INTEGER, FLOAT, POINTER, INTEGER, INTEGER, POINTER, INTEGER)
    return instruction(emit, types.void(*operands, INTEGER, INTEGER, INTEGER))


def _each_row(builder: Any, rows: Any) -> Iterator[int]:
    """Unroll a loop over up to `LANES` rows, whose body is emitted between the yields."""
    done = builder.append_basic_block()
    for i in range(LANES):
        body = builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", LONG(i), rows), body, done)
        builder.position_at_end(body)
        yield i
    builder.branch(done)
    builder.position_at_end(done)


def _substitute(builder: Any, *args: Any) -> None:
    u, u_step, u_column_step, b, b_step, rows, start, stop = args
    solved: list[Any] = []
    for i in _each_row(builder, rows):
        row = builder.gep(b, [builder.mul(LONG(i), b_step)])
        column = builder.gep(u, [builder.mul(LONG(i), u_column_step)])
        entries = [
            builder.load(builder.gep(column, [builder.mul(LONG(k), u_step)])) for k in range(i + 1)
        ]
        value = emit_load(builder, row, start, stop)
        for entry, above in zip(entries, solved, strict=False):
            value = emit_fma(builder, emit_splat(builder, builder.fneg(entry)), above, value)
        solved.append(builder.fmul(value, emit_splat(builder, entries[i])))
        emit_store(builder, solved[i], row, start, stop)


substitute_tile = instruction(
    _substitute, types.void(POINTER, INTEGER, INTEGER, POINTER, *[INTEGER] * 4)
)
"""`b = U⁻ᵀ b` for up to `LANES` rows of one vector, in registers."""


def _factor(builder: Any, a: Any, a_step: Any, rows: Any) -> None:
    lane = ir.VectorType(LONG, LANES)(list(range(LANES)))
    unscaled: list[Any] = []
    scaled: list[Any] = []
    for i in _each_row(builder, rows):
        row = builder.gep(a, [builder.mul(LONG(i), a_step)])
        value = emit_load(builder, row, LONG(0), rows)
        for above, multipliers in zip(unscaled, scaled, strict=True):
            weight = emit_splat(builder, builder.fneg(builder.extract_element(multipliers, INT(i))))
            value = emit_fma(builder, weight, above, value)
        pivot = builder.extract_element(value, INT(i))
        is_positive = builder.fcmp_ordered(">", pivot, DOUBLE(0))
        # The next row waits for this division alone, and not for the square root.
        inverse = builder.select(is_positive, builder.fdiv(DOUBLE(1), pivot), DOUBLE(0))
        is_right = builder.icmp_signed(">", lane, emit_splat(builder, LONG(i)))
        unscaled.append(builder.select(is_right, value, VECTOR(None)))
        scaled.append(builder.fmul(unscaled[i], emit_splat(builder, inverse)))
        root = emit_splat(builder, emit_call(builder, "llvm.sqrt.f64", DOUBLE, inverse))
        result = builder.select(is_right, builder.fmul(unscaled[i], root), root)
        emit_store(builder, result, row, LONG(0), rows)


factor_tile = instruction(_factor, types.void(POINTER, INTEGER, INTEGER))
"""Cholesky for up to `LANES` rows, in registers. A pivot that is not positive gives zeros."""

full_tile, wide_tile, narrow_tile = _tile(2, False), _tile(2, True), _tile(1, True)
