"""The problem that a receding-horizon controller solves at each step.

The start and the time at which the horizon begins are parameters, so it is compiled once. They follow the
model's own parameters in p.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.build import build
from ocdsl.compiler.problem import Block, Box, Constraint, Layout, Problem, stack
from ocdsl.compiler.sx import column, depends
from ocdsl.errors import ModelError
from ocdsl.language.expr import Variable
from ocdsl.numerics.initialization.scaling import FAR
from ocdsl.numerics.native.codegen import Native
from ocdsl.numerics.native.rows import RowFunction

from .forecasts import Reach, Window, start_of
from .history import past_of
from .moves import PREVIOUS, Moves, with_move_constraints

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

NOW, ALLOWANCE, MEASURED, HELD = (f"<{name}>" for name in ("now", "allowance", "measured", "held"))


@dataclass(frozen=True)
class Form:
    """What decides a controller's problem, besides the model."""

    steps: int
    free: tuple[int, ...] | None
    """The intervals in which the controls may move, unless that is all of them."""
    windows: tuple[Window, ...] = ()
    """Of the series that have forecasts."""
    kept: frozenset[str] = frozenset()
    """The long arrays that have been given new values, and so are in p."""
    pasts: tuple[tuple[str, int], ...] = ()
    """Each delayed variable, with the number of intervals of length `dt` that are kept of its past."""
    dt: float = 0.0
    as_states: bool = False
    """Whether the caller, like a solve, has the controls with a rate as states, and wants their rates."""


@dataclass(frozen=True, eq=False)
class Receding:
    """The user's states are measured. The others, such as a control's previous value, are carried over."""

    problem: Problem
    measured: int
    """How many of the problem's states are the user's."""
    controls: Layout
    """The user's."""
    outputs: Array
    """Where they lie among the problem's."""
    rated: Array
    """Which of their entries have a rate in the model, and so are states of its policies."""
    remembered: Array
    """Two rows: the entries that are carried over, and their places among the carried states."""
    first: ca.Function
    """From p to the lower and upper bounds of the carried states at the first step."""

    def reach(self, name: str, p: Array) -> Reach:
        """Where a step reads a series, from the compiler's checks that its window is long enough."""
        problem, first, last, starts_there = self.problem, np.inf, -np.inf, False
        start, window = (
            problem.p[problem.parameters[start_of(name)].start],
            problem.model._declarations[name].series,
        )
        now = p[problem.parameters[NOW].start]
        assert window is not None
        for box in (o.box for o in problem.orderings if depends(column([o.box.lower, o.box.upper]), start)):
            lower, upper = (float(side[0]) for side in box.at(p))
            if depends(box.lower, start):
                first = min(first, upper - now)
            else:
                last, starts_there = max((last, starts_there), (lower - now, upper < window.end))
        return Reach(first, last, starts_there) if -np.inf < first <= last else Reach(-np.inf, np.inf)

    @cached_property
    def _advance(self) -> Native:
        return Native(self.problem.stage_function(self.problem.phases[0].dynamics[self.measured :]))

    def carried(self, u: Array, p: Array) -> Array:
        """The carried states after a step with these parameters, under the problem's controls `u`."""
        problem, (entries, places) = self.problem, self.remembered
        if len(places) < problem.nx - self.measured:
            x = [
                p[problem.parameters[MEASURED].slice],
                p[problem.parameters[HELD].slice][: problem.nx - self.measured],
            ]
            return self._advance(np.concatenate([[0.0], *x, u, np.zeros(problem.nw), p]))
        values = np.empty(len(places))
        values[places] = u[self.outputs[entries]]
        return values

    def starts_outside(self, p: Array) -> bool:
        """Whether the start breaks a constraint on the states alone. If so, it makes `p` fit `lenient`."""
        excess = float(self._excess(p)[0][0, 0]) if self._excess else 0.0
        p[self.problem.parameters[ALLOWANCE].slice] = 1 + 2 * excess
        return excess > 0

    @cached_property
    def _state_constraints(self) -> list[Constraint]:
        problem, phase = self.problem, self.problem.phases[0]
        found = [c for c in phase.path if not depends(c.residual, problem.u, problem.w)]
        box = phase.state_box
        for i, label in enumerate(problem.states.labels):
            for sign, bound, side in ((-1, box.lower[i], "lower"), (1, box.upper[i], "upper")):
                if not (bound.is_constant() and sign * float(bound) >= FAR):
                    residual = sign * problem.x[i] - ca.fmin(sign * bound, FAR)
                    found.append(Constraint(residual, False, f"the {side} bound of {label}"))
        return found

    @cached_property
    def _excess(self) -> RowFunction | None:
        if not self._state_constraints:
            return None
        problem, (residual, equality, _) = self.problem, stack(self._state_constraints)
        worst = ca.mmax(ca.vertcat(0, ca.if_else(ca.DM(equality.astype(float)), ca.fabs(residual), residual)))
        start = ca.fmin(ca.fmax(0, problem.initial.lower), problem.initial.upper)
        worst = ca.substitute(worst, ca.vertcat(problem.t, problem.x), ca.vertcat(0, start))
        return RowFunction(ca.Function("excess", [problem.p], [ca.densify(worst)]))

    @cached_property
    def lenient(self) -> Problem:
        """The problem in which constraints on the states alone hold from the second node on.

        Noise often puts a measurement just outside a limit that the plant is riding. No control can change
        that, and the plan should bring the plant back rather than be infeasible.
        """
        problem, phase = self.problem, self.problem.phases[0]
        allowance, first = problem.p[problem.parameters[ALLOWANCE].start], problem.t <= 0
        eased = [
            replace(c, residual=c.residual * (1 - first) if c.equality else c.residual - allowance * first)
            for c in self._state_constraints
        ]
        path = (*(c for c in phase.path if c not in self._state_constraints), *eased)
        everywhere = ca.SX(ca.DM(np.full(problem.nx, np.inf)))
        folded = tuple(c for c in phase.folded if not depends(c.residual, problem.x))
        phase = replace(phase, path=path, state_box=Box(-everywhere, everywhere, problem.p), folded=folded)
        return replace(problem, phases=(phase,), _cache={})


def check_slides(stated: Problem) -> None:
    """Refuse a model that no controller can run."""
    for fault, reason in (
        (stated.infinite, "is infinite. Give a finite one, or use the policy of an hjb solution"),
        (stated.free_time, "is free, so a step has no fixed length. Give a number as the horizon"),
        (len(stated.phases) > 1, "has phases, which cannot slide along with time. Write it with one"),
    ):
        if fault:
            raise ModelError(f"A controller moves a fixed horizon forward, and this model's {reason}.")
    for name in [dwell.control for dwell in stated.dwells] + [each.control for each in stated.switch_counts]:
        raise ModelError(
            f"A controller cannot carry the dwell time of {name}, or its count of switches in continuous "
            "time, from step to step. In discrete time, charge oc.switches, or use u.delay(k)."
        )
    if not stated.model._of("control"):
        raise ModelError(
            "The model has no control for a controller to choose. Declare one with m.control(...)."
        )


def receding(stated: Problem, form: Form) -> Receding:
    return stated.cached(("receding", form), lambda: _derive(stated, form))


def _sliding_model(stated: Problem, form: Form, measured: int) -> DeclaredModel:
    """A copy of the model whose clock, forecasts and past are parameters."""
    model = stated.model._snapshot()
    declarations, states = model._declarations, model._of("state")

    def parameter(name: str, value: Any) -> Variable:
        variable = model.parameter(name, value)
        variable.model = model.t.model  # the expressions of a copy still belong to the original
        return variable

    now, start, first = parameter(NOW, model._start), parameter(MEASURED, np.zeros(measured)), 0
    parameter(ALLOWANCE, 0.0)
    for each in states:  # before the first step, a state was where that step finds it
        variable = each.variable
        history = start[first : first + variable.size].reshape(variable.shape)
        declarations[variable.name] = replace(
            each, initial=None, history=history if each.history is None else each.history
        )
        first += variable.size
    for name, count in form.pasts:
        delayed = declarations[name].variable
        kind, rows = "step" if delayed.kind == "control" else "linear", np.zeros((count + 1, *delayed.shape))
        past = model.series(past_of(name), rows, kind=kind)
        past.model, declarations[name] = delayed.model, replace(declarations[name], history=past)
    for window in (
        *form.windows,
        *(Window.even(past_of(name), count + 1, form.dt) for name, count in form.pasts),
    ):
        declarations[window.name] = window.declared(declarations[window.name])
        parameter(start_of(window.name), 0.0)
    left = set(stated.states.by_name) if form.as_states else set()
    Moves(model, stated.discrete, now, form.free is not None, left)
    return model


def _derive(stated: Problem, form: Form) -> Receding:
    measured = sum(each.variable.size for each in stated.model._of("state"))
    controls = [each.variable.name for each in stated.model._of("control")]
    model = _sliding_model(stated, form, measured)
    problem = build(model, origin=NOW, keep={*form.kept, *stated.parameters.by_name})
    if carried := problem.nx - measured:  # the compiler may add states of its own, so only it knows how many
        model.parameter(HELD, np.zeros(2 * carried))
        problem = build(model, origin=NOW, keep=problem.parameters.by_name)

    chosen = {
        name: name if name in problem.controls else name + (".next" if stated.discrete else ".dot")
        for name in controls
    }
    before = {name: name + PREVIOUS if chosen[name] == name else name for name in controls}
    moved = {name: (chosen[name], before[name]) for name in controls if before[name] in problem.states}
    outputs = np.concatenate([_entries(problem.controls[chosen[name]]) for name in controls])
    one_before = [
        (memory.of, memory.state)
        for memory in problem.memories
        if chosen.get(memory.of) == memory.of and memory.state.endswith((PREVIOUS, ".delay(1)"))
    ]
    remembered = [
        (int(np.flatnonzero(outputs == entry)[0]), place - measured)
        for now, earlier in (*moved.values(), *one_before)
        for entry, place in zip(
            _entries(problem.controls[now]), _entries(problem.states[earlier]), strict=True
        )
    ]
    first = _first_bounds(problem, measured)
    problem = _from_measurement(with_move_constraints(problem, moved, form.steps, form.free))
    layout = Layout.of((name, model[name].shape) for name in controls)
    rated = np.flatnonzero([block.name in stated.states for block in layout for _ in range(block.size)])
    return Receding(
        problem, measured, layout, outputs, rated, np.array(remembered, dtype=int).reshape(-1, 2).T, first
    )


def _entries(block: Block) -> Array:
    return np.arange(block.start, block.start + block.size)


def _first_bounds(problem: Problem, measured: int) -> ca.Function:
    """With no step before it, a state was where it is now, and a control anywhere within its bounds."""
    sides, box = [ca.SX(problem.initial.lower), ca.SX(problem.initial.upper)], problem.phases[0].control_box
    for block in problem.states:
        name = block.name.removesuffix(PREVIOUS)
        for side, bound, tighter in zip(sides, (box.lower, box.upper), (ca.fmax, ca.fmin), strict=True):
            if name != block.name and name in problem.controls:
                given = problem.initial.lower[block.slice] == problem.initial.upper[block.slice]
                within = tighter(side[block.slice], bound[problem.controls[name].slice])
                side[block.slice] = ca.if_else(given, side[block.slice], within)
            elif name != block.name and name in problem.states and problem.states[name].start < measured:
                side[block.slice] = problem.p[problem.parameters[MEASURED].slice][problem.states[name].slice]
    return ca.Function("first", [problem.p], [ca.densify(column(side[measured:, :] for side in sides))])


def _from_measurement(problem: Problem) -> Problem:
    """The problem with its start taken from p, and without the conditions on the start alone."""
    lower = upper = problem.p[problem.parameters[MEASURED].slice]
    if HELD in problem.parameters:
        held = ca.vertsplit(problem.p[problem.parameters[HELD].slice], problem.nx - lower.numel())
        lower, upper = ca.vertcat(lower, held[0]), ca.vertcat(upper, held[1])
    later = [point.x for point in problem.points[1:]] + problem.boundary_arguments[1:-1]
    constraints, folded = (
        tuple(c for c in kind if depends(c.residual, *later))
        for kind in (problem.constraints, problem.folded)
    )
    return replace(
        problem, initial=Box(lower, upper, problem.p), constraints=constraints, folded=folded, _cache={}
    )
