"""Trajectories for a local solver to start from, made from the guesses, the ends, the bounds and rollouts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import symbols_used
from ocdsl.numerics.discretization.rollout import roll_out
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory

from .estimates import consistent, settled_start, travel_time
from .guess import Guess
from .scaling import FAR, Scales, linearised

SAMPLES = 40  # the intervals of each phase of a start, unless the caller asks for others
_STEERING_STEPS = 9  # of half a size each: enough to turn a vector around
_MOST_ENTRIES = 20_000  # of the dense Jacobian at each row


def neutral(lower: Array, upper: Array) -> Array:
    """A value for a variable of which only the bounds are known: zero if it is inside, else well within."""
    low, high = np.where(lower > -FAR, lower, -np.inf), np.where(upper < FAR, upper, np.inf)
    with np.errstate(invalid="ignore"):
        middle = (low + high) / 2
    inside = (lower < 0) & (upper > 0)
    return np.where(np.isfinite(middle) & ~inside, middle, np.clip(0.0, lower, upper))


def first_guess(problem: Problem, guess: Guess, p: Array, steps: int = SAMPLES) -> Trajectory:
    """The guessed values, and for the rest: states on a line between their ends, and neutral controls.

    Durations, free starts and algebraic variables that nobody guessed are estimated from the model.
    """
    if guess.trajectory is not None:
        return guess.trajectory
    lower, upper = problem.static_box.at(p)
    w = np.clip(np.where(np.isnan(guess.w), neutral(lower, upper), guess.w), lower, upper)
    first, last = _ends(problem, p)
    line = _line(problem, guess, p, steps, w, first, last)
    unguessed = np.isin(problem.statics.labels, list(problem.unguessed - guess.entries.keys()))
    boxed = upper - lower < FAR
    free = np.append(np.not_equal(*problem.initial.at(p)), (unguessed | np.isnan(guess.w)) & ~boxed)
    with np.errstate(all="ignore"):
        if unguessed.any():
            w = np.where(unguessed & boxed, (lower + upper) / 2, w)
            # Between two bounds the middle stands, unless it is too long by an order of magnitude.
            if time := travel_time(problem, line, unguessed, p):
                w = np.clip(
                    np.where(unguessed & (~boxed | ((w > 10 * time) & (time > lower))), time, w), lower, upper
                )
        if problem.constraints and free.any():
            free[: problem.nx] &= np.isnan(guess.sample(0, np.zeros(1), p)[0][0])
            singular = any(mask[1:-1].all() for mask in undefined_rows(problem, line, p))
            values = settled_start(problem, np.append(first, w), free, p, always=singular)
            first, w = np.split(values, [problem.nx])
            last = np.clip(first, *problem.final.at(p))
        if free.any() or unguessed.any():
            line = _line(problem, guess, p, steps, w, first, last)
        return consistent(problem, line, p)


def _line(
    problem: Problem, guess: Guess, p: Array, steps: int, w: Array, first: Array, last: Array
) -> Trajectory:
    ends, fractions = problem.phase_times(w, p), np.linspace(0, 1, (problem.stages or steps) + 1)
    guess = replace(guess, entries={**guess.entries, **{b.name: w[b.slice] for b in problem.statics}})
    arcs = []
    for i, phase in enumerate(problem.phases):
        t = ends[i] + (ends[i + 1] - ends[i]) * fractions
        x, u = guess.sample(i, fractions, p)[0], guess.sample(i, fractions[:-1], p)[1]
        x = np.where(np.isnan(x), first + (last - first) * ((t - ends[0]) / (ends[-1] - ends[0]))[:, None], x)
        u = np.where(np.isnan(u), neutral(*phase.control_box.at(p)), u)
        x, u = np.clip(x, *phase.state_box.at(p)), np.clip(u, *phase.control_box.at(p))
        arcs.append(Arc(t, x, np.concatenate([u, u[-1:]])))
    return Trajectory(tuple(arcs), w, "discrete" if problem.discrete else "euler")


def _ends(problem: Problem, p: Array) -> tuple[Array, Array]:
    initial, final = problem.initial.at(p), problem.final.at(p)
    first = np.where(final[0] == final[1], np.clip(final[0], *initial), neutral(*initial))
    return first, np.clip(first, *final)


def undefined_rows(problem: Problem, trajectory: Trajectory, p: Array) -> list[Array]:
    """For each phase, a mask of the rows at which the model or one of its slopes is not a number."""
    masks: list[Any] = []
    for phase, arc in enumerate(trajectory.arcs):
        results = linearised(problem, phase)[0](arc.t[:, None], arc.x, arc.u, trajectory.w, p)
        masks.append(~np.isfinite(np.hstack(results)).all(axis=1))
    return masks


def perturbed(problem: Problem, start: Trajectory, p: Array, shift: Scales, bend: bool = False) -> Trajectory:
    """A start moved by some amounts, or the other way where a bound is near. `bend` keeps the ends."""

    def moved(values: Array, amount: Array, lower: Array, upper: Array) -> Array:
        blocked = (values + amount <= lower) | (values + amount >= upper)
        return np.clip(np.where(blocked, values - amount, values + amount), *_inner(values, lower, upper))

    arcs = []
    for phase, arc in zip(problem.phases, start.arcs, strict=True):
        shape = np.sin(np.pi * _progress(start, arc))[:, None] if bend else 1.0
        x = moved(arc.x, shape * shift.x, *phase.state_box.at(p))
        arcs.append(replace(arc, x=x, u=moved(arc.u, shift.u, *phase.control_box.at(p))))
    return replace(start, arcs=tuple(arcs), w=moved(start.w, shift.w, *problem.static_box.at(p)))


def asymmetric(problem: Problem, start: Trajectory, scales: Scales, p: Array, amount: float) -> Trajectory:
    """The start, off its symmetries. At those the linearised dynamics may not steer at all, and with a
    constant control the length of a curve has the same slopes as its end."""
    x, u = (size * np.cos(1 + 2 * np.arange(len(size))) for size in (scales.x, scales.u))
    bent, arcs = perturbed(problem, start, p, Scales(amount * x, amount * u, 0 * scales.w), bend=True), []
    for phase, arc in zip(problem.phases, bent.arcs, strict=True):
        wave = 0.1 * u * np.cos(np.pi * _progress(start, arc))[:, None]
        arcs.append(replace(arc, u=np.clip(arc.u + wave, *_inner(arc.u, *phase.control_box.at(p)))))
    return replace(bent, arcs=tuple(arcs))


def _progress(start: Trajectory, arc: Arc) -> Array:
    return (arc.t - start.arcs[0].t[0]) / (start.arcs[-1].t[-1] - start.arcs[0].t[0])


def _inner(values: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    return 0.9 * lower + 0.1 * values, 0.9 * upper + 0.1 * values


def defined(problem: Problem, start: Trajectory, scales: Scales, p: Array) -> Trajectory:
    """The start itself, or one near it at which the model has values and slopes (sqrt(0) has no slope)."""

    def faults(trajectory: Trajectory) -> int:
        return sum(int(mask[1:-1].sum()) for mask in undefined_rows(problem, trajectory, p))

    best, fewest, random = start, faults(start), np.random.default_rng(0)
    for attempt, amount in enumerate(np.repeat([0.01, 0.1, 0.5, 2.0], 6)):
        if not fewest:
            break
        sizes = scales.x, scales.u, scales.w * (start.w == 0)
        signs = [random.choice([-1.0, 1.0], len(s)) if attempt % 6 > 1 else (-1.0) ** attempt for s in sizes]
        shift = (
            amount * sign * size * random.uniform(0.5, 1, len(size))
            for sign, size in zip(signs, sizes, strict=True)
        )
        trial = perturbed(problem, start, p, Scales(*shift))
        if (count := faults(trial)) < fewest:
            best, fewest = trial, count
    return best


def steered(
    problem: Problem, start: Trajectory, scales: Scales, p: Array, aims: Array | bool = True
) -> Trajectory:
    """The start with controls that keep the path constraints, and follow the states that are `aims`.

    Each row takes a few damped Gauss-Newton steps of its own, so a thrust comes to point against gravity.
    """
    nx, nu, arcs = problem.nx, problem.nu, []
    if not 0 < nu * (nx + nu) <= _MOST_ENTRIES:
        return start
    for index, (phase, arc) in enumerate(zip(problem.phases, start.arcs, strict=True)):
        function, (rows, columns) = linearised(problem, index)
        own, equality = (columns >= nx) & (columns < nx + nu), stack(phase.path)[1]
        wanted, u = np.gradient(arc.x, arc.t, axis=0), arc.u
        for count in range(_STEERING_STEPS):
            missed, entries, _ = function(arc.t[:, None], arc.x, u, start.w, p)
            slopes = np.zeros((*missed.shape, nu))
            slopes[:, rows[own], columns[own] - nx] = entries[:, own]
            slopes, missed = np.nan_to_num(slopes * scales.u, posinf=0.0, neginf=0.0), missed.copy()
            missed[:, :nx] -= wanted
            weights = 1 / np.maximum(np.linalg.norm(slopes, axis=2), 1e-100)
            weights[:, :nx] = weights[:, :nx].min(axis=0) * aims
            weights[:, nx:] *= 10 * (equality | (missed[:, nx:] > 0)) * (count >= _STEERING_STEPS // 3)
            weights *= slopes.any(axis=2) & np.isfinite(missed)
            slopes, missed = weights[..., None] * slopes, weights * np.nan_to_num(missed)
            normal = slopes.transpose(0, 2, 1)
            change = np.linalg.solve(normal @ slopes + 0.3 * np.eye(nu), normal @ missed[..., None])[..., 0]
            change /= np.maximum(1.0, 2 * np.abs(change).max(axis=1, keepdims=True))
            u = np.clip(u - change * scales.u, *_inner(u, *phase.control_box.at(p)))
        arcs.append(replace(arc, u=u))
    return replace(start, arcs=tuple(arcs))


def rollout(
    problem: Problem, start: Trajectory, scales: Scales, p: Array, held: Array | None = None
) -> Trajectory:
    """The states that the start's controls give. They hold their last value once they run away.

    The `held` states keep the start's values, and the others follow them.
    """
    boxes, rows = [phase.state_box.at(p) for phase in problem.phases], [iter(arc.x[1:]) for arc in start.arcs]

    def guard(phase: int, state: Array) -> Array | None:
        state = state if held is None else np.where(held, next(rows[phase]), state)
        return np.clip(state, *boxes[phase]) if (np.abs(state) < 100 * scales.x).all() else None

    times, controls = [arc.t for arc in start.arcs], [arc.u[:-1] for arc in start.arcs]
    scheme = "discrete" if problem.discrete else "rk4"
    path = roll_out(problem, times, start.arcs[0].x[0], controls, start.w, p, scheme, guard=guard)
    pairs = zip(start.arcs, path.arcs, strict=True)
    arcs = (
        replace(old, x=np.where(False if held is None else held, old.x, np.nan_to_num(new.x)))
        for old, new in pairs
    )
    return consistent(problem, replace(start, arcs=tuple(arcs)), p)


def resampled(start: Trajectory, steps: int) -> Trajectory:
    """The start on equal intervals, with constant controls."""
    arcs = []
    for phase, arc in enumerate(start.arcs):
        t = np.linspace(arc.t[0], arc.t[-1], steps + 1)
        arcs.append(Arc(t, *start.sample(phase, t)))
    return Trajectory(tuple(arcs), start.w, "euler")


def durations(problem: Problem) -> Array:
    """A mask of the static unknowns that set a phase's length."""
    return symbols_used(ca.vertcat(*(phase.duration for phase in problem.phases)), problem.w)


def _retimed(problem: Problem, before: Trajectory, after: Trajectory, p: Array) -> Trajectory:
    """`after`, with its times following its own static unknowns instead of those of `before`."""
    if not problem.free_time:
        return after
    old, new = problem.phase_times(before.w, p), problem.phase_times(after.w, p)
    return replace(after, arcs=tuple(replace(arc, t=np.interp(arc.t, old, new)) for arc in after.arcs))


def stretched(problem: Problem, start: Trajectory, p: Array, factor: float) -> Trajectory:
    """The start with each free duration multiplied by a factor, as far as its bounds allow."""
    w = np.clip(np.where(durations(problem), factor, 1.0) * start.w, *problem.static_box.at(p))
    return _retimed(problem, start, replace(start, w=w), p)


def other_guesses(
    problem: Problem, start: Trajectory, scales: Scales, p: Array, seed: int = 0
) -> Iterator[Trajectory]:
    """Further starts, without end: a rollout, then in turn bent lines and rollouts of random controls."""
    yield rollout(problem, start, scales, p)
    random = np.random.default_rng(seed)
    while True:
        for rolled in (False, True):
            x, u, w = (size * random.uniform(-0.7, 0.7, len(size)) for size in (scales.x, scales.u, scales.w))
            trial = perturbed(problem, start, p, Scales(x, u, w), bend=True)
            trial = _retimed(problem, start, trial, p)
            yield rollout(problem, trial, scales, p) if rolled else trial
