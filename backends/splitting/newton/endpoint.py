"""Problems whose states count only at the end, and whose controls each have a box and a cost of their own.

Bang-bang, minimum-fuel and terminal-cost problems are of this kind. The states are eliminated, and the work
is a few dozen passes over the controls.
"""

import math

import numpy as np

from ocdsl.backend import Status
from ocdsl.backends.splitting.formulation.elimination import Reduced
from ocdsl.backends.splitting.formulation.stages import Discrete
from ocdsl.backends.splitting.results import Result, Settings
from ocdsl.backends.splitting.workspace import DESCRIPTION, Ends

from .endpoint_kernels import Separable, minimise

_SECONDS = 1e-9  # of a pass, for each entry of the basis


def solve_endpoint(discrete: Discrete, ends: Ends, settings: Settings) -> Result | None:
    """None if the problem needs the general method, to solve it or to say why it has no solution."""
    reduced = Reduced(discrete, ends, DESCRIPTION)
    if not reduced.suitable:
        return None
    source, count = discrete.layout.source, len(ends.target)
    sizes = len(discrete.t) - 1, source.problem.nu
    problem = Separable(reduced.basis, reduced.target, reduced.table, ends.cones, *sizes)
    v, multipliers = reduced.zeros[0], np.zeros(count)
    passes = int(min(1000 + 200 * count, settings.monitor.remaining / (_SECONDS * len(v) * (count + 1))))
    accuracy = settings.tol, settings.feasibility
    since = settings.monitor.solving_seconds
    cost, bound, steps = minimise(problem, reduced.constant, *accuracy, passes, v, multipliers)
    settings.record("newton_steps", steps, since, cost, "on the dual, in rounds of the proximal point method")
    if math.isnan(cost):
        return None
    trajectory, miss = reduced.roll_out(v)
    if not miss <= settings.feasibility / 10:
        return None
    message = (
        f"The constraints hold and the duality gap is {settings.units.cost_size * abs(cost - bound):.1e}."
    )
    costate = reduced.costate(multipliers)
    return Result(
        discrete, Status.optimal, message, trajectory, cost, bound, costate, stats={"form": "endpoint"}
    )
