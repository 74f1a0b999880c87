"""The core's own evaluation of the discrete problem on a backend's arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL
from ocdsl.compiler import decisions
from ocdsl.compiler.analysis.time_data import time_jumps
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization import schemes
from ocdsl.numerics.discretization.mesh import nearest
from ocdsl.numerics.discretization.rollout import after_jump
from ocdsl.numerics.discretization.sliding import sliding_slopes
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.native.rows import RowFunction

from .violations import NO_MISS, Miss, Tolerance, boundary_limits, largest, magnitudes, path_limits, worst

ROUNDING = 1e-9
"""A constraint on large numbers may be missed by this fraction of them, whatever the tolerance."""
ACCUMULATION = 100
"""All the defects together may reach this many tolerances, so that a fine mesh cannot hide a drift."""


@dataclass(frozen=True)
class Audit:
    """The minimised objective, and the worst miss among dynamics and constraints."""

    cost: float
    violation: float
    where: str | None
    time: float | None
    ok: bool
    finding: str
    strict: bool = False
    """Whether it would be `ok` with the default tolerance too."""
    arguments: list[Array] | None = None
    """The values of `Problem.boundary_arguments`."""


def audit(problem: Problem, trajectory: Trajectory, p: Array, feasibility_tol: float) -> Audit:
    """Recompute the objective, and check the scheme's equations and every constraint at the nodes."""
    if fault := malformed(problem, trajectory):
        return Audit(math.nan, math.inf, fault, None, False, f"{fault} is wrong")
    tol, w, arcs = Tolerance(feasibility_tol, ROUNDING), trajectory.w, trajectory.arcs
    q, s = np.zeros(problem.nq), np.array([-math.inf] * problem.ns)
    misses = [_clock(problem, trajectory, p)]
    with np.errstate(all="ignore"):
        for phase, arc in enumerate(arcs):
            miss, gain = dynamics_miss(problem, trajectory, phase, p, feasibility_tol)
            path, peaks = path_limits(problem, phase).measure(
                arc.t, arc.x, arc.u, w, p, tol, idle_row(trajectory, arc), -(trajectory.scheme == "radau")
            )
            q, s = q + gain, np.maximum(s, peaks)
            misses += [miss, path]
            if phase + 1 < len(arcs):
                start = after_jump(problem, phase, arc.t[-1], arc.x[-1], arc.u[-1], w, p)
                gap = np.abs(start - arcs[phase + 1].x[0]) / np.maximum(1, magnitudes(arc.x))
                where = f"the link after the phase {problem.phases[phase].name!r}"
                misses.append(
                    Miss(
                        float(np.nan_to_num(gap.max(), nan=np.inf)), feasibility_tol, where, float(arc.t[-1])
                    )
                )
        misses.append(_decisions(problem, trajectory, p, feasibility_tol))
        t, x, u = at_points(problem, trajectory)
        cost, miss = boundary_limits(problem).measure(t, x, u, q, s, trajectory, p, tol)
    found = worst([*misses, miss])
    loosened = feasibility_tol > DEFAULT_FEASIBILITY_TOL and found.amount > DEFAULT_FEASIBILITY_TOL
    finding, arguments = f"{found.where} is missed {found.text(problem)}", [x.ravel(), u.ravel(), q, s, w, p]
    return Audit(
        cost, found.amount, found.where, found.time, found.ok, finding, found.ok and not loosened, arguments
    )


def at_points(problem: Problem, trajectory: Trajectory) -> tuple[Array, Array, Array]:
    """The times, the states and the controls at the problem's points, one row each."""
    arcs = trajectory.arcs
    places = [(arcs[point.phase], point_row(arcs[point.phase], point.fraction)) for point in problem.points]
    t, x, u = zip(*[(arc.t[row], arc.x[row], arc.u[row]) for arc, row in places], strict=True)
    return np.array(t), np.array(x), np.array(u)


def point_row(arc: Arc, fraction: float) -> int:
    if not 0 < fraction < 1:
        return 0 if fraction <= 0 else len(arc.t) - 1
    return nearest(arc.t, arc.t[0] + fraction * (arc.t[-1] - arc.t[0]))


def idle_row(trajectory: Trajectory, arc: Arc) -> int | None:
    """The row whose control the scheme does not use."""
    if not trajectory.collocated:
        return len(arc.t) - 1
    return 0 if trajectory.scheme == "radau" else None


def malformed(problem: Problem, trajectory: Trajectory) -> str | None:
    """What is wrong with the arrays as arrays, if anything."""
    known = ("discrete",) if problem.discrete else schemes.STEP_SCHEMES + schemes.COLLOCATION_SCHEMES
    if trajectory.scheme not in known:
        return f"the scheme (it is {trajectory.scheme!r})"
    if len(trajectory.arcs) != len(problem.phases) or trajectory.w.shape != (problem.nw,):
        return "the number of phases or static unknowns"
    for arc in trajectory.arcs:
        rows = len(arc.t)
        if rows < 2 or arc.x.shape != (rows, problem.nx) or arc.u.shape != (rows, problem.nu):
            return "the shape of the arrays"
        if not all(map(_finite, (arc.t, arc.x, arc.u, trajectory.w))):
            return "finiteness (the arrays hold NaN or infinity)"
        if np.count_nonzero(arc.t[1:] < arc.t[:-1]):
            return "the order of the times"
    return None


def _finite(values: Array) -> bool:
    return not values.size or bool(np.count_nonzero(np.isfinite(values)) == values.size)


def _decisions(problem: Problem, trajectory: Trajectory, p: Array, tol: float) -> Miss:
    """Whether whole numbers, dwell times and counts of switches hold."""
    if not (problem.integers or problem.finite_sets or problem.dwells or problem.switch_counts):
        return NO_MISS
    arcs, held = trajectory.arcs, int(trajectory.scheme == "radau")
    times = np.concatenate([*(arc.t[arc.edge_rows[:-1]] for arc in arcs), arcs[-1].t[-1:]])
    u = np.concatenate([arc.u[arc.edge_rows[:-1] + held] for arc in arcs])
    amount, where = decisions.violation(problem, times, u, trajectory.w, p)
    return Miss(amount, tol, where) if amount > 0 else NO_MISS


def _clock(problem: Problem, trajectory: Trajectory, p: Array) -> Miss:
    """Whether the arcs span the phases."""
    ends = problem.phase_times(trajectory.w, p).tolist()
    gap = 0.0
    for phase, arc in enumerate(trajectory.arcs):
        first, last = arc.t.item(0), arc.t.item(-1)
        gap = max(gap, abs(first - ends[phase]), 0.0 if problem.infinite else abs(last - ends[phase + 1]))
        if problem.discrete:
            gap = max(gap, abs(last - first - (len(arc.t) - 1)))
    allowed = 1e-8 * max(abs(ends[0]), abs(trajectory.arcs[-1].t[-1]))
    return NO_MISS if gap <= allowed else Miss(gap, allowed, "the horizon")


def dynamics_miss(
    problem: Problem, trajectory: Trajectory, phase: int, p: Array, tol: float
) -> tuple[Miss, Array]:
    """The worst defect of one phase, relative to its state's size (or to 1), and the phase's integrals."""
    arc, w = trajectory.arcs[phase], trajectory.w
    weights = 1 / np.maximum(1.0, magnitudes(arc.x))
    if trajectory.collocated:
        defects, gain = _collocation_defects(problem, trajectory, phase, p)
        sizes = np.nan_to_num(np.abs(defects) * weights, nan=np.inf)
        row, state = divmod(int(sizes.argmax()), sizes.shape[1])
        amount = max(sizes[row, state], sizes[arc.edge_rows[1:] - 1].sum(axis=0).max() / ACCUMULATION)
    else:
        key = (trajectory.scheme, trajectory.quadrature, phase)
        function = problem.cached(("audit", *key), lambda: _step_audit(problem, *key))
        times = arc.t[:, None]
        found = function.summary(times[:-1], times[1:], arc.x[:-1], arc.x[1:], arc.u[:-1], w, p, weights)
        top, place, total = found[:, 0].tolist()
        amount, gain, row, state = max(top, total / ACCUMULATION), found[2, 1:], int(place), -1
        if amount > tol:
            h = arc.t[row + 1] - arc.t[row]
            defect = schemes.defect(problem, *key)(
                arc.t[row], h, arc.x[row], arc.x[row + 1], arc.u[row], w, p
            )[0]
            state = int(np.argmax(np.abs(defect.full().ravel()) * weights))
    where = "the dynamics" + (f" of {problem.states.labels[state]}" if state >= 0 else "")
    return Miss(float(amount), tol, where, float(arc.t[row])), gain


def _step_audit(problem: Problem, scheme: str, quadrature: str | None, phase: int) -> RowFunction:
    t, x, u, w, p = problem.stage_arguments
    later, end, weights = ca.SX.sym("later"), ca.SX.sym("end", problem.nx), ca.SX.sym("weights", problem.nx)
    defect, gain = schemes.defect(problem, scheme, quadrature, phase).call([t, later - t, x, end, u, w, p])
    outputs = [largest(ca.fabs(defect) * weights), ca.densify(gain)]
    return RowFunction(ca.Function("audit", [t, later, x, end, u, w, p, weights], outputs))


def _collocation_defects(
    problem: Problem, trajectory: Trajectory, phase: int, p: Array
) -> tuple[Array, Array]:
    arc = trajectory.arcs[phase]

    def rates(side: int) -> list[Array]:
        function = schemes.rates(problem, phase, side)
        return problem.cached(("rate rows", phase, side), lambda: RowFunction(function))(
            arc.t[:, None], arc.x, arc.u, trajectory.w, p
        )

    # Data that jump at a node are read from inside the interval: after its first row, and before the others.
    slopes, integrands = rates(-1)
    slopes = sliding_slopes(problem, phase, arc, trajectory.w, p, slopes)
    opening = (
        rates(1) if trajectory.scheme != "radau" and time_jumps(problem, phase) else (slopes, integrands)
    )
    edges = arc.edge_rows
    defects, gain = np.zeros((len(arc.t) - 1, problem.nx)), np.zeros(problem.nq)
    for degree in np.unique(np.diff(edges)):
        first = edges[:-1][np.diff(edges) == degree]
        table = schemes.tableau(trajectory.scheme, int(degree))
        rows = first[:, None] + np.arange(degree + 1)
        h = arc.t[first + degree] - arc.t[first]
        at_rows = [
            np.concatenate([a[first, None], b[rows[:, 1:]]], axis=1)[:, table.first_control :]
            for a, b in zip(opening, (slopes, integrands), strict=True)
        ]
        matrix = table.matrix[:, table.first_control :]
        rise = h[:, None, None] * np.einsum("ij,kjn->kin", matrix, at_rows[0])
        defects[rows[:, :-1]] = arc.x[first, None] + rise - arc.x[rows[:, 1:]]
        left = trajectory.quadrature == "left"
        gain += h @ (opening[1][first] if left else np.einsum("j,kjn->kn", matrix[-1], at_rows[1]))
    return defects, gain
