"""A finite horizon: one Bellman sweep for each step, from the last to the first."""

from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.hjb.feedback.law import Tables, read_nodes
from ocdsl.backends.hjb.setup.discretization import GridSetup
from ocdsl.backends.hjb.setup.lowering import END_COST, END_EXCESS
from ocdsl.monitor import Monitor
from ocdsl.numerics.grids.interpolation import interpolate_rows

from .operator import WorkerPool
from .workspace import ARRIVAL, COLD, COST, EXCESS, FROZEN, GAIN, WARM


@np.errstate(invalid="ignore")
def solve_backward(setup: GridSetup, pool: WorkerPool, monitor: Monitor) -> Tables:
    """Raises `Stopped` if the pool is told to stop, because a part of the sweeps gives no law at time 0."""
    grid, steps, constrained = setup.grid, setup.steps, setup.form.constrained
    planned = np.empty((steps + 1, grid.size))
    cost = np.empty_like(planned) if constrained else planned
    infeasible = np.zeros((steps + 1, grid.size if constrained else 0))
    ends = read_nodes(setup.lowering.node, setup.bellman.constants, grid.nodes(), steps * setup.h)
    planned[steps] = cost[steps] = _finite(ends[:, END_COST], setup)
    if constrained:
        infeasible[steps] = ends[:, END_EXCESS] > 0
    controls = np.zeros((grid.size, setup.bellman.controls.size))  # each sweep overwrites them
    for k in reversed(range(steps)):
        last = k == steps - 1
        step: dict[str, Any] = {"t": k * setup.h, "h": setup.h, "pool": pool, "controls": controls}
        bellman, start = (setup.last, COLD) if last else (setup.bellman, WARM)
        choice = bellman.minimise(planned[k + 1], **step, start=start, moves=constrained)
        planned[k] = _finite(choice.values, setup)
        if constrained:
            # What the policy really costs, and how much of it ends in a violated constraint.
            moves, paid, ahead = choice.moves, choice.moves[:, COST], np.zeros(grid.size)
            if not last:
                held = bellman.minimise(cost[k + 1], **step, start=FROZEN, moves=False)
                paid = paid + held.values - moves[:, GAIN]
                ahead = interpolate_rows(grid, infeasible[k + 1], bellman.confine(moves[:, ARRIVAL:]), 1)
            cost[k] = _finite(np.where(np.isfinite(choice.values), paid, np.inf), setup)
            infeasible[k] = np.where((moves[:, EXCESS] <= 0) & np.isfinite(choice.values), ahead, 1.0)
        elif not np.isfinite(choice.values).all():
            infeasible = infeasible if infeasible.size else np.zeros_like(planned)
            infeasible[k] = ~np.isfinite(choice.values)
        monitor.update(steps - k, steps)
    return Tables(planned, cost, infeasible)


def _finite(values: Array, setup: GridSetup) -> Array:
    """A node where the model is not a number becomes one to stay away from."""
    finite = np.isfinite(values)
    if finite.all():
        return values
    return np.where(finite, values, (values[finite].max() if finite.any() else 0.0) + setup.value_scale)
