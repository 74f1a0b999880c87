"""What the smooth NLPs of this backend share: more parameters, and reading a trajectory as the cost does."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Block, Box, Layout, Problem
from ocdsl.compiler.rewrites.widening import ADDED
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales, variable_bounds
from ocdsl.results.verification.audit import at_points, dynamics_miss, idle_row
from ocdsl.results.verification.violations import Tolerance, path_limits


def with_boxes(problem: Problem, change: Callable[[Box], Box]) -> Problem:
    """The problem with each of its boxes changed."""
    phases = tuple(
        replace(phase, state_box=change(phase.state_box), control_box=change(phase.control_box))
        for phase in problem.phases
    )
    boxes = {name: change(getattr(problem, name)) for name in ("initial", "final", "static_box")}
    return replace(problem, phases=phases, _cache={}, **boxes)  # type: ignore[arg-type]


def with_parameters(problem: Problem, added: Mapping[str, ca.SX]) -> Problem:
    """More parameters, after the user's, so that one NLP serves every proposal."""
    blocks, p = list(problem.parameters), problem.p
    for name, symbols in added.items():
        blocks.append(Block(ADDED + name, p.numel(), (symbols.numel(),)))
        p = ca.vertcat(p, symbols)
    defaults = np.append(problem.defaults, np.ones(p.numel() - len(problem.defaults)))
    problem = replace(problem, p=p, parameters=Layout(tuple(blocks)), defaults=defaults)
    return with_boxes(problem, lambda box: Box(box.lower, box.upper, p))


def parameter_values(problem: Problem, p: Array, **added: Any) -> Array:
    """The user's parameters, then those of `with_parameters`, which are zero unless given."""
    values = np.append(p, np.zeros(problem.parameters.size - len(p)))
    for name, value in added.items():
        values[problem.parameters[ADDED + name].slice] = value
    return values


def enlarged(problem: Problem, p: Array, scales: Scales, factor: float) -> Scales:
    """Sizes for a solve that must go this many times further than they suggest, as far as bounds allow."""
    sizes = np.concatenate([scales.x, scales.u, scales.w])
    sizes = np.maximum(sizes, np.minimum(factor * sizes, np.abs(variable_bounds(problem, p)).max(axis=0)))
    return Scales(*np.split(sizes, [problem.nx, problem.nx + problem.nu]))


def read(problem: Problem, trajectory: Trajectory, p: Array) -> Array:
    """The values that `Jumps.unknowns` have on a trajectory."""
    arcs, w = trajectory.arcs, trajectory.w
    _, x, u = at_points(problem, trajectory)
    q, s = np.zeros(problem.nq), np.full(problem.ns, -np.inf)
    with np.errstate(all="ignore"):
        for i, arc in enumerate(arcs):
            if problem.nq:
                q += dynamics_miss(problem, trajectory, i, p, np.inf)[1]
            if problem.ns:
                rows = arc.t, arc.x, arc.u, w, p, Tolerance(1.0, 0.0), idle_row(trajectory, arc)
                s = np.maximum(s, path_limits(problem, i).measure(*rows)[1])
    return np.concatenate([x.ravel(), u.ravel(), q, s, w])


def per_unknown(problem: Problem, x: object, u: object, totals: object, w: object) -> Array:
    """One value for each of `Jumps.unknowns`, from those for states, controls, q and s, and w."""
    count = len(problem.points)
    shapes = (count, problem.nx), (count, problem.nu), (problem.nq + problem.ns,), (problem.nw,)
    parts = zip((x, u, totals, w), shapes, strict=True)
    return np.concatenate([np.broadcast_to(np.asarray(part), shape).ravel() for part, shape in parts])
