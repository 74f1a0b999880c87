"""The semismooth Newton method on the augmented Lagrangian.

A step penalises only the active rows, and refactorises only up to the last stage at which they changed. Once
they have settled, it lands on the solution.
"""

from typing import Any

from ocdsl.backends.splitting.compiling import cold
from ocdsl.backends.splitting.projection.sets import accept_trial, load, project
from ocdsl.backends.splitting.steps import advance, converged, find_step, refactorise
from ocdsl.backends.splitting.workspace import FIRST_ROW, RUNNING, STALLED, Rows, Scales, Stages, Work

NEWTON_WEIGHTS = (1e6, 1e-6), (1e10, 1e-11)
"""The level and the damping where the cost is flat in some control, and where it is curved in all."""


@cold
def newton_step(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    changed, switched = project(rows, state.keep_active)
    # A degenerate row may switch for ever, so after a few steps each one is tested.
    due = state.age > 0 and (switched == 0 or state.age >= 4) and not state.off_dynamics
    if not (due and converged(stages, work, rows, scales, state, rows.trial)) and state.age > 0:
        state.setbacks += switched >= state.switched or switched == 0
        state.switched = switched if switched > 0 else 1 << 60
        if switched == 0:  # the inner problem is solved: update the multipliers
            accept_trial(rows)
            changed = max(changed, project(rows, state.keep_active)[0])
        state.outcome = STALLED if state.setbacks > state.patience else RUNNING
    if state.outcome != RUNNING:
        accept_trial(rows)
        state.stale = state.stale or changed >= 0
        return
    last = len(work.z) - 1
    while not state.stale and last >= 0 and stages.lookup[last, FIRST_ROW] > changed:
        last -= 1
    if last >= 0:
        refactorise(stages, work, rows, state, last)
    if find_step(stages, work, rows, scales, state):
        state.newton_steps += 1
        # After a wild step, z and the rows carry its rounding errors, which the next step takes out.
        if 1e6 * advance(work, rows, state, 1.0) < state.peak:
            load(stages, rows, work.z)
            state.peak, state.off_dynamics = 0.0, True
