"""Interpolation of tables on a `Grid`, for NumPy and for Numba kernels. Importing this imports Numba.

There are three interpolants. Each works axis by axis, and goes on linearly outside the box.

- ``order=1`` is multilinear.
- ``order=3, limited=False`` is the cubic through four nodes an axis. It is linear in the table.
- ``order=3`` is that cubic with a limit on its curvature: none if the stencil's two second differences
  differ in sign, and else at most twice the smaller. It is exact for quadratics and as accurate as
  the cubic away from inflections, and it does not oscillate next to a kink or a jump.

Tables are flat, contiguous and finite. From Python, call `interpolate_rows`. In a kernel::

    stencils = make_stencil(grid, order=3)          # in Python, one for each thread
    value = interpolate(stencils[0], table, x)      # in the kernel
    value = interpolate_with_gradient(stencils[0], table, x, gradient)

No index ever leaves a table of `grid.size` entries, whatever x holds; a NaN in x gives NaN.
"""

from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import fused
from ocdsl.numerics.native.simd import element, if_less, load, pack, store

from .grid import MAX_AXES, Grid

_LIMIT = 2.0  # the largest factor that keeps monotone data monotone
_ROWS = 4 ** (MAX_AXES - 2)
_AXIS = np.dtype(
    [
        *((name, "f8") for name in ("lower", "spacing", "per_length")),
        *((name, "i8") for name in ("count", "stride", "periodic")),
        # The rest is scratch: where the last point fell on this axis.
        ("cell", "i8"),  # which of the stencil's three cells holds it; 1 except at an edge
        ("fraction", "f8"),
        ("bend", "f8"),  # the factor of the curvature; zero outside the box
        ("lean", "f8"),  # the weight of the right second difference against the left
        ("offsets", "i8", (4,)),
    ],
    align=True,
)
STENCIL = np.dtype(
    [
        *((name, "i8") for name in ("ndim", "cubic", "limited", "monotone")),
        ("axes", _AXIS, (MAX_AXES,)),
        ("rows", "i8", (_ROWS,)),
        ("values", "f8", (4 * _ROWS,)),
        ("slopes", "f8", (MAX_AXES - 1, 4 * _ROWS)),
    ],
    align=True,
)
"""A grid and the scratch space to interpolate on it. A record reaches a kernel as a single pointer."""


def make_stencil(grid: Grid, order: int, limited: bool = True, monotone: bool = False) -> Array:
    """An array of one `STENCIL`. Kernels write to it, so threads must not share it.

    A `monotone` cubic also stays between the two nodes of its cell, at the price of flattening extrema.
    """
    stencils = np.zeros(1, STENCIL)
    stencils["monotone"] = monotone
    stencils["ndim"], stencils["cubic"], stencils["limited"] = grid.ndim, order > 1, limited
    axes = stencils["axes"][0, : grid.ndim]
    axes["lower"], axes["spacing"], axes["per_length"] = grid.lower, grid.spacing, 1 / grid.spacing
    axes["count"], axes["periodic"] = grid.shape, grid.periodic
    axes["stride"] = grid.size // np.cumprod(grid.shape)
    return stencils


def interpolate_rows(
    grid: Grid, table: Array, x: Array, order: int, limited: bool = True, gradients: Array | None = None
) -> Array:
    """The interpolant at each row of x. A contiguous `gradients` of the shape of x is filled too."""
    table, x = np.ascontiguousarray(table, dtype=float).ravel(), np.ascontiguousarray(x, dtype=float)
    if table.size != grid.size or x.shape[1:] != (grid.ndim,):
        raise ValueError(f"a table of {table.size} and points of shape {x.shape} do not fit {grid.shape}")
    if gradients is not None and gradients.shape != x.shape:
        raise ValueError(f"gradients must have the shape {x.shape}")
    values, stencils = np.empty(len(x)), make_stencil(grid, order, limited)
    if gradients is None:
        _rows(stencils, table, x, values)
    else:
        _rows_with_gradients(stencils, table, x, values, gradients)
    return values


@fused.kernel
def _rows(stencils: Array, table: Array, x: Array, values: Array) -> None:
    for k in range(len(x)):
        values[k] = interpolate(stencils[0], table, x[k])


@fused.kernel
def _rows_with_gradients(stencils: Array, table: Array, x: Array, values: Array, gradients: Array) -> None:
    for k in range(len(x)):
        values[k] = interpolate_with_gradient(stencils[0], table, x[k], gradients[k])


@fused.inlined
def _locate(stencil: Any, x: Array) -> int:
    """Place x on each axis. Lists in `stencil.rows` the offsets over all but the last two; counts them."""
    rows, total = stencil.rows, 1
    rows[0] = 0
    for i in range(stencil.ndim):
        axis = stencil.axes[i]
        count, stride, place = axis.count, axis.stride, (x[i] - axis.lower) * axis.per_length
        if axis.periodic:
            place -= count * np.floor(place / count)
        if 1 <= place < count - 2:
            node = int(place)
            s, axis.cell = place - node, 1
            axis.lean = (1 + s) * (1 / 3)
            for k in range(4):
                axis.offsets[k] = (node - 1 + k) * stride
        else:
            node = int(min(place, count - 2.0 + axis.periodic)) if place > 0 else 0
            first = node - 1 if axis.periodic else max(0, min(node - 1, count - 4))
            s, axis.cell = place - node, node - first
            # The cubic's weights are negative in an edge cell, which the limiter cannot use.
            edge = axis.cell != 1 and stencil.limited
            axis.lean = 0.5 * axis.cell if edge else (s + 3 * axis.cell - 2) * (1 / 3)
            for k in range(4):
                axis.offsets[k] = (
                    first + k + count * (first + k < 0) - count * (first + k >= count)
                ) * stride
        axis.fraction, axis.bend = s, min(0.0, 0.5 * s * (s - 1)) * stencil.cubic
        if i + 2 < stencil.ndim:
            for row in range(total - 1, -1, -1):
                start = rows[row]
                for k in range(4):
                    rows[4 * row + k] = start + axis.offsets[k]
            total *= 4
    return total


@fused.inlined
def _line(table: Array, start: int, last: Any) -> Any:
    """Four neighbours along the last axis. They are adjacent in memory unless the axis wraps there."""
    at = last.offsets
    if at[3] > at[0]:
        return load(table, start + at[0])
    return pack(table[start + at[0]], table[start + at[1]], table[start + at[2]], table[start + at[3]])


@fused.inlined
def _spread(vector: Any) -> tuple[Any, Any, Any, Any]:
    a, b, c, d = element(vector, 0), element(vector, 1), element(vector, 2), element(vector, 3)
    return pack(a, a, a, a), pack(b, b, b, b), pack(c, c, c, c), pack(d, d, d, d)


@fused.inlined
def _four(values: Array, k: int) -> tuple[Any, Any, Any, Any]:
    return load(values, 16 * k), load(values, 16 * k + 4), load(values, 16 * k + 8), load(values, 16 * k + 12)


@fused.inlined
def _read(stencil: Any, table: Array, i: int, k: int) -> tuple[Any, Any, Any, Any]:
    """The data of blend k on axis i. All axes but the last are reduced first, four lines at a time."""
    last = stencil.axes[stencil.ndim - 1]
    if i == stencil.ndim - 2:
        row, at = stencil.rows[k], stencil.axes[i].offsets
        a, b = _line(table, row + at[0], last), _line(table, row + at[1], last)
        return a, b, _line(table, row + at[2], last), _line(table, row + at[3], last)
    return _four(stencil.values, k)


@fused.inlined
def _blend(stencil: Any, axis: Any, data: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any]:
    """The cubic on one axis: its value, its slope, and its weights on the cell's rise and the two bends."""
    a, b, c, d = data
    left, right, lean, s, bend = (a - b) + (c - b), (b - c) + (d - c), axis.lean, axis.fraction, axis.bend
    zero, one = pack(0.0, 0.0, 0.0, 0.0), pack(1.0, 1.0, 1.0, 1.0)
    curvature, by_left, by_right = left + lean * (right - left), (1 - lean) * one, lean * one
    by_fraction = (0.0 if stencil.limited and axis.cell != 1 else 1 / 3) * (right - left)
    if stencil.limited:
        factor = if_less(zero, left * right, _LIMIT * one, zero)
        on_left = if_less(left * left, right * right, factor, zero)
        limit = factor * if_less(left * left, right * right, left, right)
        allowed, wanted = limit * limit, curvature * curvature
        by_left = if_less(allowed, wanted, on_left, by_left)
        by_right = if_less(allowed, wanted, factor - on_left, by_right)
        by_fraction = if_less(allowed, wanted, zero, by_fraction)
        curvature = if_less(allowed, wanted, limit, curvature)
    start, end = (b, c) if axis.cell == 1 else (a, b) if axis.cell == 0 else (c, d)
    by_rise = zero
    if stencil.monotone:
        factor = if_less(zero, curvature * (end - start), 2.0 * one, -2.0 * one)
        limit = factor * (end - start)
        allowed, wanted = limit * limit, curvature * curvature
        by_left, by_right = if_less(allowed, wanted, zero, by_left), if_less(allowed, wanted, zero, by_right)
        by_rise, by_fraction = (
            if_less(allowed, wanted, factor, zero),
            if_less(allowed, wanted, zero, by_fraction),
        )
        curvature = if_less(allowed, wanted, limit, curvature)
    tilt = (s - 0.5) * stencil.cubic if -1e-9 <= s <= 1 + 1e-9 else 0.0
    slope = axis.per_length * (end - start + tilt * curvature + bend * by_fraction)
    weights = s + bend * by_rise, bend * by_left, bend * by_right
    return start + s * (end - start) + bend * curvature, slope, weights


@fused.inlined
def _carry(axis: Any, data: tuple[Any, Any, Any, Any], weights: tuple[Any, Any, Any]) -> Any:
    """The chain rule through one blend, for the slopes along an axis that is already reduced."""
    a, b, c, d = data
    start, end = (b, c) if axis.cell == 1 else (a, b) if axis.cell == 0 else (c, d)
    return (
        start + weights[0] * (end - start) + weights[1] * (a - b + (c - b)) + weights[2] * (b - c + (d - c))
    )


@fused.inner
def interpolate(stencil: Any, table: Array, x: Array) -> float:
    """The interpolant of a table at one point."""
    total, last = _locate(stencil, x), stencil.axes[stencil.ndim - 1]
    line = _line(table, 0, last)  # the answer for one axis; with more, the loop replaces it
    for i in range(stencil.ndim - 2, -1, -1):
        for k in range(total):
            line = _blend(stencil, stencil.axes[i], _read(stencil, table, i, k))[0]
            store(stencil.values, 4 * k, line)
        total >>= 2
    return element(_blend(stencil, last, _spread(line))[0], 0)


@fused.inner
def interpolate_with_gradient(stencil: Any, table: Array, x: Array, gradient: Array) -> float:
    """The same value as `interpolate`. Its exact gradient is written to `gradient`."""
    total, last, slopes = _locate(stencil, x), stencil.axes[stencil.ndim - 1], stencil.slopes
    line = _line(table, 0, last)
    for i in range(stencil.ndim - 2, -1, -1):
        axis = stencil.axes[i]
        for k in range(total):
            line, slope, weights = _blend(stencil, axis, _read(stencil, table, i, k))
            store(stencil.values, 4 * k, line)
            store(slopes[i], 4 * k, slope)
            for done in range(i + 1, stencil.ndim - 1):
                store(slopes[done], 4 * k, _carry(axis, _four(slopes[done], k), weights))
        total >>= 2
    value, slope, weights = _blend(stencil, last, _spread(line))
    gradient[stencil.ndim - 1] = element(slope, 0)
    for done in range(stencil.ndim - 1):
        gradient[done] = element(_carry(last, _spread(load(slopes[done], 0)), weights), 0)
    return element(value, 0)
