"""Delays: each added control equals its source, interpolated in the interval that lies one delay earlier.

Under collocation that is the interval's own polynomial. Under a step scheme, states are joined by straight
lines between the nodes, and controls between the middles of their intervals, which gives the mean over the
shifted interval. Either way it is exact on a mesh that repeats with the delay.

Which interval that is depends on the delay and the durations. Where those are unknown, `follow` solves with
the intervals of the last answer until they stay the same.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.compiler.problem import Delay, Problem
from ocdsl.compiler.sx import column, depends
from ocdsl.nlp.outcome import Outcome
from ocdsl.numerics.discretization.schemes import tableau
from ocdsl.numerics.discretization.trajectory import Trajectory

from .grid import Grid
from .program import Builder
from .section import Section, Shared
from .stages import StageKernel

if TYPE_CHECKING:
    from .transcription import Transcription

_MOST_MOVES = 80  # each is a solve; a doubling reach crosses any range in far fewer
_SETTLED = 1e-3  # of an interval: extrapolating that far beyond its end costs nothing


@dataclass(frozen=True, eq=False)
class _Cells:
    """Stretches of a phase, each with the rows whose values are interpolated in it."""

    bounds: Array
    rows: list[Array]
    nodes: list[tuple[float, ...]]


def anchored(problem: Problem, grid: Grid, w: Array, p: Array) -> Grid:
    """The grid, with the times at which the intervals of the delayed values are chosen."""
    if not problem.delays:
        return grid
    return replace(grid, clock=(*problem.phase_times(w, p).tolist(), *problem.lags(w, p).tolist()))


def tie_delays(builder: Builder, problem: Problem, sections: list[Section], shared: Shared) -> None:
    if not problem.delays:
        return
    grid = sections[0].grid
    assert grid.clock, "a grid for a model with delays must be `anchored`"
    ends, lags = np.split(grid.clock, [len(sections) + 1])
    for number, (delay, lag) in enumerate(zip(problem.delays, lags, strict=True)):
        of_state = delay.of in problem.states
        block = (problem.states if of_state else problem.controls)[delay.of].slice
        for section in sections:
            rows, fractions = _readers(section, of_state)
            times = np.interp(fractions, [0, 1], ends[section.phase : section.phase + 2]) - lag
            times -= 1e-9 * np.ptp(ends) * (grid.scheme == "radau")  # its last row ends an interval
            phases = np.searchsorted(ends[1:-1], times, "right")
            for source in (sections[i] for i in np.unique(phases)):
                cells, chosen = _cells(source, of_state), np.flatnonzero(phases == source.phase)
                start, end = ends[source.phase : source.phase + 2]
                places = (times[chosen] - start) / (end - start)
                k = np.clip(np.searchsorted(cells.bounds, places, "right") - 1, 0, len(cells.rows) - 1)
                # Before the first cell, or after the last, the value at its end is held.
                inside = (places >= cells.bounds[0]) & (places <= cells.bounds[-1])
                clock = [
                    fractions[chosen],
                    cells.bounds[k],
                    np.diff(cells.bounds)[k],
                    inside,
                    ~inside * (k > 0),
                ]
                for nodes in sorted({cells.nodes[i] for i in k}):
                    same = np.flatnonzero([cells.nodes[i] == nodes for i in k])
                    support = (source.x if of_state else source.u)[np.array([cells.rows[i] for i in k[same]])]
                    key = "nlp delay", number, section.phase, source.phase, nodes
                    stage = problem.cached(key, lambda: _stage(problem, delay, *key[2:]))  # noqa: B023
                    group = builder.apply(
                        stage.kernel,
                        section.u[rows[chosen[same]], problem.controls[delay.name].slice],
                        support[:, :, block].reshape(len(same), -1),
                        shared.w,
                        builder.numbers(np.column_stack(clock)[same]),
                        shared.p[stage.parameters],
                    )
                    builder.add(builder.rows(group.outputs.shape), group.outputs)


def _readers(section: Section, of_state: bool) -> tuple[Array, Array]:
    """The rows whose control is an unknown, and the fractions of the phase for which they stand."""
    fractions, scheme = section.fractions, section.grid.scheme
    if section.grid.collocated:
        rows = np.arange(scheme == "radau", len(fractions))
        return rows, fractions[rows]
    into = {"euler": 0.0, "implicit_euler": 1.0}.get(scheme, 0.5) if of_state else 0.5
    return np.arange(len(fractions) - 1), fractions[:-1] + into * np.diff(fractions)


def _cells(section: Section, of_state: bool) -> _Cells:
    fractions, grid = section.fractions, section.grid
    if not grid.collocated:
        bounds = fractions if of_state else (fractions[1:] + fractions[:-1]) / 2
        if len(bounds) == 1:
            return _Cells(fractions, [np.zeros(1, dtype=int)], [(0.0,)])
        return _Cells(
            bounds, [np.array([k, k + 1]) for k in range(len(bounds) - 1)], [(0.0, 1.0)] * len(bounds)
        )
    skip = int(grid.scheme == "radau" and not of_state)
    rows = [
        np.arange(first + skip, last + 1)
        for first, last in zip(section.edges, section.edges[1:], strict=False)
    ]
    nodes = [tuple(tableau(grid.scheme, degree).nodes[skip:].tolist()) for degree in section.degrees.tolist()]
    return _Cells(fractions[section.edges], rows, nodes)


def _stage(problem: Problem, delay: Delay, phase: int, source: int, nodes: tuple[float, ...]) -> StageKernel:
    """(delayed value, the cell's values, w, clock) -> the first less the interpolation of the second."""
    size, here, there = delay.source.numel(), problem.phases[phase], problem.phases[source]
    value, support, clock = ca.SX.sym("v", size), ca.SX.sym("past", size, len(nodes)), ca.SX.sym("clock", 5)
    fraction, start, width, inside, held = ca.vertsplit(clock)
    time = here.start + here.duration * fraction - delay.lag
    place = inside * ((time - there.start) / there.duration - start) / width + held
    basis = [ca.SX.ones(1) * np.prod([(place - b) / (a - b) for b in nodes if b != a]) for a in nodes]
    return StageKernel(problem, [value, ca.vec(support), problem.w], [clock], value - support @ column(basis))


def follow(
    problem: Problem,
    grid: Grid,
    start: Trajectory,
    p: Array,
    solve: Callable[[Grid, Trajectory, Callable[[Transcription, Array, Array], None]], Outcome],
) -> tuple[Grid, Outcome]:
    """Solve, and while unknown delays move to other intervals, solve again from there.

    `solve` gets a function that narrows its bounds in place. The reach of each move grows while the delays
    keep their direction, and shrinks when they turn back.
    """
    times = [
        *(a.lag for a in problem.delays),
        *(a.start + a.duration for a in problem.phases if problem.delays),
    ]
    if not (times and depends(clock := column(times), problem.w)):
        grid = anchored(problem, grid, start.w, p)
        return grid, solve(grid, start, lambda *_: None)
    rates = problem.cached(
        "clock rates", lambda: ca.Function("rates", [problem.w, problem.p], [ca.jacobian(clock, problem.w)])
    )
    reach, last, iterations = 1.0, np.zeros(problem.nw), 0
    for _ in range(_MOST_MOVES):
        w = start.w
        grid, rate = anchored(problem, grid, w, p), np.abs(rates(w, p).full()).max(axis=0)
        interval = np.ptp(problem.phase_times(w, p)) / grid.mesh.steps
        with np.errstate(divide="ignore"):
            room = reach * interval / rate

        def narrow(nlp: Transcription, lower: Array, upper: Array, w: Array = w, room: Array = room) -> None:
            centre = np.clip(w, lower[nlp.statics], upper[nlp.statics])
            lower[nlp.statics] = np.maximum(lower[nlp.statics], centre - room)
            upper[nlp.statics] = np.minimum(upper[nlp.statics], centre + room)

        outcome = solve(grid, start, narrow)
        iterations += outcome.iterations
        move = (outcome.trajectory.w - w) * rate / interval
        far = np.abs(move).max()
        if outcome.status is Status.infeasible and reach < grid.mesh.steps:  # the narrowing may be the cause
            reach *= 4
            continue
        if not outcome.success or far <= _SETTLED:
            return grid, replace(outcome, iterations=iterations)
        reach = far / 2 if move @ last < 0 else reach * (1.5 if far > 0.99 * reach else 1)
        start, last = outcome.trajectory, move
    return grid, replace(
        outcome, status=Status.feasible, message="the delays have not settled", iterations=iterations
    )
