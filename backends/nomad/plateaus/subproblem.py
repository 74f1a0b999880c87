"""One smooth NLP inside a plateau, the plateaus next to it, and the margin that the referee needs."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.compiler.analysis.monotonicity import Monotony
from ocdsl.compiler.problem import Box, Constraint, Problem
from ocdsl.compiler.rewrites.widening import ADDED, with_statics
from ocdsl.compiler.sx import depends, symbols_used
from ocdsl.nlp.adaptivity.remeshing import settled
from ocdsl.nlp.mesh_plan import MeshPlan
from ocdsl.nlp.multistart.search import search
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.runner import Runner, Solved, Work
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales, rescale
from ocdsl.results.verification.audit import audit
from ocdsl.results.verification.referee import referee

from ..derived import enlarged, parameter_values, per_unknown, read, with_boxes, with_parameters
from ..jumps import FrozenValues, Plateau, jumps
from ..mads.knots import bounds
from ..mads.segment import NEAR_DYNAMICS, ROUGH, TIE_BREAK, Units

MARGIN = 1e-7
"""How far inside its edges a solution stays at least, as a part of the argument's size."""
NEAR_MISS = 0.05  # in the same unit; what a coarse grid misses by less, a finer one may reach
_OPEN = 1e3  # in the same unit, where an edge is put that the plateau does not have
_ARRIVED = 2e-3  # in the same unit, how near a rough solve must come
_EXACT = NEAR_DYNAMICS | {"mu_init": 1e-2}
_BARRIERS = (1e-2, 1e-4, 1.0)  # IPOPT's first barrier parameter: usual, near the start, far from it
_MOST_ITERATIONS = 150  # from a nearby start; another barrier is a better use of more
_MOST_COMBINATIONS = 2000  # of changed jumps, each an evaluation; all triples of a dozen jumps
_MOST_NEIGHBOURS = 12  # each is an NLP, and the most promising come first


@dataclass(frozen=True, eq=False)
class PlateauSolution:
    """A solve within one plateau. The cost is the true one, and infinite unless the audit passed."""

    plateau: Plateau
    solved: Solved
    cost: float
    violation: float
    reading: Array
    view: FrozenValues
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
    """The problem with its jumps frozen, and each argument between two parameters, but for an excess."""
    found, count = jumps(problem), len(jumps(problem))
    if not count:
        return problem
    a = {name: ca.SX.sym(name, count) for name in ("lower", "upper", "sizes")}
    a |= {name: ca.SX.sym(name) for name in ("give", "cost", "most_excess")} | {"plateau": found.pieces}
    excess, arguments = ca.SX.sym("excess", count), found.column("argument")
    room = excess * a["sizes"]
    # Apart, so that a kink in an argument can become an epigraph on the side where that is exact.
    edges = a["lower"] - room - arguments, arguments - a["upper"] - room

    def widened(box: Box) -> Box:
        give = a["give"] * (box.lower < box.upper)
        return Box(box.lower - give, box.upper + give, box.p)

    constraints = (*found.constraints, *(Constraint(edge, False, ADDED + "the plateau") for edge in edges))
    problem = replace(
        problem, objective=a["cost"] * found.objective + ca.sum1(excess), constraints=constraints
    )
    most: Any = [a["most_excess"]] * count
    return with_parameters(
        with_statics(with_boxes(problem, widened), ca.vertsplit(excess), np.zeros(count), most), a
    )


def _argument_as_cost(problem: Problem) -> Problem:
    """A problem whose cost is one jump's argument, so that the referee measures that."""
    found = jumps(problem)
    chosen = ca.SX.sym("chosen", len(found))
    objective = ca.dot(chosen, found.column("argument"))
    problem = replace(problem, objective=objective, constraints=(), sign=1.0)
    return with_parameters(problem, {"plateau": found.pieces, "chosen": chosen})


class PlateauSolver:
    """Solves inside the plateaus of one problem, on any grid."""

    def __init__(self, problem: Problem, p: Array, settings: Settings, units: Units, work: Work) -> None:
        self.problem, self.p, self.settings, self.units, self.work = problem, p, settings, units, work
        self.jumps = found = jumps(problem)
        self._nlp = problem.cached("nomad plateau", lambda: _confined(problem))
        movable, signs = np.not_equal(*bounds(problem, p)), Monotony(problem, p)
        arguments = [jump.argument for jump in found.each]
        self.moves = np.array(
            [(symbols_used(a, found.unknowns) & movable).any() for a in arguments], dtype=bool
        )
        self._closed = np.array([jump.closed for jump in found.each], dtype=bool).reshape(-1, 2).T
        self._plain = np.array([argument.is_symbolic() for argument in arguments], dtype=bool)
        # A distance has no plateau below zero, and the innermost ring around a target has no hole.
        self._unsigned = np.array(
            [not depends(a, found.pieces) and signs.sign(a) > 0 for a in arguments], dtype=bool
        )

    def solve(self, plateau: Plateau, start: Trajectory, grid: Grid) -> PlateauSolution:
        """The cheapest path on a plateau that IPOPT finds from a start.

        From another plateau, it first comes as near as it can. That tells of a plateau out of reach
        sooner than a failed solve would, and by how much.
        """
        nearest = None
        if self.jumps.plateau(read(self.problem, start, self.p), self.p) != plateau:
            nearest = self._solve_with_barriers(plateau, start, grid, approach=True)
            if nearest.shortfall > _ARRIVED:
                return nearest
            start = nearest.trajectory
        solution = self._solve_with_barriers(plateau, start, grid)
        on_edge = (solution.depths < 1e-5) & self.moves
        if (
            np.isinf(solution.cost)
            and solution.violation < 1e-4
            and on_edge.any()
            and self._closed[on_edge].all()
        ):
            # Only the edge itself can be reached, as when x <= 5 and floor(x) = 5, and the tolerance has
            # room for a margin. It must not buy an edge that is not part of the plateau, like ceil(x) = 6.
            give = 0.5 * self.settings.feasibility_tol
            solution = self._solve(
                plateau, start, grid, _EXACT, np.minimum(solution.margins, 0.1 * give), give=give
            )
        return nearest if nearest and np.isinf(solution.cost) else solution

    def refined(self, solution: PlateauSolution, plan: MeshPlan) -> PlateauSolution:
        """The same plateau on a mesh that is refined until the cost is accurate."""
        return self._solve(solution.plateau, solution.trajectory, plan, {})

    def _solve_with_barriers(
        self, plateau: Plateau, start: Trajectory, grid: Grid, approach: bool = False
    ) -> PlateauSolution:
        """Try other barriers if IPOPT goes astray. A small one stays near the start, but crawls."""
        tries: list[PlateauSolution] = []
        for barrier in _BARRIERS:
            options = (ROUGH if approach else _EXACT) | {"mu_init": barrier}
            tries.append(last := self._solve(plateau, start, grid, options, approach=approach))
            gave_up = last.solved.outcome.status in (Status.failed, Status.feasible)
            if not gave_up or self.settings.monitor.stop or (approach and last.shortfall <= _ARRIVED):
                return last if np.isfinite(last.cost) or approach else min(tries[::-1], key=lambda a: a.cost)
        return min(tries, key=lambda solution: (solution.cost, solution.shortfall))

    def _solve(
        self,
        plateau: Plateau,
        start: Trajectory,
        grid: Grid | MeshPlan,
        options: Mapping[str, Any],
        margins: Array | None = None,
        *,
        approach: bool = False,
        give: float = 0.0,
        earlier: Solved | None = None,
    ) -> PlateauSolution:
        problem, p, count = self.problem, self.p, len(plateau)
        reading, usual = read(problem, start, p), self.units.scales
        own = rescale(problem, start, usual)
        scales = Scales(*map(np.maximum, (own.x, own.u, own.w), (usual.x / 3, usual.u / 3, usual.w / 3)))
        view = self.jumps.view(reading, plateau, p)
        typical = np.maximum(per_unknown(problem, scales.x, scales.u, 0.0, scales.w), np.abs(reading))
        sizes = np.fmax(self.jumps.gradients(reading, plateau, p) @ typical, np.abs(view.arguments))
        outside = np.nan_to_num(np.fmax(view.lower - view.arguments, view.arguments - view.upper).clip(0))
        scales = enlarged(problem, p, scales, (outside / np.where(sizes > 0, sizes, np.inf)).max(initial=1.0))
        sizes = np.where(np.fmax(sizes, outside) > 0, np.fmax(sizes, outside), 1.0)
        if margins is None:
            margins = np.tile(np.minimum(MARGIN * sizes, 0.01 * (view.upper - view.lower)), (2, 1))
        values = p
        if count:
            lower, upper = self._edges(view, sizes, margins)
            aim = {"cost": TIE_BREAK / self.units.cost, "most_excess": np.inf} if approach else {"cost": 1.0}
            limits = {"lower": lower, "upper": upper, "sizes": sizes, "give": give}
            values = parameter_values(self._nlp, p, plateau=plateau, **limits, **aim)
        start = replace(start, w=np.append(start.w, outside / sizes))
        runner = Runner(self._nlp, values, replace(self.settings, solver_options=options), self.work)
        scales = Scales(scales.x, scales.u, np.append(scales.w, np.ones(count)))
        if isinstance(grid, MeshPlan):
            refined = search(runner, grid, start, near=True)
            solved = refined.solved
            if refined.shortfall and solved.success:
                solved = solved.ended(Status.feasible, f"the tolerance was not reached: {refined.shortfall}")
        else:
            steps: dict[str, Any] = {"damping": 0.0 if earlier else 1.0, "max_iterations": _MOST_ITERATIONS}
            solved = runner.run(grid, start, scales, near=True, earlier=earlier, **steps)
        path = replace(solved.trajectory, w=solved.trajectory.w[: problem.nw])
        found, reading = audit(problem, path, p, self.settings.feasibility_tol), read(problem, path, p)
        good = solved.success and found.ok and np.isfinite(found.cost) and not approach
        cost, view = found.cost if good else np.inf, self.jumps.view(reading, plateau, p)
        return PlateauSolution(
            plateau, replace(solved, trajectory=path), cost, found.violation, reading, view, sizes, margins
        )

    def _edges(self, view: FrozenValues, sizes: Array, margins: Array) -> tuple[Array, Array]:
        bottom = np.isfinite(view.lower) & ~(self._closed[0] & self._unsigned & (view.lower <= 0))
        lower = np.where(self.moves & bottom, view.lower + margins[0], -_OPEN * sizes)
        return lower, np.where(self.moves & np.isfinite(view.upper), view.upper - margins[1], _OPEN * sizes)

    def neighbours(self, solution: PlateauSolution) -> list[Plateau]:
        """The plateaus that could be better: across an edge that binds, or cheaper or roomier at this point.

        Two or three jumps change together where no fewer gain, as at the corner of a rectangle.
        """
        here, binding = self._merit(solution, solution.plateau), solution.depths < 1e-3
        moves = [(j, step) for j in np.flatnonzero(self.moves).tolist() for step in (-1, 1)]
        moves = [(j, step) for j, first in moves if (step := self._stride(solution, j, first))]
        found = [
            ((j, step),) for j, step in moves if binding[int(step > 0), j] or self._eases(solution, j, step)
        ]
        gains: list[tuple[tuple[int, int], ...]] = []
        combinations = itertools.chain(*(itertools.combinations(moves, count) for count in (1, 2, 3)))
        for change in itertools.islice(combinations, _MOST_COMBINATIONS):
            new = len(dict(change)) == len(change) and not any(set(gain) <= set(change) for gain in gains)
            if new and self._merit(solution, _moved(solution.plateau, change)) < here:
                gains.append(change)
        plateaus = dict.fromkeys(_moved(solution.plateau, change) for change in (*gains, *found))
        return sorted(plateaus, key=lambda plateau: self._merit(solution, plateau))[:_MOST_NEIGHBOURS]

    def _eases(self, solution: PlateauSolution, jump: int, step: int) -> bool:
        """Whether a step moves a constraint that binds."""
        here = solution.view.residuals
        there = self.jumps.view(solution.reading, _moved(solution.plateau, ((jump, step),)), self.p).residuals
        return bool((np.abs(here) < 0.01 * np.abs(there - here)).any())

    def _merit(self, solution: PlateauSolution, plateau: Plateau) -> tuple[float, float]:
        """Violation and cost at the same point. Only a start that is infeasible itself minds violations."""
        view = self.jumps.view(solution.reading, plateau, self.p)
        violations = float(view.violations.sum()) if np.isinf(solution.cost) else 0.0
        return violations, float(np.nan_to_num(view.objective, nan=np.inf))

    def _stride(self, solution: PlateauSolution, jump: int, step: int) -> int:
        """The step to the next piece that has a width, or zero if there is none that way."""
        strides = (
            n for n in (step, 2 * step) if self.wide(solution, _moved(solution.plateau, ((jump, n),)))[jump]
        )
        return next(strides, 0)

    def wide(self, solution: PlateauSolution, plateau: Plateau) -> Array:
        """Which pieces of a plateau exist, and are more than a point."""
        view = self.jumps.view(solution.reading, plateau, self.p)
        at_bound = self._plain & self._closed[1] & (view.upper == 0)  # x <= 0 can hold for a state x >= 0
        return (view.lower < view.upper) & ~(self._unsigned & (view.upper <= 0) & ~at_bound)

    def confirm(self, solution: PlateauSolution) -> PlateauSolution | None:
        """Widen the margins until the referee's replay lands on the same plateau; None if it will not."""
        for _ in range(5):
            errors = self._replay_errors(solution)
            if not np.isfinite(errors).all():
                return None
            view = solution.view
            replayed = view.arguments + errors
            spare = np.array([replayed - view.lower, view.upper - replayed])
            outward = np.array([-errors, errors])
            if not ((spare < 0.5 * solution.margins.min(axis=0)) & (outward > 0.25 * solution.margins)).any():
                return solution
            margins = np.maximum(solution.margins, 1.05 * outward + 2 * solution.margins.min(axis=0))
            place = solution.plateau, solution.trajectory, settled(solution.solved)
            for options, earlier in ((NEAR_DYNAMICS, solution.solved), (_EXACT, None)):
                if (solution := self._solve(*place, options, margins, earlier=earlier)).converged:
                    break
            else:
                return None
        return None

    def _replay_errors(self, solution: PlateauSolution) -> Array:
        """By how much the replay moves each argument that lies near an edge."""
        errors = np.zeros(len(self.jumps))
        if self.problem.discrete:
            return errors
        for j in np.flatnonzero((solution.depths.min(axis=0) < 0.1) & (self.moves > 0)):
            measured = self.problem.cached("nomad gauge", lambda: _argument_as_cost(self.problem))
            p = parameter_values(measured, self.p, plateau=solution.plateau, chosen=np.eye(len(errors))[j])
            replayed = referee(measured, solution.trajectory, p, self.settings.feasibility_tol).cost
            errors[j] = replayed - solution.view.arguments[j]
        return errors


def _moved(plateau: Plateau, change: tuple[tuple[int, int], ...]) -> Plateau:
    steps = dict(change)
    return tuple(piece + steps.get(j, 0) for j, piece in enumerate(plateau))
