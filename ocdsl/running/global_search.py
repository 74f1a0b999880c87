"""The "global" plan: search widely with every method that can, polish, and list the optima."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.compiler.problem import Layout, Problem
from ocdsl.errors import ModelError
from ocdsl.monitor import Monitor
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.scaling import estimate_scales
from ocdsl.numerics.initialization.starting import first_guess, rollout
from ocdsl.results.solution import Solution

from .plans import conclude, improves, proven, run_part, same_mesh, started_from
from .requests import whole
from .solve import Job, candidates

DEFAULT_STARTS = 12
SEARCH_SECONDS = 20.0
"""What each global method gets when the user sets no time limit."""
START_SECONDS = 10.0
DISTINCT = 1e-4
"""Optima whose costs differ by less than this fraction count as one."""
_KNOTS = 6


def search(problem: Problem, options: Mapping[str, Any], monitor: Monitor) -> Solution:
    options = dict(options)
    starts = whole("starts", options.pop("starts", DEFAULT_STARTS), 0, 100_000)
    if options.get("pure"):
        raise ModelError(
            '"global" combines and polishes several methods, so it cannot be pure. Name one backend.'
        )
    jobs = candidates(problem, options, monitor)
    local = next((job for job in jobs if job.backend.polishes), None)
    wide = [job for job in jobs if job.backend.searches_globally]
    unlimited = np.isinf(monitor.deadline)
    stages: list[Solution] = []
    converged: list[Solution] = []

    exact = next((job for job in jobs if job.backend.proves and job is not jobs[0]), None)
    if jobs[0] not in wide:
        stages.append(first := run_part(jobs[0], monitor, 0.5))
        converged.append(first)
        gap = _gap(first) if first.success else None
        refuted = first.status in (Status.infeasible, Status.unbounded) and not jobs[0].backend.polishes
        if refuted or (gap is not None and gap <= 1e-6 * max(1, abs(first.cost))):
            wide, starts, exact = [], 0, None  # its verdict is proven, so there is nothing to search for
    for index, job in enumerate(wide):
        if not (stages and monitor.stop):
            share = 0.6 / (len(wide) - index) if local else 1 / (len(wide) - index)
            stages.append(found := run_part(job, monitor, share, SEARCH_SECONDS if unlimited else np.inf))
            if local is not None and found.trajectory is not None and not monitor.stop:
                stages.append(run_part(started_from(local, found), monitor, 0.5))
            converged.append(stages[-1])
    if local is not None:
        random = np.random.default_rng(local.request.seed)
        typical = next((stage for stage in stages if stage.success and stage.trajectory), None)
        most = max(START_SECONDS, 3 * stages[0].stats["seconds"]) if unlimited else np.inf
        for start in range(starts):
            if monitor.stop:
                break
            request = replace(local.request, guess=_random_guess(local, typical, random, start))
            stages.append(run_part(replace(local, request=request), monitor, most=most))
            converged.append(stages[-1])

    best = stages[0]
    for stage in stages[1:]:
        if stage.success and improves(stage, best, options.get("feasibility_tol")):
            best = stage
    if exact is not None and not monitor.stop:
        most = SEARCH_SECONDS if unlimited else np.inf
        stages.append(proof := run_part(started_from(exact, best), monitor, most=most))
        if proof.status is Status.infeasible and not best.success:
            best = proof
        elif (
            same_mesh(proof, best)
            or not best.success
            or problem.sign * (best.cost - proof.cost) > DISTINCT * abs(best.cost)
        ):
            best = proven(best, proof)
        elif proof.success and (gap := _gap(proof)) is not None:
            best.message += (
                f" On a mesh of {proof.stats['steps']} steps, {proof.backend} reached {proof.cost:.7g}, "
                f"within {gap:.3g} of a proven bound."
            )
    optima: list[dict[str, Any]] = []
    for each in sorted(
        {*filter(lambda s: s.success, [best, *converged])}, key=lambda s: problem.sign * s.cost
    ):
        if optima and abs(each.cost - optima[-1]["cost"]) <= DISTINCT * max(abs(each.cost), 1e-3):
            optima[-1]["found"] += 1
        else:
            optima.append({"cost": each.cost, "backend": each.backend, "found": 1})
    listed = ", ".join(f"{optimum['cost']:.7g}" for optimum in optima[:6]) or "none"
    ran = ", ".join(dict.fromkeys(stage.backend for stage in stages))
    best = conclude(best, stages, f"global ran {ran} ({len(stages)} in all). Distinct optima: {listed}.")
    best.stats["optima"] = optima
    if (gap := _gap(best)) is not None:
        best.stats["gap"] = gap
        best.message += f" The cost is within {gap:.3g} of a proven bound."
    return best


def _gap(solution: Solution) -> float | None:
    bound = solution.candidate.bound
    return None if bound is None else max(0.0, solution.names.sign * solution.cost - bound)


def _random_guess(job: Job, typical: Solution | None, random: np.random.Generator, start: int) -> Guess:
    """Controls that wander within their bounds; the states follow them, or in turn wander too."""
    problem, p = job.problem, job.request.p
    phase = problem.phases[0]

    def wander(layout: Layout, box: tuple[Array, Array], known: Array | None, rows: int) -> dict[str, Array]:
        reach = np.ones(layout.size) if known is None else 1.5 * np.abs(known).max(axis=0) + 1e-3
        centre = np.clip(0, *box)
        lower = np.where(np.abs(box[0]) < 1e8, box[0], centre - reach)
        upper = np.where(np.abs(box[1]) < 1e8, box[1], centre + reach)
        values = random.uniform(lower, upper, (rows, layout.size))
        return {block.name: values[:, block.slice].reshape(rows, *block.shape) for block in layout}

    x, u = (None if typical is None else typical._rows(name) for name in "xu")
    entries = wander(problem.controls, phase.control_box.at(p), u, 2 + start % _KNOTS)
    if start % 2:
        ends = [problem.initial.at(p), problem.final.at(p)]
        for name, values in wander(problem.states, phase.state_box.at(p), x, 3 + start % 3).items():
            for row, (lower, upper) in zip((0, -1), ends, strict=True):
                block = problem.states[name]
                values[row] = np.clip(
                    values[row], *(side[block.slice].reshape(block.shape) for side in (lower, upper))
                )
            entries[name] = values
    guessed = job.request.guess.w
    for name, values in wander(problem.statics, problem.static_box.at(p), None, 1).items():
        near = guessed[problem.statics[name].slice] * random.uniform(0.5, 2)
        unbounded = np.isinf(problem.static_box.at(p)[1][problem.statics[name].slice])
        entries[name] = np.where(unbounded & np.isfinite(near), near, values.ravel())
    return Guess(problem, entries if start % 2 else entries | _rolled_out(Guess(problem, entries), p))


def _rolled_out(guess: Guess, p: Array) -> dict[str, Array]:
    """The states that the guessed controls give. From a straight line, most starts would end alike."""
    problem = guess.problem
    start = first_guess(problem, guess, p)
    arcs = rollout(problem, start, estimate_scales(problem, start, p), p).arcs
    t, x = np.concatenate([arc.t for arc in arcs]), np.concatenate([arc.x for arc in arcs])
    even = np.column_stack([np.interp(np.linspace(t[0], t[-1], len(t)), t, column) for column in x.T])
    return {block.name: even[:, block.slice] for block in problem.states}
