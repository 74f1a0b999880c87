"""The scales of a problem on its grid, from a sample of states and controls."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.errors import ModelError
from ocdsl.numerics.grids.grid import Grid
from ocdsl.numerics.native.rows import RowFunction

from .controls import ControlSet
from .form import Form, split_l1

_STATES, _CONTROLS = 128, 9  # samples; only medians and ranges are read from them


@dataclass(frozen=True, eq=False)
class Survey:
    """Speeds are in cells to a unit of time, with the control that goes fastest."""

    speed: float
    """At a typical state, along its fastest axis."""
    top_speed: float
    """At any state, summed over the axes."""
    spread: float
    """How fast different controls part, at a typical state."""
    stiffness: float
    """A typical spectral radius of the dynamics' Jacobian."""
    running_level: float
    running_range: float
    final_range: float
    """Of the final cost and the peaks."""
    final_fall: Array
    """For each state, the steepest fall of the final cost or a peak on the way out of the domain."""
    peak_sides: tuple[Array, Array]
    convex: bool
    """Whether the running cost was convex along each control, wherever it was sampled."""
    path_scales: Array
    final_scales: Array


def survey(problem: Problem, form: Form, p: Array, grid: Grid, controls: ControlSet, span: Array) -> Survey:
    """`grid` has one axis for each state, and `span` is the first and the last time."""
    random, nx = np.random.default_rng(0), problem.nx
    # Two fifths of the entries lie on a side of the domain, where speeds tend to be greatest.
    inside, anywhere = random.random((_STATES // 2, nx)), random.uniform(-1 / 3, 4 / 3, (_STATES // 2, nx))
    x = grid.lower + np.vstack([inside, anywhere.clip(0, 1)]) * (grid.upper - grid.lower)
    seeds = controls.seeds.reshape(controls.seeds.shape[0] * controls.seeds.shape[1], problem.nu)
    corners = np.where(random.random((_STATES, 4, problem.nu)) < 0.5, seeds.min(axis=0), seeds.max(axis=0))
    if controls.in_ball.any():
        corners[:, :, controls.in_ball] /= np.sqrt(controls.in_ball.sum())
    picks = np.argsort(random.random((_STATES, max(len(seeds), _CONTROLS))), axis=1)[:, :_CONTROLS]
    u = np.concatenate([seeds[picks % len(seeds)], corners], axis=1)
    count, w = u.shape[1], np.zeros(problem.nw)
    t = np.repeat(random.uniform(span[0], span[1], (_STATES, 1)), count, axis=0)
    t = np.floor(t) if problem.discrete else t
    x, u = np.repeat(x, count, axis=0), u.reshape(_STATES * count, problem.nu)
    function = problem.cached("hjb survey", lambda: _function(problem, form))
    with np.errstate(all="ignore"):
        rates, jacobian, running, bends, final, peaks, falls, rows, gradients = function(t, x, u, w, p)
        _check_periods(problem, grid, rates, [function, t, x, u, w, p])
        cells = _zeroed((rates - problem.discrete * x) / grid.spacing).reshape(_STATES, count, nx)
        radii = np.abs(np.linalg.eigvals(_zeroed(jacobian[::count]).reshape(-1, nx, nx)))
        steps = np.concatenate([grid.spacing, controls.scale / 100])
        scales = _scales(rows, np.linalg.norm(gradients.reshape(len(x), -1, len(steps)) * steps, axis=2))
    edge = grid.upper - 1e-6 * grid.spacing
    finite = np.where(np.isfinite(peaks), peaks, np.nan)
    sides = np.fmin.reduce(finite, axis=0), np.fmax.reduce(finite, axis=0)
    return Survey(
        float(np.median(np.abs(cells).max(axis=(1, 2)))) or float(np.abs(cells).max()) or 1.0,
        float(np.abs(cells).sum(axis=2).max()) or 1.0,
        float(np.median(np.ptp(cells, axis=1).max(axis=1))),
        float(np.quantile(radii.max(axis=1), 0.75)),
        float(np.median(np.abs(running[np.isfinite(running)]))) if np.isfinite(running).any() else 1.0,
        _range(running),
        _range(final) + _range(peaks),
        np.max(_zeroed(falls) * ((x <= grid.lower) * 1 - (x >= edge)), axis=0).clip(0),
        (np.nan_to_num(sides[0]), np.nan_to_num(sides[1])),
        bool(np.all(bends >= 0)),
        *np.split(scales, [form.path_rows.numel()]),
    )


def _function(problem: Problem, form: Form) -> RowFunction:
    with compiling():
        dynamics, rows = problem.phases[0].dynamics, ca.vertcat(form.path_rows, form.final_rows)
        smooth = split_l1(form.running, problem.u)[0]
        bends = ca.diag(ca.hessian(smooth, problem.u)[0]) if problem.nu else ca.SX(0, 1)
        peaks = ca.dot(form.peak_weights, form.peaks) if form.memory else ca.sum1(form.peaks)
        falls = ca.gradient(form.final_cost + peaks, problem.x)
        gradients = ca.jacobian(rows, ca.vertcat(problem.x, problem.u)).T
        final = form.final_cost + ca.sum1(form.instant_costs)
        outputs = dynamics, ca.jacobian(dynamics, problem.x), form.running, bends, final, form.peaks
        return RowFunction(problem.stage_function(*outputs, falls, rows, gradients))


def _zeroed(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _range(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(np.quantile(finite, [0.05, 0.95]))) if finite.size else 0.0


def _scales(rows: Array, changes: Array) -> Array:
    """For each residual, one over its change across a cell, near where it is zero."""
    scales = np.ones(rows.shape[1])
    for i, (row, change) in enumerate(zip(rows.T, changes.T, strict=True)):
        usable = np.flatnonzero(np.isfinite(row) & np.isfinite(change) & (change > 0))
        if len(usable):
            scales[i] = 1 / np.median(change[usable[np.argsort(np.abs(row[usable]))[: len(rows) // 20]]])
        elif np.isfinite(row).all() and np.ptp(row) > 0:  # it jumps, so any violation is a wide one
            scales[i] = 10 / np.ptp(row)
    return scales


def _check_periods(problem: Problem, grid: Grid, rates: Array, call: list) -> None:
    function, t, x, *rest = call
    for axis in np.flatnonzero(grid.periodic):
        shift = np.eye(problem.nx)[axis] * (grid.upper - grid.lower)
        change = function(t, x + shift, *rest)[0] - problem.discrete * shift - rates
        wrapped = np.abs(np.abs(change) - shift) if problem.discrete else np.abs(change)
        if np.any(np.minimum(np.abs(change), wrapped) > 1e-3 * np.nanmax(np.abs(rates), axis=0) + 1e-12):
            label = problem.states.labels[axis]
            raise ModelError(
                f"The dynamics do not repeat when {label!r} grows by {shift[axis]:.6g}, the width of its "
                "domain. Give one whole period as its domain, or take it out of periodic."
            )
