"""The paper's iterations, each fused into one pass over the controls.

In the scaled controls v the cost is |v|^2 / 2, B is a box, and A is {v : basis @ v = target} for a basis
with orthonormal rows. So the exact projection onto A is ``v - basis.T @ (basis @ v - target)``.
"""

from typing import NamedTuple

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.compiling import allocating_kernel, kernel
from ocdsl.backends.splitting.workspace import LEAST, MOST, UNIT
from ocdsl.numerics.native.dense import CHUNK, add, combine, damped_newton_step, dot


class Sets(NamedTuple):
    """As in `Reduced`."""

    basis: Array
    target: Array
    table: Array


@kernel
def orthonormalise(basis: Array, target: Array, mixing: Array) -> None:
    """Gram-Schmidt, twice over. A row that depends on earlier ones becomes zero; `mixing` gets the map."""
    for i in range(len(basis)):
        for j in range(len(basis)):
            mixing[i, j] = i == j
    for i in range(len(basis)):
        before = dot(basis[i], basis[i])
        for turn in range(2 * i):
            j = turn % i
            overlap = dot(basis[i], basis[j])
            add(-overlap, basis[j], basis[i])
            add(-overlap, mixing[j], mixing[i])
            target[i] -= overlap * target[j]
        after = dot(basis[i], basis[i])
        scale = 1 / np.sqrt(after) if after > 1e-24 * before else 0.0
        target[i] *= scale
        for j in range(basis.shape[1]):
            basis[i, j] *= scale
        for j in range(len(basis)):
            mixing[i, j] *= scale


@allocating_kernel
def sweeps(
    sets: Sets,
    x: Array,
    shadow: Array,
    miss: Array,
    rule: Array,
    dykstra: bool,
    swap: bool,
    tol: float,
    limit: int,
) -> tuple[int, bool]:
    """Iterate until no control changes by more than `tol`. Returns the iterations, and whether it is so.

    With rule = (lam, beta, gamma), Douglas-Rachford and AAC are both
    ``b = P(lam x); x += gamma (Q(2 beta b - x) - b)``. `shadow` gets b, or Dykstra's point in A, and
    Dykstra's x is the sum of that point and its correction. `miss` is ``basis @ v - target`` for the next
    v to be projected onto A; if it is NaN, a first pass sets it.
    """
    lam, beta, gamma = rule[0], rule[1], rule[2]
    scratch, ahead, moving = np.empty(CHUNK), np.empty(len(miss)), 1
    done = -1 if len(miss) and np.isnan(miss[0]) else 0
    while done < limit and moving:
        moving = 0 if done >= 0 else 1
        for i in range(len(miss)):
            ahead[i] = -sets.target[i]
        for start in range(0, len(x), CHUNK):
            here, seen = x[start : start + CHUNK], shadow[start:]
            lower, upper = sets.table[LEAST, start:], sets.table[MOST, start:]
            unit, normal = sets.table[UNIT, start:], scratch[: len(here)]
            if done >= 0:
                combine(sets.basis, miss, start, normal)
                for j in range(len(here)):
                    if dykstra:
                        b = min(max(here[j], lower[j]), upper[j]) - normal[j]
                        move, delta = -normal[j], b - seen[j]
                    elif swap:
                        b = lam * here[j] - normal[j]
                        move = delta = gamma * (min(max(2 * beta * b - here[j], lower[j]), upper[j]) - b)
                    else:
                        b = min(max(lam * here[j], lower[j]), upper[j])
                        move = delta = gamma * ((2 * beta - 1) * b - here[j] - normal[j])
                    here[j], seen[j] = here[j] + move, b
                    moving += not abs(delta * unit[j]) <= tol
            for j in range(len(here)):
                b = min(max(lam * here[j], lower[j]), upper[j])
                normal[j] = b if dykstra else lam * here[j] if swap else 2 * beta * b - here[j]
            for i in range(len(miss)):
                ahead[i] += dot(normal, sets.basis[i, start:])
        for i in range(len(miss)):
            miss[i] = ahead[i]
        done += 1
    return done, not moving


@allocating_kernel
def dual(sets: Sets, multipliers: Array, v: Array, derivatives: Array) -> tuple[float, bool]:
    """The dual function, and whether the multipliers give a plane that separates A from B.

    v gets the Lagrangian's minimiser in the box, and `derivatives` minus the generalised Hessian, and then
    the gradient.
    """
    hessian, gradient = derivatives, derivatives[-1]
    basis, scratch, value, support = sets.basis, np.empty(CHUNK), 0.0, 0.0
    for i in range(len(gradient)):
        gradient[i] = sets.target[i]
        for j in range(i + 1):
            hessian[i, j] = 0.0
    for start in range(0, len(v), CHUNK):
        here, lower, upper = v[start : start + CHUNK], sets.table[LEAST, start:], sets.table[MOST, start:]
        pull = scratch[: len(here)]
        combine(basis, multipliers, start, pull)
        for j in range(len(here)):
            here[j] = min(max(pull[j], lower[j]), upper[j])
            value += here[j] * here[j] / 2
            support += pull[j] * (upper[j] if pull[j] > 0 else lower[j] if pull[j] < 0 else 0.0)
        for i in range(len(gradient)):
            row = basis[i, start:]
            gradient[i] -= dot(here, row)
            for j in range(i + 1):
                other, total = basis[j, start:], 0.0
                for a in range(len(here)):
                    total += row[a] * other[a] * (here[a] == pull[a])
                hessian[i, j] = hessian[j, i] = hessian[i, j] + total
    reach = dot(multipliers, sets.target)
    return value + dot(multipliers, gradient), support < reach - 1e-10 * abs(reach)


@allocating_kernel
def ascend(sets: Sets, multipliers: Array, v: Array) -> tuple[float, int]:
    """Semismooth Newton steps on the dual. Returns its maximum, or NaN if none was found, and the steps.

    The steps are damped until they ascend; a damping of 1 gives Dykstra's step, which always does.
    """
    shape, damping = (len(multipliers) + 1, len(multipliers)), 1e-4
    here, there, system, tried = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(len(multipliers))
    ones = np.ones(len(multipliers))
    value, apart = dual(sets, multipliers, v, here)
    for steps in range(200):
        miss = dot(here[-1], here[-1])
        if miss <= 1e-24 * (dot(sets.target, sets.target) + abs(value)):
            return value, steps
        if apart or not abs(value) < np.inf:
            break
        damped_newton_step(here, damping, ones, system)
        for i in range(len(tried)):
            tried[i] = multipliers[i] + system[-1, i]
        reached, apart = dual(sets, tried, v, there)
        level = reached - value >= -1e-13 * abs(value) and dot(there[-1], there[-1]) < miss
        if level or reached - value >= 1e-4 * dot(here[-1], system[-1]):
            add(1.0, system[-1], multipliers)
            here, there, value, damping = there, here, reached, max(damping / 100, 1e-15)
        else:
            damping *= 30
    return np.nan, steps
