"""The rows of a text, and what a cell holds: a number in either decimal mark, a date, or a gap."""

from __future__ import annotations

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from .dates import stamp

MISSING = re.compile(r"|-+|–|—|\?|\.+|NA|na|(?i:#?n/a|n\.a\.|<na>|na[nt]|null|none|#\w+.*)")  # nA is a unit
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}([{group} '’])(?:\d{{2,3}}\1)*\d{{3}}|\d+)(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:[eEdD][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_FAULTY = re.compile(r"(?!1/\D)(?:[-+−<>~≈]|(?:about|approx\.?|ca\.?) ) ?[.,]?\d|[.,]?\d(?!/\D)")
_CURRENCY = re.compile(r"^([-+]?)[$€£¥] ?| ?[$€£¥]$")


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


def rows_of(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for number, raw in enumerate(reader, start=1):
        if separator == " ":
            raw = _rejoined(raw)
        cells = [(cell if cell.isascii() else _plain(cell)).strip() for cell in raw]
        if any(cells):
            yield Row(number, cells)


def _plain(cell: str) -> str:
    """Wide digits and fixed spaces as plain ones. Powers and fractions stay, or 10² would become 102."""
    letters = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
    return unicodedata.normalize("NFC", "".join(letters)).replace("\u200b", "")


def _rejoined(words: list[str]) -> list[str]:
    """Cells from words: a unit stays with its heading, a clock time with its date, and # with its comment."""
    cells: list[str] = []
    for word in words:
        unit = bool(cells and re.fullmatch(r"\(\D.*\)|\[.*\]", word) and cells[-1][:1] not in "([")
        if word and cells and (unit or cells == ["#"] or stamp(f"{cells[-1]} {word}")):
            cells[-1] += " " + word
        else:
            cells.append(word)
    return cells


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell if this is the decimal mark; None if it is then no number."""
    cell = cell.replace("−", "-").replace("–", "-").removeprefix("=").strip("\"'")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    digits = _CURRENCY.sub(r"\1", cell).removesuffix("%").rstrip()
    if len(digits) > 100 or not (match := _NUMBER[decimal].fullmatch(digits)):
        return None
    digits = digits.replace(match[1], "") if match[1] else digits
    value = float(digits.replace(",", ".").lower().replace("d", "e"))
    return None if not math.isfinite(value) else value / 100 if cell.endswith("%") else value


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or stamp(cell) is not None


def looks_like_data(cell: str) -> bool:
    """Whether a cell is meant as a value, even a faulty one. "1/s" and "-" are units."""
    missing = cell.strip("-–—") and MISSING.fullmatch(cell)
    faulty = _FAULTY.match(cell) or cell[:1].isnumeric() and not cell.isascii()
    return bool(is_value(cell) or missing or faulty or cell.lower().lstrip("+-") in ("inf", "infinity"))


def is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first.startswith("#") and not re.fullmatch(r"#(N/A|[A-Z/0]+[!?]|##+)", first) or _is_rule(row)


def _is_rule(row: Row) -> bool:
    """Whether a row only draws a line, as under the header of a Markdown table."""
    return all(re.fullmatch(r"|:?[-=#]{3,}:?", cell) for cell in row.cells) and (
        len(row.filled) > 1 or len(row.cells) == 1
    )
