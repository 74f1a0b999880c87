"""Local refinement of a control, for long steps and for models without the paper's structure.

Both searches start at `s.u`, keep the best point there and its objective in `s.value`, and leave controls
with a finite set alone. `ball` and `paper` are as for `sweep`.
"""

import math
from typing import Any

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import fused

from .objective import derivative, evaluate, evaluate_with_gradient
from .subproblem import on_box, project, semismooth_newton, solve_subproblem
from .workspace import CURVATURE, L1_WEIGHT

_WIDEST_SIMPLEX = 0.1  # of a control's range; about the gap between two seeds


@fused.inner
def _confine(s: Any) -> None:
    """The box for the next step. A control without bounds may go a few times as far as it has come."""
    for j in range(s.controls):
        reach = 0.0 if s.finite[j] else 4 * max(s.scale[j], abs(s.u[j]))
        s.low[j], s.high[j] = max(s.lower[j], s.u[j] - reach), min(s.upper[j], s.u[j] + reach)


@fused.inner
def descend(s: Any, stencil: Any, table: Array, inputs: Array, ball: Any, paper: Any) -> float:
    """Proximal Newton steps: each is the paper's subproblem, with the table replaced by its tangent.

    The running cost's curvature is known, and a secant damping stands in for the table's. Returns zero
    at convergence. At a kink it gives up, and returns how far from s.u the minimum may lie.
    """
    damping, failures, failed_length, length, model = 0.0, 0, 0.0, 0.0, 0.0
    for j in range(s.controls):
        s.v[j] = s.u[j]
    for iteration in range(30):
        value = evaluate_with_gradient(s, stencil, table, inputs, s.v)
        if iteration == 0 or value < s.value:
            secant, failed_length, cornered = 0.0, 0.0, True
            for j in range(s.controls):
                moved = s.v[j] - s.u[j]
                secant += (s.trial_gradient[j] - s.gradient_at_u[j] - s.curvature[j] * moved) * moved
                s.u[j], s.gradient_at_u[j] = s.v[j], s.trial_gradient[j]
                s.curvature[j], s.l1_weight[j] = (
                    derivative(s, s.move, CURVATURE, j),
                    derivative(s, s.move, L1_WEIGHT, j),
                )
                if not abs(s.gradient_at_u[j]) + s.curvature[j] < math.inf:
                    return _WIDEST_SIMPLEX
                pressed = s.u[j] == (s.lower[j] if s.gradient_at_u[j] > 0 else s.upper[j])
                cornered = cornered and pressed and abs(s.gradient_at_u[j]) > s.l1_weight[j]
            s.value, damping = value, max(0.0, secant / length**2) if iteration else 0.0
            if cornered:  # the usual end for a bang-bang control, and much the cheapest
                return 0.0
        else:
            failures, failed_length = failures + 1, length
            if failures > 2 or value == math.inf:
                return length
            damping += 2 * (value - s.value - model) / length**2
        _confine(s)
        for j in range(s.controls):
            s.a[j] = s.curvature[j] + damping / s.scale[j] ** 2
            c = s.gradient_at_u[j] - s.a[j] * s.u[j]
            weight = max(0.0, s.l1_weight[j])
            # Soft thresholding, as far as the box lets the control change sign.
            s.c[j] = c + weight if s.low[j] > 0 else c - min(max(c, -weight), weight)
            if s.high[j] < 0:
                s.c[j] = c - weight
            elif s.low[j] <= 0 and s.c[j] == 0 and s.a[j] == 0 and weight == 0:
                s.low[j] = s.high[j] = s.u[j]  # nothing is known about it, so it stays
        if paper is not None:
            solve_subproblem(s)
        elif ball is not None:
            semismooth_newton(s, s.a, s.c, s.controls > 0)
        else:
            on_box(s, s.a, s.c)
        length, model = 0.0, 0.0
        for j in range(s.controls):
            moved = s.v[j] - s.u[j]
            length += (moved / s.scale[j]) ** 2
            model += moved * (s.gradient_at_u[j] + 0.5 * s.a[j] * moved) + s.l1_weight[j] * (
                abs(s.v[j]) - abs(s.u[j])
            )
        length = math.sqrt(length)
        if not (length > s.tolerance and model < -1e-15 * abs(s.value)):
            return failed_length
    return _WIDEST_SIMPLEX


@fused.inner
def _measure(s: Any, stencil: Any, table: Array, inputs: Array, row: int, ball: Any) -> float:
    """The height of one row of the simplex, which is that of the nearest control that is allowed."""
    if ball is not None:
        project(s, s.simplex[row])
    else:
        for j in range(s.controls):
            s.v[j] = min(max(s.simplex[row, j], s.low[j]), s.high[j])
    height = evaluate(s, stencil, table, inputs, s.v)
    if height < s.value:
        s.value = height
        for j in range(s.controls):
            s.u[j] = s.v[j]
    s.heights[row] = height
    return height


@fused.inner
def nelder_mead(s: Any, stencil: Any, table: Array, inputs: Array, size: float, ball: Any) -> None:
    """Nelder and Mead's search, which follows the creases that constraints and peaks leave."""
    simplex, heights, size = s.simplex, s.heights, min(size, _WIDEST_SIMPLEX)
    _confine(s)
    count = 1
    for j in range(s.controls):
        for row in range(s.controls + 1):
            simplex[row, j] = s.u[j]
    for j in range(s.controls):
        if s.low[j] < s.high[j]:
            simplex[count, j] += math.copysign(size * s.scale[j], s.low[j] + s.high[j] - 2 * s.u[j])
            count += 1
    heights[0] = s.value
    for row in range(1, count):
        _measure(s, stencil, table, inputs, row, ball)
    reflected, other = count, count + 1
    for _ in range(int(-4 * (count - 1) * math.log(s.tolerance))):
        best, worst = 0, 0
        for row in range(count):
            best = row if heights[row] < heights[best] else best
            worst = row if heights[row] >= heights[worst] else worst
        runner_up, width = -math.inf, 0.0
        for row in range(count):
            runner_up = runner_up if row == worst else max(runner_up, heights[row])
        for j in range(s.controls):
            total = 0.0
            for row in range(count):
                total += simplex[row, j]
                width = max(width, abs(simplex[row, j] - simplex[best, j]) / s.scale[j])
            s.centroid[j] = (total - simplex[worst, j]) / (count - 1)
            simplex[reflected, j] = 2 * s.centroid[j] - simplex[worst, j]
        if width < 4 * s.tolerance:
            return
        height, winner = _measure(s, stencil, table, inputs, reflected, ball), reflected
        if not heights[best] <= height < runner_up:
            stride = 2.0 if height < heights[best] else 0.5 if height < heights[worst] else -0.5
            for j in range(s.controls):
                simplex[other, j] = s.centroid[j] + stride * (s.centroid[j] - simplex[worst, j])
            if _measure(s, stencil, table, inputs, other, ball) < min(height, heights[worst]):
                winner = other
            elif stride < 1:
                winner = -1
        for row in range(count):
            if winner < 0 and row != best:
                for j in range(s.controls):
                    simplex[row, j] = 0.5 * (simplex[row, j] + simplex[best, j])
                _measure(s, stencil, table, inputs, row, ball)
            elif winner >= 0 and row == worst:
                heights[row] = heights[winner]
                for j in range(s.controls):
                    simplex[row, j] = simplex[winner, j]
