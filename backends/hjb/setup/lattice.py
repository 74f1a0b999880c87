"""Nodes on the states that a discrete-time model really visits, such as whole numbers of stock.

Such a model's value jumps from one of those states to the next. With a node on each, nothing is interpolated.
"""

import itertools
from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.grids.grid import MIN_NODES, Grid
from ocdsl.numerics.native.rows import RowFunction

from .controls import ControlSet
from .form import stage_rows

_SAMPLES, _ROUNDS = 256, 4  # random paths and their stages; a few suffice to show a common measure
_MOST_MOVES = 3e8  # that a solve on a lattice may compare; some ten seconds
_ROUNDING = 1e-9


def on_lattice(
    problem: Problem, p: Array, grid: Grid, controls: ControlSet, most_nodes: float
) -> tuple[Grid, Array | None]:
    """The grid with each axis aligned to the start's lattice, if it has one and that can be afforded.

    The second result is the seeds that keep every state on its nodes, or None. Continuous controls get
    such seeds only if the model jumps, as with a fixed charge: its best controls then fill up to the data.
    """
    start, seeds = problem.initial.at(p)[0], controls.seeds
    jumps = structure(problem).running_jumps or structure(problem).dynamics_jumps
    stepped = bool(jumps) and np.isfinite(controls.upper - controls.lower)[~controls.finite].all()
    stepped = stepped and not (controls.finite.all() or controls.in_ball.any())
    if stepped:
        seeds = _evenly(controls, np.full(problem.nu, 2))
    offsets, whole = _visited(problem, p, grid, seeds, ~controls.finite & (not stepped)) - start, True
    for axis in range(grid.ndim):
        width = grid.upper[axis] - grid.lower[axis]
        unit = 0.0 if grid.periodic[axis] else _common_measure(offsets[:, axis], width / most_nodes)
        aligned = _aligned(grid, axis, start[axis], unit) if unit else grid
        fits = bool(unit) and aligned.size <= most_nodes and aligned.shape[axis] >= MIN_NODES
        grid, whole = aligned if fits else grid, whole and fits
    if not (whole and stepped):
        return grid, seeds if whole and controls.finite.all() else None
    # One seed for each node that a control can move the state to.
    ends = np.where(np.eye(problem.nu + 1, problem.nu, -1, dtype=bool), seeds.max(axis=(0, 1)), seeds[0, 0])
    moves = _advance(problem)(np.zeros(1), start, ends, np.zeros(0), p)[0]
    counts = np.rint(np.nan_to_num(np.abs(moves[1:] - moves[0]) / grid.spacing).max(axis=1)).clip(1) + 1
    if np.prod(counts[~controls.finite]) * len(seeds) * grid.size > _MOST_MOVES / (problem.stages or 25):
        return grid, None
    seeds = _evenly(controls, counts.astype(int))
    cells = (_visited(problem, p, grid, seeds, np.zeros(problem.nu, dtype=bool)) - start) / grid.spacing
    return grid, seeds if np.abs(cells - np.rint(cells)).max() < 1e-6 else None


def _advance(problem: Problem) -> RowFunction:
    return stage_rows(problem, "next", problem.phases[0].dynamics)


def _evenly(controls: ControlSet, counts: Array) -> Array:
    """Seeds with so many even values of each continuous control, from bound to bound."""
    free = np.flatnonzero(~controls.finite)
    lines = [np.linspace(controls.lower[j], controls.upper[j], counts[j]) for j in free]
    points = np.array(list(itertools.product(*lines)))
    seeds = np.repeat(controls.seeds[:, :1], len(points), axis=1)
    seeds[:, :, free] = points
    return seeds


def _visited(problem: Problem, p: Array, grid: Grid, seeds: Array, between: Array) -> Array:
    """States of random paths under the seeds, and `between` them for the controls of that mask."""
    start, random = problem.initial.at(p)[0], np.random.default_rng(0)
    seeds = seeds.reshape(seeds.shape[0] * seeds.shape[1], problem.nu)
    visited = [np.tile(start, (_SAMPLES, 1))]
    for _ in range(_ROUNDS):
        t = random.integers(problem.stages or 1, size=(_SAMPLES, 1)).astype(float)
        u, other = seeds[random.integers(len(seeds), size=(2, _SAMPLES))]
        u += between * random.random(u.shape) * (other - u)
        x = _advance(problem)(t, visited[-1], u, np.zeros(0), p)[0]
        visited.append(np.where(grid.outside(x).any(axis=1, keepdims=True), start, x))
    return np.vstack(visited)


def _common_measure(values: Array, least: float) -> float:
    """The greatest length of which all values are multiples, by Euclid's algorithm; zero if below `least`."""
    unit = size = float(np.abs(values).max())
    while unit >= least:
        rests = np.abs(values - unit * np.round(values / unit))
        if rests.max() <= _ROUNDING * size:
            return unit
        # Measuring the longest value again keeps rounding errors from adding up.
        values, rest = np.append(values, unit), rests[rests > _ROUNDING * size].min()
        unit = size / whole if abs(size / rest - (whole := round(size / rest))) < 1e-4 else float(rest)
    return 0.0


def _aligned(grid: Grid, axis: int, start: float, unit: float) -> Grid:
    spacing = unit / max(1, int(unit / grid.spacing[axis]))
    lower, upper, shape = grid.lower.copy(), grid.upper.copy(), list(grid.shape)
    below, above = (int(np.ceil(gap / spacing - 1e-6)) for gap in (start - lower[axis], upper[axis] - start))
    # A side that is a bound must stay on it, and not a rounding error inside.
    lower[axis] = min(lower[axis], start - below * spacing)
    upper[axis] = max(upper[axis], start + above * spacing)
    shape[axis] = below + above + 1
    return replace(grid, lower=lower, upper=upper, shape=tuple(shape))
