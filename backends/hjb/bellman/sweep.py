"""The kernel that runs the Bellman minimisation over many points."""

import math
from typing import Any

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import fused

from .objective import evaluate
from .search import descend, nelder_mead
from .sectors import lay_patch, minimise_over_sectors
from .workspace import ARRIVAL, COMPARISON, FROZEN, WARM


@fused.kernel
def sweep(
    workspaces: Array,
    stencils: Array,
    table: Array,
    inputs: Array,
    seeds: Array,
    start: int,
    first_node: int,
    points: Array,
    linear: Array,
    controls: Array,
    values: Array,
    moves: Array,
    ball: Any,
    paper: Any,
) -> None:
    """Minimise at each row of `points`, or if there are none, at the nodes from `first_node` on.

    `seeds` has the shape (groups, count, controls), and the best seed of each group is refined. `moves`
    is filled if it has rows, and `linear`, if it has, marks the points that interpolate linearly. A warm
    sweep leaves out the points whose value is not NaN.

    `ball` is None if there is no ball of controls, and `paper` is None if there is no patch and no iterative
    minimiser. Numba then leaves out the code for them, and compiles the usual case much sooner.
    """
    s, stencil = workspaces[0], stencils[0]
    cubic = stencil.cubic
    for k in range(len(values)):
        stencil.cubic = 0 if len(linear) and linear[k] else cubic
        node = -1 if len(points) else first_node + k
        place(s, stencil, inputs, node, points, k)
        if start == WARM and not math.isnan(values[k]):
            continue
        for j in range(s.controls):
            s.best[j] = controls[k, j] if start == FROZEN else seeds[0, 0, j]
        best = math.inf
        if paper is not None:
            if s.patch:
                lay_patch(s, stencil, table, node)
            if start != FROZEN and s.sectors:
                minimise_over_sectors(s, inputs)
        # Round -1 refines the control that was handed in. A group's best seed must beat that to be refined.
        warm = start == WARM and len(seeds) == 1
        for group in range(-warm, -1 if start == FROZEN or s.sectors else len(seeds)):
            s.value = bar = best if warm else math.inf
            for index in range(seeds.shape[1] if group >= 0 else 0):
                differs = bar == math.inf
                for j in range(s.controls):
                    s.v[j] = seeds[group, index, j]
                    differs = differs or s.v[j] != s.best[j]
                value = evaluate(s, stencil, table, inputs, s.v) if differs else math.inf
                if value < s.value:
                    s.value = value
                    for j in range(s.controls):
                        s.u[j] = s.v[j]
            for j in range(s.controls if group < 0 else 0):
                s.u[j] = controls[k, j]
            if s.minimizer != COMPARISON and (group < 0 or s.value < bar):
                doubt = max(descend(s, stencil, table, inputs, ball, paper), 1.0 * s.rough)
                if doubt > 4 * s.tolerance and s.value < math.inf:
                    nelder_mead(s, stencil, table, inputs, doubt, ball)
            if s.value < best:
                best = s.value
                for j in range(s.controls):
                    s.best[j] = s.u[j]
        if start == FROZEN or s.sectors or len(moves):
            best = evaluate(s, stencil, table, inputs, s.best)
        values[k] = best
        for j in range(s.controls):
            controls[k, j] = s.best[j]
        for column in range(ARRIVAL + s.states if len(moves) else 0):
            moves[k, column] = s.move[column]
    stencil.cubic = cubic


@fused.inlined
def place(s: Any, stencil: Any, inputs: Array, node: int, points: Array, row: int) -> None:
    """Put a point, or a node, in s.x and the inputs. After the first, a node is the last one plus one."""
    carry = 1
    for i in range(s.states - 1, -1, -1):
        axis = stencil.axes[i]
        if node < 0:
            s.x[i] = points[row, i]
        else:
            s.index[i] = s.index[i] + carry if row else node // axis.stride % axis.count
            carry = s.index[i] == axis.count
            s.index[i] -= carry * axis.count
            s.x[i] = axis.lower + s.index[i] * axis.spacing
        inputs[2 + i] = s.x[i]
