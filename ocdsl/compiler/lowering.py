"""From the language's expressions to CasADi SX columns, flattened in C order."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.errors import ModelError
from ocdsl.language.expr import UNARY, Expr, Variable, nodes

from .sx import depends

TIMELESS = frozenset({"initial", "final", "at", "integral", "sum_over_time", "max_over_time"})

_ELEMENTWISE: dict[str, Callable[..., ca.SX]] = {n: getattr(ca, n) for n in UNARY if hasattr(ca, n)} | {
    **{
        name: getattr(operator, name)
        for name in ("neg", "add", "sub", "mul", "le", "lt", "ge", "gt", "eq", "ne")
    },
    "div": operator.truediv,
    "pow": operator.pow,
    "abs": ca.fabs,
    "atan2": ca.atan2,
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    "and": ca.logic_and,
    "or": ca.logic_or,
    "not": ca.logic_not,
    "where": ca.if_else,
}


@dataclass(frozen=True, eq=False)
class Scope:
    """What the leaves of an expression stand for."""

    symbols: Mapping[str, ca.SX]
    t: ca.SX
    x: ca.SX
    u: ca.SX
    times: list[ca.SX]
    """The start of each phase, then the final time."""
    discrete: bool
    origin: ca.SX | float = 0.0
    """What the model's clock reads at t = 0."""


class Lowering:
    """Lowers expressions, each shared node once.

    `motion` is what ``x.dot`` or ``x.next`` stands for. `timeless` lowers instants and integrals, whose
    meaning depends on the caller.
    """

    def __init__(self, scope: Scope, motion: ca.SX | None, timeless: Callable[[Expr], ca.SX]) -> None:
        self.scope, self.motion, self.timeless = scope, motion, timeless
        self.jumping = False
        self._done: dict[int, tuple[Expr, ca.SX]] = {}

    def __call__(self, expr: Expr) -> ca.SX:
        done = self._done
        for node in nodes([expr], lambda n: id(n) not in done and n.op not in TIMELESS):
            if id(node) not in done:
                if node.op in TIMELESS:
                    value = self.timeless(node)
                else:
                    value = self._node(node, [done[id(arg)][1] for arg in node.args])
                done[id(node)] = node, value
        return ca.densify(done[id(expr)][1])

    def _node(self, node: Expr, args: list[ca.SX]) -> ca.SX:
        op, scope = node.op, self.scope
        if isinstance(node, Variable):
            return scope.symbols[node.name]
        if op == "const":
            return ca.SX(ca.DM(node.data.ravel()) if node.shape else float(node.data))
        if op in _ELEMENTWISE or op == "apply":
            args = [_broadcast(value, arg, node.shape) for value, arg in zip(args, node.args, strict=True)]
            if op == "apply":
                rows = (ca.vertsplit(ca.repmat(a, node.size // a.numel(), 1)) for a in args)
                return ca.densify(ca.vertcat(*(node.data.lower(*row) for row in zip(*rows, strict=True))))
            return _ELEMENTWISE[op](*args)
        if op in ("dot", "next"):
            return self._moved(node, args[0])
        if op == "time":
            return scope.t + scope.origin
        if op in ("horizon", "phase_start", "phase_end"):
            return scope.times[-1 if op == "horizon" else node.data + (op == "phase_end")]
        return ca.densify(_array_operation(node, args))

    def _moved(self, node: Expr, value: ca.SX) -> ca.SX:
        scope, motion = self.scope, self.motion
        stepping = scope.discrete or self.jumping
        if node.op == "next" and not stepping:
            raise ModelError(f"{node} belongs to discrete time. Use .dot here, or give the model stages=N.")
        if node.op == "dot" and self.jumping:
            raise ModelError(f"{node} has no meaning in a jump. Write x.next == expr.")
        if motion is None:
            return value if node.op == "next" else ca.SX.zeros(node.size)
        if depends(value, scope.u):
            raise ModelError(
                f"{node} needs the rate of an algebraic variable, or of a control that enters through the "
                "dynamics. Declare that quantity as a state, and its rate as a control."
            )
        if stepping:
            later = scope.t if self.jumping else scope.t + 1
            after = ca.substitute(value, ca.vertcat(scope.x, scope.t), ca.vertcat(motion, later))
            return after if node.op == "next" else after - value
        if value.numel() > 50:  # one sweep, where a wide Jacobian could be dense
            return ca.densify(ca.jtimes(value, ca.vertcat(scope.x, scope.t), ca.vertcat(motion, 1)))
        return ca.densify(ca.jacobian(value, scope.x) @ motion + ca.jacobian(value, scope.t))


def _pick(column: ca.SX, indices: Any) -> ca.SX:
    indices = np.asarray(indices).ravel().tolist()
    return ca.vec(column[indices]) if indices else ca.SX(0, 1)


def _broadcast(value: ca.SX, expr: Expr, shape: tuple[int, ...]) -> ca.SX:
    if expr.shape == shape or expr.size == 1:
        return value
    return _pick(value, np.broadcast_to(expr._indices(), shape))


def _matrix(column: ca.SX, rows: int) -> ca.SX:
    return ca.reshape(column, column.numel() // rows, rows).T


def _array_operation(node: Expr, args: list[ca.SX]) -> ca.SX:
    op, first = node.op, args[0]
    if op == "gather":
        return _pick(first, node.data)
    if op == "concat":
        return ca.vertcat(*args)
    if op == "total":
        return ca.sum1(first) if first.numel() else ca.SX(0)
    if op == "largest":
        return reduce(ca.fmax, ca.vertsplit(first))
    if op == "norm":
        if node.data == 1 or first.numel() == 1:
            return ca.sum1(ca.fabs(first))
        if node.data == math.inf:
            return reduce(ca.fmax, ca.vertsplit(ca.fabs(first)))
        if node.data == 2:
            return ca.sqrt(ca.sum1(first**2))
        return ca.sum1(ca.fabs(first) ** node.data) ** (1 / node.data)
    if op == "lookup":
        return _lookup(ca.vertsplit(first, node.size), args[1], 0)
    inner = node.args[-1].shape[0]
    if op == "linear":
        data = node.data
        sparsity = ca.Sparsity(*data.shape, data.indptr.tolist(), data.indices.tolist())
        left = ca.SX(ca.DM(sparsity, data.data.tolist()))
    elif node.args[0].op == "const":
        left = ca.SX(ca.sparsify(ca.DM(node.args[0].data.reshape(-1, inner))))
    else:
        left = _matrix(first, first.numel() // inner)
    return ca.vec((left @ _matrix(args[-1], inner)).T)


def _lookup(rows: list[ca.SX], index: ca.SX, first: int) -> ca.SX:
    """The row whose number is the index rounded down; beyond the ends, the first or the last."""
    if len(rows) == 1:
        return rows[0]
    half = len(rows) // 2
    below = index < first + half - 1e-9
    return ca.if_else(below, _lookup(rows[:half], index, first), _lookup(rows[half:], index, first + half))
