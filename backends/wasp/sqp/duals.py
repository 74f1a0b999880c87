"""What the multipliers and the factorisation of a path tell the user."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ocdsl.arrays import Array

from .program import Iterate, StageNlp


def dual_fields(program: StageNlp, point: Callable[[], Array], p: Array) -> dict[str, Any]:
    """The fields of a `Candidate` that follow from a point's multipliers. Each is computed on first use."""
    return {
        "costate": lambda: point()[:, program.size : program.size + program.problem.nx],
        "sensitivity": lambda: program.sensitivity(point(), p),
        "multipliers": lambda: multipliers_by_name(program, point(), p),
    }


def with_duals(at: Iterate, multipliers: Array) -> Array:
    """A grid policy's path with its nodes' multipliers, and the costates that follow from them."""
    at, program, stages = at.copy(), at.program, at.program.stages
    own, later = len(stages.bound_rows + stages.mixed_rows), len(stages.state_rows + stages.box_rows)
    y, n = at.by_node("y"), program.n
    y[:-1, :own], y[1:-1, own : own + later] = multipliers[:, :own], multipliers[:-1, own : own + later]
    y[-1, : len(stages.end_rows)] = multipliers[-1, own : own + len(stages.end_rows)]
    at("evaluate"), at("differentiate")
    point, F, gradient, costate = at.point, at.by_node("F"), at.w.gradient, np.zeros(n)
    for k in reversed(range(len(point))):
        costate = point[k, program.size : program.dual] = gradient[k, :n] + costate @ F[k, :, :n]
    return point


def local_law(at: Iterate, definite: bool, times: Array) -> dict[str, Array]:
    """The arrays of a `LocalFeedback`. If the optimum is not isolated, the least damping picks the gains."""
    if not definite:
        (at := at.copy())("make_definite", 0.0)
    program, point = at.program, at.point
    nx, stages = program.problem.nx, program.stages
    # A constraint on a node's own state restricts where that may be; it is no part of the cost from there.
    own = at.by_node("most") == np.inf
    own[:-1, : len(stages.bound_rows) + len(stages.mixed_rows)] = False
    G = at.by_node("G")[:, :, :nx] * own[:, :, None]
    return {
        "times": times,
        "states": point[:, :nx],
        "controls": point[:-1, program.n : program.size],
        "bounds": at.control_box.copy(),
        "gains": at.gains()[:, :, :nx],
        "values": np.cumsum(at.w.costs[::-1])[::-1],
        "slopes": point[:, program.size : program.size + nx] - np.einsum("kr,kri->ki", at.by_node("y"), G),
        "bends": at.by_node("P")[:, :nx, :nx] - (G.transpose(0, 2, 1) * at.by_node("weights")[:, None]) @ G,
    }


def multipliers_by_name(program: StageNlp, point: Array, p: Array) -> dict[str, Array]:
    """Densities in time for what holds at all times, positive at an upper bound; numbers for the rest."""
    problem, stages, values = program.problem, program.stages, point[:, program.dual :]
    times = program.trajectory(point, p).arcs[0].t
    lengths = np.diff(times)
    over_time = {block.name: block.shape for layout in (problem.states, problem.controls) for block in layout}
    once = {block.name: block.shape for block in problem.statics}
    for shapes, constraints in ((over_time, problem.phases[0].path), (once, problem.constraints)):
        for constraint in constraints:
            count = constraint.residual.numel()
            shapes[constraint.label] = (count,) if count > 1 else ()
    named = {name: np.zeros((len(times), *shape)) for name, shape in over_time.items()}
    named |= {name: np.zeros(shape) for name, shape in once.items()}
    for rows, nodes, durations in (
        (stages.rows, np.s_[:-1], lengths),
        (stages.end_rows, np.s_[-1:], lengths[-1]),
    ):
        for index, row in enumerate(rows):
            force = row.sign * values[nodes, index]
            if row.owner in once:
                named[row.owner].flat[row.component % named[row.owner].size] += force.sum()
            elif row.owner in over_time:
                table = named[row.owner].reshape(len(times), -1)
                table[nodes, row.component % table.shape[1]] += force / durations
    return named
