"""What kind of problem this is. Backends decide from these facts what they can take.

The analysis reads the lowered expressions, so equivalent spellings get the same answer.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.compiler.problem import Constraint, Problem, stack
from ocdsl.compiler.sx import column, depends, is_lookup, replace, rows_depending, symbols_used, walk

_ROUNDINGS = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_FMOD, ca.OP_REMAINDER}
_TESTS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}
JUMPS = frozenset(_ROUNDINGS | _TESTS)
KINKS = frozenset({ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX})
SEAMS = frozenset({ca.OP_COPYSIGN, ca.OP_CALL})
"""Tables pick their piece with `copysign` or a look-up. Either marks a knot, which is no jump."""


def find(expression: ca.SX, operations: frozenset[int], *symbols: ca.SX) -> list[ca.SX]:
    """The nodes with one of these operations whose operands contain any of the symbols."""
    if expression.is_constant():
        return []
    function = ca.Function("scan", ca.symvar(expression), [expression])
    if operations.isdisjoint(map(function.instruction_id, range(function.n_instructions()))):
        return []
    found = [
        n
        for n in walk(expression)
        if (ca.OP_CALL if is_lookup(n) else n.op()) in operations and not n.is_call()
    ]
    moving = rows_depending(column(found), column(map(ca.vec, symbols)))
    return [node for node, moves in zip(found, moving, strict=True) if moves]


def is_polynomial(expression: ca.SX, degree: int, *symbols: ca.SX) -> bool:
    """Whether an expression is affine (degree 1) or quadratic (degree 2) in the symbols, jointly."""
    variables = ca.vertcat(*symbols)
    if not depends(expression, variables):
        return True
    derivative = expression
    for _ in range(degree):
        derivative = ca.jacobian(ca.vec(derivative.nz[:]), variables)
    return not depends(derivative, variables) and not find(expression, JUMPS | KINKS | SEAMS, variables)


def sides(constraint: Constraint) -> tuple[ca.SX, list[int]]:
    """The same constraint with ``abs(e) <= r`` and ``maximum(a, b) <= r`` as two rows each, and for each of
    its rows the one that it came from."""
    residual = constraint.residual
    if constraint.equality or not find(residual, KINKS, *ca.symvar(residual)):
        return residual, list(range(residual.numel()))
    rows, owners = [], []
    for owner, row in enumerate(ca.vertsplit(ca.densify(residual))):
        left, right = (row.dep(0), row.dep(1)) if row.is_op(ca.OP_SUB) else (row, ca.SX(0))
        pending = [left]
        while pending:
            node = pending.pop()
            if node.is_op(ca.OP_FMAX):
                pending += [node.dep(1), node.dep(0)]
            elif node.is_op(ca.OP_FABS):
                pending += [-node.dep(0), node.dep(0)]
            else:
                rows.append(node - right)
                owners.append(owner)
    return column(rows), owners


def quote(expression: ca.SX) -> str:
    """An expression as short text in the user's names, for a message."""
    if ca.n_nodes(expression) > 60:
        names = [symbol.name() for symbol in ca.symvar(expression)]
        return f"a long expression in {', '.join(names[:6])}{', ...' if len(names) > 6 else ''}"
    texts: dict[int, str] = {}
    for node in walk(expression):
        operands = [texts[node.dep(i).element_hash()] for i in range(node.n_dep())]
        if node.is_call() or node.is_output() or is_lookup(node):
            text = f"data[{operands[0]}]" if node.is_call() else operands[0]
        elif node.is_op(ca.OP_MUL) and is_lookup(node.dep(1)):
            text = operands[1]
        else:
            text = ca.print_operator(node, operands) if operands else str(node)
        if node.is_op(ca.OP_SQ):
            text = f"{operands[0]}**2"
        texts[node.element_hash()] = text[:300]
    text = ", ".join(texts[ca.SX(element).element_hash()] for element in expression.nonzeros())
    return text.replace("fabs(", "abs(").replace("fmax(", "maximum(").replace("fmin(", "minimum(")


@dataclass(frozen=True, eq=False)
class Ball:
    """``norm(u[indices] - centre) <= radius``, however it was spelt. Centre and radius depend on p."""

    indices: tuple[int, ...]
    centre: ca.SX
    radius: ca.SX
    constraint: Constraint


@dataclass(frozen=True, eq=False)
class Additive:
    """An objective of the form ``mayer(points, w, p) + integral_weights(p) @ q + peak_weights(p) @ s``."""

    mayer: ca.SX
    integral_weights: ca.SX
    peak_weights: ca.SX


class Structure:
    """Facts about a problem, each found on first use. Get it from `structure(problem)`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def _all(self, field: str) -> ca.SX:
        return ca.vertcat(*(getattr(phase, field) for phase in self.problem.phases))

    @cached_property
    def _path(self) -> ca.SX:
        return stack([c for phase in self.problem.phases for c in phase.path])[0]

    @cached_property
    def _running(self) -> ca.SX:
        return ca.vertcat(self._all("integrands"), self._all("peaks"), self._path)

    @cached_property
    def _boundary(self) -> ca.SX:
        return ca.vertcat(self.problem.objective, stack(self.problem.constraints)[0])

    @cached_property
    def linear_dynamics(self) -> bool:
        """Affine in states, controls and static unknowns; the coefficients may vary with t and p."""
        problem = self.problem
        return is_polynomial(self._all("dynamics"), 1, problem.x, problem.u, problem.w)

    @cached_property
    def control_affine(self) -> bool:
        return is_polynomial(self._all("dynamics"), 1, self.problem.u)

    @cached_property
    def autonomous(self) -> bool:
        """Whether time appears nowhere but in the discount."""
        return not depends(ca.vertcat(self._all("dynamics"), self._running), self.problem.t)

    @cached_property
    def dynamics_jumps(self) -> list[ca.SX]:
        """The `floor`, `sign` and comparison nodes in the dynamics that move with the unknowns."""
        return find(self._all("dynamics"), JUMPS, self.problem.x, self.problem.u, self.problem.w)

    @cached_property
    def running_jumps(self) -> list[ca.SX]:
        """The same in integrands, peaks and path constraints."""
        return find(self._running, JUMPS, self.problem.x, self.problem.u, self.problem.w)

    @cached_property
    def boundary_jumps(self) -> list[ca.SX]:
        """The same in the objective and in the constraints at instants."""
        return find(self._boundary, JUMPS, *self.problem.boundary_arguments[:-1])

    @cached_property
    def kinks(self) -> list[ca.SX]:
        """The `abs`, `maximum` and `minimum` nodes, anywhere, that move with the unknowns."""
        problem = self.problem
        everything = ca.vertcat(self._all("dynamics"), self._running, self._boundary)
        return find(everything, KINKS, problem.x, problem.u, *problem.boundary_arguments[:-1])

    @cached_property
    def inner_kinks(self) -> list[ca.SX]:
        """The kinks that remain when each constraint is split into its `sides`."""
        problem = self.problem
        constraints = [*problem.constraints, *(c for phase in problem.phases for c in phase.path)]
        terms = [self._all("dynamics"), self._all("integrands"), self._all("peaks"), problem.objective]
        everything = column([*terms, *(sides(c)[0] for c in constraints)])
        return find(everything, KINKS, problem.x, problem.u, *problem.boundary_arguments[:-1])

    @cached_property
    def smooth(self) -> bool:
        jumps = self.dynamics_jumps or self.running_jumps or self.boundary_jumps
        return not (jumps or self.kinks or self.problem.ns)

    @cached_property
    def finite_controls(self) -> bool:
        return any(values is not None for values in self.problem.control_values)

    @cached_property
    def additive(self) -> Additive | None:
        """The objective split into its terms, if integrals and peaks enter it with constant weights."""
        problem = self.problem
        totals = ca.vertcat(problem.q, problem.s)
        if not totals.numel():
            return Additive(problem.objective, ca.SX(0, 1), ca.SX(0, 1))
        weights = ca.densify(ca.gradient(problem.objective, totals))
        unknowns = problem.boundary_arguments[:-1]
        if depends(weights, *unknowns) or not is_polynomial(problem.objective, 1, totals):
            return None
        mayer = ca.substitute(problem.objective, totals, ca.SX.zeros(totals.numel()))
        return Additive(mayer, *ca.vertsplit(weights, [0, problem.nq, totals.numel()]))

    @cached_property
    def balls(self) -> tuple[Ball, ...]:
        """The path constraints of the first phase that keep some controls in a Euclidean ball."""
        found = (_ball(self.problem, constraint) for constraint in self.problem.phases[0].path)
        return tuple(ball for ball in found if ball is not None)


def structure(problem: Problem) -> Structure:
    return problem.cached("structure", lambda: Structure(problem))


def _ball(problem: Problem, constraint: Constraint) -> Ball | None:
    residual, u = constraint.residual, problem.u
    if constraint.equality or residual.numel() != 1 or depends(residual, problem.t, problem.x, problem.w):
        return None
    indices = np.flatnonzero(symbols_used(residual, u)).tolist()
    if not indices:
        return None
    v, zero = u[indices], ca.SX.zeros(len(indices))

    def number(expression: ca.SX) -> np.ndarray:
        return np.array(ca.Function("number", [problem.p], [expression]).call([problem.defaults])[0])

    roots = find(residual, frozenset({ca.OP_SQRT}), u)
    if len(roots) == 1:  # a * sqrt(inner) + b <= 0 becomes inner - (b / a)^2 <= 0
        root = ca.SX.sym("root")
        outer = replace(residual, roots, [root])
        if depends(outer, u) or not is_polynomial(outer, 1, root):
            return None
        factor, offset = ca.jacobian(outer, root), ca.substitute(outer, root, ca.SX(0))
        if not (number(factor) > 0 >= number(offset)):
            return None
        residual = roots[0].dep(0) - (offset / factor) ** 2
    if not is_polynomial(residual, 2, v):
        return None
    hessian, gradient = ca.hessian(residual, v)
    curvature = hessian[0, 0]
    if not (
        number(curvature) > 0 and np.allclose(number(hessian / curvature), np.eye(len(indices)), 0, 1e-14)
    ):
        return None
    if len(indices) > 1 and depends(ca.simplify(hessian - curvature * ca.SX.eye(len(indices))), problem.p):
        return None
    centre = ca.densify(-ca.substitute(gradient, v, zero) / curvature)
    radius = ca.sqrt(-2 * ca.substitute(residual, v, centre) / curvature)  # no large terms cancel here
    return Ball(tuple(indices), centre, radius, constraint)
