"""One backend on one problem: prepare the job, run it, and audit what comes back."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocdsl import registry
from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Backend, Candidate, Request, Status
from ocdsl.clock import compile_seconds
from ocdsl.compiler.build import compiled
from ocdsl.compiler.problem import Box, Layout, Problem
from ocdsl.compiler.rewrites.normalisation import USER_UNITS, size_of
from ocdsl.compiler.sx import column
from ocdsl.errors import ModelError, UnsupportedError
from ocdsl.monitor import Monitor
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.results.evaluation import soft_violations
from ocdsl.results.record import Names
from ocdsl.results.solution import Solution
from ocdsl.results.units import View
from ocdsl.results.verification.audit import audit, malformed
from ocdsl.trace import Part

from .requests import (
    COMMON,
    check_known,
    make_request,
    own_options,
    parameter_values,
    positive,
    rejected_values,
    share,
)

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

COST_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Job:
    backend: Backend[Any]
    problem: Problem
    request: Request[Any]

    def refusals(self) -> list[str]:
        scheme, backend = self.request.scheme, self.backend
        if scheme not in (None, "discrete", *backend.schemes):
            return [f"it has no scheme {scheme!r}; it has {', '.join(backend.schemes)}"]
        unknown = [why for name, why in self.problem.features.items() if name not in backend.features]
        return unknown or list(backend.refusals(self.problem, self.request))


def named(spec: str) -> tuple[Backend[Any], dict[str, str]]:
    """The backend of ``"name"`` or ``"name:method"``, and the method as an option."""
    if not isinstance(spec, str):
        raise ModelError(f"`backend` must be a name such as 'casadi', not {spec!r}.")
    name, _, method = (part.strip() for part in spec.partition(":"))
    if name in registry.PLANS:
        raise ModelError(
            f"{name!r} is a plan, so it stands alone: it has no method, and no place in a chain."
        )
    return registry.get(name), {"method": method} if method else {}


def make_job(
    problem: Problem,
    backend: Backend[Any],
    options: Mapping[str, Any],
    monitor: Monitor,
    suggest: bool = True,
) -> Job:
    """A job that the backend accepts, or an error that names the backends that would."""
    job = Job(backend, problem, make_request(problem, backend, options, monitor))
    if reasons := job.refusals():
        common = {name: options.get(name) for name in COMMON if name != "method"}
        others = [other.backend.name for other in survey(problem, common, monitor)[0]] if suggest else []
        raise UnsupportedError(backend.name, reasons, [name for name in others if name != backend.name])
    return job


def survey(
    problem: Problem, options: Mapping[str, Any], monitor: Monitor
) -> tuple[list[Job], dict[str, list[str]]]:
    """The jobs of the backends that accept a problem, best fit first, and the reasons of the others."""
    jobs, refusals = [], {}
    backends = registry.loadable()
    rejected = rejected_values(options, backends)
    for backend in backends:
        if backend.name in rejected:
            refusals[backend.name] = [rejected[backend.name]]
            continue
        job = Job(backend, problem, make_request(problem, backend, share(options, backend), monitor))
        if reasons := job.refusals():
            refusals[backend.name] = reasons
        else:
            jobs.append(job)
    return sorted(jobs, key=lambda job: -job.backend.fit(problem).score), refusals


def candidates(problem: Problem, options: Mapping[str, Any], monitor: Monitor) -> list[Job]:
    """As `survey`, with the backends first that have every option given. Raises if none accepts."""
    check_known(options, registry.loadable())
    jobs, refusals = survey(problem, options, monitor)

    def heeds(backend: Backend[Any]) -> bool:
        known = all(name in (*COMMON, *own_options(backend)) for name in options)
        return known and options.get("method") in (None, *backend.methods)

    if not any(heeds(job.backend) for job in jobs):
        reasons = [f"{name}: {'; '.join(why)}" for name, why in refusals.items() if heeds(registry.get(name))]
        reasons = reasons or ["no single backend has all of the options given"]
        raise UnsupportedError("auto", reasons, [job.backend.name for job in jobs])
    return sorted(jobs, key=lambda job: not heeds(job.backend))


def prepare(
    model: DeclaredModel,
    backend: str,
    *,
    time_limit: float | None = None,
    progress: bool | None = False,
    **options: Any,
) -> Job:
    """The job for one backend, or for the best fit if it is "auto"."""
    problem = compiled(model, options.get("parameters"))
    monitor = Monitor(positive("time_limit", time_limit), progress)
    if backend == "auto":
        return candidates(problem, options, monitor)[0]
    found, method = named(backend)
    return make_job(problem, found, options | method, monitor)


def run(job: Job) -> Solution:
    """One solve in the user's units, with the audit alone. `verdicts.decide` adds the other tests."""
    problem, request = job.problem, job.request
    start, compiled_before = time.perf_counter(), compile_seconds()
    request.monitor.label, first = job.backend.name, len(request.monitor.trace)
    if why := conflict(problem, request.p):
        candidate = Candidate(Status.infeasible, why)
    else:
        candidate = job.backend.solve(problem, request)
    tol = request.feasibility_tol or candidate.feasibility_tol or DEFAULT_FEASIBILITY_TOL
    solution = judge(problem, candidate, request.p, job.backend.name, tol)
    seconds = time.perf_counter() - start
    solving = seconds - (compile_seconds() - compiled_before)
    whole = Part(job.backend.name, solving, solution.stats["iterations"], solution.cost)
    parts = request.monitor.trace[first:]
    solution.trace = tuple(replace(part, cost=problem.sign * part.cost) for part in parts) or (whole,)
    history = [(when, problem.sign * cost) for when, cost in request.monitor.history]
    if solution.success and solution.trajectory:
        history.append((request.monitor.solving_seconds, solution.cost))
    solution.stats["history"] = np.array(history).reshape(-1, 2)
    solution.stats |= {"seconds": seconds, "compile_seconds": compile_seconds() - compiled_before}
    return solution


def judge(
    problem: Problem, candidate: Candidate, p: Array, backend: str, tol: float, view: View | None = None
) -> Solution:
    """A solution from a backend's claim. A success that the arrays do not bear out becomes a failure.

    The tolerance holds in the units of `view`, which by default are the user's.
    """
    claims_success = candidate.status in (Status.optimal, Status.feasible)
    trajectory, objection, audited = candidate.trajectory, None, None
    cost = math.nan
    stats: dict[str, Any] = {"iterations": 0, **candidate.stats}
    if candidate.method:
        stats["method"] = candidate.method
    for name in ("history_nodes", "history_evaluations"):
        if name in stats:
            stats[name] = np.asarray(stats[name], dtype=float).reshape(-1, 2) * [1, problem.sign]
    if trajectory is not None:
        if view is None or (view.units is not USER_UNITS and malformed(problem, trajectory)):
            view = View(problem)
        audited = audit(view.problem, view.normalised(trajectory), p, tol)
        cost, violation = (
            view.units.cost(audited.cost),
            audited.violation * size_of(view.problem, audited.where),
        )
        stats |= {"scheme": trajectory.scheme, "violation": violation}
        stats["steps"] = sum(len(a.t if a.edges is None else a.edges) - 1 for a in trajectory.arcs)
        if problem.soft and audited.arguments:
            stats["soft_violations"] = soft_violations(problem, trajectory, p)
        claimed = cost if candidate.cost is None else candidate.cost
        slack = COST_TOLERANCE * max(view.units.cost_size, abs(cost))
        if not audited.ok:
            objection = f"in its arrays {audited.finding}"
        elif not math.isfinite(cost):
            objection = f"the cost of its arrays is {problem.sign * cost}"
        elif not abs(claimed - cost) <= slack:
            objection = (
                f"its arrays cost {problem.sign * cost:.8g}, not the {problem.sign * claimed:.8g} it claimed"
            )
    elif candidate.feedback is None:
        objection = "it returned no trajectory"
    if claims_success and objection:
        objection = f"The {backend} backend reported success, but {objection}."
        candidate = replace(
            candidate, status=Status.failed, message=f"{objection} It said: {candidate.message}", bound=None
        )
    else:
        objection = None
    names = problem.cached("names", lambda: Names.of(problem))
    return Solution(
        names,
        candidate,
        p,
        problem,
        backend=backend,
        cost=problem.sign * cost,
        feasibility_tol=tol,
        stats=stats,
        audited=audited,
        objection=objection,
        judged_in=view,
        perturb=perturbed if candidate.perturb else None,
    )


def perturbed(solution: Solution, parameters: Mapping[Any, Any]) -> Solution:
    names = [getattr(key, "name", key) for key in parameters] if isinstance(parameters, Mapping) else []
    if bound_in := [name for name in names if name in solution._data]:
        return solution._with_data_as_parameters(bound_in).perturb(parameters)
    problem, update = solution.problem, solution.candidate.perturb
    assert problem is not None and update is not None
    start, compiled_before = time.perf_counter(), compile_seconds()
    p = parameter_values(problem, parameters, solution.p)
    candidate = Candidate(Status.infeasible, why) if (why := conflict(problem, p)) else update(p)
    result = judge(
        problem,
        candidate,
        p,
        solution.backend,
        candidate.feasibility_tol or solution.feasibility_tol,
        solution._judged_in,
    )
    result.trace = tuple(replace(part, cost=problem.sign * part.cost) for part in candidate.trace)
    result.stats |= {
        "seconds": time.perf_counter() - start,
        "compile_seconds": compile_seconds() - compiled_before,
    }
    return result


def _boxes(problem: Problem) -> list[tuple[Box, Layout, str]]:
    """Each box, the variables in it, and when it holds."""
    boxes = [(problem.static_box, problem.statics, "")]
    for phase in problem.phases:
        boxes += [(phase.state_box, problem.states, ""), (phase.control_box, problem.controls, "")]
    return [
        *boxes,
        (problem.initial, problem.states, " at the start"),
        (problem.final, problem.states, " at the end"),
    ]


def _sides(problem: Problem) -> RowFunction:
    """The lower bounds of all the boxes, and the upper ones, in one call."""
    boxes = [box for box, _, _ in _boxes(problem)]
    sides = column(box.lower for box in boxes), column(box.upper for box in boxes)
    return RowFunction(ca.Function("sides", [problem.p], [ca.densify(side) for side in sides]))


def conflict(problem: Problem, p: Array) -> str | None:
    """Why the bounds alone leave nothing to choose from, if they do."""
    ends = [] if problem.free_time else problem.phase_times(np.zeros(problem.nw), p).tolist()
    if not all(start < end for start, end in pairwise(ends)):
        raise ModelError("The horizon must be positive. Check the parameter that sets it.")
    if not (problem.folded or any(phase.folded for phase in problem.phases)):
        return None
    lower, upper = problem.cached("sides of boxes", lambda: _sides(problem))(p)
    if (lower <= upper).all():
        return None
    for box, layout, when in _boxes(problem):
        lower, upper = box.at(p)
        for i in np.flatnonzero(~(lower <= upper))[:1]:
            stem = layout.labels[i].partition("[")[0]
            folded = [*problem.folded, *(c for phase in problem.phases for c in phase.folded)]
            labels = ", ".join(dict.fromkeys(c.label for c in folded if stem in str(c.residual)))
            return (
                f"The constraints conflict: {layout.labels[i]} must be at least {lower[i]:g} and at most "
                f"{upper[i]:g}{when}. See its declaration{' and ' * bool(labels)}{labels}."
            )
    return None
