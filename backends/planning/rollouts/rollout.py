"""The stages with numbers in them: the cost and the violation of any point, and its trajectory."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory

from . import kernels
from .space import SearchSpace
from .stages import StageChain

SHARED_WORK = 3_000_000
"""A batch of rollouts with more instructions than this pays for a second thread."""
NEAR_SIDE = 0.1
"""As a part of the interval. The centres of a tree's cells come this near after two splits."""
_CHANGING = ("rows", "point", "counts", "best")


@dataclass(frozen=True, eq=False)
class ScoredPlan:
    """A point with its cost and its scaled violation, which is at most zero if the point is feasible."""

    cost: float
    violation: float
    point: Array

    @classmethod
    def of(cls, record: Array) -> ScoredPlan:
        return cls(float(record[0]), float(record[1]), record[2:].copy())

    @property
    def feasible(self) -> bool:
        return self.violation <= 0

    @property
    def rank(self) -> tuple[float, float]:
        return max(self.violation, 0.0), self.cost


class Rollouts:
    """The table that the kernels work on. It remembers the best point that it has rolled out.

    A violation is the worst one, plus `blend` times the sum of those at the other nodes.
    """

    def __init__(self, chain: StageChain, space: SearchSpace, p: Array, blend: float) -> None:
        self.chain, self.space = chain, space
        columns = chain.columns
        rows = np.zeros((len(chain.clock), max(chain.width, 3)))
        rows[:, columns["clock"]], rows[:, columns["p"]], rows[:, columns["weight"]] = chain.clock, p, 1.0
        rows[0, columns["s"]] = rows[0, columns["violation"]] = -np.inf
        rows[:, columns["blend"]] = blend
        addresses = np.empty(len(rows) - 1, dtype=np.int64)
        for stage in chain.stages:
            addresses[stage.rows] = stage.advance.address

        steps = np.concatenate([np.arange(s.rows.start, s.rows.stop) for s in chain.stages[::2]])
        starts, controls = np.arange(columns["w"].stop), np.arange(columns["u"].start, columns["u"].stop)
        row = np.concatenate([np.zeros_like(starts), np.repeat(steps, len(controls))])
        column = np.concatenate([starts, np.tile(controls, len(steps))])
        rows[row, column] = space.lower
        axes = space.axes
        self.is_control = axes >= len(starts)
        self._thread_table: kernels.RowTable | None = None
        self.table = kernels.RowTable(
            *(rows, addresses, row[axes], column[axes], space.lower[axes], space.upper[axes]),
            *(space.top, space.first_value, space.values),
            point=np.zeros(space.size),
            counts=np.zeros(3, dtype=np.int64),
            best=np.concatenate([[np.inf, np.inf], space.middle]),
        )

    @property
    def best(self) -> ScoredPlan:
        """The cheapest feasible point so far, or else the one with the least violation."""
        return ScoredPlan.of(self.table.best)

    @property
    def count(self) -> int:
        return int(self.table.counts[kernels.ROLLOUTS])

    @property
    def lost(self) -> int:
        return int(self.table.counts[kernels.LOST])

    def scale_constraints(self, weight: Array, slack: Array) -> None:
        """Measure each constraint as ``weight * (residual - slack)``, and forget the best point."""
        self.table.rows[:, self.chain.columns["weight"]] = weight
        self.table.rows[:, self.chain.columns["slack"]] = slack
        self.table.counts[kernels.VALID] = 0
        self.table.best[:2] = np.inf
        self._thread_table = None

    def __call__(self, points: Array) -> Array:
        """The cost and the violation of each point, both infinite where the rollout gives NaN."""
        points = np.ascontiguousarray(np.atleast_2d(points), dtype=float)
        results = np.empty((len(points), 2))
        if len(points) > 1 and len(points) * self.chain.work > SHARED_WORK and (os.cpu_count() or 1) > 1:
            self._on_two_threads(points, results)
        else:
            kernels.evaluate(self.table, points, results)
        return results

    def _on_two_threads(self, points: Array, results: Array) -> None:
        """Give half of the points to a copy of the table. The outcome is that of one thread."""
        table, half = self.table, len(points) // 2
        if self._thread_table is None:
            self._thread_table = table._replace(**{name: getattr(table, name).copy() for name in _CHANGING})
        second_table = self._thread_table
        second_table.counts[kernels.ROLLOUTS :], second_table.best[:] = 0, table.best
        with ThreadPoolExecutor(1) as pool:
            second = pool.submit(kernels.evaluate, second_table, points[half:], results[half:])
            kernels.evaluate(table, points[:half], results[:half])
            second.result()
        table.counts[kernels.ROLLOUTS :] += second_table.counts[kernels.ROLLOUTS :]
        if ScoredPlan.of(second_table.best).rank < self.best.rank:
            table.best[:] = second_table.best

    def touched(self, added: Array) -> Array:
        """Which of a box's `added` sides hold the best plan back: it is near, and worse further inside."""
        best, touched = self.best, np.zeros_like(added)
        top = self.space.top
        inwards = np.where(self.space.finite, np.ceil(2 * NEAR_SIDE * top), 2 * NEAR_SIDE)
        for side, column in np.argwhere(added):
            near = (self.space.columns == column) & (np.abs(best.point / top - side) < NEAR_SIDE)
            if near.any():
                cost, violation = self(np.where(near, np.abs(side * top - inwards), best.point))[0]
                touched[side, column] = (max(violation, 0.0), cost) > best.rank
        self.table.best[:] = best.cost, best.violation, *best.point
        return touched

    def trajectory(
        self, point: Array, problem: Problem, mesh: Mesh, scheme: str, quadrature: str | None
    ) -> Trajectory:
        self(point)
        rows, columns = self.table.rows, self.chain.columns
        w = rows[0, columns["w"]].copy()
        arcs = []
        for stage, t in zip(
            self.chain.stages[::2], mesh.times(problem, w, rows[0, columns["p"]]), strict=True
        ):
            u = stage.inspect(rows[stage.rows, : self.chain.width])[1]
            x = rows[stage.rows.start : stage.rows.stop + 1, columns["x"]].copy()
            arcs.append(Arc(t, x, np.concatenate([u, u[-1:]])))
        return Trajectory(tuple(arcs), w, scheme, quadrature)
