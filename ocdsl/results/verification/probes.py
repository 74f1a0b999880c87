"""Looking for a better path beside an answer by simulation, which needs no derivatives."""

from __future__ import annotations

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.monitor import Monitor
from ocdsl.numerics.discretization.rollout import roll_out
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales

from .audit import audit

PROBES = 120
REACH = 0.1
"""The largest change of a continuous variable in one probe, as a part of its range."""
_FURTHEST = 30.0  # ranges; where the cost is flat, the answer's own range means little
_FLAT = 1e-10  # a relative change of the cost that is only rounding
_WORK = 400_000  # steps times states, over all the probes


def best_probe(
    problem: Problem, path: Trajectory, motion: Scales, p: Array, tol: float, monitor: Monitor
) -> Trajectory | None:
    """The cheapest feasible path that a short random descent finds, if it finds any. A collocated path is
    probed under RK4. Where the cost is flat the probes grow, until they find where it is not."""
    if problem.nz or problem.delays:  # a rollout would take those variables for free controls
        return None
    lowest, best, reach = audit(problem, path, p, tol).cost, None, REACH
    if path.collocated:
        middles = [path.sample(i, (arc.t[1:] + arc.t[:-1]) / 2)[1] for i, arc in enumerate(path.arcs)]
        path = roll_out(problem, [arc.t for arc in path.arcs], path.arcs[0].x[0], middles, path.w, p, "rk4")
    random, steps = np.random.default_rng(0), sum(len(arc.t) for arc in path.arcs)
    for _ in range(min(PROBES, _WORK // (steps * problem.nx))):
        if monitor.stop:
            break
        trial = _neighbour(problem, best or path, motion, reach, p, random)
        found = audit(problem, trial, p, tol)
        flat = found.ok and abs(found.cost - lowest) <= _FLAT * abs(lowest)
        reach = min(_FURTHEST, 2 * reach) if flat else REACH
        if found.ok and found.cost < lowest and not flat:
            best, lowest = trial, found.cost
    return best


def _neighbour(
    problem: Problem, path: Trajectory, motion: Scales, reach: float, p: Array, random: np.random.Generator
) -> Trajectory:
    """The rollout after a change to one control over a window, one static unknown or one free start."""
    start, w, controls = 1.0 * path.arcs[0].x[0], 1.0 * path.w, [1.0 * arc.u[:-1] for arc in path.arcs]
    first = problem.initial.at(p)
    free = np.flatnonzero(first[0] < first[1])
    j = int(random.integers(max(1, problem.nu + problem.nw + len(free))))
    amount = reach * random.choice([-1, 1]) * 10 ** -random.uniform(0, 1.5)
    if j < problem.nu:
        phase = random.integers(len(controls))
        u, values = controls[phase][:, j], problem.control_values[j]
        if values is None:
            a, b = np.sort(random.integers(-len(u) // 2, 3 * len(u) // 2, 2).clip(0, len(u) - 1))
            u[a : b + 1] += amount * motion.u[j]
            np.clip(u, *(side[j] for side in problem.phases[phase].control_box.at(p)), out=u)
        else:
            _move_switch(u, values, random)
    elif (j := j - problem.nu) < problem.nw:
        w[j] = np.clip(w[j] + amount * motion.w[j], *(side[j] for side in problem.static_box.at(p)))
    elif len(free):
        i = free[j - problem.nw]
        start[i] = np.clip(start[i] + amount * motion.x[i], first[0][i], first[1][i])
    old, new = problem.phase_times(path.w, p), problem.phase_times(w, p)
    times = [np.interp(arc.t, old, new) if problem.free_time else arc.t for arc in path.arcs]
    return roll_out(problem, times, start, controls, w, p, path.scheme, path.quadrature)


def _move_switch(u: Array, values: Array, random: np.random.Generator) -> None:
    """Change one step, exchange two, or shift the steps between two switches by one."""
    a, b = np.sort(random.integers(len(u), size=2))
    switches, kind = np.flatnonzero(np.diff(u)), random.integers(3)
    if kind == 0 and len(switches):
        a, b = np.sort(random.choice(switches, 2))
        if random.integers(2):
            u[a + 1 : b + 2] = u[a : b + 1].copy()
        else:
            u[a : b + 1] = u[a + 1 : b + 2].copy()
    elif kind == 1:
        u[[a, b]] = u[[b, a]]
    else:
        u[a] = random.choice(values)
