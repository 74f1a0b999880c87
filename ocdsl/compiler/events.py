"""Conditions on time that hold unknowns, such as ``t >= start``, as boundaries between phases.

Inside each phase such a condition is constant, so the model is smooth there, and the unknown has a derivative
through the phases' durations. That needs the order of the events to be certain. Where it is not, the
conditions stay, and the schemes cut their steps at them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cmp_to_key
from itertools import pairwise
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.language.expr import Expr, Has, Variable, nodes
from ocdsl.language.text import text

from .analysis.structure import is_polynomial
from .lowering import TIMELESS, Lowering
from .problem import Box, Ordering
from .sx import column, depends, symbols_used

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

_MOST_EVENTS = 12  # each is a phase with a mesh of its own
_ORDERS = {"le": -1, "lt": -1, "ge": 1, "gt": 1}


@dataclass(frozen=True, eq=False)
class Events:
    """The phases into which the events divide a horizon."""

    times: list[ca.SX]
    names: list[str]
    conditions: list[dict[int, tuple[Expr, ca.SX]]]
    """For each phase, by its id: each condition, and its value there."""
    orderings: list[Ordering]


def events_of(model: DeclaredModel, lower: Lowering, w: ca.SX, defaults: Array) -> Events | None:
    """The events of a model with one finite phase, if it has some and their order is certain."""
    everything, t, p = list(nodes(model._expressions())), lower.scope.t, lower.scope.p
    if any(n.op in ("at", "delay") and n.args[0].flags & Has.UNKNOWN for n in everything):
        return None  # an instant could pass from one phase to another
    found: list[tuple[Expr, ca.SX, bool]] = []
    for node in everything:
        if _compares_time(node, model):
            level = _ORDERS[node.op] * (lower(node.args[0]) - lower(node.args[1]))
            rate = ca.densify(ca.jacobian(level, t))
            if (
                _of_chosen(level, w, lower)
                and rate.is_constant()
                and not rate.is_zero()
                and is_polynomial(level, 1, t)
            ):
                found.append((node, -ca.substitute(level, t, ca.SX(0)) / rate, float(rate) > 0))
    if not 0 < len(found) <= 2 * _MOST_EVENTS:
        return None
    region = _Region(model, lower, w, defaults)

    def order(a: tuple[Expr, ca.SX, bool], b: tuple[Expr, ca.SX, bool]) -> int:
        return region.never_negative(a[1] - b[1]) - region.never_negative(b[1] - a[1])

    found.sort(key=cmp_to_key(order))
    if not all(region.never_negative(b[1] - a[1]) for a, b in pairwise(found)):
        return None
    ranks = np.cumsum([0, *(order(b, a) for a, b in pairwise(found))]).tolist()
    firsts = [found[ranks.index(rank)] for rank in range(ranks[-1] + 1)]
    start, end = lower.scope.times
    times, orderings = [start], []
    for _, time, _ in firsts:  # an event outside the horizon leaves a phase of no length
        held = time if region.never_negative(time - start, any_p=True) else ca.fmax(time, start)
        times.append(held if region.never_negative(end - time, any_p=True) else ca.fmin(held, end))
    for (a, b), (rank, later) in zip(pairwise(found), pairwise(ranks), strict=True):
        if not region.never_negative(gap := b[1] - a[1], any_p=True) or (rank == later and depends(gap, p)):
            if rank == later or not ca.jacobian(gap, w).is_zero():
                return None
            complaint = (
                f"With these parameters, {b[0]} switches before {a[0]} ({{}} > {{}}). Keep their order."
            )
            gap = ca.substitute(gap, w, ca.SX.zeros(w.shape))
            orderings.append(Ordering(Box(ca.SX(0), gap, p), complaint, None))
    conditions = [
        {
            id(node): (node, ca.SX(float((phase > rank) == rises)))
            for (node, _, rises), rank in zip(found, ranks, strict=True)
        }
        for phase in range(len(times))
    ]
    names = [model.name, *(f"from the switch of {text(node, 40)}" for node, _, _ in firsts)]
    return Events([*times, end], names, conditions, orderings)


def _of_chosen(level: ca.SX, w: ca.SX, lower: Lowering) -> bool:
    """Whether it holds a static unknown other than the horizon, which only stretches the one phase."""
    return bool((symbols_used(level, w) & ~symbols_used(lower.scope.times[-1], w)).any())


def _compares_time(node: Expr, model: DeclaredModel) -> bool:
    """Whether a node is a condition, and not a constraint, on the time and on unknowns that are constant."""
    if node.op not in _ORDERS or node.shape or not (node.flags & Has.RUNNING and node.flags & Has.UNKNOWN):
        return False
    if node.flags & (Has.DOT | Has.NEXT) or any(node is each.expr for each in model._constraints):
        return False
    return not any(
        n.op in TIMELESS or (isinstance(n, Variable) and n.flags & Has.RUNNING) for n in nodes([node])
    )


class _Region:
    """The static unknowns that their bounds, and the linear constraints among them alone, allow."""

    def __init__(self, model: DeclaredModel, lower: Lowering, w: ca.SX, defaults: Array) -> None:
        self._w, self._p, self._defaults = w, lower.scope.p, defaults
        limits = [each.expr for each in model._constraints]
        for each in model._of("variable"):
            assert each.bounds is not None
            limits += [each.variable >= each.bounds.lower, each.variable <= each.bounds.upper]
        rows = []
        for limit in limits:
            if not limit.flags & Has.RUNNING and not any(n.op in TIMELESS for n in nodes([limit])):
                excess = lower(limit.args[0] - limit.args[1])
                rows += ca.vertsplit(
                    ca.vertcat(excess, -excess) if limit.op == "eq" else -_ORDERS[limit.op] * excess
                )
        self._rows = [row for row in rows if is_polynomial(row, 1, w)]

    def never_negative(self, value: ca.SX, any_p: bool = False) -> bool:
        """At the declared parameters, or at any."""
        from scipy.optimize import linprog

        if not is_polynomial(value, 1, self._w) or (any_p and depends(value, self._p)):
            return False
        rows = column([value, *(row for row in self._rows if not (any_p and depends(row, self._p)))])
        affine = ca.Function("affine", [self._w, self._p], [ca.jacobian(rows, self._w), rows])
        matrix, offset = (each.full() for each in affine(0, self._defaults))
        kept = np.flatnonzero(np.isfinite(offset[1:, 0])) + 1
        least = linprog(matrix[0], matrix[kept], -offset[kept, 0], bounds=(None, None))
        return bool(least.status == 0 and least.fun + offset[0, 0] >= -1e-12 * abs(offset[0, 0]))
