"""The elastic problem, in which the ends and the constraints on the states may be violated, at a price.

Any rollout is feasible for it. Raising the price step by step is a continuation from there to the true
problem. With no cost at all, its solution is the least violation, which is the evidence for "infeasible".
"""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Box, Constraint, Problem, stack
from ocdsl.compiler.rewrites.widening import ADDED, with_statics
from ocdsl.compiler.sx import column, depends
from ocdsl.nlp.adaptivity.refinement import TRUST_RADIUS
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.nlp.transcription.sampling import evaluate
from ocdsl.numerics.discretization.mesh import nearest
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales, linearised, rescale

_FIRST_PRICE = (
    10.0  # the constraints lead from the first round, or the cost would shrink a horizon to nothing
)
_DEARER, _ROUNDS = 30.0, 6  # a violation falls in proportion to its price
_MET = 3e-3  # of a constraint's size: from here Newton's method converges on the true problem


@dataclass(frozen=True, eq=False)
class Elastic:
    """A runner for the elastic problem, with its start and sizes. Its last statics are the violations."""

    runner: Runner
    start: Trajectory
    scales: Scales
    count: int
    cost_size: float

    def priced(self, prices: Array) -> Runner:
        """The runner for which a violation of its constraint's own size costs its price, in sizes of the
        cost."""
        weights = np.append(prices, 1 / self.cost_size) / prices.max(initial=1.0)
        return replace(self.runner, p=np.append(self.runner.p[: -len(weights)], weights))

    def violations(self, trajectory: Trajectory) -> Array:
        return np.abs(trajectory.w[len(trajectory.w) - self.count :])

    def restore(self, trajectory: Trajectory) -> Trajectory:
        return replace(trajectory, w=trajectory.w[: len(trajectory.w) - self.count])


def elastic(runner: Runner, start: Trajectory, scales: Scales, bounds: bool = False) -> Elastic:
    """The elastic problem with no cost, sized at a start. With `bounds`, those on the states yield too."""
    problem, p = runner.problem, runner.p
    stated = _bounds_as_constraints(problem, p, bounds)
    relaxed = _relaxed(stated)
    (at_ends, changes), equality = _at_instants(stated, start, scales, p), stack(stated.constraints)[1]
    values, sizes = [np.where(equality, at_ends[1:], np.maximum(at_ends[1:], 0))], [changes[1:]]
    for index, (phase, arc) in enumerate(zip(stated.phases, start.arcs, strict=True)):
        function, (rows, columns) = linearised(stated, index)
        found, slopes, _ = (
            np.nan_to_num(a, posinf=0, neginf=0) for a in function(arc.t[:, None], arc.x, arc.u, start.w, p)
        )
        change = np.median(np.abs(slopes), axis=0) * np.concatenate([scales.x, scales.u, scales.w])[columns]
        soft = problem.nx + np.flatnonzero([_yields(stated, c) for c in stack(phase.path)[2]])
        values.append(found[:, soft].max(axis=0, initial=0.0))
        sizes.append(np.bincount(rows, change, found.shape[1])[soft])
    value = np.concatenate(values)
    size = np.maximum(np.concatenate(sizes), np.abs(value))
    size[size == 0] = 1.0
    return Elastic(
        replace(runner, problem=relaxed, p=np.concatenate([p, size, np.ones(len(size)), [0.0]])),
        replace(start, w=np.append(start.w, value / size)),
        Scales(scales.x, scales.u, np.append(scales.w, np.ones(len(size)))),
        len(size),
        float(changes[0]) or 1.0,
    )


def continuation(runner: Runner, grid: Grid, start: Trajectory, scales: Scales) -> Solved:
    """From a rollout to the solution. Only the largest violations get dearer in each round, since the way to
    one end may lead away from another: an orbit turns circular before it turns eccentric."""
    relaxed = elastic(runner, start, scales)
    path, sizes, prices = relaxed.start, relaxed.scales, np.full(relaxed.count, _FIRST_PRICE)
    steps: dict[str, Any] = {"adaptive": True, "trust_radius": TRUST_RADIUS}
    for count in range(_ROUNDS if relaxed.count else 0):
        priced = relaxed.priced(prices)
        path = priced.run_in_trust_bounds(
            grid, path, sizes, near=count > 0, damping=1.0, max_iterations=60, **steps
        ).trajectory
        violations, now = relaxed.violations(path), rescale(priced.problem, path, sizes)
        if violations.max() < _MET or runner.stop:
            break
        prices *= np.where(violations > violations.max() / 3, _DEARER, 1.0)
        sizes = Scales(np.maximum(sizes.x, now.x), np.maximum(sizes.u, now.u), sizes.w)
    path = relaxed.restore(path)
    return runner.run(
        grid, path, rescale(runner.problem, path, scales), near=True, max_iterations=150, **steps
    )


def _yields(problem: Problem, constraint: Constraint) -> bool:
    """Whether a path constraint may be violated. The controls can meet the others by themselves."""
    return not constraint.equality and depends(constraint.residual, problem.x, problem.w)


def _bounds_as_constraints(problem: Problem, p: Array, along: bool) -> Problem:
    """The same problem with its final values as constraints, and with `along` its states' bounds too."""

    def rows(x: ca.SX, box: Box, wider: Box) -> list[Constraint]:
        (lower, upper), (floor, ceiling) = box.at(p), wider.at(p)
        fixed = lower == upper
        sides = (
            (x - box.lower, fixed),
            (box.lower - x, (lower > floor) & ~fixed),
            (x - box.upper, (upper < ceiling) & ~fixed),
        )
        return [
            Constraint(gap[np.flatnonzero(mask).tolist(), :], mask is fixed, f"{ADDED}bounds")
            for gap, mask in sides
            if mask.any()
        ]

    last = problem.phases[-1].state_box
    ends = rows(problem.points[1].x, problem.final, last)
    stated = replace(problem, constraints=(*problem.constraints, *ends), final=last, _cache={})
    if not along:
        return stated
    free = Box(-np.inf * ca.SX.ones(problem.nx), np.inf * ca.SX.ones(problem.nx), problem.p)
    phases = (
        replace(a, path=(*a.path, *rows(problem.x, a.state_box, free)), state_box=free)
        for a in problem.phases
    )
    return replace(stated, phases=tuple(phases), final=free)


def _relaxed(problem: Problem) -> Problem:
    slacks, sizes = list[ca.SX](), list[ca.SX]()

    def relax(constraint: Constraint) -> Constraint:
        slack, size = (ca.SX.sym(name, constraint.residual.numel()) for name in ("violation", "size"))
        slacks.extend(ca.vertsplit(slack))
        sizes.append(size)
        return replace(constraint, residual=constraint.residual - size * slack)

    constraints = tuple(map(relax, problem.constraints))
    paths = [tuple(relax(c) if _yields(problem, c) else c for c in phase.path) for phase in problem.phases]
    weight, open_side = ca.SX.sym("weight"), np.full(len(slacks), np.inf)
    prices = ca.SX.sym("price", len(slacks))
    wide, p = (
        with_statics(problem, slacks, -open_side, open_side),
        ca.vertcat(problem.p, *sizes, prices, weight),
    )
    phases = tuple(
        replace(a, path=path, state_box=replace(a.state_box, p=p), control_box=replace(a.control_box, p=p))
        for a, path in zip(problem.phases, paths, strict=True)
    )
    return replace(
        wide,
        p=p,
        defaults=np.append(problem.defaults, np.ones(2 * len(slacks) + 1)),
        phases=phases,
        constraints=constraints,
        objective=weight * problem.objective + ca.dot(prices, column(slacks) ** 2),
        **{name: replace(getattr(wide, name), p=p) for name in ("initial", "final", "static_box")},
    )


def _at_instants(problem: Problem, start: Trajectory, scales: Scales, p: Array) -> tuple[Array, Array]:
    """The objective and the boundary constraints at a start, and how they change with the variables'
    sizes."""
    q, s, nx, nq = np.zeros(problem.nq), np.full(problem.ns, -np.inf), problem.nx, problem.nq
    for index, arc in enumerate(start.arcs):
        values = np.nan_to_num(evaluate(problem, index, arc.t, arc.x, arc.u, np.append(start.w, p)))
        q += np.diff(arc.t) @ values[:-1, nx : nx + nq]
        s = np.maximum(s, values[:, values.shape[1] - problem.ns :].max(axis=0))
    arcs = [start.arcs[point.phase] for point in problem.points]
    rows = [
        nearest(a.t, a.t[0] + b.fraction * (a.t[-1] - a.t[0]))
        for a, b in zip(arcs, problem.points, strict=True)
    ]
    x, u = (np.concatenate([getattr(a, name)[k] for a, k in zip(arcs, rows, strict=True)]) for name in "xu")
    outputs = ca.vertcat(problem.objective, stack(problem.constraints)[0])
    sizes = np.concatenate(
        [np.tile(scales.x, len(rows)), np.tile(scales.u, len(rows)), abs(q), abs(s), scales.w]
    )
    change = ca.fabs(ca.jacobian(outputs, ca.vertcat(*problem.boundary_arguments[:-1]))) @ ca.DM(sizes)
    found = problem.boundary_function(outputs, change)(x, u, q, s, start.w, p)
    values, change = (np.nan_to_num(a.full().ravel(), posinf=0.0, neginf=0.0) for a in found)
    return values, change
