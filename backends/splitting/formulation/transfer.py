"""Carrying an iterate from one mesh to another, or along the same one."""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.results import Iterate

from .stages import Layout


def carry(old: Layout, iterate: Iterate, new: Layout, shift: int = 0) -> Iterate:
    """The iterate on another mesh, or on the same one `shift` stages later."""
    key = "splitting transfer", old, new, shift
    left, right, parts, rows, factors = old.source.problem.cached(key, lambda: sources(old, new, shift))
    z = iterate.z.take(left, axis=0)
    z += parts * (iterate.z.take(right, axis=0) - z)
    y = factors * iterate.y.take(rows) if len(iterate.y) else np.zeros(len(rows))
    return Iterate(z, y, iterate.sizes, iterate.curved)


def sources(old: Layout, new: Layout, shift: int) -> tuple[Array, ...]:
    """For each new stage, the two old ones between which it lies, and how far; for each new row, the old one
    and a factor. Multipliers are copied, not blended, so that the active set keeps its edges."""
    source, before, places = old.source, old.positions, new.positions
    if shift:  # the last interval repeats, and the end stays the end
        places = np.append(
            places[np.minimum(np.arange(len(places) - 1) + shift, len(places) - 2)], places[-1]
        )
    left = np.searchsorted(before, places + 1e-12, "right") - 1
    right = np.minimum(left + (places > before[left] + 1e-12), len(before) - 1)
    part = (places - before[left]) / np.where(right > left, before[right] - before[left], np.inf)
    table, (stages, slots) = np.full((len(before), len(source.owners)), -1), old.row_places
    table[stages * source.running[slots], slots] = np.arange(old.row_count)  # an instant is filed at stage 0
    stages, slots = new.row_places
    origins = np.where(source.on_interval[slots] | (part[stages] <= 0.5), left[stages], right[stages])
    rows = table[origins * source.running[slots], slots]
    factors = (rows >= 0) * np.where(source.running[slots], new.lengths[stages] / old.lengths[origins], 1.0)
    return left, right, np.outer(part, np.arange(source.width) < source.n), rows, factors
