"""What the hybrid method hands back, and how it says so."""

from dataclasses import replace
from typing import Any

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Status
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.rewrites.normalisation import Units
from ocdsl.compiler.rewrites.widening import ADDED
from ocdsl.results.verification.audit import audit

from .mads.knots import Knots
from .plateaus.walk import PlateauWalk


def answer(
    problem: Problem,
    units: Units,
    walk: PlateauWalk,
    knots: Knots,
    stopped: str | None,
    stats: dict[str, Any],
) -> Candidate:
    best = walk.best
    assert best is not None
    where = "the best plateau found" if best.plateau else "the best start found"
    notes = [f"{'In' if best.plateau else 'From'} {where}, {best.solved.outcome.message}"]
    if stopped:
        notes.insert(0, f"The search was stopped by {stopped}")
    if not walk.confirmed:
        notes.append("The referee's replay may land on another plateau; more steps would help")
    elif walk.unconfirmed < best.cost:
        notes.append(
            f"The discrete problem also has a path of cost {problem.sign * units.cost(walk.unconfirmed):.8g},"
            " but its replay does not stay on its plateau; more steps may reach it"
        )
    times = knots.times(best.trajectory)
    status = Status.optimal if best.converged and not stopped else Status.feasible
    stats = stats | {"knots": [units.time * time for time in times], "plateaus_tried": len(walk.rough)}
    candidate = Candidate(
        status, ". ".join(notes) + ".", best.trajectory, best.cost, "hybrid", stats=stats, knots=times
    )
    if (duals := best.solved.outcome.duals) is None:
        return candidate
    return replace(
        candidate,
        costate=lambda: duals().costate,
        hamiltonian=lambda: duals().hamiltonian,
        sensitivity=lambda: duals().sensitivity[: problem.parameters.size],
        multipliers=lambda: {
            name: v for name, v in duals().multipliers.items() if not name.startswith(ADDED)
        },
    )


def failure(
    problem: Problem, p: Array, walk: PlateauWalk, stopped: str | None, proven: bool, stats: dict[str, Any]
) -> Candidate:
    def ended(status: Status, message: str) -> Candidate:
        return Candidate(status, message, method="hybrid", stats=stats)

    if walk.unbounded:
        return ended(Status.unbounded, "The cost seems to have no bound: it falls as far as it is followed.")
    if stopped or not walk.rough:
        return ended(Status.failed, f"Stopped by {stopped} before the constraints were met.")
    tol = walk.plateaus.settings.feasibility_tol
    audits = [audit(problem, solution.trajectory, p, tol) for solution in walk.rough.values()]
    nearest = min(audits, key=lambda found: found.violation)
    if nearest.ok:
        return ended(
            Status.failed, "IPOPT converged on none of the plateaus tried, or the cost has no value there."
        )
    if proven:
        return ended(Status.infeasible, f"No plateau within reach is feasible. At best, {nearest.finding}.")
    advice = "One may still exist: raise budget, or give a guess."
    return ended(
        Status.failed,
        f"No feasible point was found on any plateau tried. At best, {nearest.finding}. {advice}",
    )
