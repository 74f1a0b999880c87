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


def _classify(w: Memory, r: int, multiplier: float, below: float, above: float) -> None:
    """Make a constraint active if its multiplier is farther from each limit than the slack of that is."""
    unit = 1e-3 * w.cost_size / (w.row_sizes[r] * w.row_sizes[r])
    margin = 1e-9 * (w.most[r] - w.least[r]) if w.most[r] < math.inf else 0.0  # a sum rounds at a limit
    w.weights[r], w.multipliers[r] = 0.0, multiplier
    if multiplier - w.least[r] <= max(margin, unit * below):
        w.multipliers[r] = w.least[r]
    elif w.most[r] - multiplier <= max(margin, unit * above):
        w.multipliers[r] = w.most[r]
    else:
        w.weights[r] = w.stiffness[r]


def activate(w: Memory) -> None:
    """Guess the active constraints from the point."""
    for r in range(w.nodes * w.count):
        _classify(w, r, w.y[r], -w.rows[r], w.rows[r])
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


def _exchange(w: Memory, damping: float, rounds: int) -> bool:
    """Whether a few rounds of the primal-dual active-set method reach the step from the present weights."""
    for _ in range(rounds):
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


def _cross_over(w: Memory) -> bool:
    """Try the constraints that the interior point shows as active. If they fail, it is left as it was."""
    damping = w.damping
    for r in range(w.nodes * w.count):
        w.below_target[r], w.above_target[r] = w.multipliers[r], w.weights[r]
        _classify(w, r, w.multipliers[r], w.below[r], w.above[r])
    if _exchange(w, damping, 3):  # the guess is nearly right, or else the active constraints are dependent
        w.exact = 1
        return True
    for r in range(w.nodes * w.count):
        w.multipliers[r], w.weights[r] = w.below_target[r], w.above_target[r]
    w.damping = damping
    return False


def _accept(w: Memory) -> bool:
    """Take the interior point itself as the step, if it meets the constraints."""
    copy(w, w.direction, w.step)
    for r in range(w.nodes * w.count):
        reached = w.mean_reached[r]
        w.dy[r], w.reached[r] = w.multipliers[r] - w.y[r], reached
        if (
            w.most[r] == math.inf
            and (abs(reached) if w.least[r] == -math.inf else reached) > 1e-7 * w.row_sizes[r]
        ):
            return False
    w.exact = 0
    return True


def _interior_point(w: Memory, damping: float) -> bool:
    """Mehrotra's predictor-corrector. Each iteration solves for the whole step, and moves toward it."""
    _enter(w)
    left, tried = 1.0, False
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
        left, rounded = left * (1 - share), False
        for i in range(w.length):
            w.direction[i] += share * (w.step[i] - w.direction[i])
        for r in range(w.nodes * w.count):
            w.below[r] += share * w.below_change[r] * (w.below[r] > 0)
            w.above[r] += share * w.above_change[r]
            w.multipliers[r] += share * (w.y[r] + w.dy[r] - w.multipliers[r])
            w.mean_reached[r] += share * (w.reached[r] - w.mean_reached[r])
            if not abs(w.multipliers[r]) * w.row_sizes[r] < 10 * ACTIVE_WEIGHT * w.cost_size:
                return False
            # Next to a large cap, a multiplier runs out of digits before the gap has closed.
            rounded = (
                rounded or w.above[r] > 0 and w.most[r] - w.multipliers[r] < 1e-13 * (w.most[r] - w.least[r])
            )
        done = left < 1e-9 and (gap < 1e-12 * w.cost_size or rounded)
        if done or not tried and left < 1e-6 and gap < 1e-7 * w.cost_size:
            tried = True
            if _cross_over(w) or done and _accept(w) and factorise(w, damping):
                return True
    return False


def quadratic_step(w: Memory, damping: float) -> bool:
    """Solve the quadratic program, after `differentiate`. False if its constraints cannot all be met.

    Where the Hessian is not definite, it adds the least damping that it finds to be enough.
    """
    activate(w)
    return _exchange(w, damping, EXCHANGES) or _interior_point(w, damping)
