"""Solving a poll's segments side by side. IPOPT's linear solver takes a lock, so this needs processes."""

import copy
import multiprocessing
import pickle
from concurrent.futures import BrokenExecutor, wait
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca

from ocdsl.monitor import Monitor
from ocdsl.pool import local_pool

from .client import BLOCK
from .segment import Leg, Proposal, Segment

_WORTH_STARTING = 8.0  # seconds of work ahead; a worker takes about one to start
_segments: list[Segment] = []  # in a worker


class Workers:
    """Runs tasks here, or in `count` processes. With None, it starts them once the work ahead would pay."""

    def __init__(self, segments: list[Segment], count: int | None) -> None:
        self.segments, self._count = segments, count
        self._pool: Any = None
        self._open, self.used = ExitStack(), 1
        if count is not None:
            self._start(count)

    def expect(self, seconds: float) -> None:
        """Say how much work is left. A process that is itself a worker starts none unasked."""
        if self._count is None and seconds > _WORTH_STARTING and multiprocessing.parent_process() is None:
            import loky

            self._start(loky.cpu_count())

    def _start(self, count: int) -> None:
        self._count = count = min(count, BLOCK)
        if count > 1 and not multiprocessing.current_process().daemon:
            self._pool = self._open.enter_context(local_pool(count, partial(_set_up, _pack(self.segments))))
            self.used = count

    def join(self, index: int, tasks: list[Proposal], monitor: Monitor) -> list[Leg]:
        """One segment's answers, in order. Once the monitor says stop, the last ones may be missing."""
        if self._pool is not None and len(tasks) > 1:
            try:
                futures = [self._pool.submit(_join, index, task) for task in tasks]
                while wait(futures, timeout=0.05).not_done:
                    if monitor.stop:
                        return []
                return [future.result() for future in futures]
            except BrokenExecutor:  # a worker was killed; the search goes on here
                self.close()
        return [self.segments[index].join(task, monitor) for task in tasks if not monitor.stop]

    def close(self) -> None:
        self._open.close()
        self._pool = None


def _pack(segments: list[Segment]) -> bytes:
    """The segments without compiled code or the user's objects. The context keeps symbols shared."""
    bare = [copy.copy(segment) for segment in segments]
    for segment in bare:
        segment.problem = replace(segment.problem, model=None, guesses={}, _cache={})  # type: ignore[arg-type]
    with ca.global_pickle_context():
        return pickle.dumps(bare)


def _set_up(packed: bytes) -> None:
    with ca.global_unpickle_context():
        _segments[:] = pickle.loads(packed)


def _join(index: int, task: Proposal) -> Leg:
    return _segments[index].join(task, Monitor())
