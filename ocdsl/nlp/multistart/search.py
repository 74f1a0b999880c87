"""From nothing to a solution: a coarse mesh first, then the real one, and other starts if that fails."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.compiler.analysis.structure import is_polynomial, structure
from ocdsl.compiler.problem import Problem, stack
from ocdsl.nlp.adaptivity.refinement import STRIDE, Refined, refine, subdivide
from ocdsl.nlp.adaptivity.remeshing import first_mesh, radau_grid, settled, with_layers
from ocdsl.nlp.diagnosis import conflict, undefined, without_cost
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.mesh import uniform_mesh
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales, estimate_scales, isotropic, rescale
from ocdsl.numerics.initialization.starting import (
    defined,
    lopsided,
    other_guesses,
    rollout,
    steered,
    stretched,
)
from ocdsl.results.verification.audit import audit

from .angles import angles, unwound, wound

COARSE_STEPS = (12, 30, 80)
RADAU_TOL, FIXED_ORDER_TOL = 1e-6, 1e-4
_QUICK, _QUICK_PATIENCE = 80, 35
"""The iterations of the first, boldest attempt."""
_RANDOM_STARTS, _SECOND_OPINIONS, _SECOND_OPINION_ITERATIONS = 6, 2, 60
_LONG_MESH, _FALL = 300, 1e3


@dataclass(frozen=True)
class Plan:
    """The discrete problem that is wanted. With no `steps`, the mesh is refined until `tol` is met."""

    scheme: str
    quadrature: str | None
    steps: int | None
    tol: float | None
    seed: int

    @property
    def refines(self) -> bool:
        """Whether the widths and the degrees of a Radau grid are ours to choose."""
        return self.steps is None and self.scheme == "radau"

    def grid(self, problem: Problem, steps: int) -> Grid:
        mesh = uniform_mesh(problem, steps)
        return radau_grid(mesh, 3, 2) if self.scheme == "radau" else Grid(mesh, self.scheme, self.quadrature)

    def reached(self, solved: Solved) -> bool:
        """Whether a solve was on the user's mesh, if there is one, and not on a coarser one."""
        return self.steps is None or len(solved.trajectory.arcs[0].edge_rows) > self.steps

    def first_grid(self, problem: Problem, level: int, p: Array) -> Grid:
        """Where to start; a higher level is finer, for when the last was too coarse to be solved."""
        steps = COARSE_STEPS[min(level, len(COARSE_STEPS) - 1)]
        if self.refines:
            return radau_grid(first_mesh(problem, max(4, steps // len(problem.phases)), p), 4, 3)
        if self.steps is None:
            return self.grid(problem, 10 * (steps // 3))
        coarse = level == 0 and self.steps > _LONG_MESH and not problem.discrete
        return self.grid(problem, 60 if coarse else self.steps)


def finish(runner: Runner, plan: Plan, solved: Solved, thorough: bool = True) -> Refined:
    """From a solution on a first grid to the one that is wanted."""
    problem = runner.problem
    if plan.refines:
        return refine(runner, solved, plan.tol or RADAU_TOL, thorough=thorough)
    if plan.steps is None:
        return subdivide(
            runner, solved, plan.tol or FIXED_ORDER_TOL, 320 if runner.settings.single_shooting else 5000
        )
    if not plan.reached(solved):
        scales = rescale(problem, solved.trajectory, solved.scales)
        solved = runner.run(plan.grid(problem, plan.steps), solved.trajectory, scales, near=True)
    return Refined(solved, broke_down=not solved.converged)


def _polyhedral(problem: Problem) -> bool:
    """Whether the constraints are linear, so that one start tells if they can be met."""
    if problem.free_time or not structure(problem).linear_dynamics:
        return False
    rows = [stack(a.path)[0] for a in problem.phases] + [a.jump for a in problem.phases if a.jump is not None]
    boundary = stack(problem.constraints)[0]
    return (
        is_polynomial(ca.vertcat(*rows), 1, problem.x, problem.u, problem.w)
        and is_polynomial(boundary, 0, problem.q, problem.s)
        and is_polynomial(boundary, 1, *problem.boundary_arguments[:-1])
    )


def _attempts(
    runner: Runner, plan: Plan, start: Trajectory, scales: Scales, near: bool, found: list[Refined]
) -> Iterator[Solved]:
    """Solves on first grids. They differ in the start, the mesh, and how boldly the solver steps.

    Once something is `found`, further attempts are only a second opinion, and get fewer iterations.
    """
    problem, p = runner.problem, runner.p
    coarse = plan.first_grid(problem, 0, p)
    turning = np.isin(np.arange(problem.nu), angles(problem))
    if near:
        grid = plan.grid(problem, plan.steps) if plan.steps else plan.first_grid(problem, 1, p)
        yield runner.run(grid, start, scales, near=True, max_iterations=200)

    def attempt(
        grid: Grid, guess: Trajectory, sizes: Scales, most: int, slow: bool = False, **changes: Any
    ) -> Solved:
        sizes = replace(sizes, u=np.where(turning, np.minimum(sizes.u, np.pi), sizes.u))
        guess = defined(problem, guess, sizes, p)
        if any(r.sound and not _doubtful(r.solved) for r in found):
            most = min(most, _SECOND_OPINION_ITERATIONS)
        changes.setdefault("stride", math.inf if _polyhedral(problem) else STRIDE)
        return runner.run_fenced(grid, guess, sizes, slow=slow, max_iterations=most, **changes)

    def sizes_of(guess: Trajectory) -> Scales:
        return isotropic(problem, estimate_scales(problem, guess, p))

    layered = with_layers(problem, coarse, start, scales, p) if plan.refines else coarse
    yield (
        first := attempt(layered, start, scales, _QUICK, adaptive=True, bold=True, patience=_QUICK_PATIENCE)
    )
    middle, fine = plan.first_grid(problem, 1, p), plan.first_grid(problem, 2, p)
    if not first.converged and _polyhedral(problem):
        yield (first := runner.run(coarse, start, scales, max_iterations=300))
        if first.outcome.status is Status.infeasible:
            if fine.key != coarse.key:  # a finer mesh may just have room
                yield runner.run(fine, start, scales)
            return
    scales = isotropic(problem, scales)
    tilted = lopsided(problem, start, scales, p, 0.3 if first.converged else 0.02)
    careful: dict[str, Any] = {"adaptive": True, "damping": 1.0}
    cautious: dict[str, Any] = {"adaptive": True, "cautious": True, "patience": 60}
    yield attempt(coarse, tilted, scales, 200, **cautious)
    yield attempt(coarse, tilted, scales, 200, **careful)
    aimed = steered(problem, defined(problem, tilted, scales, p), scales, p)
    flown = rollout(problem, aimed, scales, p)
    yield attempt(coarse, flown, sizes_of(flown), 200, **cautious)
    if problem.free_time:
        longer = stretched(problem, tilted, p, 4.0)
        yield attempt(coarse, longer, sizes_of(longer), 150, slow=True, adaptive=True)
    yield attempt(coarse, aimed, scales, 200, **cautious)
    # Only a long step gets out of a flat place, such as the inside of a squarish obstacle.
    careful["stride"] = math.inf
    yield attempt(coarse, tilted, scales, 200, **careful)
    others = other_guesses(problem, tilted, scales, p, plan.seed)
    rolled = next(others)
    yield attempt(middle, rolled, sizes_of(rolled), 200, **careful)
    yield attempt(middle, start, scales, 400, stride=math.inf)
    if (met := without_cost(runner, middle, tilted, scales)).success:
        yield attempt(middle, met.trajectory, rescale(problem, met.trajectory, scales), 300, **careful)
    elif met.outcome.status is Status.infeasible:
        yield met
    for count, other in enumerate(itertools.islice(others, _RANDOM_STARTS)):
        other = stretched(problem, other, p, (0.25, 16.0, 1.0)[count % 3])
        changes = (cautious, careful, cautious, {})[count % 4]
        yield attempt(middle, other, sizes_of(other), 250, slow=count % 3 == 1, **changes)
    yield runner.run(fine, start, scales, max_iterations=3000 if fine.key == middle.key else 500)


def search(runner: Runner, plan: Plan, start: Trajectory, near: bool) -> Refined:
    """The best solution that some starts lead to, or the most telling failure. `near` trusts the start."""
    problem, p = runner.problem, runner.p
    if unwound(problem) is not problem:
        return _search_unwound(runner, plan, start, near)
    scales = estimate_scales(problem, start, p)
    failures, results, seen, patience = list[Solved](), list[Refined](), list[float](), math.inf
    for count, solved in enumerate(_attempts(runner, plan, start, scales, near, results)):
        if solved.converged and not any(abs(solved.cost - cost) <= 1e-5 * solved.cost_size for cost in seen):
            seen.append(solved.cost)
            results.append(finish(runner, plan, solved))
            if results[-1].sound:
                # A problem that resists two starts tends to have several optima, and a symmetric start
                # may end on a saddle, so look a bit further.
                if near:  # a trusted start is left only if it leads to a saddle
                    further = _SECOND_OPINIONS if count > 2 else int(count == 0 and solved.outcome.saddle)
                else:
                    further = _SECOND_OPINIONS if count > 1 or _doubtful(solved) else 0
                patience = min(patience, count + further)
        elif not solved.converged:
            failures.append(solved)
        unbounded = sum(failure.outcome.status is Status.unbounded for failure in failures)
        if runner.stop or count >= patience or unbounded > 2 or len(results) > 3:
            break
    usable = [r for r in results if r.solved.success and plan.reached(r.solved)]
    usable += [Refined(s, broke_down=True) for s in failures if s.success and plan.steps and plan.reached(s)]
    if usable:
        best = min(usable, key=lambda r: (not r.sound, r.broke_down, r.solved.cost))
        floor = best.solved.cost - _FALL * best.solved.outcome.spread
        fallen = [failure.outcome.status for failure in failures if failure.cost < floor]
        if not (fallen and _at_rest(best.solved)):
            return best
        if Status.unbounded not in fallen:
            why = "The start is stationary, but other starts fell far below it; the cost may have no bound"
            return replace(best, solved=best.solved.ended(Status.feasible, why))
    failures += [result.solved for result in results]
    # What is feasible only on a coarser mesh than the user's is no answer.
    failures = [
        s if plan.reached(s) or not s.success else s.ended(Status.failed, s.outcome.message) for s in failures
    ]
    return Refined(_explained(runner, failures, defined(problem, start, scales, p), scales))


def _idle_controls(solved: Solved) -> Array:
    used = np.abs(np.concatenate([arc.u for arc in solved.trajectory.arcs])).max(axis=0)
    return used < 1e-9 * solved.scales.u


def _at_rest(solved: Solved) -> bool:
    """Whether no control is used, as at a stationary start, which may well be the worst point."""
    return bool(solved.problem.nu and _idle_controls(solved).all())


def _doubtful(solved: Solved) -> bool:
    """Whether it may be a saddle: the solver says so, or the start's symmetry has left controls unused."""
    idle = _idle_controls(solved).any() and not structure(solved.problem).linear_dynamics
    return solved.outcome.saddle or bool(idle) or _at_rest(solved)


def _search_unwound(runner: Runner, plan: Plan, start: Trajectory, near: bool) -> Refined:
    """The bounds of an angle only name its values, but would stop it from turning through them."""
    problem, p, settings = runner.problem, runner.p, runner.settings
    early = replace(settings, monitor=settings.monitor.share(0.85))
    found = search(replace(runner, problem=unwound(problem), settings=early), plan, start, near)
    if not found.solved.success:
        return found
    grid, turned = wound(problem, settled(found.solved), found.solved.trajectory, p)
    if grid.mesh.steps == found.solved.grid.mesh.steps:
        return replace(found, solved=replace(found.solved, problem=problem, trajectory=turned))
    solved = runner.run(
        grid, turned, rescale(problem, turned, found.solved.scales), near=True, max_iterations=200
    )
    return (
        finish(runner, plan, solved)
        if solved.converged and not found.shortfall
        else replace(found, solved=solved)
    )


def _explained(runner: Runner, failures: list[Solved], start: Trajectory, scales: Scales) -> Solved:
    problem, p, last = runner.problem, runner.p, failures[-1]
    by_status = {solved.outcome.status: solved for solved in failures}
    solved = by_status.get(Status.unbounded)
    if solved and not runner.stop:  # the cost may also fall without end outside the constraints
        trial = without_cost(runner, solved.grid, start, scales)
        if trial.outcome.status is Status.infeasible:
            solved, by_status[Status.infeasible] = None, trial
    if solved:
        return solved.ended(
            Status.unbounded, "The cost seems to have no bound: the variables grow without limit"
        )
    if solved := by_status.get(Status.feasible):
        return solved.ended(Status.feasible, f"{solved.outcome.message}, on a mesh that was not refined")
    if runner.stop:
        return last.ended(
            Status.failed, f"Stopped by {runner.settings.monitor.why} before the constraints were met"
        )
    if fault := undefined(problem, start, p):
        return last.ended(
            Status.failed,
            f"The model is undefined at the guess and near it: {fault}. Avoid it with a guess or bounds",
        )
    if solved := by_status.get(Status.infeasible):
        grid = solved.grid if solved.grid.mesh.steps <= _LONG_MESH else failures[0].grid
        why = conflict(runner, grid, start, scales)
        local = "" if _polyhedral(problem) else f" from any of {len(failures)} starts"
        return solved.ended(
            Status.infeasible, f"No feasible point was found{local}. {why}{_worst(runner, solved)}"
        )
    fault = undefined(problem, last.trajectory, p)
    why = f"; {fault}" if fault else _worst(runner, last)
    return last.ended(Status.failed, f"None of {len(failures)} starts converged: {last.outcome.message}{why}")


def _worst(runner: Runner, solved: Solved) -> str:
    found = audit(runner.problem, solved.trajectory, runner.p, runner.settings.feasibility_tol)
    if found.ok:
        return ""
    return f". At the last point {found.finding}"
