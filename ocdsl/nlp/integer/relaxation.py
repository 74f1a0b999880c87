"""Controls from finite sets: the relaxed problem, and the way back from it by sum-up rounding.

See Sager, Bock and Diehl, "The integer approximation error in mixed-integer optimal control" (2012).
"""

import itertools
import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import is_polynomial
from ocdsl.compiler.problem import Box, Constraint, Phase, Problem, stack
from ocdsl.compiler.rewrites.widening import ADDED, with_controls
from ocdsl.compiler.sx import depends, rows_depending
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.native.rows import RowFunction

MOST_MODES = 64  # each mode is a control and a copy of the dynamics


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A problem with no finite sets.

    With `modes` (one row for each combination of values), it mixes what the modes would do, by a new
    control for each mode but the first. Without, each finite control ranges between its extreme values,
    which is the same where it enters linearly.
    """

    original: Problem
    problem: Problem
    finite: Array
    modes: Array | None

    @property
    def weights(self) -> slice:
        first = self.original.nu - self.original.nz
        return slice(first, first + self.problem.nu - self.original.nu)

    def extend(self, trajectory: Trajectory) -> Trajectory:
        """A start for the relaxed problem: mostly the nearest mode, and some of each other."""
        if self.modes is None:
            return trajectory
        arcs, count = [], len(self.modes)
        for arc in trajectory.arcs:
            nearest = np.abs(arc.u[:, None, self.finite] - self.modes).sum(axis=2).argmin(axis=1)
            weights = (np.eye(count)[nearest] + 1 / count) / 2
            arcs.append(
                replace(arc, u=np.insert(arc.u, [self.weights.start] * (count - 1), weights[:, 1:], axis=1))
            )
        return replace(trajectory, arcs=tuple(arcs))

    def restore(self, trajectory: Trajectory) -> Trajectory:
        """The original's controls, each mode counted by its share."""
        if self.modes is None:
            return trajectory
        arcs = []
        for arc in trajectory.arcs:
            u, shares = np.delete(arc.u, self.weights, axis=1), arc.u[:, self.weights]
            u[:, self.finite] = np.column_stack([1 - shares.sum(axis=1), shares]) @ self.modes
            arcs.append(replace(arc, u=u))
        return replace(trajectory, arcs=tuple(arcs))

    def rounded(self, relaxed: Trajectory, grid: Grid, p: Array) -> Trajectory:
        """The relaxed states on a mesh, with finite controls whose integrals track the relaxed ones."""
        arcs = []
        for phase, (nodes, arc) in enumerate(zip(grid.mesh.fractions, relaxed.arcs, strict=True)):
            t = arc.t[0] + (arc.t[-1] - arc.t[0]) * nodes
            inside = t[:-1, None] + np.diff(t)[:, None] * (np.arange(8) + 0.5) / 8
            mean = relaxed.sample(phase, inside.ravel())[1].reshape(len(inside), 8, -1).mean(axis=1)
            x, u = relaxed.sample(phase, t)[0], np.delete(mean, self.weights, axis=1)
            if self.modes is None:
                for j in self.finite:
                    u[:, j] = _track(mean[:, j], np.diff(t), np.asarray(self.original.control_values[j]))
            else:
                weights = np.column_stack([1 - mean[:, self.weights].sum(axis=1), mean[:, self.weights]])
                excess = self._excess(phase, Arc(t[:-1], x[:-1], u), relaxed.w, p)
                u[:, self.finite] = self.modes[_sum_up(weights, np.diff(t), excess)]
            arcs.append(Arc(t, x, np.concatenate([u, u[-1:]])))
        return Trajectory(tuple(arcs), relaxed.w, "discrete" if self.original.discrete else "euler")

    def _excess(self, phase: int, arc: Arc, w: Array, p: Array) -> Array:
        """How far each mode (columns) would break a constraint that no other control can mend."""
        problem, modes = self.original, np.asarray(self.modes)
        residual, equality, _ = stack(problem.phases[phase].path)
        others = problem.u[np.setdiff1d(np.arange(problem.nu), self.finite).tolist(), :]
        rows = rows_depending(residual, problem.u) & ~rows_depending(residual, others)
        missed = ca.if_else(ca.DM(equality.astype(float)), ca.fabs(residual), residual)[
            np.flatnonzero(rows).tolist(), :
        ]
        function, u = RowFunction(problem.stage_function(ca.mmax(ca.vertcat(0, missed)))), arc.u.copy()
        lower, upper = (bound[self.finite] for bound in problem.phases[phase].control_box.at(p))
        excess = np.zeros((len(u), len(modes)))
        for m, mode in enumerate(modes):
            u[:, self.finite] = mode
            outside = np.maximum(lower - mode, mode - upper).max(initial=0.0)
            excess[:, m] = np.maximum(outside, function(arc.t[:, None], arc.x, u, w, p)[0][:, 0])
        return excess


def _track(wanted: Array, lengths: Array, values: Array) -> Array:
    chosen, debt = np.empty(len(wanted)), 0.0
    for k, length in enumerate(lengths):
        chosen[k] = values[np.abs(values * length - wanted[k] * length - debt).argmin()]
        debt += (wanted[k] - chosen[k]) * length
    return chosen


def _sum_up(weights: Array, lengths: Array, excess: Array) -> Array:
    chosen, debt = np.empty(len(weights), dtype=int), np.zeros(weights.shape[1])
    for k, length in enumerate(lengths):
        debt += weights[k] * length
        chosen[k] = np.where(excess[k] <= max(1e-9, excess[k].min()), debt, -np.inf).argmax()
        debt[chosen[k]] -= length
    return chosen


def mode_count(problem: Problem) -> int:
    return math.prod(len(values) for values in problem.control_values if values is not None)


def relax(problem: Problem, binary: bool = False) -> Relaxation:
    """The relaxation. With `binary`, its own controls must be 0 or 1, which makes it exact, for Bonmin."""
    return problem.cached(("relaxation", binary), lambda: _relax(problem, binary))


def _allowed(problem: Problem, v: ca.SX, modes: Array) -> Array:
    """Which modes meet, in some phase, the constraints on the finite controls alone; all, if none does."""
    allowed = np.zeros(len(modes), dtype=bool)
    for phase in problem.phases:
        residual, equality, _ = stack(phase.path)
        others = ca.vertcat(ca.SX(0, 1), *(s for s in ca.symvar(residual) if not depends(s, v)))
        rows = np.flatnonzero(~rows_depending(residual, others))
        values = RowFunction(ca.Function("modes", [v], [ca.densify(residual[rows.tolist(), :])]))(modes)[0]
        allowed |= (np.where(equality[rows], np.abs(values), values) <= 1e-9).all(axis=1)
    return allowed | (not allowed.any())


def _relax(problem: Problem, binary: bool) -> Relaxation:
    finite = np.flatnonzero([values is not None for values in problem.control_values])
    v, sets = problem.u[finite.tolist()], [np.asarray(problem.control_values[j]) for j in finite]
    plain = replace(problem, control_values=(None,) * problem.nu, _cache={})
    running = ca.vertcat(*(ca.vertcat(a.dynamics, a.integrands) for a in problem.phases))
    limits = ca.vertcat(*(ca.vertcat(stack(a.path)[0], a.peaks) for a in problem.phases))
    if binary and all(values.tolist() == [0, 1] for values in sets):
        return Relaxation(problem, problem, finite, None)
    linear = is_polynomial(running, 1, v) and not depends(limits, v)
    if not binary and (linear or mode_count(problem) > MOST_MODES):
        return Relaxation(problem, plain, finite, None)
    modes = np.array(list(itertools.product(*sets)))
    modes = modes[_allowed(problem, v, modes)]
    count = len(modes) - 1
    shares = [ca.SX.sym(f"share of mode {m + 1}") for m in range(count)]
    wide = with_controls(plain, shares, [(np.zeros(count), np.ones(count))] * len(problem.phases))
    first = problem.nu - problem.nz

    def mixed(expression: ca.SX, u: ca.SX = wide.u) -> ca.SX:
        symbols, weights = u[finite.tolist()], u[first : first + count, :]
        rows = np.flatnonzero(rows_depending(expression, symbols)).tolist()
        if not rows:
            return expression
        each = ca.horzcat(*(ca.substitute(expression[rows], symbols, ca.SX(mode)) for mode in modes))
        result = ca.densify(expression) + 0
        result[rows] = each @ ca.vertcat(1 - ca.sum1(weights), weights)
        return result

    def at_points(expression: ca.SX) -> ca.SX:
        for point in wide.points:
            expression = mixed(expression, point.u)
        return expression

    def mixed_phase(phase: Phase) -> Phase:
        lower, upper = ca.SX(phase.control_box.lower), ca.SX(phase.control_box.upper)
        path = [replace(c, residual=mixed(c.residual)) for c in phase.path]
        for j, values in zip(finite.tolist(), sets, strict=True):
            for gap, extreme in ((lower[j] - wide.u[j], values[0]), (wide.u[j] - upper[j], values[-1])):
                if not ca.substitute(gap, wide.u[j], ca.SX(extreme)).is_zero():  # a bound cuts into the set
                    path.append(
                        Constraint(mixed(ca.fmax(gap, 0)), False, f"{ADDED}bounds on a finite control")
                    )
            lower[j] = upper[j] = values[0]  # it no longer enters anything
        if count > 1:
            path.append(Constraint(ca.sum1(ca.vertcat(*shares)) - 1, False, f"{ADDED}one mode at a time"))
        fields = {name: mixed(getattr(phase, name)) for name in ("dynamics", "integrands", "peaks")}
        jump = None if phase.jump is None else mixed(phase.jump)
        return replace(phase, path=tuple(path), control_box=Box(lower, upper, problem.p), jump=jump, **fields)

    values = list(wide.control_values)
    values[first : first + count] = [np.array([0.0, 1.0]) if binary else None] * count
    relaxed = replace(
        wide,
        phases=tuple(map(mixed_phase, wide.phases)),
        objective=at_points(wide.objective),
        constraints=tuple(replace(c, residual=at_points(c.residual)) for c in wide.constraints),
        control_values=tuple(values),
    )
    return Relaxation(problem, relaxed, finite, modes)
