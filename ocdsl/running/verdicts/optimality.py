"""The test of optimality. It takes the cheapest evidence that settles the matter:

1. the gap between the audited cost and a proven bound;
2. for an NLP's answer, the KKT residual in units of cost, if the last step met no negative curvature;
3. a search for a better path nearby, by an NLP solve from beside the answer and by simulation.

Only a path that passes the audit, and on a mesh of our choice the referee too, counts against an answer.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Status
from ocdsl.compiler.analysis.structure import structure
from ocdsl.monitor import Monitor
from ocdsl.nlp.driver import Memory
from ocdsl.nlp.optimality.kkt import first_order_gain

from .neighbours import Neighbours
from .trial import Answer, Trial

WRONG = 8e-3
"""The relative error at which an answer is not optimal. It is under 1%, since it is only an estimate."""
NEGLIGIBLE = 5e-5
"""The relative error that needs no closer look."""
NUDGE = 0.01
"""The part of its range by which each variable is moved, so that the search leaves a saddle."""
SEARCH_SECONDS = 10.0
"""The search may take this long, or as long as the solve did."""
_ZERO = 1e-6  # a cost below this part of its own variation counts as zero
_REPLAY_ZERO = 1e-2  # the same for a replay's cost, which carries the mesh's error


@dataclass(frozen=True, eq=False)
class Finding:
    """How far an answer's cost is from a better one nearby."""

    improvement: float | None = None
    error: float = 0.0
    """The worst relative error that was found, of any kind."""
    why: str = ""
    better: Answer | None = None
    """A sound answer without that error."""


def examine(trial: Trial, answer: Answer) -> Finding:
    """Test a successful answer."""
    problem, path = trial.job.problem, answer.claim.trajectory
    if path is None or problem.infinite:
        return Finding()
    cost = answer.objective
    # A constant in the cost must not hide an error, and nor may a constant that happens to cancel it.
    size = min(abs(cost), abs(cost - trial.view.units.cost_origin))
    replay = (
        problem.sign * answer.replay.cost - cost if trial.needs_replay(answer) and answer.replay.ok else 0.0
    )
    missed = not (answer.solution._audit and answer.solution._audit.strict)
    estimate = _estimate(trial, answer)
    if estimate is not None and estimate <= NEGLIGIBLE * size and abs(replay) <= WRONG * size and not missed:
        return Finding(estimate)
    near = Neighbours(trial, path)

    def relative(amount: float, zero: float = _ZERO) -> float:
        return amount / max(min(size, abs(size - amount)), zero * near.variation, 1e-300)

    off_mesh = relative(abs(replay), _REPLAY_ZERO)
    if estimate is not None and relative(estimate) <= NEGLIGIBLE and off_mesh <= WRONG and not missed:
        return Finding(estimate)
    if trial.monitor.stop:
        return Finding(estimate, math.inf, f"{trial.monitor.why} left no time to test it")

    monitor = trial.monitor.share(most=max(SEARCH_SECONDS, trial.monitor.solving_seconds))
    better = _search(trial, answer, near, monitor)
    if better is not None and better.status is Status.unbounded:
        return Finding(math.inf, math.inf, "the cost falls without bound nearby", better)
    gain = 0.0 if better is None else cost - better.objective
    # Where an NLP could have run, probes alone are no test: few of them meet an equality.
    probes_tell = not (near.smooth or problem.nz or problem.delays or monitor.stop)
    improvement = max(gain, 0.0) if better is not None or probes_tell else estimate
    errors = [(off_mesh, f"its control really costs {answer.replay.cost:.8g}")] if off_mesh > WRONG else []
    if better is not None and gain > 0:
        errors.append((relative(gain), f"a path nearby costs {better.solution.cost:.8g}"))
    elif better is not None and missed:
        errors.append((relative(-gain), f"with the constraints met it costs {better.solution.cost:.8g}"))
    return Finding(improvement, *max(errors, default=(0.0, "")), better)


def _search(trial: Trial, answer: Answer, near: Neighbours, monitor: Monitor) -> Answer | None:
    """The best sound answer near a path, or one that shows the cost to have no bound."""
    facts, sign = structure(trial.job.problem), trial.job.problem.sign
    # A mesh's error may carry a replay over a jump, so a margin that keeps it on its plateau is no waste.
    guarded = bool(facts.boundary_jumps or facts.running_jumps) and not trial.job.problem.discrete

    def counts(each: Answer) -> bool:
        return trial.accepts(each) and not (guarded and sign * (each.replay.cost - answer.replay.cost) > 0)

    found = [near.refined(monitor, NUDGE)]
    lowest = found[0].objective if found[0] and counts(found[0]) else math.inf
    probed = near.probed(monitor.share())
    if probed.success and probed.objective + NEGLIGIBLE * abs(probed.objective) < lowest:
        found.append(near.refined(monitor.share(), start=probed.claim.trajectory))
        if trial.job.request.steps is None or not near.path.collocated:  # else it is of another scheme
            found.append(probed)
    unbounded = next((each for each in found if each and each.status is Status.unbounded), None)
    sound = (each for each in found if each and counts(each))
    return unbounded or min(sound, key=lambda each: each.objective, default=None)


def _estimate(trial: Trial, answer: Answer) -> float | None:
    """A limit on the improvement that needs no search, if there is one."""
    candidate = answer.claim
    if not trial.bundled:
        return None
    if candidate.bound is not None:
        return abs(answer.objective - candidate.bound)  # a cost below the bound is as wrong as one above
    memory = candidate.warm_start
    if not isinstance(memory, Memory):
        return None
    outcome = memory.solved.outcome
    same = abs(answer.view.units.cost(memory.solved.cost) - answer.objective)
    # With no step taken, IPOPT has not looked at the curvature.
    if outcome.saddle or not outcome.iterations or same > DEFAULT_FEASIBILITY_TOL * abs(answer.objective):
        return None
    gain = first_order_gain(memory.solved, trial.job.request.p)
    return None if gain is None else gain * answer.view.units.cost_size
