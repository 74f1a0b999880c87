"""Where the nodes lie in time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import depends

from .timeline import TOLERANCE, timeline

_MOST_ALIGNED = 16  # times the steps that were asked for, or that the data need, to hit every breakpoint
_MOST_REPEATED = 8  # likewise, for a mesh that repeats with the delays
_MOST_RESOLVING = 20_000  # equal steps for the sake of one narrow feature


@dataclass(frozen=True, eq=False)
class Mesh:
    """For each phase, the nodes as fractions of its duration, from 0 to 1."""

    fractions: tuple[Array, ...]

    @property
    def steps(self) -> int:
        return sum(len(nodes) - 1 for nodes in self.fractions)

    def node(self, phase: int, fraction: float) -> int:
        """The index, within its phase, of the node at this fraction."""
        return nearest(self.fractions[phase], fraction)

    def times(self, problem: Problem, w: Array, p: Array) -> list[Array]:
        """The time of each node, phase by phase."""
        if problem.stages is not None:
            return [np.arange(problem.stages + 1.0)]
        ends = problem.phase_times(w, p)
        return [ends[i] + (ends[i + 1] - ends[i]) * nodes for i, nodes in enumerate(self.fractions)]


def nearest(rising: Array, value: float) -> int:
    """The index of the entry nearest to a value."""
    right = min(int(np.searchsorted(rising, value)), len(rising) - 1)
    return right - 1 if right and value - rising[right - 1] < rising[right] - value else right


def uniform_mesh(problem: Problem, steps: int) -> Mesh:
    """`steps` equal intervals in each phase, or the stages of a discrete-time model.

    An instant that the model reads with ``.at(t)`` and that falls between two nodes becomes one more
    node, so a backend must take each interval's length from the mesh.
    """
    fractions = []
    for index in range(len(problem.phases)):
        nodes = np.linspace(0.0, 1.0, (problem.stages or steps) + 1)
        extra = [a.fraction for a in problem.points[2:] if a.phase == index]
        if extra := [each for each in extra if abs(nodes[nearest(nodes, each)] - each) > 1e-9]:
            nodes = np.sort(np.concatenate([nodes, extra]))
        fractions.append(nodes)
    return Mesh(tuple(fractions))


def breakpoints(problem: Problem, p: Array, w: Array | None = None) -> tuple[Array, ...]:
    """For each phase, the fractions inside it at which a function of time jumps or has a kink.

    Without `w`, what depends on the static unknowns is left out.
    """
    lines = (timeline(problem, phase, p, w) for phase in range(len(problem.phases)))
    return tuple(np.zeros(0) if line is None else line.breakpoints for line in lines)


def default_mesh(problem: Problem, steps: int, p: Array, w: Array | None = None) -> Mesh:
    """A mesh that follows the data, with no interval longer than one of `steps` equal ones.

    Each breakpoint is a node, and the intervals are halved until they resolve every pulse and ripple. For a
    model that has none of those, it is `uniform_mesh`.
    """
    fractions = list(uniform_mesh(problem, steps).fractions)
    for phase, nodes in enumerate(fractions):
        if (line := timeline(problem, phase, p, w)) is None:
            continue
        if len(breaks := line.breakpoints):
            fixed = np.unique([0.0, 1.0, *(a.fraction for a in problem.points if a.phase == phase)])
            above = np.searchsorted(fixed, breaks)
            apart = np.minimum(breaks - fixed[above - 1], fixed[above] - breaks) > TOLERANCE
            anchors = np.sort(np.concatenate([fixed, breaks[apart]]))
            anchors = _repeated(anchors, problem, steps, p, w)
            counts = np.cumsum(np.ceil(np.diff(anchors, prepend=0) * steps * (1 - 1e-6)))
            nodes = np.interp(np.arange(counts[-1] + 1), counts, anchors)
        fractions[phase] = line.resolved(nodes)
    return Mesh(tuple(fractions))


def aligned_steps(problem: Problem, steps: int, p: Array, w: Array | None = None) -> int:
    """The fewest equal steps, from `steps` on, that have a node at each breakpoint and resolve the data.

    Breakpoints that share no modest number of steps get only steps that are shorter than their spacing.
    """
    lines = [line for i in range(len(problem.phases)) if (line := timeline(problem, i, p, w)) is not None]
    breaks = np.concatenate([np.zeros(0), *(line.breakpoints for line in lines)])
    needed = steps
    for line in lines:
        coarse = np.unique([*np.linspace(0, 1, steps + 1), *line.breakpoints])
        fine = line.resolved(coarse)
        added = np.flatnonzero(~np.isin(fine, coarse))
        shortest = np.concatenate([np.diff([0, *line.breakpoints, 1]), fine[added] - fine[added - 1]]).min()
        most = max(_MOST_RESOLVING, 4 * len(fine))
        needed = max(needed, min(most, math.ceil((1 - 1e-3) / shortest)))
    common = _common_denominator(breaks, _MOST_ALIGNED * needed) or 1
    return common * math.ceil(needed / common)


def _common_denominator(fractions: Array, most: int) -> int | None:
    common = 1
    while len(
        off := fractions[np.abs(fractions * common - np.round(fractions * common)) > TOLERANCE / 8 * common]
    ):
        factor = Fraction(off[0] * common).limit_denominator(max(most // common, 1)).denominator
        if factor == 1:
            return None
        common *= factor
    return common


def _repeated(anchors: Array, problem: Problem, steps: int, p: Array, w: Array | None) -> Array:
    """Nodes that each delay shifts on to one another, if they are not many more. A delay is then exact."""
    if not problem.delays or len(problem.phases) > 1:
        return anchors
    if w is None and any(depends(delay.lag, problem.w) for delay in problem.delays):
        return anchors
    w = np.zeros(problem.nw) if w is None else w
    lags = problem.lags(w, p) / np.ptp(problem.phase_times(w, p))
    lags, most = lags[(lags > 0) & (lags < 1)], _MOST_REPEATED * (steps + len(anchors))
    parts = _common_denominator(lags / lags.min(), int(most * lags.min())) if len(lags) else None
    if parts is None or (period := lags.min() / parts) * most < 1:
        return anchors
    pattern = np.unique((anchors + TOLERANCE) % period) - TOLERANCE
    pattern = pattern[np.diff(pattern, prepend=-1) > TOLERANCE]
    if len(pattern) > most * period:
        return anchors
    nodes = (pattern + period * np.arange(math.ceil(1 / period))[:, None]).ravel()
    nodes = nodes[
        (nodes < 1) & np.array([abs(anchors[nearest(anchors, n)] - n) > 2 * TOLERANCE for n in nodes])
    ]
    return np.union1d(anchors, nodes)
