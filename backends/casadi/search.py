"""From nothing to a solution: a coarse mesh first, then the real one, and other starts if that fails."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca

from ocdsl.backend import Status
from ocdsl.compiler.mesh import uniform_mesh
from ocdsl.compiler.problem import Array, Problem, stack
from ocdsl.compiler.scaling import Scales, estimate_scales, rescale
from ocdsl.compiler.starting import defined, other_guesses
from ocdsl.compiler.structure import is_polynomial, structure
from ocdsl.compiler.trajectory import Trajectory
from ocdsl.results.audit import audit

from .diagnosis import conflict, feasible_point, undefined
from .grid import Grid
from .refinement import Refined, refine, subdivide
from .remeshing import first_mesh, radau_grid
from .runner import Runner, Solved

COARSE_STEPS = (12, 30, 80)
RADAU_TOL, FIXED_ORDER_TOL = 1e-6, 1e-4
_OTHER_STARTS = 6
_LONG_MESH = 300


@dataclass(frozen=True)
class Plan:
    """The discrete problem that is wanted. With no `steps`, the mesh is refined until `tol` is met."""

    scheme: str
    quadrature: str | None
    steps: int | None
    tol: float | None
    textbook: bool
    """Whether Radau has a free control at each of three points, since the user named mesh and scheme."""
    seed: int

    def grid(self, problem: Problem, steps: int) -> Grid:
        mesh = uniform_mesh(problem, steps)
        shaped = self.scheme == "radau" and not self.textbook
        return radau_grid(mesh, 3, 2) if shaped else Grid(mesh, self.scheme, self.quadrature)

    def first_grid(self, problem: Problem, level: int, p: Array) -> Grid:
        """Where to start; a higher level is finer, for when the last was too coarse to be solved."""
        steps = COARSE_STEPS[min(level, len(COARSE_STEPS) - 1)]
        if self.steps is None and self.scheme == "radau":
            return radau_grid(first_mesh(problem, max(4, steps // len(problem.phases)), p), 4, 3)
        if self.steps is None:
            return self.grid(problem, 10 * (steps // 3))
        coarse = level == 0 and self.steps > _LONG_MESH and not problem.discrete
        return self.grid(problem, 60 if coarse else self.steps)


def finish(runner: Runner, plan: Plan, solved: Solved) -> Refined:
    """From a solution on a first grid to the one that is wanted."""
    problem = runner.problem
    if plan.steps is None and plan.scheme == "radau":
        return refine(runner, solved, plan.tol or RADAU_TOL)
    if plan.steps is None:
        return subdivide(
            runner, solved, plan.tol or FIXED_ORDER_TOL, 320 if runner.settings.single_shooting else 5000
        )
    if len(solved.trajectory.arcs[0].edge_rows) <= plan.steps:
        scales = rescale(problem, solved.trajectory, solved.scales)
        solved = runner.run(plan.grid(problem, plan.steps), solved.trajectory, scales, near=True)
    return Refined(solved, broke_down=solved.outcome.status is not Status.optimal)


def _polyhedral(problem: Problem) -> bool:
    """Whether the constraints are linear, so that one start tells if they can be met."""
    rows = [stack(a.path)[0] for a in problem.phases] + [a.jump for a in problem.phases if a.jump is not None]
    boundary = stack(problem.constraints)[0]
    return (
        structure(problem).linear_dynamics
        and not problem.free_time
        and is_polynomial(ca.vertcat(*rows), 1, problem.x, problem.u, problem.w)
        and is_polynomial(boundary, 0, problem.q, problem.s)
        and is_polynomial(boundary, 1, *problem.boundary_arguments[:-1])
    )


def _attempts(runner: Runner, plan: Plan, start: Trajectory, scales: Scales, near: bool) -> Iterator[Solved]:
    """Solves on first grids, each tried only when all before it came to nothing."""
    problem, p = runner.problem, runner.p
    grids = (plan.first_grid(problem, level, p) for level in itertools.count())
    coarse = next(grids)
    if near:
        yield runner.run(
            coarse if plan.steps is None else plan.grid(problem, plan.steps), start, scales, near=True
        )
    yield (last := runner.run(coarse, start, scales, max_iterations=300))
    middle, fine = next(grids), next(grids)
    if last.outcome.status is Status.feasible:  # it was getting there, perhaps with the wrong sizes
        yield runner.run(middle, last.trajectory, rescale(problem, last.trajectory, scales), near=True)
    if _polyhedral(problem) and last.outcome.status is Status.infeasible:
        if fine.key != coarse.key:
            yield runner.run(fine, start, scales)
        return
    if middle.key != coarse.key:
        yield runner.run(middle, start, scales, max_iterations=500)
    for count, other in enumerate(
        itertools.islice(other_guesses(problem, start, scales, p, plan.seed), _OTHER_STARTS)
    ):
        other = defined(problem, other, scales, p)
        sizes = estimate_scales(problem, other, p) if count % 2 == 0 else scales
        yield runner.run(middle, other, sizes, max_iterations=300)
        if count == 0 and (point := feasible_point(runner, middle, start, scales)):
            yield runner.run(middle, point, rescale(problem, point, scales), max_iterations=500)
    yield runner.run(fine, start, scales, max_iterations=3000 if fine.key == coarse.key else 1000)


def search(runner: Runner, plan: Plan, start: Trajectory, near: bool) -> Refined:
    """The first attempt that can be finished, or else the most telling failure. `near` trusts the start."""
    problem, p = runner.problem, runner.p
    scales = estimate_scales(problem, start, p)
    start = defined(problem, start, scales, p)
    failures, partial = list[Solved](), list[Refined]()
    for solved in _attempts(runner, plan, start, scales, near):
        if solved.outcome.status is Status.optimal:
            refined = finish(runner, plan, solved)
            if not refined.broke_down:
                return refined
            solved = refined.solved
            if plan.steps is None:
                partial.append(refined)
        failures.append(solved)
        if runner.stop or len(partial) > 2 or solved.outcome.status is Status.unbounded and len(failures) > 2:
            break
    return _best_failure(runner, plan, failures, partial, start, scales)


def _best_failure(
    runner: Runner,
    plan: Plan,
    failures: list[Solved],
    partial: list[Refined],
    start: Trajectory,
    scales: Scales,
) -> Refined:
    problem, p = runner.problem, runner.p

    def ended(solved: Solved, status: Status, message: str) -> Refined:
        return Refined(replace(solved, outcome=replace(solved.outcome, status=status, message=message)))

    statuses = [solved.outcome.status for solved in failures]
    if Status.unbounded in statuses:
        solved = failures[statuses.index(Status.unbounded)]
        return ended(
            solved, Status.unbounded, "The cost seems to have no bound: the variables grow without limit"
        )
    wanted = [s for s in failures if plan.steps is None or len(s.trajectory.arcs[0].edge_rows) > plan.steps]
    if partial:
        return max(partial, key=lambda refined: refined.solved.grid.mesh.steps)
    if usable := [solved for solved in wanted if solved.success]:
        return Refined(min(usable, key=lambda solved: solved.cost))
    last = failures[-1]
    if runner.stop:
        return ended(
            last, Status.failed, f"Stopped by {runner.settings.monitor.why} before the constraints were met"
        )
    if fault := undefined(problem, start, p):
        return ended(
            last, Status.failed, f"{fault}, on the guess and near it. Give a guess or bounds that avoid that"
        )
    if Status.infeasible in statuses:
        solved = [s for s in failures if s.outcome.status is Status.infeasible][-1]
        grid = solved.grid if solved.grid.mesh.steps <= _LONG_MESH else failures[0].grid
        why = conflict(runner, grid, start, scales)
        local = "" if _polyhedral(problem) else f" from any of {len(failures)} starts"
        return ended(
            solved, Status.infeasible, f"No feasible point was found{local}. {why}{_worst(runner, solved)}"
        )
    fault = undefined(problem, last.trajectory, p)
    why = f"; {fault}" if fault else _worst(runner, last)
    return ended(
        last, Status.failed, f"None of {len(failures)} starts converged: {last.outcome.message}{why}"
    )


def _worst(runner: Runner, solved: Solved) -> str:
    found = audit(runner.problem, solved.trajectory, runner.p, runner.settings.feasibility_tol)
    if found.ok:
        return ""
    when = "" if found.time is None else f" at t = {found.time:.6g}"
    return f". The last point misses {found.where} by {found.violation:.3g}{when}"
