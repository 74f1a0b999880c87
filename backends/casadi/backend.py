"""The casadi backend: direct transcription to a sparse NLP."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from ocdsl.backend import Backend, Candidate, Fit, Request
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem
from ocdsl.errors import unknown
from ocdsl.nlp import driver
from ocdsl.nlp.integer.relaxation import mode_count
from ocdsl.nlp.outcome import Settings
from ocdsl.numerics.discretization.schemes import COLLOCATION_SCHEMES, STEP_SCHEMES

SOLVERS = ("ipopt", "fatrop", "cyipopt", "bonmin")
MOST_DENSE_ENTRIES = 50_000_000  # 400 MB
MOST_BONMIN_MODES = 4096  # each is a binary variable on every interval


@dataclass(frozen=True)
class CasadiOptions:
    """The options of the casadi backend."""

    solver: str = "ipopt"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    """Passed to the solver, by its own names."""
    smoothing: float | None = None
    """How sharp the smooth steps are that stand in for jumps in the cost and the constraints."""

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise unknown("solver", self.solver, SOLVERS)
        driver.check_options(self.solver_options, self.smoothing)


class CasadiBackend(Backend[CasadiOptions]):
    """Collocation and shooting, with automatic scaling, starts and mesh refinement."""

    name = "casadi"
    methods = ("collocation", "multiple_shooting", "single_shooting")
    schemes = STEP_SCHEMES + COLLOCATION_SCHEMES
    options = CasadiOptions
    polishes = True
    features = driver.FEATURES

    def refusals(self, problem: Problem, request: Request[CasadiOptions]) -> list[str]:
        solver = request.options.solver
        reasons = driver.refusals(problem, request, request.options.smoothing)
        if solver in ("fatrop", "bonmin") and not ca.has_nlpsol(solver):
            reasons.append(
                f"the CasADi for this platform has no {solver}; leave `solver` out, "
                "or for finite sets use the highs or scip backend"
            )
        if problem.delays and (solver == "fatrop" or request.method == "single_shooting"):
            reasons.append(
                "a delay ties distant stages together, which Fatrop and single shooting cannot take"
            )
        if request.method == "single_shooting":
            rows = (request.steps or 320) * len(problem.phases)
            if rows * problem.nu * rows * (problem.nx + problem.nu) > MOST_DENSE_ENTRIES:
                reasons.append("single shooting has dense derivatives, too large here; use multiple_shooting")
            if solver in ("fatrop", "bonmin"):
                reasons.append(f"single shooting works with IPOPT only, not with {solver}")
        if solver == "bonmin" and mode_count(problem) > MOST_BONMIN_MODES and not _binary(problem):
            reasons.append(f"the finite sets have {mode_count(problem)} combinations, too many for Bonmin")
        return reasons

    def fit(self, problem: Problem) -> Fit:
        kind = "smooth" if structure(problem).smooth else "piecewise smooth"
        return Fit(50, f"the model is {kind}, which suits a sparse NLP")

    def solve(self, problem: Problem, request: Request[CasadiOptions]) -> Candidate:
        options = request.options
        settings = Settings(solver=options.solver, solver_options=options.solver_options)
        return driver.solve(problem, request, settings, options.smoothing)


def _binary(problem: Problem) -> bool:
    return all(values is None or values.tolist() == [0, 1] for values in problem.control_values)
