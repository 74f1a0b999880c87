"""The model: everything that a user declares, and the way into solving it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import ModelError, caller
from ..limits import MAX_STATES, MAX_STEPS
from . import declarations as d
from .declarations import Declaration, Free, Phase, Statement
from .expr import Expr, Has, Variable, as_expr, foreign, nodes

if TYPE_CHECKING:
    from ..compiler.problem import Problem
    from ..results.solution import Solution
    from ..running.controller import Controller
    from ..running.explain import Explanation

SHORTEST_DURATION = 1e-6
"""A free duration stays above this fraction of its guess."""


class Model:
    """An optimal control problem.

    Parameters
    ----------
    name
        A title for plots and reports.
    horizon
        The final time: a number, `free(...)`, or ``math.inf``. Leave it out to use phases.
    stages
        The number of stages of a discrete-time model, or ``math.inf``.
    discount
        A rate: integrals and sums weight time t with ``exp(-discount * t)``.

    Examples
    --------
    >>> import ocdsl as oc
    >>> m = oc.Model("move", horizon=1.0)
    >>> x = m.state("x", initial=0, final=2)
    >>> u = m.control("u")
    >>> m.dynamics(x.dot == u)
    >>> m.minimize(oc.integral(u**2))
    >>> round(m.solve("casadi").cost, 6)
    4.0
    """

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
        self._problem: Problem | None = None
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

    def compile(self) -> Problem:
        """The frozen problem that backends read. It is kept until the model changes."""
        from ..compiler.build import build

        if self._problem is None:
            self._problem = build(self._snapshot())
        return self._problem

    def solve(
        self,
        backend: str = "auto",
        *,
        method: str | None = None,
        steps: int | None = None,
        scheme: str | None = None,
        guess: Solution | Mapping[Any, Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        tol: float | None = None,
        feasibility_tol: float | None = None,
        time_limit: float | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> Solution:
        """Solve the model. A solve that fails returns a status; only bad input raises.

        Parameters
        ----------
        backend
            A name, ``"name:method"``, a chain such as ``"planning+casadi"``, ``"auto"`` or ``"global"``.
        steps, scheme
            The number of equal intervals and how to step across them. ``quadrature="left"`` overrides the
            scheme's own rule for integrals.
        guess
            A solution, or a dict from a variable or its name to a number, an array or a function of time.
        parameters
            New values for parameters, by name.
        tol, feasibility_tol
            The method's accuracy, and how far a constraint may be missed.
        time_limit
            Seconds, after which the best result so far is returned. Ctrl-C does the same.
        progress
            Whether a long solve shows a bar. By default it does on a terminal.
        **options
            The backend's own options.
        """
        from ..running.plans import solve

        common: dict[str, Any] = {
            "method": method,
            "steps": steps,
            "scheme": scheme,
            "guess": guess,
            "parameters": parameters,
        }
        common |= {"tol": tol, "feasibility_tol": feasibility_tol, "seed": seed}
        return solve(self, backend, time_limit, progress, common | options)

    def explain(self) -> Explanation:
        """The structure that the compiler found, and for each backend: yes, or why not."""
        from ..running.explain import explain

        return explain(self)

    def controller(self, backend: str = "auto", **options: Any) -> Controller:
        """A receding-horizon controller: ``controller(x, t=0, parameters=None)`` gives the next control."""
        from ..running.controller import Controller

        return Controller(self, backend, **options)

    def to_pyomo(self, **options: Any) -> Any:
        """The discretised model as a Pyomo `ConcreteModel`. It takes the options of `solve`."""
        from ..running.solve import prepare

        job = prepare(self, "pyomo", **options)
        return job.backend.export(job.problem, job.request)  # type: ignore[attr-defined]

    def latex(self) -> str:
        """The model as LaTeX."""
        from .latex import latex

        return latex(self)

    def optimality_conditions(self) -> Any:
        """Pontryagin's necessary conditions, as SymPy expressions."""
        from .pontryagin import optimality_conditions

        return optimality_conditions(self)

    def __getitem__(self, name: str) -> Variable:
        """A declared variable or parameter, by name."""
        from ..errors import unknown

        if name not in self._declarations:
            raise unknown("variable", name, self._declarations)
        return self._declarations[name].variable

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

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

    def _snapshot(self) -> Model:
        copy = object.__new__(Model)
        copy.__dict__ = {k: v.copy() if isinstance(v, list | dict) else v for k, v in self.__dict__.items()}
        return copy

    def __getstate__(self) -> tuple[list[Expr], dict[str, Any]]:
        # With the nodes listed operands first, pickle never recurses down a deep expression.
        return list(nodes(self._expressions())), self.__dict__ | {"_problem": None}

    def __setstate__(self, state: tuple[list[Expr], dict[str, Any]]) -> None:
        self.__dict__ = state[1]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
