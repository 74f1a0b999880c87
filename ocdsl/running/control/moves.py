"""A control's moves, as a controller must see them.

In a solve, a control whose rate is used is a state, so the value in force at a stage was chosen a stage
before. A controller chooses it now, from the newest measurement, and holds it for an interval. So here it
stays a control, the value before it becomes a state, and a rate is the move from that value: in discrete time
each term with ``u.next`` applies one stage earlier, and in continuous time ``u.dot`` is the move over the
interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocdsl.compiler.lowering import TIMELESS
from ocdsl.compiler.problem import Constraint, Problem
from ocdsl.language.declarations import Statement, end_of
from ocdsl.language.expr import Expr, Has, Variable, as_expr, elementwise, nodes, read_at
from ocdsl.language.text import text

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

PREVIOUS = ".previous"
_LINEAR = ("add", "sub", "neg", "total", "gather", "concat", "linear")


def _rewritten(root: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """An expression in which each outermost node that the rule has a replacement for is replaced."""
    new: dict[int, Any] = {}

    def enter(node: Expr) -> bool:
        new[id(node)] = rule(node)
        return new[id(node)] is None

    for node in nodes([root], enter):
        if new[id(node)] is None:
            args = tuple(new[id(arg)] for arg in node.args)
            adds = node.flags & (Has.DATA | Has.MEMORY | {"dot": Has.DOT, "next": Has.NEXT}.get(node.op, 0))
            timeless = not node.flags & Has.RUNNING
            changed = any(a is not b for a, b in zip(args, node.args, strict=True))
            rebuilt = (
                Expr(node.op, args, node.shape, node.data, adds=adds, timeless=timeless) if changed else node
            )
            new[id(node)] = rebuilt
    return new[id(root)]  # type: ignore[no-any-return]


def _inside(roots: Iterable[Expr]) -> list[Expr]:
    return list(nodes(roots, lambda node: node.op not in (*TIMELESS, "delay")))


def _moved_controls(roots: Iterable[Expr]) -> set[str]:
    moved = [node.args[0] for node in nodes(roots) if node.op in ("dot", "next")]
    return {node.name for node in _inside(moved) if isinstance(node, Variable) and node.kind == "control"}


class Moves:
    """Rewrites a private copy of a model in place, but for the controls that are `left` as states."""

    def __init__(
        self, model: DeclaredModel, discrete: bool, now: Expr, blocked: bool, left: set[str]
    ) -> None:
        self.model, self.discrete, self.now = model, discrete, now
        # If the plant itself needs u.next, a step chooses that, and u is already the value before.
        ahead = left | (_moved_controls(s.expr for s in model._dynamics) if discrete else set())
        self.controls = _moved_controls(model._expressions()) - ahead
        for each in model._of("control"):
            if each.variable.name in self.controls or blocked and each.variable.name not in ahead:
                self.previous(each.variable)
        if self.controls:
            assert model._cost is not None
            model._cost = self._statement(model._cost)
            model._constraints = [
                replace(self._statement(s), name=s.name or text(s.expr)) for s in model._constraints
            ]
            model._dynamics = [self._statement(s) for s in model._dynamics]

    def previous(self, variable: Variable) -> Variable:
        """The state that holds a variable's value of one interval before."""
        model, name = self.model, variable.name + PREVIOUS
        if name not in model._declarations:
            before, change = self._declare(model.state, name, variable), variable
            if (
                past := model._declarations[variable.name].history
            ) is not None and variable.kind == "control":
                when = model._start - (1 if self.discrete else 1e-9)
                last = read_at(past, as_expr(when)) if isinstance(past, Expr) else past(when)
                model._declarations[name] = replace(
                    model._declarations[name], initial=end_of(before, last, "history")
                )
            if not self.discrete:  # `with_move_constraints` ties this rate to the move
                change = self._declare(model.control, f"{name}.dot", variable)
            model._dynamics.append(Statement((before.next if self.discrete else before.dot) == change, None))
        return model[name]

    def _declare(self, declare: Callable[..., Variable], name: str, like: Variable) -> Variable:
        variable = declare(name, size=like.size if like.shape else None)
        variable.model = like.model  # the expressions of a copy still belong to the original
        return variable

    def _statement(self, statement: Statement) -> Statement:
        expr = statement.expr
        if expr.op == "eq" and not expr.flags & Has.RUNNING and self._is_declared_start(*expr.args):
            return replace(statement, expr=_rewritten(expr, self._earlier_control))
        if not self.discrete:
            return replace(statement, expr=_rewritten(expr, self._difference_quotient))
        expr = _rewritten(expr, self._retimed_total)
        return replace(statement, expr=_rewritten(expr, self._earlier) if self._moves(expr) else expr)

    def _is_declared_start(self, *sides: Expr) -> bool:
        """Whether an equation gives a control's first value. It is then the one before the first step."""
        unknown = [side for side in sides if side.flags & Has.UNKNOWN]
        found = list(nodes(unknown))
        names = {node.name for node in found if isinstance(node, Variable)}
        plain = all(node.op in ("initial", "gather", "symbol") for node in found)
        return len(unknown) == 1 and plain and names <= self.controls

    def _moves(self, expr: Expr) -> bool:
        moved = [node for node in _inside([expr]) if node.op in ("dot", "next")]
        return not self.controls.isdisjoint(_moved_controls(moved))

    def _earlier_control(self, node: Expr) -> Expr | None:
        if node.op == "delay":
            return node
        return self.previous(node) if isinstance(node, Variable) and node.name in self.controls else None

    def _difference_quotient(self, node: Expr) -> Expr | None:
        if node.op == "dot" and self._moves(node):
            return _rewritten(node.args[0], self._earlier_control).dot
        return None

    def _earlier(self, node: Expr) -> Expr | None:
        """The rule that moves an expression back by one stage."""
        if not node.flags & Has.RUNNING:
            return node
        if node.op in ("next", "dot"):
            return (
                node.args[0] if node.op == "next" else node.args[0] - _rewritten(node.args[0], self._earlier)
            )
        if node.op == "time":
            return elementwise("maximum", node - 1, self.model._start)
        if node.op == "delay" and node.flags & Has.UNKNOWN:
            return node.delay(1)
        if node.op == "delay" or isinstance(node, Variable) and node.kind == "series":
            return read_at(node, elementwise("maximum", self.model.t - 1, self.now))  # a forecast starts now
        return self.previous(node) if isinstance(node, Variable) else None

    def _retimed_total(self, node: Expr) -> Expr | None:
        if node.op not in TIMELESS or not self._moves(node.args[0]):
            return None
        rule = self._retimed_term if node.op in ("integral", "sum_over_time") else self._earlier
        return Expr(
            node.op, (_rewritten(node.args[0], rule), *node.args[1:]), node.shape, node.data, timeless=True
        )

    def _retimed_term(self, node: Expr) -> Expr | None:
        """Of a sum, only the terms with a move go back, and they keep their discount."""
        if not self._moves(node):
            return node
        linear_part = nodes([node], _is_linear)
        if _is_linear(node) and not any(
            part.op in ("dot", "next") and self._moves(part) for part in linear_part
        ):
            return None
        earlier = _rewritten(node, self._earlier)
        return math.exp(self.model._discount) * earlier if self.model._discount else earlier


def _is_linear(node: Expr) -> bool:
    varying = [bool(arg.flags & Has.RUNNING) for arg in node.args]
    return (
        node.op in _LINEAR
        or node.op in ("mul", "matmul")
        and not all(varying)
        or node.op == "div"
        and not varying[1]
    )


def with_move_constraints(
    problem: Problem, moved: dict[str, tuple[str, str]], steps: int, free: tuple[int, ...] | None
) -> Problem:
    """Tie each rate to its move, and forbid moves outside the `free` intervals, if those are given.

    `moved` has, by a control's name, the names of what a step chooses and of the state that precedes it.
    """
    phase, added = problem.phases[0], []
    dt = phase.duration / steps
    interval = ca.floor(problem.t / dt + 1e-9)
    movable = sum(((interval >= a) * (interval < b) for a, b in _runs(free or ())), ca.SX(0))
    for name, (chosen, before) in moved.items():
        move = problem.u[problem.controls[chosen].slice] - problem.x[problem.states[before].slice]
        if chosen.endswith(".dot") and chosen != name:
            move = dt * problem.u[problem.controls[chosen].slice]
        elif not problem.discrete:
            rate = problem.u[problem.controls[f"{before}.dot"].slice]
            added.append(
                Constraint(move - ((interval + 1) * dt - problem.t) * rate, True, f"the rate of {name}")
            )
        if free is not None:
            # As two inequalities, since an equality that is void where the control is free would be singular.
            residual = (1 - movable) * ca.vertcat(move, -move) - movable
            added.append(Constraint(residual, False, f"the control horizon of {name}"))
    return replace(problem, phases=(replace(phase, path=(*phase.path, *added)),), _cache={})


def _runs(numbers: tuple[int, ...]) -> list[tuple[int, int]]:
    """The first of each run of consecutive numbers, and the one after its last."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]
