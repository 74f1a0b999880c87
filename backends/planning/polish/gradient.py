"""IPOPT from the best plan. A search by rollouts finds the basin, but meets an equality or an active
constraint only roughly, and its few even steps cannot follow a fast transient."""

from dataclasses import replace
from typing import Any

import numpy as np

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem
from ocdsl.monitor import Monitor
from ocdsl.nlp import driver
from ocdsl.nlp.multistart.strategies import polyhedral
from ocdsl.nlp.outcome import Settings
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.results.verification.audit import audit
from ocdsl.results.verification.referee import referee

MOST_STATES = 32
"""A rollout costs in proportion to the states, and an NLP's factorisation up to their cube."""
UNRESOLVED = 0.02
"""If IPOPT changes the cost by more than this part, the plan was too rough to tell one basin from another."""
_SAME = 1e-5  # of the cost; two refined meshes differ by this much at one optimum


def applies(problem: Problem, request: Request[Any]) -> bool:
    """Whether derivatives say something about the model, and an NLP is affordable."""
    facts = structure(problem)
    if problem.nx > MOST_STATES or facts.finite_controls or facts.dynamics_jumps:
        return False
    return problem.features.keys() <= driver.FEATURES and not driver.refusals(problem, request, None)


def polish(problem: Problem, request: Request[Any], plan: Candidate, in_box: bool) -> Candidate:
    """The better of the plan and of what IPOPT makes of it. `in_box`: no side of ours held it back."""
    scheme = request.scheme
    if request.steps:  # the user's discrete problem is the one that the tree searched
        scheme = plan.trajectory.scheme if plan.trajectory else scheme or "rk4"
    request = replace(request, method=None, scheme=scheme, tol=None)
    results = _local_solves(problem, request, plan)
    verdicts = {found.status: found.message for found in results.values()}
    if not in_box and (why := verdicts.get(Status.unbounded)):
        return replace(plan, status=Status.unbounded, message=why, trajectory=None, cost=None)
    refuted = list(verdicts) == [Status.infeasible] and polyhedral(problem)
    if refuted and plan.status is Status.feasible and not request.steps:
        why = f"The plan is feasible only at its nodes. On a finer mesh: {verdicts[Status.infeasible]}"
        return replace(plan, status=Status.failed, message=why)
    best, rank, origin = plan, _rank(problem, request, plan), ""
    for start, found in results.items():  # IPOPT wins a tie with the plan; a second start must do better
        if found.status in (Status.optimal, Status.feasible):
            flaws, cost = _rank(problem, request, found)
            if (flaws, cost + (-1 if best is plan else 1) * _SAME * abs(cost)) < rank:
                best, rank, origin = found, (flaws, cost), start
    return plan if best is plan else _in_place_of(plan, best, origin, request.monitor)


def _local_solves(problem: Problem, request: Request[Any], plan: Candidate) -> dict[str, Candidate]:
    """By their starts: the plan, and the model's own guess unless IPOPT bears the plan out."""
    starts = [("the model's own guess", request.guess)]
    if plan.trajectory is not None:
        place = 0 if plan.status is Status.feasible else 1
        starts.insert(place, ("the best plan", Guess(problem, trajectory=plan.trajectory)))
    results: dict[str, Candidate] = {}
    for origin, guess in starts:
        if request.monitor.stop or any(_alike(plan, found) for found in results.values()):
            break
        monitor = request.monitor.share(1 / (len(starts) - len(results)))
        with monitor.tracing("IPOPT polish", f"from {origin}") as part:
            found = driver.solve(problem, replace(request, guess=guess, monitor=monitor), Settings())
            part.iterations = found.stats["iterations"]
            part.cost = np.nan if found.cost is None else found.cost
        results[origin] = found
    return results


def _in_place_of(plan: Candidate, polished: Candidate, origin: str, monitor: Monitor) -> Candidate:
    """IPOPT's answer with the search's counts. It is local, so this backend does not call it optimal."""
    stats = {name: value for name, value in plan.stats.items() if name != "least_violation"}
    history, cost = stats["history_nodes"], polished.cost or 0.0
    # A plan may have undercut the answer by its looser tolerance, or by the error of its mesh.
    end = stats["nodes"] + stats["refining_rollouts"] // 2 + 1
    stats["history_nodes"] = np.vstack([history[history[:, 1] > cost], [end, cost]])
    monitor.history[:] = [entry for entry in monitor.history if entry[1] >= cost]
    first = plan.message if plan.status is Status.feasible else "The rollouts gave no feasible plan."
    message = f"{first} IPOPT then started from {origin}. {polished.message}"
    return replace(polished, status=Status.feasible, message=message, method=plan.method, stats=stats)


def _alike(plan: Candidate, polished: Candidate) -> bool:
    if plan.status is not Status.feasible or plan.cost is None or polished.cost is None:
        return False
    return abs(plan.cost - polished.cost) <= UNRESOLVED * max(abs(plan.cost), abs(polished.cost))


def _rank(problem: Problem, request: Request[Any], found: Candidate) -> tuple[int, float]:
    """First how many of the core's checks a candidate fails, and then its cost."""
    tol = request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
    if found.trajectory is None or not (audited := audit(problem, found.trajectory, request.p, tol)).ok:
        return 2, np.inf
    if request.steps:
        return 0, audited.cost
    check = referee(problem, found.trajectory, request.p, tol, audited)
    return (0, problem.sign * check.cost) if check.ok else (1, audited.cost)
