"""Choosing the scheme and the steps when the user gives none."""

import math
from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.backends.splitting.formulation.condensing import riccati_seconds
from ocdsl.backends.splitting.formulation.lifting import Bound
from ocdsl.backends.splitting.formulation.stages import Layout, layout
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.doubling import finer_meshes
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.results.verification.referee import referee

from .general import cost_of
from .results import Result, Settings

ACCURACY = 3e-6
"""The relative error in the cost that refinement aims for."""
FIRST_STEPS = 1000  # the fewest for an answer: it takes a few milliseconds, and plots smoothly
_FACTOR = 4  # between meshes, so that the coarser ones together cost a third of the finest
_MOST_STEPS = FIRST_STEPS * _FACTOR**4  # beyond it, rounding in the sums over the stages exceeds `tol`
_SECONDS = 3.0  # of estimated work on the finest mesh
_STABLE = 2.0  # the largest step, times the fastest rate, that an explicit scheme is given


def stable_steps(problem: Problem, p: Array) -> int:
    """The fewest steps at which an explicit scheme follows the fastest mode."""
    ends, most = problem.phase_times(np.zeros(problem.nw), p), 1
    for phase, (start, end) in enumerate(zip(ends, ends[1:], strict=False)):

        def build(phase: int = phase) -> tuple[RowFunction, Array, Array]:
            jacobian = ca.jacobian(problem.phases[phase].dynamics, problem.x)
            rows, columns = (np.array(i, dtype=int) for i in jacobian.sparsity().get_triplet())
            return RowFunction(problem.stage_function(jacobian.nz[:])), rows, columns

        function, rows, columns = problem.cached(("splitting rates", phase), build)
        zeros = (np.zeros(size) for size in (problem.nx, problem.nu, problem.nw))
        for entries in np.unique(function(np.linspace(start, end, 9)[:, None], *zeros, p)[0], axis=0):
            entries = np.nan_to_num(entries, posinf=0, neginf=0)
            rate = np.bincount(rows, np.abs(entries), 1).max()
            if rate * (end - start) > 10 and problem.nx <= 300:
                matrix = np.zeros((problem.nx, problem.nx))
                matrix[rows, columns] = entries
                rate = np.abs(np.linalg.eigvals(matrix)).max()
            most = max(most, math.ceil(rate * (end - start) / _STABLE))
    return most


def choose_scheme(problem: Problem, p: Array, steps: int | None) -> str:
    """RK4, unless it would be unstable on these steps, or on any that can be afforded."""
    needed = stable_steps(problem, p)
    if steps is None:
        steps = min(_MOST_STEPS, int(_SECONDS / riccati_seconds(problem.nx + problem.nu))) // _FACTOR
    return "rk4" if needed <= max(steps, 1) else "implicit_euler"


def refine(
    problem: Problem,
    scheme: str,
    quadrature: str | None,
    p: Array,
    settings: Settings,
    solve: Callable[[Layout, Result | None], Result],
) -> Result:
    """Solve on finer and finer meshes, until the cost has settled and the referee agrees."""

    def affordable(steps: int, effort: float = 1.0) -> bool:
        if steps > _MOST_STEPS:
            return False
        seconds, size = cost_of(layout(problem, scheme, quadrature, 10), steps)
        return effort * seconds <= _SECONDS and size <= 2**29

    first, fewest = FIRST_STEPS, 4 if scheme == "implicit_euler" else stable_steps(problem, p)
    while first > 16 and not affordable(first):
        first = int(0.8 * first)
    best, changes, violation, efforts = None, [], math.inf, [_effort(settings)]

    def allowed(steps: int) -> bool:
        return steps <= first or affordable(steps, max(1.0, efforts[-1] - efforts[-2]))

    # Each mesh is named by the steps of the next, so that rounding does not take them past `first`.
    for following, before, result in finer_meshes(
        lambda following, before: solve(layout(problem, scheme, quadrature, following // _FACTOR), before),
        max(first // _FACTOR, _FACTOR * max(min(fewest, _MOST_STEPS), 2)),
        lambda following: allowed(following // _FACTOR),
        _FACTOR,
    ):
        steps, error = following // _FACTOR, math.inf
        efforts.append(_effort(settings))
        if result.status == Status.optimal and before is not None and before.status == Status.optimal:
            changes.append(abs(result.cost - before.cost))  # type: ignore[operator]
            rate = changes[-2] / changes[-1] if len(changes) > 1 and changes[-1] else _FACTOR
            error = changes[-1] / (min(max(rate, 2.0), _FACTOR**2) - 1)
            result.stats["mesh_error"] = error
        best = result if result.status == Status.optimal else best
        if settings.monitor.stop and best is not None:
            stopped = f"Stopped by {settings.monitor.why} while refining the mesh; optimal on this one."
            return replace(best, status=Status.feasible, message=stopped)
        if settings.monitor.stop or (result.status != Status.optimal and steps >= first):
            return _unsettled(best) if best is not None and result.status != Status.infeasible else result
        accurate = result.cost is not None and error <= ACCURACY * abs(result.cost) + 1e-9
        if accurate and steps >= first:
            violation, earlier = _between_nodes(result, settings), violation
            if violation == 0 or violation > earlier / 2:
                return result
    return result if accurate or result.status != Status.optimal else _unsettled(result)


def _effort(settings: Settings) -> float:
    """The work so far, in solves of the kind that `cost_of` expects."""
    return settings.counts["barrier_steps"] / 10 + settings.counts["newton_steps"] / 50


def _unsettled(result: Result) -> Result:
    error = result.stats.get("mesh_error")
    size = "is an unknown amount" if error is None else f"may be {error:.1g}"
    note = f" The cost {size} from that of the continuous problem: give more `steps` to refine it."
    return replace(result, message=result.message + note)


def _between_nodes(result: Result, settings: Settings) -> float:
    """What the referee finds violated. Bounds on the controls, and ends, hold between nodes by themselves."""
    source, problem = result.discrete.layout.source, result.discrete.layout.source.problem
    held = (
        not running or not term.label or (isinstance(term, Bound) and term.variable in problem.controls)
        for term, running in zip(source.owners, source.running, strict=True)
    )
    if result.trajectory is None or (source.scheme == "rk4" and all(held)):
        return 0.0
    check = referee(problem, result.trajectory, result.discrete.p, settings.feasibility)
    return 0.0 if check.ok or not math.isfinite(check.violation) else check.violation
