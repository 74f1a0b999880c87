"""The path that the feedback law takes from the model's start."""

import itertools
import math
from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.hjb.bellman.operator import Bellman, Choice
from ocdsl.backends.hjb.bellman.workspace import ARRIVAL, COST, EXCESS, FLOOR, FROZEN
from ocdsl.backends.hjb.setup.discretization import GridSetup
from ocdsl.backends.hjb.setup.form import Kind
from ocdsl.backends.hjb.setup.lowering import APPROACH_STEPS, END_COST, NODE_PEAK
from ocdsl.monitor import Monitor

from .law import GridFeedback, read_nodes

TAIL = 1e-6
"""The part of an infinite horizon's cost that its path may leave out."""
_MOST_STEPS = 100_000  # some ten seconds
_OVERSHOOT = 5  # cells past a state's bound at which a path is given up; the audit judges anything less


class Path:
    """A closed loop, which grows step by step. Its points are those of the grid's space."""

    def __init__(self, feedback: GridFeedback, start: Array, bounded: Array) -> None:
        """`bounded` masks the sides of the domain, lower and then upper, that are bounds of the model."""
        t = float(feedback.times[0])
        self.feedback, self.points, self.times = feedback, [feedback.lift(start[None], t)], [t]
        self.controls: list[Array] = []
        self.plant: tuple[Bellman, Bellman] | None = None
        """As `GridSetup.plant`, if the law's own steps are too crude to be taken."""
        self.at_start = read_nodes(feedback.node, feedback.bellman.constants, self.points[0], t)[0]
        self.cost, self.complete = 0.0, False
        self.paid = 0.0
        """The sum of the sizes of its steps' costs, without the final cost."""
        self.excess = self.excess_on_the_way = -math.inf
        """The most cells by which a step, or any but the last, was out of reach of its constraints."""
        self.soonest = math.inf
        """When it could have been at its target, if it was made to take longer."""
        self.escape: int | None = None
        """The axis on which it left the domain."""
        self.lost = False
        """Whether it came to a state from which no move is a number."""
        grid, count = feedback.bellman.grid, len(start)
        room = np.where(bounded, _OVERSHOOT, 1e-6) * grid.spacing[:count]
        room[:, grid.periodic[:count]] = np.inf
        self._lower, self._upper = grid.lower[:count] - room[0], grid.upper[:count] + room[1]

    @property
    def states(self) -> Array:
        return np.vstack(self.points)[:, : len(self._lower)]

    def extend(self, choice: Choice, h: float, weight: float = 1.0, last: bool = False) -> bool:
        """Take a step. False if the path cannot go on."""
        move = choice.moves[0]
        if not math.isfinite(choice.values[0]):
            self.lost = True
            return False
        if self.plant is not None:
            t = self.times[-1] if self.feedback.kind == Kind.finite else 0.0
            step = self.feedback.tables.planned[0], t, h, self.points[-1]
            move = self.plant[not last].minimise(*step, start=FROZEN, controls=choice.controls).moves[0]
        self.points.append(move[None, ARRIVAL:])
        self.times.append(self.times[-1] + h)
        self.controls.append(choice.controls[0])
        self.excess_on_the_way, self.paid = self.excess, self.paid + weight * abs(move[COST])
        self.cost, self.excess = self.cost + weight * move[COST], max(self.excess, move[EXCESS])
        x = move[ARRIVAL : ARRIVAL + len(self._lower)]
        for i in np.flatnonzero((x < self._lower) | (x > self._upper))[:1]:
            self.escape = int(i)
        return self.escape is None

    def hold(self, control: Array, h: float) -> bool:
        """Take a step of a stationary problem with a given control."""
        minimise, table, held = self.feedback.bellman.minimise, self.feedback.tables.planned[0], control[None]
        return self.extend(minimise(table, 0.0, h, self.points[-1], start=FROZEN, controls=held.copy()), h)


def best_start(feedback: GridFeedback, first: Array, last: Array) -> tuple[Array, float]:
    """The state of least value between two corners, and that value. A rate limit leaves a start half free."""
    # A periodic state starts where the model says, even in another period.
    kept = feedback.bellman.grid.periodic[: len(first)] & np.isfinite(last - first)
    lower, upper = (np.where(kept, side, np.clip(side, *feedback.domain)) for side in (first, last))
    free = lower < upper
    count = max(5, int(1000 ** (1 / max(int(free.sum()), 2))))
    for _ in range(4 if free.any() else 1):
        lines = [np.linspace(a, b, count if a < b else 1) for a, b in zip(lower, upper, strict=True)]
        points = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))
        values = feedback.value(points, feedback.times[0])
        start, step = points[values.argmin()], (upper - lower) / (count - 1)
        lower, upper = np.maximum(lower, start - step), np.minimum(upper, start + step)
    return start, float(values.min())


def follow_finite(path: Path, earliest: float) -> Path:
    """Go on until the horizon ends. A free one may do so from the time `earliest` on."""
    feedback, peak = path.feedback, path.at_start[NODE_PEAK]
    for t, later in itertools.pairwise(feedback.times):
        choice, (fraction,) = feedback.decide(path.points[-1], t)
        h = later - t if math.isnan(fraction) else max(fraction * (later - t), earliest - t)
        peak, paid = max(peak, choice.moves[0, FLOOR]), path.paid
        if h < 1e-9 * (later - t) and path.controls:  # it ends at the node
            path.cost += choice.moves[0, COST]
        elif not path.extend(choice, h, last=not math.isnan(fraction)):
            return path
        if not math.isnan(fraction):
            path.paid = paid
            break
        path.times[-1] = later
    path.cost, path.complete = max(path.cost, peak), True
    return path


def follow_discounted(path: Path, rate: float, monitor: Monitor) -> Path:
    """Go on until the discounted value that is left is negligible."""
    feedback, quiet, path.cost = path.feedback, 0, path.at_start[END_COST]
    # Shorter steps follow a smooth law more closely. They are wasted on the long tail.
    short = feedback.h / 4 if feedback.lookahead < feedback.h else feedback.h
    while not path.complete and len(path.controls) < (1000 if monitor.stop else _MOST_STEPS):
        h, weight = short if len(path.controls) < 1000 else feedback.h, math.exp(-rate * path.times[-1])
        choice = feedback.go_on(path.points[-1], h)
        if not path.extend(choice, h, weight):
            break
        # The table is a little off even where the system has come to rest and pays nothing more.
        left, paying = abs(choice.values[0]), abs(choice.moves[0, COST]) / (rate * h)
        quiet = quiet + 1 if weight * min(left, max(paying, 1e-3 * left)) <= TAIL * path.paid else 0
        path.complete = quiet > 10 or weight < TAIL**2  # a value that passes through zero does not end it
    return path


def follow_to_target(path: Path, setup: GridSetup) -> Path:
    """Go on until the last approach is no longer than one step, and take that."""
    feedback, h, path.cost = path.feedback, path.feedback.h, path.at_start[END_COST]
    for _ in range(20 * max(setup.grid.shape)):
        _, (control,), (fraction,) = feedback.step_or_stop(path.points[-1], h)
        if fraction * APPROACH_STEPS <= 1:
            fraction = _closest(path, setup, control, fraction)
            steps = APPROACH_STEPS if fraction > 1e-6 else 0
            path.complete = all(path.hold(control, fraction * h) for _ in range(steps))
            break
        if not path.hold(control, h):
            break
    return path


def _closest(path: Path, setup: GridSetup, control: Array, fraction: float) -> float:
    """The approach's length once it holds its control past the edge of the target's cell, to the middle."""
    approach = path.feedback.closing
    assert approach is not None
    held = replace(approach.controls, finite=np.append(np.ones(len(control), dtype=bool), False))
    held = replace(held, seeds=np.append(control, fraction)[None, None])
    constants = setup.constants(arrival_weight=3 * setup.penalties.arrival_weight)
    centring, table = replace(approach, controls=held, constants=constants), path.feedback.tables.planned[0]
    return float(centring.minimise(table, 0.0, setup.h, path.points[-1]).controls[0, -1])


def follow_in_equal_steps(path: Path, setup: GridSetup, steps: int, horizon: float) -> tuple[float, Path]:
    """The closed loop to the target with its steps and its final time given, and its penalised cost."""
    feedback, h, path.cost = path.feedback, horizon / steps, path.at_start[END_COST]
    if not all(path.hold(feedback.step_or_stop(path.points[-1], h)[1][0], h) for _ in range(steps - 1)):
        return math.inf, path
    last = replace(setup.last, search=replace(setup.last.search, tolerance=feedback.bellman.search.tolerance))
    choice = last.minimise(feedback.tables.planned[0], 0.0, h, path.points[-1])
    score, path.complete = path.cost + choice.values[0], path.extend(choice, h)
    return score, path
