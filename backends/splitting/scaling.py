"""Penalties and proximal weights from the sizes of the iterate, so that the user's units do not matter."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ocdsl.compiler.problem import Array

from .native import inner
from .riccati import Work
from .sets import Rows
from .stages import FIRST_ROW, LOWER, MATRIX, OFFSET, TEMPLATE, UPPER, VECTOR, WEIGHT, Stages
from .state import NEWTON, SWEEP
from .templates import KIND, SLOT

_SAMPLES = 64
_EQUALITY, _CONE = 1e5, 1e-6


class Scales(NamedTuple):
    """The first three have an entry for each column; the others for each slot."""

    sizes: Array
    seen: Array
    stiffness: Array
    """The least curvature that the cost gives to the column."""
    row_sizes: Array
    allowed: Array
    """The violation that counts as none."""
    boosts: Array
    """A factor on the penalty: large for an equality, which is always active, and small for a cone."""
    penalties: Array


@inner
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


@inner
def weigh(stages: Stages, scales: Scales, tol: float, feasibility: float) -> float:
    """Set the sizes of the rows, and return the size of the cost. A sample of the stages is enough."""
    lookup, matrices, vectors, sizes = stages.lookup, stages.matrices, stages.vectors, scales.sizes
    n, width, count, cost = stages.n, len(sizes), len(lookup) - 1, 0.0
    for slot in range(len(scales.row_sizes)):
        scales.row_sizes[slot], scales.boosts[slot] = 0.0, 1.0
    for a in range(width):
        scales.stiffness[a] = np.inf
    k = 0
    while k < count:
        template, matrix, vector, span = lookup[k, TEMPLATE], lookup[k, MATRIX], lookup[k, VECTOR], 1
        while span * _SAMPLES < count and k + span < count and lookup[k + span, TEMPLATE] == template:
            span += 1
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
        scales.allowed[slot] = max(min(10 * tol * size, feasibility / 20), 1e-14 * size)
    return cost if cost > 0 else 1.0


@inner
def set_weights(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """Set the penalties and the proximal weights. The distance between the sets is in the user's units."""
    for slot in range(len(stages.family)):
        boost, level = scales.boosts[slot], state.level
        if state.move == SWEEP:
            level *= max(boost, 1.0)
        elif state.move == NEWTON:
            level = max(level * min(boost, 1.0), 1.0)
        penalty = 1.0 if state.distance else level * state.cost_size / scales.row_sizes[slot] ** 2
        scales.penalties[slot] = penalty * stages.slot_share[slot]
    for i in range(len(rows.slot)):
        rows.penalty[i] = scales.penalties[rows.slot[i]]
    for j in range(len(scales.sizes)):
        unit = state.cost_size * stages.column_share[j] / scales.sizes[j] ** 2
        curved = not state.distance and scales.stiffness[j] > 1e-3 * unit
        work.damping[j] = unit * (1e-14 if curved else state.damping)
    state.stale = True
