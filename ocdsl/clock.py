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
_kernel_seconds = [0.0]  # of all threads, since they wait for one compiler


@contextmanager
def compiling(kernel: bool = False) -> Iterator[None]:
    """Count a block as compile time: work that a second solve of the same problem does not repeat.

    Compiling a `kernel` happens once on a machine and cannot be interrupted, so no time limit counts it.
    """
    start, kernels = time.perf_counter(), _kernel_seconds[0]
    _clock.depth += 1
    try:
        yield
    finally:
        _clock.depth -= 1
        if kernel:
            _kernel_seconds[0] = kernels + time.perf_counter() - start
        if not _clock.depth:
            _clock.seconds += time.perf_counter() - start


def compile_seconds() -> float:
    return _clock.seconds


def kernel_seconds() -> float:
    return _kernel_seconds[0]
