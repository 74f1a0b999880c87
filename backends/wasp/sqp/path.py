"""The trajectory method: the optimal path, and its update when the parameters move."""

from __future__ import annotations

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

from .descent import confine, cost_change, descend
from .duals import dual_fields, local_law
from .newton import Factor, QpScales, Step, active_rows, holds, quadratic_step, wrong_rows
from .program import Expansion, Setting, StageNlp

METHOD = "trajectory"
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
    setting, monitor = program.setting(request.p), request.monitor
    tol, feasibility_tol = request.tol or 1e-8, request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
    if reason := verdicts.crossed_bounds(program, setting):
        return verdicts.infeasible(reason, METHOD)
    guess, warm = request.guess, request.guess.warm_start
    point = starting_point(program, setting, first_guess(program.problem, guess, setting.p, program.steps))
    if isinstance(warm, WarmStart) and warm.program is program:
        point[:, program.size :] = warm.point[:, program.size :]
        point = confine(program, point, setting)
    if len(setting.pattern.given) and (
        reason := verdicts.broken_start(program, program.values(point, setting), feasibility_tol)
    ):
        return verdicts.infeasible(reason, METHOD)
    at, converged, count = descend(program, point, setting, tol, feasibility_tol, monitor)
    stats: dict[str, Any] = {"iterations": count}
    if not converged and not monitor.stop:
        other = _interior_point(program, request)
        stats["ipopt_iterations"] = other.stats.get("iterations", 0)
        if other.status not in (Status.optimal, Status.feasible) or other.trajectory is None:
            return Candidate(other.status, other.message, other.trajectory, method=METHOD, stats=stats)
        point = starting_point(program, setting, other.trajectory)
        at, converged, count = descend(program, point, setting, tol, feasibility_tol, monitor)
        stats["iterations"] += count
        if not converged:
            reason = (
                "the optimality conditions are degenerate at this solution, so it has no first-order change"
            )
            message = f"{other.message} It has no feedback law, because {reason}."
            refusal = verdicts.no_update(reason, METHOD)
            return replace(other, message=message, method=METHOD, stats=stats, perturb=lambda p: refusal)
    path = SolvedPath(program, at, request)
    if converged:
        return path.candidate(Status.optimal, "The optimality conditions hold.", stats)
    if at.violation <= feasibility_tol:
        return path.candidate(Status.feasible, f"Stopped by {monitor.why} at a feasible path.", stats)
    return Candidate(
        Status.failed, f"Stopped by {monitor.why} with no feasible path.", method=METHOD, stats=stats
    )


def starting_point(program: StageNlp, setting: Setting, start: Trajectory) -> Array:
    arc, fractions = start.arcs[0], program.mesh.fractions[0]
    x, u = arc.x, arc.u
    if start.collocated or len(x) != len(fractions):
        x, u = start.sample(0, arc.t[0] + fractions * (arc.t[-1] - arc.t[0]))
    return confine(program, program.assemble(x, u, start.w, setting), setting)


def _interior_point(program: StageNlp, request: Request[Any]) -> Candidate:
    from ocdsl.nlp import driver
    from ocdsl.nlp.outcome import Settings

    steps = program.problem.stages or request.steps
    asked = replace(request, method=None, steps=steps, scheme=program.stages.scheme, tol=None)
    return driver.solve(program.problem, asked, Settings())


def solve_from(program: StageNlp, request: Request[Any], p: Array, point: Array) -> Candidate:
    """A full solve that an update falls back on. It is outside the first solve's time limit."""
    guess = Guess(program.problem, trajectory=program.trajectory(point, p))
    return solve_path(program, replace(request, p=p, guess=guess, monitor=Monitor()))


class SolvedPath:
    """A solved or updated path, with what the next update needs."""

    def __init__(self, program: StageNlp, at: Expansion, request: Request[Any], factor: Factor | None = None):
        # The guess would keep every earlier solution of a chain alive.
        self.request = replace(request, guess=Guess(program.problem))
        self.program, self.at, self._factor = program, at, factor

    @property
    def factor(self) -> Factor:
        if self._factor is None:
            scales = QpScales.of(self.at)
            self._factor = Factor(self.at, scales, scales.weights * active_rows(self.at))
        return self._factor

    @cached_property
    def obstacle(self) -> str | None:
        """Why this path has no first-order change, if it has none."""
        factor, program = self.factor, self.program
        if not factor.definite:
            return verdicts.singular_hessian(program, factor.stage, verdicts.variable(program, factor.entry))
        return verdicts.dependent_rows(program, self.at)

    def candidate(self, status: Status, message: str, stats: dict[str, Any]) -> Candidate:
        program, at = self.program, self.at
        trajectory = program.trajectory(at.point, at.setting.p)
        times = trajectory.arcs[0].t
        return Candidate(
            status,
            message,
            trajectory,
            at.cost,
            METHOD,
            stats=stats,
            **dual_fields(program, lambda: at.point, at.setting.p),
            feedback=LocalFeedback(times, lambda: local_law(program, at, self.factor, times)),
            perturb=self.update,
            warm_start=WarmStart(program, at.point),
        )

    @np.errstate(all="ignore")
    def update(self, p: Array) -> Candidate:
        """One step of the optimality conditions toward new parameters, rolled out under its feedback law."""
        program, old = self.program, self.at.point
        setting = program.setting(p)
        if reason := verdicts.crossed_bounds(program, setting):
            return verdicts.infeasible(reason, METHOD)
        if self.obstacle:
            return verdicts.no_update(self.obstacle, METHOD)
        same_rows = setting.pattern is self.at.setting.pattern
        moved = program.expand(old if same_rows else confine(program, old.copy(), setting), setting)
        step = self.factor.newton(moved) if same_rows and moved.finite else None
        closed_form = step is not None and holds(step) and not wrong_rows(moved, step).any()
        if not closed_form:
            step = quadratic_step(moved, QpScales.of(moved)) if moved.finite else None
        goal = min(self.request.feasibility_tol or DEFAULT_FEASIBILITY_TOL, 1e-6) / 10
        at = moved
        for restorations in range(RESTORATIONS + 1):
            if step is None:
                break
            aim = self._aim(at, step)
            at = program.expand(program.roll_out(aim, setting, step.factor.gains), setting)
            if not at.finite:
                break
            if reason := verdicts.broken_start(program, at, 10 * goal):
                return verdicts.infeasible(reason, METHOD)
            if at.violation <= goal:
                return self._judged(
                    at, {"iterations": 1, "restorations": restorations, "closed_form": closed_form}
                )
            # Curved constraints are missed by the square of the step. Mend that, and optimise no further.
            step = quadratic_step(replace(at, gradient=np.zeros_like(at.gradient)), step.factor.scales)
        return self._diagnosed(p)

    def _aim(self, at: Expansion, step: Step) -> Array:
        """The point to roll out around.

        Feedback toward an active constraint on the states mends the step's second-order defects at the last
        moment, with large controls. So they are first spread over the whole path, at the least cost.
        """
        program, weights = self.program, step.factor.weights
        aim = confine(program, at.point + step.change, at.setting)
        if not (weights[-1].any() or weights[:, len(program.stages.bound_rows) :].any()):
            return aim
        least = np.inf
        values = program.values(aim, at.setting)
        for _ in range(5):
            violation = max(np.abs(values.defects).max(), np.abs(values.rows[weights > 0]).max())
            if not violation < least:
                break
            aim, least = values.point, violation
            if violation < 1e-10:
                break
            change = step.factor.restore(values).change
            change[:, program.size :] = 0
            values = program.values(confine(program, aim + change, at.setting), at.setting)
        return aim

    def _judged(self, at: Expansion, stats: dict[str, Any]) -> Candidate:
        """The next Newton step, which is not taken, is the error of this one to leading order."""
        program, nx = self.program, self.program.problem.nx
        controls = np.s_[:-1, [*range(nx, nx + program.problem.nw), *range(program.n, program.size)]]
        step, new = quadratic_step(at, QpScales.of(at)), at.point[controls]
        sound = step is not None and step.factor.damping == 0
        error = step.change[controls] if step else np.full_like(new, np.inf)
        cost_error = np.inf
        if step:  # by the step's optimality conditions, this is the change of its quadratic model
            multipliers = (at.point + step.change)[:, program.dual :]
            cost_error = abs(cost_change(program, at, step) + np.vdot(multipliers, at.rows)) / 2
        estimate = verdicts.Estimate.of(new, new - self.at.point[controls], error, cost_error, sound)
        path = SolvedPath(program, at, self.request, step.factor if step and sound and step.exact else None)
        return path.candidate(estimate.status, estimate.message, stats | estimate.stats)

    def _diagnosed(self, p: Array) -> Candidate:
        """Only a full solve can tell a step that was too large from a problem that has no solution."""
        solved = solve_from(self.program, self.request, p, self.at.point)
        if solved.status is Status.infeasible:
            return replace(solved, message=f"These parameters make the problem infeasible. {solved.message}")
        advice = "Take smaller steps, or solve again"
        if solved.status not in (Status.optimal, Status.feasible):
            advice = "A full solve found no path either, so the new problem may be infeasible"
        reason = f"the step was too large to trust, and its path does not meet the constraints. {advice}"
        return verdicts.no_update(reason, METHOD)
