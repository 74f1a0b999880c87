"""The node routines, run over some states of one stage. A decision is (controls, multipliers).

Numba compiles a kernel again inside each of its callers, so there are few entries, and none
contains another. What joins them is in Python.
"""

import math
from typing import Any

from ocdsl.arrays import Array
from ocdsl.numerics.native.calling import call
from ocdsl.numerics.native.jit import fused

from .node import look_ahead, solve_node, total, worst_violation
from .node_update import DEPENDENT, curvature_moved, exchange_rows, linearise, respect_rows

REPEATS = 4  # beyond this, solving the node afresh is cheaper


@fused.inlined
def _copy_row(matrix: Array, k: int, slot: Array, count: int) -> None:
    for i in range(count):
        slot[i] = matrix[k, i]


@fused.inlined
def _nearest(stencil: Any) -> int:
    """The node nearest to the point that was interpolated last."""
    index = 0
    for i in range(stencil.ndim):
        axis = stencil.axes[i]
        index += axis.offsets[axis.cell + (axis.fraction > 0.5)]
    return index


@fused.inlined
def _cells_moved(node: Any, stencil: Any, new: Array, old: Array) -> float:
    """How far a change of the controls moves the next state, by the jacobians in `node.operands`."""
    cells = 0.0
    for i in range(node.n):
        shift = 0.0
        for j in range(node.m):
            shift += node.operands[(1 + j) * (node.n + 1 + node.count) + i] * (new[j] - old[j])
        cells = max(cells, abs(shift) * stencil.axes[i].per_length)
    return cells


@fused.inner
def _settle_rows(node: Any, stencil: Any, table: Array, inputs: Array) -> float:
    """`exchange_rows`, repeated until a step stays within a cell; NaN if none does.

    The table's curvature changes abruptly near such a node, so one cell's says little about the next.
    """
    for _ in range(REPEATS):
        value, cells = exchange_rows(node, stencil, table, inputs), 0.0
        for i in range(node.n):
            shift = 0.0
            for j in range(node.m):
                shift += node.next_jacobian[i, j] * node.step[j]
            cells = max(cells, abs(shift) * stencil.axes[i].per_length)
        if cells <= 1 or not math.isfinite(value):
            return value
    return math.nan


@fused.inner
def _load(node: Any, decisions: Array, k: int) -> None:
    _copy_row(decisions, k, node.u, node.m)
    for row in range(node.count):
        node.multipliers[row] = decisions[k, node.m + row]


@fused.inner
def _store(node: Any, decisions: Array, k: int) -> None:
    for i in range(node.m):
        decisions[k, i] = node.u[i]
    for row in range(node.count):
        decisions[k, node.m + row] = node.multipliers[row]


@fused.inner
def _arrive(node: Any, stencil: Any, table: Array, inputs: Array, arrivals: Array, k: int) -> None:
    for i in range(node.m):
        inputs[2 + node.n + i] = node.u[i]
    total(node, stencil, table, inputs)
    for i in range(node.n):
        arrivals[k, i] = node.after[i]
    arrivals[k, node.n] = worst_violation(node)


@fused.kernel
def solve_stage(
    nodes: Array,
    stencils: Array,
    table: Array,
    inputs: Array,
    states: Array,
    samples: Array,
    solve: bool,
    decisions: Array,
    values: Array,
    records: Array,
    arrivals: Array,
) -> None:
    """Solve each state if asked. Fill `records` and `arrivals` (next state, violation) unless they are empty.

    A solve starts from the decision that it replaces, or from its neighbour's if that is NaN.
    """
    node, stencil = nodes[0], stencils[0]
    for k in range(len(states)):
        _copy_row(states, k, inputs[2:], node.n)
        if not math.isnan(decisions[k, 0]):
            _load(node, decisions, k)
        if solve:
            values[k] = solve_node(node, stencil, table, inputs, samples)
            if math.isnan(values[k]):
                for i in range(node.m):
                    node.u[i] = min(max(samples[0, i], node.lower[i]), node.upper[i])
                for row in range(node.count):
                    node.multipliers[row] = 0.0
            _store(node, decisions, k)
        if len(records):
            records[k, 0] = DEPENDENT
            if not math.isnan(values[k]):
                linearise(node, stencil, table, inputs, solve, records[k])
        if len(arrivals):
            _arrive(node, stencil, table, inputs, arrivals, k)


@fused.kernel
def update_stage(
    nodes: Array,
    stencils: Array,
    table: Array,
    inputs: Array,
    states: Array,
    old: Array,
    records: Array,
    bent_ahead: Array,
    guide: Array,
    decisions: Array,
    values: Array,
    bent: Array,
    arrivals: Array,
) -> tuple[int, int, float]:
    """Update each state from its `old` decision and its record. With `arrivals`, also respect curved rows.

    Where the active rows change, so does the curvature of the value, and not by a little. Such a node is
    `bent`. The stored inverse of a node that leads to one is out of date, so it too takes the small program.

    The closed form's value follows the next table's slope. Across whole cells, that would magnify the table's
    ripples at every stage. So the table is then read again where the new control arrives, and the slope is
    that of the smoother `guide`, unless it is empty.

    Returns how many needed the small program, how many that failed too (their values are NaN), and by how
    many cells the next state moved, in the mean.
    """
    node, stencil, exchanged, failed = nodes[0], stencils[0], 0, 0
    n, m, count, operands, out = node.n, node.m, node.count, node.operands, node.out
    sloped, moved = guide if len(guide) else table, 0.0
    ahead = (n + 1 + count) * (1 + m)
    decision = ahead + 1 + n
    record = decision + m + count
    limits = record + records.shape[1]
    after, costate, results = operands[:n], operands[ahead + 1 : decision], out[1:]
    state_slot, control_slot = inputs[2 : 2 + n], inputs[2 + n : 2 + n + m]
    decision_slot, record_slot = operands[decision:record], operands[record:limits]
    for i in range(m):
        operands[limits + i], operands[limits + m + i] = node.lower[i], node.upper[i]
    for i in range(count):
        operands[limits + 2 * m + i], operands[limits + 2 * m + count + i] = node.kind[i], node.penalty[i]
    for k in range(len(states)):
        _copy_row(states, k, state_slot, n)
        _copy_row(old, k, control_slot, m)
        call(node.jacobians, inputs, operands)
        _copy_row(old, k, decision_slot, m + count)
        _copy_row(records, k, record_slot, len(record_slot))
        operands[ahead] = look_ahead(node, stencil, sloped, after, costate)
        call(node.closed_form, operands, out)
        value = out[0]
        for i in range(m + count):
            decisions[k, i] = results[i]
        bent[k], held = bent_ahead[_nearest(stencil)], math.isfinite(value)
        if held:
            cells = _cells_moved(node, stencil, results, control_slot)
            moved += cells
            if cells > 0.25 or len(guide):
                _copy_row(decisions, k, control_slot, m)
                value = total(node, stencil, table, inputs)
                for i in range(count):
                    value += decisions[k, m + i] * node.rows[i]
                bent[k] |= bent_ahead[_nearest(stencil)]
        if not held or bent[k] and records[k, 0] < m:
            _load(node, old, k)
            value, exchanged = _settle_rows(node, stencil, table, inputs), exchanged + 1
            _store(node, decisions, k)
            bent[k] = not held or curvature_moved(node, records[k])
        if not math.isfinite(value):
            value, failed = math.nan, failed + 1
        values[k] = value
        if len(arrivals):
            _load(node, decisions, k)
            respect_rows(node, stencil, table, inputs)
            for i in range(m):
                decisions[k, i] = node.u[i]
            _arrive(node, stencil, table, inputs, arrivals, k)
    return exchanged, failed, moved / max(1, len(states))


@fused.inlined
def _beyond(lines: Array, i: int, k: int, j: int, wraps: bool) -> float:
    """Entry k of a line. Past an end it wraps, or is reflected through the end so that the slope goes on."""
    count = lines.shape[1]
    if 0 <= k < count:
        return float(lines[i, k, j])
    if wraps:
        return float(lines[i, k % count, j])
    end = 0 if k < 0 else count - 1
    return float(2 * lines[i, end, j] - lines[i, 2 * end - k, j])


@fused.kernel
def average(lines: Array, reach: int, wraps: bool, out: Array) -> None:
    """The mean over `reach` neighbours on each side, along the middle of three axes."""
    share = 1 / (2 * reach + 1)
    for i in range(lines.shape[0]):
        for j in range(lines.shape[2]):
            window = 0.0
            for k in range(-reach, reach):
                window += _beyond(lines, i, k, j, wraps)
            for k in range(lines.shape[1]):
                window += _beyond(lines, i, k + reach, j, wraps)
                out[i, k, j] = share * window
                window -= _beyond(lines, i, k - reach, j, wraps)
