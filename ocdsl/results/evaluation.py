"""The value of any expression of a model along a trajectory."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.decisions import changes
from ocdsl.compiler.lowering import Lowering
from ocdsl.compiler.problem import Problem
from ocdsl.errors import ModelError
from ocdsl.language.expr import Expr, Has, Variable, as_expr, read_at
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.results.verification.audit import dynamics_miss


class _PlanLowering(Lowering):
    """For a controller's plan, which keeps a control with a rate as a control. `later` stands for the
    controls of the next interval."""

    later: ca.SX
    interval: float

    def _moved(self, node: Expr, value: ca.SX) -> ca.SX:
        u = self.scope.u
        moved = super()._moved(node, ca.substitute(value, u, held := ca.SX.sym("held", u.numel())))
        if self.scope.discrete and node.op == "next":
            return ca.substitute(moved, held, self.later)
        if self.scope.discrete:
            return ca.substitute(moved + ca.substitute(value, u, held), held, self.later) - value
        return ca.substitute(moved, held, u) + ca.jacobian(value, u) @ (self.later - u) / self.interval


class Evaluator:
    def __init__(self, problem: Problem, trajectory: Trajectory, p: Array) -> None:
        self.problem, self.trajectory, self.p = problem, trajectory, p
        layouts = (problem.states, problem.controls, problem.statics, problem.parameters)
        vectors = problem.stage_arguments[1:]
        symbols = {b.name: v[b.slice] for layout, v in zip(layouts, vectors, strict=True) for b in layout}
        times = [ca.SX(float(t)) for t in (*(arc.t[0] for arc in trajectory.arcs), trajectory.arcs[-1].t[-1])]
        assert problem.scope is not None
        scope = replace(
            problem.scope, symbols=symbols, t=problem.t, x=problem.x, u=problem.u, p=problem.p, times=times
        )
        self._lowerings = [Lowering(scope, phase.dynamics, self._timeless) for phase in problem.phases]
        self._later, self._interval = ca.SX.sym("later", problem.nu), 0.0
        if (
            any(f"{block.name}.previous" in problem.states for block in problem.controls)
            and not scope.foreseen
        ):
            arc, plan = trajectory.arcs[0], _PlanLowering(scope, problem.phases[0].dynamics, self._timeless)
            self._interval = float(arc.t[arc.edge_rows[1]] - arc.t[0])
            plan.later, plan.interval, self._lowerings = self._later, self._interval, [plan]

    def rows(self, expr: Expr, phase: int, t: Array, x: Array, u: Array) -> Array:
        arguments = [*self.problem.stage_arguments, self._later]
        function = RowFunction(ca.Function("rows", arguments, [ca.densify(ca.SX(self._lower(expr, phase)))]))
        later = self.trajectory.sample(phase, t + self._interval)[1] if self._interval else u
        return function(t[:, None], x, u, self.trajectory.w, self.p, later)[0]

    def constant(self, expr: Expr) -> Array:
        arc = self.trajectory.arcs[0]
        return self.rows(expr, 0, arc.t[:1], arc.x[:1], arc.u[:1])[0]  # type: ignore[no-any-return]

    def _lower(self, expr: Expr, phase: int) -> ca.SX:
        try:
            return self._lowerings[phase](expr)
        except KeyError as missing:
            raise ModelError(f"The variable {missing} was not in the model when it was solved.") from None

    def _timeless(self, node: Expr) -> ca.SX:
        arcs, inner = self.trajectory.arcs, node.args[0]
        if node.op == "switches":
            return ca.SX(self._switches(inner))
        if node.op == "at" and not inner.flags & Has.UNKNOWN and inner.flags & Has.DATA:
            return self._lower(read_at(inner, node.args[1]), 0)
        if node.op in ("initial", "final", "at"):
            phase, time = self._instant(node)
            times = np.array([time])
            return ca.SX(self.rows(inner, phase, times, *self.trajectory.sample(phase, times))[0])
        phases = [i for i in range(len(arcs)) if node.data in (None, i)]
        if node.op == "max_over_time":
            heights = [self.rows(inner, i, arcs[i].t, arcs[i].x, arcs[i].u).max(axis=0) for i in phases]
            return ca.SX(np.max(heights, axis=0))
        gathering = replace(
            self.problem,
            q=ca.SX.sym("q", node.size),
            phases=tuple(
                replace(p, integrands=self._lower(inner, i)) for i, p in enumerate(self.problem.phases)
            ),
            _cache={},
        )
        return ca.SX(sum(dynamics_miss(gathering, self.trajectory, i, self.p, np.inf)[1] for i in phases))

    def _switches(self, control: Expr) -> list[int]:
        assert isinstance(control, Variable)
        problem, skip = self.problem, int(self.trajectory.scheme == "radau")
        rows = np.concatenate([arc.u[arc.edge_rows[:-1] + skip] for arc in self.trajectory.arcs])
        past, before = problem.model._declarations[control.name].history, [None] * control.size
        if past is not None:
            when = self.trajectory.arcs[0].t[0] - (1 if problem.discrete else 1e-9)
            value = read_at(past, as_expr(when)) if isinstance(past, Expr) else as_expr(past(when))
            before = np.broadcast_to(self.constant(value), control.size).tolist()
        return [
            len(changes(*each))
            for each in zip(rows[:, problem.controls[control.name].slice].T, before, strict=True)
        ]

    def _instant(self, node: Expr) -> tuple[int, float]:
        arcs = self.trajectory.arcs
        if node.op != "at":
            return (0, arcs[0].t[0]) if node.op == "initial" else (len(arcs) - 1, arcs[-1].t[-1])
        when = node.args[1]
        time = float(self.constant(when)[0])
        if when.op in ("phase_start", "phase_end"):
            return when.data, time
        if not arcs[0].t[0] <= time <= arcs[-1].t[-1] + 1e-9 * abs(arcs[-1].t[-1]):
            raise ModelError(f".at({when}) lies outside the trajectory, which ends at {arcs[-1].t[-1]:g}.")
        return int(np.searchsorted([arc.t[-1] for arc in arcs[:-1]], time)), time


def soft_violations(problem: Problem, trajectory: Trajectory, p: Array) -> dict[str, float]:
    """By its label, the largest violation of each soft constraint at the nodes."""
    found: dict[str, float] = {}
    evaluator = Evaluator(problem, trajectory, p) if problem.soft else None
    for soft in problem.soft:
        assert evaluator is not None
        for phase, arc in enumerate(trajectory.arcs):
            if soft.phase in (None, phase):
                rows = slice(None, -1 if problem.discrete and not soft.at_end else None)
                values = evaluator.rows(soft.violation, phase, arc.t[rows], arc.x[rows], arc.u[rows])
                found[soft.label] = max(found.get(soft.label, 0.0), float(values.max()))
    return found
