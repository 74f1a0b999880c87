"""Data that a controller gets as it runs. A step sees them through a window of fixed size in p.

So new values, of any length, need no new code, and a step costs the same however far ahead they reach.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import ModelError
from ocdsl.language.data.dates import is_dated
from ocdsl.language.data.series import Series, series_of
from ocdsl.language.declarations import Declaration, values_of
from ocdsl.language.expr import is_pandas

ROUNDING = 1e-6
"""Of the spacing. Times that are sums of many intervals differ by more than their last digit."""
_SPLINE_ROWS = 12  # beyond these, a cubic spline's rows matter by under 1e-6


def start_of(name: str) -> str:
    """The name of the parameter that holds the time of a window's first row."""
    return f"<start of {name}>"


@dataclass(frozen=True)
class Window:
    """The times of a series' rows in p, counted from the first."""

    name: str
    times: tuple[float, ...]
    end: float
    outside: str = "hold"

    @classmethod
    def even(cls, name: str, count: int, gap: float, outside: str = "hold") -> Window:
        return cls(name, tuple((gap * np.arange(count)).tolist()), gap * count, outside)

    def declared(self, series: Declaration) -> Declaration:
        """A series' declaration, with this window in place of its own rows."""
        assert series.series is not None
        rows = replace(
            series.series,
            times=np.array(self.times),
            end=self.end,
            outside=self.outside,
            start=start_of(self.name),
        )
        return replace(series, value=np.zeros((len(self.times), *series.variable.shape)), series=rows)


@dataclass(frozen=True)
class Reach:
    """The first and the last time at which a step reads a series, counted from the step's own."""

    first: float
    last: float
    starts_there: bool = False
    """Whether a row must start at the last time, as a stage's does, and not only end there."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """Values for a series, at times of the controller's clock."""

    name: str
    values: Array
    series: Series
    gap: float | None
    """The spacing of its rows, if that is even."""

    @classmethod
    def of(cls, declared: Declaration, given: Any, t: float) -> Forecast:
        name, shape, known = declared.variable.name, declared.variable.shape, declared.series
        assert known is not None
        gap, times, outside = (
            float((known.times[1] if len(known.times) > 1 else known.end) - known.times[0]),
            None,
            known.outside,
        )
        if is_pandas(given) and hasattr(given, "index"):
            times = _own_times(name, given.index, known)
        elif (
            isinstance(given, str)
            or not np.iterable(given)
            or shape
            and np.asarray(given, dtype=object).shape == shape
        ):
            given, outside = np.broadcast_to(values_of(name, given, shape), (4, *shape)), "hold"  # a constant
        if len(given) < 2 and known.kind != "step":
            raise ModelError(f"The forecast of {name!r} is too short: a {known.kind} series needs more rows.")
        rising = gap * np.arange(len(given)) if times is None else times
        values, series = series_of(name, given, rising, known.kind, outside, None, column=None, sheet=None)
        if values.shape[1:] != shape:
            raise ModelError(
                f"Each row of the forecast of {name!r} must have shape {shape}, not {values.shape[1:]}."
            )
        if len(values) == 1:
            series = replace(series, end=series.times[0] + gap)
        if times is None:
            return cls(name, values, replace(series, times=series.times + t, end=series.end + t), gap)
        gaps = np.diff(times) if len(times) > 1 else np.array([gap])
        mean = gap if abs(gaps.mean() - gap) < ROUNDING * gap else float(f"{gaps.mean():.9g}")
        return cls(name, values, series, mean if np.abs(gaps - mean).max() < ROUNDING * mean else None)

    def window(self, reach: Reach) -> Window:
        """Uneven rows all go into the window, so other times need other code."""
        series, span = self.series, reach.last - reach.first
        if self.gap is None or span == math.inf:
            times = (series.times - series.times[0]).round(12).tolist()
            outside = "periodic" if series.outside == "periodic" else "hold"
            return Window(self.name, tuple(times), round(series.end - series.times[0], 12), outside)
        count = math.ceil(span / self.gap - ROUNDING) + 2 + 2 * _SPLINE_ROWS * (series.kind == "cubic")
        if series.kind == "cubic" and series.outside != "periodic":  # repeating its last row would bend it
            count = min(count, len(self.values))
        return Window.even(self.name, count, self.gap)

    def rows(self, t: float, reach: Reach, count: int) -> tuple[float, Array]:
        """The time of the window's first row for a step at `t`, and its `count` rows."""
        series, length = self.series, len(self.values)
        first, slack = float(series.times[0]), ROUNDING * (series.end - series.times[0]) / length
        if series.outside == "error" and reach.last < math.inf:
            if t + reach.first < first - slack:
                raise ModelError(
                    f"The forecast of {self.name!r} starts at t = {first:.6g}, but this step reads it from "
                    f"{t + reach.first:.6g}. Give earlier values, with their times."
                )
            if t + reach.last > series.end + (-slack if reach.starts_there else slack):
                raise ModelError(
                    f"The forecast of {self.name!r} is too short: it ends at t = {series.end:.6g}, but this "
                    f"step reads it at {t + reach.last:.6g}. Give more values."
                )
        if self.gap is None or reach.last == math.inf:
            return first, self.values
        row = math.floor((t + reach.first - first) / self.gap + ROUNDING) - _SPLINE_ROWS * (
            series.kind == "cubic"
        )
        if series.outside == "periodic":
            return first + row * self.gap, self.values[
                np.arange(row, row + count) % round((series.end - first) / self.gap)
            ]
        row = min(max(row, 0), length - count) if series.kind == "cubic" else row
        start = first + row * self.gap
        rows = self.values.take(np.arange(row, row + count), axis=0, mode="clip")
        return t if abs(start - t) < slack else start, rows


def _own_times(name: str, index: Any, known: Series) -> Array | None:
    """Those of a pandas object, unless its index is only the default one."""
    if type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1:
        return None
    if not is_dated(index):
        return np.asarray(index, dtype=float) if index.dtype.kind in "iuf" else None
    if known.unit is None:
        raise ModelError(
            f"The forecast of {name!r} has dates, but the series was not declared with any. Give its values "
            "alone, which then start at t."
        )
    return known.times_of(index)
