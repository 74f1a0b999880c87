"""The last approach to a target, which starts the minimum-time function off.

A grid resolves the value badly next to a small target, where it has a cusp. So the last few steps, under
one control and for any length of time, are integrated from the model and never interpolated.
"""

from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array

from .operator import Bellman, WorkerPool
from .workspace import COMPARISON, EXCESS

_NEAR = 8.0  # cells; a seed that misses by more cannot be refined into a hit


def stopping_values(
    approach: Bellman, time_scale: float, h: float, points: Array | None, pool: WorkerPool | None
) -> tuple[Array, Array]:
    """The transformed cost of going straight to the target, and the control with its duration.

    It is 1, which stands for infinity, where the target is out of reach.
    """
    unread = np.zeros(approach.grid.size)  # a stop has no future, so the kernel reads no table
    rough = replace(approach, search=replace(approach.search, minimizer=COMPARISON))
    choice = rough.minimise(unread, 0.0, h, points, pool=pool)
    near = np.flatnonzero(choice.moves[:, EXCESS] < _NEAR)
    values = np.ones(len(choice.values))
    if len(near):
        starts = approach.grid.nodes(near) if points is None else points[near]
        fine = approach.minimise(unread, 0.0, h, starts, pool=pool)
        hit = fine.moves[:, EXCESS] <= 0
        values[near[hit]] = -np.expm1(-fine.values[hit] / time_scale)
        choice.controls[near] = fine.controls
    return values, choice.controls
