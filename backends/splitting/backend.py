"""What the splitting backend takes."""

from ocdsl.backend import Backend, Candidate, Fit, Request
from ocdsl.backends.splitting.formulation.stages import layout
from ocdsl.compiler.analysis.convex import nonconvexities
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import depends

from .options import METHODS, SplittingOptions


class SplittingBackend(Backend[SplittingOptions]):
    """Projection methods for linear dynamics with convex costs and sets.

    The problem is split into the dynamics and the sets, as in Bauschke, Burachik and Kaya, "Constraint
    splitting and projection methods for optimal control of double integrator" (2018).
    """

    name = "splitting"
    methods = METHODS
    options = SplittingOptions
    features = frozenset({"start"})

    def refusals(self, problem: Problem, request: Request[SplittingOptions]) -> list[str]:
        reasons = list(nonconvexities(problem, request.p))
        if problem.infinite:
            reasons.append("the horizon is infinite")
        if problem.nz:
            reasons.append(f"it has the algebraic variable {problem.controls.labels[-1]}")
        for phase in problem.phases:
            if phase.jump is not None and depends(phase.jump, problem.u):
                reasons.append(f"the jump after the phase {phase.name!r} depends on a control")
        if not reasons and request.method == "dykstra":
            mesh = layout(problem, request.scheme or "euler", request.quadrature, request.steps or 10)
            if not mesh.energy:
                reasons.append(
                    "Dykstra's method finds a nearest point, so it needs a cost of squared controls, and no "
                    "constraints but their bounds and the ends; the methods 'dr' and 'aac' take this model"
                )
        return reasons

    def fit(self, problem: Problem) -> Fit:
        return Fit(80, "the dynamics are linear, and the cost and the constraints are convex")

    def solve(self, problem: Problem, request: Request[SplittingOptions]) -> Candidate:
        from .driver import solve

        return solve(problem, request)

    def shift(self, warm_start: object, stages: int) -> object:
        from .driver import WarmStart

        return warm_start.shifted(stages) if isinstance(warm_start, WarmStart) else warm_start
