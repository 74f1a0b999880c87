"""Carrying an iterate from one mesh to another, or along the same one."""

from __future__ import annotations

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import reordered

from .results import Iterate
from .stages import FIRST_ROW, TEMPLATE, Layout
from .templates import SLOT


def carry(old: Layout, iterate: Iterate, new: Layout, shift: int = 0) -> Iterate:
    """The iterate on another mesh, or on the same one `shift` stages later."""
    source, running = old.source, int(old.source.running.sum())
    table, instants = np.zeros((len(iterate.z), running)), np.zeros(len(source.running) - running)
    _by_slot(old.lookup, old.rows, iterate.y, running, table, instants)
    places = new.positions
    if shift:  # the last interval repeats, and the end stays the end
        places = np.append(
            places[np.minimum(np.arange(len(places) - 1) + shift, len(places) - 2)], places[-1]
        )
    z, y = np.empty((len(places), source.width)), np.empty(new.row_count)
    before, ratio = (old.positions, iterate.z, table, instants), old.steps / new.steps
    _interpolate(*before, places, new.lookup, new.rows, source.on_interval, source.n, ratio, z, y)
    return Iterate(z, y, iterate.sizes, iterate.curved)


@reordered.allocating_kernel
def _by_slot(lookup: Array, rows: Array, y: Array, running: int, table: Array, instants: Array) -> None:
    """Fill a table of stages by running slots, and a vector for the slots of instants, from y."""
    for k in range(len(lookup) - 1):
        for r in range(lookup[k + 1, FIRST_ROW] - lookup[k, FIRST_ROW]):
            slot = rows[lookup[k, TEMPLATE], r, SLOT]
            if slot < running:
                table[k, slot] = y[lookup[k, FIRST_ROW] + r]
            else:
                instants[slot - running] = y[lookup[k, FIRST_ROW] + r]


@reordered.allocating_kernel
def _interpolate(
    old: Array,
    old_z: Array,
    table: Array,
    instants: Array,
    new: Array,
    lookup: Array,
    rows: Array,
    on_interval: Array,
    n: int,
    ratio: float,
    z: Array,
    y: Array,
) -> None:
    """Fill z and y at the positions `new` from those at `old`. `ratio` is the new step over the old one.

    Multipliers are copied, not blended, so that the active set keeps its edges.
    """
    left, running = 0, table.shape[1]
    for k in range(len(new)):
        while left + 1 < len(old) and old[left + 1] <= new[k] + 1e-12:
            left += 1
        right = left + (new[k] > old[left] + 1e-12 and left + 1 < len(old))
        part = (new[k] - old[left]) / (old[right] - old[left]) if right > left else 0.0
        for j in range(z.shape[1]):
            z[k, j] = old_z[left, j] + (part * (old_z[right, j] - old_z[left, j]) if j < n else 0.0)
        nearest = right if part > 0.5 else left
        for r in range(lookup[k + 1, FIRST_ROW] - lookup[k, FIRST_ROW]):
            slot = rows[lookup[k, TEMPLATE], r, SLOT]
            if slot < running:
                y[lookup[k, FIRST_ROW] + r] = ratio * table[left if on_interval[slot] else nearest, slot]
            else:
                y[lookup[k, FIRST_ROW] + r] = instants[slot - running]
