"""A start for a path of many revolutions, such as a low-thrust transfer, found with the angle as the clock.

On a mesh in time, a small change of the period shifts every later revolution against its controls. Newton's
steps are then short, and each count of revolutions has an optimum of its own. On a mesh in the angle nothing
shifts (Sundman's transformation), and the count is a number that can be searched.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import find
from ocdsl.compiler.analysis.time_data import time_jumps
from ocdsl.compiler.problem import Box, Constraint, Problem
from ocdsl.compiler.rewrites.widening import ADDED, with_statics
from ocdsl.compiler.sx import column
from ocdsl.nlp.adaptivity.refinement import TRUST_RADIUS
from ocdsl.nlp.adaptivity.remeshing import radau_grid
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.nlp.transcription.sampling import evaluate
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.initialization import starting
from ocdsl.numerics.initialization.scaling import Scales, estimate_scales, isotropic, rescale

_TURN = 2 * math.pi
_FEWEST, _MOST = 3, 60  # revolutions: fewer converge in time, and more make each count too dear to search
_INTERVALS, _DEGREE = 8, 4  # to a revolution; they follow an eccentricity of 0.75 to about 1e-3
_SAMPLES = 32  # of a start, to a revolution
_COUNTS = 8  # that the search tries after its first success
_GAIN = 1e-3  # of the cost; a count that gains less is no better, on so coarse a mesh
_STEPS: dict[str, Any] = {"adaptive": True, "trust_radius": TRUST_RADIUS}


@dataclass(frozen=True)
class Winding:
    """A state that turns one way throughout: its index and first value, and the radians that it may turn."""

    state: int
    first: float
    radian: float
    """What a radian adds to the state: negative if it falls, and not 1 in other units."""
    least: float
    most: float
    expected: float


def winding(problem: Problem, start: Trajectory, p: Array) -> Winding | None:
    """The angle that makes many revolutions in the free time of a start, if there is one."""
    phase, arc = problem.phases[0], start.arcs[0]
    plain = len(problem.phases) == 1 and len(problem.points) == 2 and problem.discount.is_zero()
    if not (plain and problem.free_time) or problem.delays or time_jumps(problem, 0):
        return None
    waves = find(ca.densify(phase.dynamics), frozenset({ca.OP_SIN, ca.OP_COS}), problem.x)
    slopes = ca.jacobian(column(wave.dep(0) for wave in waves), problem.x)
    for k in np.flatnonzero(np.equal(*problem.initial.at(p))).tolist():
        if not (slopes[:, k].nnz() and slopes[:, k].is_constant()):
            continue
        x, radian = arc.x.copy(), 1 / np.abs(ca.DM(slopes[:, k]).nonzeros()).min()
        x[:, k] = radian * np.arange(len(x))  # such steps spread evenly around the circle
        rates = evaluate(problem, 0, arc.t, x, arc.u, np.append(start.w, p))[:, k]
        radian, first = math.copysign(radian, rates[0]), float(problem.initial.at(p)[0][k])
        if not (np.isfinite(rates).all() and (radian * rates > 0).all()):
            continue
        least, most = sorted((float(bound[k]) - first) / radian for bound in problem.final.at(p))
        expected = float(np.clip((arc.t[-1] - arc.t[0]) / np.mean(radian / rates), least, most))
        if _FEWEST <= expected / _TURN <= _MOST:
            return Winding(k, first, radian, max(least, _TURN), min(most, _MOST * _TURN), expected)
    return None


def by_revolutions(runner: Runner, angle: Winding, start: Trajectory, scales: Scales) -> Solved | None:
    """The solution in time with the best count of revolutions nearby, or None if no count was solved."""

    def held(span: float, slack: float = 0.0) -> Runner:
        bounds = np.clip([span - slack, span + slack], angle.least, angle.most)
        return replace(runner, problem=_in_angle(runner.problem, angle, *bounds))

    best = None
    for span in sorted({min(angle.expected * longer, angle.most) for longer in (1, 2)}):
        if not (runner.stop or (best and best.converged)):
            best = _first(held(span), angle, start, span)
    if not (best and best.converged):
        return None
    tried, step = {0: best}, -max(1, round(best.trajectory.w[-1] / _TURN / 8))
    count, origin = 0, float(best.trajectory.w[-1])
    while step and len(tried) <= _COUNTS and not runner.stop:
        span = origin + _TURN * (count + step)
        if count + step not in tried and angle.least <= span <= angle.most:
            path = _respanned(best.trajectory, angle, span, runner.problem)
            other = held(span).run(
                _grid(span), path, best.scales, near=True, barrier=1e-3, max_iterations=80, **_STEPS
            )
            tried[count + step] = other
            if other.converged and other.cost < best.cost - _GAIN * best.cost_size:
                best, count = other, count + step
                continue
        step = -step if step < 0 else -(step // 2)  # the other way, and then half as far
    free = held(best.trajectory.w[-1], _TURN).run(
        best.grid, best.trajectory, best.scales, near=True, max_iterations=100, **_STEPS
    )
    grid, path = _in_time(free if free.converged else best, angle)
    return runner.run(
        grid, path, rescale(runner.problem, path, scales), near=True, max_iterations=150, **_STEPS
    )


def _in_angle(problem: Problem, angle: Winding, least: float, most: float) -> Problem:
    """The angle turned so far is the time, and the angle's state holds the old time. The whole angle is a
    last static, between two bounds."""
    phase, k, span = problem.phases[0], angle.state, ca.SX.sym("span")
    first, last = (point.x[k] for point in problem.points)
    old, new = (
        ca.vertcat(problem.t, problem.x[k]),
        ca.vertcat(problem.x[k], angle.first + angle.radian * problem.t),
    )
    ends = ca.vertcat(first, last), ca.vertcat(angle.first, angle.first + angle.radian * span)
    rates, speed = ca.SX(ca.densify(phase.dynamics)), phase.dynamics[k] / angle.radian
    rates[k] = 1

    def swapped(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, old, new)

    def between(box: Box, lower: ca.SX | float, upper: ca.SX | float) -> Box:
        box = Box(ca.SX(box.lower), ca.SX(box.upper), box.p)
        box.lower[k], box.upper[k] = lower, upper
        return box

    turned = replace(
        phase,
        start=ca.SX(0),
        duration=span,
        dynamics=swapped(rates / speed),
        integrands=swapped(phase.integrands / speed),
        peaks=swapped(phase.peaks),
        path=tuple(replace(c, residual=swapped(c.residual)) for c in phase.path),
        state_box=between(phase.state_box, -np.inf, np.inf),
        folded=(),
    )
    arrival = Constraint(last - phase.start - phase.duration, True, f"{ADDED}final time")
    return replace(
        with_statics(problem, [span], np.array([least]), np.array([most])),
        phases=(turned,),
        objective=ca.substitute(problem.objective, *ends),
        constraints=(
            *(replace(c, residual=ca.substitute(c.residual, *ends)) for c in problem.constraints),
            arrival,
        ),
        initial=between(problem.initial, phase.start, phase.start),
        final=between(problem.final, -np.inf, np.inf),
        folded=(),
    )


def _grid(span: float) -> Grid:
    nodes = np.linspace(0, 1, round(_INTERVALS * span / _TURN) + 1)
    return radau_grid(Mesh((nodes,)), _DEGREE, _DEGREE - 1)


def _first(runner: Runner, angle: Winding, start: Trajectory, span: float) -> Solved:
    problem, p = runner.problem, runner.p
    arc = starting.resampled(start, round(_SAMPLES * span / _TURN)).arcs[0]
    arc.x[:, angle.state] = arc.t
    path = Trajectory((replace(arc, t=np.linspace(0, span, len(arc.t))),), np.append(start.w, span), "euler")
    scales = isotropic(problem, estimate_scales(problem, path, p))
    aims = np.equal(*problem.final.at(p))
    path = starting.steered(problem, starting.asymmetric(problem, path, scales, p, 0.02), scales, p, aims)
    path = starting.rollout(problem, path, replace(scales, x=10 * scales.x), p, aims)
    return runner.run_in_trust_bounds(_grid(span), path, scales, damping=1.0, max_iterations=150, **_STEPS)


def _respanned(path: Trajectory, angle: Winding, span: float, problem: Problem) -> Trajectory:
    """The path over another whole angle. Each row blends the nearest two at its place in the orbit."""
    before, t = path.w[-1], np.linspace(0, span, round(_SAMPLES * span / _TURN) + 1)
    turns = t * (before / span - 1) / _TURN
    lowest, highest = -np.floor(t / _TURN), np.floor((before - t) / _TURN + 1e-9)
    rows = [
        np.hstack(path.sample(0, t + _TURN * np.clip(np.floor(turns) + more, lowest, highest)))
        for more in (0, 1)
    ]
    x, u = np.hsplit(rows[0] + (turns % 1)[:, None] * (rows[1] - rows[0]), [problem.nx])
    clock = x[:, angle.state]
    clock[:] = clock[0] + (clock - clock[0]) * span / before
    w = np.where(starting.durations(problem), span / before, 1.0) * path.w[:-1]
    return Trajectory((Arc(t, x, u),), np.append(w, span), "euler")


def _in_time(solved: Solved, angle: Winding) -> tuple[Grid, Trajectory]:
    """The path with its own clock again, and a grid whose nodes stay at equal angles."""
    path, k = solved.trajectory, angle.state
    arc = starting.resampled(path, _DEGREE**2 * solved.grid.mesh.steps).arcs[0]
    t = np.maximum.accumulate(arc.x[:, k])
    arc.x[:, k] = angle.first + angle.radian * arc.t
    nodes = (t[:: _DEGREE**2] - t[0]) / (t[-1] - t[0])
    return replace(solved.grid, mesh=Mesh((nodes,))), Trajectory(
        (Arc(t, arc.x, arc.u),), path.w[:-1], "euler"
    )
