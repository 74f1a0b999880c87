"""Bounds for the first solve only, which keep its early, wild steps where the model makes sense."""

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem
from ocdsl.nlp.transcription.sampling import evaluate
from ocdsl.nlp.transcription.transcription import Transcription
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales, variable_bounds
from ocdsl.numerics.initialization.starting import durations

from .angles import angles

_STRETCH = 12.0  # a guessed duration is taken to be right within an order of magnitude
_FLOOR = 1e-9  # of its size: a divisor stays positive, yet no solution leans on that
_SAMPLES = 24  # of the rate at zero, for each state
_MOST_STATES = 40  # the sampling grows with the cube of the states


@dataclass(frozen=True, eq=False)
class TrustBounds:
    """Lower (row 0) and upper (row 1) limits on states, controls that are not algebraic, and statics."""

    x: Array
    u: Array
    w: Array

    def touches(self, trajectory: Trajectory) -> bool:
        rows = [(a.x, self.x) for a in trajectory.arcs] + [(trajectory.w[None], self.w)]
        rows += [(a.u[:, : self.u.shape[1]], self.u) for a in trajectory.arcs]
        return any(np.isclose(values[:, None], limits, rtol=1e-2, atol=0).any() for values, limits in rows)

    def bounds(self, nlp: Transcription, p: Array) -> tuple[Array, Array]:
        lower, upper = nlp.bounds(p)
        u = np.hstack([self.u, np.tile([[-np.inf], [np.inf]], nlp.problem.nu - self.u.shape[1])])
        statics = nlp.statics[: self.w.shape[1]]
        lower[statics], upper[statics] = np.clip(self.w, lower[statics], upper[statics])
        for section in nlp.sections:
            for index, limits in ((section.states, self.x), (section.controls, u[:, section.control_index])):
                lower[index], upper[index] = (np.clip(limit, lower[index], upper[index]) for limit in limits)
        return lower, upper


def trust_bounds(
    problem: Problem, start: Trajectory, scales: Scales, p: Array, keep_duration: bool = False
) -> TrustBounds | None:
    """Keep angles within a turn of their guess, free durations within a factor of theirs, and the states
    that cannot go negative from doing so.

    With `keep_duration`, no free duration may shrink.
    """
    factors = [1 if keep_duration else 1 / _STRETCH, _STRETCH]
    w = np.where(durations(problem), np.outer(factors, start.w), [[-np.inf], [np.inf]])
    x = np.tile([[-np.inf], [np.inf]], problem.nx)
    u = np.tile([[-np.inf], [np.inf]], problem.nu - problem.nz)
    guessed = np.concatenate([arc.u for arc in start.arcs])
    for j in angles(problem):
        u[:, j] = guessed[:, j].min() - 2 * np.pi, guessed[:, j].max() + 2 * np.pi
    if problem.nx <= _MOST_STATES and not problem.discrete and not structure(problem).linear_dynamics:
        lower, upper = (bound[: problem.nx + problem.nu] for bound in variable_bounds(problem, p))
        x[0] = np.where(_never_negative(problem, start, scales, p, lower, upper), -1e-3 * scales.x, -np.inf)
        positive = _undefined_below_zero(problem, start, p, lower < 0)
        floors = np.where(positive, _FLOOR * np.append(scales.x, scales.u), -np.inf)
        x[0] = np.maximum(x[0], floors[: problem.nx])
        u[0] = np.maximum(u[0], floors[problem.nx :][: len(u[0])])
    return TrustBounds(x, u, w) if any(np.isfinite(limits).any() for limits in (x, u, w)) else None


def _undefined_below_zero(problem: Problem, start: Trajectory, p: Array, unbounded: Array) -> Array:
    """The states and controls that start positive, and are divisors or stand under a root or a logarithm."""
    nx, count = problem.nx, problem.nx + problem.nu
    found, positive = np.zeros(count, dtype=bool), unbounded.copy()
    for phase, arc in enumerate(start.arcs):
        rows, middle = np.hstack([arc.x, arc.u]), len(arc.t) // 2
        positive &= (rows[1:-1] > 0).all(axis=0)
        if not positive.any():
            break
        samples = rows[middle] * (1 - np.array([0, 1, 2])[:, None, None] * np.eye(count))
        t = np.full((3, count), arc.t[middle])
        values = evaluate(problem, phase, t, samples[..., :nx], samples[..., nx:], np.append(start.w, p))
        finite = np.isfinite(values)
        found |= (finite[0] & ~(finite[1] & finite[2])).any(axis=1)
    return found & positive


def _never_negative(
    problem: Problem, start: Trajectory, scales: Scales, p: Array, lower: Array, upper: Array
) -> Array:
    """The states, such as concentrations, whose rate at zero is not negative while the others are not."""
    nx, random = problem.nx, np.random.default_rng(0)
    kept = (problem.initial.at(p)[0] >= 0) & (problem.final.at(p)[1] > 0)
    sizes = 3 * np.append(scales.x, scales.u) * random.uniform(-1, 1, (nx, _SAMPLES, len(lower))) ** 3
    while kept.any():
        samples = np.clip(
            np.where(np.append(kept, np.zeros(problem.nu, bool)), np.abs(sizes), sizes), lower, upper
        )
        samples[np.arange(nx), :, np.arange(nx)] = 0.0
        holds = kept.copy()
        for phase, arc in enumerate(start.arcs):
            t = np.broadcast_to(np.linspace(arc.t[0], arc.t[-1], _SAMPLES), (nx, _SAMPLES))
            rates = evaluate(problem, phase, t, samples[..., :nx], samples[..., nx:], np.append(start.w, p))
            holds &= ~(rates[np.arange(nx), :, np.arange(nx)] < 0).any(axis=1)
        if (holds == kept).all():
            break
        kept = holds
    return kept
