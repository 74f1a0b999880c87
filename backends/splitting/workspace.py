"""The arrays that the kernels share. No other plain Python is among their sources."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.structs import Struct

TEMPLATE, MATRIX, VECTOR, FIRST_ROW = range(4)
"""The columns of `Stages.lookup`."""
OFFSET, LOWER, UPPER, WEIGHT = range(4)
"""The four numbers that each row has in `Stages.vectors`."""
KIND, SIZE, SLOT = range(3)
"""The columns of `Stages.rows`. Only the first row of a cone has a size."""


@dataclass(eq=False)
class Stages(Struct):
    """Stage k reads ``matrices[lookup[k, MATRIX]]``, and so on: stages that are alike share their numbers.

    `Template` gives the layout of a matrix and of a vector. The last row of `lookup` only ends the rows.
    """

    n: int
    lookup: Array
    matrices: Array
    vectors: Array
    rows: Array
    """`Template.rows`, for each template."""
    spans: Array
    """For each template and each row of its matrix, the first column in use and the one after the last."""
    free: Array
    """The components of the first state that are unknown; the others are those of `start`."""
    start: Array
    family: Array
    """For each slot, the slot whose penalty it takes."""
    slot_share: Array
    """The part of the horizon that a row of each slot stands for: 1 for an instant."""
    column_group: Array
    """Columns of one group have the same size."""
    column_share: Array

    @cached_property
    def finite(self) -> bool:
        """Whether the model gave numbers. Only bounds and weights may be infinite."""
        return bool(np.isfinite(self.matrices.sum())) and not np.isnan(self.vectors).any()


@dataclass(eq=False)
class Rows(Struct):
    """One entry for each row of each stage.

    An interval's row is kept as its distances past both bounds, so that a large penalty does not magnify
    the rounding of the row itself. In a cone both are minus infinity, and `value` has the row.
    """

    above: Array
    below: Array
    value: Array
    weight: Array
    penalty: Array
    y: Array
    trial: Array
    change: Array
    """What the last step does to the row."""
    apart: Array
    """The penalty times the row minus its last projection: the memory of the Douglas-Rachford sweeps."""
    curvature: Array
    """The derivative of `trial`: this diagonal, and in a cone ``bend * n n' + edge * (n - e0) (n - e0)'``,
    where n is `normal` and e0 picks the first row."""
    normal: Array
    bend: Array
    edge: Array
    slot: Array
    cones: Array
    """The first row of each cone, and the one after its last."""


@dataclass(eq=False)
class Work(Struct):
    """The iterate and the factorisation, one row a stage."""

    z: Array
    damping: Array
    """The weight of a proximal term for each column, which keeps the pivots positive."""
    gradients: Array
    """For each column, the sum of the sizes of the Lagrangian's gradients along the dynamics."""
    step: Array
    costate: Array
    to_go: Array
    """The Hessian of the cost to go."""
    pivots: Array
    """For each control, the row that eliminated it, divided by the pivot, and then one over the pivot."""
    start_pivots: Array
    """The same for the free components of the first state."""
    square: Array
    product: Array
    vectors: Array
    """Scratch space, like the two before."""
    dgemm: int
    """The address of the matrix product of BLAS, for wide stages."""


@dataclass(eq=False)
class Scales(Struct):
    """The first five have an entry for each column, and the next four for each slot."""

    sizes: Array
    floors: Array
    """The least that a size may be."""
    seen: Array
    stiffness: Array
    """The least curvature that the cost gives to the column."""
    terms: Array
    """The size of what adds up to the gradient of the Lagrangian."""
    row_sizes: Array
    allowed: Array
    """The violation that counts as none."""
    boosts: Array
    """A factor on the penalty: large for an equality, which is always active, and small for a cone."""
    penalties: Array
    hints: Array
    """Scratch space for `guess_sizes`."""


LEAST, MOST, CENTRE, UNIT, CURVATURE, LEFT, RIGHT = range(7)
"""The rows of a table of variables. One stands for ``CENTRE + UNIT * v``, with v from LEAST to MOST. It
costs ``CURVATURE * v**2 / 2``, and v times the slope to the LEFT or to the RIGHT of zero."""
DESCRIPTION, SCALED = 7, 4
"""The rows of a whole table, and of one in which each variable costs ``v**2 / 2``."""


class Ends(NamedTuple):
    """``rows @ x - v = target`` at the last state x."""

    rows: Array
    target: Array
    table: Array
    cones: Array
    """The first variable of each cone, and the one after its last. They follow all the others."""
    slope: Array
    constant: float
    """The cost also has ``slope @ x + constant``."""
    sloped: bool
    fixed: bool
    """Whether they are all equalities."""


CERTIFICATE, DOUGLAS_RACHFORD, NEWTON, INTERIOR_POINT = range(4)
"""The values of `algorithm`."""
RUNNING, SOLVED, STALLED, APART, DIVERGED = range(5)
"""The values of `outcome`."""
COUNTED = ("sweeps", "newton_steps", "barrier_steps", "factorisations")

STATE = np.dtype(
    [
        *((name, np.int64) for name in COUNTED),
        ("algorithm", np.int64),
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
        ("reflection", np.float64),  # the beta of Aragón Artacho and Campoy; 1 gives Douglas-Rachford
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
        ("gradient_left", np.float64),  # of the Lagrangian, relative to its terms
        ("dual_residual", np.float64),
        ("excess", np.float64),  # the worst violation over what is allowed
        ("gap", np.float64),
        ("allowed_gap", np.float64),
        ("barrier", np.float64),  # complementarity, relative to that of the barrier's first point
        ("first_gap", np.float64),
        ("remaining", np.float64),  # the part of the first residuals that the barrier has yet to remove
        ("distance", np.bool_),  # whether to minimise the distance between the sets, and not the cost
        ("relative", np.bool_),  # whether that distance takes each row in units of its size
        ("doubtful", np.bool_),  # whether the cost may be nonconvex, so that a negative pivot ends the solve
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
"""The scalars of a solve, in a record that the kernels can leave and take up again."""
