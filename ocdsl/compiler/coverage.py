"""Whether data reach as far in time as the model reads them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocdsl.errors import Source, warn
from ocdsl.language.declarations import check_order
from ocdsl.language.expr import Expr, Has, Variable, nodes

from .lowering import TIMELESS, Lowering
from .problem import Box, Ordering, Problem
from .sx import depends, extremes

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

_ROUNDING = 1e-9  # of a series' length, by which a sum of durations may pass its end
_ADVICE = 'Give more data, bound a free horizon or shift, or declare it with outside="hold" or "periodic".'
_INDEX_SAMPLES = 65  # an index that turns back between these goes unnoticed, which only costs a warning


def coverage(problem: Problem, model: DeclaredModel, lower: Lowering, warns: bool) -> Iterator[Ordering]:
    """Refuse a series that is too short, and warn of an array that is. Yields what depends on parameters."""
    scope, w, p = lower.scope, problem.w, problem.p
    for node, first, last, source in _readings(problem, model, lower):
        series = node.args[0] if node.op == "delay" else node
        if node.op == "lookup":
            if warns and not node.args[1].flags & Has.UNKNOWN:
                _warn_if_short(problem, node, lower(node.args[1]), first, last, source)
        elif isinstance(series, Variable) and series.kind == "series":
            data = scope.series[series.name]
            if data.outside != "error" or (node.op == "delay" and _on_path(node.args[1])):
                continue
            time = lower(node.args[1]) if node.op == "delay" else scope.t + scope.origin
            shift = scope.symbols[data.start] if data.start else 0
            box = problem.static_box
            ends = [
                e
                for t in (first, last)
                for e in extremes(ca.substitute(time, scope.t, t), w, box.lower, box.upper)
            ]
            slack = _ROUNDING * (data.end - data.times[0])
            # A stage reads the value that starts there, and the last step's value ends before its end does.
            short = (
                2 * slack if problem.discrete and data.kind == "step" and not ca.is_equal(first, last) else 0
            )
            start, end = shift + data.times[0], shift + data.end
            for low, high, complaint in (
                (
                    start - slack,
                    ca.mmin(ca.vertcat(*ends)),
                    "starts after the first time at which it is read",
                ),
                (ca.mmax(ca.vertcat(*ends)), end + slack - short, "is read at a time past its end"),
            ):
                complaint = f"The series {series.name!r} {complaint} ({{}} > {{}}). {_ADVICE}"
                ordering = Ordering(Box(ca.SX(low), ca.SX(high), p), complaint, source or series.source)
                if depends(ca.vertcat(low, high), p):
                    yield ordering
                else:
                    check_order(*ordering.box.at(problem.defaults), complaint, ordering.source)


def _readings(
    problem: Problem, model: DeclaredModel, lower: Lowering
) -> Iterator[tuple[Expr, ca.SX, ca.SX, Source | None]]:
    """Each node that holds data, with the first and the last time at which it is read."""
    times = lower.scope.times

    def span(phase: int | None) -> tuple[ca.SX, ca.SX]:
        return (times[0], times[-1] - problem.discrete) if phase is None else (times[phase], times[phase + 1])

    statements = [*model._dynamics, *model._constraints, *filter(None, [model._cost])]
    pending = [(s.expr, *span(s.phase), s.source) for s in statements]
    pending += [(s.expr, span(s.phase)[1], span(s.phase)[1], s.source) for s in model._jumps]
    while pending:
        root, first, last, source = pending.pop()
        for node in nodes([root], lambda n: bool(n.flags & Has.DATA) and n.op not in (*TIMELESS, "delay")):
            if not node.flags & Has.DATA:
                continue
            if node.op in ("initial", "final", "at"):
                time = lower(node.args[1]) if node.op == "at" else times[-(node.op == "final")]
                if not depends(time, *problem.boundary_arguments[:4]):
                    pending.append((node.args[0], time, time, source))
            elif node.op in TIMELESS:
                pending.append((node.args[0], *span(node.data), source))
            elif node.op in ("symbol", "delay", "lookup"):
                yield node, first, last, source


def _on_path(time: Expr) -> bool:
    """Whether a time depends on the trajectory, so that nothing is known of it before the solve."""
    kinds = ("state", "control", "algebraic")
    return any(n.op in TIMELESS or (isinstance(n, Variable) and n.kind in kinds) for n in nodes([time]))


def _warn_if_short(
    problem: Problem, node: Expr, index: ca.SX, first: ca.SX, last: ca.SX, source: Source | None
) -> None:
    if not depends(index, problem.t) or depends(ca.vertcat(first, last), problem.w):
        return
    start, end = (float(side[0]) for side in Box(first, last, problem.p).at(problem.defaults))
    if end == math.inf:
        return
    times = np.linspace(start, end if problem.discrete else end - 1e-7 * (end - start), _INDEX_SAMPLES)
    times = times.round() if problem.discrete else times
    function = ca.Function("index", [problem.t, problem.p], [index])
    rows, size = np.floor(function(times[None], problem.defaults).full().ravel() + 1e-9), len(node.args[0])
    for k in np.flatnonzero((rows < 0) | (rows >= size))[-1:]:
        warn(
            f"{node} reads row {rows[k]:g} at t = {times[k]:.6g}, but there are only {size} rows, so the "
            f'{"first" if rows[k] < 0 else "last"} is held. Give more, or use m.series(..., outside="hold") '
            'or outside="periodic".',
            source,
        )
