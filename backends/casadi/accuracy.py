"""How far a Radau solution is from the continuous one, interval by interval."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from ocdsl.compiler.problem import Array, Problem, stack
from ocdsl.compiler.scaling import Scales
from ocdsl.compiler.schemes import lagrange_basis, rates, tableau
from ocdsl.compiler.trajectory import Arc

from .grid import control_kinds
from .kernel import Batch, Code
from .runner import Solved

_INSIDE = 30.0
"""The error inside an interval does not add up along the horizon, so it may be this much larger."""


@dataclass(frozen=True, eq=False)
class Errors:
    """One row for each interval of a phase. The first three are ratios to what is allowed."""

    dynamics: Array
    """The error of the states and the integrals."""
    violation: Array
    """How far the constraints are broken between the collocation points."""
    control: Array
    """The cost that a control with more freedom could still save."""
    rough: Array
    """Whether a constraint becomes active or inactive there, so that a higher degree would not help."""
    left: Array
    """The controls at the interval's start; likewise at its end, and their mean."""
    right: Array
    mean: Array


@dataclass(frozen=True, eq=False)
class _Samples:
    """Matrices for the intervals of one degree. The samples are Gauss points, and then the two ends."""

    at: Array
    states: Array
    controls: Array
    integral: Array
    """From slopes at the Gauss points to their integral up to each sample."""
    tail: Array
    """From a control at the collocation points to its last two Legendre coefficients."""


@cache
def _samples(degree: int) -> _Samples:
    count, nodes = 2 * degree + 3, tableau("radau", degree).nodes
    roots = legendre.leggauss(count)[0]
    at = np.append((roots + 1) / 2, [0.0, 1.0])
    antiderivatives = legendre.legint(np.linalg.inv(legendre.legvander(roots, count - 1)), lbnd=-1) / 2
    integral = legendre.legvander(2 * at - 1, count) @ antiderivatives
    tail = np.linalg.inv(legendre.legvander(2 * nodes[1:] - 1, degree - 1))[-2:]
    return _Samples(at, lagrange_basis(nodes, at), lagrange_basis(nodes[1:], at), integral, tail)


def _model(problem: Problem, phase: int) -> Code:
    """(t, x, u, w, p) -> the rates of the states and the integrals, then the path constraints."""
    arguments = problem.stage_arguments
    outputs = ca.vertcat(*rates(problem, phase).call(arguments), stack(problem.phases[phase].path)[0])
    return Code(ca.vertcat(*arguments), outputs)


def _evaluate(problem: Problem, phase: int, t: Array, x: Array, u: Array, fixed: Array) -> Array:
    code = problem.cached(("accuracy", phase), lambda: _model(problem, phase))
    inputs = np.concatenate([t[..., None], x, u, np.broadcast_to(fixed, (*t.shape, len(fixed)))], axis=-1)
    outputs = np.empty((*t.shape, code.n_out))
    Batch(code, inputs.reshape(t.size, -1), outputs)()
    return outputs


def estimate_errors(
    solved: Solved, scales: Scales, p: Array, tol: float, feasibility_tol: float
) -> list[Errors]:
    """The errors of each phase, for a relative tolerance on states and cost, and one on constraints."""
    with np.errstate(all="ignore"):
        return [
            _phase_errors(solved, phase, arc, scales, p, tol, feasibility_tol)
            for phase, arc in enumerate(solved.trajectory.arcs)
        ]


def _phase_errors(
    solved: Solved, phase: int, arc: Arc, scales: Scales, p: Array, tol: float, feasibility_tol: float
) -> Errors:
    problem, grid, this = solved.problem, solved.grid, solved.problem.phases[phase]
    nx, nq, fixed = problem.nx, problem.nq, np.concatenate([solved.trajectory.w, p])
    degrees, edges, lengths = grid.degrees_of(phase), arc.edge_rows, np.diff(arc.t[arc.edge_rows])
    lower, upper = np.hstack([this.state_box.at(p), this.control_box.at(p)])
    equality = np.append(stack(this.path)[1], np.zeros(2 * len(lower), dtype=bool))

    def residuals(values: Array, x: Array, u: Array) -> Array:
        both = np.concatenate([x, u], axis=-1)
        return np.concatenate([values[..., nx + nq :], lower - both, both - upper], axis=-1)

    at_rows = _evaluate(problem, phase, arc.t, arc.x, arc.u, fixed)
    margins = residuals(at_rows, arc.x, arc.u)
    spread = np.append(
        np.ptp(margins[:, : -2 * len(lower)], axis=0), np.tile(np.append(scales.x, scales.u), 2)
    )
    active = (margins > -1e-5 * spread) & ~equality
    count = len(degrees)
    dynamics, violation, rough = np.zeros(count), np.zeros(count), np.zeros(count, dtype=bool)
    left, right, mean, tail = np.zeros((4, count, problem.nu))
    sums, slips = np.zeros((2, count, nq))
    for degree in set(degrees.tolist()):
        k, samples = np.flatnonzero(degrees == degree), _samples(degree)
        rows, h = edges[k, None] + np.arange(degree + 1), lengths[k, None]
        x, u = samples.states @ arc.x[rows], samples.controls @ arc.u[rows[:, 1:]]
        values = _evaluate(problem, phase, arc.t[rows[:, :1]] + h * samples.at, x, u, fixed)
        gained = h[:, None] * (samples.integral @ values[:, :-2, : nx + nq])
        drift = np.abs(x[:, -2:-1] + gained[..., :nx] - x) / scales.x
        dynamics[k] = np.maximum(
            drift.max(axis=(1, 2), initial=0) / _INSIDE, drift[:, -1].max(axis=1, initial=0)
        )
        quadrature = tableau("radau", degree).matrix[-1, 1:] @ at_rows[rows[:, 1:], nx : nx + nq]
        sums[k], slips[k] = np.abs(h * quadrature), np.abs(gained[:, -1, nx:] - h * quadrature)
        missed = residuals(values, x, u)
        violation[k] = np.fmax.reduce(np.where(equality, np.abs(missed), missed), axis=(1, 2), initial=0.0)
        touched = np.concatenate(
            [active[rows[:, 1:]], (missed[:, -2:-1] > -1e-5 * spread) & ~equality], axis=1
        )
        rough[k] = (touched.any(axis=1) != touched.all(axis=1)).any(axis=1)
        left[k], right[k], mean[k] = u[:, -2], u[:, -1], samples.integral[-1] @ u[:, :-2]
        before, last = np.abs(samples.tail @ arc.u[rows[:, 1:]]).transpose(1, 0, 2)
        tail[k] = last * np.fmin(1.0, last / before) / 2
    dynamics = np.maximum(dynamics, np.fmax.reduce(slips / sums.sum(axis=0), axis=1, initial=0.0))
    dynamics = np.nan_to_num(dynamics, nan=1.0, posinf=1.0)
    control = _control_errors(solved, phase, scales, lengths / lengths.sum(), left, right, tail)
    # Each interval may take a share of the tolerance; errors of either sign partly cancel.
    share = tol / np.sqrt(count)
    return Errors(dynamics / share, violation / feasibility_tol, control / share, rough, left, right, mean)


def _control_errors(
    solved: Solved, phase: int, scales: Scales, widths: Array, left: Array, right: Array, tail: Array
) -> Array:
    """The cost is quadratic in a control's error, which shows in its jumps at the nodes.

    A linear control acts through its integral alone, which makes its error smaller by the interval's width.
    """
    problem, grid = solved.problem, solved.grid
    kinds, jumps = control_kinds(problem, phase), np.abs(left[1:] - right[:-1])
    if grid.moving:
        jumps[grid.moving[phase][1:-1]] = 0.0
    for point in problem.points:
        if point.phase == phase and 0 < point.fraction < 1:  # what acts at an instant makes the costate jump
            jumps[grid.mesh.node(phase, point.fraction) - 1] = 0.0
    padded = np.pad(jumps, ((1, 1), (0, 0)))
    error = np.maximum(np.maximum(padded[:-1], padded[1:]), tail) / scales.u
    weights = np.where(kinds.linear, widths[:, None] ** 2 / 4, widths[:, None] / 10)
    free = ~kinds.finite & (np.arange(problem.nu) < problem.nu - problem.nz)
    return (weights * error**2)[:, free].max(axis=1, initial=0.0)
