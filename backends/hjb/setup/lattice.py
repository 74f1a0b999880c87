"""Nodes on the states that a discrete-time model really visits, such as whole numbers of stock.

Such a model's value jumps from one of those states to the next. With a node on each, nothing is interpolated.
"""

from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.grids.grid import MIN_NODES, Grid

from .controls import ControlSet
from .form import stage_rows

_SAMPLES, _ROUNDS = 256, 4  # random paths and their stages; a few suffice to show a common measure
_ROUNDING = 1e-9


def on_lattice(problem: Problem, p: Array, grid: Grid, controls: ControlSet, most_nodes: float) -> Grid:
    """The grid with each axis aligned to the start's lattice, if it has one and that can be afforded."""
    start, random = problem.initial.at(p)[0], np.random.default_rng(0)
    advance = stage_rows(problem, "next", problem.phases[0].dynamics)
    seeds = controls.seeds.reshape(controls.seeds.shape[0] * controls.seeds.shape[1], problem.nu)
    visited = [np.tile(start, (_SAMPLES, 1))]
    for _ in range(_ROUNDS):
        t = random.integers(problem.stages or 1, size=(_SAMPLES, 1)).astype(float)
        u, other = seeds[random.integers(len(seeds), size=(2, _SAMPLES))]
        u += ~controls.finite * random.random(u.shape) * (other - u)
        x = advance(t, visited[-1], u, np.zeros(0), p)[0]
        visited.append(np.where(grid.outside(x).any(axis=1, keepdims=True), start, x))
    offsets = np.vstack(visited) - start
    for axis in np.flatnonzero(~grid.periodic):
        width = grid.upper[axis] - grid.lower[axis]
        if unit := _common_measure(offsets[:, axis], width / most_nodes):
            aligned = _aligned(grid, int(axis), start[axis], unit)
            grid = aligned if aligned.size <= most_nodes and aligned.shape[axis] >= MIN_NODES else grid
    return grid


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
