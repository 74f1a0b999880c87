"""The jumps at instants, and the plateaus between them.

Each `floor`, `ceil`, `sign` or comparison has an argument, and is smooth while that argument stays in one
interval. A whole number, its piece, says which. A plateau is one piece for every jump.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler import sx
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Constraint, Problem, stack

Plateau: TypeAlias = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Jump:
    """One jump. Its expressions read the pieces of the jumps inside it, and so are smooth."""

    argument: ca.SX
    piece: ca.SX
    """The piece in which the argument lies, with every jump left in."""
    lower: ca.SX
    upper: ca.SX
    """The ends of the interval, of the symbol for its piece; NaN if there is no such piece."""
    closed: tuple[bool, bool]
    """Whether the lower and the upper end belong to the piece."""
    counts: bool = True
    """Whether it has a piece for every whole number, as `floor` does and a comparison does not."""


class Jumps:
    """A problem's objective and constraints with each jump frozen at a piece, which is a symbol."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        nodes = structure(problem).boundary_jumps  # inner ones come first
        self.pieces = ca.SX.sym("piece", len(nodes))
        self.each: list[Jump] = []
        values: list[ca.SX] = []
        for index, node in enumerate(nodes):
            operands = ca.vertcat(*(node.dep(i) for i in range(node.n_dep())))
            frozen = sx.replace(operands, nodes[:index], values)
            jump, value = _freeze(node.op(), operands, frozen, self.pieces[index])
            self.each.append(jump)
            values.append(value)
        self.objective = sx.replace(problem.objective, nodes, values)
        self.constraints: tuple[Constraint, ...] = tuple(
            replace(c, residual=sx.replace(c.residual, nodes, values)) for c in problem.constraints
        )
        self.unknowns = ca.vertcat(*problem.boundary_arguments[:-1])
        """What the cost reads: the states and controls at instants, q, s and w. Its value is a reading."""
        residual, equality, _ = stack(self.constraints)
        violations = ca.if_else(ca.DM(equality.astype(float)), ca.fabs(residual), ca.fmax(residual, 0))
        arguments, lower, upper = map(self.column, ("argument", "lower", "upper"))
        self._frozen = self._function(self.objective, violations, residual, arguments, lower, upper)
        self._locate = self._function(self.column("piece"))
        self._gradients = self._function(ca.jacobian(arguments, self.unknowns))
        settled = np.flatnonzero(~sx.rows_depending(residual, self.unknowns)).tolist()
        broken = ca.mmax(ca.vertcat(0, violations[settled, :])) > 1e-9
        self._broken = self._function(broken)
        self._costs = self._function(ca.if_else(broken, np.inf, self.objective))

    def __len__(self) -> int:
        return len(self.each)

    def column(self, field: str) -> ca.SX:
        return ca.densify(sx.column(getattr(jump, field) for jump in self.each))

    def _function(self, *outputs: ca.SX) -> ca.Function:
        inputs = [self.unknowns, self.pieces, self.problem.p]
        return ca.Function("frozen", inputs, [ca.densify(output) for output in outputs])

    def costs(self, reading: Array, plateaus: Array, p: Array) -> Array:
        """A reading's cost on each row of pieces; infinite where the pieces alone break a constraint."""
        costs = self._costs.map(len(plateaus))(reading, plateaus.T, p).full().ravel()
        return np.where(np.isnan(costs), np.inf, costs)

    def broken(self, plateau: Plateau, p: Array) -> bool:
        """Whether the pieces alone violate a constraint."""
        return bool(self._broken(0, np.array(plateau, dtype=float), p))

    def gradients(self, reading: Array, plateau: Plateau, p: Array) -> Array:
        """The size of each argument's gradient (rows) in each unknown; zero where it has none."""
        gradients = self._gradients(reading, np.array(plateau, dtype=float), p).full()
        return np.nan_to_num(np.abs(gradients), posinf=0.0).reshape(len(self), len(reading))

    def plateau(self, reading: Array, p: Array) -> Plateau:
        """The plateau on which a reading lies."""
        return tuple(int(piece) for piece in np.nan_to_num(self._locate(reading, 0, p).nonzeros()))

    def view(self, reading: Array, plateau: Plateau, p: Array) -> FrozenValues:
        """A reading as seen from a plateau, on which it need not lie."""
        results = self._frozen(reading, np.array(plateau, dtype=float), p)
        objective, *arrays = (np.array(result.nonzeros()) for result in results)
        return FrozenValues(float(objective[0]), *arrays)


@dataclass(frozen=True, eq=False)
class FrozenValues:
    """The frozen cost, each constraint's violation and residual, and each jump's argument and interval."""

    objective: float
    violations: Array
    residuals: Array
    arguments: Array
    lower: Array
    upper: Array


def jumps(problem: Problem) -> Jumps:
    return problem.cached("nomad jumps", lambda: Jumps(problem))


def _freeze(operation: int, operands: ca.SX, frozen: ca.SX, k: ca.SX) -> tuple[Jump, ca.SX]:
    """A jump, and its value on piece k."""
    closed = operation in (ca.OP_FLOOR, ca.OP_LT), operation in (ca.OP_CEIL, ca.OP_LE)
    if operation in (ca.OP_FLOOR, ca.OP_CEIL):
        lower = k if operation == ca.OP_FLOOR else k - 1
        return Jump(frozen, ca.SX.unary(operation, operands), lower, lower + 1, closed), k
    if operation in (ca.OP_FMOD, ca.OP_REMAINDER):
        # a - b * (a / b made whole, towards zero or to the nearest)
        shift, whole = (0.0, k + (k < 0)) if operation == ca.OP_FMOD else (0.5, k)
        piece = ca.floor(operands[0] / operands[1] + shift)
        return Jump(frozen[0] / frozen[1] + shift, piece, k, k + 1, closed), frozen[0] - frozen[1] * whole
    if operation == ca.OP_SIGN:
        true, argument = operands, frozen
    else:
        true, argument = operands[0] - operands[1], frozen[0] - frozen[1]
    if operation in (ca.OP_LT, ca.OP_LE):  # piece 0 lies below zero, where the test holds, and piece 1 above
        piece = 1 - ca.SX.binary(operation, operands[0], operands[1])
        below, above, exists, value = k < 1, k > 0, k * (k - 1) == 0, 1 - k
    else:  # the pieces are the signs
        piece = ca.sign(true)
        below, above, exists = k < 0, k > 0, k * k <= 1
        value = {ca.OP_SIGN: k, ca.OP_NE: k * k, ca.OP_EQ: 1 - k * k}[operation]
    ends = (ca.if_else(below, -np.inf, 0), ca.if_else(above, np.inf, 0))
    lower, upper = (ca.if_else(exists, end, np.nan) for end in ends)
    return Jump(argument, piece, lower, upper, closed, counts=False), value
