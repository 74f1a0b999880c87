"""Choosing the number of steps when the user has not: double it until the cost settles."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ocdsl.backend import Candidate, Request, Status
from ocdsl.numerics.initialization.guess import Guess

from .path import solve_path
from .program import Program, program_of

SETTLED = 1e-4
"""The relative error of the cost that the steps may leave."""


def solve_refined(program: Program, request: Request[Any], most_steps: int) -> Candidate:
    problem, stages = program.problem, program.stages
    best, steps = solve_path(program, request), request.steps or program.steps
    iterations, error = best.stats.get("iterations", 0), None
    while best.status is Status.optimal and best.cost is not None and 2 * steps <= most_steps:
        steps, request.monitor.history[:] = 2 * steps, []  # costs on different meshes do not compare
        finer = solve_path(
            program_of(problem, stages.scheme, stages.quadrature, steps),
            replace(request, steps=steps, guess=Guess(problem, trajectory=best.trajectory)),
        )
        if finer.status is not Status.optimal or finer.cost is None:
            break
        # With controls that are constant on each step, the error falls four times a doubling; two for Euler.
        error = abs(finer.cost - best.cost) / (1 if "euler" in stages.scheme else 3)
        iterations += finer.stats["iterations"]
        best = replace(finer, stats={**finer.stats, "iterations": iterations})
        if error <= SETTLED * abs(finer.cost) + 1e-9:
            return best
    if best.status is not Status.optimal:
        return best
    moving = "" if error is None else f" The cost may still be off by {error:.2g}."
    message = f"{best.message} More steps were not solved, so their number is not known to be enough.{moving}"
    return replace(best, status=Status.feasible, message=message)
