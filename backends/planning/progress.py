"""The work that a solve has done, for the progress bar and the history."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ocdsl.monitor import Monitor

from .rollouts.rollout import Rollouts


class Progress:
    """Work is counted in nodes. Two rollouts outside a tree count as one, since an expansion makes two."""

    def __init__(self, rollouts: Rollouts, monitor: Monitor, total: int) -> None:
        self.rollouts, self.monitor, self.total = rollouts, monitor, total
        self.nodes = 0
        self.refining_rollouts = 0
        self.history: list[tuple[int, float]] = []
        self.add()

    def add(self, nodes: int = 0, rollouts: int = 0) -> None:
        self.nodes += nodes
        self.refining_rollouts += rollouts
        work = self.nodes + self.refining_rollouts // 2
        cost, violation = self.rollouts.table.best[:2].tolist()
        if violation <= 0 and (not self.history or cost < self.history[-1][1]):
            self.history.append((max(work, 1), cost))
        self.monitor.update(work, self.total, cost if violation <= 0 else None)

    @contextmanager
    def tracing(self, algorithm: str, note: str = "") -> Iterator[None]:
        """Put a block on the trace, with its nodes or rollouts, and the best feasible cost after it."""
        before = self.nodes + self.refining_rollouts
        with self.monitor.tracing(algorithm, note) as part:
            yield
            best = self.rollouts.best
            part.iterations = self.nodes + self.refining_rollouts - before
            part.cost = best.cost if best.feasible else math.nan

    def restart(self) -> None:
        """Drop the costs so far, which were not all held to the tolerance that is now in force."""
        self.history.clear()
        self.monitor.history.clear()
        self.add()

    @property
    def summary(self) -> str:
        """The work in words, for a message."""
        refined = f" and {self.refining_rollouts:,} refining rollouts" if self.refining_rollouts else ""
        stopped = f" (stopped by {self.monitor.why})" if self.monitor.stop else ""
        return f"{self.nodes:,} nodes{refined}{stopped}"
