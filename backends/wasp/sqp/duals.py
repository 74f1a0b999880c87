"""What the multipliers and the factorisation of a path tell the user."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ocdsl.arrays import Array

from .newton import Factor, definite_factor
from .program import Expansion, StageNlp, Values


def dual_fields(program: StageNlp, point: Callable[[], Array], p: Array) -> dict[str, Any]:
    """The fields of a `Candidate` that follow from a point's multipliers. Each is computed on first use."""
    return {
        "costate": lambda: point()[:, program.size : program.size + program.problem.nx],
        "sensitivity": lambda: program.sensitivity(point(), p),
        "multipliers": lambda: multipliers_by_name(program, point(), p),
    }


def with_duals(program: StageNlp, path: Values, multipliers: Array) -> Array:
    """A grid policy's path with its nodes' multipliers, and the costates that follow from them."""
    stages, point, n, dual = program.stages, path.point.copy(), program.n, program.dual
    own, later = len(stages.bound_rows + stages.mixed_rows), len(stages.state_rows + stages.box_rows)
    point[:-1, dual : dual + own] = multipliers[:, :own]
    point[1:-1, dual + own : dual + own + later] = multipliers[:-1, own : own + later]
    point[-1, dual : dual + len(stages.end_rows)] = multipliers[-1, own : own + len(stages.end_rows)]
    at, costate = program.expand(point, path.setting), np.zeros(n)
    for k in reversed(range(len(point))):
        costate = point[k, program.size : dual] = at.gradient[k, :n] + costate @ at.F[k, :, :n]
    return point


def local_law(program: StageNlp, at: Expansion, factor: Factor, times: Array) -> dict[str, Array]:
    """The arrays of a `LocalFeedback`. If the optimum is not isolated, the least damping picks the gains."""
    nx, point, stages = program.problem.nx, at.point, program.stages
    factor = factor if factor.definite else definite_factor(at, factor.scales, factor.weights) or factor
    # A row on a node's own state restricts where that state may be; it is no part of the cost from there.
    own = np.ones_like(at.rows)
    own[:-1, : len(stages.bound_rows) + len(stages.mixed_rows)] = 0
    G = at.G[:, :, :nx] * own[:, :, None]
    return {
        "times": times,
        "states": point[:, :nx],
        "controls": point[:-1, program.n : program.size],
        "bounds": np.array([at.setting.control_lower, at.setting.control_upper]),
        "gains": factor.gains[:, :, :nx],
        "values": np.cumsum(at.costs[::-1])[::-1],
        "slopes": point[:, program.size : program.size + nx]
        - np.einsum("kr,kri->ki", point[:, program.dual :], G),
        "bends": factor.curvature[:, :nx, :nx] - (G.transpose(0, 2, 1) * factor.weights[:, None]) @ G,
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
