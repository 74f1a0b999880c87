"""The fixed point of the Bellman operator, for discounted and minimum-time problems."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.hjb.feedback.law import Tables
from ocdsl.backends.hjb.setup.discretization import GridSetup
from ocdsl.backends.hjb.setup.form import Kind
from ocdsl.monitor import Monitor
from ocdsl.numerics.grids.grid import Grid
from ocdsl.numerics.grids.interpolation import interpolate_rows

from .approach import stopping_values
from .operator import Choice, Stopped, WorkerPool
from .transitions import Transitions
from .workspace import ARRIVAL, COLD, EXCESS, FROZEN, WARM, WEIGHT

_COARSEST = 12  # nodes an axis; a coarser start is no better than none
_CORRECTIONS, _SMOOTHING = 2, 3  # linear solves for one policy, and sweeps that damp the error of each
_MOST_STALLS, _PLAIN_SWEEPS = 8, 5  # after each stall, so many more sweeps go without a linear solve
_PROGRESS = np.array([0.6, 0.85])  # the factor by which the mean, or the greatest, change must fall
_MOST_SWEEPS = 100_000  # value iteration at a discount of 1e-4 a step converges in so many


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """Where the iteration on one grid ended."""

    setup: GridSetup
    tables: Tables
    iterations: int
    distance: float
    """To the fixed point, by the contraction's bound, as a fraction of the table's range."""


def solve_stationary(
    setup_on: Callable[[Grid, float], GridSetup],
    grid: Grid,
    by_policy: bool,
    tol: float,
    pool: WorkerPool,
    monitor: Monitor,
) -> FixedPoint:
    """Solve on ever finer grids, each started from the last. If stopped, return the finest there is."""
    grids = [grid]
    while max(grids[-1].shape) > 2 * _COARSEST or grids[-1].size > max(5000, 8**grid.ndim):
        grids.append(grids[-1].coarser())
    result = None
    for level in reversed(range(len(grids))):
        setup = setup_on(grids[level], 2.0**level)
        try:
            # Even with no time at all there is an answer, so the first sweep is not to be stopped.
            iteration = _Iteration(setup, result, pool if result else WorkerPool(1))
        except Stopped:
            break
        iteration.pool = pool
        iteration.run(by_policy, max(tol, 1e-2) if level else tol, monitor)
        result = FixedPoint(setup, iteration.tables(), iteration.count, iteration.distance)
    assert result is not None
    return result


class _Iteration:
    """Value or policy iteration on one grid. `choice` is always the greedy policy for `table`."""

    def __init__(self, setup: GridSetup, coarse: FixedPoint | None, pool: WorkerPool) -> None:
        self.setup, self.pool, self.count = setup, pool, 0
        grid, self.timed = setup.grid, setup.form.kind == Kind.minimum_time
        self.stopping = np.full(grid.size, np.inf)
        if self.timed:
            self.stopping = stopping_values(setup.approach, setup.penalties.time_scale, setup.h, None, pool)[
                0
            ]
        table = np.full(grid.size, float(self.timed))
        if coarse is not None:
            table = interpolate_rows(
                coarse.setup.grid, coarse.tables.planned[0], grid.nodes(), setup.bellman.search.order
            )
        self.controls = np.zeros((grid.size, setup.bellman.controls.size))
        self.linear, self.stalls = np.zeros(grid.size, dtype=bool), 0
        self.ceiling = 1.0 if self.timed else setup.ceiling
        self._improve(np.minimum(table, self.stopping))

    def run(self, by_policy: bool, tol: float, monitor: Monitor) -> None:
        first, least, waited, resume = self.distance, np.full(2, np.inf), 0, 0
        patience = 3 if by_policy else 20 + 1 / (1 - self.contraction)
        with suppress(Stopped):
            while self.distance > tol and self.count < _MOST_SWEEPS and self.stalls < _MOST_STALLS:
                # The cubic is not monotone, so two policies may each prefer the other. Plain sweeps end that.
                plain = not by_policy or self.count < resume
                self._improve(self.improved if plain else self._evaluate())
                monitor.update(max(0.0, math.log(first / max(self.distance, tol))), math.log(first / tol))
                # A front that crosses the grid may shrink only the mean change, or only the greatest.
                changes = np.array([self.changes.mean(), self.changes.max()])
                waited = 0 if np.any(changes < _PROGRESS * least) else waited + (self.count > resume)
                least = least if waited else np.minimum(least, changes)
                if waited > patience:
                    # At a kink, the limiter can flip back and forth for ever. Linear interpolation cannot.
                    unsettled = self.changes > max(0.05, tol / self.distance) * self.changes.max()
                    self.linear |= unsettled
                    self.stalls, least, waited = self.stalls + 1, np.full(2, np.inf), 0
                    resume = self.count + _PLAIN_SWEEPS * (self.stalls - 1) * by_policy

    def _sweep(self, table: Array, start: int) -> Choice:
        minimise, h, given = self.setup.bellman.minimise, self.setup.h, self.controls
        how = {"start": start, "controls": given, "moves": start != FROZEN, "linear": self.linear}
        return minimise(table, 0.0, h, pool=self.pool, **how)  # type: ignore[arg-type]

    def _improve(self, table: Array) -> None:
        choice = self._sweep(table, WARM if self.count else COLD)
        self.table, self.choice, self.count = table, choice, self.count + 1
        # The nodes that do not go on either stop at the target, or have no move that is a number.
        self.moving = choice.values < self.stopping
        self.improved = np.where(self.moving, choice.values, np.minimum(self.stopping, self.ceiling))
        self.contraction = min(float(choice.moves[self.moving, WEIGHT].max(initial=0.0)), 1 - 1e-9)
        self.sizes: Array | float = 1.0
        size = min(float(np.ptp(self.improved)), 10 * self.setup.value_scale) or self.setup.value_scale
        if self.setup.relative:  # the quantile stands in where the value passes through zero
            magnitudes = np.abs(self.improved)
            self.sizes, size = magnitudes + (np.quantile(magnitudes, 0.05) or 1.0), 1.0
        self.changes = np.abs(self.improved - table) / self.sizes
        self.distance = float(self.changes.max()) / (1 - self.contraction) / size

    def _evaluate(self) -> Array:
        """The value of the present policy.

        The matrix holds the linear interpolant. For order 1, one solve is Howard's algorithm. For order 3
        the solve is a correction, which is smoothed, and kept only if it shrinks the cubic's residual.
        """
        bellman, moves = self.setup.bellman, self.choice.moves
        weight = np.where(self.moving, moves[:, WEIGHT], 0.0)
        matrix = Transitions(bellman, moves, weight, self.improved, self.pool)
        table, residual = self.table, self.improved - self.table
        if bellman.search.order == 1:
            return np.minimum(table + matrix.solve(residual, 1e-4, self.sizes), self.stopping)
        for _ in range(_CORRECTIONS):
            trial, left = self._hold(table + matrix.solve(residual, 3e-2, self.sizes), _SMOOTHING)
            if not np.abs(left / self.sizes).mean() < np.abs(residual / self.sizes).mean():
                table, residual = self._hold(table + residual, 10 * _SMOOTHING)
                break
            table, residual = trial, left
        return np.minimum(table + residual, self.stopping)

    def _hold(self, table: Array, sweeps: int) -> tuple[Array, Array]:
        """A table after some sweeps under the present policy, and what the next one would add."""
        after = table
        for _ in range(sweeps):
            table, after = after, np.where(self.moving, self._sweep(after, FROZEN).values, self.improved)
        return table, after - table

    def tables(self) -> Tables:
        table = self.improved[None]
        trouble = self.timed or self.setup.form.constrained or not self.moving.all()
        return Tables(table, table, self._infeasible()[None] if trouble else np.zeros((1, 0)))

    def _infeasible(self) -> Array:
        """The share of each node's interpolated paths that break a constraint, or never arrive."""
        setup, moves = self.setup, self.choice.moves
        sound = self.moving & (moves[:, EXCESS] <= 0)
        if self.timed:
            arrivals = moves[:, ARRIVAL:]
            sound &= np.all(
                np.abs(setup.bellman.confine(arrivals) - arrivals) < 0.5 * setup.grid.spacing, axis=1
            )
            weight, source = 1.0 * sound, 1.0 * (~self.moving & (self.stopping < 1))
        else:
            weight, source = np.where(sound, moves[:, WEIGHT], 0.0), 1.0 * ~sound
        matrix, share = Transitions(setup.bellman, moves, weight, self.improved, WorkerPool(1)), source.copy()
        for _ in range(200):
            if np.abs(share.copy() - matrix.relax(source, share)).max() < 1e-3:
                break
        return np.clip(1 - share if self.timed else share, 0, 1)
