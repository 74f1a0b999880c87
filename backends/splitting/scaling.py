"""Penalties and proximal weights from the sizes of the iterate, so that the user's units do not matter."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import reordered

from .riccati import Work, alike
from .sets import Rows
from .stages import FIRST_ROW, LOWER, MATRIX, OFFSET, TEMPLATE, UPPER, VECTOR, WEIGHT, Stages
from .state import NEWTON, SWEEP
from .templates import KIND, SLOT

_SAMPLES = 32
_EQUALITY, _CONE = 1e5, 1e-6


class Scales(NamedTuple):
    """The first five have an entry for each column, and the next four for each slot."""

    sizes: Array
    floors: Array
    """The least that a size may be."""
    seen: Array
    stiffness: Array
    """The least curvature that the cost gives to the column."""
    terms: Array
    """The size of what adds up to the slope of the Lagrangian."""
    row_sizes: Array
    allowed: Array
    """The violation that counts as none."""
    boosts: Array
    """A factor on the penalty: large for an equality, which is always active, and small for a cone."""
    penalties: Array
    hints: Array
    """Scratch space for `guess_sizes`."""


@reordered.inner
def allowed_miss(size: float, tol: float, feasibility: float) -> float:
    """The violation that counts as none, in a row of this size."""
    return max(min(10 * tol * size, feasibility / 20), 1e-14 * size)


@reordered.inner
def allowed_gap(cost: float, terms: float, tol: float) -> float:
    """A gap is relative to the cost; a cost that vanishes is measured against the size of its terms."""
    return tol * max(abs(cost), (1e-3 if abs(cost) < 1e-9 * terms else 1e-5) * terms)


@reordered.inner
def observe(stages: Stages, z: Array, scales: Scales, shrink: float) -> None:
    """Let the sizes follow z. One falls at most by the factor `shrink`, and not at all if z is zero."""
    sizes, seen = scales.sizes, scales.seen
    for j in range(len(seen)):
        seen[j] = 0.0
    for k in range(len(z)):
        for j in range(len(sizes)):
            seen[j] = max(seen[j], abs(z[k, j]))
    for j, group in enumerate(stages.column_group):
        seen[group] = max(seen[group], seen[j])
    for j, group in enumerate(stages.column_group):
        if seen[group] > 1e-12 * sizes[j]:
            sizes[j] = max(seen[group], shrink * sizes[j])
        sizes[j] = max(sizes[j], scales.floors[j])


@reordered.inner
def weigh(stages: Stages, scales: Scales, tol: float, feasibility: float) -> float:
    """Set the sizes of the rows, and return the size of the cost. A sample of the stages is enough."""
    lookup, matrices, vectors, sizes = stages.lookup, stages.matrices, stages.vectors, scales.sizes
    n, width, count, cost = stages.n, len(sizes), len(lookup) - 1, 0.0
    for slot in range(len(scales.row_sizes)):
        scales.row_sizes[slot], scales.boosts[slot] = 0.0, 1.0
    for a in range(width):
        scales.stiffness[a] = np.inf
    k = np.int64(0)
    while k < count:
        template, matrix, vector = lookup[k, TEMPLATE], lookup[k, MATRIX], lookup[k, VECTOR]
        span = alike(stages, k, np.int64(_SAMPLES))
        for a in range(width):
            cost += (
                span * sizes[a] * (abs(vectors[vector, n + a]) + sizes[a] * abs(matrices[matrix, n + a, a]))
            )
            if k + 1 < count or count == 1:
                scales.stiffness[a] = min(scales.stiffness[a], matrices[matrix, n + a, a])
        for r in range(lookup[k + 1, FIRST_ROW] - lookup[k, FIRST_ROW]):
            at, family, size = n + width + 1 + 4 * r, stages.family[stages.rows[template, r, SLOT]], 0.0
            for a in range(
                stages.spans[template, n + width + r, 0], stages.spans[template, n + width + r, 1]
            ):
                size += abs(matrices[matrix, n + width + r, a]) * sizes[a]
            if vectors[vector, at + WEIGHT] < np.inf:
                size = max(size, abs(vectors[vector, at + OFFSET]))
                cost += span * size * vectors[vector, at + WEIGHT]
            elif vectors[vector, at + LOWER] == vectors[vector, at + UPPER]:
                scales.boosts[family] = _CONE if stages.rows[template, r, KIND] != 0 else _EQUALITY
            scales.row_sizes[family] = max(scales.row_sizes[family], size)
        k += span
    for slot, family in enumerate(stages.family):
        size = scales.row_sizes[family] if scales.row_sizes[family] > 0 else 1.0
        scales.row_sizes[slot], scales.boosts[slot] = size, scales.boosts[family]
        scales.allowed[slot] = allowed_miss(size, tol, feasibility)
    return cost if cost > 0 else 1.0


@reordered.inner
def is_curved(stages: Stages, rows: Rows, scales: Scales, cost_size: float) -> bool:
    """Whether the sets are polyhedra and the cost bends in every control, which suits Newton's method."""
    for j in range(stages.n, len(scales.sizes)):
        if not scales.stiffness[j] > 1e-7 * cost_size * stages.column_share[j] / scales.sizes[j] ** 2:
            return False
    return len(rows.cones) == 0


@reordered.inner
def set_weights(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """Set the penalties and the proximal weights."""
    for slot in range(len(stages.family)):
        boost, level = scales.boosts[slot], state.level
        if state.move == SWEEP:
            level *= max(boost, 1.0)
        elif state.move == NEWTON:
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
