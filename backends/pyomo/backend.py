"""What the pyomo backend takes. The transcription, starts and refinement are the casadi backend's."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from ocdsl.backend import Backend, Candidate, Fit, Request, Status
from ocdsl.clock import compiling
from ocdsl.compiler.analysis.structure import find, quote
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.rewrites.smoothing import smoothed
from ocdsl.compiler.tape import Tape
from ocdsl.errors import ModelError, UnsupportedError
from ocdsl.nlp import driver
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.transcription.delays import anchored
from ocdsl.nlp.transcription.epigraph import epigraph
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.nlp.transcription.sampling import running
from ocdsl.nlp.transcription.transcription import transcribe
from ocdsl.numerics.discretization.mesh import uniform_mesh
from ocdsl.numerics.discretization.schemes import COLLOCATION_SCHEMES, STEP_SCHEMES
from ocdsl.numerics.initialization.scaling import estimate_scales
from ocdsl.numerics.initialization.starting import defined, first_guess
from ocdsl.trace import Part

from .pieces import parted, written_length

EXPORT_STEPS = 50
MOST_OPERATIONS = 5_000_000
"""Each operation at each point is a Python object, so this many take minutes and gigabytes."""
_DEARER = 3.0, 25.0  # the memory and the set-up time that Python objects take, against the kernels
_EVALUATIONS = {"euler": 1, "discrete": 1, "heun": 2, "implicit_euler": 2, "trapezoid": 2}  # an interval


@dataclass(frozen=True)
class PyomoOptions:
    """The options of the pyomo backend."""

    solver: str | None = None
    """The name or the path of an installed solver. With None, the IPOPT that came with CasADi."""
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    smoothing: float | None = None

    def __post_init__(self) -> None:
        driver.check_options(self.solver_options, self.smoothing)
        if self.solver is not None:
            from .installed import find_solver

            if not isinstance(self.solver, str):
                raise ModelError(f"solver must be a name such as 'ipopt', or a path, not {self.solver!r}.")
            find_solver(self.solver)


class PyomoBackend(Backend[PyomoOptions]):
    """Collocation and multiple shooting, through a Pyomo model under the user's own names."""

    name = "pyomo"
    methods = ("collocation", "multiple_shooting")
    schemes = STEP_SCHEMES + COLLOCATION_SCHEMES
    options = PyomoOptions
    polishes = True
    features = driver.FEATURES

    def refusals(self, problem: Problem, request: Request[PyomoOptions]) -> list[str]:
        reasons = driver.refusals(problem, request, request.options.smoothing, _DEARER)
        for node in problem.cached("pyomo lacks", lambda: _error_functions(problem))[:1]:
            reasons.append(f"Pyomo has no error function, for {quote(node)}; use the casadi backend")
        return reasons + _too_large(problem, request, whole_tables=request.options.solver is not None)

    def fit(self, problem: Problem) -> Fit:
        return Fit(48, "it solves the same NLP as casadi, with a slower set-up")

    def solve(self, problem: Problem, request: Request[PyomoOptions]) -> Candidate:
        with compiling():  # Pyomo takes seconds to import
            from . import bundled, installed

        options = request.options
        delegate = bundled.solve if options.solver is None else installed.solve
        settings = Settings(
            solver=options.solver or "ipopt", solver_options=options.solver_options, delegate=delegate
        )
        if options.solver is None:
            note = "the transcription and IPOPT are the casadi backend's, so the two are not independent"
        else:
            note = "the transcription is the casadi backend's"
        request.monitor.trace.append(Part("Pyomo model", note=note))
        try:
            return driver.solve(problem, request, settings, options.smoothing, _DEARER)
        except installed.Crash as crash:
            return Candidate(Status.failed, str(crash), stats={"iterations": 0})

    def export(self, problem: Problem, request: Request[PyomoOptions]) -> Any:
        """A new `ConcreteModel` on equal intervals, with its variables at the guess."""
        from .concrete import export

        if reasons := _too_large(problem, request, whole_tables=True):
            raise UnsupportedError(self.name, reasons)
        p, smoothing, plan = request.p, request.options.smoothing, driver.plan_for(request, problem)[1]
        grid = Grid(uniform_mesh(problem, request.steps or EXPORT_STEPS), plan.scheme, plan.quadrature)
        start = first_guess(problem, request.guess, p)
        scales = estimate_scales(problem, start, p)
        start = defined(problem, start, scales, p)
        stated = problem if smoothing is None else smoothed(problem, smoothing)
        rewrite = epigraph(stated, p, grid.scheme, grid.quadrature)
        nlp = transcribe(rewrite.problem, anchored(problem, grid, request.guess.w, request.p))
        return export(
            nlp, p, nlp.pack(rewrite.extend(start, p), p), nlp.sizes(rewrite.extend_scales(scales, start, p))
        )


def _error_functions(problem: Problem) -> list[ca.SX]:
    everything = ca.vertcat(running(problem), problem.objective, stack(problem.constraints)[0])
    unknowns = *problem.stage_arguments[:-2], *problem.boundary_arguments
    return find(everything, frozenset({ca.OP_ERF}), *unknowns)


def _too_large(problem: Problem, request: Request[PyomoOptions], whole_tables: bool) -> list[str]:
    def count() -> tuple[int, int]:
        tape = Tape.of(problem.stage_function(running(problem)))
        unknown = range(0 if problem.free_time else 1, tape.n_in - problem.p.numel())
        return len(parted(tape).rest), written_length(tape, unknown)

    points = (request.steps or EXPORT_STEPS) * _EVALUATIONS.get(request.scheme or "radau", 4)
    total = points * problem.cached("pyomo operations", count)[whole_tables]
    if total <= MOST_OPERATIONS:
        return []
    return [
        f"written out at every point, the model has about {total:,} operations, past the limit of "
        f"{MOST_OPERATIONS:,} for Pyomo; use fewer steps{', smaller tables' * whole_tables} "
        "or the casadi backend"
    ]
