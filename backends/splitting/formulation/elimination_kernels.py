"""The loops that take the states out of a problem, and put them back."""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.compiling import allocating_kernel, cold, hot, kernel
from ocdsl.backends.splitting.workspace import (
    CENTRE,
    CURVATURE,
    DESCRIPTION,
    FIRST_ROW,
    LEAST,
    LEFT,
    LOWER,
    MATRIX,
    MOST,
    OFFSET,
    RIGHT,
    TEMPLATE,
    UNIT,
    UPPER,
    VECTOR,
    WEIGHT,
    Ends,
    Stages,
)
from ocdsl.numerics.native.dense import add, dot

_BLOCK = 128  # stages; a run of equal ones is crossed this many at a time
_MOST_GROWTH = 1e6  # of the adjoint; past it an open-loop rollout loses the end conditions to rounding


@cold
def _describe_controls(stages: Stages, k: int, sides: Array, scaled: bool) -> float:
    """The columns of the table for stage k. Returns its cost at v = 0, or NaN if it does not fit there."""
    lookup, n, width = stages.lookup, stages.n, stages.matrices.shape[2]
    matrix, vector = stages.matrices[lookup[k, MATRIX]], stages.vectors[lookup[k, VECTOR]]
    cost = vector[n + width]
    for j in range(width - n):
        sides[LEAST, j], sides[MOST, j] = -np.inf, np.inf
        sides[CENTRE, j] = sides[LEFT, j] = sides[RIGHT, j] = 0.0
    for r in range(lookup[k + 1, FIRST_ROW] - lookup[k, FIRST_ROW]):
        j, at = stages.spans[lookup[k, TEMPLATE], n + width + r, 0] - n, n + width + 1 + 4 * r
        factor, offset = matrix[n + width + r, n + j], vector[at + OFFSET]
        a, b = (vector[at + LOWER] - offset) / factor, (vector[at + UPPER] - offset) / factor
        low, high, weight = min(a, b), max(a, b), vector[at + WEIGHT] * abs(factor)
        if factor == 0 or not vector[at + LOWER] <= vector[at + UPPER] or not low <= high or not weight >= 0:
            return np.nan
        if weight == np.inf:
            sides[LEAST, j], sides[MOST, j] = max(sides[LEAST, j], low), min(sides[MOST, j], high)
        elif weight > 0:
            kink = high if high < np.inf else low
            elsewhere = sides[LEFT, j] < sides[RIGHT, j] and abs(sides[CENTRE, j] - kink) > 2e-15 * abs(kink)
            if scaled or elsewhere or -np.inf < low < kink:
                return np.nan
            sides[CENTRE, j] = kink
            sides[LEFT, j] -= weight * (low == kink)
            sides[RIGHT, j] += weight * (high == kink)
    for j in range(width - n):
        curvature, slope = matrix[2 * n + j, n + j], vector[2 * n + j]
        if not sides[LEAST, j] <= sides[MOST, j] or not (curvature > 0 or (curvature == 0 and not scaled)):
            return np.nan
        centre, unit = (-slope / curvature, 1 / np.sqrt(curvature)) if scaled else (sides[CENTRE, j], 1.0)
        sides[CENTRE, j], sides[UNIT, j], sides[CURVATURE, j] = centre, unit, curvature
        for side in (LEAST, MOST):
            sides[side, j] = (sides[side, j] - centre) / unit
        for side in (LEFT, RIGHT):
            sides[side, j] += slope + curvature * centre
        cost += centre * (slope + curvature * centre / 2)
    return cost  # type: ignore[no-any-return]


@hot
def _respond(
    stages: Stages, k: int, length: int, sides: Array, flow: Array, response: Array, row: Array
) -> None:
    """After `length` stages like stage k, the state is ``flow @ (x, 1) + response @ v``."""
    n, m = stages.n, stages.matrices.shape[2] - stages.n
    matrix, vector = stages.matrices[stages.lookup[k, MATRIX]], stages.vectors[stages.lookup[k, VECTOR]]
    for i in range(n):
        for a in range(n + 1):
            flow[i, a] = a == i
        for stage in range(length - 1, -1, -1):
            for a in range(n):
                row[a] = flow[i, a]
                flow[i, n] += row[a] * vector[a]
            for j in range(n + m):
                total = 0.0
                for a in range(n):
                    total += row[a] * matrix[a, j]
                if j < n:
                    flow[i, j] = total
                else:
                    response[i, stage * m + j - n] = total * sides[UNIT, j - n]
                    flow[i, n] += total * sides[CENTRE, j - n]
    for side in range(DESCRIPTION):
        for j in range(m, length * m):
            sides[side, j] = sides[side, j - m]


@allocating_kernel
def eliminate(stages: Stages, ends: Ends, basis: Array, target: Array, table: Array) -> float:
    """Fill the last three arrays. Returns the cost at v = 0, or NaN if the problem does not suit.

    A slope of the final cost is carried back as one more row of the basis, and then joins the table.
    """
    lookup, n, count = stages.lookup, stages.n, len(target)
    m, end = stages.matrices.shape[2] - n, len(lookup) - 2
    sides, response = np.empty((DESCRIPTION, _BLOCK * m)), np.empty((n, _BLOCK * m))
    flow, row, adjoint = np.empty((n, n + 1)), np.empty(n), np.empty((len(basis), n + 1))
    cost, each, known, controls = ends.constant, 0.0, (-1, -1, -1), end * m
    largest, growth, scaled = 0.0, 0.0, len(table) < DESCRIPTION
    for i in range(len(basis)):
        adjoint[i, n] = 0.0
        for a in range(n):
            adjoint[i, a] = ends.rows[i, a] if i < count else ends.slope[a]
            largest = max(largest, abs(adjoint[i, a]))
    while end > 0:
        k, length = end - 1, min(end, _BLOCK)
        matrix, vector = lookup[k, MATRIX], lookup[k, VECTOR]
        if lookup[end - length, MATRIX] != matrix or lookup[end - length, VECTOR] != vector:
            length = 1
        if (matrix, vector, length) != known:
            each, known = _describe_controls(stages, k, sides, scaled), (matrix, vector, length)
            _respond(stages, k, length, sides, flow, response, row)
        cost, end = cost + length * each, end - length
        for side in range(len(table)):
            part = table[side, end * m :]
            for j in range(length * m):
                part[j] = sides[side, j]
        for i in range(len(basis)):
            part = basis[i, end * m :]
            for j in range(length * m):
                part[j] = 0.0
            for a in range(n):
                row[a], adjoint[i, a] = adjoint[i, a], 0.0
            for a in range(n):
                weight = row[a]
                for j in range(length * m):
                    part[j] += weight * response[a, j]
                for j in range(n + 1):
                    adjoint[i, j] += weight * flow[a, j]
            for a in range(n):
                growth = max(growth, abs(adjoint[i, a]))
    own = controls + len(stages.free)
    for i in range(len(basis)):
        reached = adjoint[i, n] + dot(stages.start, adjoint[i])
        if i < count:
            target[i], cost = ends.target[i] - reached, cost if abs(reached) < np.inf else np.nan
        else:
            cost += reached
        for j in range(controls, basis.shape[1]):
            basis[i, j] = adjoint[i, stages.free[j - controls]] if j < own else -1.0 * (j - own == i)
    for j in range(controls, basis.shape[1]):
        for side in range(DESCRIPTION):
            table[side, j] = ends.table[side, j - own] if j >= own else 0.0
        if j < own:
            table[LEAST, j], table[MOST, j] = -np.inf, np.inf
    for side in range(LEFT, RIGHT + 1 if ends.sloped else LEFT):
        add(1.0, basis[count], table[side])
    return cost if growth <= _MOST_GROWTH * largest else np.nan


@kernel
def roll_out(stages: Stages, ends: Ends, table: Array, v: Array, x: Array, u: Array) -> float:
    lookup, matrices, vectors, n, m = stages.lookup, stages.matrices, stages.vectors, stages.n, u.shape[1]
    controls, centre, unit, miss = (len(x) - 1) * m, table[CENTRE], table[UNIT], 0.0
    for i in range(n):
        x[0, i] = stages.start[i]
    for j in range(len(stages.free)):
        x[0, stages.free[j]] = v[controls + j]
    for k in range(len(x) - 1):
        matrix, vector = lookup[k, MATRIX], lookup[k, VECTOR]
        for j in range(m):
            u[k, j] = u[k + 1, j] = centre[k * m + j] + unit[k * m + j] * v[k * m + j]
        for i in range(n):
            total = vectors[vector, i]
            for j in range(m):
                total += matrices[matrix, i, n + j] * u[k, j]
            for j in range(n):
                total += matrices[matrix, i, j] * x[k, j]
            x[k + 1, i] = total
    for i in range(len(ends.target)):
        own = v[len(v) - len(ends.target) + i] if len(v) > controls else 0.0
        miss = max(miss, abs(dot(ends.rows[i], x[len(x) - 1]) - own - ends.target[i]))
    return miss
