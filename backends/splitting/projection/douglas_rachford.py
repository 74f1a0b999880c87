"""Douglas-Rachford on the dynamics and the sets. All rows are penalised, so one factorisation serves.

Aragón Artacho and Campoy's method shortens each reflection by a factor beta towards an anchor, and finds the
proximal point of that anchor. The paper's cost has its centre for an anchor. Here it is the last iterate.
"""

from typing import Any

from ocdsl.backends.splitting.compiling import hot
from ocdsl.backends.splitting.steps import advance, converged, find_step, refactorise
from ocdsl.backends.splitting.workspace import Rows, Scales, Stages, Work

from .sets import project

_TEST_EVERY = 25  # sweeps; a test for convergence costs about as much as one


@hot
def sweep(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any) -> None:
    """Project onto the dynamics, relax, and project onto the sets."""
    due = state.age > 0 and state.age % _TEST_EVERY == 0
    if due and converged(stages, work, rows, scales, state, rows.y):
        state.stale = True
        return
    beta, modified = state.reflection, state.reflection < 1
    for i in range(len(rows.y)):
        rows.trial[i] = rows.y[i] + rows.apart[i]
    if state.stale:
        for i in range(len(rows.y)):
            rows.curvature[i], rows.edge[i] = rows.penalty[i], 0.0
        refactorise(stages, work, rows, state, len(work.z) - 1)
    if find_step(stages, work, rows, scales, state):
        advance(work, rows, state, 1.0)
        for i in range(len(rows.y)):
            move = rows.penalty[i] * rows.change[i]
            if modified:  # `apart` holds the argument of the first reflection meanwhile
                rows.apart[i] = rows.trial[i] + beta * move
                rows.y[i] = rows.apart[i] - (1 - beta) * move
            else:
                rows.y[i] += (state.relaxation - 1) * (rows.apart[i] + move)
        project(rows, state.keep_active)
        for i in range(len(rows.y)):
            moved = rows.trial[i] - rows.y[i]
            rows.apart[i] = rows.apart[i] + state.relaxation * moved - rows.trial[i] if modified else moved
            rows.y[i] = rows.trial[i]
        state.sweeps += 1
