"""Minimising a quadratic over the dynamics: a Riccati factorisation, and the two sweeps that use it.

The cost to go is built backwards and the controls are eliminated one by one, so the forward sweep runs in
closed loop. That is what keeps it accurate on unstable systems over long horizons.
"""

from typing import Any

from ocdsl.arrays import Array
from ocdsl.backends.splitting.compiling import cold, hot, inlined
from ocdsl.backends.splitting.workspace import FIRST_ROW, MATRIX, SIZE, TEMPLATE, VECTOR, Rows, Stages, Work
from ocdsl.numerics.native.dense import (
    SMALL,
    dot,
    eliminate,
    factorise_damped,
    reduce_damped,
    substitute_damped,
    triangle,
)
from ocdsl.numerics.native.structs import multiply, scratch

BLAS_STATES = 6  # from here on, a call to BLAS is quicker than our loops


def for_small_stages(function: Any) -> Any:
    """Turn ``function(n, width, stages, work, ...)`` into a function of ``(stages, work, ...)``.

    Loops over two or three numbers cost far more than their arithmetic. So for two states and one control the
    function is inlined with constants: its loops unroll, and its `scratch` ends up in registers.
    """
    body = inlined(function)

    @hot
    def dispatch(stages: Stages, work: Work, *rest: Any) -> Any:
        n, width = stages.n, work.z.shape[1]
        if n == 2 and width == 3:
            return body(2, 3, stages, work, *rest)
        return body(n, width, stages, work, *rest)

    return dispatch


@inlined
def place(lookup: Array, k: int) -> tuple[int, int, int, int, int]:
    """A stage's template, matrix, vector, first row and number of rows."""
    at, first = lookup[k], lookup[k, FIRST_ROW]
    return at[TEMPLATE], at[MATRIX], at[VECTOR], first, lookup[k + 1, FIRST_ROW] - first


@inlined
def columns(spans: Array, template: int, form: int, width: int) -> tuple[int, int]:
    """The columns in which a row of a matrix may be nonzero."""
    return (0, width) if width <= SMALL else (spans[template, form, 0], spans[template, form, 1])


@cold
def alike(stages: Stages, k: int, samples: int) -> int:
    """How many stages, from k on, stage k stands for in a sample of about this size."""
    lookup, span, count = stages.lookup, 1, len(stages.lookup) - 1
    while span * samples < count and k + span < count and lookup[k + span, TEMPLATE] == lookup[k, TEMPLATE]:
        span += 1
    return span


@cold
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
    q, v = scratch(width <= SMALL, work.square), scratch(width <= SMALL, work.vectors)
    matrices, spans, to_go, along, broken = stages.matrices, stages.spans, work.to_go, work.vectors[1], 0
    for k in range(last, -1, -1):
        template, matrix, _, first, count = place(stages.lookup, k)
        if n >= BLAS_STATES and k + 1 < len(to_go):
            multiply(work.dgemm, False, to_go[k + 1], matrices[matrix], n, work.product)
            multiply(work.dgemm, True, matrices[matrix], work.product, n, work.square)
        else:
            for a in range(width):
                for b in range(triangle(a, width)):
                    q[a, b] = 0.0
            if k + 1 < len(to_go):
                for a in range(width):
                    for i in range(n):
                        total = 0.0
                        for j in range(n):
                            total += to_go[k + 1, i, j] * matrices[matrix, j, a]
                        for b in range(triangle(a, width)):
                            q[a, b] += total * matrices[matrix, i, b]
        for a in range(width):
            low, high = columns(spans, template, n + a, width)
            for b in range(low, min(high, triangle(a, width))):
                q[a, b] += objective * matrices[matrix, n + a, b]
        for r in range(count):
            curvature, form = rows.curvature[first + r], n + width + r
            if curvature != 0:
                low, high = columns(spans, template, form, width)
                for a in range(low, high):
                    scaled = curvature * matrices[matrix, form, a]
                    for b in range(low, triangle(a, width)):
                        q[a, b] += scaled * matrices[matrix, form, b]
            if len(rows.cones) > 0 and rows.edge[first + r] != 0:
                _along_normal(stages, rows, k, r, along)
                for a in range(width):
                    bent = rows.bend[first + r] * along[a]
                    tilted = rows.edge[first + r] * (along[a] - matrices[matrix, form, a])
                    for b in range(triangle(a, width)):
                        q[a, b] += bent * along[b] + tilted * (along[b] - matrices[matrix, form, b])
        for a in range(n, width):
            v[0, a] = q[a, a]
        for turn in range(width - n):
            j = width - 1 - turn
            broken += eliminate(q, j, work.damping[j], v[0, j], work.pivots[k, j - n])
        for a in range(n):
            for b in range(n):
                to_go[k, a, b] = q[max(a, b), min(a, b)]
    return broken


@cold
def factorise_start(stages: Stages, work: Work) -> int:
    """Eliminate the free components of the first state."""
    free, damping = stages.free, work.vectors[0]
    for a in range(len(free)):
        damping[a] = work.damping[free[a]]
        for b in range(len(free)):
            work.square[a, b] = work.to_go[0, free[a], free[b]]
    return factorise_damped(work.square, len(free), 1.0, damping, work.start_pivots)  # type: ignore[no-any-return]


@for_small_stages
def _sweep_back(
    n: int, width: int, stages: Stages, work: Work, y: Array, objective: float, defects: bool
) -> None:
    matrices, vectors, spans = stages.matrices, stages.vectors, stages.spans
    z, step, pivots = work.z, work.step, work.pivots
    q, gradients = scratch(width <= SMALL, work.vectors), work.gradients
    for a in range(width):
        gradients[a] = 0.0
    for i in range(n):
        q[1, i] = 0.0  # the gradient of the cost to go; row 0 is that of this stage
    for k in range(len(z) - 1, -1, -1):
        template, matrix, vector, first, count = place(stages.lookup, k)
        if defects and k + 1 < len(z):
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
            gradients[j] += abs(total)
            for a in range(j):
                q[0, a] -= total * pivots[k, j - n, a]
        for a in range(n):
            work.costate[k, a] = q[0, a]
            q[1, a] = q[0, a]


@cold
def sweep_back(stages: Stages, work: Work, y: Array, objective: float, defects: bool, sizes: Array) -> float:
    """The costates and the open-loop part of the step, for the Lagrangian with the multipliers y.

    `defects` says that z is not yet on the dynamics. Returns the dual residual, weighted with the sizes of
    the variables.
    """
    _sweep_back(stages, work, y, objective, defects)
    free, step, pivots, q = stages.free, work.step, work.start_pivots, work.vectors[0]
    for a in range(stages.n):
        step[0, a] = stages.start[a] - work.z[0, a] if defects else 0.0
    for j in range(len(free)):
        step[0, free[j]] = 0.0
    for j in range(len(free)):
        q[j] = work.costate[0, free[j]] + dot(work.to_go[0, free[j]], step[0])
    reduce_damped(pivots, len(free), q)
    for j in range(len(free)):
        work.gradients[free[j]] = abs(q[j])
    substitute_damped(pivots, len(free), q)
    for j in range(len(free)):
        step[0, free[j]] = -q[j]
    return dot(work.gradients, sizes)  # type: ignore[no-any-return]


@for_small_stages
def sweep_forward(n: int, width: int, stages: Stages, work: Work, change: Array, defects: bool) -> None:
    """Complete the step, and its `change` of the rows."""
    d = scratch(width <= SMALL, work.vectors)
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


@for_small_stages
def quadratic_cost(n: int, width: int, stages: Stages, work: Work) -> float:
    z, total = work.z, 0.0
    for k in range(len(z)):
        template, matrix, vector, _first, _count = place(stages.lookup, k)
        total += stages.vectors[vector, n + width]
        for a in range(width):
            product, (low, high) = 0.0, columns(stages.spans, template, n + a, width)
            for b in range(low, high):
                product += stages.matrices[matrix, n + a, b] * z[k, b]
            total += z[k, a] * (stages.vectors[vector, n + a] + product / 2)
    return total
