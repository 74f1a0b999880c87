"""One solve, from the request to the candidate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocdsl.backend import Candidate, Request, Status
from ocdsl.compiler.clock import compiling
from ocdsl.compiler.mesh import uniform_mesh
from ocdsl.compiler.problem import Array, Problem
from ocdsl.errors import ModelError
from ocdsl.limits import memory_bytes
from ocdsl.results.audit import Audit, audit

from .calibration import Calibration, calibrate
from .defaults import default_budget, default_discretisation
from .lipschitz import proven_constants
from .options import PlanningOptions, given_constants
from .progress import Progress
from .refinement import refine
from .rollout import Rollouts
from .search import LEVELS, Search
from .space import Space
from .stages import build_program, open_sides
from .tree import load_kernels, tree_bytes

DEFAULT_TOL = 1e-9
"""As a part of how far the cost varies: the gain at which SOPMS moves on, and the gap that counts as closed."""
REFINING_ROLLOUTS = 4
"""For each node that the tree was allowed."""


@dataclass(frozen=True, eq=False)
class Constants:
    """The Lipschitz constants that a search uses, and what they prove."""

    values: Array
    origin: str
    bounds_cost: bool = False
    bounds_violation: bool = False


def plan(problem: Problem, request: Request[PlanningOptions]) -> Candidate:
    p, monitor, options, method = request.p, request.monitor, request.options, request.method or "sopms"
    with compiling():
        given = request.steps, request.scheme
        steps, scheme = problem.cached(
            ("planning mesh", *given), lambda: default_discretisation(problem, *given)
        )
        mesh = uniform_mesh(problem, steps)
        space = Space.of(problem, mesh, p)
        if (space.lower > space.upper).any():
            return Candidate(
                Status.infeasible, "A control has no value within all its bounds.", method=method
            )
        key = ("planning", steps, scheme, request.quadrature, open_sides(problem, p))
        program = problem.cached(key, lambda: build_program(problem, mesh, scheme, request.quadrature, p))
        levels = LEVELS if program.constrained else 1
        budget = options.budget or default_budget(program.work, space.size, levels)
        _check_memory(
            budget, levels + (method == "sopms"), space.size, 8 * program.width * len(program.clock)
        )
        rollouts = Rollouts(program, space, p)
        load_kernels(rollouts)

    calibration = calibrate(rollouts, p, request.feasibility_tol, monitor)
    if (guess := space.guessed(request.guess, mesh, p)) is not None:
        rollouts(guess)
    constants = _constants(problem, request, mesh.steps, rollouts, calibration)
    tol = request.tol or DEFAULT_TOL
    refining = request.method is None if options.refine is None else options.refine
    allowance = REFINING_ROLLOUTS * budget * levels if refining else 0
    progress = Progress(rollouts, monitor, budget * levels + allowance // 2)
    search = Search(method, progress, calibration, constants.values, budget, tol)
    search.run()
    tree_best = rollouts.best
    if refining and not search.whole.enumerated:
        starts = np.array([found.point for found in (tree_best, *search.found)])
        refine(progress, starts, calibration.cost_scale, allowance, tol, request.seed)

    best = rollouts.best
    stats = {
        "iterations": progress.nodes,
        "nodes": progress.nodes,
        "budget": budget,
        "levels": search.levels,
        "depth": search.whole.depth,
        "tree_cost": problem.sign * tree_best.cost if tree_best.feasible else np.nan,
        "rollouts": rollouts.count,
        "refining_rollouts": progress.refining_rollouts,
        "lost_rollouts": rollouts.lost,
        "lipschitz": constants.origin,
        "history_nodes": np.array(progress.history, dtype=float).reshape(-1, 2),
    }
    bound = search.whole.lower_bound(constants.bounds_violation) if constants.bounds_cost else None
    if np.isinf(best.cost):
        advice = "Check the model's functions and bounds, or use more steps."
        message = f"Every rollout gave NaN or overflowed, in {progress.summary}. {advice}"
        return Candidate(Status.failed, message, method=method, stats=stats)
    trajectory = rollouts.trajectory(best.point, problem, mesh, scheme, request.quadrature)
    if best.feasible:
        status, message, bound = _success(search, bound)
    else:
        found = audit(problem, trajectory, p, calibration.tolerance)
        stats["least_violation"] = found.violation
        (status, message), bound = _failure(search, found), None
    return Candidate(status, message, trajectory, best.cost, method, bound, calibration.tolerance, stats)


def _success(search: Search, bound: float | None) -> tuple[Status, str, float | None]:
    cost = search.rollouts.best.cost
    if search.whole.enumerated:
        return Status.optimal, "Every sequence of controls was tried.", cost
    message = f"The best sequence of controls found in {search.progress.summary}"
    # A bound above a cost that was reached shows that the user's constants are too small.
    if bound is None or not -np.inf < bound <= cost + 1e-12 * search.cost_scale:
        return Status.feasible, f"{message}.", None
    gap = max(cost - bound, 0.0)
    status = Status.optimal if gap <= search.tol * search.cost_scale else Status.feasible
    return status, f"{message}; it is within {gap:.3g} of the global optimum.", min(bound, cost)


def _failure(search: Search, found: Audit) -> tuple[Status, str]:
    nearest = f"In the one with the least violation, {found.finding}."
    if search.whole.enumerated:
        return Status.infeasible, f"Every sequence of controls was tried, and none is feasible. {nearest}"
    advice = "A feasible one may still exist: raise budget or feasibility_tol, or give a guess."
    return Status.failed, f"No feasible sequence was found in {search.progress.summary}. {nearest} {advice}"


def _check_memory(budget: int, trees: int, axes: int, table_bytes: int) -> None:
    needed, available = table_bytes + tree_bytes(budget * trees, axes), memory_bytes()
    if needed > 0.8 * available:
        fitting = int(0.8 * available - table_bytes) // tree_bytes(trees, axes)
        remedy = (
            f"Give a budget of at most {fitting:,}, or fewer steps." if fitting > 0 else "Use fewer steps."
        )
        raise ModelError(
            f"A budget of {budget:,} nodes needs up to {needed / 2**30:,.1f} GB of memory, and this machine "
            f"has {available / 2**30:,.1f} GB. {remedy}"
        )


def _constants(
    problem: Problem,
    request: Request[PlanningOptions],
    steps: int,
    rollouts: Rollouts,
    calibration: Calibration,
) -> Constants:
    """The user's constants, or else proven ones for OP, which needs them for its bound, or else sampled ones."""
    sampled, given, space = calibration.lipschitz, request.options.lipschitz, rollouts.space
    optimistic = request.method == "op"
    needs_proof = optimistic and (given is None or calibration.constrained)
    proven = proven_constants(rollouts, request.monitor) if needs_proof else None
    if given is None:
        return Constants(sampled, "sampled") if proven is None else Constants(proven, "proven", True, True)
    values = (sampled if proven is None else proven).copy()
    values[:, 0] = given_constants(given, problem, steps, space.axes) * space.stretch
    if (sampled[:, 0] > values[:, 0] * (1 + 1e-6) + 1e-12 * calibration.cost_scale).any():
        return Constants(values, "given, but the cost was seen to be steeper")
    return Constants(values, "given", optimistic, proven is not None)
