"""A finite horizon: one Bellman sweep for each step, from the last to the first."""

from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.hjb.feedback.law import Tables, read_nodes
from ocdsl.backends.hjb.setup.discretization import GridSetup
from ocdsl.backends.hjb.setup.lowering import END_COST, END_EXCESS
from ocdsl.monitor import Monitor
from ocdsl.numerics.grids.interpolation import interpolate_rows

from .operator import Bellman, WorkerPool
from .workspace import ARRIVAL, COLD, COST, EXCESS, FROZEN, GAIN, WARM


@np.errstate(invalid="ignore")
def solve_backward(setup: GridSetup, pool: WorkerPool, monitor: Monitor) -> Tables:
    """Raises `Stopped` if the pool is told to stop, because a part of the sweeps gives no law at time 0."""
    grid, steps, times = setup.grid, setup.steps, setup.times
    planned = np.empty((steps + 1, grid.size))
    cost = np.empty_like(planned) if setup.form.constrained else planned
    infeasible = np.zeros(planned.shape, dtype=np.float32)  # untouched pages take no memory
    ends = read_nodes(setup.lowering.node, setup.bellman.constants, grid.nodes(), times[-1])
    planned[steps] = cost[steps] = _finite(ends[:, END_COST], setup)
    if setup.form.constrained:
        infeasible[steps] = ends[:, END_EXCESS] > 0
    going, ending = (_Sweeps(setup, bellman, pool) for bellman in (setup.bellman, setup.last))
    for k in reversed(range(steps)):
        ahead = planned[k + 1], cost[k + 1], infeasible[k + 1]
        if k == steps - 1:
            rows = ending.back(k, ahead)
            going.controls[:], going.start = ending.controls[:, : going.controls.shape[1]], WARM
        else:
            rows = going.back(k, ahead)
            if setup.form.stops:  # optimal stopping: the better of going on and of ending within this step
                stopping = ending.back(k, ahead)
                rows = np.where(stopping[0] < rows[0], stopping, rows)
        planned[k], cost[k] = _finite(rows[0], setup), _finite(rows[1], setup)
        if rows[2].any():
            infeasible[k] = rows[2]
        monitor.update(steps - k, steps)
    return Tables(planned, cost, infeasible if infeasible.any() else np.zeros((steps + 1, 0)))


class _Sweeps:
    """One Bellman operator, step after step. Each sweep starts from the controls of the one before."""

    def __init__(self, setup: GridSetup, bellman: Bellman, pool: WorkerPool) -> None:
        self.setup, self.bellman, self.pool = setup, bellman, pool
        self.controls, self.start = np.zeros((setup.grid.size, bellman.controls.size)), COLD

    def back(self, k: int, ahead: tuple[Array, Array, Array]) -> Array:
        """The rows of the three `Tables` at time k, from those at the next."""
        setup, bellman, (t, later) = self.setup, self.bellman, self.setup.times[k : k + 2]
        step: dict[str, Any] = {"t": t, "h": later - t, "pool": self.pool, "controls": self.controls}
        choice = bellman.minimise(ahead[0], **step, start=self.start, moves=setup.form.constrained)
        values, moves, self.start = choice.values, choice.moves, WARM
        if not setup.form.constrained:
            return np.array([values, values, ~np.isfinite(values)])
        # What the policy really costs, and how much of it ends in a violated constraint.
        paid, share = moves[:, COST], np.zeros(len(values))
        if bellman is setup.bellman:
            paid = (
                paid + bellman.minimise(ahead[1], **step, start=FROZEN, moves=False).values - moves[:, GAIN]
            )
        if bellman is setup.bellman and ahead[2].any():
            share = interpolate_rows(setup.grid, ahead[2], bellman.confine(moves[:, ARRIVAL:]), 1)
        finite = np.isfinite(values)
        share = np.where(finite & (moves[:, EXCESS] <= 0), share, 1.0)
        return np.array([values, np.where(finite, paid, np.inf), share])


def _finite(values: Array, setup: GridSetup) -> Array:
    """A node where the model is not a number becomes one to stay away from."""
    finite = np.isfinite(values)
    if finite.all():
        return values
    return np.where(finite, values, (values[finite].max() if finite.any() else 0.0) + setup.value_scale)
