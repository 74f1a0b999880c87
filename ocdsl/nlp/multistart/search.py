"""From nothing to a solution: a coarse mesh first, then the real one, and other starts if that fails."""

import math
from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.compiler.analysis.structure import structure
from ocdsl.nlp.adaptivity.refinement import Refined, refine, subdivide
from ocdsl.nlp.adaptivity.remeshing import settled
from ocdsl.nlp.diagnosis import conflict, undefined, without_cost
from ocdsl.nlp.mesh_plan import LONG_MESH, MeshPlan
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales, estimate_scales, rescale
from ocdsl.numerics.initialization.starting import (
    defined,
)
from ocdsl.results.verification.audit import audit

from .angles import unwound, wound
from .strategies import Attempts, polyhedral

RADAU_TOL, FIXED_ORDER_TOL = 1e-6, 1e-4  # a scheme of order 2 would need 1,000 steps for 1e-6
_SECOND_OPINIONS = 2  # further starts after a success that came late or may be a saddle
_FALL = 1e3  # a failed start whose cost is this many spreads lower suggests that there is no minimum
Plan = MeshPlan


def finish(runner: Runner, plan: MeshPlan, solved: Solved, thorough: bool = True) -> Refined:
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


def search(runner: Runner, plan: MeshPlan, start: Trajectory, near: bool) -> Refined:
    """The best solution that some starts lead to, or the most telling failure. `near` trusts the start."""
    problem, p = runner.problem, runner.p
    if unwound(problem) is not problem:
        return _search_unwound(runner, plan, start, near)
    scales = estimate_scales(problem, start, p)
    failures, results, seen, patience = list[Solved](), list[Refined](), list[float](), math.inf
    attempts = Attempts(runner, plan, start, scales)
    for count, solved in enumerate(attempts.in_turn(near)):
        if solved.converged and not any(abs(solved.cost - cost) <= 1e-5 * solved.cost_size for cost in seen):
            seen.append(solved.cost)
            results.append(finish(runner, plan, solved))
            if results[-1].sound:
                attempts.confirming |= not _doubtful(results[-1].solved)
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


def _search_unwound(runner: Runner, plan: MeshPlan, start: Trajectory, near: bool) -> Refined:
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
    if solved.converged and not found.shortfall:
        return finish(runner, plan, solved)
    return replace(found, solved=solved)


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
        grid = solved.grid if solved.grid.mesh.steps <= LONG_MESH else failures[0].grid
        why = conflict(runner, grid, start, scales)
        local = "" if polyhedral(problem) else f" from any of {len(failures)} starts"
        return solved.ended(
            Status.infeasible, f"No feasible point was found{local}. {why}{_worst(runner, solved)}"
        )
    fault = undefined(problem, last.trajectory, p)
    why = f"; {fault}" if fault else _worst(runner, last)
    return last.ended(Status.failed, f"None of {len(failures)} starts converged: {last.outcome.message}{why}")


def _worst(runner: Runner, solved: Solved) -> str:
    found = audit(runner.problem, solved.trajectory, runner.p, runner.settings.feasibility_tol)
    return "" if found.ok else f". At the last point {found.finding}"
