"""Choosing the mesh where the user gave none: it starts on the data's breakpoints, and is halved."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import column, depends, rows_depending
from ocdsl.monitor import Monitor
from ocdsl.numerics.discretization.doubling import finer_meshes
from ocdsl.numerics.discretization.mesh import Mesh, default_mesh
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.results.verification.referee import referee

_FIRST_STEPS = 10
_WHOLE_UNITS = 200  # up to this horizon, the first mesh for decisions has a node at each unit of time
_FINE = 128
"""From here on, one halving without gain is convergence. Before, a switch may just sit on a node."""
_LINEAR, _SEARCHED = (1e-5, 8192), (1e-3, 512)
"""The accuracy to aim at and the most steps. A search costs far more, and gains only as 1 / steps."""
_PATIENCE = 10.0  # seconds; a finer search may take hours, for a gain of a fraction of a percent
_ACCURATE = 1e-2  # an answer that a finer mesh changes by more than this is not called optimal


def has_decisions(problem: Problem) -> bool:
    finite = any(values is not None for values in (*problem.control_values, *problem.static_values))
    return bool(finite or np.any(problem.integer_controls) or np.any(problem.integer_statics))


def first_mesh(problem: Problem, request: Request[Any]) -> Mesh:
    if not problem.free_time and has_decisions(problem):
        length = float(np.ptp(problem.phase_times(np.zeros(problem.nw), request.p)))
        if length.is_integer() and length <= _WHOLE_UNITS and len(problem.phases) == 1:
            return default_mesh(problem, int(length) * math.ceil(_FIRST_STEPS / length), request.p)
    mesh = default_mesh(problem, 1, request.p)
    while mesh.steps < _FIRST_STEPS:
        mesh = halved(mesh)
    return mesh


def halved(mesh: Mesh) -> Mesh:
    return Mesh(tuple(np.interp(np.arange(2 * len(f) - 1) / 2, np.arange(len(f)), f) for f in mesh.fractions))


def averaging_mesh(problem: Problem, request: Request[Any]) -> Mesh | None:
    """The data's own mesh, if a convex problem can gain nothing from a finer one.

    That is so if nothing changes within an interval, and the states only accumulate the controls. To replace
    a control by its mean on each interval then keeps the states at the nodes, and by Jensen's inequality it
    breaks no constraint and costs no more.
    """
    if (
        problem.free_time
        or has_decisions(problem)
        or depends(column([problem.objective, stack(problem.constraints)[0]]), problem.point_controls)
    ):
        return None
    mesh, random = default_mesh(problem, 1, request.p), np.random.default_rng(0)
    for phase, t in zip(problem.phases, mesh.times(problem, np.zeros(problem.nw), request.p), strict=True):
        rates, limits = (
            ca.vertcat(phase.dynamics, phase.integrands),
            ca.vertcat(stack(phase.path)[0], phase.peaks),
        )
        if (
            depends(rates, problem.x)
            or (rows_depending(limits, problem.x) & rows_depending(limits, problem.u)).any()
        ):
            return None
        function = RowFunction(
            problem.stage_function(ca.vertcat(rates, limits, problem.discount * problem.t))
        )
        for scale in (10.0, -1e4):  # on both sides of the kinks, which may hide a term
            point = [scale * random.uniform(0.1, 1, size) for size in (problem.nx, problem.nu, problem.nw)]
            early, late = (
                function((t[:-1] + f * np.diff(t))[:, None], *point, request.p)[0] for f in (0.23, 0.81)
            )
            if not np.array_equal(early, late):
                return None
    return mesh


def refine(
    problem: Problem,
    request: Request[Any],
    solve: Callable[[Mesh, Monitor], Candidate],
    mesh: Mesh,
    cheap: bool = False,
) -> Candidate:
    """Halve the mesh until the cost settles and the referee agrees, and keep the coarsest such result.

    After a first success, the finer meshes together get `_PATIENCE` seconds, or ten times what it took.
    `cheap` says that a solve is no search, so that it can take as many steps as a linear program.
    """
    monitor, results, meshes = request.monitor, list[Candidate](), [mesh]
    feasibility_tol = request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
    budget = monitor.share()

    def run(_: int, coarser: Candidate | None) -> Candidate:
        if coarser is not None:
            meshes.append(halved(meshes[-1]))
        return solve(meshes[-1], budget)

    def passes(each: Candidate) -> bool:
        return (
            each.trajectory is not None and referee(problem, each.trajectory, request.p, feasibility_tol).ok
        )

    change = math.inf
    tol, most_steps = _LINEAR

    def allowed(steps: int) -> bool:
        return steps <= max(_LINEAR[1] * cheap, most_steps, 4 * mesh.steps) and not budget.stop

    for steps, coarser, found in finer_meshes(run, mesh.steps, allowed):
        tol, most_steps = _LINEAR if found.stats.get("linear") else _SEARCHED
        if found.status is Status.unbounded and coarser and coarser.status is Status.unbounded:
            return found
        if found.status is Status.infeasible and results and not passes(results[-1]):
            results.clear()  # the coarser meshes let the path slip between their nodes
        if found.cost is None or (found.status is not Status.optimal and results):
            if found.cost is not None and found.cost < results[-1].cost:  # type: ignore[operator]
                change = max(_relative(found, results[-1]), change if len(results) > 1 else 0.0)
                results += [found] * (change > _ACCURATE)
            continue
        if not results:
            budget.deadline = min(budget.deadline, budget.start + max(_PATIENCE, 10 * budget.seconds))
        results.append(found)
        window = results[-2:] if steps >= _FINE else results[-3:]
        change = max(_relative(each, found) for each in window) if len(window) > 1 else math.inf
        converged = change <= (request.tol or tol) and len(window) > (steps < _FINE) + 1
        if converged and (settled := next(filter(passes, window), None)):
            return settled
    if not results:
        return _without_solution(found, steps, budget)
    best = results[-1]
    note = (
        f"the last halving changed the cost by {change:.2g} of itself"
        if change < math.inf
        else "no finer one was solved"
    )
    status = best.status if change <= _ACCURATE else Status.feasible
    return replace(best, status=status, message=f"{best.message} The mesh was not refined further: {note}.")


def _relative(a: Candidate, b: Candidate) -> float:
    assert a.cost is not None and b.cost is not None
    return max(0.0, abs(a.cost - b.cost) - 1e-9) / max(abs(a.cost), abs(b.cost), 1e-9)


def _without_solution(last: Candidate, steps: int, budget: Monitor) -> Candidate:
    if last.status is Status.failed:
        return last
    if budget.stop or last.status is Status.unbounded:
        message = f"On {steps:,} steps, {last.message} No finer mesh confirmed that before {budget.why}."
        return replace(last, status=Status.failed, message=message)
    return replace(last, message=f"{last.message} That holds on meshes of up to {steps:,} steps.")
