"""Running a control, open loop or closed, on a model's own equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import tee
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.build import build, compiled, rebound
from ocdsl.compiler.problem import Box, Layout, Problem
from ocdsl.compiler.sx import column, symbols_used
from ocdsl.errors import ModelError
from ocdsl.language.expr import as_expr
from ocdsl.limits import MAX_STEPS
from ocdsl.numerics.discretization.rollout import after_jump
from ocdsl.numerics.discretization.schemes import lagrange_basis
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.results.record import Names, Record
from ocdsl.results.verification.audit import at_points
from ocdsl.results.verification.replay import Diverged, Plant, plant
from ocdsl.results.verification.violations import Miss, Tolerance, boundary_limits, path_limits, worst
from ocdsl.running.requests import parameter_values, positive, whole

from .controller import Controller
from .delay_line import DEGREE, DelayLine
from .entries import by_entry
from .laws import ControllerLaw, Law, PolicyLaw, declared_states

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

DEFAULT_STEPS = 1000  # so that holding a control for a step costs about 0.1%
_SAMPLES = 4000  # instants of a run at which the constraints are checked
_EXACT = Tolerance(math.inf, 0.0)


class Simulation(Record):
    """What `simulate` returns. Index and plot it like a solution.

    Attributes
    ----------
    success, message
        Whether it ran to the end, and if not, why it stopped.
    cost
        The model's cost along the run, in the user's sign; NaN if it stopped early.
    violation, constraint
        The worst violation of any constraint but the start, and which one.
    step_seconds
        How long the control took to answer at each step; empty for an open loop.
    """

    success: bool
    message: str
    cost: float
    violation: float
    constraint: str | None
    step_seconds: Array = np.zeros(0)

    def __repr__(self) -> str:
        return f"<Simulation of {self.names.model!r}: cost {self.cost:.8g}. {self.message}>"


def simulate(
    model: DeclaredModel,
    control: Any,
    initial: Any = None,
    parameters: Mapping[Any, Any] | None = None,
    noise: Any = None,
    seed: int | None = 0,
    *,
    measurement_noise: Any = None,
    steps: int | None = None,
    duration: float | None = None,
) -> Simulation:
    """Run a control on a model. It is clipped to its bounds, as an actuator would clip it.

    Parameters
    ----------
    control
        A solution (its open-loop control), a policy, a controller, or any ``f(x, t)``. A function is
        sampled at the start of each step, and held.
    initial
        The states in declared order, or a dict of some by name. By default, the model's own start.
    parameters
        The plant's parameters, where they differ from the declared ones or from the solution's.
    noise, measurement_noise
        Standard deviations: one number, one for each state, or a dict by name. A step of length h adds
        ``noise * sqrt(h)`` times a normal draw to the state. Measurement noise affects only what a
        function sees.
    steps, duration
        By default, those of the solution or the controller, or else 1,000 steps over the horizon.

    Examples
    --------
    >>> import ocdsl as oc
    >>> run = oc.simulate(oc.models.load("double_integrator"), lambda x, t: -2.0)
    >>> round(float(run["v"][-1]), 9)
    -1.0
    """
    problem = compiled(model)
    open_loop = isinstance(control, Record)
    if not (open_loop or callable(control)):
        raise ModelError(f"`control` must be a solution, a policy, a controller or f(x, t), not {control!r}.")
    origin = control if open_loop else getattr(control, "__self__", None)
    origin = origin if isinstance(origin, Record) else None
    if origin and (origin.names.controls.size, origin.names.states.size) != (problem.nu, problem.nx):
        raise ModelError(
            f"The control is for {origin.names.model!r}, whose states or controls differ from this model's."
        )
    planned = origin._path if open_loop and origin else origin.trajectory if origin else None
    inherited = None
    if (
        origin
        and origin.problem
        and origin.problem.model.t is problem.model.t
        and origin.names.layouts == Names.of(problem).layouts
    ):
        problem, inherited = rebound(problem, origin.problem.data), origin.p
    problem = rebound(problem, parameters)
    p = parameter_values(problem, parameters, inherited)
    problem = _with_history(problem, _start(problem, planned, initial, p))
    w, start = _statics(problem, planned, duration, p), _start(problem, planned, initial, p)
    times = _times(problem, planned, open_loop, getattr(control, "dt", None), w, p, steps, duration)
    # Two streams, so that one seed gives the same disturbances with and without measurement noise.
    process, sensor = np.random.default_rng(seed).spawn(2)
    push = _noise(problem, noise, "noise", process)
    error = _noise(problem, measurement_noise, "measurement_noise", sensor)
    if open_loop and planned:
        return _run(
            problem, lambda phase, t, later, x: _planned(planned, phase, t, later), push, times, start, w, p
        )
    if hasattr(control, "reset"):
        control.reset()
    late = (
        origin is not None
        and problem.discrete
        and any(f"{b.name}.next" in problem.controls for b in problem.states)
    )
    kind = ControllerLaw if isinstance(control, Controller) else PolicyLaw if late else Law
    return _closed_loop(kind(problem, control, lambda x: x + error(), w, p), push, times, start)


def _noise(problem: Problem, given: Any, what: str, random: np.random.Generator) -> Callable[[], Array]:
    """The draws. One number is for the user's states alone, not for those that the compiler adds."""
    own = declared_states(problem)
    deviations = np.nan_to_num(_per_state(problem, given, what))
    if deviations.min() < 0:
        raise ModelError("Noise is a standard deviation, so it cannot be negative.")
    drawn = problem.nx if deviations[own:].any() else own
    return lambda: deviations * np.concatenate([random.standard_normal(drawn), np.zeros(problem.nx - drawn)])


def _closed_loop(law: Law, push: Callable[[], Array], times: list[Array], start: Array) -> Simulation:
    problem, w, p = law.problem, law.w, law.p
    pushes, again = tee(iter(lambda: [push()], None))

    def sampled(phase: int, t: float, later: float, x: Array) -> tuple[Array, Array]:
        return np.array([t, later]), np.tile(law(t, later, x), (2, 1))

    result = _run(law.plant, sampled, lambda: next(pushes)[0], times, start, w, p)
    if result.success and result.trajectory and problem.discrete and law.sets.any():
        # Only now is each stage's u.next known, so the cost and the constraints need a second run.
        (arc,) = result.trajectory.arcs
        arc.u[:-1, law.rates[law.sets]] = arc.x[1:, law.held[law.sets]]
        result = _run(
            problem,
            lambda _, t, later, x: (np.array([t, later]), arc.u[[round(t - arc.t[0])] * 2]),
            lambda: next(again)[0],
            times,
            arc.x[0],
            w,
            p,
        )
    result.problem, result.step_seconds = problem, np.array(law.seconds)
    return result


def _statics(problem: Problem, planned: Trajectory | None, duration: float | None, p: Array) -> Array:
    """The plan's static unknowns, or their guesses. One that cannot move the plant, a slack say, rests."""
    w = planned.w.copy() if planned and len(planned.w) == problem.nw else Guess(problem).w
    if duration is not None and "horizon" in problem.statics:
        w[problem.statics["horizon"].slice] = problem.model._start + positive("duration", duration)  # type: ignore[operator]
    motion = [
        e for phase in problem.phases for e in (phase.duration, phase.dynamics, phase.jump) if e is not None
    ]
    motion += [c.residual for phase in problem.phases for c in phase.path if c.algebraic]
    idle = np.isnan(w) & ~symbols_used(column(motion), problem.w)
    w = np.where(idle, np.clip(0.0, *problem.static_box.at(p)), w)
    if np.isnan(w).any():
        name = problem.statics.labels[int(np.argmax(np.isnan(w)))]
        raise ModelError(
            f"The static unknown {name!r} has no value. Simulate a solution, or declare its guess=."
        )
    return w


def _start(problem: Problem, planned: Trajectory | None, initial: Any, p: Array) -> Array:
    """A control whose rate is used is a state too. If nothing says where it starts, it starts at rest."""
    lower, upper = problem.initial.at(p)
    start = np.where(lower == upper, lower, planned.arcs[0].x[0] if planned else np.nan)
    own = declared_states(problem)
    start[own:] = np.where(np.isnan(start), np.clip(0.0, lower, upper), start)[own:]
    given = _per_state(problem, initial, "initial")
    start = np.where(np.isnan(given), start, given)
    if np.isnan(start).any():
        raise ModelError(
            f"The state {problem.states.labels[np.isnan(start).argmax()]!r} has no start. Give initial=."
        )
    return start


def _per_state(problem: Problem, given: Any, what: str) -> Array:
    """As `by_entry`, but the states that the compiler adds may be left out."""
    own, whole_state = declared_states(problem), problem.states
    if not isinstance(given, Mapping) and np.asarray(given, dtype=object).size != problem.nx:
        declared = Layout(tuple(block for block in whole_state if block.start < own))
        return np.concatenate([by_entry(declared, given, what), np.full(problem.nx - own, np.nan)])
    return by_entry(whole_state, given, what)


def _times(
    problem: Problem,
    planned: Trajectory | None,
    open_loop: bool,
    dt: float | None,
    w: Array,
    p: Array,
    steps: int | None,
    duration: float | None,
) -> list[Array]:
    """The instants of each phase at which the control is sampled."""
    ends = problem.phase_times(w, p)
    if planned and steps is None and duration is None:
        return [arc.t if open_loop else arc.t[arc.edge_rows] for arc in planned.arcs]
    steps = None if steps is None else whole("steps", steps, 1, MAX_STEPS)
    dt = 1.0 if problem.discrete else dt
    if duration is not None:
        ends[-1] = ends[0] + positive("duration", duration)  # type: ignore[operator]
    elif dt is not None and steps is not None:
        ends[-1] = ends[0] + steps * dt
    elif problem.infinite:
        ends[-1] = planned.arcs[-1].t[-1] if planned else 10 / problem.discount_rate(p)
    if not np.all(np.diff(ends) > 0):
        raise ModelError("`duration` must reach into the last phase.")
    if planned and dt is None and steps is None:
        dt = float(np.diff(planned.arcs[0].t).mean())
    if problem.discrete:
        ends[-1], steps = math.ceil(ends[-1]), None
    counts = [steps or (max(1, round(span / dt)) if dt else DEFAULT_STEPS) for span in np.diff(ends)]
    return [
        np.linspace(a, b, whole("steps", n, 1, MAX_STEPS) + 1)
        for a, b, n in zip(ends, ends[1:], counts, strict=False)
    ]


def _planned(trajectory: Trajectory, phase: int, t: float, later: float) -> tuple[Array, Array]:
    """The open-loop control on one step, as the values of its polynomial at some times."""
    arc, edges = trajectory.arcs[phase], trajectory.arcs[phase].edge_rows
    k = int(np.clip(np.searchsorted(arc.t[edges], (t + later) / 2) - 1, 0, len(edges) - 2))
    if not trajectory.collocated or t >= arc.t[-1]:
        return np.array([t, later]), arc.u[[-1, -1] if t >= arc.t[-1] else [edges[k]] * 2]
    rows = slice(edges[k] + (trajectory.scheme == "radau"), edges[k + 1] + 1)
    nodes = np.linspace(t, later, edges[k + 1] - edges[k] + 1)
    return nodes, lagrange_basis(arc.t[rows], np.clip(nodes, *arc.t[edges[k : k + 2]])) @ arc.u[rows]


def _run(
    problem: Problem,
    law: Callable[[int, float, float, Array], tuple[Array, Array]],
    push: Callable[[], Array],
    times: list[Array],
    start: Array,
    w: Array,
    p: Array,
) -> Simulation:
    nx, free = problem.nx, problem.nu - problem.nz
    y, peaks = np.concatenate([start, np.zeros(problem.nq)]), np.full(problem.ns, -np.inf)
    z = np.nan_to_num(Guess(problem).sample(0, np.zeros(1), p)[1][0, free:], nan=1.0)
    parts = max(1, min(_SAMPLES, 2_000_000 // (nx + problem.nu)) // sum(map(len, times)))
    line = DelayLine(problem, np.concatenate(times), w, p) if problem.delays else None
    arcs: list[Arc] = []
    misses: list[Miss] = []
    stopped = None
    for phase, t in enumerate(times):
        equations, states, dense = plant(problem, phase), [y[:nx].copy()], []
        for now, later in zip(t, t[1:], strict=False):
            nodes, u = law(phase, float(now), float(later), y[:nx])
            states[-1] = y[:nx].copy()  # the law may have set a control that is a state
            u[:, free:] = np.where(np.isnan(u[:, free:]), z, u[:, free:])
            if not np.isfinite(u).all():
                stopped = f"The control is not a finite number at t = {now:.6g}, in the state {y[:nx][:12]}."
                break
            try:
                samples = _advance(equations, line, nodes, u, y, w, p, parts)
            except Diverged:
                stopped = f"The state overflows or becomes NaN after t = {now:.6g}."
                break
            y[:nx] += math.sqrt(later - now) * push()
            z = samples[-1, 1 + nx + free :]
            states.append(y[:nx].copy())
            dense.append(samples[:1] if problem.discrete else samples)
        if dense:
            controls = np.array([*(rows[0, 1 + nx :] for rows in dense), dense[-1][-1, 1 + nx :]])
            arcs.append(arc := Arc(t[: len(states)], np.array(states), controls))
            rows = np.concatenate([*dense, [np.concatenate([arc.t[-1:], arc.x[-1], arc.u[-1]])]])
            sampled = rows[:, 0], rows[:, 1 : 1 + nx], rows[:, 1 + nx :]
            miss, heights = path_limits(problem, phase).measure(*sampled, w, p, _EXACT, len(rows) - 1)
            misses, peaks = [*misses, miss], np.maximum(peaks, heights)
        if stopped:
            break
        y[:nx] = after_jump(problem, phase, t[-1], y[:nx], arcs[-1].u[-1], w, p)

    trajectory = Trajectory(tuple(arcs), w, "discrete" if problem.discrete else "rk4") if arcs else None
    result = Simulation(Names.of(problem), trajectory, p, problem)
    result.success, result.message, result.cost = not stopped, stopped or "It ran to the end.", math.nan
    if trajectory and not stopped:
        t, x, u = at_points(problem, trajectory)
        limits = boundary_limits(problem.cached("any start", lambda: _with_any_start(problem)))
        cost, miss = limits.measure(t, x, u, y[nx:], peaks, trajectory, p, _EXACT)
        result.cost, misses = problem.sign * cost, [*misses, miss]
    result.violation, result.constraint = worst(misses).amount, worst(misses).where
    return result


def _advance(
    equations: Plant, line: DelayLine | None, nodes: Array, u: Array, y: Array, w: Array, p: Array, parts: int
) -> Array:
    """Move y = (x, q) over one step, and give rows (t, x, u) along it."""
    rows = []
    for times, controls in line.pieces(nodes, u) if line else [(nodes, u)]:
        step = Arc(
            times, np.zeros((len(times), equations.problem.nx)), controls, np.array([0, len(times) - 1])
        )
        ((_, (samples,)),) = equations.run(
            step, 0, y, np.full(len(y), 1e-3), w, p, 4 * DEGREE if line else parts
        )
        rows.append(samples)
        if line:
            line.record(samples)
    return np.concatenate(rows)


def _with_history(problem: Problem, start: Array) -> Problem:
    """A delayed state with no `history` was at its start before, and that may not be the declared one."""
    delayed = {each.of for each in problem.delays} | {each.of for each in problem.memories}
    model = problem.model._snapshot()
    if not (
        names := [
            name for name in delayed if name in problem.states and model._declarations[name].history is None
        ]
    ):
        return problem
    for block in map(problem.states.__getitem__, names):
        history = as_expr(start[block.slice].reshape(block.shape))
        model._declarations[block.name] = replace(model._declarations[block.name], history=history)
    return build(model, keep=problem.parameters.by_name)


def _with_any_start(problem: Problem) -> Problem:
    anywhere = ca.SX(ca.DM(np.full(problem.nx, np.inf)))
    return replace(problem, initial=Box(-anywhere, anywhere, problem.p), folded=(), _cache={})
