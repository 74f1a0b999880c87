"""The weights of the exact penalties that stand in for constraints. Violations are measured in cells.

A table then stays finite and continuous, where infinite entries would eat into the feasible set by a cell
at every step. A weight must exceed its constraint's multiplier, which is about the value's rise across a
cell. Interpolation blurs a penalty into the cost, so one that is far steeper than that does harm.
"""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from ocdsl.arrays import Array

FINAL = 30.0  # mean rises across a cell; the value is many times steeper than its mean next to a target
FITTED = 6.0  # the same once a path is known, whose cost over its extent is about the multiplier
MULTIPLIERS = 3.0  # a weight that is not so many times its multiplier lets the closed loop miss by cells
OBSTACLE = 2.0  # ranges of the value; cutting through pays once, and may save the whole cost
TARGET = 3.0  # time scales; the Kruzhkov transform then puts a stop outside the target at 95% of "never"
CENTRING = {True: 3.0, False: 20.0}
"""Times to cross a cell, by whether the target is a point. A set can be entered, so it is insisted on."""
OUTSIDE = 4.0  # mean gradients of the value; a quadratic's gradient at the domain's edge is as much
RETRY = 8.0  # the factor between two tries, so that three span the multipliers that a grid can resolve


@dataclass(frozen=True, eq=False)
class Penalties:
    """The numbers that follow p among the step code's inputs, so that tuning them compiles nothing."""

    final_weight: Any
    path_weight: Any
    """Charged at each step."""
    margin: Any
    """Cells by which constraints are tightened, so that an inexact minimum still keeps them."""
    reach: Any
    """Cells within which a final condition counts as met."""
    arrival_weight: Any
    """For minimum time, the charge for each cell that is left to go inside `reach`."""
    time_scale: Any
    """Of the Kruzhkov transform, v = 1 - exp(-cost / time_scale)."""
    path_scales: Any
    """Cells to one unit of each residual."""
    final_scales: Any
    final_shift: Any
    """Added to each final residual, because an earlier closed loop fell that far short."""

    def flat(self) -> Array:
        return np.hstack(astuple(self))
