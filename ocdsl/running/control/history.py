"""What the delayed variables of a continuous-time model were, which a controller keeps from step to step."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.lowering import Lowering
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import extremes
from ocdsl.errors import ModelError
from ocdsl.language.expr import Expr, as_expr, read_at


def past_of(name: str) -> str:
    """The name of the series that holds a variable's past."""
    return f"<past of {name}>"


def intervals_kept(stated: Problem, p: Array, dt: float) -> tuple[tuple[str, int], ...]:
    """For each delayed variable, how many intervals back a step reads it."""
    counts: dict[str, int] = {}
    for delay in stated.delays:
        longest = extremes(delay.lag, stated.w, stated.static_box.lower, stated.static_box.upper)[1]
        lag = float(stated.cached(("lag", delay.name), lambda: ca.Function("lag", [stated.p], [longest]))(p))  # noqa: B023
        if lag == math.inf:
            raise ModelError(
                f"A controller keeps the past of {delay.of!r}, so its delay needs an upper bound."
            )
        counts[delay.of] = max(counts.get(delay.of, 1), math.ceil(lag / dt - 1e-9))
    return tuple(counts.items())


def declared_history(stated: Problem, name: str, before: Array, p: Array) -> Array | None:
    """A variable's `history` at some spans before the model's start, one row each, if it has one."""
    model, declared = stated.model, stated.model._declarations[name]
    times, size = (model._start - before).tolist(), declared.variable.size
    if not isinstance(declared.history, Expr):
        return declared.history and np.array([np.broadcast_to(declared.history(t), size) for t in times])  # type: ignore[no-any-return]
    assert stated.scope is not None
    lower = Lowering(stated.scope, None, lambda node: lower(node.args[0]))
    rows = ca.horzcat(*(lower(read_at(declared.history, as_expr(t))) for t in times))
    return ca.Function("history", [stated.p], [rows])(p).full().T  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Past:
    """A variable's values at earlier steps. A control holds each of them, and a state moves between them."""

    times: Array
    values: Array
    held: bool

    def extended(self, time: float, value: Array, span: float) -> Past:
        """With one more value, and without those that lie more than `span` before it."""
        first = max(0, int(np.searchsorted(self.times, time - span)) - 1)
        return Past(np.append(self.times[first:], time), np.vstack([self.values[first:], value]), self.held)

    def at(self, times: Array, dt: float) -> Array:
        """At some times; for a control, over the intervals that start at them."""
        if self.held:
            return self.values[np.maximum(np.searchsorted(self.times, times + dt / 2) - 1, 0)]  # type: ignore[no-any-return]
        return np.column_stack([np.interp(times, self.times, column) for column in self.values.T])
