"""The intervals on which some piecewise affine functions of one operand are all affine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array

from .piecewise import PiecewiseAffine, aligned

_SLIVER = 1e-11  # an interval this narrow, relative to its place, comes from rounding in the bounds


@dataclass(frozen=True)
class Margins:
    """How far an operand keeps from a jump, relative to the jump's place or to 1.

    A solver knows no strict inequality. Without margins it may take either value on a jump, which gives a
    true lower bound but perhaps not a true solution.
    """

    open: float = 0.0
    """On the side that does not include the jump."""
    closed: float = 0.0
    """On the side that does, against rounding."""
    leak: float = 0.0
    """A further share of the operand's range on the open side, against binaries that are not quite whole."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Arrays of shape (stages, cells). A breakpoint is a cell of its own only if neither side includes it."""

    start: Array
    end: Array
    live: Array
    lines: list[tuple[Array, Array]]
    """Each function's slope and offset."""
    jumps: bool

    @classmethod
    def of(
        cls, functions: Sequence[PiecewiseAffine], low: Array, high: Array, whole: bool, margins: Margins
    ) -> Cells:
        parts, count = aligned(functions), len(low)

        def joined(*blocks: Array) -> Array:
            return np.hstack([np.broadcast_to(block, (count, block.shape[1])) for block in blocks])

        breaks, size = joined(parts[0].breaks), joined(np.maximum(1, np.abs(parts[0].places)))
        left, right = (np.all([joined(part.joins()[side]) for part in parts], axis=0) for side in (0, 1))
        jump, never, nowhere = ~(left & right), np.zeros((count, 1), bool), np.zeros_like(left)
        start, end = (joined(edge, breaks) for edge in parts[0].edges)
        open_start, open_end = joined(never, ~right, nowhere), joined(~left, never, nowhere)
        live = joined(~never, np.isfinite(breaks), ~left & ~right)
        low, high = low[:, None], high[:, None]
        if whole:
            start = np.where(open_start, np.floor(start + 1e-9) + 1, np.ceil(start - 1e-9))
            end = np.where(open_end, np.ceil(end - 1e-9) - 1, np.floor(end + 1e-9))
            open_start = open_end = np.zeros_like(live)
        slack = _SLIVER * (1 + np.minimum(np.abs(start), np.abs(end)).clip(max=np.abs(low) + np.abs(high)))
        live &= np.where(open_start, start < high - slack, start <= high + slack)
        live &= np.where(open_end, end > low + slack, end >= low - slack)
        width = np.minimum(end, high) - np.maximum(start, low)
        live &= width >= -slack
        if not whole:
            strict = margins.open * size + margins.leak * (high - low)
            before, after = (np.where(side, margins.closed * size, strict) * jump for side in (left, right))
            shifts = joined(0.0 * never, after, 0.0 * nowhere), joined(before, 0.0 * never, 0.0 * nowhere)
            room = np.maximum(width, 0) / 4
            start = start + np.where(open_start, shifts[0], np.minimum(shifts[0], room))
            end = end - np.where(open_end, shifts[1], np.minimum(shifts[1], room))
        start, end = np.maximum(start, np.minimum(low, end)), np.minimum(end, np.maximum(high, start))
        lines = [(joined(part.slope, 0.0 * nowhere), joined(part.offset, part.at)) for part in parts]
        return cls(start, end, live, lines, bool(jump.any()) and not whole)
