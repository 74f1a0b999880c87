"""The native loop. Every step minimises a quadratic over the dynamics; the sets say which quadratic.

- A Douglas-Rachford sweep penalises every row alike, so one factorisation serves all sweeps.
- A semismooth Newton step penalises only the active rows, and refactorises only up to the last stage at
  which they changed. Once they have settled, it lands on the solution.
- A barrier step weighs each row by how near it is to its bound.
- A certifying step keeps the weights of the last of those, and refines the multipliers to prove a bound.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import reordered

from . import barrier, certificate
from .first_sizes import guess_sizes
from .native import for_small_stages
from .riccati import Work, columns, factorise, factorise_start, place, sweep_back, sweep_forward
from .scaling import Scales, allowed_gap, is_curved, observe, set_weights, weigh
from .sets import Rows, load, measure, project, round_multipliers
from .stages import FIRST_ROW, Stages
from .state import APART, CERTIFY, CORRECT, DIVERGED, NEWTON, PREDICT, RUNNING, SOLVED, STALLED, SWEEP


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


@reordered.inner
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


@reordered.inner
def _accept_trial(rows: Rows) -> None:
    for i in range(len(rows.y)):
        rows.apart[i], rows.y[i] = rows.trial[i] - rows.y[i], rows.trial[i]


@reordered.inner
def _aim_sweep(rows: Rows, stale: bool) -> None:
    for i in range(len(rows.y)):
        rows.trial[i] = rows.y[i] + rows.apart[i]
    for i in range(len(rows.y) if stale else 0):
        rows.curvature[i] = rows.penalty[i]
    for c in range(len(rows.cones)):
        rows.edge[rows.cones[c, 0]] = 0.0


@reordered.inner
def _relax(rows: Rows, relaxation: float) -> None:
    for i in range(len(rows.y)):
        rows.y[i] += (relaxation - 1) * (rows.apart[i] + rows.penalty[i] * rows.change[i])


@reordered.inner
def _distance_squared(rows: Rows) -> float:
    total = 0.0
    for i in range(len(rows.y)):
        total += rows.y[i] ** 2 / rows.penalty[i]
    return total


@reordered.pasted
def _judge(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """Measure the violation, the duality gap and, if those are small, the dual residual; set the outcome."""
    y, objective = rows.trial if state.move == NEWTON else rows.y, 0.0 if state.distance else 1.0
    paid, priced, state.gap, state.violation, state.excess = measure(rows, y, scales.allowed)
    state.cost, state.dual_residual = _quadratic_cost(stages, work) + paid, np.inf
    # An iterate that runs away must not loosen its own tolerance.
    terms = min(state.cost_size, 100 * state.first_size, state.most_size)
    allowed = allowed_gap(state.cost, terms, state.tol)
    loose = allowed > 10 * state.tol * abs(state.cost) and not state.distance
    if loose and state.gap <= allowed and state.excess <= 1 and state.reviews < 2:
        # Nor must sizes that it has left behind.
        observe(stages, work.z, scales, 1e-4)
        size, state.reviews = weigh(stages, scales, state.tol, state.feasibility), state.reviews + 1
        state.most_size = min(state.most_size, 10 * size)
        allowed = allowed_gap(state.cost, min(terms, state.most_size), state.tol)
    state.allowed_gap = 0.0 if state.distance else allowed
    close = state.excess <= 1 and state.gap <= allowed
    if close or state.move == PREDICT:
        observe(stages, work.z, scales, 1.0)
    if close or state.distance:
        state.dual_residual = sweep_back(stages, work, y, objective, state.off_dynamics, scales.sizes)
    if state.distance:
        # The plane between the sets must hold out to this many times the size of the iterate.
        squared, reach = _distance_squared(rows), 1e5 if state.setbacks < state.patience else 1e2
        if state.excess <= 1e-4:
            state.outcome = SOLVED
        elif priced > 0.999 * squared and reach * state.dual_residual <= priced:
            # A size may be far too small, so each slope must also vanish beside what the rows could give it.
            for i in range(len(y)):
                rows.trial[i] = np.sqrt(squared * rows.penalty[i] * stages.slot_share[rows.slot[i]])
            certificate.slope_terms(stages, work, rows.trial, objective, scales.sizes, scales.terms)
            if 100 * reach * certificate.slope_left(work, scales.terms) <= 1:
                state.outcome = APART
            for j in range(len(scales.sizes)):
                scales.sizes[j] *= 100 if work.slopes[j] > 1e-5 * scales.terms[j] else 1
        if priced > squared / 2:  # the damping must be small beside the distance
            state.cost_size = min(state.cost_size, 1e4 * squared)
    elif state.dual_residual <= max(allowed, min(1e-2 * state.tol * state.cost_size, 30 * allowed)):
        state.outcome = SOLVED
    elif state.move == PREDICT:
        size = weigh(stages, scales, state.tol, state.feasibility)
        if state.cost < -1e13 * state.first_size:
            state.outcome = DIVERGED
        state.cost_size = size


@reordered.pasted
def _certify(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any, residual: float) -> None:
    """After a backward sweep with y: set the bound that `certificate` explains, or prepare another try."""
    objective = np.float64(1)
    if state.age == 0:
        observe(stages, work.z, scales, 1e-3)
        state.rounding = certificate.ROUNDING * weigh(stages, scales, state.tol, state.feasibility)
        certificate.slope_terms(stages, work, rows.y, objective, scales.sizes, scales.terms)
    left = certificate.slope_left(work, scales.terms)
    if left <= certificate.ROUNDING:
        lagrangian = _quadratic_cost(stages, work) + measure(rows, rows.y, scales.allowed)[1]
        state.bound = lagrangian - residual - state.rounding
        state.outcome = SOLVED
    state.stale, state.slope_left = state.age > 0 and left > 1e-2 * state.slope_left, left


@reordered.allocating_kernel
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
    if state.reach > 0:
        guess_sizes(stages, scales.sizes, scales.hints, state.reach)
        state.reach = 0.0
    if state.load:
        load(stages, rows, work.z)
        state.peak = 0.0
    if state.move == NEWTON and state.barrier_level > 0:
        round_multipliers(rows, state.barrier_level)
        state.barrier_level = 0.0
    if state.rescale:
        observe(stages, work.z, scales, 1e-6)
        state.cost_size = state.first_size = weigh(stages, scales, state.tol, state.feasibility)
        if state.distance:
            state.cost_size = 0.0
            for size in scales.row_sizes:
                state.cost_size = 1.0 if state.relative else max(state.cost_size, size**2)
        set_weights(stages, work, rows, scales, state)
    if state.move == PREDICT and state.age == 0:
        worth = state.cost_size * state.barrier
        state.sides, state.first_gap = barrier.enter(rows, inside, scales.row_sizes, stages.slot_share, worth)
        state.remaining, state.allowed_gap = 1.0, 0.0
    state.load = state.rescale = False

    while budget > 0 and state.outcome == RUNNING:
        move, changed, switched, judge = state.move, len(rows.y), 0, False
        if move == CERTIFY:
            changed = -1
            if state.age == 0:
                state.stale = state.stale and state.barrier_level == 0  # the barrier's factors still stand
                if state.stale:
                    project(rows, state.keep_active)
                certificate.confine(rows)
                state.cap = 1.0
            elif state.stale:
                state.cap /= 100
                certificate.release(rows, work, state.cap)
        elif move == NEWTON:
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
        elif move >= PREDICT:
            barrier.aim(rows, inside, state.sides, state.barrier, move == CORRECT, state.distance)
        last = -1 if move == CORRECT or (move == CERTIFY and not state.stale) else count - 1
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
        y = rows.y if move == CERTIFY else rows.trial
        residual = sweep_back(stages, work, y, objective, state.off_dynamics, scales.sizes)
        if not residual < np.inf:
            state.outcome = STALLED
        elif move == CERTIFY:
            _certify(stages, work, rows, scales, state, residual)
        if state.outcome != RUNNING:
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
        state.stale = state.stale and move == CERTIFY
        state.off_dynamics = state.keep_active = False
        state.peak = max(state.peak, squares)
        # After a wild step, z and the rows carry its rounding errors, which the next step takes out.
        if move == NEWTON and state.peak > 1e6 * squares:
            load(stages, rows, work.z)
            state.peak, state.off_dynamics = 0.0, True
        if move == SWEEP:
            _relax(rows, state.relaxation)
            project(rows, state.keep_active)
            _accept_trial(rows)
        elif move == CERTIFY:
            certificate.follow(rows)
            certificate.confine(rows)
        state.sweeps += move == SWEEP
        state.newton_steps += move == NEWTON
        state.age, budget = state.age + 1, budget - 1
    state.curved = is_curved(stages, rows, scales, state.cost_size)
    if state.move >= PREDICT:
        state.barrier_level = state.level
