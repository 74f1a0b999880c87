"""The primal-dual steps of the intervals.

A finite side, at the distance a past its bound, has ``a + slack - elastic = 0``. The slack is complementary
to the side's multiplier. A row that the cost only weighs may be violated by the elastic variable, which is
complementary to the weight less the multiplier.
"""

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.compiling import cold, hot, inlined
from ocdsl.backends.splitting.workspace import Rows
from ocdsl.numerics.native.structs import Struct


@dataclass(eq=False)
class Sides(Struct):
    """An entry for each finite side. `d_` marks a step."""

    slack: Array
    multiplier: Array
    elastic: Array
    elastic_multiplier: Array
    d_slack: Array
    d_multiplier: Array
    d_elastic: Array
    first_product: Array
    elastic_first_product: Array
    """The complementary products at the first point. The central path keeps their proportions."""
    scaling: Array
    """The derivative of the multiplier by the row, once the slack is eliminated."""
    target: Array
    elastic_target: Array
    """The corrector's aim for a product, over the multiplier."""
    owner: Array
    """The side's row, doubled, plus one for a lower side."""


@inlined
def _is_equality(rows: Rows, i: int) -> bool:
    return rows.weight[i] == np.inf and rows.above[i] == -rows.below[i]


@cold
def start(rows: Rows, sides: Sides, sizes: Array, shares: Array, cost_size: float) -> tuple[int, float]:
    """Choose the first point. Returns the number of sides, and the complementarity."""
    j, gap = 0, 0.0
    for i in range(len(rows.y)):
        size, product, weight = sizes[rows.slot[i]], cost_size * shares[rows.slot[i]], rows.weight[i]
        rows.y[i] = 0.0
        for lower in range(2):
            past = rows.below[i] if lower else rows.above[i]
            if past == -np.inf or weight <= 0 or _is_equality(rows, i):
                continue
            if weight == np.inf:
                slack, elastic, multiplier = abs(past) + size, 0.0, product / (abs(past) + size)
            else:
                slack, elastic, multiplier = max(-past, 0.0) + size, max(past, 0.0) + size, weight / 2
            sides.owner[j], sides.slack[j], sides.multiplier[j] = 2 * i + lower, slack, multiplier
            sides.elastic[j], sides.elastic_multiplier[j] = elastic, weight - multiplier
            sides.first_product[j], sides.elastic_first_product[j] = slack * multiplier, elastic * multiplier
            sides.d_slack[j] = sides.d_multiplier[j] = sides.d_elastic[j] = 0.0
            j, gap = j + 1, gap + (slack + elastic) * multiplier
    return j, gap


@hot
def aim(rows: Rows, sides: Sides, count: int, barrier: float, correct: bool, distance: bool) -> None:
    """Set the trial multipliers of the predictor, with their derivatives, or those of the corrector."""
    for i in range(len(rows.y)):
        penalty = rows.penalty[i] if _is_equality(rows, i) else 0.0
        rows.trial[i] = penalty * rows.above[i] + (0.0 if distance else rows.y[i]) if penalty > 0 else 0.0
        if not correct:
            rows.curvature[i] = penalty
    for j in range(count):
        i, lower, y, spare = (
            sides.owner[j] >> 1,
            sides.owner[j] & 1,
            sides.multiplier[j],
            sides.elastic_multiplier[j],
        )
        if correct:
            dy = sides.d_multiplier[j]
            sides.target[j] = (barrier * sides.first_product[j] - sides.d_slack[j] * dy) / y
            if spare < np.inf:
                sides.elastic_target[j] = (
                    barrier * sides.elastic_first_product[j] + sides.d_elastic[j] * dy
                ) / spare
        else:
            slack = sides.slack[j] + (y * sides.elastic[j] / spare if spare < np.inf else 0.0)
            sides.scaling[j] = y * rows.penalty[i] / (slack * rows.penalty[i] + y)
            sides.target[j] = sides.elastic_target[j] = 0.0
            rows.curvature[i] += sides.scaling[j]
        past = (rows.below[i] if lower else rows.above[i]) - (y / rows.penalty[i] if distance else 0.0)
        sides.d_multiplier[j] = sides.scaling[j] * (past + sides.target[j] - sides.elastic_target[j])
        rows.trial[i] += (1 - 2 * lower) * (y + sides.d_multiplier[j])


@hot
def complete(rows: Rows, sides: Sides, count: int) -> tuple[float, float, float, float]:
    """Complete the step. Returns one over the longest length that stays inside, and the three coefficients
    of the complementarity as a polynomial in the length."""
    steepest = constant = linear = square = 0.0
    for j in range(count):
        i, sign, s, y = sides.owner[j] >> 1, 1 - 2 * (sides.owner[j] & 1), sides.slack[j], sides.multiplier[j]
        dy = sides.d_multiplier[j] = sides.d_multiplier[j] + sides.scaling[j] * sign * rows.change[i]
        ds = sides.d_slack[j] = sides.target[j] - s - s * (dy / y)
        steepest = max(steepest, -(dy / y), -ds / s)
        constant, linear, square = constant + s * y, linear + s * dy + y * ds, square + ds * dy
        if sides.elastic_multiplier[j] < np.inf:
            e, spare = sides.elastic[j], sides.elastic_multiplier[j]
            de = sides.d_elastic[j] = sides.elastic_target[j] - e + e * (dy / spare)
            steepest = max(steepest, dy / spare, -de / e)
            constant, linear, square = constant + e * spare, linear + spare * de - e * dy, square - de * dy
    return steepest, constant, linear, square


@hot
def advance(rows: Rows, sides: Sides, count: int, length: float) -> None:
    """Take the step, and gather each row's multiplier in y."""
    for i in range(len(rows.y)):
        full = rows.trial[i] + rows.penalty[i] * rows.change[i]
        rows.y[i] = rows.y[i] + length * (full - rows.y[i]) if _is_equality(rows, i) else 0.0
    for j in range(count):
        sides.slack[j] += length * sides.d_slack[j]
        sides.multiplier[j] += length * sides.d_multiplier[j]
        sides.elastic[j] += length * sides.d_elastic[j]
        sides.elastic_multiplier[j] -= length * sides.d_multiplier[j]
        rows.y[sides.owner[j] >> 1] += (1 - 2 * (sides.owner[j] & 1)) * sides.multiplier[j]
