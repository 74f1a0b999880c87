"""The delayed values that a control really leads to, by the method of steps.

A backend's own delayed values are only its approximation. Here each stretch of one delay's length is
integrated from the stretches before it, so a replay that reads the result has the true delays.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.rollout import after_jump
from ocdsl.numerics.discretization.schemes import lagrange_basis, tableau
from ocdsl.numerics.discretization.timeline import timeline
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory

from .replay import Diverged, plant

_DEGREE = 4  # of the polynomials that carry the past across a cell
_CELLS = 200  # at least, in a phase; with that degree the past is then good to about 1e-9
_ECHOES = 3  # times that a node's kink is followed through the delays, after which it is smooth enough
_CLOSE = 1e-9  # nodes that are closer than this part of a phase are one
_SWEEPS = 4  # over a cell that is longer than a delay, and so reads its own states


def with_true_delays(problem: Problem, trajectory: Trajectory, p: Array) -> Trajectory:
    """The same states and controls on a finer mesh, with the delayed values of an exact run."""
    if not problem.delays:
        return trajectory
    w, lags = trajectory.w, problem.lags(trajectory.w, p)
    path = _refined(problem, trajectory, p, lags)
    states = [arc.x.copy() for arc in path.arcs]
    past = Trajectory(
        tuple(Arc(a.t, x, a.u, a.edges) for a, x in zip(path.arcs, states, strict=True)), w, "radau"
    )
    of_states = [lag for lag, delay in zip(lags, problem.delays, strict=True) if delay.of in problem.states]
    reach, nx = min(of_states, default=math.inf), problem.nx
    to_rows = lagrange_basis(np.linspace(0, 1, _DEGREE + 1), tableau("radau", _DEGREE).nodes[1:])
    y = np.concatenate([states[0][0], np.zeros(problem.nq)])
    sizes = np.concatenate([np.abs(np.vstack(states)).max(axis=0) + 1e-9, np.full(problem.nq, np.inf)])
    for arc in past.arcs:
        _fill(problem, past, lags, arc, slice(0, len(arc.t)))  # what stays if the run breaks down
    with suppress(Diverged):  # the replay will say so
        for phase, arc in enumerate(past.arcs):
            nodes, first = arc.t[arc.edge_rows], 0
            arc.x[0] = y[:nx]
            while first < len(nodes) - 1:
                last = int(np.searchsorted(nodes, nodes[first] + reach * (1 + 1e-9), "right")) - 1
                sweeps, last = (1, last) if last > first else (_SWEEPS, first + 1)
                rows, start = slice(_DEGREE * first, _DEGREE * last + 1), y
                for _ in range(sweeps):
                    _fill(problem, past, lags, arc, slice(rows.start + bool(first), rows.stop))
                    part, y = (
                        Arc(arc.t[rows], arc.x[rows], arc.u[rows], arc.edge_rows[: last - first + 1]),
                        start.copy(),
                    )
                    runs = plant(problem, phase).run(part, 1, y, sizes, w, p, _DEGREE, stops=np.zeros(0))
                    samples = np.concatenate([each[:, :, 1 : 1 + nx] for _, each in runs])
                    part.x[1:] = (to_rows @ samples).reshape(-1, nx)
                first = last
            y[:nx] = after_jump(problem, phase, arc.t[-1], y[:nx], arc.u[-1], w, p)
    return path


def _refined(problem: Problem, trajectory: Trajectory, p: Array, lags: Array) -> Trajectory:
    """The trajectory on cells inside which neither it, nor the data, nor their echoes have a kink."""
    kinks = [arc.t[arc.edge_rows] for arc in trajectory.arcs]
    lines = (timeline(problem, i, p, trajectory.w, (a.t[0], a.t[-1])) for i, a in enumerate(trajectory.arcs))
    stops = np.concatenate([[kinks[0][0]], *(line.stops for line in lines if line)])
    found, echo = [*kinks, stops], stops
    found += [(np.concatenate(kinks)[:, None] + lags).ravel()]
    for _ in range(_ECHOES):
        found.append(echo := np.unique(echo[:, None] + lags))
    every, arcs = np.unique(np.concatenate(found)), []
    for phase, (arc, own) in enumerate(zip(trajectory.arcs, kinks, strict=True)):
        close = _CLOSE * (arc.t[-1] - arc.t[0])
        extra = every[(every > own[0]) & (every < own[-1])]
        above = np.searchsorted(own, extra)
        extra = extra[np.minimum(extra - own[above - 1], own[above] - extra) > close]
        nodes = np.union1d(own, extra[np.diff(extra, prepend=-np.inf) > close])
        counts = np.cumsum(np.ceil(np.diff(nodes, prepend=nodes[0]) * _CELLS / np.ptp(nodes) * (1 - 1e-9)))
        nodes = np.interp(np.arange(counts[-1] + 1), counts, nodes)
        inner = nodes[:-1, None] + np.diff(nodes)[:, None] * tableau("radau", _DEGREE).nodes[1:]
        t = np.append(nodes[0], inner)
        t[::_DEGREE] = nodes
        x, u = trajectory.sample(phase, t)[0], trajectory.sample(phase, t - close)[1]
        u = np.clip(u, *problem.phases[phase].control_box.at(p))
        arcs.append(Arc(t, x, u, np.arange(0, len(t), _DEGREE)))
    return Trajectory(tuple(arcs), trajectory.w, "radau")


def _fill(problem: Problem, past: Trajectory, lags: Array, arc: Arc, rows: slice) -> None:
    """Set the delayed values at some rows of an arc. A row ends its cell, so it reads from just before."""
    starts = np.array([each.t[0] for each in past.arcs])
    for delay, lag in zip(problem.delays, lags, strict=True):
        times = arc.t[rows] - lag - 2 * _CLOSE * (arc.t[-1] - arc.t[0])
        phases, target = (
            np.maximum(np.searchsorted(starts, times) - 1, 0),
            arc.u[rows, problem.controls[delay.name].slice],
        )
        for phase in np.unique(phases).tolist():
            x, u = past.sample(phase, times[phases == phase])
            source = (
                x[:, problem.states[delay.of].slice]
                if delay.of in problem.states
                else u[:, problem.controls[delay.of].slice]
            )
            target[phases == phase] = source
