"""How far a Radau solution is from the continuous one, interval by interval."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.time_data import MARGIN, time_jumps
from ocdsl.nlp.multistart.angles import angles
from ocdsl.nlp.outcome import ControlFacts
from ocdsl.nlp.runner import Solved
from ocdsl.nlp.transcription.grid import control_kinds, path_rows
from ocdsl.nlp.transcription.sampling import evaluate, switches_pieces
from ocdsl.numerics.discretization.mesh import breakpoints
from ocdsl.numerics.discretization.schemes import lagrange_basis, tableau
from ocdsl.numerics.initialization.scaling import Scales, linearised

_INSIDE = 30.0  # the error inside an interval does not add up along the horizon, so it may be larger


@dataclass(frozen=True, eq=False)
class Errors:
    """One row for each interval of a phase. The first four are ratios to what is allowed."""

    dynamics: Array
    """The error of the states and the integrals."""
    violation: Array
    """How far the constraints are broken between the collocation points."""
    overshoot: Array
    """The same for the constraints that involve a control."""
    control: Array
    """The cost that a control with more freedom could still save."""
    rough: Array
    """Whether a constraint becomes active or inactive there, so that a higher degree would not help."""
    left: Array
    """The controls at the interval's start; likewise at its end, and their mean."""
    right: Array
    mean: Array
    drift: float
    """The relative errors of the states at the ends of all intervals, added up."""

    @property
    def savings(self) -> float:
        """What freer controls could save on all intervals together, as a ratio to what is allowed."""
        return float(min(self.control.max(), self.control.sum() / math.sqrt(len(self.control))))


@dataclass(frozen=True, eq=False)
class _Samples:
    """Matrices for the intervals of one degree. The samples are Gauss points, and then the two ends."""

    at: Array
    states: Array
    controls: Array
    checked: Array
    """The samples at which the state is compared with its integrated rate; the last is the end."""
    integral: Array
    """From rates at the Gauss points to their integral up to each checked sample."""
    tail: Array
    """From a control at the collocation points to its last two Legendre coefficients."""


@lru_cache(maxsize=128)
def _samples(degree: int, panels: int) -> _Samples:
    count, nodes = 2 * degree + 3, tableau("radau", degree).nodes
    roots, weights = legendre.leggauss(count)
    at = np.append((np.arange(panels)[:, None] + (roots + 1) / 2).ravel() / panels, [0.0, 1.0])
    checked, integral = np.array([-1]), np.tile(weights / (2 * panels), (1, panels))
    if panels == 1:
        antiderivatives = legendre.legint(np.linalg.inv(legendre.legvander(roots, count - 1)), lbnd=-1) / 2
        checked = np.append(np.arange(count), -1)
        integral = np.vstack([legendre.legvander(roots, count) @ antiderivatives, integral])
    tail = np.linalg.inv(legendre.legvander(2 * nodes[1:] - 1, degree - 1))[-2:]
    return _Samples(at, lagrange_basis(nodes, at), lagrange_basis(nodes[1:], at), checked, integral, tail)


@dataclass(frozen=True, eq=False)
class Goal:
    """What the errors are measured against. `tol` is relative, for the states and the cost."""

    scales: Scales
    p: Array
    tol: float
    feasibility_tol: float
    samples: int = 0
    """How many samples a phase should get at least, so that nothing narrow slips between them."""


def _reach(solved: Solved, phase: int, scales: Scales, p: Array) -> Array:
    """How much each path constraint changes when the variables change by their sizes, row by row."""
    problem, arc, w = solved.problem, solved.trajectory.arcs[phase], solved.trajectory.w
    if not problem.phases[phase].path:
        return np.zeros(0)
    function, (rows, columns) = linearised(problem, phase)
    own, sizes = rows >= problem.nx, np.concatenate([scales.x, scales.u, scales.w])
    values, slopes, _ = function(arc.t[:, None], arc.x, arc.u, w, p)
    reach = np.zeros((values.shape[1] - problem.nx, len(arc.t)))
    np.add.at(reach, rows[own] - problem.nx, (np.abs(slopes[:, own]) * sizes[columns[own]]).T)
    return np.nan_to_num(reach.T, posinf=0.0)


def estimate_errors(solved: Solved, goal: Goal) -> list[Errors]:
    """The errors of each phase."""
    assert solved.outcome.controls is not None
    with np.errstate(all="ignore"):
        return [_phase_errors(solved, i, facts, goal) for i, facts in enumerate(solved.outcome.controls())]


def _phase_errors(solved: Solved, phase: int, facts: ControlFacts, goal: Goal) -> Errors:
    problem, arc, this = solved.problem, solved.trajectory.arcs[phase], solved.problem.phases[phase]
    scales, p = goal.scales, goal.p
    nx, nq, fixed = problem.nx, problem.nq, np.concatenate([solved.trajectory.w, p])
    degrees, edges, lengths = solved.grid.degrees_of(phase), arc.edge_rows, np.diff(arc.t[arc.edge_rows])
    lower, upper = np.hstack([this.state_box.at(p), this.control_box.at(p)])
    below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))

    def residuals(values: Array, x: Array, u: Array) -> Array:
        if not (len(below) or len(above)):
            return values[..., nx + nq : first_peak]
        both = np.concatenate([x, u], axis=-1)
        outside = lower[below] - both[..., below], both[..., above] - upper[above]
        return np.concatenate([values[..., nx + nq : first_peak], *outside], axis=-1)

    at_rows = evaluate(problem, phase, arc.t, arc.x, arc.u, fixed)
    first_peak = at_rows.shape[1] - problem.ns
    limits = _Limits(solved, phase, goal, np.append(below, above), residuals(at_rows, arc.x, arc.u))
    peaks, heights = at_rows[1:, first_peak:].max(axis=0), np.abs(at_rows[1:, first_peak:]).max(axis=0)
    count = len(degrees)
    dynamics, violation, overshoot, drifts = np.zeros((4, count))
    rough = np.asarray(facts.straddles[:, solved.rewrite.kept].any(axis=1))
    left, right, mean, tail, variation, regret = np.zeros((6, count, problem.nu))
    kinds = control_kinds(problem, phase)
    stuck = facts.saturated[:, solved.rewrite.kept] & kinds.linear & ~kinds.finite
    arcs = solved.trajectory.arcs
    past_jump = 3 * MARGIN * (arcs[-1].t[-1] - arcs[0].t[0]) * bool(time_jumps(problem, phase))
    sums, slips = np.zeros((2, count, nq))
    for degree in set(degrees.tolist()):
        panels = 2 ** max(0, round(math.log2(max(1, goal.samples) / (count * (2 * degree + 3)))))
        k, samples = np.flatnonzero(degrees == degree), _samples(degree, panels)
        rows, h = edges[k, None] + np.arange(degree + 1), lengths[k, None]
        x, u = samples.states @ arc.x[rows], samples.controls @ arc.u[rows[:, 1:]]
        t = arc.t[rows[:, :1]] + h * samples.at
        t[:, -2] += np.minimum(past_jump, h[:, 0] / 2)
        values = evaluate(problem, phase, t, x, u, fixed)
        gained = h[:, None] * (samples.integral @ values[:, :-2, : nx + nq])
        drift = np.abs(x[:, -2:-1] + gained[..., :nx] - x[:, samples.checked]) / scales.x
        drifts[k] = drift[:, -1].max(axis=1, initial=0)
        dynamics[k] = np.maximum(drift.max(axis=(1, 2), initial=0) / _INSIDE, drifts[k])
        weights = tableau("radau", degree).matrix[-1, 1:]
        quadrature = weights @ at_rows[rows[:, 1:], nx : nx + nq]
        sums[k], slips[k] = np.abs(h * quadrature), np.abs(gained[:, -1, nx:] - h * quadrature)
        higher = np.fmax.reduce((values[..., first_peak:] - peaks) / heights, axis=(1, 2), initial=0.0)
        missed = limits.violation(residuals(values, x, u))
        violation[k] = np.maximum(missed.max(axis=1, initial=0.0), higher / goal.tol)
        overshoot[k] = missed[:, limits.controlled & ~limits.equality].max(axis=1, initial=0.0)
        rough[k] |= limits.changes(rows) | (higher > goal.tol)
        left[k], right[k], mean[k] = u[:, -2], u[:, -1], samples.integral[-1] @ u[:, :-2]
        before, last = np.abs(samples.tail @ arc.u[rows[:, 1:]]).transpose(1, 0, 2)
        tail[k], variation[k] = last * np.fmin(1.0, last / before) / 2, np.ptp(u, axis=1)
        if stuck[k].any():
            # By the minimum principle, a control on a bound should leave it where the slope points inward.
            slope = facts.slope[rows[:, 1:]][..., solved.rewrite.kept] / weights[:, None]
            inward = np.clip(lower[nx:] - u, -scales.u, 0) + np.clip(upper[nx:] - u, 0, scales.u)
            regret[k] = samples.integral[-1] @ np.maximum(-(samples.controls @ slope) * inward, 0)[:, :-2]
    totals = np.maximum(sums.sum(axis=0), 1e-4 * solved.cost_size * (nq == 1))
    dynamics = np.maximum(dynamics, np.fmax.reduce(slips / totals, axis=1, initial=0.0))
    dynamics = np.nan_to_num(dynamics, nan=1.0, posinf=1.0)
    # A corner or a switch inside an interval leaves a part of the control's variation unresolved.
    inside = np.where(rough[:, None], np.maximum(tail, 0.5 * variation), tail)
    error = np.maximum(inside, _jumps(solved, phase, left, right, p))
    if turning := angles(problem):
        error[:, turning] *= _effect(solved, phase, scales, p, turning)
    rough |= (error > 0.1 * scales.u)[:, kinds.linear].any(axis=1)
    rough |= switches_pieces(problem, phase, arc, solved.trajectory.w, p)
    control = _savings(solved, phase, facts, scales, lengths / lengths.sum(), error)
    share = goal.tol / np.sqrt(count)  # a few intervals hold most of the error
    missed_arc = (stuck * regret).max(axis=1, initial=0.0) / solved.cost_size
    rough |= missed_arc > np.maximum(share, control)
    control = np.maximum(control, missed_arc)
    return Errors(
        dynamics / share, violation, overshoot, control / share, rough, left, right, mean, float(drifts.sum())
    )


class _Limits:
    """The path constraints of a phase, then a bound on each of the `bounded` states and controls."""

    def __init__(self, solved: Solved, phase: int, goal: Goal, bounded: Array, at_rows: Array) -> None:
        problem, scales, tol = solved.problem, goal.scales, goal.feasibility_tol
        path = path_rows(problem, phase)
        equality = path.equality
        self.equality = np.append(equality, np.zeros(len(bounded), dtype=bool))
        self.controlled = np.append(path.controlled, bounded >= problem.nx)
        reach = _reach(solved, phase, scales, goal.p)
        if reach.size:  # where it is nearest to being broken
            reach = reach[
                np.nan_to_num(at_rows[:, : reach.shape[1]]).argmax(axis=0), np.arange(reach.shape[1])
            ]
        reach = np.append(reach, np.append(scales.x, scales.u)[bounded])
        self.active = (at_rows > -1e-6 * reach) & ~self.equality
        self.active[:, len(equality) :] &= ~self.controlled[len(equality) :]  # their coefficients tell more
        # A control's polynomial is a degree less accurate than a state's, and its overshoots average out.
        self.allowed = np.where(
            self.controlled, 20 * tol * reach, np.clip(tol, 0.2 * tol * reach, 20 * tol * reach)
        )
        self.allowed[self.allowed == 0] = tol

    def violation(self, residuals: Array) -> Array:
        missed = np.where(self.equality, np.abs(residuals), residuals) / self.allowed
        return np.fmax.reduce(missed, axis=1, initial=0.0)

    def changes(self, rows: Array) -> Array:
        """Whether some limit is active at some of an interval's rows and not at others."""
        active = self.active[rows]
        active[:, 0, self.controlled] = active[:, 1, self.controlled]  # row 0 has the last interval's control
        return (active.any(axis=1) != active.all(axis=1)).any(axis=1)


def _jumps(solved: Solved, phase: int, left: Array, right: Array, p: Array) -> Array:
    """The larger of each control's jumps at the ends of each interval, leaving out those that are meant."""
    grid, jumps = solved.grid, np.abs(left[1:] - right[:-1])
    for j in angles(solved.problem):
        jumps[:, j] = np.abs((jumps[:, j] + np.pi) % (2 * np.pi) - np.pi)
    if grid.moving:
        jumps[grid.moving[phase][1:-1]] = 0.0
    for point in solved.problem.points:
        if point.phase == phase and 0 < point.fraction < 1:  # what acts at an instant makes the costate jump
            jumps[grid.mesh.node(phase, point.fraction) - 1] = 0.0
    if time_jumps(solved.problem, phase):
        nodes = grid.mesh.fractions[phase]
        at = np.rint(np.interp(breakpoints(solved.problem, p)[phase], nodes, np.arange(len(nodes)))).astype(
            int
        )
        jumps[at[(at > 0) & (at <= len(jumps))] - 1] = 0.0
    padded = np.zeros((len(jumps) + 2, jumps.shape[1]))
    padded[1:-1] = jumps
    return np.maximum(padded[:-1], padded[1:])


def _effect(solved: Solved, phase: int, scales: Scales, p: Array, controls: list[int]) -> Array:
    """From 1 down to 0 on intervals where a control hardly acts, like a thrust's angle in a coast."""
    nx, arc = solved.problem.nx, solved.trajectory.arcs[phase]
    function, (rows, columns) = linearised(solved.problem, phase)
    slopes = np.abs(function(arc.t[1:, None], arc.x[1:], arc.u[1:], solved.trajectory.w, p)[1][:, rows < nx])
    rows, columns = rows[rows < nx], columns[rows < nx]
    effect = (slopes / scales.x[rows]) @ (columns[:, None] == nx + np.array(controls))
    return np.fmin(1.0, 100 * np.maximum.reduceat(effect, arc.edge_rows[:-1]) / effect.max(axis=0))


def _savings(
    solved: Solved, phase: int, facts: ControlFacts, scales: Scales, widths: Array, error: Array
) -> Array:
    """The relative cost of the controls' errors, which is quadratic in them.

    Beside its own curvature, a control acts through its integral, which is smaller by the interval's width.
    """
    problem = solved.problem
    kinds = control_kinds(problem, phase)
    direct = facts.curvature[:, solved.rewrite.kept] * error**2 / (6 * solved.cost_size)
    through_states = np.where(kinds.linear, 0.1, 0.02) * (widths[:, None] * error / scales.u) ** 2
    free = ~kinds.finite & (np.arange(problem.nu) < problem.nu - problem.nz)
    return (direct + through_states)[:, free].max(axis=1, initial=0.0)
