"""Soft constraints, delays, counts of switches and a finite control's next value, in plainer terms.

Each becomes more declarations, equations and costs in a copy of the model, so the rest of the compiler and
the backends see nothing new. Only what has no such form in continuous time is left to the backend.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocdsl.errors import ModelError
from ocdsl.language import costs
from ocdsl.language import declarations as d
from ocdsl.language import functions as f
from ocdsl.language.declarations import Declaration, Range, Statement
from ocdsl.language.expr import Expr, Has, Variable, as_expr, nodes, read_at
from ocdsl.language.text import text
from ocdsl.limits import MAX_STATES

from .analysis.structure import is_polynomial
from .lowering import TIMELESS, Lowering, Scope, spelling
from .problem import ADDED, Memory, Soft
from .sx import column, extremes

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

UNGUESSED_FLOOR = 1e-12  # the least of a free duration whose scale the user left open
_HISTORY_SAMPLES = 2001  # of a history that only takes numbers


class Expansion:
    """`model` is the expanded copy. `stand_ins` holds, by its `spelling`, what replaces a node."""

    def __init__(self, stated: DeclaredModel, discrete: bool, origin: str | None, released: bool) -> None:
        self.model = model = stated._snapshot()
        self.discrete, self.t = discrete, model.t
        self.now = as_expr(model._start) if origin is None else model[origin]
        self.stand_ins: dict[Hashable, Expr] = {}
        self.memories: list[Memory] = []
        self.soft: list[Soft] = []
        self.delays: list[tuple[Variable, Expr]] = []
        """In continuous time: each added control, with the delay that it stands for."""
        self.counts: list[tuple[Variable, Declaration]] = []
        """In continuous time: each added static unknown, with the control whose switches it counts."""
        self.structural: set[str] = set()
        """The parameters whose values decide how many states there are."""
        self._soften()
        for node in list(nodes(model._expressions(), lambda n: bool(n.flags & Has.MEMORY))):
            stored = node.op == "switches" or (node.op == "delay" and node.args[0].flags & Has.UNKNOWN)
            if stored and (key := spelling(node)) not in self.stand_ins:
                self.stand_ins[key] = (self._delay if node.op == "delay" else self._switches)(node)
        moved = moved_controls(model)
        self.promoted = [each for each in moved if not each.whole]
        """The controls that become states, each driven by a new control."""
        self.foreseen = {each.variable.name: self._next(each).name for each in moved if each.whole}
        """For a finite control whose next value is used, the added control that holds it."""
        for name in () if released else [name for name, floored in model._unguessed.items() if floored]:
            each = model._declarations[name]
            assert each.bounds is not None
            floor = as_expr(model._start * (name == "horizon") + UNGUESSED_FLOOR)
            model._declarations[name] = replace(each, bounds=Range(floor, each.bounds.upper))

    def _add(self, kind: str, name: str, like: Declaration, **fields: Any) -> Variable:
        assert self.t.model is not None  # expressions belong to the user's model, not to its copies
        variable = Variable(self.t.model, kind, ADDED + name, like.variable.shape, like.variable.source)
        fields.setdefault("bounds", d.bounds_of(variable, None))
        self.model._declarations[variable.name] = Declaration(variable, **fields)
        return variable

    def _remember(self, name: str, of: Declaration, value: Expr, kind: str, start: Expr | None) -> Variable:
        """A state that takes a value at each stage, and holds it for the next."""
        bounds = (
            {"bounds": of.bounds} if kind != "delay" and of.history is None and _constant(of.bounds) else {}
        )
        state = self._add("state", name, of, initial=None if start is None else Range(start, start), **bounds)
        self.model._dynamics.append(Statement(state.next == value, of.variable.source))
        self.memories.append(Memory(state.name, of.variable.name, kind))
        return state

    def _declared(self, variable: Expr) -> Declaration:
        assert isinstance(variable, Variable)
        return self.model._declarations[variable.name]

    def _soften(self) -> None:
        model = self.model
        for statement in [each for each in model._constraints if each.penalty is not None]:
            left, right = statement.expr.args
            excess = right - left if statement.expr.op == "ge" else left - right
            violation = abs(excess) if statement.expr.op == "eq" else f.maximum(excess, 0)
            term, at_end = f.sum(statement.penalty * violation), False
            if statement.expr.flags & Has.RUNNING and not self.discrete:
                term = costs.integral(
                    term, None if statement.phase is None else model._phases[statement.phase]
                )
            elif statement.expr.flags & Has.RUNNING:
                at_end = not model._infinite and not _involves_control(statement.expr)
                weight = math.exp(-model._discount * (model._stages or 0)) if at_end else 0
                term = costs.sum_over_time(term) + (weight * term.final if at_end else 0)
            label = statement.name or text(statement.expr)
            self.soft.append(Soft(label, violation, statement.phase, at_end))
            if model._cost is not None:
                model._cost = replace(model._cost, expr=model._cost.expr + model._sign * term)
        model._constraints = [each for each in model._constraints if each.penalty is None]

    def _next(self, control: Declaration) -> Variable:
        """The next value is chosen a stage early, and the control must then keep the promise."""
        variable = control.variable
        if not self.discrete:
            raise ModelError(
                f"The control {variable.name!r} takes a finite set of values, so it has no rate. To count "
                f"its changes, use oc.switches({variable.name}).",
                variable.source,
            )
        domain = {"values": control.values, "integer": control.integer}
        bounds = control.bounds if _constant(control.bounds) else d.bounds_of(variable, None)
        upcoming = self._add("control", f"{variable.name}.next", control, bounds=bounds, **domain)
        promised = self._remember(variable.name, control, upcoming, "next", None)
        self.model._constraints.append(Statement(variable == promised, variable.source, name=promised.name))
        return upcoming

    def _switches(self, node: Expr) -> Expr:
        control = self._declared(node.args[0])
        u, values = control.variable, control.values
        if not self.discrete:
            count = self._add("variable", f"switches({u.name})", control, bounds=d.bounds_of(u, (0, None)))
            self.counts.append((count, control))
            return count
        given = control.history is not None
        assert control.bounds is not None
        start = self.history(control, as_expr(-1)) if given else control.bounds.lower
        if not given and (start.op != "const" or np.isinf(start.data).any()):
            start = as_expr(np.zeros(u.shape))
        change = abs(u - self._remember(f"{u.name}.previous", control, u, "previous", start))
        if values is not None and start.op == "const":
            values = np.union1d(values, start.data)
        change = change / (1.0 if values is None or len(values) < 2 else np.diff(values).min())
        change = change if values is not None and len(values) <= 2 else f.minimum(change, 1)
        change = change if given else f.where(self.t > 0.5, change, 0)
        if self.model._discount and not self.model._infinite:  # a count is not discounted
            change = change * f.exp(self.model._discount * (self.t - self.now))
        return costs.sum_over_time(change)

    def _delay(self, node: Expr) -> Expr:
        delayed, when = self._declared(node.args[0]), node.args[1]
        shortest, longest = self._lags(node)
        if shortest < 0:
            raise ModelError(
                f"{node} could read the future: its delay can be {shortest:g}. Keep it at zero or more.",
                delayed.variable.source,
            )
        if not self.discrete:
            guess, start = delayed.guess, delayed.initial
            if guess is None and start and _constant(start) and _given(start):
                guess = start.lower.data.tolist()
            stored = self._add("control", f"{text(node, 60)} #{len(self.delays) + 1}", delayed, guess=guess)
            self.delays.append((stored, node))
            return f.where(when < self.now, self.history(delayed, when, longest), stored)  # type: ignore[no-any-return]
        self.structural |= {
            n.name for n in nodes([when]) if isinstance(n, Variable) and n.kind == "parameter"
        }
        if not longest * delayed.variable.size < MAX_STATES:
            raise ModelError(
                f"{node} needs a state for each stage of its delay. Give the delay an upper bound."
            )
        if shortest == longest:
            if abs(longest - round(longest)) > 1e-9:
                raise ModelError(f"In discrete time, the delay in {node} must be a whole number of stages.")
            return self._register(delayed, round(longest))
        lag = -read_at(when, as_expr(0))
        taps = range(math.floor(shortest), math.ceil(longest) + 1)  # an unknown delay interpolates them
        return as_expr(sum(f.maximum(1 - abs(lag - k), 0) * self._register(delayed, k) for k in taps))

    def _register(self, delayed: Declaration, stages: int) -> Variable:
        """The state that holds a variable's value of some stages ago."""
        value = delayed.variable
        for k in range(1, stages + 1):
            name = f"{delayed.variable.name}.delay({k})"
            if ADDED + name not in self.model._declarations:
                self._remember(name, delayed, value, "delay", self.history(delayed, as_expr(-k)))
            value = self.model[ADDED + name]
        return value

    def _lags(self, node: Expr) -> tuple[float, float]:
        """The shortest and the longest that a delay can be, at the declared parameters."""
        model, t = self.model, ca.SX.sym("t")
        known = {each.variable.name: each.value for each in model._of("parameter")}
        statics = {e.variable.name: ca.SX.sym("w", e.variable.size) for e in model._of("variable")}
        scope = Scope(statics, t, ca.SX(0, 1), ca.SX(0, 1), [], self.discrete, data=known)  # type: ignore[arg-type]
        lower, w = Lowering(scope, None, _refuse), column(statics.values())
        try:
            lag = t - lower(node.args[1])
        except (KeyError, IndexError):
            _refuse(node.args[1])
        if not (is_polynomial(lag, 1, t) and ca.jacobian(lag, t).is_zero()):
            _refuse(node.args[1])
        ends = extremes(ca.substitute(lag, t, ca.SX(0)), w, *self._static_bounds(lower))
        return float(ca.evalf(ends[0])), float(ca.evalf(ends[1]))

    def _static_bounds(self, lower: Lowering) -> tuple[ca.SX, ca.SX]:
        ranges = [each.bounds for each in self.model._of("variable") if each.bounds]
        return tuple(  # type: ignore[return-value]
            column(
                ca.SX.ones(e.size) * sign * math.inf if e.flags & (Has.UNKNOWN | Has.RUNNING) else lower(e)
                for e in (getattr(each, side) for each in ranges)
            )
            for side, sign in (("lower", -1), ("upper", 1))
        )

    def history(self, declared: Declaration, when: Expr, longest: float = 0.0) -> Expr:
        """A variable's value at a time before the start, which lies at most `longest` before it."""
        variable, past = declared.variable, declared.history
        if past is None and variable.kind == "control":
            past = 0.0
        elif past is None:
            past = (
                declared.initial.lower if declared.initial and _given(declared.initial) else variable.initial
            )
        elif isinstance(past, Expr):
            past = read_at(past, when)
        else:
            past = _called(past, when, self.model._start, longest, variable)
        return d.limit(variable, past, 0.0, "history")


def _called(function: Callable[[Any], Any], when: Expr, start: float, longest: float, of: Variable) -> Any:
    """A Python function of time at an expression. One that only takes numbers becomes a table."""
    from ocdsl.language.data.tables import Table

    if when.op == "const":
        return function(float(when.data))
    try:
        return function(when)
    except (ModelError, TypeError):
        if not 0 < longest < math.inf:
            raise ModelError(
                f"The history of {of.name!r} only takes numbers, so its delay needs an upper bound. Give "
                "one, or write the history with the functions of oc.",
                of.source,
            ) from None
    times = np.linspace(start - longest, start, _HISTORY_SAMPLES)
    rows = np.array([np.broadcast_to(function(time), of.shape).ravel() for time in times])
    return f.vector([Table(times, each, outside="hold")(when) for each in rows.T]).reshape(of.shape)


def moved_controls(model: DeclaredModel) -> list[Declaration]:
    """The controls under a `.dot` or a `.next`."""
    jumps = {id(statement.expr) for statement in model._jumps}
    roots = (expr for expr in model._expressions() if id(expr) not in jumps)
    moving = int(Has.DOT | Has.NEXT)
    moved = [n.args[0] for n in nodes(roots, lambda n: bool(n.flags & moving)) if n.op in ("dot", "next")]
    inside = nodes(moved, lambda n: n.op not in TIMELESS and n.op != "delay")
    names = {n.name for n in inside if isinstance(n, Variable) and n.kind == "control"}
    return [each for each in model._of("control") if each.variable.name in names]


def _involves_control(expr: Expr) -> bool:
    inside = nodes([expr], lambda n: n.op not in TIMELESS and n.op != "delay")
    return any(
        n.op in ("dot", "next") or (isinstance(n, Variable) and n.kind in ("control", "algebraic"))
        for n in inside
    )


def _constant(limits: Range | None) -> bool:
    return limits is not None and limits.lower.op == limits.upper.op == "const"


def _given(end: Range) -> bool:
    """Whether no entry of an end was left free."""
    return not any(n.op == "const" and np.isinf(n.data).any() for n in nodes([end.lower]))


def _refuse(node: Expr) -> Any:
    raise ModelError(
        f"A state or a control can only be read a constant time earlier, and not at {node}. Write "
        ".delay(d), where d is a number, a parameter or a static unknown."
    )
