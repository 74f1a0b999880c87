"""The optimality conditions of one stage: their inverse, and the program that finds the active rows.

Both work on the fields of a `node.NODE`: the Hessian H and the gradient in the controls, and the rows c
with their Jacobian A.
"""

import math
from typing import Any

import numpy as np

from ocdsl.backends.wasp.stages import EQUALITY, OFF
from ocdsl.numerics.native.dense import invert
from ocdsl.numerics.native.jit import fused


@fused.inner
def invert_conditions(node: Any, held: int) -> bool:
    """Put the inverse of ``[[H, A'], [A, 0]]``, for the first `held` active rows, into `node.inverse`.

    Its upper blocks are the paper's B, with the sign of the residuals. False if the matrix is singular.
    """
    m, matrix, inverse = node.m, node.matrix, node.inverse
    size, scale = m + held, 0.0
    for i in range(m):
        scale = max(scale, abs(node.hessian[i, i]))
    scale = scale if scale > 0 else 1.0
    for i in range(size):
        # Balance the blocks, so that one threshold tells rounding from rank.
        length = 0.0
        if i >= m:
            for j in range(m):
                length = max(length, abs(node.jacobian[node.active[i - m], j]))
            if length == 0:
                return False
        node.balance[i] = 1 / math.sqrt(scale) if i < m else math.sqrt(scale) / length
        for j in range(i + 1):
            entry = node.hessian[i, j] if i < m else node.jacobian[node.active[i - m], j] if j < m else 0.0
            matrix[i, j] = matrix[j, i] = entry * node.balance[i] * node.balance[j]
            inverse[i, j] = inverse[j, i] = node.balance[i] if i == j else 0.0
    if not invert(matrix, size, 1e-11, inverse):
        return False
    for i in range(size):
        for j in range(size):
            inverse[i, j] *= node.balance[i]
    return True


@fused.inner
def solve_small_qp(node: Any) -> bool:
    """Minimise ``d'Hd / 2 + gradient'd`` subject to the linearised rows, for a positive definite H.

    This is the dual active-set method of Goldfarb and Idnani. It leaves d in `node.step` and the
    multipliers in `node.multipliers`, and returns False if the rows contradict each other.
    """
    m, d, multipliers, inverse = node.m, node.step, node.multipliers, node.inverse
    held = np.int64(0)  # a literal would compile the callee twice
    if not invert_conditions(node, held):
        return False
    for i in range(m):
        d[i] = 0.0
        for j in range(m):
            d[i] -= inverse[i, j] * node.gradient[j]
    for row in range(node.count):
        multipliers[row] = 0.0
    entering, sign = -1, 1.0
    for _ in range(10 * (m + node.count) + 1):
        worst, chosen = 0.0, entering
        for row in range(node.count):
            if row == entering or entering < 0 and node.kind[row] != OFF and multipliers[row] == 0:
                violation, size = node.rows[row], abs(node.rows[row])
                for j in range(m):
                    violation += node.jacobian[row, j] * d[j]
                    size += abs(node.jacobian[row, j] * d[j])
                side = -1.0 if node.kind[row] == EQUALITY and violation < 0 else 1.0
                if row == entering or side * violation > max(worst, 1e-12 * (1 + size)):
                    worst, chosen, sign = side * violation, row, side
        if chosen < 0:
            return True
        entering, rate, length = chosen, 0.0, 0.0
        for i in range(m + held):
            node.direction[i] = 0.0
            for j in range(m):
                node.direction[i] -= sign * inverse[i, j] * node.jacobian[entering, j]
        for i in range(m):
            rate -= sign * node.jacobian[entering, i] * node.direction[i]
            length += node.jacobian[entering, i] ** 2 / node.hessian[i, i]
        reach, leaving = worst / rate if held < m and rate > 1e-12 * length else math.inf, -1
        for i in range(held):
            row, change = node.active[i], node.direction[m + i]
            if node.kind[row] != EQUALITY and change < 0 and -multipliers[row] / change < reach:
                reach, leaving = -multipliers[row] / change, i
        if reach == math.inf:
            return False
        for i in range(m):
            d[i] += reach * node.direction[i]
        for i in range(held):
            multipliers[node.active[i]] += reach * node.direction[m + i]
        multipliers[entering] += sign * reach
        if leaving < 0:
            node.active[held], held, entering = entering, held + 1, -1
        else:
            multipliers[node.active[leaving]], held = 0.0, held - 1
            node.active[leaving] = node.active[held]
        if not invert_conditions(node, held):
            return False
    return False
