"""Solving a poll's segments side by side. IPOPT's linear solver takes a lock, so this needs processes."""

from __future__ import annotations

import copy
import multiprocessing
import os
import pickle
from concurrent.futures import BrokenExecutor, wait
from dataclasses import replace
from typing import Any

import casadi as ca

from ocdsl.running.monitor import Monitor
from ocdsl.running.workers import follow_parent

from .mads import BLOCK
from .segment import Leg, Segment, Task

_WORTH_STARTING = 8.0  # seconds of work ahead; a worker takes about one to start
_segments: list[Segment] = []  # in a worker


class Workers:
    """Runs tasks here, or in `count` processes. With None, it starts them once the work ahead would pay."""

    def __init__(self, segments: list[Segment], count: int | None) -> None:
        self.segments, self._count = segments, count
        self._pool: Any = None
        self.used = 1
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
            import loky

            threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
            setup = (os.getpid(), _pack(self.segments))
            self._pool = loky.ProcessPoolExecutor(count, initializer=_set_up, initargs=setup, env=threads)
            self.used = count

    def join(self, index: int, tasks: list[Task], monitor: Monitor) -> list[Leg]:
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
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


def _pack(segments: list[Segment]) -> bytes:
    """The segments without compiled code or the user's objects. The context keeps symbols shared."""
    bare = [copy.copy(segment) for segment in segments]
    for segment in bare:
        segment.problem = replace(segment.problem, model=None, guesses={}, _cache={})  # type: ignore[arg-type]
    with ca.global_pickle_context():
        return pickle.dumps(bare)


def _set_up(parent: int, packed: bytes) -> None:
    follow_parent(parent)
    with ca.global_unpickle_context():
        _segments[:] = pickle.loads(packed)


def _join(index: int, task: Task) -> Leg:
    return _segments[index].join(task, Monitor())
