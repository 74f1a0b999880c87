"""The typical size of every variable, found from the model itself, so that its units do not matter."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from .problem import Array, Problem, stack
from .rows import RowFunction
from .trajectory import Trajectory

FAR = 1e6
"""A bound beyond this may just be a way to write "none", so it says nothing about a size."""
_SAMPLES = 12


@dataclass(frozen=True, eq=False)
class Scales:
    """A positive size for each state, control and static unknown."""

    x: Array
    u: Array
    w: Array


def _largest(trajectory: Trajectory) -> Array:
    rows = np.concatenate([np.hstack([arc.x, arc.u]) for arc in trajectory.arcs])
    return np.nan_to_num(np.concatenate([np.abs(rows).max(axis=0), np.abs(trajectory.w)]), posinf=0.0)


def _split(problem: Problem, sizes: Array) -> Scales:
    return Scales(*np.split(sizes, [problem.nx, problem.nx + problem.nu]))


def rescale(problem: Problem, solution: Trajectory, earlier: Scales) -> Scales:
    """The sizes in a solution. A variable that stays at zero there keeps a part of its earlier size."""
    before, largest = np.concatenate([earlier.x, earlier.u, earlier.w]), _largest(solution)
    return _split(problem, np.where(largest > 1e-6 * before, largest, 1e-2 * before))


def variable_bounds(problem: Problem, p: Array) -> tuple[Array, Array]:
    """The widest bounds that the states, controls and static unknowns have in any phase, in one vector."""
    static = problem.static_box.at(p)
    boxes = np.array([np.hstack([a.state_box.at(p), a.control_box.at(p), static]) for a in problem.phases])
    return boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)


def estimate_scales(problem: Problem, start: Trajectory, p: Array) -> Scales:
    """The sizes that the start and the bounds show, and the others by following the dynamics.

    A state is as large as its rate makes it over the horizon. A variable that drives a state of known
    size, or enters a constraint, is as large as it must be to matter there.
    """
    nx, lower, upper = problem.nx, *variable_bounds(problem, p)
    reach = np.maximum(*(np.where(np.abs(bound) < FAR, np.abs(bound), 0.0) for bound in (lower, upper)))
    boxed = (np.abs(lower) < FAR) & (np.abs(upper) < FAR)
    sizes = _largest(start)
    sizes[nx:] = np.maximum(sizes, np.where(boxed & (sizes == 0), reach, 0.0))[nx:]
    cap = np.where(boxed & (reach > 0), reach, np.inf)
    free_end = np.not_equal(*problem.final.at(p))
    probe = _Probe(problem, start, p, lower, upper)
    grown = np.zeros(nx, dtype=bool)
    while True:
        unknown = sizes == 0
        motion, influence, enters = probe(sizes)
        motion = np.minimum(motion, cap[:nx])
        np.fill_diagonal(enters[:nx, :nx], False)
        ready = ~grown & (motion > 0) & ~(enters[:nx] & unknown).any(axis=1)
        # A state that starts small, with its end free, may outgrow its start.
        ready &= unknown[:nx] | (free_end & (motion > 10 * sizes[:nx]) & ~enters[:nx].all(axis=1))
        if (ready & unknown[:nx]).any() or (ready.any() and not unknown.any()):
            sizes[:nx] = np.where(
                ready, np.where(unknown[:nx], motion, np.sqrt(motion * sizes[:nx])), sizes[:nx]
            )
            grown |= ready
            if not unknown.any():
                break
        elif not unknown.any():
            break
        elif (driving := unknown & (influence > 0)).any():
            sizes[driving] = np.minimum(1 / influence[driving], cap[driving])
        elif (moving := unknown[:nx] & (motion > 0)).any():
            sizes[:nx][moving] = motion[moving]
        else:
            chosen = unknown & (reach > 0) if (reach[unknown] > 0).any() else unknown
            if chosen[nx:].any():
                chosen[:nx] = False
            sizes[chosen] = np.where(reach > 0, reach, 1.0)[chosen]
    return _split(problem, np.clip(sizes, 1e-12, 1e15))


class _Probe:
    """Samples the dynamics and the path constraints around a start."""

    def __init__(self, problem: Problem, start: Trajectory, p: Array, lower: Array, upper: Array) -> None:
        self.problem, self.start, self.p, self.lower, self.upper = problem, start, p, lower, upper
        self.centres = []
        for phase, arc in enumerate(start.arcs):
            rows = np.linspace(0, len(arc.t) - 1, _SAMPLES).astype(int)
            centre = np.hstack([arc.x[rows], arc.u[rows], np.tile(start.w, (_SAMPLES, 1))])
            terms = problem.cached(("scaling terms", phase), lambda phase=phase: _terms(problem, phase))  # type: ignore[misc]
            self.centres.append((arc.t[rows, None], centre, arc.t[-1] - arc.t[0], *terms))
        self.noise = np.random.default_rng(0).uniform(-0.5, 0.5, (_SAMPLES, len(lower)))

    def __call__(self, sizes: Array) -> tuple[Array, Array, Array]:
        """How far each state moves, the relative effect of a unit of each variable, and who enters whom."""
        nx, nu = self.problem.nx, self.problem.nu
        motion, influence, enters = np.zeros(nx), np.zeros(len(sizes)), np.zeros((nx, len(sizes)), dtype=bool)
        for t, centre, span, function, (rows, columns) in self.centres:
            v = np.clip(centre + self.noise * sizes, (self.lower + centre) / 2, (self.upper + centre) / 2)
            values, slopes = function(t, v[:, :nx], v[:, nx : nx + nu], v[:, nx + nu :], self.p)
            values, slopes = (
                np.median(np.nan_to_num(np.abs(a), posinf=0.0), axis=0) for a in (values, slopes)
            )
            motion += span * values[:nx]
            # A driver must at least balance the other terms, and at most move its state within the horizon.
            needed = np.concatenate(
                [np.where(sizes[:nx] > 0, sizes[:nx] / span + values[:nx], 0.0), values[nx:]]
            )
            known = needed[rows] > 0
            np.maximum.at(influence, columns[known], slopes[known] / needed[rows[known]])
            enters[rows[rows < nx], columns[rows < nx]] = True
        return motion, influence, enters


def _terms(problem: Problem, phase: int) -> tuple[RowFunction, tuple[Array, Array]]:
    this = problem.phases[phase]
    rate = this.dynamics - problem.x if problem.discrete else this.dynamics
    values = ca.vertcat(rate, stack(this.path)[0])
    slopes = ca.jacobian(values, ca.vertcat(problem.x, problem.u, problem.w))
    rows, columns = (np.array(index, dtype=int) for index in slopes.sparsity().get_triplet())
    return RowFunction(problem.stage_function(values, ca.vec(slopes.nz[:]))), (rows, columns)
