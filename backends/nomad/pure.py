"""The hybrid method as published: MADS over the knots, from the uncontrolled path, and IPOPT on the segments.

No NLP sees a plateau's edges, so the answer comes as near to an edge as MADS does.
"""

import numpy as np

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.initialization.scaling import estimate_scales
from ocdsl.results.verification.audit import audit
from ocdsl.results.verification.referee import referee

from .first_path import uncontrolled
from .mads.blackbox import Blackbox, Evaluation
from .mads.knots import knots_at, place_knots
from .mads.reach import covering, sampled_box
from .mads.search import ALGORITHM, KnotSearch
from .options import NomadOptions
from .rollout import choose_grids

_PRECISION = 2e-3  # of the first frame; a segment's own solves do not place a knot more finely
_EVALUATIONS_A_VARIABLE = 300  # about five runs of MADS
_IDLE_RUNS = 3  # in a row that find no better plateau end a search whose budget is ours
_SEARCH_SHARE = 0.9  # of a time limit; the rest is for solving the best segments precisely
_MOST_REPLAYS = 8  # of the best paths, for one that the referee's replay leaves on its plateau


def solve(problem: Problem, request: Request[NomadOptions]) -> Candidate:
    p, monitor, options = request.p, request.monitor, request.options
    tol = request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
    grid = choose_grids(problem, request)[1]
    start = uncontrolled(problem, request, grid)
    knots = place_knots(
        problem, p, knots_at(problem, options.knots, grid.mesh, start.w, p), not grid.collocated
    )
    history: list[tuple[int, float]] = []

    def report() -> None:
        best = blackbox.best
        if best.violation == 0 and (not history or best.cost < history[-1][1]):
            history.append((search.evaluations, best.cost))
        monitor.update(search.evaluations, search.budget, history[-1][1] if history else None)

    search = KnotSearch(monitor.share(_SEARCH_SHARE), np.random.default_rng(request.seed), report)
    search.budget = options.budget or _EVALUATIONS_A_VARIABLE * max(1, len(knots.pins))
    with monitor.tracing(ALGORITHM) as part:
        scales = covering(estimate_scales(problem, start, p), [start])
        box = sampled_box(knots, grid, p, start, scales, search.monitor, search.random)
        blackbox = Blackbox(knots, grid, p, box.units, tol, options.workers)
        search.blackbox, search.region = blackbox, box.region
        try:
            blackbox.add(start, audited=True)
            search.evaluate(blackbox.best.point[None])
            _restart(search, options.budget is None)
        finally:
            search.close()
        stopped = monitor.why if search.monitor.stop else None if search.converged else "the budget"
        blackbox.evaluate(blackbox.best.point[None], monitor, precise=True)
        found = _answer(problem, request, blackbox)
        part.iterations, part.cost = search.evaluations, found.cost if found else np.nan
    stats, times = search.stats(history), knots.times(blackbox.best.trajectory)
    stats["knots"] = [request.units.time * time for time in times]
    why = f"was stopped by {stopped}" if stopped else "converged"
    ending = f"MADS {why} after {search.evaluations} evaluations"
    if found is None:
        path = blackbox.best.trajectory
        nearest = audit(problem, path, p, tol)
        finding = "the cost has no value" if nearest.ok else nearest.finding
        message = f"{ending}, with no feasible path. At best, {finding}."
        return Candidate(Status.failed, message, path, method="hybrid", stats=stats)
    # With no NLP over the knots, nothing shows that the path is a local optimum.
    return Candidate(
        Status.feasible, f"{ending}.", found.trajectory, found.cost, "hybrid", stats=stats, knots=times
    )


def _restart(search: KnotSearch, may_end: bool) -> None:
    """Run MADS from the best point, and then from new ones. On a plateau its frame shrinks for nothing."""
    blackbox, idle = search.blackbox, 0
    search.converged = not len(blackbox.knots.pins)
    while len(blackbox.knots.pins) and not search.spent and not (may_end and idle == _IDLE_RUNS):
        before = blackbox.best
        search.round(_PRECISION, lambda: False, None if idle else before)
        after = blackbox.best
        better = after.plateau != before.plateau or after.violation < 0.5 * before.violation
        idle = 0 if better else idle + 1


def _answer(problem: Problem, request: Request[NomadOptions], blackbox: Blackbox) -> Evaluation | None:
    """The best path that meets the constraints; if possible, one with which the referee agrees."""
    p, tol, feasible = request.p, blackbox.feasibility_tol, list[Evaluation]()
    for found in sorted(blackbox.known, key=lambda one: one.rank):
        if found.violation == 0 and audit(problem, found.trajectory, p, tol).ok:
            if referee(problem, found.trajectory, p, tol).ok:
                return found
            feasible.append(found)
            if len(feasible) == _MOST_REPLAYS or request.monitor.stop:
                break
    return feasible[0] if feasible else None
