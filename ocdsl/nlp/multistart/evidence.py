"""The evidence for "infeasible" and "unbounded". A solver's word on a coarse mesh is none."""

import math
from dataclasses import replace

import numpy as np

from ocdsl.backend import Status
from ocdsl.nlp.adaptivity.refinement import refine
from ocdsl.nlp.adaptivity.remeshing import settled
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales, rescale
from ocdsl.results.verification.referee import referee

from .elastic import elastic
from .trust_bounds import TrustBounds

_TOL = 1e-3  # of the least violation, which only has to be told from zero
_GROWTH, _BOXES = 1e3, 6  # the last box is 1e18 times the first sizes, past what double precision resolves
_MOST_STATES = 40  # whose bounds may yield; each is a dense column


def least_violation(runner: Runner, grid: Grid, start: Trajectory, scales: Scales) -> Solved:
    """The problem, solved from the path that violates it least, on a mesh that is refined for that path.

    It is infeasible only if that path was found, and the solver cannot get from it to the constraints.
    """
    relaxed = elastic(runner, start, scales, bounds=runner.problem.nx <= _MOST_STATES)
    least = relaxed.runner.run(
        grid, relaxed.start, relaxed.scales, adaptive=True, damping=1.0, max_iterations=300
    )
    accurate = least.converged or least.outcome.status is Status.infeasible
    if least.converged and grid.degrees is not None and not runner.problem.delays:
        refined = refine(relaxed.runner, least, _TOL)
        least, accurate = refined.solved, refined.sound and not runner.stop
    path = relaxed.restore(least.trajectory)
    solved = runner.run(
        settled(least), path, rescale(runner.problem, path, scales), near=True, max_iterations=300
    )
    if solved.success:
        return solved
    if accurate and (
        solved.outcome.status is Status.infeasible
        or relaxed.violations(least.trajectory).max(initial=0) > _TOL
    ):
        return replace(solved, trajectory=path).ended(Status.infeasible, solved.outcome.message)
    return solved.ended(Status.failed, solved.outcome.message)


def growing_boxes(runner: Runner, grid: Grid, start: Trajectory, scales: Scales) -> Solved:
    """The solution in a box that grows until it is no longer in the way.

    It is unbounded if every box gives a feasible path, each gains about as much as the one before or more,
    and a replay bears the gain out.
    """
    problem, costs = runner.problem, list[float]()
    limits = [np.outer([-1, 1], size) for size in (scales.x, scales.u[: problem.nu - problem.nz], scales.w)]
    # A size may be no more than the rounding noise in a guess, so the last box is huge in plain numbers too.
    smallest = np.concatenate([scales.x, scales.u, scales.w, [1.0]]).min()
    for count in range(1, _BOXES + 1 + int(-math.log(smallest, _GROWTH))):
        box = TrustBounds(*(limit * _GROWTH**count for limit in limits))
        solved = runner.run(grid, start, scales, within=box, max_iterations=300)
        if not solved.success or not box.touches(solved.trajectory):
            return solved if solved.success else solved.ended(Status.failed, solved.outcome.message)
        costs.append(solved.cost)
        start, scales = solved.trajectory, rescale(problem, solved.trajectory, scales)
        gains = -np.diff(costs)
        if (gains <= 0).any() or (gains[1:] < gains[:-1] / 2).any():
            return solved.ended(Status.feasible, "the cost falls ever more slowly as the variables grow")
    replayed = problem.sign * referee(problem, start, runner.p, runner.settings.feasibility_tol).cost
    if not replayed < costs[-2]:
        return solved.ended(Status.failed, "the cost falls without limit on the mesh, but not in a replay")
    return solved.ended(Status.unbounded, "The cost has no bound: it falls on and on as the variables grow")
