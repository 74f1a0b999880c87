"""The fixed point of the Bellman operator, for discounted and minimum-time problems."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocdsl.compiler.grid import Grid
from ocdsl.compiler.interpolation import interpolate_rows
from ocdsl.compiler.problem import Array
from ocdsl.running.monitor import Monitor

from .approach import stopping_values
from .bellman import Choice, Crew, Stopped
from .feedback import Tables
from .form import Kind
from .plan import Plan
from .transitions import Transitions
from .workspace import ARRIVAL, COLD, EXCESS, FROZEN, WARM, WEIGHT

_COARSEST = 12
_CORRECTIONS = 3
_MOST_SWEEPS = 100_000


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """Where the iteration on one grid ended."""

    plan: Plan
    tables: Tables
    iterations: int
    distance: float
    """To the fixed point, by the contraction's bound, as a fraction of the table's range."""


def solve_stationary(
    plan_on: Callable[[Grid, float], Plan],
    grid: Grid,
    by_policy: bool,
    tol: float,
    crew: Crew,
    monitor: Monitor,
) -> FixedPoint:
    """Solve on ever finer grids, each started from the last. If stopped, return the finest there is."""
    grids = [grid]
    while max(grids[-1].shape) > 2 * _COARSEST or (len(grids) == 1 and grid.size > 20_000):
        grids.append(grids[-1].coarser())
    result = None
    for level in reversed(range(len(grids))):
        plan = plan_on(grids[level], 2.0**level)
        try:
            # Even with no time at all there is an answer, so the first sweep is not to be stopped.
            iteration = _Iteration(plan, result, crew if result else Crew(1))
        except Stopped:
            break
        iteration.crew = crew
        iteration.run(by_policy, max(tol, 1e-3) if level else tol, monitor)
        result = FixedPoint(
            plan, iteration.tables(not level or monitor.stop), iteration.count, iteration.distance
        )
    assert result is not None
    return result


class _Iteration:
    """Value or policy iteration on one grid. `choice` is always the greedy policy for `table`."""

    def __init__(self, plan: Plan, coarse: FixedPoint | None, crew: Crew) -> None:
        self.plan, self.crew, self.count = plan, crew, 0
        grid, self.timed = plan.grid, plan.form.kind == Kind.minimum_time
        self.stopping = np.full(grid.size, np.inf)
        if self.timed:
            self.stopping = stopping_values(plan.approach, plan.knobs.time_scale, plan.h, None, crew)[0]
        table = np.full(grid.size, float(self.timed))
        if coarse is not None:
            table = interpolate_rows(
                coarse.plan.grid, coarse.tables.planned[0], grid.nodes(), plan.bellman.search.order
            )
        self.controls: Array | None = None
        self._improve(np.minimum(table, self.stopping))

    def run(self, by_policy: bool, tol: float, monitor: Monitor) -> None:
        first, best, waited = self.distance, math.inf, 0
        patience = 8 if by_policy else 50 + 4 / (1 - self.contraction)
        try:
            while self.distance > tol and self.count < _MOST_SWEEPS and waited < patience:
                self._improve(self._evaluate() if by_policy else self.improved)
                # A front that crosses the grid shrinks the mean change long before the greatest.
                best, waited = (self.change, 0) if self.change < 0.98 * best else (best, waited + 1)
                monitor.update(max(0.0, math.log(first / max(self.distance, tol))), math.log(first / tol))
        except Stopped:
            pass

    def _improve(self, table: Array) -> None:
        start = COLD if self.controls is None else WARM
        choice = self.plan.bellman.minimise(
            table, 0.0, self.plan.h, crew=self.crew, start=start, controls=self.controls
        )
        self.table, self.choice, self.controls, self.count = table, choice, choice.controls, self.count + 1
        self.improved, self.moving = self._settle(choice)
        weights = choice.moves[self.moving, WEIGHT]
        self.contraction = min(float(weights.max(initial=0.0)), 1 - 1e-9)
        changes, size = np.abs(self.improved - table), float(np.ptp(self.improved)) or 1.0
        self.distance = float(changes.max()) / (1 - self.contraction) / size
        self.change = float(changes.mean())

    def _settle(self, choice: Choice) -> tuple[Array, Array]:
        """The new table, and a mask of the nodes that go on: the rest stop, or have no move at all."""
        moving = choice.values < self.stopping
        if self.timed:
            return np.where(moving, choice.values, self.stopping), moving
        if moving.all():
            return choice.values, moving
        ceiling = choice.values[moving].max() if moving.any() else 0.0
        self.ceiling = getattr(self, "ceiling", ceiling + 10 * self.plan.value_scale)
        return np.where(moving, choice.values, self.ceiling), moving

    def _evaluate(self) -> Array:
        """The value of the present policy.

        The matrix holds the linear interpolant. For order 1 that is Howard's algorithm. For order 3 it
        is a preconditioner, and the cubic's residual is corrected a few times.
        """
        plan, moves = self.plan, self.choice.moves
        matrix = Transitions(plan.bellman, moves, np.where(self.moving, moves[:, WEIGHT], 0.0), self.improved)
        table, residual = self.table, self.improved - self.table
        for _ in range(_CORRECTIONS if plan.bellman.search.order > 1 else 0):
            table = table + matrix.solve(residual, 1e-2)
            held = plan.bellman.minimise(
                table, 0.0, plan.h, crew=self.crew, start=FROZEN, controls=self.controls, moves=False
            )
            residual = np.where(self.moving, held.values, self.improved) - table
        table = table + (residual if plan.bellman.search.order > 1 else matrix.solve(residual, 1e-4))
        return np.minimum(table, self.stopping)

    def tables(self, with_doom: bool) -> Tables:
        table = self.improved[None]
        trouble = self.timed or self.plan.form.constrained or not self.moving.all()
        return Tables(table, table, self._doomed()[None] if trouble and with_doom else np.zeros((1, 0)))

    def _doomed(self) -> Array:
        """The share of each node's interpolated paths that break a constraint, or never arrive."""
        plan, moves = self.plan, self.choice.moves
        sound = self.moving & (moves[:, EXCESS] <= 0)
        if self.timed:
            arrivals = moves[:, ARRIVAL:]
            sound &= np.all(
                np.abs(plan.bellman.confine(arrivals) - arrivals) < 0.5 * plan.grid.spacing, axis=1
            )
            weight, source = 1.0 * sound, 1.0 * (~self.moving & (self.stopping < 1))
        else:
            weight, source = np.where(sound, moves[:, WEIGHT], 0.0), 1.0 * ~sound
        matrix, share = Transitions(plan.bellman, moves, weight, self.improved), source.copy()
        for _ in range(200):
            if np.abs(share.copy() - matrix.relax(source, share)).max() < 1e-3:
                break
        return np.clip(1 - share if self.timed else share, 0, 1)
