"""The projections onto intervals and cones, and their derivatives.

For rows r with multipliers y and penalty sigma, everything follows from the trial multiplier
``sigma * (v - prox(v))`` at v = r + y / sigma, which is the gradient of the augmented Lagrangian.
"""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.compiling import cold, hot
from ocdsl.backends.splitting.workspace import KIND, LOWER, OFFSET, SIZE, SLOT, UPPER, WEIGHT, Rows, Stages

from .riccati import place


@cold
def load(stages: Stages, rows: Rows, z: Array) -> None:
    """Evaluate the rows at z."""
    lookup, matrices, vectors, spans = stages.lookup, stages.matrices, stages.vectors, stages.spans
    skip, cone = stages.n + z.shape[1], 0
    for k in range(len(z)):
        template, matrix, vector, first, count = place(lookup, k)
        for r in range(count):
            i, at = first + r, skip + 1 + 4 * r
            value = vectors[vector, at + OFFSET]
            for j in range(spans[template, skip + r, 0], spans[template, skip + r, 1]):
                value += matrices[matrix, skip + r, j] * z[k, j]
            rows.weight[i], rows.slot[i] = vectors[vector, at + WEIGHT], stages.rows[template, r, SLOT]
            if stages.rows[template, r, KIND] != 0:
                rows.above[i], rows.below[i], rows.value[i] = -np.inf, -np.inf, value
                if stages.rows[template, r, SIZE] > 0:
                    rows.cones[cone, 0], rows.cones[cone, 1] = i, i + stages.rows[template, r, SIZE]
                    cone += 1
            else:
                rows.above[i] = value - vectors[vector, at + UPPER]
                rows.below[i] = vectors[vector, at + LOWER] - value


@hot
def project(rows: Rows, keep_active: bool) -> tuple[int, int]:
    """Set the trial multipliers and their derivatives. With `keep_active`, y alone says what is active.

    Returns the last row whose derivative changed, and how many sets became active or ceased to be.
    """
    above, below, penalty, y, weights = rows.above, rows.below, rows.penalty, rows.y, rows.weight
    trial, curvatures, last, switched = rows.trial, rows.curvature, -1, 0
    for i in range(len(y)):
        if above[i] == -np.inf and below[i] == -np.inf:
            trial[i] = 0.0
            continue
        high, low, weight = y[i] + penalty[i] * above[i], y[i] - penalty[i] * below[i], weights[i]
        value = min(max(max(high, 0.0) + min(low, 0.0), -weight), weight)
        active = (high >= 0 or low <= 0) and abs(value) < weight
        if keep_active:
            active = (y[i] != 0 or above[i] == -below[i]) and abs(y[i]) < weight * (1 - 1e-9)
            value = (high if y[i] > 0 else low) if active else y[i]
        elif not active and curvatures[i] == 0 and value * trial[i] < 0:
            switched += 1  # it crossed a kink in one step
        trial[i], curvature = value, penalty[i] if active else 0.0
        if curvature != curvatures[i]:
            switched += active != (curvatures[i] > 0)
            curvatures[i], last = curvature, i
    for c in range(len(rows.cones)):
        first, end = rows.cones[c, 0], rows.cones[c, 1]
        sigma, norm = penalty[first], 0.0
        for i in range(first + 1, end):
            trial[i] = y[i] + sigma * rows.value[i]
            norm += trial[i] ** 2
        head, norm = y[first] + sigma * rows.value[first], np.sqrt(norm)
        curved, apex = norm > abs(head), 1.0 if norm <= -head else 0.0
        factor = (norm - head) / (2 * norm) if curved else apex
        switched += curved != (rows.edge[first] != 0) or sigma * apex != curvatures[first]
        if curved or rows.edge[first] != 0 or sigma * apex != curvatures[first]:
            last = max(last, end - 1)
        for i in range(first + 1, end):
            rows.normal[i] = trial[i] / norm if curved else 0.0
            trial[i], curvatures[i] = factor * trial[i], sigma * factor
        trial[first], curvatures[first] = (head - norm) / 2 if curved else apex * head, sigma * apex
        rows.bend[first], rows.edge[first] = sigma * (apex - factor), sigma / 2 if curved else 0.0
    return last, switched


@hot
def accept_trial(rows: Rows) -> None:
    for i in range(len(rows.y)):
        rows.apart[i], rows.y[i] = rows.trial[i] - rows.y[i], rows.trial[i]


@cold
def round_multipliers(rows: Rows, level: float) -> None:
    """After barrier steps, send the multipliers of the inactive intervals to their limits."""
    for i in range(len(rows.y)):
        unit, y = rows.penalty[i] / level, rows.y[i]
        rounded = max(y + unit * rows.above[i], 0.0) + min(y - unit * rows.below[i], 0.0)
        rows.y[i] = min(max(rounded, -rows.weight[i]), rows.weight[i])


@cold
def measure(rows: Rows, y: Array, allowed: Array) -> tuple[float, float, float, float]:
    """The rows' cost, their part of the Lagrangian, the gap between the two, and the worst ratio of a
    violation to what its slot is `allowed`."""
    cost = lagrangian = gap = excess = 0.0
    for i in range(len(y)):
        distance = max(rows.above[i], rows.below[i])
        if distance > -np.inf:
            paid = 0.0
            priced = y[i] * rows.above[i] if y[i] > 0 else -y[i] * rows.below[i] if y[i] < 0 else 0.0
            if distance > 0 and rows.weight[i] == np.inf:
                excess = max(excess, distance / allowed[rows.slot[i]])
            elif distance > 0:
                paid = rows.weight[i] * distance
            cost, lagrangian, gap = cost + paid, lagrangian + priced, gap + abs(paid - priced)
    for c in range(len(rows.cones)):
        first, norm = rows.cones[c, 0], 0.0
        priced = y[first] * rows.value[first]
        for i in range(first + 1, rows.cones[c, 1]):
            norm, priced = norm + rows.value[i] ** 2, priced + y[i] * rows.value[i]
        distance = np.sqrt(norm) - rows.value[first]
        excess = max(excess, distance / allowed[rows.slot[first]])
        lagrangian, gap = lagrangian + priced, gap + abs(priced)
    return cost, lagrangian, gap, excess
