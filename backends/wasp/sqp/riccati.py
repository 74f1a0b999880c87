"""The kernels of the trajectory method. Each is one pass over the stages.

In the formulas s = (dz, du) is a stage's step, F the Jacobian of its dynamics, G that of its rows and H
the Hessian of its Lagrangian. Stage N has a state only, and its control entries are zero.

A row that is held as an equality gets a large weight D, which `sweep` refines away by the method of
multipliers. Unlike elimination, this needs no rank condition within a stage, so rows on the state alone
and conditions at the end go through the same recursion.
"""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.calling import call
from ocdsl.numerics.native.dense import cholesky, cholesky_solve
from ocdsl.numerics.native.jit import reordered

# Reassociation lets the short loops vectorise; NaN and infinity keep their meaning.


@reordered.allocating_kernel
def evaluate(
    address: int, first: int, last: int, clocks: Array, point: Array, p: Array, places: Array, out: Array
) -> None:
    """Run a stage function on stages `first` to `last - 1`, and scatter its nonzeros into `out`.

    The function reads the clock, this row of `point`, the next row and p. Result j of stage k goes to
    ``places[j, 0] + k * places[j, 1]``.
    """
    a, width = clocks.shape[1], point.shape[1]
    inputs, results = np.empty(a + 2 * width + len(p)), np.empty(len(places))
    for i in range(len(p)):
        inputs[a + 2 * width + i] = p[i]
    for k in range(first, last):
        after = min(k + 1, len(point) - 1)
        for i in range(a):
            inputs[i] = clocks[k, i]
        for i in range(width):
            inputs[a + i], inputs[a + width + i] = point[k, i], point[after, i]
        call(address, inputs, results)
        for j in range(len(places)):
            out[places[j, 0] + k * places[j, 1]] = results[j]


@reordered.allocating_kernel
def roll_out(
    address: int, count: int, clocks: Array, p: Array, gains: Array, lower: Array, upper: Array, point: Array
) -> None:
    """Replace the states and controls in `point` with the run of the feedback law around them.

    The function at `address` gives a stage's defect first. With the next row at zero, that is the next state.
    """
    m, n = gains.shape[1:]
    a, b = clocks.shape[1], clocks.shape[1] + 2 * point.shape[1]
    inputs, results, gap = np.zeros(b + len(p)), np.empty(count), np.zeros(n)
    for i in range(len(p)):
        inputs[b + i] = p[i]
    for k in range(len(gains)):
        for i in range(m):
            u = point[k, n + i]
            for j in range(n):
                u += gains[k, i, j] * gap[j]
            point[k, n + i] = min(max(u, lower[i]), upper[i])
        for i in range(a):
            inputs[i] = clocks[k, i]
        for i in range(n + m):
            inputs[a + i] = point[k, i]
        call(address, inputs, results)
        for j in range(n):
            gap[j] = results[j] - point[k + 1, j]
            point[k + 1, j] = results[j]


@reordered.allocating_kernel
def factorise(
    F: Array,
    G: Array,
    H: Array,
    D: Array,
    shift: Array,
    floor: Array,
    free: Array,
    gains: Array,
    curvature: Array,
    pivots: Array,
    root: Array,
) -> tuple[int, int]:
    """The backward Riccati pass on ``H + G'DG + diag(shift)``.

    Fills the feedback gains, the Hessians of the cost to go, and the Cholesky factors of the control
    blocks and of the free part of the start. Returns (-1, -1), or else the stage and the entry of s whose
    pivot is not above its `floor`.
    """
    steps, m, n = gains.shape
    size = n + m
    Q, PF, column = np.empty((size, size)), np.empty((n, size)), np.empty(m)
    control_floor = floor[n:].copy()
    for k in range(steps, -1, -1):
        for i in range(size):
            for j in range(size):
                Q[i, j] = H[k, i, j]
            Q[i, i] += shift[i]
        for row in range(G.shape[1]):
            if D[k, row] != 0:
                for i in range(size):
                    weight = D[k, row] * G[k, row, i]
                    if weight != 0:
                        for j in range(size):
                            Q[i, j] += weight * G[k, row, j]
        if k < steps:
            for i in range(n):
                for j in range(size):
                    PF[i, j] = 0.0
                for e in range(n):
                    weight = curvature[k + 1, i, e]
                    for j in range(size):
                        PF[i, j] += weight * F[k, e, j]
            for e in range(n):
                for i in range(size):
                    weight = F[k, e, i]
                    if weight != 0:
                        for j in range(size):
                            Q[i, j] += weight * PF[e, j]
            block = pivots[k]
            for i in range(m):
                for j in range(m):
                    block[i, j] = Q[n + i, n + j]
            bad = cholesky(block, m, control_floor)
            if bad >= 0:
                return k, n + bad
            for j in range(n):
                for i in range(m):
                    column[i] = -Q[n + i, j]
                cholesky_solve(block, m, column)
                for i in range(m):
                    gains[k, i, j] = column[i]
            for i in range(n):
                for e in range(m):
                    weight = Q[n + e, i]
                    for j in range(n):
                        Q[i, j] += weight * gains[k, e, j]
        for i in range(n):
            for j in range(n):
                curvature[k, i, j] = 0.5 * (Q[i, j] + Q[j, i])
    for i in range(len(free)):
        for j in range(len(free)):
            root[i, j] = curvature[0, free[i], free[j]]
    root_floor = np.empty(len(free))
    for i in range(len(free)):
        root_floor[i] = floor[free[i]]
    bad = cholesky(root, len(free), root_floor)
    return (0, free[bad]) if bad >= 0 else (-1, -1)


@reordered.allocating_kernel
def sweep(
    F: Array,
    G: Array,
    D: Array,
    free: Array,
    gains: Array,
    curvature: Array,
    pivots: Array,
    root: Array,
    gradient: Array,
    defects: Array,
    rows: Array,
    pull: Array,
    passes: int,
    enough: float,
    change: Array,
    reached: Array,
) -> None:
    """Solve the factorised problem for one right-hand side.

    `defects[0]` moves the fixed part of the start, and `defects[k + 1]` is added to stage k's dynamics.
    The multipliers change by ``pull + D * reached``, where ``reached = rows + G s``. A row of `change` is
    (s, the change of the node's costate, the change of the multipliers). Further passes drive the
    weighted rows to zero, until ``D * reached**2`` is below `enough`.
    """
    steps, m, n = gains.shape
    size, count = n + m, G.shape[1]
    dual = size + n
    q, y, du = np.empty(size), np.empty(n), np.empty(m)
    for k in range(steps + 1):
        for row in range(count):
            change[k, dual + row] = pull[k, row]
    for _ in range(passes):
        for k in range(steps, -1, -1):
            for i in range(size):
                q[i] = gradient[k, i]
            for row in range(count):
                weight = change[k, dual + row] + D[k, row] * rows[k, row]
                if weight != 0:
                    for i in range(size):
                        q[i] += weight * G[k, row, i]
            for i in range(m):
                du[i] = 0.0
            if k < steps:
                for i in range(n):
                    weight = change[k + 1, size + i]
                    for j in range(n):
                        weight += curvature[k + 1, i, j] * defects[k + 1, j]
                    for j in range(size):
                        q[j] += weight * F[k, i, j]
                for i in range(m):
                    du[i] = -q[n + i]
                    for j in range(n):
                        q[j] += gains[k, i, j] * q[n + i]
                cholesky_solve(pivots[k], m, du)
            for i in range(m):
                change[k, n + i] = du[i]
            for i in range(n):
                change[k, size + i] = q[i]

        for i in range(n):
            change[0, i] = defects[0, i]
        for i in range(len(free)):
            y[i] = -change[0, size + free[i]]
            for j in range(n):
                y[i] -= curvature[0, free[i], j] * defects[0, j]
        cholesky_solve(root, len(free), y)
        for i in range(len(free)):
            change[0, free[i]] += y[i]

        worst = 0.0
        for k in range(steps + 1):
            for i in range(n):
                total = change[k, size + i]
                for j in range(n):
                    total += curvature[k, i, j] * change[k, j]
                change[k, size + i] = total
            if k < steps:
                for i in range(m):
                    total = change[k, n + i]
                    for j in range(n):
                        total += gains[k, i, j] * change[k, j]
                    change[k, n + i] = total
                for i in range(n):
                    total = defects[k + 1, i]
                    for j in range(size):
                        total += F[k, i, j] * change[k, j]
                    change[k + 1, i] = total
            for row in range(count):
                total = rows[k, row]
                for j in range(size):
                    total += G[k, row, j] * change[k, j]
                reached[k, row] = total
                change[k, dual + row] += D[k, row] * total
                worst = max(worst, D[k, row] * total * total)
        if worst <= enough:
            break
