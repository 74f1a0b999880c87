"""Solving again on better meshes, until the tolerance is met and the referee agrees."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocdsl.compiler.mesh import uniform_mesh
from ocdsl.compiler.scaling import Scales, rescale
from ocdsl.results.referee import referee

from .accuracy import Errors, estimate_errors
from .grid import Grid
from .remeshing import next_grid
from .runner import Runner, Solved

MOST_ROUNDS = 25
MOST_OBJECTIONS = 5
MOST_UNKNOWNS = 60_000
_ORDERS = {"euler": 1, "implicit_euler": 1, "hermite_simpson": 3}
"""How fast the cost converges; a control that is constant on each interval limits the others to 2."""


@dataclass(frozen=True, eq=False)
class Refined:
    """The last good solve. `shortfall` says why it is not as accurate as was asked, if it is not."""

    solved: Solved
    shortfall: str | None = None
    broke_down: bool = False
    """Whether a finer mesh could not be solved, so that the solution may be the coarse mesh's artefact."""


def refine(runner: Runner, solved: Solved, tol: float, pinned: bool = False, replay: bool = True) -> Refined:
    """Adapt the widths and the degrees of a Radau grid. With `replay`, the referee has the last word."""
    problem, p, monitor = runner.problem, runner.p, runner.settings.monitor
    feasibility_tol, strictness, change, doubt, objections = (
        runner.settings.feasibility_tol,
        1.0,
        math.inf,
        "",
        0,
    )
    move = True
    for _ in range(MOST_ROUNDS):
        scales = rescale(problem, solved.trajectory, solved.scales)
        errors = estimate_errors(solved, scales, p, tol * strictness, feasibility_tol)
        # A control that the cost does not determine never settles, so the cost has the last word on it.
        controls = change > 0.2 * tol * solved.cost_size
        dynamics, violation, control = np.max(
            [[e.dynamics.max(), e.violation.max(), e.control.max()] for e in errors], axis=0
        )
        if max(dynamics, violation, control) <= 1 or (not controls and dynamics <= 30 and violation <= 1):
            if not replay:
                return Refined(solved)
            check = referee(problem, solved.trajectory, p, feasibility_tol)
            gap = abs(problem.sign * check.cost - solved.cost) / (tol * solved.cost_size)
            # An unstable system magnifies the replay's own errors, so its cost gets only one hearing.
            if check.ok and (gap <= 3 or objections):
                monitor.update(cost=solved.cost)
                return Refined(solved)
            doubt, objections = f". {check.message.split('. More steps')[0].rstrip('.')}", objections + 1
            if objections > MOST_OBJECTIONS:
                break
            strictness *= max(min(dynamics, 1.0) / 20, 1e-4)
            errors = estimate_errors(solved, scales, p, max(tol * strictness, 1e-13), feasibility_tol)
            _mark(errors, solved, None if check.ok else check.time)
        if runner.stop:
            return Refined(solved, f"refinement was stopped by {monitor.why}")
        grid = next_grid(solved, errors, scales, controls, move)
        rows = sum(int(degrees.sum()) for degrees in grid.degrees or ())
        if rows * (problem.nx + problem.nu) > max(MOST_UNKNOWNS, 200 * (problem.nx + problem.nu)):
            break
        if grid.key == solved.grid.key:
            if not doubt:
                break
            continue
        finer = _solve_finer(runner, solved, grid, scales, pinned)
        if not finer.converged:
            if runner.stop:
                return Refined(solved, f"refinement was stopped by {monitor.why}")
            return Refined(solved, f"on a finer mesh {finer.outcome.message}", broke_down=True)
        move &= bool(finer.grid.moving) == bool(grid.moving)  # once they have failed, the nodes stay
        solved, change = finer, abs(finer.cost - solved.cost)
    return Refined(solved, f"the mesh cannot be refined further{doubt}")


def _mark(errors: list[Errors], solved: Solved, time: float | None) -> None:
    """Have the interval split in which the referee saw a violation, which our own samples may have missed."""
    for found, arc in zip(errors, solved.trajectory.arcs, strict=True):
        if time is not None and arc.t[0] < time < arc.t[-1]:
            k = np.searchsorted(arc.t[arc.edge_rows], time) - 1
            found.violation[k], found.rough[k] = 1e3, True


def _solve_finer(runner: Runner, coarse: Solved, grid: Grid, scales: Scales, pinned: bool) -> Solved:
    """From close by first; then with the nodes held, and then from well inside the bounds."""
    still = replace(grid, moving=None)
    tries: list[tuple[Grid, dict[str, Any]]] = [(grid, {"near": True, "max_iterations": 60})] * bool(
        grid.moving
    )
    tries += [(still, {"near": True, "max_iterations": 150})]
    tries += [(still, {"adaptive": True, "damping": 1.0, "max_iterations": 300})]
    for grid, changes in tries:
        finer = runner.run(grid, coarse.trajectory, scales, pinned=pinned, **changes)
        if finer.converged or runner.stop:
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
        if not finer.converged:
            return Refined(solved, f"on a finer mesh {finer.outcome.message}", broke_down=not runner.stop)
        error = abs(finer.cost - solved.cost) / ((more / steps) ** order - 1) / (tol * finer.cost_size)
        solved, steps = finer, more
        if error <= 1 and referee(problem, solved.trajectory, runner.p, runner.settings.feasibility_tol).ok:
            return Refined(solved)
        factor = float(np.clip(1.2 * error ** (1 / order), 2, 8))
    why = f"was stopped by {runner.settings.monitor.why}" if runner.stop else f"ends at {steps} steps"
    return Refined(solved, f"refinement {why}")
