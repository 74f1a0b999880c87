"""One solve: tables on a grid, the closed loop from the start, and another try if that goes wrong."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Request, Status
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.grids.grid import MIN_NODES, Grid, stated_domain

from .backward import solve_backward
from .bellman import Bellman, Crew, Stopped
from .budget import WORK, work_per_node
from .controls import control_set
from .domain import choose_extent
from .feedback import GridFeedback, Tables
from .form import Kind, form_of
from .options import HjbOptions
from .outcome import Attempt, Verdict, judge
from .plan import Plan, Tuning, make_plan
from .stationary import solve_stationary
from .workspace import COMPARISON

DEFAULT_TOL = 1e-4
_TRIES, _FEW_CELLS = 3, 5
_SOLVED = Status.optimal, Status.feasible
_CLOSE = 0.05  # cells from a final equality at which another try is not worth its time
_HASTY_WORK = 30_000  # nodes times steps of the grid that stands in when time has run out


def solve(problem: Problem, request: Request[HjbOptions]) -> Candidate:
    options, p = request.options, request.p
    extent = choose_extent(problem, request)
    grid, tuning = extent.grid, Tuning(extent.controls, extent.stake)
    first, last = problem.initial.at(p)
    nearest = np.clip(grid.lower, first, last)[None]
    if np.any(first == last) and (where := grid.describe_outside(nearest, problem.states.labels)):
        return Candidate(Status.failed, f"The start is outside the domain: {where}. Widen the domain.")
    open_sides = ~np.isfinite(stated_domain(problem, options, p)[:2])
    verdicts: list[Verdict] = []
    with Crew(options.threads, request.monitor) as crew:
        while len(verdicts) < _TRIES and not (verdicts and request.monitor.stop):
            attempt = _attempt(problem, request, grid, tuning, crew)
            verdicts.append(verdict := judge(problem, request, attempt, extent.pilot))
            sides, plan = verdict.crowded & open_sides, attempt.plan
            cheap = plan.grid.size * plan.steps * work_per_node(problem, request) < 2 * WORK
            # On a coarse grid, the penalties drown the cost.
            drowned = verdict.astray and plan.steps and plan.form.constrained and not verdict.missed
            if sides.any():
                width = grid.upper - grid.lower
                grid = replace(grid, lower=grid.lower - sides[0] * width, upper=grid.upper + sides[1] * width)
            elif drowned and tuning.severity == 1:
                tuning = replace(tuning, severity=1 / 8)
            elif plan.steps and _CLOSE < verdict.offset_cells < 3 and (cheap or verdict.missed):
                # Interpolation rounds off the penalty's tip, and the closed loop stops short by as much.
                tuning = replace(tuning, aim=tuning.aim + verdict.offset)
            elif verdict.missed and not verdict.crowded.any():
                tuning = replace(tuning, severity=8 * tuning.severity)
            elif verdict.astray and problem.infinite and not plan.bellman.search.monotone:
                tuning = replace(tuning, monotone=True)
            else:
                break
        best = min(reversed(verdicts), key=lambda verdict: verdict.rank).candidate
        if (closer := _zoomed(grid, best, open_sides)) and not request.monitor.stop:
            attempt = _attempt(problem, request, closer, tuning, crew)
            verdicts.append(verdict := judge(problem, request, attempt, extent.pilot))
            best = verdict.candidate if _much_better(verdict.candidate, best) else best
    return replace(best, stats={**best.stats, "tries": len(verdicts)})


def _zoomed(grid: Grid, found: Candidate, open_sides: Array) -> Grid | None:
    """A smaller default domain, if the closed loop stays within too few cells for them to resolve it."""
    if found.trajectory is None or found.status not in _SOLVED or not (found.cost and open_sides.any()):
        return None
    x, room = found.trajectory.arcs[0].x, _FEW_CELLS * grid.spacing
    if np.any(np.ptp(x, axis=0) > room) or min(grid.shape) < 8 * _FEW_CELLS:
        return None
    near = x.min(axis=0) - room, x.max(axis=0) + room
    lower, upper = np.where(open_sides, near, (grid.lower, grid.upper))
    return replace(grid, lower=np.maximum(lower, grid.lower), upper=np.minimum(upper, grid.upper))


def _much_better(new: Candidate, old: Candidate) -> bool:
    if new.status not in _SOLVED or new.cost is None or old.cost is None:
        return False
    return new.cost < old.cost - 0.01 * abs(old.cost)


def _attempt(
    problem: Problem, request: Request[HjbOptions], grid: Grid, tuning: Tuning, crew: Crew
) -> Attempt:
    monitor, shortfall = request.monitor, None

    def plan_on(level: Grid, stretch: float = 1.0) -> Plan:
        return make_plan(problem, request, level, tuning, stretch)

    if form_of(problem).kind == Kind.finite:
        plan = plan_on(grid)
        try:
            tables = solve_backward(plan, crew, monitor)
        except Stopped:
            while grid.size * plan.steps > _HASTY_WORK and max(grid.shape) > MIN_NODES:
                grid = grid.coarser()
            plan = make_plan(
                problem,
                replace(request, steps=plan.steps, options=replace(request.options, dt=None)),
                grid,
                tuning,
            )
            tables, shortfall = (
                solve_backward(plan, Crew(1), monitor),
                f"{monitor.why} left only a coarse grid",
            )
        method, iterations, distance = "value_iteration", plan.steps, 0.0
    else:
        method, tol = request.method or "policy_iteration", request.tol or DEFAULT_TOL
        result = solve_stationary(plan_on, grid, method == "policy_iteration", tol, crew, monitor)
        plan, tables, iterations, distance = result.plan, result.tables, result.iterations, result.distance
        if distance > tol or plan.grid.shape != grid.shape:
            cause = f"was stopped by {monitor.why}" if monitor.stop else "stalled"
            shortfall = f"the iteration {cause}, up to {distance:.2g} of the value's range from its end"
    feedback = _feedback(problem, request, plan, tables, tuning)
    return Attempt(plan, feedback, method, iterations, distance, shortfall)


def _feedback(
    problem: Problem, request: Request[HjbOptions], plan: Plan, tables: Tables, tuning: Tuning
) -> GridFeedback:
    form, search = plan.form, plan.bellman.search

    def thorough(bellman: Bellman) -> Bellman:
        """A law is asked for a few points, and can afford more care with each than a sweep."""
        return replace(bellman, search=replace(bellman.search, tolerance=1e-8))

    if form.constrained and search.minimizer != COMPARISON and request.options.samples is None:
        controls = control_set(problem, form, request.p, tuning.controls, cells=64.0)
        plan = replace(plan, bellman=replace(plan.bellman, controls=controls))
    closing = (
        None if form.kind == Kind.discounted else plan.last if form.kind == Kind.finite else plan.approach
    )
    # A control that is best on average over a step is half a step late. A smooth table gives the law
    # for this instant from a step of next to no length, but a constraint or a jump must be seen coming.
    instant = form.kind == Kind.discounted and search.order > 1 and not search.monotone
    lookahead = plan.h * (1e-3 if (instant or form.kind == Kind.finite) and not problem.discrete else 1.0)
    return GridFeedback(
        form.kind,
        problem.states.labels,
        thorough(plan.bellman),
        closing and thorough(closing),
        plan.lowering.node,
        tables,
        plan.h,
        lookahead,
        plan.knobs.time_scale,
    )
