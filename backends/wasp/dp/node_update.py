"""What the update of a node needs beyond its closed form: the record, and the ways to change active rows."""

import math
from typing import Any

from ocdsl.arrays import Array
from ocdsl.backends.wasp.stages import EQUALITY
from ocdsl.numerics.native.dense import cholesky
from ocdsl.numerics.native.jit import fused

from .node import differentiate, lagrangian_hessian, make_definite, total, worst_violation
from .small_qp import invert_conditions, solve_small_qp

DEPENDENT, SINGULAR = -1, -2


@fused.inner
def linearise(node: Any, stencil: Any, table: Array, inputs: Array, solved: bool, record: Array) -> None:
    """Write the record for the solution in `node.u` and `node.multipliers`.

    The gradient that a `solved` node still has comes from a kink of the table. It is recorded so that
    updates do not chase it; that of an updated node is its error, which the next update should remove.
    """
    m, held = node.m, node.m - node.m  # a literal zero would compile the callee twice
    differentiate(node, stencil, table, inputs)
    lagrangian_hessian(node, stencil, table, inputs, node.multipliers)
    for i in range(len(record)):
        record[i] = DEPENDENT if i <= m else 0.0
    scale = 0.0
    for row in range(node.count):
        multiplier = node.multipliers[row]
        for i in range(m):
            node.gradient[i] += multiplier * node.jacobian[row, i]
        if (multiplier != 0 or node.kind[row] == EQUALITY) and abs(multiplier) < node.penalty[row]:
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
        weight = 1e4 * (scale + 1e-100) / length  # outweighs negative curvature across the row
        for i in range(m):
            for j in range(m):
                node.factor[i, j] += weight * node.jacobian[row, i] * node.jacobian[row, j]
    for i in range(m):
        node.step[i] = 1e-9 * abs(node.hessian[i, i])
    if held < m and cholesky(node.factor, m, node.step) >= 0:
        record[0] = SINGULAR
    elif invert_conditions(node, held):
        record[0] = held
        for i in range(m + held):
            for j in range(m + held):
                record[1 + 2 * m + 2 * m * i + j] = node.inverse[i, j]


@fused.inner
def exchange_rows(node: Any, stencil: Any, table: Array, inputs: Array) -> float:
    """Update the decision by the small quadratic program, and return the value; NaN if it has no solution."""
    if not math.isfinite(differentiate(node, stencil, table, inputs)):
        return math.nan
    lagrangian_hessian(node, stencil, table, inputs, node.multipliers)
    if not (make_definite(node) and solve_small_qp(node)):
        return math.nan
    for i in range(node.m):
        inputs[2 + node.n + i] = min(max(node.u[i] + node.step[i], node.lower[i]), node.upper[i])
    value = total(node, stencil, table, inputs)
    for row in range(node.count):
        if abs(node.multipliers[row]) >= node.penalty[row]:
            return math.nan
        value += node.multipliers[row] * node.rows[row]
    if math.isfinite(value):
        for i in range(node.m):
            node.u[i] = inputs[2 + node.n + i]
    return value


@fused.inner
def curvature_moved(node: Any, record: Array) -> bool:
    """Whether `node.hessian` differs by a few percent from that of the record, along the active rows.

    The inverse's first block times its own Hessian is a projector, whose trace counts the free directions.
    """
    m, trace = node.m, 0.0
    for i in range(m):
        for j in range(m):
            trace += record[1 + 2 * m + 2 * m * i + j] * node.hessian[j, i]
    return not abs(trace - (m - record[0])) < 0.05


@fused.inner
def respect_rows(node: Any, stencil: Any, table: Array, inputs: Array) -> None:
    """Project `node.u` onto the rows: a first-order change violates a curved one by its square."""
    for _ in range(8):
        differentiate(node, stencil, table, inputs)
        for i in range(node.m):
            node.gradient[i] = 0.0
            for j in range(node.m):
                node.hessian[i, j] = i == j
        if not (worst_violation(node) > 1e-11 and solve_small_qp(node)):
            return
        for i in range(node.m):
            node.u[i] = min(max(node.u[i] + node.step[i], node.lower[i]), node.upper[i])
