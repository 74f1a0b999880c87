"""A first feasible path, found with the jumps held still and their constraints left out."""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.backend import Request, Status
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import rows_depending
from ocdsl.monitor import Monitor
from ocdsl.nlp.multistart.search import Plan, search
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.runner import Runner, Solved, Work
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import estimate_scales
from ocdsl.numerics.initialization.starting import first_guess

from .derived import parameter_values, read, with_parameters
from .jumps import jumps
from .mads.segment import NEAR_DYNAMICS
from .options import NomadOptions
from .rollout import Rollout

_LEAST_SECONDS = 2.0  # under a shorter time limit there would be no "best so far" at all


def first_path(
    problem: Problem, request: Request[NomadOptions], steps: int, grid: Grid, settings: Settings, work: Work
) -> Solved:
    """Solve from a rollout. Failing that, the casadi backend's search has other starts, or the reason."""
    found, p, near = jumps(problem), request.p, request.guess.trajectory is not None
    start = first_guess(problem, request.guess, p, min(steps, 2000))
    if settings.monitor.remaining < _LEAST_SECONDS:
        settings = replace(settings, monitor=Monitor(_LEAST_SECONDS))
    runner = Runner(problem, p, settings, work)
    if len(found):
        frozen = smooth_part(problem)
        values = parameter_values(frozen, p, plateau=found.plateau(read(problem, start, p), p))
        runner = Runner(frozen, values, replace(settings, tol=1e-6), work)
    if (rolled := _rolled(problem, request, start, grid)) is not None:
        careful = replace(runner, settings=replace(runner.settings, solver_options=NEAR_DYNAMICS))
        solved = careful.run(grid, rolled, estimate_scales(problem, rolled, p), max_iterations=100)
        if solved.success:
            return solved
    plan = Plan(grid.scheme, grid.quadrature, steps, None, request.seed)
    solved = search(runner, plan, start, near).solved
    if solved.success or solved.outcome.status is Status.infeasible or runner.stop or not len(found):
        return solved
    # A frozen cost may have no bound, or no value, where the true one has both.
    free = problem.cached("nomad costless", lambda: replace(runner.problem, objective=ca.SX(0), _cache={}))
    return search(replace(runner, problem=free), plan, start, near).solved


def _rolled(
    problem: Problem, request: Request[NomadOptions], start: Trajectory, grid: Grid
) -> Trajectory | None:
    """The path that the guessed controls give, unless the states were guessed too, or it runs away."""
    guessed = {*request.guess.entries, *problem.guesses}
    if grid.collocated or request.guess.trajectory or any(name in problem.states for name in guessed):
        return None
    rollout = Rollout(problem, grid.mesh, grid.scheme, grid.quadrature, request.p)
    rolled = rollout(start.arcs[0].x[0], rollout.controls_of(start), start.w)
    return rolled if all((np.abs(arc.x) < 1e9).all() for arc in rolled.arcs) else None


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
