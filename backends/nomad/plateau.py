"""One smooth NLP inside a plateau, the plateaus next to it, and the margin that the referee needs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocdsl.backend import Status
from ocdsl.compiler.monotony import Monotony
from ocdsl.compiler.problem import Array, Box, Constraint, Problem
from ocdsl.compiler.scaling import Scales, rescale
from ocdsl.compiler.symbolic import symbols_used
from ocdsl.compiler.trajectory import Trajectory
from ocdsl.compiler.widening import ADDED
from ocdsl.results.audit import audit
from ocdsl.results.referee import referee

from ..casadi.grid import Grid
from ..casadi.outcome import Settings
from ..casadi.runner import Runner, Solved, Work
from .derived import parameter_values, per_unknown, read, with_boxes, with_parameters
from .jumps import Plateau, View, jumps
from .knots import bounds

MARGIN = 1e-7
"""How far inside its edges a solution stays at least, as a part of the argument's size."""
_OPEN = 1e3  # in the same unit, where an edge is put that the plateau does not have
_MOST_ITERATIONS = 150
_MOST_COMBINATIONS = 2000
_MOST_NEIGHBOURS = 12


@dataclass(frozen=True, eq=False)
class Inside:
    """A solve within one plateau. The cost is the true one, and infinite unless the audit passed."""

    plateau: Plateau
    solved: Solved
    cost: float
    reading: Array
    view: View
    sizes: Array
    """The size of each jump's argument."""
    margins: Array
    """How far it was kept from the lower (row 0) and the upper edges."""

    @property
    def trajectory(self) -> Trajectory:
        return self.solved.trajectory

    @property
    def converged(self) -> bool:
        return bool(self.solved.outcome.status is Status.optimal and np.isfinite(self.cost))

    @property
    def depths(self) -> Array:
        """How far inside each lower and upper edge it lies, as a part of the argument's size."""
        view = self.view
        return np.array([view.arguments - view.lower, view.upper - view.arguments]) / self.sizes

    @property
    def shortfall(self) -> float:
        return float(np.nan_to_num(-self.depths, nan=np.inf).max(initial=0.0))


def _confined(problem: Problem) -> Problem:
    """The problem with its jumps frozen, and each argument held between two parameters."""
    found, count = jumps(problem), len(jumps(problem))
    if not count:
        return problem
    lower, upper, give = ca.SX.sym("lower", count), ca.SX.sym("upper", count), ca.SX.sym("give")
    arguments = found.column("argument")
    edges = Constraint(ca.vertcat(lower - arguments, arguments - upper), False, ADDED + "the plateau")

    def widened(box: Box) -> Box:
        room = give * (box.lower < box.upper)
        return Box(box.lower - room, box.upper + room, box.p)

    problem = replace(problem, objective=found.objective, constraints=(*found.constraints, edges))
    added = {"plateau": found.pieces, "lower": lower, "upper": upper, "give": give}
    return with_parameters(with_boxes(problem, widened), added)


def _gauge(problem: Problem) -> Problem:
    """A problem whose cost is one jump's argument, so that the referee measures that."""
    found = jumps(problem)
    chosen = ca.SX.sym("chosen", len(found))
    objective = ca.dot(chosen, found.column("argument"))
    problem = replace(problem, objective=objective, constraints=(), sign=1.0)
    return with_parameters(problem, {"plateau": found.pieces, "chosen": chosen})


class Plateaus:
    """Solves inside the plateaus of one problem, on any grid."""

    def __init__(self, problem: Problem, p: Array, settings: Settings, scales: Scales, work: Work) -> None:
        self.problem, self.p, self.settings, self.scales, self.work = problem, p, settings, scales, work
        self.jumps = found = jumps(problem)
        self._nlp = problem.cached("nomad plateau", lambda: _confined(problem))
        movable = np.not_equal(*bounds(problem, p))
        self._moves = np.array(
            [(symbols_used(a.argument, found.unknowns) & movable).any() for a in found.each]
        )

    def solve(
        self, plateau: Plateau, start: Trajectory, grid: Grid, *, near: bool, margins: Array | None = None
    ) -> Inside:
        """The cheapest path on a plateau that IPOPT finds from a start, which may lie on another."""
        inside = self._solve(plateau, start, grid, near, margins, 0.0)
        if margins is None and np.isinf(inside.cost) and -1e-6 < -inside.depths.min(initial=1.0) < 1e-5:
            # Only the edge itself can be reached, as when x <= 5 and floor(x) = 5. The tolerance has room.
            give = 0.5 * self.settings.feasibility_tol
            thin = np.minimum(inside.margins, 0.1 * give)
            return self._solve(plateau, inside.trajectory, grid, True, thin, give)
        return inside

    def _solve(
        self, plateau: Plateau, start: Trajectory, grid: Grid, near: bool, margins: Array | None, give: float
    ) -> Inside:
        problem, p = self.problem, self.p
        reading, scales = read(problem, start, p), rescale(problem, start, self.scales)
        scales = Scales(*map(np.maximum, *((a.x, a.u, a.w) for a in (scales, _tenth(self.scales)))))
        view = self.jumps.view(reading, plateau, p)
        typical = np.maximum(per_unknown(problem, scales.x, scales.u, 0.0, scales.w), np.abs(reading))
        sizes = np.fmax(self.jumps.slopes(reading, plateau, p) @ typical, np.abs(view.arguments))
        sizes = np.where(sizes > 0, sizes, 1.0)
        if margins is None:
            margins = np.tile(np.minimum(MARGIN * sizes, 0.01 * (view.upper - view.lower)), (2, 1))
        values = p
        if len(self.jumps):
            lower, upper = self._edges(plateau, view, sizes, margins)
            values = parameter_values(self._nlp, p, plateau=plateau, lower=lower, upper=upper, give=give)
        options = {"expect_infeasible_problem": "no" if near else "yes", "mu_init": 1e-4 if near else 1e-2}
        runner = Runner(self._nlp, values, replace(self.settings, solver_options=options), self.work)
        solved = runner.run(grid, start, scales, near=True, max_iterations=_MOST_ITERATIONS)
        reading, cost = read(problem, solved.trajectory, p), np.inf
        if (
            solved.success
            and (found := audit(problem, solved.trajectory, p, self.settings.feasibility_tol)).ok
        ):
            cost = found.cost if np.isfinite(found.cost) else cost
        return Inside(plateau, solved, cost, reading, self.jumps.view(reading, plateau, p), sizes, margins)

    def _edges(self, plateau: Plateau, view: View, sizes: Array, margins: Array) -> tuple[Array, Array]:
        # The innermost ring around a target has no hole.
        signs = Monotony(self._nlp, parameter_values(self._nlp, self.p, plateau=plateau))
        hollow = [
            not (jump.holds_lower and lower <= 0 and signs.sign(jump.argument) > 0)
            for jump, lower in zip(self.jumps.each, view.lower, strict=True)
        ]
        reach = _OPEN * sizes
        lower = np.where(self._moves & hollow & np.isfinite(view.lower), view.lower + margins[0], -reach)
        return lower, np.where(self._moves & np.isfinite(view.upper), view.upper - margins[1], reach)

    def neighbours(self, inside: Inside) -> list[Plateau]:
        """The plateaus that could be better: across an edge that binds, or cheaper at the same point.

        Two or three jumps change together where no fewer gain, as at the corner of a rectangle.
        """
        here, binding = self._merit(inside, inside.plateau), inside.depths < 1e-3
        moves = [(j, step) for j in np.flatnonzero(self._moves).tolist() for step in (-1, 1)]
        moves = [(j, step) for j, first in moves if (step := self._stride(inside, j, first))]
        found = [((j, step),) for j, step in moves if binding[int(step > 0), j]]
        gains: list[tuple[tuple[int, int], ...]] = []
        combinations = itertools.chain(*(itertools.combinations(moves, count) for count in (1, 2, 3)))
        for change in itertools.islice(combinations, _MOST_COMBINATIONS):
            new = len(dict(change)) == len(change) and not any(set(gain) <= set(change) for gain in gains)
            if new and self._merit(inside, _moved(inside.plateau, change)) < here:
                gains.append(change)
        plateaus = dict.fromkeys(_moved(inside.plateau, change) for change in (*gains, *found))
        return sorted(plateaus, key=lambda plateau: self._merit(inside, plateau))[:_MOST_NEIGHBOURS]

    def _merit(self, inside: Inside, plateau: Plateau) -> tuple[float, float]:
        """Violation and cost at the same point. Only a start that is infeasible itself minds violations."""
        view = self.jumps.view(inside.reading, plateau, self.p)
        missed = float(view.missed.sum()) if np.isinf(inside.cost) else 0.0
        return missed, float(np.nan_to_num(view.objective, nan=np.inf))

    def _stride(self, inside: Inside, jump: int, step: int) -> int:
        """The step to the next piece that has a width, or zero if there is none that way."""
        for stride in (step, 2 * step):
            view = self.jumps.view(inside.reading, _moved(inside.plateau, ((jump, stride),)), self.p)
            if view.lower[jump] < view.upper[jump]:
                return stride
        return 0

    def confirm(self, inside: Inside) -> Inside | None:
        """Widen the margins until the referee's replay lands on the same plateau; None if it will not."""
        for _ in range(5):
            errors = self._replay_errors(inside)
            if not np.isfinite(errors).all():
                return None
            view = inside.view
            replayed = view.arguments + errors
            spare = np.array([replayed - view.lower, view.upper - replayed])
            outward = np.array([-errors, errors])
            if not ((spare < 0.5 * inside.margins.min(axis=0)) & (outward > 0.25 * inside.margins)).any():
                return inside
            margins = np.maximum(inside.margins, 1.05 * outward + 2 * inside.margins.min(axis=0))
            inside = self.solve(
                inside.plateau, inside.trajectory, inside.solved.grid, near=True, margins=margins
            )
            if np.isinf(inside.cost):
                return None
        return None

    def _replay_errors(self, inside: Inside) -> Array:
        """By how much the replay moves each argument that lies near an edge."""
        errors = np.zeros(len(self.jumps))
        if self.problem.discrete:
            return errors
        for j in np.flatnonzero((inside.depths.min(axis=0) < 0.1) & (self._moves > 0)):
            gauge = self.problem.cached("nomad gauge", lambda: _gauge(self.problem))
            p = parameter_values(gauge, self.p, plateau=inside.plateau, chosen=np.eye(len(errors))[j])
            replayed = referee(gauge, inside.trajectory, p, self.settings.feasibility_tol).cost
            errors[j] = replayed - inside.view.arguments[j]
        return errors


def _tenth(scales: Scales) -> Scales:
    return Scales(scales.x / 10, scales.u / 10, scales.w / 10)


def _moved(plateau: Plateau, change: tuple[tuple[int, int], ...]) -> Plateau:
    steps = dict(change)
    return tuple(piece + steps.get(j, 0) for j, piece in enumerate(plateau))
