"""The model: everything that a user declares."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ocdsl.errors import ModelError, caller, unknown, warn
from ocdsl.limits import MAX_STATES, MAX_STEPS

from . import declarations as d
from .declarations import Declaration, Free, Phase, Statement
from .expr import SERIES_ADVICE, Expr, Has, Variable, as_expr, foreign, nodes

SHORTEST_DURATION = 1e-6
"""A free duration stays above this fraction of its guess."""
_SET_AT_CREATION = ("horizon", "discount", "stages", "t")
_FEWEST_STEPS = 5  # an array shorter than this that matches the horizon is more likely a vector than data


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
        self._unguessed: dict[str, bool] = {}  # free durations with no guess, and whether they have no floor
        self._problem: Any = None  # the compiler's, until the next change
        self.t = Expr("time", (), (), adds=Has.RUNNING, model=self)
        """The time; in discrete time, the stage's number."""
        self.horizon = Expr("horizon", (), (), adds=Has.UNKNOWN, model=self)
        """The final time."""
        self._start = 0.0
        if isinstance(horizon, tuple | list):
            self._start, horizon = _start_and_end(horizon)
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
            self._duration = as_expr(span) if self._infinite else self._span(span, "horizon", self._start)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SET_AT_CREATION and "_start" in self.__dict__:
            raise ModelError(
                f"m.{name} cannot be assigned. Give the horizon or the stages, and the discount, when the "
                "model is made: oc.Model(name, horizon=5, discount=0.1)."
            )
        if name in ("minimize", "maximize", "dynamics", "subject_to"):
            raise ModelError(f"m.{name} is a method. Call it, as m.{name}(...).")
        super().__setattr__(name, value)

    def state(
        self,
        name: str,
        initial: Any = None,
        final: Any = None,
        bounds: Any = None,
        guess: Any = None,
        size: int | None = None,
        *,
        history: Any = None,
    ) -> Variable:
        """Declare a state. None leaves an end, an entry of it, or one side of the bounds free.

        `history` is what a delay reads before the start: a number, or a function of time. By default it is
        the initial value.
        """
        variable = self._variable("state", name, size, initial, final, *d.pair(bounds, repr(name)))
        ends = d.end_of(variable, initial, "initial value"), d.end_of(variable, final, "final value")
        past = d.history_of(variable, history)
        return self._declare(Declaration(variable, d.bounds_of(variable, bounds), *ends, guess, history=past))

    def control(
        self,
        name: str,
        bounds: Any = None,
        guess: Any = None,
        size: int | None = None,
        values: Any = None,
        *,
        integer: bool = False,
        dwell: Any = None,
        history: Any = None,
    ) -> Variable:
        """Declare a control.

        Parameters
        ----------
        values
            A finite set, from which each of its entries takes its value.
        integer
            Whether it takes whole numbers only.
        dwell
            The least time for which a finite control keeps a value: a number, or a dict by value.
        history
            Its value before the start: a number, or a function of time. By default a delay reads 0.

        Examples
        --------
        >>> import ocdsl as oc
        >>> m = oc.Model("pump", stages=24)
        >>> on = m.control("on", values=[0, 1], dwell={1: 3})
        """
        variable = self._variable("control", name, size, *d.pair(bounds, repr(name)))
        if size is None and self._matches_time(variable.size):
            warn(
                f"The bounds of {name!r} have a value for each step in time, but they make it a vector of "
                f"{variable.size} controls. If that is meant, give size=. {SERIES_ADVICE}"
            )
        limits, values = d.domain_of(variable, bounds, values, integer)
        more = {"dwell": d.dwell_of(name, values, dwell), "history": d.history_of(variable, history)}
        return self._declare(
            Declaration(variable, limits, guess=guess, values=values, integer=integer, **more)
        )

    def algebraic(
        self,
        name: str,
        bounds: Any = None,
        guess: Any = None,
        size: int | None = None,
        *,
        initial: Any = None,
    ) -> Variable:
        """Declare an algebraic variable of a DAE. An equation ``g == 0`` in `dynamics` determines it.

        `initial` is a condition on the start, which the states and controls there must meet.
        """
        variable = self._variable("algebraic", name, size, initial, *d.pair(bounds, repr(name)))
        start = d.end_of(variable, initial, "initial value")
        if guess is None and start and start.lower.op == "const" and np.isfinite(start.lower.data).all():
            guess = start.lower.data.tolist()
        return self._declare(Declaration(variable, d.bounds_of(variable, bounds), start, guess=guess))

    def variable(
        self,
        name: str,
        bounds: Any = None,
        guess: Any = None,
        size: int | None = None,
        values: Any = None,
        *,
        integer: bool = False,
    ) -> Variable:
        """Declare an unknown that is constant in time. `values` and `integer` are as for a control."""
        variable = self._variable("variable", name, size, *d.pair(bounds, repr(name)))
        limits, values = d.domain_of(variable, bounds, values, integer)
        return self._declare(Declaration(variable, limits, guess=guess, values=values, integer=integer))

    def series(
        self,
        name: str,
        values: Any,
        times: Any = None,
        kind: str = "step",
        outside: str = "error",
        unit: str | None = None,
        *,
        column: Any = None,
        sheet: str | int | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Variable:
        """Declare data in time. The result is an expression: the value at the running time.

        ``solve(parameters={name: values})`` replaces the values.

        Parameters
        ----------
        values : array, pandas object or path
            Time is the first axis. A pandas object or a file brings its own times.
        times : array
            Rising; 0, 1, 2, ... by default. For a file, it may be the heading of a column.
        kind : "step", "linear" or "cubic"
            Under "step" a value holds until the next time, and the last for one more such interval. The
            others interpolate.
        outside : "error", "hold" or "periodic"
            What happens if the model reads it beyond its times.
        unit : str
            For dates, which count from the first: the model's unit of time, such as ``"h"``.
        column, sheet : heading, or position from 0
            Where the values are in a file.
        decimal, encoding : str
            As for `table.from_file`, where a file leaves them open.

        Examples
        --------
        >>> import ocdsl as oc
        >>> m = oc.Model("buy one unit", horizon=3)
        >>> price = m.series("price", [5, 2, 4])
        >>> stock, rate = m.state("stock", initial=0, final=1), m.control("rate", bounds=(0, 1))
        >>> m.dynamics(stock.dot == rate)
        >>> m.minimize(oc.integral(price * rate))
        >>> round(m.solve(steps=3).cost, 4)
        2.0
        """
        from .data.series import series_of

        reading = {"column": column, "sheet": sheet, "decimal": decimal, "encoding": encoding}
        numbers, series = series_of(name, values, times, kind, outside, unit, **reading)
        variable = self._variable("series", name, None, shape=numbers.shape[1:])
        return self._declare(Declaration(variable, value=numbers, series=series))

    def parameter(self, name: str, value: Any) -> Variable:
        """Declare a constant, scalar or array, that ``solve(parameters=...)`` changes with no recompile."""
        try:
            constant = as_expr(value)
        except ModelError as error:
            raise ModelError(f"In the parameter {name!r}: {error.reason}") from None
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

    def subject_to(self, *constraints: Any, name: str | None = None, penalty: Any = None) -> None:
        """Add constraints. One holds at all times unless it is built from instants and integrals.

        With a `penalty` they are soft: each unit of violation, integrated or summed over time, costs that.

        Examples
        --------
        >>> import ocdsl as oc
        >>> m = oc.Model("room", horizon=24)
        >>> temperature = m.state("temperature", initial=17)
        >>> m.subject_to(temperature >= 19, name="comfort", penalty=100)
        """
        self._add(self._constraints, d.constraints_of(constraints), name=name, penalty=penalty)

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

    def _matches_time(self, size: int) -> bool:
        """Whether an array of this size looks like one value for each stage, or each unit of time."""
        span = self._duration
        if span is None or span.op != "const" or size < _FEWEST_STEPS or size - span.data not in (0, 1):
            return False
        return all(each.variable.size != size for each in self._declarations.values() if each.value is None)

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

    def _span(self, span: Any, name: str, start: float = 0.0) -> Expr:
        """A duration. With a `start`, the span is the time at which it ends."""
        if isinstance(span, Free):
            lower, upper = span.bounds
            guess = span.guess if span.guess > start else start + span.guess
            shortest = start + SHORTEST_DURATION * (guess - start)
            if lower is None or (_is_number(lower) and lower <= start):
                lower = shortest
            elif isinstance(lower, Expr):
                lower = np.maximum(lower, shortest)  # type: ignore[call-overload]
            end = self.variable(name, bounds=(lower, upper), guess=guess)
            if not span.guessed:
                self._unguessed[name] = lower is shortest
            return end - start if start else end
        if start and _is_number(span):
            span = span - start
        if isinstance(span, Expr) and span.model is self and not span.shape and not span.flags & Has.RUNNING:
            return span
        if not (_is_number(span) and 0 < span < math.inf):
            raise ModelError(f"The {name} must be a positive number or oc.free(guess), not {span!r}.")
        return as_expr(span)

    def _add(
        self,
        to: list[Statement],
        exprs: list[Expr],
        phase: int | None = None,
        name: str | None = None,
        penalty: Any = None,
    ) -> None:
        weights = [d.penalty_of(penalty, expr) for expr in exprs]
        for expr in (*exprs, *weights):
            if expr is not None and expr.model is not None and expr.model is not self:
                raise foreign(expr, self)
        source, name = caller(), None if name is None else str(name)
        to.extend(Statement(e, source, phase, name, w) for e, w in zip(exprs, weights, strict=True))
        self._problem = None

    def _set_cost(self, cost: Any, sign: float) -> None:
        expr = as_expr(cost)
        if expr.model is not None and expr.model is not self:
            raise foreign(expr, self)
        if self._cost is not None:
            raise ModelError(f"The cost is already set (at {self._cost.source}). Add the terms in one call.")
        if expr.size != 1:
            advice = "Make it a scalar with oc.sum or oc.norm."
            if self._matches_time(expr.size):
                advice = f"That is one entry for each step in time. {SERIES_ADVICE}"
            elif expr.size >= _FEWEST_STEPS:
                advice += f" {SERIES_ADVICE}"
            raise ModelError(f"The cost has shape {expr.shape}. {advice}")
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
            yield from (e for e in (declaration.dwell, declaration.history) if isinstance(e, Expr))
        yield from (phase.duration for phase in self._phases)
        statements = [*self._dynamics, *self._constraints, *self._jumps, *filter(None, [self._cost])]
        yield from (statement.expr for statement in statements)
        yield from (statement.penalty for statement in self._constraints if statement.penalty is not None)

    def _snapshot(self) -> Self:
        copy = object.__new__(type(self))
        copy.__dict__ = {k: v.copy() if isinstance(v, list | dict) else v for k, v in self.__dict__.items()}
        return copy

    def __getstate__(self) -> tuple[list[Expr], dict[str, Any]]:
        # With the nodes listed operands first, pickle never recurses down a deep expression.
        return list(nodes(self._expressions())), self.__dict__ | {"_problem": None}

    def __setstate__(self, state: tuple[list[Expr], dict[str, Any]]) -> None:
        self.__dict__ = state[1]


def _start_and_end(span: Any) -> tuple[float, Any]:
    if len(span) != 2 or not (_is_number(span[0]) and math.isfinite(span[0])):
        raise ModelError(
            f"A horizon that starts at another time than 0 is a pair (start, end), not {span!r}."
        )
    if _is_number(span[1]) and not span[1] > span[0]:
        raise ModelError(f"The horizon {tuple(span)} must end after it starts.")
    return float(span[0]), span[1]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
