"""What a set of tables is worth: the closed loop from the start decides the status."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.problem import Array, Problem
from ocdsl.compiler.trajectory import Trajectory
from ocdsl.results.audit import audit

from .closed_loop import Path, follow_discounted, follow_finite, follow_in_equal_steps, follow_to_target
from .feedback import GridFeedback
from .form import Kind
from .options import HjbOptions
from .plan import Plan
from .workspace import CLOSED_FORM, MINIMIZERS

_AGREEMENT = 0.1
"""A closed loop whose cost is further than this from the table's value shows that the grid is too coarse."""
_DELAYS = np.concatenate([np.arange(0, 0.1, 0.005), np.arange(0.1, 1, 0.03)])


@dataclass(frozen=True, eq=False)
class Attempt:
    """The tables of one try."""

    plan: Plan
    feedback: GridFeedback
    method: str
    iterations: int
    distance: float
    shortfall: str | None
    """Why they are not the converged tables of the grid that was asked for."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """A candidate, and what another try could change."""

    candidate: Candidate
    crowded: Array
    """A mask, lower sides and then upper, of where the domain was in the closed loop's way."""
    missed: bool = False
    """Whether stiffer penalties might help."""

    @property
    def rank(self) -> int:
        return {Status.optimal: 0, Status.feasible: 1}.get(self.candidate.status, 2)


def judge(problem: Problem, request: Request[HjbOptions], attempt: Attempt, start: Array | None) -> Verdict:
    plan, feedback = attempt.plan, attempt.feedback
    size = f"a grid of {' x '.join(map(str, plan.grid.shape))} nodes"
    candidate = Candidate(
        Status.optimal, f"Solved on {size}.", method=attempt.method, stats=_stats(attempt), feedback=feedback
    )
    crowded, doubts = np.zeros((2, problem.nx), dtype=bool), [attempt.shortfall]
    if start is None:
        candidate = replace(
            candidate, message=f"Found the value and the policy on {size}; there is no start."
        )
        return Verdict(_with_doubts(candidate, doubts), crowded)

    value = float(feedback.value(start[None], 0.0)[0])
    candidate = replace(candidate, stats={**candidate.stats, "value": problem.sign * value})
    path = _follow(problem, request, attempt, start, value)
    x = np.vstack(path.points)[:, : problem.nx]
    crowded = _crowded(problem, request.p, plan, x)
    if path.escape is not None:
        return Verdict(
            _failure(
                candidate,
                value,
                f"The closed loop reaches {path.escape}, at t = {path.times[-1]:.4g}. Widen the domain.",
            ),
            crowded,
        )
    if plan.form.kind == Kind.minimum_time and not path.complete:
        cramped = crowded if crowded.any() else ~crowded
        return Verdict(
            _failure(
                candidate, value, f"The closed loop does not arrive. Refine {size}, or widen its domain."
            ),
            cramped,
        )

    t, w = np.array(path.times), np.array(path.times[-1:] if problem.nw else [])
    u = np.array(path.controls).reshape(len(path.controls), problem.nu)
    recipe = plan.lowering.recipe
    trajectory = Trajectory.stepped(t, x, u, w, recipe.scheme, recipe.quadrature)
    tolerance = request.feasibility_tol or plan.equality_tol or DEFAULT_FEASIBILITY_TOL
    checked = audit(problem, trajectory, request.p, tolerance)
    candidate = replace(
        candidate, trajectory=trajectory, cost=float(path.cost), feasibility_tol=plan.equality_tol
    )
    if not checked.ok:
        advice = f"On the closed loop, {checked.finding}. Try more nodes than {size}."
        return Verdict(_failure(candidate, value if path.excess > 1 else 0.0, advice), crowded, missed=True)

    if crowded.any():
        doubts.append(
            f"the closed loop runs along the edge of the domain of {problem.states.labels[crowded.any(0).argmax()]!r}, so widen that"
        )
    if not path.complete:
        doubts.append(f"the closed loop ends at t = {t[-1]:.4g}, before the rest of its cost is negligible")
    scale = plan.knobs.time_scale if plan.form.kind == Kind.minimum_time else plan.value_scale
    if not abs(path.cost - value) <= _AGREEMENT * max(abs(path.cost), 0.02 * scale):
        doubts.append(
            f"the value at the start, {problem.sign * value:.6g}, is far from the closed loop's cost, so refine the grid"
        )
    return Verdict(_with_doubts(candidate, doubts), crowded)


def _follow(
    problem: Problem, request: Request[HjbOptions], attempt: Attempt, start: Array, value: float
) -> Path:
    plan, feedback = attempt.plan, attempt.feedback
    if plan.form.kind == Kind.finite:
        return follow_finite(feedback, start)
    if plan.form.kind == Kind.discounted:
        return follow_discounted(feedback, start, problem.discount_rate(request.p), request.monitor)
    path = follow_to_target(feedback, start, 20 * max(plan.grid.shape) * plan.h)
    (shortest,), (longest,) = problem.static_box.at(request.p)
    if not path.complete or (request.steps is None and path.controls and path.times[-1] >= shortest):
        return path
    horizons = np.unique(np.clip(path.times[-1] * (1 + _DELAYS), max(shortest, 1e-9 * plan.h), longest))
    steps = request.steps or math.ceil(horizons[0] / plan.h)
    return follow_in_equal_steps(feedback, plan.last, start, steps, horizons)


def _crowded(problem: Problem, p: Array, plan: Plan, x: Array) -> Array:
    """The sides that the states cross, or for a stationary problem, whose walls they come up against."""
    grid, count = plan.grid, problem.nx
    sides, spacing = np.array([grid.lower[:count], grid.upper[:count]]), grid.spacing[:count]
    bounds = np.array(problem.phases[0].state_box.at(p))
    artificial = np.array([sides[0] > bounds[0], sides[1] < bounds[1]]) & ~grid.periodic[:count]
    gaps = np.array([x - sides[0], sides[1] - x]) / spacing
    # A path may start at a wall, and a target may lie at one.
    ends = np.minimum(gaps[:, 0], gaps[:, -1]) if plan.form.kind == Kind.minimum_time else gaps[:, 0]
    nearest = gaps.min(axis=1)
    return artificial & ((nearest < -1e-6) | ((nearest < np.minimum(0.5, ends - 1e-3)) & (not plan.steps)))


def _failure(candidate: Candidate, value: float, message: str) -> Candidate:
    if value == math.inf:
        message = f"No control that the grid knows of meets the constraints from the start. {message}"
    return replace(
        candidate, status=Status.infeasible if value == math.inf else Status.failed, message=message
    )


def _with_doubts(candidate: Candidate, doubts: list[str | None]) -> Candidate:
    if not any(doubts):
        return candidate
    message = f"{candidate.message[:-1]}, but {', and '.join(filter(None, doubts))}."
    return replace(candidate, status=Status.feasible, message=message)


def _stats(attempt: Attempt) -> dict[str, Any]:
    plan, search = attempt.plan, attempt.plan.bellman.search
    minimizer = MINIMIZERS[search.minimizer]
    if search.minimizer == CLOSED_FORM and not search.sectors:
        minimizer = "search"
    return {
        "iterations": attempt.iterations,
        "nodes": plan.grid.size,
        "grid": list(plan.grid.shape),
        "domain": np.column_stack(attempt.feedback.domain),
        "dt": plan.h,
        "order": search.order,
        "minimizer": minimizer,
        "sectors": search.sectors,
        "distance": attempt.distance,
    }
