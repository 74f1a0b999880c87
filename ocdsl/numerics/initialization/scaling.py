"""The typical size of every variable, found from the model itself, so that its units do not matter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import walk
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.rows import RowFunction

FAR = 1e6
"""A bound beyond this may just be a way to write "none", so it says nothing about a size."""
_SAMPLES = 12
_EXPLOSION = 1e12


@dataclass(frozen=True, eq=False)
class Scales:
    """A positive size for each state, control and static unknown."""

    x: Array
    u: Array
    w: Array
    least: Array | None = None
    """For all of them in one vector, the size below which a variable counts as zero."""


def _largest(trajectory: Trajectory) -> Array:
    rows = np.concatenate([np.hstack([arc.x, arc.u]) for arc in trajectory.arcs])
    return np.nan_to_num(np.concatenate([np.abs(rows).max(axis=0), np.abs(trajectory.w)]), posinf=0.0)


def _split(problem: Problem, sizes: Array, least: Array) -> Scales:
    x, u, w = np.split(sizes, [problem.nx, problem.nx + problem.nu])
    return Scales(x, u, w, least)


def rescale(problem: Problem, solution: Trajectory, earlier: Scales) -> Scales:
    """The sizes in a solution. A variable that stays at zero there keeps a part of its first size."""
    least = (
        1e-4 * np.concatenate([earlier.x, earlier.u, earlier.w]) if earlier.least is None else earlier.least
    )
    largest = _largest(solution)
    return _split(problem, np.where(largest > 1e-2 * least, largest, 100 * least), least)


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
    cap = np.where(boxed & (reach > 0), reach, np.inf)
    sizes = _largest(start)
    sizes[nx:] = np.where(boxed & (sizes == 0), reach, sizes)[nx:]
    given, probe = sizes.copy(), Sampler(problem, start, p, lower, upper)
    while (unknown := sizes == 0).any():
        motion, influence = probe(sizes)
        found = np.minimum(np.divide(1.0, influence, out=np.zeros(len(sizes)), where=influence > 0), cap)
        found[:nx] = np.minimum(
            np.where(motion > 0, np.maximum(motion, np.sqrt(motion * found[:nx])), found[:nx]), cap[:nx]
        )
        if found[:nx][unknown[:nx]].any():  # the states come first, since the controls must match them
            found[nx:] = 0.0
        elif not found[unknown].any():
            chosen = unknown & (reach > 0) if reach[unknown].any() else unknown.copy()
            chosen[:nx] &= not chosen[nx:].any()
            found[chosen] = np.where(reach > 0, reach, 1.0)[chosen]
        sizes = np.where(unknown, found, sizes)
    # With all the drivers known, a state that is not held at its end may turn out to outgrow its start.
    open_ended = (given[:nx] == 0) | np.not_equal(*problem.final.at(p))
    motion = np.where(open_ended, np.minimum(probe(sizes)[0], cap[:nx]), 0.0)
    sizes[:nx] = np.maximum(sizes[:nx], np.sqrt(motion * sizes[:nx]))
    sizes = np.clip(sizes, 1e-30, 1e30)
    # Too small a size does more harm than too large a one, and the dynamics may be asleep at the start.
    floor = np.minimum(0.1 * given[given > 0].min(initial=1.0), cap)
    return _split(problem, np.where(given > 0, sizes, np.maximum(sizes, floor)), 1e-4 * sizes)


def isotropic(problem: Problem, scales: Scales) -> Scales:
    """The same sizes, but one for all components of a vector in space, which may turn any way."""
    sizes = np.concatenate([scales.x, scales.u, scales.w])
    for vector in problem.cached("vectors", lambda: _vectors(problem)):
        sizes[vector] = sizes[vector].max()
    return replace(_split(problem, sizes, sizes), least=scales.least)


def _vectors(problem: Problem) -> list[list[int]]:
    """The states or controls whose squares are added up, and the variables that are just their rates."""
    place = {a.element_hash(): i for i, a in enumerate(ca.vertcat(problem.x, problem.u).nonzeros())}
    found = []
    for phase in problem.phases:
        squared: dict[int, list[int]] = {}
        for node in walk(ca.vertcat(phase.dynamics, stack(phase.path)[0])):
            operands = [node.dep(i).element_hash() for i in range(node.n_dep())]
            if node.is_op(ca.OP_SQ) and operands[0] in place:
                squared[node.element_hash()] = [place[operands[0]]]
            elif node.is_op(ca.OP_ADD) and all(operand in squared for operand in operands):
                squared[node.element_hash()] = squared[operands[0]] + squared[operands[1]]
        rates = [place.get(rate.element_hash()) for rate in ca.densify(phase.dynamics).nonzeros()]
        for vector in squared.values():
            velocity = [rate for i in vector if i < problem.nx and (rate := rates[i]) is not None]
            found += [vector, velocity] if len(velocity) == len(vector) else [vector]
    return [vector for vector in found if len(vector) > 1]


class Sampler:
    """Samples the dynamics and the path constraints around a start."""

    def __init__(self, problem: Problem, start: Trajectory, p: Array, lower: Array, upper: Array) -> None:
        self.problem, self.start, self.p, self.lower, self.upper = problem, start, p, lower, upper
        self.centres = []
        for phase, arc in enumerate(start.arcs):
            rows = np.linspace(0, len(arc.t) - 1, _SAMPLES).astype(int)
            centre = np.hstack([arc.x[rows], arc.u[rows], np.tile(start.w, (_SAMPLES, 1))])
            if (span := arc.t[-1] - arc.t[0]) > 0:  # nothing moves between two events at one instant
                self.centres.append((arc.t[rows, None], centre, span, *linearised(problem, phase)))
        self.noise = np.random.default_rng(0).uniform(-0.5, 0.5, (_SAMPLES, len(lower)))

    def __call__(self, sizes: Array) -> tuple[Array, Array]:
        """How far each state moves, and the relative effect of a unit of each variable."""
        nx, nu = self.problem.nx, self.problem.nu
        motion, influence = np.zeros(nx), np.zeros(len(sizes))
        for t, centre, span, function, (rows, columns) in self.centres:
            v = np.clip(centre + self.noise * sizes, (self.lower + centre) / 2, (self.upper + centre) / 2)
            samples = function(t, v[:, :nx], v[:, nx : nx + nu], v[:, nx + nu :], self.p)
            values, slopes = _typical(samples[0]), _typical(samples[1])
            # A state that decays or oscillates gathers its rate only over its own time constant.
            spans = 1 / (1 / span + _frequencies(rows, columns, slopes, nx) / 3)
            motion += spans * values[:nx]
            # A driver must balance the other terms, and move its state within that time.
            needed = np.append(np.where(sizes[:nx] > 0, sizes[:nx] / spans + values[:nx], 0.0), values[nx:])
            known = needed[rows] > 0
            np.maximum.at(influence, columns[known], slopes[known] / needed[rows[known]])
        return motion, influence


def _typical(samples: Array) -> Array:
    """A fairly large sample, unless those explode, as the air's density does below a planet's surface."""
    ranked = np.sort(np.where(np.isfinite(samples), np.abs(samples), 0.0), axis=0)
    small, large = ranked[_SAMPLES // 6], ranked[2 * _SAMPLES // 3]
    return np.where((small > 0) & (large > _EXPLOSION * small), small, large)


def _frequencies(rows: Array, columns: Array, slopes: Array, nx: int) -> Array:
    """For each state, the fastest loop through it and at most one other. Units cancel around a loop."""
    inside = (rows < nx) & (columns < nx)
    rows, columns, slopes = rows[inside], columns[inside], slopes[inside]
    _, there, back = np.intersect1d(rows * nx + columns, columns * nx + rows, True, return_indices=True)
    frequencies = np.zeros(nx)
    np.maximum.at(frequencies, rows[there], np.sqrt(slopes[there] * slopes[back]))
    return frequencies


def linearised(problem: Problem, phase: int) -> tuple[RowFunction, tuple[Array, Array]]:
    """A function of (t, x, u, w, p), and the rows and columns of its slopes.

    It gives the rates and path residuals; their slopes in (x, u, w); and the integrands' sum with its slopes.
    """
    return problem.cached(("linearised", phase), lambda: _linearised(problem, phase))


def _linearised(problem: Problem, phase: int) -> tuple[RowFunction, tuple[Array, Array]]:
    this = problem.phases[phase]
    rate = this.dynamics - problem.x if problem.discrete else this.dynamics
    values, unknowns = ca.vertcat(rate, stack(this.path)[0]), ca.vertcat(problem.x, problem.u, problem.w)
    slopes, running = ca.jacobian(values, unknowns), ca.SX(0, 1)
    if problem.nq:
        total = ca.sum1(this.integrands)
        running = ca.vertcat(total, ca.gradient(total, unknowns))
    rows, columns = (np.array(index, dtype=int) for index in slopes.sparsity().get_triplet())
    return RowFunction(problem.stage_function(values, ca.vec(slopes.nz[:]), running)), (rows, columns)
