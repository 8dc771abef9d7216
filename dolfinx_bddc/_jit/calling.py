"""Calling a compiled kernel from Python, with one 64-bit word for each array or number passed.

Numba's own wrapper unpacks nested tuples with code that is slower to compile than most kernels, and
takes a quarter of a second to load. An array's word is the address of its NumPy object, from which
the kernel's entry reads the data pointer, the shape and the strides.
"""

import ctypes
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import types

from .pointers import DOUBLE, INT, LONG

_Entry = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.POINTER(ctypes.c_double))
_NUMBERS: dict[type, tuple[str, types.Type]] = {
    **dict.fromkeys((bool, np.bool_), ("?7x", types.boolean)),
    **dict.fromkeys((int, np.int32, np.int64), ("q", types.int64)),
    **dict.fromkeys((float, np.float64), ("d", types.float64)),
}
_RESULTS: dict[str, Callable[[float], Any]] = {
    "none": lambda _: None,
    "int64": int,
    "float64": float,
}


def flatten(arguments: tuple, kinds: list, words: list) -> None:
    """Append the arguments' words to `words`, and what identifies their signature to `kinds`."""
    for item in arguments:
        kind = type(item)
        if kind is np.ndarray:
            kinds += item.dtype, item.ndim, item.flags.c_contiguous
            words.append(id(item))
        elif item is None:
            kinds.append(None)
        elif issubclass(kind, tuple):
            kinds += kind, len(item)
            flatten(item, kinds, words)
        else:
            kinds.append(_NUMBERS[kind][0])
            words.append(item)


def type_of(item: Any) -> types.Type:
    """Numba's type for an argument."""
    if isinstance(item, np.ndarray):
        layout = "C" if item.flags.c_contiguous else "A"
        return types.Array(numba.from_dtype(item.dtype), item.ndim, layout)
    if isinstance(item, tuple):
        return types.BaseTuple.from_types([type_of(part) for part in item], type(item))
    return types.none if item is None else _NUMBERS[type(item)][1]


def caller(address: int, words: Sequence, result: str) -> Callable[[Sequence], Any]:
    """Wrap the entry at `address` as a Python function of a list of words like `words`.

    The call releases Python's global lock.
    """
    entry, convert = _Entry(address), _RESULTS[result]
    pack = struct.Struct("".join(_NUMBERS[type(word)][0] for word in words)).pack

    def call(words: Sequence) -> Any:
        returned = ctypes.c_double()
        if entry(pack(*words), returned):
            raise IndexError("A kernel went out of bounds.")
        return convert(returned.value)

    return call


def entry_to(compiled: Any, symbol: str) -> Any:
    """Build a library with a C entry that unpacks the words and calls a compiled function.

    The entry is `int symbol(const int64_t *words, double *result)`, and returns 1 after an error.
    """
    context, described = compiled.target_context, compiled.fndesc
    library = context.codegen().create_library(symbol)
    library.enable_object_caching()
    module = library.create_ir_module(symbol)
    signature = ir.FunctionType(INT, [LONG.as_pointer(), DOUBLE.as_pointer()])
    entry = ir.Function(module, signature, symbol)
    entry.attributes.add("noinline")
    entry.attributes.add("optnone")
    builder, places = ir.IRBuilder(entry.append_basic_block()), iter(range(2**31))

    def read(kind: types.Type) -> Any:
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, [read(part) for part in kind])
        if kind == types.none:
            return context.get_dummy_value()
        word = _word(builder, entry.args[0], next(places))
        if isinstance(kind, types.Array):
            return _array(context, builder, kind, word)
        convert = builder.trunc if kind == types.boolean else builder.bitcast
        return convert(word, context.get_value_type(kind))

    status, returned = context.call_conv.call_function(
        builder,
        context.declare_function(module, described),
        described.restype,
        described.argtypes,
        [read(kind) for kind in described.argtypes],
    )
    if described.restype != types.none:
        builder.store(
            context.cast(builder, returned, described.restype, types.float64), entry.args[1]
        )
    builder.ret(builder.zext(status.is_error, INT))
    library.add_ir_module(module)
    library.finalize()
    return library


def _word(builder: Any, start: Any, place: int) -> Any:
    """Emit a load of word number `place` from `start`, which is a pointer or an integer address."""
    if start.type == LONG:
        start = builder.inttoptr(start, LONG.as_pointer())
    return builder.load(builder.gep(start, [LONG(place)]))


def _array(context: Any, builder: Any, kind: types.Array, address: Any) -> Any:
    """Emit code that makes a numba array from the NumPy object at `address`.

    It reads only the start of NumPy's C struct, which is the same in all its versions.
    """
    header = object.__basicsize__ // 8
    data, shape, strides = (_word(builder, address, header + place) for place in (0, 2, 3))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=builder.inttoptr(data, array.data.type),
        shape=[_word(builder, shape, axis) for axis in range(kind.ndim)],
        strides=[_word(builder, strides, axis) for axis in range(kind.ndim)],
        itemsize=LONG(context.get_abi_sizeof(context.get_data_type(kind.dtype))),
        meminfo=None,
    )
    return array._getvalue()
