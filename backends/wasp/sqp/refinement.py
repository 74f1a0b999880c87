"""Choosing the number of steps when the user has not: halve each step until the cost settles and replays."""

from dataclasses import replace
from typing import Any

import numpy as np

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.numerics.discretization.doubling import finer_meshes
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.results.verification.referee import referee

from .path import SUCCESSES, by_ipopt, descend
from .program import StageNlp, program_of

SETTLED = 1e-4
"""The relative error of the cost that the steps may leave."""


def solve_refined(program: StageNlp, request: Request[Any], most_steps: int) -> Candidate:
    """A coarse mesh proves nothing. Where the SQP fails on one, IPOPT decides on a mesh of its own."""
    problem, stages, monitor = program.problem, program.stages, request.monitor
    nodes = program.mesh.fractions[0]
    guess, best, restart, iterations, error = request.guess, None, None, 0, None

    def solve(steps: int, _: object) -> Candidate:
        monitor.history.clear()  # costs on different meshes do not compare
        mesh = Mesh((np.interp(np.arange(steps + 1) * program.steps / steps, np.arange(len(nodes)), nodes),))
        finer = program_of(problem, stages.scheme, stages.quadrature, mesh)
        return descend(finer, replace(request, steps=steps, guess=guess))

    def replays(found: Candidate) -> bool:
        assert found.trajectory is not None
        tolerance = request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
        return referee(problem, found.trajectory, request.p, tolerance).ok

    for _, coarser, found in finer_meshes(solve, program.steps, lambda n: n <= most_steps):
        iterations += found.stats.get("iterations", 0)
        found = replace(found, stats={**(restart or found).stats, "iterations": iterations})
        if found.status is Status.optimal and found.cost is not None:
            best, guess = found, Guess(problem, trajectory=found.trajectory)
            if coarser and coarser.status is Status.optimal and coarser.cost is not None:
                # With piecewise constant controls, the error falls four times a doubling; two for Euler.
                error = abs(found.cost - coarser.cost) / (1 if "euler" in stages.scheme else 3)
                if error <= SETTLED * abs(found.cost) + 1e-9 and replays(found):
                    return found
        elif monitor.stop or found.status is Status.infeasible:
            break
        elif restart is None and not request.pure:
            restart = by_ipopt(program, replace(request, steps=None, scheme=None, guess=guess), found)
            if restart.status not in SUCCESSES:
                return (
                    restart
                    if best is None or restart.status is not Status.failed
                    else _unsettled(best, error, request.units.cost_size)
                )
            guess = Guess(problem, trajectory=restart.trajectory)
    return restart or (_unsettled(best, error, request.units.cost_size) if best else found)


def _unsettled(best: Candidate, error: float | None, cost_size: float) -> Candidate:
    moving = "" if error is None else f" The cost may still be off by {error * cost_size:.2g}."
    message = f"{best.message} More steps were not solved, so their number is not known to be enough.{moving}"
    return replace(best, status=Status.feasible, message=message)
