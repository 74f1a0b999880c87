"""The paper's first-order scheme at one point: a patch of simplices, and a sector of controls for each.

A short Euler step stays within the simplices that join a node to its neighbours on the axes. There the
table is linear on each orthant, so the objective is a convex quadratic on each orthant's set of controls.
When each state's rate holds at most one control, those sectors are boxes.
"""

import math
from typing import Any

from ocdsl.arrays import Array
from ocdsl.numerics.grids.interpolation import interpolate
from ocdsl.numerics.native.calling import call
from ocdsl.numerics.native.jit import fused

from .objective import derivative
from .subproblem import on_interval, solve_subproblem
from .workspace import ARRIVAL, CURVATURE, D_ARRIVAL, D_GAIN, L1_WEIGHT, WEIGHT


@fused.inner
def lay_patch(s: Any, stencil: Any, table: Array, node: int) -> None:
    """The table's value at s.x, and its slopes on either side. `node` is negative off the grid."""
    s.here = table[node] if node >= 0 else interpolate(stencil, table, s.x)
    for i in range(s.states):
        axis = stencil.axes[i]
        place = (s.x[i] - axis.lower) * axis.per_length
        first = place < 1e-6 and not axis.periodic
        last = place > axis.count - 1 - 1e-6 and not axis.periodic
        for side in (-1, 1):
            if node >= 0:
                index = s.index[i]
                wrapped = index + side + axis.count * ((index + side < 0) - (index + side == axis.count))
                neighbour = table[node + (wrapped - index) * axis.stride]
            else:
                for k in range(s.states):
                    s.y[k] = s.x[k] + (side * axis.spacing if k == i else 0.0)
                neighbour = interpolate(stencil, table, s.y)
            (s.ahead if side > 0 else s.behind)[i] = side * (neighbour - s.here) * axis.per_length
        if first:
            s.behind[i] = -min(max(s.least_outside[i], -s.ahead[i]), s.most_outside[i])
        elif last:
            s.ahead[i] = min(max(s.least_outside[i], s.behind[i]), s.most_outside[i])


@fused.inner
def _cut(s: Any, j: int) -> None:
    """Cut a control's range where a state's rate changes sign, and at zero if |u| has a cost."""
    edges, count, l1_weight = s.edges[j], 1, derivative(s, s.move, L1_WEIGHT, j)
    edges[0], edges[1] = s.lower[j], s.upper[j]
    for i in range(s.states + 1):
        if i < s.states:
            cut = (s.x[i] - s.move[ARRIVAL + i]) / derivative(s, s.move, D_ARRIVAL + i, j)
        else:
            cut = 0.0 if l1_weight != 0 else math.inf
        for k in range(count):
            if edges[k] < cut < edges[k + 1]:
                for later in range(count, k, -1):
                    edges[later + 1] = edges[later]
                edges[k + 1], count = cut, count + 1
                break
    s.piece_count[j], s.piece[j], s.a[j] = count, 0, derivative(s, s.move, CURVATURE, j)
    for k in range(count):
        middle = 0.5 * (edges[k] + edges[k + 1])
        c, offset = derivative(s, s.move, D_GAIN, j) + math.copysign(l1_weight, middle), 0.0
        for i in range(s.states):
            drift, drive = s.move[ARRIVAL + i] - s.x[i], derivative(s, s.move, D_ARRIVAL + i, j)
            if drive != 0:
                slope = s.move[WEIGHT] * (s.ahead[i] if drift + drive * middle > 0 else s.behind[i])
                c, offset = c + slope * drive, offset + slope * drift
        v = on_interval(s.a[j], c, edges[k], edges[k + 1])
        s.piece_slope[j, k], s.piece_offset[j, k] = c, offset
        s.piece_bound[j, k] = offset + v * (0.5 * s.a[j] * v + c)
        if s.piece_bound[j, k] < s.piece_bound[j, s.piece[j]]:
            s.piece[j] = k


@fused.inner
def minimise_over_sectors(s: Any, inputs: Array) -> None:
    """The exact minimiser, into s.best. A sector is skipped if it cannot win even without the ball."""
    for j in range(s.controls):
        inputs[2 + s.states + j] = s.best[j] = 0.0
    call(s.gradient, inputs, s.move)
    sectors, best = 1, math.inf
    for j in range(s.controls):
        _cut(s, j)
        sectors *= s.piece_count[j]
    for _ in range(sectors):
        bound, nearest = 0.0, 0.0
        for j in range(s.controls):
            k = s.piece[j]
            s.low[j], s.high[j], s.c[j] = s.edges[j, k], s.edges[j, k + 1], s.piece_slope[j, k]
            bound += s.piece_bound[j, k]
            nearest += min(max(0.0, s.low[j]), s.high[j]) ** 2 if s.in_ball[j] else 0.0
        if bound < best and nearest <= s.radius**2:
            solve_subproblem(s)
            value = 0.0
            for j in range(s.controls):
                value += s.piece_offset[j, s.piece[j]] + s.v[j] * (0.5 * s.a[j] * s.v[j] + s.c[j])
            if value < best:
                best = value
                for j in range(s.controls):
                    s.best[j] = s.v[j]
        for j in range(s.controls):  # an odometer, which passes every sector from any start
            s.piece[j] = s.piece[j] + 1 if s.piece[j] + 1 < s.piece_count[j] else 0
            if s.piece[j]:
                break
