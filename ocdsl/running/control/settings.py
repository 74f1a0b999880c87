"""The parameters and forecasts in force in a controller, and the form of its problem that they need."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.errors import ModelError
from ocdsl.language.declarations import values_of
from ocdsl.running.requests import parameter_values

from .engine import Engine
from .forecasts import Forecast, Reach, Window, start_of
from .history import intervals_kept
from .receding import Form, receding


@dataclass(frozen=True, eq=False)
class Settings:
    """`changed` gives new ones, so that a call that is refused leaves those in force as they were."""

    stated: Problem
    engine_for: Callable[[Form, Mapping[str, Array]], Engine]
    form: Form
    engine: Engine
    own: Array
    """The parameters of the stated problem."""
    p: Array
    """Those of the engine's, but for what each step fills in."""
    dt: float
    long: Mapping[str, Array] = field(default_factory=dict)
    """New values for the arrays that the stated problem holds as data."""
    forecasts: Mapping[str, tuple[Forecast, Reach, Window]] = field(default_factory=dict)

    @classmethod
    def first(
        cls,
        stated: Problem,
        form: Form,
        own: Array,
        engine_for: Callable[[Form, Mapping[str, Array]], Engine],
    ) -> Settings:
        dt = _interval(stated, own, form.steps)
        form = replace(form, pasts=intervals_kept(stated, own, dt), dt=dt * bool(stated.delays))
        engine = engine_for(form, _by_name(stated, own))
        return cls(
            stated, engine_for, form, engine, own, _laid_out(engine.job.problem, _by_name(stated, own)), dt
        )

    def changed(self, parameters: Any, t: float, as_states: bool) -> Settings:
        stated, declarations, plain = self.stated, self.stated.model._declarations, {}
        if not isinstance(parameters, Mapping):
            parameter_values(stated, parameters)  # for its complaint
        given, long = {name: entry[0] for name, entry in self.forecasts.items()}, dict(self.long)
        for key, value in parameters.items():
            name = getattr(key, "name", key)
            if name in declarations and declarations[name].series:
                given[name] = Forecast.of(declarations[name], value, t)
            elif name in stated.data:
                long[name] = values_of(name, value, stated.data[name].shape)
            else:
                plain[key] = value
        own = parameter_values(stated, plain, self.own) if plain else self.own
        dt = _interval(stated, own, self.form.steps) if plain else self.dt
        if not (given or long or stated.delays) and as_states == self.form.as_states:
            p = self.p.copy()
            p[: len(own)] = own  # the model's own parameters come first
            return Settings(stated, self.engine_for, self.form, self.engine, own, p, dt)
        named = _by_name(stated, own) | long
        form, forecasts = replace(self.form, windows=(), kept=frozenset(long), as_states=as_states), {}
        if plain and stated.delays:
            form = replace(form, pasts=intervals_kept(stated, own, dt), dt=dt)
        for name, forecast in given.items():
            reach = (
                self.forecasts[name][1]
                if name in self.forecasts and not plain
                else self._reach(form, name, named)
            )
            forecasts[name] = forecast, reach, forecast.window(reach)
        form = replace(form, windows=tuple(forecasts[name][2] for name in sorted(forecasts)))
        engine = self.engine if form == self.form else self.engine_for(form, _by_name(stated, own, given))
        if bound := [name for name in long if name not in engine.job.problem.parameters]:
            raise ModelError(f"{bound[0]!r} sets how many states there are, so it needs a new controller.")
        p = _laid_out(engine.job.problem, {name: value for name, value in named.items() if name not in given})
        return Settings(stated, self.engine_for, form, engine, own, p, dt, long, forecasts)

    def _reach(self, form: Form, name: str, named: Mapping[str, Array]) -> Reach:
        """The compiler knows where a series is read, if it is one that may be too short."""
        probe = receding(self.stated, replace(form, windows=(Window.even(name, 4, 1.0, "error"),)))
        return probe.reach(name, _laid_out(probe.problem, {k: v for k, v in named.items() if k != name}))

    def at(self, t: float) -> Array:
        """The parameters of a step at this time, but for its start."""
        p, engine = self.p.copy(), self.engine
        p[engine.now] = t
        for name, (forecast, reach, window) in self.forecasts.items():
            layout, (start, rows) = engine.job.problem.parameters, forecast.rows(t, reach, len(window.times))
            p[layout[start_of(name)].start], p[layout[name].slice] = start, rows.ravel()
        engine.check_data(p)
        return p


def _interval(stated: Problem, p: Array, steps: int) -> float:
    start, end = stated.phase_times(np.zeros(stated.nw), p).tolist()
    if not 0 < end - start < math.inf:
        raise ModelError("The horizon must be positive and finite. Check the parameter that sets it.")
    return (end - start) / steps  # type: ignore[no-any-return]


def _by_name(problem: Problem, p: Array, but: Mapping[str, Any] | None = None) -> dict[str, Array]:
    return {b.name: p[b.slice].reshape(b.shape) for b in problem.parameters if b.name not in (but or ())}


def _laid_out(problem: Problem, named: Mapping[str, Array]) -> Array:
    p = problem.defaults.copy()
    for name, value in named.items():
        if name in problem.parameters:
            p[problem.parameters[name].slice] = value.ravel()
    return p
