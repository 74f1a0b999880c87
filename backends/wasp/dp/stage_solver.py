"""Running the node kernels on the tables of one value of p."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.grids.grid import Grid
from ocdsl.numerics.grids.interpolation import make_stencil

from . import sweeps
from .node_code import ControlScan, NodeCode

NOTHING, NO_GUIDE = np.empty((0, 0)), np.empty(0)


@dataclass(frozen=True, eq=False)
class GridSetup:
    """What a solve shares with its updates."""

    code: NodeCode
    grid: Grid
    scan: ControlScan
    clocks: Array

    @property
    def steps(self) -> int:
        return len(self.clocks) - 1

    @cached_property
    def stencil(self) -> Array:
        """A pattern, of which each solver takes a copy; likewise `nodes`."""
        return make_stencil(self.grid, 3)

    @cached_property
    def nodes(self) -> Array:
        return self.code.nodes(self.scan)

    @property
    def record_width(self) -> int:
        """A record is the count of active rows (or a verdict), those rows, a gradient and an inverse."""
        return 1 + 2 * self.code.m + 4 * self.code.m**2


@dataclass(frozen=True, eq=False)
class CostToGo:
    """The cost to go at each node of each stage, and the least that each table may be extrapolated to."""

    p: Array
    tables: Array
    floors: Array
    bent: Array
    """In an update, the nodes at which a change of active rows has changed the table's curvature."""

    @classmethod
    def blank(cls, space: GridSetup, p: Array) -> CostToGo:
        tables = np.empty((space.steps + 1, space.grid.size))
        tables[-1] = 0.0
        return cls(p, tables, np.zeros(space.steps + 1), np.zeros(tables.shape, dtype=bool))

    def settle(self, grid: Grid, stage: int) -> bool:
        """Make a new table fit to interpolate. False if no node has a value."""
        table = self.tables[stage]
        least = table.min()
        if gaps := np.isnan(least):
            if np.isnan(table).all():
                return False
            least = np.nanmin(table)
        sample = np.sort(table[:: len(table) // 101 + 1])
        sample = sample[: np.searchsorted(sample, np.inf)]
        spread = sample[3 * len(sample) // 4] - least if len(sample) else 0.0
        ceiling = least + 1e3 * spread  # where the model blows up, the size of its cost says nothing
        if spread > 1e-9 * abs(least) and not table.max() <= ceiling:
            np.minimum(table, ceiling, out=table)
        self.floors[stage] = least - 0.1 * spread
        if gaps:
            _fill(table.reshape(grid.shape))
        return True


def guide_table(grid: Grid, old: Array, new: Array, cells: float) -> Array:
    """`new`, with its change from `old` averaged over the cells that an update moves the next state."""
    if cells < 1:
        return NO_GUIDE
    change = new - old
    for axis, count in enumerate(grid.shape):
        lines, change = change.reshape(math.prod(grid.shape[:axis]), count, -1), np.empty(grid.size)
        reach = min(round(cells), count // 8)
        sweeps.average(lines, reach, bool(grid.periodic[axis]), change.reshape(lines.shape))
    return old + change  # type: ignore[no-any-return]


def _fill(box: Array) -> None:
    """Give the nodes that have no value one that rises away from the others."""
    from scipy.ndimage import distance_transform_edt

    rise = max(np.nanmax(np.abs(np.diff(box, axis=i)), initial=1e-6) for i in range(box.ndim))
    distance, nearest = distance_transform_edt(np.isnan(box), return_indices=True)
    box[...] = box[tuple(nearest)] + 2 * rise * distance


def _copy(records: Array) -> Array:
    """As bytes, since NumPy would copy field by field."""
    return records.view(np.uint8).copy().view(records.dtype)


class StageSolver:
    """Solves or updates states against `costs`. It owns scratch space, so it serves one thread."""

    def __init__(self, space: GridSetup, costs: CostToGo, penalty_factor: float = 1.0) -> None:
        self.space, self.costs = space, costs
        self._nodes = _copy(space.nodes)
        space.code.set_limits(self._nodes, costs.p, penalty_factor * space.scan.penalties)
        self._floors, self._last = self._nodes["least"], self._nodes[1:]
        self._inputs, self._stencil = space.code.inputs(costs.p), _copy(space.stencil)

    def _arguments(self, stage: int, states: Array) -> tuple[Any, ...]:
        self._inputs[:2], self._floors[0] = self.space.clocks[stage], self.costs.floors[stage + 1]
        nodes = self._last if stage == self.space.steps - 1 else self._nodes
        return nodes, self._stencil, self.costs.tables[stage + 1], self._inputs, states

    def solve(
        self,
        stage: int,
        states: Array,
        decisions: Array,
        values: Array,
        records: Array = NOTHING,
        arrivals: Array = NOTHING,
        solve: bool = True,
    ) -> None:
        arguments, samples = self._arguments(stage, states), self.space.scan.samples
        sweeps.solve_stage(*arguments, samples, solve, decisions, values, records, arrivals)

    def update(
        self,
        stage: int,
        states: Array,
        old: Array,
        records: Array,
        decisions: Array,
        values: Array,
        bent: Array,
        arrivals: Array = NOTHING,
        guide: Array = NO_GUIDE,
    ) -> tuple[int, int, float]:
        """As `sweeps.update_stage`. The states that it fails on are solved again."""
        given = *self._arguments(stage, states), old, records, self.costs.bent[stage + 1]
        exchanged, failed, moved = sweeps.update_stage(*given, guide, decisions, values, bent, arrivals)
        if failed:
            rows = np.flatnonzero(np.isnan(values))
            again, found = old[rows], np.empty(failed)
            arrived = arrivals[rows] if len(arrivals) else NOTHING
            again[:, self.space.code.m :] = 0.0
            self.solve(stage, states[rows], again, found, arrivals=arrived)
            decisions[rows], values[rows] = again, found
            if len(arrivals):
                arrivals[rows] = arrived
        return exchanged, failed, moved
