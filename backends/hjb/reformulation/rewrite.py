"""From a model and a request to those that the grid solves."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral

import numpy as np

from ocdsl.backend import Request
from ocdsl.backends.hjb.options import HjbOptions
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.grids.grid import grid_shape, stated_domain
from ocdsl.numerics.initialization.guess import Guess

from .logarithmic import logarithmic
from .record import Change, Reformulation


def with_domain(
    found: Reformulation, request: Request[HjbOptions], reference: Callable[[], Trajectory]
) -> Reformulation:
    """With a domain around the reference path for each state that has neither a start nor bounds."""
    model, problem, p = found.model, found.problem, request.p
    lower, upper, _ = stated_domain(problem, request.options, p)
    first, last = problem.initial.at(p)
    unsized = np.flatnonzero(~np.isfinite(upper - lower) & ~np.isfinite(last - first))
    if model.infinite or not len(unsized):
        return found
    x = found.project(reference(), 0.0, p).x
    room = np.maximum(np.ptp(x, axis=0), 0.5 * np.abs(x).max(axis=0))
    room[room < 1e-6 * room.max(initial=1e-6)] = 1.0  # it rests at zero, which says nothing of its size
    lower, upper = np.maximum(lower, x.min(axis=0) - room), np.minimum(upper, x.max(axis=0) + room)
    domain = {problem.states.labels[i]: (lower[i], upper[i]) for i in unsized}
    changes = [
        Change(
            f"{label!r} has neither a start nor bounds: give domain={{{label!r}: (lo, hi)}}",
            f"a domain for {label} around the pilot's path",
            exact=False,
        )
        for label in domain
    ]
    return replace(found, changes=(*found.changes, *changes), domain=domain)


def with_axes(found: Reformulation, request: Request[HjbOptions]) -> Reformulation:
    """With a logarithmic axis where an infinite horizon needs one."""
    if request.pure or not found.model.infinite:
        return found
    return logarithmic(found, request.p, stated_domain(found.model, request.options, request.p)[:2])


def grid_request(found: Reformulation, request: Request[HjbOptions]) -> Request[HjbOptions]:
    """The request, with its guess and its options for the grid's states."""
    model, problem, options = found.model, found.problem, request.options
    if not found.changes:
        return request
    if not (options.grid is None or isinstance(options.grid, Integral | Mapping)):
        options = replace(
            options, grid=dict(zip(model.states.labels, grid_shape(model, options, 0), strict=True))
        )
    if found.domain:
        options = replace(options, domain={**(options.domain or {}), **found.domain})
    guessed = dict(zip(model.statics.labels, request.guess.w, strict=True))
    guess = Guess(problem, {label: guessed[label] for label in problem.statics.labels})
    return replace(request, options=options, guess=request.guess if problem is model else guess)
