"""How this backend's kernels are compiled. Importing this module imports Numba."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

# Sums may be reordered, but infinity keeps its meaning: it marks open bounds and hard constraints.
_FLAGS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "no_cfunc_wrapper": True}

kernel = njit(**_FLAGS, cache=True, nogil=True, _nrt=True)
"""A function that Python calls."""
inner = njit(**_FLAGS, no_cpython_wrapper=True, _nrt=False)
"""A function that only kernels call. It cannot allocate, and in return counts no references to arrays."""
inlined = njit(**_FLAGS, no_cpython_wrapper=True, _nrt=False, forceinline=True)

SMALL = 4
"""The most variables of a stage for which the loops may be unrolled."""


@intrinsic
def _on_stack(typing_context: Any) -> Any:
    """A square array of the side `SMALL` in the caller's frame."""
    kind = types.Array(types.float64, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        data = cgutils.alloca_once(builder, context.get_value_type(types.float64), size=SMALL * SMALL)
        side, row, item = (context.get_constant(types.intp, size) for size in (SMALL, 8 * SMALL, 8))
        context.populate_array(array, data=data, shape=[side, side], strides=[row, item], itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(), generate


def for_small_stages(function: Any) -> Any:
    """Turn ``function(n, width, square, vectors, stages, work, ...)`` into one of ``(stages, work, ...)``.

    Loops over two or three numbers cost far more than their arithmetic. So for the commonest small sizes the
    function is inlined with constants, and its scratch space is on the stack and ends up in registers.
    """
    body = inlined(function)

    @inner
    def dispatch(stages: Any, work: Any, *rest: Any) -> Any:
        n, width = stages.n, work.z.shape[1]
        two, three, four = np.int64(2), np.int64(3), np.int64(4)
        square, vectors = _on_stack(), _on_stack()
        if n == two and width == three:
            return body(two, three, square, vectors, stages, work, *rest)
        if n == three and width == four:
            return body(three, four, square, vectors, stages, work, *rest)
        return body(n, width, work.square, work.vectors, stages, work, *rest)

    return dispatch
