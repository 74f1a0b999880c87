"""The iteration on one mesh: convexify, solve, and keep the step if the true merit falls as predicted.

The merit is the cost plus the defects and violations, each with a penalty above its own multiplier, so that
it is exact. One penalty for all would let the curvature of the cheap ones cut every step short.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.results import Settings

from .subproblem import ConvexModel, ConvexStep, Scaled
from .transcription import SmoothStages

_ACCEPTED, _POOR, _GOOD = 0.01, 0.25, 0.7  # the usual ratios of the actual gain to the predicted one
_MOST_RADIUS = 4.0  # sizes; a variable that outgrows its size by as much gets a new one
_LEAST_RADIUS = 1e-7  # a step this short is lost in the tolerance of the subproblem
_MOST_WEIGHT = 1e7  # times the cost's variation; the cost would be lost in the subproblem's tolerance
_NOISE = 1e-6  # what the interior point leaves of virtual controls that vanish, relative to the radius
_PROJECTIONS = 8  # Newton's method on the constraints alone converges in three or four
_LEAST_REMOVED = 1e-3  # of the negative curvature; what is left of the error then falls by as much a step
_PATIENCE = 20  # steps, over which the merit must fall by more than the tolerance


class Effort(NamedTuple):
    """The first radius, the first weight over the cost's variation, and the most steps."""

    radius: float
    weight: float
    steps: int


@dataclass(frozen=True, eq=False)
class Descent:
    nlp: SmoothStages
    z: Array
    step: ConvexStep | None
    """The last one, for its multipliers."""
    cost: float
    feasible: bool
    stationary: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class _Point:
    z: Array
    residuals: Array
    cost: float
    violations: Array

    def merit(self, penalties: Array | float) -> float:
        merit = self.cost + float(np.sum(penalties * self.violations))
        return merit if np.isfinite(merit) else np.inf


def _at(scaled: Scaled, z: Array) -> _Point:
    z = scaled.nlp.confined(z)
    residuals = scaled.residuals(z)
    return _Point(z, residuals, residuals[:, scaled.nlp.n].sum(), scaled.violations(residuals))


def descend(nlp: SmoothStages, z: Array, sizes: Array, effort: Effort, settings: Settings) -> Descent:
    """A local optimum from z."""
    scaled, radius = Scaled(nlp, z, sizes), effort.radius
    here, weights = _at(scaled, z), np.zeros(scaled.output_sizes.shape)
    if here.merit(1.0) == np.inf:
        return Descent(nlp, z, None, np.nan, False, False, 0)
    weights[:, nlp.n] = 1
    model = ConvexModel(scaled, here.z, weights, settings)
    unit = model.slope or model.variation or 1.0
    weight, penalties, stationary, gains, count = effort.weight * unit, np.zeros(1), False, [], 0
    shortfalls = []
    step, weight = _steered(model, here, radius, weight, _MOST_WEIGHT * unit)  # only for its multipliers
    model = ConvexModel(scaled, here.z, step.weights, settings)
    while count < effort.steps and radius > _LEAST_RADIUS and not settings.monitor.stop:
        count += 1
        step, weight = _steered(model, here, radius, weight, _MOST_WEIGHT * unit)
        # Powell's rule: a penalty rises at once and falls slowly. None is zero, or its defect could run away.
        needed = 2 * step.prices + 0.02 * step.prices.max() + 1e-6 * unit
        penalties = np.minimum(np.maximum(needed, (penalties + needed) / 2), weight)
        predicted = float(np.sum(penalties * (here.violations - step.violations))) - step.cost
        enough = settings.tol * (max(min(abs(here.cost), model.variation), 1e-5 * model.slope) or unit)
        # A small gain means little where the trust region is what keeps it small.
        if step.solved and abs(predicted) <= enough * min(1.0, 100 * radius):
            stationary = True
            break
        there = _corrected(model, here, step, radius, weight, penalties, predicted)
        gain = here.merit(penalties) - there.merit(penalties)
        ratio, length = gain / predicted if predicted > 0 else -1.0, np.abs(step.d).max()
        if ratio < _POOR:
            radius = min(radius, length) / (2 if ratio >= _ACCEPTED else 3)
        elif ratio > _GOOD:
            radius = min(max(radius, 2 * length), _MOST_RADIUS)
        if ratio >= _ACCEPTED:
            gains.append(gain)
            if (grown := np.abs(there.z).max(axis=0) > _MOST_RADIUS * sizes).any():
                sizes = np.where(grown, np.abs(there.z).max(axis=0), sizes)
                scaled, radius = Scaled(nlp, there.z, sizes), min(radius, 1.0)
                there = _at(scaled, there.z)
            # While there are virtual controls the multipliers are only the weight, and so is the curvature.
            reached = step.violations.sum() <= _NOISE * radius
            removed = max(model.removed / 3, _LEAST_REMOVED) if reached else 1.0
            here, model = there, ConvexModel(scaled, there.z, step.weights, settings, removed)
            weight = min(weight, max(weight / 2, 5 * step.prices.max(), 1e-6 * unit)) if reached else weight
            unit = max(unit, model.slope)
            shortfalls.append(0.0 if reached else here.violations.sum())
            if len(gains) >= _PATIENCE and min(shortfalls[-_PATIENCE:]) > 0.95 * shortfalls[-_PATIENCE] > 0:
                break  # at a local minimum of the infeasibility
            if len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) <= _PATIENCE * enough and step.solved:
                stationary = True
                break
        settings.monitor.update()
    here, feasible = _projected(scaled, here, settings)
    return Descent(nlp, here.z, step, here.cost, feasible, stationary, count)


def _steered(
    model: ConvexModel, here: _Point, radius: float, weight: float, most: float
) -> tuple[ConvexStep, float]:
    """The step, and a weight that is high enough for it to make progress towards feasibility."""
    step, present = model.solve(here.residuals, radius, weight), here.violations.sum()
    wanted = (1 - 0.1 * min(radius, 1.0)) * present + _NOISE * radius
    while (left := step.violations.sum()) > wanted and weight < most and not model.settings.monitor.stop:
        weight *= 5
        step = model.solve(here.residuals, radius, weight)
        if left <= present and step.violations.sum() > (left + wanted) / 2:
            break  # the trust region is what holds it back
    return step, weight


def _corrected(
    model: ConvexModel,
    here: _Point,
    step: ConvexStep,
    radius: float,
    weight: float,
    penalties: Array,
    predicted: float,
) -> _Point:
    """The point after a step, or after its second-order correction if curvature spoils it."""
    scaled, rows = model.scaled, np.s_[:, model.scaled.nlp.n + 1 :]
    there = _at(scaled, here.z + step.d * scaled.sizes)
    if not -np.inf < here.merit(penalties) - there.merit(penalties) <= _GOOD * predicted:
        return there
    curved = here.residuals + there.residuals - model.linearised(here.residuals, step.d)
    curved[rows][scaled.nlp.hard] = here.residuals[rows][scaled.nlp.hard]
    again = _at(scaled, here.z + model.solve(curved, radius, weight).d * scaled.sizes)
    return min(there, again, key=lambda point: point.merit(penalties))


def _projected(scaled: Scaled, here: _Point, settings: Settings) -> tuple[_Point, bool]:
    """The nearest point that meets the constraints, if there is one close by."""
    units = np.delete(scaled.output_sizes, np.s_[scaled.nlp.moving : scaled.nlp.n + 1], axis=1)
    allowed = np.clip(settings.feasibility / 100 / units, 1e-13, 1e-10)
    for _ in range(_PROJECTIONS):
        if (here.violations <= allowed).all() or settings.monitor.stop:
            break
        radius = min(1e3 * here.violations.sum(), 0.1)
        step = ConvexModel(scaled, here.z, None, settings).solve(here.residuals, radius, 1e3 * radius)
        there = _at(scaled, here.z + step.d * scaled.sizes)
        if not there.violations.sum() < 0.9 * here.violations.sum():
            break
        here = there
    return here, bool((here.violations <= np.maximum(settings.feasibility / 2 / units, allowed)).all())
