"""Piecewise affine functions of one variable, one function for each stage, and their arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ocdsl.arrays import Array

_ROUNDING = 1e-12  # numbers this close, relative to their size, differ only by the order of operations


def _slack(places: Array) -> Array:
    return np.where(np.isfinite(places), _ROUNDING * np.abs(places) + 1e-15, 0.0)


def _pick(table: Array, index: Array) -> Array:
    return np.take_along_axis(table, index, 1)


def _column(values: Array | float) -> Array:
    return np.reshape(values, (-1, 1))


def _side_by_side(parts: Sequence[Array]) -> Array:
    rows = max(map(len, parts))
    return np.hstack([np.broadcast_to(part, (rows, part.shape[1])) for part in parts])


def union(breaks: Sequence[Array]) -> Array:
    """All the breakpoints of each stage, sorted and without repeats."""
    merged = np.sort(_side_by_side(breaks), axis=1)
    merged[:, 1:][merged[:, 1:] <= merged[:, :-1] + _slack(merged[:, :-1])] = np.inf
    merged.sort(axis=1)
    return merged[:, np.isfinite(merged).any(axis=0)]


@dataclass(frozen=True, eq=False)
class PiecewiseAffine:
    """``slope[k, j] * z + offset[k, j]`` between ``breaks[k, j - 1]`` and ``breaks[k, j]``, at stage k.

    `at` holds the values on the breakpoints themselves, which tell ``z > 0`` from ``z >= 0``. Stages with
    fewer breakpoints are padded with infinite ones. An array with one row serves all stages.
    """

    breaks: Array
    slope: Array
    offset: Array
    at: Array

    @classmethod
    def line(cls, slope: Array | float, offset: Array | float) -> PiecewiseAffine:
        return cls(np.zeros((1, 0)), _column(slope), _column(offset), np.zeros((1, 0)))

    @classmethod
    def staircase(cls, breaks: Array, values: Array) -> PiecewiseAffine:
        """Constant pieces, each of which includes its left end."""
        return cls(breaks, np.zeros((1, len(values))), values[None], values[None, 1:])

    @classmethod
    def through(cls, places: Array, values: Array) -> PiecewiseAffine:
        """Straight lines through the values at two or more places, and on beyond them."""
        slope = np.diff(values) / np.diff(places)
        return cls(places[:, 1:-1], slope, values[:, :-1] - slope * places[:, :-1], values[:, 1:-1])._pruned()

    @property
    def flat(self) -> bool:
        return not self.slope.any()

    @property
    def places(self) -> Array:
        """The breakpoints, with zeros for the padding."""
        return np.where(np.isfinite(self.breaks), self.breaks, 0.0)

    @property
    def edges(self) -> tuple[Array, Array]:
        """Where each piece starts and ends."""
        far = np.full((1, 1), np.inf)
        return _side_by_side([-far, self.breaks]), _side_by_side([self.breaks, far])

    def _count(self, places: Array) -> Array:
        """How many breakpoints lie at or below each place."""
        if len(self.breaks) == 1:
            return np.searchsorted(self.breaks[0], places, "right")
        return (self.breaks[:, None, :] <= places[:, :, None]).sum(axis=2)  # type: ignore[no-any-return]

    def on(self, breaks: Array) -> PiecewiseAffine:
        """The same function on breakpoints that include its own. `at` is right at any places."""
        finite = np.where(np.isfinite(breaks), breaks, 0.0)
        before, after = self._count(breaks - _slack(breaks)), self._count(breaks + _slack(breaks))
        pieces = _side_by_side([np.zeros((1, 1), int), after])
        slope, offset = _pick(self.slope, pieces), _pick(self.offset, pieces)
        own = _pick(_side_by_side([self.at, np.zeros((1, 1))]), before)
        at = np.where(after > before, own, slope[:, 1:] * finite + offset[:, 1:])
        return PiecewiseAffine(breaks, slope, offset, at)

    def joins(self) -> tuple[Array, Array]:
        """Whether the value on each breakpoint is the limit from the left, and from the right."""
        sides = [(self.slope[:, s] * self.places, self.offset[:, s]) for s in (slice(-1), slice(1, None))]
        size = sum(np.abs(part).max(axis=1, initial=0, keepdims=True) for side in sides for part in side)
        left, right = (np.abs(a + b - self.at) <= 10 * _ROUNDING * size for a, b in sides)
        return left | np.isinf(self.breaks), right | np.isinf(self.breaks)

    def curvature(self) -> tuple[Array, Array]:
        """At which stages it is convex, and at which concave."""
        continuous = np.logical_and(*self.joins()).all(axis=1)
        bends, slack = np.diff(self.slope), _ROUNDING * np.abs(self.slope).max(axis=1, keepdims=True)
        return continuous & (bends >= -slack).all(axis=1), continuous & (bends <= slack).all(axis=1)

    def _pruned(self) -> PiecewiseAffine:
        """Without the breakpoints at which nothing happens."""
        size = np.abs(self.slope[:, 1:]) + np.abs(self.slope[:, :-1])
        idle = np.logical_and(*self.joins()) & (np.abs(np.diff(self.slope)) <= _ROUNDING * size)
        idle |= np.isinf(self.breaks)
        order = np.argsort(idle, axis=1, kind="stable")[:, : (~idle).sum(axis=1).max()]
        padding = _pick(idle, order)
        pieces = _side_by_side([np.zeros((1, 1), int), np.where(padding, idle.shape[1], order + 1)])
        breaks = np.where(padding, np.inf, _pick(self.breaks, order))
        at = np.where(padding, 0.0, _pick(self.at, order))
        return PiecewiseAffine(breaks, _pick(self.slope, pieces), _pick(self.offset, pieces), at)

    def scaled(self, factor: Array | float) -> PiecewiseAffine:
        factor = _column(factor)
        return PiecewiseAffine(self.breaks, factor * self.slope, factor * self.offset, factor * self.at)

    def levels(self) -> list[tuple[Array, PiecewiseAffine]]:
        """A function that is constant on each piece, as a weighted sum of functions that are 0 or 1."""
        values = _side_by_side([self.offset, np.where(np.isfinite(self.breaks), self.at, self.offset[:, :1])])
        levels = union([np.where(values != 0, values, np.inf)]).T[:, :, None]
        tests = (
            mapped(lambda v, level=level: 1.0 * np.isclose(v, level, 2 * _ROUNDING, 0), self)
            for level in levels
        )
        return list(zip(np.nan_to_num(levels[:, :, 0], posinf=0.0), tests, strict=True))

    def signs(self) -> PiecewiseAffine:
        """-1, 0 or 1, with new breakpoints where it crosses zero."""
        (low, high), roots = self.edges, -self.offset / self.slope
        roots = np.where((low < roots) & (roots < high), roots, np.inf)
        split = self.on(union([self.breaks, roots]))
        low, high = split.edges
        outer = np.where(np.isinf(low), high - 1 - np.abs(high), low + 1 + np.abs(low))
        inside = np.nan_to_num(np.where(np.isinf(low) | np.isinf(high), outer, (low + high) / 2), posinf=0.0)
        noise = _ROUNDING * np.maximum(np.abs(split.offset[:, 1:]), np.abs(split.offset[:, :-1]))
        at = np.sign(split.at) * (np.abs(split.at) > noise * (split.slope[:, 1:] != 0))
        signs = np.sign(split.slope * inside + split.offset)
        return PiecewiseAffine(split.breaks, np.zeros((1, signs.shape[1])), signs, at)


def aligned(functions: Sequence[PiecewiseAffine]) -> list[PiecewiseAffine]:
    """The functions on common breakpoints."""
    breaks = union([function.breaks for function in functions])
    return [function.on(breaks) for function in functions]


def total(functions: Sequence[PiecewiseAffine]) -> PiecewiseAffine:
    parts = aligned(functions)
    sums = (reduce(np.add, (getattr(part, name) for part in parts)) for name in ("slope", "offset", "at"))
    return PiecewiseAffine(parts[0].breaks, *sums)._pruned()


def product(first: PiecewiseAffine, second: PiecewiseAffine) -> PiecewiseAffine | None:
    """The product, unless it is quadratic on some piece."""
    f, g = aligned([first, second])
    if (f.slope * g.slope).any():
        return None
    slope = f.slope * g.offset + f.offset * g.slope
    return PiecewiseAffine(f.breaks, slope, f.offset * g.offset, f.at * g.at)._pruned()


def mapped(operation: Callable[..., Any], *functions: PiecewiseAffine) -> PiecewiseAffine:
    """Any operation on functions that are constant on each piece."""
    parts = aligned(functions)
    offset, at = operation(*(part.offset for part in parts)), operation(*(part.at for part in parts))
    return PiecewiseAffine(parts[0].breaks, np.zeros((1, offset.shape[1])), offset, at)._pruned()
