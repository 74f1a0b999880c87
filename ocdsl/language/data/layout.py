"""Where the data lie in a text: the separator, the header and the columns."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from ocdsl.errors import ModelError, unknown

from .cells import Row, is_comment, is_number, is_value, looks_like_data, rows_of

SEPARATORS = ("\t", ";", "|", ",", " ")
ONE_COLUMN = "\x1f"
"""A separator that no text holds."""
HEADER_ROWS = 200
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")


@dataclass(frozen=True)
class Layout:
    separator: str
    header: Row | None
    columns: list[int]
    matrix: bool = False
    """Whether the first row and the first column are the axes of the rest."""

    @property
    def names(self) -> tuple[str, ...]:
        header = self.header or Row(0, [])
        return tuple(header.cell(c).lstrip("# ") or f"column {c}" for c in self.columns)


def _head(text: str, separator: str) -> list[Row]:
    return list(islice(rows_of(text[:500_000], separator), HEADER_ROWS))


def by_headings(
    texts: Iterable[str], wanted: Sequence[str | int], separators: Sequence[str]
) -> tuple[str, Layout]:
    """The first of the texts with a row that holds the wanted headings, and its layout."""
    first = None
    for text in texts:
        first = text if first is None else first
        found = []
        for separator in separators:
            for row in _head(text, separator):
                columns = [c if isinstance(c, int) else _column(row, c) for c in wanted]
                # Split at spaces, a title such as "height against distance" would pass for the header.
                if None not in columns and (
                    separator != " " or len(by_shape(text, separators).columns) == len(row.filled)
                ):
                    found.append(Layout(separator, row, [c for c in columns if c is not None]))
                    break
            if found and len(found[-1].header.cells) > 1:  # type: ignore[union-attr]
                return text, found[-1]
        if found:
            return text, replace(found[0], separator=ONE_COLUMN) if len(separators) > 1 else found[0]
    names, header = [c for c in wanted if isinstance(c, str)], by_shape(first or "", separators).header
    if header is None:
        raise ModelError(f"No row has the heading {names[0]!r}. Choose columns by position: x=0, y=1.")
    missing = next((name for name in names if _column(header, name) is None), names[0])
    reason = unknown("column", missing, [cell[:60] for cell in header.cells if cell]).reason
    raise ModelError(f"row {header.number}: {reason}")


def _key(heading: str) -> str:
    plain = unicodedata.normalize("NFKC", heading).casefold()
    return " ".join(plain.replace("_", " ").strip("#\"' ").split())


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


def by_shape(text: str, separators: Sequence[str], decimal: str | None = None) -> Layout:
    """The layout of all filled columns, from the first row of data."""
    found = next(filter(None, (_shape(text, separator) for separator in separators)), None)
    if found is None or (found.separator == "," and found.header is None and decimal != "."):
        # The commas may be decimal marks: in a single column, or in columns that spaces separate.
        single = _single_column(text, separators[0] if len(separators) == 1 else ONE_COLUMN)
        spaced = _shape(text, " ") if found and re.search(r"\d +\d+,\d|\d,\d+ +-?\d", text[:9999]) else None
        if spaced and (spaced.header or decimal):
            return spaced
        if spaced:
            row = next(row for row in _head(text, ",") if sum(map(is_value, row.cells)) > 1)
            raise ModelError(
                f"row {row.number}: {','.join(row.cells)[:40]!r} is ambiguous: its columns are separated by "
                "commas with decimal='.', and by spaces with decimal=','. Give one of the two."
            )
        if single and (found is None or single.header or decimal):
            return single
    found = found or next(filter(None, (_single_column(text, each) for each in separators[:4])), None)
    if found is None:
        raise ModelError(
            "It has no row with two numbers, separated by a comma, a semicolon, a tab or spaces."
        )
    return found


def _shape(text: str, separator: str) -> Layout | None:
    above: list[Row] = []
    rows = _head(text, separator)
    for row in rows:
        if not _starts_data(row, above[-1] if above else None):
            above += [row] * (len(row.filled) > 1 or _has_bare_index(row))
            continue
        # Between spaces any sentence has enough cells, so there the count has to match.
        width = len(row.filled)
        headers = [
            other
            for other in above
            if (len(other.filled) == width if separator == " " else len(other.filled) >= width)
            or (not other.cells[0] and other.filled == row.filled[1:])
        ]
        if len(headers) > 1 and len(headers[-2].filled) == len(headers[-1].filled):
            headers = headers[: -1 if headers[-2].number + 1 == headers[-1].number else None]  # units
        if headers:
            return Layout(separator, headers[-1], sorted({*row.filled, *headers[-1].filled}))
        below = [other for other in rows if other.number > row.number and sum(map(is_value, other.cells)) > 1]
        left = min(other.filled[0] for other in [row, *below])
        right = max(other.filled[-1] for other in [row, *below])
        if not is_value(row.cells[left]) and right > left + 1:
            return Layout(separator, None, list(range(left, right + 1)), matrix=True)
        return Layout(separator, None, row.filled)
    return None


def _has_bare_index(row: Row) -> bool:
    """Whether this is the header that pandas writes for one column and an index without a name."""
    return len(row.cells) == 2 and not row.cells[0] and (row.cells[1] == "0" or not is_value(row.cells[1]))


def _starts_data(row: Row, before: Row | None) -> bool:
    values = sum(map(is_value, row.cells))
    if is_comment(row) or _has_bare_index(row) or not values:
        return False
    # With one cell missing or faulty, the first row of data is still no header.
    faulty = "" in row.cells or all(map(looks_like_data, row.cells))
    return values >= 2 or bool(before and len(row.cells) == len(before.cells) and faulty)


def _single_column(text: str, separator: str) -> Layout | None:
    rows = _head(text, separator)
    data = [row for row in rows if len(row.filled) == 1 and is_number(row.cell(row.filled[0]))]
    if not data or all(row.cells[-1].endswith(",") for row in rows):
        return None
    column = data[0].filled[0]
    cells = [row.cell(column) for row in rows if row.number >= data[0].number]
    if any("," in cell and looks_like_data(cell) and not is_number(cell) for cell in cells):
        return None
    above = [row for row in rows if row.number < data[0].number and not looks_like_data(row.cell(column))]
    return Layout(separator, above[-1] if above else None, [column])
