"""The step along a path: the solution of the quadratic program at a point.

While the active constraints stay the same, that is one linear solve. A few changes are found by exchanging
constraints, and anything harder by a primal-dual interior-point method on the same recursion.
"""

import math

from .evaluation import ACTIVE_WEIGHT, copy
from .memory import Memory
from .riccati import factorise, solve

EXCHANGES = 8  # an active-set guess that needs more rounds is usually cycling
PASSES = 4  # each gains about eight digits, unless the active constraints are nearly dependent


def activate(w: Memory) -> None:
    """Take as active the constraints whose multiplier is inside its range."""
    for r in range(w.nodes * w.count):
        margin = 1e-9 * (w.most[r] - w.least[r]) if w.most[r] < math.inf else 0.0  # a sum rounds at a limit
        w.weights[r] = w.stiffness[r] if w.least[r] + margin < w.y[r] < w.most[r] - margin else 0.0
        w.multipliers[r] = w.y[r]
    w.exact = 1


def newton_step(w: Memory) -> int:
    """The step with the factorised constraints active. Then exchanges those that it shows to be wrong.

    Returns their count, or else -1 if the active ones contradict each other.
    """
    for r in range(w.nodes * w.count):
        w.dy[r] = w.multipliers[r] - w.y[r]
    worst, wrong = solve(w, 1.0, PASSES), 0
    for r in range(w.nodes * w.count):
        if w.weights[r] > 0:
            new = w.y[r] + w.dy[r]
            inside = min(max(new, w.least[r]), w.most[r])
            if abs(new - inside) * w.row_sizes[r] > 1e-9 * w.cost_size:
                w.weights[r], w.multipliers[r], wrong = 0.0, inside, wrong + 1
        elif w.least[r] < w.most[r]:
            at_top = w.most[r] - w.multipliers[r] < w.multipliers[r] - w.least[r]
            if (-w.reached[r] if at_top else w.reached[r]) > 1e-10 * w.row_sizes[r]:
                w.weights[r], wrong = w.stiffness[r], wrong + 1
    return wrong if wrong > 0 or worst <= 1e-14 * ACTIVE_WEIGHT * w.cost_size else -1


def _exchange(w: Memory, damping: float) -> bool:
    """Whether a few rounds of the primal-dual active-set method reach the step from the present weights."""
    for _ in range(EXCHANGES):
        if w.budget <= 0 or not factorise(w, damping):
            return False
        wrong = newton_step(w)
        if wrong <= 0:
            return wrong == 0
    return False


def make_definite(w: Memory, damping: float) -> bool:
    """Factorise with the least damping, from this on, that is found to be enough."""
    while damping < 1e12 and w.budget > 0:
        if factorise(w, damping):
            return True
        damping = max(8 * damping, 1e-8)
    return False


def _direction(w: Memory) -> float:
    """The interior-point step toward the targets. Returns the share of it that keeps every slack positive."""
    for r in range(w.nodes * w.count):
        w.dy[r] = w.multipliers[r] - w.y[r]
        if w.weights[r] > 0:
            low, high = w.multipliers[r] - w.least[r], w.most[r] - w.multipliers[r]
            w.dy[r] += w.weights[r] * (w.below_target[r] / low - w.above_target[r] / high)
    solve(w, 1.0, 1)
    rate = 1.0
    for r in range(w.nodes * w.count):
        change = w.y[r] + w.dy[r] - w.multipliers[r]
        if w.below[r] > 0:
            low = w.multipliers[r] - w.least[r]
            w.below_change[r] = (w.below_target[r] - w.below[r] * change) / low - w.below[r]
            rate = max(rate, -change / low, -w.below_change[r] / w.below[r])
        if w.above[r] > 0:
            high = w.most[r] - w.multipliers[r]
            w.above_change[r] = (w.above_target[r] + w.above[r] * change) / high - w.above[r]
            rate = max(rate, change / high, -w.above_change[r] / w.above[r])
    return 1 / rate


def _gap(w: Memory, share: float) -> float:
    """The mean product of slack and multiplier after a share of the step."""
    total, pairs = 0.0, 0
    for r in range(w.nodes * w.count):
        multiplier = w.multipliers[r] + share * (w.y[r] + w.dy[r] - w.multipliers[r])
        if w.below[r] > 0:
            total, pairs = (
                total + (w.below[r] + share * w.below_change[r]) * (multiplier - w.least[r]),
                pairs + 1,
            )
        if w.above[r] > 0:
            total, pairs = (
                total + (w.above[r] + share * w.above_change[r]) * (w.most[r] - multiplier),
                pairs + 1,
            )
    return total / max(pairs, 1)


def _enter(w: Memory) -> None:
    """Start well inside: a tenth of a constraint's size from its limit, and a tenth of the cost's a pair."""
    for i in range(w.length):
        w.step[i], w.direction[i] = 0.0, 0.0
    for r in range(w.nodes * w.count):
        w.below[r], w.above[r], w.below_change[r], w.above_change[r] = 0.0, 0.0, 0.0, 0.0
        w.multipliers[r], w.mean_reached[r] = w.y[r], w.rows[r]
        if -math.inf < w.least[r] < w.most[r]:
            w.below[r] = max(-w.rows[r], 0.1 * w.row_sizes[r])
            w.multipliers[r] = max(w.y[r], 0.1 * w.cost_size / w.below[r])
            if w.most[r] < math.inf:
                w.above[r] = max(w.rows[r], 0.1 * w.row_sizes[r])
                w.multipliers[r] = (w.least[r] + w.most[r]) / 2


def _finish(w: Memory, accept: bool) -> bool:
    """Try the constraints that the interior point shows as active. Else it may `accept` the point."""
    damping, worst = w.damping, 0.0
    for r in range(w.nodes * w.count):
        multiplier, unit = w.multipliers[r], 1e-2 * w.cost_size / (w.row_sizes[r] * w.row_sizes[r])
        w.below_target[r], w.above_target[r], w.weights[r] = multiplier, w.weights[r], 0.0
        if w.least[r] == w.most[r] or multiplier - w.least[r] <= unit * w.below[r]:
            w.multipliers[r] = w.least[r]
        elif w.most[r] - multiplier <= unit * w.above[r]:
            w.multipliers[r] = w.most[r]
        else:
            w.weights[r] = w.stiffness[r]
        w.below_change[r] = w.multipliers[r]
        if w.most[r] == math.inf:
            reached = w.mean_reached[r]
            worst = max(worst, (abs(reached) if w.least[r] == -math.inf else reached) / w.row_sizes[r])
    if _exchange(w, damping):
        return True
    copy(w, w.direction, w.step)
    for r in range(w.nodes * w.count):
        w.multipliers[r], w.weights[r] = w.below_target[r], w.above_target[r]
        w.dy[r], w.reached[r] = w.below_change[r] - w.y[r], w.mean_reached[r]
    w.damping = damping
    if accept and worst < 1e-7 and factorise(w, damping):
        w.exact = 0
        return True
    return False


def _interior_point(w: Memory, damping: float) -> bool:
    """Mehrotra's predictor-corrector. Each iteration solves for the whole step, and moves toward it."""
    _enter(w)
    left = 1.0
    for _ in range(60):  # it needs 10 to 25 unless the constraints contradict each other
        for r in range(w.nodes * w.count):
            w.weights[r], w.below_target[r], w.above_target[r] = 0.0, 0.0, 0.0
            if w.least[r] < w.most[r]:
                low, high = w.multipliers[r] - w.least[r], w.most[r] - w.multipliers[r]
                w.weights[r] = 1 / (w.below[r] / low + w.above[r] / high + 1 / w.stiffness[r])
        if not make_definite(w, damping):
            return False
        damping, share = w.damping, _direction(w)
        gap = _gap(w, 0.0)
        ratio = _gap(w, share) / gap if gap > 0 else 0.0
        for r in range(w.nodes * w.count):
            change, target = share * (w.y[r] + w.dy[r] - w.multipliers[r]), ratio * ratio * ratio * gap
            w.below_target[r] = target - change * w.below_change[r]
            w.above_target[r] = target + change * w.above_change[r]
        share = _direction(w) * (0.995 if gap > 0 else 1.0)
        left *= 1 - share
        for i in range(w.length):
            w.direction[i] += share * (w.step[i] - w.direction[i])
        for r in range(w.nodes * w.count):
            w.below[r] += share * w.below_change[r] * (w.below[r] > 0)
            w.above[r] += share * w.above_change[r]
            w.multipliers[r] += share * (w.y[r] + w.dy[r] - w.multipliers[r])
            w.mean_reached[r] += share * (w.reached[r] - w.mean_reached[r])
            if not abs(w.multipliers[r]) * w.row_sizes[r] < 10 * ACTIVE_WEIGHT * w.cost_size:
                return False
        if left < 1e-6 and gap < 1e-7 * w.cost_size and _finish(w, gap < 1e-12 * w.cost_size):
            return True
    return False


def quadratic_step(w: Memory, damping: float) -> bool:
    """Solve the quadratic program, after `differentiate`. False if its constraints cannot all be met.

    Where the Hessian is not definite, it adds the least damping that it finds to be enough.
    """
    activate(w)
    return _exchange(w, damping) or _interior_point(w, damping)
