"""Functions given by data on a grid."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocdsl import limits
from ocdsl.arrays import Array
from ocdsl.errors import ModelError, unknown
from ocdsl.language.expr import Expr, Has, apply, as_expr, as_floats, holds_expressions

from .dates import elapsed, is_dated
from .splines import DEGREES, Spline

_OUTSIDE = ("linear", "hold")
_MOST_ARGUMENTS = 4  # a cubic piece then has 256 coefficients


class Table:
    """A function that interpolates data. Call it with expressions or with numbers.

    Parameters
    ----------
    xs : array, or a tuple of up to four arrays
        The places of the data, strictly rising: one array for each argument.
    ys : array or expression
        The values. For a pair of axes, ``ys[i, j]`` is the value at ``xs[0][i], xs[1][j]``. They may be a
        parameter, or static unknowns.
    kind : "cubic", "linear" or "step"
        A not-a-knot spline, with two continuous derivatives; straight lines between the data; or each value
        held until the next place.
    outside : "linear" or "hold"
        Beyond the data, follow the tangent at the end, or keep the value at the end.
    name : str
        What messages and formulas call it.
    unit : str
        For places that are dates or durations: the model's unit of time, such as ``"h"``.
    holes : "error" or "fill"
        Whether missing values are refused, or filled in smoothly from their neighbours.

    Examples
    --------
    >>> drag = table([0, 1, 2, 3], [0, 1, 4, 9])
    >>> round(drag(1.5), 12), round(drag(4), 12)
    (2.25, 15.0)
    """

    def __init__(
        self,
        xs: Any,
        ys: Any,
        kind: str = "cubic",
        *,
        outside: str = "linear",
        name: str = "table",
        unit: str | None = None,
        holes: str = "error",
    ) -> None:
        if not isinstance(kind, str):
            raise ModelError(
                "For a table in two dimensions, give the axes as a pair: oc.table((xs, ys), zs)."
            )
        for what, choice, choices in (
            ("kind of table", kind, DEGREES),
            ("rule outside a table", outside, _OUTSIDE),
            ("rule for holes", holes, ("error", "fill")),
        ):
            if choice not in choices:
                raise unknown(what, choice, choices)
        self.name, self.kind, self.outside = str(name), kind, outside
        self.grid, self.values = _checked(xs, ys, unit, holes == "fill")
        self.spline = Spline(self.grid, kind, outside == "hold")
        self._coefficients = None if isinstance(self.values, Expr) else self.spline.coefficients(self.values)

    @classmethod
    def from_file(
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
        sheet: str | int | None = None,
        unit: str | None = None,
        holes: str = "error",
    ) -> Table:
        """A table from columns of a workbook, or of a text file as a spreadsheet saves it.

        Parameters
        ----------
        x, y : heading, or position from 0
            The columns of the argument and of the value; a file with two columns needs neither. With
            several for `x`, the file has one row for each point of a grid, in any order. With neither, it
            may also be a matrix, with the first argument down its side and the second along its top.
        decimal : "." or ","
            Needed only where the file leaves it open, as ``1.234`` between semicolons does.
        encoding : str
            Needed only for headings in an unusual code page.
        sheet : name, or position from 0
            The sheet of a workbook.
        unit : str
            For an argument that is a date: the model's unit of time, such as ``"h"``.
        holes : "error" or "fill"
            Whether points of a grid that have no row are refused, or filled in from their neighbours.
        """
        from .spreadsheet import read_columns

        wanted: list[Any] = [*x, y] if isinstance(x, tuple | list) else [x, y]
        named = all(isinstance(c, str) or (isinstance(c, int) and c >= 0) for c in wanted)
        if not (named and 2 <= len(wanted) <= _MOST_ARGUMENTS + 1) and wanted != [None, None]:
            raise ModelError(
                "Give x= (one column, or up to four) and y= as headings, or as positions from 0."
            )
        columns = read_columns(path, wanted if named else None, decimal, encoding, sheet=sheet, unit=unit)
        *places, values = columns.values.T

        def row(index: int) -> str:
            return f"row {columns.rows[index]}"

        try:
            if columns.matrix:
                places, values = [columns.values[1:, 0], columns.values[0, 1:]], columns.values[1:, 1:]
                check_rising(places[0], "the first argument", lambda index: row(index + 1))
                check_rising(places[1], "the second argument", lambda _: row(0))
                return cls(places, values, kind, outside=outside, name=name or "table", holes=holes)
            if len(places) > 1:
                places, values = _as_grid(places, values, columns.names, row, holes == "fill")
            for axis, heading in zip(places, columns.names, strict=False):
                check_rising(axis, repr(heading), row)
        except ModelError as error:
            raise ModelError(f"{os.fspath(path)}: {error.reason}") from None
        name = name or (y if isinstance(y, str) else columns.names[-1])
        return cls(places, values, kind, outside=outside, name=name, holes=holes)

    from_csv = from_file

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
        if isinstance(self.values, Expr):
            return apply(self, *arguments, values=self.values)
        if numbers is None:
            return apply(self, *arguments)
        assert self._coefficients is not None
        result = self.spline.at_numbers(self._coefficients, [x.ravel() for x in numbers])
        return result.reshape(numbers[0].shape) if numbers[0].ndim else float(result[0])

    def lower(self, *arguments: ca.SX, values: Array | ca.SX | None = None, inline: bool = False) -> ca.SX:
        """The table at scalar SX arguments. If its values are an expression, `values` is that, lowered."""
        return self.spline.lower(self.values if values is None else values, arguments, inline)

    def __repr__(self) -> str:
        spans = " by ".join(f"{len(axis)} places from {axis[0]:g} to {axis[-1]:g}" for axis in self.grid)
        return f"<{self.kind} table {self.name!r}: {spans}; outside={self.outside!r}>"


table = Table


def _numbers(data: Any, what: str, holes: bool = False) -> Array:
    try:
        values = as_floats(data)
    except (TypeError, ValueError, ModelError):
        raise ModelError(f"The {what} of a table must be an array of real numbers.") from None
    wrong = np.isinf(values) if holes else ~np.isfinite(values)
    if values.ndim and wrong.any():
        index = np.argwhere(wrong)[0]
        advice = ' If the data have no value there, holes="fill" fills it in.' * (
            what == "values" and not holes
        )
        raise ModelError(
            f"The {what} of a table: row {', column '.join(map(str, index))} (counting from 0) is missing or "
            f"not finite ({values[tuple(index)]}). Give a number, or delete the row.{advice}"
        )
    values.flags.writeable = False
    return values


def _checked(xs: Any, ys: Any, unit: str | None, fill: bool) -> tuple[tuple[Array, ...], Any]:
    nested = isinstance(xs, tuple | list) and len(xs) > 0 and all(hasattr(x, "__len__") for x in xs)
    grid = tuple(_numbers(elapsed(x, unit) if is_dated(x) else x, "places") for x in (xs if nested else [xs]))
    values: Any = as_expr(ys) if holds_expressions(ys) else ys
    if not isinstance(values, Expr) or values.op == "const":
        values = _numbers(values.data if isinstance(values, Expr) else values, "values", fill)
    elif values.flags & Has.RUNNING:
        raise ModelError(f"The values of a table must be constant in time, and {values} is not.")
    if len(grid) > _MOST_ARGUMENTS or any(axis.ndim != 1 for axis in grid):
        raise ModelError("A table takes one flat list of places, or up to four: oc.table((xs, ys), zs).")
    shape = tuple(map(len, grid))
    if values.shape != shape:
        hint = "Transpose the values." if values.shape == shape[::-1] else "Give one value for each place."
        raise ModelError(f"The places of a table have shape {shape}, but its values {values.shape}. {hint}")
    if values.size > limits.MAX_TABLE_VALUES:
        raise ModelError(
            f"A table of {values.size:,} values is past the limit of {limits.MAX_TABLE_VALUES:,}. "
            "Resample it more coarsely."
        )
    for index, axis in enumerate(grid):
        check_rising(axis, f"xs[{index}]" if len(grid) > 1 else "x")
    return grid, _filled(grid, values) if fill and not isinstance(values, Expr) else values


def _filled(grid: tuple[Array, ...], values: Array) -> Array:
    """The values with each NaN replaced, so that the table bends least along its axes."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    holes = np.isnan(values).ravel()
    if holes.all():
        raise ModelError("Every value of this table is missing. Check the data that it came from.")
    if not holes.any():
        return values
    terms = []
    for index, places in enumerate(grid):
        gaps, size = np.diff(places) / np.ptp(places) * len(places), len(places)
        gradient = sparse.diags([-1 / gaps, 1 / gaps], [0, 1], shape=(size - 1, size)).tocsr()
        before, after = (
            sparse.eye(int(np.prod(n))) for n in (values.shape[:index], values.shape[index + 1 :])
        )
        # A little of the gradient settles the corners that the curvature leaves open.
        along = sparse.vstack([gradient[1:] - gradient[:-1], 1e-4 * gradient])
        terms.append(sparse.kron(sparse.kron(before, along), after))
    energy, filled = sparse.vstack(terms).tocsc(), values.flatten()
    free, known = energy[:, holes], energy[:, ~holes] @ filled[~holes]
    filled[holes] = spsolve((free.T @ free).tocsc(), -free.T @ known)
    return filled.reshape(values.shape)


def _counted(index: int) -> str:
    return f"row {index} (counting from 0)"


def check_rising(
    places: Array, label: str, row: Callable[[int], str] = _counted, what: str = "table"
) -> None:
    if len(places) < 2:
        raise ModelError(f"A {what} needs at least two values of {label}, and this one has {len(places)}.")
    for index in np.flatnonzero(np.diff(places) <= 0)[:1] + 1:
        here = f"{row(index)}: {label} = {places[index]:.15g}"
        if places[index] == places[index - 1]:
            raise ModelError(
                f"{here} is repeated. A {what} has one value at each place: delete one of the rows."
            )
        raise ModelError(
            f"{here} comes after {places[index - 1]:.15g}, so the {what} is not sorted. Sort it rising."
        )


def _as_grid(
    places: list[Array], values: Array, names: Sequence[str], row: Callable[[int], str], holes: bool
) -> tuple[list[Array], Array]:
    """The axes and the array of values, from one row for each point."""
    axes, indices = zip(*(np.unique(column, return_inverse=True) for column in places), strict=True)
    shape = tuple(map(len, axes))

    def point(index: tuple[Any, ...]) -> str:
        return ", ".join(
            f"{name!r} = {axis[i]:.15g}" for name, axis, i in zip(names, axes, index, strict=False)
        )

    seen: dict[tuple[int, ...], int] = {}
    for number, index in enumerate(zip(*(each.tolist() for each in indices), strict=True)):
        if seen.setdefault(index, number) != number:
            raise ModelError(
                f"{row(number)}: {point(index)} is repeated from {row(seen[index])}. Delete one of them."
            )
    if len(seen) < math.prod(shape) and (not holes or math.prod(shape) > limits.MAX_TABLE_VALUES):
        absent = next(index for index in np.ndindex(shape) if index not in seen)
        advice = "" if holes else ', or holes="fill"'
        raise ModelError(
            f"The row for {point(absent)} is missing. Give a value at every point of the grid{advice}."
        )
    array = np.full(shape, np.nan)
    array[indices] = values
    return list(axes), array
