"""Columns of numbers from a text file or a workbook, in the forms in which spreadsheets save them."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice, pairwise

import numpy as np

from ocdsl import limits
from ocdsl.arrays import Array
from ocdsl.errors import ModelError

from . import sources
from .cells import MISSING, Row, is_comment, is_number, looks_like_data, number, rows_of
from .dates import elapsed, parse_stamps, stamp
from .layout import HEADER_ROWS, ONE_COLUMN, SEPARATORS, Layout, by_headings, by_shape


@dataclass(frozen=True, eq=False)
class Columns:
    """The numbers of the chosen columns, and the row of the file from which each row of them came."""

    names: tuple[str, ...]
    values: Array
    rows: list[int]
    matrix: bool
    """Whether the first row and the first column are the axes of the rest."""
    start: np.datetime64 | None = None
    """The date from which the first column counts, if it holds dates."""


def read_columns(
    path: str | os.PathLike[str],
    wanted: Sequence[str | int] | None,
    decimal: str | None = None,
    encoding: str | None = None,
    *,
    sheet: str | int | None = None,
    unit: str | None = None,
) -> Columns:
    """Read columns by heading or by position. With none named: the only two, or a matrix with its axes.

    Dates in the first column count from the earliest, in `unit`. An axis that falls is turned round.
    """
    data = sources.read_bytes(path)
    with _naming(path):
        text, layout = _locate(data, wanted, decimal, encoding, sheet)
        if wanted is None and layout.separator == ONE_COLUMN and "," in text:
            raise ModelError(
                f"It has one column ({layout.names[0][:60]}), with decimal commas, and a table needs two. If "
                "the commas separate columns, give decimal='.'."
            )
        if wanted is None and not layout.matrix and len(layout.columns) != 2:
            listed = f" ({', '.join(name[:60] for name in layout.names[:30])})" if layout.header else ""
            if len(layout.columns) == 1:
                raise ModelError(f"It has one column{listed}, and a table needs two.")
            raise ModelError(
                f"It has {len(layout.columns)} columns{listed}. Choose among them with x= and y=."
            )
        return _rising(_parse(_data_rows(text, layout, limits.MAX_TABLE_VALUES), layout, decimal, unit))


def read_series(
    path: str | os.PathLike[str],
    x: str | int | None = None,
    y: str | int | Sequence[str | int] | None = None,
    *,
    sheet: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[Array | None, Array, np.datetime64 | None]:
    """The times, the values and the first date of data in time. A single column has no times.

    The times are in the column `x`, by default the first, and the values in `y`, by default all others.
    """
    data = sources.read_bytes(path)
    chosen = [] if y is None else [y] if isinstance(y, str | int) else list(y)
    with _naming(path):
        text, layout = _locate(data, chosen if x is None else [x, *chosen], decimal, encoding, sheet)
        if layout.matrix:  # headings that are numbers, over an index without one
            top = next(r for r in rows_of(text, layout.separator) if is_number(r.cell(layout.columns[-1])))
            layout = replace(layout, header=top, matrix=False)
        rows = _data_rows(text, layout, limits.MAX_STEPS)
        filled = range(max(len(rows[0].cells), layout.columns[-1] + 1))
        numeric = [c for c in filled if any(looks_like_data(row.cell(c)) for row in rows)]
        dates = [c for c in numeric if stamp(rows[0].cell(c))]
        time = layout.columns[0] if x is not None else [*dates, *numeric, 0][0]
        columns = (
            layout.columns[-len(chosen) :] if chosen else [c for c in numeric if c not in (time, *dates)]
        )
        if not chosen and len(numeric) < 2 and (x is not None or len(layout.columns) > 1):
            columns = [c for c in layout.columns if c != time and not any(row.cell(c) for row in rows)]
        if layout.separator == "," and not (layout.header or decimal or chosen or x is not None):
            _refuse_decimal_commas(rows, text)
        timed = bool(columns) and time not in columns
        found = _parse(rows, replace(layout, columns=[time] * timed + (columns or [time])), decimal, unit)
        if timed:
            found = _rising(found)
            _check_times(found)
        elif len(numeric) == 1:
            _check_no_gaps(found, text, layout.header)
        values = found.values[:, int(timed) :]
        several = values.shape[1] > 1 or not isinstance(y, str | int | None)
        return found.values[:, 0] if timed else None, values if several else values[:, 0], found.start


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except csv.Error as error:
        raise ModelError(f"{os.fspath(path)} is not a CSV file: {error}.") from None
    except ModelError as error:
        raise ModelError(f"{os.fspath(path)}: {error.reason}") from None


def _locate(
    data: bytes,
    wanted: Sequence[str | int] | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> tuple[str, Layout]:
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not all(isinstance(c, str) or (type(c) is int and c >= 0) for c in wanted or ()):
        raise ModelError("Give columns as headings, or as positions from 0.")
    separators: Sequence[str]
    if sources.is_workbook(data):
        texts, separators = iter([sources.sheet_text(data, sheet)]), SEPARATORS[:1]
    elif sheet is None:
        texts, separators = sources.decodings(data, encoding), SEPARATORS
    else:
        raise ModelError("It is text, not a workbook, so it has no sheets. Leave out sheet=.")
    if any(isinstance(column, str) for column in wanted or ()):
        return by_headings(texts, wanted or (), separators)
    text = next(texts)
    layout = by_shape(text, separators, decimal)
    if wanted and layout.separator == ONE_COLUMN and max(wanted) != 0 and decimal is None:
        layout = by_shape(text, separators, ".")  # a second column is asked for, so the commas separate
    return text, replace(layout, columns=[int(c) for c in wanted], matrix=False) if wanted else layout


def _refuse_decimal_commas(rows: list[Row], text: str) -> None:
    if all(number(",".join(row.cells), ",") is not None for row in rows) and ", " not in text:
        raise ModelError(
            f"row {rows[0].number}: {','.join(rows[0].cells)!r} is ambiguous: it is a time and a value with "
            "decimal='.', and one value with decimal=','. Give one of the two."
        )


def _check_times(found: Columns) -> None:
    times = found.values[:, 0]
    if len(times) < 2:
        raise ModelError("It has one row of numbers. A series has a row for each time: transpose it.")
    for index in np.flatnonzero(np.diff(times) <= 0)[:1] + 1:
        fault = "repeats" if times[index] == times[index - 1] else "lies before"
        advice = "The first column holds the times, in order."
        if found.start is not None:
            advice = "Sort the rows. If the clocks went back here, write the times in UTC or with offsets."
        raise ModelError(
            f"row {found.rows[index]}: The time in {found.names[0]!r} {fault} that of row "
            f"{found.rows[index - 1]}. {advice}"
        )


def _check_no_gaps(found: Columns, text: str, header: Row | None) -> None:
    """In a single column an empty row is a missing value, and to skip it would shift all that follows."""
    written = {row.number for row in rows_of(text, ONE_COLUMN) if row.cells[0].strip('\t",;')}
    numbers = [header.number, *found.rows] if header else found.rows
    gaps = [sum(n not in written for n in range(a + 1, b)) for a, b in pairwise(numbers)]
    for row, gap in zip(numbers, gaps, strict=False):
        if gap > min(gaps):
            raise ModelError(
                f"row {row + 1}: The value of {found.names[0]!r} is missing. Give it, or delete the row."
            )


def _rising(found: Columns) -> Columns:
    values, rows, skip = found.values, found.rows, int(found.matrix)

    def order(axis: Array) -> list[int]:
        falls = len(axis) > skip + 1 and (np.diff(axis[skip:]) < 0).all()
        return [*range(skip), *range(skip, len(axis))[:: -1 if falls else 1]]

    down = order(values[:, 0])
    values = values[down][:, order(values[0]) if found.matrix else slice(None)]
    return replace(found, values=values, rows=[rows[index] for index in down])


def _data_rows(text: str, layout: Layout, most: int) -> list[Row]:
    header = layout.header
    if (
        len(rows := list(islice(rows_of(text, layout.separator), most + HEADER_ROWS + 1)))
        > most + HEADER_ROWS
    ):
        raise ModelError(f"It has more rows than the limit of {most:,}. Resample it more coarsely.")
    rows = [
        row
        for row in rows
        if (header is None or (row.number > header.number and row.cells != header.cells))
        and not is_comment(row)
    ]
    while rows and not any(looks_like_data(cell) for cell in rows[0].cells if cell):
        del rows[0]  # units below the header, or a title where there is no header
    while rows and len(rows[-1].filled) == 1 and _is_note(rows[-1], rows[0].filled[0]):
        del rows[-1]
    if not rows:
        raise ModelError("There are no rows of numbers below the header.")
    return rows


def _is_note(row: Row, left: int) -> bool:
    return row.filled[0] <= left and not looks_like_data(row.cell(row.filled[0]))


def _parse(rows: list[Row], layout: Layout, decimal: str | None, unit: str | None) -> Columns:
    first = layout.columns[0]
    if layout.matrix:
        rows[0].cells[first] = "0"  # the corner holds a caption, or nothing
    width = max(len((layout.header or rows[0]).cells), layout.matrix * (layout.columns[-1] + 1))
    for row in rows:
        if any(row.cells[width:]):
            raise ModelError(
                f"row {row.number}: It has {len(row.cells)} cells, not {width}. If numbers hold commas, "
                "separate the columns with semicolons."
            )
    dated = rows[int(layout.matrix) :]
    date, clock = (stamp(row.cell(first + i)) for row in dated[:1] or rows for i in (0, 1))
    if date is None or len(layout.columns) == 1:
        values = _values(rows, layout, decimal)
        if unit and len(layout.columns) > 1 and (abs(values[:, 0] - 45_000) < 20_000).all():  # 1968 to 2077
            raise ModelError(
                f"row {rows[0].number}: {rows[0].cell(first)!r} may be a spreadsheet's number for a date. If "
                "so, format the column as dates; if not, leave out unit=."
            )
        return Columns(layout.names, values, [row.number for row in rows], layout.matrix)
    apart = bool(not date["hour"] and clock and not clock["date"])  # the clock has a column of its own
    cells = [f"{row.cell(first)} {row.cell(first + 1)}" if apart else row.cell(first) for row in dated]
    ticks = parse_stamps(cells, lambda index: f"row {dated[index].number}")
    start = ticks.min() if ticks.dtype.kind == "M" else None
    rest = replace(layout, columns=layout.columns[1:])
    times = np.concatenate([[0.0] * layout.matrix, elapsed(ticks, unit, start)])
    values = np.column_stack([times, _values(rows, rest, decimal)])
    return Columns((layout.names[0], *rest.names), values, [row.number for row in rows], layout.matrix, start)


def _values(rows: list[Row], layout: Layout, decimal: str | None) -> Array:
    """The numbers, read with the one decimal mark that suits them all."""
    cells = [(row, row.cell(column)) for row in rows for column in layout.columns]
    readings = {mark: [number(cell, mark) for _, cell in cells] for mark in decimal or ".,"}
    marks = [mark for mark, values in readings.items() if None not in values]
    if not marks:
        for index, (row, cell) in enumerate(cells):
            if not is_number(cell):
                cause = "is missing" if MISSING.fullmatch(cell) else "is not a finite number"
                shown = f" ({cell[:40]!r})" if cell else ""
                raise ModelError(
                    f"row {row.number}: The value of {layout.names[index % len(layout.columns)]!r} "
                    f"{cause}{shown}. Give a number, or delete the row."
                )
        places = sorted((values.index(None), mark) for mark, values in readings.items())
        (first, first_cell), (last, last_cell) = cells[places[0][0]], cells[places[-1][0]]
        cause = f"decimal={decimal!r}" if decimal else f"{first_cell!r} in row {first.number}"
        raise ModelError(
            f"row {last.number}: The decimal mark of {last_cell!r} does not agree with {cause}. "
            "Use one mark throughout."
        )
    if len(marks) == 2 and readings["."] != readings[","]:
        others = [cell for row in rows for cell in row.cells if is_number(cell)]
        marks = [mark for mark in marks if all(number(cell, mark) is not None for cell in others)]
        if layout.separator in (",", " ", ONE_COLUMN) and not any("," in cell for _, cell in cells):
            marks = ["."]  # whoever groups digits with points separates columns with something else
        if len(marks) != 1:
            at = next(i for i, value in enumerate(readings["."]) if value != readings[","][i])
            raise ModelError(
                f"row {cells[at][0].number}: {cells[at][1]!r} is ambiguous: it is {readings['.'][at]:g} with "
                f"decimal='.', and {readings[','][at]:g} with decimal=','. Give one of the two."
            )
    return np.array(readings[marks[0]], dtype=float).reshape(len(rows), -1)
