"""From a request to a candidate: the mesh, the form, the warm start, and what is reported."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.backends.splitting.formulation.elimination import Reduced
from ocdsl.backends.splitting.formulation.stages import Discrete, Layout, layout
from ocdsl.backends.splitting.formulation.transfer import carry
from ocdsl.backends.splitting.newton.endpoint import solve_endpoint
from ocdsl.backends.splitting.projection.energy import Energy
from ocdsl.compiler.analysis.convex import nonconvexities
from ocdsl.compiler.problem import Problem
from ocdsl.errors import Error
from ocdsl.monitor import Monitor

from . import duals
from .general import General, cost_of, fits
from .meshes import FIRST_STEPS, choose_scheme, refine
from .options import SplittingOptions, iteration
from .results import Iterate, Result, Settings
from .workspace import SCALED

DEFAULT_TOL = 1e-8  # about the root of the rounding error, which is as near as a cost can place its minimum
_NO_OPTIONS = SplittingOptions()
ACCELERATED = iteration(None, _NO_OPTIONS)
_MOST_KEPT_BYTES = 2**28  # a larger workspace is not worth holding between solves
_MOST_ENDPOINT_STATES = 40  # the dual's Newton steps grow in number with its unknowns


@dataclass(frozen=True, eq=False)
class WarmStart:
    layout: Layout
    iterate: Iterate | None

    def shifted(self, stages: int) -> WarmStart:
        if self.iterate is None or stages <= 0 or len(self.layout.mesh.fractions) > 1:
            return self
        return WarmStart(self.layout, carry(self.layout, self.iterate, self.layout, stages))

    def __reduce__(self) -> tuple[object, ...]:
        return type(None), ()  # it refers to compiled code, and is of no use in another process


@np.errstate(all="ignore")  # overflow ends in a status
def solve(problem: Problem, request: Request[SplittingOptions]) -> Candidate:
    given, p = request.method is not None or request.options != _NO_OPTIONS, request.p
    rule = iteration(request.method, request.options, request.pure) if given or request.pure else ACCELERATED
    feasibility = request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
    settings = Settings(
        rule, request.tol or DEFAULT_TOL, feasibility, request.monitor, request.pure, request.units
    )
    if nonconvexities(problem, p):
        from .convexification import driver

        return driver.solve(problem, request, settings)
    scheme, quadrature, steps = request.scheme, request.quadrature, request.steps
    warm = request.guess.warm_start
    if not (isinstance(warm, WarmStart) and warm.layout.source.problem is problem):
        warm = None
    if warm and steps is None and scheme in (None, warm.layout.source.scheme):
        mesh = warm.layout
        if quadrature != mesh.source.quadrature:
            mesh = layout(problem, mesh.source.scheme, quadrature, mesh.mesh)
        return candidate_of(_solve(mesh, p, settings, warm, remember=True), settings)
    scheme = scheme or choose_scheme(problem, p, steps)
    if steps is not None:
        result = _solve(layout(problem, scheme, quadrature, steps), p, settings, warm, remember=True)
    elif not rule.plain or request.pure:
        result = refine(problem, scheme, quadrature, p, settings, partial(_on_mesh, p, settings))
    else:
        quick = replace(settings, iteration=ACCELERATED, counts=dict(settings.counts), parts={})
        with request.monitor.tracing("Newton pilot", "the accelerated method chose the mesh") as part:
            result = refine(problem, scheme, quadrature, p, quick, partial(_on_mesh, p, quick))
            part.iterations = sum(done.iterations for done in quick.parts.values())
        if result.status == Status.optimal:
            result = _solve(result.discrete.layout, p, settings, None)
    return candidate_of(result, settings)


def _on_mesh(p: Array, settings: Settings, mesh: Layout, before: Result | None) -> Result:
    start = WarmStart(before.discrete.layout, before.iterate) if before else None
    spare = before is not None and before.status == Status.optimal and mesh.steps > FIRST_STEPS
    return _solve(mesh, p, replace(settings, thorough=not spare), start)


def _solve(
    mesh: Layout, p: Array, settings: Settings, warm: WarmStart | None, *, remember: bool = False
) -> Result:
    discrete = mesh.at(p)
    if mesh.separable and (result := _without_states(discrete, settings)):
        return result
    problem, size = mesh.source.problem, cost_of(mesh, mesh.steps)[1]
    if not fits(size):
        message = f"{mesh.steps} steps need about {size / 2**30:.0f} GB. Give fewer."
        return Result(discrete, Status.failed, message)
    if settings.iteration.method == "dykstra":  # its projector is not accurate here, or the sets do not meet
        if settings.pure:
            message = (
                "Dykstra's projection is not accurate on this system. The methods 'dr' and 'aac' take it."
            )
            return Result(discrete, Status.failed, message)
        settings = replace(settings, iteration=ACCELERATED)
    # The last solve lends its matrices and its factorisation. It is taken out, so that no threads share it.
    shelf: dict[str, Any] = problem.cached("splitting last solve", dict)
    last, iterate = shelf.pop("last", (None, None)) if remember else (None, None)
    spare = last.kept.memory if last and last.kept and last.discrete is discrete else None
    start: Any = None
    if warm and warm.iterate and warm.layout.source is mesh.source:
        start = warm.layout, warm.iterate
    if last is not None and start is None:
        # The same question again gets the same answer, by the same steps.
        if last.discrete.layout is mesh and last.discrete.p.tobytes() != p.tobytes():
            start = mesh, iterate
        else:
            last = None
    general = General(discrete, settings, last, spare if last is None else None)
    result = general.solve(start)
    if remember and result.iterate and size <= _MOST_KEPT_BYTES:
        shelf["last"] = general, result.iterate
    result.stats["method"] = settings.iteration.method
    return result


def _without_states(discrete: Discrete, settings: Settings) -> Result | None:
    """The result of the energy form or of the endpoint form, if one of them applies and finds a solution."""
    mesh = discrete.layout
    if not (mesh.energy or mesh.source.n <= _MOST_ENDPOINT_STATES) or (ends := discrete.ends) is None:
        return None
    if mesh.energy and ends.fixed and not len(discrete.free):
        reduced = Reduced(discrete, ends, SCALED)
        if reduced.suitable:
            return Energy(discrete, reduced, settings).solve()
    if settings.iteration.plain or settings.iteration.sweeps or mesh.source.n > _MOST_ENDPOINT_STATES:
        return None  # the endpoint form has no sweeps
    return solve_endpoint(discrete, ends, settings)


def candidate_of(result: Result, settings: Settings) -> Candidate:
    counts, lazy = settings.counts, dict[str, Any]()
    stats = {**counts, **result.stats}
    stats["iterations"] = counts["sweeps"] + counts["newton_steps"] + counts["barrier_steps"]
    method = stats.pop("method", settings.iteration.method)
    for key in stats.keys() & {"gap", "dual_residual", "mesh_error"}:
        stats[key] *= settings.units.cost_size
    if result.costate is not None:
        found = _Duals(result, settings.feasibility)
        lazy = {key: getattr(found, key) for key in ("costate", "hamiltonian", "sensitivity", "multipliers")}
        lazy["warm_start"] = WarmStart(result.discrete.layout, result.iterate)
    path, cost, bound = result.trajectory, result.cost, result.bound
    if settings.parts and cost is not None:
        settings.monitor.trace[-1].cost = cost
    if bound is not None:  # less the rounding of a sum over the stages
        rounding = 2e-16 * (500 + len(result.discrete.t)) * abs(bound)
        bound = min(bound, bound if cost is None else cost) - rounding
    return Candidate(result.status, result.message, path, cost, method, bound, stats=stats, **lazy)


class _Duals:
    """What a solution computes from its multipliers, if it is asked to."""

    def __init__(self, result: Result, feasibility: float) -> None:
        self._result, self._discrete, self._feasibility = result, result.discrete, feasibility

    @cached_property
    def _lifted_costate(self) -> Array:
        assert self._result.costate is not None
        return self._result.costate()

    @cached_property
    def _point(self) -> tuple[Array, Array, Array]:
        """z, y and the costates. Without states there is no y, so then the general form is solved."""
        found = self._result
        if found.iterate is None:
            settings = Settings(ACCELERATED, DEFAULT_TOL, self._feasibility, Monitor())
            found = General(self._discrete, settings).solve()
        if found.iterate is None or found.costate is None:
            raise Error(f"The multipliers could not be found. {found.message}")
        return found.iterate.z, found.iterate.y, found.costate()

    def costate(self) -> Array:
        return self._lifted_costate[:, : self._discrete.layout.source.problem.nx]

    def hamiltonian(self) -> Array:
        assert self._result.trajectory is not None
        return duals.hamiltonian(
            self._discrete.layout, self._discrete.p, self._result.trajectory, self._lifted_costate
        )

    def sensitivity(self) -> Array:
        return duals.sensitivity(self._discrete, *self._point)

    def multipliers(self) -> dict[str, Array]:
        return duals.multipliers(self._discrete.layout, self._discrete.t, self._point[1])
