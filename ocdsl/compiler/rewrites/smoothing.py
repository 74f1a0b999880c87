"""Smooth stand-ins for the jumps in a cost or a constraint. Unlike an epigraph, they change the problem.

The step is ``exp(-exp(-strength * x))``, and the floor is a sum of such steps, as in Remark 3.1 of the
paper on hybrid NOMAD and IPOPT methods that the nomad backend follows.
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca

from ocdsl.compiler.analysis.structure import JUMPS, find
from ocdsl.compiler.problem import Constraint, Problem
from ocdsl.compiler.sx import rebuilt, walk


def smooth_step(x: ca.SX, strength: float) -> ca.SX:
    return ca.exp(-ca.exp(-ca.fmax(strength * x, -10)))  # it is zero there already, and must not overflow


def smooth_floor(x: ca.SX, strength: float) -> ca.SX:
    """Only the steps near x differ from 0 and 1, so the sum needs no bounds on x."""
    reach, middle = min(200, math.ceil(30 / strength)), ca.floor(x + 0.5)
    return middle - reach - 1 + sum(smooth_step(x - middle - k, strength) for k in range(-reach, reach + 1))


def _smooth(operation: int, a: ca.SX, b: ca.SX, strength: float) -> ca.SX:
    if operation in (ca.OP_FLOOR, ca.OP_CEIL):
        return smooth_floor(a, strength) if operation == ca.OP_FLOOR else -smooth_floor(-a, strength)
    if operation in (ca.OP_LT, ca.OP_LE):
        return smooth_step(b - a, strength)
    if operation in (ca.OP_EQ, ca.OP_NE):
        bump = ca.exp(-((strength * (a - b)) ** 2))
        return bump if operation == ca.OP_EQ else 1 - bump
    if operation == ca.OP_SIGN:
        return smooth_step(a, strength) - smooth_step(-a, strength)
    if operation == ca.OP_FMOD:
        return a - b * ca.sign(a / b) * smooth_floor(ca.fabs(a / b), strength)
    return a - b * smooth_floor(a / b + 0.5, strength)


_LOGIC = {
    ca.OP_IF_ELSE_ZERO: lambda a, b: a * b,
    ca.OP_AND: lambda a, b: a * b,
    ca.OP_OR: lambda a, b: a + b - a * b,
    ca.OP_NOT: lambda a, b: 1 - a,
}


def _smoothed(expression: ca.SX, unknowns: list[ca.SX], strength: float) -> ca.SX:
    jumps = {node.element_hash() for node in find(expression, JUMPS, *unknowns)}
    if not jumps:
        return expression
    changed: dict[int, ca.SX] = {}
    for node in walk(expression):
        old = [node.dep(i) for i in range(node.n_dep())]
        new, operation = [changed.get(operand.element_hash(), operand) for operand in old], node.op()
        if node.element_hash() in jumps:
            changed[node.element_hash()] = _smooth(operation, new[0], new[-1], strength)
        elif any(operand.element_hash() in changed for operand in old):
            blend = _LOGIC.get(operation)
            changed[node.element_hash()] = blend(new[0], new[-1]) if blend else rebuilt(node, new)
    rows = ca.vertsplit(ca.densify(expression))
    return ca.vertcat(*(changed.get(row.element_hash(), row) for row in rows))


def smoothed(problem: Problem, strength: float) -> Problem:
    """The problem with smooth steps in its costs and constraints. Its variables and dynamics stay."""
    unknowns = [problem.x, problem.u, *problem.boundary_arguments[:-1]]

    def smooth(expression: ca.SX) -> ca.SX:
        return _smoothed(expression, unknowns, strength)

    def each(constraints: tuple[Constraint, ...]) -> tuple[Constraint, ...]:
        return tuple(replace(c, residual=smooth(c.residual)) for c in constraints)

    def build() -> Problem:
        phases = tuple(
            replace(
                phase, integrands=smooth(phase.integrands), peaks=smooth(phase.peaks), path=each(phase.path)
            )
            for phase in problem.phases
        )
        objective, constraints = smooth(problem.objective), each(problem.constraints)
        return replace(problem, phases=phases, objective=objective, constraints=constraints, _cache={})

    return problem.cached(("smoothed", strength), build)
