"""A first feasible path, found with the jumps held still and their constraints left out."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.backend import Request, Status
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.symbolic import rows_depending
from ocdsl.compiler.trajectory import Trajectory
from ocdsl.running.monitor import Monitor

from ..casadi.grid import Grid
from ..casadi.outcome import Settings
from ..casadi.runner import Runner, Solved, Work
from ..casadi.search import Plan, search
from .derived import parameter_values, read, with_parameters
from .jumps import jumps
from .options import NomadOptions

_LEAST_SECONDS = 2.0  # under a shorter time limit there would be no "best so far" at all


def first_path(
    problem: Problem,
    request: Request[NomadOptions],
    start: Trajectory,
    steps: int,
    grid: Grid,
    settings: Settings,
    work: Work,
) -> Solved:
    """The casadi backend's own search, with its other starts and its reasons for a failure."""
    found, p, near = jumps(problem), request.p, request.guess.trajectory is not None
    plan = Plan(grid.scheme, grid.quadrature, steps, None, True, request.seed)
    if settings.monitor.remaining < _LEAST_SECONDS:
        settings = replace(settings, monitor=Monitor(_LEAST_SECONDS))
    if not len(found):
        return search(Runner(problem, p, settings, work), plan, start, near).solved
    settings = replace(settings, tol=1e-6)
    frozen = smooth_part(problem)
    values = parameter_values(frozen, p, plateau=found.plateau(read(problem, start, p), p))
    solved = search(Runner(frozen, values, settings, work), plan, start, near).solved
    if solved.success or solved.outcome.status is Status.infeasible or settings.monitor.stop:
        return solved
    # A frozen cost may have no bound, or no value, where the true one has both.
    free = problem.cached("nomad costless", lambda: replace(frozen, objective=ca.SX(0), _cache={}))
    return search(Runner(free, values, settings, work), plan, start, near).solved


def smooth_part(problem: Problem) -> Problem:
    """The problem with the pieces of its jumps as parameters, and without the constraints that jump."""
    return problem.cached("nomad frozen", lambda: _smooth_part(problem))


def _smooth_part(problem: Problem) -> Problem:
    found, kept = jumps(problem), []
    for constraint in found.constraints:
        if rows := np.flatnonzero(~rows_depending(constraint.residual, found.pieces)).tolist():
            kept.append(replace(constraint, residual=constraint.residual[rows]))
    problem = replace(problem, objective=found.objective, constraints=tuple(kept))
    return with_parameters(problem, {"plateau": found.pieces})
