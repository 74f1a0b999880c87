"""The nomad backend: what it takes, and which method runs."""

import importlib.util
from dataclasses import replace

import numpy as np

from ocdsl.backend import Backend, Candidate, Fit, Request
from ocdsl.compiler.analysis.structure import quote, structure
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import depends
from ocdsl.nlp.driver import refusals as nlp_refusals
from ocdsl.numerics.discretization.schemes import COLLOCATION_SCHEMES, STEP_SCHEMES

from . import direct, hybrid, pure
from .derived import parameter_values
from .first_path import smooth_part
from .jumps import jumps
from .mads.knots import place_knots
from .options import NomadOptions

MOST_VARIABLES = 50  # the size that NOMAD is made for
MOST_SMOOTH_STATES = 200  # beyond this, a hundred NLPs take many minutes


class NomadBackend(Backend[NomadOptions]):
    """Costs and constraints that jump at a few instants: MADS over the states there, and IPOPT between."""

    name = "nomad"
    methods = ("hybrid", "direct")
    schemes = STEP_SCHEMES + COLLOCATION_SCHEMES
    options = NomadOptions
    searches_globally = True
    features = frozenset({"start"})
    dimensional = ("knots",)

    def refusals(self, problem: Problem, request: Request[NomadOptions]) -> list[str]:
        if importlib.util.find_spec("PyNomad") is None:
            return [
                "NOMAD is not installed. Its package, PyNomadBBO, has no wheel for some platforms, such as "
                "Linux on ARM; elsewhere, pip install PyNomadBBO. The planning backend takes jumps too"
            ]
        if problem.infinite:
            return ["the horizon is infinite; give a finite one, or use the hjb backend"]
        return (_direct_refusals if request.method == "direct" else _hybrid_refusals)(problem, request)

    def fit(self, problem: Problem) -> Fit:
        if found := structure(problem).boundary_jumps:
            return Fit(85, f"the cost or a constraint jumps at an instant, in {quote(found[-1])}")
        return Fit(20, "nothing jumps, so it can only try an NLP from several starts")

    def solve(self, problem: Problem, request: Request[NomadOptions]) -> Candidate:
        method = direct if request.method == "direct" else pure if request.pure else hybrid
        return method.solve(problem, request)


def _hybrid_refusals(problem: Problem, request: Request[NomadOptions]) -> list[str]:
    found, instead = structure(problem), "method='direct' takes that, on a few steps"
    if found.running_jumps:
        return [
            f"{quote(found.running_jumps[0])} jumps inside an integral, a maximum over time or a path "
            f"constraint, and hybrid takes jumps at instants only; {instead}"
        ]
    if found.finite_controls:
        labels = zip(problem.controls.labels, problem.control_values, strict=True)
        name = next(label for label, values in labels if values is not None)
        return [f"the control {name} has a finite set of values, which IPOPT cannot keep to; {instead}"]
    if not found.boundary_jumps:
        reasons = nlp_refusals(problem, request, None)
        if problem.nx > MOST_SMOOTH_STATES:
            reasons.append(
                f"nothing jumps, and a search would solve an NLP in {problem.nx} states a hundred times; it "
                f"takes smooth models of up to {MOST_SMOOTH_STATES} states, and casadi takes larger ones"
            )
    elif depends(jumps(problem).column("argument"), problem.s):
        return [f"a jump reads a maximum over time, which belongs to no instant; {instead}"]
    else:
        frozen = smooth_part(problem)
        reasons = nlp_refusals(
            frozen, replace(request, p=parameter_values(frozen, request.p, plateau=1)), None
        )
    count = len(place_knots(problem, request.p, (), may_cut=False).pins) if found.boundary_jumps else 0
    count += len(np.unique(request.options.knots)) * problem.nx
    if count > MOST_VARIABLES:
        reasons.append(
            f"the jumps and knots involve {count} values, and NOMAD can search {MOST_VARIABLES} at most"
        )
    return reasons


def _direct_refusals(problem: Problem, request: Request[NomadOptions]) -> list[str]:
    reasons = []
    if request.scheme in COLLOCATION_SCHEMES:
        reasons.append(
            f"direct steps the model forward, so it needs a scheme such as 'rk4', not {request.scheme!r}"
        )
    if problem.nz:
        reasons.append("direct cannot solve the equations of a DAE; use method='hybrid'")
    if request.options.knots:
        reasons.append("direct has no knots; leave them out, or use method='hybrid'")
    if (count := direct.count_unknowns(problem, request.steps)) > direct.MOST_UNKNOWNS:
        reasons.append(
            f"direct would search {count} values, and takes {direct.MOST_UNKNOWNS}; use fewer steps"
        )
    return reasons
