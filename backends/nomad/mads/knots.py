"""What NOMAD moves, and where the horizon falls apart into segments that can be solved one by one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Point, Problem, stack
from ocdsl.compiler.sx import depends, symbols_named, symbols_used
from ocdsl.errors import ModelError
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.trajectory import Trajectory

from ..derived import per_unknown
from ..jumps import jumps

Instant: TypeAlias = tuple[int, float]
"""A phase, and a fraction of it."""

_MOST_WITHOUT_JUMPS = 4  # in a smooth model the search only varies the start of the last NLP


@dataclass(frozen=True, eq=False)
class Knots:
    """`problem` has a `Point` at every knot. The arrays are over its `Jumps.unknowns`."""

    problem: Problem
    added: tuple[Instant, ...]
    """The knots at which all states move, whether or not a jump reads them."""
    pins: Array
    """The indices of the unknowns that NOMAD moves."""
    free: Array
    """A mask of those that IPOPT moves."""
    cuts: tuple[float, ...]
    """The fractions of the horizon at which a segment ends and the next begins."""

    @property
    def instants(self) -> list[Instant]:
        index = np.arange(len(self.problem.points))[:, None]
        owners = per_unknown(self.problem, index, index, -1, -1)[self.pins]
        return sorted({(a.phase, a.fraction) for i, a in enumerate(self.problem.points) if i in owners})

    def times(self, path: Trajectory) -> tuple[float, ...]:
        spans = [(arc.t[0], arc.t[-1] - arc.t[0]) for arc in path.arcs]
        return tuple(float(spans[phase][0] + at * spans[phase][1]) for phase, at in self.instants)

    @property
    def labels(self) -> list[str]:
        unknowns = jumps(self.problem).unknowns
        return [unknowns[int(i)].name() for i in self.pins]


def knots_at(problem: Problem, times: Sequence[float], mesh: Mesh, w: Array, p: Array) -> tuple[Instant, ...]:
    """The nodes nearest to some times, so that a knot does not change the discrete problem."""
    ends, instants = problem.phase_times(w, p), set()
    latest = np.inf if problem.free_time else ends[-1] * (1 + 1e-12)
    for time in times:
        if not ends[0] <= time <= latest:
            raise ModelError(
                f"The knot at {time:g} lies outside the horizon. Give times from {ends[0]:g} to {ends[-1]:g}."
            )
        phase = int(np.clip(np.searchsorted(ends, time) - 1, 0, len(ends) - 2))
        node = mesh.node(phase, (time - ends[phase]) / (ends[phase + 1] - ends[phase]))
        instants.add((phase, float(mesh.fractions[phase][node])))
    return tuple(sorted(instants))


def place_knots(problem: Problem, p: Array, added: tuple[Instant, ...], may_cut: bool = True) -> Knots:
    """Pin what the jumps depend on and the states at the `added` instants, unless an equality fixes them."""
    if not (added or len(jumps(problem))):
        return _smooth_knots(problem, p)
    problem = problem.cached(("nomad knots", added), lambda: _with_points(problem, added))
    found = jumps(problem)
    wanted = symbols_used(found.column("argument"), found.unknowns) | _states_at(problem, added)
    pinned, fixed = _without_fixed(problem, p, wanted)
    free = ~(wanted | fixed)
    return Knots(problem, added, np.flatnonzero(pinned), free, _cuts(problem, free) if may_cut else ())


def _smooth_knots(problem: Problem, p: Array) -> Knots:
    """A few of the states that the cost reads; else of the final ones, or else of those at half time."""
    middle = len(problem.phases) // 2, (problem.stages + 1) // 2 / problem.stages if problem.stages else 0.5
    problem = problem.cached(("nomad knots", (middle,)), lambda: _with_points(problem, (middle,)))
    end, states = problem.points[1], per_unknown(problem, True, False, False, False)
    for wanted in (
        states & symbols_used(problem.objective, jumps(problem).unknowns),
        _states_at(problem, ((end.phase, end.fraction),)),
        _states_at(problem, (middle,)),
    ):
        pinned, fixed = _without_fixed(problem, p, wanted)
        if pinned.any():
            break
    pinned &= np.cumsum(pinned) <= _MOST_WITHOUT_JUMPS
    return Knots(problem, (), np.flatnonzero(pinned), ~(pinned | fixed), ())


def _with_points(problem: Problem, instants: tuple[Instant, ...]) -> Problem:
    points = list(problem.points)
    for phase, fraction in instants:
        if not any(_at(point, ((phase, fraction),)) for point in points):
            x, u = (symbols_named(layout.labels) for layout in (problem.states, problem.controls))
            points.append(Point(phase, fraction, x, u))
    grew = len(points) > len(problem.points)
    return replace(problem, points=tuple(points), _cache={}) if grew else problem


def _at(point: Point, instants: tuple[Instant, ...]) -> bool:
    return any(point.phase == phase and abs(point.fraction - fraction) < 1e-9 for phase, fraction in instants)


def _states_at(problem: Problem, instants: tuple[Instant, ...]) -> Array:
    return per_unknown(problem, [[_at(point, instants)] for point in problem.points], False, False, False)


def bounds(problem: Problem, p: Array) -> tuple[Array, Array]:
    """The declared bounds on the unknowns."""
    phases = [problem.phases[point.phase] for point in problem.points]
    x = np.array([box.at(p) for box in (problem.initial, problem.final, *(a.state_box for a in phases[2:]))])
    u, w = np.array([a.control_box.at(p) for a in phases]), problem.static_box.at(p)
    return (
        per_unknown(problem, x[:, 0], u[:, 0], -np.inf, w[0]),
        per_unknown(problem, x[:, 1], u[:, 1], np.inf, w[1]),
    )


def _without_fixed(problem: Problem, p: Array, wanted: Array) -> tuple[Array, Array]:
    """The wanted unknowns that can move, and all that are fixed. An equality among the wanted fixes one."""
    found, fixed = jumps(problem), np.equal(*bounds(problem, p))
    residual, equality, _ = stack(found.constraints)
    for row in np.flatnonzero(equality).tolist():
        moving = np.flatnonzero(symbols_used(residual[row], found.unknowns) & ~fixed)
        among_wanted = len(moving) and wanted[moving].all()
        if (len(moving) == 1 or among_wanted) and not depends(residual[row], found.pieces):
            fixed[moving[-1]] = True
    return wanted & ~fixed, fixed


def positions(problem: Problem) -> Array:
    """How far into a single phase each unknown lies. A control belongs to the interval after its node."""
    fractions = np.array([[point.fraction] for point in problem.points])
    return per_unknown(problem, fractions, np.minimum(fractions + 2e-9, 1.0), 1.0, 1.0)


def _cuts(problem: Problem, free: Array) -> tuple[float, ...]:
    """The knots at which the whole state is settled, and across which nothing else ties the two sides."""
    found = jumps(problem)
    residual, unknowns = stack(found.constraints)[0], found.unknowns
    tied = problem.nw or problem.ns or len(problem.phases) > 1 or structure(problem).additive is None
    if tied or depends(ca.vertcat(residual, found.column("argument")), problem.q):
        return ()
    where, cuts = positions(problem), []
    for fraction in sorted({point.fraction for point in problem.points} - {0.0, 1.0}):
        before = where <= fraction + 1e-9
        open_before, later = (unknowns[np.flatnonzero(mask).tolist(), :] for mask in (free & before, ~before))
        couples = depends(ca.gradient(found.objective, open_before), later) or any(
            depends(row, open_before) and depends(row, later) for row in ca.vertsplit(residual)
        )
        if not (couples or (free & _states_at(problem, ((0, fraction),))).any()):
            cuts.append(fraction)
    return tuple(cuts)
