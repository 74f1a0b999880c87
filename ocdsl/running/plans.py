"""What `Model.solve` does with its `backend`: one backend, a chain of them, "auto" or "global"."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Status
from ocdsl.clock import compile_seconds
from ocdsl.compiler.build import compiled
from ocdsl.compiler.problem import Problem
from ocdsl.errors import ModelError
from ocdsl.monitor import Monitor
from ocdsl.results.solution import Solution

from .requests import check_known, make_guess, own_options, positive, share
from .solve import Job, candidates, make_job, named
from .verdicts.decide import decide

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

PROOF_SECONDS, PROOF_CHOICES = 10.0, 200
"""How long "auto" tries to prove a model with decisions, and up to how many of them."""
RESCUE_SECONDS = 20.0
"""How long "auto" lets a global method search after the local one has failed."""
RESCUES = 2
"""How many global methods it tries."""


def solve(
    model: DeclaredModel,
    backend: str,
    time_limit: float | None,
    progress: bool | None,
    options: Mapping[str, Any],
) -> Solution:
    start, compiled_before = time.perf_counter(), compile_seconds()
    monitor = Monitor(positive("time_limit", time_limit), progress)
    problem = compiled(model, options.get("parameters"))
    with monitor.watching():
        if backend == "auto":
            solution = _auto(problem, options, monitor)
        elif backend == "global":
            from .global_search import search

            solution = search(problem, options, monitor)
        elif isinstance(backend, str) and "+" in backend:
            solution = _chain(problem, backend.split("+"), options, monitor)
        else:
            found, method = named(backend)
            if method and options.get("method") not in (None, method["method"]):
                raise ModelError(f"{backend!r} and method={options['method']!r} disagree. Give one of them.")
            solution = decide(make_job(problem, found, {**options, **method}, monitor))
    solution.stats |= {
        "seconds": time.perf_counter() - start,
        "compile_seconds": compile_seconds() - compiled_before,
    }
    if monitor.interrupted:
        solution.stats["interrupted"] = True
    return solution


def run_part(
    job: Job, monitor: Monitor, fraction: float = 1.0, most: float = np.inf, exacting: bool = False
) -> Solution:
    """Run one stage of a plan, within a fraction of the time that is left and at most so many seconds."""
    part, before = monitor.share(fraction, most), monitor.solving_seconds
    solution = decide(replace(job, request=replace(job.request, monitor=part)), exacting)
    solution.stats["history"][:, 0] += before
    return solution


def started_from(job: Job, earlier: Solution) -> Job:
    """A job with an earlier result as its guess. If the user fixed the steps, it keeps their scheme too."""
    request, trajectory = job.request, earlier.trajectory
    if trajectory is None:
        return job
    request = replace(request, guess=make_guess(job.problem, earlier, request.p))
    if request.steps and not request.scheme and trajectory.scheme in job.backend.schemes:
        request = replace(request, scheme=trajectory.scheme)
    changed = replace(job, request=request)
    return job if changed.refusals() else changed


def same_mesh(a: Solution, b: Solution) -> bool:
    """Whether two results solve the same discrete problem."""
    first, second = a.trajectory, b.trajectory
    if (
        first is None
        or second is None
        or (first.scheme, first.quadrature) != (second.scheme, second.quadrature)
    ):
        return False
    return len(a.t) == len(b.t) and np.allclose(a.t / a.t[-1], b.t / b.t[-1])


def improves(new: Solution, old: Solution, tol: float | None) -> bool:
    """Whether `new` is at least as good. A cost that was bought by missing a constraint does not count."""

    def tier(solution: Solution) -> tuple[bool, bool]:
        strict = solution.feasibility_tol <= (tol or DEFAULT_FEASIBILITY_TOL)
        strict = strict or solution.stats.get("violation", np.inf) <= (tol or DEFAULT_FEASIBILITY_TOL)
        return solution.success, solution.success and strict

    if tier(new) != tier(old) or not new.success or not old.trajectory or not new.trajectory:
        return tier(new) >= tier(old)
    if same_mesh(new, old):
        return new.names.sign * (new.cost - old.cost) <= 1e-9 * max(1.0, abs(old.cost))
    if new._replayed.ok != old._replayed.ok:
        return new._replayed.ok
    return new.names.sign * (new._replayed.cost - old._replayed.cost) <= 1e-6 * max(
        1.0, abs(old._replayed.cost)
    )


def conclude(best: Solution, stages: Sequence[Solution], lead: str) -> Solution:
    """The winner of a plan, with what the other stages add: their record, their history and their bound."""
    bounds = [s.candidate.bound for s in stages if s.candidate.bound is not None and same_mesh(s, best)]
    if bounds and best.success:
        best.candidate = replace(best.candidate, bound=max(bounds))
    history = np.concatenate([stage.stats["history"] for stage in stages])
    history[:, 1] = best.names.sign * np.minimum.accumulate(best.names.sign * history[:, 1])
    best.trace = tuple(part for stage in stages for part in stage.trace)
    best.stats["stages"] = [
        {"backend": s.backend, "status": str(s.status), "cost": s.cost, "seconds": s.stats["seconds"]}
        for s in stages
    ]
    best.stats |= {"history": history, "plan": lead}
    best.message = f"{lead} {best.message}"
    return best


def _chain_jobs(
    problem: Problem, specs: list[str], options: Mapping[str, Any], monitor: Monitor
) -> list[Job]:
    links = [named(spec) for spec in specs]
    check_known(options, [backend for backend, _ in links])
    return [
        make_job(problem, backend, share(options, backend) | method, monitor) for backend, method in links
    ]


def validate(problem: Problem, backend: str, options: Mapping[str, Any]) -> None:
    """Raise what `solve` would raise for this input, without solving."""
    positive("time_limit", options.get("time_limit"))
    skipped = ("time_limit", "starts") if backend == "global" else ("time_limit",)
    options = {name: value for name, value in options.items() if name not in skipped}
    if backend in ("auto", "global"):
        candidates(problem, options, Monitor())
    else:
        _chain_jobs(problem, str(backend).split("+"), options, Monitor())


def _chain(problem: Problem, specs: list[str], options: Mapping[str, Any], monitor: Monitor) -> Solution:
    jobs = _chain_jobs(problem, specs, options, monitor)
    stages = [best := run_part(jobs[0], monitor, 0.8)]
    for job in jobs[1:]:
        if monitor.stop:
            break
        stages.append(run_part(started_from(job, best), monitor, 1.0 if job is jobs[-1] else 0.8))
        if improves(stages[-1], best, options.get("feasibility_tol")):
            best = stages[-1]
    steps = "; ".join(f"{s.backend} {s.status} at {s.cost:.8g}" for s in stages)
    return conclude(best, stages, f"The chain ran {steps}, and kept the result of {best.backend}.")


def _worth_proving(job: Job, found: Solution) -> bool:
    """Whether a small model on a given mesh has decisions, and no bound that settles them."""
    finite = sum(values is not None for values in job.problem.control_values)
    small = 0 < finite * (job.request.steps or 0) * len(job.problem.phases) <= PROOF_CHOICES
    bound = found.candidate.bound
    return small and not (found.status is Status.optimal and bound is not None)


def proven(best: Solution, proof: Solution) -> Solution:
    """The better of a plan's best and the exact solver's answer, which starts from it and so wins a tie."""
    return proof if proof.success and improves(proof, best, None) else best


def _auto(problem: Problem, options: Mapping[str, Any], monitor: Monitor) -> Solution:
    first, *others = candidates(problem, options, monitor)
    lead = f"auto chose {first.backend.name}: {first.backend.fit(problem).reason.rstrip('.')}."
    # A user who names a method or its accuracy wants that method's answer, not the best one near it.
    exacting = not any(
        options.get(name) is not None for name in ("method", "tol", *own_options(first.backend))
    )
    stages = [best := run_part(first, monitor, exacting=exacting)]
    exact = next((job for job in others if job.backend.proves), None)
    if exact and not (first.request.pure or monitor.stop) and _worth_proving(first, best):
        stages.append(proof := run_part(started_from(exact, best), monitor, most=PROOF_SECONDS))
        lead += f" Its decisions were not proven best, so auto also ran {proof.backend}."
        if proof.status is Status.infeasible and not best.success:
            return conclude(proof, stages, lead)
        if proof.success:
            return conclude(proven(best, proof), stages, lead)
    local = next((job for job in (first, *others) if job.backend.polishes), None)
    wide = [job for job in others if job.backend.searches_globally][:RESCUES]
    # Only a local method's verdict of infeasibility leaves room for doubt.
    doubtful = best.status is Status.infeasible and first is local and best.trajectory is not None
    if first.request.pure or not (best.status is Status.failed or doubtful or best._demoted):
        return conclude(best, stages, lead)

    def attempt(job: Job, most: float = np.inf) -> None:
        nonlocal best
        stages.append(run_part(job, monitor, most=most, exacting=exacting))
        if stages[-1].success and improves(stages[-1], best, options.get("feasibility_tol")):
            best = stages[-1]

    if local is not None and local is not first and not monitor.stop:
        attempt(local)
    for job in wide:
        if (best.success and not best._demoted) or monitor.stop:
            break
        attempt(job, RESCUE_SECONDS)
        if local is not None and stages[-1].trajectory is not None and not monitor.stop:
            attempt(started_from(local, stages[-1]))
    if rescues := [s.backend for s in stages[1:] if not (exact and s.backend == exact.backend.name)]:
        lead += f" Its answer did not pass, so auto also ran {' and '.join(rescues)}."
    return conclude(best, stages, lead)
