"""A short cut for the nodes whose control stays at the corner of its box, as most of a bang-bang law's do.

It makes the same tests as `sweep`. But one evaluation is a long chain of dependent instructions, and the
processor overlaps those only if each link is taken for several nodes in turn.
"""

import math
from typing import Any

from ocdsl.arrays import Array
from ocdsl.numerics.grids.interpolation import interpolate, interpolate_with_gradient
from ocdsl.numerics.native.calling import call
from ocdsl.numerics.native.jit import fused

from .objective import derivative, partial, total
from .sweep import place
from .workspace import ARRIVAL, GAIN, L1_WEIGHT

BLOCK = 32  # nodes; enough to fill the processor's pipeline


@fused.kernel
def keep_corners(
    workspaces: Array,
    stencils: Array,
    table: Array,
    inputs: Array,
    alternatives: Array,
    first_node: int,
    linear: Array,
    controls: Array,
    values: Array,
    moves: Array,
    block: Array,
) -> None:
    """Give a node its value if its control is pressed into a corner and no other seed is better; else NaN.

    `block` is scratch of the shape (BLOCK, 1 + alternatives, results of the gradient code).
    """
    s, stencil = workspaces[0], stencils[0]
    for first in range(0, len(values), BLOCK):
        rows = range(first, min(first + BLOCK, len(values)))
        for k in rows:
            place(s, stencil, inputs, first_node + k, controls, k)
            cornered = not (len(linear) and linear[k])
            for j in range(s.controls):
                u = inputs[2 + s.states + j] = controls[k, j]
                cornered = cornered and (u == s.lower[j] or u == s.upper[j])
            values[k] = 0.0 if cornered else math.nan
            if cornered:
                call(s.gradient, inputs, block[k - first, 0])
                _try_alternatives(s, inputs, alternatives, controls[k], block[k - first])
        for k in rows:
            if values[k] == 0:
                values[k] = _pressed_value(s, stencil, table, controls[k], block[k - first, 0])
        for k in rows:
            for index in range(1, 1 + len(alternatives)):
                move = block[k - first, index]
                if move[GAIN] == math.inf or math.isnan(values[k]):
                    continue
                if not _inside(s, move) or total(move, interpolate(stencil, table, s.y)) < values[k]:
                    values[k] = math.nan
            for column in range(ARRIVAL + s.states if len(moves) else 0):
                moves[k, column] = block[k - first, 0, column]


@fused.inlined
def _try_alternatives(s: Any, inputs: Array, alternatives: Array, u: Array, moves: Array) -> None:
    for index in range(len(alternatives)):
        differs = False
        for j in range(s.controls):
            inputs[2 + s.states + j] = alternatives[index, j]
            differs = differs or alternatives[index, j] != u[j]
        moves[1 + index, GAIN] = math.inf
        if differs:
            call(s.step, inputs, moves[1 + index])


@fused.inlined
def _inside(s: Any, move: Array) -> bool:
    """Put the arrival in s.y. What happens outside the domain is left to the sweep."""
    inside = True
    for i in range(s.states):
        y = s.y[i] = move[ARRIVAL + i]
        inside &= s.domain_lower[i] <= y <= s.domain_upper[i]
    return inside


@fused.inlined
def _pressed_value(s: Any, stencil: Any, table: Array, u: Array, move: Array) -> float:
    """The objective at a corner, if it rises along every edge that leaves it; else NaN."""
    if not _inside(s, move):
        return math.nan
    ahead = interpolate_with_gradient(stencil, table, s.y, s.table_gradient)
    value = total(move, ahead)
    pressed = value < math.inf
    for j in range(s.controls):
        slope = partial(s, move, ahead, j)
        pressed &= u[j] == (s.lower[j] if slope > 0 else s.upper[j])
        pressed &= derivative(s, move, L1_WEIGHT, j) < abs(slope) < math.inf
    return value if pressed else math.nan
