"""From the search's best points to the answer: walk the plateaus on its grid, and settle on the real one."""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Trajectory

from ..jumps import Plateau
from .competitors import competing_plateaus
from .subproblem import NEAR_MISS, PlateauSolution, PlateauSolver

_MOST_MOVES = 100  # strides double, so only a walk that zigzags gets this far
_MOST_KEPT = 200  # each holds a trajectory
_MOST_SETTLED = 6  # solves on the final grid, which are the costly ones
_MOST_COMPETITORS, _COMPETITORS_A_JUMP = 80, 10  # each is an NLP; the most promising come first
_UNBOUNDED_PIECE = 1e12  # a walk that gains over this many pieces is taken to have no end


class PlateauWalk:
    """Keeps the best solve of each plateau on the `coarse` grid, and the `best` on the `final` one."""

    def __init__(self, plateaus: PlateauSolver, coarse: Grid, final: Grid) -> None:
        self.plateaus, self.coarse, self.final = plateaus, coarse, final
        self.rough: dict[Plateau, PlateauSolution] = {}
        self.best: PlateauSolution | None = None
        self.confirmed = False
        """Whether the referee's replay of `best` lands on its plateau."""
        self.unconfirmed = np.inf
        """The lowest cost on a plateau that the replay could not be brought onto."""
        self.unbounded: PlateauSolution | None = None
        self._settled: dict[Plateau, float] = {}  # the coarse cost from which each was last settled
        self._mesh_error = 0.0  # how far a coarse cost may be from the final one

    @property
    def _stop(self) -> bool:
        return self.plateaus.settings.monitor.stop or self.unbounded is not None

    @property
    def lead(self) -> PlateauSolution | None:
        """The best path on the final grid; or else on the coarse one."""
        feasible = [solution for solution in self.rough.values() if np.isfinite(solution.cost)]
        return self.best or min(feasible, key=lambda solution: solution.cost, default=None)

    def polish(self, starts: list[tuple[Plateau, Trajectory]]) -> list[PlateauSolution]:
        """Solve within the plateau of each start, and walk on from the best."""
        found = [self._solve(plateau, start) for plateau, start in starts if not self._stop]
        if found:
            found.append(self._walk(min(found, key=lambda solution: solution.cost)))
        return [solution for solution in found if np.isfinite(solution.cost)]

    def _solve(self, plateau: Plateau, start: Trajectory) -> PlateauSolution:
        solution = self.plateaus.solve(plateau, start, self.coarse)
        endless = np.isfinite(solution.cost) and max(map(abs, plateau), default=0) > _UNBOUNDED_PIECE
        if endless or solution.solved.outcome.status is Status.unbounded:
            self.unbounded = solution
        earlier = self.rough.get(plateau)
        if earlier is None or (solution.cost, solution.shortfall) < (earlier.cost, earlier.shortfall):
            self.rough[plateau] = solution
        if len(self.rough) > _MOST_KEPT:
            worst = max(self.rough.values(), key=lambda kept: kept.cost).plateau
            del self.rough[worst]
            self._settled.pop(worst, None)
        return solution

    def _walk(self, current: PlateauSolution) -> PlateauSolution:
        """Move to a better neighbour for as long as there is one."""
        last = np.zeros(0)
        for _ in range(_MOST_MOVES):
            untried = (plateau for plateau in self.plateaus.neighbours(current) if plateau not in self.rough)
            trials = (self._solve(plateau, current.trajectory) for plateau in untried if not self._stop)
            better = next((trial for trial in trials if trial.cost < current.cost), None)
            if better is None:
                break
            step = np.subtract(better.plateau, current.plateau)
            current, last = (
                self._exponential_search(better, step) if np.array_equal(step, last) else better,
                step,
            )
        return current

    def _exponential_search(self, current: PlateauSolution, step: np.ndarray) -> PlateauSolution:
        """Cross many narrow plateaus in strides that double, and then halve."""
        stride, growing = 2, True
        while stride > 1 and not self._stop:
            plateau = tuple((current.plateau + stride * step).tolist())
            exists = self.plateaus.wide(current, plateau)[step != 0].all()
            trial = self._solve(plateau, current.trajectory) if exists else current
            if trial.cost < current.cost:
                current = trial
            else:
                growing = False
            stride = 2 * stride if growing else stride // 2
        return current

    def uncontested(self, readings: list[Array]) -> bool:
        """Whether no other plateau could win, not even one that IPOPT has failed to reach so far."""
        jumping = len(self.plateaus.jumps) > 0
        return (
            jumping
            and self.confirmed
            and not competing_plateaus(self.plateaus, self._incumbent, readings, ())
        )

    @property
    def _incumbent(self) -> PlateauSolution:
        return min(self.rough.values(), key=lambda solution: (solution.cost, solution.shortfall))

    def try_competitors(self, readings: list[Array]) -> None:
        """Try the competing plateaus, for at most as many of IPOPT's iterations as all before has taken."""
        if self._stop or not (self.rough and len(self.plateaus.jumps)):
            return
        work, waiting = (
            self.plateaus.work,
            competing_plateaus(self.plateaus, self._incumbent, readings, self.rough),
        )
        limit = 2 * work.iterations
        for _ in range(min(_MOST_COMPETITORS, _COMPETITORS_A_JUMP * len(self.plateaus.jumps))):
            if self._stop or not waiting or work.iterations > limit:
                return
            incumbent = self._incumbent
            if (trial := self._solve(waiting.pop(0), incumbent.trajectory)).cost < incumbent.cost:
                self._walk(trial)
                waiting = competing_plateaus(self.plateaus, self._incumbent, readings, self.rough)

    def settle(self, most: int = _MOST_SETTLED) -> None:
        """Solve on the final grid each plateau that could beat the best so far."""
        for _ in range(most):
            promising = [solution for solution in self.rough.values() if self._could_win(solution)]
            if self._stop or not promising:
                return
            rough = min(promising, key=lambda solution: (solution.cost, solution.view.objective))
            fine = rough
            if self.final.key != self.coarse.key:
                fine = self.plateaus.solve(rough.plateau, rough.trajectory, self.final)
            if np.isfinite(fine.cost):
                self.offer(fine)
                if np.isfinite(rough.cost):
                    self._mesh_error = max(self._mesh_error, abs(fine.cost - rough.cost))
                else:
                    self._walk(fine)
            if not self._stop:
                self._settled[rough.plateau] = rough.cost

    def _could_win(self, rough: PlateauSolution) -> bool:
        settled = self._settled.get(rough.plateau)
        if settled is not None and not rough.cost < settled - 1e-6 * abs(rough.cost):
            return False
        near_miss = self.final.key != self.coarse.key and 0 < rough.shortfall < NEAR_MISS
        estimate = rough.view.objective if np.isinf(rough.cost) and near_miss else rough.cost
        best = self.best.cost if self.best and self.confirmed else np.inf
        return bool(estimate - 1.5 * self._mesh_error < best)

    def offer(self, fine: PlateauSolution) -> None:
        """Take a feasible solve on the final grid if it is the best. One that the referee bears out wins."""
        if self.best and self.confirmed and fine.cost >= self.best.cost:
            return
        checked = self.plateaus.confirm(fine)
        if checked is None and not self._stop:
            self.unconfirmed = min(self.unconfirmed, fine.cost)
        found, confirmed = checked or fine, checked is not None
        if self.best is None or (not confirmed, found.cost) < (not self.confirmed, self.best.cost):
            self.best, self.confirmed = found, confirmed
