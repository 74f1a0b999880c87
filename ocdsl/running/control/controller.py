"""Model predictive control (MPC): solve from the measured state, apply the first control, and move on."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.compiler.build import compiled
from ocdsl.errors import Error, ModelError
from ocdsl.limits import MAX_STEPS
from ocdsl.monitor import Monitor
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.results.solution import Solution
from ocdsl.running.requests import parameter_values, positive, whole
from ocdsl.running.solve import Job, run

from .engine import Engine
from .entries import by_entry
from .forecasts import start_of
from .history import Past, declared_history, past_of
from .receding import Form, check_slides, receding
from .settings import Settings

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

DEFAULT_STEPS = 40  # the usual length of an MPC horizon
_MOST_ENGINES = 8  # forms of the problem that are kept compiled


@dataclass(slots=True)
class _Step:
    """What a step leaves for the next."""

    t: float
    clock: float
    """The time since the first step, which rises even if `t` does not."""
    engine: Engine
    p: Array
    controls: Array
    """All of the problem's."""
    age: float
    """Of the plan that they came from."""


class Controller:
    """A model predictive controller. Make one with ``m.controller(backend, **options)``.

    Parameters
    ----------
    iterations : int
        Real-time iterations: at most this many SQP steps a call, after a first call that converges.
    control_horizon : int or list of int
        The controls move in this many intervals, and are constant after them. A list gives the lengths of
        the blocks on which they are constant; the last block runs to the end.
    **options
        Those of `Model.solve`. `time_limit` applies to each step after the first.

    Attributes
    ----------
    backend
        The name of the backend that solves each step.
    fell_back
        Whether the last control came from an earlier plan, because its own solve failed.
    fallbacks
        How many steps have fallen back since the last reset.

    Examples
    --------
    >>> import ocdsl as oc
    >>> controller = oc.models.load("cruise").controller()
    >>> controller([11.0]).round(3), controller([11.9], t=1, parameters={"v_ref": 20}).round(3)
    (array([0.854]), array([2.]))
    """

    def __init__(
        self,
        model: DeclaredModel,
        backend: str = "auto",
        *,
        iterations: int | None = None,
        control_horizon: int | Sequence[int] | None = None,
        **options: Any,
    ) -> None:
        parameters = options.pop("parameters", None)
        check_slides(stated := compiled(model, parameters))
        self._time_limit = positive("time_limit", options.pop("time_limit", None))
        self._iterations = None if iterations is None else whole("iterations", iterations, 1, MAX_STEPS)
        options.pop("progress", None)  # a step is too short for a bar
        if not stated.discrete:
            options["steps"] = DEFAULT_STEPS if options.get("steps") is None else options["steps"]
            # The plant gets a control that is constant over each step, so the plan should have one too.
            options["scheme"] = options.get("scheme") or (None if stated.nz else "rk4")
        self._steps = stated.stages or whole("steps", options["steps"], 1, MAX_STEPS)
        if isinstance(guess := options.get("guess"), Mapping):  # here a rate follows from the controls
            rates = stated.controls.by_name.keys() - stated.model._declarations.keys()
            options["guess"] = {
                key: value for key, value in guess.items() if getattr(key, "name", key) not in rates
            }
        self._stated, self._asked, self._options = stated, backend, options
        self._engines: dict[Form, Engine] = {}
        form = Form(self._steps, _free_intervals(control_horizon, self._steps))
        self._first = Settings.first(stated, form, parameter_values(stated, parameters), self._engine_for)
        self._receding, self.backend = self._first.engine.receding, self._first.engine.job.backend.name
        self._asked = self.backend if backend == "auto" else backend
        self.reset()

    def reset(self) -> None:
        """Forget the plan, the past, the fallbacks, and the parameters that were given with any step."""
        self.fell_back, self.fallbacks, self._settings = False, 0, self._first
        self._last: _Step | None = None
        self._pasts: dict[str, Past] = {}
        self._plan: Solution | None = None
        self._planner: Engine | None = None
        """The engine that made the plan."""
        self._unread: tuple[Array, float] | None = None
        """The parameters and the seconds of a plan that is still in its stepper."""
        self._failure: tuple[Status, str] | None = None

    @property
    def dt(self) -> float:
        """The time for which each control is meant to be held: one interval, or one stage."""
        return self._settings.dt

    @property
    def plan(self) -> Solution | None:
        """The `Solution` of the last step that did not fall back. Its times count from that step."""
        if self._unread is not None and self._planner is not None:
            self._plan, self._unread = self._planner.plan(*self._unread), None
        return self._plan

    @property
    def status(self) -> Status | None:
        """How the last step's solve ended; None before the first step."""
        if self._unread is not None and self._failure is None and self._iterations is None:
            return Status.optimal
        return self._failure[0] if self._failure else self.plan.status if self.plan else None

    @property
    def message(self) -> str:
        """Why it ended so."""
        return self._failure[1] if self._failure else self.plan.message if self.plan else "No step has run."

    def __call__(
        self, x: Any, t: float = 0, parameters: Mapping[Any, Any] | None = None, applied: Any = None
    ) -> Array:
        """The controls, in declared order, to apply from the measured state `x` at time `t`.

        Bad input raises `ModelError` and changes nothing.

        Parameters
        ----------
        parameters : dict
            New values, which stay in force for the steps that follow. Those for a series are a forecast: rows
            at the series' own spacing from `t` on, or a pandas object with times of its own.
        applied : array or dict
            The controls that the plant really got over the last interval, if not those last returned. A rate
            counts from them.
        """
        measured, before = self._measurement(x)
        number = isinstance(t, (float, int)) or isinstance(t, Real | np.ndarray) and np.ndim(t) == 0
        if not (number and math.isfinite(t)):
            raise ModelError(f"The time `t` must be a finite number, not {t!r}.")
        applied = (
            before if applied is None else by_entry(self._receding.controls, applied, "applied", "control")
        )
        t, settings, as_states = float(t), self._settings, before is not None
        if parameters is not None or as_states != settings.form.as_states:
            settings = settings.changed({} if parameters is None else parameters, t, as_states)
        engine, p, dt = settings.engine, settings.at(t), settings.dt
        if as_states != self._settings.form.as_states:  # the plan so far has other variables
            self._last = self._plan = self._planner = self._unread = None
        if before is not None and applied is not None:
            applied = np.where(np.isnan(before), applied, before)
        last = self._last
        # A caller that does not keep time is taken to call once an interval.
        passed = 0.0 if last is None else t - last.t if t > last.t else dt
        step = _Step(
            t, last.clock + passed if last else 0.0, engine, p, p, last.age + passed if last else 0.0
        )
        self._settings, p[engine.measured] = settings, measured
        if engine.held is not None:
            p[engine.held] = self._carried(step, applied)
        if settings.form.pasts:
            self._recall(step, measured, applied)

        start, stepper = time.perf_counter(), engine.stepper
        if stepper and self._planner is engine and stepper.step(p, min(round(step.age / dt), self._steps)):
            self._unread, self._failure, self.fell_back = (p, time.perf_counter() - start), None, False
            step.controls, step.age = stepper.controls.copy(), 0.0
        else:
            self._solve(step, time.perf_counter() - start)
        self._last, control = step, step.controls[engine.receding.outputs]
        return (
            control
            if before is None
            else np.concatenate([control[np.isnan(before)], control[self._receding.rated]])
        )

    def __repr__(self) -> str:
        name = self._stated.name
        return f"<Controller of {name!r} by {self.backend}: dt {self.dt:g}, {self.fallbacks} fallbacks>"

    def _engine_for(self, form: Form, parameters: Mapping[str, Array]) -> Engine:
        if form not in self._engines:
            options = {**self._options, "parameters": parameters}
            engine = Engine(
                receding(self._stated, form), self._asked, options, self._iterations, self._time_limit
            )
            self._engines = dict([*self._engines.items(), (form, engine)][-_MOST_ENGINES:])
        return self._engines[form]

    def _measurement(self, x: Any) -> tuple[Array, Array | None]:
        """The user's states; and the controls before, with NaN for the rest, if `x` ends with some."""
        own = self._receding.measured
        try:
            measured = np.asarray(x, dtype=float).ravel()
        except (TypeError, ValueError):
            measured = np.empty(0)
        if len(measured) == own and math.isfinite(sum(measured.tolist())):
            return measured, None
        rated, labels = self._receding.rated, self._stated.states.labels[:own]
        if len(measured) not in (own, own + len(rated)):
            listed = ", ".join(labels[:12]) + ", ..." * (own > 12)
            raise ModelError(f"The measurement must be {own} number(s), in the order ({listed}): {x!r}.")
        for i in np.flatnonzero(~np.isfinite(measured)):
            value, name = (
                "NaN" if np.isnan(measured[i]) else "infinite",
                labels[i] if i < own else "a control",
            )
            raise ModelError(f"The measurement of {name} is {value}. Call again with a finite state.")
        if len(measured) == own:
            return measured, None
        before = np.full(len(self._receding.outputs), np.nan)
        before[rated] = measured[own:]
        return measured[:own], before

    def _in_force(self, last: _Step, applied: Array | None) -> Array:
        """The problem's controls over the last interval."""
        if applied is None:
            return last.controls
        u, outputs = last.controls.copy(), last.engine.receding.outputs
        u[outputs] = np.where(np.isnan(applied), u[outputs], applied)
        return u

    def _carried(self, step: _Step, applied: Array | None) -> Array:
        """The lower and then the upper bounds of the states that are not measured."""
        if self._last is not None:
            values = self._last.engine.receding.carried(self._in_force(self._last, applied), self._last.p)
            return np.concatenate([values, values])
        bounds, (entries, places) = (
            step.engine.receding.first(step.p).full().reshape(2, -1),
            step.engine.receding.remembered,
        )
        if applied is not None:
            bounds[:, places] = np.where(np.isnan(applied[entries]), bounds[:, places], applied[entries])
        return bounds.ravel()  # type: ignore[no-any-return]

    def _recall(self, step: _Step, measured: Array, applied: Array | None) -> None:
        """Add the newest values to the pasts of the delayed variables, and put those into the step's p."""
        stated, last, dt, layout = self._stated, self._last, self.dt, step.engine.job.problem.parameters
        for name, count in self._settings.form.pasts:
            held, back = name in self._receding.controls, dt * np.arange(count, -1, -1)
            part = (self._receding.controls if held else stated.states)[name].slice
            if last is None:
                rows = declared_history(stated, name, back[:-1], self._settings.own)
                rows = (
                    np.tile(np.zeros(part.stop - part.start) if held else measured[part], (count, 1))
                    if rows is None
                    else rows
                )
                if held and applied is not None:
                    rows[-1] = np.where(np.isnan(applied[part]), rows[-1], applied[part])
                self._pasts[name] = Past(-back[:-1], rows, held)
            if not held:
                self._pasts[name] = self._pasts[name].extended(step.clock, measured[part], 2 * back[0])
            elif last is not None:
                value = self._in_force(last, applied)[last.engine.receding.outputs][part]
                self._pasts[name] = self._pasts[name].extended(last.clock, value, 2 * back[0])
            step.p[layout[past_of(name)].slice] = self._pasts[name].at(step.clock - back, dt).ravel()
            step.p[layout[start_of(past_of(name))].start] = step.t - back[0]

    def _solve(self, step: _Step, spent: float) -> None:
        """A full solve: the first step, one that the stepper failed at, or any if there is no stepper."""
        engine, p, plan, middle = step.engine, step.p, self.plan, np.array([self.dt / 2])
        job = engine.job_for(p)
        monitor = Monitor(max(0.0, self._time_limit - spent) if plan and self._time_limit else None)
        request = replace(job.request, p=p, guess=self._guess(job, step.age), monitor=monitor)
        solution = run(replace(job, request=request))
        if solution.success and solution.trajectory is not None:
            self._plan, self._planner, self._failure, self.fell_back = solution, engine, None, False
            step.controls, step.age = solution.trajectory.sample(0, middle)[1][0], 0.0
            if engine.held is not None:  # a free start has now been chosen
                p[engine.held] = np.tile(solution.trajectory.arcs[0].x[0, self._receding.measured :], 2)
            if engine.stepper is not None:
                engine.stepper.adopt(solution.candidate, p)
            return
        if solution.success:
            raise Error(f"{self.backend} needs the whole start. Give the controls before it, as applied=.")
        self._failure = solution.status, solution.message
        if plan is None or plan.trajectory is None:
            raise Error(
                f"The first step is {self.status}, so there is no plan to fall back on. {self.message}"
            )
        action = "holds the last control of" if step.age > plan.t[-1] - middle[0] else "follows"
        message = f"The step at t = {step.t:g} is {self.status}, so the controller {action} its last plan."
        self._failure = solution.status, f"{message} {solution.message}"
        planned = plan.trajectory.sample(0, step.age + middle)[1][0]
        step.controls = np.clip(planned, *job.problem.phases[0].control_box.at(p))
        first, self.fell_back, self.fallbacks = not self.fell_back, True, self.fallbacks + 1
        if first:
            self._last = step  # the warning may be turned into an error
            warnings.warn(self.message, RuntimeWarning, stacklevel=3)

    def _guess(self, job: Job, age: float) -> Guess:
        """The last plan from `age` on; past its end, it stays where it ended."""
        plan = self.plan
        if plan is None or plan.trajectory is None:
            return replace(job.request.guess, problem=job.problem)
        arc = plan.trajectory.arcs[0]
        rounding = 1e-13 * max(np.abs(arc.x).max(), np.abs(arc.u).max())  # a solver would take it for a size
        x, u = (
            np.where(np.abs(rows) > rounding, rows, 0.0) for rows in plan.trajectory.sample(0, arc.t + age)
        )
        shifted = replace(plan.trajectory, arcs=(replace(arc, x=x, u=u),))
        warm_start = plan.candidate.warm_start if plan.problem is job.problem else None
        stages = round(min(age / self.dt, len(arc.t)))
        return Guess(job.problem, trajectory=shifted, warm_start=job.backend.shift(warm_start, stages))


def _free_intervals(control_horizon: Any, steps: int) -> tuple[int, ...] | None:
    """The intervals in which the controls may move, unless that is all of them."""
    if control_horizon is None:
        return None
    if (
        isinstance(control_horizon, list | tuple | np.ndarray)
        and np.ndim(control_horizon)
        and len(control_horizon)
    ):
        lengths = [whole("control_horizon", length, 1, steps) for length in control_horizon]
    else:
        lengths = [1] * whole("control_horizon", control_horizon, 1, steps)
    if sum(lengths) > steps:
        raise ModelError(
            f"The blocks of `control_horizon` add up to {sum(lengths)} intervals, of only {steps}."
        )
    return tuple(accumulate(lengths[:-1], initial=0)) if len(lengths) < steps else None
