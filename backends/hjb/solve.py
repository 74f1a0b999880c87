"""One solve: tables on a grid, the closed loop from the start, and another try if that goes wrong."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocdsl.backend import Candidate, Request, Status
from ocdsl.compiler.grid import MIN_NODES, Grid, make_grid, stated_domain
from ocdsl.compiler.problem import Array, Problem

from .backward import solve_backward
from .bellman import Bellman, Crew, Stopped
from .budget import default_nodes
from .controls import control_set
from .feedback import GridFeedback, Tables
from .form import Kind, form_of
from .options import HjbOptions
from .outcome import Attempt, judge
from .plan import Plan, make_plan
from .scope import has_start
from .stationary import solve_stationary
from .workspace import COMPARISON

DEFAULT_TOL = 1e-4
_TRIES = 3
_HASTY_WORK = 30_000  # nodes times steps of the grid that stands in when time has run out


def solve(problem: Problem, request: Request[HjbOptions]) -> Candidate:
    options, p = request.options, request.p
    grid = make_grid(problem, options, p, request.guess, default_nodes(problem, request))
    start = problem.initial.at(p)[0] if has_start(problem, p) else None
    if start is not None and (where := grid.describe_outside(start[None], problem.states.labels)):
        return Candidate(Status.failed, f"The start is outside the domain: {where}. Widen the domain.")
    open_sides = ~np.isfinite(stated_domain(problem, options, p)[:2])
    severity, best = 1.0, None
    with Crew(options.threads, request.monitor) as crew:
        for tries in range(1, _TRIES + 1):
            verdict = judge(problem, request, _attempt(problem, request, grid, severity, crew), start)
            best = verdict if best is None or verdict.rank <= best.rank else best
            if request.monitor.stop:
                break
            if (verdict.crowded & open_sides).any():
                grid = _widened(grid, verdict.crowded & open_sides)
            elif verdict.missed:
                severity *= 8
            else:
                break
    assert best is not None
    if best.candidate.status in (Status.optimal, Status.feasible):
        request.monitor.update(cost=best.candidate.cost)
    return replace(best.candidate, stats={**best.candidate.stats, "tries": tries})


def _attempt(
    problem: Problem, request: Request[HjbOptions], grid: Grid, severity: float, crew: Crew
) -> Attempt:
    monitor = request.monitor
    if form_of(problem).kind != Kind.finite:
        method, tol = request.method or "policy_iteration", request.tol or DEFAULT_TOL
        result = solve_stationary(
            lambda level, stretch: make_plan(problem, request, level, severity, stretch),
            grid,
            method == "policy_iteration",
            tol,
            crew,
            monitor,
        )
        plan, shortfall = result.plan, None
        if result.distance > tol or plan.grid.shape != grid.shape:
            cause = f"was stopped by {monitor.why}" if monitor.stop else "stalled"
            shortfall = (
                f"the iteration {cause}, up to {result.distance:.2g} of the value's range from its end"
            )
        feedback = _feedback(problem, request, plan, result.tables)
        return Attempt(plan, feedback, method, result.iterations, result.distance, shortfall)
    plan, shortfall = make_plan(problem, request, grid, severity), None
    try:
        tables = solve_backward(plan, crew, monitor)
    except Stopped:
        while grid.size * plan.steps > _HASTY_WORK and max(grid.shape) > MIN_NODES:
            grid = grid.coarser()
        plan = make_plan(problem, request, grid, severity)
        tables, shortfall = solve_backward(plan, Crew(1), monitor), f"{monitor.why} left only a coarse grid"
    return Attempt(
        plan, _feedback(problem, request, plan, tables), "value_iteration", plan.steps, 0.0, shortfall
    )


def _feedback(problem: Problem, request: Request[HjbOptions], plan: Plan, tables: Tables) -> GridFeedback:
    form, search = plan.form, plan.bellman.search

    def thorough(bellman: Bellman) -> Bellman:
        """A law is asked for a few points, and can afford more care with each than a sweep."""
        return replace(bellman, search=replace(bellman.search, tolerance=1e-8))

    if form.constrained and search.minimizer != COMPARISON and request.options.samples is None:
        controls = control_set(problem, form, request.p, request.guess, cells=64.0)
        plan = replace(plan, bellman=replace(plan.bellman, controls=controls))
    closing = (
        None if form.kind == Kind.discounted else plan.last if form.kind == Kind.finite else plan.approach
    )
    # A control that is best on average over a step is half a step late. A smooth table gives the law
    # for this instant from a step of next to no length, but a constraint must be seen coming.
    instant = form.kind == Kind.discounted and search.order > 1 and not form.constrained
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


def _widened(grid: Grid, sides: Array) -> Grid:
    width = grid.upper - grid.lower
    return replace(grid, lower=grid.lower - sides[0] * width, upper=grid.upper + sides[1] * width)
