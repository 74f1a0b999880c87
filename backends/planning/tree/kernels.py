"""The native search loop.

Every node at one depth has been split along the same axes, so one list of axes describes all cells. A
leaf is three numbers: its cost, its violation, and a code that names the centre of its parent and the
side on which it lies. Each depth keeps its leaves in a heap; the heaps share one arena.
"""

import math
from typing import NamedTuple

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import strict

from ..rollouts.kernels import COST, VIOLATION, RowTable, move, note, roll

FINEST = 1e-11
"""An interval is not split below this part of its range."""
FAN = 4
"""The children of a heap entry. A wide heap is shallow, and misses the cache less."""

CODE = 2  # after COST and VIOLATION
START, SIZE, ROOM = range(3)
NODES, CENTRES, USED, DEEPEST, CURSOR, SHALLOWEST = range(6)


class TreeArrays(NamedTuple):
    centres: Array
    arena: Array
    heaps: Array
    """For each depth: where its heap starts in the arena, its size, and its room."""
    axis: Array
    """For each depth, the axis along which its cells are split; -1 once they cannot be."""
    shift: Array
    """For each depth, how far the outer children lie from their parent."""
    slack: Array
    """For each depth, how far below a centre's cost and violation those in its cell can lie."""
    widths: Array
    """The sides of the deepest cells."""
    priority: Array
    """For each axis, how much a unit of width matters to the split rule."""
    lipschitz: Array
    """For each axis, the constants of the cost and of the violation."""
    level: Array
    """z, and the weight of the cost against the violation."""
    incumbent: Array
    """As `RowTable.best`, for the point of this tree with the least auxiliary cost."""
    counts: Array


@strict.inner
def _auxiliary(level: Array, cost: float, violation: float) -> float:
    """The paper's J(x, z, a). With z infinite it is the violation alone."""
    return violation if violation == math.inf else max((cost - level[0]) * level[1], violation)


@strict.inner
def _before(level: Array, cost: float, violation: float, other_cost: float, other_violation: float) -> bool:
    one, other = _auxiliary(level, cost, violation), _auxiliary(level, other_cost, other_violation)
    return one < other or (one == other and cost < other_cost)


@strict.inner
def _put(arena: Array, at: int, cost: float, violation: float, code: float) -> None:
    arena[at, COST], arena[at, VIOLATION], arena[at, CODE] = cost, violation, code


@strict.inner
def _sink(arena: Array, level: Array, start: int, size: int, hole: int, source: int) -> None:
    """Place the entry at `source` in a heap, at `hole` or below it."""
    cost, violation, code = arena[source, COST], arena[source, VIOLATION], arena[source, CODE]
    while FAN * hole + 1 < size:
        least = start + FAN * hole + 1
        for at in range(least + 1, min(least + FAN, start + size)):
            if _before(
                level, arena[at, COST], arena[at, VIOLATION], arena[least, COST], arena[least, VIOLATION]
            ):
                least = at
        if not _before(level, arena[least, COST], arena[least, VIOLATION], cost, violation):
            break
        _put(arena, start + hole, arena[least, COST], arena[least, VIOLATION], arena[least, CODE])
        hole = least - start
    _put(arena, start + hole, cost, violation, code)


@strict.inner
def _push(
    arena: Array, heap: Array, counts: Array, level: Array, cost: float, violation: float, code: float
) -> None:
    if heap[SIZE] == heap[ROOM]:  # move to twice the room, at the end of the arena
        start = counts[USED]
        for j in range(heap[SIZE]):
            old = heap[START] + j
            _put(arena, start + j, arena[old, COST], arena[old, VIOLATION], arena[old, CODE])
        heap[START], heap[ROOM] = start, 2 * heap[ROOM] if heap[ROOM] else FAN
        counts[USED] += heap[ROOM]
    start, hole = heap[START], heap[SIZE]
    heap[SIZE] += 1
    while hole > 0:
        above = start + (hole - 1) // FAN
        if not _before(level, cost, violation, arena[above, COST], arena[above, VIOLATION]):
            break
        _put(arena, start + hole, arena[above, COST], arena[above, VIOLATION], arena[above, CODE])
        hole = above - start
    _put(arena, start + hole, cost, violation, code)


@strict.inner
def _open_depth(first_value: Array, top: Array, tree: TreeArrays) -> None:
    """Start the next depth: bound its cells, and choose the axis whose split tightens that the most."""
    tree.counts[DEEPEST] += 1
    depth = tree.counts[DEEPEST]
    axis, largest, cost_slack, violation_slack = -1, -1.0, 0.0, 0.0
    for i in range(len(tree.widths)):
        width, finite = tree.widths[i], first_value[i] >= 0
        radius = min((width - 1 if finite else width) / 2, top[i])
        cost_slack += tree.lipschitz[i, COST] * radius
        violation_slack += tree.lipschitz[i, VIOLATION] * radius
        if radius > FINEST and tree.priority[i] * width > largest:
            axis, largest = i, tree.priority[i] * width
    tree.slack[depth, COST], tree.slack[depth, VIOLATION] = cost_slack, violation_slack
    tree.axis[depth] = axis
    if axis >= 0:
        tree.widths[axis] /= 3
        tree.shift[depth] = tree.widths[axis]


@strict.inner
def _expand(table: RowTable, tree: TreeArrays, depth: int) -> None:
    """Split the best leaf of a depth in three. The middle child keeps its centre, and needs no rollout."""
    arena, heap, below, centres = tree.arena, tree.heaps[depth], tree.heaps[depth + 1], tree.centres
    level, incumbent, counts = tree.level, tree.incumbent, tree.counts
    start = heap[START]
    cost, violation, code = arena[start, COST], arena[start, VIOLATION], int(arena[start, CODE])
    heap[SIZE] -= 1
    _sink(arena, level, start, heap[SIZE], np.int64(0), start + heap[SIZE])
    centre, side = code // 3, code % 3 - 1
    if side:
        parent, centre = centre, counts[CENTRES]
        counts[CENTRES] += 1
        for i in range(centres.shape[1]):
            centres[centre, i] = centres[parent, i]
        centres[centre, tree.axis[depth - 1]] += side * tree.shift[depth - 1]
    for i in range(centres.shape[1]):
        move(table, i, centres[centre, i])
    _push(arena, below, counts, level, cost, violation, 3.0 * centre + 1)
    axis, shift = tree.axis[depth], tree.shift[depth]
    # A child beyond a bound is tried on the bound, unless its parent lies there already.
    inside = table.first_value[axis] < 0 and 0 < centres[centre, axis] < table.top[axis]
    for side in range(-1, 2, 2):
        coordinate = centres[centre, axis] + side * shift
        if inside or -shift / 2 < coordinate < table.top[axis] + shift / 2:
            move(table, axis, coordinate)
            cost, violation = roll(table)
            if _before(level, cost, violation, incumbent[COST], incumbent[VIOLATION]):
                note(incumbent, cost, violation, table.point)
            _push(arena, below, counts, level, cost, violation, 3.0 * centre + 1 + side)
    counts[NODES] += 1


@strict.inner
def _most_optimistic(tree: TreeArrays) -> int:
    """OP: the depth of the leaf with the least lower bound, or -1 if that leaf cannot be split."""
    chosen, least = -1, math.inf
    for depth in range(tree.counts[SHALLOWEST], tree.counts[DEEPEST] + 1):
        if tree.heaps[depth, SIZE]:
            leaf, slack = tree.arena[tree.heaps[depth, START]], tree.slack[depth]
            bound = _auxiliary(tree.level, leaf[COST] - slack[COST], leaf[VIOLATION] - slack[VIOLATION])
            if chosen < 0 or bound < least:
                chosen, least = depth, bound
    return chosen if tree.axis[chosen] >= 0 else -1


@strict.inner
def _next_in_sweep(counts: Array, axis: Array, reach: float) -> int:
    """SOP: the next depth of the sweep from the shallowest leaf to ``reach * sqrt(n)``, or -1."""
    depth = counts[CURSOR]
    if depth > reach * math.sqrt(counts[NODES]) or axis[depth] < 0:
        depth = counts[SHALLOWEST]
    if axis[depth] < 0:
        return -1
    counts[CURSOR] = depth + 1
    return depth


@strict.kernel
def grow(table: RowTable, tree: TreeArrays, nodes: int, reach: float, enough: float) -> int:
    """Expand up to `nodes` leaves, by SOP or, with no `reach`, by OP; return how many.

    It stops early when the incumbent's auxiliary cost is at most `enough`, or no leaf is worth a split.
    """
    if tree.counts[DEEPEST] < 0:  # a new root
        _open_depth(table.first_value, table.top, tree)
    for done in range(nodes):
        while tree.heaps[tree.counts[SHALLOWEST], SIZE] == 0:
            tree.counts[SHALLOWEST] += 1
        if _auxiliary(tree.level, tree.incumbent[COST], tree.incumbent[VIOLATION]) <= enough:
            return done
        depth = _next_in_sweep(tree.counts, tree.axis, reach) if reach > 0 else _most_optimistic(tree)
        if depth < 0:
            return done
        if depth == tree.counts[DEEPEST]:
            _open_depth(table.first_value, table.top, tree)
        _expand(table, tree, depth)
    return nodes


@strict.kernel
def reorder(tree: TreeArrays) -> None:
    """Restore the heaps and the incumbent after z has changed. No rollout is repeated."""
    arena, incumbent = tree.arena, tree.incumbent
    for depth in range(tree.counts[DEEPEST] + 1):
        start, size = tree.heaps[depth, START], tree.heaps[depth, SIZE]
        if size == 0:
            continue
        for hole in range((size - 1) // FAN, -1, -1):
            _sink(arena, tree.level, start, size, hole, start + hole)
        cost, violation, code = arena[start, COST], arena[start, VIOLATION], int(arena[start, CODE])
        if _before(tree.level, cost, violation, incumbent[COST], incumbent[VIOLATION]):
            note(incumbent, cost, violation, tree.centres[code // 3])
            if code % 3 != 1:
                incumbent[2 + tree.axis[depth - 1]] += (code % 3 - 1) * tree.shift[depth - 1]
