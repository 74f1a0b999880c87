"""From nothing to a solution: a coarse mesh first, then the real one, and other starts if that fails."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.compiler.analysis.structure import structure
from ocdsl.nlp.adaptivity.refinement import MOST_STEPS, Refined, refine, subdivide
from ocdsl.nlp.adaptivity.remeshing import settled
from ocdsl.nlp.adaptivity.shooting import by_shooting
from ocdsl.nlp.diagnosis import conflict, undefined
from ocdsl.nlp.mesh_plan import MeshPlan
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.nlp.transcription.grid import Grid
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
_CLOSE = 1e-3  # coarse costs within this of a refined one are taken for the same optimum
_SLOW = 50  # iterations; a first solve that needs more has passed through other basins
_FEWEST_ITERATIONS = (
    60  # of a second opinion, which otherwise gets twice those of the solution that it checks
)


def finish(runner: Runner, plan: MeshPlan, solved: Solved, thorough: bool = True) -> Refined:
    """From a solution on a first grid to the one that is wanted."""
    if plan.refines:
        persist = plan.tol is not None or runner.settings.pure
        adapt = partial(refine, runner, tol=plan.tol or RADAU_TOL, thorough=thorough)
        refined = runner.traced("hp mesh refinement", partial(adapt, solved, persist=persist))
        if refined.sound or persist or runner.stop:
            return refined
        name = runner.algorithm(Grid(solved.grid.mesh, "rk4"))
        shot = runner.traced(
            name, lambda: by_shooting(runner, refined.solved) or refined, "collocation stalled"
        )
        if shot.sound:
            return shot
        return refined if runner.stop else runner.traced("hp mesh refinement", partial(adapt, refined.solved))
    if plan.steps is None:
        most = 320 if runner.settings.single_shooting else MOST_STEPS
        return runner.traced(
            "uniform mesh refinement", partial(subdivide, runner, solved, plan.tol or FIXED_ORDER_TOL, most)
        )
    if not (plan.reached(solved) or runner.stop):
        grid, scales = (
            plan.grid(runner.problem, plan.steps),
            rescale(runner.problem, solved.trajectory, solved.scales),
        )
        solve = partial(runner.run, grid, solved.trajectory, scales, near=True)
        solved = runner.traced(runner.algorithm(grid), solve, "started from the solution on a coarser mesh")
    return Refined(solved, broke_down=not (solved.converged and plan.reached(solved)))


def search(runner: Runner, plan: MeshPlan, start: Trajectory, near: bool) -> Refined:
    """The best solution that some starts lead to, or the most telling failure. `near` trusts the start.

    Coarse solutions are cheap and refinement is dear, so the lowest is refined first, and another only if it
    may still be better.
    """
    problem, p = runner.problem, runner.p
    if unwound(problem) is not problem:
        return _search_unwound(runner, plan, start, near)
    scales = estimate_scales(problem, start, p)
    attempts = Attempts(runner, plan, start, scales)
    failures, waiting, results, seen, last = (
        list[Solved](),
        list[Solved](),
        list[Refined](),
        list[float](),
        math.inf,
    )

    def refine_waiting() -> bool:
        """Whether there is a sound result."""
        for solved in sorted(waiting, key=lambda solved: solved.cost):
            if not any(r.sound and r.cost <= solved.cost + _CLOSE * solved.cost_size for r in results):
                results.append(finish(runner, plan, solved))
        waiting.clear()
        return any(result.sound for result in results)

    for count, solved in enumerate(attempts.in_turn(near)):
        if solved.outcome.status is Status.unbounded:
            return Refined(solved)
        if not solved.converged:
            failures.append(solved)
        elif not any(abs(solved.cost - cost) <= 1e-5 * solved.cost_size for cost in seen):
            seen.append(solved.cost)
            waiting.append(solved)
            attempts.lowest = min(seen)
            last = min(last, count + _second_opinions(solved, count, near))
            if not _doubtful(solved):
                attempts.iterations = min(
                    attempts.iterations, max(_FEWEST_ITERATIONS, 2 * solved.outcome.iterations)
                )
        if runner.stop or (count >= last and (refine_waiting() or len(results) > 3)):
            break
        if count >= last:
            last, attempts.iterations = math.inf, Attempts.iterations
    refine_waiting()
    usable = [r for r in results if r.success and plan.reached(r.solved)]
    usable += [Refined(s, broke_down=True) for s in failures if s.success and plan.steps and plan.reached(s)]
    if usable:
        return min(usable, key=lambda r: (not r.sound, r.broke_down, r.cost))
    failures += [result.solved for result in results]
    # What is feasible only on a coarser mesh than the user's is no answer, and no evidence either.
    failures = [
        s if plan.reached(s) or not s.success else s.ended(Status.failed, s.outcome.message) for s in failures
    ]
    return Refined(_explained(runner, failures, defined(problem, start, scales, p), scales))


def _second_opinions(solved: Solved, count: int, near: bool) -> int:
    """How many more starts to try. A problem that resists tends to have several optima, and a symmetric start
    may end on a saddle. A trusted start is left only if it leads to a saddle."""
    if near:
        return _SECOND_OPINIONS if count > 2 else int(count == 0 and solved.outcome.saddle)
    slow = solved.outcome.iterations > _SLOW and not polyhedral(solved.problem)
    if count > 1:  # the rollout has been tried, and what follows it starts there too, or is a matter of luck
        return int(_doubtful(solved))
    return max(1, _SECOND_OPINIONS - count) if count or slow or _doubtful(solved) else 0


def _idle_controls(solved: Solved) -> Array:
    used = np.abs(np.concatenate([arc.u for arc in solved.trajectory.arcs])).max(axis=0)
    return used < 1e-9 * solved.scales.u


def _doubtful(solved: Solved) -> bool:
    """Whether it may be a saddle: the solver says so, or the start's symmetry has left controls unused."""
    idle = _idle_controls(solved)
    unused = idle.any() and (idle.all() or not structure(solved.problem).linear_dynamics)
    return solved.outcome.saddle or bool(unused)


def _search_unwound(runner: Runner, plan: MeshPlan, start: Trajectory, near: bool) -> Refined:
    """The bounds of an angle only name its values, but would stop it from turning through them."""
    problem, p, settings = runner.problem, runner.p, runner.settings
    early = replace(settings, monitor=settings.monitor.share(0.85))
    found = search(replace(runner, problem=unwound(problem), settings=early), plan, start, near)
    if not found.solved.success:
        return found
    grid, turned = wound(problem, settled(found.solved), found.solved.trajectory, p)
    if grid.mesh.steps == found.solved.grid.mesh.steps:
        return replace(found, solved=replace(found.solved, problem=problem, trajectory=turned), vouched=False)
    solved = runner.run(
        grid, turned, rescale(problem, turned, found.solved.scales), near=True, max_iterations=200
    )
    if solved.converged and not found.shortfall:
        return finish(runner, plan, solved)
    return replace(found, solved=solved, vouched=False)


def _explained(runner: Runner, failures: list[Solved], start: Trajectory, scales: Scales) -> Solved:
    problem, p, last = runner.problem, runner.p, failures[-1]
    by_status = {solved.outcome.status: solved for solved in failures}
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
        grid = solved.grid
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
