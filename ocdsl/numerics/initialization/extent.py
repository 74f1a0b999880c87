"""Where each variable lies and how far it moves: as the model suggests, or as an answer shows.

Every estimate is made of distances, so a change of unit or of origin changes it in just the same way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.set_points import set_points
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import column, rows_depending
from ocdsl.numerics.discretization.rollout import roll_out
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory

from .guess import Guess
from .scaling import Sampler, Scales, variable_bounds
from .starting import durations, first_guess

LOOSE = 1e3
"""Bounds this much wider than a control's need say nothing about its size."""
ROUNDING = 1e-12
"""A relative difference below this is no motion."""
_DOUBT = 30.0  # how far off a motion may be that only the dynamics tell
_FIELD = 30  # a variable with more entries is taken to sample one quantity, and gets one size
_STEPS = 64  # of a trial rollout; an order of magnitude is all that it is to tell


@dataclass(frozen=True, eq=False)
class Extent:
    """The centre and the motion of the states, controls and static unknowns, in one vector."""

    centre: Array
    motion: Array
    ends: Array
    """The start of each phase, and then the final time."""
    doubt: Array | float = 1.0
    """The factor by which each motion may be off."""

    def scales(self, problem: Problem) -> Scales:
        return Scales(*np.split(self.motion, [problem.nx, problem.nx + problem.nu]))


def extent_of(problem: Problem, trajectory: Trajectory, p: Array) -> Extent:
    """An answer's own extent. What stays still in it has the motion that was expected."""
    rows = np.concatenate([np.hstack([arc.x, arc.u]) for arc in trajectory.arcs])
    centre = np.append(np.median(rows, axis=0), trajectory.w)
    motion = np.append(np.ptp(rows, axis=0), np.zeros(problem.nw))
    with np.errstate(all="ignore"):
        expected = expected_extent(problem, Guess(problem), p, trajectory.w)
    ends = np.array([*(arc.t[0] for arc in trajectory.arcs), trajectory.arcs[-1].t[-1]])
    moves = motion > expected.motion / LOOSE
    return Extent(
        centre, np.where(moves, motion, expected.motion), ends, np.where(moves, 1.0, expected.doubt)
    )


def expected_extent(problem: Problem, guess: Guess, p: Array, w: Array | None = None) -> Extent:
    """From the ends, the set points and the bounds, and from there along the dynamics."""
    nx, nxu = problem.nx, problem.nx + problem.nu
    if w is None and problem.unguessed:
        w = np.where(durations(problem), first_guess(problem, guess, p).w, guess.w)
    lower, upper = variable_bounds(problem, p)
    width = np.where(upper > lower, upper - lower, np.inf)
    (zero, unit), (aim, _) = (_set_points(problem, p, cost_only) for cost_only in (False, True))
    centre = np.clip(np.nan_to_num(np.where(np.isnan(aim), zero, aim)), lower, upper)
    sampled = [np.hstack(guess.sample(i, np.linspace(0, 1, 5), p)) for i in range(len(problem.phases))]
    guessed = np.append(np.vstack(sampled).mean(axis=0), guess.w if w is None else w)
    centre = np.clip(np.where(np.isnan(guessed), centre, guessed), lower, upper)
    initial, final = problem.initial.at(p), problem.final.at(p)
    first = np.clip(np.where(final[0] == final[1], final[0], centre[:nx]), *initial)
    centre[:nx] = first
    ends = problem.phase_times(centre[nxu:], p)
    if problem.infinite:
        ends[-1] = ends[0] + max(1 / problem.discount_rate(p), problem.discrete)

    motion = np.zeros(len(centre))
    demands = [np.clip(first, *final) - first, np.clip(aim, lower, upper)[:nx] - first]
    motion[:nx] = np.nan_to_num(np.abs([*demands, np.ptp(np.vstack(sampled)[:, :nx], axis=0)])).max(axis=0)
    motion[nxu:] = np.where(durations(problem), np.abs(centre[nxu:]), 0.0)
    motion = np.where(motion > 0, motion, np.minimum(_distances(problem, centre, ends, p), width))
    motion[motion < ROUNDING * np.abs(centre)] = 0.0
    demanded, is_state = motion > 0, np.arange(len(centre)) < nx
    sampler = Sampler(problem, _constant_path(problem, centre, ends), p, lower, upper)
    boxed = ~is_state & np.isfinite(width)
    # Only a cost that pulls a control back keeps it from the bounds.
    motion = np.where(boxed & ~demanded & np.isnan(aim), width, motion)
    # What a weak coupling seems to ask of a variable holds only as far as the model is linear in it.
    linear_range = np.where(_curved(problem), unit, np.inf)
    while (unknown := motion == 0).any():
        driven, influence = sampler(motion)
        found = np.divide(1.0, influence, out=np.zeros(len(motion)), where=influence > 0)
        found[found * ROUNDING > unit] = 0.0  # a derivative such as sin(pi) is zero but for rounding
        found = np.fmin(found, linear_range)
        # What drives a state may be at rest for now, so the model's own unit for the state counts too.
        pushed = np.fmax(driven, np.where(driven > found[:nx], np.minimum(unit, width)[:nx] / _DOUBT, 0.0))
        found[:nx] = np.maximum(found[:nx], pushed)
        found = np.where(boxed & (width < LOOSE * found), width, np.minimum(found, width))
        if found[unknown & is_state].any():  # the states come first, since the controls must match them
            found[nx:] = 0.0
        elif not found[unknown].any():
            chosen = next(mask for mask in (unknown & boxed, unknown & ~is_state, unknown) if mask.any())
            found[chosen] = np.where(np.isfinite(width), width, np.nan_to_num(unit, nan=1.0))[chosen]
        motion = np.where(unknown, found, motion)
    # A state may have been sized while its drivers still stood at zero, or have ends that just lie close.
    for limit in (LOOSE**2, 1.0):
        driven = np.minimum(sampler(motion)[0], width[:nx])
        modest = np.sqrt(motion[:nx] * np.clip(driven / _DOUBT**2, motion[:nx], limit * motion[:nx]))
        motion[:nx] = np.where(demanded[:nx], modest, np.maximum(motion[:nx], driven / _DOUBT))
    for block in problem.states:
        if block.size > _FIELD:
            motion[block.slice] = motion[block.slice].max()
    plausible = np.where(~(np.abs(np.log(motion / unit)) <= np.log(LOOSE)), np.inf, _DOUBT)
    doubt = np.where(demanded | (motion == width), 1.0, plausible)
    return Extent(centre, np.clip(motion, 1e-100, 1e100), ends, doubt)


def with_free_motion(problem: Problem, extent: Extent, p: Array) -> Extent:
    """A state may go far from a quiet start by itself, as in an epidemic. Growth that never levels off is an
    instability, which the control will not let happen."""
    path = _constant_path(problem, extent.centre, extent.ends)
    times, controls = [arc.t for arc in path.arcs], [arc.u[:-1] for arc in path.arcs]
    arcs = roll_out(problem, times, path.arcs[0].x[0], controls, path.w, p, path.scheme).arcs
    x = np.concatenate([arc.x for arc in arcs])
    whole, early = np.ptp(x, axis=0), np.ptp(x[: len(x) // 2 + 1], axis=0)
    motion, width = extent.motion.copy(), np.ptp(variable_bounds(problem, p), axis=0)[: problem.nx]
    if (whole <= 30 * early).all():
        motion[: problem.nx] = np.maximum(motion[: problem.nx], np.minimum(whole, width))
    return replace(extent, motion=motion)


def _curved(problem: Problem) -> Array:
    """A mask of the variables in which the dynamics or the path constraints are not linear."""
    rows = column(part for phase in problem.phases for part in (phase.dynamics, stack(phase.path)[0]))
    return np.array(ca.which_depends(rows, ca.vertcat(problem.x, problem.u, problem.w), 2, False), dtype=bool)


def _distances(problem: Problem, centre: Array, ends: Array, p: Array) -> Array:
    """How far each variable must move to meet, alone, the linear constraints that the centre misses."""
    x, u, w = np.split(centre, [problem.nx, problem.nx + problem.nu])
    count, distances = len(problem.points), np.full(len(centre), np.inf)
    unknowns, at_points = ca.vertcat(problem.x, problem.u, problem.w), _at_points(problem)
    boundary = [np.tile(x, count), np.tile(u, count), np.zeros(problem.nq), np.zeros(problem.ns), w, p]
    groups = [(problem.constraints, ca.vertcat(*problem.boundary_arguments[:-1]), at_points, boundary)]
    groups += [
        (phase.path, unknowns, np.arange(len(centre)), [end, x, u, w, p])
        for phase, end in zip(problem.phases, ends[1:], strict=True)
    ]
    for constraints, symbols, variables, arguments in groups:
        if constraints:
            residual, equality, _ = stack(constraints)
            jacobian = ca.jacobian(residual, symbols)
            make = problem.stage_function if symbols is unknowns else problem.boundary_function
            values, slopes = (np.array(r.nonzeros()) for r in make(residual, jacobian.nz[:]).call(arguments))
            rows, columns = (np.array(i, dtype=int) for i in jacobian.sparsity().get_triplet())
            steps = np.abs(np.where(equality, values, values.clip(0))[rows] / slopes)
            known = (steps > 0) & (variables[columns] >= 0) & ~rows_depending(ca.vec(jacobian.nz[:]), symbols)
            np.minimum.at(distances, variables[columns[known]], steps[known])
    return np.where(np.isfinite(distances), distances, 0.0)


def _at_points(problem: Problem) -> Array:
    """The variable behind each of the boundary arguments but p; -1 for an integral or a peak."""
    x, u, w = np.split(np.arange(problem.nx + problem.nu + problem.nw), [problem.nx, problem.nx + problem.nu])
    count = len(problem.points)
    return np.concatenate([np.tile(x, count), np.tile(u, count), np.full(problem.nq + problem.ns, -1), w])


def model_functions(problem: Problem, cost_only: bool) -> tuple[ca.Function, ca.Function]:
    running = [part for phase in problem.phases for part in (phase.integrands, phase.peaks)]
    boundary = [problem.objective]
    if not cost_only:
        running += [part for phase in problem.phases for part in (phase.dynamics, stack(phase.path)[0])]
        boundary.append(stack(problem.constraints)[0])
    return problem.stage_function(column(running)), problem.boundary_function(column(boundary))


def _set_points(problem: Problem, p: Array, cost_only: bool) -> tuple[Array, Array]:
    """For each variable the set point nearest to zero, and its unit; NaN if it has none."""
    everything = np.arange(problem.nx + problem.nu + problem.nw)
    found = np.full((2, len(everything)), np.nan)
    inputs = np.append(-1, everything), _at_points(problem)
    for function, variables in zip(model_functions(problem, cost_only), inputs, strict=True):
        known = np.append(np.full(len(variables), np.nan), p)
        for i, terms in set_points(function, np.append(variables, np.full(len(p), -1)), known).items():
            nearest = min(terms, key=lambda term: abs(term[0]))
            found[:, i] = found[:, i] if abs(found[0, i]) <= abs(nearest[0]) else nearest
    return found[0], found[1]


def _constant_path(problem: Problem, centre: Array, ends: Array) -> Trajectory:
    x, u, w = np.split(centre, [problem.nx, problem.nx + problem.nu])
    times = [np.linspace(start, end, _STEPS + 1) for start, end in zip(ends, ends[1:], strict=False)]
    if problem.discrete:
        times = [np.arange(min(np.ceil(ends[-1]), 1000) + 1.0)]
    arcs = tuple(Arc(t, np.tile(x, (len(t), 1)), np.tile(u, (len(t), 1))) for t in times)
    return Trajectory(arcs, w, "discrete" if problem.discrete else "rk4")
