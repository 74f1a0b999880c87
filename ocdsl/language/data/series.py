"""Data in time."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import ModelError, unknown
from ocdsl.language.expr import as_floats, is_pandas

from .dates import as_ticks, elapsed, is_dated, parse_stamps
from .splines import DEGREES, Spline
from .tables import check_rising

_OUTSIDE = ("error", "hold", "periodic")
_WRAP = 16  # rows repeated at each end of a periodic spline, whose ends then matter by under 1e-9


@dataclass(frozen=True, eq=False)
class Series:
    """When the rows of a series apply, and how. The values themselves are a parameter."""

    times: Array
    end: float
    """Where the data stop; a periodic series starts again here."""
    kind: str
    outside: str
    start: str | None = None
    """For a controller's forecast: the parameter that holds the time from which `times` count."""
    unit: str | None = None
    first_date: np.datetime64 | None = None
    """The date at time 0, if the times were dates."""

    def times_of(self, index: Any) -> Array:
        """The model's times of some dates, durations or numbers, such as the index of a forecast."""
        return elapsed(index, self.unit, self.first_date) if is_dated(index) else _finite(index, "the times")

    def lower(self, values: Array | ca.SX, time: ca.SX, inline: bool) -> ca.SX:
        """The row at a time. The values are numbers, or a column in C order."""
        rows, spline = self._spline
        if self.outside == "periodic":
            period = self.end - self.times[0]
            time = time - period * ca.floor((time - self.times[0]) / period + 1e-12)
        columns: list[Any]
        if isinstance(values, np.ndarray):
            columns = list(values.reshape(len(self.times), -1)[rows].T)
        else:
            columns = ca.horzsplit(ca.reshape(values, -1, len(self.times)).T[rows.tolist(), :])
        return ca.vertcat(*(spline.lower(column, [time], inline) for column in columns))

    @cached_property
    def _spline(self) -> tuple[Array, Spline]:
        """The rows of the values at the places of the spline, and that spline."""
        rows, places = np.arange(len(self.times)), self.times
        if self.outside == "periodic" and self.kind != "step":
            count, extra = int(np.sum(places < self.end)), _WRAP if self.kind == "cubic" else 0
            laps, rows = np.divmod(np.arange(-extra, count + extra + 1), count)
            places = places[rows] + laps * (self.end - places[0])
        return rows, Spline([places], self.kind, hold=True)


def series_of(
    name: str, values: Any, times: Any, kind: str, outside: str, unit: str | None, **reading: Any
) -> tuple[Array, Series]:
    """The checked values of a series, and the rest of it. `reading` is for a file."""
    if kind not in DEGREES:
        raise unknown("kind of series", kind, DEGREES)
    if outside not in _OUTSIDE:
        raise unknown("rule outside a series", outside, _OUTSIDE)
    labels = first_date = None
    if isinstance(values, str | os.PathLike):
        from .spreadsheet import read_series

        heading = times if isinstance(times, str | int) else None
        own, values, first_date = read_series(values, heading, reading.pop("column"), unit=unit, **reading)
        times = own if times is None or heading is not None else times
    elif any(value is not None for value in reading.values()):
        raise ModelError(f"{', '.join(reading)} are for a file, and the series {name!r} is not one.")
    elif is_pandas(values) and hasattr(values, "index"):
        labels = values.index
        times = labels if times is None else times
    values = _finite(values, f"the series {name!r}", labels)
    if times is None:
        times = np.arange(len(values))
    if np.ndim(times) == 1 and len(times) and all(isinstance(each, str) for each in times):
        times = parse_stamps([each.strip() for each in times], lambda i: f"The series {name!r}, row {i}")
    if is_dated(times) and (ticks := as_ticks(times)).dtype.kind == "M" and ticks.size:
        first_date = ticks.flat[0]
    times = _finite(elapsed(times, unit) if is_dated(times) else times, f"the times of {name!r}")
    if times.shape != values.shape[:1]:
        raise ModelError(
            f"The series {name!r} has {len(values)} rows, but its times have shape {times.shape}. Give one "
            "time for each row; time is the first axis."
        )
    if len(times) > 1 or kind != "step":
        check_rising(times, "time", what="series")
    closed = outside != "periodic" or np.allclose(values[0], values[-1], 0, 1e-9 * np.abs(values).max())
    gap = times[-1] - times[-2] if len(times) > 1 else 1.0
    end = float(times[-1] + gap * (kind == "step" or not closed))
    return values, Series(times, end, kind, outside, unit=unit, first_date=first_date)


def _finite(data: Any, what: str, labels: Any = None) -> Array:
    try:
        values = as_floats(data)
    except (TypeError, ValueError, ModelError):
        raise ModelError(
            f"Expected real numbers for {what}. Of a DataFrame, choose the columns of values, and make the "
            "column of times its index."
        ) from None
    if not values.ndim or not values.size:
        raise ModelError(f"Expected one or more rows for {what}. For a constant, use m.parameter.")
    for index in np.argwhere(~np.isfinite(values))[:1]:
        label = "" if labels is None else f", at {labels[index[0]]},"
        raise ModelError(
            f"In {what}, row {', column '.join(map(str, index))} (counting from 0){label} is missing or not "
            f"finite ({values[tuple(index)]}). Nothing is filled in: give a number."
        )
    return values
