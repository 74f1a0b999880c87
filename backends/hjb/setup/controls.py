"""The set of controls, and the samples of it from which every search starts."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import is_polynomial, structure
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.initialization.reach import control_balls

from .form import Form, split_l1

COMPARISON_SAMPLES = 1280
"""As in the paper's first test."""
_MOST_SEEDS = 81  # three values each of four controls; beyond that, refinement is the cheaper way


@dataclass(frozen=True, eq=False)
class ControlSet:
    """A box, a ball about zero on some of its axes, and finite sets on others."""

    lower: Array
    upper: Array
    scale: Array
    """The width of the box, or where it is open, of the part that is sampled."""
    in_ball: Array
    radius: Array
    finite: Array
    seeds: Array
    """Shape (groups, count, controls). The seeds of a group share their finite controls."""

    @property
    def size(self) -> int:
        return len(self.lower)

    def with_duration(self, fractions: Array) -> "ControlSet":
        """The same with one more control, from 0 to 1, with these seeds."""
        (groups, seeds, _), count = self.seeds.shape, len(fractions)
        durations = np.broadcast_to(np.tile(fractions, seeds), (groups, seeds * count))
        return ControlSet(
            np.append(self.lower, 0.0),
            np.append(self.upper, 1.0),
            np.append(self.scale, 1.0),
            np.append(self.in_ball, False),
            self.radius,
            np.append(self.finite, False),
            np.dstack([np.repeat(self.seeds, count, axis=1), durations]),
        )


def seed_counts(problem: Problem, form: Form, cells: float) -> list[int]:
    """How many values of each control to try, if the choice moves the arrival across that many cells."""

    def simple() -> list[bool]:
        dynamics, cost = problem.phases[0].dynamics, split_l1(form.running, problem.u)[0]
        controls = [problem.u[j] for j in range(problem.nu)]
        return [is_polynomial(dynamics, 1, u) and is_polynomial(cost, 2, u) for u in controls]

    extra = 2 * min(int(cells / 16), 8)
    easy = (5 if form.path_rows.numel() or structure(problem).dynamics_jumps else 3) + extra
    counts = [easy if flag else 9 + extra for flag in problem.cached("hjb simple controls", simple)]
    free = [j for j, values in enumerate(problem.control_values) if values is None]
    while math.prod(counts[j] for j in free) > _MOST_SEEDS and max(counts[j] for j in free) > 3:
        counts[max(free, key=counts.__getitem__)] -= 2
    return [count if v is None else len(v) for count, v in zip(counts, problem.control_values, strict=True)]


def control_set(
    problem: Problem,
    form: Form,
    p: Array,
    sampled: tuple[Array, Array],
    cells: float = 0.0,
    samples: int | None = None,
) -> ControlSet:
    """The controls at these parameters, with `samples` seeds in a box, or as many as the model needs."""
    low, high = sampled
    lower, upper = problem.phases[0].control_box.at(p)
    in_ball, radius = np.zeros(problem.nu, dtype=bool), math.inf
    for ball, (indices, centre, size) in zip(
        structure(problem).balls, control_balls(problem, p), strict=True
    ):
        lower[indices] = np.maximum(lower[indices], centre - size)
        upper[indices] = np.minimum(upper[indices], centre + size)
        if ball is form.ball and size > 0:
            in_ball[indices], radius = True, size
    finite = np.array([values is not None for values in problem.control_values], dtype=bool)
    sets = [
        v[(lower[j] <= v) & (v <= upper[j])] for j, v in enumerate(problem.control_values) if v is not None
    ]
    combinations = np.array(list(itertools.product(*sets)), dtype=float).reshape(
        math.prod(map(len, sets)), -1
    )
    if samples is None:
        unit = _lattice(np.array(seed_counts(problem, form, cells), dtype=int)[~finite].tolist())
    else:
        unit = _even_sample(int((~finite).sum()), max(2, samples // len(combinations)))
    seeds = np.empty((len(combinations), len(unit), problem.nu))
    seeds[:, :, finite] = combinations[:, None]
    seeds[:, :, ~finite] = np.clip(low[~finite] + unit * (high - low)[~finite], low[~finite], high[~finite])
    if in_ball.any():
        seeds[:, :, in_ball] = _into_ball(seeds[:, :, in_ball], radius, low[in_ball], high[in_ball])
    if finite.all():
        seeds = seeds.transpose(1, 0, 2)  # with nothing to refine, one group is enough
    scale = np.where(high > low, high - low, 1.0)
    return ControlSet(lower, upper, scale, in_ball, np.array(radius), finite, np.ascontiguousarray(seeds))


def _lattice(counts: list[int]) -> Array:
    """Points of the unit cube, its centre first, so that a tie goes to the mildest control."""
    if not counts:
        return np.zeros((1, 0))
    points = np.array(list(itertools.product(*(np.linspace(0, 1, n) for n in counts))))
    off_centre = np.abs(points - 0.5)
    if max(counts) == 3 and len(counts) > 1:  # the middle of each face marks each basin well enough
        points, off_centre = points[off_centre.sum(1) <= 0.5], off_centre[off_centre.sum(1) <= 0.5]
    return points[np.argsort(off_centre.sum(axis=1), kind="stable")]


def _even_sample(size: int, count: int) -> Array:
    """Exactly `count` points of the unit cube: the finest lattice with a centre that fits, and then more."""
    if not size:
        return np.zeros((1, 0))
    side = int(count ** (1 / size) + 1e-9)
    side -= side % 2 == 0 and side > 2
    points = np.array(list(itertools.product(np.linspace(0, 1, side), repeat=size)))
    return np.vstack([points, np.random.default_rng(0).random((count - len(points), size))])


def _into_ball(points: Array, radius: float, low: Array, high: Array) -> Array:
    """Shrink the box along rays from the origin, onto its part inside the ball."""
    length = np.linalg.norm(points, axis=-1, keepdims=True)
    nearest = np.clip(0, low, high)
    if nearest.any():
        return np.where(length <= radius, points, nearest)
    sides = np.maximum(np.abs(np.where(points > 0, high, low)), 1e-300)
    outwardness = np.max(np.abs(points) / sides, axis=-1, keepdims=True)  # 1 on the box's surface
    return points * np.minimum(1, radius * outwardness / np.maximum(length, 1e-300))
