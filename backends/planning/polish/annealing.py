"""Simulated annealing on whole plans, for finite sets, jumps and basins that the tree passes over.

A tree changes one control at a time. A schedule under a constraint improves only when two change together:
an order moves to another day, or one item makes room for another. These moves do that.
"""

import numpy as np

from ..progress import Progress
from ..tree.search import SLICE_WORK
from .moves import walk

ROUNDS = 4  # each starts again from the best plan, so one unlucky cooling does not decide
FIRST_SHARE, LAST_SHARE = 0.2, 0.002
"""Of the moves that go uphill, the share to accept. The temperature follows that, so it needs no scale."""


def anneal(progress: Progress, cost_scale: float, allowance: int, seed: int) -> None:
    """Spend at most `allowance` rollouts, in rounds that each heat the best plan up and cool it down."""
    rollouts, random = progress.rollouts, np.random.default_rng(seed)
    table, moves = rollouts.table, allowance // ROUNDS
    if not rollouts.space.size or progress.monitor.stop:
        return
    # The axes control by control, each in order of time, and where each one's own run of them lies.
    order = np.lexsort((table.row, table.column))
    runs = np.column_stack(
        [np.searchsorted(table.column[order], table.column[order], s) for s in ("left", "right")]
    )
    size = int(np.clip(SLICE_WORK // rollouts.chain.work, 1, 4096))
    with progress.tracing("simulated annealing"):
        for _ in range(ROUNDS):
            best = rollouts.best
            state = np.array([best.cost, max(best.violation, 0.0), 0.01 * cost_scale, cost_scale])
            for done in range(0, moves, size):
                if progress.monitor.stop:
                    break
                share = FIRST_SHARE * (LAST_SHARE / FIRST_SHARE) ** (done / moves)
                count = walk(
                    table, order, runs, random.random((min(size, moves - done), 6)), share, best.point, state
                )
                progress.add(rollouts=count)
