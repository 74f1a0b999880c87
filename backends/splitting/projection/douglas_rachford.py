"""Douglas-Rachford on the dynamics and the sets. All rows are penalised, so one factorisation serves."""

from typing import Any

from ocdsl.backends.splitting.steps import advance, converged, find_step, refactorise
from ocdsl.backends.splitting.workspace import Rows, Scales, Stages, Work
from ocdsl.numerics.native.jit import reordered

from .sets import accept_trial, project

_TEST_EVERY = 25  # sweeps; a test for convergence costs about as much as one


@reordered.inner
def sweep(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """Project onto the dynamics, relax, and project onto the sets."""
    due = state.age > 0 and state.age % _TEST_EVERY == 0
    if due and converged(stages, work, rows, scales, state, rows.y):
        state.stale = True
        return
    for i in range(len(rows.y)):
        rows.trial[i] = rows.y[i] + rows.apart[i]
    if state.stale:
        for i in range(len(rows.y)):
            rows.curvature[i], rows.edge[i] = rows.penalty[i], 0.0
        refactorise(stages, work, rows, state, len(work.z) - 1)
    if find_step(stages, work, rows, scales, state):
        advance(work, rows, state, 1.0)
        for i in range(len(rows.y)):
            rows.y[i] += (state.relaxation - 1) * (rows.apart[i] + rows.penalty[i] * rows.change[i])
        project(rows, state.keep_active)
        accept_trial(rows)
        state.sweeps += 1
