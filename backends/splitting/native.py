"""How this backend's kernels are compiled. Importing this module imports Numba."""

from __future__ import annotations

from typing import Any

from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from ocdsl.compiler.clock import compiling

# Sums may be reordered, but infinity keeps its meaning: it marks open bounds and hard constraints.
_FLAGS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "no_cfunc_wrapper": True}


def kernel(function: Any) -> Any:
    """A function that Python calls. Compiling it, or loading it from disk, counts as compile time."""
    dispatcher = njit(**_FLAGS, cache=True, nogil=True, _nrt=True)(function)
    dispatcher.compile = compiling()(dispatcher.compile)
    return dispatcher


inner = njit(**_FLAGS, no_cpython_wrapper=True, _nrt=False)
"""A function that only kernels call. It cannot allocate, and in return counts no references to arrays."""
inlined = njit(**_FLAGS, no_cpython_wrapper=True, _nrt=False, forceinline=True)
"""A small one that must vanish into its caller."""
pasted = njit(**_FLAGS, inline="always")
"""A function whose source is pasted into its caller's before either is optimised."""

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
    body = inner(function)

    @inner
    def dispatch(stages: Any, work: Any, *rest: Any) -> Any:
        n, width = stages.n, work.z.shape[1]
        if n == 2 and width == 3:
            return body(2, 3, stages, work, *rest)
        return body(n, width, stages, work, *rest)

    return dispatch
