"""What the four algorithms share. Each step minimises a quadratic over the dynamics; they say which one."""

from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.projection.riccati import (
    factorise,
    factorise_start,
    quadratic_cost,
    sweep_back,
    sweep_forward,
)
from ocdsl.backends.splitting.projection.sets import load, measure, round_multipliers

from .compiling import cold, hot
from .first_sizes import guess_sizes
from .scaling import allowed_gap, observe, set_weights, weigh
from .workspace import INTERIOR_POINT, NEWTON, SOLVED, STALLED, Rows, Scales, Stages, Work


@cold
def prepare(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """Bring up to date what the state marks as out of date: the sizes, the rows and the weights."""
    if state.reach > 0:
        guess_sizes(stages, scales.sizes, scales.hints, state.reach)
        state.reach = 0.0
    if state.load:
        load(stages, rows, work.z)
        state.peak = 0.0
    if state.algorithm == NEWTON and state.barrier_level > 0:
        round_multipliers(rows, state.barrier_level)
        state.barrier_level = 0.0
    if state.rescale:
        observe(stages, work.z, scales, 1e-6)
        state.cost_size = state.first_size = weigh(stages, scales, state.tol, state.feasibility)
        if state.distance:
            state.cost_size = 0.0
            for slot in range(len(scales.row_sizes)):
                state.cost_size = 1.0 if state.relative else max(state.cost_size, scales.row_sizes[slot] ** 2)
        set_weights(stages, work, rows, scales, state)
    state.load = state.rescale = False


@cold
def refactorise(stages: Stages, work: Work, rows: Rows, state: Any, last: int) -> int:
    """Factorise stages 0 to `last`, and the free start. Returns how many pivots broke down."""
    state.factorisations += 1
    broken: int = factorise(stages, work, rows, 0.0 if state.distance else 1.0, last)
    return broken + factorise_start(stages, work)  # type: ignore[no-any-return]


@cold
def find_step(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> bool:
    """The step for the trial multipliers. If it overflows, the algorithm has stalled."""
    objective = 0.0 if state.distance else 1.0
    if not sweep_back(stages, work, rows.trial, objective, state.off_dynamics, scales.sizes) < np.inf:
        state.outcome = STALLED
        return False
    sweep_forward(stages, work, rows.change, state.off_dynamics)
    state.stale = False
    return True


@hot
def advance(work: Work, rows: Rows, state: Any, length: float) -> float:
    """Move along the step, which ends an iteration. Returns the squared norm of z."""
    z, step, squares = work.z[0], work.step[0], 0.0
    for i in range(len(work.z) * len(z)):  # the stages lie end to end
        z[i] += length * step[i]
        squares += z[i] ** 2
    for i in range(len(rows.change)):
        rows.above[i] += length * rows.change[i]
        rows.below[i] -= length * rows.change[i]
    for i in range(len(rows.change) if len(rows.cones) else 0):
        rows.value[i] += length * rows.change[i]
    state.off_dynamics = state.keep_active = False
    state.peak, state.age = max(state.peak, squares), state.age + 1
    return squares


@cold
def converged(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any, y: Array) -> bool:
    """Whether the violation, the duality gap and the dual residual are all small, with the multipliers y."""
    paid, _, state.gap, state.excess = measure(rows, y, scales.allowed)
    state.cost, state.dual_residual = quadratic_cost(stages, work) + paid, np.inf
    # An iterate that runs away must not loosen its own tolerance.
    terms = min(state.cost_size, 100 * state.first_size, state.most_size)
    allowed = allowed_gap(state.cost, terms, state.tol)
    loose = allowed > 10 * state.tol * abs(state.cost)
    if loose and state.gap <= allowed and state.excess <= 1 and state.reviews < 2:
        # Nor must sizes that it has left behind.
        observe(stages, work.z, scales, 1e-4)
        size, state.reviews = weigh(stages, scales, state.tol, state.feasibility), state.reviews + 1
        state.most_size = min(state.most_size, 10 * size)
        allowed = allowed_gap(state.cost, min(terms, state.most_size), state.tol)
    state.allowed_gap, close = allowed, state.excess <= 1 and state.gap <= allowed
    if close or state.algorithm == INTERIOR_POINT:
        observe(stages, work.z, scales, 1.0)
    if close:
        state.dual_residual = sweep_back(stages, work, y, 1.0, state.off_dynamics, scales.sizes)
    if state.dual_residual <= max(allowed, min(1e-2 * state.tol * state.cost_size, 30 * allowed)):
        state.outcome = SOLVED
    return bool(state.outcome == SOLVED)
