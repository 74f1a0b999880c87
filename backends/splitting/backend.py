"""What the splitting backend takes."""

import casadi as ca

from ocdsl.backend import Backend, Candidate, Fit, Request
from ocdsl.backends.splitting.formulation.stages import layout
from ocdsl.compiler.analysis.continuity import true_jumps
from ocdsl.compiler.analysis.convex import nonconvexities
from ocdsl.compiler.analysis.structure import quote, structure
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import depends
from ocdsl.running.control.stepper import OffersSteps, Stepper

from .options import METHODS, SplittingOptions, iteration

_MOST_VARIABLES = 60  # of a nonlinear stage, whose Hessians are dense


class SplittingBackend(Backend[SplittingOptions], OffersSteps):
    """Projection methods for linear dynamics with convex costs and sets, and a local method for other models.

    The problem is split into the dynamics and the sets, as in Bauschke, Burachik and Kaya, "Constraint
    splitting and projection methods for optimal control of double integrator" (2018).
    """

    name = "splitting"
    methods = METHODS
    options = SplittingOptions
    features = frozenset({"start"})

    def refusals(self, problem: Problem, request: Request[SplittingOptions]) -> list[str]:
        reasons = list(nonconvexities(problem, request.p))
        # "auto" ranks by the declared parameters, so values that spoil a convex model are still refused.
        if reasons and nonconvexities(problem):
            reasons = _convexification_refusals(problem, request, reasons)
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
        if nonconvexities(problem):
            return Fit(5, "it is smooth, so a sequence of convex problems finds a local optimum")
        return Fit(80, "the dynamics are linear, and the cost and the constraints are convex")

    def solve(self, problem: Problem, request: Request[SplittingOptions]) -> Candidate:
        from .driver import solve

        return solve(problem, request)

    def stepper(
        self, problem: Problem, request: Request[SplittingOptions], iterations: int | None
    ) -> Stepper | None:
        if (
            request.method
            or request.pure
            or request.options != SplittingOptions()
            or nonconvexities(problem, request.p)
        ):
            return None
        from .stepper import stepper

        return stepper(problem, request)

    def shift(self, warm_start: object, stages: int) -> object:
        from .driver import WarmStart

        return warm_start.shifted(stages) if isinstance(warm_start, WarmStart) else warm_start


def _convexification_refusals(
    problem: Problem, request: Request[SplittingOptions], nonconvex: list[str]
) -> list[str]:
    facts = structure(problem)
    if facts.finite_controls:
        return nonconvex
    if iteration(request.method, request.options, request.pure).plain:
        return [*nonconvex, "the paper's iterations alone take only convex models"]
    # A comparison in the dynamics usually joins the pieces of a continuous formula.
    jumps = [node for node in facts.dynamics_jumps if node.op() not in (ca.OP_LT, ca.OP_LE)]
    if jumps := jumps or true_jumps(problem, request.p):
        return [f"{quote(jumps[0])} jumps, so it has no convex approximation"]
    if (size := problem.nx + problem.nu + problem.nw) > _MOST_VARIABLES:
        return [*nonconvex, f"a stage has {size:,} variables, and convexification takes {_MOST_VARIABLES}"]
    if problem.ns:
        from ocdsl.nlp.transcription.epigraph import epigraph

        if epigraph(problem, request.p, "euler").inexact_peaks:
            return [*nonconvex, "a maximum over time that should be large has no smooth form"]
    return []
