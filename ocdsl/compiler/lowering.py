"""From the language's expressions to CasADi SX columns, flattened in C order."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import ModelError
from ocdsl.language.data import lookups
from ocdsl.language.expr import UNARY, Expr, Has, Variable, nodes

from .hinges import MOST_TESTS, as_hinges
from .sx import column, depends

if TYPE_CHECKING:
    from ocdsl.language.data.series import Series

TIMELESS = frozenset({"initial", "final", "at", "integral", "sum_over_time", "max_over_time", "switches"})
_ROUNDING = 1e-9  # by which an index is rounded up, so that 0.3 / 0.1 reads row 3

_OWN_OPERANDS = TIMELESS | {"lookup", "apply_with", "delay"}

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
    data: Mapping[str, Array] = field(default_factory=dict)
    """The parameters and series that have numbers in place of symbols."""
    series: Mapping[str, Series] = field(default_factory=dict)
    stand_ins: Mapping[Hashable, Expr] = field(default_factory=dict)
    """By its `spelling`, what replaces a delay or a count of switches."""
    foreseen: Mapping[str, str] = field(default_factory=dict)
    """For a finite control, the added control that holds its next value."""
    p: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    inline: bool = False
    """Whether to lower everything as it is spelt, with all data in the graph."""


def spelling(expr: Expr) -> Hashable:
    """The same for two small expressions that were typed alike."""
    return tuple(
        (node.op, node.name if isinstance(node, Variable) else _data_of(node), len(node.args))
        for root in (expr, *expr.args[1:])
        for node in nodes([root])
    )


def _data_of(node: Expr) -> Hashable:
    return node.data.tobytes() if isinstance(node.data, np.ndarray) else id(node.data)


class Lowering:
    """Lowers expressions, each shared node once.

    `motion` is what ``x.dot`` or ``x.next`` stands for. `timeless` lowers instants and integrals, whose
    meaning depends on the caller. `known` gives some nodes, by their id, a value outright.
    """

    def __init__(
        self,
        scope: Scope,
        motion: ca.SX | None,
        timeless: Callable[[Expr], ca.SX],
        known: Mapping[int, tuple[Expr, ca.SX]] | None = None,
    ) -> None:
        self.scope, self.motion, self.timeless = scope, motion, timeless
        self.jumping = False
        self._done: dict[int, tuple[Expr, ca.SX]] = dict(known or {})
        self._choices: dict[int, tuple[ca.SX, ca.SX]] = {}
        """For each `where`: its value as spelt, and its conditions with those of the ones that it chooses."""

    def __call__(self, expr: Expr) -> ca.SX:
        done = self._done
        for node in nodes([expr], lambda n: id(n) not in done and n.op not in _OWN_OPERANDS):
            if id(node) not in done:
                if node.op in TIMELESS:
                    value = self.timeless(node)
                elif node.op in _OWN_OPERANDS:
                    value = self._data(node)
                else:
                    value = self._node(node, [done[id(arg)][1] for arg in node.args])
                done[id(node)] = node, value
        return ca.densify(done[id(expr)][1])

    def _data(self, node: Expr) -> ca.SX:
        """The operations that read arrays, which must not become SX if they are long."""
        if node.op == "lookup":
            return self._lookup(node.args[0], self(node.args[1]))
        if node.op == "apply_with":
            return self._applied(node, [self(arg) for arg in node.args[:-1]], self._values(node.args[-1]))
        variable = node.args[0]
        if isinstance(variable, Variable) and variable.kind == "series":
            return self._series(variable.name, self(node.args[1]))
        if (stand_in := self.scope.stand_ins.get(spelling(node))) is None:
            raise ModelError(f"The model does not use {node}. For other times, use sol.at(times).")
        return self(stand_in)

    def _values(self, array: Expr) -> Array | ca.SX:
        """An array as numbers if they are known, and else as a column."""
        if array.op == "const":
            return array.data  # type: ignore[no-any-return]
        if isinstance(array, Variable) and array.kind == "parameter" and array.name in self.scope.data:
            return self.scope.data[array.name]
        if array.op == "gather" and isinstance(whole := self._values(array.args[0]), np.ndarray):
            return whole.ravel()[array.data].reshape(array.shape)  # type: ignore[no-any-return]
        value = self(array)
        return ca.DM(value).full().reshape(array.shape) if value.is_constant() else value

    def _lookup(self, array: Expr, index: ca.SX) -> ca.SX:
        """The row whose number is the index rounded down; beyond the ends, the first or the last."""
        count, width = len(array), array.size // len(array)
        if array.size > lookups.MOST_INLINE and not self.scope.inline:
            if array.op in _ELEMENTWISE and all(arg.shape in ((), array.shape) for arg in array.args):
                rows = (self._lookup(arg, index) if arg.shape else self(arg) for arg in array.args)
                return ca.densify(_ELEMENTWISE[array.op](*rows))
            if lookups.is_long(values := self._values(array)):
                row = ca.floor(index + _ROUNDING)
                first = row if width == 1 else width * ca.fmin(ca.fmax(row, 0), count - 1)
                return lookups.read(values, first, np.arange(width))
        return ca.densify(
            lookups.choose(ca.vertsplit(self(array), width), index, np.arange(1, count) - _ROUNDING)
        )

    def _series(self, name: str, time: ca.SX) -> ca.SX:
        scope, series = self.scope, self.scope.series[name]
        values = scope.data[name] if name in scope.data else scope.symbols[name]
        return series.lower(values, time - (scope.symbols[series.start] if series.start else 0), scope.inline)

    def _applied(self, node: Expr, args: list[ca.SX], values: Array | ca.SX | None = None) -> ca.SX:
        args = [_broadcast(value, arg, node.shape) for value, arg in zip(args, node.args, strict=False)]
        rows = zip(*(ca.vertsplit(ca.repmat(a, node.size // a.numel(), 1)) for a in args), strict=True)
        return ca.densify(
            column(node.data.lower(*row, values=values, inline=self.scope.inline) for row in rows)
        )

    def _where(self, node: Expr, args: list[ca.SX]) -> ca.SX:
        """As spelt, but for the rows that are continuous and piecewise affine, which become maxima."""
        condition, *branches = (ca.repmat(ca.densify(a), node.size // a.numel(), 1) for a in args)
        plain, conditions = ca.if_else(*args), condition
        for i, arg in enumerate(node.args[1:]):
            if id(arg) in self._choices and arg.shape == node.shape:
                branches[i], conditions = (
                    self._choices[id(arg)][0],
                    ca.horzcat(conditions, self._choices[id(arg)][1]),
                )
        spelt = ca.if_else(condition, *branches)
        if conditions.size2() <= MOST_TESTS:
            self._choices[id(node)] = spelt, conditions
        known = ca.vertcat(self.scope.t, self.scope.p)
        rows = ca.vertsplit(ca.densify(plain))
        for i in range(node.size):
            if (hinges := as_hinges(spelt[i], conditions[i, :].T, known)) is not None:
                rows[i] = hinges
        return column(rows)

    def _node(self, node: Expr, args: list[ca.SX]) -> ca.SX:
        op, scope = node.op, self.scope
        if isinstance(node, Variable):
            if node.kind == "series":
                return self._series(node.name, scope.t + scope.origin)
            return (
                ca.SX(ca.DM(scope.data[node.name].ravel()))
                if node.name in scope.data
                else scope.symbols[node.name]
            )
        if op == "const":
            return ca.SX(ca.DM(node.data.ravel()) if node.shape else float(node.data))
        if op == "apply":
            return self._applied(node, args)
        if op in _ELEMENTWISE:
            args = [_broadcast(value, arg, node.shape) for value, arg in zip(args, node.args, strict=True)]
            if op == "where" and node.args[0].flags & Has.UNKNOWN and node.size and not scope.inline:
                return self._where(node, args)
            return _ELEMENTWISE[op](*args)
        if op in ("dot", "next"):
            return self._moved(node, args[0])
        if op == "time":
            return scope.t + scope.origin
        if op in ("horizon", "phase_start", "phase_end"):
            return scope.times[-1 if op == "horizon" else node.data + (op == "phase_end")]
        return ca.densify(_array_operation(node, args))

    @cached_property
    def _state_rows(self) -> dict[int, int]:
        return {state.element_hash(): row for row, state in enumerate(self.scope.x.nonzeros())}

    def _moved(self, node: Expr, value: ca.SX) -> ca.SX:
        scope, motion = self.scope, self.motion
        stepping = scope.discrete or self.jumping
        if node.op == "next" and not stepping:
            raise ModelError(f"{node} belongs to discrete time. Use .dot here, or give the model stages=N.")
        if node.op == "dot" and self.jumping:
            raise ModelError(f"{node} has no meaning in a jump. Write x.next == expr.")
        if motion is None:
            return value if node.op == "next" else ca.SX.zeros(node.size)
        plain = not stepping and value.is_scalar() and value.is_symbolic()  # x.dot, as most rates are
        if plain and (row := self._state_rows.get(value.element_hash())) is not None:
            return motion[row]
        now, then = (
            column(scope.symbols[n] for n in names) for names in (scope.foreseen, scope.foreseen.values())
        )
        if depends(ca.substitute(value, now, ca.SX.zeros(now.shape)) if now.numel() else value, scope.u):
            raise ModelError(
                f"{node} needs the rate of an algebraic variable, or of a control that enters through the "
                "dynamics. Declare that quantity as a state, and its rate as a control."
            )
        if stepping:
            later = scope.t if self.jumping else scope.t + 1
            after = ca.substitute(value, ca.vertcat(scope.x, scope.t, now), ca.vertcat(motion, later, then))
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
