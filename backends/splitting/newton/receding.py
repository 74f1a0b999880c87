"""A controller's step as one kernel: new offsets, a shifted plan, Newton steps, and an audit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.compiling import cold, kernel
from ocdsl.backends.splitting.projection.sets import load
from ocdsl.backends.splitting.steps import prepare
from ocdsl.backends.splitting.workspace import (
    LOWER,
    MATRIX,
    NEWTON,
    RUNNING,
    SOLVED,
    UPPER,
    VECTOR,
    WEIGHT,
    Rows,
    Scales,
    Stages,
    Work,
)
from ocdsl.numerics.native.calling import call
from ocdsl.numerics.native.dense import dot
from ocdsl.numerics.native.structs import Struct

from .active_set import NEWTON_WEIGHTS, newton_step

ADDRESS, FIRST_STAGE, STAGE_COUNT, LENGTH = range(4)
"""The columns of `Horizon.runs`."""
PLANNED, UNSOLVED, REFUSED = range(3)
"""What a step returns. It refuses parameters that change the matrices, or that make no convex problem."""


@dataclass(eq=False)
class Horizon(Struct):
    runs: Array
    """For each run of stages with their own vectors: the function of the offsets, and how many it gives."""
    clocks: Array
    """The time and the step of each stage."""
    start: int
    """The address of the function for the bounds of the first state."""
    held: Array
    """The parameters that the matrices were made with, and NaN for those that they do not depend on."""
    idle: Array
    """The places in the first vector of the constraints on the first state alone."""
    later_stage: Array
    later_row: Array
    """Where each stage and each row is to be found one interval later; -1 for nowhere."""
    z: Array
    y: Array
    costate: Array
    """The last good plan."""


@kernel
def replan(
    stages: Stages,
    work: Work,
    rows: Rows,
    scales: Scales,
    state: Any,
    horizon: Horizon,
    p: Array,
    buffers: Array,
    shift: int,
) -> int:
    """Plan for the parameters p. With a negative `shift`, only audit and keep what the workspace holds."""
    if shift >= 0:
        if not _evaluate(stages, horizon, p, buffers[0], buffers[1]):
            return REFUSED
        _shift(horizon, work, rows, shift)
        level, damping = NEWTON_WEIGHTS[1 if state.curved else 0]
        state.rescale = state.algorithm != NEWTON or state.level != level
        state.algorithm, state.level, state.damping, state.patience = (
            NEWTON,
            level,
            damping,
            4 if state.curved else 2,
        )
        state.load = state.off_dynamics = state.keep_active = True
        state.outcome = state.age = state.setbacks = state.reviews = 0
        state.barrier_level, state.most_size, state.switched = 0.0, np.inf, 1 << 60
        prepare(stages, work, rows, scales, state)
        while state.outcome == RUNNING and state.age < (15 if state.curved else 5):
            newton_step(stages, work, rows, scales, state)
    if state.outcome != SOLVED or not _violation(stages, work, rows) <= state.feasibility / 2:
        return UNSOLVED
    for k in range(len(work.z)):
        for j in range(work.z.shape[1]):
            horizon.z[k, j] = work.z[k, j]
        for j in range(stages.n):
            horizon.costate[k, j] = work.costate[k, j]
    for i in range(len(rows.y)):
        horizon.y[i] = rows.y[i]
    return PLANNED


@cold
def _evaluate(stages: Stages, horizon: Horizon, p: Array, inputs: Array, outputs: Array) -> bool:
    vectors, first_row, sound = stages.vectors, stages.n + stages.matrices.shape[2] + 1, True
    for i in range(len(p)):
        inputs[2 + i] = p[i]
        sound &= not abs(p[i] - horizon.held[i]) > 0
    for run in range(len(horizon.runs)):
        address, first = horizon.runs[run, ADDRESS], horizon.runs[run, FIRST_STAGE]
        for k in range(first, first + horizon.runs[run, STAGE_COUNT]):
            inputs[0], inputs[1], vector = (
                horizon.clocks[k, 0],
                horizon.clocks[k, 1],
                vectors[stages.lookup[k, VECTOR]],
            )
            call(address, inputs, outputs)
            for j in range(horizon.runs[run, LENGTH]):
                vector[j] = outputs[j]
            for at in range(first_row, horizon.runs[run, LENGTH], 4):
                sound &= (vector[at + LOWER] <= vector[at + UPPER]) & (vector[at + WEIGHT] >= 0)
    for i in range(len(horizon.idle)):
        vectors[0, horizon.idle[i] + LOWER], vectors[0, horizon.idle[i] + UPPER] = -np.inf, np.inf
    call(horizon.start, p, outputs)  # a lower and an upper bound for each state, side by side
    for i in range(stages.n):
        stages.start[i] = outputs[2 * i]
        sound &= outputs[2 * i] == outputs[2 * i + 1]
    return sound


@cold
def _shift(horizon: Horizon, work: Work, rows: Rows, shift: int) -> None:
    for k in range(len(work.z)):
        source = k
        for _ in range(shift):
            source = horizon.later_stage[source]
        for j in range(work.z.shape[1]):
            work.z[k, j] = horizon.z[source, j]
    for i in range(len(rows.y)):
        source = i
        for _ in range(shift):
            source = horizon.later_row[source] if source >= 0 else source
        rows.y[i] = horizon.y[source] if source >= 0 else 0.0


@cold
def _violation(stages: Stages, work: Work, rows: Rows) -> float:
    """The worst defect or violation, evaluated afresh; NaN if the plan is not finite."""
    z, worst, total = work.z, 0.0, 0.0
    load(stages, rows, z)
    for k in range(len(z) - 1):
        matrix, vector = stages.matrices[stages.lookup[k, MATRIX]], stages.vectors[stages.lookup[k, VECTOR]]
        for i in range(stages.n):
            defect = abs(vector[i] + dot(matrix[i], z[k]) - z[k + 1, i])
            worst, total = max(worst, defect), total + defect
    for i in range(len(rows.y)):
        if rows.weight[i] == np.inf:
            worst = max(worst, max(rows.above[i], rows.below[i]))
    for c in range(len(rows.cones)):
        norm = 0.0
        for i in range(rows.cones[c, 0] + 1, rows.cones[c, 1]):
            norm += rows.value[i] ** 2
        worst = max(worst, np.sqrt(norm) - rows.value[rows.cones[c, 0]])
    return worst if total < np.inf else np.nan
