"""Choosing the units of `compiler.rewrites.normalisation` from the variables' `Extent`."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Constraint, Problem
from ocdsl.compiler.rewrites.normalisation import USER_UNITS, Affine, Units
from ocdsl.numerics.native.rows import RowFunction

from .extent import LOOSE, ROUNDING, Extent, expected_extent, model_functions, with_free_motion
from .guess import Guess
from .scaling import isotropic, variable_bounds
from .starting import durations

FAR_ORIGIN = 50.0
"""An origin this many motions away costs a quadratic over three digits, so the variable is centred."""
_WORKABLE = 5e-3, 5e5  # the sizes at which the solvers' absolute thresholds do no harm
_WORKABLE_VALUES = 1e-3, 1e8  # the same for costs and constraints, which every solver scales for itself
_NEAR_ONE = 1 / 8, 64  # kept as they are, so that an angle stays one
_PLAIN_NUMBERS = 1e-4, 1e4  # constants that cannot hide an extreme unit
_SAMPLES = 16  # points at which the cost and the constraints are tried


def choose_units(problem: Problem, guess: Guess, p: Array) -> Units:
    """The units for a first solve: the user's, unless some size or origin is extreme."""
    if _plain(problem, p):
        return USER_UNITS
    with np.errstate(all="ignore"):
        extent = expected_extent(problem, guess, p)
        if _extreme(problem, extent):
            extent = with_free_motion(problem, extent, p)
        return _units(problem, extent, p, near=1.0)


def units_about(problem: Problem, extent: Extent, p: Array) -> Units:
    """The units that suit an answer's extent. The cost is sized by its variation close to that answer."""
    with np.errstate(all="ignore"):
        return _units(problem, extent, p, near=0.1)


def _plain(problem: Problem, p: Array) -> bool:
    """Whether the model's numbers are moderate, and none lies close to an end or a bound. Most models are
    like that, and are spared the analysis."""

    def constants() -> Array:
        functions = model_functions(problem, cost_only=False)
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
    noise = ROUNDING * np.abs(ranked[0])
    return np.where(low > noise, 3 * low, np.where(whole > noise, whole, constant))
