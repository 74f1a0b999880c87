"""A derivative-free finish for the tree's plans.

A tree moves along one axis at a time, so it stalls where a constraint or a maximum makes a narrow valley
that runs across the axes. An evolution strategy learns the valley's direction from the ranks of its
rollouts alone. This one is the matrix adaptation strategy (MA-ES) of Beyer and Sendhoff. Several runs
advance together, and the worse half is dropped from time to time.
"""

import math

import numpy as np

from ocdsl.arrays import Array

from ..progress import Progress

MAX_AXES = 1000
"""A run keeps a square matrix; past this size it could neither learn it nor afford it."""
FEW_RUNS, MANY_RUNS = 8, 32
"""Constraints, kinks and jumps hide basins from the tree, so a problem that has them gets many runs."""
NEAR, FAR = 0.1, 0.8
"""The first spread of the run from the best plan, and of the others, which may leave their basins."""
FEASIBLE_SHARE = 0.2
"""A run's penalty rises or falls until this share of its better samples is feasible."""


class _Runs:
    """The state of each run, one row a run.

    A run moves in angles a, with the coordinate (1 - cos a) / 2. That fold keeps every sample within its
    bounds, and makes an optimum on a bound a smooth one.
    """

    def __init__(self, starts: Array, free: Array, shape: Array, near: float) -> None:
        self.starts = starts
        self.mean = np.arccos(1 - 2 * starts[:, free])
        self.spread = np.where(np.arange(len(starts)) == 0, near, FAR)
        self.matrix = np.tile(shape, (len(starts), 1, 1))
        self.path = np.zeros(self.mean.shape)
        self.penalty = np.ones(len(starts))

    def keep(self, chosen: Array) -> None:
        for name, values in vars(self).items():
            setattr(self, name, values[chosen])


class _Strategy:
    """The standard constants of the strategy for n axes, and its update."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.population = 2 * (4 + int(3 * math.log(n)))
        weights = math.log((self.population + 1) / 2) - np.log(np.arange(1, self.population // 2 + 1))
        self.weights = weights / weights.sum()
        self.mass = mass = 1 / (self.weights @ self.weights)
        self.path_rate = (mass + 2) / (n + mass + 5)
        self.rank_one = 2 / ((n + 1.3) ** 2 + mass)
        self.rank_many = min(1 - self.rank_one, 2 * (mass - 2 + 1 / mass) / ((n + 2) ** 2 + mass))

    def update(self, runs: _Runs, normal: Array, moves: Array, feasible: Array) -> None:
        """Learn from the better half of the samples, best first; `moves` is ``normal @ matrix``."""
        rate, weights = self.path_rate, self.weights
        runs.mean += runs.spread[:, None] * (weights @ moves)
        runs.path = (1 - rate) * runs.path + math.sqrt(self.mass * rate * (2 - rate)) * (weights @ normal)
        path = runs.path[:, None]
        left = np.concatenate([self.rank_one * path, self.rank_many * weights[:, None] * normal], axis=1)
        right = np.concatenate([path @ runs.matrix, moves], axis=1)
        runs.matrix *= 1 - (self.rank_one + self.rank_many) / 2
        runs.matrix += left.transpose(0, 2, 1) @ right / 2
        stride = np.minimum((runs.path**2).mean(axis=1) - 1, 1)
        runs.spread = np.minimum(runs.spread * np.exp(rate / 2 * stride), 2)
        shortfall = FEASIBLE_SHARE - feasible.mean(axis=1)
        runs.penalty = np.clip(runs.penalty * np.exp(0.2 / math.sqrt(self.n) * shortfall), 1e-3, 1e3)


def _smooth_shape(time: Array, column: Array) -> Array:
    """The first matrix. It moves a control at nearby steps together, since their effects are alike."""
    alike = (column[:, None] == column) * np.exp(-5 * np.abs(time[:, None] - time))
    return np.linalg.cholesky(0.7 * alike + 0.3 * np.eye(len(time))).T


def refine(
    progress: Progress,
    starts: Array,
    cost_scale: float,
    allowance: int,
    tol: float,
    seed: int,
    smooth: bool,
    near: float = NEAR,
) -> None:
    """Spend at most `allowance` rollouts around some points, the best first. Finite sets stay fixed."""
    rollouts, table = progress.rollouts, progress.rollouts.table
    free = np.flatnonzero(~rollouts.space.finite)
    if not 0 < (n := len(free)) <= MAX_AXES or progress.monitor.stop:
        return
    random = np.random.default_rng(seed)
    count = int(np.clip(allowance // (20 * n * n), 1, FEW_RUNS if smooth else MANY_RUNS))
    shape = _smooth_shape(table.row[free] / len(table.addresses), table.column[free])
    runs = _Runs(starts[np.arange(count) % len(starts)], free, shape, near)
    runs.mean[2::2] = math.pi * random.random(runs.mean[2::2].shape)  # these owe nothing to the tree
    with progress.tracing("evolution strategy (MA-ES)"):
        _evolve(progress, runs, free, cost_scale, allowance, tol, random)


def _evolve(
    progress: Progress,
    runs: _Runs,
    free: Array,
    cost_scale: float,
    allowance: int,
    tol: float,
    random: np.random.Generator,
) -> None:
    rollouts, n, count, spent = progress.rollouts, len(free), len(runs.mean), 0
    strategy = _Strategy(n)
    next_cull = between_culls = allowance / (math.ceil(math.log2(count)) + 1)
    while (count := len(runs.mean)) and not progress.monitor.stop:
        if (spent := spent + count * strategy.population) > allowance:
            return
        normal = random.standard_normal((count, strategy.population, n))
        moves = normal @ runs.matrix
        points = np.repeat(runs.starts[:, None], strategy.population, axis=1)
        points[:, :, free] = (1 - np.cos(runs.mean[:, None] + runs.spread[:, None, None] * moves)) / 2
        results = rollouts(points.reshape(-1, points.shape[2])).reshape(count, -1, 2)
        progress.add(rollouts=count * strategy.population)

        cost, excess = results[..., 0] / cost_scale, np.maximum(results[..., 1], 0)
        merit = cost + runs.penalty[:, None] * excess
        better = (
            np.arange(count)[:, None],
            np.argsort(merit, axis=1, kind="stable")[:, : len(strategy.weights)],
        )
        strategy.update(runs, normal[better], moves[better], excess[better] == 0)

        ranked = merit[better]
        alive = (ranked[:, -1] > ranked[:, 0] + tol) | np.isinf(ranked[:, 0])
        if spent >= next_cull:
            next_cull += between_culls
            score = (cost + runs.penalty.max() * excess).min(axis=1)
            alive &= score <= np.sort(score)[(count - 1) // 2]
        if not alive.all():
            runs.keep(alive)
