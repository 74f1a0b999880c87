"""Functions given by data: splines in one or two dimensions.

A table is a B-spline, so that a piece is a short window into one list of knots and one of coefficients.
SX cannot index, so the window is picked by multiplying with zeros and ones: first a block of about
sqrt(n) pieces, then one piece in it. Each stored number then costs one product and one sum, and none of
that work is repeated in derivatives, because the derivative of `copysign` vanishes.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocdsl import limits
from ocdsl.arrays import Array
from ocdsl.errors import ModelError, unknown
from ocdsl.language.expr import Expr, apply

_DEGREES = {"linear": 1, "cubic": 3}
_OUTSIDE = ("linear", "hold")
_ONE_BLOCK = 12  # up to this many pieces, a second level of selection costs more than it saves


@dataclass(frozen=True, eq=False)
class _Axis:
    """The clamped knots of one argument. Piece i reads coefficients i to i + degree."""

    knots: Array
    degree: int
    hold: bool

    @property
    def breaks(self) -> Array:
        """Where one piece ends and the next begins."""
        return self.knots[self.degree + 1 : -self.degree - 1]

    def weights(self, x: Any, window: Sequence[Any], step: Callable[[Any], Any]) -> list[Any]:
        """The weights of a piece's coefficients, from its 2 * degree knots; for arrays and SX alike."""
        k, low, high = self.degree, float(self.knots[0]), float(self.knots[-1])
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


class Table:
    """A function that interpolates data. Call it with expressions or with numbers.

    Parameters
    ----------
    xs : array, or a pair of arrays
        The places of the data, strictly rising. A pair gives a function of two arguments.
    ys : array
        The values. For a pair, ``ys[i, j]`` is the value at ``xs[0][i], xs[1][j]``.
    kind : "cubic" or "linear"
        A not-a-knot spline, with two continuous derivatives, or straight lines between the data.
    outside : "linear" or "hold"
        Beyond the data, follow the tangent at the end, or keep the value at the end.
    name : str
        What messages and formulas call it.

    Examples
    --------
    >>> drag = table([0, 1, 2, 3], [0, 1, 4, 9])
    >>> round(drag(1.5), 12), round(drag(4), 12)
    (2.25, 15.0)
    """

    def __init__(
        self, xs: Any, ys: Any, kind: str = "cubic", *, outside: str = "linear", name: str = "table"
    ) -> None:
        from scipy.interpolate import make_interp_spline

        if not isinstance(kind, str):
            raise ModelError(
                "For a table in two dimensions, give the axes as a pair: oc.table((xs, ys), zs)."
            )
        if kind not in _DEGREES:
            raise unknown("kind of table", kind, _DEGREES)
        if outside not in _OUTSIDE:
            raise unknown("rule outside a table", outside, _OUTSIDE)
        self.name, self.kind, self.outside = str(name), kind, outside
        self.grid, self.values = _checked(xs, ys)
        axes, coefficients = [], self.values
        for index, places in enumerate(self.grid):
            spline = make_interp_spline(
                places, coefficients, min(_DEGREES[kind], len(places) - 1), axis=index
            )
            coefficients = np.moveaxis(spline.c, 0, index)
            axes.append(_Axis(spline.t, spline.k, outside == "hold"))
        self._axes, self._coefficients = tuple(axes), coefficients

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        x: str | int | Sequence[str | int] | None = None,
        y: str | int | None = None,
        kind: str = "cubic",
        *,
        outside: str = "linear",
        name: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Table:
        """A table from columns of a file, as a spreadsheet saves it.

        Parameters
        ----------
        x, y : heading, or position from 0
            The columns of the argument and of the value; a file with two columns needs neither. With a
            pair for `x`, the file has one row for each point of a grid, in any order. With neither, it may
            also be a matrix, with the first argument down its side and the second along its top.
        decimal : "." or ","
            Needed only where the file leaves it open, as ``1.234`` between semicolons does.
        encoding : str
            Needed only for headings in an unusual code page.
        """
        from .spreadsheet import read_columns

        wanted: list[Any] = [*x, y] if isinstance(x, tuple | list) else [x, y]
        named = all(isinstance(c, str) or (isinstance(c, int) and c >= 0) for c in wanted)
        if not (named and 2 <= len(wanted) <= 3) and wanted != [None, None]:
            raise ModelError("Give x= (one column, or a pair) and y= as headings, or as positions from 0.")
        columns = read_columns(path, wanted if named else None, decimal, encoding)
        *places, values = columns.values.T

        def row(index: int) -> str:
            return f"row {columns.rows[index]}"

        try:
            if columns.matrix:
                places, values = [columns.values[1:, 0], columns.values[0, 1:]], columns.values[1:, 1:]
                _check_rising(places[0], "the first argument", lambda index: row(index + 1))
                _check_rising(places[1], "the second argument", lambda _: row(0))
                return cls(places, values, kind, outside=outside, name=name or "table")
            if len(places) == 2:
                places, values = _as_grid(places, values, columns.names, row)
            for axis, heading in zip(places, columns.names, strict=False):
                _check_rising(axis, repr(heading), row)
        except ModelError as error:
            raise ModelError(f"{os.fspath(path)}: {error.reason}") from None
        name = name or (y if isinstance(y, str) else columns.names[-1])
        return cls(places, values, kind, outside=outside, name=name)

    def __call__(self, *arguments: Any) -> Any:
        if len(arguments) != len(self.grid):
            raise ModelError(
                f"The table {self.name!r} takes {len(self.grid)} argument(s), not {len(arguments)}."
            )
        try:
            symbolic = any(isinstance(a, Expr) for a in arguments)
            numbers = None if symbolic else np.broadcast_arrays(*(np.asarray(a, float) for a in arguments))
        except (TypeError, ValueError, ModelError):  # such as a list that holds expressions
            numbers = None
        if numbers is None:
            return apply(self, *arguments)
        (rows, weights), *second = (a.at_numbers(x.ravel()) for a, x in zip(self._axes, numbers, strict=True))
        if second:
            columns, across = second[0]
            near = np.einsum("nij,nj->ni", self._coefficients[rows[:, :, None], columns[:, None]], across)
        else:
            near = self._coefficients[rows]
        result = (near * weights).sum(axis=1).reshape(numbers[0].shape)
        return result if result.ndim else float(result)

    def lower(self, *arguments: ca.SX) -> ca.SX:
        """The table at scalar SX arguments."""
        pickers = [axis.picker(ca.SX(x)) for axis, x in zip(self._axes, arguments, strict=True)]
        near = ca.SX(ca.DM(self._coefficients))
        for pick, _ in pickers:  # all picking comes first, so that derivatives see only a few numbers
            near = pick(near).T
        value = near.T if len(pickers) == 1 else ca.mtimes(near, pickers[1][1])
        return ca.dot(value, pickers[0][1])

    def __repr__(self) -> str:
        spans = " by ".join(f"{len(axis)} places from {axis[0]:g} to {axis[-1]:g}" for axis in self.grid)
        return f"<{self.kind} table {self.name!r}: {spans}; outside={self.outside!r}>"


table = Table


def _numbers(data: Any, what: str) -> Array:
    try:
        values = np.array(np.ma.filled(data, np.nan) if np.ma.is_masked(data) else data)
        if np.iscomplexobj(values):
            raise TypeError
        values = values.astype(float)
    except (TypeError, ValueError, ModelError):
        raise ModelError(f"The {what} of a table must be an array of real numbers.") from None
    if values.ndim and not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        raise ModelError(
            f"The {what} of a table: row {', column '.join(map(str, index))} (counting from 0) is missing or "
            f"not finite ({values[tuple(index)]}). Give a number, or delete the row."
        )
    values.flags.writeable = False
    return values


def _checked(xs: Any, ys: Any) -> tuple[tuple[Array, ...], Array]:
    nested = isinstance(xs, tuple | list) and len(xs) > 0 and all(hasattr(x, "__len__") for x in xs)
    grid = tuple(_numbers(x, "places") for x in (xs if nested else [xs]))
    values = _numbers(ys, "values")
    if len(grid) > 2 or any(axis.ndim != 1 for axis in grid):
        raise ModelError("A table takes one flat list of places, or a pair of them: oc.table((xs, ys), zs).")
    shape = tuple(map(len, grid))
    if values.shape != shape:
        hint = "Transpose the values." if values.shape == shape[::-1] else "Give one value for each place."
        raise ModelError(f"The places of a table have shape {shape}, but its values {values.shape}. {hint}")
    if values.size > limits.MAX_TABLE_VALUES:
        raise ModelError(
            f"A table of {values.size:,} values is past the limit of {limits.MAX_TABLE_VALUES:,}. "
            "Resample it more coarsely."
        )
    for axis, label in zip(grid, ["x"] if len(grid) == 1 else ["xs[0]", "xs[1]"], strict=True):
        _check_rising(axis, label, lambda index: f"row {index} (counting from 0)")
    return grid, values


def _check_rising(places: Array, label: str, row: Callable[[int], str]) -> None:
    if len(places) < 2:
        raise ModelError(f"A table needs at least two values of {label}, and this one has {len(places)}.")
    for index in np.flatnonzero(np.diff(places) <= 0)[:1] + 1:
        here = f"{row(index)}: {label} = {places[index]:.15g}"
        if places[index] == places[index - 1]:
            raise ModelError(
                f"{here} is repeated. A table has one value at each place: delete one of the rows."
            )
        raise ModelError(
            f"{here} comes after {places[index - 1]:.15g}, so the table is not sorted. Sort it rising."
        )


def _as_grid(
    places: list[Array], values: Array, names: Sequence[str], row: Callable[[int], str]
) -> tuple[list[Array], Array]:
    """The axes and the matrix of values, from one row for each point."""
    (first, i), (second, j) = (np.unique(column, return_inverse=True) for column in places)

    def point(flat: int) -> str:
        a, b = divmod(flat, len(second))
        return f"{names[0]!r} = {first[a]:.15g}, {names[1]!r} = {second[b]:.15g}"

    seen: dict[int, int] = {}
    for index, flat in enumerate((i * len(second) + j).tolist()):
        if seen.setdefault(flat, index) != index:
            raise ModelError(
                f"{row(index)}: {point(flat)} is repeated from {row(seen[flat])}. Delete one of them."
            )
    if len(seen) < len(first) * len(second):
        absent = next(flat for flat in range(len(seen) + 1) if flat not in seen)
        raise ModelError(f"The row for {point(absent)} is missing. Give a value at every point of the grid.")
    matrix = np.empty((len(first), len(second)))
    matrix[i, j] = values
    return [first, second], matrix
