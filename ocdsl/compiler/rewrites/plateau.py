"""A problem with the jumps at its instants held on one plateau, where it is smooth."""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler import sx
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Constraint, Problem

from .widening import ADDED

MARGIN = 2e-5
"""How far inside its plateau a path stays, so that the error of a replay does not take it over the edge."""


def on_plateau(problem: Problem, arguments: list[Array]) -> Problem:
    """Each such jump becomes the value that it has at these `boundary_arguments`, and constraints that keep
    it there."""
    jumps = [
        node for node in structure(problem).boundary_jumps if node.op() not in (ca.OP_FMOD, ca.OP_REMAINDER)
    ]
    if not jumps:
        return problem
    levels = [node.dep(0) - node.dep(1) if node.n_dep() == 2 else node.dep(0) for node in jumps]
    function = problem.boundary_function(sx.column(jumps), sx.column(levels))
    values, heights = (np.array(result.nonzeros()) for result in function.call(arguments))

    def held(expression: ca.SX) -> ca.SX:
        return sx.replace(expression, jumps, [ca.SX(value) for value in values])

    edges = []
    for node, level, value, height in zip(jumps, map(held, levels), values, heights, strict=True):
        if node.op() in (ca.OP_FLOOR, ca.OP_CEIL):
            lowest = value - node.is_op(ca.OP_CEIL)
            sides = [lowest - level, level - lowest - 1]
        elif height == 0 and node.op() not in (ca.OP_LT, ca.OP_LE):
            edges.append(Constraint(level, True, f"{ADDED}plateau"))
            continue
        else:
            below = bool(value) if node.op() in (ca.OP_LT, ca.OP_LE) else height < 0
            sides = [level if below else -level]
        if sx.depends(level, *problem.boundary_arguments[:-1]):
            edges += [Constraint(side + MARGIN, False, f"{ADDED}plateau") for side in sides]
    constraints = [replace(c, residual=held(c.residual)) for c in problem.constraints]
    return replace(problem, objective=held(problem.objective), constraints=(*constraints, *edges), _cache={})
