"""Penalties and proximal weights from the sizes of the iterate, so that the user's units do not matter."""

from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.projection.riccati import alike, place

from .compiling import cold, hot, inlined
from .workspace import (
    DOUGLAS_RACHFORD,
    KIND,
    LOWER,
    NEWTON,
    OFFSET,
    SLOT,
    UPPER,
    WEIGHT,
    Rows,
    Scales,
    Stages,
    Work,
)

_SAMPLES = 32  # of the stages; sizes need only be right within a factor of ten
_EQUALITY = 1e5  # an equality is always active, so a sweep can hold it firmly
_CONE = 1e-6  # a cone's projection bends, so a Newton step may lean on it far less


@inlined
def allowed_miss(size: float, tol: float, feasibility: float) -> float:
    """The violation that counts as none, in a row of this size."""
    return max(min(10 * tol * size, feasibility / 20), 1e-14 * size)


@cold
def allowed_gap(cost: float, terms: float, tol: float) -> float:
    """A gap is relative to the cost; a cost that vanishes is measured against the size of its terms."""
    return tol * max(abs(cost), (1e-3 if abs(cost) < 1e-9 * terms else 1e-5) * terms)


@hot
def observe(stages: Stages, z: Array, scales: Scales, shrink: float) -> None:
    """Let the sizes follow z. One falls at most by the factor `shrink`, and not at all if z is zero."""
    sizes, seen, groups = scales.sizes, scales.seen, stages.column_group
    for j in range(len(seen)):
        seen[j] = 0.0
    for k in range(len(z)):
        for j in range(len(sizes)):
            seen[j] = max(seen[j], abs(z[k, j]))
    for j in range(len(sizes)):
        seen[groups[j]] = max(seen[groups[j]], seen[j])
    for j in range(len(sizes)):
        if seen[groups[j]] > 1e-12 * sizes[j]:
            sizes[j] = max(seen[groups[j]], shrink * sizes[j])
        sizes[j] = max(sizes[j], scales.floors[j])


@cold
def weigh(stages: Stages, scales: Scales, tol: float, feasibility: float) -> float:
    """Set the sizes of the rows, and return the size of the cost. A sample of the stages is enough."""
    lookup, matrices, vectors, spans = stages.lookup, stages.matrices, stages.vectors, stages.spans
    n, sizes, width, count, cost = stages.n, scales.sizes, len(scales.sizes), len(lookup) - 1, 0.0
    for slot in range(len(scales.row_sizes)):
        scales.row_sizes[slot], scales.boosts[slot] = 0.0, 1.0
    for a in range(width):
        scales.stiffness[a] = np.inf
    k = np.int64(0)
    while k < count:
        template, matrix, vector, _, rows = place(lookup, k)
        span = alike(stages, k, np.int64(_SAMPLES))
        for a in range(width):
            gradient = abs(vectors[vector, n + a]) + sizes[a] * abs(matrices[matrix, n + a, a])
            cost += span * sizes[a] * gradient
            if k + 1 < count or count == 1:
                scales.stiffness[a] = min(scales.stiffness[a], matrices[matrix, n + a, a])
        for r in range(rows):
            at, family, size = n + width + 1 + 4 * r, stages.family[stages.rows[template, r, SLOT]], 0.0
            for a in range(spans[template, n + width + r, 0], spans[template, n + width + r, 1]):
                size += abs(matrices[matrix, n + width + r, a]) * sizes[a]
            if vectors[vector, at + WEIGHT] < np.inf:
                size = max(size, abs(vectors[vector, at + OFFSET]))
                cost += span * size * vectors[vector, at + WEIGHT]
            elif vectors[vector, at + LOWER] == vectors[vector, at + UPPER]:
                scales.boosts[family] = _CONE if stages.rows[template, r, KIND] != 0 else _EQUALITY
            scales.row_sizes[family] = max(scales.row_sizes[family], size)
        k += span
    for slot in range(len(stages.family)):
        family = stages.family[slot]
        size = scales.row_sizes[family] if scales.row_sizes[family] > 0 else 1.0
        scales.row_sizes[slot], scales.boosts[slot] = size, scales.boosts[family]
        scales.allowed[slot] = allowed_miss(size, tol, feasibility)
    return cost if cost > 0 else 1.0


@cold
def is_curved(stages: Stages, rows: Rows, scales: Scales, cost_size: float) -> bool:
    """Whether the sets are polyhedra and the cost bends in every control, which suits Newton's method."""
    for j in range(stages.n, len(scales.sizes)):
        if not scales.stiffness[j] > 1e-7 * cost_size * stages.column_share[j] / scales.sizes[j] ** 2:
            return False
    return len(rows.cones) == 0


@cold
def set_weights(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """Set the penalties and the proximal weights."""
    for slot in range(len(stages.family)):
        boost, level = scales.boosts[slot], state.level
        if state.algorithm == DOUGLAS_RACHFORD:
            level *= max(boost, 1.0)
        elif state.algorithm == NEWTON:
            level = max(level * min(boost, 1.0), 1.0)
        penalty = level * state.cost_size / scales.row_sizes[slot] ** 2
        if state.distance and state.age > 0:
            continue  # it must stay one problem while the sizes grow
        if state.distance:
            penalty = 1 / scales.row_sizes[slot] ** 2 if state.relative else 1.0
        scales.penalties[slot] = penalty * stages.slot_share[slot]
    for i in range(len(rows.slot)):
        rows.penalty[i] = scales.penalties[rows.slot[i]]
    for j in range(len(scales.sizes)):
        unit = state.cost_size * stages.column_share[j] / scales.sizes[j] ** 2
        curved = not state.distance and scales.stiffness[j] > 1e-3 * unit
        work.damping[j] = unit * (1e-14 if curved else state.damping)
    state.stale = True
