"""What a set of tables is worth: the closed loop from the start decides the status."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.backends.hjb.bellman.workspace import CLOSED_FORM, MINIMIZERS
from ocdsl.backends.hjb.options import HjbOptions
from ocdsl.backends.hjb.setup.discretization import GridSetup
from ocdsl.backends.hjb.setup.form import Kind, stage_rows
from ocdsl.backends.hjb.setup.lowering import END_COST
from ocdsl.backends.hjb.setup.penalties import MULTIPLIERS
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.rewrites.normalisation import Units
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.results.verification.audit import audit
from ocdsl.running.verdicts.trial import PURE_TOLERANCE
from ocdsl.trace import Part

from .closed_loop import (
    Path,
    best_start,
    follow_discounted,
    follow_finite,
    follow_in_equal_steps,
    follow_to_target,
)
from .law import GridFeedback, read_nodes

AGREEMENT = 0.01
"""The error, as a part of the cost, up to which a closed loop counts as optimal."""
PLAUSIBLE = 0.25
"""With a larger one, nothing says that the grid has told the basins apart."""
_DELAYS = np.concatenate([np.arange(0, 0.1, 0.005), np.arange(0.1, 1, 0.03)])
"""Fractions by which equal steps may arrive later; most need only a little."""


@dataclass(frozen=True, eq=False)
class Attempt:
    """The tables of one try."""

    setup: GridSetup
    feedback: GridFeedback
    method: str
    part: Part
    """Its entry in the trace."""
    distance: float
    shortfall: str | None
    """Why they are not the converged tables of the grid that was asked for."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A candidate, what speaks against it, and what another try could change."""

    candidate: Candidate
    """Optimal if its closed loop is feasible; see `doubted`."""
    touched: Array
    """A mask, lower sides and then upper, of where the domain was in the closed loop's way."""
    doubts: tuple[str, ...] = ()
    unseen: str = ""
    """A doubt that no polish removes, about what lies outside the domain."""
    value: float = math.nan
    weights: Array | float = 0.0
    """The penalty for a unit of each final residual."""
    size: float = 1.0
    """What differences in the cost are measured against."""
    error: float = 0.0
    """The gap between the value, the cost and the merit, as a part of `size`."""
    paid: float = math.inf
    """As `Path.paid`."""
    violated: bool = False
    """Whether stiffer penalties might help."""
    cut_short: bool = False
    """Whether a longer horizon might."""
    lost_way: bool = False
    """Whether a wider domain might, on any side."""
    exhaustive: bool = False
    """Whether the tables cover every sequence of controls, and none keeps the constraints."""
    offset: Array | float = 0.0
    """The residuals of the final equalities, and the largest of them in cells."""
    offset_cells: float = 0.0

    @property
    def merit(self) -> float:
        """The closed loop's cost, plus what it may have gained by missing a final equality."""
        if self.candidate.status is not Status.optimal or self.candidate.cost is None:
            return math.inf
        return (
            self.candidate.cost
            + float(np.linalg.norm(self.weights * np.maximum(self.offset, 0))) / MULTIPLIERS
        )

    def rank(self, weights: Array | float) -> tuple[float, ...]:
        """What the best of several tries is least in, if all are charged these `weights`."""
        if self.candidate.status is not Status.optimal:
            # A miss within a cell can be repaired, so then the cost decides.
            return (
                1 + (self.candidate.trajectory is None),
                max(self.offset_cells, 1),
                self.candidate.cost or 0.0,
            )
        sound = not self.doubts and self.error <= AGREEMENT
        return 0, replace(self, weights=weights).merit - sound * AGREEMENT * self.size

    def doubted(self) -> Candidate:
        """The candidate, as only feasible if there is any reason why it may be far from the optimum."""
        found, doubts = self.candidate, list(self.doubts)
        if self.unseen:
            doubts.append(f"{self.unseen}, which the grid has not weighed: give domain and grid")
        if not self.error <= AGREEMENT:
            amount = f"{self.error:.1%}" if self.error < 1 else "more than its size"
            doubts.append(f"the value and the closed loop leave the cost open by {amount}: refine the grid")
        if found.status is not Status.optimal or not doubts:
            return found
        return replace(
            found, status=Status.feasible, message=f"{found.message[:-1]}, but {', and '.join(doubts)}."
        )


def judge(problem: Problem, request: Request[HjbOptions], attempt: Attempt) -> Outcome:
    setup, feedback, units = attempt.setup, attempt.feedback, request.units
    stats, message = _stats(attempt, units), f"Solved on {describe_nodes(setup)}."
    candidate = Candidate(Status.optimal, message, method=attempt.method, stats=stats, feedback=feedback)
    doubts = (attempt.shortfall,) if attempt.shortfall else ()
    first, last = problem.initial.at(request.p)
    if problem.infinite and not np.any(first == last):
        candidate = replace(candidate, message=f"{message[:-1]}, with no start to follow the law from.")
        return Outcome(candidate, np.zeros((2, problem.nx), dtype=bool), doubts)

    (lower, upper), bounds = feedback.domain, problem.phases[0].state_box.at(request.p)
    bounded = np.array([lower <= bounds[0], upper >= bounds[1]])
    with request.monitor.tracing("closed loop") as part:
        start, value = best_start(feedback, first, last)
        path = _follow(problem, request, attempt, start, bounded)
        part.iterations, part.cost = len(path.controls), path.cost if path.complete else math.nan
    stats["value"], attempt.part.cost = (
        problem.sign * units.cost(value),
        value if value < math.inf else math.nan,
    )
    pushed = np.array([(start <= lower) & (first < lower), (start >= upper) & (last > upper)])
    pushed &= ~setup.grid.periodic[: problem.nx]
    outcome = Outcome(candidate, (_near_sides(setup, path.states) & ~bounded) | pushed, doubts, value=value)
    if setup.form.stops and np.ptp(setup.times) < (1 - 1e-9) * problem.static_box.at(request.p)[1][0]:
        outcome = replace(outcome, cut_short=path.times[-1] > setup.times[-2] or value == math.inf)
    if setup.on_lattice and setup.bellman.controls.finite.all() and setup.steps:
        whole = bounded.all()  # else a way may lead outside the domain
        outcome = replace(outcome, exhaustive=bool(whole and value == math.inf and not doubts))

    end = units.time * path.times[-1]
    if path.lost:
        return _failed(outcome, f"At t = {end:.4g}, the model is not a number under any control.")
    if (i := path.escape) is not None:
        x, low, high = (shown(units, i, row[i]) for row in (path.states[-1], lower, upper))
        where = f"{feedback.labels[i]} = {x:.6g}, outside the domain [{low:.6g}, {high:.6g}]"
        reason = f"The closed loop reaches {where}, at t = {end:.4g}."
        reason += " Widen the domain." if outcome.touched.any() else _refine(setup)
        return _failed(replace(outcome, violated=setup.form.constrained), reason)
    if setup.form.kind == Kind.minimum_time and not path.complete:
        outcome = replace(outcome, lost_way=value == math.inf and not outcome.touched.any())
        return _failed(outcome, f"The closed loop does not arrive.{_refine(setup)}")
    outcome = _audited(problem, request, setup, path, outcome)
    return (
        _assessed(problem, units, setup, path, outcome)
        if outcome.candidate.status is Status.optimal
        else outcome
    )


def shown(units: Units, axis: int, value: float) -> float:
    """A state in the user's units. The hidden ones have none."""
    return float(units.x[axis].to_user(value)) if axis < np.size(units.x.size) else value


def describe_nodes(setup: GridSetup) -> str:
    return f"{' x '.join(map(str, setup.grid.shape))} nodes"


def _refine(setup: GridSetup) -> str:
    return f" A grid finer than {describe_nodes(setup)} may help."


def _failed(outcome: Outcome, reason: str) -> Outcome:
    message = f"{reason[:-1]}: {outcome.doubts[0]}." if outcome.doubts else reason
    return replace(outcome, candidate=replace(outcome.candidate, status=Status.failed, message=message))


def _audited(
    problem: Problem, request: Request[HjbOptions], setup: GridSetup, path: Path, outcome: Outcome
) -> Outcome:
    """The outcome with the path as its trajectory, and failed if the core's audit would fail that."""
    t, stepping = np.array(path.times), setup.lowering.stepping
    u, w = np.array(path.controls).reshape(len(path.controls), problem.nu), t[len(t) - problem.nw :] - t[0]
    if not path.controls:  # the start is the target
        return _failed(outcome, "The start meets the final conditions, so there is no path to follow.")
    scheme = "rk4" if path.plant else stepping.scheme
    trajectory = Trajectory.stepped(t, path.states, u, w, scheme, stepping.quadrature)
    offset, tolerance = _tolerance(problem, request, setup, trajectory)
    candidate = replace(outcome.candidate, trajectory=trajectory, cost=path.cost, feasibility_tol=tolerance)
    cells = float(np.max(offset * setup.penalties.final_scales, initial=0))
    outcome = replace(outcome, candidate=candidate, offset=offset, offset_cells=cells, paid=path.paid)
    if (checked := audit(problem, trajectory, request.p, tolerance)).ok:
        return outcome
    unit = request.units.time
    for shortest, longest in zip(*problem.static_box.at(request.p), strict=True):
        if w[0] > longest:
            reason = f"Reaching the target takes {unit * w[0]:.4g}, which the horizon's bounds do not allow."
            return _failed(outcome, reason)
        if path.soonest < shortest:
            reason = f"The target can be reached in {unit * path.soonest:.4g}, before the horizon may end."
            return _failed(outcome, f"{reason} Give a fixed horizon.")
    reason = f"On the closed loop, {checked.finding}.{_refine(setup)}"
    return _failed(replace(outcome, violated=True), reason)


def _follow(
    problem: Problem, request: Request[HjbOptions], attempt: Attempt, start: Array, bounded: Array
) -> Path:
    setup, path = attempt.setup, Path(attempt.feedback, start, bounded)
    crude = request.options.order == 1 and not (request.scheme or request.steps or request.quadrature)
    if (
        crude and not problem.free_time
    ):  # the paper's Euler steps serve its tables, but would misstate the cost
        path.plant = setup.plant
    if setup.form.kind == Kind.finite:
        return follow_finite(path, path.times[0] + problem.static_box.at(request.p)[0].sum())
    if setup.form.kind == Kind.discounted:
        return follow_discounted(path, problem.discount_rate(request.p), request.monitor)
    path = follow_to_target(path, setup)
    (shortest,), (longest,) = problem.static_box.at(request.p)
    took = path.times[-1]
    if not path.complete or took > longest or (request.steps is None and path.controls and took >= shortest):
        return path
    # The steps or the final time are not ours to choose, so try final times from the soonest on.
    horizons = np.unique(np.clip(took * (1 + _DELAYS), max(shortest, 1e-9 * setup.h), longest))
    steps, best = request.steps or math.ceil(horizons[0] / setup.h), (math.inf, path)
    for horizon in horizons:
        tried = follow_in_equal_steps(Path(attempt.feedback, start, bounded), setup, steps, horizon)
        best = min(tried, best, key=lambda pair: pair[0])
        if tried[1].cost > best[0] or request.monitor.stop:
            break
    best[1].soonest = took
    return best[1]


def _near_sides(setup: GridSetup, x: Array) -> Array:
    """The sides that the states cross, or come up against."""
    grid, count = setup.grid, x.shape[1]
    gaps = np.array([x - grid.lower[:count], grid.upper[:count] - x]) / grid.spacing[:count]
    # A path may start at a side, and a target may lie at one.
    ends = np.minimum(gaps[:, 0], gaps[:, -1]) if setup.form.final_rows.numel() else gaps[:, 0]
    closest = np.clip(ends - 1e-3, -1e-6, 0.5)
    return (gaps.min(axis=1) < closest) & ~grid.periodic[:count]


def _tolerance(
    problem: Problem, request: Request[HjbOptions], setup: GridSetup, trajectory: Trajectory
) -> tuple[Array, float]:
    """The residuals of the final equalities, and the tolerance to state.

    A grid can only approach an equality. If the closed loop is within a cell of each, and keeps every
    other constraint strictly, the tolerance is what it achieved. Otherwise it stays strict, and fails.
    """
    (arc,), form, strict = trajectory.arcs, setup.form, DEFAULT_FEASIBILITY_TOL
    if not setup.equalities.any():
        return np.zeros(len(setup.equalities)), request.feasibility_tol or strict
    rows = stage_rows(
        problem, "residuals", form.state_rows, form.control_rows, form.final_rows, form.row_times
    )
    states, controls, finals, instants = rows(arc.t[:, None], arc.x, arc.u, trajectory.w, request.p)
    offset = np.where(setup.equalities, finals[-1], 0.0)
    # An equality may put the last state on a bound, so that one is left to the audit.
    others = np.concatenate(
        [states[:-1, np.isnan(instants[0])].ravel(), controls[:-1].ravel(), finals[-1, ~setup.equalities]]
    )
    cells = min(1.0, min(setup.grid.shape) / 25)  # a cell of a very coarse grid is no tolerance
    if (
        request.pure and setup.steps
    ):  # nothing will repair it, and a shifted target that can be met comes nearer
        cells = min(cells, 0.1)
    close = np.all(offset * setup.penalties.final_scales <= cells) and not np.any(others > strict)
    close = close and not (request.pure and 1.1 * offset.max() > PURE_TOLERANCE)
    achieved = max(strict, float(f"{1.1 * offset.max():.2g}")) if close else strict
    return offset, request.feasibility_tol or achieved


def _assessed(problem: Problem, units: Units, setup: GridSetup, path: Path, outcome: Outcome) -> Outcome:
    """The outcome on a feasible closed loop, with its error and every other doubt."""
    doubts, penalties, facts = list(outcome.doubts), setup.penalties, structure(problem)
    if outcome.touched.any():
        label = problem.states.labels[outcome.touched.any(axis=0).argmax()]
        doubts.append(f"the closed loop runs along the edge of the domain of {label!r}: widen that")
    if outcome.cut_short:
        doubts.append("the closed loop lasts as long as the grid lets it: give the horizon a longer guess")
    if not path.complete:
        doubts.append("the closed loop ends before its cost has died away")
    if between := setup.lowering.stepping.checks > 1 and path.excess_on_the_way > 0:
        doubts.append("the closed loop breaks a constraint between two nodes")
    if problem.discrete and (facts.running_jumps or facts.dynamics_jumps) and not setup.on_lattice:
        doubts.append("the value may jump between two nodes, where the grid cannot see it")
    weight = penalties.arrival_weight if setup.form.kind == Kind.minimum_time else penalties.final_weight
    outcome = replace(outcome, weights=weight * penalties.final_scales)
    # An optimum may well be zero, so errors are also measured against the costs along the way.
    ends = read_nodes(path.feedback.node, setup.bellman.constants, np.vstack(path.points), path.times[-1])
    ends = ends[np.isfinite(ends[:, END_COST]), END_COST]
    size = max(
        abs(units.cost(path.cost)) / units.cost_size,
        0.01 * (path.paid + np.ptp(ends) if len(ends) else 0),
        1e-15 * setup.value_scale,
    )
    error = (abs(path.cost - outcome.value) + outcome.merit - path.cost) / size
    return replace(outcome, doubts=tuple(doubts), violated=between, size=size, error=error)


def _stats(attempt: Attempt, units: Units) -> dict[str, Any]:
    setup, search = attempt.setup, attempt.setup.bellman.search
    minimizer = MINIMIZERS[search.minimizer]
    if search.minimizer == CLOSED_FORM and not search.sectors:
        minimizer = "search"
    return {
        "iterations": attempt.part.iterations,
        "nodes": setup.grid.size,
        "grid": list(setup.grid.shape),
        "dt": units.time * setup.h,
        "order": search.order,
        "minimizer": minimizer,
        "sectors": search.sectors,
        "distance": attempt.distance,
    }
