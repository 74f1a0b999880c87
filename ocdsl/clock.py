"""The time that this thread has spent compiling, which `compare` shows apart from solving."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Clock(threading.local):
    seconds = 0.0
    depth = 0


_clock = _Clock()


@contextmanager
def compiling() -> Iterator[None]:
    """Count a block as compile time: work that a second solve of the same problem does not repeat."""
    start = time.perf_counter()
    _clock.depth += 1
    try:
        yield
    finally:
        _clock.depth -= 1
        if not _clock.depth:
            _clock.seconds += time.perf_counter() - start


def compile_seconds() -> float:
    return _clock.seconds
