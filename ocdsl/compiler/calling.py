"""Calling `Native` code from a Numba kernel. Importing this module imports Numba."""

from __future__ import annotations

import threading
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic

from .clock import compiling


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


class _CompileTimer(event.Listener):
    """Counts the time that Numba takes to compile a kernel, or to load it from disk, as compile time."""

    def __init__(self) -> None:
        self._open = threading.local()

    def on_start(self, started: Any) -> None:
        timer = compiling()
        timer.__enter__()
        vars(self._open).setdefault("timers", []).append(timer)

    def on_end(self, ended: Any) -> None:
        if timers := vars(self._open).get("timers"):
            timers.pop().__exit__(None, None, None)


event.register("numba:compiler_lock", _CompileTimer())
