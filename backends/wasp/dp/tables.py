"""The dp method: constrained dynamic programming on a grid, and its first-order backward pass."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.backends.wasp import verdicts
from ocdsl.backends.wasp.sqp.duals import dual_fields, with_duals
from ocdsl.backends.wasp.sqp.path import SUCCESSES, solve_from
from ocdsl.backends.wasp.sqp.program import Iterate, StageNlp
from ocdsl.backends.wasp.stages import residuals
from ocdsl.compiler.sx import column, symbols_used
from ocdsl.monitor import Monitor
from ocdsl.numerics.grids.grid import Grid
from ocdsl.numerics.initialization.guess import Guess

from .node_code import ControlScan, node_code
from .node_update import SINGULAR
from .policy import PolicyRollout, TableFeedback
from .stage_solver import CostToGo, GridSetup, StageSolver, guide_table

METHOD = "dp"
BATCH = 20_000
"""The nodes that are solved between two looks at the time limit."""


@dataclass(frozen=True, eq=False)
class GridProblem:
    """What stays the same from a solve to its updates."""

    program: StageNlp
    request: Request[Any]
    space: GridSetup
    states: Array

    @cached_property
    def tabled(self) -> Array:
        """The parameters on which the tables depend."""
        stages, problem = self.program.stages, self.program.problem
        rows = [row for row in stages.rows + stages.end_rows if row not in stages.start_rows]
        terms = [stages.advance, stages.cost, stages.end_cost, problem.phases[0].duration, residuals(rows)]
        return symbols_used(column(terms), problem.p)

    def empty(self, width: int) -> Array:
        return np.empty((self.space.steps, len(self.states), width))

    def undefined(self, stage: int) -> Candidate:
        message = (
            f"No state of the grid has a finite least cost at {verdicts.where(self.program, stage)}: the "
            "model is undefined there, or its cost is unbounded. Bound the controls, or check domain."
        )
        return Candidate(Status.failed, message, method=METHOD)


def solve_tables(program: StageNlp, request: Request[Any], grid: Grid) -> Candidate:
    setting, code, monitor = program.at(request.p), node_code(program.stages), request.monitor
    if reason := verdicts.crossed_bounds(setting):
        return verdicts.infeasible(reason, METHOD)
    scan = ControlScan.of(program.stages, code, grid, program.clocks, setting.p, request.guess)
    space, steps = GridSetup(code, grid, scan, program.clocks), program.steps
    task = GridProblem(program, replace(request, guess=Guess(program.problem)), space, grid.nodes())
    costs = CostToGo.blank(space, setting.p)
    solver = StageSolver(space, costs)
    decisions, records = task.empty(code.m + code.count), task.empty(space.record_width)
    box = ", ".join(
        f"{x} in [{a:.3g}, {b:.3g}]"
        for x, a, b in zip(program.problem.states.labels, grid.lower, grid.upper, strict=True)
    )
    with monitor.tracing("dynamic programming", note=f"on a grid over {box}") as part:
        for k in reversed(range(steps)):
            decisions[k] = decisions[k + 1] if k + 2 < steps else np.nan
            for first in range(0, grid.size, BATCH):
                if monitor.stop:
                    why = (
                        f"Stopped by {monitor.why} before the tables reached the start. Lower grid or steps."
                    )
                    return Candidate(Status.failed, why, method=METHOD)
                rows = slice(first, first + BATCH)
                solver.solve(
                    k, task.states[rows], decisions[k, rows], costs.tables[k, rows], records[k, rows]
                )
            if not costs.settle(grid, k):
                return task.undefined(k)
            monitor.update(steps - k, steps)
        tables = Tables(task, setting, costs, decisions, records)
        part.iterations, part.cost = steps, tables.run.value if tables.run else np.nan
    return tables.candidate({"iterations": steps}, monitor, updated=False)


class Tables:
    """The value, the controls and the multipliers at each node of each stage, for one value of p."""

    def __init__(
        self,
        task: GridProblem,
        setting: Iterate,
        costs: CostToGo,
        decisions: Array,
        records: Array | None = None,
        before: Tables | None = None,
    ) -> None:
        self.task, self.setting, self.costs, self.decisions = task, setting, costs, decisions
        self._records, program = records, task.program
        sides = [before, self] if before else [self]
        times = program.times(np.zeros(0), setting.p)
        labels, tables = program.problem.states.labels, tuple(side.costs for side in sides)
        self.feedback = TableFeedback(task.space, labels, times, tables, sides[0].decisions)
        self._old_run: PolicyRollout | None = before.run if before else None
        self.run: PolicyRollout | None = self._follow(setting)

    @property
    def records(self) -> Array:
        """An update leaves these to the next update, which most often does not come."""
        if self._records is None:
            task, solver = self.task, StageSolver(self.task.space, self.costs)
            records = task.empty(task.space.record_width)
            for k in range(task.space.steps):
                solver.solve(k, task.states, self.decisions[k], self.costs.tables[k], records[k], solve=False)
            self._records = records
        return self._records

    def _path(self, run: PolicyRollout) -> Iterate:
        return self.setting.copy().through(run.states, run.controls, np.zeros(0))

    @cached_property
    def obstacle(self) -> str | None:
        """Why the optimal path has no first-order change, if it has none. Other nodes are solved again."""
        if self.run is None:
            return None
        program = self.task.program
        for stage in np.flatnonzero(self.run.found.records[:, 0] == SINGULAR).tolist():
            return verdicts.singular_hessian(program, stage, ", ".join(program.problem.controls.by_name))
        (path := self._path(self.run))("differentiate")
        return verdicts.dependent_constraints(path)

    def update(self, p: Array) -> Candidate:
        return verdicts.traced_update(self._update, p)

    def _update(self, p: Array, monitor: Monitor) -> Candidate:
        task = self.task
        setting = task.program.at(p)
        if reason := verdicts.crossed_bounds(setting):
            return verdicts.infeasible(reason, METHOD)
        if self.obstacle:
            return verdicts.no_update(self.obstacle, METHOD)
        if np.array_equal(setting.p[task.tabled], self.setting.p[task.tabled]):
            return self._restarted(setting, monitor)
        costs, decisions = CostToGo.blank(task.space, setting.p), np.empty_like(self.decisions)
        solver, records, counts = StageSolver(task.space, costs), self.records, np.zeros(2, dtype=int)
        grid, moved = task.space.grid, 0.0
        for k in reversed(range(task.space.steps)):
            guide = guide_table(grid, self.costs.tables[k + 1], costs.tables[k + 1], moved)
            results = decisions[k], costs.tables[k], costs.bent[k]
            *hard, moved = solver.update(k, task.states, self.decisions[k], records[k], *results, guide=guide)
            counts += hard
            if not costs.settle(grid, k):
                return task.undefined(k)
        stats = {"iterations": 1, "small_qps": int(counts[0]), "solved_again": int(counts[1])}
        return Tables(task, setting, costs, decisions, before=self).candidate(stats, monitor)

    def _restarted(self, setting: Iterate, monitor: Monitor) -> Candidate:
        """Only the start has moved, so the tables still hold."""
        moved = copy(self)
        moved.__dict__.pop("obstacle", None)
        moved.setting, moved.run = setting, moved._follow(setting)
        return moved.candidate({"iterations": 0, "small_qps": 0, "solved_again": 0}, monitor)

    def _follow(self, setting: Iterate) -> PolicyRollout | None:
        """From the start, or the best on the grid if it is free. None if that lies at an open edge."""
        (lower, upper), grid, nodes = setting.start, self.task.space.grid, self.task.states
        if np.array_equal(lower, upper):
            return self.feedback.follow(lower)
        starts, values = np.clip(nodes, lower, upper), self.costs.tables[0]
        if not np.array_equal(starts, nodes):
            starts = np.unique(np.clip(starts, grid.lower, grid.upper), axis=0)
            values = np.nan_to_num(self.feedback.choose(starts, 0).values, nan=np.inf)
        # Of equally good starts, such as those of a control's value before its first move, the most central.
        best = starts[values <= values.min() + 1e-9 * abs(values.min())]
        start = best[np.abs((2 * best - grid.lower - grid.upper) / grid.spacing).sum(axis=1).argmin()]
        at_edge = (start <= grid.lower) & (start > lower) | (start >= grid.upper) & (start < upper)
        return None if at_edge.any() else self.feedback.follow(start)

    def candidate(self, stats: dict[str, Any], monitor: Monitor, updated: bool = True) -> Candidate:
        task, program, run = self.task, self.task.program, self.run
        stats = stats | {"grid": list(task.space.grid.shape)}
        claim = Candidate(Status.optimal, "The tables are solved.", method=METHOD, stats=stats)
        claim = replace(claim, feedback=self.feedback, perturb=self.update)
        path = self._path(run) if run else None
        tolerance = task.request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
        lower, upper = self.setting.start
        if run is None or path is None or (lower < upper).all() and not path.w.violation <= tolerance:
            claim = replace(claim, message=f"{claim.message} They show no best start, so there is no path.")
            return _with(claim, self._estimate_without_start()) if updated else claim
        if reason := verdicts.broken_start(path, tolerance):
            return verdicts.infeasible(reason, METHOD)
        gap, size = abs(run.value - path.w.cost), float(np.abs(path.w.costs).sum()) + 1e-9
        outside = task.space.grid.describe_outside(run.states[1:-1], program.problem.states.labels)
        claim = replace(claim, stats=stats | {"cost_error": gap})
        resolved = gap <= (task.request.tol or 1e-3) * size
        if updated:
            old = self._old_run or run
            change, sound = (
                run.controls - old.controls,
                not outside and gap <= 0.1 * max(size, abs(old.value)),
            )
            estimate = verdicts.Estimate.of(run.controls, change, run.best - run.controls, gap, sound)
            claim = _with(claim, replace(estimate, exact=estimate.exact and resolved))
        elif outside or not resolved:
            coarse = (
                f"The tables and their path differ by {gap:.2g} in the cost. Raise grid, or narrow domain."
            )
            claim = replace(claim, status=Status.feasible, message=claim.message if outside else coarse)
        if outside:
            warning = f" The path reaches {outside}, where the tables are extrapolated: widen domain."
            claim = replace(claim, message=claim.message + warning)
        if path.w.violation <= tolerance and np.isfinite(path.w.cost):
            trajectory = program.trajectory(path.point, self.setting.p)
            point = cache(lambda: with_duals(path, run.found.decisions[:, program.m :]))
            return replace(
                claim, trajectory=trajectory, cost=path.w.cost, **dual_fields(program, point, path.p)
            )
        if task.request.pure:
            message = f"The policy's path violates the constraints by {path.w.violation:.2g}. Raise grid."
            return replace(claim, status=Status.failed, message=message)
        return self._repaired(claim, path, monitor)

    def _repaired(self, claim: Candidate, path: Iterate, monitor: Monitor) -> Candidate:
        """A grid blurs the edge of the states from which a constraint can still be met."""
        mended = solve_from(path, self.task.request, monitor)
        if mended.status not in SUCCESSES:
            verdict = f", and the problem is {mended.status}" * (mended.status is not Status.failed)
            message = f"The policy's path misses the constraints{verdict}. {mended.message}"
            return replace(mended, method=METHOD, message=message)
        message = (
            f"The policy's own path misses the constraints by {path.w.violation:.2g}, so the trajectory "
            "method has solved the path from it. A finer grid improves the policy."
        )
        claim = replace(claim, trajectory=mended.trajectory, cost=mended.cost)
        return replace(claim, status=Status.feasible, message=message, stats={**claim.stats, "mended": True})

    def _estimate_without_start(self) -> verdicts.Estimate:
        """Compare the first stage with a full look-ahead on the updated table, at a sample of nodes."""
        x = self.task.states[:: len(self.task.states) // 97 + 1]  # a prime count spreads over every axis
        new, m = self.feedback, self.task.space.code.m
        old, full = (replace(new, costs=(costs,)).choose(x, 0) for costs in (new.costs[0], new.costs[-1]))
        found = new.choose(x, 0)
        usable = np.isfinite(old.values + full.values + found.values) & (full.arrivals[:, -1] <= 1e-6)
        change, error = (
            (found.decisions - other.decisions)[:, :m] * usable[:, None] for other in (old, full)
        )
        gap = np.abs(found.values - full.values)[usable].max(initial=0)
        return verdicts.Estimate.of(found.decisions[:, :m], change, error, gap, bool(usable.any()))


def _with(claim: Candidate, estimate: verdicts.Estimate) -> Candidate:
    return replace(
        claim, status=estimate.status, message=estimate.message, stats={**claim.stats, **estimate.stats}
    )
