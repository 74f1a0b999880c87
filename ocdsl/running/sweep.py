"""One model over many parameter values, on local processes or on any executor."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocdsl.compiler.build import compiled
from ocdsl.errors import ModelError, UnsupportedError
from ocdsl.monitor import Monitor
from ocdsl.pool import local_pool
from ocdsl.results.solution import Solution
from ocdsl.results.storage import to_bytes

from .plans import validate
from .requests import parameter_values, whole
from .resuming import CaseFile, result_folder
from .workers import Task, as_executor, collect, failure, first_done, pack, submit, work

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

MOST_CASES = 1_000_000
RUN_LENGTH = 10
"""Neighbouring cases form runs, in which each starts from the one before. The runs do not depend on the
number of workers, so neither do the results."""


def sweep(
    model: DeclaredModel,
    parameters: Mapping[Any, Iterable[Any]] | Iterable[Mapping[Any, Any]],
    executor: Executor | None = None,
    *,
    backend: str = "auto",
    workers: int | None = None,
    out: str | PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Solution]:
    """Solve for many parameter values, and return one solution for each case, in order.

    Parameters
    ----------
    parameters
        ``{name: values}`` for every combination, the last name changing fastest; or a list of dicts, one
        for each case.
    executor
        Any `concurrent.futures.Executor`, or a Dask client. By default, `workers` local processes.
    out
        A folder in which each result is saved as it arrives. A second run solves only what is missing.
    **options
        As for `Model.solve`.

    Examples
    --------
    >>> import ocdsl as oc
    >>> m = oc.models.load("double_integrator")
    >>> [str(s.status) for s in oc.sweep(m, {"a": [2.3, 4.0]}, backend="casadi", steps=20, workers=1)]
    ['infeasible', 'optimal']
    """
    cases = cases_of(parameters)
    validate(compiled(model, cases[0]), backend, options | {"parameters": cases[0]})
    state = _Sweep(model, backend, cases, options, result_folder(out), Monitor(progress=progress))
    try:
        if executor is not None:
            for case in state.run(as_executor(executor), math.inf) + state.unsolved():
                state.results.setdefault(case, state.failure(case, state.crash))
        else:
            from loky import cpu_count

            count = cpu_count() if workers is None else whole("workers", workers, 1, 4096)
            while state.ready:
                with local_pool(min(count, len(state.ready))) as pool:
                    suspects = state.run(pool, 2 * count)
                for case in suspects:  # a worker died: alone, only the case at fault fails
                    with local_pool(1) as pool:
                        state.finish(case, pool.submit(work, state.task(case)))
    finally:
        state.monitor.close()
    return [state.results[case] for case in range(len(cases))]


def cases_of(parameters: Any) -> list[dict[Any, Any]]:
    if isinstance(parameters, Mapping):
        axes = []
        for name, values in parameters.items():
            if not isinstance(values, Iterable) or isinstance(values, str):
                values = [values]
            axes.append(list(itertools.islice(values, MOST_CASES + 1)))
            if not axes[-1]:
                raise ModelError(f"The sweep has no values for {name!r}. Give a list of them.")
        if math.prod(map(len, axes)) > MOST_CASES:
            raise ModelError(f"The sweep has more than {MOST_CASES:,} cases, the limit. Split it.")
        cases = [dict(zip(parameters, values, strict=True)) for values in itertools.product(*axes)]
    else:
        cases = list(parameters) if isinstance(parameters, Iterable) else []
    if not cases or not all(isinstance(case, Mapping) and case for case in cases):
        raise ModelError("Give the sweep's parameters as {name: values}, or as a list of {name: value}.")
    return [{getattr(name, "name", name): value for name, value in case.items()} for case in cases]


class _Sweep:
    def __init__(
        self,
        model: DeclaredModel,
        backend: str,
        cases: list[dict[Any, Any]],
        options: dict[str, Any],
        folder: Path | None,
        monitor: Monitor,
    ) -> None:
        self.model, self.packed, self.backend = model, pack(model), backend
        self.cases, self.options, self.folder, self.monitor = cases, options, folder, monitor
        self.problems = [compiled(model, case) for case in cases]  # all the same, unless long data vary
        self.p = list(map(parameter_values, self.problems, cases))
        self.length = min(RUN_LENGTH, math.ceil(len(cases) / 4))
        self.results: dict[int, Solution] = {}
        self.crash: BaseException = BrokenExecutor("the executor broke")
        monitor.label = "sweep"
        if folder is not None:
            saved = {case: self._file(case).load() for case in range(len(cases))}
            self.results = {case: solution for case, solution in saved.items() if solution is not None}
        first = (case for case in self.unsolved() if case % self.length == 0 or case - 1 in self.results)
        self.ready = deque(first)

    def unsolved(self) -> list[int]:
        return [case for case in range(len(self.cases)) if case not in self.results]

    def _file(self, case: int) -> CaseFile:
        assert self.folder is not None
        options = {name: value for name, value in self.options.items() if name != "time_limit"}
        options["parameters"] = self.cases[case]
        return CaseFile(self.folder / f"case-{case:06d}.ocdsl", self.model, self.backend, options)

    def failure(self, case: int, error: BaseException) -> Solution:
        return failure(self.problems[case], self.backend, self.p[case], error)

    def task(self, case: int) -> Task:
        before = self.results.get(case - 1) if case % self.length else None
        guess = (
            to_bytes(before)
            if before is not None and before.success and not before.candidate.feedback
            else None
        )
        return Task(self.packed, self.backend, pack(self.options | {"parameters": self.cases[case]}), guess)

    def finish(self, case: int, future: Future[bytes]) -> None:
        try:
            solution = collect(future, self.problems[case], self.backend, self.p[case], None)
        except UnsupportedError as refusal:  # of these values alone, so the other cases go on
            solution = self.failure(case, refusal)
        self.results[case] = solution
        if self.folder is not None:
            self._file(case).save(solution)
        if (case + 1) % self.length and case + 1 < len(self.cases) and case + 1 not in self.results:
            self.ready.appendleft(case + 1)
        self.monitor.update(len(self.results), len(self.cases))

    def run(self, executor: Executor, width: float) -> list[int]:
        """Solve until all is done or the executor breaks. Returns the cases that were under way then."""
        flying: dict[Future[bytes], int] = {}
        lost: list[int] = []
        try:
            while flying or (self.ready and not lost):
                while self.ready and len(flying) < width and not lost:
                    case = self.ready.popleft()
                    flying[submit(executor, self.task(case))] = case
                for future in first_done(executor, flying):
                    case = flying.pop(future)
                    crash = BrokenExecutor("it was cancelled") if future.cancelled() else future.exception()
                    if isinstance(crash, BrokenExecutor):
                        self.crash, lost = crash, [*lost, case]
                    else:
                        self.finish(case, future)
        finally:
            for future in flying:
                future.cancel()
        return lost
