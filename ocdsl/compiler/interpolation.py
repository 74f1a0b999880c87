"""Interpolation of tables on a `Grid`, for NumPy and for Numba kernels. Importing this imports Numba.

There are three interpolants. Each works axis by axis, and goes on linearly outside the box.

- ``order=1`` is multilinear.
- ``order=3, limited=False`` is the cubic through four nodes an axis. It is linear in the table.
- ``order=3`` takes a harmonic mean of the cubic's two second differences in place of their average
  (the PPH reconstruction of Amat, Donat, Liandrat and Trillo). It is exact for quadratics and as accurate
  as the cubic away from inflections, and it does not oscillate next to a kink or a jump.

Tables are flat, contiguous and finite. From Python, call `interpolate_rows`. In a kernel::

    stencils = make_stencil(grid, order=3)          # in Python, one for each thread
    value = interpolate(stencils[0], table, x)      # in the kernel
    value = interpolate_with_gradient(stencils[0], table, x, gradient)

No index ever leaves a table of `grid.size` entries, whatever x holds; a NaN in x gives NaN.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from .grid import MAX_AXES, Grid
from .problem import Array

kernel = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"}, _nrt=False)
"""The decorator for code that allocates nothing. Without reference counts, threads do not contend."""

_ROWS = 4 ** (MAX_AXES - 1)
_AXIS = np.dtype(
    [
        *((name, "f8") for name in ("lower", "spacing", "per_length")),
        *((name, "i8") for name in ("count", "stride", "periodic")),
        # The rest is scratch: where the last point fell on this axis.
        ("cell", "i8"),  # which of the stencil's cells holds it; 1 unless a cubic is at an edge
        ("fraction", "f8"),
        ("bend", "f8"),  # the factor of the second difference; zero outside the box
        ("lean", "f8"),  # the weight of the right second difference against the left
        ("offsets", "i8", (4,)),
    ],
    align=True,
)
STENCIL = np.dtype(
    [
        *((name, "i8") for name in ("ndim", "width", "limited")),
        ("axes", _AXIS, (MAX_AXES,)),
        ("rows", "i8", (_ROWS,)),
        ("values", "f8", (_ROWS,)),
        ("slopes", "f8", (_ROWS, MAX_AXES)),
    ],
    align=True,
)
"""A grid and the scratch space to interpolate on it. A record reaches a kernel as a single pointer."""


def make_stencil(grid: Grid, order: int, limited: bool = True) -> Array:
    """An array of one `STENCIL`. Kernels write to it, so threads must not share it."""
    stencils = np.zeros(1, STENCIL)
    stencils["ndim"], stencils["width"], stencils["limited"] = grid.ndim, 2 if order == 1 else 4, limited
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
    values = np.empty(len(x))
    _rows(make_stencil(grid, order, limited), table, x, values, x[:0] if gradients is None else gradients)
    return values


@kernel
def _rows(stencils: Array, table: Array, x: Array, values: Array, gradients: Array) -> None:
    for k in range(len(x)):
        if len(gradients):
            values[k] = interpolate_with_gradient(stencils[0], table, x[k], gradients[k])
        else:
            values[k] = interpolate(stencils[0], table, x[k])


@kernel
def locate(stencil: Any, x: Array) -> int:
    """Place x on each axis. Lists in `stencil.rows` where its rows along the last axis start; counts them."""
    width, rows = stencil.width, stencil.rows
    rows[0], total = 0, 1
    for i in range(stencil.ndim):
        axis = stencil.axes[i]
        count = axis.count
        place = (x[i] - axis.lower) * axis.per_length
        if axis.periodic:
            place -= count * np.floor(place / count)
        cells = count - 1 + axis.periodic
        node = int(min(place, cells - 1.0)) if place > 0 else 0
        s = place - node
        first = node - width // 2 + 1
        if not axis.periodic:
            first = max(0, min(first, count - width))
        axis.cell, axis.fraction = node - first, s
        axis.bend = min(0.0, 0.5 * s * (s - 1))
        axis.lean = (s + axis.cell * 3 - 2) * (1 / 3)
        if axis.cell != 1 and stencil.limited:  # the cubic's weights are negative in an edge cell
            axis.lean = 0.25 + 0.25 * axis.cell
        for k in range(4):
            index = first + k
            axis.offsets[k] = (index + count if index < 0 else index - count * (index >= count)) * axis.stride
        if i + 1 < stencil.ndim:
            for row in range(total - 1, -1, -1):
                start = rows[row]
                if width == 2:
                    rows[2 * row], rows[2 * row + 1] = start + axis.offsets[0], start + axis.offsets[1]
                else:
                    for k in range(4):
                        rows[4 * row + k] = start + axis.offsets[k]
            total *= width
    return total


@kernel
def _blend(axis: Any, limited: int, a: float, b: float, c: float, d: float) -> tuple[float, ...]:
    """The cubic on one axis: its value, its slope, and its derivatives by the two second differences."""
    left, right, lean = a - 2 * b + c, b - 2 * c + d, axis.lean
    second, by_left, by_right, by_lean = left + lean * (right - left), 1 - lean, lean, right - left
    if limited:
        product = left * right
        scale = 1 / (right + lean * (left - right)) if product > 1e-280 else 0.0
        second = product * scale
        by_left, by_right = by_left * (right * scale) ** 2, by_right * (left * scale) ** 2
        by_lean = by_lean * second * scale if axis.cell == 1 else 0.0
    start, end = (b, c) if axis.cell == 1 else (a, b) if axis.cell == 0 else (c, d)
    s, bend = axis.fraction, axis.bend
    slope = end - start + bend * by_lean * (1 / 3) + ((s - 0.5) * second if -1e-9 <= s <= 1 + 1e-9 else 0.0)
    return start + s * (end - start) + bend * second, slope * axis.per_length, bend * by_left, bend * by_right


@kernel
def interpolate(stencil: Any, table: Array, x: Array) -> float:
    """The interpolant of a table at one point."""
    total = locate(stencil, x)
    values, rows, limited = stencil.values, stencil.rows, stencil.limited
    axis = stencil.axes[stencil.ndim - 1]
    a, b, c, d = axis.offsets[0], axis.offsets[1], axis.offsets[2], axis.offsets[3]
    if stencil.width == 2:
        for k in range(total):
            values[k] = table[rows[k] + a] + axis.fraction * (table[rows[k] + b] - table[rows[k] + a])
        for i in range(stencil.ndim - 2, -1, -1):
            total //= 2
            for k in range(total):
                values[k] = values[2 * k] + stencil.axes[i].fraction * (values[2 * k + 1] - values[2 * k])
        return values[0]
    for k in range(total):
        row = rows[k]
        values[k] = _blend(axis, limited, table[row + a], table[row + b], table[row + c], table[row + d])[0]
    for i in range(stencil.ndim - 2, -1, -1):
        total //= 4
        for k in range(total):
            j = 4 * k
            values[k] = _blend(
                stencil.axes[i], limited, values[j], values[j + 1], values[j + 2], values[j + 3]
            )[0]
    return values[0]


@kernel
def interpolate_with_gradient(stencil: Any, table: Array, x: Array, gradient: Array) -> float:
    """The same value as `interpolate`. Its exact gradient is written to `gradient`."""
    total, last, width = locate(stencil, x), stencil.ndim - 1, stencil.width
    values, slopes = stencil.values, stencil.slopes
    for i in range(last, -1, -1):
        axis = stencil.axes[i]
        s = axis.fraction
        for k in range(total):
            j = width * k
            if i == last:
                row, at = stencil.rows[k], axis.offsets
                a, b, c, d = table[row + at[0]], table[row + at[1]], table[row + at[2]], table[row + at[3]]
            else:
                a, b, c, d = values[j], values[j + 1], values[j + 2], values[j + 3]
            if width == 2:
                value, slope, by_left, by_right = a + s * (b - a), (b - a) * axis.per_length, 0.0, 0.0
            else:
                value, slope, by_left, by_right = _blend(axis, stencil.limited, a, b, c, d)
            for done in range(i + 1, last + 1):  # the chain rule, for the axes already reduced
                start, end = slopes[j + axis.cell, done], slopes[j + axis.cell + 1, done]
                carried = start + s * (end - start)
                if width == 4:
                    a, b, c, d = (
                        slopes[j, done],
                        slopes[j + 1, done],
                        slopes[j + 2, done],
                        slopes[j + 3, done],
                    )
                    carried += by_left * (a - 2 * b + c) + by_right * (b - 2 * c + d)
                slopes[k, done] = carried
            values[k], slopes[k, i] = value, slope
        total //= width
    for i in range(last + 1):
        gradient[i] = slopes[0, i]
    return values[0]
