"""The highs backend: the simplex method for linear programs, and branch and cut where there are decisions."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ocdsl.algebraic import driver, refinement
from ocdsl.algebraic.driver import Options, Search
from ocdsl.algebraic.transcription import Discretization
from ocdsl.backend import Backend, Candidate, Fit, Request, uniform_mesh
from ocdsl.clock import compiling
from ocdsl.compiler.analysis.convex import nonconvexities
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem
from ocdsl.limits import memory_bytes
from ocdsl.monitor import Monitor
from ocdsl.numerics.discretization.mesh import Mesh, breakpoints

GAP = 1e-6
BYTES_A_VARIABLE = 1200
"""Measured on the battery over ten years, most of it within HiGHS."""
PATIENCE = 120.0
"""The seconds for which branch and cut runs where the user gave no time limit."""
MOST_SWITCHING_STAGES = 200
"""Where the dynamics switch on the state, the search grows fast with the stages."""


@dataclass(frozen=True)
class HighsOptions(Options):
    """The options of the highs backend."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.solver_options:
            from .solver import configured

            configured(self.solver_options)


class HighsBackend(Backend[HighsOptions]):
    """Exact solutions of linear models, with decisions and piecewise affine terms."""

    name = "highs"
    options = HighsOptions
    features = driver.FEATURES

    def refusals(self, problem: Problem, request: Request[HighsOptions]) -> list[str]:
        needed = BYTES_A_VARIABLE * (request.steps or 0) * len(problem.phases) * (problem.nx + problem.nu)
        if needed > memory_bytes():
            return [f"it would need about {needed / 2**30:.0f} GB of memory; take fewer steps"]
        return driver.refusals(problem, linear=True)

    def fit(self, problem: Problem) -> Fit:
        found = structure(problem)
        if refinement.has_decisions(problem):
            return Fit(88, "the model is linear and has decisions, which branch and cut takes exactly")
        if not found.linear_dynamics and not (problem.stages and problem.stages <= MOST_SWITCHING_STAGES):
            return Fit(40, "the dynamics are piecewise affine, which takes binaries at every step")
        if problem.discrete and nonconvexities(problem):
            return Fit(88, "the model is piecewise affine, which branch and cut takes exactly")
        if not found.autonomous and (
            problem.discrete or any(map(len, breakpoints(problem, problem.defaults)))
        ):
            return Fit(88, "the model is a linear program with data in time")
        if found.boundary_jumps and not found.running_jumps:
            return Fit(
                88, "the model is linear but for jumps at instants, which branch and cut takes exactly"
            )
        return Fit(45, "the model is piecewise affine, so each mesh gives a linear or mixed-integer program")

    def solve(self, problem: Problem, request: Request[HighsOptions]) -> Candidate:
        with compiling():
            from .solver import Highs

        options = request.options
        solver = Highs(
            GAP if options.gap is None else options.gap, request.seed, options.solver_options, PATIENCE
        )

        def on(mesh: Mesh, monitor: Monitor, scheme: str = "rk4") -> Candidate:
            grid = Discretization(mesh, request.scheme or scheme, request.quadrature)
            return Search(problem, request, solver, monitor).solve(grid)

        if request.steps:
            return on(uniform_mesh(problem, request.steps), request.monitor)
        if (coarse := refinement.averaging_mesh(problem, request)) is None:
            return refinement.refine(problem, request, on, refinement.first_mesh(problem, request))
        found = on(coarse, request.monitor, "euler")  # the rates are constant on a step, so it is exact
        if found.stats.get("linear") or request.monitor.stop:
            return (
                found
                if found.cost is None
                else replace(found, message=f"{found.message} No finer mesh is better.")
            )
        return refinement.refine(
            problem, request, lambda mesh, rest: found if mesh is coarse else on(mesh, rest, "euler"), coarse
        )
