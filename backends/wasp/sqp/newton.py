"""The step along a path: the quadratic program of an expansion, in time linear in the stages.

While the active rows stay the same, that is one linear solve. A few changes are found by exchanging rows,
and anything harder by a primal-dual interior-point method on the same recursion.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array

from . import riccati
from .program import Expansion, Values

ACTIVE_WEIGHT = 1e8
"""The weight of an active row over the problem's own curvature. More would drown that in rounding."""
ZERO_PIVOT = 1e-11
"""A pivot below this share of the problem's curvature counts as zero."""
EXCHANGES = 5  # an active-set guess that needs more rounds is usually cycling


@dataclass(frozen=True, eq=False)
class QpScales:
    """Typical sizes, which make the tolerances independent of the units."""

    variables: Array
    rows: Array
    cost: float
    """Of one stage."""
    weights: Array
    unit: Array
    """The curvature that one stage's cost has when it is spread over each variable's size."""

    @classmethod
    def of(cls, at: Expansion) -> QpScales:
        nodes, n, size = at.F.shape
        largest = np.abs(at.point[:, : size + n]).max(axis=0)
        variables = np.maximum(largest[:size], 1.0)
        squares = variables**2
        curvatures = np.abs(at.H.diagonal(axis1=1, axis2=2)) * squares
        gradients = max((largest[size:] * variables[:n]).max(), (np.abs(at.gradient) * variables).max())
        cost = float(max(curvatures[:-1].max(), max(curvatures[-1].max(), gradients) / nodes)) or 1.0
        rows = np.maximum((at.G * at.G) @ squares, 1e-12)
        return cls(variables, np.sqrt(rows), cost, ACTIVE_WEIGHT * cost / rows, cost / squares)


@dataclass(frozen=True, eq=False)
class Step:
    """A change of a point, and the linearised rows after it."""

    change: Array
    reached: Array
    factor: Factor
    exact: bool = True
    """Whether the factor holds exactly the active rows, and not an interior point's weights."""


class Factor:
    """The Riccati factorisation of an expansion, with `weights` on its rows and `damping` on its steps."""

    def __init__(self, at: Expansion, scales: QpScales, weights: Array, damping: float = 0.0) -> None:
        nodes, n, size = at.F.shape
        self.at, self.scales, self.weights, self.damping = at, scales, weights, damping
        self.dual, free, m = size + n, at.setting.pattern.free, size - n
        self.gains, self.curvature = np.empty((nodes - 1, m, n)), np.empty((nodes, n, n))
        pivots, root = np.empty((nodes - 1, m, m)), np.empty((len(free),) * 2)
        self._parts = free, self.gains, self.curvature, pivots, root
        shift, floor = damping * scales.unit, ZERO_PIVOT * scales.unit
        self.stage, self.entry = riccati.factorise(at.F, at.G, at.H, weights, shift, floor, *self._parts)
        self.definite = self.stage < 0

    def solve(self, gradient: Array, defects: Array, rows: Array, pull: Array, passes: int = 4) -> Step:
        at, enough = self.at, 1e-15 * self.scales.cost
        change, reached = np.empty_like(at.point), np.empty_like(rows)
        right_side = gradient, defects, rows, pull
        riccati.sweep(at.F, at.G, self.weights, *self._parts, *right_side, passes, enough, change, reached)
        return Step(change, reached, self)

    def newton(self, at: Expansion) -> Step:
        """The step that removes the residuals of `at`, which need not be what was factorised."""
        return self.solve(at.gradient, at.defects, at.rows, -at.point[:, self.dual :] * (self.weights == 0))

    def restore(self, at: Values) -> Step:
        """The least step, in the norm of the Hessian, that mends the dynamics and the weighted rows."""
        return self.solve(np.zeros_like(self.at.gradient), at.defects, at.rows, np.zeros_like(at.rows))


def active_rows(at: Values) -> Array:
    pattern = at.setting.pattern
    return pattern.equal | pattern.unequal & (at.point[:, at.point.shape[1] - at.rows.shape[1] :] > 0)


def wrong_rows(at: Values, step: Step) -> Array:
    """The inequalities that the step holds with a negative multiplier, or leaves free and breaks."""
    factor, scales = step.factor, step.factor.scales
    multipliers = at.point[:, factor.dual :] + step.change[:, factor.dual :]
    pushing = multipliers * scales.rows < -1e-9 * scales.cost
    return at.setting.pattern.unequal & np.where(
        factor.weights > 0, pushing, step.reached > 1e-10 * scales.rows
    )


def holds(step: Step) -> bool:
    """Whether the step meets its active rows; it cannot if they contradict each other."""
    factor = step.factor
    return bool(
        (factor.weights * step.reached**2).max(initial=0) <= 1e-14 * ACTIVE_WEIGHT * factor.scales.cost
    )


def exchange(at: Expansion, scales: QpScales, active: Array, damping: float) -> Step | None:
    """The step, if a few rounds of the primal-dual active-set method reach it from this guess."""
    for _ in range(EXCHANGES):
        factor = Factor(at, scales, scales.weights * active, damping)
        if not factor.definite:
            return None
        step = factor.newton(at)
        wrong = wrong_rows(at, step)
        if not wrong.any():
            return step if holds(step) else None
        active = active ^ wrong
    return None


def quadratic_step(at: Expansion, scales: QpScales, damping: float = 0.0) -> Step | None:
    """The solution of the expansion's quadratic program, or None if its rows cannot all be met.

    Where the Hessian is not definite, it adds the least damping that it finds to be enough.
    """
    step = exchange(at, scales, active_rows(at), damping)
    return step or _interior_point(at, scales, damping)


def definite_factor(at: Expansion, scales: QpScales, weights: Array, damping: float = 0.0) -> Factor | None:
    while damping < 1e12:
        factor = Factor(at, scales, weights, damping)
        if factor.definite:
            return factor
        damping = max(8 * damping, 1e-8)
    return None


def _interior_point(at: Expansion, scales: QpScales, damping: float) -> Step | None:
    """Mehrotra's predictor-corrector. Each iteration solves for the whole step, and moves toward it."""
    pattern, dual = at.setting.pattern, at.point.shape[1] - at.rows.shape[1]
    unequal, old = pattern.unequal, at.point[:, dual:]
    sizes, stiff = scales.rows[unequal], scales.weights[unequal]
    slack = np.maximum(-at.rows[unequal], 0.1 * sizes)
    multipliers, weights = old * (pattern.equal | unequal), scales.weights * pattern.equal
    y = np.maximum(old[unequal], 0.1 * scales.cost / slack)
    change, reached, left = np.zeros_like(at.point), at.rows.copy(), 1.0

    def direction(factor: Factor, target: Array | float) -> tuple[Step, Array, Array]:
        pull = multipliers - old
        pull[unequal] += factor.weights[unequal] * target / y
        step = factor.solve(at.gradient, at.defects, at.rows, pull, 1)
        dy = (step.change[:, dual:] + old)[unequal] - y
        return step, dy, (target - slack * dy) / y - slack

    def reach(dy: Array, ds: Array) -> float:
        return 1 / max(1.0, -float((dy / y).min(initial=0)), -float((ds / slack).min(initial=0)))

    for _ in range(60):
        multipliers[unequal], weights[unequal] = y, 1 / (slack / y + 1 / stiff)
        factor = definite_factor(at, scales, weights.copy(), damping)
        if factor is None:
            return None
        damping, count = factor.damping, max(1, len(y))
        gap = float(slack @ y) / count
        _, dy, ds = direction(factor, 0.0)
        length = reach(dy, ds)
        centring = (float((slack + length * ds) @ (y + length * dy)) / count / gap) ** 3 if gap else 0.0
        step, dy, ds = direction(factor, centring * gap - length * dy * ds)
        length = 0.995 * reach(dy, ds) if len(y) else 1.0
        y, slack, left = y + length * dy, slack + length * ds, left * (1 - length)
        multipliers += length * (step.change[:, dual:] + old - multipliers)
        change += length * (step.change - change)
        reached += length * (step.reached - reached)
        if not np.abs(multipliers * scales.rows).max(initial=0) < 10 * ACTIVE_WEIGHT * scales.cost:
            return None
        if left < 1e-6 and gap < 1e-7 * scales.cost:
            active = pattern.equal.copy()
            active[unequal] = y * sizes**2 > 1e-2 * slack * scales.cost
            if exact := exchange(at, scales, active, damping):
                return exact
            violations = np.where(pattern.equal, np.abs(reached), reached * unequal) / scales.rows
            if gap < 1e-12 * scales.cost and violations.max(initial=0) < 1e-7:
                change[:, dual:] = multipliers * active - old
                return Step(change, reached, factor, exact=False)
    return None
