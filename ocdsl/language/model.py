"""The model: everything that a user declares."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ocdsl.errors import ModelError, caller, unknown
from ocdsl.limits import MAX_STATES, MAX_STEPS

from . import declarations as d
from .declarations import Declaration, Free, Phase, Statement
from .expr import Expr, Has, Variable, as_expr, foreign, nodes

SHORTEST_DURATION = 1e-6
"""A free duration stays above this fraction of its guess."""


class DeclaredModel:
    """The declarations of a model. `ocdsl.Model` adds the ways to solve it."""

    def __init__(
        self, name: str = "model", horizon: Any = None, *, stages: float | None = None, discount: float = 0.0
    ) -> None:
        if not isinstance(name, str):
            raise ModelError(f"A model's first argument is its name, not {name!r}: Model('name', horizon=T).")
        self.name = name
        self._source = caller()
        self._declarations: dict[str, Declaration] = {}
        self._dynamics: list[Statement] = []
        self._constraints: list[Statement] = []
        self._jumps: list[Statement] = []
        self._phases: list[Phase] = []
        self._cost: Statement | None = None
        self._sign = 1.0
        self._problem: Any = None  # the compiler's, until the next change
        self.t = Expr("time", (), (), adds=Has.RUNNING, model=self)
        """The time; in discrete time, the stage's number."""
        self.horizon = Expr("horizon", (), (), adds=Has.UNKNOWN, model=self)
        """The final time."""
        if horizon is not None and stages is not None:
            raise ModelError("Give a horizon for continuous time or stages for discrete time, not both.")
        if stages is not None and not (
            _is_number(stages)
            and (stages == math.inf or (1 <= stages <= MAX_STEPS and stages == int(stages)))
        ):
            raise ModelError(f"`stages` must be a whole number from 1 to {MAX_STEPS:,}, not {stages!r}.")
        if not (_is_number(discount) and 0 <= discount < math.inf):
            raise ModelError(f"`discount` must be a rate of zero or more, not {discount!r}.")
        self._stages, self._discount = stages, float(discount)
        span = stages if horizon is None else horizon
        self._infinite = _is_number(span) and span == math.inf
        if self._infinite and not discount:
            raise ModelError(
                "An infinite horizon needs a discount to keep its cost finite: discount=0.1, say."
            )
        self._duration: Expr | None = None
        if span is not None:
            self._duration = as_expr(span) if self._infinite else self._span(span, "horizon")

    def state(
        self,
        name: str,
        initial: Any = None,
        final: Any = None,
        bounds: Any = None,
        guess: Any = None,
        size: int | None = None,
    ) -> Variable:
        """Declare a state. None leaves an end, an entry of it, or one side of the bounds free."""
        variable = self._variable("state", name, size, initial, final, *d.pair(bounds, repr(name)))
        ends = d.end_of(variable, initial, "initial value"), d.end_of(variable, final, "final value")
        return self._declare(Declaration(variable, d.bounds_of(variable, bounds), *ends, guess=guess))

    def control(
        self, name: str, bounds: Any = None, guess: Any = None, size: int | None = None, values: Any = None
    ) -> Variable:
        """Declare a control. With `values`, each of its entries is one of those numbers."""
        variable = self._variable("control", name, size, *d.pair(bounds, repr(name)))
        if values is not None:
            if bounds is not None:
                raise ModelError(f"Give {name!r} either bounds or values, not both.")
            listed = as_expr(list(values) if isinstance(values, set | frozenset | range) else values)
            if listed.op != "const" or listed.ndim != 1 or not listed.size or np.isinf(listed.data).any():
                raise ModelError(f"The values of {name!r} must be a list of one or more finite numbers.")
            values = np.unique(listed.data)
            bounds = values[0], values[-1]
        return self._declare(Declaration(variable, d.bounds_of(variable, bounds), guess=guess, values=values))

    def algebraic(
        self, name: str, bounds: Any = None, guess: Any = None, size: int | None = None
    ) -> Variable:
        """Declare an algebraic variable of a DAE. An equation ``g == 0`` in `dynamics` determines it."""
        variable = self._variable("algebraic", name, size, *d.pair(bounds, repr(name)))
        return self._declare(Declaration(variable, d.bounds_of(variable, bounds), guess=guess))

    def variable(self, name: str, bounds: Any = None, guess: Any = None, size: int | None = None) -> Variable:
        """Declare an unknown that is constant in time."""
        variable = self._variable("variable", name, size, *d.pair(bounds, repr(name)))
        return self._declare(Declaration(variable, d.bounds_of(variable, bounds), guess=guess))

    def parameter(self, name: str, value: Any) -> Variable:
        """Declare a constant, scalar or array, that ``solve(parameters=...)`` changes with no recompile."""
        constant = as_expr(value)
        if constant.op != "const" or not constant.size:
            raise ModelError(f"The value of the parameter {name!r} must be a number or an array of numbers.")
        variable = self._variable("parameter", name, None, shape=constant.shape)
        return self._declare(Declaration(variable, value=constant.data))

    def phase(self, name: str, duration: Any) -> Phase:
        """Add a phase after the last one. `duration` is a number, a parameter or `free(...)`."""
        if self._duration is not None:
            raise ModelError("A model with phases takes its horizon from them. Remove `horizon` or `stages`.")
        if not isinstance(name, str) or not name or any(phase.name == name for phase in self._phases):
            raise ModelError(f"Each phase needs a name of its own; {name!r} is empty or used twice.")
        self._phases.append(Phase(self, len(self._phases), name, self._span(duration, f"{name}.duration")))
        self._problem = None
        return self._phases[-1]

    def dynamics(self, *equations: Any) -> None:
        """Add ``x.dot == f`` (``x.next == f`` in discrete time), and a DAE's equations ``g == 0``.

        Equations may hold several derivatives, as with a mass matrix, if they are linear in them.
        """
        self._add(self._dynamics, d.equations_of(equations, "dynamics"))

    def subject_to(self, *constraints: Any, name: str | None = None) -> None:
        """Add constraints. One holds at all times unless it is built from instants and integrals."""
        self._add(self._constraints, d.constraints_of(constraints), name=name)

    def minimize(self, cost: Any) -> None:
        """Set the cost to minimise."""
        self._set_cost(cost, 1.0)

    def maximize(self, cost: Any) -> None:
        """Set the cost to maximise."""
        self._set_cost(cost, -1.0)

    def __getitem__(self, name: str) -> Variable:
        """A declared variable or parameter, by name."""
        if name not in self._declarations:
            raise unknown("variable", name, self._declarations)
        return self._declarations[name].variable

    def __repr__(self) -> str:
        counts = [f"{sum(v.variable.size for v in self._of(kind))} {kind}s" for kind in ("state", "control")]
        return f"<Model {self.name!r}: {', '.join(counts)}>"

    def _of(self, kind: str) -> list[Declaration]:
        return [each for each in self._declarations.values() if each.variable.kind == kind]

    def _variable(
        self, kind: str, name: str, size: Any, *hints: Any, shape: tuple[int, ...] | None = None
    ) -> Variable:
        """A new variable. With no size, it takes that of the first array among `hints`."""
        if not isinstance(name, str) or not name:
            raise ModelError(f"A {kind}'s first argument is its name, as text, not {name!r}.")
        if name in self._declarations:
            first = self._declarations[name].variable
            raise ModelError(f"The name {name!r} is used twice (first at {first.source}). Choose another.")
        if size is not None and not (isinstance(size, int | np.integer) and 1 <= size <= MAX_STATES):
            raise ModelError(
                f"The size of {name!r} must be a whole number from 1 to {MAX_STATES:,}: {size!r}."
            )
        if shape is None:
            lengths = [len(h) for h in hints if isinstance(h, list | tuple) or getattr(h, "ndim", 0) == 1]
            shape = (int(size),) if size is not None else tuple(n for n in lengths[:1] if n)
        return Variable(self, kind, name, shape, caller())

    def _declare(self, declaration: Declaration) -> Variable:
        for low, high, complaint in d.orderings(declaration):
            if low.op == high.op == "const":
                d.check_order(low.data, high.data, complaint)
        self._declarations[declaration.variable.name] = declaration
        self._problem = None
        return declaration.variable

    def _span(self, span: Any, name: str) -> Expr:
        if isinstance(span, Free):
            lower, upper = span.bounds
            shortest = SHORTEST_DURATION * span.guess
            if lower is None or (_is_number(lower) and lower <= 0):
                lower = shortest
            elif isinstance(lower, Expr):
                lower = np.maximum(lower, shortest)  # type: ignore[call-overload]
            return self.variable(name, bounds=(lower, upper), guess=span.guess)
        if isinstance(span, Expr) and span.model is self and not span.shape and not span.flags & Has.RUNNING:
            return span
        if not (_is_number(span) and 0 < span < math.inf):
            raise ModelError(f"The {name} must be a positive number or oc.free(guess), not {span!r}.")
        return as_expr(span)

    def _add(
        self, to: list[Statement], exprs: list[Expr], phase: int | None = None, name: str | None = None
    ) -> None:
        for expr in exprs:
            if expr.model is not None and expr.model is not self:
                raise foreign(expr, self)
        source = caller()
        to.extend(Statement(expr, source, phase, None if name is None else str(name)) for expr in exprs)
        self._problem = None

    def _set_cost(self, cost: Any, sign: float) -> None:
        expr = as_expr(cost)
        if expr.model is not None and expr.model is not self:
            raise foreign(expr, self)
        if self._cost is not None:
            raise ModelError(f"The cost is already set (at {self._cost.source}). Add the terms in one call.")
        if expr.size != 1:
            raise ModelError(f"The cost has shape {expr.shape}. Make it a scalar with oc.sum or oc.norm.")
        if expr.flags & Has.RUNNING:
            term = expr
            while term.op in ("add", "sub"):
                term = next(arg for arg in term.args if arg.flags & Has.RUNNING)
            raise ModelError(
                f"The cost's term {term} varies in time. Wrap it in oc.integral(...), oc.sum_over_time(...) "
                "or oc.max_over_time(...), or take its .final value."
            )
        self._cost, self._sign, self._problem = Statement(expr, caller()), sign, None

    def _expressions(self) -> Iterator[Expr]:
        """The root of every expression in the model."""
        for declaration in self._declarations.values():
            yield declaration.variable
            for limits in (declaration.bounds, declaration.initial, declaration.final):
                yield from (limits.lower, limits.upper) if limits else ()
        yield from (phase.duration for phase in self._phases)
        statements = [*self._dynamics, *self._constraints, *self._jumps, *filter(None, [self._cost])]
        yield from (statement.expr for statement in statements)

    def _snapshot(self) -> Self:
        copy = object.__new__(type(self))
        copy.__dict__ = {k: v.copy() if isinstance(v, list | dict) else v for k, v in self.__dict__.items()}
        return copy

    def __getstate__(self) -> tuple[list[Expr], dict[str, Any]]:
        # With the nodes listed operands first, pickle never recurses down a deep expression.
        return list(nodes(self._expressions())), self.__dict__ | {"_problem": None}

    def __setstate__(self, state: tuple[list[Expr], dict[str, Any]]) -> None:
        self.__dict__ = state[1]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
