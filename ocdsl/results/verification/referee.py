"""The referee: what the returned control really does to the continuous model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary, ref

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.rewrites.normalisation import size_of, units_of
from ocdsl.numerics.discretization.rollout import after_jump
from ocdsl.numerics.discretization.trajectory import Trajectory

from .audit import Audit, audit, malformed, point_row
from .delays import with_true_delays
from .replay import Diverged, plant
from .violations import Miss, Tolerance, boundary_limits, path_limits, sizes_of, worst

SAMPLES = 20_000
RELATIVE_VIOLATION = 1e-4
MOST_DRIFT = 1e-2
MOST_COST_ERROR = 1e-2
UNSTABLE_GROWTH = 100
"""A replay that magnifies the intervals' own errors this much says more about the system than the control."""


@dataclass(frozen=True)
class Check:
    """What the referee found on replaying the control with its own adaptive integrator.

    Attributes
    ----------
    cost
        The cost of the replay, in the user's sign.
    violation, constraint, time
        The worst miss of any constraint, between the nodes too; which one, and when.
    drift
        The largest gap between the replayed and the returned states, relative to each state's size.
    ok
        Whether the constraints hold, and the states and the cost are the ones that were reported.
    restarted
        Whether the system is so unstable that each interval was replayed from its own returned state.
        The drift is then the sum over the intervals.
    improvement
        An estimate of how much better a cost lies nearby, in the cost's units; None where there is no test.
    """

    cost: float
    violation: float
    constraint: str | None
    time: float | None
    drift: float
    ok: bool
    restarted: bool
    message: str
    improvement: float | None = None

    def __str__(self) -> str:
        return self.message


_CHECKS: WeakKeyDictionary[Trajectory, dict[object, Check]] = WeakKeyDictionary()


def unchecked(why: str) -> Check:
    return Check(math.nan, math.inf, None, None, math.inf, False, False, why)


def referee(
    problem: Problem, trajectory: Trajectory, p: Array, feasibility_tol: float, audited: Audit | None = None
) -> Check:
    """Replay a trajectory's control, and judge it. The core asks again what a backend has asked before."""
    known, key = _CHECKS.setdefault(trajectory, {}), (ref(problem), p.tobytes(), feasibility_tol)
    if key not in known:
        known[key] = _judge(problem, trajectory, p, feasibility_tol, audited)
    return known[key]


def in_user_units(problem: Problem, check: Check) -> Check:
    """The findings on a normalised problem. Their message has the user's figures already."""
    units = units_of(problem)
    return replace(
        check,
        cost=problem.sign * units.cost(problem.sign * check.cost),
        violation=check.violation * size_of(problem, check.constraint),
        time=check.time and check.time * units.time,
    )


def _judge(
    problem: Problem, trajectory: Trajectory, p: Array, feasibility_tol: float, audited: Audit | None
) -> Check:
    if fault := malformed(problem, trajectory):
        return unchecked(f"There is nothing to replay: {fault} is wrong.")
    claimed = (audited or audit(problem, trajectory, p, feasibility_tol)).cost
    trajectory = with_true_delays(problem, trajectory, p)
    with np.errstate(all="ignore"):
        whole = _replay(problem, trajectory, p, feasibility_tol, claimed, restart=False)
        if whole.ok or sum(len(arc.edge_rows) - 1 for arc in trajectory.arcs) < 2:
            return whole
        pieces = _replay(problem, trajectory, p, feasibility_tol, claimed, restart=True)
    if whole.drift > UNSTABLE_GROWTH * pieces.drift and whole.drift > 1e-7 and pieces.drift <= MOST_DRIFT:
        note = " The system is unstable, so the replay was restarted on each interval."
        return replace(pieces, message=pieces.message + note)
    return whole


def _replay(
    problem: Problem, trajectory: Trajectory, p: Array, feasibility_tol: float, claimed: float, restart: bool
) -> Check:
    nx, w, arcs, units = problem.nx, trajectory.w, trajectory.arcs, units_of(problem)
    tol = Tolerance(feasibility_tol, 0.0 if problem.discrete else RELATIVE_VIOLATION)
    tol = replace(tol, relative=max(tol.relative, 1e-9))
    sizes = sizes_of(trajectory)
    # A state that stays near zero is measured against the others, or its rounding would look like drift.
    scale = np.maximum(sizes[:nx], max(1e-3 * min(1.0, sizes[:nx].max() or 1.0), min(feasibility_tol, 1e-6)))
    intervals = sum(len(arc.edge_rows) - 1 for arc in arcs)
    parts = max(1, math.ceil(min(SAMPLES, 2_000_000 // (nx + problem.nu)) / intervals))
    skip = int(trajectory.scheme == "radau") if trajectory.collocated else -1
    y = np.concatenate([arcs[0].x[0], np.zeros(problem.nq)])
    weights = np.concatenate(
        [scale, np.full(problem.nq, 1e-2 * min(1.0, np.nan_to_num(abs(claimed))) + 1e-12)]
    )
    peaks, drifts = np.full(problem.ns, -np.inf), np.zeros(nx)
    misses: list[Miss] = []
    points = np.zeros((len(problem.points), 1 + nx + problem.nu))
    try:
        for phase, arc in enumerate(arcs):
            wanted = {
                i: point_row(arc, pt.fraction) for i, pt in enumerate(problem.points) if pt.phase == phase
            }
            for edges, samples in plant(problem, phase).run(
                arc, skip, y, weights, w, p, parts, restart, sample_stops=True
            ):
                gaps = np.abs(samples[:, -1, 1 : 1 + nx] - arc.x[edges[1:]]) / scale
                drifts = drifts + gaps.sum(axis=0) if restart else np.maximum(drifts, gaps.max(axis=0))
                rows, idle = samples.reshape(-1, samples.shape[2]), None
                if problem.discrete:
                    rows, idle = np.concatenate([samples[:, 0], samples[-1:, 1]]), len(samples)
                t, x, u = rows[:, 0], rows[:, 1 : 1 + nx], rows[:, 1 + nx :]
                miss, heights = path_limits(problem, phase).measure(t, x, u, w, p, tol, idle)
                misses.append(miss)
                peaks = np.maximum(peaks, heights)
                for i, row in wanted.items():
                    if edges[0] <= row <= edges[-1]:
                        k = int(np.searchsorted(edges, row))
                        points[i] = samples[k, 0] if k < len(samples) else samples[-1, -1]
            y[:nx] = after_jump(problem, phase, arc.t[-1], y[:nx], samples[-1, -1, 1 + nx :], w, p)
    except Diverged as failure:
        when = failure.time * units.time
        return unchecked(f"The replay breaks down after t = {when:.6g}: the dynamics overflow or give NaN.")
    t, x, u = points[:, 0], points[:, 1 : 1 + nx], points[:, 1 + nx :]
    limits = boundary_limits(problem)
    cost, miss = limits.measure(t, x, u, y[nx:], peaks, trajectory, p, tol)
    found, drift = worst([*misses, miss]), float(np.nan_to_num(drifts.max(), nan=np.inf))

    findings = []
    if not found.ok:
        findings.append(f"misses {found.where} {found.text(problem)}")
    if drift > MOST_DRIFT:
        findings.append(f"drifts from the returned {problem.states.labels[np.argmax(drifts)]} by {drift:.1%}")
    if not abs(cost - claimed) <= MOST_COST_ERROR * max(abs(cost), abs(claimed)) + max(feasibility_tol, 1e-4):
        replayed, reported = (problem.sign * units.cost(value) for value in (cost, claimed))
        findings.append(f"costs {replayed:.8g}, not {reported:.8g}")
    message = "The replay meets the constraints and agrees with the returned states and cost."
    if findings:
        advice = "" if problem.discrete else " More steps, or a scheme of higher order, may cure it."
        message = f"The replay {', and '.join(findings)}.{advice}"
    return Check(
        problem.sign * cost, found.amount, found.where, found.time, drift, not findings, restart, message
    )
