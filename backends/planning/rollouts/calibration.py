"""What a few trial rollouts tell: the scales of the cost and the constraints, and which axes matter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL
from ocdsl.monitor import Monitor

from .rollout import Rollouts

SAMPLES = 16  # four for each of the four lengths of span, which is enough for quartiles
PROBED_SAMPLES, PROBED_ROWS = 6, 48  # the gradients only order the splits, so a few hundred rollouts will do
EQUALITY_TOL = 1e-3
"""How far an equality may be missed by default, as a part of how far the controls move it."""
REFINED_EQUALITY_TOL = 1e-4
"""What a search with refinement aims for."""
MOST_SPREAD = 10
"""Times a constraint's own size. The trials of an unstable plant spread far wider, and that is no reason to
allow a larger violation."""
MARGIN = 0.9
"""The part of a tolerance that the search uses, so that rounding never decides the audit."""


@dataclass(frozen=True, eq=False)
class ConstraintScales:
    """The scale of each constraint, which keeps units from deciding the search, and which are equalities."""

    scales: Array
    equality: Array
    caps: Array
    """The largest scale from which an equality's tolerance may be taken."""

    @classmethod
    def of(cls, rollouts: Rollouts, p: Array, state_sizes: Callable[[], Array]) -> ConstraintScales:
        gaps = np.array(rollouts.chain.gap.call([p])[0].nonzeros())
        scales = _constraint_scales(rollouts, _trial_points(rollouts)) if len(gaps) else gaps
        caps = _caps(rollouts, state_sizes()) if (gaps <= 0).any() else scales
        return cls(scales, gaps <= 0, caps)

    def along(self, rollouts: Rollouts, point: Array) -> ConstraintScales:
        """With each final equality's scale cut down to how far its residual moves along one plan."""
        if not self.equality.any():
            return self
        rollouts(point)
        chain, closing = rollouts.chain, rollouts.chain.stages[-1]
        rows = rollouts.table.rows[: closing.rows.stop, : chain.width]
        stops = np.tile(rows[-1], (len(rows), 1))
        for name in ("x", "q"):
            stops[:, chain.columns[name]] = rows[:, chain.columns[name]]
        moved, scales = np.ptp(closing.inspect(stops)[0], axis=0), self.scales.copy()
        wide = scales[closing.limits]
        scales[closing.limits] = np.where(
            self.equality[closing.limits] & (moved > 1e-4 * wide), np.minimum(moved, wide), wide
        )
        return ConstraintScales(scales, self.equality, self.caps)

    def impose(self, rollouts: Rollouts, given: float | None, refined: bool) -> float:
        """Make the rollouts measure the constraints; return the most by which a feasible point misses any."""
        if given is None:
            equality_tol = REFINED_EQUALITY_TOL if refined else EQUALITY_TOL
            loose = equality_tol * np.minimum(self.scales, self.caps)
            slack = np.where(self.equality, loose, DEFAULT_FEASIBILITY_TOL * np.minimum(self.scales, 1))
        else:
            slack = np.full(len(self.scales), given)
        rollouts.scale_constraints(1 / self.scales, MARGIN * slack)
        return given or float(slack.max(initial=DEFAULT_FEASIBILITY_TOL))


@dataclass(frozen=True, eq=False)
class Calibration:
    cost_scale: float
    lipschitz: Array
    """For each axis, sampled constants of the cost and the violation. They prove nothing."""
    steepest: Array
    """For each axis, the largest gradient of the cost that was seen. No true constant is less."""


def calibrate(rollouts: Rollouts, monitor: Monitor) -> Calibration:
    points = _trial_points(rollouts)
    costs = rollouts(points)[:, 0]
    valid = np.isfinite(costs)
    cost_scale = float(_spread(costs[valid, None])[0]) or float(np.abs(costs[valid]).max(initial=0)) or 1.0
    return Calibration(cost_scale, *_sampled_constants(rollouts, points[valid][:PROBED_SAMPLES], monitor))


def _trial_points(rollouts: Rollouts) -> Array:
    """The middle, then random points that hold each control for spans of all lengths.

    Controls drawn afresh at every step would cancel out, and hide how far the state can go.
    """
    table, space = rollouts.table, rollouts.space
    random = np.random.default_rng(0)
    points = np.empty((SAMPLES, space.size))
    _, column = np.unique(table.column, return_inverse=True)
    for j in range(SAMPLES):
        spans = 2 ** (j % 4)
        draws = random.random((spans, column.max(initial=0) + 1))
        points[j] = draws[table.row * spans // len(table.addresses), column]
    points = np.where(space.finite, np.floor(points * (space.top + 1)), points)
    points[0] = space.middle
    return points


def _spread(samples: Array) -> Array:
    """How far each column varies, robustly: a few rollouts that blow up must not set the scale."""
    if not len(samples):
        return np.zeros(samples.shape[1:])
    ordered, quarter = np.sort(samples, axis=0), len(samples) // 4
    middle, whole = ordered[-1 - quarter] - ordered[quarter], ordered[-1] - ordered[0]
    noise = 1e-12 * np.abs(ordered[len(ordered) // 2])
    return np.where(middle > noise, middle, np.where(whole > noise, whole, 0.0))


def _constraint_scales(rollouts: Rollouts, points: Array) -> Array:
    """For each constraint, how far its residual varies between the trials, where it varies most."""
    chain, rows = rollouts.chain, rollouts.table.rows[:, : rollouts.chain.width]
    stages = [stage for stage in chain.stages if stage.limits.stop > stage.limits.start]
    seen: list[list[Array]] = [[] for _ in stages]
    for point in points:
        if np.isfinite(rollouts(point)[0, 0]):
            for stage, residuals in zip(stages, seen, strict=True):
                stride = 1 + (stage.rows.stop - stage.rows.start) // PROBED_ROWS
                residuals.append(stage.inspect(rows[stage.rows][::-stride])[0])
    scales = np.ones(chain.gap.numel_out(0))
    for stage, residuals in zip(stages, seen, strict=True):
        if residuals:
            spread, size = _spread(np.array(residuals)).max(axis=0), np.abs(residuals).max(axis=(0, 1))
            scales[stage.limits] = np.where(spread > 0, spread, np.where(size > 1e-12, size, 1.0))
    return scales


def _caps(rollouts: Rollouts, sizes: Array) -> Array:
    """For each constraint, `MOST_SPREAD` times what it changes by when the states change by their sizes."""
    chain, caps = rollouts.chain, np.full(rollouts.chain.gap.numel_out(0), np.inf)
    rollouts(rollouts.space.middle)
    x, table = chain.columns["x"], rollouts.table.rows[:, : chain.width]
    states = table[0, x] + sizes * np.random.default_rng(0).uniform(-1, 1, (SAMPLES, len(sizes)))
    for stage in chain.stages:
        if stage.limits.stop > stage.limits.start:
            rows = np.tile(table[stage.rows.start], (SAMPLES, 1))
            rows[:, x] = states
            moved = np.ptp(stage.inspect(rows)[0], axis=0) / 2
            caps[stage.limits] = np.where(moved > 0, MOST_SPREAD * moved, np.inf)
    return caps


def _sampled_constants(rollouts: Rollouts, points: Array, monitor: Monitor) -> tuple[Array, Array]:
    """The mean and the steepest gradients. On a long horizon, the steps between probes are interpolated."""
    table, space = rollouts.table, rollouts.space
    stride = 1 + len(table.addresses) // PROBED_ROWS
    probed = np.flatnonzero(table.row % stride == 0)[::-1]  # from the end, so that rollouts restart late
    move = np.where(space.finite, np.ceil(space.top / 3), 1 / 3)[probed]
    gradients, steepest = np.zeros((len(probed), 2)), np.zeros(space.size)
    for point in points:
        if monitor.stop:
            break
        moved = np.tile(point, (len(probed) + 1, 1))
        moved[np.arange(1, len(moved)), probed] += np.where(
            point[probed] > space.top[probed] / 2, -move, move
        )
        results = rollouts(moved)
        with np.errstate(invalid="ignore"):
            change = np.abs(results[1:] - results[0]) / move[:, None]
        change[~np.isfinite(change)] = 0
        gradients += change / len(points)
        steepest[probed] = np.maximum(steepest[probed], change[:, 0])
    constants = np.zeros((space.size, 2))
    for column in np.unique(table.column[probed]):
        known, wanted = table.column[probed] == column, table.column == column
        for j in range(2):
            constants[wanted, j] = np.interp(
                table.row[wanted], table.row[probed][known][::-1], gradients[known, j][::-1]
            )
    return constants, steepest
