"""Compiling a `Model` to a `Problem`."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocdsl.clock import compiling
from ocdsl.compiler.rewrites.folding import Limits
from ocdsl.errors import ModelError
from ocdsl.language.data.lookups import MOST_INLINE
from ocdsl.language.declarations import Declaration, Range, Statement, orderings, values_of
from ocdsl.language.expr import Expr, Has, Variable, as_expr, nodes
from ocdsl.language.text import text
from ocdsl.limits import MAX_STATES, MAX_TRAJECTORY_ENTRIES

from .coverage import coverage
from .equations import NotLinearError, blaming, check_algebraic, check_start, moves, solve_motion
from .events import events_of
from .expansion import Expansion
from .instants import Boundary
from .lowering import Lowering, Scope
from .problem import ADDED, Box, Constraint, Delay, Dwell, Layout, Ordering, Phase, Problem, SwitchCount
from .sided import on_both_sides
from .sx import column, depends, rows_depending, symbols_named, symbols_used

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel


def compiled(model: DeclaredModel, parameters: Any = None) -> Problem:
    """The model's problem, which is kept until the model changes; see `rebound` for `parameters`."""
    if model._problem is None:
        model._problem = build(model._snapshot())
    return rebound(model._problem, parameters)


def rebound(problem: Problem, parameters: Any) -> Problem:
    """The problem with new values for those of the parameters that are in `Problem.data`."""
    if not (problem.data and isinstance(parameters, Mapping)):
        return problem
    named = {key.name if isinstance(key, Variable) else key: value for key, value in parameters.items()}
    data = {
        name: values_of(name, named[name], old.shape) if name in named else old
        for name, old in problem.data.items()
    }
    for known in (problem, problem._cache.get("rebound")):
        if known is not None and all(np.array_equal(known.data[name], data[name]) for name in data):
            return known
    model = problem.model._snapshot()
    for name, values in data.items():
        model._declarations[name] = replace(model._declarations[name], value=values)
    problem._cache["rebound"] = result = build(model, keep=problem.parameters.by_name)
    return result


def build(
    model: DeclaredModel, origin: str | None = None, *, keep: Collection[str] = (), inline: bool = False
) -> Problem:
    """Compile a model.

    Parameters
    ----------
    origin
        The name of a parameter that is added to ``m.t`` wherever the model reads it.
    keep
        The names of parameters and series that stay in p however long they are.
    inline
        Whether to lower everything as it is spelt, with all data in the graph. Saved sweeps are known by the
        tape of this form, so it must not change.
    """
    with compiling():
        return _Builder(model, origin, keep, inline).problem()


def _shapes(declarations: Iterable[Declaration], suffix: str = "") -> list[tuple[str, tuple[int, ...]]]:
    return [
        (e.variable.name + suffix, (e.variable if e.value is None else e.value).shape) for e in declarations
    ]


def _long_data(model: DeclaredModel) -> set[str]:
    """The names of the long series, and of the long parameters that are looked up."""
    long = {
        n: e for n, e in model._declarations.items() if e.value is not None and e.value.size > MOST_INLINE
    }
    readers = nodes(model._expressions() if long else (), lambda n: bool(n.flags & Has.DATA))
    arrays = [n.args[0 if n.op == "lookup" else -1] for n in readers if n.op in ("lookup", "apply_with")]
    read = {n.name for n in nodes(arrays) if isinstance(n, Variable)}
    return {name for name, e in long.items() if (e.series.start is None if e.series else name in read)}


class _Builder:
    def __init__(self, model: DeclaredModel, origin: str | None, keep: Collection[str], inline: bool) -> None:
        self.stated, self.origin = model, origin
        if model._duration is None and not model._phases:
            raise ModelError(
                "The model has no time. Give it horizon=T or stages=N, or add phases.", model._source
            )
        if not model._of("state"):
            raise ModelError("The model has no state. Declare one with m.state(...).", model._source)
        stepping = any(statement.expr.flags & Has.NEXT for statement in model._dynamics)
        self.discrete = model._stages is not None or (model._infinite and stepping)
        self.expansion = expansion = Expansion(model, self.discrete, origin, inline)
        self.model = model = expansion.model
        self.promoted = expansion.promoted
        bound = expansion.structural | (set() if inline else _long_data(model) - set(keep))
        valued = [each for each in model._declarations.values() if each.value is not None]
        data: dict[str, Any] = {e.variable.name: e.value for e in valued if e.variable.name in bound}
        valued = [each for each in valued if each.variable.name not in bound]
        self.rate = ".next" if self.discrete else ".dot"
        plain = [each for each in model._of("control") if each not in self.promoted]
        self.states = Layout.of(_shapes([*model._of("state"), *self.promoted]))
        self.controls = Layout.of(
            _shapes(plain) + _shapes(self.promoted, self.rate) + _shapes(model._of("algebraic"))
        )
        self.statics = Layout.of(_shapes(model._of("variable")))
        self.parameters = Layout.of(_shapes(valued))
        if self.states.size > MAX_STATES:
            raise ModelError(f"The model has more than {MAX_STATES:,} states, the limit.", model._source)
        width = self.states.size + self.controls.size
        if not model._infinite and (model._stages or 0) * width > MAX_TRAJECTORY_ENTRIES:
            raise ModelError(
                f"{model._stages:,.0f} stages of {width:,} states and controls exceed the limit of "
                f"{MAX_TRAJECTORY_ENTRIES:,} numbers. Take fewer stages.",
                model._source,
            )
        layouts = (self.states, self.controls, self.statics, self.parameters)
        self.x, self.u, self.w, self.p = vectors = [symbols_named(layout.labels) for layout in layouts]
        symbols = {b.name: v[b.slice] for layout, v in zip(layouts, vectors, strict=True) for b in layout}
        self.t = ca.SX.sym("t")
        shift = symbols[origin] if origin else 0.0
        self.scope = Scope(
            symbols,
            self.t,
            self.x,
            self.u,
            [ca.SX(0 if origin else model._start)],
            self.discrete,
            shift,
            data=data,
            series={name: e.series for name, e in model._declarations.items() if e.series},
            stand_ins=expansion.stand_ins,
            foreseen=expansion.foreseen,
            p=self.p,
            inline=inline,
        )
        self.defaults = np.concatenate([np.zeros(0), *(np.ravel(e.value) for e in valued)])  # type: ignore[arg-type]
        self.boundary = Boundary(model, self.scope, self.states, self.controls, self.w, self.p, self.defaults)
        self.constant = self.boundary.lower
        spans = [phase.duration for phase in model._phases] if model._duration is None else [model._duration]
        self.durations = [self.constant(span) for span in spans]
        for duration in self.durations:
            self.scope.times.append(self.scope.times[-1] + duration)
        self.names = [phase.name for phase in model._phases] or [model.name]
        self.events = None
        if self.statics.size and not (model._phases or model._infinite or self.discrete or origin or inline):
            self.events = events_of(model, self.constant, self.w, self.defaults)
        if self.events:
            self.names, self.scope.times[:] = self.events.names, self.events.times
            self.durations = [end - start for start, end in pairwise(self.events.times)]
        self.boundary.point(0, 0.0, "initial")
        self.boundary.point(len(self.names) - 1, 1.0, "final")
        self.statements = model._constraints
        self.guesses = {name: e.guess for name, e in model._declarations.items() if e.guess is not None}
        self.links: list[Constraint] = []

    def problem(self) -> Problem:
        problem = self._equations()
        model, expansion, lower = self.model, self.expansion, self.boundary.running[0]
        declared = model._declarations.items()
        delays = [
            Delay(stored.name, lower(node.args[0]), self._lag(node), text(node.args[0]))
            for stored, node in expansion.delays
        ]
        checks = list(coverage(problem, model, self.constant, warns=not (self.origin or self.scope.inline)))
        for delay in delays:
            if depends(delay.lag, self.p) and not depends(delay.lag, self.w):
                complaint = f"The delay of {delay.of!r} is negative ({{}} > {{}}). Give zero or more."
                checks.append(Ordering(Box(ca.SX(0), delay.lag, self.p), complaint, None))
        return replace(
            problem,
            orderings=(*problem.orderings, *checks),
            integers=frozenset(name for name, e in declared if e.integer),
            finite_sets={n: e.values for n, e in declared if e.values is not None and n in self.statics},
            dwells=tuple(
                Dwell(label, self.constant(each.dwell), before)
                for _, each in declared
                if each.dwell is not None
                for label, before in self._components(each)
            ),
            switch_counts=tuple(
                SwitchCount(label, name, before)
                for count, control in expansion.counts
                for (label, before), name in zip(
                    self._components(control),
                    self.statics.labels[self.statics[count.name].slice],
                    strict=True,
                )
            ),
            delays=tuple(delays),
        )

    def _lag(self, delay: Expr) -> ca.SX:
        return ca.substitute(self.scope.origin - self.constant(delay.args[1]), self.t, ca.SX(0))

    def _components(self, control: Declaration) -> Iterable[tuple[str, float | None]]:
        """The label of each entry of a control, and its value just before the start if that was given."""
        name, labels = control.variable.name, self.controls.labels[self.controls[control.variable.name].slice]
        if control.history is None:
            return ((label, None) for label in labels)
        before = self.constant(self.expansion.history(control, as_expr(self.model._start - 1e-9)))
        if not before.is_constant():
            raise ModelError(
                f"With a dwell or a count of switches, the history of {name!r} must be a number.",
                control.variable.source,
            )
        return zip(labels, ca.DM(before).nonzeros(), strict=True)

    def _equations(self) -> Problem:
        model, boundary = self.model, self.boundary
        count = len(self.names)
        dynamics = [self._dynamics(i) for i in range(count)]
        boundary.running += [self._lowering(i, motion) for i, motion in enumerate(dynamics)]
        if model._cost is None:
            raise ModelError("The model has no cost. Add m.minimize(...) or m.maximize(...).", model._source)
        with blaming(model._cost.source):
            objective = model._sign * boundary.lower(model._cost.expr)
        state_limits, control_limits = self._limits(self.states, self.x), self._limits(self.controls, self.u)
        static_limits = self._limits(self.statics, self.w)
        ends = [
            self._limits(self.states, point.x, end)
            for point, end in zip(boundary.points, _ENDS, strict=False)
        ]
        paths = [self._path(i) for i in range(count)]
        self._algebraic_starts(paths[0], ends[0])
        jumps = [self._jump(i) for i in range(count)]
        constraints = [
            self._constraint(s, boundary.lower) for s in self.statements if not s.expr.flags & Has.RUNNING
        ]
        constraints += self.links + boundary.lifted_constraints
        w = ca.vertcat(self.w, *boundary.lifted)
        hidden = ca.vertcat(ca.SX(0, 1), *boundary.lifted)

        phases, boxes = [], []
        for i, path in enumerate(paths):
            limits = state_limits.copy(), control_limits.copy()
            others = ca.vertcat(self.t, w, self.u), ca.vertcat(self.t, w, self.x)
            folded = [c for c in path if not c.algebraic and any(map(Limits.absorb, limits, (c, c), others))]
            boxes.append(limits[0])
            phases.append(
                Phase(
                    self.names[i],
                    self.scope.times[i],
                    self.durations[i],
                    dynamics[i],
                    column(rows[i] for rows in boundary.integrands),
                    column(rows[i] for rows in boundary.peaks),
                    tuple(c for c in path if c not in folded),
                    self._box(limits[0]),
                    self._box(limits[1]),
                    jumps[i],
                    tuple(folded),
                )
            )
        q, s = column(boundary.q), column(boundary.s)
        unknowns = [*(point.x for point in boundary.points), self.w]
        rest = [*(point.u for point in boundary.points), q, s, hidden]
        targets = [(ends[0], 0), (ends[1], 1), (static_limits, len(unknowns) - 1)]
        outside = {k: ca.vertcat(*unknowns[:k], *unknowns[k + 1 :], *rest) for _, k in targets}
        folded = [c for c in constraints if any(limits.absorb(c, outside[k]) for limits, k in targets)]
        for end, box in zip(ends, (boxes[0], boxes[-1]), strict=True):
            end.tighten(list(range(self.states.size)), box.lower, box.upper)
        free = Limits(hidden)
        by_name = {each.variable.name: each for each in model._of("control")}
        return Problem(
            name=model.name,
            model=self.stated,
            states=self.states,
            controls=self.controls,
            statics=Layout.of(
                [(b.name, b.shape) for b in self.statics] + [(h.name(), ()) for h in boundary.lifted]
            ),
            parameters=self.parameters,
            t=self.t,
            x=self.x,
            u=self.u,
            w=w,
            p=self.p,
            q=q,
            s=s,
            phases=tuple(phases),
            points=tuple(boundary.points),
            objective=objective,
            sign=model._sign,
            constraints=tuple(c for c in constraints if c not in folded),
            initial=self._box(ends[0]),
            final=self._box(ends[1]),
            static_box=Box(
                ca.vertcat(static_limits.lower, free.lower),
                ca.vertcat(static_limits.upper, free.upper),
                self.p,
            ),
            control_values=tuple(
                by_name[b.name].values if b.name in by_name else None
                for b in self.controls
                for _ in range(b.size)
            ),
            nz=sum(each.variable.size for each in model._of("algebraic")),
            stages=None if model._stages is None or model._infinite else int(model._stages),
            discrete=self.discrete,
            infinite=model._infinite,
            discount=ca.SX(model._discount),
            defaults=self.defaults,
            guesses=self.guesses,
            folded=tuple(folded),
            orderings=tuple(self._orderings()),
            data=self.scope.data,
            memories=tuple(self.expansion.memories),
            soft=tuple(self.expansion.soft),
            unguessed=frozenset(model._unguessed),
            scope=self.scope,
        )

    def _lowering(self, phase: int, motion: ca.SX) -> Lowering:
        known = self.events.conditions[phase] if self.events else None
        return Lowering(self.scope, motion, self.boundary.lift, known)

    def _box(self, limits: Limits) -> Box:
        return Box(limits.lower, limits.upper, self.p)

    def _where(self, phase: int) -> str:
        return f" in the phase {self.names[phase]!r}" if self.model._phases else ""

    def _motion(self, statements: list[Statement], phase: int, jumping: bool) -> ca.SX:
        lower = self._lowering(phase, ca.SX.sym("motion", self.states.size))
        lower.jumping = jumping
        given: dict[int, ca.SX] = {}
        for each in [] if jumping else self.promoted:
            rates = ca.vertsplit(self.scope.symbols[each.variable.name + self.rate])
            given |= dict(enumerate(rates, self.states[each.variable.name].start))
        declared = self.model._declarations
        sources = [declared[b.name].variable.source for b in self.states for _ in range(b.size)]
        return solve_motion(statements, lower, given, self.states.labels, sources, self._where(phase))

    def _dynamics(self, phase: int) -> ca.SX:
        statements = [s for s in self.model._dynamics if s.phase in (None, phase) and moves(s)]
        return self._motion(statements, phase, jumping=False)

    def _jump(self, phase: int) -> ca.SX | None:
        statements = [s for s in self.model._jumps if s.phase == phase]
        for statement in statements:
            if phase == len(self.names) - 1:
                raise ModelError(
                    "No phase follows this jump. Add one, or remove the jump. For a cycle, relate "
                    "x.initial to x.final in subject_to.",
                    statement.source,
                )
            if not statement.expr.flags & Has.NEXT:
                raise ModelError("A jump is written x.next == expr.", statement.source)
        try:
            return self._motion(statements, phase, jumping=True) if statements else None
        except ModelError as error:
            # An impulse among the static unknowns takes one more equation than there are states.
            used = nodes(statement.expr for statement in statements)
            if isinstance(error, NotLinearError) or any(
                isinstance(n, Variable) and n.kind == "variable" for n in used
            ):
                return self._implicit_jump(statements, phase)
            raise

    def _implicit_jump(self, statements: list[Statement], phase: int) -> ca.SX:
        """The states after the jump are static unknowns, and its equations are constraints."""
        lower = self._lowering(phase, motion := ca.SX.sym("motion", self.states.size))
        lower.jumping = True
        equations = [self._constraint(statement, lower) for statement in statements]
        after, end = ca.SX(self.x), self.boundary.point(phase, 1.0, f"at({self.names[phase]}.end)")
        for i in np.flatnonzero(symbols_used(column(e.residual for e in equations), motion)).tolist():
            after[i] = ca.SX.sym(f"{ADDED}{self.states.labels[i]} after {self.names[phase]}")
            self.boundary.lifted.append(after[i])
            block = next(b for b in self.states if b.start <= i < b.slice.stop)
            guess = self.guesses.get(block.name)  # a zero could be a singular point of the equations
            self.guesses[after[i].name()] = guess if isinstance(guess, int | float) else 1.0
        old, new = ca.vertcat(self.t, self.x, self.u), ca.vertcat(self.scope.times[phase + 1], end.x, end.u)
        for equation in equations:
            residual = ca.substitute(ca.substitute(equation.residual, motion, after), old, new)
            self.links.append(replace(equation, residual=residual))
        return after

    def _algebraic_starts(self, path: list[Constraint], start: Limits) -> None:
        """An initial value of an algebraic variable is a constraint, unless the states there decide it."""
        given = [each for each in self.model._of("algebraic") if each.initial]
        if not given or self.origin:
            return
        z = column(self.scope.symbols[each.variable.name] for each in self.model._of("algebraic"))
        residual = column(c.residual for c in path if c.algebraic)
        sides = Box(start.lower, start.upper, self.p).at(self.defaults)
        free = [self.x[np.flatnonzero(sides[0] != sides[1]).tolist(), :], self.u[: -z.numel(), :], self.w]
        values = [self.constant(each.initial.lower) for each in given if each.initial]
        if depends(residual, *free, *self.boundary.lifted) or not all(
            _fixed(e.initial.lower) for e in given if e.initial
        ):
            self.statements += [
                Statement(_end_equation(e.variable.initial, e.initial), e.variable.source)
                for e in given
                if e.initial
            ]
            return
        known = ca.vertcat(self.t, self.x, self.p), ca.vertcat(self.scope.times[0], sides[0], self.defaults)
        stated = column(self.scope.symbols[each.variable.name] for each in given)
        numbers = ca.evalf(ca.substitute(column(values), *known)).full().ravel()
        check_start(ca.substitute(residual, *known), z, stated, numbers, given[0].variable.source)

    def _path(self, phase: int) -> list[Constraint]:
        lower = self.boundary.running[phase]
        equations = [
            self._constraint(s, lower, algebraic=True)
            for s in self.model._dynamics
            if s.phase in (None, phase) and not moves(s)
        ]
        algebraics = self.model._of("algebraic")
        z = column(self.scope.symbols[each.variable.name] for each in algebraics)
        check_algebraic(
            equations, z, algebraics[0].variable.source if algebraics else None, self._where(phase)
        )
        running = [s for s in self.statements if s.phase in (None, phase) and s.expr.flags & Has.RUNNING]
        path = equations + [self._constraint(statement, lower) for statement in running]
        if self.discrete or self.scope.inline:
            return path
        return [each for constraint in path for each in on_both_sides(constraint, self.scope, phase, self.w)]

    def _constraint(self, statement: Statement, lower: Lowering, algebraic: bool = False) -> Constraint:
        left, right = statement.expr.args
        with blaming(statement.source):
            residual = lower(right - left if statement.expr.op == "ge" else left - right)
        stages = self.model._stages
        if stages and moves(statement) and statement.expr.flags & Has.RUNNING and not self.model._infinite:
            # It compares a stage with the next, so it must not reach past the last node.
            inside, idle = self.t < stages - 0.5, 0 if statement.expr.op == "eq" else -1
            rows = np.flatnonzero(~rows_depending(residual, self.u)).tolist()
            if rows:
                residual = ca.SX(residual)
                residual[rows] = inside * residual[rows] + (1 - inside) * idle
        label = statement.name or text(statement.expr)
        return Constraint(residual, statement.expr.op == "eq", label, statement.source, algebraic)

    def _limits(self, layout: Layout, symbols: ca.SX, field: str = "bounds") -> Limits:
        """The declared limits. One that moves with time or with the unknowns becomes a constraint."""
        limits = Limits(symbols)
        for block in layout:
            declaration = self.model._declarations.get(block.name)
            declared: Range | None = getattr(declaration, field, None)
            if declaration is None or declared is None:
                continue
            variable = declaration.variable
            if field == "final" and self.model._infinite:
                raise ModelError(
                    f"An infinite horizon has no end, so {block.name!r} has no final value.", variable.source
                )
            subject = variable if field == "bounds" else getattr(variable, field)
            sides = [declared.lower, declared.upper]
            moving = [not _fixed(side) for side in sides]
            if field != "bounds" and any(moving):
                relations, moving = [_end_equation(subject, declared)], [True, True]
            else:
                relations = [
                    r for r, m in zip((subject >= sides[0], subject <= sides[1]), moving, strict=True) if m
                ]
            self.statements += [Statement(relation, variable.source) for relation in relations]
            lower, upper = (None if m else self.constant(side) for side, m in zip(sides, moving, strict=True))
            limits.tighten(list(range(block.start, block.start + block.size)), lower, upper)
        return limits

    def _orderings(self) -> Iterable[Ordering]:
        yield from self.events.orderings if self.events else ()
        for declaration in self.model._declarations.values():
            for low, high, complaint in orderings(declaration):
                if _fixed(low) and _fixed(high) and (low.flags | high.flags) & Has.PARAMETER:
                    box = Box(self.constant(low), self.constant(high), self.p)
                    yield Ordering(box, complaint, declaration.variable.source)
        for phase, duration in zip(self.model._phases, self.durations, strict=False):
            if _fixed(phase.duration) and phase.duration.flags & Has.PARAMETER:
                complaint = f"The duration of {phase.name!r} is not positive ({{}} > {{}}). Lengthen it."
                yield Ordering(Box(ca.SX(1e-300), duration, self.p), complaint, None)


_ENDS = ("initial", "final")


def _fixed(expr: Expr) -> bool:
    return not expr.flags & (Has.RUNNING | Has.UNKNOWN)


def _end_equation(subject: Expr, declared: Range) -> Expr:
    """An end that depends on unknowns, without the entries that were left free."""
    value = declared.lower
    if value.op == "const" and np.isinf(value.data).any():
        return subject[np.isfinite(value.data)] == value[np.isfinite(value.data)]
    if value.op != "concat":
        return subject == value
    given = [i for i, arg in enumerate(value.args) if not (arg.op == "const" and np.isinf(arg.data).all())]
    return subject[given] == value[given]
