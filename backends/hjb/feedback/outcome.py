"""What a set of tables is worth: the closed loop from the start decides the status."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.backends.hjb.bellman.workspace import CLOSED_FORM, MINIMIZERS
from ocdsl.backends.hjb.options import HjbOptions
from ocdsl.backends.hjb.setup.discretization import GridSetup
from ocdsl.backends.hjb.setup.form import Kind, stage_rows
from ocdsl.backends.hjb.setup.pilot import Pilot
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.results.verification.audit import audit

from .closed_loop import (
    Path,
    best_start,
    follow_discounted,
    follow_finite,
    follow_in_equal_steps,
    follow_to_target,
)
from .law import GridFeedback

_AGREEMENT = {1: 0.25, 3: 0.1}
"""By order: a closed loop whose cost is further from the table's value shows that the grid is too coarse."""
_FINE = 31
"""With fewer nodes an axis, finding no way says more about the grid than about the model."""
_DELAYS = np.concatenate([np.arange(0, 0.1, 0.005), np.arange(0.1, 1, 0.03)])
"""Fractions by which equal steps may arrive later; most need only a little."""


@dataclass(frozen=True, eq=False)
class Attempt:
    """The tables of one try."""

    setup: GridSetup
    feedback: GridFeedback
    method: str
    iterations: int
    distance: float
    shortfall: str | None
    """Why they are not the converged tables of the grid that was asked for."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A candidate, and what another try could change."""

    candidate: Candidate
    touched: Array
    """A mask, lower sides and then upper, of where the domain was in the closed loop's way."""
    violated: bool = False
    """Whether stiffer penalties might help."""
    inconsistent: bool = False
    """Whether the closed loop's cost belies the table."""
    offset: Array | float = 0.0
    """The residuals of the final equalities, and the largest of them in cells."""
    offset_cells: float = 0.0

    @property
    def rank(self) -> tuple[int, float]:
        return {Status.optimal: 0, Status.feasible: 1}.get(self.candidate.status, 2), self.offset_cells


def judge(problem: Problem, request: Request[HjbOptions], attempt: Attempt, pilot: Pilot | None) -> Outcome:
    setup, feedback = attempt.setup, attempt.feedback
    stats, message = _stats(attempt), f"Solved on {_nodes(setup)}."
    candidate = Candidate(Status.optimal, message, method=attempt.method, stats=stats, feedback=feedback)
    first, last = problem.initial.at(request.p)
    if not np.any(first == last):
        candidate = replace(candidate, message=f"{message[:-1]}, with no start to follow the law from.")
        return Outcome(_with_doubts(candidate, [attempt.shortfall]), np.zeros((2, problem.nx), dtype=bool))

    start, value = best_start(feedback, first, last)
    stats["value"] = problem.sign * value
    (lower, upper), bounds = feedback.domain, problem.phases[0].state_box.at(request.p)
    bounded = np.array([lower <= bounds[0], upper >= bounds[1]])
    path = _follow(problem, request, attempt, start, bounded)
    pushed = np.array([(start <= lower) & (first < lower), (start >= upper) & (last > upper)])
    pushed &= ~setup.grid.periodic[: problem.nx]
    outcome = Outcome(candidate, (_near_sides(setup, path.states) & ~bounded) | pushed)
    # An infinite value on a fine grid is the nearest that this method comes to proving infeasibility.
    no_way = value == math.inf and min(setup.grid.shape) >= _FINE and not attempt.shortfall

    if path.lost:
        return _failed(outcome, f"At t = {path.times[-1]:.4g}, the model is not a number under any control.")
    if path.escape is not None:
        confined = outcome.touched.any()
        reason = f"The closed loop reaches {path.escape}, at t = {path.times[-1]:.4g}."
        reason += " Widen the domain." if confined else _refine(setup)
        outcome = replace(outcome, violated=setup.form.constrained)
        return _failed(outcome, reason, no_way and not (confined and setup.steps))
    if setup.form.kind == Kind.minimum_time and not path.complete:
        if value == math.inf and not outcome.touched.any():  # the way may lead through any side
            outcome = replace(outcome, touched=~bounded)
        return _failed(outcome, f"The closed loop does not arrive.{_refine(setup)}", no_way)
    outcome = _audited(problem, request, setup, path, outcome, no_way)
    if outcome.candidate.status != Status.optimal:
        return outcome
    local_cost = _better_local_cost(problem, request, setup, path, pilot)
    return _doubted(problem, attempt, path, outcome, value, local_cost)


def _better_local_cost(
    problem: Problem, request: Request[HjbOptions], setup: GridSetup, path: Path, pilot: Pilot | None
) -> float | None:
    """The pilot's cost, if that shows the closed loop to be far from the optimum.

    Steps that the user chose make another problem, which the pilot has not solved.
    """
    if pilot is None or (not problem.discrete and (request.steps or request.options.dt)):
        return None
    bar = path.cost - _AGREEMENT[setup.bellman.search.order] * max(abs(path.cost), 1e-6 * setup.value_scale)
    return cost if pilot.cost < bar and (cost := pilot.replayed_cost(request.p)) < bar else None


def _nodes(setup: GridSetup) -> str:
    return f"{' x '.join(map(str, setup.grid.shape))} nodes"


def _refine(setup: GridSetup) -> str:
    return f" A grid finer than {_nodes(setup)} may help."


def _failed(outcome: Outcome, reason: str, no_way: bool = False) -> Outcome:
    status = Status.infeasible if no_way else Status.failed
    if no_way:
        reason = f"Within the domain, the grid finds no way to meet the constraints. {reason}"
    return replace(outcome, candidate=replace(outcome.candidate, status=status, message=reason))


def _audited(
    problem: Problem,
    request: Request[HjbOptions],
    setup: GridSetup,
    path: Path,
    outcome: Outcome,
    no_way: bool,
) -> Outcome:
    """The outcome with the path as its trajectory, and failed if the core's audit would fail that."""
    t, stepping = np.array(path.times), setup.lowering.stepping
    u, w = np.array(path.controls).reshape(len(path.controls), problem.nu), t[len(t) - problem.nw :]
    trajectory = Trajectory.stepped(t, path.states, u, w, stepping.scheme, stepping.quadrature)
    offset, tolerance = _tolerance(problem, request, setup, trajectory)
    candidate = replace(outcome.candidate, trajectory=trajectory, cost=path.cost, feasibility_tol=tolerance)
    cells = float(np.max(offset * setup.penalties.final_scales, initial=0))
    outcome = replace(outcome, candidate=candidate, offset=offset, offset_cells=cells)
    if (checked := audit(problem, trajectory, request.p, tolerance)).ok:
        return outcome
    for shortest, longest in zip(*problem.static_box.at(request.p), strict=True):
        if t[-1] > longest:
            reason = f"Reaching the target takes {t[-1]:.4g}, which the horizon's bounds do not allow."
            return _failed(outcome, reason, t[-1] > 1.1 * longest)
        if path.soonest < shortest:
            reason = f"The target can be reached in {path.soonest:.4g}, sooner than the horizon may end."
            return _failed(outcome, f"{reason} Give a fixed horizon.")
    reason = f"On the closed loop, {checked.finding}.{_refine(setup)}"
    return _failed(replace(outcome, violated=True), reason, no_way and path.excess > 1)


def _follow(
    problem: Problem, request: Request[HjbOptions], attempt: Attempt, start: Array, bounded: Array
) -> Path:
    setup, path = attempt.setup, Path(attempt.feedback, start, bounded)
    if setup.form.kind == Kind.finite:
        return follow_finite(path)
    if setup.form.kind == Kind.discounted:
        return follow_discounted(path, problem.discount_rate(request.p), request.monitor)
    path = follow_to_target(path, setup)
    (shortest,), (longest,) = problem.static_box.at(request.p)
    took = path.times[-1]
    if not path.complete or took > longest or (request.steps is None and path.controls and took >= shortest):
        return path
    # The steps or the final time are not ours to choose, so try final times from the soonest on.
    horizons = np.unique(np.clip(took * (1 + _DELAYS), max(shortest, 1e-9 * setup.h), longest))
    steps, best = request.steps or math.ceil(horizons[0] / setup.h), (math.inf, path)
    for horizon in horizons:
        tried = follow_in_equal_steps(Path(attempt.feedback, start, bounded), setup, steps, horizon)
        best = min(tried, best, key=lambda pair: pair[0])
        if tried[1].cost > best[0] or request.monitor.stop:
            break
    best[1].soonest = took
    return best[1]


def _near_sides(setup: GridSetup, x: Array) -> Array:
    """The sides that the states cross, or come up against."""
    grid, count = setup.grid, x.shape[1]
    gaps = np.array([x - grid.lower[:count], grid.upper[:count] - x]) / grid.spacing[:count]
    # A path may start at a side, and a target may lie at one.
    ends = np.minimum(gaps[:, 0], gaps[:, -1]) if setup.form.final_rows.numel() else gaps[:, 0]
    closest = np.clip(ends - 1e-3, -1e-6, 0.5)
    return (gaps.min(axis=1) < closest) & ~grid.periodic[:count]


def _tolerance(
    problem: Problem, request: Request[HjbOptions], setup: GridSetup, trajectory: Trajectory
) -> tuple[Array, float]:
    """The residuals of the final equalities, and the tolerance to state.

    A grid can only approach an equality. If the closed loop is within a cell of each, and keeps every
    other constraint strictly, the tolerance is what it achieved. Otherwise it stays strict, and fails.
    """
    (arc,), form, strict = trajectory.arcs, setup.form, DEFAULT_FEASIBILITY_TOL
    if not setup.equalities.any():
        return np.zeros(len(setup.equalities)), request.feasibility_tol or strict
    rows = stage_rows(problem, "residuals", form.state_rows, form.control_rows, form.final_rows)
    states, controls, finals = rows(arc.t[:, None], arc.x, arc.u, trajectory.w, request.p)
    offset = np.where(setup.equalities, finals[-1], 0.0)
    # An equality may put the last state on a bound, so that one is left to the audit.
    others = np.concatenate([states[:-1].ravel(), controls[:-1].ravel(), finals[-1, ~setup.equalities]])
    cells = min(1.0, min(setup.grid.shape) / 25)  # a cell of a very coarse grid is no tolerance
    close = np.all(offset * setup.penalties.final_scales <= cells) and not np.any(others > strict)
    achieved = max(strict, float(f"{1.1 * offset.max():.2g}")) if close else strict
    return offset, request.feasibility_tol or achieved


def _doubted(
    problem: Problem, attempt: Attempt, path: Path, outcome: Outcome, value: float, local_cost: float | None
) -> Outcome:
    """The outcome on a feasible closed loop, with every reason why it may be far from the optimum."""
    setup, doubts = attempt.setup, [attempt.shortfall]
    if outcome.touched.any():
        label = problem.states.labels[outcome.touched.any(axis=0).argmax()]
        doubts.append(f"the closed loop runs along the edge of the domain of {label!r}: widen that")
    if not path.complete:
        doubts.append(f"the closed loop ends at t = {path.times[-1]:.4g}, before its cost has died away")
    if between := setup.lowering.stepping.checks > 1 and path.excess_on_the_way > 0:
        doubts.append("the closed loop breaks a constraint between two nodes")
    scale = setup.penalties.time_scale if setup.form.kind == Kind.minimum_time else setup.value_scale
    allowed = _AGREEMENT[setup.bellman.search.order] * max(abs(path.cost), 0.02 * scale)
    if inconsistent := not abs(path.cost - value) <= allowed:
        shown = problem.sign * value
        doubts.append(f"the start's value, {shown:.6g}, is far from the closed loop's cost: refine the grid")
    elif inconsistent := local_cost is not None:
        doubts.append(
            f'a local solve reaches {problem.sign * local_cost:.6g}: refine the grid, or use "hjb+casadi"'
        )
    return replace(
        outcome,
        candidate=_with_doubts(outcome.candidate, doubts),
        violated=between,
        inconsistent=inconsistent,
    )


def _with_doubts(candidate: Candidate, doubts: list[str | None]) -> Candidate:
    if not any(doubts):
        return candidate
    message = f"{candidate.message[:-1]}, but {', and '.join(filter(None, doubts))}."
    return replace(candidate, status=Status.feasible, message=message)


def _stats(attempt: Attempt) -> dict[str, Any]:
    setup, search = attempt.setup, attempt.setup.bellman.search
    minimizer = MINIMIZERS[search.minimizer]
    if search.minimizer == CLOSED_FORM and not search.sectors:
        minimizer = "search"
    return {
        "iterations": attempt.iterations,
        "nodes": setup.grid.size,
        "grid": list(setup.grid.shape),
        "domain": np.column_stack(attempt.feedback.domain),
        "dt": setup.h,
        "order": search.order,
        "minimizer": minimizer,
        "sectors": search.sectors,
        "distance": attempt.distance,
    }
