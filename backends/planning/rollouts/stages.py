"""The discrete problem as a chain of stages, each of which maps one row of a table to the next.

A row is ``[carry | controls | clock | constants]``. The carry holds all that later stages need from
earlier ones, so a rollout can restart at any row. Each phase has a stage for each step, then one that
closes it; the last of those writes the cost and the violation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import is_polynomial
from ocdsl.compiler.problem import Box, Constraint, Problem, stack
from ocdsl.compiler.sx import rows_depending, symbols_used
from ocdsl.numerics.discretization import schemes
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.native.codegen import Native
from ocdsl.numerics.native.rows import RowFunction

from .algebraics import with_algebraics
from .bounds import phase_balls

CARRIED = 9
"""How many of the parts of a row make up its carry."""
CHECKS = 4
"""At how many instants of a step an obstacle is tested, unless the user chose the steps."""


@dataclass(frozen=True, eq=False)
class Stage:
    """One kind of stage, and the rows on which it runs."""

    rows: slice
    advance: Native
    limits: slice
    """Which of the problem's inequalities ``residual <= slack`` it tests."""
    inspect: RowFunction
    """From a row to the residuals of those inequalities, and to the controls as applied."""


@dataclass(frozen=True, eq=False)
class StageChain:
    """The stages of a problem on a mesh, and where things lie in a row."""

    stages: tuple[Stage, ...]
    """Two for each phase: its steps, then its close."""
    columns: dict[str, slice]
    clock: Array
    """For each row: when it starts and how long it lasts, as fractions, and which points it reads."""
    gap: ca.Function
    """From p to the room between each inequality and the one opposite, which is zero for an equality."""

    @property
    def width(self) -> int:
        return self.columns["slack"].stop

    @property
    def constrained(self) -> bool:
        return self.columns["slack"].stop > self.columns["slack"].start

    @cached_property
    def work(self) -> int:
        """The instructions in one whole rollout."""
        return sum(len(s.advance.tape) * (s.rows.stop - s.rows.start) for s in self.stages)


@dataclass(frozen=True, eq=False)
class _Inequalities:
    residual: ca.SX
    gap: ca.SX


def open_sides(problem: Problem, p: Array) -> bytes:
    """Which tested bounds are infinite: the one way in which the stages depend on the parameters."""
    boxes = [problem.final, *(phase.state_box for phase in problem.phases)]
    boxes += [phase.control_box for phase in problem.phases if problem.nz]
    return np.isinf(np.concatenate([side for box in boxes for side in box.at(p)])).tobytes()


def _pick(column: ca.SX, mask: Array) -> ca.SX:
    return ca.vec(column[np.flatnonzero(mask).tolist(), 0]) if mask.any() else ca.SX(0, 1)


def _limits(x: ca.SX, box: Box, constraints: list[Constraint], p: Array) -> _Inequalities:
    """A box and some constraints as one-sided rows; an equality gives two."""
    below, above = (np.isfinite(side) for side in box.at(p))
    residual, equality, _ = stack(constraints)
    rows = [_pick(box.lower - x, below), _pick(x - box.upper, above), residual, _pick(-residual, equality)]
    room = box.upper - box.lower
    gaps = ca.DM(np.append(np.where(equality, 0, np.inf), np.zeros(equality.sum())))
    return _Inequalities(ca.vertcat(*rows), ca.vertcat(_pick(room, below), _pick(room, above), ca.vec(gaps)))


def _fold(operation: Callable[[ca.SX, ca.SX], ca.SX], column: ca.SX) -> ca.SX:
    """Reduce a column in pairs, so that the processor need not wait for each result in turn."""
    while (count := column.numel()) > 1:
        half = count // 2
        paired = operation(column[:half], column[half : 2 * half])
        column = ca.vertcat(paired, column[-1]) if count % 2 else paired
    return column


def _applied_controls(problem: Problem, phase: int, u: ca.SX, p: Array) -> tuple[ca.SX, list[Constraint]]:
    """The controls, within their balls and with the algebraic variables; and the constraints left to test."""
    this, applied = problem.phases[phase], ca.SX(u)
    taken = {i for i, values in enumerate(problem.control_values) if values is not None}
    path = list(this.path)
    for ball in phase_balls(problem, phase):
        inside = list(ball.indices)
        if taken.isdisjoint(inside):
            taken.update(inside)
            offset = u[inside] - ball.centre
            length = ca.fmax(ca.sqrt(ca.sumsqr(offset)), ca.fmax(ball.radius, 1e-150))
            pulled = ball.centre + offset * (ball.radius / length)
            lower, upper = this.control_box.lower[inside], this.control_box.upper[inside]
            if all(side.is_constant() and np.isinf(ca.evalf(side).full()).all() for side in (lower, upper)):
                applied[inside] = pulled
                path = [c for c in path if c is not ball.constraint]
            else:
                applied[inside] = ca.fmin(ca.fmax(pulled, lower), upper)
    return with_algebraics(problem, phase, applied, path, p)


class _Builder:
    """The symbols of a row, and the expressions of each stage in them."""

    def __init__(self, problem: Problem, mesh: Mesh, p: Array) -> None:
        self.problem, self.mesh = problem, mesh
        indices = range(len(problem.phases))
        self.u = ca.SX.sym("raw", problem.nu)
        self.applied, paths = zip(*(_applied_controls(problem, i, self.u, p) for i in indices), strict=True)
        self.limits = [_limits(problem.x, problem.phases[i].state_box, paths[i], p) for i in indices]
        self.limits.append(_limits(problem.points[1].x, problem.final, list(problem.constraints), p))
        self.starts = np.cumsum([0] + [limits.residual.numel() for limits in self.limits]).tolist()

        boundary = ca.vertcat(problem.objective, self.limits[-1].residual)
        self.read = [symbols_used(boundary, ca.vertcat(point.x, point.u)) for point in problem.points]
        self.read[1][: problem.nx] = False  # the last stage has the final state at hand
        self.kept = [_pick(ca.vertcat(k.x, k.u), m) for k, m in zip(problem.points, self.read, strict=True)]
        jumps = ca.vertcat(ca.SX(0, 1), *(phase.jump for phase in problem.phases if phase.jump is not None))
        self.held = symbols_used(jumps, problem.u)
        constrained = int(self.starts[-1] > 0)
        self.parts = {
            "x": problem.x,
            "w": problem.w,
            "q": problem.q,
            "s": problem.s,
            "violation": ca.SX.sym("violation", constrained),
            "violation_sum": ca.SX.sym("violation_sum", constrained),
            # A maximum drops NaN, so everything that enters one is also added up here.
            "nan_guard": ca.SX.sym("nan_guard"),
            "points": ca.vertcat(*self.kept),
            "held": ca.SX.sym("held", int(self.held.sum())),
            "u": self.u,
            "clock": ca.SX.sym("clock", 2 + len(problem.points)),
            "p": problem.p,
            "blend": ca.SX.sym("blend"),
            "weight": ca.SX.sym("weight", self.starts[-1]),
            "slack": ca.SX.sym("slack", self.starts[-1]),
        }
        self.row = ca.vertcat(*self.parts.values())

    def _tested(self, residual: ca.SX, limits: slice, mask: Array) -> tuple[ca.SX, ca.SX]:
        """The scaled excess of some inequalities, and their residuals."""
        weight, slack = (ca.vec(self.parts[name][limits, 0]) for name in ("weight", "slack"))
        return _pick((residual - slack) * weight, mask), _pick(residual, mask)

    def _node(self, index: int, closing: bool) -> dict[str, ca.SX]:
        """The carry after the peaks and the path constraints at one node, in the problem's symbols."""
        problem, peaks = self.problem, self.problem.phases[index].peaks
        residual = self.limits[index].residual
        carry = {name: self.parts[name] for name in list(self.parts)[:CARRIED]}
        counted = np.array(
            [not (e.is_constant() and e.is_minus_inf()) for e in ca.vertsplit(peaks)][: problem.ns], bool
        )
        tested = np.ones(residual.numel(), dtype=bool)
        if closing:
            counted &= ~rows_depending(peaks, problem.u)
            tested &= ~rows_depending(residual, problem.u)
        carry["s"] = ca.SX(problem.s)
        for i in np.flatnonzero(counted).tolist():
            carry["s"][i] = ca.fmax(problem.s[i], peaks[i])
        excess, values = self._tested(residual, slice(*self.starts[index : index + 2]), tested)
        self._accumulate(carry, excess, ca.vertcat(values, _pick(peaks, counted), problem.x))
        return carry

    @staticmethod
    def _accumulate(carry: dict[str, ca.SX], excess: ca.SX, values: ca.SX) -> None:
        if excess.numel():
            worst = _fold(ca.fmax, excess)
            carry["violation"] = ca.fmax(carry["violation"], worst)
            carry["violation_sum"] = carry["violation_sum"] + ca.fmax(worst, 0)
        if values.numel():
            carry["nan_guard"] = carry["nan_guard"] + _fold(ca.plus, ca.fabs(values))

    def _test_along_chord(self, index: int, carry: dict[str, ca.SX], h: ca.SX, after: ca.SX) -> None:
        """Test the curved inequalities along a step's chord too, or a plan would jump over an obstacle."""
        problem, limits = self.problem, self.limits[index]
        if is_polynomial(limits.residual, 1, problem.x):
            return
        rows = range(limits.residual.numel())
        curved = np.array(
            [not (limits.gap[i].is_zero() or is_polynomial(limits.residual[i], 1, problem.x)) for i in rows]
        )
        here = ca.vertcat(problem.t, problem.x)
        for part in np.arange(1, CHECKS) / CHECKS:
            residual = ca.substitute(limits.residual, here, here + part * ca.vertcat(h, after - problem.x))
            self._accumulate(carry, *self._tested(residual, slice(*self.starts[index : index + 2]), curved))

    def step(self, index: int, scheme: str, quadrature: str | None, between: bool) -> list[ca.SX]:
        problem, phase, clock = self.problem, self.problem.phases[index], self.parts["clock"]
        lengths = np.diff(self.mesh.fractions[index])
        # With a number for the step, what depends on it alone, such as a factorisation, folds away.
        h = phase.duration * (1 / len(lengths) if np.ptp(lengths) < 1e-14 else clock[1])
        arguments = [problem.t, 1 if problem.discrete else h, problem.x, problem.u, problem.w, problem.p]
        after, gain = schemes.step(problem, scheme, quadrature, index).call(arguments)
        carry = self._node(index, closing=False)
        if between:
            self._test_along_chord(index, carry, h, after)
        kept = list(self.kept)
        for k, point in enumerate(problem.points):
            if point.phase == index and kept[k].numel():
                if self.mesh.node(index, point.fraction) == len(lengths):  # the last write wins
                    kept[k] = _pick(ca.vertcat(after, problem.u), self.read[k])
                else:
                    here = _pick(ca.vertcat(problem.x, problem.u), self.read[k])
                    kept[k] = ca.if_else(clock[2 + k], here, kept[k])
        carry |= {"x": after, "q": problem.q + gain, "points": ca.vertcat(*kept)}
        carry["held"] = _pick(problem.u, self.held)
        time = clock[0] if problem.discrete else phase.start + phase.duration * clock[0]
        outputs = [ca.vertcat(*carry.values()), self.limits[index].residual, problem.u]
        applied = ca.substitute(self.applied[index], problem.t, time)
        return ca.substitute(outputs, [problem.t, problem.u], [time, applied])  # type: ignore[no-any-return]

    def close(self, index: int) -> list[ca.SX]:
        problem, phase = self.problem, self.problem.phases[index]
        carry = self._node(index, closing=True)
        residual = ca.SX(0, 1)
        if index + 1 < len(problem.phases):
            carry["x"] = problem.x if phase.jump is None else phase.jump
            result = ca.vertcat(*carry.values())
        else:
            ends = [problem.objective, self.limits[-1].residual]
            cost, residual = ca.substitute(ends, [problem.points[1].x, problem.s], [problem.x, carry["s"]])
            everything = np.ones(residual.numel(), dtype=bool)
            self._accumulate(carry, *self._tested(residual, slice(*self.starts[-2:]), everything))
            violation = ca.SX(-np.inf)
            if self.starts[-1]:
                others = carry["violation_sum"] - ca.fmax(carry["violation"], 0)
                violation = carry["violation"] + self.parts["blend"] * others
            result = ca.vertcat(cost, violation, carry["nan_guard"])
        held = ca.SX.zeros(problem.nu)
        for place, i in enumerate(np.flatnonzero(self.held).tolist()):
            held[i] = self.parts["held"][place]
        values = [phase.start + phase.duration, held]
        return ca.substitute([result, residual, held], [problem.t, problem.u], values)  # type: ignore[no-any-return]

    def stage(self, rows: slice, limits: slice, outputs: list[ca.SX]) -> Stage:
        result, *inspected = (ca.densify(output) for output in outputs)
        advance = Native(ca.Function("advance", [self.row], [result]))
        return Stage(rows, advance, limits, RowFunction(ca.Function("inspect", [self.row], inspected)))


def build_chain(
    problem: Problem, mesh: Mesh, scheme: str, quadrature: str | None, between: bool, p: Array
) -> StageChain:
    """`between` asks for constraints to be tested inside the steps as well."""
    builder = _Builder(problem, mesh, p)
    stages: list[Stage] = []
    clock = np.zeros((mesh.steps + len(mesh.fractions) + 1, 2 + len(problem.points)))
    first = 0
    for index, nodes in enumerate(mesh.fractions):
        last = first + len(nodes) - 1
        clock[first:last, 0] = np.arange(len(nodes) - 1) if problem.discrete else nodes[:-1]
        clock[first:last, 1] = np.diff(nodes)
        for k, point in enumerate(problem.points):
            if point.phase == index:
                clock[first + mesh.node(index, point.fraction), 2 + k] = 1
        path = slice(*builder.starts[index : index + 2])
        ends = slice(*builder.starts[-2:]) if index + 1 == len(mesh.fractions) else slice(0, 0)
        stages.append(
            builder.stage(slice(first, last), path, builder.step(index, scheme, quadrature, between))
        )
        stages.append(builder.stage(slice(last, last + 1), ends, builder.close(index)))
        first = last + 1
    edges = np.cumsum([0] + [part.numel() for part in builder.parts.values()]).tolist()
    columns = {name: slice(*edges[i : i + 2]) for i, name in enumerate(builder.parts)}
    gap = ca.Function("gap", [problem.p], [ca.densify(ca.vertcat(*(k.gap for k in builder.limits)))])
    return StageChain(tuple(stages), columns, clock, gap)
