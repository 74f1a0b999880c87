"""Boxes that hold the states at each node, by interval arithmetic on the scheme's step.

SCIP's own propagation takes each occurrence of a state as independent, so its boxes explode within a few
steps. Here the step's slopes are enclosed too: along an input in which a state is monotone, its extremes
lie on the faces of the box, and splitting the box makes more of them so.
"""

from __future__ import annotations

import heapq
from itertools import count

import casadi as ca
import numpy as np

from ocdsl.algebraic.bounds import Bounds
from ocdsl.algebraic.transcription import Transcription
from ocdsl.algebraic.variables import FiniteUnknown, Unknown
from ocdsl.arrays import Array
from ocdsl.compiler.analysis.intervals import Unbounded, enclose
from ocdsl.compiler.tape import Tape
from ocdsl.numerics.discretization.schemes import step

_SPLITS = 8  # for each side of each state; the gain from more is small beside that of SCIP's branching
_ROUNDING = 1e-13  # the enclosures are not rounded outwards
_WORK = 400_000  # operations on intervals in all, which is a few seconds


def tighten(found: Transcription, bounds: Bounds) -> None:
    """Narrow the states of the first phase, node by node, within the bounds that are known already."""
    problem, grid, p = found.problem, found.grid, found.p
    if found.times is None or grid.scheme == "implicit_euler":  # whose step may have several solutions
        return
    t, function = found.times[0], step(problem, grid.scheme, grid.quadrature)
    if 4 * len(t) * problem.nx * function.n_instructions() > _WORK:
        return
    arguments = function.sx_in()
    tapes = [Tape.of(ca.Function("after", arguments, [e])) for e in ca.vertsplit(function.call(arguments)[0])]
    splits = min(_SPLITS, _WORK // (8 * len(t) * sum(map(len, tapes))))

    def boxes(unknowns: list[Unknown], rows: int) -> Array:
        """Of shape (rows, unknowns, 2)."""
        sides = [
            np.tile(each.values[[0, -1], None], rows)
            if isinstance(each, FiniteUnknown)
            else bounds.of(each.columns[:rows])
            for each in unknowns
        ]
        return np.reshape(sides, (len(unknowns), 2, rows)).transpose(2, 0, 1)

    x, u, w = boxes(found.x, len(t)), boxes(found.u, len(t) - 1), boxes(found.w, 1)[0]
    for k, h in enumerate(np.diff(t)):
        if bounds.stop() or (x[k, :, 0] > x[k, :, 1]).any():
            break
        box = np.vstack([[t[k]] * 2, [h] * 2, x[k], u[k], w, np.column_stack([p, p])])
        for i, tape in enumerate(tapes):
            low, high = _least(tape, box, 1, splits), -_least(tape, box, -1, splits)
            low, high = low - _ROUNDING * abs(low), high + _ROUNDING * abs(high)
            x[k + 1, i] = max(low, x[k + 1, i, 0]), min(high, x[k + 1, i, 1])
    for i, state in enumerate(found.x):
        if not isinstance(state, FiniteUnknown):
            bounds.impose(state.columns[: len(t)], *x[:, i].T)


def _least(tape: Tape, box: Array, sign: int, splits: int) -> float:
    """A lower bound on ``sign`` times the tape's output, by splitting the box with the lowest bound."""
    order = count()
    value, box, axis = _enclosed(tape, box, sign)
    heap = [(value, next(order), box, axis)]
    for _ in range(splits):
        if heap[0][3] is None:
            break
        value, _, box, axis = heapq.heappop(heap)
        for side in (0, 1):
            half = box.copy()
            half[axis, side] = box[axis].mean()
            found = _enclosed(tape, half, sign)
            heapq.heappush(heap, (max(value, found[0]), next(order), *found[1:]))
    return heap[0][0]


def _enclosed(tape: Tape, box: Array, sign: int) -> tuple[float, Array, int | None]:
    """A lower bound on a box, the face of it that holds the minimum, and the axis to split next."""
    used = np.zeros(len(box), bool)
    used[tape.code[tape.code[:, 0] == 1, 1]] = True
    while True:
        moving = np.flatnonzero(used & (box[:, 0] < box[:, 1]))
        widths, seeds = box[moving, 1] - box[moving, 0], np.zeros((len(box), 2, len(moving)))
        seeds[moving, :, np.arange(len(moving))] = 1.0
        if not np.isfinite(widths).all():
            return -np.inf, box, None
        try:
            (values,), (slopes,) = enclose(tape, box, seeds)
        except Unbounded:
            return -np.inf, box, int(moving[widths.argmax()]) if len(moving) else None
        rising, falling = (sign * slopes >= 0).all(axis=0), (sign * slopes <= 0).all(axis=0)
        if not (rising | falling).any():
            spread = widths * np.abs(slopes).max(axis=0)
            return float((sign * values).min()), box, int(moving[spread.argmax()]) if len(moving) else None
        box = box.copy()
        box[moving[rising], 1] = box[moving[rising], 0]
        box[moving[falling], 0] = box[moving[falling], 1]
