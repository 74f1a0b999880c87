"""The feedback law and the value function, anywhere in the domain."""

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Feedback
from ocdsl.backends.hjb.bellman.approach import stopping_values
from ocdsl.backends.hjb.bellman.operator import Bellman, Choice, WorkerPool
from ocdsl.backends.hjb.setup.form import Kind
from ocdsl.backends.hjb.setup.lowering import END_COST, END_EXCESS, NODE_EXCESS, NODE_MEMORY, NODE_PEAK
from ocdsl.errors import ModelError
from ocdsl.numerics.grids.interpolation import interpolate_rows
from ocdsl.numerics.native.codegen import Native

_MOST_INPUTS = 2**20  # numbers at a time; each row repeats all of the parameters


@dataclass(frozen=True, eq=False)
class Tables:
    """One row for each time of a finite horizon, or a single row, and one column for each node."""

    planned: Array
    """What the policy minimises: penalties included, and transformed for minimum time."""
    cost: Array
    """The cost to go. Only constraints on a finite horizon make it differ from `planned`."""
    infeasible: Array
    """Above one half where the value is infinite. It has no columns if that is nowhere."""


def read_nodes(node: Native, constants: Array, points: Array, t: float) -> Array:
    """The node code at some points of the grid's space."""
    outputs, axes = np.empty((len(points), node.n_out)), points.shape[1]
    run = max(1, _MOST_INPUTS // node.n_in)
    inputs = np.empty((min(run, len(points)), node.n_in))
    inputs[:, 0], inputs[:, 1 + axes :] = t, constants
    for first in range(0, len(points), run):
        rows = inputs[: len(points) - first]
        rows[:, 1 : 1 + axes] = points[first : first + run]
        outputs[first : first + run] = node(rows)
    return outputs


@dataclass(frozen=True, eq=False)
class GridFeedback(Feedback):
    """A control is not interpolated. It is the minimiser of the Bellman equation at the point itself."""

    kind: Kind
    labels: tuple[str, ...]
    """Of the states. Any further axes of the grid remember peaks."""
    bellman: Bellman
    closing: Bellman | None
    """The last step of a finite horizon, or the last approach to a target."""
    node: Native
    tables: Tables
    times: Array
    """Of the tables' rows."""
    h: float
    lookahead: float
    """The step that a stationary policy minimises over."""
    time_scale: float

    @property
    def domain(self) -> tuple[Array, Array]:
        grid, count = self.bellman.grid, len(self.labels)
        return grid.lower[:count].copy(), grid.upper[:count].copy()

    def policy(self, x: Array, t: float) -> Array:
        points = self.lift(x, t)
        with WorkerPool() as pool:
            if self.kind == Kind.finite:
                return self.decide(points, t, pool)[0].controls
            if self.kind == Kind.discounted:
                return self.go_on(points, self.lookahead, pool).controls
            return self.step_or_stop(points, self.lookahead, pool)[1]

    def value(self, x: Array, t: float) -> Array:
        points, grid, tables = self.lift(x, t), self.bellman.grid, self.tables
        own = read_nodes(self.node, self.bellman.constants, points, t)
        shares = {0: 1.0}
        if self.kind == Kind.finite:
            k = self._interval(t)
            later = float(np.interp(t, self.times[k : k + 2], (0, 1)))
            shares = {row: share for row, share in ((k, 1 - later), (k + 1, later)) if share > 1e-9}

        def read(table: Array, order: int) -> Array:
            return sum(share * interpolate_rows(grid, table[k], points, order) for k, share in shares.items())  # type: ignore[return-value]

        infeasible = read(tables.infeasible, 1) > 0.5 if tables.infeasible.size else np.False_
        if self.kind == Kind.minimum_time:
            with WorkerPool() as pool:
                transformed, _, durations = self.step_or_stop(points, self.h, pool)
            infeasible = (infeasible & np.isnan(durations)) | (transformed >= 1)
            times = -self.time_scale * np.log1p(-np.where(infeasible, 0, transformed).clip(0))
            values = times + own[:, END_COST]
        else:
            values = np.maximum(read(tables.cost, self.bellman.search.order), own[:, NODE_PEAK])
            values += own[:, END_COST] if self.kind == Kind.discounted else 0.0  # a constant in the cost
        if self.kind == Kind.finite and list(shares) == [len(tables.cost) - 1]:
            values, infeasible = own[:, END_COST], own[:, END_EXCESS] > 0
        return np.where(infeasible | (own[:, NODE_EXCESS] > 0) | np.isnan(values), np.inf, values)

    def to_arrays(self) -> dict[str, Array]:
        from .storage import to_arrays

        return to_arrays(self)

    def lift(self, x: Array, t: float) -> Array:
        """States as points of the grid, with nothing yet to remember. Refuses those outside the domain."""
        grid, count = self.bellman.grid, len(self.labels)
        if x.ndim != 2 or x.shape[1] != count:
            raise ModelError(f"Give rows of {count} states, not an array of shape {x.shape}.")
        points = np.empty((len(x), grid.ndim))
        points[:, :count], points[:, count:] = x, grid.lower[count:]
        if where := grid.describe_outside(points, self.labels):
            raise ModelError(f"The feedback is not known at {where}. Solve again with a wider domain.")
        if grid.ndim > count:
            peaks = read_nodes(self.node, self.bellman.constants, points, t)[:, NODE_MEMORY:]
            points[:, count:] = np.fmax(points[:, count:], peaks)
        return points

    def decide(self, points: Array, t: float, pool: WorkerPool | None = None) -> tuple[Choice, Array]:
        """On a finite horizon, the best control from time t to the next node.

        The second result is the fraction of that step after which the horizon ends, or else NaN.
        """
        assert self.closing is not None
        k, size = self._interval(t), self.bellman.controls.size
        h, last = max(self.times[k + 1] - t, self.lookahead), k + 2 == len(self.times)
        step = self.tables.planned[k + 1], self.times[k + 1] - h, h, points
        choice, ends = (
            (None if last else self.bellman.minimise(*step, pool=pool)),
            np.full(len(points), np.nan),
        )
        if choice is not None and self.closing.controls.size == size:
            return choice, ends
        stop = self.closing.minimise(*step, pool=pool)
        fractions = stop.controls[:, size] if self.closing.controls.size > size else np.ones(len(points))
        stop = Choice(stop.values, stop.controls[:, :size], stop.moves)
        if choice is None:
            return stop, fractions
        # An end right at the next node is left to the next step, which may do better.
        stops = (stop.values < choice.values) & (fractions < 1)
        for kept, new in zip(vars(choice).values(), vars(stop).values(), strict=True):
            kept[stops] = new[stops]
        return choice, np.where(stops, fractions, np.nan)

    def go_on(self, points: Array, h: float, pool: WorkerPool | None = None) -> Choice:
        """For a stationary problem, the best control to hold for the time h."""
        return self.bellman.minimise(self.tables.planned[0], 0.0, h, points, pool=pool)

    def step_or_stop(
        self, points: Array, h: float, pool: WorkerPool | None = None
    ) -> tuple[Array, Array, Array]:
        """For minimum time, the better of one more step and the last approach.

        Returns the transformed value, the control, and each approach's length as a fraction, or else NaN.
        """
        assert self.closing is not None
        choice = self.go_on(points, h, pool)
        stopping, approach = stopping_values(self.closing, self.time_scale, self.h, points, pool)
        stops = (stopping <= choice.values) & (stopping < 1)
        controls = np.where(stops[:, None], approach[:, :-1], choice.controls)
        return np.minimum(stopping, choice.values), controls, np.where(stops, approach[:, -1], np.nan)

    def _interval(self, t: float) -> int:
        first, last, rounding = self.times[0], self.times[-1], 1e-6 * self.h
        if not first - rounding <= t <= last + rounding:
            raise ModelError(f"The feedback is known from t = {first:.6g} to {last:.6g}, not at t = {t:.6g}.")
        k = int(np.searchsorted(self.times, t + 1e-3 * rounding, "right")) - 1
        return min(max(k, 0), len(self.times) - 2)
