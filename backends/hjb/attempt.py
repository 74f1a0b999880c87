"""One grid: its tables, and the feedback law that reads them."""

from dataclasses import replace

import numpy as np

from ocdsl.backend import Request
from ocdsl.backends.hjb.bellman.backward import solve_backward
from ocdsl.backends.hjb.bellman.operator import Bellman, Stopped, WorkerPool
from ocdsl.backends.hjb.bellman.stationary import solve_stationary
from ocdsl.backends.hjb.bellman.workspace import COMPARISON
from ocdsl.backends.hjb.feedback.law import GridFeedback, Tables
from ocdsl.backends.hjb.feedback.outcome import Attempt, describe_nodes
from ocdsl.backends.hjb.setup.controls import control_set
from ocdsl.backends.hjb.setup.discretization import GridSetup, Tuning, make_setup
from ocdsl.backends.hjb.setup.form import Kind, form_of
from ocdsl.compiler.problem import Problem
from ocdsl.monitor import Monitor
from ocdsl.numerics.grids.grid import MIN_NODES, Grid

from .options import HjbOptions

DEFAULT_TOL = 1e-4
_FALLBACK_WORK = 30_000  # nodes times steps of the grid that stands in when time has run out
_GRACE = 2.0  # seconds that it may take; very many steps are slow on any grid


def run_attempt(
    problem: Problem,
    request: Request[HjbOptions],
    grid: Grid,
    tuning: Tuning,
    pool: WorkerPool,
    note: str,
    stretch: float = 1.0,
) -> Attempt:
    """Solve on a grid, as one part of the trace. Raises `Stopped` if there is no time for any tables."""
    monitor, shortfall, form = request.monitor, None, form_of(problem)
    method = "value_iteration" if form.kind == Kind.finite else request.method or "policy_iteration"
    name = f"{'cubic ' * (request.options.order == 3)}semi-Lagrangian {method.replace('_', ' ')}"

    def setup_on(level: Grid, stretch: float = 1.0) -> GridSetup:
        return make_setup(problem, request, level, tuning, stretch)

    with monitor.tracing(name + " with optimal stopping" * form.stops) as part:
        if form.kind == Kind.finite:
            setup = setup_on(grid, stretch)
            try:
                tables = solve_backward(setup, pool, monitor)
            except Stopped:
                while grid.size * setup.steps > _FALLBACK_WORK and max(grid.shape) > MIN_NODES:
                    grid = grid.coarser()
                setup = make_setup(problem, request, grid, replace(tuning, lattice=None), times=setup.times)
                tables = solve_backward(setup, WorkerPool(1, Monitor(_GRACE)), monitor)
                shortfall = f"{monitor.why} left only a coarse grid"
            part.iterations, distance = setup.steps, 0.0
        else:
            tol = request.tol or DEFAULT_TOL
            result = solve_stationary(setup_on, grid, method == "policy_iteration", tol, pool, monitor)
            setup, tables, part.iterations, distance = (
                result.setup,
                result.tables,
                result.iterations,
                result.distance,
            )
            if distance > tol or setup.grid.shape != grid.shape:
                cause = f"was stopped by {monitor.why}" if monitor.stop else "stalled"
                shortfall = f"the iteration {cause}, up to {distance:.2g} of the value's range from its end"
        horizon = f"a horizon of at most {np.ptp(setup.times) * request.units.time:.4g}" * form.stops
        part.note = "; ".join(filter(None, [describe_nodes(setup), note, horizon]))
    feedback = _feedback(problem, request, setup, tables, tuning)
    return Attempt(setup, feedback, method, part, distance, shortfall)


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
        setup.last if form.kind == Kind.finite else setup.approach if form.kind == Kind.minimum_time else None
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
        setup.times,
        setup.h,
        min(lookahead, np.diff(setup.times).min(initial=lookahead)),
        setup.penalties.time_scale,
    )
