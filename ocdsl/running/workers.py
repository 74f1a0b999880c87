"""Solving in other processes. A task carries its model, and a worker compiles each model once."""

from __future__ import annotations

import math
import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import cloudpickle
import psutil

from ..backend import DEFAULT_FEASIBILITY_TOL, Candidate, Status
from ..compiler.problem import Array, Problem
from ..errors import UnsupportedError
from ..results.solution import Solution
from ..results.storage import from_bytes, to_bytes
from .solve import judge

if TYPE_CHECKING:
    from ..language.model import Model

GRACE_SECONDS = 60.0
"""How long past its time limit a worker may run, to start up and compile, before it is ended."""

_ONE_AT_A_TIME = threading.Lock()  # an executor's threads share the compiled model and its solvers


@dataclass(frozen=True)
class Task:
    """One solve, as bytes that any executor can send."""

    model: bytes
    backend: str
    options: bytes
    guess: bytes | None = None


def pack(value: Any) -> bytes:
    """Unlike plain pickle, this takes the lambdas of a guess, from a notebook too."""
    return cloudpickle.dumps(value)  # type: ignore[no-any-return]


@lru_cache(maxsize=4)
def _model(packed: bytes) -> Model:
    return cloudpickle.loads(packed)  # type: ignore[no-any-return]


def work(task: Task) -> bytes:
    """What runs in the worker. The referee runs there too, as part of saving."""
    from ..compiler import calling  # noqa: F401 - so that importing Numba counts against no backend

    with _ONE_AT_A_TIME:
        options = cloudpickle.loads(task.options) | {"progress": False}
        if task.guess is not None:
            options["guess"] = from_bytes(task.guess)
        return to_bytes(_model(task.model).solve(task.backend, **options))


def follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def local_pool(workers: int) -> Iterator[Executor]:
    """Processes that work when spawned from anywhere, and that end with the block."""
    from loky import ProcessPoolExecutor

    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    environment = {name: value for name, value in single.items() if workers > 1 and name not in os.environ}
    unfinished: set[Future[Any]] = set()

    class Pool(ProcessPoolExecutor):
        def submit(self, *arguments: Any) -> Future[Any]:
            unfinished.add(future := super().submit(*arguments))
            future.add_done_callback(unfinished.discard)
            return future  # type: ignore[no-any-return]

    pool = Pool(workers, initializer=follow_parent, initargs=(os.getpid(),), env=environment)
    try:
        yield pool
    finally:
        # Idle workers get to tidy up after themselves; busy ones are not waited for.
        pool.shutdown(kill_workers=not all(future.done() for future in list(unfinished)))


def received(data: bytes, problem: Problem) -> Solution:
    """A worker's solution, joined to this process's own copy of the problem."""
    solution = from_bytes(data)
    solution.problem = problem
    return solution


def failure(problem: Problem, backend: str, p: Array, error: BaseException) -> Solution:
    """A failed solution that tells of a crash."""
    if isinstance(error, TimeoutError):
        why = "It did not stop at its time limit, and was given up."
    elif type(error).__name__ in ("TerminatedWorkerError", "BrokenProcessPool", "KilledWorker"):
        why = "Its process died: it crashed, ran out of memory or was killed."
    else:
        why = f"It raised {type(error).__name__}: {error}"
    solution = judge(problem, Candidate(Status.failed, why), p, backend, DEFAULT_FEASIBILITY_TOL)
    solution.stats |= {"seconds": math.nan, "compile_seconds": math.nan, "crashed": True}
    return solution


def collect(
    future: Future[bytes], problem: Problem, backend: str, p: Array, seconds: float | None
) -> Solution:
    """The outcome of a task, whatever became of it. Only a refusal is raised."""
    try:
        return received(future.result(seconds), problem)
    except UnsupportedError:
        raise
    except Exception as error:
        future.cancel()
        return failure(problem, backend, p, error)


def patience(options: Mapping[str, Any]) -> float | None:
    limit = options.get("time_limit")
    return None if limit is None or math.isinf(limit) else 1.5 * limit + GRACE_SECONDS
