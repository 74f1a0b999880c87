"""What the nomad benchmarks share: the paper's four problems, and a clock that other programs cannot slow."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any
from unittest import mock

import psutil


@dataclass(frozen=True)
class Case:
    name: str
    steps: int
    best_known: float
    next_plateau: float
    """No path outside the best plateau costs less."""

    @property
    def mesh(self) -> dict[str, Any]:
        return {"steps": self.steps, "scheme": "rk4", "quadrature": "left"}

    @property
    def target(self) -> float:
        return self.best_known + 5e-3


CASES = (
    Case("oscillator", 600, -99.51410, -90.25),
    Case("harbour", 400, 2.98997, 3.0),
    Case("two_targets", 400, 0.116087, 1.0),
    Case("lotka_volterra", 600, 0.017821, 1.0),
)


class _ProcessorClock:
    """The processor time of this process and of its children, among which is NOMAD."""

    def __init__(self) -> None:
        self._process, self._children, self._next_look = psutil.Process(), 0.0, 0.0

    def __call__(self) -> float:
        if time.perf_counter() > self._next_look:  # listing the children takes a millisecond or more
            with contextlib.suppress(psutil.Error):
                living = sum(sum(child.cpu_times()[:2]) for child in self._process.children())
                self._children = max(self._children, living + sum(self._process.cpu_times()[2:4]))
            self._next_look = time.perf_counter() + 0.3
        return time.process_time() + self._children


@contextlib.contextmanager
def processor_time() -> Iterator[None]:
    """Make time limits and histories count processor time."""
    with mock.patch("ocdsl.monitor.time", SimpleNamespace(perf_counter=_ProcessorClock())):
        yield
