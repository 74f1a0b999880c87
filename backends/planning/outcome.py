"""From a finished search to what the backend claims."""

from typing import Any

import numpy as np

from ocdsl.backend import Candidate, Request, Status
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.results.verification.audit import Audit, audit

from .tree.lipschitz import Lipschitz
from .tree.search import TreeSearch


def candidate(
    problem: Problem,
    request: Request[Any],
    search: TreeSearch,
    constants: Lipschitz,
    trajectory: Trajectory,
    tolerance: float,
) -> Candidate:
    progress, rollouts, method = search.progress, search.rollouts, search.method
    best = rollouts.best
    stats: dict[str, Any] = {
        "iterations": progress.nodes,
        "nodes": progress.nodes,
        "budget": search.budget,
        "levels": search.levels,
        "depth": search.whole.depth,
        "tree_cost": problem.sign * request.units.cost(search.best.cost if search.best.feasible else np.nan),
        "rollouts": rollouts.count,
        "refining_rollouts": progress.refining_rollouts,
        "lost_rollouts": rollouts.lost,
        "lipschitz": constants.origin,
        "history_nodes": np.array(progress.history, dtype=float).reshape(-1, 2),
    }
    if np.isinf(best.cost):
        advice = "Check the model's functions and bounds, or use more steps."
        message = f"Every rollout gave NaN or overflowed, in {progress.summary}. {advice}"
        return Candidate(Status.failed, message, method=method, stats=stats)
    if best.feasible:
        status, message, bound = _success(search, constants, request.units.cost_size)
    else:
        found = audit(problem, trajectory, request.p, tolerance)
        stats["least_violation"] = found.violation
        (status, message), bound = _failure(search, found), None
    return Candidate(status, message, trajectory, best.cost, method, bound, tolerance, stats)


def _success(search: TreeSearch, constants: Lipschitz, cost_unit: float) -> tuple[Status, str, float | None]:
    cost = search.rollouts.best.cost
    if search.whole.enumerated:
        return Status.optimal, "Every sequence of controls was tried.", cost
    message = f"The best sequence of controls found in {search.progress.summary}"
    bound = search.whole.lower_bound(constants.bounds_violation) if constants.bounds_cost else -np.inf
    # A bound above a cost that was reached shows that the user's constants are too small.
    if not -np.inf < bound <= cost + 1e-12 * search.cost_scale:
        return Status.feasible, f"{message}.", None
    gap = max(cost - bound, 0.0)
    status = Status.optimal if gap <= search.tol * search.cost_scale else Status.feasible
    return status, f"{message}; it is within {gap * cost_unit:.3g} of the global optimum.", min(bound, cost)


def _failure(search: TreeSearch, found: Audit) -> tuple[Status, str]:
    finding = "a constraint is missed between two nodes" if found.ok else found.finding
    nearest = f"In the one with the least violation, {finding}."
    if search.whole.enumerated:
        return Status.infeasible, f"Every sequence of controls was tried, and none is feasible. {nearest}"
    advice = "A feasible one may still exist: raise budget or feasibility_tol, or give a guess."
    return Status.failed, f"No feasible sequence was found in {search.progress.summary}. {nearest} {advice}"
