"""The safeguard: Newton steps with the projections smoothed by a logarithmic barrier.

Where the cost has little curvature, as in bang-bang and minimum-fuel problems, the active set does not
settle. This is Mehrotra's predictor and corrector on the same rows and the same Riccati factorisation,
with Nesterov and Todd's scaling in the cones.

A finite side of an interval, at the distance a past its bound, has ``a + slack - overshoot = 0``. The
slack is complementary to the side's multiplier, and the overshoot to the weight that is `spare`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import reordered

from .sets import Rows

SLACK, PRICE, OVERSHOOT, SPARE, D_SLACK, D_PRICE, D_OVERSHOOT, PATH, SOFT_PATH, STIFFNESS, AIM, SOFT_AIM = (
    range(12)
)
"""The columns of `Interior.sides`. The two paths are the products at the first point."""
SIDE_COLUMNS = 12

POINT, DUAL, D_POINT, D_DUAL, TARGET, SCALED, FIRST, SECOND = range(8)
"""The rows of `Interior.cones`. The last three are scratch space."""
CONE_ROWS = 8
ETA, KAPPA, CONE_PATH = range(3)


class Interior(NamedTuple):
    sides: Array
    owners: Array
    """Each side's row, doubled, plus one for a lower side."""
    cones: Array
    """With a column for each row of the problem."""
    scalings: Array
    """For each cone, W is ETA times KAPPA along (1, normal), over KAPPA along (1, -normal), and ETA else."""


@reordered.inner
def _is_equality(rows: Rows, i: int) -> bool:
    return rows.weight[i] == np.inf and rows.above[i] == -rows.below[i]


@reordered.inner
def enter(
    rows: Rows, inside: Interior, row_sizes: Array, shares: Array, cost_size: float
) -> tuple[int, float]:
    """Choose the first point. Returns the number of sides, and the complementarity."""
    sides, cones, count, gap = inside.sides, inside.cones, 0, 0.0
    for i in range(len(rows.y)):
        size, worth, weight = row_sizes[rows.slot[i]], cost_size * shares[rows.slot[i]], rows.weight[i]
        rows.y[i] = 0.0
        for lower in range(2):
            past = rows.below[i] if lower else rows.above[i]
            if past == -np.inf or weight <= 0 or _is_equality(rows, i):
                continue
            if weight == np.inf:
                slack, overshoot = abs(past) + size, 0.0
                price = worth / slack
            else:
                slack, overshoot, price = max(-past, 0.0) + size, max(past, 0.0) + size, weight / 2
            inside.owners[count] = 2 * i + lower
            sides[count, SLACK], sides[count, PRICE], sides[count, PATH] = slack, price, slack * price
            sides[count, OVERSHOOT], sides[count, SPARE] = overshoot, weight - price
            sides[count, SOFT_PATH] = overshoot * price
            sides[count, D_SLACK] = sides[count, D_PRICE] = sides[count, D_OVERSHOOT] = 0.0
            count, gap = count + 1, gap + (slack + overshoot) * price
    for c in range(len(rows.cones)):
        first, norm = rows.cones[c, 0], 0.0
        for i in range(first + 1, rows.cones[c, 1]):
            cones[POINT, i], cones[DUAL, i], norm = 0.0, 0.0, norm + rows.value[i] ** 2
        worth = inside.scalings[c, CONE_PATH] = cost_size * shares[rows.slot[first]]
        cones[POINT, first] = abs(rows.value[first]) + np.sqrt(norm) + row_sizes[rows.slot[first]]
        cones[DUAL, first], gap = worth / cones[POINT, first], gap + worth
    return count, gap


@reordered.inner
def _lorentz(cones: Array, a: int, b: int, first: int, end: int) -> float:
    total = cones[a, first] * cones[b, first]
    for i in range(first + 1, end):
        total -= cones[a, i] * cones[b, i]
    return total


@reordered.inner
def _stretch(
    cones: Array,
    source: int,
    out: int,
    normal: Array,
    first: int,
    end: int,
    plus: float,
    minus: float,
    rest: float,
) -> None:
    """Apply the matrix with these eigenvalues along (1, normal), along (1, -normal), and across both."""
    head, along = cones[source, first], 0.0
    for i in range(first + 1, end):
        along += normal[i] * cones[source, i]
    up, down = plus * (head + along) / 2, minus * (head - along) / 2
    cones[out, first] = up + down
    for i in range(first + 1, end):
        cones[out, i] = rest * (cones[source, i] - along * normal[i]) + (up - down) * normal[i]


@reordered.inner
def _scale_cone(rows: Rows, inside: Interior, c: int) -> None:
    cones, first, end = inside.cones, rows.cones[c, 0], rows.cones[c, 1]
    point, dual = np.int64(POINT), np.int64(DUAL)
    s = np.sqrt(max(_lorentz(cones, point, point, first, end), 1e-17 * cones[POINT, first] ** 2))
    y = np.sqrt(max(_lorentz(cones, dual, dual, first, end), 1e-17 * cones[DUAL, first] ** 2))
    product, norm = cones[POINT, first] * cones[DUAL, first], 0.0
    for i in range(first + 1, end):
        rows.normal[i] = cones[POINT, i] / s - cones[DUAL, i] / y
        product, norm = product + cones[POINT, i] * cones[DUAL, i], norm + rows.normal[i] ** 2
    norm = np.sqrt(norm)
    tail = norm / np.sqrt(2 + 2 * max(product / (s * y), 1.0))
    eta, kappa, floor = np.sqrt(s / y), tail + np.sqrt(1 + tail**2), 1 / rows.penalty[first]
    inside.scalings[c, ETA], inside.scalings[c, KAPPA] = eta, kappa
    plus, minus, rest = (
        1 / ((eta * kappa) ** 2 + floor),
        1 / ((eta / kappa) ** 2 + floor),
        1 / (eta**2 + floor),
    )
    for i in range(first + 1, end):
        rows.normal[i], rows.curvature[i] = rows.normal[i] / norm if norm > 0 else 0.0, rest
    rows.curvature[first], rows.bend[first], rows.edge[first] = plus, plus - rest, (minus - plus) / 2


@reordered.inner
def _correct_cone(rows: Rows, inside: Interior, c: int, barrier: float) -> None:
    """The target W (v \\ (barrier - (W^-1 ds) o (W dy))), in the Jordan algebra of the cone, for v = W y."""
    cones, first, end = inside.cones, rows.cones[c, 0], rows.cones[c, 1]
    eta, kappa, scaled = inside.scalings[c, ETA], inside.scalings[c, KAPPA], np.int64(SCALED)
    for source, out, power in ((DUAL, SCALED, 1), (D_DUAL, FIRST, 1), (D_POINT, SECOND, -1)):
        e, k = (eta, kappa) if power > 0 else (1 / eta, 1 / kappa)
        _stretch(cones, source, out, rows.normal, first, end, e * k, e / k, e)
    head = barrier * inside.scalings[c, CONE_PATH] - cones[FIRST, first] * cones[SECOND, first]
    along = 0.0
    for i in range(first + 1, end):
        head -= cones[FIRST, i] * cones[SECOND, i]
        cones[TARGET, i] = -cones[FIRST, first] * cones[SECOND, i] - cones[SECOND, first] * cones[FIRST, i]
        along += cones[SCALED, i] * cones[TARGET, i]
    determinant = max(_lorentz(cones, scaled, scaled, first, end), 1e-17 * cones[SCALED, first] ** 2)
    cones[TARGET, first] = (cones[SCALED, first] * head - along) / determinant
    for i in range(first + 1, end):
        cones[TARGET, i] = (cones[TARGET, i] - cones[TARGET, first] * cones[SCALED, i]) / cones[SCALED, first]
    _stretch(
        cones, np.int64(TARGET), np.int64(TARGET), rows.normal, first, end, eta * kappa, eta / kappa, eta
    )


@reordered.inner
def _stiffen(rows: Rows, cones: Array, at: int, first: int, end: int) -> None:
    """Multiply by the derivative of a cone's multiplier, in place."""
    plus, rest = rows.curvature[first], rows.curvature[end - 1]
    _stretch(cones, at, at, rows.normal, first, end, plus, plus + 2 * rows.edge[first], rest)


@reordered.inner
def aim(rows: Rows, inside: Interior, count: int, barrier: float, correct: bool, distance: bool) -> None:
    """Set the trial multipliers of the predictor, with their derivatives, or those of the corrector."""
    sides = inside.sides
    for i in range(len(rows.y)):
        stiffness = rows.penalty[i] if _is_equality(rows, i) else 0.0
        rows.trial[i] = stiffness * rows.above[i] + (0.0 if distance else rows.y[i]) if stiffness > 0 else 0.0
        if not correct:
            rows.curvature[i] = stiffness
    for j in range(count):
        i, lower, price = inside.owners[j] >> 1, inside.owners[j] & 1, sides[j, PRICE]
        soft = sides[j, SPARE] < np.inf
        if correct:
            sides[j, AIM] = (barrier * sides[j, PATH] - sides[j, D_SLACK] * sides[j, D_PRICE]) / price
            if soft:
                wanted = barrier * sides[j, SOFT_PATH] + sides[j, D_OVERSHOOT] * sides[j, D_PRICE]
                sides[j, SOFT_AIM] = wanted / sides[j, SPARE]
        else:
            slack = sides[j, SLACK] + (price * sides[j, OVERSHOOT] / sides[j, SPARE] if soft else 0.0)
            sides[j, STIFFNESS] = price * rows.penalty[i] / (slack * rows.penalty[i] + price)
            sides[j, AIM] = sides[j, SOFT_AIM] = 0.0
            rows.curvature[i] += sides[j, STIFFNESS]
        past = (rows.below[i] if lower else rows.above[i]) - (price / rows.penalty[i] if distance else 0.0)
        sides[j, D_PRICE] = sides[j, STIFFNESS] * (past + sides[j, AIM] - sides[j, SOFT_AIM])
        rows.trial[i] += (1 - 2 * lower) * (price + sides[j, D_PRICE])
    for c in range(len(rows.cones)):
        cones, first, end = inside.cones, rows.cones[c, 0], rows.cones[c, 1]
        if correct:
            _correct_cone(rows, inside, c, barrier)
        else:
            _scale_cone(rows, inside, c)
        for i in range(first, end):
            cones[D_DUAL, i] = (cones[TARGET, i] if correct else 0.0) - rows.value[i]
            cones[D_DUAL, i] -= cones[DUAL, i] / rows.penalty[i] if distance else 0.0
        _stiffen(rows, cones, np.int64(D_DUAL), first, end)
        for i in range(first, end):
            rows.trial[i] = -cones[DUAL, i] - cones[D_DUAL, i]


@reordered.inner
def follow(rows: Rows, inside: Interior, count: int, distance: bool) -> tuple[float, float, float, float]:
    """Complete the step. Returns one over the longest length that stays inside, and the three coefficients
    of the complementarity as a polynomial in the length."""
    sides, cones, steepest, constant, linear, square = inside.sides, inside.cones, 0.0, 0.0, 0.0, 0.0
    for j in range(count):
        i, sign = inside.owners[j] >> 1, 1 - 2 * (inside.owners[j] & 1)
        slack, price = sides[j, SLACK], sides[j, PRICE]
        d_price = sides[j, D_PRICE] + sides[j, STIFFNESS] * sign * rows.change[i]
        ratio = d_price / price
        d_slack = sides[j, AIM] - slack - slack * ratio
        sides[j, D_PRICE], sides[j, D_SLACK] = d_price, d_slack
        steepest = max(steepest, -ratio, -d_slack / slack)
        constant, linear = constant + slack * price, linear + slack * d_price + price * d_slack
        square += d_slack * d_price
        if sides[j, SPARE] < np.inf:
            over, spare = sides[j, OVERSHOOT], sides[j, SPARE]
            ratio = d_price / spare
            d_over = sides[j, D_OVERSHOOT] = sides[j, SOFT_AIM] - over + over * ratio
            steepest = max(steepest, ratio, -d_over / over)
            constant, linear = constant + over * spare, linear + spare * d_over - over * d_price
            square -= d_over * d_price
    for c in range(len(rows.cones)):
        first, end = rows.cones[c, 0], rows.cones[c, 1]
        for i in range(first, end):
            cones[FIRST, i] = rows.change[i]
        _stiffen(rows, cones, np.int64(FIRST), first, end)
        for i in range(first, end):
            cones[D_DUAL, i] -= cones[FIRST, i]
            give = (cones[D_DUAL, i] + (cones[DUAL, i] if distance else 0.0)) / rows.penalty[i]
            cones[D_POINT, i] = rows.value[i] + rows.change[i] + give - cones[POINT, i]
            constant += cones[POINT, i] * cones[DUAL, i]
            linear += cones[POINT, i] * cones[D_DUAL, i] + cones[DUAL, i] * cones[D_POINT, i]
            square += cones[D_POINT, i] * cones[D_DUAL, i]
        for at in range(POINT, DUAL + 1):  # the larger root of c w^2 + 2 b w + a, for w = 1 / length
            a, b = _lorentz(cones, at + 2, at + 2, first, end), _lorentz(cones, at, at + 2, first, end)
            here = max(_lorentz(cones, at, at, first, end), 1e-17 * cones[at, first] ** 2)
            root = np.sqrt(max(b * b - a * here, 0.0))
            steepest = max(steepest, (root - b) / here if b <= 0 else -a / (root + b))
    return steepest, constant, linear, square


@reordered.inner
def shorten(rows: Rows, inside: Interior, count: int, factor: float) -> None:
    """Weigh the corrector's second-order term, which misleads when the predictor was cut very short."""
    for j in range(count):
        inside.sides[j, D_PRICE] *= factor
    for c in range(len(rows.cones)):
        for i in range(rows.cones[c, 0], rows.cones[c, 1]):
            inside.cones[D_DUAL, i] *= factor


@reordered.inner
def advance(rows: Rows, inside: Interior, count: int, length: float) -> None:
    """Take the step, and gather each row's multiplier in y."""
    sides, cones = inside.sides, inside.cones
    for i in range(len(rows.y)):
        full = rows.trial[i] + rows.penalty[i] * rows.change[i]
        rows.y[i] = rows.y[i] + length * (full - rows.y[i]) if _is_equality(rows, i) else 0.0
    for j in range(count):
        sides[j, SLACK] += length * sides[j, D_SLACK]
        sides[j, PRICE] += length * sides[j, D_PRICE]
        sides[j, OVERSHOOT] += length * sides[j, D_OVERSHOOT]
        sides[j, SPARE] -= length * sides[j, D_PRICE]
        rows.y[inside.owners[j] >> 1] += (1 - 2 * (inside.owners[j] & 1)) * sides[j, PRICE]
    for c in range(len(rows.cones)):
        for i in range(rows.cones[c, 0], rows.cones[c, 1]):
            cones[POINT, i] += length * cones[D_POINT, i]
            cones[DUAL, i] += length * cones[D_DUAL, i]
            rows.y[i] = -cones[DUAL, i]
