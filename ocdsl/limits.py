"""The sizes past which ocdsl refuses at once, so that a slip does not exhaust the machine."""

from __future__ import annotations

import contextlib
import sys
from functools import cache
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
    """The memory that this process may use: the least of the machine's, its container's and its `ulimit`."""
    import psutil

    allowed = [_machine_bytes()]
    if sys.platform != "win32":
        import resource

        for kind, counted in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                # Libraries and threads' stacks count against these limits, and can take a gigabyte.
                allowed.append(max(0, limit - getattr(psutil.Process().memory_info(), counted, 0)))
    return min(allowed)


@cache
def _machine_bytes(root: Path = Path("/")) -> int:
    """The physical memory, or the least limit of this process's control groups and those above them."""
    import psutil

    allowed, groups = [psutil.virtual_memory().total], ["0::/"]
    with contextlib.suppress(OSError):
        groups = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in groups):
        if not controllers or "memory" in controllers.split(","):  # version 2 names no controller
            mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
                with contextlib.suppress(OSError, ValueError):  # it may be missing, or say "max"
                    allowed.append(int((root / "sys/fs/cgroup" / mount / group / file).read_text()))
    return int(min(allowed))
