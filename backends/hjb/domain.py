"""Where the nodes lie and which controls are sampled, as far as the user has left that open."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocdsl.backend import Request
from ocdsl.compiler.grid import Grid, grid_shape, stated_domain
from ocdsl.compiler.problem import Array, Problem
from ocdsl.compiler.reach import control_range, extreme_paths, reachable_box
from ocdsl.compiler.rows import RowFunction
from ocdsl.compiler.symbolic import depends

from .budget import affordable_nodes, default_nodes
from .controls import control_set
from .form import Kind, form_of
from .lattice import on_lattice
from .options import HjbOptions
from .pilot import Pilot, fly_pilot
from .scope import has_start

_ROOM = 0.3
"""What a domain leaves on each side of the pilot's path, as a part of that path's width."""
_ALLOWANCE = 2.0
"""A state is worth a node if it can be reached for this many times the pilot's cost."""
_LOOSE = 10.0
"""Bounds that are this many times wider than the pilot's controls say nothing about their size."""
_MOST_ON_LATTICE = 200_000


@dataclass(frozen=True, eq=False)
class Extent:
    grid: Grid
    controls: tuple[Array, Array]
    """The box that seeds are drawn from. A search may leave it, as far as the bounds allow."""
    pilot: Pilot | None


def choose_extent(problem: Problem, request: Request[HjbOptions]) -> Extent:
    options, p, form = request.options, request.p, form_of(problem)
    lower, upper, periodic = stated_domain(problem, options, p)
    controls = control_range(problem, p, request.guess)
    allowed = control_set(problem, form, p, controls)
    open_controls = ~np.isfinite(allowed.upper - allowed.lower) & ~allowed.finite
    open_states = not np.isfinite(upper - lower).all()
    priced = depends(form.running, problem.x, problem.u)
    pilot = None
    if np.equal(*problem.initial.at(p)).any() and (open_controls.any() or (open_states and priced)):
        pilot = fly_pilot(problem, request)
    if pilot is not None:
        # The paper's scheme and "comparison" rely on seeds that span the bounds.
        free = ~(allowed.finite | allowed.in_ball) & (options.order > 1 and options.minimizer != "comparison")
        controls = _around(pilot.u, controls, (allowed.lower, allowed.upper), open_controls, free)
    if open_states:
        low, high = reachable_box(problem, p, request.guess, lower, upper, periodic, controls)
        if pilot is not None:
            walls = np.where(periodic, -np.inf, lower), np.where(periodic, np.inf, upper)
            low, high = _worth_reaching(problem, request, pilot, controls, walls, low, high)
        lower, upper = np.where(lower > -np.inf, lower, low), np.where(upper < np.inf, upper, high)
    grid = Grid(lower, upper, grid_shape(problem, options, default_nodes(problem, request)), periodic)
    if problem.discrete and options.grid is None and has_start(problem, p):
        most = max(grid.size, min(_MOST_ON_LATTICE, 4 * affordable_nodes(problem, request) ** problem.nx))
        grid = on_lattice(problem, p, grid, control_set(problem, form, p, controls), most)
    return Extent(grid, controls, pilot)


def _around(
    used: Array, usual: tuple[Array, Array], bounds: tuple[Array, Array], unbounded: Array, free: Array
) -> tuple[Array, Array]:
    """A box twice as wide as the controls that were used, for those without bounds or with loose ones."""
    least, most = used.min(axis=0), used.max(axis=0)
    middle, width = (least + most) / 2, usual[1] - usual[0]
    reach = np.maximum(most - least, np.abs(middle))
    # A pilot that stays at rest may sit in a local optimum, and shows nothing.
    telling = (reach > 1e-6 * width) & (unbounded | (free & (2 * _LOOSE * reach < width)))
    low, high = np.maximum(middle - reach, bounds[0]), np.minimum(middle + reach, bounds[1])
    return np.where(telling, low, usual[0]), np.where(telling, high, usual[1])


def _worth_reaching(
    problem: Problem,
    request: Request[HjbOptions],
    pilot: Pilot,
    controls: tuple[Array, Array],
    walls: tuple[Array, Array],
    low: Array,
    high: Array,
) -> tuple[Array, Array]:
    """A reachable box with the pilot's path, and without what costs far more than that to reach."""
    least, most = pilot.x.min(axis=0), pilot.x.max(axis=0)
    if not problem.ns:
        near = np.vstack([pilot.x, _affordable(problem, request, pilot, controls, walls)])
        width = np.ptp(near, axis=0)
        # Nodes that can be spared go to a wider domain, in which the law is known.
        room = max(_ROOM, (default_nodes(problem, request) - 100) / 200)
        margin = np.where(width > 1e-6 * np.abs(near).max(axis=0), room * width, np.inf)
        low, high = np.maximum(low, near.min(axis=0) - margin), np.minimum(high, near.max(axis=0) + margin)
    return np.minimum(low, least - _ROOM * (most - least)), np.maximum(high, most + _ROOM * (most - least))


def _affordable(
    problem: Problem,
    request: Request[HjbOptions],
    pilot: Pilot,
    controls: tuple[Array, Array],
    walls: tuple[Array, Array],
) -> Array:
    """The states of simulated paths, for as long as each might still rival the pilot."""
    form, p, w = form_of(problem), request.p, pilot.trajectory.w
    times = pilot.times * (_ALLOWANCE if form.kind == Kind.minimum_time else 1)
    if not problem.discrete:
        times = np.interp(np.arange(4 * len(times) - 3) / 4, np.arange(len(times)), times)
    starts = pilot.x[0], pilot.x[0]
    x, u, _ = extreme_paths(problem, p, w, times, starts, walls, controls, gentle=True)
    costs = problem.cached(
        "hjb costs", lambda: RowFunction(problem.stage_function(form.running, form.final_cost))
    )
    t = np.repeat(times, x.shape[1])[:, None]
    with np.errstate(all="ignore"):
        rates, finals = costs(t, x.reshape(len(t), -1), u.reshape(len(t), -1), w, p)
        weights = np.diff(times) * np.exp(-problem.discount_rate(p) * times[:-1])
        rates = rates.reshape(len(times), -1)
        gains = weights[:, None] * (rates[:-1] if problem.discrete else np.fmax(rates[:-1], rates[1:]))
    # Costs count from the least that was seen, since what is negative may pay for a detour.
    floors = np.fmin.reduce(np.where(np.isfinite(gains), gains, 0.0), axis=1, initial=0.0)
    floor = floors.sum() + finals[np.isfinite(finals)].min(initial=0.0)
    spent = np.cumsum(gains - floors[:, None], axis=0)
    return x[1:][spent <= _ALLOWANCE * (pilot.cost - floor)]
