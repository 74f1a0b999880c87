"""A size for the cost that does not vanish where the optimum is zero."""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.extent import extent_of
from ocdsl.numerics.initialization.scaling import Scales
from ocdsl.numerics.initialization.starting import perturbed

from .audit import audit


def cost_variation(problem: Problem, path: Trajectory, p: Array) -> float:
    """How much the cost changes when each variable is off by a tenth of its range."""
    motion = extent_of(problem, path, p).scales(problem)
    shifts = [Scales(0.1 * side * motion.x, 0.1 * side * motion.u, 0 * motion.w) for side in (0, 1, -1)]
    costs = [audit(problem, perturbed(problem, path, p, shift), p, np.inf).cost for shift in shifts]
    changes = np.abs(np.subtract(costs[1:], costs[0]))
    return float(min(changes[(changes > 0) & np.isfinite(changes)], default=0.0))
