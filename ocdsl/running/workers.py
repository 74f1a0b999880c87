"""Solving in other processes. A task carries its model, and a worker compiles each model once."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Collection, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    InvalidStateError,
    wait,
)
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import cloudpickle

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Status
from ocdsl.compiler.problem import Problem
from ocdsl.errors import ModelError, UnsupportedError
from ocdsl.results.solution import Solution
from ocdsl.results.storage import from_bytes, to_bytes

from .plans import solve
from .solve import judge

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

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
def _model(packed: bytes) -> DeclaredModel:
    return cloudpickle.loads(packed)  # type: ignore[no-any-return]


def work(task: Task) -> bytes:
    """What runs in the worker. The referee runs there too, as part of saving."""
    from ocdsl.numerics.native import jit  # noqa: F401 - so that importing Numba counts against no backend

    with _ONE_AT_A_TIME:
        options = cloudpickle.loads(task.options)
        if task.guess is not None:
            options["guess"] = from_bytes(task.guess)
        return to_bytes(
            solve(_model(task.model), task.backend, options.pop("time_limit", None), False, options)
        )


def as_executor(executor: Any) -> Executor:
    """An executor, from one or from a Dask client."""
    if not hasattr(executor, "submit"):
        raise ModelError(
            f"`executor` must be a concurrent.futures.Executor or a Dask client, not {executor!r}."
        )
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor  # type: ignore[no-any-return]


def submit(executor: Executor, task: Task) -> Future[bytes]:
    """Start a task. If the executor takes no more, the future says so, and earlier results are safe."""
    try:
        return executor.submit(work, task)
    except Exception as error:  # each kind of executor has its own, such as Dask's ClosedClientError
        lost: Future[bytes] = Future()
        lost.set_exception(error if isinstance(error, BrokenExecutor) else BrokenExecutor(error))
        return lost


def first_done(
    executor: Executor, futures: Collection[Future[bytes]], seconds: float | None = None
) -> Collection[Future[bytes]]:
    """Wait for some of the futures to end, and return those; none, if the seconds run out."""
    deadline = math.inf if seconds is None else time.monotonic() + seconds
    while not (done := wait(futures, 0.5, FIRST_COMPLETED).done) and time.monotonic() < deadline:
        # Dask never ends a future that it took while its scheduler was gone.
        if getattr(getattr(executor, "_client", None), "status", None) == "closed":
            for future in futures:
                with suppress(InvalidStateError):
                    future.set_exception(BrokenExecutor("the Dask client is closed"))
    return done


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
    elif isinstance(error, BrokenExecutor | CancelledError):
        why = "It was not solved: its executor was shut down, or lost its scheduler. Run it again."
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
