"""Four doubles that a Numba kernel treats as one number. Importing this module imports Numba.

Numba vectorises only long loops, and a stencil's rows have four entries. `Lanes` take ``+``, ``-`` and
``*``, also with a float on the left, and LLVM lowers them to whatever vector unit the machine has.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_VECTOR = ir.VectorType(ir.DoubleType(), 4)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


LANES = Lanes()


def _pack(builder: Any, values: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def pack(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Lanes from four floats."""
    return LANES(*[types.float64] * 4), lambda context, builder, signature, values: _pack(builder, values)


@intrinsic
def lane(typing_context: Any, lanes: Any, index: Any) -> Any:
    """One of the four floats."""
    return types.float64(LANES, types.int64), lambda context, builder, _, values: builder.extract_element(
        *values
    )


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """``array[start : start + 4]`` of a contiguous float64 array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8)

    return LANES(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, LANES), generate


@intrinsic
def if_less(typing_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a < b else otherwise``, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return LANES(*[LANES] * 4), generate


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda a, b: LANES if b == LANES and a in (LANES, types.float64) else None

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, types.float64, Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a = arguments[0] if signature.args[0] == LANES else _pack(builder, arguments[:1] * 4)
        return getattr(builder, instruction)(a, arguments[1], flags=["contract"])


for _operation, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_operation, _instruction)
