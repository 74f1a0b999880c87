"""Kernels that evaluate the model along a point. `translator` compiles these and the other kernels."""

import math

import numpy as np

from ocdsl.numerics.native.translator import call
from ocdsl.numerics.native.workspace import Indices, Rows

from .memory import Memory

ACTIVE_WEIGHT = 1e8
"""The weight of an active constraint over the problem's curvature. More would drown that in rounding."""
OFFSET = 100.0
"""A variable's size is at most this many times its motion, so a far origin hides no other's curvature."""


def run(w: Memory, code: Indices, first: int, last: int) -> None:
    """Run some functions on those of their nodes that lie from `first` to before `last`.

    For each function `code` has its address, the nodes that it takes at once, its first and last node, the
    counts of parameters, inputs and results, and then two tables. An input is an offset and a stride in the
    workspace, and a result is those two and the output that goes there. A zero ends the list.
    """
    at = 0
    while code[at] != 0:
        lanes, k, stop = code[at + 1], max(first, code[at + 2]), min(last, code[at + 3])
        parameters, inputs, results = code[at + 4], code[at + 5], code[at + 6]
        gather = at + 7
        scatter = gather + 2 * inputs
        while k < stop:
            for lane in range(lanes):
                node = min(k + lane, stop - 1)
                for j in range(inputs):
                    source = code[gather + 2 * j] + node * code[gather + 2 * j + 1]
                    w.inputs[parameters + j * lanes + lane] = w.everything[source]
            call(code[at], w.inputs, w.outputs)
            for lane in range(min(lanes, stop - k)):
                for j in range(scatter, scatter + 3 * results, 3):
                    w.everything[code[j] + (k + lane) * code[j + 1]] = w.outputs[code[j + 2] + lane]
            k += lanes
        at = scatter + 3 * results


def copy(w: Memory, source: Rows, target: Rows) -> None:
    for i in range(w.length):
        target[i] = source[i]


def is_free(w: Memory, entry: int) -> bool:
    """Whether this entry of the first state is an unknown."""
    return w.start[0, entry] != w.start[1, entry]  # type: ignore[no-any-return]


def configure(w: Memory) -> None:
    """Take up the parameters in the inputs."""
    run(w, w.limits_code, 0, w.nodes)
    if w.linear < 2:
        w.derived = 0


def confine(w: Memory) -> None:
    """Put the controls inside their bounds, and the multipliers inside their ranges."""
    for k in range(w.nodes - 1):
        w.s[k] = np.minimum(np.maximum(w.s[k], w.box[0]), w.box[1])
    for i in range(w.n):
        if is_free(w, i):
            w.costate[0, i] = 0.0
    for r in range(w.nodes * w.count):
        w.y[r] = min(max(w.y[r], w.least[r]), w.most[r])


def evaluate(w: Memory) -> None:
    """The cost, the defects, the constraints and the gradient of the Lagrangian at the point."""
    run(w, w.residuals_code, 0, w.nodes)
    for i in range(w.n):
        w.defects[0, i] = 0.0 if is_free(w, i) else w.start[0, i] - w.s[0, i]
    cost, worst, check = 0.0, 0 * w.is_state[0], 0 * w.is_state[0]
    for k in range(w.nodes):
        cost += w.costs[k]
        worst = np.maximum(worst, abs(w.defects[k]) / np.maximum(abs(w.s[k]), 1.0))
        check += w.gradient[k] + w.defects[k]
    violation, total = worst.max(), check.sum() + cost
    for r in range(w.nodes * w.count):
        row = w.rows[r]
        w.violations[r] = max(
            row if w.most[r] == math.inf else 0.0, -row if w.least[r] == -math.inf else 0.0, 0.0
        )
        violation = max(violation, w.violations[r])
        total += row if w.least[r] <= w.most[r] else math.inf  # a crossed range is a concave kink
    w.cost, w.violation = cost, violation if abs(total) < math.inf else math.inf
    if w.linear == 0:
        w.derived = 0


def _find_least_sizes(w: Memory) -> None:
    """One, unless a control's bounds are narrower than that, or the controls cannot move a state so far."""
    ones = 1 + 0 * w.is_state[0]
    controls = np.minimum(w.box[1] - w.box[0], ones) * (1 - w.is_state[0])
    reach = controls
    for k in range(w.nodes - 1):
        after = controls
        for i in range(w.n):
            after += min((abs(w.F[k * w.n + i]) * reach).sum(), 1.0) * w.identity[i]
        reach = np.maximum(reach, after)
    w.least_sizes[0] = reach
    for c in range(w.width):
        if not w.least_sizes[0, c] > 0 or c < w.n and is_free(w, c):
            w.least_sizes[0, c] = 1.0


def _widen_for_effect(w: Memory) -> None:
    """A guess says little of a bounded control's size, so take what it needs to move a state by its own."""
    effect = 0 * w.is_state[0]
    for k in range(w.nodes - 1):
        strongest = 0 * effect
        for i in range(w.n):
            strongest = np.maximum(strongest, abs(w.F[k * w.n + i]) / w.sizes[0, i])
        effect += strongest
    w.Q[0] = effect
    for c in range(w.n, w.size):
        if w.box[1, c] - w.box[0, c] < math.inf:
            w.sizes[0, c] = max(w.sizes[0, c], min(1 / w.Q[0, c], w.box[1, c] - w.box[0, c]))


def differentiate(w: Memory) -> None:
    """F, G and H at the point, after `evaluate`, and the typical sizes that follow from them."""
    if w.derived == 0:
        run(w, w.derivatives_code, 0, w.nodes)
        _find_least_sizes(w)
        w.derived = 1
    lowest, highest, slopes, curvatures = w.s[0], w.s[0], 0 * w.is_state[0], 0 * w.is_state[0]
    for k in range(w.nodes):
        here = w.s[k] if k < w.nodes - 1 else w.s[k] + w.s[0] * (1 - w.is_state[0])
        lowest, highest = np.minimum(lowest, here), np.maximum(highest, here)
        share = 1.0 if k < w.nodes - 1 else 1 / w.nodes  # the end's cost is that of all stages together
        slopes = np.maximum(slopes, np.maximum(abs(w.costate[k]) / w.nodes, share * abs(w.gradient[k])))
        diagonal = 0 * here
        for i in range(w.size):
            diagonal += w.H[k * w.size + i] * w.identity[i]
        curvatures = np.maximum(curvatures, share * abs(diagonal))
    magnitudes, motions = np.maximum(-lowest, highest), np.maximum(highest - lowest, w.least_sizes[0])
    w.sizes[0] = np.minimum(np.maximum(magnitudes, w.least_sizes[0]), OFFSET * motions)
    if w.iterations + w.fewest == 0 and w.violation > w.feasibility_tol:
        _widen_for_effect(w)
    sizes = w.sizes[0]
    cost_size = np.maximum(curvatures * sizes * sizes, slopes * sizes).max()
    w.cost_size = cost_size if cost_size > 0 else 1.0
    floor = 1e-12 / (1 / (sizes * sizes)).max()  # a constraint that nothing moves still gets a finite weight
    for r in range(w.nodes * w.count):
        scaled = w.G[r] * sizes
        square = max((scaled * scaled).sum(), floor)
        w.row_sizes[r], w.stiffness[r] = math.sqrt(square), ACTIVE_WEIGHT * w.cost_size / square
