"""Solving again on better meshes, until the tolerance is met and the referee agrees."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ocdsl.backend import Status
from ocdsl.compiler.mesh import uniform_mesh
from ocdsl.compiler.scaling import Scales, rescale
from ocdsl.results.referee import referee

from .accuracy import estimate_errors
from .grid import Grid
from .remeshing import next_grid
from .runner import Runner, Solved

MOST_ROUNDS = 25
MOST_UNKNOWNS = 150_000
_ORDERS = {"euler": 1, "implicit_euler": 1, "hermite_simpson": 3}
"""How fast the cost converges; a control that is constant on each interval limits the others to 2."""


@dataclass(frozen=True, eq=False)
class Refined:
    """The last good solve. `shortfall` says why it is not as accurate as was asked, if it is not."""

    solved: Solved
    shortfall: str | None = None
    broke_down: bool = False
    """Whether a finer mesh could not be solved, so that the solution may be the coarse mesh's artefact."""


def _cost_size(solved: Solved) -> float:
    """What a change in the cost is measured against; an optimum may well be zero."""
    return max(abs(solved.cost), 1e-4 * solved.outcome.spread)


def refine(runner: Runner, solved: Solved, tol: float, pinned: bool = False) -> Refined:
    """Adapt the widths and the degrees of a Radau grid."""
    problem, p, monitor = runner.problem, runner.p, runner.settings.monitor
    feasibility_tol, strictness, change, doubt = runner.settings.feasibility_tol, 1.0, math.inf, ""
    for _ in range(MOST_ROUNDS):
        scales = rescale(problem, solved.trajectory, solved.scales)
        errors = estimate_errors(solved, scales, p, tol * strictness, 0.5 * feasibility_tol)
        # A control that the cost does not determine never settles, so the cost has the last word on it.
        controls = change > 0.2 * tol * _cost_size(solved)
        worst = max(max(e.dynamics.max(), e.violation.max(), controls * e.control.max()) for e in errors)
        if worst <= 1:
            check = referee(problem, solved.trajectory, p, feasibility_tol)
            gap = abs(problem.sign * check.cost - solved.cost)
            if check.ok and gap <= tol * _cost_size(solved):
                monitor.update(cost=solved.cost)
                return Refined(solved)
            doubt = f" ({check.message})" if not check.ok else ""
            largest = max(e.dynamics.max() for e in errors)
            if largest * strictness * tol < 1e-13:
                return Refined(solved, f"the replay differs from it{doubt}")
            strictness *= largest / 10
            errors = estimate_errors(solved, scales, p, tol * strictness, 0.5 * feasibility_tol)
        if runner.stop:
            return Refined(solved, f"refinement was stopped by {monitor.why}")
        grid = next_grid(solved, errors, scales, controls)
        rows = sum(int(degrees.sum()) for degrees in grid.degrees or ())
        if grid.key == solved.grid.key or rows * (problem.nx + problem.nu) > MOST_UNKNOWNS:
            break
        finer = _solve_finer(runner, solved, grid, scales, pinned)
        if finer.outcome.status is not Status.optimal:
            if runner.stop:
                return Refined(solved, f"refinement was stopped by {monitor.why}")
            return Refined(solved, f"on a finer mesh {finer.outcome.message}", broke_down=True)
        solved, change = finer, abs(finer.cost - solved.cost)
    return Refined(solved, f"the mesh cannot be refined further{doubt}")


def _solve_finer(runner: Runner, coarse: Solved, grid: Grid, scales: Scales, pinned: bool) -> Solved:
    """From close by first; then with the nodes held, and then from well inside the bounds."""
    still = replace(grid, moving=None)
    tries = [(grid, True, 60)] * bool(grid.moving) + [(still, True, 200), (still, False, 500)]
    for grid, near, most in tries:
        finer = runner.run(grid, coarse.trajectory, scales, near=near, pinned=pinned, max_iterations=most)
        if finer.outcome.status is Status.optimal or runner.stop:
            break
    return finer


def subdivide(runner: Runner, solved: Solved, tol: float, most_steps: int) -> Refined:
    """For a scheme of fixed order: more equal intervals, until the cost settles and the referee agrees."""
    problem, order = runner.problem, _ORDERS.get(solved.grid.scheme, 2)
    steps, factor = len(solved.grid.mesh.fractions[0]) - 1, 2.0
    while steps < most_steps and not runner.stop:
        more = min(most_steps, 10 * math.ceil(steps * factor / 10))
        scales = rescale(problem, solved.trajectory, solved.scales)
        grid = replace(solved.grid, mesh=uniform_mesh(problem, more))
        finer = _solve_finer(runner, solved, grid, scales, False)
        if finer.outcome.status is not Status.optimal:
            return Refined(solved, f"on a finer mesh {finer.outcome.message}", broke_down=not runner.stop)
        error = abs(finer.cost - solved.cost) / ((more / steps) ** order - 1) / (tol * _cost_size(finer))
        solved, steps = finer, more
        if error <= 1 and referee(problem, solved.trajectory, runner.p, runner.settings.feasibility_tol).ok:
            return Refined(solved)
        factor = float(np.clip(1.2 * error ** (1 / order), 2, 8))
    why = f"was stopped by {runner.settings.monitor.why}" if runner.stop else f"ends at {steps} steps"
    return Refined(solved, f"refinement {why}")
