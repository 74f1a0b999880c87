"""The stage form as machine code, and its values and derivatives along a path.

A *point* is a matrix with one row a node: the state z, the control u, the costate and the multipliers of
the rows. The last node has no control, and holds the rows of the end.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.wasp.stages import EQUALITY, INEQUALITY, OFF, StageModel, StageRow, residuals, stages_of
from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import column, symbols_used
from ocdsl.numerics.discretization.mesh import uniform_mesh
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.codegen import Native
from ocdsl.numerics.native.rows import RowFunction

from . import riccati


@dataclass(frozen=True, eq=False)
class Pattern:
    """Which rows count at each node, and which entries of the start are free."""

    equal: Array
    unequal: Array
    given: Array
    """The rows of the first node that the fixed start decides. They can be checked but not enforced."""
    given_equal: Array
    free: Array


@dataclass(frozen=True, eq=False)
class Setting:
    """What the parameters decide before any solving."""

    p: Array
    pattern: Pattern
    start_lower: Array
    start_upper: Array
    control_lower: Array
    control_upper: Array


@dataclass(frozen=True, eq=False)
class Values:
    """The functions along a point. `defects[0]` is what the start lacks; `defects[k + 1]` is stage k's."""

    point: Array
    setting: Setting
    defects: Array
    costs: Array
    rows: Array

    @cached_property
    def violations(self) -> Array:
        """By how much each row is broken."""
        pattern = self.setting.pattern
        return np.where(pattern.equal, np.abs(self.rows), np.maximum(self.rows, 0) * pattern.unequal)

    @cached_property
    def violation(self) -> float:
        """The worst violation. A defect counts relative to its state, if that is larger than one."""
        sizes = np.maximum(np.abs(self.point[:, : self.defects.shape[1]]), 1.0)
        return float(np.maximum(self.violations.max(initial=0), (np.abs(self.defects) / sizes).max()))

    @cached_property
    def cost(self) -> float:
        return float(self.costs.sum())


@dataclass(frozen=True, eq=False)
class Expansion(Values):
    """With the gradient of the Lagrangian, and F, G and H as in `riccati`."""

    gradient: Array
    F: Array
    G: Array
    H: Array
    finite: bool


class _ScatteredFunctions:
    """A stage function and an end function that write into one buffer, as arrays with one row a node."""

    def __init__(self, inputs: ca.SX, stage: list[ca.SX], end: list[ca.SX], shapes: list[tuple]) -> None:
        self.shapes = shapes
        self.compiled = [self._compile(inputs, outputs) for outputs in (stage, end)]

    @staticmethod
    def _compile(inputs: ca.SX, outputs: list[ca.SX]) -> tuple[Native, list[tuple[Array, Array]]]:
        positions = [tuple(np.array(i, dtype=np.int64) for i in o.sparsity().get_triplet()) for o in outputs]
        return Native(ca.Function("stage", [inputs], outputs, {"cse": True})), positions  # type: ignore[return-value]

    def placed(self, nodes: int) -> tuple[list[int], list[Array]]:
        """Where each array starts in the buffer, and where each function's results go."""
        strides = [math.prod(shape) for shape in self.shapes]
        # The defects come first and have a spare row, so that stage k writes row k + 1.
        starts = np.cumsum([0, (nodes + 1) * strides[0], *(nodes * s for s in strides[1:])]).tolist()
        places = []
        for _, positions in self.compiled:
            parts = []
            for index, (i, j) in enumerate(positions):
                shape, stride = self.shapes[index], strides[index]
                within = i * shape[1] + j if len(shape) == 2 else i
                parts.append(np.column_stack([within + (starts[index] or stride), np.full(len(i), stride)]))
            places.append(np.ascontiguousarray(np.concatenate(parts), dtype=np.int64))
        return starts, places


class _Code:
    """The compiled functions, which do not depend on the number of steps."""

    def __init__(self, stages: StageModel) -> None:
        problem, n, m = stages.problem, stages.size, stages.problem.nu
        count = max(len(stages.rows), len(stages.end_rows))
        costate, multipliers = ca.SX.sym("costate", n), ca.SX.sym("multipliers", count)
        after = ca.SX.sym("after", 2 * n + m + count)
        s = ca.vertcat(stages.z, problem.u)
        self.inputs = ca.vertcat(stages.clock, s, costate, multipliers, after, problem.p)
        values, derivatives, self.lagrangians = [], [], []
        for advance, cost, rows in (
            (stages.advance, stages.cost, residuals(stages.rows)),
            (ca.SX(0, 1), stages.end_cost, residuals(stages.end_rows)),
        ):
            lagrangian = cost - ca.dot(costate, stages.z) + ca.dot(_head(multipliers, rows.numel()), rows)
            lagrangian += ca.dot(_head(after[n + m :], advance.numel()), advance)
            hessian, gradient = ca.hessian(lagrangian, s)
            values.append([advance - _head(after, advance.numel()), ca.SX(cost), rows])
            derivatives.append(
                [*values[-1], gradient, ca.jacobian(advance, s), ca.jacobian(rows, s), hessian]
            )
            self.lagrangians.append(lagrangian)
        size = n + m
        shapes: list[tuple] = [(n,), (), (count,), (size,), (n, size), (count, size), (size, size)]
        self.values = _ScatteredFunctions(self.inputs, values[0], values[1], shapes[:3])
        self.derivatives = _ScatteredFunctions(self.inputs, derivatives[0], derivatives[1], shapes)
        box = problem.phases[0].control_box
        limits = [stages.start_lower, stages.start_upper, box.lower, box.upper]
        limits += [row.kind for row in stages.rows + stages.end_rows]
        self.limits = Native(ca.Function("limits", [problem.p], [ca.densify(column(limits))]))
        self.reads = np.array([symbols_used(row.residual, s) for row in stages.rows], bool).reshape(-1, size)


def _head(vector: ca.SX, count: int) -> ca.SX:
    return vector[:count] if count else ca.SX(0, 1)


class StageNlp:
    """One discrete problem. Get it from `program_of`."""

    def __init__(self, stages: StageModel, steps: int) -> None:
        problem = self.problem = stages.problem
        self.stages = stages
        self.code = problem.cached(("wasp code", stages.scheme, stages.quadrature), lambda: _Code(stages))
        self.mesh = uniform_mesh(problem, steps)
        self.clocks = stages.clocks(self.mesh)
        self.steps, self.n, self.m = self.mesh.steps, stages.size, problem.nu
        self.size, self.count = self.n + self.m, max(len(stages.rows), len(stages.end_rows))
        self.dual = self.size + self.n
        """The column of a point at which the multipliers start."""
        self._placed = {s: s.placed(self.steps + 1) for s in (self.code.values, self.code.derivatives)}
        self._patterns: dict[bytes, Pattern] = {}
        duration = 1 if problem.discrete else problem.phases[0].duration
        self._unit = Native(ca.Function("unit", [problem.w, problem.p], [ca.densify(ca.SX(duration))]))

    def setting(self, p: Array) -> Setting:
        p = np.array(p, dtype=float)
        n, m, limits = self.n, self.m, self.code.limits(p)
        lower, upper, kinds = limits[:n], limits[n : 2 * n], limits[2 * (n + m) :]
        key = kinds.tobytes() + (lower == upper).tobytes()
        pattern = self._patterns.get(key) or self._pattern(kinds, lower != upper)
        self._patterns = {key: pattern}
        controls = limits[2 * n : 2 * n + m], limits[2 * n + m : 2 * (n + m)]
        return Setting(p, pattern, lower, upper, *controls)

    def _pattern(self, kinds: Array, free: Array) -> Pattern:
        stages, total = self.stages, len(self.stages.rows)
        table = np.zeros((self.steps + 1, self.count))
        table[:-1, :total], table[-1, : len(stages.end_rows)] = kinds[:total], kinds[total:]
        starts = total - len(stages.start_rows)
        table[1:-1, starts:] = OFF
        movable = self.code.reads @ np.concatenate([free, np.ones(self.m, dtype=bool)])
        given = np.flatnonzero(~movable[:starts] & (table[0, :starts] != OFF))
        given_equal = table[0, given] == EQUALITY
        table[0, :total] *= movable
        table[0, starts - len(stages.box_rows) : starts] = OFF  # the start's own box repeats them
        return Pattern(table == EQUALITY, table == INEQUALITY, given, given_equal, np.flatnonzero(free))

    def _run(self, scatter: _ScatteredFunctions, point: Array, setting: Setting) -> tuple[Array, list[Array]]:
        starts, places = self._placed[scatter]
        out, steps = np.zeros(starts[-1]), self.steps
        (stage, _), (end, _) = scatter.compiled
        riccati.evaluate(stage.address, 0, steps, self.clocks, point, setting.p, places[0], out)
        riccati.evaluate(end.address, steps, steps + 1, self.clocks, point, setting.p, places[1], out)
        start = point[0, : self.n]
        out[: self.n] = np.where(setting.start_lower == setting.start_upper, setting.start_lower - start, 0)
        return out, [
            out[first : first + (steps + 1) * math.prod(shape)].reshape(steps + 1, *shape)
            for first, shape in zip(starts, scatter.shapes, strict=False)
        ]

    def values(self, point: Array, setting: Setting) -> Values:
        return Values(point, setting, *self._run(self.code.values, point, setting)[1])

    def expand(self, point: Array, setting: Setting) -> Expansion:
        out, (defects, costs, rows, gradient, F, G, H) = self._run(self.code.derivatives, point, setting)
        return Expansion(point, setting, defects, costs, rows, gradient, F, G, H, math.isfinite(out.sum()))

    def roll_out(self, point: Array, setting: Setting, gains: Array) -> Array:
        """The run of the feedback law around a point, with the controls inside their bounds."""
        point, native = point.copy(), self.code.values.compiled[0][0]
        start = point[0, : self.n]
        start[:] = np.minimum(np.maximum(start, setting.start_lower), setting.start_upper)
        lower, upper = setting.control_lower, setting.control_upper
        riccati.roll_out(native.address, native.n_out, self.clocks, setting.p, gains, lower, upper, point)
        return point

    def assemble(self, x: Array, u: Array, w: Array, setting: Setting) -> Array:
        """The point of these states, controls and static unknowns, with no multipliers."""
        nx, known = self.problem.nx, self.problem.nx + self.problem.nw
        point = np.zeros((self.steps + 1, self.dual + self.count))
        point[:, :nx], point[:, nx:known], point[:-1, self.n : self.size] = x, w, u[: self.steps]
        point[0, : self.n] = np.minimum(
            np.maximum(point[0, : self.n], setting.start_lower), setting.start_upper
        )
        if known < self.n:  # totals and memories follow from the rest, each from one stage's increment
            increments = self.values(point, setting).defects[:, known:]
            point[:, known : self.n] = np.cumsum(increments, axis=0)
        return point

    def times(self, w: Array, p: Array) -> Array:
        return self._unit(np.concatenate([w, p])) * self.clocks[:, 0]

    def trajectory(self, point: Array, p: Array) -> Trajectory:
        nx, nw, stages = self.problem.nx, self.problem.nw, self.stages
        w = point[0, nx : nx + nw].copy()
        x, u = point[:, :nx].copy(), point[:-1, self.n : self.size]
        return Trajectory.stepped(self.times(w, p), x, u, w, stages.scheme, stages.quadrature)

    def row(self, node: int, index: int) -> StageRow:
        return (self.stages.end_rows if node == self.steps else self.stages.rows)[index]

    def sensitivity(self, point: Array, p: Array) -> Array:
        """The derivative of the Lagrangian with respect to p, which is that of the optimal cost."""
        stages, code, symbol = self.stages, self.code, self.problem.p

        def build() -> list[RowFunction]:
            start = ca.dot(code.inputs[stages.clock.numel() + self.size :][: self.n], stages.start_lower)
            slopes = [ca.densify(ca.gradient(term, symbol)) for term in (*code.lagrangians, start)]
            return [RowFunction(ca.Function("slope", [code.inputs], [slope])) for slope in slopes]

        stage, end, start = self.problem.cached(("wasp sensitivity", stages.scheme, stages.quadrature), build)
        after = np.concatenate([point[1:], point[-1:]])
        inputs = np.hstack([self.clocks, point, after, np.tile(p, (len(point), 1))])
        return stage(inputs[:-1])[0].sum(axis=0) + end(inputs[-1:])[0][0] + start(inputs[:1])[0][0]


def program_of(problem: Problem, scheme: str, quadrature: str | None, steps: int) -> StageNlp:
    build = compiling()(lambda: StageNlp(stages_of(problem, scheme, quadrature), steps))
    return problem.cached(("wasp program", scheme, quadrature, steps), build)
