"""Calling a UFCx kernel of the user's form from one of ours, by its address."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .pointers import ANY, INTEGER, emit_address, instruction


def _emit_tabulate(builder: Any, address: Any, *pointers: Any) -> None:
    """Emit a call of the UFCx kernel at `address`.

    A null pointer is passed as custom data. DOLFINx 0.9's kernels take none, and so ignore it.
    """
    arguments = [*(emit_address(builder, p, 0) for p in pointers), cgutils.voidptr_t(None)]
    function = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(address, function.as_pointer()), arguments)


tabulate_tensor = instruction(_emit_tabulate, types.void, INTEGER, *[ANY] * 6)
"""Call a UFCx kernel, which adds an element's tensor to `a`.

The arguments are `(address, a, coefficients, constants, coordinates, facet, permutation)`.
"""
