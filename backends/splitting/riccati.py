"""Minimising a quadratic over the dynamics: a Riccati factorisation, and the two sweeps that use it.

The cost to go is built backwards and the controls are eliminated one by one, so the forward sweep runs in
closed loop. That is what keeps it accurate on unstable systems over long horizons.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import reordered

from .dense import dot
from .native import SMALL, for_small_stages, scratch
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
    slopes: Array
    """For each column, the sum of the sizes of the Lagrangian's slopes along the dynamics."""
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


@reordered.inlined
def place(lookup: Array, k: int) -> tuple[int, int, int, int, int]:
    """A stage's template, matrix, vector, first row and number of rows, known to be no negative indices."""
    known, first = 0x7FFFFFFF, lookup[k, FIRST_ROW]
    places = lookup[k, TEMPLATE] & known, lookup[k, MATRIX] & known, lookup[k, VECTOR] & known
    return places[0], places[1], places[2], first & known, lookup[k + 1, FIRST_ROW] - first


@reordered.inlined
def columns(spans: Array, template: int, form: int, width: int) -> tuple[int, int]:
    """The columns in which a row of a matrix may be nonzero."""
    if width <= SMALL:
        return 0, width
    return spans[template, form, 0] & 0x7FFFFFFF, spans[template, form, 1] & 0x7FFFFFFF


@reordered.inner
def alike(stages: Stages, k: int, samples: int) -> int:
    """How many stages, from k on, stage k stands for in a sample of about this size."""
    lookup, span, count = stages.lookup, 1, len(stages.lookup) - 1
    while span * samples < count and k + span < count and lookup[k + span, TEMPLATE] == lookup[k, TEMPLATE]:
        span += 1
    return span


@reordered.allocating_kernel
def _congruence(to_go: Array, dynamics: Array, product: Array, out: Array) -> None:
    np.dot(to_go, dynamics, product)
    np.dot(dynamics.T, product, out)


@reordered.inlined
def _triangle(a: int, size: int) -> int:
    """Where row a of a lower triangle ends. Small loops unroll only if they run over the whole square."""
    return size if size <= SMALL else a + 1


@reordered.pasted
def _pivot(q: Array, j: int, damping: float, diagonal: float, pivots: Array, k: int, row: int) -> int:
    """Eliminate variable j, the last that is left, from the lower triangle of q.

    Returns 1 if rounding has made the pivot negative; the variable then stays where it is for this step.
    """
    floor = max(damping, _PIVOT_FLOOR * abs(diagonal))
    broken = not q[j, j] > -floor
    inverse = 0.0 if broken else 1 / max(q[j, j] + damping, floor)
    pivots[k, row, j] = inverse
    for a in range(j):
        factor = q[j, a] * inverse
        pivots[k, row, a] = factor
        for b in range(_triangle(a, j)):
            q[a, b] -= factor * q[j, b]
    return 1 if broken else 0


@reordered.inner
def _along_normal(stages: Stages, rows: Rows, k: int, r: int, along: Array) -> None:
    """The gradient of the part along its normal of the cone that starts at row r of stage k."""
    template, matrix, _, first, _ = place(stages.lookup, k)
    for a in range(len(along)):
        along[a] = 0.0
        for i in range(r, r + stages.rows[template, r, SIZE]):
            along[a] += rows.normal[first + i] * stages.matrices[matrix, stages.n + len(along) + i, a]


@for_small_stages
def factorise(n: int, width: int, stages: Stages, work: Work, rows: Rows, objective: float, last: int) -> int:
    """Factorise stages 0 to `last`; the later ones have not changed. Returns how many pivots broke down."""
    q, v = scratch(width, work.square), scratch(width, work.vectors)
    matrices, spans, to_go, along, broken = stages.matrices, stages.spans, work.to_go, work.vectors[1], 0
    for back in range(last + 1):
        k = (last - back) & 0x7FFFFFFF
        template, matrix, _, first, count = place(stages.lookup, k)
        if n >= _BLAS_STATES and k + 1 < len(to_go):
            _congruence(to_go[k + 1], matrices[matrix, :n], work.product, work.square)
        else:
            for a in range(width):
                for b in range(_triangle(a, width)):
                    q[a, b] = 0.0
            if k + 1 < len(to_go):
                for a in range(width):
                    for i in range(n):
                        total = 0.0
                        for j in range(n):
                            total += to_go[k + 1, i, j] * matrices[matrix, j, a]
                        for b in range(_triangle(a, width)):
                            q[a, b] += total * matrices[matrix, i, b]
        for a in range(width):
            low, high = columns(spans, template, n + a, width)
            for b in range(low, min(high, _triangle(a, width))):
                q[a, b] += objective * matrices[matrix, n + a, b]
        for r in range(count):
            curvature, form = rows.curvature[first + r], n + width + r
            if curvature != 0:
                low, high = columns(spans, template, form, width)
                for a in range(low, high):
                    scaled = curvature * matrices[matrix, form, a]
                    for b in range(low, _triangle(a, width)):
                        q[a, b] += scaled * matrices[matrix, form, b]
            if len(rows.cones) > 0 and rows.edge[first + r] != 0:
                _along_normal(stages, rows, k, r, along)
                for a in range(width):
                    bent = rows.bend[first + r] * along[a]
                    tilted = rows.edge[first + r] * (along[a] - matrices[matrix, form, a])
                    for b in range(_triangle(a, width)):
                        q[a, b] += bent * along[b] + tilted * (along[b] - matrices[matrix, form, b])
        for a in range(n, width):
            v[0, a] = q[a, a]
        for turn in range(width - n):
            j = width - 1 - turn
            broken += _pivot(q, j, work.damping[j], v[0, j], work.pivots, k, j - n)
        for a in range(n):
            for b in range(n):
                to_go[k, a, b] = q[max(a, b), min(a, b)]
    return broken


@reordered.inner
def factorise_start(stages: Stages, work: Work) -> int:
    """Eliminate the free components of the first state."""
    free, q, broken = stages.free, work.square, 0
    for a in range(len(free)):
        for b in range(len(free)):
            q[a, b] = work.to_go[0, free[a], free[b]]
    for j in range(len(free) - 1, -1, -1):
        diagonal = work.to_go[0, free[j], free[j]]
        broken += _pivot(q, j, work.damping[free[j]], diagonal, work.start_pivots, np.int64(0), j)
    return broken


@for_small_stages
def _sweep_back(
    n: int, width: int, stages: Stages, work: Work, y: Array, objective: float, defects: bool
) -> None:
    matrices, vectors, spans, z, step, pivots = (
        stages.matrices,
        stages.vectors,
        stages.spans,
        work.z,
        work.step,
        work.pivots,
    )
    q, slopes = scratch(width, work.vectors), work.slopes
    for a in range(width):
        slopes[a] = 0.0
    for i in range(n):
        q[1, i] = 0.0  # the gradient of the cost to go; row 0 is that of this stage
    for back in range(len(z)):
        k = (len(z) - 1 - back) & 0x7FFFFFFF
        template, matrix, vector, first, count = place(stages.lookup, k)
        if defects and back > 0:
            for i in range(n):
                defect = vectors[vector, i] - z[k + 1, i]
                for j in range(width):
                    defect += matrices[matrix, i, j] * z[k, j]
                step[k + 1, i] = defect
                for a in range(n):
                    q[1, a] += work.to_go[k + 1, i, a] * defect
        for a in range(width):
            total, (low, high) = vectors[vector, n + a], columns(spans, template, n + a, width)
            for b in range(low, high):
                total += matrices[matrix, n + a, b] * z[k, b]
            q[0, a] = objective * total
        for r in range(count):
            multiplier = y[first + r]
            if multiplier != 0:
                low, high = columns(spans, template, n + width + r, width)
                for a in range(low, high):
                    q[0, a] += multiplier * matrices[matrix, n + width + r, a]
        for i in range(n):
            ahead = q[1, i]
            for a in range(width):
                q[0, a] += ahead * matrices[matrix, i, a]
        for turn in range(width - n):
            j = width - 1 - turn
            total = q[0, j]
            step[k, j] = -total * pivots[k, j - n, j]
            slopes[j] += abs(total)
            for a in range(j):
                q[0, a] -= total * pivots[k, j - n, a]
        for a in range(n):
            work.costate[k, a] = q[0, a]
            q[1, a] = q[0, a]


@reordered.inner
def sweep_back(stages: Stages, work: Work, y: Array, objective: float, defects: bool, sizes: Array) -> float:
    """The costates and the open-loop part of the step, for the Lagrangian with the multipliers y.

    `defects` says that z is not yet on the dynamics. Returns the dual residual, weighted with the sizes of
    the variables.
    """
    _sweep_back(stages, work, y, objective, defects)
    free, step, pivots, q = stages.free, work.step, work.start_pivots, work.vectors
    for a in range(stages.n):
        step[0, a] = stages.start[a] - work.z[0, a] if defects else 0.0
    for j in range(len(free)):
        step[0, free[j]] = 0.0
    for j in range(len(free)):
        q[0, j] = work.costate[0, free[j]]
        for b in range(stages.n):
            q[0, j] += work.to_go[0, free[j], b] * step[0, b]
    for j in range(len(free) - 1, -1, -1):
        step[0, free[j]] = -q[0, j] * pivots[0, j, j]
        work.slopes[free[j]] = abs(q[0, j])
        for a in range(j):
            q[0, a] -= q[0, j] * pivots[0, j, a]
    for j in range(len(free)):
        for a in range(j):
            step[0, free[j]] -= pivots[0, j, a] * step[0, free[a]]
    return dot(work.slopes, sizes)  # type: ignore[no-any-return]


@for_small_stages
def sweep_forward(n: int, width: int, stages: Stages, work: Work, change: Array, defects: bool) -> None:
    """Complete the step, and its `change` of the rows."""
    d = scratch(width, work.vectors)
    matrices, spans, step, pivots = stages.matrices, stages.spans, work.step, work.pivots
    for i in range(n):
        d[1, i] = step[0, i]  # the step of the next state; row 0 is that of this stage
    for k in range(len(step)):
        template, matrix, _vector, first, count = place(stages.lookup, k)
        for i in range(n):
            d[0, i] = d[1, i] + step[k, i] if defects and k > 0 else d[1, i]
            step[k, i] = d[0, i]
        for j in range(n, width):
            total = step[k, j]
            for a in range(j):
                total -= pivots[k, j - n, a] * d[0, a]
            d[0, j] = total
            step[k, j] = total
        for i in range(n):
            total, (low, high) = 0.0, columns(spans, template, i, width)
            for a in range(low, high):
                total += matrices[matrix, i, a] * d[0, a]
            d[1, i] = total
        for r in range(count):
            total, (low, high) = 0.0, columns(spans, template, n + width + r, width)
            for a in range(low, high):
                total += matrices[matrix, n + width + r, a] * d[0, a]
            change[first + r] = total
