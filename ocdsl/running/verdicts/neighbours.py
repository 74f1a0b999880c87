"""The NLP and the probes, run from a backend's answer in units that suit that answer."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.rewrites.plateau import on_plateau
from ocdsl.monitor import Monitor
from ocdsl.nlp import driver
from ocdsl.nlp.optimality.repair import repair
from ocdsl.nlp.outcome import Settings
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.extent import extent_of
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.scaling import Scales
from ocdsl.numerics.initialization.sizing import units_about
from ocdsl.numerics.initialization.starting import perturbed
from ocdsl.results.units import View
from ocdsl.results.verification.audit import audit
from ocdsl.results.verification.probes import best_probe
from ocdsl.results.verification.variation import cost_variation

from .trial import Answer, Trial

_TOL = 1e-5  # of a mesh that the NLP chooses; ten times finer than what counts as an improvement


class Neighbours:
    """The paths that lie near one, which must be well formed. Each is audited on the model as stated."""

    def __init__(self, trial: Trial, path: Trajectory) -> None:
        self.trial, self.path, self.p = trial, path, trial.job.request.p
        problem = trial.job.problem
        self._extent = extent_of(problem, path, self.p)
        self.view = View(problem, units_about(problem, self._extent, self.p))

    @cached_property
    def variation(self) -> float:
        return cost_variation(self.view.stated, self.path, self.p)

    @cached_property
    def _motion(self) -> Scales:
        motion, units = self._extent.scales(self.view.stated), self.view.units
        return Scales(motion.x / units.x.size, motion.u / units.u.size, motion.w / units.w.size)

    @cached_property
    def smooth(self) -> Problem | None:
        """The problem on the path's own plateau, if an NLP can stand for that."""
        problem, request = self.view.problem, self.trial.job.request
        arguments = audit(problem, self.view.normalised(self.path), self.p, np.inf).arguments
        if problem.infinite or arguments is None or not np.isfinite(np.concatenate(arguments)).all():
            return None
        if not problem.features.keys() <= driver.FEATURES:
            return None
        smooth = on_plateau(problem, arguments)
        return None if driver.refusals(smooth, request, None) else smooth

    def repaired(self) -> Answer | None:
        """The path moved onto its constraints, on its own mesh."""
        smooth = self.smooth
        if smooth is None or self.path.collocated:
            return None

        def solve(_: Problem, request: Request[Any]) -> Candidate:
            assert request.guess.trajectory is not None
            tol = _strict_tol(request)
            settings = Settings(monitor=request.monitor, feasibility_tol=tol)
            with request.monitor.tracing("repair by IPOPT") as part:
                claim = repair(smooth, request.guess.trajectory, self._motion, self.p, settings)
                part.iterations, part.note = claim.stats["iterations"], claim.message
            return claim

        return self._run(solve, self.trial.monitor.share())

    def refined(self, monitor: Monitor, nudge: float = 0.0, start: Trajectory | None = None) -> Answer | None:
        """The local optimum from the path or another `start`, on the user's mesh if there is one. A `nudge`,
        as a part of each variable's range, takes the start off a saddle."""
        smooth, motion = self.smooth, self._motion
        if smooth is None:
            return None

        def solve(_: Problem, request: Request[Any]) -> Candidate:
            first = request.guess.trajectory
            assert first is not None
            if nudge:  # uneven, so that no symmetry is left
                x, u, w = (
                    nudge * s * np.cos(1 + 2 * np.arange(len(s))) for s in (motion.x, motion.u, motion.w)
                )
                first = perturbed(smooth, first, self.p, Scales(x, u, w))
            fixed = request.steps is not None
            asked = replace(
                request,
                guess=Guess(smooth, trajectory=first),
                method=None,
                scheme=self.path.scheme if fixed else request.scheme,
                quadrature=self.path.quadrature if fixed else request.quadrature,
                tol=None if fixed or request.scheme else _TOL,
                feasibility_tol=_strict_tol(request),
                pure=False,
            )
            with request.monitor.tracing("polish by IPOPT") as part:
                claim = driver.solve(smooth, asked, Settings())
                part.iterations = claim.stats["iterations"]
            return claim

        return self._run(solve, monitor, start)

    def probed(self, monitor: Monitor) -> Answer:
        """The best of some simulations with slightly changed controls."""

        def solve(problem: Problem, request: Request[Any]) -> Candidate:
            assert request.guess.trajectory is not None
            tol = _strict_tol(request)
            with request.monitor.tracing("random descent"):
                best = best_probe(
                    problem, request.guess.trajectory, self._motion, self.p, tol, request.monitor
                )
            return Candidate(Status.feasible if best else Status.failed, "A random descent found it.", best)

        return self._run(solve, monitor)

    def _run(self, solve: Any, monitor: Monitor, start: Trajectory | None = None) -> Answer:
        found = self.trial.run(
            "", self.view, Guess(self.view.stated, trajectory=start or self.path), monitor, solve
        )
        found.solution.trace = tuple(replace(part, cost=found.solution.cost) for part in found.solution.trace)
        return found


def _strict_tol(request: Request[Any]) -> float:
    """A neighbour may not gain by a tolerance that the user has loosened."""
    return min(request.feasibility_tol or np.inf, DEFAULT_FEASIBILITY_TOL)
