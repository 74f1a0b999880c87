"""The path that the feedback law takes from the model's start."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ocdsl.compiler.problem import Array
from ocdsl.running.monitor import Monitor

from .bellman import Bellman, Choice
from .feedback import GridFeedback, read_nodes
from .lowering import APPROACH_STEPS, END_COST, NODE_PEAK
from .workspace import ARRIVAL, COST, EXCESS, FLOOR, FROZEN

TAIL = 1e-6
"""The part of an infinite horizon's cost that its path may leave out."""
_MOST_STEPS = 100_000


@dataclass(eq=False)
class Path:
    """A closed loop, which grows step by step. Its points are those of the grid's space."""

    feedback: GridFeedback
    points: list[Array]
    times: list[float] = field(default_factory=lambda: [0.0])
    controls: list[Array] = field(default_factory=list)
    cost: float = 0.0
    excess: float = -math.inf
    """The most cells by which a step was out of reach of its constraints."""
    escape: str | None = None
    """Where it left the domain, or found no move."""
    complete: bool = False

    def extend(self, choice: Choice, h: float, weight: float = 1.0) -> bool:
        """Take a step. False if the path cannot go on."""
        move, feedback = choice.moves[0], self.feedback
        if not np.isfinite(choice.values[0]):
            self.escape = "a state where the model is not a number under any control"
            return False
        self.points.append(move[None, ARRIVAL:])
        self.times.append(self.times[-1] + h)
        self.controls.append(choice.controls[0])
        self.cost, self.excess = self.cost + weight * move[COST], max(self.excess, move[EXCESS])
        grid, count = feedback.bellman.grid, len(feedback.labels)
        inside = np.concatenate([move[ARRIVAL : ARRIVAL + count], grid.lower[count:]])
        self.escape = grid.describe_outside(inside[None], feedback.labels)
        return self.escape is None

    def hold(self, bellman: Bellman, control: Array, h: float) -> bool:
        """Take a step of a stationary problem with a given control."""
        table, controls = self.feedback.tables.planned[0], control[None].copy()
        return self.extend(
            bellman.minimise(table, 0.0, h, self.points[-1], start=FROZEN, controls=controls), h
        )


def follow_finite(feedback: GridFeedback, start: Array) -> Path:
    path = Path(feedback, [feedback.lift(start[None], 0.0)])
    peak = read_nodes(feedback.node, feedback.bellman.constants, path.points[0], 0.0)[0, NODE_PEAK]
    for k in range(len(feedback.tables.planned) - 1):
        choice = feedback.decide(path.points[-1], k * feedback.h)
        peak = max(peak, choice.moves[0, FLOOR])
        if not path.extend(choice, feedback.h):
            return path
    path.cost, path.complete = max(path.cost, peak), True
    path.times = list(feedback.h * np.arange(len(path.times)))
    return path


def follow_discounted(feedback: GridFeedback, start: Array, rate: float, monitor: Monitor) -> Path:
    """Go on until the discounted value that is left is negligible."""
    path, quiet, size = Path(feedback, [feedback.lift(start[None], 0.0)]), 0, 0.0
    # Shorter steps follow a smooth law more closely. They are wasted on the long tail.
    short = feedback.h / 4 if feedback.lookahead < feedback.h else feedback.h
    while len(path.controls) < (1000 if monitor.stop else _MOST_STEPS):
        h, weight = short if len(path.controls) < 1000 else feedback.h, math.exp(-rate * path.times[-1])
        choice = feedback.go_on(path.points[-1], h)
        if not path.extend(choice, h, weight):
            return path
        size += weight * abs(choice.moves[0, COST])
        quiet = quiet + 1 if weight * abs(choice.values[0]) <= TAIL * size else 0
        if quiet > 10 or weight < TAIL**2:  # a value that only passes through zero does not end it
            path.complete = True
            break
    path.cost += read_nodes(feedback.node, feedback.bellman.constants, path.points[0], 0.0)[0, END_COST]
    return path


def follow_to_target(feedback: GridFeedback, start: Array, longest: float) -> Path:
    """Go on until the last approach is no longer than one step, and take that."""
    path, h = Path(feedback, [feedback.lift(start[None], 0.0)]), feedback.h
    while path.times[-1] <= longest and len(path.controls) < _MOST_STEPS:
        _, controls, (fraction,) = feedback.race(path.points[-1], h)
        if fraction * APPROACH_STEPS <= 1:
            steps = APPROACH_STEPS if fraction > 1e-6 else 0
            path.complete = all(path.hold(feedback.bellman, controls[0], fraction * h) for _ in range(steps))
            break
        if not path.hold(feedback.bellman, controls[0], h):
            break
    path.cost += read_nodes(feedback.node, feedback.bellman.constants, path.points[0], 0.0)[0, END_COST]
    return path


def follow_in_equal_steps(
    feedback: GridFeedback, last: Bellman, start: Array, steps: int, horizons: Array
) -> Path:
    """The best closed loop with a given number of equal steps to the target, over some final times."""
    last = replace(last, controls=feedback.bellman.controls, search=replace(last.search, tolerance=1e-8))
    scored = []
    for horizon in horizons:
        path, h, score = Path(feedback, [feedback.lift(start[None], 0.0)]), horizon / steps, math.inf
        if all(
            path.hold(feedback.bellman, feedback.race(path.points[-1], h)[1][0], h) for _ in range(steps - 1)
        ):
            choice = last.minimise(feedback.tables.planned[0], 0.0, h, path.points[-1])
            score, path.complete = path.cost + choice.values[0], path.extend(choice, h)
        scored.append((score, path))
        if path.complete and path.excess < -0.5:  # well inside the target; a later time only costs more
            break
    return min(scored, key=lambda pair: pair[0])[1]
