"""Where the nodes lie and which controls are sampled, as far as the user has left that open."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Request
from ocdsl.backends.hjb.options import HjbOptions
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import depends
from ocdsl.numerics.grids.grid import Grid, make_grid, stated_domain
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.reach import MOST_STAGES, control_range, extreme_paths

from .budget import affordable_nodes, default_nodes
from .controls import control_set
from .form import form_of, stage_rows
from .lattice import on_lattice
from .pilot import Pilot

_ROOM = 0.3
"""What a domain leaves on each side of the pilot's path, as a part of that path's width."""
_ALLOWANCE = 2.0
"""A state is worth a node if it can be reached for this many times the pilot's cost."""
_LOOSE = 10.0
"""Bounds that are this many times wider than the pilot's controls say nothing about their size."""
_MOST_ON_LATTICE = 200_000  # nodes; exactness is worth more than the usual work, up to this
_FEWEST_TO_SEARCH = 16  # nodes an axis; fewer find no target, so they are spent around the pilot's path
_SAMPLES = 2048  # enough to hit a reward that covers a thousandth of the box


@dataclass(frozen=True, eq=False)
class Extent:
    grid: Grid
    controls: tuple[Array, Array]
    """The box that seeds are drawn from. A search may leave it, as far as the bounds allow."""
    pilot: Pilot | None
    incentive: float
    """The most that the start could gain by breaking a constraint; infinite if the domain was given."""
    horizon: float
    """The longest that a free one is let last."""
    lattice: Array | None
    """The seeds, if they keep the states on the nodes."""
    reachable: Array
    """Sides that no path passes, or infinite ones."""


def choose_extent(
    problem: Problem, request: Request[HjbOptions], find_pilot: Callable[[], Pilot | None]
) -> Extent:
    options, p, form, guess = request.options, request.p, form_of(problem), request.guess
    lower, upper, periodic = stated_domain(problem, options, p)
    controls = control_range(problem, p, guess)
    allowed = control_set(problem, form, p, controls)
    open_controls = not (np.isfinite(allowed.upper - allowed.lower) | allowed.finite).all()
    open_states = not np.isfinite(upper - lower).all()
    varies = depends(form.running, problem.x, problem.u) or problem.nx > 2  # else there are nodes to spare
    started = np.equal(*problem.initial.at(p)).any() or not problem.infinite
    pilot = find_pilot() if started and (open_controls or form.stops or (open_states and varies)) else None
    horizon = 0.0
    if form.stops:
        (shortest,), (longest,) = problem.static_box.at(p)
        expected = max(shortest, pilot.w[0] if pilot and pilot.w[0] > 1e-3 * guess.w[0] else guess.w[0])
        horizon = min(longest, (1 + _ROOM if pilot else _ALLOWANCE) * expected)
        guess = Guess(problem, {problem.statics.labels[0]: horizon / 2})  # which simulations last twice
    grid = make_grid(problem, options, p, guess, default_nodes(problem, request))
    limited = not (open_controls or problem.infinite or problem.free_time)
    reachable = np.where(limited, [grid.lower, grid.upper], [[-np.inf], [np.inf]])
    incentive, lattice = np.inf, None
    if pilot is not None:
        slack, floor, alone = _cost_range(problem, p, pilot, grid, controls)
        bounds = np.where(periodic, -np.inf, lower), np.where(periodic, np.inf, upper)
        wide, cheaper = around_controls(problem, request, pilot.u, controls, alone=False), pilot.x[:0]
        if open_states and problem.infinite:  # the box is then no more than a guess around the origin
            cheaper = _explore(problem, p, pilot, wide, bounds, slack, floor)[1]
        controls = around_controls(problem, request, pilot.u, controls, alone and not len(cheaper))
        if open_states:
            near = _explore(problem, p, pilot, controls, bounds, slack, floor)[0]
            path = np.vstack([pilot.x, cheaper])
            low, high = _trimmed(grid, path, np.vstack([path, near]), prune=not problem.ns)
            incentive = slack if options.domain is None else incentive
            sides = np.where(lower > -np.inf, lower, low), np.where(upper < np.inf, upper, high)
            grid = replace(grid, lower=sides[0], upper=sides[1])
            if options.grid is None and min(grid.shape) < _FEWEST_TO_SEARCH and form.final_rows.numel():
                grid = zoomed_on(grid, pilot.x, np.array([lower, upper]))
    if problem.discrete and options.grid is None and np.array_equal(*problem.initial.at(p)):
        most = max(grid.size, min(_MOST_ON_LATTICE, 4 * affordable_nodes(problem, request) ** problem.nx))
        grid, lattice = on_lattice(problem, p, grid, allowed, most)
    return Extent(grid, controls, pilot, incentive, horizon, lattice, reachable)


def zoomed_on(grid: Grid, x: Array, stated: Array) -> Grid:
    """The grid with its open sides drawn in to a path. They leave it about a cell."""
    width = np.ptp(x, axis=0)
    room = np.where(
        width > 1e-3 * grid.spacing, np.clip(grid.spacing, _ROOM * width, width / 2), grid.spacing
    )
    near = np.where(np.isfinite(stated), stated, [x.min(axis=0) - room, x.max(axis=0) + room])
    return replace(grid, lower=np.maximum(near[0], grid.lower), upper=np.minimum(near[1], grid.upper))


def _costs(problem: Problem, p: Array, t: Array, x: Array, u: Array) -> list[Array]:
    """The running cost, not discounted, and the final cost, at each row."""
    form = form_of(problem)
    rows = stage_rows(problem, "costs", form.running, form.final_cost)
    with np.errstate(all="ignore"):
        return [column[:, 0] for column in rows(t[:, None], x, u, np.zeros(problem.nw), p)]


def _cost_range(
    problem: Problem, p: Array, pilot: Pilot, grid: Grid, controls: tuple[Array, Array]
) -> tuple[float, float, bool]:
    """How much a path could gain on the pilot, and the least running cost, from samples of the whole box.

    The last result says that no state pays much better than one that the pilot visits.
    """
    random = np.random.default_rng(0)
    t, x = (
        random.choice(pilot.t, _SAMPLES),
        random.uniform(grid.lower, grid.upper, (_SAMPLES, problem.nx)),
    )
    rest = np.clip(0, *controls)
    u = rest + (random.uniform(*controls, (_SAMPLES, problem.nu)) - rest) * random.random((_SAMPLES, 1)) ** 3
    times = pilot.t
    own = _costs(problem, p, times, pilot.x, pilot.u)
    rate, final = (
        float(np.nanmin(np.concatenate([[0.0], *values])))
        for values in zip(own, _costs(problem, p, t, x, u), strict=True)
    )
    span, discount = pilot.end - pilot.t[0], problem.discount_rate(p)
    span = -np.expm1(-discount * span) / discount if discount else span
    slack = pilot.cost - rate * span - final
    resting = _costs(problem, p, times, pilot.x, np.tile(rest, (len(times), 1)))[0]
    least = np.nanmin(np.fmin(own[0], np.where(np.isfinite(resting), resting, np.nan)))
    return slack, rate, bool(slack <= 4 * (pilot.cost - least * span - own[1][-1]))


def around_controls(
    problem: Problem, request: Request[HjbOptions], used: Array, usual: tuple[Array, Array], alone: bool
) -> tuple[Array, Array]:
    """A box twice as wide as the controls that were used, for those without bounds or with loose ones.

    Unless the pilot's basin is `alone`, the box only grows: a way out of that basin needs larger controls.
    """
    allowed, options = control_set(problem, form_of(problem), request.p, usual), request.options
    least, most = used.min(axis=0), used.max(axis=0)
    middle, width = (least + most) / 2, usual[1] - usual[0]
    reach = np.maximum(most - least, np.abs(middle))
    low, high = np.maximum(middle - reach, allowed.lower), np.minimum(middle + reach, allowed.upper)
    # The paper's scheme and "comparison" rely on seeds that span the bounds.
    loose = (2 * _LOOSE * reach < width) & (options.order > 1 and options.minimizer != "comparison")
    free = ~(allowed.finite | allowed.in_ball) & (loose | ~np.isfinite(allowed.upper - allowed.lower))
    replaced = free & alone & (reach > 1e-9 * width)
    lower = np.where(replaced, low, np.where(free, np.minimum(low, usual[0]), usual[0]))
    return lower, np.where(replaced, high, np.where(free, np.maximum(high, usual[1]), usual[1]))


@np.errstate(all="ignore")
def _explore(
    problem: Problem,
    p: Array,
    pilot: Pilot,
    controls: tuple[Array, Array],
    bounds: tuple[Array, Array],
    slack: float,
    floor: float,
) -> tuple[Array, Array]:
    """The states of simulated paths while each might still beat the pilot, and the way to a better place.

    That is a state cheaper than any of the pilot's, which would win if the system could come to rest there.
    There may be none.
    """
    # A transient may take any part of the time that a discount leaves.
    fractions = np.append(0.0, np.geomspace(1e-6, 1, 128)) if problem.infinite else np.linspace(0, 1, 97)
    times = pilot.t[0] + np.ptp(pilot.t) * (_ALLOWANCE if problem.free_time else 1) * fractions
    times = pilot.t[:MOST_STAGES] if problem.discrete else times
    starts, w = (pilot.x[0], pilot.x[0]), pilot.w
    x, u, _ = extreme_paths(problem, p, w, times, starts, bounds, controls, gentle=True)
    t = np.repeat(times, x.shape[1])
    rates, resting = (
        _costs(problem, p, t, x.reshape(len(t), -1), v.reshape(len(t), -1))[0].reshape(len(times), -1) - floor
        for v in (u, np.clip(0 * u, *controls))
    )
    rates = rates[:-1] if problem.discrete else np.fmax(rates[:-1], rates[1:])
    weights = np.diff(times) * np.exp(-problem.discount_rate(p) * times[:-1])
    spent = np.cumsum(weights[:, None] * rates.clip(0), axis=0)
    hopes = np.nan_to_num(spent + (weights.sum() - np.cumsum(weights))[:, None] * resting[1:], nan=np.inf)
    own = np.nanmin(_costs(problem, p, np.zeros(len(pilot.x)), pilot.x, pilot.u)[0]) - floor
    hopes[~(resting[1:] < own - 0.01 * slack / weights.sum())] = np.inf
    row, best = np.unravel_index(hopes.argmin(), hopes.shape)
    better = hopes[row, best] < slack - 0.1 * abs(pilot.cost)
    return x[1:][spent <= _ALLOWANCE * slack], x[: (row + 2) * better, best]


def _trimmed(grid: Grid, path: Array, near: Array, prune: bool) -> tuple[Array, Array]:
    """The grid's sides, drawn in towards the states `near`, and pushed out to hold a path."""
    # Nodes that can be spared go to a wider domain, in which the law is known.
    room, width = np.maximum(_ROOM, (np.array(grid.shape) - 100) / 200), np.ptp(near, axis=0)
    margin = np.where(prune & (width > 1e-4 * np.abs(near).max(axis=0)), room * width, np.inf)
    low, high = (
        np.maximum(grid.lower, near.min(axis=0) - margin),
        np.minimum(grid.upper, near.max(axis=0) + margin),
    )
    margin = _ROOM * np.ptp(path, axis=0)
    return np.minimum(low, path.min(axis=0) - margin), np.maximum(high, path.max(axis=0) + margin)
