"""A problem as a chain of stages, which is the form that both methods work on::

    minimise    sum of cost(k, z, u) + end_cost(z)
    subject to  z+ = advance(k, z, u),   rows(k, z, u) <= 0 or == 0,   end_rows(z) <= 0 or == 0

The stage state z is x, followed by whatever else the end needs to know: the static unknowns, the integrals
that do not simply add to the cost, and the values that were read at earlier instants.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import find, sides, structure
from ocdsl.compiler.problem import Box, Constraint, Layout, Problem
from ocdsl.compiler.sx import column, depends, symbols_used
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.schemes import step

from .sqp.cost_terms import SplitCost

OFF, INEQUALITY, EQUALITY = 0, 1, 2
MAX_NODE_CONTROLS, MAX_NODE_ROWS = 6, 64
"""What one node of a grid has room for."""
FAR = 1e20
"""Stands in for a bound that a parameter has made infinite."""


@dataclass(frozen=True, eq=False)
class StageRow:
    """One scalar constraint, ``residual <= 0`` or ``residual == 0``."""

    residual: ca.SX
    kind: ca.SX
    """OFF, INEQUALITY or EQUALITY. It depends on p, which can open a bound or make two bounds meet."""
    text: str
    owner: str
    """The constraint's label, or the name of the bounded variable."""
    component: int
    sign: float = 1.0
    """Minus one for a lower bound."""


def residuals(rows: list[StageRow]) -> ca.SX:
    return ca.densify(column(row.residual for row in rows))


def _bound_rows(box: Box, variable: ca.SX, layout: Layout, prefix: str = "") -> list[StageRow]:
    rows = []
    for block in layout:
        for i in range(block.start, block.start + block.size):
            lower, upper, label = box.lower[i], box.upper[i], prefix + layout.labels[i]
            for sign, bound, side, if_met in ((-1.0, lower, "lower", EQUALITY), (1.0, upper, "upper", OFF)):
                kind = ca.if_else(lower == upper, if_met, sign * bound < FAR)
                if not kind.is_zero():
                    fixed = kind.is_constant() and float(kind) == EQUALITY
                    text = f"the value of {label}" if fixed else f"the {side} bound of {label}"
                    residual = sign * variable[i] - ca.fmin(sign * bound, FAR)
                    rows.append(StageRow(residual, kind, text, prefix + block.name, i - block.start, sign))
    return rows


def _constraint_rows(
    problem: Problem, constraint: Constraint, placed: Callable[[ca.SX], ca.SX]
) -> list[StageRow]:
    """`placed` writes a residual in the symbols of a stage, or of the end."""
    kind, label = ca.SX(EQUALITY if constraint.equality else INEQUALITY), constraint.label
    several, (residual, owners) = constraint.residual.numel() > 1, sides(constraint)
    for ball in structure(problem).balls:
        # The norm has no derivative at the centre; its square has, with the same slope at the surface.
        if ball.constraint is constraint and find(residual, frozenset({ca.OP_SQRT}), problem.u):
            excess = ca.sumsqr(problem.u[list(ball.indices)] - ball.centre) - ball.radius**2
            residual, owners = excess / (2 * ca.fmax(ball.radius, 1e-8)), [0]
    return [
        StageRow(row, kind, f"'{label}'" + f" (entry {i})" * several, label, i)
        for row, i in zip(ca.vertsplit(placed(residual)), owners, strict=True)
    ]


class StageModel:
    """The symbols and expressions of the stage form. `clock` says which stage it is; see `clocks`."""

    def __init__(self, problem: Problem, scheme: str, quadrature: str | None) -> None:
        self.problem, self.scheme, self.quadrature = problem, scheme, quadrature
        phase, x, u, w, p = problem.phases[0], problem.x, problem.u, problem.w, problem.p
        additive = structure(problem).additive
        end_cost = additive.mayer if additive else problem.objective
        boundary = column([end_cost, *(c.residual for c in problem.constraints)])
        carried = np.flatnonzero(symbols_used(boundary, problem.q)).tolist()

        self._remembered = []
        memories, sources = [], []
        for point in problem.points:
            for symbols, now in ((point.x, x), (point.u, u))[int(point.fraction == 1) :]:
                for i in np.flatnonzero(symbols_used(boundary, symbols)).tolist():
                    self._remembered.append(point.fraction)
                    memories.append(symbols[i])
                    sources.append(now[i])
        memory, totals = column(memories), column([problem.q[i] for i in carried])
        self.z = ca.vertcat(x, w, totals, memory)
        self.clock = ca.SX.sym("clock", 2 + len(memories))

        unit = 1 if problem.discrete else phase.duration
        self.start_time = float(phase.start)
        self.time, length = self.start_time + unit * self.clock[0], unit * self.clock[1]
        after, gain = step(problem, scheme, quadrature).call([self.time, length, x, u, w, p])
        kept = [memory[i] + self.clock[2 + i] * (source - memory[i]) for i, source in enumerate(sources)]
        self.advance = column([after, w, totals + column([gain[i] for i in carried]), *kept])
        self.cost = ca.dot(additive.integral_weights, gain) if additive and problem.nq else ca.SX(0)

        def at_end(expression: ca.SX) -> ca.SX:
            for point in problem.points:
                if point.fraction == 1:
                    expression = ca.substitute(expression, point.x, x)
            return expression

        self.end_cost = at_end(end_cost)
        self.bound_rows = _bound_rows(phase.control_box, u, problem.controls)
        self.mixed_rows: list[StageRow] = []
        self.state_rows: list[StageRow] = []
        for constraint in phase.path:
            group = self.mixed_rows if depends(constraint.residual, u) else self.state_rows
            group += _constraint_rows(problem, constraint, lambda r: ca.substitute(r, problem.t, self.time))
        self.box_rows = _bound_rows(phase.state_box, x, problem.states)
        self.start_rows = [
            row
            for row in _bound_rows(problem.initial, x, problem.states, "initial ")
            + _bound_rows(problem.static_box, w, problem.statics)
            if not (row.kind.is_constant() and float(row.kind) == EQUALITY)
        ]
        self.end_rows = self.state_rows + _bound_rows(problem.final, x, problem.states, "final ")
        for constraint in problem.constraints:
            self.end_rows += _constraint_rows(problem, constraint, at_end)
        zeros = ca.SX.zeros(len(carried) + len(memories))
        self.start_lower = column([problem.initial.lower, problem.static_box.lower, zeros])
        self.start_upper = column([problem.initial.upper, problem.static_box.upper, zeros])

    @property
    def size(self) -> int:
        return int(self.z.numel())

    @cached_property
    def s(self) -> ca.SX:
        """A stage's variables."""
        return ca.vertcat(self.z, self.problem.u)

    @cached_property
    def split_costs(self) -> tuple[SplitCost, SplitCost]:
        """The cost of a stage and that of the end, with their kinks set apart."""
        return SplitCost.of(self.cost, self.s), SplitCost.of(self.end_cost, self.s)

    @cached_property
    def rows(self) -> list[StageRow]:
        """The rows of a stage. Those on the state alone come last."""
        return self.bound_rows + self.mixed_rows + self.state_rows + self.box_rows + self.start_rows

    @property
    def node_rows(self) -> int:
        """The rows of a node of a grid: those of its control, and those of the state that it leads to."""
        arrival = max(len(self.state_rows) + len(self.box_rows), len(self.end_rows))
        return len(self.bound_rows) + len(self.mixed_rows) + arrival

    def clocks(self, mesh: Mesh) -> Array:
        """For each node: where it lies, the length of its interval, and which instants it is to remember."""
        stages = self.problem.stages
        nodes = mesh.fractions[0] if stages is None else np.arange(stages + 1.0)
        table = np.zeros((len(nodes), self.clock.numel()))
        table[:, 0], table[:-1, 1] = nodes, np.diff(nodes)
        for i, fraction in enumerate(self._remembered):
            table[min(mesh.node(0, fraction), len(nodes) - 2), 2 + i] = 1.0
        return table


def stages_of(problem: Problem, scheme: str, quadrature: str | None) -> StageModel:
    return problem.cached(
        ("wasp stages", scheme, quadrature), lambda: StageModel(problem, scheme, quadrature)
    )
