"""Mesh adaptive direct search with the progressive barrier, by NOMAD 4.

NOMAD runs in a process of its own, and the blackbox in ours. In the user's process it would take over
Ctrl-C, print, swallow the blackbox's exceptions, share one random state and one cache among threads, and
abort on input that it dislikes. It also reports an unreliable best point, so callers keep their own.
"""

from __future__ import annotations

import contextlib
import json
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import Error

BLOCK = 4
"""Points that are evaluated together. It is fixed so that the result does not depend on the workers."""
_HUGE = 1e15  # stands for NaN and infinity; NOMAD gives up if its first point has no value
_SEEDS = 65_521  # NOMAD reaches a seed by drawing that many numbers
_FULL_POLL_LIMIT = 50  # above this many variables, NOMAD takes seconds to make 2n orthogonal directions


@dataclass(frozen=True, eq=False)
class Region:
    """Where to search. Bounds may be infinite or equal; `frame` is the first step in each variable."""

    lower: Array
    upper: Array
    frame: Array
    outer: tuple[Array, Array] | None = None
    """Wider bounds for MADS, if the others only say where to scatter its starts."""


def minimise(
    blackbox: Callable[[Array], Iterable[tuple[float, float]]],
    start: Array,
    region: Region,
    *,
    precision: float,
    seed: int,
    stop: Callable[[], bool],
) -> bool:
    """Run MADS until its frame has shrunk by the factor `precision` (True), or `stop` says so (False).

    The blackbox maps rows of points to pairs of objective and violation. The violation is zero at a
    feasible point, and NOMAD's infeasibility is its square. It may return fewer pairs once `stop` is true.
    """
    if region.outer is not None:
        region = Region(*region.outer, region.frame)
    start = np.clip(np.nan_to_num(start, posinf=0.0, neginf=0.0), region.lower, region.upper)
    frame = np.minimum(region.frame, region.upper - region.lower)
    moving = frame > 1e-12 * np.abs(start)
    if not moving.any():
        list(blackbox(start[None]))
        return True
    # NOMAD sees the start at the origin and a first frame of one, whatever the user's units.
    lower, upper = ((side - start)[moving] / frame[moving] for side in (region.lower, region.upper))
    settings = {
        "path": [str(entry) for entry in sys.path],
        "start": [0.0] * len(lower),
        "parameters": _parameters(lower, upper, precision, seed),
    }
    with _server() as server:
        server.send(settings)
        while isinstance(message := server.receive(stop), list):
            points = np.tile(start, (len(message), 1))
            points[:, moving] += np.array(message) * frame[moving]
            outputs = np.array(list(blackbox(np.clip(points, region.lower, region.upper))), dtype=float)
            if stop():
                return False
            outputs[~np.isfinite(outputs).all(axis=1)] = _HUGE
            server.send(np.clip(outputs, -_HUGE, _HUGE).tolist())
    return message is not None


def scatter(region: Region, count: int, random: np.random.Generator) -> Array:
    """A Latin hypercube in a finite region: each variable takes one value from each of `count` strips."""
    strips = np.array([random.permutation(count) for _ in region.lower]).T
    return region.lower + (strips + random.random(strips.shape)) / count * (region.upper - region.lower)


def _parameters(lower: Array, upper: Array, precision: float, seed: int) -> list[str]:
    def bounds(side: Array) -> str:
        return " ".join(repr(value) if abs(value) < _HUGE else "-" for value in side.tolist())

    few = len(lower) <= _FULL_POLL_LIMIT
    return [
        f"DIMENSION {len(lower)}",
        f"LOWER_BOUND ( {bounds(lower)} )",
        f"UPPER_BOUND ( {bounds(upper)} )",
        "BB_OUTPUT_TYPE OBJ PB",
        f"BB_MAX_BLOCK_SIZE {BLOCK}",
        "INITIAL_FRAME_SIZE * 1",
        f"MIN_FRAME_SIZE * {precision!r}",
        f"DIRECTION_TYPE {'ORTHO 2N' if few else 'DOUBLE'}",
        # Quadratic models fit plateaus badly, and take longer than an evaluation does.
        "QUAD_MODEL_SEARCH no",
        "EVAL_QUEUE_SORT DIR_LAST_SUCCESS",
        "NM_SEARCH no",
        "CACHE_SIZE_MAX 20000",
        "DISPLAY_DEGREE 0",
        f"SEED {seed % _SEEDS}",
    ]


class _Server:
    """The parent's end of `server.py`. Threads read it, because Windows cannot wait on a pipe."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process: Any = process
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._complaints: deque[str] = deque(maxlen=5)
        self.readers = [
            threading.Thread(target=self._read, daemon=True),
            threading.Thread(target=self._complaints.extend, args=(process.stderr,), daemon=True),
        ]
        for reader in self.readers:
            reader.start()

    def _read(self) -> None:
        for line in self._process.stdout:
            self._lines.put(line)
        self._lines.put("")

    def send(self, message: object) -> None:
        with contextlib.suppress(OSError):  # `receive` reports a process that has died
            self._process.stdin.write(json.dumps(message) + "\n")
            self._process.stdin.flush()

    def receive(self, stop: Callable[[], bool]) -> Any:
        """The next message, or None once `stop` is true."""
        while not stop():
            try:
                line = self._lines.get(timeout=0.05)
            except queue.Empty:
                continue
            if line.endswith("\n"):
                return json.loads(line)
            self.readers[1].join(1)
            said = " ".join("".join(self._complaints).split()) or "It gave no reason."
            raise Error(f"NOMAD (the package PyNomadBBO) ended with code {self._process.wait()}. {said}")
        return None


@contextlib.contextmanager
def _server() -> Iterator[_Server]:
    pipe = subprocess.PIPE
    process = subprocess.Popen(
        [sys.executable, "-I", str(Path(__file__).with_name("server.py"))],
        stdin=pipe,
        stdout=pipe,
        stderr=pipe,
        text=True,
        errors="replace",
        # Apart from the terminal, so that Ctrl-C reaches the parent alone.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
    server = _Server(process)
    try:
        yield server
    finally:
        process.kill()
        for reader in server.readers:
            reader.join(1)
        with contextlib.suppress(OSError), process:  # closes the pipes, and waits
            pass
