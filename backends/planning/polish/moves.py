"""The native loop of the annealing: its moves, and which of them it accepts."""

import math

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import strict

from ..rollouts.kernels import RowTable, move, roll

_COST, _EXCESS, _TEMPERATURE, _PENALTY = range(4)


@strict.kernel
def walk(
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
