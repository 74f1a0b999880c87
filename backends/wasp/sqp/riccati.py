"""The Riccati recursion: the step of an equality-constrained quadratic program, in time linear in the stages.

The symbols are those of `memory`. A constraint that is held as an equality gets a large weight D, which
`solve` refines away by the method of multipliers. Unlike elimination, this needs no rank condition within a
stage, so constraints on the state alone and conditions at the end go through the same recursion.
"""

import math

from .evaluation import is_free
from .memory import Memory

ZERO_PIVOT = 1e-11
"""A pivot below this share of the problem's curvature counts as zero."""


def _eliminate(w: Memory, k: int, c: int) -> bool:
    """Minimise over entry c of stage k. False if its pivot is not positive."""
    pivot, typical = w.Q[c, c], w.cost_size / (w.sizes[0, c] * w.sizes[0, c])
    if not ZERO_PIVOT * typical + 1e-14 * w.pivots[k, c] < pivot < math.inf:
        w.failed_node, w.failed_entry = k, c
        return False
    w.pivots[k, c] = 1 / pivot
    row = w.Q[c] * w.pivots[k, c]
    w.L[k * (w.size - w.n) + c] = row
    for i in range(c):
        w.Q[i] -= w.Q[i, c] * row
    return True


def factorise(w: Memory, damping: float) -> bool:
    """The backward pass on ``H + G'DG``, plus damping. False if that is not positive definite."""
    n, size = w.n, w.size
    w.damping, w.budget = damping, w.budget - 1
    shift = damping * w.cost_size / (w.sizes[0] * w.sizes[0])
    for k in range(w.nodes - 1, -1, -1):
        ahead = n if k < w.nodes - 1 else 0
        for i in range(ahead):
            row = 0 * w.is_state[0]
            for e in range(n):
                row += w.P[(k + 1) * n + i, e] * w.F[k * n + e]
            w.PF[i] = row
        for i in range(size):
            row = w.H[k * size + i] + shift * w.identity[i]
            for e in range(ahead):
                row += w.F[k * n + e, i] * w.PF[e]
            w.Q[i] = row
        for r in range(k * w.count, (k + 1) * w.count):
            if w.weights[r] != 0:
                row = w.weights[r] * w.G[r]
                for i in range(size):
                    if w.G[r, i] != 0:
                        w.Q[i] += w.G[r, i] * row
        for c in range(n if k > 0 else 0, size):
            w.pivots[k, c] = w.Q[c, c]  # a pivot that cancels to the rounding of this is zero
        for c in range(size - 1 if ahead > 0 else 0, n - 1, -1):
            if not _eliminate(w, k, c):
                return False
        for i in range(n):
            w.P[k * n + i] = w.Q[i] * w.is_state[0]
    for c in range(n - 1, -1, -1):  # noqa: SIM110
        if is_free(w, c) and not _eliminate(w, 0, c):
            return False
    return True


def _backward(w: Memory, optimise: float) -> None:
    """The feedforward terms, and in `dcostate` the gradients of the cost to go."""
    n, m = w.n, w.size - w.n
    for k in range(w.nodes - 1, -1, -1):
        q = optimise * w.gradient[k]
        for r in range(k * w.count, (k + 1) * w.count):
            force = w.dy[r] + w.weights[r] * w.rows[r]
            if force != 0:
                q += force * w.G[r]
        if k < w.nodes - 1:
            ahead = w.dcostate[k + 1]
            for i in range(n):
                ahead += w.defects[k + 1, i] * w.P[(k + 1) * n + i]
            w.Q[0] = ahead
            for i in range(n):
                q += w.Q[0, i] * w.F[k * n + i]
            for c in range(w.size - 1, n - 1, -1):
                w.Q[0] = q
                w.feedforward[k, c] = -w.Q[0, c] * w.pivots[k, c]
                q -= w.Q[0, c] * w.L[k * m + c]
        w.dcostate[k] = q * w.is_state[0]
    w.Q[0] = w.dcostate[0]
    for c in range(n - 1, -1, -1):
        if is_free(w, c):
            w.feedforward[0, c] = -w.Q[0, c] * w.pivots[0, c]
            w.Q[0] -= w.Q[0, c] * w.L[c]


def _forward(w: Memory) -> float:
    """The step itself. Returns the largest ``D * reached**2``."""
    n, m, worst, ds = w.n, w.size - w.n, 0.0, w.defects[0]
    for c in range(n):
        if is_free(w, c):
            ds += (w.feedforward[0, c] - (w.L[c] * ds).sum()) * w.identity[c]
    for k in range(w.nodes):
        w.ds[k], costate = ds, w.dcostate[k]
        for i in range(n):
            costate += w.ds[k, i] * w.P[k * n + i]
        w.dcostate[k], after = costate, ds
        if k < w.nodes - 1:
            for c in range(n, w.size):
                ds += (w.feedforward[k, c] - (w.L[k * m + c] * ds).sum()) * w.identity[c]
            w.ds[k], after = ds, w.defects[k + 1]
            for i in range(n):
                after += (w.F[k * n + i] * ds).sum() * w.identity[i]
        for r in range(k * w.count, (k + 1) * w.count):
            reached = w.rows[r] + (w.G[r] * ds).sum()
            w.reached[r] = reached
            w.dy[r] += w.weights[r] * reached
            worst = max(worst, w.weights[r] * reached * reached)
        ds = after
    return worst


def solve(w: Memory, optimise: float, passes: int) -> float:
    """Solve the factorised problem for the gradient times `optimise`, the defects and the constraints.

    The multipliers change by what `dy` holds, plus ``D * reached``. Further passes drive the weighted
    constraints to zero. Returns the largest ``D * reached**2``.
    """
    worst = math.inf
    while passes > 0 and worst > 1e-15 * w.cost_size:
        _backward(w, optimise)
        worst, passes = _forward(w), passes - 1
    return worst
