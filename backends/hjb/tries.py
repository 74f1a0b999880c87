"""Tables on a grid, the closed loop from the start, and another grid if that shows the first to be poor."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Request, Status
from ocdsl.backends.hjb.attempt import run_attempt
from ocdsl.backends.hjb.bellman.operator import Stopped, WorkerPool
from ocdsl.backends.hjb.feedback.outcome import AGREEMENT, PLAUSIBLE, Outcome, judge, shown
from ocdsl.backends.hjb.setup.budget import WORK, planned_steps, work_per_node
from ocdsl.backends.hjb.setup.discretization import GridSetup, Tuning
from ocdsl.backends.hjb.setup.domain import around_controls, choose_extent, zoomed_on
from ocdsl.backends.hjb.setup.penalties import FINAL, FITTED, RETRY
from ocdsl.backends.hjb.setup.pilot import SOLVED, Pilot
from ocdsl.backends.hjb.setup.rewards import hidden_reward
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.grids.grid import Grid, stated_domain
from ocdsl.numerics.initialization.reach import control_range

from .options import HjbOptions

_TRIES = 4  # each costs a whole solve: a wide one, a zoom, and two corrections
_FEW_CELLS = 5  # a path within so few is blurred by the cubic, which reads four
_NEAR = 3.0  # cells from a final equality up to which the grid's blur may be to blame
_CLOSE = 0.05  # cells from a final equality at which another try is not worth its time


def solve_on_grids(
    problem: Problem,
    request: Request[HjbOptions],
    pilot: Callable[[], Pilot | None],
    note: str,
    relative: bool,
    polished: bool,
) -> Outcome:
    """The best of a few tries. Fewer do if it will be `polished`. `note` goes on the trace."""
    extent = choose_extent(problem, request, pilot)
    first, last = problem.initial.at(request.p)
    nearest = np.clip(extent.grid.lower, first, last)[None]
    if np.any(first == last) and (where := extent.grid.describe_outside(nearest, problem.states.labels)):
        message = f"The start is outside the domain: {where}. Widen the domain."
        return Outcome(Candidate(Status.failed, message), np.ones((2, problem.nx), dtype=bool))
    tuning = Tuning(extent.controls, extent.incentive, horizon=extent.horizon, lattice=extent.lattice)
    with WorkerPool(request.options.threads, request.monitor) as pool:
        tries = _Tries(problem, request, pool)
        try:
            first_try = _Try(extent.grid, replace(tuning, relative=relative), note)
            tries.improve(first_try, extent.pilot, 1.5 * WORK if polished else math.inf)
            tries.look_outside(extent.reachable)
            best = tries.best if polished else tries.cross_checked()
        except Stopped:
            message = f"It was stopped by {request.monitor.why} before even a coarse grid was swept."
            failure = Outcome(Candidate(Status.failed, message), np.zeros((2, problem.nx), dtype=bool))
            best = tries.best if tries.outcomes else failure
    stats = {**best.candidate.stats, "tries": len(tries.outcomes)}
    return replace(best, candidate=replace(best.candidate, stats=stats))


class _Try(NamedTuple):
    grid: Grid
    tuning: Tuning
    why: str
    """What sets it apart, for the trace."""


class _Tries:
    """The grids of one solve, with what came of each."""

    def __init__(self, problem: Problem, request: Request[HjbOptions], pool: WorkerPool) -> None:
        self.problem, self.request, self.pool = problem, request, pool
        self.sides = np.array(stated_domain(problem, request.options, request.p)[:2])
        self.outcomes: list[Outcome] = []
        self.made: list[tuple[_Try, GridSetup]] = []

    @property
    def best(self) -> Outcome:
        weights = reduce(np.maximum, (outcome.weights for outcome in self.outcomes))
        return min(reversed(self.outcomes), key=lambda outcome: outcome.rank(weights))

    def run(self, grid: Grid, tuning: Tuning, why: str, stretch: float = 1.0) -> tuple[Outcome, GridSetup]:
        attempt = run_attempt(self.problem, self.request, grid, tuning, self.pool, why, stretch)
        return judge(self.problem, self.request, attempt), attempt.setup

    def improve(self, step: _Try | None, pilot: Pilot | None, most_work: float = math.inf) -> None:
        """Solve, and again with what each closed loop shows to be wrong."""
        for count in range(_TRIES):
            if step is None or most_work < 0 or (count and self.request.monitor.stop):
                break
            outcome, setup = self.run(*step)
            self.outcomes.append(outcome)
            self.made.append((step, setup))
            most_work -= self._work(setup)
            step = self._next(step, setup, outcome, pilot)

    def _work(self, setup: GridSetup) -> float:
        sweeps = setup.steps or planned_steps(self.problem, self.request)
        return setup.grid.size * sweeps * work_per_node(self.problem, self.request)

    def _next(self, last: _Try, setup: GridSetup, outcome: Outcome, pilot: Pilot | None) -> _Try | None:
        (grid, tuning, _), problem = last, self.problem
        sides = (outcome.touched | (outcome.lost_way and not pilot)) & ~np.isfinite(self.sides)
        fitted = self._fitted(last, setup, outcome, pilot)
        # Where the pilot stays inside, a closed loop fails for want of nodes or of penalties.
        astray = pilot and not problem.infinite and outcome.candidate.status is Status.failed
        if sides.any() and not (astray and (fitted or outcome.violated)):
            width = grid.upper - grid.lower
            grid = replace(grid, lower=grid.lower - sides[0] * width, upper=grid.upper + sides[1] * width)
            return _Try(grid, replace(tuning, lattice=None), "a wider domain")
        if outcome.cut_short and not (pilot and outcome.value == math.inf):
            horizon = min(3 * tuning.horizon, problem.static_box.at(self.request.p)[1][0])
            return _Try(grid, replace(tuning, horizon=horizon), "a longer horizon")
        if fitted:
            return fitted
        stiffer = _Try(
            grid, replace(tuning, penalty_factor=RETRY * tuning.penalty_factor), "stiffer penalties"
        )
        if outcome.value == math.inf and outcome.offset_cells > _CLOSE:  # the tables plan to miss the end
            return stiffer
        if (
            setup.steps
            and _CLOSE < outcome.offset_cells < _NEAR
            and (self._work(setup) < 2 * WORK or outcome.violated)
        ):
            # Interpolation rounds off the penalty's tip, and the closed loop stops short by as much.
            return _Try(
                grid, replace(tuning, final_shift=tuning.final_shift + outcome.offset), "a shifted target"
            )
        if outcome.violated and (astray or not outcome.touched.any()):
            return stiffer
        cubic = setup.bellman.search.order > 1
        if (
            outcome.error > 10 * AGREEMENT
            and problem.infinite
            and cubic
            and not setup.bellman.search.monotone
        ):
            return _Try(grid, replace(tuning, monotone=True), "a monotone interpolant")
        return None

    def _fitted(self, last: _Try, setup: GridSetup, outcome: Outcome, pilot: Pilot | None) -> _Try | None:
        """Open sides, sampled controls and penalties fitted to a path, if they are far from that."""
        (grid, tuning, _), found, paid = last, outcome.candidate, outcome.paid
        if tuning.lattice is not None or self.request.options.order == 1:
            return None
        solved = found.status in SOLVED
        usable = solved or (not pilot and 0 < outcome.offset_cells < _NEAR)
        if pilot and not self.problem.infinite and outcome.error > PLAUSIBLE and pilot.cost < outcome.merit:
            usable = False
        if found.trajectory is not None and usable:
            x, u = found.trajectory.arcs[0].x, found.trajectory.arcs[0].u
            if pilot is not None and pilot.cost < outcome.merit:
                x, u = np.vstack([x, pilot.x]), np.vstack([u, pilot.u])
            few = np.all(np.ptp(x, axis=0) < _FEW_CELLS * grid.spacing) and min(grid.shape) >= 8 * _FEW_CELLS
            few = few and paid and len(self.outcomes) == 1
            if solved and outcome.error <= AGREEMENT and not few:
                return None
            # A zoom leaves the law fewer states to serve, so a fair one keeps its domain if IPOPT can help.
            zoom = few or self.request.pure or not solved or outcome.error > PLAUSIBLE
        elif pilot is not None and not self.problem.infinite:
            x, u, paid, zoom = pilot.x, pilot.u, math.inf, True
            ran_off = outcome.violated and found.trajectory is None
            if ran_off or outcome.value < pilot.cost - abs(pilot.cost):  # somewhere a violation pays
                tuning = replace(tuning, penalty_factor=RETRY * tuning.penalty_factor)
        else:
            return None
        close = zoomed_on(grid, x, self.sides)
        zoom = zoom and np.any(1.5 * close.spacing < grid.spacing)
        grid = close if zoom else grid
        scale = FITTED / FINAL * paid / np.max(np.ptp(x, axis=0) / (grid.upper - grid.lower), initial=1e-3)
        if not (zoom or (setup.form.constrained and setup.steps and 2 * scale < tuning.value_scale)):
            return None
        controls = around_controls(self.problem, self.request, u, tuning.controls, alone=True)
        tuning = replace(tuning, controls=controls, value_scale=scale, final_shift=0.0)
        return _Try(grid, tuning, "a zoom on the path" if zoom else "softer penalties")

    def look_outside(self, reachable: Array) -> None:
        """Try a domain that holds the deepest reward, if there is one that the first did not."""
        problem, best, (grid, tuning, _) = self.problem, self.best, self.made[0][0]
        path = best.candidate.trajectory
        if path is None or np.isfinite(self.sides).all():
            return
        rest, end = np.clip(0, *tuning.controls), path.arcs[0].t[-1]
        reward = hidden_reward(problem, self.request.p, grid, self.sides, rest, end)
        if reward is None or not grid.outside(x := np.clip(reward.x, *reachable)).any():
            return
        room = 0.2 * np.abs(x - np.clip(x, grid.lower, grid.upper))
        lower, upper = np.clip(
            [np.minimum(grid.lower, x - room), np.maximum(grid.upper, x + room)], *self.sides
        )
        wide, weighed = replace(grid, lower=lower, upper=upper), False
        if not self.request.monitor.stop:
            # To get so much further in the same time takes larger controls, and more so to brake.
            growth = 3 * np.max((wide.upper - wide.lower) / (grid.upper - grid.lower))
            usual = control_range(problem, self.request.p, self.request.guess)
            used = growth * np.array([*usual, *tuning.controls])
            controls = around_controls(problem, self.request, used / 2, usual, alone=False)
            earlier, self.outcomes = self.outcomes, []
            tuning = Tuning(controls, math.inf, horizon=tuning.horizon)
            try:
                self.improve(_Try(wide, tuning, "a domain that holds a distant reward"), None)
                weighed = self.best.candidate.status in SOLVED and reward.is_resolved(wide)
            finally:
                self.outcomes = earlier + self.outcomes
        if not weighed:
            i = int(np.argmax(room / grid.spacing))
            place = f"{problem.states.labels[i]} = {shown(self.request.units, i, reward.x[i]):.4g}"
            self.outcomes = [replace(each, unseen=f"a reward lies near {place}") for each in self.outcomes]

    def cross_checked(self) -> Outcome:
        """The best outcome, with its error taken from a coarser solve where the value cannot tell it."""
        best, request = self.best, self.request
        (grid, tuning, _), setup = self.made[self.outcomes.index(best)]
        if best.merit == math.inf or best.doubts or request.monitor.stop:
            return best
        own_steps = not (request.steps or request.options.dt or self.problem.discrete)
        # Twice the spacing makes the error of the cost four times as large, but less at first order.
        growth = 1 if request.scheme else 2 if request.options.order == 1 else 3
        if AGREEMENT < best.error <= PLAUSIBLE and not setup.form.constrained:
            # The closed loop's error is about the square of the value's, unless penalties bend it.
            coarse = self.run(grid.coarser(), tuning, "half the nodes, as a check", 1.0 + own_steps)[0]
            if coarse.merit < best.merit - AGREEMENT * best.size:
                return coarse
            return replace(best, error=min(best.error, abs(coarse.merit - best.merit) / best.size / growth))
        if best.error <= AGREEMENT and setup.steps and own_steps:  # the value shares the error of the steps
            coarse = self.run(grid, tuning, "half the steps, as a check", 2.0)[0]
            if coarse.merit == math.inf:
                return replace(best, doubts=("a check with half the steps fails, so they may be too few",))
            return replace(best, error=max(best.error, (coarse.merit - best.merit) / best.size / growth))
        return best
