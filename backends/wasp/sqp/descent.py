"""The optimal path, by sequential quadratic programming with an exact penalty as its merit."""

import math

import numpy as np

from .evaluation import configure, confine, copy, differentiate, evaluate
from .memory import Memory
from .quadratic import PASSES, activate, quadratic_step
from .riccati import factorise, solve

CONVERGED, UNFINISHED, STALLED = range(3)
LONGEST_STEP = 10.0
"""Of a damped step, in typical sizes of the variables."""
TIGHT = 1e-11
"""A step meets its active constraints to this share of their size. No multiplier may magnify that."""
FLAT = 1e-6
"""Negative curvature below this share of the problem's may be the rounding of the active weights."""


def begin(w: Memory) -> None:
    """Prepare to `descend` from the point, for the parameters in the inputs."""
    configure(w)
    confine(w)
    evaluate(w)
    w.iterations, w.next_damping, w.moved = 0, 0.0, math.inf
    for k in range(w.nodes):
        w.defect_penalties[k] = 0.0
    for r in range(w.nodes * w.count):
        w.penalties[r] = 0.0


def cost_change(w: Memory) -> float:
    """The slope of the cost along the step, which follows from that of the Lagrangian."""
    terms = w.gradient[0] * w.ds[0] + w.costate[0] * w.ds[0]
    for k in range(1, w.nodes):
        terms += w.gradient[k] * w.ds[k] + w.costate[k] * w.defects[k]
    slope = terms.sum()
    for r in range(w.nodes * w.count):
        slope -= w.y[r] * (w.reached[r] - w.rows[r])
        if w.least[r] < w.most[r] < math.inf:
            slope += _kink(w, r, w.reached[r]) - _kink(w, r, w.rows[r])
    return slope  # type: ignore[no-any-return]


def _kink(w: Memory, r: int, row: float) -> float:
    return max(w.least[r] * row, w.most[r] * row)  # type: ignore[no-any-return]


def _stationary(w: Memory) -> bool:
    if not w.violation <= w.feasibility_tol:
        return False
    slopes, costates, stake = 0 * w.is_state[0], 0 * w.is_state[0], 1e-9
    for k in range(w.nodes):
        slopes, costates = np.maximum(slopes, abs(w.gradient[k])), np.maximum(costates, abs(w.costate[k]))
        stake += abs(w.costs[k])
    worst = (slopes * w.sizes[0]).max()
    for r in range(w.nodes * w.count):
        kink = _kink(w, r, w.rows[r]) if w.most[r] < math.inf else 0.0
        if abs(w.rows[r]) > TIGHT * w.row_sizes[r]:
            worst = max(worst, abs(w.y[r] * w.rows[r] - kink))
    # Curvature can be vast, as at the tip of a norm, so the gradient must also be small for the cost itself.
    stake += (costates * w.sizes[0]).max()
    return worst <= min(w.tol * w.cost_size, math.sqrt(w.tol) * stake)  # type: ignore[no-any-return]


def is_minimum(w: Memory) -> bool:
    """Whether no direction that keeps the active constraints has negative curvature."""
    differentiate(w)
    activate(w)
    return factorise(w, FLAT)


def _bounded_step(w: Memory) -> bool:
    """The damping that makes a flat model definite also sets its step's length, so keep that in reason."""
    damping = w.next_damping
    for _ in range(4):
        if not quadratic_step(w, damping):
            return False
        largest = 0 * w.is_state[0]
        for k in range(w.nodes):
            largest = np.maximum(largest, abs(w.ds[k]))
        w.moved = (largest / w.sizes[0]).max()
        if w.damping == 0 or w.damping > 1 or w.moved <= LONGEST_STEP:
            break
        damping = w.damping * w.moved
    return True


def _raise_penalties(w: Memory) -> None:
    """Keep each penalty above its multiplier, which makes the merit exact, and let it fall only slowly."""
    top = 0 * w.is_state[0]
    for k in range(w.nodes):
        top = np.maximum(top, abs(w.costate[k] + w.dcostate[k]))
    for k in range(w.nodes):
        needed = 1.5 * (abs(w.costate[k] + w.dcostate[k]) + 0.01 * top)
        w.defect_penalties[k] = np.maximum(needed, (w.defect_penalties[k] + needed) / 2)
    for row in range(w.count):
        highest = 0.0
        for k in range(w.nodes):
            highest = max(highest, abs(w.y[k * w.count + row] + w.dy[k * w.count + row]))
        for k in range(w.nodes):
            r = k * w.count + row
            least = 1.5 * (abs(w.y[r] + w.dy[r]) + 0.01 * highest)
            w.penalties[r] = max(least, (w.penalties[r] + least) / 2)


def _merit(w: Memory) -> float:
    terms = 0 * w.is_state[0]
    for k in range(w.nodes):
        terms += w.defect_penalties[k] * abs(w.defects[k])
    merit = w.cost + terms.sum()
    for r in range(w.nodes * w.count):
        merit += w.penalties[r] * w.violations[r]
    return merit if w.violation < math.inf else math.inf  # type: ignore[no-any-return]


def correct(w: Memory) -> None:
    """Take the least step, in the norm of the Hessian, that mends the dynamics and the active constraints."""
    for r in range(w.nodes * w.count):
        w.dy[r] = 0.0
    solve(w, 0.0, PASSES)
    for k in range(w.nodes):
        w.s[k] += w.ds[k]
    confine(w)
    evaluate(w)


def _search(w: Memory) -> float:
    """Move along the step to a point that lowers the merit. Returns the share of it, or zero if none does."""
    _raise_penalties(w)
    ceiling, rounding = _merit(w), 0.0
    slope = min(cost_change(w) - (ceiling - w.cost), 0.0)
    for k in range(w.nodes):
        rounding += abs(w.costs[k]) + (w.defect_penalties[k] * abs(w.s[k])).sum()
    ceiling += 1e-13 * rounding  # near the solution the merit changes by less than its rounding error
    for r in range(w.nodes * w.count):
        if w.weights[r] > 0 and w.most[r] < math.inf:
            ceiling += (
                TIGHT
                * w.row_sizes[r]
                * (w.most[r] - w.least[r])
                * (abs(w.reached[r]) < TIGHT * w.row_sizes[r])
            )
    copy(w, w.point, w.origin)
    copy(w, w.step, w.direction)
    share = 1.0
    while True:
        for i in range(w.length):
            w.point[i] = w.origin[i] + share * w.direction[i] if share > 0 else w.origin[i]
        confine(w)
        evaluate(w)
        merit = _merit(w)
        if share == 1 and ceiling + 1e-4 * slope < merit < math.inf:
            correct(w)  # curvature alone can raise the penalty of a good step
            merit = _merit(w)
        if share == 0 or merit <= ceiling + 1e-4 * share * slope:
            return share
        share = 0.4 * share if share > 2.5e-7 else 0.0


def descend(w: Memory, most: int) -> int:
    """Iterate until the optimality conditions hold, no step helps, or `most` iterations have been taken."""
    while w.violation < math.inf:
        # After a short step the typical sizes still hold, so the test needs no new derivatives.
        if w.iterations + w.fewest > 1 and (w.moved < 0.1 or w.linear > 0) and _stationary(w):
            return CONVERGED
        if w.iterations >= most:
            return UNFINISHED
        differentiate(w)
        if w.iterations >= w.fewest and _stationary(w):
            return CONVERGED
        if not _bounded_step(w):
            break
        share = _search(w)
        w.iterations += 1
        if share == 0 and w.damping > 1e4:
            break
        # As in Levenberg and Marquardt: more damping after a poor step, and less after a full one.
        w.next_damping = w.damping
        if share < 0.1:
            w.next_damping = max(10 * w.damping, 1e-4)
        elif share == 1:
            w.next_damping = w.damping / 30 if w.damping > 1e-7 else 0.0
    return STALLED
