"""The dp method: constrained dynamic programming on a grid, and its first-order backward pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.grid import Grid
from ocdsl.compiler.guess import Guess
from ocdsl.compiler.interpolation import make_stencil
from ocdsl.compiler.problem import Array

from . import sweeps, verdicts
from .node_code import NodeCode, Scan, node_code
from .node_update import SINGULAR, record_width
from .path import solve_from
from .program import Program, Setting, Values
from .table_feedback import Decisions, TableFeedback

METHOD = "dp"


@dataclass(frozen=True, eq=False)
class Task:
    """What stays the same from a solve to its updates."""

    program: Program
    request: Request[Any]
    code: NodeCode
    grid: Grid
    scan: Scan
    states: Array

    def stages(self, p: Array, tables: Array) -> Any:
        """Each stage from the last to the first, with the leading arguments of its kernel."""
        nodes, inputs, stencil = (
            self.code.nodes(p, self.scan),
            self.code.inputs(p),
            make_stencil(self.grid, 3),
        )
        for k in reversed(range(self.program.steps)):
            inputs[:2] = self.program.clocks[k]
            node = nodes[1:] if k == self.program.steps - 1 else nodes
            yield k, (node, stencil, tables[k + 1], inputs, self.scan.samples, self.states)

    def empty(self, *shape: int) -> Array:
        return np.empty((self.program.steps, self.grid.size, *shape))


def solve_tables(program: Program, request: Request[Any], grid: Grid) -> Candidate:
    setting, code, monitor = program.setting(request.p), node_code(program.stages), request.monitor
    if reason := verdicts.crossed_bounds(program, setting):
        return verdicts.infeasible(reason, METHOD)
    scan = Scan.of(program.stages, code, grid, program.clocks, setting.p, request.guess)
    task = Task(program, replace(request, guess=Guess(program.problem)), code, grid, scan, grid.nodes())
    tables = np.zeros((program.steps + 1, grid.size))
    decisions, records = task.empty(code.m + code.count), task.empty(record_width(code.m))
    for k, arguments in task.stages(setting.p, tables):
        decisions[k] = decisions[k + 1] if k + 2 < program.steps else np.nan
        for first in range(0, grid.size, 20_000):  # short runs, so that the time limit is kept
            if monitor.stop:
                message = (
                    f"Stopped by {monitor.why} before the tables reached the start. Lower grid or steps."
                )
                return Candidate(Status.failed, message, method=METHOD)
            run = np.s_[first : first + 20_000]
            sweeps.solve_stage(
                *arguments[:-1], task.states[run], True, decisions[k, run], tables[k, run], records[k, run]
            )
        if not _fill(grid, tables[k]):
            return _undefined(task, k)
        monitor.update(program.steps - k, program.steps)
    solved = Tables(task, setting, tables, decisions, records=records)
    return solved.candidate({"iterations": program.steps, "nodes": grid.size})


def _fill(grid: Grid, table: Array) -> bool:
    """Give the nodes that have no value one that rises away from the others. False if none has a value."""
    missing = np.isnan(table)
    if missing.any() and not missing.all():
        from scipy.ndimage import distance_transform_edt

        box = table.reshape(grid.shape)
        rise = max(np.nanmax(np.abs(np.diff(box, axis=i)), initial=1e-6) for i in range(grid.ndim))
        distance, nearest = distance_transform_edt(missing.reshape(grid.shape), return_indices=True)
        box[...] = box[tuple(nearest)] + 2 * rise * distance
    return not missing.all()


def _undefined(task: Task, stage: int) -> Candidate:
    message = (
        f"No state of the grid has a finite least cost at {verdicts.where(task.program, stage)}: the model is "
        "undefined there, or its cost is unbounded. Bound the controls, or check domain."
    )
    return Candidate(Status.failed, message, method=METHOD)


class Tables:
    """The value, the controls and the multipliers at each node of each stage, for one value of p."""

    def __init__(
        self,
        task: Task,
        setting: Setting,
        values: Array,
        decisions: Array,
        records: Array | None = None,
        before: Tables | None = None,
    ) -> None:
        self.task, self.setting, self.values, self.decisions = task, setting, values, decisions
        self._records, program = records, task.program
        sides = [before, self] if before else [self]
        self.feedback = TableFeedback(
            task.code,
            task.grid,
            task.scan,
            program.clocks,
            program.times(np.zeros(0), setting.p),
            tuple(side.setting.p for side in sides),
            tuple(side.values for side in sides),
            sides[0].decisions,
        )
        self._old_controls = before.run.controls if before and before.run else None
        self.run: Decisions | None = None
        self.path: Values | None = None
        if not len(setting.pattern.free):
            self.run = self.feedback.decide(setting.start_lower[None], 0, follow=True)
            point = program.assemble(self.run.states, self.run.controls, np.zeros(0), setting)
            self.path = program.values(point, setting)

    @property
    def records(self) -> Array:
        """An update leaves these to the next update, which most often does not come."""
        if self._records is None:
            records = self.task.empty(record_width(self.task.code.m))
            for k, arguments in self.task.stages(self.setting.p, self.values):
                sweeps.solve_stage(*arguments, False, self.decisions[k], self.values[k], records[k])
            self._records = records
        return self._records

    @cached_property
    def obstacle(self) -> str | None:
        """Why the optimal path has no first-order change, if it has none. Other nodes are solved again."""
        if self.run is None or self.path is None:
            return None
        program = self.task.program
        for stage in np.flatnonzero(self.run.verdicts == SINGULAR):
            return verdicts.singular_hessian(program, stage, ", ".join(program.problem.controls.by_name))
        return verdicts.dependent_rows(program, program.expand(self.path.point, self.setting))

    def update(self, p: Array) -> Candidate:
        task = self.task
        setting = task.program.setting(p)
        if reason := verdicts.crossed_bounds(task.program, setting):
            return verdicts.infeasible(reason, METHOD)
        if self.obstacle:
            return verdicts.no_update(self.obstacle, METHOD)
        values, decisions = np.empty_like(self.values), np.empty_like(self.decisions)
        values[-1], counts, records = 0.0, np.zeros(2, dtype=np.int64), self.records
        for k, arguments in task.stages(setting.p, values):
            solved_before = counts[1]
            sweeps.update_stage(*arguments, self.decisions[k], records[k], decisions[k], values[k], counts)
            if counts[1] > solved_before and not _fill(task.grid, values[k]):
                return _undefined(task, k)
        stats = {
            "iterations": 1,
            "nodes": task.grid.size,
            "small_qps": int(counts[0]),
            "solved_again": int(counts[1]),
        }
        return Tables(task, setting, values, decisions, before=self).candidate(stats)

    def candidate(self, stats: dict[str, Any]) -> Candidate:
        task, program, updated = self.task, self.task.program, len(self.feedback.p) > 1
        claim = Candidate(Status.optimal, "", method=METHOD, feedback=self.feedback, perturb=self.update)
        if self.run is None or self.path is None:
            estimate = self._estimate_without_start() if updated else None
            if estimate is None:
                return replace(claim, message="The tables are solved. The model has no start.", stats=stats)
            return replace(
                claim, status=estimate.status, message=estimate.message, stats=stats | estimate.stats
            )
        run, path, p = self.run, self.path, self.setting.p
        tolerance = task.request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
        if reason := verdicts.broken_start(program, path, tolerance):
            return verdicts.infeasible(reason, METHOD)
        gap = abs(float(run.values[0]) - path.cost)
        outside = task.grid.describe_outside(run.states[1:-1], program.problem.states.labels)
        if updated:
            old = run.controls if self._old_controls is None else self._old_controls
            estimate = verdicts.Estimate.of(
                run.controls, run.controls - old, run.best - run.controls, gap, not outside
            )
            status, message, stats = estimate.status, estimate.message, stats | estimate.stats
        elif not outside and gap <= (task.request.tol or 1e-3) * np.abs(path.costs).sum() + 1e-9:
            status, message, stats = Status.optimal, "The tables are solved.", stats | {"cost_error": gap}
        else:
            message = (
                f"The tables and their path differ by {gap:.2g} in the cost. Raise grid, or narrow domain."
            )
            status, stats = Status.feasible, stats | {"cost_error": gap}
        if outside:
            message += f" The path reaches {outside}, where the tables are extrapolated: widen domain."
        if path.violation <= tolerance and np.isfinite(path.cost):
            trajectory = program.trajectory(path.point, p)
            return replace(
                claim, status=status, message=message, trajectory=trajectory, cost=path.cost, stats=stats
            )
        return self._mended(claim, path, stats)

    def _mended(self, claim: Candidate, path: Values, stats: dict[str, Any]) -> Candidate:
        """A grid blurs the edge of the states from which a constraint can still be met."""
        mended = solve_from(self.task.program, self.task.request, self.setting.p, np.nan_to_num(path.point))
        if mended.status not in (Status.optimal, Status.feasible):
            return replace(
                mended, method=METHOD, message=f"The problem's status is {mended.status}. {mended.message}"
            )
        message = (
            f"The policy's own path misses the constraints by {path.violation:.2g}, so the trajectory method has "
            "solved the path from it. A finer grid improves the policy."
        )
        stats = stats | {"mended": True}
        return replace(
            mended, message=message, method=METHOD, stats=stats, feedback=claim.feedback, perturb=self.update
        )

    def _estimate_without_start(self) -> verdicts.Estimate:
        """Compare the first stage with a full look-ahead on the updated table, at a sample of nodes."""
        x, new = self.task.states[:: max(1, self.task.grid.size // 97)], self.feedback
        old, full = (replace(new, p=(new.p[i],), tables=(new.tables[i],)).decide(x, 0) for i in (0, 1))
        found = new.decide(x, 0)
        usable = np.isfinite(old.values + full.values + found.values) & (full.misses <= 1e-6)
        change, error = ((found.controls - other.controls) * usable[:, None] for other in (old, full))
        gap = np.abs(found.values - full.values)[usable].max(initial=0)
        return verdicts.Estimate.of(found.controls, change, error, gap, bool(usable.any()))
