"""One solve: the model is reformulated for a grid, solved there, and its closed loop is polished."""

from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Request, Status
from ocdsl.backends.hjb.feedback.law import GridFeedback
from ocdsl.backends.hjb.feedback.polish import conclude
from ocdsl.backends.hjb.reformulation.law import MappedFeedback
from ocdsl.backends.hjb.reformulation.markov import markovian
from ocdsl.backends.hjb.reformulation.record import Reformulation
from ocdsl.backends.hjb.reformulation.rewrite import grid_request, with_axes, with_domain
from ocdsl.backends.hjb.setup.form import form_of
from ocdsl.backends.hjb.setup.pilot import SOLVED, LocalSolver, Pilot
from ocdsl.backends.hjb.setup.scope import outline
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.grids.grid import stated_domain
from ocdsl.results.verification.audit import audit

from .feedback.outcome import Outcome
from .options import HjbOptions
from .tries import solve_on_grids

_GRID_SHARE = 0.8  # of the time that is left, if a polish follows


def solve(model: Problem, request: Request[HjbOptions]) -> Candidate:
    local = LocalSolver(model, request)
    found = markovian(model, request.p, local.reference) if outline(model).changes else outline(model)
    found = with_axes(with_domain(found, request, local.reference), request)
    outcome = _on_the_grid(found, request, local)
    result = conclude(outcome, local)
    path, in_the_way = result.trajectory, outcome.touched[:, : model.nx] & _given_sides(model, request)
    if path and result.status in SOLVED and in_the_way.any() and np.equal(*model.initial.at(request.p)).any():
        lower, upper, _ = stated_domain(model, request.options, request.p)
        x = np.concatenate([arc.x for arc in path.arcs])
        if np.any(in_the_way & [x.min(axis=0) < lower, x.max(axis=0) > upper]):
            return outcome.doubted()  # the law that was asked for is of no use on the optimal path
    if request.steps and form_of(found.problem).stops and path and path is outcome.candidate.trajectory:
        # Stopping takes as many steps as it needs, so the user's are laid on the horizon that it found.
        found = markovian(model, request.p, lambda: path, hold_horizon=True)
        found = replace(
            found, changes=tuple(replace(c, note="equal steps", exact=True) for c in found.changes)
        )
        request = replace(request, options=replace(request.options, dt=None))
        result = _on_the_grid(with_domain(found, request, lambda: path), request, local).doubted()
    return result


def _given_sides(model: Problem, request: Request[HjbOptions]) -> Array:
    """A mask, lower sides and then upper, of those that the option `domain` sets."""
    given, bounds = (
        np.array(stated_domain(model, o, request.p)[:2]) for o in (request.options, HjbOptions())
    )
    return np.not_equal(given, bounds)


def _on_the_grid(found: Reformulation, request: Request[HjbOptions], local: LocalSolver) -> Outcome:
    """The best outcome on a grid, in the model's own variables."""
    p, inner = request.p, grid_request(found, request)

    def pilot() -> Pilot | None:
        solved = None if found.logarithmic else local.pilot
        if solved is None or solved.status not in SOLVED or solved.trajectory is None or solved.cost is None:
            return None
        return found.project(solved.trajectory, solved.cost, p)

    inner = replace(inner, monitor=request.monitor.share(_GRID_SHARE if local.polishes else 1.0))
    note = "; ".join(change.note for change in found.changes)
    outcome = solve_on_grids(found.problem, inner, pilot, note, found.logarithmic, local.polishes)
    candidate, law = outcome.candidate, outcome.candidate.feedback
    if not isinstance(law, GridFeedback):
        return outcome
    feedback = MappedFeedback.of(law, found, candidate.trajectory, p)
    stats = {**candidate.stats, "domain": request.units.x.to_user(np.array(feedback.domain)).T}
    candidate, doubts = replace(candidate, feedback=feedback, stats=stats), outcome.doubts
    if candidate.trajectory is not None and found.problem is not found.model:
        path = found.restore(candidate.trajectory, p)
        checked = audit(found.model, path, p, candidate.feasibility_tol or 0.0)
        candidate = replace(candidate, trajectory=path, cost=checked.cost)
        if candidate.status in SOLVED and not checked.ok:
            candidate = replace(
                candidate, status=Status.failed, message=f"On the closed loop, {checked.finding}."
            )
    doubts += tuple(f"the grid solved the model with {c.note}" for c in found.changes if not c.exact)
    return replace(outcome, candidate=candidate, doubts=doubts, exhaustive=outcome.exhaustive and found.exact)
