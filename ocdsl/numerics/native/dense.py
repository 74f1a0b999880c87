"""Linear algebra on the few rows of one stage, where a call to LAPACK would cost more than the work.

`cholesky` tests a matrix for definiteness, `factorise_damped` takes a semidefinite one, and `invert` any.
"""

from __future__ import annotations

import math

from ocdsl.arrays import Array

from .jit import fused, reordered

CHUNK = 512
"""The entries of each of several long vectors that fit in the fastest cache together."""
SMALL = 3
"""The most rows for which loops are written so that they unroll."""


@reordered.inner
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@reordered.inner
def combine(rows: Array, weights: Array, start: int, out: Array) -> None:
    """The part of ``weights @ rows`` from the column `start` on."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(weights)):
        add(weights[i], rows[i, start:], out)


@reordered.inner
def add(factor: float, source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@fused.inner
def cholesky(matrix: Array, size: int, floor: Array) -> int:
    """Factorise the leading block in place. Returns -1, or the first pivot that is not above its floor.

    The diagonal of the factor is stored as its reciprocal.
    """
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = total * matrix[j, j]
            elif total > floor[i] + 1e-14 * matrix[i, i]:
                matrix[i, i] = 1 / math.sqrt(total)
            else:
                return i
    return -1


@fused.inner
def cholesky_solve(factor: Array, size: int, vector: Array) -> None:
    for i in range(size):
        for j in range(i):
            vector[i] -= factor[i, j] * vector[j]
        vector[i] *= factor[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= factor[j, i] * vector[j]
        vector[i] *= factor[i, i]


@reordered.inlined
def triangle(row: int, size: int) -> int:
    """Where a row of a lower triangle ends. Small loops unroll only if they run over the whole square."""
    return size if size <= SMALL else row + 1


@reordered.inlined
def eliminate(matrix: Array, j: int, damping: float, diagonal: float, row: Array) -> int:
    """One step of LDL' on a lower triangle: take out variable j, the last that is left.

    `row`, which may be the matrix's own, gets the multipliers and then one over the pivot. `diagonal` is the
    pivot before any step. Returns 1 if rounding has made it negative; a solve then holds the variable at 0.
    """
    floor = max(damping, 1e-14 * abs(diagonal))  # a smaller pivot is rounding
    broken = not matrix[j, j] > -floor
    inverse = row[j] = 0.0 if broken else 1 / max(matrix[j, j] + damping, floor)
    for back in range(j):
        a = j - 1 - back
        factor = matrix[j, a] * inverse
        for b in range(triangle(a, j)):
            matrix[a, b] -= factor * matrix[j, b]
        row[a] = factor
    return 1 if broken else 0


@reordered.inner
def factorise_damped(matrix: Array, size: int, damping: float, weights: Array, factor: Array) -> int:
    """Factorise the leading block plus ``damping * diag(weights)``. Returns how many pivots broke down."""
    for i in range(size):
        for j in range(size):
            factor[i, j] = matrix[i, j]
    broken = 0
    for j in range(size - 1, -1, -1):
        broken += eliminate(factor, j, damping * weights[j], matrix[j, j], factor[j])
    return broken


@reordered.inner
def reduce_damped(factor: Array, size: int, vector: Array) -> None:
    """The first half of a solve. Each entry becomes what is left once the later variables have moved."""
    for j in range(size - 1, -1, -1):
        for a in range(j):
            vector[a] -= vector[j] * factor[j, a]


@reordered.inner
def substitute_damped(factor: Array, size: int, vector: Array) -> None:
    """The second half."""
    for j in range(size):
        vector[j] *= factor[j, j]
        for a in range(j):
            vector[j] -= factor[j, a] * vector[a]


@reordered.inner
def damped_newton_step(derivatives: Array, damping: float, weights: Array, system: Array) -> None:
    """From a Hessian above minus a gradient, put the step into the last row of `system`."""
    size = system.shape[1]
    factorise_damped(derivatives, size, damping, weights, system)
    for j in range(size):
        system[size, j] = derivatives[size, j]
    reduce_damped(system, size, system[size])
    substitute_damped(system, size, system[size])


@fused.inner
def invert(matrix: Array, size: int, floor: float, right: Array) -> bool:
    """Multiply `right` by the inverse of the leading block, which is destroyed, by Gauss-Jordan elimination.

    Returns False if the best pivot of a column is not above the floor.
    """
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivot = matrix[best, k]
        if not abs(pivot) > floor:
            return False
        for j in range(size):
            matrix[best, j], matrix[k, j] = matrix[k, j], matrix[best, j] / pivot
            right[best, j], right[k, j] = right[k, j], right[best, j] / pivot
        for i in range(size):
            weight = matrix[i, k] if i != k else 0.0
            for j in range(size):
                matrix[i, j] -= weight * matrix[k, j]
                right[i, j] -= weight * right[k, j]
    return True
