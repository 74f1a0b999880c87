"""One solve: tables on a grid, the closed loop from the start, and another try if that goes wrong."""

from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Request, Status
from ocdsl.backends.hjb.bellman.backward import solve_backward
from ocdsl.backends.hjb.bellman.operator import Bellman, Stopped, WorkerPool
from ocdsl.backends.hjb.bellman.stationary import solve_stationary
from ocdsl.backends.hjb.bellman.workspace import COMPARISON
from ocdsl.backends.hjb.feedback.law import GridFeedback, Tables
from ocdsl.backends.hjb.feedback.outcome import Attempt, Outcome, judge
from ocdsl.backends.hjb.setup.budget import WORK, work_per_node
from ocdsl.backends.hjb.setup.controls import control_set
from ocdsl.backends.hjb.setup.discretization import GridSetup, Tuning, make_setup
from ocdsl.backends.hjb.setup.domain import choose_extent
from ocdsl.backends.hjb.setup.form import Kind, form_of
from ocdsl.backends.hjb.setup.penalties import RETRY
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.grids.grid import MIN_NODES, Grid, stated_domain

from .options import HjbOptions

DEFAULT_TOL = 1e-4
_TRIES = 3  # each costs a whole solve
_FEW_CELLS = 5  # a path within so few is blurred by the cubic, which reads four
_SOLVED = Status.optimal, Status.feasible
_CLOSE = 0.05  # cells from a final equality at which another try is not worth its time
_FALLBACK_WORK = 30_000  # nodes times steps of the grid that stands in when time has run out


def solve(problem: Problem, request: Request[HjbOptions]) -> Candidate:
    options, p = request.options, request.p
    extent = choose_extent(problem, request)
    grid, tuning = extent.grid, Tuning(extent.controls, extent.incentive)
    first, last = problem.initial.at(p)
    nearest = np.clip(grid.lower, first, last)[None]
    if np.any(first == last) and (where := grid.describe_outside(nearest, problem.states.labels)):
        return Candidate(Status.failed, f"The start is outside the domain: {where}. Widen the domain.")
    open_sides = ~np.isfinite(stated_domain(problem, options, p)[:2])
    outcomes: list[Outcome] = []
    with WorkerPool(options.threads, request.monitor) as pool:
        while len(outcomes) < _TRIES and not (outcomes and request.monitor.stop):
            attempt = _attempt(problem, request, grid, tuning, pool)
            outcomes.append(outcome := judge(problem, request, attempt, extent.pilot))
            sides, setup = outcome.touched & open_sides, attempt.setup
            cheap = setup.grid.size * setup.steps * work_per_node(problem, request) < 2 * WORK
            too_steep = outcome.inconsistent and setup.form.constrained and not outcome.violated
            if sides.any():
                width = grid.upper - grid.lower
                grid = replace(grid, lower=grid.lower - sides[0] * width, upper=grid.upper + sides[1] * width)
            elif too_steep and setup.steps and tuning.penalty_factor == 1:
                tuning = replace(tuning, penalty_factor=1 / RETRY)
            elif setup.steps and _CLOSE < outcome.offset_cells < 3 and (cheap or outcome.violated):
                # Interpolation rounds off the penalty's tip, and the closed loop stops short by as much.
                tuning = replace(tuning, final_shift=tuning.final_shift + outcome.offset)
            elif outcome.violated and not outcome.touched.any():
                tuning = replace(tuning, penalty_factor=RETRY * tuning.penalty_factor)
            elif outcome.inconsistent and problem.infinite and not setup.bellman.search.monotone:
                tuning = replace(tuning, monotone=True)
            else:
                break
        best = min(reversed(outcomes), key=lambda outcome: outcome.rank).candidate
        if (closer := _zoomed(grid, best, open_sides)) and not request.monitor.stop:
            attempt = _attempt(problem, request, closer, tuning, pool)
            outcomes.append(outcome := judge(problem, request, attempt, extent.pilot))
            best = outcome.candidate if _much_better(outcome.candidate, best) else best
    return replace(best, stats={**best.stats, "tries": len(outcomes)})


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
    problem: Problem, request: Request[HjbOptions], grid: Grid, tuning: Tuning, pool: WorkerPool
) -> Attempt:
    monitor, shortfall = request.monitor, None

    def setup_on(level: Grid, stretch: float = 1.0) -> GridSetup:
        return make_setup(problem, request, level, tuning, stretch)

    if form_of(problem).kind == Kind.finite:
        setup = setup_on(grid)
        try:
            tables = solve_backward(setup, pool, monitor)
        except Stopped:
            while grid.size * setup.steps > _FALLBACK_WORK and max(grid.shape) > MIN_NODES:
                grid = grid.coarser()
            same_steps = replace(request, steps=setup.steps, options=replace(request.options, dt=None))
            setup = make_setup(problem, same_steps, grid, tuning)
            tables = solve_backward(setup, WorkerPool(1), monitor)
            shortfall = f"{monitor.why} left only a coarse grid"
        method, iterations, distance = "value_iteration", setup.steps, 0.0
    else:
        method, tol = request.method or "policy_iteration", request.tol or DEFAULT_TOL
        result = solve_stationary(setup_on, grid, method == "policy_iteration", tol, pool, monitor)
        setup, tables, iterations, distance = result.setup, result.tables, result.iterations, result.distance
        if distance > tol or setup.grid.shape != grid.shape:
            cause = f"was stopped by {monitor.why}" if monitor.stop else "stalled"
            shortfall = f"the iteration {cause}, up to {distance:.2g} of the value's range from its end"
    feedback = _feedback(problem, request, setup, tables, tuning)
    return Attempt(setup, feedback, method, iterations, distance, shortfall)


def _feedback(
    problem: Problem, request: Request[HjbOptions], setup: GridSetup, tables: Tables, tuning: Tuning
) -> GridFeedback:
    form, search = setup.form, setup.bellman.search

    def thorough(bellman: Bellman) -> Bellman:
        """A law is asked for a few points, and can afford more care with each than a sweep."""
        return replace(bellman, search=replace(bellman.search, tolerance=1e-8))

    if form.constrained and search.minimizer != COMPARISON and request.options.samples is None:
        controls = control_set(problem, form, request.p, tuning.controls, cells=64.0)
        setup = replace(setup, bellman=replace(setup.bellman, controls=controls))
    closing = (
        None if form.kind == Kind.discounted else setup.last if form.kind == Kind.finite else setup.approach
    )
    # A control that is best on average over a step is half a step late. A smooth table gives the law
    # for this instant from a step of next to no length, but a constraint or a jump must be seen coming.
    instant = form.kind == Kind.discounted and search.order > 1 and not search.monotone
    lookahead = setup.h * (1e-3 if (instant or form.kind == Kind.finite) and not problem.discrete else 1.0)
    return GridFeedback(
        form.kind,
        problem.states.labels,
        thorough(setup.bellman),
        closing and thorough(closing),
        setup.lowering.node,
        tables,
        setup.h,
        lookahead,
        setup.penalties.time_scale,
    )
