"""Columns of numbers from a text file, in the forms in which spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ocdsl import limits
from ocdsl.arrays import Array
from ocdsl.errors import ModelError, unknown

_MARKS = {  # UTF-32 comes first, because its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "latin-1")
_SEPARATORS = ("\t", ";", "|", ",", " ")
_HEADER_ROWS = 200
_MISSING = re.compile(r"|-+|–|—|\?|\.+|#?n/?a|n\.a\.|nan|null|none|#\w+.*", re.IGNORECASE)
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}([{group} '’])(?:\d{{2,3}}\1)*\d{{3}}|\d+)(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


@dataclass(frozen=True)
class Row:
    """The cells of one row that is not empty, and its number as a spreadsheet shows it."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> list[int]:
        return [index for index, cell in enumerate(self.cells) if cell]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True, eq=False)
class Columns:
    """The numbers of the chosen columns, and the row of the file from which each row of them came."""

    names: tuple[str, ...]
    values: Array
    rows: list[int]
    matrix: bool
    """Whether the first row and the first column are the axes of the rest."""


@dataclass(frozen=True)
class _Layout:
    separator: str
    header: Row | None
    columns: list[int]
    matrix: bool = False


def read_columns(
    path: str | os.PathLike[str],
    wanted: Sequence[str | int] | None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Columns:
    """Read columns by heading or by position. With none named: the only two, or a matrix with its axes."""
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    data = _read(path)
    try:
        text, layout = _find_layout(data, wanted, encoding)
        return _parse(text, layout, decimal)
    except csv.Error as error:
        raise ModelError(f"{os.fspath(path)} is not a CSV file: {error}.") from None
    except ModelError as error:
        raise ModelError(f"{os.fspath(path)}: {error.reason}") from None


def _read(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"from_csv needs the path of a file, not a {type(path).__name__}.")
    try:
        with open(path, "rb") as file:
            data = file.read(limits.MAX_TABLE_BYTES + 1)
    except OSError as error:
        raise ModelError(
            f"Cannot read the table {os.path.abspath(path)}: {error.strerror}. For a file that lies beside "
            "the model, write Path(__file__).with_name(...)."
        ) from None
    if len(data) > limits.MAX_TABLE_BYTES:
        raise ModelError(
            f"{os.fspath(path)} is larger than the limit of {limits.MAX_TABLE_BYTES / 2**20:g} MB for a "
            "table. Keep only the rows and columns that the model needs."
        )
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ModelError(f"{os.fspath(path)} is a workbook or an archive, not text. Save the sheet as CSV.")
    return data


def _decodings(data: bytes, encoding: str | None) -> Iterator[str]:
    """The texts that the bytes may stand for.

    Digits are the same in every code page, so a wrong one can only fail to match a heading.
    """
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if marked is None and 0 in data[:200]:
        marked = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    stated, decoded = encoding or marked, False
    for name in [stated] if stated else ["utf-8", *_CODE_PAGES]:
        try:
            text = data.decode(name)
        except LookupError:
            raise ModelError(f"There is no encoding {name!r}. Try 'utf-8' or 'cp1252'.") from None
        except UnicodeError:
            continue
        decoded = True
        yield text.replace("\ufeff", "").rstrip("\x1a\x00")
        if name == "utf-8":
            break
    if not decoded:
        raise ModelError(f"It is not {stated} text. Save it as CSV in UTF-8, or give encoding=.")


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for number, raw in enumerate(reader, start=1):
        cells = [unicodedata.normalize("NFKC", cell).replace("\u200b", "").strip() for cell in raw]
        if any(cells):
            yield Row(number, cells)


def _find_layout(
    data: bytes, wanted: Sequence[str | int] | None, encoding: str | None
) -> tuple[str, _Layout]:
    names = [column for column in wanted or () if isinstance(column, str)]
    first_text = None
    for text in _decodings(data, encoding):
        first_text = text if first_text is None else first_text
        for separator in _SEPARATORS if names else ():
            for row in islice(_rows(text[:500_000], separator), _HEADER_ROWS):
                columns = [c if isinstance(c, int) else _column(row, c) for c in wanted or ()]
                # Split at spaces, a title such as "height against distance" would pass for the header.
                if None not in columns and (separator != " " or len(_by_shape(text)[2]) == len(row.filled)):
                    return text, _Layout(separator, row, [c for c in columns if c is not None])
    separator, header, filled = _by_shape(first_text or "")
    if names:
        if header is None:
            raise ModelError(f"No row has the heading {names[0]!r}. Choose columns by position: x=0, y=1.")
        missing = next((name for name in names if _column(header, name) is None), names[0])
        reason = unknown("column", missing, [cell[:60] for cell in header.cells if cell]).reason
        raise ModelError(f"row {header.number}: {reason}")
    if wanted is None and header is None and len(filled) > 1:
        top = next(row for row in _rows(first_text or "", separator) if row.filled == filled)
        if not _is_number(top.cells[0]) and top.filled[-1] > 1:
            return first_text or "", _Layout(separator, None, list(range(filled[-1] + 1)), matrix=True)
    if wanted is None and len(filled) != 2:
        listed = f" ({', '.join(header.cell(c)[:60] for c in filled[:30])})" if header else ""
        raise ModelError(f"It has {len(filled)} columns{listed}. Choose among them with x= and y=.")
    return first_text or "", _Layout(separator, header, [int(c) for c in wanted or filled])


def _key(heading: str) -> str:
    return " ".join(
        unicodedata.normalize("NFKC", heading).casefold().replace("_", " ").strip("#\"' ").split()
    )


def _column(row: Row, name: str) -> int | None:
    """The column with this heading: exactly, else in any letter case, else with a unit after it."""
    for form in (str, _key, lambda heading: _UNIT.sub("", _key(heading[:300]))):
        target = name if form is str else _key(name)
        found = [index for index, cell in enumerate(row.cells) if form(cell) == target]
        if len(found) > 1:
            raise ModelError(
                f"row {row.number}: Several columns are called {name!r}. Choose one by its position: "
                f"{' or '.join(map(str, found[:5]))}."
            )
        if found:
            return found[0]
    return None


def _is_number(cell: str) -> bool:
    return _number(cell, ".") is not None or _number(cell, ",") is not None


def _by_shape(text: str) -> tuple[str, Row | None, list[int]]:
    """The separator, the header and the filled columns, from the first row with two numbers in it."""
    for separator in _SEPARATORS:
        above: list[Row] = []
        for row in islice(_rows(text[:500_000], separator), _HEADER_ROWS):
            numbers = sum(map(_is_number, row.cells))
            # With one cell missing, the first row of data is still no header.
            if numbers >= 2 or (
                numbers and above and len(row.cells) == len(above[-1].cells) and "" in row.cells
            ):
                headers = [other for other in above if len(other.filled) >= len(row.filled)]
                if len(headers) > 1 and len(headers[-2].filled) == len(headers[-1].filled):
                    headers = headers[: -1 if headers[-2].number + 1 == headers[-1].number else None]  # units
                header = headers[-1] if headers else None
                return separator, header, sorted({*row.filled, *(header.filled if header else ())})
            if len(row.filled) > 1:
                above.append(row)
    raise ModelError("It has no row with two numbers, separated by a comma, a semicolon, a tab or spaces.")


def _number(cell: str, decimal: str) -> float | None:
    """The value of a cell if this is the decimal mark; None if it is then no number."""
    cell = cell.replace("−", "-").replace("–", "-").removeprefix("=").strip("\"'")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    digits = cell.removesuffix("%").rstrip()
    if len(digits) > 100 or not (match := _NUMBER[decimal].fullmatch(digits)):
        return None
    value = float((digits.replace(match[1], "") if match[1] else digits).replace(",", "."))
    return None if not math.isfinite(value) else value / 100 if cell.endswith("%") else value


def _parse(text: str, layout: _Layout, decimal: str | None) -> Columns:
    header, columns = layout.header, layout.columns
    names = tuple((header.cell(c) if header else "") or f"column {c}" for c in columns)
    most = limits.MAX_TABLE_VALUES + _HEADER_ROWS
    if len(rows := list(islice(_rows(text, layout.separator), most + 1))) > most:
        raise ModelError(
            f"It has more rows than the limit of {limits.MAX_TABLE_VALUES:,}. Resample it more coarsely."
        )
    rows = [
        row
        for row in rows
        if (header is None or (row.number > header.number and row.cells != header.cells))
        and not (row.cells[0].startswith("#") and _is_comment(row))
    ]
    while rows and not any(_looks_like_data(cell) for cell in rows[0].cells if cell):
        del rows[0]  # units below the header, or a title where there is no header
    while rows and not any(rows[-1].cells[1:]) and not _looks_like_data(rows[-1].cells[0]):
        del rows[-1]  # a footnote
    if not rows:
        raise ModelError("There are no rows of numbers below the header.")
    if layout.matrix:
        rows[0].cells[0] = "0"  # the corner holds a caption, or nothing
    width = len((header or rows[0]).cells)
    for row in rows:
        if any(row.cells[width:]):
            raise ModelError(
                f"row {row.number}: It has {len(row.cells)} cells, not {width}. If numbers hold commas, "
                "separate the columns with semicolons."
            )
        for name, column in zip(names, columns, strict=True):
            cell = row.cell(column)
            if not _is_number(cell):
                cause = "is missing" if _MISSING.fullmatch(cell) else "is not a finite number"
                shown = f" ({cell[:40]!r})" if cell else ""
                raise ModelError(
                    f"row {row.number}: The value of {name!r} {cause}{shown}. "
                    "Give a number, or delete the row."
                )
    return Columns(names, _values(rows, layout, decimal), [row.number for row in rows], layout.matrix)


def _is_comment(row: Row) -> bool:
    return not re.fullmatch(r"#(N/A|[A-Z/0]+[!?])", row.cells[0])  # these are a spreadsheet's error values


def _looks_like_data(cell: str) -> bool:
    """Whether a cell is meant as a value, even a faulty one. "1/s" and "-" are units."""
    missing = cell.strip("-–—") and _MISSING.fullmatch(cell)
    return bool(_is_number(cell) or missing or re.match(r"(?!1/)[-+−]?[.,]?\d", cell))


def _values(rows: list[Row], layout: _Layout, decimal: str | None) -> Array:
    """The numbers, read with the one decimal mark that suits them all."""
    cells = [(row, row.cell(column)) for row in rows for column in layout.columns]
    readings = {mark: [_number(cell, mark) for _, cell in cells] for mark in decimal or ".,"}
    marks = [mark for mark, values in readings.items() if None not in values]
    if not marks:
        places = sorted((values.index(None), mark) for mark, values in readings.items())
        (first, first_cell), (last, last_cell) = cells[places[0][0]], cells[places[-1][0]]
        cause = f"decimal={decimal!r}" if decimal else f"{first_cell!r} in row {first.number}"
        raise ModelError(
            f"row {last.number}: The decimal mark of {last_cell!r} does not agree with {cause}. "
            "Use one mark throughout."
        )
    if len(marks) == 2 and readings["."] != readings[","]:
        others = [cell for row in rows for cell in row.cells if _is_number(cell)]
        marks = [mark for mark in marks if all(_number(cell, mark) is not None for cell in others)]
        if layout.separator in ", " and not any("," in cell for _, cell in cells):
            marks = ["."]  # whoever groups digits with points separates columns with something else
        if len(marks) != 1:
            at = next(i for i, value in enumerate(readings["."]) if value != readings[","][i])
            raise ModelError(
                f"row {cells[at][0].number}: {cells[at][1]!r} is ambiguous: it is {readings['.'][at]:g} with "
                f"decimal='.', and {readings[','][at]:g} with decimal=','. Give one of the two."
            )
    return np.array(readings[marks[0]], dtype=float).reshape(len(rows), -1)
