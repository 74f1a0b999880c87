"""What the compiler found in a model, and which backends take it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ocdsl import registry
from ocdsl.compiler.analysis.convex import nonconvexities
from ocdsl.compiler.analysis.structure import is_polynomial, quote, structure
from ocdsl.compiler.build import compiled
from ocdsl.compiler.problem import Layout, Problem
from ocdsl.errors import UnsupportedError
from ocdsl.monitor import Monitor

from .solve import survey

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel


class Explanation(str):
    """The text of `Model.explain`, with its facts as attributes."""

    structure: dict[str, str]
    accepted: list[str]
    """The backends that take the model, best fit first."""
    refusals: dict[str, list[str]]

    def __repr__(self) -> str:
        return str(self)


def explain(model: DeclaredModel) -> Explanation:
    problem = compiled(model)
    facts = _facts(problem)
    jobs, refusals = survey(problem, {}, Monitor())
    for name in registry.names():
        try:
            registry.get(name)
        except UnsupportedError as error:
            refusals[name] = list(error.reasons)
    verdicts = {job.backend.name: "yes" for job in jobs}
    if jobs:
        verdicts[jobs[0].backend.name] += f" (auto's choice: {jobs[0].backend.fit(problem).reason})"
    verdicts |= {name: f"no: {'; '.join(reasons)}" for name, reasons in refusals.items()}
    width = max(map(len, [*facts, *verdicts]))
    lines = [problem.name, *(f"  {key:<{width}}  {value}" for key, value in facts.items()), "Backends"]
    lines += [f"  {name:<{width}}  {verdict}" for name, verdict in verdicts.items()]
    explanation = Explanation("\n".join(lines))
    explanation.structure, explanation.refusals = facts, refusals
    explanation.accepted = [job.backend.name for job in jobs]
    return explanation


def _listed(layout: Layout) -> str:
    names = [block.name + (f"[{block.size}]" if block.shape else "") for block in layout]
    return f"{layout.size}: {', '.join(names[:12])}{', ...' * (len(names) > 12)}" if names else "none"


def _time(problem: Problem) -> str:
    if problem.infinite:
        span = f"infinite horizon, discount {problem.discount_rate(problem.defaults):g}"
    elif problem.stages:
        span = f"{problem.stages} stages"
    elif problem.free_time:
        span = "free final time"
    else:
        span = f"horizon {quote(problem.phases[-1].start + problem.phases[-1].duration)}"
    phases = f", {len(problem.phases)} phases" * (len(problem.phases) > 1)
    return f"{'discrete' if problem.discrete else 'continuous'}, {span}{phases}"


def _facts(problem: Problem) -> dict[str, str]:
    found = structure(problem)
    dynamics = (
        "linear" if found.linear_dynamics else "nonlinear" + ", affine in the controls" * found.control_affine
    )
    dynamics += f", {problem.nz} algebraic variables" * bool(problem.nz)
    terms = ["Mayer"] * (found.additive is None or not found.additive.mayer.is_constant())
    terms += ["sum" if problem.discrete else "Lagrange"] * bool(problem.nq) + ["max over time"] * bool(
        problem.ns
    )
    quadratic = all(is_polynomial(p.integrands, 2, problem.x, problem.u) for p in problem.phases)
    jumps = {
        "dynamics": found.dynamics_jumps,
        "running terms": found.running_jumps,
        "instants": found.boundary_jumps,
    }
    rough = [f"jumps in the {place} ({quote(nodes[0])})" for place, nodes in jumps.items() if nodes]
    rough += [f"kinks ({quote(node)})" for node in found.kinks[:1]] + ["a maximum over time"] * bool(
        problem.ns
    )
    sets = ["a finite set"] * found.finite_controls + ["a ball"] * bool(found.balls)
    path = sum(len(phase.path) for phase in problem.phases)
    return {
        "time": _time(problem) + ("; autonomous" if found.autonomous else "; time-varying data"),
        "states": _listed(problem.states),
        "controls": _listed(problem.controls) + (f", in {' and '.join(sets)}" if sets else ""),
        "unknowns": _listed(problem.statics),
        "parameters": _listed(problem.parameters),
        "dynamics": dynamics,
        "cost": f"{'minimise' if problem.sign > 0 else 'maximise'}; {', '.join(terms) or 'constant'}"
        + "; quadratic integrands" * (quadratic and bool(problem.nq)),
        "constraints": f"{path} along the path and {len(problem.constraints)} at instants, besides bounds",
        "convex": f"not shown: {doubts[0]}" if (doubts := nonconvexities(problem)) else "yes, and linear",
        "smoothness": "; ".join(rough) or "smooth",
    }
