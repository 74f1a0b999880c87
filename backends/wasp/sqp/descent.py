"""The optimal path, by sequential quadratic programming with an exact penalty as its merit."""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.monitor import Monitor

from .newton import QpScales, Step, quadratic_step
from .program import Expansion, Setting, StageNlp, Values

MAX_ITERATIONS = 150  # beyond this, IPOPT is the quicker way on
LONGEST_STEP = 10.0
"""Of a damped step, in typical sizes of the variables."""


def confine(program: StageNlp, point: Array, setting: Setting) -> Array:
    """Put a point's controls inside their bounds, and zero the multipliers that cannot be, in place."""
    controls, multipliers = point[:-1, program.n : program.size], point[:, program.dual :]
    np.minimum(np.maximum(controls, setting.control_lower), setting.control_upper, out=controls)
    point[0, program.size + setting.pattern.free] = 0.0  # nothing holds a free start
    multipliers *= setting.pattern.equal | setting.pattern.unequal & (multipliers > 0)
    return point


def cost_change(program: StageNlp, at: Expansion, step: Step) -> float:
    """The slope of the cost along a step, which follows from that of the Lagrangian."""
    point, size, dual = at.point, program.size, program.dual
    slope = np.vdot(at.gradient, step.change[:, :size]) + np.vdot(point[1:, size:dual], at.defects[1:])
    slope += point[0, size:dual] @ step.change[0, : program.n]
    return float(slope - np.vdot(point[:, dual:], step.reached - at.rows))


def _stationary(
    program: StageNlp, at: Expansion, scales: QpScales, tol: float, feasibility_tol: float
) -> bool:
    if not at.violation <= feasibility_tol:
        return False
    slackness = np.abs(at.point[:, program.dual :] * at.rows).max(initial=0)
    slope = (np.abs(at.gradient) * scales.variables).max()
    return bool(max(slope, slackness) <= tol * scales.cost)


def _bounded_step(program: StageNlp, at: Expansion, scales: QpScales, damping: float) -> Step | None:
    """The damping that makes a flat model definite also sets its step's length, so keep that in reason."""
    for _ in range(4):
        step = quadratic_step(at, scales, damping)
        if step is None or step.factor.damping == 0:
            break
        length = np.abs(step.change[:, : program.size] / scales.variables).max()
        if length <= LONGEST_STEP or step.factor.damping > 1:
            break
        damping = step.factor.damping * length
    return step


def _search(program: StageNlp, at: Expansion, step: Step, penalties: Array) -> tuple[Array, float] | None:
    """A point along the step that lowers the merit, and the share of the step that it takes."""
    n = program.n

    def penalty(values: Values) -> float:
        return float(
            np.vdot(penalties[:, :n], np.abs(values.defects)) + np.vdot(penalties[:, n:], values.violations)
        )

    infeasibility = penalty(at)
    slope = min(cost_change(program, at, step) - infeasibility, 0.0)
    # Near the solution the merit changes by less than its rounding error.
    ceiling = (
        at.cost
        + infeasibility
        + 1e-13 * (np.abs(at.costs).sum() + np.vdot(penalties[:, :n], np.abs(at.point[:, :n])))
    )
    length = 1.0
    while length > 1e-7:
        trial = program.values(confine(program, at.point + length * step.change, at.setting), at.setting)
        merit = trial.cost + penalty(trial)
        if length == 1 and ceiling + 1e-4 * slope < merit < np.inf:
            # Curvature alone can raise the penalty of a good step; a second-order correction removes that.
            correction = step.factor.restore(trial).change
            correction[:, program.size :] = 0
            trial = program.values(confine(program, trial.point + correction, at.setting), at.setting)
            merit = trial.cost + penalty(trial)
        if merit <= ceiling + 1e-4 * length * slope:
            return trial.point, length
        length *= 0.4
    return None


def descend(
    program: StageNlp, point: Array, setting: Setting, tol: float, feasibility_tol: float, monitor: Monitor
) -> tuple[Expansion, bool, int]:
    """Iterate from a point until the optimality conditions hold, or no step helps. Counts the iterations."""
    at = program.expand(point, setting)
    penalties, damping, size = np.zeros_like(point[:, program.size :]), 0.0, program.size
    for iteration in range(MAX_ITERATIONS):
        if not at.finite:
            break
        scales = QpScales.of(at)
        monitor.update(cost=at.cost if at.violation <= feasibility_tol else None)
        if _stationary(program, at, scales, tol, min(feasibility_tol, 1e-7) / 10):
            return at, True, iteration
        step = None if monitor.stop else _bounded_step(program, at, scales, damping)
        if step is None:
            break
        needed = 1.5 * np.abs(at.point[:, size:] + step.change[:, size:])
        needed += 0.01 * needed.max(axis=0)
        penalties = np.maximum(needed, (penalties + needed) / 2)
        found = _search(program, at, step, penalties)
        damping = step.factor.damping
        if found is None and damping > 1e4:
            break
        if found is None or found[1] < 0.1:
            damping = max(10 * damping, 1e-4)
        elif found[1] == 1:
            damping = damping / 30 if damping > 1e-7 else 0.0
        if found is not None:
            at = program.expand(found[0], setting)
    return at, False, iteration
