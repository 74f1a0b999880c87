"""Checking what the user asked for, and turning it into a `Request`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Backend, Request
from ocdsl.compiler.problem import Problem
from ocdsl.errors import ModelError, unknown
from ocdsl.language.declarations import check_order, values_of
from ocdsl.language.expr import Variable
from ocdsl.limits import MAX_STEPS, MAX_TRAJECTORY_ENTRIES
from ocdsl.monitor import Monitor
from ocdsl.numerics.discretization.schemes import COLLOCATION_SCHEMES, STEP_SCHEMES
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.results.record import Names, Record

COMMON = (
    "method",
    "steps",
    "scheme",
    "quadrature",
    "guess",
    "parameters",
    "tol",
    "feasibility_tol",
    "seed",
    "pure",
)


def own_options(backend: Backend[Any]) -> list[str]:
    return [field.name for field in dataclasses.fields(backend.options) if field.init]


def check_known(options: Mapping[str, Any], backends: Iterable[Backend[Any]], *extra: str) -> None:
    """Refuse an option or a method that none of the backends has."""
    backends = list(backends)
    known = [*(name for backend in backends for name in own_options(backend)), *COMMON, *extra]
    for name in options:
        if name not in known:
            raise unknown("option", name, [*known, "time_limit", "progress"])
    methods = [method for backend in backends for method in backend.methods]
    if options.get("method") not in (None, *methods):
        raise unknown("method", options["method"], methods)


def share(options: Mapping[str, Any], backend: Backend[Any]) -> dict[str, Any]:
    """The options that concern one backend among several."""
    mine = {name: value for name, value in options.items() if name in (*COMMON, *own_options(backend))}
    return mine if mine.get("method") in backend.methods else mine | {"method": None}


def rejected_values(options: Mapping[str, Any], backends: Iterable[Backend[Any]]) -> dict[str, str]:
    """By backend, why it rejects the value of an option that another backend accepts.

    Two backends may give one name, such as `solver`, different values. A value that none accepts raises.
    """
    errors, accepted = [], set[str]()
    for backend in backends:
        mine = {name: options[name] for name in own_options(backend) if name in options}
        try:
            backend.options(**mine)
            accepted |= mine.keys()
        except ModelError as error:
            errors.append((backend.name, mine, error))
    for _, mine, rejection in errors:
        if not mine.keys() <= accepted:
            raise rejection
    return {name: rejection.reason for name, _, rejection in errors}


def positive(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not value > 0:
        raise ModelError(f"`{name}` must be a positive number, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int, most: int) -> int:
    number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not (number and least <= value <= most and value == int(value)):
        raise ModelError(f"`{name}` must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def make_request(
    problem: Problem, backend: Backend[Any], options: Mapping[str, Any], monitor: Monitor
) -> Request[Any]:
    own = {name: value for name, value in options.items() if name not in COMMON}
    if own or options.get("method") is not None:
        check_known(options, [backend])
    steps, scheme, quadrature, seed = map(options.get, ("steps", "scheme", "quadrature", "seed"))
    if steps is not None:
        steps = whole("steps", steps, 1, MAX_STEPS)
        if steps * (problem.nx + problem.nu) > MAX_TRAJECTORY_ENTRIES:
            raise ModelError(
                f"{steps:,} steps of {problem.nx + problem.nu:,} states and controls exceed the limit of "
                f"{MAX_TRAJECTORY_ENTRIES:,} numbers. Take fewer steps."
            )
    if problem.discrete:
        if scheme not in (None, "discrete") or (problem.stages and steps not in (None, problem.stages)):
            raise ModelError("A discrete-time model has its own stages. Leave out `steps` and `scheme`.")
        steps, scheme = problem.stages or steps, "discrete"
    elif scheme not in (None, *STEP_SCHEMES, *COLLOCATION_SCHEMES):
        raise unknown("scheme", scheme, STEP_SCHEMES + COLLOCATION_SCHEMES)
    if quadrature not in (None, "left"):
        raise unknown("quadrature", quadrature, ["left"])
    if not isinstance(options.get("pure"), bool | np.bool_ | None):
        raise ModelError(f"`pure` must be True or False, not {options['pure']!r}.")
    p = parameter_values(problem, options.get("parameters"))
    return Request(
        options=backend.options(**own),
        p=p,
        guess=make_guess(problem, options.get("guess"), p),
        monitor=monitor,
        method=options.get("method"),
        steps=steps,
        scheme=scheme,
        quadrature=quadrature,
        tol=positive("tol", options.get("tol")),
        feasibility_tol=positive("feasibility_tol", options.get("feasibility_tol")),
        seed=0 if seed is None else whole("seed", seed, 0, 2**32 - 1),
        pure=bool(options.get("pure")),
    )


def _by_name(entries: Any, what: str) -> dict[Any, Any]:
    if entries is None:
        return {}
    if not isinstance(entries, Mapping):
        raise ModelError(f"`{what}` must be a dict by name, not {type(entries).__name__}.")
    return {key.name if isinstance(key, Variable) else key: value for key, value in entries.items()}


def parameter_values(problem: Problem, parameters: Any, base: Array | None = None) -> Array:
    """All parameters as one vector: `base`, or the declared values, with some changed by name."""
    p = np.array(problem.defaults if base is None else base, dtype=float)
    for name, value in _by_name(parameters, "parameters").items():
        if name in problem.data:
            if not np.array_equal(values_of(name, value, problem.data[name].shape), problem.data[name]):
                raise ModelError(
                    f"The data {name!r} are bound into the model and cannot be changed here. Give them to "
                    "m.solve(parameters=...)."
                )
        elif name in problem.parameters:
            block = problem.parameters[name]
            p[block.slice] = values_of(name, value, block.shape).ravel()
        else:
            raise unknown("parameter", name, [*problem.parameters.by_name, *problem.data])
    if parameters is None and base is None:
        problem.cached("defaults in order", lambda: _check_orderings(problem, p))
    else:
        _check_orderings(problem, p)
    return p


def _check_orderings(problem: Problem, p: Array) -> None:
    if problem.orderings and not problem.cached("in order", lambda: _in_order(problem))(p)[0].all():
        for ordering in problem.orderings:
            check_order(*ordering.box.at(p), ordering.complaint, ordering.source)


def _in_order(problem: Problem) -> RowFunction:
    """All the orderings as one test, since a controller or an update asks at every step."""
    boxes = [ordering.box for ordering in problem.orderings]
    sound = [(box.lower <= box.upper) * (box.lower < math.inf) * (box.upper > -math.inf) for box in boxes]
    return RowFunction(ca.Function("in_order", [problem.p], [ca.densify(ca.vertcat(*sound))]))


def make_guess(problem: Problem, guess: Any, p: Array) -> Guess:
    if isinstance(guess, Guess):
        return guess
    if isinstance(guess, Record):
        made = _guess_from_record(problem, guess)
    elif guess is None:
        made = Guess(problem)
    else:
        entries = _by_name(guess, "guess")
        known = [b.name for layout in (problem.states, problem.controls, problem.statics) for b in layout]
        for name in entries:
            if name not in known:
                raise unknown("variable in the guess", name, known)
        made = Guess(problem, entries)
    if made.trajectory is None and (made.entries or problem.guesses):
        made.w, made.sample(0, np.array([0.0, 1.0]), p)  # a bad guess is reported before any work
    return made


def _guess_from_record(problem: Problem, record: Record) -> Guess:
    trajectory = record.trajectory
    if trajectory is None or not all(
        np.isfinite(a.x).all() and np.isfinite(a.u).all() for a in trajectory.arcs
    ):
        return Guess(problem)
    ours = Names.of(problem).layouts[:3]
    if record.names.layouts[:3] == ours and len(trajectory.arcs) == len(problem.phases):
        candidate = getattr(record, "candidate", None)
        warm_start = candidate.warm_start if candidate and record.problem is problem else None
        return Guess(problem, trajectory=trajectory, warm_start=warm_start)
    # From a related model: what has the same name and shape carries over.
    theirs = {block.name: block.shape for layout in record.names.layouts[:3] for block in layout}
    instants = record.at(np.linspace(record.t[0], record.t[-1], 201))
    shared = [b.name for layout in ours for b in layout if theirs.get(b.name) == b.shape]
    if not shared:
        raise ModelError(
            f"The guess, a solution of {record.names.model!r}, shares no variable with this model."
        )
    return Guess(problem, {name: instants[name] for name in shared})
