"""The scalars of a solve, in a record that the kernels can leave and take up again."""

from __future__ import annotations

import numpy as np

CERTIFY, SWEEP, NEWTON, PREDICT, CORRECT = range(5)
"""The values of `move`: the kind of step that comes next."""

RUNNING, SOLVED, STALLED, APART, DIVERGED = range(5)
"""The values of `outcome`."""

COUNTED = ("sweeps", "newton_steps", "barrier_steps", "factorisations")

STATE = np.dtype(
    [
        *((name, np.int64) for name in COUNTED),
        ("move", np.int64),
        ("outcome", np.int64),
        ("age", np.int64),  # steps since the method changed
        ("setbacks", np.int64),  # steps that made little progress; past `patience` the method has stalled
        ("patience", np.int64),
        ("switched", np.int64),  # the fewest rows that a Newton step has moved into or out of the active set
        ("reviews", np.int64),  # how often the sizes behind the tolerance have been let fall
        ("sides", np.int64),  # the finite sides of intervals that the barrier holds
        ("tol", np.float64),
        ("feasibility", np.float64),
        ("relaxation", np.float64),
        ("level", np.float64),  # the penalty, in units of the cost's size over a row's size squared
        ("damping", np.float64),  # the proximal weight, in the same units, where the cost is flat
        ("peak", np.float64),  # the largest squared norm of z since the rows were evaluated
        ("cost_size", np.float64),
        ("first_size", np.float64),
        ("most_size", np.float64),  # a limit on the size that the tolerance is taken from
        ("cost", np.float64),
        ("bound", np.float64),
        ("reach", np.float64),  # if positive, the sizes must first be guessed, the controls' times this
        ("cap", np.float64),  # on the stiffness of a row, relative to its penalty
        ("rounding", np.float64),  # in the terms of the cost
        ("slope_left", np.float64),  # of the Lagrangian, relative to its terms
        ("dual_residual", np.float64),
        ("violation", np.float64),
        ("excess", np.float64),  # the worst violation over what is allowed
        ("gap", np.float64),
        ("allowed_gap", np.float64),
        ("barrier", np.float64),  # complementarity, relative to that of the barrier's first point
        ("first_gap", np.float64),
        ("remaining", np.float64),  # the part of the first residuals that the barrier has yet to remove
        ("distance", np.bool_),  # whether to minimise the distance between the sets, and not the cost
        ("relative", np.bool_),  # whether that distance takes each row in units of its size
        ("load", np.bool_),  # whether the rows must be evaluated afresh
        ("rescale", np.bool_),
        ("stale", np.bool_),  # whether all stages must be factorised afresh
        ("off_dynamics", np.bool_),
        ("keep_active", np.bool_),
        ("curved", np.bool_),  # whether the problem suits Newton's method
        ("barrier_level", np.float64),  # the level of the barrier steps that y comes from, or zero
    ],
    align=True,
)
