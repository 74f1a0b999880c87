"""The work that a solve has done, for the progress bar and the history."""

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
