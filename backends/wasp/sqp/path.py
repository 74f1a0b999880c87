"""The trajectory method: the optimal path, and its update when the parameters move."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.backends.wasp import verdicts
from ocdsl.backends.wasp.feedback import LocalFeedback
from ocdsl.monitor import Monitor
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.starting import first_guess

from .descent import CONVERGED, STALLED, UNFINISHED
from .duals import dual_fields, local_law
from .program import UNLIMITED, Iterate, StageNlp

METHOD, ALGORITHM = "trajectory", "Riccati SQP"
SUCCESSES = Status.optimal, Status.feasible
MAX_ITERATIONS = 150  # beyond this, IPOPT is the quicker way on
RESTORATIONS = 8  # each squares the violation, so more do not help


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A point with its multipliers. Its states and controls come from the guess, which may have moved on."""

    program: StageNlp
    point: Array

    def shifted(self, stages: int) -> WarmStart:
        """The multipliers some stages later. The last stage repeats, and the end keeps its own."""
        last = len(self.point) - 1
        return WarmStart(self.program, self.point[[*np.minimum(np.arange(last) + stages, last - 1), last]])


def solve_path(program: StageNlp, request: Request[Any]) -> Candidate:
    """Sequential quadratic programming from the guess; where that stalls, from IPOPT's solution."""
    first = descend(program, request)
    if first.status is not Status.failed or request.pure or request.monitor.stop:
        return first
    steps = program.problem.stages or request.steps
    other = by_ipopt(program, replace(request, steps=steps, scheme=program.stages.scheme), first)
    if other.status not in SUCCESSES or other.trajectory is None:
        return other
    last = descend(program, replace(request, guess=Guess(program.problem, trajectory=other.trajectory)))
    stats = {**other.stats, "iterations": first.stats["iterations"] + last.stats["iterations"]}
    return replace(last if last.status is Status.optimal else other, stats=stats)


def by_ipopt(program: StageNlp, request: Request[Any], stalled: Candidate) -> Candidate:
    """The verdict of the general NLP. It has no feedback law, unless the SQP can take it from there."""
    from ocdsl.nlp import driver
    from ocdsl.nlp.outcome import Settings

    with request.monitor.tracing("IPOPT", note="a restart, after the SQP stalled") as part:
        other = driver.solve(program.problem, replace(request, method=None, tol=None), Settings())
        part.iterations, part.cost = (
            other.stats.get("iterations", 0),
            np.nan if other.cost is None else other.cost,
        )
    stats = {**stalled.stats, "ipopt_iterations": part.iterations}
    if other.status not in SUCCESSES:
        return Candidate(other.status, other.message, other.trajectory, method=METHOD, stats=stats)
    reason = "the optimality conditions are degenerate at this solution, so it has no first-order change"
    message, refusal = (
        f"{other.message} It has no feedback law, because {reason}.",
        verdicts.no_update(reason, METHOD),
    )
    return replace(other, message=message, method=METHOD, stats=stats, perturb=lambda p: refusal)


def set_tolerances(at: Iterate, request: Request[Any]) -> None:
    """The constraints are met well inside the core's tolerance, which also counts the sum of the defects."""
    at.w.tol, at.w.feasibility_tol = request.tol or 1e-8, min(request.feasibility_tol or 1.0, 1e-7) / 10


def place(at: Iterate, start: Trajectory, warm: object) -> Iterate:
    """Put a point on a trajectory, with the multipliers of a warm start if it is for the same problem."""
    program, arc = at.program, start.arcs[0]
    x, u, fractions = arc.x, arc.u, program.mesh.fractions[0]
    times = arc.t[0] + fractions * (arc.t[-1] - arc.t[0])
    if (
        start.collocated
        or len(x) != len(times)
        or np.abs(arc.t - times).max() > 1e-9 * (times[-1] - times[0])
    ):
        x, u = start.sample(0, times)
    at.through(x, u, start.w)
    if isinstance(warm, WarmStart) and warm.program.stages is program.stages and len(warm.point) == len(x):
        at.set_duals(warm.point)
    return at


def descend(program: StageNlp, request: Request[Any]) -> Candidate:
    """The SQP alone."""
    at, monitor, guess = program.at(request.p), request.monitor, request.guess
    feasibility_tol = request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
    if reason := verdicts.crossed_bounds(at):
        return verdicts.infeasible(reason, METHOD)
    place(at, first_guess(program.problem, guess, at.p, program.steps), guess.warm_start)
    if reason := verdicts.broken_start(at, feasibility_tol):
        return verdicts.infeasible(reason, METHOD)
    set_tolerances(at, request)
    with monitor.tracing(ALGORITHM) as part:
        outcome, part.iterations = _iterate(at, monitor, feasibility_tol), at.w.iterations
        while outcome == CONVERGED and not at("is_minimum"):
            # The constraints that are only just active may block one way down from a saddle, or both.
            ways = [(_iterate(way, monitor, feasibility_tol), way) for way in _off_the_saddle(at)]
            part.iterations += sum(way.w.iterations for _, way in ways)
            lower = [pair for pair in ways if pair[1].w.cost < at.w.cost - 1e-9 * at.w.cost_size]
            if not lower:
                outcome = CONVERGED if all(ended == CONVERGED for ended, _ in ways) else STALLED
                break
            outcome, at = min(lower, key=lambda pair: (pair[0], pair[1].w.cost))
        feasible = at.w.violation <= feasibility_tol
        part.cost = at.w.cost if feasible else np.nan
    stats, path = {"iterations": part.iterations}, SolvedPath(at, request)
    if outcome == CONVERGED:
        return path.candidate(Status.optimal, "The optimality conditions hold.", stats)
    why = f"Stopped by {monitor.why}" if monitor.stop else "The SQP stalled"
    if feasible and (monitor.stop or request.pure):
        return path.candidate(Status.feasible, f"{why} at a feasible path.", stats)
    return Candidate(Status.failed, f"{why} with no feasible path.", method=METHOD, stats=stats)


def _iterate(at: Iterate, monitor: Monitor, feasibility_tol: float) -> int:
    at("begin")
    outcome, w = UNFINISHED, at.w
    # One iteration of a large model can outlast the time limit, so a timer takes away its factorisations.
    timer = threading.Timer(min(monitor.remaining, threading.TIMEOUT_MAX), setattr, (w, "budget", 0))
    if monitor.remaining < math.inf:
        timer.start()
    try:
        while outcome == UNFINISHED and w.iterations < MAX_ITERATIONS and not monitor.stop:
            outcome = at("descend", w.iterations + 1)
            monitor.update(cost=w.cost if w.violation <= feasibility_tol else None)
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
    w.budget = UNLIMITED
    return outcome


def _off_the_saddle(at: Iterate) -> list[Iterate]:
    """Points on both sides, along the negative curvature on which the factorisation has just failed."""
    w, program = at.w, at.program
    n, m, F, ds = program.n, program.m, at.by_node("F"), np.zeros((w.nodes, program.size))
    ds[w.failed_node, w.failed_entry], free = 1.0, np.flatnonzero(at.start[0] != at.start[1]).tolist()
    for k in range(w.failed_node, program.steps):
        for c in [*free * (k == 0), *range(n, n + m)]:
            if k > w.failed_node or c > w.failed_entry:
                ds[k, c] = -w.L[k * m + c, : n + m] @ ds[k]
        ds[k + 1, :n] = F[k] @ ds[k]
    ds *= 0.1 / np.abs(ds / w.sizes[0, : n + m]).max()  # far enough that the gradient there leads on
    ways = [at.copy(), at.copy()]
    for way, sign in zip(ways, (1, -1), strict=True):
        way.w.s[:, : n + m] += sign * ds
    return ways


def solve_from(at: Iterate, request: Request[Any], monitor: Monitor) -> Candidate:
    """A full solve from a point, on which an update or a grid falls back."""
    program = at.program
    guess = Guess(program.problem, trajectory=program.trajectory(np.nan_to_num(at.point), at.p))
    return solve_path(program, replace(request, p=at.p, guess=guess, monitor=monitor))


class SolvedPath:
    """A solved or updated path, with what the next update needs."""

    def __init__(self, at: Iterate, request: Request[Any], factorised: bool = False) -> None:
        # The guess would keep every earlier solution of a chain alive.
        self.request = (
            request if request.guess.trajectory is None else replace(request, guess=Guess(at.program.problem))
        )
        self.at, self._factorised = at, factorised

    @cached_property
    def factor(self) -> tuple[Iterate, bool]:
        """The point with its active constraints factorised, and whether that is positive definite."""
        if self._factorised:
            return self.at, True
        at = self.at.copy()
        at("evaluate"), at("differentiate"), at("activate")
        self.at, definite = at, at("factorise", 0.0)
        return at, definite

    @cached_property
    def obstacle(self) -> str | None:
        """Why this path has no first-order change, if it has none."""
        at, definite = self.factor
        if not definite:
            name = verdicts.variable(at.program, at.w.failed_entry)
            return verdicts.singular_hessian(at.program, at.w.failed_node, name)
        return verdicts.dependent_constraints(at)

    def candidate(self, status: Status, message: str, stats: dict[str, Any]) -> Candidate:
        program, point, p = self.at.program, self.at.point, self.at.p
        trajectory = program.trajectory(point, p)
        times = trajectory.arcs[0].t
        return Candidate(
            status,
            message,
            trajectory,
            self.at.w.cost,
            METHOD,
            stats=stats,
            **dual_fields(program, lambda: point, p),
            feedback=LocalFeedback(times, lambda: local_law(*self.factor, times)),
            perturb=self.update,
            warm_start=WarmStart(program, point),
        )

    def update(self, p: Array) -> Candidate:
        return verdicts.traced_update(self._update, p)

    def _update(self, p: Array, monitor: Monitor) -> Candidate:
        """One step of the optimality conditions toward new parameters, rolled out under its feedback law."""
        old = self.factor[0]
        at = old.copy(p)
        if reason := verdicts.crossed_bounds(at):
            return verdicts.infeasible(reason, METHOD)
        if self.obstacle:
            return verdicts.no_update(self.obstacle, METHOD)
        w, tolerance = at.w, min(self.request.feasibility_tol or DEFAULT_FEASIBILITY_TOL, 1e-6)
        closed_form = at("closed_form_step", old.w.address)
        stepped = closed_form or at("fresh_step", 1.0)
        for restorations in range(RESTORATIONS + 1):
            if not stepped:
                break
            at("take_step")
            if reason := verdicts.broken_start(at, tolerance):
                return verdicts.infeasible(reason, METHOD)
            if w.violation <= tolerance / 10:
                return self._judged(
                    at, {"iterations": 1, "restorations": restorations, "closed_form": closed_form}
                )
            # Curved constraints are violated by the square of the step. Mend that, and optimise no further.
            stepped = at("fresh_step", 0.0)
        return self._diagnosed(old.copy(p), monitor)

    def _judged(self, at: Iterate, stats: dict[str, Any]) -> Candidate:
        """The next Newton step, which is not taken, is the error of this one to leading order."""
        program, w, nx = at.program, at.w, at.program.problem.nx
        chosen = np.s_[:-1, [*range(nx, nx + program.problem.nw), *range(program.n, program.size)]]
        stepped, new = at("fresh_step", 1.0), w.s[chosen]
        sound = stepped and w.damping == 0
        error, cost_error = np.full_like(new, np.inf), np.inf
        if stepped:  # by the step's optimality conditions, this is the change of its quadratic model
            error, cost_error = (
                w.ds[chosen],
                abs(at("cost_change") + (w.y + w.dy) @ (w.rows * (w.weights > 0))) / 2,
            )
        estimate = verdicts.Estimate.of(new, new - self.at.w.s[chosen], error, cost_error, sound)
        path = SolvedPath(at, self.request, sound and w.exact > 0)
        return path.candidate(estimate.status, estimate.message, stats | estimate.stats)

    def _diagnosed(self, at: Iterate, monitor: Monitor) -> Candidate:
        """Only a full solve can tell a step that was too large from a problem that has no solution."""
        advice = "Take smaller steps, or solve again"
        if not self.request.pure:
            solved = solve_from(at, self.request, monitor)
            if solved.status is Status.infeasible:
                return replace(
                    solved, message=f"These parameters make the problem infeasible. {solved.message}"
                )
            if solved.status not in SUCCESSES:
                advice = "A full solve found no path either, so the new problem may be infeasible"
        reason = f"the step was too large to trust, and its path does not meet the constraints. {advice}"
        return verdicts.no_update(reason, METHOD)
