"""Model predictive control (MPC): solve from the measured state, apply the first control, and move on."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Backend, Status
from ocdsl.compiler.problem import Problem
from ocdsl.errors import Error, ModelError
from ocdsl.monitor import Monitor
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.results.solution import Solution
from ocdsl.running.requests import parameter_values, positive, share
from ocdsl.running.solve import Job, candidates, make_job, named, run

from .receding import receding

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

DEFAULT_STEPS = 40  # the usual length of an MPC horizon
QUICK_SCORE = 55
"""The least fit of a backend that shifts its own warm start: just above a general NLP."""


class Controller:
    """A model predictive controller. Make one with ``m.controller(backend, **options)``.

    The options are those of `Model.solve`, and `time_limit` applies to each step after the first.

    Attributes
    ----------
    backend
        The name of the backend that solves each step.
    status, message
        How the last step's solve ended, and why. The status is None before the first step.
    fell_back
        Whether the last control came from an earlier plan, because its own solve failed.
    fallbacks
        How many steps have fallen back since the last reset.
    plan
        The last successful `Solution`. Its times count from the step that made it.

    Examples
    --------
    >>> import ocdsl as oc
    >>> controller = oc.models.load("cruise").controller("casadi")
    >>> controller([11.0]).round(3), controller([11.9], t=1, parameters={"v_ref": 20}).round(3)
    (array([0.854]), array([2.]))
    """

    def __init__(self, model: DeclaredModel, backend: str = "auto", **options: Any) -> None:
        self._receding = receding(model)
        problem = self._receding.problem
        self._time_limit = positive("time_limit", options.pop("time_limit", None))
        options.pop("progress", None)  # a step is too short for a bar
        self._first_p = parameter_values(self._receding.own, options.pop("parameters", None))
        if not problem.discrete:
            options["steps"] = DEFAULT_STEPS if options.get("steps") is None else options["steps"]
            # The plant gets a control that is constant over each step, so the plan should have one too.
            options["scheme"] = options.get("scheme") or (None if problem.nz else "rk4")
        self._job = _job(problem, backend, options, self._first_p)
        self._lenient_job: Job | None = None
        self.backend = self._job.backend.name
        self.reset()

    def reset(self) -> None:
        """Forget the plan, the fallbacks, and the parameters that were given with any step."""
        self.plan: Solution | None = None
        self.status: Status | None = None
        self.message = "No step has run."
        self.fell_back, self.fallbacks = False, 0
        self._p, self._dt = self._first_p, self._interval(self._first_p)
        self._time, self._age = -math.inf, 0.0
        self._held: Array | None = None

    @property
    def dt(self) -> float:
        """The time for which each control is meant to be held: one interval, or one stage."""
        return self._dt

    def __call__(self, x: Any, t: float = 0, parameters: Mapping[Any, Any] | None = None) -> Array:
        """The controls, in declared order, to apply from the measured state `x` at time `t`.

        New `parameters` stay in force for the steps that follow. Bad input raises `ModelError` and changes
        nothing.

        A control whose rate the model uses is remembered from step to step. If `x` ends with its value, as
        in `simulate` and a policy, its rate is returned in its place, after the other controls.
        """
        measured = self._measurement(x)
        if not (isinstance(t, Real | np.ndarray) and np.ndim(t) == 0 and math.isfinite(t)):
            raise ModelError(f"The time `t` must be a finite number, not {t!r}.")
        if parameters is not None:
            p = parameter_values(self._receding.own, parameters, self._p)
            self._p, self._dt = p, self._interval(p)
        # A caller that does not keep time is taken to call once an interval.
        age = self._age + (float(t) - self._time if t > self._time > -math.inf else self._dt)
        own = self._receding.measured
        whole = len(measured) > own
        p, outside = self._receding.place(
            self._p, measured[:own], float(t), measured[own:] if whole else self._held
        )
        job = self._lenient() if outside else self._job
        monitor = Monitor(self._time_limit if self.plan else None)
        guess = self._guess(job, age)
        solution = run(replace(job, request=replace(job.request, p=p, guess=guess, monitor=monitor)))

        first_fallback = not (solution.success or self.fell_back)
        self.status, self.message = solution.status, solution.message
        if solution.success:
            self.plan, age = solution, 0.0
        elif self.plan is None:
            raise Error(
                f"The first step is {self.status}, so there is no plan to fall back on. {self.message}"
            )
        else:
            spent = age > self.plan.t[-1] - self._dt / 2
            action = "holds the last control of" if spent else "follows"
            self.message = (
                f"The step at t = {t:g} is {self.status}, so the controller {action} its last plan. "
            )
            self.message += solution.message
        self._time, self._age, self.fell_back = float(t), age, not solution.success
        self.fallbacks += self.fell_back
        control = self._control(self.plan, p, whole)
        if first_fallback:
            warnings.warn(self.message, RuntimeWarning, stacklevel=2)
        return control

    def __repr__(self) -> str:
        name = self._job.problem.name
        return f"<Controller of {name!r} by {self.backend}: dt {self.dt:g}, {self.fallbacks} fallbacks>"

    def _interval(self, p: Array) -> float:
        problem = self._job.problem
        horizon = problem.phase_times(np.zeros(problem.nw), p)[-1]
        if not 0 < horizon < math.inf:
            raise ModelError("The horizon must be positive and finite. Check the parameter that sets it.")
        return float(horizon / (self._job.request.steps or 1))

    def _measurement(self, x: Any) -> Array:
        labels, own = self._job.problem.states.labels, self._receding.measured
        try:
            measured = np.array(x, dtype=float).ravel()
        except (TypeError, ValueError):
            measured = np.empty(0)
        if len(measured) not in (own, len(labels)):
            listed = ", ".join(labels[: min(own, 12)]) + ", ..." * (own > 12)
            raise ModelError(f"The measurement must be {own} number(s), in the order ({listed}): {x!r}.")
        for i in np.flatnonzero(~np.isfinite(measured)):
            value = "NaN" if np.isnan(measured[i]) else "infinite"
            raise ModelError(f"The measurement of {labels[i]} is {value}. Call again with a finite state.")
        return measured

    def _lenient(self) -> Job:
        if self._lenient_job is None:
            job = replace(self._job, problem=self._receding.lenient)
            self._lenient_job = self._job if job.refusals() else job
        return self._lenient_job

    def _guess(self, job: Job, age: float) -> Guess:
        """The last plan from `age` on; past its end, it stays where it ended."""
        plan = self.plan
        if plan is None or plan.trajectory is None:
            return replace(job.request.guess, problem=job.problem)
        arc = plan.trajectory.arcs[0]
        x, u = plan.trajectory.sample(0, arc.t + age)
        shifted = replace(plan.trajectory, arcs=(replace(arc, x=x, u=u),))
        warm_start = plan.candidate.warm_start if plan.problem is job.problem else None
        stages = round(min(age / self._dt, len(arc.t)))
        return Guess(job.problem, trajectory=shifted, warm_start=job.backend.shift(warm_start, stages))

    def _control(self, plan: Solution, p: Array, whole: bool) -> Array:
        """What the plan says for the interval that starts now, within today's bounds."""
        problem, dt = self._job.problem, self._dt
        assert plan.trajectory is not None
        x, u = plan.trajectory.sample(0, self._age + np.array([0, dt / 2, dt]))
        if self.fell_back:
            phase = problem.phases[0]
            x, u = np.clip(x, *phase.state_box.at(p)), np.clip(u, *phase.control_box.at(p))
        self._held = x[2, self._receding.measured :]
        if whole:
            return u[1, : problem.nu - problem.nz]
        return np.concatenate([x[0 if problem.discrete else 2], u[1]])[self._receding.outputs]


def _job(problem: Problem, backend: str, options: Mapping[str, Any], p: Array) -> Job:
    if backend == "global" or isinstance(backend, str) and "+" in backend:
        raise ModelError(
            f"A controller runs one backend, not {backend!r}. Give that result as its first `guess`."
        )
    stated = {block.name: p[block.slice].reshape(block.shape) for block in problem.parameters}
    options = {**options, "parameters": stated}
    if backend != "auto":
        found, method = named(backend)
        return make_job(problem, found, options | method, Monitor())
    jobs = candidates(problem, options, Monitor())
    quick = [job for job in jobs if type(job.backend).shift is not Backend.shift and _heeds(job, options)]
    return quick[0] if quick and jobs[0].backend.fit(problem).score < QUICK_SCORE else jobs[0]


def _heeds(job: Job, options: Mapping[str, Any]) -> bool:
    return all(share(options, job.backend).get(name) is value for name, value in options.items())
