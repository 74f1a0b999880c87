"""Four doubles that a Numba kernel treats as one number. Importing this module imports Numba.

Numba vectorises only long loops, and a stencil's rows have four entries. `Vector4` take ``+``, ``-`` and
``*``, also with a float on the left, and LLVM lowers them to whatever vector unit the machine has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_VECTOR = ir.VectorType(ir.DoubleType(), 4)


class Vector4(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector4")


@register_model(Vector4)
class _Vector4Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


VECTOR4 = Vector4()


def _pack(builder: Any, values: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for element, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(element))
    return vector


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def pack(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Vector4 from four floats."""
    return VECTOR4(*[types.float64] * 4), lambda context, builder, signature, values: _pack(builder, values)


@intrinsic
def element(typing_context: Any, vector: Any, index: Any) -> Any:
    """One of the four floats."""
    return types.float64(VECTOR4, types.int64), lambda context, builder, _, values: builder.extract_element(
        *values
    )


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """``array[start : start + 4]`` of a contiguous float64 array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=8)

    return VECTOR4(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, VECTOR4), generate


@intrinsic
def if_less(typing_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``then if a < b else otherwise``, element by element."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return VECTOR4(*[VECTOR4] * 4), generate


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda a, b: VECTOR4 if b == VECTOR4 and a in (VECTOR4, types.float64) else None

    @lower_builtin(operation, Vector4, Vector4)
    @lower_builtin(operation, types.float64, Vector4)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a = arguments[0] if signature.args[0] == VECTOR4 else _pack(builder, arguments[:1] * 4)
        return getattr(builder, instruction)(a, arguments[1], flags=["contract"])


for _operation, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_operation, _instruction)
