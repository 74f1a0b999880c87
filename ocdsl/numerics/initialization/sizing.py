"""Choosing the units of `compiler.rewrites.normalisation`: where each variable lies, and how far it moves.

Every estimate is made of distances, so a change of unit or of origin changes it in just the same way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.set_points import set_points
from ocdsl.compiler.problem import Constraint, Problem, stack
from ocdsl.compiler.rewrites.normalisation import USER_UNITS, Affine, Units
from ocdsl.compiler.sx import column, rows_depending
from ocdsl.numerics.discretization.rollout import roll_out
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.native.rows import RowFunction

from .guess import Guess
from .scaling import Sampler, Scales, isotropic, variable_bounds
from .starting import durations, first_guess

FAR_ORIGIN = 50.0
"""An origin this many motions away costs a quadratic over three digits, so the variable is centred."""
LOOSE = 1e3
"""Bounds this much wider than a control's need say nothing about its size."""
_WORKABLE = 5e-3, 5e5  # the sizes at which the solvers' absolute thresholds do no harm
_WORKABLE_VALUES = 1e-3, 1e8  # the same for costs and constraints, which every solver scales for itself
_NEAR_ONE = 1 / 8, 64  # kept as they are, so that an angle stays one
_PLAIN_NUMBERS = 1e-4, 1e4
_DOUBT = 30.0  # how far off a motion may be that only the dynamics tell
_FIELD = 30  # a variable with more entries is taken to sample one quantity, and gets one size
_ROUNDING = 1e-12  # a relative difference below this is no motion
_SAMPLES, _STEPS = 16, 64


@dataclass(frozen=True, eq=False)
class Extent:
    """The centre and the motion of the states, controls and static unknowns, in one vector."""

    centre: Array
    motion: Array
    ends: Array
    """The start of each phase, and then the final time."""
    doubt: Array | float = 1.0
    """The factor by which each motion may be off."""

    def scales(self, problem: Problem) -> Scales:
        return Scales(*np.split(self.motion, [problem.nx, problem.nx + problem.nu]))


def choose_units(problem: Problem, guess: Guess, p: Array) -> Units:
    """The units for a first solve: the user's, unless some size or origin is extreme."""
    if _plain(problem, p):
        return USER_UNITS
    with np.errstate(all="ignore"):
        extent = expected_extent(problem, guess, p)
        if _extreme(problem, extent):
            extent = _with_free_motion(problem, extent, p)
        return _units(problem, extent, p, near=1.0)


def units_about(problem: Problem, extent: Extent, p: Array) -> Units:
    """The units that suit an answer's extent. The cost is sized by its variation close to that answer."""
    with np.errstate(all="ignore"):
        return _units(problem, extent, p, near=0.1)


def extent_of(problem: Problem, trajectory: Trajectory, p: Array) -> Extent:
    """An answer's own extent. What stays still in it has the motion that was expected."""
    rows = np.concatenate([np.hstack([arc.x, arc.u]) for arc in trajectory.arcs])
    centre = np.append(np.median(rows, axis=0), trajectory.w)
    motion = np.append(np.ptp(rows, axis=0), np.zeros(problem.nw))
    with np.errstate(all="ignore"):
        expected = expected_extent(problem, Guess(problem), p, trajectory.w)
    ends = np.array([*(arc.t[0] for arc in trajectory.arcs), trajectory.arcs[-1].t[-1]])
    moves = motion > expected.motion / LOOSE
    return Extent(
        centre, np.where(moves, motion, expected.motion), ends, np.where(moves, 1.0, expected.doubt)
    )


def expected_extent(problem: Problem, guess: Guess, p: Array, w: Array | None = None) -> Extent:
    """From the ends, the set points and the bounds, and from there along the dynamics."""
    nx, nxu = problem.nx, problem.nx + problem.nu
    if w is None and problem.unguessed:
        w = np.where(durations(problem), first_guess(problem, guess, p).w, guess.w)
    lower, upper = variable_bounds(problem, p)
    width = np.where(upper > lower, upper - lower, np.inf)
    (zero, unit), (aim, _) = (_set_points(problem, p, cost_only) for cost_only in (False, True))
    centre = np.clip(np.nan_to_num(np.where(np.isnan(aim), zero, aim)), lower, upper)
    sampled = [np.hstack(guess.sample(i, np.linspace(0, 1, 5), p)) for i in range(len(problem.phases))]
    guessed = np.append(np.vstack(sampled).mean(axis=0), guess.w if w is None else w)
    centre = np.clip(np.where(np.isnan(guessed), centre, guessed), lower, upper)
    initial, final = problem.initial.at(p), problem.final.at(p)
    first = np.clip(np.where(final[0] == final[1], final[0], centre[:nx]), *initial)
    centre[:nx] = first
    ends = problem.phase_times(centre[nxu:], p)
    if problem.infinite:
        ends[-1] = ends[0] + max(1 / problem.discount_rate(p), problem.discrete)

    motion = np.zeros(len(centre))
    demands = [np.clip(first, *final) - first, np.clip(aim, lower, upper)[:nx] - first]
    motion[:nx] = np.nan_to_num(np.abs([*demands, np.ptp(np.vstack(sampled)[:, :nx], axis=0)])).max(axis=0)
    motion[nxu:] = np.where(durations(problem), np.abs(centre[nxu:]), 0.0)
    motion = np.where(motion > 0, motion, np.minimum(_distances(problem, centre, ends, p), width))
    motion[motion < _ROUNDING * np.abs(centre)] = 0.0
    demanded, is_state = motion > 0, np.arange(len(centre)) < nx
    sampler = Sampler(problem, _constant_path(problem, centre, ends), p, lower, upper)
    boxed = ~is_state & np.isfinite(width)
    # Only a cost that pulls a control back keeps it from the bounds.
    motion = np.where(boxed & ~demanded & np.isnan(aim), width, motion)
    # What a weak coupling seems to ask of a variable holds only as far as the model is linear in it.
    linear_range = np.where(_curved(problem), unit, np.inf)
    while (unknown := motion == 0).any():
        driven, influence = sampler(motion)
        found = np.divide(1.0, influence, out=np.zeros(len(motion)), where=influence > 0)
        found[found * _ROUNDING > unit] = 0.0  # a derivative such as sin(pi) is zero but for rounding
        found = np.fmin(found, linear_range)
        # What drives a state may be at rest for now, so the model's own unit for the state counts too.
        pushed = np.fmax(driven, np.where(driven > found[:nx], np.minimum(unit, width)[:nx] / _DOUBT, 0.0))
        found[:nx] = np.maximum(found[:nx], pushed)
        found = np.where(boxed & (width < LOOSE * found), width, np.minimum(found, width))
        if found[unknown & is_state].any():  # the states come first, since the controls must match them
            found[nx:] = 0.0
        elif not found[unknown].any():
            chosen = next(mask for mask in (unknown & boxed, unknown & ~is_state, unknown) if mask.any())
            found[chosen] = np.where(np.isfinite(width), width, np.nan_to_num(unit, nan=1.0))[chosen]
        motion = np.where(unknown, found, motion)
    # A state may have been sized while its drivers still stood at zero, or have ends that just lie close.
    for limit in (LOOSE**2, 1.0):
        driven = np.minimum(sampler(motion)[0], width[:nx])
        modest = np.sqrt(motion[:nx] * np.clip(driven / _DOUBT**2, motion[:nx], limit * motion[:nx]))
        motion[:nx] = np.where(demanded[:nx], modest, np.maximum(motion[:nx], driven / _DOUBT))
    for block in problem.states:
        if block.size > _FIELD:
            motion[block.slice] = motion[block.slice].max()
    plausible = np.where(_outside(motion / unit, (1 / LOOSE, LOOSE)), np.inf, _DOUBT)
    doubt = np.where(demanded | (motion == width), 1.0, plausible)
    return Extent(centre, np.clip(motion, 1e-100, 1e100), ends, doubt)


def _curved(problem: Problem) -> Array:
    """A mask of the variables in which the dynamics or the path constraints are not linear."""
    rows = column(part for phase in problem.phases for part in (phase.dynamics, stack(phase.path)[0]))
    return np.array(ca.which_depends(rows, ca.vertcat(problem.x, problem.u, problem.w), 2, False), dtype=bool)


def _distances(problem: Problem, centre: Array, ends: Array, p: Array) -> Array:
    """How far each variable must move to meet, alone, the linear constraints that the centre misses."""
    x, u, w = np.split(centre, [problem.nx, problem.nx + problem.nu])
    count, distances = len(problem.points), np.full(len(centre), np.inf)
    unknowns, at_points = ca.vertcat(problem.x, problem.u, problem.w), _at_points(problem)
    boundary = [np.tile(x, count), np.tile(u, count), np.zeros(problem.nq), np.zeros(problem.ns), w, p]
    groups = [(problem.constraints, ca.vertcat(*problem.boundary_arguments[:-1]), at_points, boundary)]
    groups += [
        (phase.path, unknowns, np.arange(len(centre)), [end, x, u, w, p])
        for phase, end in zip(problem.phases, ends[1:], strict=True)
    ]
    for constraints, symbols, variables, arguments in groups:
        if constraints:
            residual, equality, _ = stack(constraints)
            jacobian = ca.jacobian(residual, symbols)
            make = problem.stage_function if symbols is unknowns else problem.boundary_function
            values, slopes = (np.array(r.nonzeros()) for r in make(residual, jacobian.nz[:]).call(arguments))
            rows, columns = (np.array(i, dtype=int) for i in jacobian.sparsity().get_triplet())
            steps = np.abs(np.where(equality, values, values.clip(0))[rows] / slopes)
            known = (steps > 0) & (variables[columns] >= 0) & ~rows_depending(ca.vec(jacobian.nz[:]), symbols)
            np.minimum.at(distances, variables[columns[known]], steps[known])
    return np.where(np.isfinite(distances), distances, 0.0)


def _at_points(problem: Problem) -> Array:
    """The variable behind each of the boundary arguments but p; -1 for an integral or a peak."""
    x, u, w = np.split(np.arange(problem.nx + problem.nu + problem.nw), [problem.nx, problem.nx + problem.nu])
    count = len(problem.points)
    return np.concatenate([np.tile(x, count), np.tile(u, count), np.full(problem.nq + problem.ns, -1), w])


def _plain(problem: Problem, p: Array) -> bool:
    """Whether the model's numbers are moderate, and none lies close to an end or a bound. Most models are
    like that, and are spared the analysis."""

    def constants() -> Array:
        functions = _functions(problem, cost_only=False)
        places = [(f, k) for f in functions for k in range(f.n_instructions())]
        return np.array([f.instruction_constant(k) for f, k in places if f.instruction_id(k) == ca.OP_CONST])

    def magnitudes(*parts: Array) -> Array:
        values = np.unique(np.abs(np.concatenate(parts, axis=None)))
        return values[(values > 0) & (values < np.inf)]  # type: ignore[no-any-return]

    lower, upper = variable_bounds(problem, p)
    timed = np.append(np.zeros(problem.nx + problem.nu, dtype=bool), durations(problem))
    anchors = magnitudes(lower[~timed], upper[~timed], *problem.initial.at(p), *problem.final.at(p))
    numbers = magnitudes(problem.cached("constants", constants), p, anchors)
    ends = problem.phase_times(np.nan_to_num(Guess(problem).w, nan=1.0), p)
    near = np.searchsorted(numbers, np.outer([1 - 1 / FAR_ORIGIN, 1 + 1 / FAR_ORIGIN], anchors))
    return not (
        _outside(numbers, _PLAIN_NUMBERS).any()
        or _outside(anchors, (_WORKABLE[0], FAR_ORIGIN)).any()
        or _outside(magnitudes(ends[-1] - ends[0]), _WORKABLE).any()
        or (near[1] - near[0] > 1).any()
    )


def _functions(problem: Problem, cost_only: bool) -> tuple[ca.Function, ca.Function]:
    running = [part for phase in problem.phases for part in (phase.integrands, phase.peaks)]
    boundary = [problem.objective]
    if not cost_only:
        running += [part for phase in problem.phases for part in (phase.dynamics, stack(phase.path)[0])]
        boundary.append(stack(problem.constraints)[0])
    return problem.stage_function(column(running)), problem.boundary_function(column(boundary))


def _set_points(problem: Problem, p: Array, cost_only: bool) -> tuple[Array, Array]:
    """For each variable the set point nearest to zero, and its unit; NaN if it has none."""
    everything = np.arange(problem.nx + problem.nu + problem.nw)
    found = np.full((2, len(everything)), np.nan)
    inputs = np.append(-1, everything), _at_points(problem)
    for function, variables in zip(_functions(problem, cost_only), inputs, strict=True):
        known = np.append(np.full(len(variables), np.nan), p)
        for i, terms in set_points(function, np.append(variables, np.full(len(p), -1)), known).items():
            nearest = min(terms, key=lambda term: abs(term[0]))
            found[:, i] = found[:, i] if abs(found[0, i]) <= abs(nearest[0]) else nearest
    return found[0], found[1]


def _constant_path(problem: Problem, centre: Array, ends: Array) -> Trajectory:
    x, u, w = np.split(centre, [problem.nx, problem.nx + problem.nu])
    times = [np.linspace(start, end, _STEPS + 1) for start, end in zip(ends, ends[1:], strict=False)]
    if problem.discrete:
        times = [np.arange(min(np.ceil(ends[-1]), 1000) + 1.0)]
    arcs = tuple(Arc(t, np.tile(x, (len(t), 1)), np.tile(u, (len(t), 1))) for t in times)
    return Trajectory(arcs, w, "discrete" if problem.discrete else "rk4")


def _with_free_motion(problem: Problem, extent: Extent, p: Array) -> Extent:
    """A state may go far from a quiet start by itself, as in an epidemic. Growth that never levels off is an
    instability, which the control will not let happen."""
    path = _constant_path(problem, extent.centre, extent.ends)
    times, controls = [arc.t for arc in path.arcs], [arc.u[:-1] for arc in path.arcs]
    arcs = roll_out(problem, times, path.arcs[0].x[0], controls, path.w, p, path.scheme).arcs
    x = np.concatenate([arc.x for arc in arcs])
    whole, early = np.ptp(x, axis=0), np.ptp(x[: len(x) // 2 + 1], axis=0)
    motion, width = extent.motion.copy(), np.ptp(variable_bounds(problem, p), axis=0)[: problem.nx]
    if (whole <= 30 * early).all():
        motion[: problem.nx] = np.maximum(motion[: problem.nx], np.minimum(whole, width))
    return replace(extent, motion=motion)


def _movable(problem: Problem) -> Array:
    """A mask of the variables that may change their unit: whole numbers and finite sets keep theirs."""
    finite = np.array(
        [values is not None for values in (*problem.control_values, *problem.static_values)], bool
    )
    whole = np.append(problem.integer_controls, problem.integer_statics)
    whole[problem.nu :] |= np.isin(problem.statics.labels, [each.count for each in problem.switch_counts])
    return np.append(np.ones(problem.nx, dtype=bool), ~(finite | whole))


def _outside(sizes: Array | float, band: tuple[Array | float, Array | float]) -> Array:
    return ~((np.asarray(sizes) >= band[0]) & (np.asarray(sizes) <= band[1]))


def _extreme(problem: Problem, extent: Extent) -> bool:
    doubt = extent.doubt
    far = np.abs(extent.centre) > FAR_ORIGIN * doubt * extent.motion
    odd = _outside(extent.motion, (_WORKABLE[0] / doubt, _WORKABLE[1] * doubt))
    return bool(((far | odd) & _movable(problem)).any() or _outside(_span(problem, extent), _WORKABLE))


def _span(problem: Problem, extent: Extent) -> float:
    return 1.0 if problem.discrete else float(extent.ends[-1] - extent.ends[0])


def _affine(centre: Array | float, motion: Array | float, movable: Array | bool = True) -> Affine:
    """Sizes are powers of two, so that they round nothing."""
    size = np.where(_outside(motion, _NEAR_ONE) & movable, np.exp2(np.round(np.log2(motion))), 1.0)
    return Affine(np.where((np.abs(centre) > FAR_ORIGIN * motion) & movable, centre, 0.0), size)


def _units(problem: Problem, extent: Extent, p: Array, near: float) -> Units:
    nx, nxu = problem.nx, problem.nx + problem.nu
    values = _Values(problem, extent, p, near)
    sizes = np.concatenate([[values.cost[1]], *values.rows.values()])
    offset = abs(values.cost[0]) > LOOSE * values.cost[1]
    if problem.delays or not (offset or _extreme(problem, extent) or _outside(sizes, _WORKABLE_VALUES).any()):
        return USER_UNITS
    scales = isotropic(problem, extent.scales(problem))
    v = _affine(extent.centre, np.concatenate([scales.x, scales.u, scales.w]), _movable(problem))
    span = _span(problem, extent)
    return Units(
        v[:nx],
        v[nx:nxu],
        v[nxu:],
        _affine(0.0, values.integrals),
        _affine(*values.peaks),
        float(_affine(0.0, span).size) if _outside(span, _WORKABLE) else 1.0,
        float(values.cost[0]) if offset else 0.0,
        float(_affine(0.0, values.cost[1]).size),
        {constraint: _affine(0.0, size).size for constraint, size in values.rows.items()},
    )


class _Values:
    """How much the integrals, the peaks, the constraints and the cost vary within a part of an extent."""

    def __init__(self, problem: Problem, extent: Extent, p: Array, near: float) -> None:
        nx, nxu, random = problem.nx, problem.nx + problem.nu, np.random.default_rng(0)
        lower, upper = variable_bounds(problem, p)
        low = np.maximum(extent.centre - near * extent.motion, (lower + extent.centre) / 2)
        high = np.minimum(extent.centre + near * extent.motion, 0.05 * extent.centre + 0.95 * upper)

        def sample() -> list[Array]:
            return np.split(low + (high - low) * random.random((_SAMPLES, len(low))), [nx, nxu], axis=1)

        self.rows: dict[Constraint, Array] = {}
        self.integrals, peaks = np.zeros(problem.nq), np.full((_SAMPLES, problem.ns), -np.inf)
        for phase, start, end in zip(problem.phases, extent.ends, extent.ends[1:], strict=False):
            constraints = [*phase.path, *phase.folded]
            function = problem.stage_function(
                phase.integrands, phase.peaks, *(c.residual for c in constraints)
            )
            t = np.linspace(start, end, _SAMPLES, endpoint=False)[:, None]
            running, heights, *rows = RowFunction(function)(
                np.floor(t) if problem.discrete else t, *sample(), p
            )
            self.integrals += (end - start) * _variation(running, 0.0)
            peaks = np.fmax(peaks, heights)
            self.rows |= {c: _variation(row) / near for c, row in zip(constraints, rows, strict=True)}
        self.integrals = np.where(self.integrals > 0, self.integrals, 1.0)
        self.peaks = np.nan_to_num(np.median(peaks, axis=0), posinf=0, neginf=0), _variation(peaks)
        x, u, w = zip(*(sample() for _ in problem.points), strict=True)
        q = self.integrals * random.uniform(0, 4, (_SAMPLES, problem.nq))
        constraints = [*problem.constraints, *problem.folded]
        function = problem.boundary_function(problem.objective, *(c.residual for c in constraints))
        cost, *rows = RowFunction(function)(np.hstack(x), np.hstack(u), q, peaks, w[0], p)
        self.rows |= {c: _variation(row) / near for c, row in zip(constraints, rows, strict=True)}
        self.cost = np.nan_to_num(np.fmin.reduce(cost[:, 0]), posinf=0, neginf=0), _variation(cost)[0]


def _variation(samples: Array, otherwise: float = 1.0) -> Array:
    """The spread of each column's lower half. A solver stays away from where a function explodes."""
    ranked = np.sort(np.where(np.isfinite(samples), samples, np.nan), axis=0)
    low, whole = ranked[_SAMPLES // 3] - ranked[0], np.fmax.reduce(ranked, axis=0) - ranked[0]
    constant = np.where(np.abs(ranked[0]) > 0, np.abs(ranked[0]), otherwise)
    noise = _ROUNDING * np.abs(ranked[0])
    return np.where(low > noise, 3 * low, np.where(whole > noise, whole, constant))
