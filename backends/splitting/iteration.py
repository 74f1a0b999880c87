"""The native loop. Every step minimises a quadratic over the dynamics; the sets say which quadratic.

- A Douglas-Rachford sweep penalises every row alike, so one factorisation serves all sweeps.
- A semismooth Newton step penalises only the active rows, and refactorises only up to the last stage at
  which they changed. Once they have settled, it lands on the solution.
- A barrier step weighs each row by how near it is to its bound.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ocdsl.compiler.problem import Array

from . import barrier
from .native import for_small_stages, inner, kernel, pasted
from .riccati import Work, columns, factorise, factorise_start, place, sweep_back, sweep_forward
from .scaling import Scales, observe, set_weights, weigh
from .sets import Rows, load, measure, project
from .stages import FIRST_ROW, Stages
from .state import APART, CORRECT, DIVERGED, NEWTON, PREDICT, RUNNING, SOLVED, STALLED, SWEEP


@for_small_stages
def _quadratic_cost(n: int, width: int, stages: Stages, work: Work) -> float:
    z, total = work.z, 0.0
    for k in range(len(z)):
        template, matrix, vector, _first, _count = place(stages.lookup, k)
        total += stages.vectors[vector, n + width]
        for a in range(width):
            product, (low, high) = 0.0, columns(stages.spans, template, n + a, width)
            for b in range(low, high):
                product += stages.matrices[matrix, n + a, b] * z[k, b]
            total += z[k, a] * (stages.vectors[vector, n + a] + product / 2)
    return total


@inner
def _advance(work: Work, rows: Rows, length: float) -> float:
    """Move along the step. Returns the squared norm of z."""
    z, step, squares = work.z.flat, work.step.flat, 0.0
    for i in range(work.z.size):
        z[i] += length * step[i]
        squares += z[i] ** 2
    for i in range(len(rows.change)):
        rows.above[i] += length * rows.change[i]
        rows.below[i] -= length * rows.change[i]
    for i in range(len(rows.change) if len(rows.cones) else 0):
        rows.value[i] += length * rows.change[i]
    return squares


@inner
def _accept_trial(rows: Rows) -> None:
    for i in range(len(rows.y)):
        rows.apart[i], rows.y[i] = rows.trial[i] - rows.y[i], rows.trial[i]


@inner
def _aim_sweep(rows: Rows, stale: bool) -> None:
    for i in range(len(rows.y)):
        rows.trial[i] = rows.y[i] + rows.apart[i]
    for i in range(len(rows.y) if stale else 0):
        rows.curvature[i] = rows.penalty[i]
    for c in range(len(rows.cones)):
        rows.edge[rows.cones[c, 0]] = 0.0


@inner
def _relax(rows: Rows, relaxation: float) -> None:
    for i in range(len(rows.y)):
        rows.y[i] += (relaxation - 1) * (rows.apart[i] + rows.penalty[i] * rows.change[i])


@inner
def _distance_squared(rows: Rows) -> float:
    total = 0.0
    for i in range(len(rows.y)):
        total += rows.y[i] ** 2 / rows.penalty[i]
    return total


@pasted
def _judge(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """Measure the violation, the duality gap and, if those are small, the dual residual; set the outcome."""
    y, objective = rows.trial if state.move == NEWTON else rows.y, 0.0 if state.distance else 1.0
    paid, priced, state.gap, state.violation, state.excess = measure(rows, y, scales.allowed)
    quadratic = _quadratic_cost(stages, work)
    state.cost, state.dual, state.dual_residual = quadratic + paid, quadratic + priced, np.inf
    # A gap is relative to the cost; a cost that vanishes is measured against the size of its terms.
    # An iterate that runs away must not loosen its own tolerance.
    terms = min(state.cost_size, 100 * state.first_size)
    allowed = state.tol * max(abs(state.cost), (1e-3 if abs(state.cost) < 1e-9 * terms else 1e-5) * terms)
    state.allowed_gap = 0.0 if state.distance else allowed
    close = state.excess <= 1 and state.gap <= allowed
    if close or state.move == PREDICT:
        observe(stages, work.z, scales, 1.0)
    if close or state.distance:
        state.dual_residual = sweep_back(stages, work, y, objective, state.off_dynamics, scales.sizes)
    if state.distance:
        if state.excess <= 1e-4:
            state.outcome = SOLVED
        elif priced > 0.999 * _distance_squared(rows) and state.dual_residual <= 1e-5 * priced:
            state.outcome = APART
    elif state.dual_residual <= max(allowed, min(1e-2 * state.tol * state.cost_size, 30 * allowed)):
        state.outcome = SOLVED
    elif state.move == PREDICT:
        size = weigh(stages, scales, state.tol, state.feasibility)
        if state.cost < -1e13 * state.first_size:
            state.outcome = DIVERGED
        state.cost_size = size


@kernel
def iterate(
    stages: Stages,
    work: Work,
    rows: Rows,
    scales: Scales,
    inside: barrier.Interior,
    states: Array,
    budget: int,
) -> None:
    """Take steps of the kind that the state names, until there is an outcome or the budget is spent."""
    state: Any = states[0]
    objective, count = 0.0 if state.distance else 1.0, len(work.z)
    if state.load:
        load(stages, rows, work.z)
        state.peak = 0.0
    if state.rescale:
        observe(stages, work.z, scales, 1e-6)
        state.cost_size = state.first_size = weigh(stages, scales, state.tol, state.feasibility)
        if state.distance:
            state.cost_size = 0.0
            for size in scales.row_sizes:
                state.cost_size = max(state.cost_size, size**2)
        set_weights(stages, work, rows, scales, state)
    if state.move == PREDICT and state.age == 0:
        worth = state.cost_size * state.barrier
        state.sides, state.first_gap = barrier.enter(rows, inside, scales.row_sizes, stages.slot_share, worth)
        state.remaining, state.allowed_gap = 1.0, 0.0
    state.load = state.rescale = False

    while budget > 0 and state.outcome == RUNNING:
        move, changed, switched, judge = state.move, len(rows.y), 0, False
        if move == NEWTON:
            changed, switched = project(rows, state.keep_active)
            judge = state.age > 0 and (switched == 0 or state.age >= 4)
        elif move == PREDICT:
            judge = state.remaining < 1e-3 or state.setbacks > 0
        elif move == SWEEP:
            judge, changed = state.age > 0 and state.age % 25 == 0, -1

        if judge and not state.off_dynamics:
            _judge(stages, work, rows, scales, state)
            if move == PREDICT:  # the sizes may have grown
                set_weights(stages, work, rows, scales, state)
        if move == NEWTON and state.age > 0 and state.outcome == RUNNING:
            state.setbacks += switched >= state.switched or switched == 0
            state.switched = switched if switched > 0 else 1 << 60
            if switched == 0:
                _accept_trial(rows)
                changed = max(changed, project(rows, state.keep_active)[0])
        if state.outcome == RUNNING and state.setbacks > state.patience:
            state.outcome = STALLED
        if state.outcome != RUNNING:
            if move == NEWTON:
                _accept_trial(rows)
            state.stale = state.stale or move != NEWTON or changed >= 0
            break

        if move == SWEEP:
            _aim_sweep(rows, state.stale)
        elif move != NEWTON:
            barrier.aim(rows, inside, state.sides, state.barrier, move == CORRECT, state.distance)
        last = count - 1 if move != CORRECT else -1
        while not state.stale and last >= 0 and stages.lookup[last, FIRST_ROW] > changed:
            last -= 1
        if last >= 0:
            broken = factorise(stages, work, rows, objective, last) + factorise_start(stages, work)
            state.factorisations += 1
            if broken > 0 and move == PREDICT and state.damping < 1e-7:
                # The penalties and the damping span more digits than there are: bring them closer.
                state.level, state.damping = state.level / 30, state.damping * 10
                set_weights(stages, work, rows, scales, state)
                continue
        if not sweep_back(stages, work, rows.trial, objective, state.off_dynamics, scales.sizes) < np.inf:
            state.outcome = STALLED
            break
        sweep_forward(stages, work, rows.change, state.off_dynamics)

        length = 1.0
        if move >= PREDICT:
            steepest, constant, linear, square = barrier.follow(rows, inside, state.sides, state.distance)
            if move == PREDICT:
                length = 1 / max(steepest, 1.0)
                reached = max(constant + length * (linear + length * square), 0.0)
                # Going below the gap that is asked for would only spoil the conditioning.
                reached = max(reached**3 / constant**2, min(0.05 * state.allowed_gap, constant))
                state.barrier = reached / state.first_gap if constant > 0 else 0.0
                if length < 0.1:
                    barrier.shorten(rows, inside, state.sides, length)
                state.move, state.stale = CORRECT, False
                continue
            length = min(1.0, (0.99 if steepest < 3 else 0.9) / steepest)
            barrier.advance(rows, inside, state.sides, length)
            state.remaining *= 1 - length
            state.setbacks += length < 0.1 or state.age >= 60
            state.move, state.barrier_steps = PREDICT, state.barrier_steps + 1
        squares = _advance(work, rows, length)
        state.stale = state.off_dynamics = state.keep_active = False
        state.peak = max(state.peak, squares)
        # After a wild step, z and the rows carry its rounding errors, which the next step takes out.
        if move == NEWTON and state.peak > 1e6 * squares:
            load(stages, rows, work.z)
            state.peak, state.off_dynamics = 0.0, True
        if move == SWEEP:
            _relax(rows, state.relaxation)
            project(rows, state.keep_active)
            _accept_trial(rows)
        state.sweeps += move == SWEEP
        state.newton_steps += move == NEWTON
        state.age, budget = state.age + 1, budget - 1
