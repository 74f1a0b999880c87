"""One compiled form of a controller's problem, with the backend that solves it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Backend
from ocdsl.compiler.analysis.structure import find
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import column, depends
from ocdsl.errors import ModelError
from ocdsl.language.declarations import check_order
from ocdsl.monitor import Monitor
from ocdsl.numerics.native.codegen import Native
from ocdsl.results.solution import Solution
from ocdsl.running.requests import share
from ocdsl.running.solve import Job, candidates, judge, make_job, named
from ocdsl.trace import Part, headline

from .receding import HELD, MEASURED, NOW, Receding
from .stepper import OffersSteps, Stepper

LAST_RESORT = 10  # a backend that fits worse than this takes the model only by a detour
_ROOTS = frozenset({ca.OP_SQRT})
QUICK_SCORE = 55
"""The least fit of a backend that shifts its own warm start: just above a general NLP."""


class Engine:
    """`options` are those of a solve. The stepper is None if the backend has none for this problem."""

    def __init__(
        self,
        receding: Receding,
        backend: str,
        options: Mapping[str, Any],
        iterations: int | None,
        time_limit: float | None,
    ) -> None:
        self.receding, problem = receding, receding.problem
        layout, jobs = problem.parameters, _jobs(problem, backend, options)
        self.now, self.measured = layout[NOW].start, layout[MEASURED].slice
        self.held = layout[HELD].slice if HELD in layout else None
        self._timed = [
            o for o in problem.orderings if depends(column([o.box.lower, o.box.upper]), problem.p[self.now])
        ]
        self.job: Job = jobs[0]
        self.stepper: Stepper | None = None
        for job in (job for job in jobs if isinstance(job.backend, OffersSteps)):
            request = replace(job.request, monitor=Monitor(time_limit))
            if stepper := job.backend.stepper(problem, request, iterations):  # type: ignore[attr-defined]
                self.job, self.stepper = job, stepper
                return
        if iterations is not None:
            raise ModelError(
                f"`iterations` counts SQP steps, and {jobs[0].backend.name} takes none on this model. Use "
                "wasp, which takes smooth models, or leave `iterations` out."
            )

    @cached_property
    def _margins(self) -> Native:
        margins = ca.densify(column(o.box.upper - o.box.lower for o in self._timed))
        return Native(ca.Function("margins", [self.job.problem.p], [margins]))

    def check_data(self, p: Array) -> None:
        """Refuse a step whose horizon has left one of the model's own series."""
        if self._timed and not min(self._margins(p).tolist()) >= 0:
            for ordering in self._timed:
                check_order(*ordering.box.at(p), ordering.complaint, ordering.source)

    @cached_property
    def _lenient(self) -> Job:
        job = replace(self.job, problem=self.receding.lenient)
        return self.job if job.refusals() else job

    def job_for(self, p: Array) -> Job:
        return self._lenient if self.receding.starts_outside(p) else self.job

    def plan(self, p: Array, seconds: float) -> Solution:
        """The stepper's plan, audited like any solution."""
        assert self.stepper is not None
        job, candidate = self.job_for(p), self.stepper.candidate()
        name, tolerance = job.backend.name, job.request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
        plan = judge(job.problem, candidate, p, name, tolerance)
        plan.stats |= {
            "seconds": seconds,
            "compile_seconds": 0.0,
            "history": np.array([[seconds, plan.cost]]),
        }
        plan.trace = (Part(headline(candidate.trace) or name, seconds, plan.stats["iterations"], plan.cost),)
        return plan


def _jobs(problem: Problem, backend: str, options: Mapping[str, Any]) -> list[Job]:
    """Those that might run the steps: the first that has a stepper, or else the very first."""
    if backend == "global" or isinstance(backend, str) and "+" in backend:
        raise ModelError(
            f"A controller runs one backend, not {backend!r}. Give that result as its first `guess`."
        )
    if backend != "auto":
        found, method = named(backend)
        return [make_job(problem, found, {**options, **method}, Monitor())]
    jobs = candidates(problem, options, Monitor())
    quick = [job for job in jobs if type(job.backend).shift is not Backend.shift and _heeds(job, options)]
    quick = [job for job in quick if job.backend.fit(problem).score >= LAST_RESORT]
    best = quick[0] if quick and jobs[0].backend.fit(problem).score < QUICK_SCORE else jobs[0]
    if best is jobs[0] and find(
        column([problem.objective, problem.phases[0].integrands]),
        _ROOTS,
        problem.x,
        problem.u,
        problem.point_states,
    ):
        return [best]  # a norm has no derivative at zero, which only the backend made for it handles
    return sorted([best, *quick], key=lambda job: -getattr(job.backend, "step_rank", 0))


def _heeds(job: Job, options: Mapping[str, Any]) -> bool:
    return all(share(options, job.backend).get(name) is value for name, value in options.items())
