"""Interpolation on a grid, by tensor products of B-splines, for numbers and for SX.

A piece is a short window into one list of knots and one of coefficients. In a long table the window is a
look-up. In a short one it is picked by multiplying with zeros and ones: first a block of about sqrt(n)
pieces, then one piece in it. Derivatives repeat none of that, because the derivative of `copysign` vanishes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array

from . import lookups

DEGREES = {"step": 0, "linear": 1, "cubic": 3}
_ONE_BLOCK = 12  # up to this many pieces, a second level of selection costs more than it saves
_ROUNDING = 1e-9  # a step starts this part of the spacing early, so that 3 * 0.1 has reached 0.3


@dataclass(frozen=True, eq=False)
class _Axis:
    """The clamped knots of one argument. Piece i reads coefficients i to i + degree."""

    knots: Array
    degree: int
    hold: bool

    @classmethod
    def through(cls, places: Array, degree: int, hold: bool) -> _Axis:
        """Steps, straight lines, or a not-a-knot spline."""
        k = min(degree, len(places) - 1)
        if not k:
            gaps = np.diff(places)
            return cls(np.concatenate([places[:1], places[1:] - _ROUNDING * gaps, [math.inf]]), 0, hold)
        inner = places[1:-1] if k == 1 else places[2:-2]
        return cls(np.concatenate([[places[0]] * (k + 1), inner, [places[-1]] * (k + 1)]), k, hold)

    @property
    def breaks(self) -> Array:
        """Where one piece ends and the next begins."""
        return self.knots[self.degree + 1 : -self.degree - 1]

    def weights(self, x: Any, window: Sequence[Any], step: Callable[[Any], Any]) -> list[Any]:
        """The weights of a piece's coefficients, from its 2 * degree knots; for arrays and SX alike."""
        k, low, high = self.degree, float(self.knots[0]), float(self.knots[-1])
        if not k:
            return [1 + 0 * x]
        below, above, inside = 0, 0, x
        if self.hold or k > 1:
            below, above = 1 - step(x - low), 1 - step(high - x)
            inside = (1 - below - above) * x + below * low + above * high
        weights: list[Any] = [1]
        for order in range(1, k + 1):  # the recurrence of Cox and de Boor
            raised: list[Any] = [0]
            for j, weight in enumerate(weights):
                left, right = window[k - order + j], window[k + j]
                share = weight * ((inside - left) / (right - left))
                raised[-1:] = [raised[-1] + (weight - share), share]
            weights = raised
        if not self.hold and k > 1:  # the tangent at an end involves its two outer coefficients only
            before = below * (x - low) * (k / float(self.knots[k + 1] - low))
            after = above * (x - high) * (k / float(high - self.knots[-k - 2]))
            for j, change in ((0, -before), (1, before), (-2, -after), (-1, after)):
                weights[j] = weights[j] + change
        return weights

    def at_numbers(self, x: Array) -> tuple[Array, Array]:
        """The indices of the coefficients that count at each x, and their weights."""
        piece = np.searchsorted(self.breaks, x, "right")
        window = [self.knots[piece + 1 + j] for j in range(2 * self.degree)]
        weights = self.weights(x, window, lambda d: 1.0 * (d >= 0))
        return piece[:, None] + np.arange(self.degree + 1), np.column_stack(weights)

    def coefficients(self, places: Array, values: ca.SX) -> ca.SX:
        """The coefficients for rows of symbolic values. The matrix is banded, and needs no pivoting."""
        if self.degree < 2:
            return values
        matrix, rows, size = np.zeros((len(places),) * 2), ca.vertsplit(values), len(places)
        np.put_along_axis(matrix, *self.at_numbers(places), axis=1)
        for order in (range(size), range(size - 1, -1, -1)):  # eliminate below the diagonal, then above
            for j in order:
                for i in np.flatnonzero(matrix[:, j]).tolist():
                    if (i - j) * order.step > 0:
                        factor = matrix[i, j] / matrix[j, j]
                        matrix[i] -= factor * matrix[j]
                        matrix[i, j], rows[i] = 0, rows[i] - factor * rows[j]
        return ca.vertcat(*(row / matrix[i, i] for i, row in enumerate(rows)))

    def located(self, x: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The piece in which x lies, and the weights of its coefficients, by look-ups."""
        breaks = self.breaks
        if self.degree:
            piece = lookups.search(breaks, x)
            window = lookups.read(self.knots, piece, np.arange(1, 2 * self.degree + 1))
            return piece, ca.vertcat(*self.weights(x, ca.vertsplit(window), _step))
        gap = np.ptp(breaks) / (len(breaks) - 1) if len(breaks) > 1 else 0.0
        if gap and np.abs(breaks - breaks[0] - gap * np.arange(len(breaks))).max() < _ROUNDING / 2 * gap:
            # Even steps need no search.
            return ca.fmin(ca.fmax(ca.floor((x - breaks[0]) / gap) + 1, 0), len(breaks)), ca.SX(1)
        return ca.floor(lookups.search(breaks, x)), ca.SX(1)  # this floor marks it as a jump

    def picker(self, x: ca.SX) -> tuple[Callable[[ca.SX], ca.SX], ca.SX]:
        """A function that keeps the rows of coefficients that count at x, and the weights of those rows."""
        k, pieces = self.degree, len(self.breaks) + 1
        size = pieces if pieces <= _ONE_BLOCK else math.isqrt(pieces)
        starts = np.minimum(
            np.arange(0, pieces, size), pieces - size
        )  # the last block overlaps its neighbour
        in_block = _one_hot(x, ca.SX(ca.DM(self.breaks[starts[1:] - 1])))
        knots = _pick(ca.SX(ca.DM(self.knots[1:-1])), starts, size + 2 * k - 1, in_block)
        in_piece = _one_hot(x, knots[list(range(k, k + size - 1))])
        window = _pick(knots, np.arange(size), 2 * k, in_piece)

        def pick(rows: ca.SX) -> ca.SX:
            return _pick(_pick(rows, starts, size + k, in_block), np.arange(size), k + 1, in_piece)

        return pick, ca.vertcat(*self.weights(x, ca.vertsplit(window), _step))


def _step(distance: ca.SX) -> ca.SX:
    return 0.5 + ca.copysign(0.5, distance)


def _one_hot(x: ca.SX, breaks: ca.SX) -> ca.SX:
    """One for the stretch between rising breaks in which x lies, and zero for the others."""
    if not breaks.numel():
        return ca.SX(1)
    signs = ca.copysign(0.5, x - breaks)
    return ca.vertcat(0.5, signs) - ca.vertcat(signs, -0.5)


def _pick(rows: ca.SX, starts: Array, count: int, one_hot: ca.SX) -> ca.SX:
    """`count` rows, from the start that `one_hot` marks."""
    return sum(rows[int(start) : int(start) + count, :] * one_hot[i] for i, start in enumerate(starts))


class Spline:
    """Interpolation on a grid. The values come apart from it, as numbers or as SX.

    Values have the grid's shape, and SX ones are a column in C order.
    """

    def __init__(self, grid: Sequence[Array], kind: str, hold: bool) -> None:
        self.grid, self.stepped = grid, kind == "step"
        self.shape = tuple(map(len, grid))
        self._axes = [_Axis.through(places, DEGREES[kind], hold) for places in grid]

    def coefficients(self, values: Array) -> Array:
        for index, (axis, places) in enumerate(zip(self._axes, self.grid, strict=True)):
            if axis.degree > 1:
                from scipy.interpolate import make_interp_spline

                values = np.moveaxis(make_interp_spline(places, values, axis.degree, axis=index).c, 0, index)
        return values

    def at_numbers(self, coefficients: Array, arguments: Sequence[Array]) -> Array:
        """The value at each entry of some flat arrays."""
        count = len(arguments[0])
        indices, weights = np.zeros((count, 1), dtype=int), np.ones((count, 1))
        for axis, size, x in zip(self._axes, self.shape, arguments, strict=True):
            near, shares = axis.at_numbers(x)
            width = indices.shape[1] * near.shape[1]
            indices = (size * indices[:, :, None] + near[:, None]).reshape(count, width)
            weights = (weights[:, :, None] * shares[:, None]).reshape(count, width)
        return (coefficients.flat[indices] * weights).sum(axis=1)  # type: ignore[no-any-return]

    def lower(self, values: Array | ca.SX, arguments: Sequence[ca.SX], inline: bool = False) -> ca.SX:
        """The value at scalar SX arguments. With `inline`, long data are in the graph too."""
        arguments = [ca.SX(x) for x in arguments]
        if isinstance(values, np.ndarray):
            near = self.coefficients(values)
            if lookups.is_long(near) and not inline:
                return self._looked_up(near, arguments)
            near = ca.SX(ca.DM(near.ravel()))
        else:
            near = values
            for axis, places in zip(self._axes, self.grid, strict=True):
                near = axis.coefficients(places, _rows(near, len(places))).T
        if self.stepped:
            near = _rows(near, near.numel())
            for axis, size, x in zip(self._axes, self.shape, arguments, strict=True):
                near = lookups.choose(ca.vertsplit(near, near.numel() // size), x, axis.breaks)
            return near
        pickers = [axis.picker(x) for axis, x in zip(self._axes, arguments, strict=True)]
        for (pick, _), size in zip(pickers, self.shape, strict=True):
            near = pick(_rows(near, size)).T  # all picking comes first, so derivatives see few numbers
        return _contracted(near, [weights for _, weights in pickers])

    def _looked_up(self, coefficients: Array, arguments: Sequence[ca.SX]) -> ca.SX:
        first, offsets, weights = ca.SX(0), np.zeros(1, dtype=int), []
        for axis, size, x in zip(self._axes, self.shape, arguments, strict=True):
            piece, shares = axis.located(x)
            first, offsets = (
                size * first + piece,
                (size * offsets[:, None] + np.arange(axis.degree + 1)).ravel(),
            )
            weights.append(shares)
        return _contracted(lookups.read(coefficients, first, offsets), weights)


def _rows(matrix: ca.SX, count: int) -> ca.SX:
    """NumPy's ``reshape(count, -1)``."""
    return ca.reshape(matrix.T, matrix.numel() // count, count).T


def _contracted(near: ca.SX, weights: list[ca.SX]) -> ca.SX:
    """A block of coefficients, summed with one column of weights along each axis."""
    for shares in reversed(weights[1:]):
        near = ca.mtimes(_rows(near, near.numel() // shares.numel()), shares)
    return ca.dot(_rows(near, near.numel()), weights[0])
