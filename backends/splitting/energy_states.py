"""Taking the states out of a least-energy problem, and putting them back."""

from __future__ import annotations

from typing import Any

import numpy as np

from ocdsl.compiler.problem import Array

from .energy_kernels import Sets
from .native import inner, kernel
from .stages import FIRST_ROW, LOWER, MATRIX, OFFSET, TEMPLATE, UPPER, VECTOR, Stages

_BLOCK = 128  # stages; a run of equal ones is crossed this many at a time
_LOWER, _UPPER, _CENTRE, _UNIT = range(4)


@inner
def _scale_controls(stages: Stages, k: int, sides: Array) -> float:
    """The box, centre and unit of each control of stage k. Returns its cost at v = 0, or NaN if unfit."""
    lookup, n, width = stages.lookup, stages.n, stages.matrices.shape[2]
    matrix, vector = stages.matrices[lookup[k, MATRIX]], stages.vectors[lookup[k, VECTOR]]
    cost = vector[n + width]
    for j in range(width - n):
        weight, slope = matrix[2 * n + j, n + j], vector[2 * n + j]
        if not weight > 0:
            return np.nan
        sides[_CENTRE, j], sides[_UNIT, j] = -slope / weight, 1 / np.sqrt(weight)
        sides[_LOWER, j], sides[_UPPER, j] = -np.inf, np.inf
        cost += slope * sides[_CENTRE, j] / 2
    for r in range(lookup[k + 1, FIRST_ROW] - lookup[k, FIRST_ROW]):
        j, at = stages.spans[lookup[k, TEMPLATE], n + width + r, 0] - n, n + width + 1 + 4 * r
        factor = matrix[n + width + r, n + j]
        offset, unit = vector[at + OFFSET] + factor * sides[_CENTRE, j], factor * sides[_UNIT, j]
        a, b = (vector[at + LOWER] - offset) / unit, (vector[at + UPPER] - offset) / unit
        sides[_LOWER, j] = max(sides[_LOWER, j], a if factor > 0 else b)
        sides[_UPPER, j] = min(sides[_UPPER, j], b if factor > 0 else a)
        if factor == 0 or not sides[_LOWER, j] <= sides[_UPPER, j]:
            return np.nan
    return cost  # type: ignore[no-any-return]


@inner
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
                    response[i, stage * m + j - n] = total * sides[_UNIT, j - n]
                    flow[i, n] += total * sides[_CENTRE, j - n]
    for j in range(m, length * m):
        for side in range(4):
            sides[side, j] = sides[side, j - m]


@kernel
def eliminate_states(stages: Stages, adjoint: Array, sets: Sets) -> tuple[float, float]:
    """Fill the sets, given the end conditions ``adjoint @ x = sets.target``. The basis is still raw.

    Returns the cost at v = 0, which is NaN if a control has no weight, and how far the adjoint grew.
    """
    lookup, n, target = stages.lookup, stages.n, sets.target
    m, end = stages.matrices.shape[2] - n, len(lookup) - 2
    sides, response = np.empty((4, _BLOCK * m)), np.empty((n, _BLOCK * m))
    flow, row = np.empty((n, n + 1)), np.empty(n)
    cost, each, growth, known = stages.vectors[lookup[end, VECTOR], 2 * n + m], 0.0, 0.0, (-1, -1, -1)
    while end > 0:
        k, length = end - 1, min(end, _BLOCK)
        if (
            lookup[end - length, MATRIX] != lookup[k, MATRIX]
            or lookup[end - length, VECTOR] != lookup[k, VECTOR]
        ):
            length = 1
        block: Any = (np.int64(lookup[k, MATRIX]), np.int64(lookup[k, VECTOR]), length)
        if block != known:
            each, known = _scale_controls(stages, k, sides), block
            _respond(stages, k, length, sides, flow, response, row)
        cost, end = cost + length * each, end - length
        for side, whole in enumerate((sets.lower, sets.upper, sets.centre, sets.unit)):
            part = whole[end * m :]
            for j in range(length * m):
                part[j] = sides[side, j]
        for i in range(len(target)):
            part = sets.basis[i, end * m :]
            for j in range(length * m):
                part[j] = 0.0
            for a in range(n):
                row[a], adjoint[i, a] = adjoint[i, a], 0.0
            for a in range(n):
                weight = row[a]
                target[i] -= weight * flow[a, n]
                for j in range(length * m):
                    part[j] += weight * response[a, j]
                for j in range(n):
                    adjoint[i, j] += weight * flow[a, j]
            for a in range(n):
                growth = max(growth, abs(adjoint[i, a]))
    for i in range(len(target)):
        for a in range(n):
            target[i] -= adjoint[i, a] * stages.start[a]
    return cost, growth


@kernel
def roll_out(stages: Stages, sets: Sets, v: Array, x: Array, u: Array) -> None:
    lookup, matrices, vectors, n, m = stages.lookup, stages.matrices, stages.vectors, stages.n, u.shape[1]
    for i in range(n):
        x[0, i] = stages.start[i]
    for k in range(len(x) - 1):
        matrix, vector = lookup[k, MATRIX], lookup[k, VECTOR]
        for j in range(m):
            u[k, j] = u[k + 1, j] = sets.centre[k * m + j] + sets.unit[k * m + j] * v[k * m + j]
        for i in range(n):
            total = vectors[vector, i]
            for j in range(m):
                total += matrices[matrix, i, n + j] * u[k, j]
            for j in range(n):
                total += matrices[matrix, i, j] * x[k, j]
            x[k + 1, i] = total


@kernel
def roll_back(stages: Stages, costate: Array) -> None:
    """Fill the costates from the last one."""
    for k in range(len(costate) - 2, -1, -1):
        for j in range(stages.n):
            for i in range(stages.n):
                costate[k, j] += costate[k + 1, i] * stages.matrices[stages.lookup[k, MATRIX], i, j]
