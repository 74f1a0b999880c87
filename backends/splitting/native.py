"""Unrolling the loops over a small stage. Importing this module imports Numba."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ocdsl.numerics.native.jit import reordered

SMALL = 3
"""The most variables of a stage for which the loops may be unrolled."""


@intrinsic(prefer_literal=True)
def scratch(typing_context: Any, width: Any, shared: Any) -> Any:
    """``scratch(width, shared)``: that matrix, or for a constant width a square on the stack."""

    def on_stack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, size = context.make_array(shared)(context, builder), width.literal_value
        data = cgutils.alloca_once(builder, context.get_value_type(types.float64), size=size * size)
        side, row, item = (context.get_constant(types.intp, number) for number in (size, 8 * size, 8))
        context.populate_array(
            array, data=data, shape=[side, side], strides=[row, item], itemsize=item, meminfo=None
        )
        return array._getvalue()

    def as_given(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return arguments[1]

    return shared(width, shared), on_stack if isinstance(width, types.IntegerLiteral) else as_given


def for_small_stages(function: Any) -> Any:
    """Turn ``function(n, width, stages, work, ...)`` into a function of ``(stages, work, ...)``.

    Loops over two or three numbers cost far more than their arithmetic. So for two states and one control the
    function is compiled again with constants: its loops unroll, and its `scratch` ends up in registers.
    """
    body = reordered.inner(function)

    @reordered.inner
    def dispatch(stages: Any, work: Any, *rest: Any) -> Any:
        n, width = stages.n, work.z.shape[1]
        if n == 2 and width == 3:
            return body(2, 3, stages, work, *rest)
        return body(n, width, stages, work, *rest)

    return dispatch
