"""From a problem on a mesh to a candidate: lower it, run a solver, and make its point a true solution."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Protocol

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.problem import Problem
from ocdsl.errors import ModelError
from ocdsl.monitor import Monitor
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.rollout import roll_out
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.results.verification.audit import audit

from .bounds import Bounds
from .disjunction import Margins
from .duals import Duals
from .form import Form, Result
from .lowering import Settings, lower
from .program import Inexpressible
from .transcription import Discretization, Transcription

FEATURES = frozenset({"integers", "dwell", "switches", "start"})
STRICT_TOLERANCE = 1e-8
"""On rows and integers. Below this, the solvers' presolve starts to discard feasible points."""
_STRICT, _POLISHING = 100 * STRICT_TOLERANCE, 10 * STRICT_TOLERANCE
"""The margins at a jump: one that a search cannot overlook, and one for when the integers are fixed."""
_NOISE = 1e-6  # the part of a cost that the solvers' tolerances leave uncertain
_POLL = 0.05  # seconds between looks at the time limit and Ctrl-C
_SNAP = 1e-10  # a value this near to its bound differs from it by a solver's rounding


@dataclass(frozen=True)
class Options:
    """The options of a branch-and-bound backend."""

    gap: float | None = None
    """The search ends once the cost is within this fraction of its bound."""
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    """Passed to the solver, by its own names."""

    def __post_init__(self) -> None:
        number = isinstance(self.gap, Real) and not isinstance(self.gap, bool)
        if self.gap is not None and not (number and 0 <= self.gap <= 1):
            raise ModelError(f"`gap` must be a fraction from 0 to 1, such as 1e-3, not {self.gap!r}.")
        if not (
            isinstance(self.solver_options, Mapping) and all(isinstance(n, str) for n in self.solver_options)
        ):
            raise ModelError("solver_options must be a dict by name.")


class Solver(Protocol):
    name: ClassVar[str]
    linear: ClassVar[bool]

    @property
    def gap(self) -> float:
        """The relative gap at which it stops."""

    def __call__(self, form: Form, monitor: Monitor, cutoff: float, strict: bool) -> Result:
        """Solve, to `STRICT_TOLERANCE` if `strict`. It may skip points that cost more than the cutoff."""


@dataclass(frozen=True, eq=False)
class Incumbent:
    """A trajectory that has passed the audit."""

    trajectory: Trajectory
    cost: float


def refusals(problem: Problem, linear: bool) -> list[str]:
    """Why the problem has no algebraic form, from an attempt on a single interval."""

    def attempt() -> list[str]:
        if problem.infinite:
            return ["the horizon is infinite; give a finite one, or use the hjb backend"]
        mesh = Mesh((np.array([0.0, 1.0]),) * len(problem.phases))
        try:
            Transcription(
                problem,
                Discretization(mesh, "discrete" if problem.discrete else "euler"),
                problem.defaults,
                linear,
            )
        except Inexpressible as error:
            return [str(error)]
        return []

    return list(problem.cached(("algebraic refusals", linear), attempt))


def run_in_thread(work: Callable[[], object], interrupt: Callable[[], object], monitor: Monitor) -> None:
    """Run a solver beside this thread, which stays free for signals and for the time limit."""
    errors: list[BaseException] = []

    def guarded() -> None:
        try:
            work()
        except BaseException as error:
            errors.append(error)
        finally:
            done.set()

    done = threading.Event()
    threading.Thread(target=guarded, daemon=True).start()
    try:
        while not done.wait(_POLL):
            if monitor.stop:
                interrupt()
    finally:
        while not done.is_set():
            interrupt()
            done.wait(_POLL)
    if errors:
        raise errors[0]


class Search:
    """One exact solve on one mesh. It may run the solver several times."""

    def __init__(self, problem: Problem, request: Request[Any], solver: Solver, monitor: Monitor) -> None:
        self.problem, self.request, self.solver, self.monitor = problem, request, solver, monitor
        self.best: Incumbent | None = None
        self.tol = request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
        self.noise = _NOISE
        """A difference in cost that counts as none, even where the optimum is zero."""
        self.stats = {"iterations": 0, "nodes": 0}
        self.polish: Callable[[Trajectory], Trajectory | None] | None = None
        """A local method, to take the solver's point to the optimum that it is near."""
        self.tighten: Callable[[Transcription, Bounds], None] | None = None
        self.last: Trajectory | None = None
        """The solver's last point, even if it did not pass the audit."""

    def solve(self, grid: Discretization) -> Candidate:
        try:
            self.transcription = Transcription(self.problem, grid, self.request.p, self.solver.linear)
            return self._solve()
        except Inexpressible as error:
            return Candidate(Status.failed, f"{self.solver.name} cannot be given this model: {error}.")

    def _solve(self) -> Candidate:
        form, result = self._attempt(self._settings(False))
        if form.assumed and result.status in (Status.optimal, Status.infeasible):
            # The cost found within trial bounds limits the optimum, and through it the missing bounds.
            settings = self._settings(True)
            if not (self.best and lower(self.transcription.program, settings).assumed):
                form, result = self._attempt(settings)
        note = ""
        if self.best and result.bound > self.best.cost + 1e-4 * abs(self.best.cost) + self.noise:
            result = Result(Status.failed, reason="rounding errors")  # a known path refutes its bound
        if result.status is Status.optimal and not self._closed(result.bound) and form.integer.any():
            margins = Margins(_STRICT, 0.0, _STRICT / 10) if form.jumps else Margins()
            form, strict = self._attempt(replace(self._settings(True), margins=margins), strict=True)
            if strict.status in (Status.optimal, Status.infeasible) and not self._closed(result.bound):
                result = strict
                note = " Strict inequalities were given a margin of the solver's tolerance." * form.jumps
        return self._candidate(form, result, note)

    def _settings(self, again: bool) -> Settings:
        cutoff = (
            self.best.cost + 10 * _NOISE * abs(self.best.cost) if self.best else math.inf if again else None
        )
        tighten = self.tighten and partial(self.tighten, self.transcription)
        return Settings(
            cutoff,
            nonlinear=not self.solver.linear,
            tighten=tighten,
            point=self.transcription.point(self.best.trajectory) if self.best else None,
            stop=lambda: self.monitor.stop,
        )

    def _closed(self, bound: float) -> bool:
        if self.best is None:
            return False
        return (
            self.best.cost - bound
            <= (1.01 * self.solver.gap + 10 * _NOISE) * abs(self.best.cost) + self.noise
        )

    def _run(self, form: Form, monitor: Monitor, cutoff: float, strict: bool) -> Result:
        result = Result(Status.failed) if monitor.stop else self.solver(form, monitor, cutoff, strict)
        self.stats["iterations"] += result.iterations
        self.stats["nodes"] += result.nodes
        return result

    def _attempt(self, settings: Settings, strict: bool = False) -> tuple[Form, Result]:
        form = lower(self.transcription.program, settings)
        self.noise = _NOISE * min(1.0, np.abs(form.cost).sum())
        searched = bool(form.integer.any() or form.terms)
        kind = "spatial branch and bound" if form.terms else "branch and cut" if searched else "simplex"
        before = self.stats["iterations"]
        with self.monitor.tracing(f"{self.solver.name} {kind}", "within trial bounds" * form.assumed) as part:
            result = self._run(
                form, self.monitor, math.inf if settings.cutoff is None else settings.cutoff, strict
            )
            if result.values is not None and searched:
                self._settle(form, settings, result.values)
            elif result.values is not None:
                self.best = Incumbent(
                    self._read(form, result.values), float(form.cost @ result.values + form.offset)
                )
            part.iterations, part.cost = (
                self.stats["iterations"] - before,
                self.best.cost if self.best else math.nan,
            )
        return form, result

    def _read(self, form: Form, values: Array) -> Trajectory:
        values = np.where(form.integer, np.round(values), np.clip(values, form.lower, form.upper))
        for side in (0.0, form.lower, form.upper):
            values = np.where(
                np.abs(values - side) <= _SNAP * np.minimum(1, form.upper - form.lower), side, values
            )
        self.last = self.transcription.trajectory(form.spread(values))
        return self.last

    def _settle(self, form: Form, settings: Settings, values: Array) -> None:
        """Find a true solution with the solver's integers; its point may be on the wrong side of a jump."""
        promised = float(form.cost @ values + form.offset)
        slack = _NOISE * abs(promised) + self.noise / 10
        # The solver's own point gains a little from its tolerance on the rows.
        if (
            self.polish
            and (path := self.polish(self._read(form, values)))
            and self.offer(path) <= promised + 10 * slack
        ):
            return
        for path in self._versions(form, settings, values):
            if self.offer(path) <= promised + slack / 10:
                return

    def _simulated(self, path: Trajectory) -> Trajectory:
        """With the states that its controls give, free of the solver's rounding."""
        times, controls = [arc.t for arc in path.arcs], [arc.u[:-1] for arc in path.arcs]
        start, p = path.arcs[0].x[0], self.request.p
        return roll_out(self.problem, times, start, controls, path.w, p, path.scheme, path.quadrature)

    def offer(self, trajectory: Trajectory) -> float:
        """Keep a trajectory if it is feasible and the best so far. Gives its cost, or infinity."""
        found = audit(self.problem, trajectory, self.request.p, self.tol)
        if not (found.ok and math.isfinite(found.cost)):
            return math.inf
        if found.cost < (self.best.cost if self.best else math.inf):
            self.best = Incumbent(trajectory, found.cost)
            self.monitor.update(cost=found.cost)
        return found.cost

    def _versions(self, form: Form, settings: Settings, values: Array) -> Iterator[Trajectory]:
        """The solver's point, and then those with its integers that keep further from the jumps."""
        ladder = (None, Margins(_POLISHING), Margins(_POLISHING, _POLISHING))
        for margins in ladder[: 1 + form.jumps + bool(form.integer.any())]:
            fixed = form
            found: Array | None = values
            if margins:
                fixed = lower(self.transcription.program, replace(settings, margins=margins))
                if len(fixed.cost) != len(values):  # a time limit has cut the bounds short
                    return
                # The search may have used up the time, and its result would be lost without this last step.
                extra = Monitor(2.0 + self.monitor.seconds / 10)
                found = self._run(fixed.with_integers_at(values), extra, math.inf, True).values
            if found is not None:
                path = self._read(fixed, found)
                # Unless they keep clear of a jump, the solver's states may cross it by its tolerance alone.
                if not form.jumps or (margins and margins.closed):
                    yield path
                yield self._simulated(path)

    def _candidate(self, form: Form, result: Result, note: str) -> Candidate:
        name, best, monitor = self.solver.name, self.best, self.monitor
        stats: dict[str, Any] = {
            **self.stats,
            "variables": len(form.cost),
            "integers": int(form.integer.sum()),
        }
        stats["linear"] = not (stats["integers"] or form.terms)
        stopped = f"{name} was stopped by {result.reason or monitor.why}"
        advice = "Give bounds to the unknowns that enter a condition, a kink or a product with a decision."
        if result.status is Status.unbounded:
            return Candidate(
                Status.unbounded, f"{name} found that the cost improves without end.", stats=stats
            )
        if best is None and result.status is Status.infeasible and not form.assumed:
            return Candidate(
                Status.infeasible, f"{name} proved that the constraints conflict.{note}", stats=stats
            )
        if best is None:
            message = f"{stopped} before it found a feasible point."
            if result.status is Status.infeasible:
                message = f"{name} found no feasible point within trial bounds. {advice}"
            elif self.last:
                message = f"The point that {name} found misses a constraint by more than the tolerance."
            return Candidate(Status.failed, message, self.last, stats=stats)
        found = Candidate(Status.feasible, "", best.trajectory, best.cost, stats=stats)
        if form.assumed:
            return replace(
                found, message=f"{name} searched within trial bounds, which proves nothing. {advice}"
            )
        bound = min(best.cost, best.cost if result.status is Status.infeasible else result.bound)
        if not math.isfinite(bound):
            return replace(found, message=f"{stopped} before it had a bound.")
        high, low = self.request.units.cost(best.cost), self.request.units.cost(bound)
        stats["gap"] = high - low
        size = max(abs(high), abs(low), self.request.units.cost_size * (abs(best.cost) < self.noise))
        gap = f"{(high - low) / (size or 1):.2%}"
        if not self._closed(bound):
            lead = f"{name} ended" if result.status is Status.optimal else stopped
            return replace(found, message=f"{lead} with a gap of {gap}.", bound=bound)
        message = f"{name} proved the optimum, to a gap of {gap}.{note}"
        if result.duals and result.values is not None:
            duals = Duals(
                self.transcription, form, best.trajectory, result.values, *(-d for d in result.duals)
            )
            found = replace(found, **duals.as_arguments())
        return replace(found, status=Status.optimal, message=message, bound=bound)
