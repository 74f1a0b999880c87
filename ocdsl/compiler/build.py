"""Compiling a `Model` to a `Problem`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocdsl.clock import compiling
from ocdsl.compiler.rewrites.folding import Limits
from ocdsl.errors import ModelError
from ocdsl.language.declarations import Declaration, Range, Statement, orderings
from ocdsl.language.expr import Expr, Has, Variable, nodes
from ocdsl.language.text import text
from ocdsl.limits import MAX_STATES

from .equations import blaming, check_algebraic, moves, solve_motion
from .instants import Boundary
from .lowering import TIMELESS, Lowering, Scope
from .problem import Box, Constraint, Layout, Ordering, Phase, Problem
from .sx import column, rows_depending, symbols_named

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel


def compiled(model: DeclaredModel) -> Problem:
    """The model's problem, which is kept until the model changes."""
    if model._problem is None:
        model._problem = build(model._snapshot())
    return model._problem  # type: ignore[no-any-return]


def build(model: DeclaredModel, origin: str | None = None) -> Problem:
    """`origin` names a parameter that is added to ``m.t`` wherever the model reads it."""
    with compiling():
        return _Builder(model, origin).problem()


def _shapes(declarations: Iterable[Declaration], suffix: str = "") -> list[tuple[str, tuple[int, ...]]]:
    return [(each.variable.name + suffix, each.variable.shape) for each in declarations]


def _rate_controls(model: DeclaredModel) -> list[Declaration]:
    """The controls under a `.dot` or a `.next`. Each becomes a state, driven by a new control."""
    jumps = {id(statement.expr) for statement in model._jumps}
    roots = (expr for expr in model._expressions() if id(expr) not in jumps)
    moving = int(Has.DOT | Has.NEXT)
    moved = [n.args[0] for n in nodes(roots, lambda n: bool(n.flags & moving)) if n.op in ("dot", "next")]
    inside = nodes(moved, lambda n: n.op not in TIMELESS)
    names = {n.name for n in inside if isinstance(n, Variable) and n.kind == "control"}
    promoted = [each for each in model._of("control") if each.variable.name in names]
    for each in promoted:
        if each.values is not None:
            raise ModelError(
                f"The control {each.variable.name!r} takes a finite set of values, so it has no rate.",
                each.variable.source,
            )
    return promoted


class _Builder:
    def __init__(self, model: DeclaredModel, origin: str | None) -> None:
        self.model = model
        if model._duration is None and not model._phases:
            raise ModelError(
                "The model has no time. Give it horizon=T or stages=N, or add phases.", model._source
            )
        if not model._of("state"):
            raise ModelError("The model has no state. Declare one with m.state(...).", model._source)
        stepping = any(statement.expr.flags & Has.NEXT for statement in model._dynamics)
        self.discrete = model._stages is not None or (model._infinite and stepping)
        self.promoted = _rate_controls(model)
        self.rate = ".next" if self.discrete else ".dot"
        plain = [each for each in model._of("control") if each not in self.promoted]
        self.states = Layout.of(_shapes([*model._of("state"), *self.promoted]))
        self.controls = Layout.of(
            _shapes(plain) + _shapes(self.promoted, self.rate) + _shapes(model._of("algebraic"))
        )
        self.statics = Layout.of(_shapes(model._of("variable")))
        self.parameters = Layout.of(_shapes(model._of("parameter")))
        if self.states.size > MAX_STATES:
            raise ModelError(f"The model has more than {MAX_STATES:,} states, the limit.", model._source)
        layouts = (self.states, self.controls, self.statics, self.parameters)
        self.x, self.u, self.w, self.p = vectors = [symbols_named(layout.labels) for layout in layouts]
        symbols = {b.name: v[b.slice] for layout, v in zip(layouts, vectors, strict=True) for b in layout}
        self.t = ca.SX.sym("t")
        shift = symbols[origin] if origin else 0.0
        self.scope = Scope(symbols, self.t, self.x, self.u, [ca.SX(0)], self.discrete, shift)
        self.defaults = np.concatenate([np.zeros(0), *(np.ravel(e.value) for e in model._of("parameter"))])  # type: ignore[arg-type]
        self.boundary = Boundary(model, self.scope, self.states, self.controls, self.w, self.p, self.defaults)
        self.constant = self.boundary.lower
        spans = [phase.duration for phase in model._phases] if model._duration is None else [model._duration]
        self.durations = [self.constant(span) for span in spans]
        for duration in self.durations:
            self.scope.times.append(self.scope.times[-1] + duration)
        self.names = [phase.name for phase in model._phases] or [model.name]
        self.statements = list(model._constraints)

    def problem(self) -> Problem:
        model, boundary = self.model, self.boundary
        count = len(self.names)
        dynamics = [self._dynamics(i) for i in range(count)]
        boundary.running += [Lowering(self.scope, motion, boundary.lift) for motion in dynamics]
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
        jumps = [self._jump(i) for i in range(count)]
        constraints = [
            self._constraint(s, boundary.lower) for s in self.statements if not s.expr.flags & Has.RUNNING
        ]
        constraints += boundary.lifted_constraints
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
            model=model,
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
            guesses={name: e.guess for name, e in model._declarations.items() if e.guess is not None},
            folded=tuple(folded),
            orderings=tuple(self._orderings()),
        )

    def _box(self, limits: Limits) -> Box:
        return Box(limits.lower, limits.upper, self.p)

    def _where(self, phase: int) -> str:
        return f" in the phase {self.names[phase]!r}" if self.model._phases else ""

    def _motion(self, statements: list[Statement], phase: int, jumping: bool) -> ca.SX:
        lower = Lowering(self.scope, ca.SX.sym("motion", self.states.size), self.boundary.lift)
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
                raise ModelError("No phase follows this jump. Add one, or remove the jump.", statement.source)
            if not statement.expr.flags & Has.NEXT:
                raise ModelError("A jump is written x.next == expr.", statement.source)
        return self._motion(statements, phase, jumping=True) if statements else None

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
        return equations + [self._constraint(statement, lower) for statement in running]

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
    if value.op != "concat":
        return subject == value
    given = [i for i, arg in enumerate(value.args) if not (arg.op == "const" and np.isinf(arg.data).all())]
    return subject[given] == value[given]
