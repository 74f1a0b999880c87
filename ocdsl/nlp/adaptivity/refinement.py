"""Solving again on better meshes, until the tolerance is met and the referee agrees."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ocdsl.compiler.analysis.structure import structure
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.mesh import default_mesh
from ocdsl.numerics.initialization.scaling import Scales, rescale
from ocdsl.results.verification.referee import RELATIVE_VIOLATION, UNSTABLE_GROWTH, Check, referee

from .accuracy import Errors, Goal, estimate_errors
from .remeshing import next_grid, radau_grid, settled

DENSE = 4000  # samples of a phase before a mesh is accepted, so that a narrow pulse shows
TRUST_RADIUS = 0.5  # in scaled unknowns: about as far as a linearisation holds
_TRAVEL = 1e-4, 1e-2  # the relative gains in cost that a switch on its way to its place explains
_PATIENCE = 4  # rounds; a smooth problem is done by then
_CORNER = 10  # how much more a constraint may be violated at a sharp corner, which every path cuts
MOST_ROUNDS, MOST_ITERATIONS, MOST_UNKNOWNS = 25, 900, 60_000  # together, about a minute
_QUICK, _SLOW_ROUNDS = 50, 2  # a start on a coarser mesh needs 10 to 30 iterations; one slow round is chance
ROUGH_TOL = 3e-4  # what will do by default where the usual tolerance is out of reach
MOST_STEPS = 5000  # of a step scheme: about a minute of solving
MOST_OBJECTIONS = 5  # each tightens the tolerance twentyfold, so more would reach rounding
_ORDERS = {"euler": 1, "implicit_euler": 1, "hermite_simpson": 3}
"""How fast the cost converges; a control that is constant on each interval limits the others to 2."""


@dataclass(frozen=True, eq=False)
class Refined:
    """The last good solve. `shortfall` says why it is not as accurate as was asked, if it is not."""

    solved: Solved
    shortfall: str | None = None
    broke_down: bool = False
    """Whether a finer mesh could not be solved, so that the solution may be the coarse mesh's artefact."""
    disputed: bool = False
    """Whether the referee rejects it."""
    vouched: bool = False
    """Whether dense samples, or the referee itself, have shown that the referee agrees."""
    inner: Solved | None = None
    """The solve of a rewritten problem that it came from, if its own rows are not those of an NLP."""
    error: float = math.inf
    """With a shortfall, the relative change of the cost in the last round."""

    @property
    def cost(self) -> float:
        return self.solved.cost

    @property
    def success(self) -> bool:
        return self.solved.success

    @property
    def sound(self) -> bool:
        """Whether there is no call to start again elsewhere."""
        return not (self.broke_down or self.disputed)


def refine(
    runner: Runner,
    solved: Solved,
    tol: float,
    pinned: bool = False,
    thorough: bool = True,
    persist: bool = True,
) -> Refined:
    """Adapt the widths and the degrees of a Radau grid. If `thorough`, look closely before accepting it.

    Unless it is to `persist`, it ends early where the solves turn slow, as they do on an arc that chatters.
    """
    problem, monitor = runner.problem, runner.settings.monitor
    goal = Goal(solved.scales, runner.p, tol, runner.settings.feasibility_tol)
    change_before, change, move, objections = math.inf, math.inf, True, 0
    last_iteration = runner.work.iterations + MOST_ITERATIONS
    rounds, slow_rounds = list[tuple[float, Solved]](), 0
    first_rows = sum(len(arc.t) for arc in solved.trajectory.arcs)  # long data may have made these many
    most_rows = max(200, MOST_UNKNOWNS // (problem.nx + problem.nu), 4 * first_rows)
    for _ in range(MOST_ROUNDS):
        scales = rescale(problem, solved.trajectory, solved.scales)
        goal = replace(goal, scales=_ranges(solved, scales))
        # A control that the cost does not determine never settles, so the cost has the last word on it.
        controls = change > 0.2 * tol * solved.cost_size
        errors = estimate_errors(solved, goal)
        late = len(rounds) > _PATIENCE
        if _met(errors, controls, late):
            if not thorough:
                return Refined(solved)
            errors = estimate_errors(
                solved, replace(goal, samples=min(DENSE, 2_000_000 // (problem.nx + problem.nu)))
            )
        if _met(errors, controls, late):
            check = _objection(runner, solved, errors, math.inf if objections else 3 * tol)
            # At a singular end, or with a corner stuck between nodes, the estimates miss what the cost shows.
            creeping = late and change > max(5 * tol * solved.cost_size, change_before / 5)
            if check is None and not creeping:
                monitor.update(cost=solved.cost)
                return Refined(solved, vouched=not late)
            objections += 1
            if objections > MOST_OBJECTIONS:
                break
            largest = min(1.0, max(found.dynamics.max() for found in errors))
            goal = replace(goal, tol=max(1e-13, goal.tol * max(largest / 20, 1e-4)))
            errors = estimate_errors(solved, goal)
            _mark(errors, solved, None if check is None or check.ok else check.time)
        if runner.stop:
            return Refined(solved, f"refinement was stopped by {monitor.why}")
        rounds.append(
            (max(max(e.dynamics.max() * goal.tol / tol, e.violation.max(), 1.0) for e in errors), solved)
        )
        if _stalled([worst for worst, _ in rounds]) or runner.work.iterations > last_iteration:
            break
        if not persist and (
            slow_rounds >= _SLOW_ROUNDS or runner.work.iterations > last_iteration - MOST_ITERATIONS / 2
        ):
            latest = [found for found in rounds[-2:] if found[1].converged][-1:] or rounds[-1:]
            result = _short(runner, latest, "the solves on finer meshes are slow", change)
            if result.error <= ROUGH_TOL or (result.disputed and slow_rounds >= _SLOW_ROUNDS):
                return result
        exploited = len(rounds) > 1 and rounds[-1][0] > rounds[-2][0] / 2
        grid = next_grid(solved, errors, goal, controls, move, exploited)
        rows = sum(int(degrees.sum()) for degrees in grid.degrees or ())
        if rows > most_rows:
            break
        if grid.key == solved.grid.key:
            if not objections:
                break
            continue
        before = runner.work.iterations
        finer = _solve_finer(runner, solved, grid, scales, pinned, persist)
        slow_rounds += runner.work.iterations > before + _QUICK
        # An unfinished solve will do in the early rounds, or after a finished one.
        if not (
            finer.converged
            or (finer.success and (solved.converged or len(rounds) < _PATIENCE) and not runner.stop)
        ):
            if runner.stop:
                return Refined(solved, f"refinement was stopped by {monitor.why}")
            change = max(change, solved.cost - finer.cost)  # what the unfinished solve was about to gain
            result = _short(runner, rounds, f"on a finer mesh {finer.outcome.message}", change)
            return replace(result, broke_down=result.disputed or len(rounds) == 1)
        # Once they have failed the nodes stay, and each that moves makes a slow solve slower.
        move &= bool(finer.grid.moving) == bool(grid.moving) and (persist or not slow_rounds)
        solved, change_before, change = finer, change, abs(finer.cost - solved.cost)
    return _short(runner, rounds or [(0.0, solved)], "finer meshes no longer help", change)


def _stalled(errors: list[float]) -> bool:
    """Whether the last rounds have not halved the error, as at the corner of an obstacle."""
    recent, before = errors[-_PATIENCE:], errors[:-_PATIENCE]
    return len(before) > 1 and min(recent) > max(1.0, min(before) / 2) and min(before) > 1


def _short(runner: Runner, rounds: list[tuple[float, Solved]], why: str, change: float) -> Refined:
    """The most accurate of the solves, and what the referee says of it."""
    solved = min(reversed(rounds), key=lambda found: found[0])[1]
    check = referee(runner.problem, solved.trajectory, runner.p, runner.settings.feasibility_tol)
    finding = "" if check.ok else f". {check.message.split('. More steps')[0].rstrip('.')}"
    return Refined(
        solved,
        why + finding,
        disputed=not check.ok,
        error=change / solved.cost_size if check.ok else math.inf,
    )


def _ranges(solved: Solved, scales: Scales) -> Scales:
    """Errors count against how far a state moves, such as an altitude that is stated as a radius."""
    moves = np.ptp(np.concatenate([arc.x for arc in solved.trajectory.arcs]), axis=0)
    return replace(
        scales, x=np.where(moves > 1e-10 * scales.x, np.clip(5 * moves, 1e-5 * scales.x, scales.x), scales.x)
    )


def _met(errors: list[Errors], controls: bool, late: bool) -> bool:
    """The states' errors are cautious estimates. Without `controls`, the cost has settled already.

    A path always cuts a sharp corner a little, so `late` rounds may miss a constraint by more between nodes.
    """
    worst = np.max([[e.dynamics.max(), e.violation.max(), e.savings] for e in errors], axis=0)
    missed = _CORNER if late else 1
    return bool((worst <= ((5, missed, 1) if controls else (30, missed, math.inf))).all())


def _objection(runner: Runner, solved: Solved, errors: list[Errors], cost_tol: float) -> Check | None:
    """The referee's findings, unless it agrees or is sure to.

    It forgives a replay for errors that have grown a hundredfold, so it passes what starts a hundred times
    below its limit. That saves loading and compiling its integrator.
    """
    problem, tol = runner.problem, runner.settings.feasibility_tol
    sure = sum(found.drift for found in errors) * UNSTABLE_GROWTH < RELATIVE_VIOLATION and tol <= 5e-6
    if sure and not (problem.nz or structure(problem).dynamics_jumps):
        return None
    check = referee(problem, solved.trajectory, runner.p, tol)
    agrees = check.ok and abs(problem.sign * check.cost - solved.cost) <= cost_tol * solved.cost_size
    return None if agrees else check


def _mark(errors: list[Errors], solved: Solved, time: float | None) -> None:
    """Have the interval split in which the referee saw a violation, which our own samples may have missed."""
    for found, arc in zip(errors, solved.trajectory.arcs, strict=True):
        if time is not None and arc.t[0] < time < arc.t[-1]:
            k = np.searchsorted(arc.t[arc.edge_rows], time) - 1
            found.violation[k], found.rough[k] = 1e3, True


def _solve_finer(
    runner: Runner, coarse: Solved, grid: Grid, scales: Scales, pinned: bool, persist: bool = True
) -> Solved:
    """From close by first. If the solution has moved far, a small barrier jams the steps against the bounds,
    so the solve goes on with a larger one and with the nodes held; with `persist`, from well inside too."""
    run = partial(
        runner.run_in_trust_bounds if coarse.on_trust_bound else runner.run,
        pinned=pinned,
        trust_radius=TRUST_RADIUS,
    )
    quick = partial(run, near=True, adaptive=True, max_iterations=_QUICK)
    first = quick(grid, coarse.trajectory, scales)
    gain = (coarse.cost - first.cost) / coarse.cost_size
    if grid.moving and not (first.converged or runner.stop) and _TRAVEL[0] < gain < _TRAVEL[1]:
        # A switch that has far to travel needs more iterations; a larger gain is the scheme's error.
        first = quick(settled(first), first.trajectory, scales)
    if first.converged or runner.stop:
        return first
    still, attempts = replace(grid, moving=None), []
    tries: list[dict[str, Any]] = [{"near": True, "barrier": 1e-4, "max_iterations": 150}]
    if persist:
        tries.append({"adaptive": True, "damping": 1.0, "max_iterations": 300})
    held = partial(runner.run_in_trust_bounds, still, scales=scales, pinned=pinned, trust_radius=TRUST_RADIUS)
    for changes in tries:
        attempts.append(last := held(start=coarse.trajectory, **changes))
        if not (last.converged or runner.stop) and coarse.cost - last.cost > _TRAVEL[1] * coarse.cost_size:
            # The finer mesh has opened the way to another optimum, unless that is the scheme's error.
            last = held(
                start=last.trajectory, **changes, scales=rescale(runner.problem, last.trajectory, scales)
            )
        if last.converged or runner.stop:
            return last
    # In a flat valley the solver may run out of iterations at a point that is good enough to go on from.
    return min(attempts, key=lambda solved: (not solved.success, solved.cost))


def subdivide(runner: Runner, solved: Solved, tol: float, most_steps: int) -> Refined:
    """For a scheme of fixed order: more equal intervals, until the cost settles and the referee agrees."""
    problem, order = runner.problem, _ORDERS.get(solved.grid.scheme, 2)
    steps, factor = len(solved.grid.mesh.fractions[0]) - 1, 2.0
    most_steps = (
        max(most_steps, 4 * steps)
        if steps > most_steps / 4 and not runner.settings.single_shooting
        else most_steps
    )
    while steps < most_steps and not runner.stop:
        more = min(most_steps, 10 * math.ceil(steps * factor / 10))
        scales = rescale(problem, solved.trajectory, solved.scales)
        mesh = default_mesh(problem, more, runner.p)
        grid = radau_grid(mesh, 3, 2) if solved.grid.degrees else replace(solved.grid, mesh=mesh)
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
