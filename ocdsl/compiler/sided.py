"""Path constraints with data that jump in time: a node must read the side, or the sides, that hold there."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from .analysis.structure import JUMPS
from .analysis.time_data import jumps_read_at, margin, of_time
from .lowering import Scope
from .problem import Constraint
from .sx import column, depends, rows_depending


def on_both_sides(constraint: Constraint, scope: Scope, phase: int, w: ca.SX) -> list[Constraint]:
    """A row with a control reads the data of the interval that it starts. A state is continuous, so an
    inequality without a control must hold against the data on both sides."""
    t, residual = scope.t, constraint.residual
    if not of_time(residual, JUMPS, t, scope.x, scope.u):
        return [constraint]
    gap = margin(t, scope.times[0], scope.times[-1] - scope.times[0])
    start, end = scope.times[phase : phase + 2]

    def read(expression: ca.SX, time: ca.SX) -> ca.SX:
        return jumps_read_at(expression, t, time, scope.x, scope.u)

    # The comparisons keep the reading inside the phase, without adding a kink.
    sides = [t - gap * (t - gap >= start), t + gap * (t + gap <= end)]
    rows, extra = ca.vertsplit(ca.densify(residual)), []
    controlled = rows_depending(residual, scope.u)
    for i in np.flatnonzero(rows_depending(residual, t)).tolist():
        if controlled[i]:
            rows[i] = read(rows[i], t + gap / 4)  # so that reading before t, by a whole gap, still can
        elif not constraint.equality:
            data = _data_term(rows[i], ca.vertcat(scope.x, w))
            if data is not None and not of_time(data[0], JUMPS, t, scope.x):
                rows[i] = data[0] + ca.fmax(data[1], ca.fmax(*(read(data[1], time) for time in sides)))
            else:
                extra += [read(rows[i], time) for time in sides]
    beside = replace(constraint, residual=column(extra), label=f"{constraint.label} (beside a jump)")
    return [replace(constraint, residual=column(rows)), *[beside] * bool(extra)]


def _data_term(row: ca.SX, unknowns: ca.SX) -> tuple[ca.SX, ca.SX] | None:
    """A sum, as its terms with unknowns and its terms without."""
    sums, pending, count = [ca.SX(0), ca.SX(0)], [(1, row)], 0
    while pending and (count := count + 1) < 1000:  # shared sums could unfold without end
        sign, node = pending.pop()
        if not depends(node, unknowns):
            sums[1] += sign * node
        elif node.op() in (ca.OP_ADD, ca.OP_SUB):
            pending += [(sign, node.dep(0)), (sign if node.is_op(ca.OP_ADD) else -sign, node.dep(1))]
        else:
            sums[0] += sign * node
    return None if pending else (sums[0], sums[1])
