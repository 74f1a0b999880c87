"""Minimising a quadratic over the dynamics: a Riccati factorisation, and the two sweeps that use it.

The cost to go P is built backwards and the controls are eliminated one by one, so the forward sweep runs
in closed loop. That is what keeps it accurate on unstable systems over long horizons.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocdsl.compiler.problem import Array

from .native import inner, kernel
from .sets import Rows
from .stages import FIRST_ROW, MATRIX, TEMPLATE, VECTOR, Stages
from .templates import SIZE

_BLAS_STATES = 6
_PIVOT_FLOOR = 1e-14


class Work(NamedTuple):
    """The iterate and the factorisation, one row a stage."""

    z: Array
    damping: Array
    """The weight of a proximal term for each column, which keeps the pivots positive."""
    step: Array
    costate: Array
    to_go: Array
    """The Hessian of the cost to go."""
    pivots: Array
    """For each control, the row that eliminated it, divided by the pivot, and then one over the pivot."""
    start_pivots: Array
    """The same for the free components of the first state."""
    square: Array
    product: Array
    vectors: Array
    """Scratch space, like the two before."""


@kernel
def _congruence(to_go: Array, dynamics: Array, product: Array, out: Array) -> None:
    np.dot(to_go, dynamics, product)
    np.dot(dynamics.T, product, out)


@inner
def _eliminate(q: Array, size: int, keep: int, floors: Array, pivots: Array, k: int) -> None:
    """Reduce the lower triangle of q to its Schur complement on the first `keep` variables."""
    for j in range(size - 1, keep - 1, -1):
        inverse = 1 / max(q[j, j], floors[j])
        pivots[k, j - keep, j] = inverse
        for a in range(j):
            factor = pivots[k, j - keep, a] = q[j, a] * inverse
            if factor != 0:
                for b in range(a + 1):
                    q[a, b] -= factor * q[j, b]


@inner
def _add_block(stages: Stages, rows: Rows, k: int, r: int, q: Array, along: Array) -> None:
    """Add the terms of rank one of the cone that starts at row r of stage k."""
    template, matrix, first = (
        stages.lookup[k, TEMPLATE],
        stages.lookup[k, MATRIX],
        stages.lookup[k, FIRST_ROW],
    )
    width, skip = len(q), stages.n + len(q)
    for a in range(width):
        along[a] = 0.0
        for i in range(r, r + stages.rows[template, r, SIZE]):
            along[a] += rows.normal[first + i] * stages.matrices[matrix, skip + i, a]
    bend, edge, head = rows.bend[first + r], rows.edge[first + r], skip + r
    for a in range(width):
        tilted = edge * (along[a] - stages.matrices[matrix, head, a])
        for b in range(a + 1):
            q[a, b] += bend * along[a] * along[b] + tilted * (along[b] - stages.matrices[matrix, head, b])


@inner
def factorise(stages: Stages, work: Work, rows: Rows, objective: float, last: int) -> None:
    """Factorise stages 0 to `last`; the later ones have not changed."""
    lookup, matrices, spans, to_go, damping = (
        stages.lookup,
        stages.matrices,
        stages.spans,
        work.to_go,
        work.damping,
    )
    n, (count, width), curvatures = stages.n, work.z.shape, rows.curvature
    q, product, floors = work.square, work.product, work.vectors[0]
    for k in range(last, -1, -1):
        template, matrix, first = lookup[k, TEMPLATE], lookup[k, MATRIX], lookup[k, FIRST_ROW]
        if k + 1 < count and n >= _BLAS_STATES:
            _congruence(to_go[k + 1], matrices[matrix, :n], product, q)
        else:
            for a in range(width):
                for b in range(a + 1):
                    q[a, b] = 0.0
            for i in range(n if k + 1 < count else 0):
                for a in range(width):
                    total = 0.0
                    for j in range(n):
                        total += to_go[k + 1, i, j] * matrices[matrix, j, a]
                    for b in range(a + 1):
                        q[a, b] += total * matrices[matrix, i, b]
        for a in range(width):
            for b in range(spans[template, n + a, 0], min(spans[template, n + a, 1], a + 1)):
                q[a, b] += objective * matrices[matrix, n + a, b]
        for r in range(lookup[k + 1, FIRST_ROW] - first):
            curvature = curvatures[first + r]
            if curvature != 0:
                form = n + width + r
                for a in range(spans[template, form, 0], spans[template, form, 1]):
                    scaled = curvature * matrices[matrix, form, a]
                    for b in range(spans[template, form, 0], a + 1):
                        q[a, b] += scaled * matrices[matrix, form, b]
            if stages.rows[template, r, SIZE] > 0 and rows.edge[first + r] != 0:
                _add_block(stages, rows, k, r, q, floors)
        for a in range(n, width):
            floors[a] = max(damping[a], _PIVOT_FLOOR * abs(q[a, a]))
            q[a, a] += damping[a]
        _eliminate(q, width, n, floors, work.pivots, k)
        for a in range(n):
            for b in range(a + 1):
                to_go[k, a, b] = to_go[k, b, a] = q[a, b]
    free = stages.free
    for a in range(len(free)):
        for b in range(a + 1):
            q[a, b] = to_go[0, free[a], free[b]]
        floors[a] = max(damping[free[a]], _PIVOT_FLOOR * abs(q[a, a]))
        q[a, a] += damping[free[a]]
    _eliminate(q, len(free), np.int64(0), floors, work.start_pivots, np.int64(0))


@inner
def _defect(stages: Stages, z: Array, k: int, i: int) -> float:
    total = stages.vectors[stages.lookup[k, VECTOR], i] - z[k + 1, i]
    for j in range(z.shape[1]):
        total += stages.matrices[stages.lookup[k, MATRIX], i, j] * z[k, j]
    return total


@inner
def sweep_back(stages: Stages, work: Work, y: Array, objective: float, defects: bool, sizes: Array) -> float:
    """The costates and the open-loop part of the step, for the Lagrangian with the multipliers y.

    `defects` says that z is not yet on the dynamics. Returns the dual residual, weighted with the sizes of
    the variables.
    """
    lookup, matrices, vectors, spans = stages.lookup, stages.matrices, stages.vectors, stages.spans
    z, costate, pivots, step = work.z, work.costate, work.pivots, work.step
    n, (count, width) = stages.n, z.shape
    q, ahead, residual = work.vectors[0], work.vectors[1], 0.0
    for i in range(n):
        ahead[i] = 0.0
    for k in range(count - 1, -1, -1):
        template, matrix, vector, first = (
            lookup[k, TEMPLATE],
            lookup[k, MATRIX],
            lookup[k, VECTOR],
            lookup[k, FIRST_ROW],
        )
        if defects and k + 1 < count:
            for i in range(n):
                defect = step[k + 1, i] = _defect(stages, z, k, i)
                for a in range(n):
                    ahead[a] += work.to_go[k + 1, i, a] * defect
        for a in range(width):
            total = vectors[vector, n + a]
            for b in range(spans[template, n + a, 0], spans[template, n + a, 1]):
                total += matrices[matrix, n + a, b] * z[k, b]
            total *= objective
            for i in range(n):
                total += ahead[i] * matrices[matrix, i, a]
            q[a] = total
        for r in range(lookup[k + 1, FIRST_ROW] - first):
            multiplier = y[first + r]
            if multiplier != 0:
                form = n + width + r
                for a in range(spans[template, form, 0], spans[template, form, 1]):
                    q[a] += multiplier * matrices[matrix, form, a]
        for j in range(width - 1, n - 1, -1):
            total = q[j]
            step[k, j] = -total * pivots[k, j - n, j]
            residual += abs(total) * sizes[j]
            for a in range(j):
                q[a] -= total * pivots[k, j - n, a]
        for a in range(n):
            costate[k, a] = ahead[a] = q[a]

    free, start_pivots = stages.free, work.start_pivots
    for a in range(n):
        step[0, a] = stages.start[a] - z[0, a] if defects else 0.0
    for a in free:
        step[0, a] = 0.0
    for j, a in enumerate(free):
        q[j] = ahead[a]
        for b in range(n):
            q[j] += work.to_go[0, a, b] * step[0, b]
    for j in range(len(free) - 1, -1, -1):
        step[0, free[j]] = -q[j] * start_pivots[0, j, j]
        residual += abs(q[j]) * sizes[free[j]]
        for a in range(j):
            q[a] -= q[j] * start_pivots[0, j, a]
    return residual


@inner
def sweep_forward(stages: Stages, work: Work, change: Array, defects: bool) -> None:
    """Complete the step and its `change` of the rows."""
    lookup, matrices, spans = stages.lookup, stages.matrices, stages.spans
    step, pivots, free = work.step, work.pivots, stages.free
    n, (count, width) = stages.n, step.shape
    for j in range(len(free)):
        for a in range(j):
            step[0, free[j]] -= work.start_pivots[0, j, a] * step[0, free[a]]
    for k in range(count):
        template, matrix, first = lookup[k, TEMPLATE], lookup[k, MATRIX], lookup[k, FIRST_ROW]
        for j in range(n, width):
            total = step[k, j]
            for a in range(j):
                total -= pivots[k, j - n, a] * step[k, a]
            step[k, j] = total
        for i in range(n if k + 1 < count else 0):
            total = step[k + 1, i] if defects else 0.0
            for a in range(spans[template, i, 0], spans[template, i, 1]):
                total += matrices[matrix, i, a] * step[k, a]
            step[k + 1, i] = total
        for r in range(lookup[k + 1, FIRST_ROW] - first):
            total, form = 0.0, n + width + r
            for a in range(spans[template, form, 0], spans[template, form, 1]):
                total += matrices[matrix, form, a] * step[k, a]
            change[first + r] = total
