"""Writing files whole or not at all."""

from __future__ import annotations

import csv
import io
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO, Any

from ocdsl.errors import Error


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[IO[bytes]]:
    """A stream that becomes `path` only if the block ends well. An older file survives any failure."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        if target.exists() and not target.is_file() and not target.is_dir():  # a pipe or a device
            with open(target, "wb") as stream:
                yield stream
            return
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise Error(
            f"Cannot write {path}: {error.strerror}. Choose a file in a folder that you can write to."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def write_text(path: str | PathLike[str] | None, text: str) -> str:
    """Return the text, and write it too if there is a path."""
    if path is not None:
        with replacing(path) as stream:
            stream.write(text.encode())
    return text


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        risky = isinstance(value, str) and (value.lstrip()[:1] in set("=+-@") or value[:1] in set("\t\r"))
        return f"'{value}" if risky else value

    buffer = io.StringIO()
    csv.writer(buffer).writerows([cell(value) for value in row] for row in rows)
    return buffer.getvalue()


def write_csv(path: str | PathLike[str], labels: Sequence[str], numbers: Any) -> None:
    header = csv_text([labels])
    with replacing(path) as stream:
        # Spreadsheets need the byte order mark to read Greek letters; programs prefer none.
        stream.write(header.encode("ascii" if header.isascii() else "utf-8-sig"))
        for start in range(0, len(numbers), 10_000):
            rows = numbers[start : start + 10_000].tolist()
            stream.write("".join(",".join(map(repr, row)) + "\r\n" for row in rows).encode())
