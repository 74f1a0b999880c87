"""Solving with controls from finite sets: relax, round, and let the rest of the problem catch up."""

from dataclasses import replace
from functools import partial

import numpy as np

from ocdsl.backend import Status
from ocdsl.compiler.analysis.convex import nonconvexities
from ocdsl.nlp.adaptivity.refinement import Refined, refine
from ocdsl.nlp.adaptivity.remeshing import first_mesh, radau_grid, with_moving
from ocdsl.nlp.mesh_plan import MeshPlan
from ocdsl.nlp.multistart.search import RADAU_TOL, search
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.mesh import aligned_steps
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales, estimate_scales, rescale

from .relaxation import Relaxation, relax

ROUNDING_STEPS = (200, 800)  # rounding loses in proportion to the step; the second is for when it fails
BONMIN_STEPS = 24  # branch and bound takes seconds here, and grows exponentially
_CLOSE = 2e-4  # the relative gap to the relaxed cost below which the switching times are left as they are


def solve_finite(
    runner: Runner, plan: MeshPlan, start: Trajectory, near: bool
) -> tuple[Refined, float | None]:
    """The solution, and the relaxed problem's objective if that was solved."""
    problem, p, bonmin = runner.problem, runner.p, runner.settings.solver == "bonmin"
    relaxation, smooth = relax(problem), runner
    if bonmin:
        smooth = replace(runner, settings=replace(runner.settings, solver="ipopt", solver_options={}))
    rough = plan if plan.steps else replace(plan, tol=max(plan.tol or 0.0, 1e-5))
    relaxed = search(
        replace(smooth, problem=relaxation.problem), rough, relaxation.extend(start), near
    ).solved
    if not relaxed.success:
        return Refined(replace(relaxed, trajectory=relaxation.restore(relaxed.trajectory))), None
    adaptive = plan.refines
    for steps in (plan.steps,) if plan.steps else (BONMIN_STEPS,) if bonmin else ROUNDING_STEPS:
        grid = plan.grid(problem, plan.steps or aligned_steps(problem, steps, p))
        if adaptive:
            grid = radau_grid(first_mesh(problem, max(2, steps // len(problem.phases)), p), 3, 2)
        rounded = relaxation.rounded(relaxed.trajectory, grid, p)
        scales = rescale(problem, rounded, estimate_scales(problem, rounded, p))
        held = partial(smooth.run, grid, rounded, scales, near=True, pinned=True, max_iterations=200)
        solved = smooth.traced("sum-up rounding", held)
        if bonmin and not runner.stop:
            branch = partial(_branch, runner, relax(problem, binary=True), grid, rounded)
            solved = _better(runner.traced("branch and bound (Bonmin)", branch), solved)
        if adaptive and not runner.stop and not (solved.success and _close(solved, relaxed.cost)):
            start = solved.trajectory if solved.success else rounded
            shift = partial(_shift_switches, smooth, grid, start, scales)
            solved = _better(solved, smooth.traced("switching-time optimisation", shift))
        if solved.success or runner.stop:
            break
    if not solved.success:
        message = (
            f"The relaxed problem was solved, but after rounding {solved.outcome.message}. Try more steps, "
            "none at all (the switching times can then move), or solver='bonmin'"
        )
        return Refined(solved.ended(Status.failed, message)), relaxed.cost
    searched = solved.outcome.message.startswith("Bonmin")
    adapt = partial(refine, smooth, solved, plan.tol or RADAU_TOL, pinned=True)
    refined = smooth.traced("hp mesh refinement", adapt) if adaptive else Refined(solved)
    # A local optimum of a relaxation that is not convex bounds nothing, and neither do Bonmin's nodes then.
    bounded = relaxed.converged and not nonconvexities(relaxation.problem, p)
    if searched:
        status = solved.outcome.status if bounded else Status.feasible
        ending = (
            status,
            solved.outcome.message
            + ("" if bounded else ", which proves nothing for a model that is not convex"),
        )
    else:
        attained = bounded and refined.solved.cost - relaxed.cost <= 1e-5 * abs(relaxed.cost)
        ending = Status.optimal if attained else Status.feasible, "The relaxed solution was rounded"
    return replace(refined, solved=refined.solved.ended(*ending)), relaxed.cost


def _close(solved: Solved, relaxed: float) -> bool:
    return solved.cost - relaxed <= _CLOSE * abs(relaxed)


def _better(first: Solved, second: Solved) -> Solved:
    """The first, unless the second is clearly better."""
    gain = first.cost - second.cost > 1e-7 * abs(first.cost)
    return second if second.success and (gain or not first.success) else first


def _branch(runner: Runner, exact: Relaxation, grid: Grid, rounded: Trajectory) -> Solved:
    start = exact.extend(rounded)
    scales = estimate_scales(exact.problem, start, runner.p)
    scales.u[[values is not None for values in exact.problem.control_values]] = 1.0
    solved = replace(runner, problem=exact.problem).run(grid, start, scales)
    sizes = Scales(scales.x, np.delete(scales.u, exact.weights), scales.w)
    return replace(solved, problem=runner.problem, trajectory=exact.restore(solved.trajectory), scales=sizes)


def _shift_switches(runner: Runner, grid: Grid, start: Trajectory, scales: Scales) -> Solved:
    """Keep the order of the values, and let the solver choose when each one ends."""
    finite, moving = [values is not None for values in runner.problem.control_values], []
    for phase, (nodes, arc) in enumerate(zip(grid.mesh.fractions, start.arcs, strict=True)):
        u = start.sample(phase, arc.t[0] + (arc.t[-1] - arc.t[0]) * (nodes[1:] + nodes[:-1]) / 2)[1]
        moving.append(np.pad((np.abs(np.diff(u[:, finite], axis=0)) > 1e-9).any(axis=1), 1))
    return runner.run(
        with_moving(runner.problem, grid, moving, runner.p),
        start,
        scales,
        near=True,
        pinned=True,
        max_iterations=150,
    )
