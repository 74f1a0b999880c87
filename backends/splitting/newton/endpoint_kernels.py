"""The proximal point method for separable costs and a few equations, with Newton's method on its dual.

Each round adds ``stiffness * (v - anchor)**2 / 2`` to the cost of each variable, which turns the problem
into one of least energy. At given multipliers each variable then has a closed form, so the dual is a smooth
function of as many unknowns as there are equations. From round to round the anchors move and the
stiffness falls.
"""

from typing import NamedTuple

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.compiling import allocating_kernel, cold, hot
from ocdsl.backends.splitting.scaling import allowed_gap, allowed_miss
from ocdsl.backends.splitting.workspace import CURVATURE, LEAST, LEFT, MOST, RIGHT
from ocdsl.numerics.native.dense import CHUNK, combine, damped_newton_step, dot

_GIVE, _PULL_LEFT, _PULL_RIGHT = range(3)
"""The rows of a round's table: one over the curvature, and the slopes, with the anchor."""
_ROW_SIZE, _DIAGONAL, _PEAK, _CHANGE, _TRIED = range(5)
"""The rows of a table with a column for each equation. The peak is the largest that a multiplier has been."""
_FIRST_LEVEL = 3.0  # the cost's size over the proximal term's: the first round is still well conditioned
_GROWTH = 10.0  # of that ratio in a round; at this rate a few Newton steps follow the active set
_MOST_ROUNDS = 24  # enough for all the digits there are, and for a fresh start or two
_ROUNDING = 2e-14  # in a sum of a hundred terms


class Separable(NamedTuple):
    """Minimise the costs in `table` subject to ``basis @ v = target``, with the last variables in cones.

    v is the controls of all the stages, the free start, and then one variable for each equation.
    """

    basis: Array
    target: Array
    table: Array
    cones: Array
    """As in `Ends`."""
    steps: int
    controls: int


@hot
def _evaluate(
    problem: Separable, terms: Array, multipliers: Array, v: Array, work: Array, out: Array
) -> float:
    """A round's dual function. `out` gets minus its Hessian and then its gradient, and v the minimiser."""
    basis, cones, count, value = problem.basis, problem.cones, len(multipliers), 0.0
    own = len(v) - count
    separate = own + cones[0, 0] if len(cones) else len(v)
    for i in range(count):
        out[count, i] = problem.target[i]
        for j in range(i + 1):
            out[i, j] = 0.0
    for start in range(0, separate, CHUNK):
        here = v[start : min(start + CHUNK, separate)]
        pull, slope, moving = work[0, : len(here)], work[1, : len(here)], 0
        least, most, give = problem.table[LEAST, start:], problem.table[MOST, start:], terms[_GIVE, start:]
        left, right = terms[_PULL_LEFT, start:], terms[_PULL_RIGHT, start:]
        combine(basis, multipliers, start, pull)
        for j in range(len(here)):
            up, down = pull[j] - right[j], pull[j] - left[j]
            free = (max(up, 0.0) + min(down, 0.0)) * give[j]
            held = min(max(free, least[j]), most[j])
            inside = (free > least[j]) & (free < most[j]) & ((up >= 0) | (down <= 0))
            value += held * (held / (2 * give[j]) - (up if held > 0 else down))
            here[j], slope[j], moving = held, give[j] * inside, moving + inside
        for i in range(count):
            row = basis[i, start:]
            out[count, i] -= dot(here, row)
            if moving:
                for a in range(len(here)):
                    pull[a] = slope[a] * row[a]
                for j in range(i + 1):
                    out[i, j] += dot(pull, basis[j, start:])
    for c in range(len(cones)):
        first, end = cones[c, 0], cones[c, 1]
        give, norm = terms[_GIVE, own + first], 0.0
        for i in range(first, end):
            v[own + i] = -give * (terms[_PULL_LEFT, own + i] + multipliers[i])
            norm += v[own + i] ** 2 if i > first else 0.0
        head, norm = v[own + first], np.sqrt(norm)
        curved = norm > abs(head)
        factor = (norm + head) / (2 * norm) if curved else 1.0 if head >= 0 else 0.0
        for i in range(first, end):
            out[i, i] += give * (0.5 if curved and i == first else factor)
            for j in range(first, i + 1 if curved and i > first else first):
                bend = 0.5 if j == first else (0.5 - factor) * v[own + j] / norm
                out[i, j] += give * bend * v[own + i] / norm
        for i in range(first, end):
            v[own + i] = factor * (norm if curved and i == first else v[own + i])
            out[count, i] += v[own + i]
            value -= v[own + i] ** 2 / (2 * give)
    for i in range(count):
        for j in range(i):
            out[j, i] = out[i, j]
    return value + dot(multipliers, problem.target)


@hot
def _total(row: Array, first: int, stride: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += abs(row[first + k * stride])
    return total


@cold
def _first_sizes(problem: Separable, reach: Array, sizes: Array) -> None:
    """A control's size is its box, unless far less would meet the equations."""
    table, m, steps = problem.table, problem.controls, problem.steps
    for j in range(len(sizes)):
        at, needed = j if j < m else j + (steps - 1) * m, 0.0
        for i in range(len(reach)):
            reach[i, j] = _total(problem.basis[i], at, m, steps if j < m else 1)
            if reach[i, j] > 0:
                needed = max(needed, 10 * abs(problem.target[i]) / reach[i, j])
        box = max(-table[LEAST, at], table[MOST, at])
        size = min(needed if needed > 0 else np.inf, box if box > 0 else np.inf)
        sizes[j] = 0.0 if j >= m else size if size < np.inf else 1.0


@cold
def _spread_sizes(problem: Separable, reach: Array, sizes: Array, row_sizes: Array) -> None:
    """The sizes of the equations from those of the controls, and from them those of the other variables."""
    own = len(sizes) - len(row_sizes)
    for turn in range(3):  # an epigraph may lie above other epigraphs
        for i in range(len(row_sizes)):
            row_sizes[i] = abs(problem.target[i]) + dot(sizes[:own], reach[i])
        for c in range(len(problem.cones)):
            size = 0.0
            for i in range(problem.cones[c, 0], problem.cones[c, 1]):
                size = max(size, row_sizes[i], sizes[own + i])
            for i in range(problem.cones[c, 0], problem.cones[c, 1]):
                row_sizes[i] = size
        for j in range(problem.controls, own):
            size = np.inf
            for i in range(len(row_sizes)):
                size = min(size, row_sizes[i] / reach[i, j]) if row_sizes[i] * reach[i, j] > 0 else size
            if sizes[j] == 0:
                sizes[j] = size if size < np.inf else 1.0 * (turn == 2)
    for i in range(len(row_sizes)):
        sizes[own + i] = row_sizes[i] = max(row_sizes[i], sizes[own + i]) if row_sizes[i] > 0 else 1.0


@cold
def _cost_size(problem: Separable, sizes: Array) -> float:
    """From a sample of the stages."""
    table, m, steps, total = problem.table, problem.controls, problem.steps, 0.0
    stride = 1 + steps // 32
    for j, size in enumerate(sizes):
        for k in range(0, steps if j < m else 1, stride):
            at = k * m + j if j < m else j + (steps - 1) * m
            slope = max(-table[LEFT, at], table[RIGHT, at]) + table[CURVATURE, at] * size
            total += slope * size * (stride if j < m else 1)
    return total if total > 0 else 1.0


@hot
def _anchor(
    problem: Separable, v: Array, multipliers: Array, sizes: Array, worth: float, terms: Array
) -> None:
    """Begin a round at v. To move a variable by its size costs about `worth`.

    The multipliers so far join the slopes, so that a low stiffness does not magnify their rounding.
    """
    table, m, whole = problem.table, problem.controls, problem.steps * problem.controls
    give, left, right = terms[_GIVE], terms[_PULL_LEFT], terms[_PULL_RIGHT]
    for j in range(len(sizes)):
        stiffness = worth / sizes[j] ** 2 / (problem.steps if j < m else 1)
        for at in range(j, whole, m) if j < m else range(whole + j - m, whole + j - m + 1):
            give[at] = stiffness
    combine(problem.basis, multipliers, np.int64(0), left)
    for j in range(len(v)):
        right[j] = table[RIGHT, j] - left[j]
    for j in range(len(v)):
        left[j] = table[LEFT, j] - left[j]
    for j in range(len(v)):
        left[j], right[j] = left[j] - give[j] * v[j], right[j] - give[j] * v[j]
    for j in range(len(v)):
        give[j] = 1 / (give[j] + table[CURVATURE, j])


@cold
def _observe(problem: Separable, v: Array, sizes: Array, turn: int) -> bool:
    """Let the sizes grow with v; a control's is its mean. Returns whether a first guess was far off."""
    m, steps, wrong = problem.controls, problem.steps, False
    for j in range(m):
        size = _total(v, j, m, steps) / steps
        far = (turn < 3 and size > 30 * sizes[j]) or (turn == 0 and 0 < size < sizes[j] / 300)
        sizes[j], wrong = max(size, sizes[j] / (1e4 if far else 1)), wrong or far
    for j in range(m, len(sizes)):
        sizes[j] = 0.0 if wrong else max(sizes[j], abs(v[j + (steps - 1) * m]))
    return wrong


@hot
def _costs(
    problem: Separable, multipliers: Array, peaks: Array, v: Array, work: Array
) -> tuple[float, float]:
    """The cost of v, and the problem's own dual function, which is a lower bound.

    A slope of the Lagrangian that is lost in the rounding of its terms counts as none.
    """
    basis, table, cones = problem.basis, problem.table, problem.cones
    own, cost, dual = len(v) - len(multipliers), 0.0, dot(multipliers, problem.target)
    separate = own + cones[0, 0] if len(cones) else len(v)
    for start in range(0, separate, CHUNK):
        here = v[start : min(start + CHUNK, separate)]
        pull, terms = work[0, : len(here)], work[1, : len(here)]
        least, most, curvature = table[LEAST, start:], table[MOST, start:], table[CURVATURE, start:]
        left, right = table[LEFT, start:], table[RIGHT, start:]
        combine(basis, multipliers, start, pull)
        for j in range(len(here)):
            terms[j] = max(-left[j], right[j])
        for i in range(len(peaks)):
            peak, row = peaks[i], basis[i, start:]
            for j in range(len(here)):
                terms[j] += peak * abs(row[j])
        for j in range(len(here)):
            up, down = pull[j] - right[j], pull[j] - left[j]
            force = max(up, 0.0) + min(down, 0.0)
            best = min(max(force / curvature[j] if force != 0 else 0.0, least[j]), most[j])
            flat = (curvature[j] == 0) & (force != 0) & (abs(force) <= _ROUNDING * terms[j])
            best = (max(here[j], 0.0) if force > 0 else min(here[j], 0.0)) if flat else best
            best = min(max(best, least[j], -1e150), most[j], 1e150)  # finite, to keep the sum from NaN
            dual += best * (curvature[j] * best / 2 - (up if best > 0 else down))
            cost += here[j] * (curvature[j] * here[j] / 2 + (right[j] if here[j] > 0 else left[j]))
    for c in range(len(cones)):
        first, norm, peak = cones[c, 0], 0.0, peaks[cones[c, 0]]
        for i in range(first + 1, cones[c, 1]):
            norm, peak = norm + multipliers[i] ** 2, peak + peaks[i]
        dual = dual if np.sqrt(norm) <= multipliers[first] + _ROUNDING * peak else -np.inf
    return cost, dual


@cold
def _worst(gradient: Array, row_sizes: Array) -> float:
    worst = 0.0
    for i in range(len(gradient)):
        worst = max(worst, abs(gradient[i]) / row_sizes[i])
    return worst


@cold
def _ascend(
    problem: Separable,
    terms: Array,
    v: Array,
    wanted: float,
    equations: Array,
    work: Array,
    derivatives: Array,
    system: Array,
) -> tuple[float, int, int]:
    """Semismooth Newton steps until the equations are met to `wanted`, or as well as rounding allows.

    Returns the relative violation, the steps, and the passes over the variables.
    """
    multipliers, tried, row_sizes = equations[_CHANGE], equations[_TRIED], equations[_ROW_SIZE]
    count = len(multipliers)
    gradient, step = derivatives[count], system[count]
    value, passes, before = _evaluate(problem, terms, multipliers, v, work, derivatives), 1, np.inf
    for steps in range(50 + 5 * count):
        miss = _worst(gradient, row_sizes)
        if miss <= wanted or before / 2 < miss <= 1e-9 or not miss < np.inf:
            break
        damped_newton_step(derivatives, max(1e-2 * miss, 1e-14), equations[_DIAGONAL], system)
        # The maximum along the step lies between `low` and `high`, where these are the values and the slopes.
        first_value, first_slope, length = value, dot(gradient, step), 1.0
        low, low_value, low_slope, high, high_value, high_slope = 0.0, value, first_slope, np.inf, 0.0, 0.0
        for _ in range(20):
            for i in range(count):
                tried[i] = multipliers[i] + length * step[i]
            value, passes = _evaluate(problem, terms, tried, v, work, derivatives), passes + 1
            slope, bend = dot(gradient, step), 0.0
            level = abs(slope) <= 0.5 * first_slope and (slope >= 0 or value >= first_value)
            if level or _worst(gradient, row_sizes) <= max(wanted, 1e-9, miss / 10 if miss < 1e-5 else 0.0):
                break
            if slope > 0:
                low, low_value, low_slope = length, value, slope
            else:
                high, high_value, high_slope = length, value, slope
            for i in range(count):
                bend += step[i] * dot(derivatives[i], step)
            length += slope / bend
            if high == np.inf:
                length = min(length, 100 * low)
            elif not low < length < high:  # go to where the tangents meet
                length = low + (high_value - low_value - high_slope * (high - low)) / (low_slope - high_slope)
                length = length if low < length < high else (low + high) / 2
        else:
            return np.inf, steps, passes
        for i in range(count):
            multipliers[i] = tried[i]
        before = miss
    return _worst(gradient, row_sizes), steps, passes


@allocating_kernel
def minimise(
    problem: Separable,
    constant: float,
    tol: float,
    feasibility: float,
    most_passes: int,
    v: Array,
    multipliers: Array,
) -> tuple[float, float, int]:
    """Fill v and the multipliers, from zero. Returns the cost or else NaN, a lower bound, and the steps."""
    count, kinds = len(multipliers), len(v) - (problem.steps - 1) * problem.controls
    terms, equations, work = np.empty((3, len(v))), np.zeros((5, count)), np.empty((2, CHUNK))
    derivatives, system = np.empty((count + 1, count)), np.empty((count + 1, count))
    sizes, reach = np.empty(kinds), np.empty((count, kinds))
    row_sizes, peaks = equations[_ROW_SIZE], equations[_PEAK]
    _first_sizes(problem, reach, sizes)
    level, first_size, done, passes = _FIRST_LEVEL, 0.0, 0, 0
    for turn in range(_MOST_ROUNDS):
        _spread_sizes(problem, reach, sizes, row_sizes)
        cost_size = _cost_size(problem, sizes)
        first_size = cost_size if level == _FIRST_LEVEL else first_size
        _anchor(problem, v, multipliers, sizes, cost_size / level, terms)
        for i in range(count):
            equations[_DIAGONAL, i], equations[_CHANGE, i] = level * row_sizes[i] ** 2 / cost_size, 0.0
        wanted = max(1e-2 / level**2, 1e-14)
        miss, steps, more = _ascend(problem, terms, v, wanted, equations, work, derivatives, system)
        done, passes = done + steps, passes + more
        if not miss <= max(wanted, 1e-5) or passes > most_passes:
            break
        met = True
        for i in range(count):
            multipliers[i] += equations[_CHANGE, i]
            peaks[i] = max(min(peaks[i], first_size / row_sizes[i]), abs(multipliers[i]))
            met = met and abs(derivatives[count, i]) <= allowed_miss(row_sizes[i], tol / 10, feasibility)
        if met:
            cost, dual = _costs(problem, multipliers, peaks, v, work)
            if abs(cost - dual) <= allowed_gap(cost + constant, first_size, tol / 30):
                rounding = 1e-13 * (abs(constant) + abs(cost) + dot(row_sizes, peaks))
                return cost + constant, dual + constant - rounding, done
        if _observe(problem, v, sizes, turn):  # begin again, better scaled
            for j in range(len(v)):
                v[j] = 0.0
            for i in range(count):
                multipliers[i] = peaks[i] = 0.0
            level = _FIRST_LEVEL
        elif miss <= max(wanted, 1e-11):  # past that, a lower stiffness only magnifies rounding
            level *= _GROWTH
    return np.nan, np.nan, done
