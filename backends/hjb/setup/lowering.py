"""From a problem to the native code that the kernels run. `workspace` lays out its results.

A state constraint is charged where a step arrives, from the model itself, so no obstacle is interpolated.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import column, rows_depending
from ocdsl.numerics.discretization.schemes import step
from ocdsl.numerics.native.codegen import Native

from .form import Kind, form_of, split_l1
from .penalties import Penalties

APPROACH_STEPS = 4
"""The last approach to a target holds one control for up to this many steps."""
NODE_EXCESS, NODE_PEAK, END_COST, END_EXCESS, NODE_MEMORY = range(5)
"""The results of the node code, which reads a state and no control."""
_SLACK = 0.25  # cells by which a path may violate a path constraint before its value counts as infinite


@dataclass(frozen=True)
class Stepping:
    """What shapes the code."""

    scheme: str
    quadrature: str | None
    checks: int
    """At how many instants of a step the state constraints are charged."""
    linear_discount: bool
    """Whether a step is discounted by the paper's 1 - rate * h."""


@dataclass(frozen=True, eq=False)
class StepCode:
    """A move as a function of (t, h, x, u, constants), without and with its derivatives by u."""

    step: Native
    gradient: Native


@dataclass(frozen=True, eq=False)
class _Step:
    x: ca.SX
    memory: ca.SX
    cost: ca.SX
    penalty: ca.SX
    excess: ca.SX
    peak: ca.SX


class Lowering:
    """The code of one problem, each part compiled on first use."""

    def __init__(self, problem: Problem, stepping: Stepping) -> None:
        self.problem, self.stepping, self.form = problem, stepping, form_of(problem)
        self.h, self.memory = ca.SX.sym("h"), ca.SX.sym("memory", self.form.memory)
        finals = self.form.final_rows.numel()
        sizes = {"path_scales": self.form.path_rows.numel(), "final_scales": finals, "final_shift": finals}
        symbols = [ca.SX.sym(field.name, sizes.get(field.name, 1)) for field in fields(Penalties)]
        self.penalties, self.constants = Penalties(*symbols), ca.vertcat(problem.p, *symbols)

    @cached_property
    def ordinary(self) -> StepCode:
        """One step, with the table after it."""
        with compiling():
            problem, kind = self.problem, self.form.kind
            move = self._step(problem.t, self.h, problem.x)
            gain, weight = move.cost + move.penalty, ca.SX(1)
            if kind == Kind.discounted:
                rate = problem.discount * self.h
                weight = 1 - rate if self.stepping.linear_discount else ca.exp(-rate)
            elif kind == Kind.minimum_time:
                weight = ca.exp(-gain / self.penalties.time_scale)
                gain = 1 - weight
            return self._code(move, problem.u, gain, weight, move.peak, move.cost, move.excess)

    @cached_property
    def last(self) -> StepCode:
        """The step that ends a horizon. It reads the final cost from the model, and no table.

        If the horizon is free, one more control is the fraction of the step after which it ends.
        """
        with compiling():
            problem, h, u, allowed = self.problem, self.h, self.problem.u, ca.SX(1)
            if self.form.stops:
                u = ca.vertcat(u, ca.SX.sym("fraction"))
                wait = problem.phases[0].start + problem.static_box.lower - problem.t
                h, allowed = ca.fmax(u[-1] * self.h, wait), wait <= (1 + 1e-9) * self.h
            move = self._step(problem.t, h, problem.x)
            penalty, excess = self._arrival(problem.t + h, move.x)
            final = self._final_cost(problem.t + h, move.x, move.memory)
            cost = move.peak if self._pure_peak else move.cost + final
            gain = ca.if_else(allowed, cost + move.penalty + penalty, np.inf)
            return self._code(move, u, gain, ca.SX(0), ca.SX(-np.inf), cost, ca.fmax(move.excess, excess))

    @cached_property
    def approach(self) -> StepCode:
        """For minimum time, the cost of stopping after a fraction of `APPROACH_STEPS`, the last control."""
        with compiling():
            fraction, x = ca.SX.sym("fraction"), self.problem.x
            cost, penalty, excess = ca.SX(0), ca.SX(0), ca.SX(-1)
            for _ in range(APPROACH_STEPS):
                move = self._step(self.problem.t, fraction * self.h, x)
                x, cost, penalty = move.x, cost + move.cost, penalty + move.penalty
                excess = ca.fmax(excess, move.excess)
            charge, violation = self._arrival(self.problem.t, x)
            u, gain = ca.vertcat(self.problem.u, fraction), cost + penalty + charge
            return self._code(move, u, gain, ca.SX(0), ca.SX(-np.inf), cost, ca.fmax(excess, violation))

    @cached_property
    def node(self) -> Native:
        """What a state says by itself, as a function of (t, x, memory, constants)."""
        problem, form = self.problem, self.form
        peaks = self._peaks(problem.t, problem.x, None)
        excess = _largest(self._state_cells(problem.t, problem.x)) - _SLACK
        peak = peaks if self._pure_peak else ca.SX(-np.inf)
        cost = peak if self._pure_peak else self._final_cost(problem.t, problem.x, self.memory)
        final_excess = self._arrival(problem.t, problem.x)[1]
        outputs = ca.vertcat(excess, peak, cost, final_excess, peaks if form.memory else [])
        inputs = ca.vertcat(problem.t, problem.x, self.memory, self.constants)
        return Native(ca.Function("node", [inputs], [ca.densify(outputs)]))

    @property
    def _pure_peak(self) -> bool:
        return self.problem.ns > self.form.memory

    def _at(self, expression: ca.SX, t: ca.SX, x: ca.SX) -> ca.SX:
        return ca.substitute(expression, ca.vertcat(self.problem.t, self.problem.x), ca.vertcat(t, x))

    def _state_cells(self, t: ca.SX, x: ca.SX) -> ca.SX:
        rows = self.form.state_rows
        cells = _head(self.penalties.path_scales, rows.numel())[0] * self._at(rows, t, x)
        return self._when(self.form.row_times, t, cells, -1.0)

    def _when(self, times: ca.SX, t: ca.SX, rows: ca.SX, otherwise: float) -> ca.SX:
        """Each row if t is its time, or if that is NaN."""
        rounding, gated = 1e-9 * self.problem.phases[0].duration, ca.SX(rows)
        for i in range(rows.numel()):
            if not (times[i].is_constant() and np.isnan(float(times[i]))):
                gated[i] = ca.if_else(ca.fabs(t - times[i]) <= rounding, rows[i], otherwise)
        return gated

    def _peaks(self, t: ca.SX, x: ca.SX, departure: tuple[ca.SX, ca.SX] | None) -> ca.SX:
        """Each peak at (t, x). One that holds a control belongs to the step's departure, if there is one."""
        peaks = self.form.peaks
        rows = [
            self._at(peaks[i], t, x)
            if not controlled
            else self._at(peaks[i], *departure)
            if departure
            else -np.inf
            for i, controlled in enumerate(rows_depending(peaks, self.problem.u))
        ]
        return column(rows)

    def _final_cost(self, t: ca.SX, x: ca.SX, memory: ca.SX) -> ca.SX:
        cost = self._at(self.form.final_cost, t, x)
        return cost + ca.dot(self.form.peak_weights, memory) if self.form.memory else cost

    def _arrival(self, t: ca.SX, x: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The penalty for the final conditions at x, and by how many cells it is out of reach."""
        penalties = self.penalties
        if not self.form.final_rows.numel():
            return ca.SX(0), ca.SX(-1)
        residuals = self._at(self.form.final_rows, t, x)
        cells = penalties.final_scales * (residuals + penalties.final_shift)
        violation = ca.sqrt(ca.sumsqr(ca.fmax(0, cells + penalties.margin)) + 1e-24)
        penalty = penalties.final_weight * violation
        if self.form.kind == Kind.minimum_time:
            outside = ca.fmax(0, violation - 0.95 * penalties.reach)
            penalty = penalties.arrival_weight * violation + penalties.final_weight * outside
        return penalty, violation - penalties.reach

    def _step(self, t: ca.SX, h: ca.SX, x: ca.SX) -> _Step:
        problem, form, penalties, stepping = self.problem, self.form, self.penalties, self.stepping
        advance = step(problem, stepping.scheme, stepping.quadrature)
        end, integrals = advance.call([t, h, x, problem.u, ca.SX.zeros(problem.nw), problem.p])
        cost = form.time_weight * h + ca.dot(form.integral_weights, integrals)
        cost += ca.sum1(self._when(form.instant_times, t + h, self._at(form.instant_costs, t + h, end), 0.0))
        cells = self._state_cells(t + h, end)
        # Between the nodes, the path is taken for the parabola that leaves x along the dynamics.
        tangent = h * self._at(problem.phases[0].dynamics, t, x)
        for s in np.arange(1, stepping.checks) / stepping.checks:
            midway = x + s * tangent + s * s * (end - x - tangent)
            cells = ca.fmax(cells, self._state_cells(t + s * h, midway))
        control_scales = _head(penalties.path_scales, form.state_rows.numel())[1]
        cells = ca.vertcat(cells, control_scales * self._at(form.control_rows, t, x))
        penalty = penalties.path_weight * ca.sum1(ca.fmax(0, cells + penalties.margin))
        peaks = self._peaks(t + h, end, (t, x))
        memory = ca.fmax(self.memory, peaks) if form.memory else self.memory
        peak = peaks if self._pure_peak else ca.SX(-np.inf)
        return _Step(end, memory, cost, penalty, _largest(cells) - _SLACK, peak)

    def _code(
        self, move: _Step, u: ca.SX, gain: ca.SX, weight: ca.SX, floor: ca.SX, cost: ca.SX, excess: ca.SX
    ) -> StepCode:
        problem = self.problem
        arrival = ca.vertcat(move.x, move.memory)
        head = ca.vertcat(gain, weight, floor, cost, excess, arrival)
        smooth, l1_weight, curvature = gain, ca.SX.zeros(u.numel()), ca.SX.zeros(u.numel())
        if self.form.kind != Kind.minimum_time and problem.nu:
            smooth, l1_weight = split_l1(ca.cse(gain), u)
            decay = ca.exp(-problem.discount * problem.t) if self.form.kind == Kind.finite else 1
            bends = ca.diag(ca.hessian(split_l1(self.form.running, u)[0], u)[0])
            curvature = ca.fmax(0, self.h * decay * ca.densify(bends))
        rows = ca.vertsplit(ca.densify(ca.jacobian(ca.vertcat(smooth, weight, floor, arrival), u)))
        tail = ca.vertcat(*(row.T for row in rows[:3]), l1_weight, curvature, *(row.T for row in rows[3:]))
        inputs = ca.vertcat(problem.t, self.h, problem.x, self.memory, u, self.constants)
        step, gradient = (
            Native(ca.Function("move", [inputs], [ca.densify(outputs)], {"cse": True}))
            for outputs in (head, ca.vertcat(head, ca.vec(tail)))
        )
        return StepCode(step, gradient)


def lower(problem: Problem, stepping: Stepping) -> Lowering:
    return problem.cached(("hjb lowering", stepping), lambda: Lowering(problem, stepping))


def _head(column: ca.SX, count: int) -> list[ca.SX]:
    return ca.vertsplit(column, [0, count, column.numel()])  # type: ignore[no-any-return]


def _largest(column: ca.SX) -> ca.SX:
    return ca.mmax(ca.vertcat(-1, column))
