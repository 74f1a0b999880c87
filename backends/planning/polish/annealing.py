"""Simulated annealing on whole plans, for finite sets, jumps and basins that the tree passes over.

A tree changes one control at a time. A schedule under a constraint improves only when two change together:
an order moves to another day, or one item makes room for another. These moves do that.
"""

import math

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import strict

from ..progress import Progress
from ..rollouts.kernels import RowTable, keep_best, move, roll
from ..tree.search import SLICE_WORK

ROUNDS = 4  # each starts again from the best plan, so one unlucky cooling does not decide
FIRST_SHARE, LAST_SHARE = 0.2, 0.002
"""Of the moves that go uphill, the share to accept. The temperature follows that, so it needs no scale."""
_COST, _EXCESS, _TEMPERATURE, _PENALTY = range(4)


def anneal(progress: Progress, cost_scale: float, allowance: int, seed: int) -> None:
    """Spend at most `allowance` rollouts, in rounds that each heat the best plan up and cool it down."""
    rollouts, random = progress.rollouts, np.random.default_rng(seed)
    table, moves = rollouts.table, allowance // ROUNDS
    if not rollouts.space.size:
        return
    # The axes control by control, each in order of time, and where each one's own run of them lies.
    order = np.lexsort((table.row, table.column))
    runs = np.column_stack(
        [np.searchsorted(table.column[order], table.column[order], s) for s in ("left", "right")]
    )
    size = int(np.clip(SLICE_WORK // rollouts.chain.work, 1, 4096))
    for _ in range(ROUNDS):
        best = rollouts.best
        state = np.array([best.cost, max(best.violation, 0.0), 0.01 * cost_scale, cost_scale])
        for done in range(0, moves, size):
            if progress.monitor.stop:
                return
            share = FIRST_SHARE * (LAST_SHARE / FIRST_SHARE) ** (done / moves)
            count = _walk(
                table, order, runs, random.random((min(size, moves - done), 6)), share, best.point, state
            )
            progress.add(rollouts=count)


@strict.kernel
def _walk(
    table: RowTable, order: Array, runs: Array, draws: Array, share: float, point: Array, state: Array
) -> int:
    """Try one move from `point` for each row of uniform `draws`; return how many needed a rollout."""
    count = 0
    for k in range(len(draws)):
        for i in range(len(point)):
            move(table, i, point[i])
        _propose(table, order, runs, draws[k], point)
        same = True
        for i in range(len(point)):
            same &= table.point[i] == point[i]
        if same:
            continue
        cost, violation = roll(table)
        keep_best(table, cost, violation)
        count, excess = count + 1, max(violation, 0.0)
        rise = cost - state[_COST] + state[_PENALTY] * (excess - state[_EXCESS])
        taken = cost < math.inf and not rise > -state[_TEMPERATURE] * math.log(draws[k, 5])
        if taken:
            state[_COST], state[_EXCESS] = cost, excess
            for i in range(len(point)):
                point[i] = table.point[i]
        if 0 < rise < math.inf:
            state[_TEMPERATURE] *= 1 + 0.02 * (share - taken)
        # The penalty keeps the walk on the edge of the feasible set, where the best plans lie.
        state[_PENALTY] = min(max(state[_PENALTY] * (1.002 if state[_EXCESS] > 0 else 0.998), 1e-100), 1e100)
    return count


@strict.inner
def _propose(table: RowTable, order: Array, runs: Array, draw: Array, point: Array) -> None:
    """Change one control at one step, at two, or at all between two. The second is mostly near the first."""
    here = int(draw[1] * len(order))
    first, count = runs[here, 0], runs[here, 1] - runs[here, 0]
    there = first + (here - first + int(count ** abs(2 * draw[2] - 1)) * (1 if draw[2] > 0.5 else -1)) % count
    i, j, way = order[here], order[there], 1 if there > here else -1
    finite, top = table.first_value[i] >= 0, table.top[i]
    # Steps of every size down to a thousandth, or of whole values.
    step = (top + 1) ** abs(2 * draw[3] - 1) // 1 if finite else 1e-3 ** abs(2 * draw[3] - 1)
    step = step if draw[3] > 0.5 else -step
    if draw[0] < 0.25:
        move(table, i, point[i] + step)
    elif draw[0] < 0.4:
        move(table, i, point[j])
        move(table, j, point[i])
    elif draw[0] < 0.65:  # one makes up for the other
        move(table, i, point[i] + step)
        move(table, j, point[j] - (table.point[i] - point[i]) * (1.0 if finite else min(1.0, 2 * draw[4])))
    elif draw[0] < 0.72:  # one takes over from the other
        move(table, i, 0.0)
        move(table, j, point[j] + point[i])
    elif draw[0] < 0.8:  # any two, so that one control may give way to another
        other = (i + int(len(order) ** draw[4]) * way) % len(order)
        move(table, i, point[i] + step)
        move(table, other, 0.0 if step > 0 else table.top[other])
    else:  # the stretch between them slides by one step, or holds one value
        for place in range(here, there, way):
            move(table, order[place], point[order[place + way]] if draw[0] < 0.95 else point[j])
        move(table, j, point[i] if draw[4] < 0.5 and draw[0] < 0.95 else point[j])
