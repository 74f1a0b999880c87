"""A search for a reward outside the domain, which no sweep can see, by interval branch and bound."""

import heapq
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.intervals import Unbounded, enclose
from ocdsl.compiler.analysis.structure import is_polynomial
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import symbols_used
from ocdsl.compiler.tape import Tape
from ocdsl.numerics.grids.grid import Grid

from .form import form_of

_FAR = 1000.0  # widths of the domain that are searched on an open side
_OPERATIONS = 30_000  # of interval arithmetic in one search, which then takes a fraction of a second


@dataclass(frozen=True, eq=False)
class Reward:
    """A well in the running or the final cost, deeper than any state of the domain."""

    x: Array
    cost: ca.Function
    """Of the state."""
    rim: float
    """The cost halfway down from the least in the domain."""

    def is_resolved(self, grid: Grid) -> bool:
        """Whether the nodes next to it lie in the well, so that a sweep has weighed it."""
        count = len(self.x)
        around = self.x + np.vstack([np.eye(count), -np.eye(count)]) * grid.spacing[:count]
        return all(float(self.cost(x)) < self.rim for x in around)


def hidden_reward(problem: Problem, p: Array, grid: Grid, sides: Array, u: Array, t: float) -> Reward | None:
    """The deepest well between `sides`, if the cost at the domain's edge does not already lead to it."""
    form, width = form_of(problem), grid.upper - grid.lower
    far = np.clip([grid.lower - _FAR * width, grid.upper + _FAR * width], *sides)
    for term in (form.running, form.final_cost):
        known = ca.vertcat(problem.t, problem.u, problem.p), ca.SX(np.hstack([t, u, p]))
        term = ca.densify(ca.substitute(term, *known))
        if is_polynomial(term, 2, problem.x):  # it has one well at most, and slopes towards that
            continue
        cost, used = ca.Function("cost", [problem.x], [term]), symbols_used(term, problem.x) & ~grid.periodic
        inside = np.array([grid.lower, grid.upper])
        least = _minimum(cost, inside, used, math.inf)[0]
        depth, x = _minimum(cost, np.where(used, far, inside), used, least)
        edge = np.clip(x, grid.lower, grid.upper)
        runs_off = np.any(used & ~np.isfinite(sides) & (np.abs(far - x) < 0.02 * _FAR * width))
        if not -math.inf < depth < least - 0.01 * abs(least) or runs_off or not grid.outside(x).any():
            continue
        shares = np.linspace(0, 1, 17)
        along = np.array([float(cost(edge + share * (x - edge))) for share in shares])
        if np.any(along > along[0] + shares * (depth - along[0]) + 0.01 * (least - depth)):
            return Reward(x, cost, (least + depth) / 2)
    return None


def _minimum(cost: ca.Function, box: Array, split: Array, best: float) -> tuple[float, Array]:
    """The least cost below `best` that was found in a box, and where. Only the axes in `split` are halved."""
    tape, place, width = Tape.of(cost), box.mean(axis=0), (box[1] - box[0])
    queue, no_seeds = [(-math.inf, 0, box)], np.zeros((len(split), 2, 0))
    for count in range(min(1000, _OPERATIONS // len(tape))):
        if not queue or queue[0][0] >= best - 1e-3 * abs(best):
            break
        box = heapq.heappop(queue)[2]
        axis = np.argmax(split * (box[1] - box[0]) / width)
        for side in (0, 1):
            half = box.copy()
            half[side, axis] = box[:, axis].mean()
            if (value := float(cost(half.mean(axis=0)))) < best:
                best, place = value, half.mean(axis=0)
            try:
                bound = enclose(tape, half.T, no_seeds)[0][0, 0]
            except Unbounded:  # it may jump here
                bound = -math.inf
            heapq.heappush(queue, (bound, 2 * count + side + 1, half))
    return best, place
