"""Mehrotra's predictor and corrector, on the same rows and the same Riccati factorisation as the others.

It minimises the cost, or else the distance between the dynamics and the sets.
"""

from typing import Any

import numpy as np

from ocdsl.backends.splitting.certificate import gradient_left, gradient_terms
from ocdsl.backends.splitting.compiling import cold, kernel
from ocdsl.backends.splitting.projection.riccati import sweep_back
from ocdsl.backends.splitting.projection.sets import measure
from ocdsl.backends.splitting.scaling import is_curved, observe, set_weights, weigh
from ocdsl.backends.splitting.steps import advance, converged, find_step, prepare, refactorise
from ocdsl.backends.splitting.workspace import (
    APART,
    DIVERGED,
    RUNNING,
    SOLVED,
    STALLED,
    Rows,
    Scales,
    Stages,
    Work,
)

from . import cones, intervals

_ENDLESS = 1e60  # a true ray gets this far in a few steps, and a bounded cost that grows by e^130 does not
_SHORT = 0.1  # a step of less than this length is a setback
_USUAL_STEPS = 60  # and so is every step after these, which is twice what a hard problem takes


@kernel
def interior_point(
    stages: Stages,
    work: Work,
    rows: Rows,
    scales: Scales,
    state: Any,
    age: int,
    sides: intervals.Sides,
    conic: cones.Cones,
) -> None:
    """Iterate until there is an outcome, or the state has this age."""
    prepare(stages, work, rows, scales, state)
    if state.age == 0:
        sizes, shares, height = scales.row_sizes, stages.slot_share, state.cost_size * state.barrier
        state.sides, gap = intervals.start(rows, sides, sizes, shares, height)
        state.first_gap = gap + cones.start(rows, conic, sizes, shares, height)
        state.remaining, state.allowed_gap = 1.0, 0.0
    while state.age < age and state.outcome == RUNNING:
        if (state.remaining < 1e-3 or state.setbacks > 0) and not state.off_dynamics:
            _review(stages, work, rows, scales, state)
        if state.outcome == RUNNING and state.setbacks > state.patience:
            state.outcome = STALLED
        if state.outcome == RUNNING:
            _predict_and_correct(stages, work, rows, scales, state, sides, conic)
    state.curved = is_curved(stages, rows, scales, state.cost_size)
    state.barrier_level, state.stale = state.level, True


@cold
def _predict_and_correct(
    stages: Stages,
    work: Work,
    rows: Rows,
    scales: Scales,
    state: Any,
    sides: intervals.Sides,
    conic: cones.Cones,
) -> None:
    for turn in range(2):
        intervals.aim(rows, sides, state.sides, state.barrier, turn == 1, state.distance)
        cones.aim(rows, conic, state.barrier, turn == 1, state.distance)
        broken = turn == 0 and refactorise(stages, work, rows, state, len(work.z) - 1) > 0
        if broken and state.doubtful:
            state.outcome = STALLED
            return
        if broken and state.damping < 1e-7:
            # The penalties and the damping span more digits than there are: bring them closer.
            state.level, state.damping = state.level / 30, state.damping * 10
            set_weights(stages, work, rows, scales, state)
            return
        if not find_step(stages, work, rows, scales, state):
            return
        a, b = intervals.complete(rows, sides, state.sides), cones.complete(rows, conic, state.distance)
        steepest, gap = max(a[0], b[0]), a[1] + b[1]
        if turn == 0:
            length = 1 / max(steepest, 1.0)
            reached = max(gap + length * (a[2] + b[2] + length * (a[3] + b[3])), 0.0)
            # Going below the gap that is asked for would only spoil the conditioning.
            reached = max(reached**3 / gap**2, min(0.05 * state.allowed_gap, gap))
            state.barrier = reached / state.first_gap if gap > 0 else 0.0
            if length < _SHORT:  # the corrector's second-order term would mislead
                for j in range(state.sides):
                    sides.d_multiplier[j] *= length
                for i in range(len(conic.d_multiplier)):
                    conic.d_multiplier[i] *= length
    length = min(1.0, (0.99 if steepest < 3 else 0.9) / steepest)  # a short step keeps further from the edge
    intervals.advance(rows, sides, state.sides, length)
    cones.advance(rows, conic, length)
    state.remaining, state.barrier_steps = state.remaining * (1 - length), state.barrier_steps + 1
    state.setbacks += length < _SHORT or state.age >= _USUAL_STEPS
    advance(work, rows, state, length)


@cold
def _review(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """Test for an outcome, and let the weights follow the sizes."""
    if state.distance:
        _separate(stages, work, rows, scales, state)
    elif not converged(stages, work, rows, scales, state, rows.y):
        state.cost_size = weigh(stages, scales, state.tol, state.feasibility)
        if state.cost < -_ENDLESS * state.first_size:
            state.outcome = DIVERGED
    set_weights(stages, work, rows, scales, state)


@cold
def _separate(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """Test whether the dynamics meet the sets, or the multipliers give a plane between them."""
    y, squared = rows.y, 0.0
    _, priced, state.gap, state.excess = measure(rows, y, scales.allowed)
    observe(stages, work.z, scales, 1.0)
    state.dual_residual = sweep_back(stages, work, y, 0.0, state.off_dynamics, scales.sizes)
    for i in range(len(y)):
        squared += y[i] ** 2 / rows.penalty[i]
    # The plane between the sets must hold out to this many times the size of the iterate.
    reach = 1e5 if state.setbacks < state.patience else 1e2
    if state.excess <= 1e-4:
        state.outcome = SOLVED
    elif priced > 0.999 * squared and reach * state.dual_residual <= priced:
        # A size may be far too small, so each gradient must also vanish beside what the rows could give it.
        for i in range(len(y)):
            rows.trial[i] = np.sqrt(squared * rows.penalty[i] * stages.slot_share[rows.slot[i]])
        gradient_terms(stages, work, rows.trial, 0.0, scales.sizes, scales.terms)
        if 100 * reach * gradient_left(work, scales.terms) <= 1:
            state.outcome = APART
        for j in range(len(scales.sizes)):
            scales.sizes[j] *= 100 if work.gradients[j] > 1e-5 * scales.terms[j] else 1
    if priced > squared / 2:  # the damping must be small beside the distance
        state.cost_size = min(state.cost_size, 1e4 * squared)
