"""The native loop of the algorithms that every solve needs. The interior point compiles on its own."""

from typing import Any

from ocdsl.backends.splitting.newton.active_set import newton_step
from ocdsl.backends.splitting.projection.douglas_rachford import sweep

from .certificate import certify
from .compiling import kernel
from .scaling import is_curved
from .steps import prepare
from .workspace import DOUGLAS_RACHFORD, NEWTON, RUNNING, Rows, Scales, Stages, Work


@kernel
def iterate(stages: Stages, work: Work, rows: Rows, scales: Scales, state: Any, age: int) -> None:
    """Run the algorithm that the state names, until it has an outcome or this age."""
    prepare(stages, work, rows, scales, state)
    while state.age < age and state.outcome == RUNNING:
        if state.algorithm == DOUGLAS_RACHFORD:
            sweep(stages, work, rows, scales, state)
        elif state.algorithm == NEWTON:
            newton_step(stages, work, rows, scales, state)
        else:
            certify(stages, work, rows, scales, state)
    state.curved = is_curved(stages, rows, scales, state.cost_size)
