"""Solve, make the answer feasible, test it, and go on from a better point until it passes."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from ocdsl.backend import Status
from ocdsl.clock import compile_seconds
from ocdsl.compiler.build import build
from ocdsl.compiler.rewrites.normalisation import USER_UNITS
from ocdsl.monitor import Monitor
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.results.solution import Solution
from ocdsl.results.units import View
from ocdsl.running.requests import parameter_values
from ocdsl.running.solve import Job, conflict, run

from .feasibility import joined, made_sound
from .neighbours import Neighbours
from .optimality import NEGLIGIBLE, WRONG, examine
from .trial import Answer, Trial

ROUNDS = 4
"""How often a solve goes on. Each round takes its sizes from the last, which gains about eight digits."""
ON_DEMAND_SECONDS = 3.0
"""How long reading `check` may search, where no verdict depends on it."""


def decide(job: Job, exacting: bool = False) -> Solution:
    """The job's solution with the core's verdict. If `exacting`, it takes any improvement that it finds."""
    if conflict(job.problem, job.request.p):
        return run(job)
    start, compiled_before = time.perf_counter(), compile_seconds()
    job.request.monitor.label = job.backend.name
    trial = Trial.of(job)
    answer = made_sound(trial, trial.solve(trial.view, job.request.guess))
    if answer.status is Status.failed and answer.view.units is not USER_UNITS and not trial.monitor.stop:
        again = made_sound(trial, trial.solve(View(job.problem), job.request.guess))
        answer = again.after(answer) if again.success else answer  # the estimated sizes were at fault
    if answer.status is Status.optimal or (answer.success and exacting):
        answer = _tested(trial, answer, NEGLIGIBLE if exacting else WRONG)
    elif answer.success and not trial.monitor.stop:
        answer.solution._improvement = partial(_improvement, trial, answer)
    solution = answer.solution
    solution._solve_again = partial(_with_parameters, job)
    if solution.success and solution.trajectory:
        last = [trial.monitor.solving_seconds, solution.cost]
        solution.stats["history"] = np.vstack([solution.stats["history"], last])
    solution.stats |= {
        "seconds": time.perf_counter() - start,
        "compile_seconds": compile_seconds() - compiled_before,
    }
    return solution


def _with_parameters(job: Job, solution: Solution, names: frozenset[str]) -> Solution:
    """The same solve, from its own answer, with some long data as ordinary parameters."""
    stated = job.problem
    problem = build(stated.model, keep={*names, *stated.parameters.by_name})
    p = parameter_values(problem, {b.name: solution.p[b.slice].reshape(b.shape) for b in stated.parameters})
    request = replace(
        job.request, p=p, guess=Guess(problem, trajectory=solution.trajectory), monitor=Monitor()
    )
    return decide(Job(job.backend, problem, request))


def _improvement(trial: Trial, answer: Answer) -> float | None:
    """The test of an answer that does not claim to be optimal waits until its `check` is read."""
    job = replace(trial.job, request=replace(trial.job.request, monitor=Monitor(ON_DEMAND_SECONDS)))
    return examine(replace(trial, job=job), answer).improvement


def _tested(trial: Trial, answer: Answer, tolerated: float) -> Answer:
    """An answer that passes the test of optimality, or one that no longer claims to."""
    finding = examine(trial, answer)
    for _ in range(0 if trial.job.request.pure else ROUNDS):
        better = finding.better if finding.error > tolerated else None
        further = better and _gone_on(trial, answer, better, finding.why)
        if further is None:
            break
        if not further.success:
            return further
        answer, finding = further, examine(trial, further)
    solution = answer.solution
    if finding.error > WRONG and answer.status is Status.optimal:
        said = f"The {solution.backend} backend said: {solution.message}"
        answer.conclude(Status.feasible, f"The answer is not known to be optimal: {finding.why}. {said}")
        solution._demoted = True
    bound = solution.candidate.bound
    if bound is not None and finding.better and finding.better.objective < bound - NEGLIGIBLE * abs(bound):
        solution.candidate = replace(solution.candidate, bound=None)  # a path below it refutes it
    solution._improvement = finding.improvement
    return answer


def _gone_on(trial: Trial, answer: Answer, better: Answer, why: str) -> Answer | None:
    """The backend's own answer from a better path; or, with a bundled backend, that path itself."""
    job, path = trial.job, better.claim.trajectory
    lead = f"The answer at {answer.solution.cost:.8g} did not pass, since {why}."
    if better.success and path and not (job.backend.searches_globally or trial.monitor.stop):
        # In units that suit the better path, since wrong sizes are the usual cause.
        again = made_sound(
            trial, trial.solve(Neighbours(trial, path).view, Guess(job.problem, trajectory=path))
        )
        if again.success and again.objective <= better.objective + 1e-3 * abs(
            answer.objective - better.objective
        ):
            said = f"{lead} From there: {again.solution.message}"
            return again.after(better.after(answer)).conclude(again.status, said)
    if not trial.assisted:
        return None
    return joined(trial, answer, better, better.status, f"{lead} From there: {better.claim.message}")
