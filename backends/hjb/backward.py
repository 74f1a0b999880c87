"""A finite horizon: one Bellman sweep for each step, from the last to the first."""

from __future__ import annotations

import numpy as np

from ocdsl.arrays import Array
from ocdsl.monitor import Monitor
from ocdsl.numerics.grids.interpolation import interpolate_rows

from .bellman import Crew
from .feedback import Tables, read_nodes
from .lowering import END_COST, END_EXCESS
from .plan import Plan
from .workspace import ARRIVAL, COLD, COST, EXCESS, FROZEN, GAIN, WARM


@np.errstate(invalid="ignore")
def solve_backward(plan: Plan, crew: Crew, monitor: Monitor) -> Tables:
    """Raises `Stopped` if the crew is told to stop, because a part of the sweeps gives no law at time 0."""
    grid, steps, constrained = plan.grid, plan.steps, plan.form.constrained
    planned = np.empty((steps + 1, grid.size))
    cost = np.empty_like(planned) if constrained else planned
    doomed = np.zeros((steps + 1, grid.size if constrained else 0))
    ends = read_nodes(plan.lowering.node, plan.bellman.constants, grid.nodes(), steps * plan.h)
    planned[steps] = cost[steps] = _mend(ends[:, END_COST], plan)
    if constrained:
        doomed[steps] = ends[:, END_EXCESS] > 0
    controls = None
    for k in reversed(range(steps)):
        last = k == steps - 1
        choice = (plan.last if last else plan.bellman).minimise(
            planned[k + 1],
            k * plan.h,
            plan.h,
            crew=crew,
            start=COLD if last else WARM,
            controls=controls,
            moves=constrained,
        )
        planned[k], controls = _mend(choice.values, plan), choice.controls
        if constrained:
            # What the plan really costs, and how much of it ends in a missed constraint.
            moves, paid, ahead = choice.moves, choice.moves[:, COST], np.zeros(grid.size)
            if not last:
                held = plan.bellman.minimise(
                    cost[k + 1], k * plan.h, plan.h, crew=crew, start=FROZEN, controls=controls, moves=False
                )
                paid = paid + held.values - moves[:, GAIN]
                ahead = interpolate_rows(grid, doomed[k + 1], plan.bellman.confine(moves[:, ARRIVAL:]), 1)
            cost[k] = _mend(np.where(np.isfinite(choice.values), paid, np.inf), plan)
            doomed[k] = np.where((moves[:, EXCESS] <= 0) & np.isfinite(choice.values), ahead, 1.0)
        elif not np.isfinite(choice.values).all():
            doomed = doomed if doomed.size else np.zeros_like(planned)
            doomed[k] = ~np.isfinite(choice.values)
        monitor.update(steps - k, steps)
    return Tables(planned, cost, doomed)


def _mend(values: Array, plan: Plan) -> Array:
    """A node where the model is not a number becomes one to stay away from."""
    finite = np.isfinite(values)
    if finite.all():
        return values
    return np.where(finite, values, (values[finite].max() if finite.any() else 0.0) + plan.value_scale)
