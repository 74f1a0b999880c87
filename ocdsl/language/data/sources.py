"""The text of a file of data: decoded, or written out from a sheet of a workbook."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import os
import zipfile
from collections.abc import Iterator
from typing import Any

from ocdsl import limits
from ocdsl.errors import ModelError, unknown

_MARKS = {  # UTF-32 comes first, because its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "latin-1")
_MARKUP = 8  # a workbook's XML is about this many times as long as the same cells in a CSV file


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"Give the path of a file, not a {type(path).__name__}.")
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
    return data


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def decodings(data: bytes, encoding: str | None) -> Iterator[str]:
    """The texts that the bytes may stand for.

    Digits are the same in every code page, so a wrong one can only fail to match a heading.
    """
    if data.startswith(b"\x1f\x8b"):
        raise ModelError("It is an archive, not text. Unpack it first.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if marked is None and 0 in data[:200].rstrip(b"\0"):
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


def sheet_text(data: bytes, sheet: str | int | None) -> str:
    """One sheet as tab-separated text, with its rows and columns in their places."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
            if unpacked > _MARKUP * limits.MAX_TABLE_BYTES:
                raise ModelError("It unpacks to more than the limit for a table. Keep only what is needed.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        rows = book.get_sheet_by_name(_sheet_name(book, sheet)).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ModelError(
            f"It is damaged, has a password, or is not a workbook ({error}). Save the sheet as CSV."
        ) from None
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(map(_written, row) for row in rows)
    return text.getvalue()


def _sheet_name(book: Any, sheet: str | int | None) -> str:
    names: list[str] = book.sheet_names
    if sheet is None:
        filled = [name for name in names if len(names) == 1 or book.get_sheet_by_name(name).height]
        if len(filled) > 1:
            raise ModelError(f"It has the sheets {', '.join(map(repr, filled))}. Choose one with sheet=.")
        sheet = filled[0] if filled else 0
    if type(sheet) is int and 0 <= sheet < len(names):
        return names[sheet]
    for name in names:
        if isinstance(sheet, str) and name.strip().casefold() == sheet.strip().casefold():
            return name
    raise unknown("sheet", sheet, names)


def _written(value: object) -> str:
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        # With all its digits, a number cannot pass for one with grouped thousands, as 1.234 could.
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.16e}"
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
