"""Dates, clock times and durations, as numbers in the model's unit of time."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import ModelError, unknown

_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nanosecond nanoseconds",
        1e-6: "us microsecond microseconds",
        1e-3: "ms millisecond milliseconds",
        1.0: "s sec second seconds",
        60.0: "min m minute minutes",
        3600.0: "h H hr hour hours",
        86400.0: "d D day days",
        604800.0: "w W week weeks",
    }.items()
    for name in names.split()
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<date>\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?|\d\d?(?P<b>[-/.])\d\d?(?P=b)(?:\d{4}|\d\d)"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[- ]{_MONTH},?[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?(?:st|nd|rd|th)?,? \d{{4}}"
    r"|\d{4}-\d\d(?![-\d]))"
)
_CLOCK = (
    r"(?:(?P<days>\d+) days?,? )?(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?:z|utc|gmt)?"
    r"(?:(?P<sign>[+-])(?P<zone>0\d|1[0-4]):?(?P<zone_minute>[0-5]\d)?)?"
)
_STAMP = re.compile(rf"(?:{_DATE})?(?:(?:^|t|,? +){_CLOCK})?", re.IGNORECASE)
_RANGE = re.compile(r"(?<=\d) [-–] (?=\d)|(?<=^\d\d:\d\d)[-–](?=\d\d:\d\d$)")
_EPOCH = datetime.date(1970, 1, 1).toordinal()


def is_dated(values: Any) -> bool:
    """Whether these are dates or durations, from NumPy, pandas or the standard library."""
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "kind", "O") != "O":
        return dtype.kind in "mM"  # type: ignore[union-attr]
    if str(dtype).startswith("period"):
        return True
    first = next(iter(values), None) if np.iterable(values) else values
    return isinstance(first, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)


def as_ticks(values: Any) -> Array:
    """Dates as datetime64, in UTC if they have a time zone, or durations as timedelta64."""
    if str(getattr(values, "dtype", "")).startswith("period"):
        values = getattr(values, "dt", values).to_timestamp()
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        values = getattr(values, "dt", values).tz_convert(None)
    ticks = np.asarray(values)
    try:
        return ticks if ticks.dtype.kind in "mM" else np.array([_tick(each) for each in ticks.flat])
    except (TypeError, ValueError):
        raise ModelError("The times mix dates with other values. Give dates throughout.") from None


def _tick(value: Any) -> np.datetime64 | np.timedelta64:
    if value is None or value != value:
        return np.datetime64("NaT", "us")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return np.timedelta64(value)
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value, "us")


def elapsed(values: Any, unit: str | None, start: np.datetime64 | None = None) -> Array:
    """Dates counted from `start` (the first of them), or durations counted from zero, in a unit of time.

    Examples
    --------
    >>> elapsed(np.array(["2024-01-01", "2024-01-03"], "datetime64[D]"), "h").tolist()
    [0.0, 48.0]
    """
    if unit is None:
        raise ModelError('Dates and durations need the model\'s unit of time, such as unit="h".')
    parts = re.fullmatch(r"([1-9]\d*)? ?(\w+)", unit) if isinstance(unit, str) else None
    if parts is None or parts[2] not in _SECONDS:
        raise unknown("unit of time", unit, ["ms", "s", "min", "h", "day", "week", "15min"])
    ticks = np.atleast_1d(as_ticks(values))
    if ticks.dtype.kind not in "mM":
        raise ModelError("The times must be dates or durations to have a unit.")
    for index in np.flatnonzero(np.isnat(ticks))[:1]:
        raise ModelError(f"The time in row {index} (counting from 0) is missing. Give it, or delete the row.")
    if np.datetime_data(ticks.dtype)[0] in ("Y", "M"):
        if ticks.dtype.kind == "m":
            raise ModelError("Months and years have no fixed length. Give the durations in days.")
        ticks = ticks.astype("datetime64[D]")
    if ticks.dtype.kind == "M":
        ticks = ticks - (ticks[0] if start is None else start)
    return ticks / np.timedelta64(round(1e9 * _SECONDS[parts[2]]) * int(parts[1] or 1), "ns")  # type: ignore[no-any-return]


def stamp(cell: str) -> re.Match[str] | None:
    """The parts of a date, a clock time or both. Of a span such as ``00:00 - 01:00``, those of its start."""
    return _STAMP.fullmatch(_RANGE.split(cell)[0]) if 3 < len(cell) < 100 else None


def parse_stamps(cells: Sequence[str], place: Callable[[int], str]) -> Array:
    """Written dates as datetime64, or clock times alone as timedelta64. `place` names a row for an error."""
    parts = []
    for index, cell in enumerate(cells):
        match = stamp(cell)
        if match is None:
            raise ModelError(f"{place(index)}: {cell[:40]!r} is not a date. Write it as 2024-01-31 13:00.")
        parts.append(match)
        if any(bool(match[name]) != bool(parts[0][name]) for name in ("date", "sign")) and not (
            match["date"] and parts[0]["date"] and "z" in (cell[-1].lower(), cells[0][-1].lower())
        ):
            raise ModelError(
                f"{place(index)}: {cell!r} is not written like {cells[0]!r}. Use one form throughout."
            )
    clock = np.array([round(1e6 * _seconds(match)) for match in parts], "timedelta64[us]")
    if not parts[0]["date"]:
        return clock
    dates = [match["date"].lower() for match in parts]
    readings, faults = [], []
    for day_first in (True, False):
        days = {date: _day(date, day_first) for date in set(dates)}
        if None in days.values():
            faults.append(next(index for index, date in enumerate(dates) if days[date] is None))
        else:
            readings.append(np.array([days[date] for date in dates], "datetime64[D]") + clock)
    if not readings:
        raise ModelError(f"{place(max(faults))}: There is no date {cells[max(faults)]!r}. Correct it.")
    differ = np.flatnonzero(readings[0] - readings[0][0] != readings[-1] - readings[-1][0])
    if len(differ) and len(set(dates)) < len(dates):
        # With several rows a day, the wrong order of day and month leaps by weeks at midnight.
        readings = [each for each in readings if np.abs(np.diff(each)).max() <= np.timedelta64(1, "D")]
    if len(differ) and len(readings) != 1:
        raise ModelError(
            f"{place(differ[0])}: {cells[differ[0]]!r} is ambiguous: the day or the month may come first. "
            "Write the dates as 2024-01-31."
        )
    return readings[0]  # type: ignore[no-any-return]


def _seconds(match: re.Match[str]) -> float:
    if not match["hour"]:
        return 0.0
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"][0] in "pP")
    minutes = 60 * (24 * int(match["days"] or 0) + hour) + int(match["minute"])
    if match["sign"]:
        minutes -= int(match["sign"] + "1") * (60 * int(match["zone"]) + int(match["zone_minute"] or 0))
    return 60 * minutes + float((match["second"] or "0").replace(",", "."))


def _day(date: str, day_first: bool) -> int | None:
    """The days since 1970, if there is such a date. `day_first` counts only where the writing is open."""
    fields = re.findall(r"\d+", date)
    numbers = [int(field) for field in fields]
    if named := re.search("|".join(_MONTHS), date):
        (day, year), month = numbers, _MONTHS.index(named[0]) + 1
    elif len(fields[0]) == 4:
        year, month, day = [*numbers, 1][:3]
    elif day_first or "." in date:
        day, month, year = numbers
    else:
        month, day, year = numbers
    if year < 100:
        year += 2000 if year < 69 else 1900  # as POSIX reads two digits
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return None
