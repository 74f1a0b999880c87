"""Choosing the scheme and the steps when the user gives none."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.backends.splitting.formulation.condensing import riccati_seconds
from ocdsl.backends.splitting.formulation.lifting import Bound
from ocdsl.backends.splitting.formulation.stages import Layout, layout
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.doubling import finer_meshes
from ocdsl.numerics.discretization.mesh import Mesh, breakpoints, default_mesh, uniform_mesh
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.results.verification.referee import referee

from .general import cost_of
from .results import Result, Settings

ACCURACY = 3e-6
"""The relative error in the cost that refinement aims for."""
FIRST_STEPS = 1000  # the fewest for an answer: it takes a few milliseconds, and plots smoothly
_PURE = 1e-3, 256  # the same two for the projections alone, which slow down on fine meshes
_FACTOR = 4  # between meshes, so that the coarser ones together cost a third of the finest
_MOST_STEPS = FIRST_STEPS * _FACTOR**4  # beyond it, rounding in the sums over the stages exceeds `tol`
_EXACT = 1e-7  # a change of the cost within the solver's own tolerance
_SECONDS = 3.0  # of estimated work on the finest mesh
STABLE = 2.0  # the largest step, times the fastest rate, that an explicit scheme is given


def fastest_rates(problem: Problem, phase: int, t: Array, x: Array, u: Array, w: Array, p: Array) -> Array:
    """At each time, the spectral radius of the dynamics, or a bound on it that is small or much cheaper."""

    def build() -> tuple[RowFunction, Array, Array]:
        jacobian = ca.jacobian(problem.phases[phase].dynamics, problem.x)
        rows, columns = (np.array(i, dtype=int) for i in jacobian.sparsity().get_triplet())
        return RowFunction(problem.stage_function(jacobian.nz[:])), rows, columns

    function, rows, columns = problem.cached(("splitting rates", phase), build)
    entries = np.nan_to_num(function(t[:, None], x, u, w, p)[0], posinf=0, neginf=0)
    entries, places = np.unique(entries, axis=0, return_inverse=True)
    rates = np.array([np.bincount(rows, np.abs(each), 1).max() for each in entries])
    if rates.max() * (t[-1] - t[0]) > 10 and problem.nx <= 300:
        matrices = np.zeros((len(entries), problem.nx, problem.nx))
        matrices[:, rows, columns] = entries
        rates = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    return rates[places.ravel()]  # type: ignore[no-any-return]


def stable_steps(problem: Problem, p: Array) -> int:
    """The fewest steps at which an explicit scheme follows the fastest mode of linear dynamics."""
    x, u, w = (np.zeros(size) for size in (problem.nx, problem.nu, problem.nw))
    most = 1.0
    for phase, (start, end) in enumerate(pairwise(problem.phase_times(w, p))):
        rates = fastest_rates(problem, phase, np.linspace(start, end, 9), x, u, w, p)
        most = max(most, rates.max() * (end - start) / STABLE)
    return math.ceil(most)


def divided(mesh: Mesh, pieces: int | list[Array]) -> Mesh:
    """Each interval in equal pieces: one number for all, or for each phase a number for each interval."""
    fractions = []
    for phase, nodes in enumerate(mesh.fractions):
        counts = np.full(len(nodes) - 1, pieces if isinstance(pieces, int) else pieces[phase])
        places = np.concatenate([[0], np.cumsum(counts)])
        fractions.append(np.interp(np.arange(places[-1] + 1), places, nodes))
    return Mesh(tuple(fractions))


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

    accuracy, first = _PURE if settings.pure else (ACCURACY, FIRST_STEPS)
    fewest = 4 if scheme == "implicit_euler" else stable_steps(problem, p)
    while first > 16 and not affordable(first):
        first = int(0.8 * first)
    coarsest = max(first // _FACTOR, _FACTOR * max(min(fewest, _MOST_STEPS), 2))
    data = _data_mesh(problem, p, max(first // _FACTOR**3, min(fewest, _MOST_STEPS), 2), coarsest // _FACTOR)
    if data is not None:  # one interval for each piece of the data is often exact
        first = data.steps // len(problem.phases)
        coarsest, first = _FACTOR * first, _FACTOR * first
    best, changes, violation, efforts = None, [], math.inf, [_effort(settings)]

    def on_mesh(following: int, before: Result | None) -> Result:
        mesh = following // _FACTOR if data is None else divided(data, following // coarsest)
        return solve(layout(problem, scheme, quadrature, mesh), before)

    def allowed(following: int) -> bool:
        steps = following // _FACTOR
        return steps <= first or affordable(steps, max(1.0, efforts[-1] - efforts[-2]))

    # Each mesh is named by the steps of the next, so that rounding does not take them past `first`.
    for following, before, result in finer_meshes(on_mesh, coarsest, allowed, _FACTOR):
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
        if result.status == Status.infeasible and not (settings.monitor.stop or _stays_apart(before, result)):
            accurate = False
            continue
        if settings.monitor.stop or (result.status != Status.optimal and steps >= first):
            return (
                _unsettled(best, settings)
                if best is not None and result.status != Status.infeasible
                else result
            )
        accurate = result.cost is not None and error <= accuracy * abs(result.cost) + 1e-9
        if data and accurate and before and changes[-1] <= _EXACT * abs(result.cost or 0):
            before.stats["mesh_error"] = changes[-1]
            if _between_nodes(before, settings) == 0:
                return before
        if accurate and steps >= first:
            violation, earlier = _between_nodes(result, settings), violation
            if violation == 0 or violation > earlier / 2:
                return result
    if result.status == Status.infeasible and not _stays_apart(before, result):
        doubt = f"On {steps} steps the constraints cannot be met, but a finer mesh may meet them."
        return replace(result, status=Status.failed, message=f"{doubt} {result.message}")
    return result if accurate or result.status != Status.optimal else _unsettled(result, settings)


def _data_mesh(problem: Problem, p: Array, steps: int, equal_steps: int) -> Mesh | None:
    """A first mesh that follows the data, unless these equal steps do that already."""
    even = default_mesh(problem, equal_steps, p).steps == uniform_mesh(problem, equal_steps).steps
    return None if even and not any(map(len, breakpoints(problem, p))) else default_mesh(problem, steps, p)


def _stays_apart(before: Result | None, result: Result) -> bool:
    """Whether a finer mesh has left the sets about as far apart. A mesh's own error would have halved."""
    if before is None or before.status != Status.infeasible:
        return False
    return bool(result.stats.get("distance", 0) >= 0.7 * before.stats.get("distance", 0))


def _effort(settings: Settings) -> float:
    """The work so far, in solves of the kind that `cost_of` expects."""
    return settings.counts["barrier_steps"] / 10 + settings.counts["newton_steps"] / 50


def _unsettled(result: Result, settings: Settings) -> Result:
    error = result.stats.get("mesh_error")
    size = "is an unknown amount" if error is None else f"may be {settings.units.cost_size * error:.1g}"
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
