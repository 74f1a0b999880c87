"""Bounds and scales for NOMAD, from how far each pinned unknown can be driven."""

from dataclasses import dataclass, replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL
from ocdsl.compiler.problem import Problem
from ocdsl.monitor import Monitor
from ocdsl.nlp.runner import Work
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import FAR, Scales, variable_bounds
from ocdsl.results.verification.audit import audit

from ..derived import enlarged, parameter_values, per_unknown, read
from ..first_path import smooth_part
from ..jumps import jumps
from ..rollout import Rollout, runs_away
from .client import Region
from .knots import Knots, bounds
from .segment import Proposal, Units, segments

_FIRST_FRAME = 0.25  # of each range, so that the first polls cross the box in a few steps
_GROWTH, _MOST_ROUNDS = 10, 4  # of the radius, which so reaches a thousand times its first estimate
_STRETCHES = (1, 2, 3, 5, 8, 12, 20, 30) * 2  # of constant control, in each random path


@dataclass(frozen=True, eq=False)
class ReachableBox:
    """A box around the reachable values of the pins, and the paths that touch its sides."""

    region: Region
    units: Units
    paths: list[Trajectory]
    complete: bool = False
    """Whether a converged solve found every side."""


def reachable_box(
    knots: Knots,
    grid: Grid,
    p: Array,
    base: Trajectory,
    scales: Scales,
    monitor: Monitor,
    work: Work,
    random: np.random.Generator,
) -> ReachableBox:
    """Minimise and maximise each pin, from a feasible path.

    Each solve stays within a radius. That grows while the pin runs into it and either the controls are
    bounded or the true cost still falls, since unbounded controls may reach anywhere.
    """
    problem, pins, found = knots.problem, knots.pins, jumps(knots.problem)
    whole, reading = segments(knots, grid, ())[0], read(problem, base, p)
    plateau = found.plateau(reading, p)
    sizes = per_unknown(problem, scales.x, scales.u, 0.0, scales.w)
    radius, ends_found = _radius(knots, reading, scales, p), 0
    bounded = np.isfinite(np.array(variable_bounds(problem, p))[:, problem.nx :]).all()
    cost = found.view(reading, plateau, p).objective
    task = Proposal(p, Units(scales, radius, abs(cost) + 1.0), reading, plateau, np.zeros(problem.nx), base)
    paths, sides = [base], np.tile(reading[pins], (2, 1))
    for index, side in np.ndindex(len(pins), 2):
        trial, lowest, pull = task, cost, np.eye(len(pins))[index] * (1 - 2 * side)
        for _ in range(_MOST_ROUNDS):
            if monitor.stop:
                break
            size = sizes[pins[index]]
            factor = 1.0 if bounded or not size else trial.units.ranges[index] / (3 * size)
            units = replace(trial.units, scales=enlarged(problem, p, scales, factor))
            leg = whole.stretch(replace(trial, units=units), pull, monitor)
            work.solves, work.iterations = work.solves + 1, work.iterations + leg.iterations
            far = read(problem, leg.trajectory, p)
            if leg.stalled:  # where it got to is a hint; with none, NOMAD may look for itself
                moved = pull[index] * leg.offsets[index] < -1e-3
                hint = far[pins[index]] if moved else sides[side, index] - pull[index] * radius[index] / 3
                sides[side, index] = hint
                break
            paths.append(leg.trajectory)
            sides[side, index] = far[pins[index]]
            reached = found.view(far, found.plateau(far, p), p).objective
            ends_found += (interior := bool(abs(leg.offsets[index]) < 0.99))
            if interior or not (bounded or reached < lowest):
                break
            wider = replace(trial.units, ranges=_GROWTH * trial.units.ranges)
            trial, lowest = replace(trial, units=wider, start=leg.trajectory), reached
    smooth = smooth_part(problem)
    smooth_p = parameter_values(smooth, p, plateau=plateau)
    rolled = _random_paths(problem, grid, p, base, scales, monitor, random)
    paths += [path for path in rolled if audit(smooth, path, smooth_p, DEFAULT_FEASIBILITY_TOL).ok]
    return replace(
        _enclosing(knots, p, paths, sides, scales, 1e-6 * radius), complete=ends_found == sides.size
    )


def sampled_box(
    knots: Knots,
    grid: Grid,
    p: Array,
    start: Trajectory,
    scales: Scales,
    monitor: Monitor,
    random: np.random.Generator,
) -> ReachableBox:
    """A box from rollouts alone. It only scales the search, which may go on to the declared bounds."""
    problem, pins = knots.problem, knots.pins
    reading = read(problem, start, p)
    rolled = _random_paths(problem, grid, p, start, scales, monitor, random)
    paths = [start, *(path for path in rolled if not runs_away(path, scales))]
    moved = np.ptp([read(problem, path, p)[pins] for path in paths], axis=0) > 0
    radius = _radius(knots, reading, scales, p)
    reach = np.where(moved, _to_next_plateau(knots, reading, p)[pins], radius)
    box = _enclosing(knots, p, paths, reading[pins] + [[-1], [1]] * reach, scales, 1e-6 * radius)
    least, most = (limit[pins] for limit in bounds(problem, p))
    return replace(box, region=replace(box.region, outer=(least, most)))


def _radius(knots: Knots, reading: Array, scales: Scales, p: Array) -> Array:
    """How far to look for each pin at first."""
    sizes = per_unknown(knots.problem, scales.x, scales.u, 0.0, scales.w)
    radius = 3 * np.max([sizes, np.abs(reading), _to_next_plateau(knots, reading, p)], axis=0)[knots.pins]
    return np.where(radius > 0, radius, 1.0)


def _enclosing(
    knots: Knots, p: Array, paths: list[Trajectory], sides: Array, scales: Scales, least_range: Array
) -> ReachableBox:
    """The box around some paths and sides. The paths that stay in scale give IPOPT's units."""
    problem, pins, found = knots.problem, knots.pins, jumps(knots.problem)
    readings = np.array([read(problem, path, p) for path in paths])
    seen = np.vstack([sides, readings[:, pins]])
    least, most = (limit[pins] for limit in bounds(problem, p))
    lower, upper = (
        np.clip(np.nanmin(seen, axis=0), least, most),
        np.clip(np.nanmax(seen, axis=0), least, most),
    )
    tame = [0, *(k for k, path in enumerate(paths) if not runs_away(path, scales))]
    # The scale of what IPOPT minimises: the cost with the jumps held still.
    plateau = found.plateau(readings[0], p)
    costs = np.array([found.view(other, plateau, p).objective for other in readings[tame]])
    spread = float(np.ptp(np.nan_to_num(costs, nan=0.0, posinf=0.0, neginf=0.0)))
    ranges = np.maximum(upper - lower, least_range)
    units = Units(covering(scales, [paths[k] for k in tame]), ranges, spread if spread > 1e-9 else 1.0)
    return ReachableBox(Region(lower, upper, _FIRST_FRAME * ranges), units, paths)


def _random_paths(
    problem: Problem,
    grid: Grid,
    p: Array,
    base: Trajectory,
    scales: Scales,
    monitor: Monitor,
    random: np.random.Generator,
) -> list[Trajectory]:
    """Rollouts of controls that switch at random. They go where a local solve from the base would not."""
    if grid.collocated:
        return []
    rollout, paths = Rollout(problem, grid.mesh, grid.scheme, grid.quadrature, p), []
    for stretches in _STRETCHES:
        if monitor.stop:
            break
        controls = []
        for phase, usual in zip(problem.phases, rollout.controls_of(base), strict=True):
            box = np.array(phase.control_box.at(p))
            lower, upper = np.where(np.abs(box) < FAR, box, usual.mean(axis=0) + [[-1], [1]] * scales.u)
            levels = lower + (upper - lower) * random.beta(0.5, 0.5, (stretches, problem.nu))
            controls.append(levels[np.arange(len(usual)) * stretches // len(usual)])
        with np.errstate(all="ignore"):
            paths.append(rollout(base.arcs[0].x[0], controls, base.w))
    return paths


def _to_next_plateau(knots: Knots, reading: Array, p: Array) -> Array:
    """How far each unknown would have to move, alone and to first order, to cross its widest jump."""
    found = jumps(knots.problem)
    plateau = found.plateau(reading, p)
    view, gradients = found.view(reading, plateau, p), found.gradients(reading, plateau, p)
    gaps = np.abs([view.lower - view.arguments, view.upper - view.arguments])
    gap = np.nan_to_num(gaps, posinf=0.0).max(axis=0)
    steepest = gradients.max(axis=1, initial=0.0, keepdims=True)
    distances = np.divide(
        gap[:, None], gradients, np.zeros_like(gradients), where=gradients > 0.01 * steepest
    )
    return distances.max(axis=0, initial=0.0)


def covering(scales: Scales, paths: list[Trajectory]) -> Scales:
    """Sizes that are not much smaller than the values on some paths."""
    arcs = [arc for path in paths for arc in path.arcs]
    rows = (np.vstack([a.x for a in arcs]), np.vstack([a.u for a in arcs]), np.vstack([a.w for a in paths]))
    pairs = zip((scales.x, scales.u, scales.w), rows, strict=True)
    return Scales(*(np.maximum(size, 0.3 * np.abs(values).max(axis=0)) for size, values in pairs))
