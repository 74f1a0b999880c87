"""The function of the control that is minimised at one point: a step, and the table where it arrives.

Throughout, s is a `WORKSPACE`, `stencil` interpolates on the grid, and `inputs` is (t, h, x, u, constants).
"""

import math
from typing import Any

from ocdsl.arrays import Array
from ocdsl.numerics.grids.interpolation import interpolate, interpolate_with_gradient
from ocdsl.numerics.native.calling import call
from ocdsl.numerics.native.jit import fused

from .workspace import ARRIVAL, D_ARRIVAL, D_FLOOR, D_GAIN, D_WEIGHT, FLOOR, GAIN, WEIGHT

_BLOWN_UP = 100.0  # widths of the domain; a step that goes further has no value


@fused.pasted  # as a function, it would be compiled for each row
def derivative(s: Any, move: Array, row: int, control: int) -> float:
    """One entry of what the gradient code appended to a move."""
    return move[ARRIVAL + s.states + row * s.controls + control]


@fused.inlined
def _arrive(s: Any) -> tuple[float, float]:
    """Put the arrival in s.y, inside the grid, and in s.beyond, as far outside as a table may go on.

    Returns the least that leaving the grid adds to the table, and how much more it may add. On a patch,
    the first is the table's value itself.
    """
    value, leeway = s.here if s.patch else 0.0, 0.0
    for i in range(s.states):
        y = s.move[ARRIVAL + i]
        s.y[i] = s.beyond[i] = min(max(y, s.domain_lower[i]), s.domain_upper[i])
        if s.patch:
            value += (y - s.x[i]) * (s.ahead[i] if y > s.x[i] else s.behind[i])
        elif y != s.y[i]:  # also if it is not a number, which then spoils the move
            # A step that blows up must not pay: the table goes on for a quarter of its width at most.
            width, distance = s.domain_upper[i] - s.domain_lower[i], abs(y - s.y[i])
            near = min(distance, 0.25 * width)
            s.beyond[i] += math.copysign(near, y - s.y[i])
            value += max(s.least_outside[i] * distance, s.least_outside[i] * near)
            # Further out, a penalty must not level off, and an unbounded control may gain quadratically.
            value += s.most_outside[i] * (distance - near) * (1 + ((distance - near) / width) ** 2)
            value += 0.0 if distance < _BLOWN_UP * width else math.inf
            leeway += (s.most_outside[i] - s.least_outside[i]) * near
    return value, leeway


@fused.inlined
def total(move: Array, ahead: float) -> float:
    """The objective, given the table's value at the arrival."""
    value = move[GAIN] + max(move[FLOOR], move[WEIGHT] * ahead)
    return value if abs(value) + abs(ahead) < math.inf else math.inf


@fused.inlined
def partial(s: Any, move: Array, ahead: float, j: int) -> float:
    """The objective's derivative by one control, given the table's gradient in `s.table_gradient`."""
    slope = derivative(s, move, D_FLOOR, j)
    if move[WEIGHT] * ahead >= move[FLOOR]:
        slope = derivative(s, move, D_WEIGHT, j) * ahead
        for i in range(s.states):
            slope += move[WEIGHT] * s.table_gradient[i] * derivative(s, move, D_ARRIVAL + i, j)
    return slope + derivative(s, move, D_GAIN, j)


@fused.inner
def evaluate(s: Any, stencil: Any, table: Array, inputs: Array, u: Array) -> float:
    """The objective at u; infinite where the model is not a number."""
    for j in range(s.controls):
        inputs[2 + s.states + j] = u[j]
    call(s.step, inputs, s.move)
    ahead, leeway = _arrive(s)
    if s.move[WEIGHT] != 0 and not s.patch:
        ahead += interpolate(stencil, table, s.y)
        if leeway > 0:
            ahead = min(max(ahead, interpolate(stencil, table, s.beyond)), ahead + leeway)
    return total(s.move, ahead)


@fused.inner
def evaluate_with_gradient(s: Any, stencil: Any, table: Array, inputs: Array, u: Array) -> float:
    """The objective at u. The gradient of all but its terms in |u| goes to `s.trial_gradient`."""
    for j in range(s.controls):
        inputs[2 + s.states + j] = u[j]
    call(s.gradient, inputs, s.move)
    (ahead, leeway), weight, extended = _arrive(s), s.move[WEIGHT], -math.inf
    if weight != 0 and not s.patch:
        ahead += interpolate_with_gradient(stencil, table, s.y, s.table_gradient)
        if leeway > 0:
            extended = interpolate_with_gradient(stencil, table, s.beyond, s.outer_gradient)
    for i in range(s.states):
        y = s.move[ARRIVAL + i]
        if weight == 0:
            s.table_gradient[i] = 0.0
        elif s.patch:
            s.table_gradient[i] = s.ahead[i] if y > s.x[i] else s.behind[i]
        elif ahead < extended < ahead + leeway:
            s.table_gradient[i] = s.outer_gradient[i]
        elif y != s.y[i]:
            outward = s.most_outside[i] if extended > ahead else s.least_outside[i]
            s.table_gradient[i] = outward if y > s.y[i] else -outward
    ahead = min(max(ahead, extended), ahead + leeway)
    for j in range(s.controls):
        s.trial_gradient[j] = partial(s, s.move, ahead, j)
    return total(s.move, ahead)
