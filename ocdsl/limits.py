"""The sizes past which ocdsl refuses at once, so that a slip does not exhaust the machine."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

MAX_STEPS = 10_000_000
MAX_STATES = 100_000
MAX_EXPRESSION_DEPTH = 1_000_000
MAX_FILE_BYTES = 4 * 2**30
"""What the arrays of a saved solution may unpack to."""
MAX_TABLE_BYTES = 64 * 2**20
MAX_TABLE_VALUES = 100_000
MAX_TRAJECTORY_ENTRIES = 400_000_000
"""Steps times the number of states and controls."""


def memory_bytes() -> int:
    """The memory that this process may use: the machine's, or its container's if that is less."""
    total = 8 * 2**30  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total
