"""The solves that serve one request. All are judged in the same units, with the same tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.rewrites.normalisation import USER_UNITS, Units
from ocdsl.monitor import Monitor
from ocdsl.nlp.driver import Memory
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.sizing import FAR_ORIGIN, choose_units
from ocdsl.results.solution import Solution
from ocdsl.results.units import View
from ocdsl.results.verification.referee import Check
from ocdsl.running.solve import Job, judge
from ocdsl.trace import Part

PURE_TOLERANCE = 1e-2
"""The most by which a pure tree or grid, which nothing repairs, may loosen the tolerance."""
REPAIR_SHARE = 0.15
"""The part of a time limit that a global search leaves for the repair of its result."""
_TIGHTEST = 1e-10  # of a normalised problem; rounding allows no less
_DRIFT = 16  # sizes may change by this factor with the parameters before the problem is compiled again


@dataclass(frozen=True, eq=False)
class Answer:
    """An audited solution while its verdict is still open."""

    solution: Solution
    claim: Candidate
    """What the method said, before the audit."""
    view: View
    """The units in which it was found."""

    @property
    def status(self) -> Status:
        return self.solution.status

    @property
    def success(self) -> bool:
        return self.solution.success

    @property
    def objective(self) -> float:
        return math.inf if math.isnan(self.solution.cost) else self.solution.names.sign * self.solution.cost

    @property
    def replay(self) -> Check:
        return self.solution._replayed

    def conclude(self, status: Status, message: str) -> Answer:
        solution = self.solution
        solution.status, solution.message = status, message
        solution.candidate = replace(solution.candidate, status=status, message=message)
        return self

    def after(self, earlier: Answer) -> Answer:
        """This answer, with an earlier one's work on its record."""
        solution, history = self.solution, earlier.solution.stats["history"]
        solution.trace = (*earlier.solution.trace, *solution.trace)
        # What was cheaper only by missing a constraint is no part of the progress.
        sound = history[
            solution.names.sign * history[:, 1] >= (self.objective if self.success else -math.inf)
        ]
        solution.stats["history"] = np.vstack([sound, solution.stats["history"]])
        return self


@dataclass(frozen=True, eq=False)
class Trial:
    job: Job
    view: View
    """The units that were chosen before the solve. The default tolerance is relative to them."""

    @classmethod
    def of(cls, job: Job) -> Trial:
        return cls(job, _first_view(job.problem, job.request))

    @property
    def bundled(self) -> bool:
        """Whether the backend is one of ours: it takes normalised problems, and its bounds are proven."""
        return type(self.job.backend).__module__.startswith("ocdsl.backends.")

    @property
    def assisted(self) -> bool:
        """Whether the NLP may go on from the backend's answer."""
        return self.bundled and not self.job.request.pure

    @property
    def monitor(self) -> Monitor:
        return self.job.request.monitor

    def solve(self, view: View, guess: Guess) -> Answer:
        """Run the backend, in the units of `view` if it can take them."""
        backend, options = self.job.backend, self.job.request.options
        if view.units is not USER_UNITS:
            given = (getattr(options, name) for name in backend.dimensional)
            if not self.bundled or any(
                not (value is None or (isinstance(value, tuple) and not value)) for value in given
            ):
                view = View(view.stated)
        share = 1 - REPAIR_SHARE if self.assisted and backend.searches_globally else 1.0
        return self.run(backend.name, view, guess, self.monitor.share(share), backend.solve)

    def run(
        self,
        algorithm: str,
        view: View,
        guess: Guess,
        monitor: Monitor,
        solve: Callable[[Problem, Request[Any]], Candidate],
    ) -> Answer:
        """Run any method in some units, and audit its claim. The solution's trace and history are its own."""
        stated, request, units = self.job.problem, self.job.request, view.units
        tol, before = request.feasibility_tol, self.monitor.solving_seconds
        if tol is not None and units is not USER_UNITS:
            largest = np.concatenate([units.x.size, units.u.size, units.w.size, *units.rows.values()]).max()
            tol = max(tol / largest, _TIGHTEST)
        monitor.trace = []
        asked = replace(request, guess=view.guess(guess), monitor=monitor, feasibility_tol=tol, units=units)
        claim = view.restored(solve(view.problem, asked))
        solution = self.judged(claim)
        history = [(before + when, stated.sign * units.cost(cost)) for when, cost in monitor.history]
        solution.stats["history"] = np.array(history).reshape(-1, 2)
        for part in monitor.trace:
            part.cost = stated.sign * units.cost(part.cost)
        solution.trace = tuple(monitor.trace) or (
            Part(algorithm, monitor.solving_seconds, solution.stats["iterations"], solution.cost),
        )
        return Answer(solution, claim, view)

    def accepts(self, answer: Answer) -> bool:
        """Whether it is a success that, on a mesh of our choice, the referee accepts."""
        return answer.success and (not self.needs_replay(answer) or answer.replay.ok)

    def needs_replay(self, answer: Answer) -> bool:
        chosen = self.job.request.steps is None and answer.claim.trajectory is not None
        return chosen and not self.vouched(answer)

    def vouched(self, answer: Answer) -> bool:
        """Whether the NLP's own error control has made sure that the referee would agree."""
        memory = answer.claim.warm_start
        return isinstance(memory, Memory) and memory.vouched

    def judged(self, candidate: Candidate) -> Solution:
        """The audit of a claim in the user's units."""
        job, given = self.job, self.job.request.feasibility_tol
        loosened = min(candidate.feasibility_tol or 0.0, PURE_TOLERANCE) if job.request.pure else 0.0
        tol = given or max(loosened, DEFAULT_FEASIBILITY_TOL)
        return judge(
            job.problem, candidate, job.request.p, job.backend.name, tol, None if given else self.view
        )


def _first_view(problem: Problem, request: Request[Any]) -> View:
    """Units from the model alone. Those of the last solve serve while they fit, so nothing is recompiled."""
    last: dict[str, Any] = problem.cached("last units", dict)
    key, view = request.p.tobytes(), last.get("view")
    if view is None or last["key"] != key or request.guess.entries:
        units = choose_units(problem, Guess(problem, request.guess.entries), request.p)
        view = view if view is not None and _alike(view.units, units) else View(problem, units)
        last.update(key=key, view=view)
    return view


def _alike(a: Units, b: Units) -> bool:
    if a is USER_UNITS or b is USER_UNITS:
        return a is b
    pairs = [(a.x, b.x), (a.u, b.u), (a.w, b.w)]
    ratios = np.concatenate(
        [*(c.size / d.size for c, d in pairs), [a.time / b.time, a.cost_size / b.cost_size]]
    )
    shifts = np.concatenate([(c.origin - d.origin) / d.size for c, d in pairs])
    return bool((np.abs(np.log(ratios)) <= math.log(_DRIFT)).all() and (np.abs(shifts) <= FAR_ORIGIN).all())
