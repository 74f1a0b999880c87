"""Calling `Native` code from a Numba kernel. Importing this module imports Numba."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def call(typing_context: Any, address: Any, inputs: Any, outputs: Any) -> Any:
    """``call(native.address, inputs, outputs)``, on contiguous float64 arrays that are long enough."""
    for array in (inputs, outputs):
        if not (isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"):
            return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        function = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(types.int64, inputs, outputs), generate
