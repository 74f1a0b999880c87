"""Rounds of MADS over the knots, within a budget of evaluations."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.monitor import Monitor

from .blackbox import Blackbox, Evaluation
from .client import BLOCK, Region, minimise, scatter

ALGORITHM = "MADS with IPOPT on the segments"


class KnotSearch:
    """Counts the work, also across a change of knots, which brings another blackbox."""

    blackbox: Blackbox
    region: Region

    def __init__(self, monitor: Monitor, random: np.random.Generator, report: Callable[[], None]) -> None:
        self.monitor, self.random, self._report = monitor, random, report
        self.budget = self.evaluations = self.polls = self.failures = self._cache_hits = 0
        self.converged, self._workers = False, 1

    @property
    def spent(self) -> bool:
        return self.evaluations >= self.budget or self.monitor.stop

    def round(self, precision: float, stop: Callable[[], bool], known: Evaluation | None = None) -> None:
        """Scatter a few points over the region, and run MADS from the best of those and a `known` one."""
        count = BLOCK * -(-len(self.region.lower) * 3 // BLOCK)
        points = scatter(self.region, min(count, max(1, (self.budget - self.evaluations) // 3)), self.random)
        found = [one for k in range(0, len(points), BLOCK) for one in self.evaluate(points[k : k + BLOCK])]
        if found:
            self.converged |= minimise(
                lambda block: map(self.blackbox.outputs, block, self.evaluate(block)),
                min([*found, known] if known else found, key=lambda one: one.rank).point,
                self.region,
                precision=precision,
                seed=int(self.random.integers(2**31)),
                stop=lambda: self.spent or stop(),
            )

    def evaluate(self, proposals: Array) -> list[Evaluation]:
        proposals, begun = proposals[: self.budget - self.evaluations], time.perf_counter()
        found = self.blackbox.evaluate(proposals, self.monitor) if len(proposals) else []
        self.evaluations, self.polls = self.evaluations + len(found), self.polls + 1
        self.failures += sum(not one.converged for one in found)
        ahead = (time.perf_counter() - begun) / BLOCK * (self.budget - self.evaluations)
        self.blackbox.workers.expect(min(ahead, self.monitor.remaining))
        self._report()
        return found

    def close(self) -> None:
        """End the blackbox's workers, and keep its counts."""
        self.blackbox.workers.close()
        self._cache_hits += self.blackbox.cache_hits
        self._workers = max(self._workers, self.blackbox.workers.used)

    def stats(self, history: list[tuple[int, float]]) -> dict[str, Any]:
        """`history` holds the evaluations at which the best cost changed, and that cost."""
        blackbox, since = self.blackbox, history and history[-1][0] < self.evaluations
        return {
            "iterations": self.polls,
            "evaluations": self.evaluations,
            "failed_evaluations": self.failures,
            "cache_hits": self._cache_hits,
            "solves": blackbox.work.solves,
            "ipopt_iterations": blackbox.work.iterations,
            "variables": blackbox.knots.labels,
            "segments": len(blackbox.segments),
            "search_steps": sum(segment.grid.mesh.steps for segment in blackbox.segments),
            "workers": self._workers,
            "history_evaluations": np.array(
                history + [(self.evaluations, history[-1][1])] if since else history
            ),
        }
