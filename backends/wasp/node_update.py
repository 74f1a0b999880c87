"""The first-order update of one node, from its optimality conditions.

With the active rows held, the conditions ``gradient + A'mu = 0`` and ``c = 0`` are evaluated at the old
solution, but with the new parameters and the next stage's new table. One multiplication by the stored
inverse of their Jacobian gives the change of control and multipliers. The Lagrangian there is the new value
to first order (the envelope theorem), and half the product of residuals and changes is the next term. It is
kept because it joins the value smoothly to that of the nodes whose active rows change.
"""

from __future__ import annotations

import math
from typing import Any

from ocdsl.compiler.interpolation import kernel
from ocdsl.compiler.problem import Array

from .dense import cholesky
from .node import curve, differentiate, make_definite, solve_node, total, worst_miss
from .small_qp import invert_conditions, solve_small_qp
from .stages import EQUALITY, OFF

REGULAR, DEPENDENT, SINGULAR = 0, -1, -2


def record_width(m: int) -> int:
    """A node's record holds the count of active rows (or why it has none), those rows, a gradient, an inverse."""
    return 1 + 2 * m + 4 * m * m


@kernel
def linearise(node: Any, stencil: Any, table: Array, inputs: Array, solved: bool, record: Array) -> None:
    """Write the record for the solution in `node.u` and `node.multipliers`.

    The gradient that a `solved` node still has comes from a kink of the table. It is recorded so that
    updates do not chase it; that of an updated node is its error, which the next update should remove.
    """
    m, held = node.m, node.m - node.m
    differentiate(node, stencil, table, inputs)
    curve(node, stencil, table, inputs, node.multipliers)
    record[0], scale = DEPENDENT, 0.0
    for row in range(node.count):
        multiplier = node.multipliers[row]
        for i in range(m):
            node.gradient[i] += multiplier * node.jacobian[row, i]
        if (multiplier != 0 or node.kind[row] == EQUALITY) and abs(multiplier) < node.price[row]:
            if held == m:
                return
            node.active[held], record[1 + held], held = row, row, held + 1
    for i in range(m):
        record[1 + m + i] = node.gradient[i] if solved else 0.0
        scale = max(scale, abs(node.hessian[i, i]))
        for j in range(m):
            node.factor[i, j] = node.hessian[i, j]
    for k in range(held):  # the Hessian need only be definite along the active rows
        row, length = node.active[k], 1e-300
        for i in range(m):
            length += node.jacobian[row, i] ** 2
        for i in range(m):
            for j in range(m):
                node.factor[i, j] += (
                    1e4 * (scale + 1e-100) * node.jacobian[row, i] * node.jacobian[row, j] / length
                )
    for i in range(m):
        node.step[i] = 1e-9 * abs(node.hessian[i, i])
    if held < m and cholesky(node.factor, m, node.step) >= 0:
        record[0] = SINGULAR
    elif invert_conditions(node, held):
        record[0] = held
        for i in range(m + held):
            for j in range(m + held):
                record[1 + 2 * m + 2 * m * i + j] = node.inverse[i, j]


@kernel
def closed_form(node: Any, stencil: Any, table: Array, inputs: Array, record: Array) -> float:
    """Update `node.u` and `node.multipliers`, and return the value; or NaN if the active rows change."""
    m, held, residual = node.m, int(record[0]), node.balance
    if held < 0:
        return math.nan
    value = differentiate(node, stencil, table, inputs)
    for i in range(m):
        residual[i] = node.gradient[i] - record[1 + m + i]
    for row in range(node.count):
        multiplier = node.shifted[row] = node.multipliers[row]
        if multiplier != 0:
            value += multiplier * node.rows[row]
            for i in range(m):
                residual[i] += multiplier * node.jacobian[row, i]
    for k in range(held):
        residual[m + k] = node.rows[int(record[1 + k])]
    for i in range(m + held):
        change = 0.0
        for j in range(m + held):
            change -= record[1 + 2 * m + 2 * m * i + j] * residual[j]
        value += 0.5 * change * residual[i]
        if i < m:
            node.step[i] = change
        else:
            row = int(record[1 + i - m])
            node.shifted[row] += change
            if not abs(node.shifted[row]) < node.price[row]:
                return math.nan
    for row in range(node.count):
        reached, multiplier = node.rows[row], node.shifted[row]
        for i in range(m):
            reached += node.jacobian[row, i] * node.step[i]
        if node.kind[row] == OFF:
            holds = multiplier == 0
        elif abs(multiplier) >= node.price[row]:
            holds = multiplier * reached >= 0
        elif multiplier == 0:
            holds = (abs(reached) if node.kind[row] == EQUALITY else reached) <= 1e-12
        else:
            holds = multiplier > 0 or node.kind[row] == EQUALITY
        if not holds:
            return math.nan
    for row in range(node.count):
        node.multipliers[row] = node.shifted[row]
    for i in range(m):
        node.u[i] = min(max(node.u[i] + node.step[i], node.lower[i]), node.upper[i])
    return value


@kernel
def exchange_rows(node: Any, stencil: Any, table: Array, inputs: Array) -> float:
    """The same by the small quadratic program over all rows; NaN if that has no solution."""
    if not math.isfinite(differentiate(node, stencil, table, inputs)):
        return math.nan
    curve(node, stencil, table, inputs, node.multipliers)
    if not (make_definite(node) and solve_small_qp(node)):
        return math.nan
    for i in range(node.m):
        inputs[2 + node.n + i] = min(max(node.u[i] + node.step[i], node.lower[i]), node.upper[i])
    value = total(node, stencil, table, inputs)
    for row in range(node.count):
        if abs(node.multipliers[row]) >= node.price[row]:
            return math.nan
        value += node.multipliers[row] * node.rows[row]
    if math.isfinite(value):
        for i in range(node.m):
            node.u[i] = inputs[2 + node.n + i]
    return value


@kernel
def update_node(
    node: Any, stencil: Any, table: Array, inputs: Array, samples: Array, record: Array, counts: Array
) -> float:
    """Update by the cheapest way that applies. `counts` tallies the small programs and the new solves."""
    value = closed_form(node, stencil, table, inputs, record)
    if math.isfinite(value):
        return value
    value = exchange_rows(node, stencil, table, inputs)
    if math.isfinite(value):
        counts[0] += 1
        return value
    counts[1] += 1
    for row in range(node.count):
        node.multipliers[row] = 0.0
    return solve_node(node, stencil, table, inputs, samples)


@kernel
def respect_rows(node: Any, stencil: Any, table: Array, inputs: Array) -> None:
    """Project `node.u` onto the rows: a first-order change misses a curved one by its square."""
    for _ in range(8):
        differentiate(node, stencil, table, inputs)
        for i in range(node.m):
            node.gradient[i] = 0.0
            for j in range(node.m):
                node.hessian[i, j] = i == j
        if not (worst_miss(node) > 1e-11 and solve_small_qp(node)):
            return
        for i in range(node.m):
            node.u[i] = min(max(node.u[i] + node.step[i], node.lower[i]), node.upper[i])
