"""A first feasible path, found with the jumps held still and their constraints left out."""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.backend import Request, Status
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import rows_depending
from ocdsl.monitor import Monitor
from ocdsl.nlp.driver import plan_for
from ocdsl.nlp.mesh_plan import MeshPlan
from ocdsl.nlp.multistart.search import search
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.runner import Runner, Solved, Work
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.initialization.scaling import estimate_scales
from ocdsl.numerics.initialization.starting import SAMPLES, first_guess

from .derived import parameter_values, read, with_parameters
from .jumps import jumps
from .mads.segment import NEAR_DYNAMICS
from .options import NomadOptions
from .rollout import Rollout, runs_away

_LEAST_SECONDS = 2.0  # under a shorter time limit there would be no "best so far" at all


def first_path(
    problem: Problem, request: Request[NomadOptions], grids: tuple[Grid, Grid], settings: Settings, work: Work
) -> Solved:
    """A solve on the first of the grids that gives one, or else, without `steps`, on one that adapts."""
    found, p, near = jumps(problem), request.p, request.guess.trajectory is not None
    if settings.monitor.remaining < _LEAST_SECONDS:
        settings = replace(settings, monitor=Monitor(_LEAST_SECONDS))
    runner, start = Runner(problem, p, settings, work), first_guess(problem, request.guess, p)
    if len(found):
        frozen = smooth_part(problem)
        values = parameter_values(frozen, p, plateau=found.plateau(read(problem, start, p), p))
        runner = Runner(frozen, values, replace(settings, tol=1e-6), work)
    coarse, final = grids
    if (rolled := _rolled(problem, request, coarse)) is not None:
        careful = replace(runner, settings=replace(runner.settings, solver_options=NEAR_DYNAMICS))
        solved = careful.run(coarse, rolled, estimate_scales(problem, rolled, p), max_iterations=100)
        if solved.success:
            return solved
    counts = dict.fromkeys(len(grid.mesh.fractions[0]) - 1 for grid in grids)
    plans = [MeshPlan(final.scheme, final.quadrature, count, None, request.seed) for count in counts]
    if request.steps:
        plans[-1] = replace(plans[-1], steps=request.steps)
    else:  # a verdict must not rest on a mesh of our own that may be too coarse
        plans[1:] = [plan_for(replace(request, method=None))[1]]
    for plan in plans:
        start = first_guess(problem, request.guess, p, min(plan.steps or SAMPLES, 2000))
        solved = search(runner, plan, start, near).solved
        if len(found) and not (solved.success or solved.outcome.status is Status.infeasible or runner.stop):
            # A frozen cost may have no bound, or no value, where the true one has both.
            free = problem.cached("nomad costless", lambda: replace(frozen, objective=ca.SX(0), _cache={}))
            solved = search(replace(runner, problem=free), plan, start, near).solved
        if solved.success or runner.stop:
            break
    return solved


def uncontrolled(problem: Problem, request: Request[NomadOptions], grid: Grid) -> Trajectory:
    """The path of the guessed or neutral controls; or else the guess itself, on the grid's rows."""
    if (rolled := _rolled(problem, request, grid)) is not None:
        return rolled
    start, arcs = first_guess(problem, request.guess, request.p), []
    for phase, arc in enumerate(start.arcs):
        t = arc.t[0] + (arc.t[-1] - arc.t[0]) * grid.fractions(phase)
        arcs.append(Arc(t, *start.sample(phase, t), grid.edges(phase) if grid.collocated else None))
    return Trajectory(tuple(arcs), start.w, grid.scheme, grid.quadrature)


def _rolled(problem: Problem, request: Request[NomadOptions], grid: Grid) -> Trajectory | None:
    """The path that the guessed controls give, unless the states were guessed too, or it runs away."""
    guessed, p = {*request.guess.entries, *problem.guesses}, request.p
    if grid.collocated or request.guess.trajectory or any(name in problem.states for name in guessed):
        return None
    start = first_guess(problem, request.guess, p, min(len(grid.mesh.fractions[0]) - 1, 2000))
    rollout = Rollout(problem, grid.mesh, grid.scheme, grid.quadrature, p)
    rolled = rollout(start.arcs[0].x[0], rollout.controls_of(start), start.w)
    return None if runs_away(rolled, estimate_scales(problem, start, p)) else rolled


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
