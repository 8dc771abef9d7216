"""Calling a UFCx kernel of the user's form from one of ours, by its address."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .pointers import ANY, INTEGER, emit_address, instruction


def _emit_tabulate(builder: Any, address: Any, *pointers: Any) -> None:
    """With no custom data, which the kernels of DOLFINx 0.9 do not take and so ignore."""
    arguments = [*(emit_address(builder, p, 0) for p in pointers), cgutils.voidptr_t(None)]
    function = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(address, function.as_pointer()), arguments)


tabulate_tensor = instruction(_emit_tabulate, types.void, INTEGER, *[ANY] * 6)
"""`tabulate_tensor(address, a, coefficients, constants, coordinates, facet, permutation)`."""
