"""The scip backend: a local optimum first, and then a search that proves it global or finds a better one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from importlib.util import find_spec

import casadi as ca

from ocdsl.algebraic import driver, refinement
from ocdsl.algebraic.driver import Options, Search
from ocdsl.algebraic.transcription import Discretization
from ocdsl.backend import Backend, Candidate, Fit, Request, Status, Trajectory, uniform_mesh
from ocdsl.clock import compiling
from ocdsl.compiler.analysis.structure import find, quote
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import column
from ocdsl.monitor import Monitor
from ocdsl.nlp import driver as nlp
from ocdsl.nlp.outcome import Settings
from ocdsl.numerics.discretization.mesh import Mesh, aligned_steps
from ocdsl.numerics.initialization.guess import Guess

from .reach import tighten

GAP = 1e-3
PATIENCE = 60.0
"""The seconds of search where the user gave no time limit; a quarter of them on a mesh of our choice."""
POLISHING_SECONDS = 2.0
"""What IPOPT gets for SCIP's best point, which it starts beside, even once the time is up."""
MOST_OPERATIONS = 2_000_000
"""Steps times the operations of one step. More would take minutes and gigabytes to build."""


@dataclass(frozen=True)
class ScipOptions(Options):
    """The options of the scip backend."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver_options and find_spec("pyscipopt"):
            from .solver import configured

            configured(self.solver_options)


class ScipBackend(Backend[ScipOptions]):
    """Proven global optima of small nonlinear models, with or without decisions."""

    name = "scip"
    options = ScipOptions
    features = driver.FEATURES
    proves = True

    def refusals(self, problem: Problem, request: Request[ScipOptions]) -> list[str]:
        if find_spec("pyscipopt") is None:
            return ["it needs the extra ocdsl[scip]; install that with pip install pyscipopt"]
        reasons, size = problem.cached("scip scope", lambda: _scope(problem))
        if (request.steps or 1) * size > MOST_OPERATIONS:
            return [*reasons, "the model is too large for a global search; take fewer steps, or use casadi"]
        return list(reasons)

    def fit(self, problem: Problem) -> Fit:
        return Fit(15, "spatial branch and bound proves the global optimum of a small model")

    def solve(self, problem: Problem, request: Request[ScipOptions]) -> Candidate:
        request = replace(request, scheme=request.scheme or "rk4")
        local = (
            not request.pure
            and problem.features.keys() <= {"start"}
            and not nlp.refusals(problem, request, None)
        )
        if request.steps:
            mesh = uniform_mesh(problem, request.steps)
            start = _local(problem, request, request.steps, request.monitor.share(0.5)) if local else None
            return _prove(problem, request, mesh, request.monitor, start, PATIENCE)
        if local and not refinement.has_decisions(problem):
            start = _local_mesh(problem, request)
            if start.cost is not None and start.trajectory is not None:
                # An accurate mesh is often too fine for a proof, so it does not get all of a long time limit.
                monitor, mesh = request.monitor, _mesh_of(start.trajectory)
                if math.isfinite(monitor.deadline):
                    monitor = monitor.share(most=max(PATIENCE, monitor.remaining) / 4)
                found = _prove(problem, request, mesh, monitor, start, PATIENCE / 4)
                if found.status is Status.feasible:
                    return replace(found, message=f"{found.message} With fewer `steps`, a proof is quicker.")
                return found if start.status is Status.optimal else replace(found, status=Status.feasible)
            if start.status is Status.unbounded:
                return start

        def on(mesh: Mesh, monitor: Monitor) -> Candidate:
            return _prove(problem, request, mesh, monitor, None, PATIENCE / 4)

        return refinement.refine(problem, request, on, refinement.first_mesh(problem, request))


def _scope(problem: Problem) -> tuple[list[str], int]:
    """The reasons to refuse, and the size of the model's expressions."""
    parts = [problem.objective, stack(problem.constraints)[0]]
    for phase in problem.phases:
        parts += [phase.dynamics, phase.integrands, phase.peaks, stack(phase.path)[0]]
    unknowns = [problem.x, problem.u, *problem.boundary_arguments[:-1], *[problem.t] * problem.free_time]
    reasons = [
        f"SCIP has no error function, as in {quote(node)}"
        for node in find(column(parts), frozenset({ca.OP_ERF}), *unknowns)[:1]
    ]
    if problem.infinite:
        reasons.append("the horizon is infinite; give a finite one, or use the hjb backend")
    if problem.dwells and problem.free_time:
        reasons.append("a dwell time needs a horizon of fixed length")
    return reasons, ca.n_nodes(column(parts))


def _local(
    problem: Problem,
    request: Request[ScipOptions],
    steps: int,
    monitor: Monitor,
    start: Trajectory | None = None,
) -> Candidate:
    guess = request.guess if start is None else Guess(problem, trajectory=start)
    local = replace(request, steps=steps, tol=None, guess=guess, monitor=monitor)
    with monitor.tracing("IPOPT") as part:
        found = nlp.solve(problem, local, Settings())
        part.iterations, part.cost = (
            found.stats.get("iterations", 0),
            math.nan if found.cost is None else found.cost,
        )
    return found


def _local_mesh(problem: Problem, request: Request[ScipOptions]) -> Candidate:
    """A local optimum on the coarsest mesh that is accurate, since a proof's cost soars with the steps."""
    first, earlier = aligned_steps(problem, 10, request.p), list[Trajectory | None]([None])

    def on(mesh: Mesh, monitor: Monitor) -> Candidate:
        found = _local(problem, request, first << (len(earlier) - 1), monitor, earlier[-1])
        earlier.append(found.trajectory if found.cost is not None else None)
        return found

    return refinement.refine(
        problem,
        replace(request, monitor=request.monitor.share(0.5)),
        on,
        uniform_mesh(problem, first),
        cheap=True,
    )


def _mesh_of(trajectory: Trajectory) -> Mesh:
    return Mesh(tuple((arc.t - arc.t[0]) / (arc.t[-1] - arc.t[0]) for arc in trajectory.arcs))


def _prove(
    problem: Problem,
    request: Request[ScipOptions],
    mesh: Mesh,
    monitor: Monitor,
    start: Candidate | None,
    patience: float,
) -> Candidate:
    with compiling():
        from .solver import Scip

    options, grid = request.options, Discretization(mesh, request.scheme or "rk4", request.quadrature)
    solver = Scip(GAP if options.gap is None else options.gap, request.seed, options.solver_options, patience)
    search = Search(problem, request, solver, monitor)
    search.tighten = tighten
    for path in () if request.pure else (start and start.trajectory, request.guess.trajectory):
        if path and grid.holds(path):
            search.offer(path)
    if start is not None and not refinement.has_decisions(problem):
        steps = request.steps or len(mesh.fractions[0]) - 1
        search.polish = lambda path: (
            _local(problem, request, steps, Monitor(POLISHING_SECONDS), path).trajectory
        )
    return search.solve(grid)
