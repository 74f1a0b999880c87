"""Linear algebra on the few rows of one stage, where a call to LAPACK would cost more than the work."""

from __future__ import annotations

import math

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import fused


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
