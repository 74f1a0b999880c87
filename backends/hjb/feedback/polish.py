"""From the best closed loop to the answer. A local solve polishes it, or else is evidence about it."""

import math
from dataclasses import replace

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Status
from ocdsl.backends.hjb.setup.pilot import SOLVED, LocalSolver
from ocdsl.compiler.analysis.structure import structure
from ocdsl.results.verification.referee import referee

from .outcome import AGREEMENT, PLAUSIBLE, Outcome

_CUT_OFF = 0.1  # by how much a pilot that ends an infinite horizon early may undercut the optimum


def conclude(outcome: Outcome, local: LocalSolver) -> Candidate:
    grid = outcome.candidate
    if grid.trajectory is None and grid.status in SOLVED:  # a law with no start to follow it from
        return outcome.doubted()
    if local.polishes and not local.request.monitor.stop and (polished := _polished(outcome, local)):
        return polished
    if grid.status not in SOLVED:
        pilot = None if outcome.exhaustive else local.pilot
        if outcome.exhaustive or (pilot and pilot.status is Status.infeasible and not local.model.infinite):
            evidence = (
                f"IPOPT finds none either. {pilot.message}" if pilot else "It has tried every sequence."
            )
            message = f"The grid finds no way to meet the constraints. {grid.message} {evidence}"
            return replace(grid, status=Status.infeasible, message=message)
        return grid
    pilot = local.pilot if AGREEMENT < outcome.error <= PLAUSIBLE else local.known_pilot
    if pilot and pilot.status is Status.unbounded and not local.model.infinite:
        return replace(
            outcome, doubts=(*outcome.doubts, "a local solve finds no bound to the cost")
        ).doubted()
    if pilot and pilot.status is Status.optimal and pilot.cost is not None:
        gain = (outcome.merit - pilot.cost) / outcome.size
        if abs(gain) <= AGREEMENT and outcome.error <= PLAUSIBLE:
            return replace(outcome, error=abs(gain)).doubted()
        faithful = not (structure(local.model).finite_controls or local.model.discrete)
        if faithful and gain > (_CUT_OFF if local.model.infinite else AGREEMENT):
            reached = local.model.sign * local.request.units.cost(pilot.cost)
            doubt = f"a local solve reaches {reached:.6g}: refine the grid"
            outcome = replace(outcome, doubts=(*outcome.doubts, doubt))
    return outcome.doubted()


def _polished(outcome: Outcome, local: LocalSolver) -> Candidate | None:
    """The better local optimum, from the closed loop or from the guess; None if the grid's is better."""
    grid, model, request = outcome.candidate, local.model, local.request
    strict = request.feasibility_tol or DEFAULT_FEASIBILITY_TOL

    def cost(found: Candidate | None) -> float:
        """Infinite unless it is an answer. An NLP may step over a thin obstacle, which the grid does not."""
        if found is None or found.status not in SOLVED or found.cost is None or found.trajectory is None:
            return math.inf
        sound = request.steps or referee(model, found.trajectory, request.p, strict).ok
        return found.cost if sound else math.inf

    polish = local.polish(grid.trajectory) if grid.trajectory else None
    best, least = polish, cost(polish)
    # Where the grid is too coarse to tell the basins apart, the guess is as good a start as its closed loop.
    confirmed = abs(least - outcome.value) <= AGREEMENT * outcome.size and not outcome.doubts
    pilot = local.known_pilot if confirmed else local.pilot
    lead = "IPOPT polished the closed loop"
    if pilot and (pilot.cost or 0.0) < least - 1e-4 * min(abs(least), outcome.size) and cost(pilot) < least:
        best, least, lead = (
            pilot,
            pilot.cost or 0.0,
            "The path is the pilot's, as the closed loop led to no better one",
        )
    feasible = grid.status in SOLVED and (grid.feasibility_tol or 0.0) <= strict and cost(grid) < math.inf
    # On another mesh, the closed loop may owe a little to the error of its steps.
    slack = (1e-6 if request.steps else AGREEMENT) * outcome.size
    verdicts = [found for found in (polish, pilot) if found is not None]
    if unbounded := [found for found in verdicts if found.status is Status.unbounded]:
        best, lead = unbounded[0], "No domain holds the answer"
    elif (
        least == math.inf and not feasible and pilot and all(v.status is Status.infeasible for v in verdicts)
    ):
        best, lead = verdicts[0], "The grid finds no way to meet the constraints, and nor does IPOPT"
    elif least == math.inf or (feasible and outcome.merit < least - slack):
        return None
    assert best is not None
    law = grid.message
    if grid.status in SOLVED and grid.cost is not None and least < math.inf:
        law = f"{law[:-1]}, where the closed loop costs {model.sign * request.units.cost(grid.cost):.6g}."
    status, unseen = best.status, ""
    if outcome.unseen and status is Status.optimal:
        status, unseen = (
            Status.feasible,
            f" But {outcome.unseen}, which the grid has not weighed: give domain and grid.",
        )
    stats = {**best.stats, **grid.stats}
    message = f"{law} {lead}. {best.message}{unseen}"
    return replace(
        best, status=status, message=message, method=grid.method, stats=stats, feedback=grid.feedback
    )
