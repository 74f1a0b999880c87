"""Kernels that move a solved path on: to a controller's next step, or to new parameters."""

import math

import numpy as np

from .descent import CONVERGED, STALLED, UNFINISHED, begin, correct, descend, is_minimum
from .evaluation import confine, copy, differentiate, evaluate, is_free, run
from .memory import Memory
from .quadratic import newton_step, quadratic_step

DIVERGED = 0.1
"""A real-time iteration that leaves this violation has lost the model: it is a tenth of a state's size."""


def keep(w: Memory, outcome: int) -> None:
    """Make the point the controller's plan."""
    copy(w, w.point, w.plan)
    w.plan_outcome, w.plan_iterations = outcome, w.iterations
    for i in range(w.parameters):
        w.plan_p[i] = w.inputs[i]
    for i in range(w.size - w.n):
        w.control[i] = w.s[0, w.n + i]


def recede(w: Memory, stages: int, most: int, real_time: bool, budget: int) -> int:
    """A controller's step: shift the plan, solve from it, and keep the result unless it is `STALLED`."""
    copy(w, w.plan, w.point)
    last, w.budget = w.nodes - 1, budget
    for k in range(last):
        # The last interval repeats, from the state at the end, which keeps its own multipliers.
        node, interval = min(k + stages, last), min(k + stages, last - 1)
        w.s[k] = w.s[node] + (w.s[interval] * (1 - w.is_state[0]) if node == last else 0.0)
        w.costate[k] = w.costate[interval]
        for row in range(w.count):
            w.y[k * w.count + row] = w.y[interval * w.count + row]
    begin(w)
    outcome = descend(w, most)
    if outcome == UNFINISHED and not (real_time and w.violation < DIVERGED and w.next_damping <= w.damping):
        return STALLED
    # An undamped step has shown the Hessian to be definite.
    if outcome == STALLED or outcome == CONVERGED and w.damping > 0 and not is_minimum(w):
        return STALLED
    keep(w, outcome)
    return outcome


def closed_form_step(w: Memory, old: Memory) -> bool:
    """The step to new parameters from the old factorisation. False if the active constraints change."""
    for i in range(w.n):
        if is_free(w, i) != is_free(old, i):
            return False
    for r in range(w.nodes * w.count):
        if w.least[r] != old.least[r] or w.most[r] != old.most[r]:
            return False
    evaluate(w)
    return w.violation < math.inf and newton_step(w) == 0


def fresh_step(w: Memory, optimise: float) -> bool:
    """The step from new derivatives. With `optimise` zero, it is the least that mends the constraints."""
    confine(w)
    evaluate(w)
    w.iterations += 1
    if w.violation == math.inf:
        return False
    differentiate(w)
    for k in range(w.nodes):
        w.gradient[k] *= optimise
    return quadratic_step(w, 0.0)


def roll_out(w: Memory) -> None:
    """Replace the states and controls with the run of the feedback law around them, and evaluate that."""
    m, state = w.size - w.n, np.minimum(np.maximum(w.s[0], w.start[0]), w.start[1])
    for k in range(w.nodes):
        gap = (state - w.s[k]) * w.is_state[0]
        w.s[k] += gap
        if k < w.nodes - 1:
            for c in range(w.n, w.size):
                gap -= (w.L[k * m + c] * gap).sum() * w.identity[c]
            w.s[k] = np.minimum(np.maximum(w.s[k] + gap * (1 - w.is_state[0]), w.box[0]), w.box[1])
            run(w, w.advance_code, k, k + 1)
            state = w.defects[k + 1]
    evaluate(w)


def _active_violation(w: Memory) -> float:
    defects, worst = 0 * w.is_state[0], 0.0
    for k in range(w.nodes):
        defects = np.maximum(defects, abs(w.defects[k]))
    for r in range(w.nodes * w.count):
        if w.weights[r] > 0:
            worst = max(worst, abs(w.rows[r]))
    return max(worst, defects.max()) if w.violation < math.inf else math.inf


def take_step(w: Memory) -> None:
    """Take the whole step, and roll out around it.

    Feedback toward an active constraint on the states mends the step's second-order defects at the last
    moment, with large controls. So they are first spread over the whole path, at the least cost.
    """
    for i in range(w.length):
        w.point[i] += w.step[i]
    confine(w)
    on_states = False
    for k in range(w.nodes):
        for row in range(w.bounds if k < w.nodes - 1 else 0, w.count):
            on_states = on_states or w.weights[k * w.count + row] > 0
    if on_states:
        evaluate(w)
        least = _active_violation(w)
        for _ in range(4):  # each gains the digits that the step had
            if not 1e-10 < least < math.inf:
                break
            copy(w, w.point, w.origin)
            correct(w)
            now = _active_violation(w)
            if not now < least:
                copy(w, w.origin, w.point)
                break
            least = now
    roll_out(w)
