"""What the physics says about the values that nobody guessed: durations, free starts and algebraic
variables."""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import find
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import column, rows_depending, symbols_used
from ocdsl.numerics.discretization.schemes import rates
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.rows import RowFunction

from .scaling import FAR, linearised

_DURATIONS = np.logspace(-9, 12, 64)  # from nanoseconds to the age of a glacier, in steps of about 2
_SAMPLES = 12  # of the rates, along the line between the ends
_CHAIN = 4  # integrators between a control and a state with a target
_NEWTON_STEPS = 40  # on a square, each step halves a start that is far too large
_HARMONICS = 3.0  # of a sine, that products and quotients of it bring in, as on an eccentric orbit
_MOST_STATES = 40  # for dense eigenvalues
_LENGTHS = 0.25 ** np.arange(8)  # of a Newton step, tried all at once


def travel_time(problem: Problem, start: Trajectory, free: Array, p: Array) -> float | None:
    """How long the `free` statics, all durations, must be for each state to get from its start to its target.

    Rates are sampled along the start, with any controls. Each state swings about it as far as its own rate
    takes it in that time, like a speed between two rests. None if no state has a target.
    """
    nx, random = problem.nx, np.random.default_rng(0)
    distance = np.abs(start.arcs[-1].x[-1] - start.arcs[0].x[0])
    if not distance.any():
        return None
    w = np.where(free, _DURATIONS[:, None], start.w)
    spans = np.diff([problem.phase_times(row, p) for row in w], axis=1)
    reach, noise = np.zeros((len(w), nx)), random.uniform(-0.5, 0.5, (_SAMPLES, nx))
    widest = np.where(distance > 0, distance / 2, np.inf)
    for _ in range(_CHAIN):
        swing, reach = np.minimum(reach, widest)[:, None] * noise, np.zeros_like(reach)
        for i, (phase, arc) in enumerate(zip(problem.phases, start.arcs, strict=True)):
            rows = np.linspace(0, len(arc.t) - 1, _SAMPLES).astype(int)
            lower, upper = phase.control_box.at(p)
            width = np.where(upper - lower < FAR, upper - lower, np.maximum(1.0, np.abs(arc.u).max(axis=0)))
            u = np.clip(
                arc.u[rows] + width * random.choice([-0.5, 0.5], (_SAMPLES, problem.nu)), lower, upper
            )
            x = np.clip(arc.x[rows] + swing, *phase.state_box.at(p)).reshape(-1, nx)
            function = problem.cached(("rate rows", i, 0), lambda: RowFunction(rates(problem, i)))  # noqa: B023
            t, u = np.tile(arc.t[rows, None], (len(w), 1)), np.tile(u, (len(w), 1))
            speeds = np.abs(function(t, x, u, np.repeat(w, _SAMPLES, axis=0), p)[0])
            speeds = np.where(np.isfinite(speeds), speeds, 0.0).reshape(len(w), _SAMPLES, nx)
            reach += spans[:, i, None] * np.sort(speeds, axis=1)[:, 2 * _SAMPLES // 3]
    arrives = (reach >= distance)[:, (distance > 0) & (reach >= distance).any(axis=0)]
    return float(_DURATIONS[arrives.argmax(axis=0).max()]) if arrives.size else None


def settled_start(problem: Problem, values: Array, free: Array, p: Array, always: bool) -> Array:
    """The first state and the statics (one vector), with the `free` ones fitted to their own constraints.

    Inequalities count as equations. That puts a time in the middle of its window, and a speed at what the
    given energy allows. It is done only if one of them is violated, or `always`.
    """

    def build() -> tuple[ca.Function, Array, Array]:
        residual, equality, _ = stack(problem.constraints)
        own = ca.vertcat(problem.points[0].x, problem.w)
        others = ca.vertcat(*(a.x for a in problem.points[1:]), problem.point_controls, problem.q, problem.s)
        rows = np.flatnonzero(~rows_depending(residual, others))
        residual = ca.densify(residual[rows.tolist(), :])
        function = ca.Function("start", [own, problem.p], [residual, ca.densify(ca.jacobian(residual, own))])
        return function, equality[rows], symbols_used(residual, own)

    function, equality, used = problem.cached("start constraints", build)
    free, residual = free & used, function(values, p)[0].full().ravel()
    if not (free.any() and (always or (np.where(equality, np.abs(residual), residual) > 0).any())):
        return values
    lower, upper = np.hstack([problem.initial.at(p), problem.static_box.at(p)])
    fitted = np.clip(np.where(free & (values == 0), 1.0, values), lower, upper)
    for _ in range(_NEWTON_STEPS):
        residual, slopes = (result.full() for result in function(fitted, p))
        if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
            return values
        fitted[free] -= np.linalg.lstsq(slopes[:, free], residual.ravel())[0]
        fitted = np.clip(fitted, lower, upper)
    return np.where(free & (fitted == lower), values, fitted)  # an inequality never asks for a zero duration


def consistent(problem: Problem, start: Trajectory, p: Array) -> Trajectory:
    """The start with algebraic variables that solve their equations, row by row, as far as bounds allow."""
    if not problem.nz:
        return start
    nz, arcs = problem.nz, []
    for index, (phase, arc) in enumerate(zip(problem.phases, start.arcs, strict=True)):
        function, u = algebraic_equations(problem, index), arc.u.copy()
        lower, upper = (bound[-nz:] for bound in phase.control_box.at(p))
        t, x = np.tile(arc.t[:, None], (len(_LENGTHS), 1)), np.tile(arc.x, (len(_LENGTHS), 1))
        for _ in range(_NEWTON_STEPS):
            residual, slopes = (
                np.nan_to_num(a, posinf=0, neginf=0) for a in function(arc.t[:, None], arc.x, u, start.w, p)
            )
            inverse = np.linalg.pinv(slopes.reshape(len(u), -1, nz))
            step = np.einsum("kij,kj->ki", inverse, residual)
            if (np.abs(step) <= 1e-8 * np.abs(u[:, -nz:])).all():
                break
            trials = np.tile(u, (len(_LENGTHS), 1, 1))
            trials[..., -nz:] = np.clip(u[:, -nz:] - _LENGTHS[:, None, None] * step, lower, upper)
            after = function(t, x, trials.reshape(len(t), -1), start.w, p)[0].reshape(*trials.shape[:2], -1)
            # Deuflhard's test, the length of the next step, does not depend on the equations' units.
            left = np.nan_to_num(np.abs(np.einsum("kij,lkj->lki", inverse, after)).sum(axis=2), nan=np.inf)
            better = left.min(axis=0) < np.abs(step).sum(axis=1)
            if not better.any():
                break
            u[better] = trials[left.argmin(axis=0), np.arange(len(u))][better]
        arcs.append(replace(arc, u=u))
    return replace(start, arcs=tuple(arcs))


def algebraic_equations(problem: Problem, phase: int) -> RowFunction:
    """(t, x, u, w, p) -> the residuals of a DAE, and their Jacobian in the algebraic variables, by rows."""

    def build() -> RowFunction:
        residual = stack([c for c in problem.phases[phase].path if c.algebraic])[0]
        slopes = ca.jacobian(residual, problem.u[problem.nu - problem.nz :])
        return RowFunction(problem.stage_function(residual, ca.vec(slopes.T)))

    return problem.cached(("algebraic equations", phase), build)


def fastest_modes(problem: Problem, start: Trajectory, p: Array) -> tuple[float, float]:
    """How far the dynamics run in a phase: the radians of a lasting oscillation, and time constants of any
    kind.

    They are eigenvalues of the linearised dynamics, or rates of the argument of a sine, like an orbit's
    longitude.
    """
    nx, found = problem.nx, np.zeros(2)
    for index, arc in enumerate(() if problem.discrete else start.arcs):
        at = np.linspace(0, len(arc.t) - 1, 7).astype(int)
        arguments = arc.t[at, None], arc.x[at], arc.u[at], start.w, p
        function, (rows, columns) = linearised(problem, index)
        fastest = np.zeros((2, len(at)))
        if turning := problem.cached(("turning", index), lambda: _turning(problem, index)):  # noqa: B023
            fastest[:] = _HARMONICS * np.abs(turning(*arguments)[0]).max(axis=1)
        if nx <= _MOST_STATES:
            matrices, own = np.zeros((len(at), nx, nx)), (rows < nx) & (columns < nx)
            matrices[:, rows[own], columns[own]] = np.nan_to_num(
                function(*arguments)[1][:, own], posinf=0, neginf=0
            )
            modes = np.linalg.eigvals(matrices)
            lasting = np.abs(modes.imag) > 10 * np.abs(modes.real)
            fastest = np.fmax(fastest, np.abs([modes.imag * lasting, modes]).max(axis=2))
        found = np.fmax(found, np.sort(fastest)[:, len(at) // 2] * (arc.t[-1] - arc.t[0]))
    return float(found[0]), float(found[1])


def _turning(problem: Problem, phase: int) -> RowFunction | None:
    rate = ca.densify(problem.phases[phase].dynamics)
    angles = column(wave.dep(0) for wave in find(rate, frozenset({ca.OP_SIN, ca.OP_COS}), problem.x))
    return RowFunction(problem.stage_function(ca.jtimes(angles, problem.x, rate))) if angles.numel() else None
