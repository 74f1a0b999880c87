"""A running solve's link to the user: the time limit, Ctrl-C and the progress bar."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from .clock import compile_seconds, kernel_seconds
from .trace import Part

if TYPE_CHECKING:
    import signal
else:  # the same functions; `signal` tries each handler as an enum, which takes a tenth of a small solve
    import _signal as signal

_BAR_DELAY = 0.7  # seconds; a quick solve shows no bar


class Monitor:
    """A backend polls `stop` a few times a second, and reports with `update`."""

    def __init__(self, time_limit: float | None = None, progress: bool | None = False) -> None:
        self.start = time.perf_counter()
        self.deadline = math.inf if time_limit is None else self.start + time_limit
        self.label = "solving"
        self._compiled = compile_seconds()
        self.history: list[tuple[float, float]] = []
        """(solving seconds, objective) each time that the best feasible objective fell."""
        self.trace: list[Part] = []
        """The parts that have run, with costs of the minimised objective."""
        self._interrupt = [False]  # one flag for a monitor and all its shares
        self._shown = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
        self._parent: Monitor | None = None
        self._bar: Any = None

    @property
    def deadline(self) -> float:
        """When the time limit ends, on `time.perf_counter`. It moves on while kernels are compiled."""
        return self._deadline + kernel_seconds()

    @deadline.setter
    def deadline(self, when: float) -> None:
        self._deadline = when - kernel_seconds()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.start

    @property
    def solving_seconds(self) -> float:
        """The seconds so far, without those spent compiling."""
        return max(1e-6, time.perf_counter() - self.start - max(0.0, compile_seconds() - self._compiled))

    @property
    def remaining(self) -> float:
        """Seconds until the time limit; infinite if there is none."""
        return max(0.0, self.deadline - time.perf_counter())

    @property
    def interrupted(self) -> bool:
        return self._interrupt[0]

    @property
    def stop(self) -> bool:
        """Whether to return the best so far."""
        return self._interrupt[0] or time.perf_counter() >= self.deadline

    @property
    def why(self) -> str:
        """What set `stop`, for a message."""
        return "Ctrl-C" if self.interrupted else "the time limit"

    def share(self, fraction: float = 1.0, most: float = math.inf) -> Monitor:
        """A monitor for one part of the work, with its own history and this part of the time that is left."""
        part = Monitor(min(most, fraction * self.remaining))
        part._interrupt, part._parent, part.label = self._interrupt, self, self.label
        part.trace = self.trace
        return part

    @contextmanager
    def tracing(self, algorithm: str, note: str = "") -> Iterator[Part]:
        """Time a block as one part of the trace. The block fills in the iterations and the cost.

        It stands for all that runs within it, so a solver that it calls adds no part of its own.
        """
        part, place, start = Part(algorithm, note=note), len(self.trace), self.solving_seconds
        try:
            yield part
        finally:
            part.seconds = max(0.0, self.solving_seconds - start)
            self.trace[place:] = [part]

    def update(
        self, done: float | None = None, total: float | None = None, cost: float | None = None
    ) -> None:
        """Report the work done out of a total, if they are known, and the best feasible objective."""
        if cost is not None and cost < (self.history[-1][1] if self.history else math.inf):
            self.history.append((self.solving_seconds, float(cost)))
        root = self
        while root._parent is not None:
            root = root._parent
        if root._shown and root.seconds > _BAR_DELAY:
            root._draw(self.label, done, total)

    def _draw(self, label: str, done: float | None, total: float | None) -> None:
        if self._bar is None:
            from rich import progress
            from rich.console import Console

            columns = progress.Progress.get_default_columns()[:3]
            console = Console(stderr=True)
            self._bar = progress.Progress(
                *columns, progress.TimeElapsedColumn(), console=console, transient=True
            )
            self._bar.add_task(label, total=None)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], description=label, completed=done or 0, total=total)

    @contextmanager
    def watching(self) -> Iterator[Monitor]:
        """Turn the first Ctrl-C into `stop`; a second one raises as usual."""

        def interrupt(number: int, frame: object) -> None:
            if self._interrupt[0]:
                raise KeyboardInterrupt
            self._interrupt[0] = True

        ours = threading.current_thread() is threading.main_thread()
        ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, interrupt)
        try:
            yield self
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            self.close()

    def close(self) -> None:
        """Take the progress bar off the terminal."""
        if self._bar is not None:
            self._bar.stop()
