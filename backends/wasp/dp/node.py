"""The problem at one state of one stage, and its solution by the method of multipliers::

    minimise  cost(x, u) + V(advance(x, u))   over u,   subject to  rows(x, u) <= 0 or == 0

V is the next stage's table. The first rows are the bounds of u, which are kept by projection so that the
model is never evaluated outside them. The multiplier of any other row is capped at its `penalty`: a state
from which the row cannot be met then has a finite value, and pays that much for each unit of violation.

`inputs` is the argument of the model's functions: (clock, x, u, costate, multipliers, p).
"""

import math
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.wasp.stages import EQUALITY, MAX_NODE_CONTROLS, MAX_NODE_ROWS, OFF
from ocdsl.numerics.grids.grid import MAX_AXES
from ocdsl.numerics.grids.interpolation import interpolate, interpolate_with_gradient
from ocdsl.numerics.native.calling import call
from ocdsl.numerics.native.dense import cholesky, cholesky_solve
from ocdsl.numerics.native.jit import fused

ADDRESSES = "values", "jacobians", "hessians", "closed_form"
_N, _M, _ROWS = MAX_AXES, MAX_NODE_CONTROLS, MAX_NODE_ROWS
NODE = np.dtype(
    [
        *((name, "i8") for name in ("n", "m", "count", "bounds", *ADDRESSES)),
        *((name, "f8", (_M,)) for name in ("lower", "upper")),
        ("least", "f8"),
        ("kind", "i8", (_ROWS,)),
        *((name, "f8", (_ROWS,)) for name in ("penalty", "stiffness")),
        # The rest is scratch.
        ("out", "f8", ((_N + 1 + _ROWS) * (1 + _M),)),
        ("operands", "f8", ((_N + 1 + _ROWS) * (4 + _M) + 4 * _M * _M,)),
        *((name, "f8", (_N,)) for name in ("costate", "after", "probe", "ahead", "behind")),
        *((name, "f8", (_M,)) for name in ("u", "gradient", "step", "floor")),
        *((name, "f8", (_ROWS,)) for name in ("rows", "multipliers", "shifted")),
        *((name, "f8", (_M, _M)) for name in ("hessian", "factor")),
        *((name, "f8", (2 * _M, 2 * _M)) for name in ("matrix", "inverse")),
        *((name, "f8", (2 * _M,)) for name in ("balance", "direction")),
        ("jacobian", "f8", (_ROWS, _M)),
        ("next_jacobian", "f8", (_N, _M)),
        ("active", "i8", (_M,)),
    ],
    align=True,
)
"""The sizes, the addresses of the functions, the limits, and space to work in.

The table counts as no less than `least`. Otherwise its extrapolation would reward leaving the grid, by more
at each stage.
"""


@fused.inner
def total(node: Any, stencil: Any, table: Array, inputs: Array) -> float:
    """The cost and the cost to go of the control in `inputs`. Sets `node.rows`."""
    call(node.values, inputs, node.out)
    for i in range(node.n):
        node.after[i] = node.out[i]
    for row in range(node.count):
        node.rows[row] = node.out[node.n + 1 + row]
    return float(node.out[node.n] + max(interpolate(stencil, table, node.after), node.least))


@fused.inner
def worst_violation(node: Any) -> float:
    violation = 0.0
    for row in range(node.count):
        if node.kind[row] != OFF:
            violation = max(violation, abs(node.rows[row]) if node.kind[row] == EQUALITY else node.rows[row])
    return violation


@fused.inlined
def look_ahead(node: Any, stencil: Any, table: Array, x: Array, gradient: Array) -> float:
    """The cost to go from x, and its gradient."""
    value = interpolate_with_gradient(stencil, table, x, gradient)
    if value < node.least:
        value = node.least
        for i in range(node.n):
            gradient[i] = 0.0
    return float(value)


@fused.inner
def differentiate(node: Any, stencil: Any, table: Array, inputs: Array) -> float:
    """`total` at `node.u`, with its gradient, the Jacobians and the costate at the next state."""
    n, m, out = node.n, node.m, node.out
    for i in range(m):
        inputs[2 + n + i] = node.u[i]
    call(node.jacobians, inputs, out)
    for i in range(n):
        node.after[i] = out[i]
    value = look_ahead(node, stencil, table, node.after, node.costate)
    for row in range(node.count):
        node.rows[row] = out[n + 1 + row]
    for j in range(m):
        first = (1 + j) * (n + 1 + node.count)
        slope = out[first + n]
        for i in range(n):
            node.next_jacobian[i, j] = out[first + i]
            slope += out[first + i] * node.costate[i]
        node.gradient[j] = slope
        for row in range(node.count):
            node.jacobian[row, j] = out[first + n + 1 + row]
    return float(out[n] + value)


@fused.inner
def lagrangian_hessian(node: Any, stencil: Any, table: Array, inputs: Array, multipliers: Array) -> None:
    """The Hessian of the Lagrangian, after `differentiate`.

    The table's part is a difference of gradients across one cell, because the interpolant's own second
    derivative jumps at the nodes.
    """
    n, m = node.n, node.m
    for i in range(n):
        inputs[2 + n + m + i] = node.costate[i]
    for row in range(node.count):
        inputs[2 + 2 * n + m + row] = multipliers[row]
    call(node.hessians, inputs, node.out)
    for j in range(m):
        cells = 0.0
        for i in range(n):
            cells = max(cells, abs(node.next_jacobian[i, j]) * stencil.axes[i].per_length)
        if cells > 0:
            for i in range(n):
                node.probe[i] = node.after[i] + 0.5 * node.next_jacobian[i, j] / cells
            interpolate_with_gradient(stencil, table, node.probe, node.ahead)
            for i in range(n):
                node.probe[i] = 2 * node.after[i] - node.probe[i]
            interpolate_with_gradient(stencil, table, node.probe, node.behind)
        for k in range(m):
            entry = node.out[j * m + k]
            if cells > 0:
                for i in range(n):
                    entry += node.next_jacobian[i, k] * (node.ahead[i] - node.behind[i]) * cells
            if k < j:
                node.hessian[j, k] = node.hessian[k, j] = 0.5 * (entry + node.hessian[k, j])
            else:
                node.hessian[j, k] = entry


@fused.inner
def make_definite(node: Any) -> bool:
    """Raise the Hessian's diagonal until it has a Cholesky factor, which is left in `node.factor`."""
    m, shift = node.m, 0.0
    for _ in range(40):  # tenfold shifts, enough for any finite Hessian
        largest = 1e-100
        for i in range(m):
            node.hessian[i, i] += shift
            largest = max(
                largest, abs(node.hessian[i, i]), 1e-2 * abs(node.gradient[i]) / (1 + abs(node.u[i]))
            )
            for j in range(m):
                node.factor[i, j] = node.hessian[i, j]
        if cholesky(node.factor, m, node.floor) < 0:
            return True
        shift = max(10 * shift, 1e-3 * largest)
    return False


@fused.inner
def _penalty(node: Any, growth: float) -> float:
    """The rows' terms of the augmented Lagrangian. Leaves the next multipliers in `node.shifted`."""
    terms = 0.0
    for row in range(node.count):
        shifted = 0.0
        if row >= node.bounds and node.kind[row] != OFF:
            weight, old, penalty = growth * node.stiffness[row], node.multipliers[row], node.penalty[row]
            shifted = min(
                max(old + weight * node.rows[row], -penalty if node.kind[row] == EQUALITY else 0.0), penalty
            )
            terms += shifted * node.rows[row] - (shifted - old) ** 2 / (2 * weight)
        node.shifted[row] = shifted
    return terms


@fused.inner
def _projected_newton(node: Any, stencil: Any, table: Array, inputs: Array, growth: float) -> float:
    """Minimise the augmented Lagrangian within the bounds, and return it; NaN if there is no minimum."""
    n, m, u, gradient, step = node.n, node.m, node.u, node.gradient, node.step
    stalled = False
    for _ in range(80):  # Newton needs about five; the rest is for the table's kinks
        value = differentiate(node, stencil, table, inputs) + _penalty(node, growth)
        moving = 0
        for i in range(m):
            for row in range(node.bounds, node.count):
                gradient[i] += node.shifted[row] * node.jacobian[row, i]
            held = u[i] <= node.lower[i] and gradient[i] >= 0 or u[i] >= node.upper[i] and gradient[i] <= 0
            node.active[i], moving = held, moving + (not held)
        if stalled or moving == 0 or not math.isfinite(value):
            return value
        lagrangian_hessian(node, stencil, table, inputs, node.shifted)
        for i in range(m):
            for j in range(m):
                for row in range(node.bounds, node.count):
                    inside = node.shifted[row] != 0 or node.kind[row] == EQUALITY
                    if inside and abs(node.shifted[row]) < node.penalty[row]:
                        weight = growth * node.stiffness[row]
                        node.hessian[i, j] += weight * node.jacobian[row, i] * node.jacobian[row, j]
                if node.active[i] or node.active[j]:
                    node.hessian[i, j] = (
                        abs(node.hessian[i, j]) + abs(gradient[i]) + 1e-100 if i == j else 0.0
                    )
            step[i] = 0.0 if node.active[i] else -gradient[i]
        if not make_definite(node):
            return value
        cholesky_solve(node.factor, m, step)
        length, size = 1.0, 0.0
        for i in range(m):
            size = max(size, abs(step[i]) / (1e-3 + abs(u[i])))
        if size < 1e-10:
            return value
        for row in range(node.bounds, node.count):
            # Stop just inside the stiff band of a row that the step would cross without having seen it.
            weight, rate, penalty = growth * node.stiffness[row], 0.0, node.penalty[row]
            for i in range(m):
                rate += weight * node.jacobian[row, i] * step[i]
            now, least = (
                node.multipliers[row] + weight * node.rows[row],
                -penalty * (node.kind[row] == EQUALITY),
            )
            gap = least - now if now < least else penalty - now if now > penalty else 0.0
            if node.kind[row] != OFF and gap * rate > 0:
                length = min(length, gap / rate * (1 + 1e-6) + 1e-12)
        stalled, first = True, length
        while length * size > 1e-10 or length == first:
            slope = 0.0
            for i in range(m):
                inputs[2 + n + i] = min(max(u[i] + length * step[i], node.lower[i]), node.upper[i])
                slope += gradient[i] * (inputs[2 + n + i] - u[i])
            trial = total(node, stencil, table, inputs) + _penalty(node, growth)
            if trial <= value + 0.01 * min(slope, 0.0) + 1e-15 * abs(value):
                # Short steps mean that the minimum is on a kink of the table, where Newton gains no more.
                stalled = length * size < 1e-7 and (length < first or first == 1)
                for i in range(m):
                    u[i] = inputs[2 + n + i]
                    if abs(u[i]) > 1e15:
                        return math.nan
                break
            length *= 0.25
    return differentiate(node, stencil, table, inputs) + _penalty(node, growth)


@fused.inner
def solve_node(node: Any, stencil: Any, table: Array, inputs: Array, samples: Array) -> float:
    """The least value, from the best of `node.u` and the `samples`; NaN if none has a finite value.

    Starts from `node.multipliers`, and leaves the solution in it and in `node.u`.
    """
    n, m, best = node.n, node.m, math.inf
    for k in range(-1, len(samples)):
        for i in range(m):
            inputs[2 + n + i] = min(max(node.u[i] if k < 0 else samples[k, i], node.lower[i]), node.upper[i])
        merit = total(node, stencil, table, inputs)
        for row in range(node.bounds, node.count):
            if node.kind[row] == EQUALITY or node.kind[row] != OFF and not node.rows[row] <= 0:
                merit += node.penalty[row] * abs(node.rows[row])
        if -math.inf < merit < best:
            best = merit
            for i in range(m):
                node.u[i] = inputs[2 + n + i]
    if best == math.inf:
        return math.nan
    growth, value = 1.0, math.nan
    for _ in range(25):
        value, violation = _projected_newton(node, stencil, table, inputs, growth), 0.0
        for row in range(node.count):
            if row >= node.bounds:
                violation = max(
                    violation, abs(node.shifted[row] - node.multipliers[row]) / (growth * node.stiffness[row])
                )
            node.multipliers[row] = node.shifted[row]
        if not violation > 1e-10 or not math.isfinite(value):
            break
        growth = min(10 * growth, 1e7)  # more would drown the Hessian in rounding
    for row in range(node.bounds):
        if node.kind[row] != OFF and node.rows[row] >= 0:
            push = 0.0
            for i in range(m):
                push -= node.jacobian[row, i] * node.gradient[i]
            node.multipliers[row] = push if push > 0 or node.kind[row] == EQUALITY else 0.0
    return value if math.isfinite(value) else math.nan
