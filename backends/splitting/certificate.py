"""A lower bound that holds wherever the true solution lies.

Let each multiplier lie in its dual set, and let the Lagrangian have no gradient along the dynamics at z. It
is convex, so its value there is its least, and no feasible point costs less. A solve leaves a small gradient.
A few more solves with its factorisation move z and the multipliers until, for every variable, what is left is
rounding in the terms that make up the gradient. If that cannot be reached there is no bound.
"""

from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.projection.riccati import (
    alike,
    place,
    quadratic_cost,
    sweep_back,
    sweep_forward,
)
from ocdsl.backends.splitting.projection.sets import measure, project

from .compiling import cold, inlined
from .scaling import observe, weigh
from .steps import advance, refactorise
from .workspace import SOLVED, STALLED, Rows, Scales, Stages, Work

ROUNDING = 1e-13  # of a gradient, relative to its terms: a few hundred units in the last place
_SAMPLES = 16  # of the stages; the terms need only be right within a factor of ten


@cold
def gradient_terms(
    stages: Stages, work: Work, y: Array, objective: float, sizes: Array, terms: Array
) -> None:
    """For each column, how large the terms of the Lagrangian's gradient are, summed over the stages."""
    n, width, prices, k = stages.n, len(sizes), work.vectors[0], np.int64(0)
    for a in range(width):
        terms[a] = prices[a] = 0.0
    while k < len(work.z):
        template, matrix, vector, first, count = place(stages.lookup, k)
        span, own = alike(stages, k, np.int64(_SAMPLES)), work.vectors[1]
        for a in range(width):
            own[a] = objective * abs(stages.vectors[vector, n + a])
            for b in range(stages.spans[template, n + a, 0], stages.spans[template, n + a, 1]):
                own[a] += objective * abs(stages.matrices[matrix, n + a, b]) * sizes[b]
        for form in range(n + width, n + width + count):
            for a in range(stages.spans[template, form, 0], stages.spans[template, form, 1]):
                own[a] += abs(stages.matrices[matrix, form, a] * y[first + form - n - width])
        for a in range(width):
            terms[a] += span * own[a]
        for i in range(n):
            prices[i] = max(prices[i], own[i] + abs(work.costate[k, i]))
        k += span
    k = np.int64(0)
    while k < len(work.z):
        matrix, span = place(stages.lookup, k)[1], alike(stages, k, np.int64(_SAMPLES))
        for i in range(n):
            for a in range(0 if k == 0 else n, width):
                terms[a] += (span if a >= n else 1) * prices[i] * abs(stages.matrices[matrix, i, a])
        k += span


@cold
def gradient_left(work: Work, terms: Array) -> float:
    """The worst ratio of a gradient to its terms."""
    worst = 0.0
    for j in range(len(terms)):
        if work.gradients[j] != 0:
            worst = max(worst, work.gradients[j] / terms[j] if work.gradients[j] < np.inf else np.inf)
    return worst


@cold
def _follow(rows: Rows) -> None:
    """Move the multipliers with the step, as the factorisation assumes."""
    y, change = rows.y, rows.change
    for i in range(len(y)):
        y[i] += rows.curvature[i] * change[i]
    for c in range(len(rows.cones)):
        first, end, along = rows.cones[c, 0], rows.cones[c, 1], 0.0
        if rows.edge[first] != 0:
            for i in range(first + 1, end):
                along += rows.normal[i] * change[i]
            tilt = rows.edge[first] * (along - change[first])
            y[first] -= tilt
            for i in range(first + 1, end):
                y[i] += rows.normal[i] * (rows.bend[first] * along + tilt)


@inlined
def _limits(rows: Rows, i: int) -> tuple[float, float]:
    """The dual set of an interval's row. That of a cone's row is left open."""
    top, bottom = rows.above[i] > -np.inf, rows.below[i] > -np.inf
    return -rows.weight[i] if bottom or not top else 0.0, rows.weight[i] if top or not bottom else 0.0


@cold
def _confine(rows: Rows) -> None:
    """Project the multipliers onto their dual sets."""
    y = rows.y
    for i in range(len(y)):
        least, most = _limits(rows, i)
        y[i] = min(max(y[i], least), most)
    for c in range(len(rows.cones)):
        first, end, norm = rows.cones[c, 0], rows.cones[c, 1], 0.0
        for i in range(first + 1, end):
            norm += y[i] ** 2
        norm = np.sqrt(norm)
        if norm > -y[first]:
            kept = max(norm - y[first], 0.0) / 2
            y[first] = -kept
            for i in range(first + 1, end):
                y[i] *= kept / norm if kept > 0 else 0.0


@cold
def _release(rows: Rows, work: Work, cap: float) -> None:
    """When progress is slow: damp less, lean on no multiplier that is at a limit, and hold the stiffness of
    the rows under `cap` times their penalties, since its rounding drowns the others."""
    for c in range(len(rows.cones)):
        first, end = rows.cones[c, 0], rows.cones[c, 1]
        most = cap * rows.penalty[first]
        plus, rest = min(rows.curvature[first], most), min(rows.curvature[end - 1], most)
        minus = min(rows.curvature[first] + 2 * rows.edge[first], most)
        if rows.edge[first] != 0:
            rows.bend[first], rows.edge[first] = plus - rest, (minus - plus) / 2
    for i in range(len(rows.y)):
        least, most = _limits(rows, i)
        rows.curvature[i] = min(rows.curvature[i], cap * rows.penalty[i]) if least < rows.y[i] < most else 0.0
    for j in range(len(work.damping)):
        work.damping[j] /= 30


@cold
def certify(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """One refinement, from a solution. It sets the bound if the gradient is gone."""
    if state.age == 0:
        state.stale = state.stale and state.barrier_level == 0  # the interior point's factors still stand
        if state.stale:
            project(rows, state.keep_active)
        _confine(rows)
        state.cap = 1.0
    elif state.stale:
        state.cap /= 100
        _release(rows, work, state.cap)
    if state.stale:
        refactorise(stages, work, rows, state, len(work.z) - 1)
    residual = sweep_back(stages, work, rows.y, 1.0, state.off_dynamics, scales.sizes)
    if not residual < np.inf:
        state.outcome = STALLED
        return
    if state.age == 0:
        observe(stages, work.z, scales, 1e-3)
        state.rounding = ROUNDING * weigh(stages, scales, state.tol, state.feasibility)
        gradient_terms(stages, work, rows.y, 1.0, scales.sizes, scales.terms)
    left = gradient_left(work, scales.terms)
    state.stale, state.gradient_left = state.age > 0 and left > 1e-2 * state.gradient_left, left
    if left <= ROUNDING:
        lagrangian = quadratic_cost(stages, work) + measure(rows, rows.y, scales.allowed)[1]
        state.bound, state.outcome = lagrangian - residual - state.rounding, SOLVED
        return
    sweep_forward(stages, work, rows.change, state.off_dynamics)
    advance(work, rows, state, 1.0)
    _follow(rows)
    _confine(rows)
