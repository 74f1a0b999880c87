"""The function that NOMAD sees: from values at the knots to the true cost of the path that joins them."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import stack
from ocdsl.compiler.sx import rows_depending
from ocdsl.monitor import Monitor
from ocdsl.nlp.runner import Work
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.results.verification.audit import audit

from ..derived import read
from ..jumps import Plateau, jumps
from .knots import Knots
from .segment import Leg, Proposal, Units, segments
from .workers import Workers

MEMORY = 256
"""How many solved points, and how many answers of each segment, are kept."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A path on the search's grid, with its true cost. `violation` is the root of the paper's h."""

    trajectory: Trajectory
    point: Array
    """The values that it has at the pins, which are the proposal's only if that was reachable."""
    reading: Array
    plateau: Plateau
    cost: float
    violation: float
    converged: bool

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.cost


class Blackbox:
    """Evaluates proposals, and remembers the recent ones and the best of each plateau."""

    def __init__(
        self, knots: Knots, grid: Grid, p: Array, units: Units, feasibility_tol: float, workers: int | None
    ) -> None:
        self.knots, self.p, self.units, self.feasibility_tol = knots, p, units, feasibility_tol
        self.segments = segments(knots, grid, knots.cuts)
        self.workers = Workers(self.segments, workers)
        self.recent: deque[Evaluation] = deque(maxlen=MEMORY)
        self.leaders: dict[Plateau, Evaluation] = {}
        self.failures: list[deque[bool]] = [deque(maxlen=12) for _ in self.segments]
        self.work, self.cache_hits = Work(), 0
        self._legs: list[dict[bytes, Leg]] = [{} for _ in self.segments]
        self._jumps = jumps(knots.problem)
        self._jumping = rows_depending(stack(self._jumps.constraints)[0], self._jumps.pieces)

    @property
    def known(self) -> list[Evaluation]:
        return list(dict.fromkeys([*self.leaders.values(), *self.recent]))

    @property
    def best(self) -> Evaluation:
        return min(self.leaders.values(), key=lambda leader: leader.rank)

    def add(
        self, trajectory: Trajectory, converged: bool = True, slack: bool = False, audited: bool = False
    ) -> Evaluation:
        """Judge a path. `slack` says that it may violate constraints which IPOPT would otherwise hold, and
        `audited` that it is a start, which may violate any."""
        problem, p = self.knots.problem, self.p
        reading = read(problem, trajectory, p)
        plateau = self._jumps.plateau(reading, p)
        view = self._jumps.view(reading, plateau, p)
        violations = view.violations[(self._jumping | slack) & ~(view.violations <= self.feasibility_tol)]
        violation = float(np.linalg.norm(violations))
        if not converged:
            violation += audit(problem, trajectory, p, self.feasibility_tol).violation + self.feasibility_tol
        elif audited and not (checked := audit(problem, trajectory, p, self.feasibility_tol)).ok:
            violation += checked.violation
        usable = bool(np.isfinite(view.objective + violation))
        cost, violation = (view.objective, violation) if usable else (np.inf, np.inf)
        found = Evaluation(trajectory, reading[self.knots.pins], reading, plateau, cost, violation, converged)
        if converged:
            self.recent.append(found)
            if plateau not in self.leaders or found.rank < self.leaders[plateau].rank:
                self.leaders[plateau] = found
            if len(self.leaders) > MEMORY:
                del self.leaders[max(self.leaders.values(), key=lambda incumbent: incumbent.rank).plateau]
        return found

    def distances(self, point: Array, among: list[Evaluation]) -> Array:
        return np.linalg.norm([(other.point - point) / self.units.ranges for other in among], axis=1)

    def evaluate(self, proposals: Array, monitor: Monitor, precise: bool = False) -> list[Evaluation]:
        """Join the knots of each proposal, segment by segment. Nothing comes back once the monitor stops."""
        known, pins = self.known, self.knots.pins
        neighbours = [known[int(self.distances(point, known).argmin())] for point in proposals]
        readings = np.array([neighbour.reading for neighbour in neighbours])
        readings[:, pins] = proposals
        chains: list[list[Leg]] = [[] for _ in proposals]
        for index, segment in enumerate(self.segments):
            tasks = []
            for neighbour, reading, chain in zip(neighbours, readings, chains, strict=True):
                state = chain[-1].trajectory.arcs[0].x[-1] if chain else np.zeros(self.knots.problem.nx)
                plateau, start = self._jumps.plateau(reading, self.p), segment.part(neighbour.trajectory)
                tasks.append(Proposal(self.p, self.units, reading.copy(), plateau, state, start, precise))
            legs = self._join(index, tasks, monitor)
            if monitor.stop:
                return []
            for leg, reading, chain in zip(legs, readings, chains, strict=True):
                reading[segment.pins] += np.nan_to_num(leg.offsets) * self.units.ranges[segment.mine]
                chain.append(leg)
        return [
            self.add(
                _concatenated(chain, known[0].trajectory),
                converged=all(leg.converged for leg in chain),
                slack=any(leg.slacks.any() for leg in chain),
            )
            for chain in chains
        ]

    def _join(self, index: int, tasks: list[Proposal], monitor: Monitor) -> list[Leg]:
        cache, keys = self._legs[index], [self.segments[index].key(task) for task in tasks]
        new = {key: task for key, task in zip(keys, tasks, strict=True) if key not in cache}
        legs = self.workers.join(index, list(new.values()), monitor)
        if monitor.stop:
            return []
        cache.update(zip(new, legs, strict=True))
        self.cache_hits += len(tasks) - len(new)
        for leg in legs:
            self.failures[index].append(leg.stalled)
            self.work.solves += leg.solves
            self.work.iterations += leg.iterations
        answers = [cache[key] for key in keys]
        while len(cache) > MEMORY:
            del cache[next(iter(cache))]
        return answers

    def outputs(self, proposal: Array, found: Evaluation) -> tuple[float, float]:
        """What NOMAD is told. A proposal that had to be moved costs a little more, which draws it back."""
        moved = float(self.distances(proposal, [found])[0])
        return found.cost + 0.05 * self.units.cost * moved, found.violation

    def promising(self, count: int) -> list[Evaluation]:
        """The best points, each on another plateau than those before it, or far from them."""
        chosen: list[Evaluation] = []
        for found in sorted(self.known, key=lambda known: known.rank):
            alike = [other for other in chosen if other.plateau == found.plateau]
            if len(chosen) < count and not (alike and self.distances(found.point, alike).min() < 0.25):
                chosen.append(found)
        return chosen


def _concatenated(chain: list[Leg], like: Trajectory) -> Trajectory:
    if len(chain) == 1:
        return chain[0].trajectory
    arcs = [leg.trajectory.arcs[0] for leg in chain]
    x = np.concatenate([*(arc.x[:-1] for arc in arcs), arcs[-1].x[-1:]])
    u = np.concatenate([*(arc.u[:-1] for arc in arcs), arcs[-1].u[-1:]])
    return replace(like, arcs=(replace(like.arcs[0], x=x, u=u),))
