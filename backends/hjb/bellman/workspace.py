"""What the kernels share: the layout of the step code's results, and one record of settings and scratch.

The step code maps (t, h, x, u, constants) to a *move*. The Bellman operator at x is::

    min over u of  gain + max(floor, weight * table(arrival))
"""

import numpy as np

from ocdsl.numerics.grids.grid import MAX_AXES

GAIN, WEIGHT, FLOOR, COST, EXCESS, ARRIVAL = range(6)
"""The columns of a move. COST is the gain without penalties. EXCESS is positive if a constraint is missed
by more than a grid can help. The next state starts at ARRIVAL."""

D_GAIN, D_WEIGHT, D_FLOOR, L1_WEIGHT, CURVATURE, D_ARRIVAL = range(6)
"""The gradient code appends these rows, with one entry for each control; D_ARRIVAL has one row for each
state. D_GAIN leaves out the terms L1_WEIGHT * |u|, and CURVATURE is that of the running cost."""

MINIMIZERS = ("closed_form", "semismooth_newton", "chambolle_pock", "sphere_newton", "comparison")
CLOSED_FORM, SEMISMOOTH_NEWTON, CHAMBOLLE_POCK, SPHERE_NEWTON, COMPARISON = range(5)
COLD, WARM, FROZEN = range(3)
"""Whether the controls that a sweep is handed are ignored, tried first, or kept."""

MAX_CONTROLS = 8
_M = MAX_CONTROLS + 1  # the last approach to a target also chooses its duration
_PIECES = MAX_AXES + 2


def move_size(states: int, controls: int = 0) -> int:
    """The results of the step code, or of the gradient code if `controls` is given."""
    return ARRIVAL + states + (D_ARRIVAL + states) * controls


def _fields(kind: str, shape: tuple[int, ...], names: str) -> list[tuple[str, str, tuple[int, ...]]]:
    return [(name, kind, shape) for name in names.split()]


WORKSPACE = np.dtype(
    [
        *_fields("i8", (), "states controls step gradient minimizer patch sectors rough"),
        *_fields("f8", (), "tolerance radius"),
        *_fields("f8", (_M,), "lower upper scale"),
        *_fields("i8", (_M,), "in_ball finite"),
        *_fields("f8", (MAX_AXES,), "domain_lower domain_upper least_outside most_outside"),
        # The point in hand, the table's value there, and its slopes to the neighbours on either side.
        *_fields("f8", (MAX_AXES,), "x y beyond table_gradient outer_gradient ahead behind"),
        *_fields("i8", (MAX_AXES,), "index"),
        *_fields("f8", (), "here value"),
        *_fields("f8", (move_size(MAX_AXES, _M),), "move"),
        # The separable subproblem: minimise sum(a v^2 / 2 + c v) over low <= v <= high and the ball.
        *_fields("f8", (_M,), "a c low high v dual leading target ones"),
        *_fields("i8", (_M,), "pegged piece_count piece"),
        *_fields("f8", (_M, _PIECES + 1), "edges piece_slope piece_offset piece_bound"),
        # The searches.
        *_fields("f8", (_M,), "u best gradient_at_u trial_gradient l1_weight curvature centroid"),
        *_fields("f8", (_M + 3, _M), "simplex"),
        *_fields("f8", (_M + 3,), "heights"),
    ],
    align=True,
)
"""A record reaches a kernel as one pointer, which keeps the innermost calls cheap."""
