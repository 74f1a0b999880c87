"""Running a control, open loop or closed, on a model's own equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.build import compiled
from ocdsl.compiler.problem import Box, Problem
from ocdsl.compiler.sx import column, symbols_used
from ocdsl.errors import ModelError, unknown
from ocdsl.limits import MAX_STEPS
from ocdsl.numerics.discretization.rollout import after_jump
from ocdsl.numerics.discretization.schemes import lagrange_basis
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.results.record import Names, Record
from ocdsl.results.verification.audit import at_points
from ocdsl.results.verification.replay import Diverged, plant
from ocdsl.results.verification.violations import Miss, Tolerance, boundary_limits, path_limits, worst
from ocdsl.running.requests import parameter_values, positive, whole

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
    """

    success: bool
    message: str
    cost: float
    violation: float
    constraint: str | None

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
    inherited = origin.p if origin and origin.problem is problem else None
    p = parameter_values(problem, parameters, inherited)
    w, start = _statics(problem, planned, duration, p), _start(problem, planned, initial, p)
    times = _times(problem, planned, open_loop, getattr(control, "dt", None), w, p, steps, duration)
    zero = np.zeros(problem.nx)
    on_state = _per_state(problem, noise, "noise", zero)
    on_sensor = _per_state(problem, measurement_noise, "measurement_noise", zero)
    if min(on_state.min(), on_sensor.min()) < 0:
        raise ModelError("Noise is a standard deviation, so it cannot be negative.")
    # Two streams, so that one seed gives the same disturbances with and without measurement noise.
    process, sensor = np.random.default_rng(seed).spawn(2)
    if hasattr(control, "reset"):
        control.reset()

    def law(phase: int, t: float, later: float, x: Array) -> tuple[Array, Array]:
        if open_loop and planned:
            return _planned(planned, phase, t, later)
        return np.array([t, later]), _asked(
            problem, control, x + on_sensor * sensor.standard_normal(problem.nx), t
        )

    def disturbance(h: float) -> Array:
        return on_state * math.sqrt(h) * process.standard_normal(problem.nx)  # type: ignore[no-any-return]

    return _run(problem, law, disturbance, times, start, w, p)


def _statics(problem: Problem, planned: Trajectory | None, duration: float | None, p: Array) -> Array:
    """The plan's static unknowns, or their guesses. One that cannot move the plant, a slack say, rests."""
    w = planned.w.copy() if planned and len(planned.w) == problem.nw else Guess(problem).w
    if duration is not None and "horizon" in problem.statics:
        w[problem.statics["horizon"].slice] = positive("duration", duration)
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
    own = sum(each.variable.size for each in problem.model._of("state"))
    start[own:] = np.where(np.isnan(start), np.clip(0.0, lower, upper), start)[own:]
    if isinstance(initial, list | tuple | np.ndarray) and np.asarray(initial, dtype=object).shape == (own,):
        initial = [*initial, *start[own:]]
    start = _per_state(problem, initial, "initial", start)
    if np.isnan(start).any():
        raise ModelError(
            f"The state {problem.states.labels[np.isnan(start).argmax()]!r} has no start. Give initial=."
        )
    return start


def _per_state(problem: Problem, given: Any, what: str, default: Array) -> Array:
    values = default.copy()
    entries = {} if given is None else given if isinstance(given, Mapping) else {None: given}
    for key, entry in entries.items():
        name = getattr(key, "name", key)
        if name is not None and name not in problem.states:
            raise unknown("state", name, problem.states.by_name)
        try:
            numbers = np.asarray(entry, dtype=float)
            values[slice(None) if name is None else problem.states[name].slice] = numbers
        except (TypeError, ValueError):
            numbers = np.array(math.nan)
        if not np.isfinite(numbers).all():
            raise ModelError(
                f"`{what}` needs finite numbers for ({', '.join(problem.states.labels[:12])}): {given!r}."
            )
    return values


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
        ends[-1] = positive("duration", duration)
    elif dt is not None and steps is not None:
        ends[-1] = steps * dt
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


def _asked(problem: Problem, control: Callable[..., Any], x: Array, t: float) -> Array:
    answer, free = control(x, t), problem.nu - problem.nz
    try:
        u = np.ravel(np.asarray(answer, dtype=float))
    except (TypeError, ValueError):
        u = None
    if u is None or answer is None or len(u) not in (free, problem.nu):
        raise ModelError(
            f"The control must return ({', '.join(problem.controls.labels[:free])}), not {answer!r}."
        )
    return np.tile(np.concatenate([u, np.full(problem.nu - len(u), np.nan)]), (2, 1))


def _run(
    problem: Problem,
    law: Callable[[int, float, float, Array], tuple[Array, Array]],
    disturbance: Callable[[float], Array],
    times: list[Array],
    start: Array,
    w: Array,
    p: Array,
) -> Simulation:
    nx, free = problem.nx, problem.nu - problem.nz
    y, peaks = np.concatenate([start, np.zeros(problem.nq)]), np.full(problem.ns, -np.inf)
    z = np.nan_to_num(Guess(problem).sample(0, np.zeros(1), p)[1][0, free:], nan=1.0)
    parts = max(1, min(_SAMPLES, 2_000_000 // (nx + problem.nu)) // sum(map(len, times)))
    arcs: list[Arc] = []
    misses: list[Miss] = []
    stopped = None
    for phase, t in enumerate(times):
        equations, states, dense = plant(problem, phase), [y[:nx].copy()], []
        for now, later in zip(t, t[1:], strict=False):
            nodes, u = law(phase, float(now), float(later), y[:nx].copy())
            u[:, free:] = np.where(np.isnan(u[:, free:]), z, u[:, free:])
            if not np.isfinite(u).all():
                stopped = f"The control is not a finite number at t = {now:.6g}, in the state {y[:nx][:12]}."
                break
            step = Arc(nodes, np.zeros((len(nodes), nx)), u, np.array([0, len(nodes) - 1]))
            try:
                ((_, samples),) = equations.run(step, 0, y, np.full(len(y), 1e-3), w, p, parts)
            except Diverged:
                stopped = f"The state overflows or becomes NaN after t = {now:.6g}."
                break
            y[:nx] += disturbance(later - now)
            z = samples[0, -1, 1 + nx + free :]
            states.append(y[:nx].copy())
            dense.append(samples[0, :1] if problem.discrete else samples[0])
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


def _with_any_start(problem: Problem) -> Problem:
    anywhere = ca.SX(ca.DM(np.full(problem.nx, np.inf)))
    return replace(problem, initial=Box(-anywhere, anywhere, problem.p), folded=(), _cache={})
