"""Choosing the number of steps when the user has not: double it until the cost settles."""

from dataclasses import replace
from typing import Any

from ocdsl.backend import Candidate, Request, Status
from ocdsl.numerics.discretization.doubling import finer_meshes
from ocdsl.numerics.initialization.guess import Guess

from .path import solve_path
from .program import StageNlp, program_of

SETTLED = 1e-4
"""The relative error of the cost that the steps may leave."""


def solve_refined(program: StageNlp, request: Request[Any], most_steps: int) -> Candidate:
    problem, stages = program.problem, program.stages

    def solve(steps: int, coarser: Candidate | None) -> Candidate:
        request.monitor.history.clear()  # costs on different meshes do not compare
        guess = Guess(problem, trajectory=coarser.trajectory) if coarser else request.guess
        finer = program_of(problem, stages.scheme, stages.quadrature, steps)
        return solve_path(finer, replace(request, steps=steps, guess=guess))

    iterations, error = 0, None
    for _, coarser, found in finer_meshes(solve, request.steps or program.steps, lambda n: n <= most_steps):
        if found.status is not Status.optimal or found.cost is None:
            best = coarser or found
            break
        iterations += found.stats["iterations"]
        best = replace(found, stats={**found.stats, "iterations": iterations})
        if coarser and coarser.cost is not None:
            # With piecewise constant controls, the error falls four times a doubling; two for Euler.
            error = abs(found.cost - coarser.cost) / (1 if "euler" in stages.scheme else 3)
            if error <= SETTLED * abs(found.cost) + 1e-9:
                return best
    if best.status is not Status.optimal:
        return best
    moving = "" if error is None else f" The cost may still be off by {error:.2g}."
    message = f"{best.message} More steps were not solved, so their number is not known to be enough.{moving}"
    return replace(best, status=Status.feasible, message=message)
