"""One model on several backends."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocdsl import registry
from ocdsl.compiler.build import compiled
from ocdsl.errors import ModelError, UnsupportedError
from ocdsl.monitor import Monitor
from ocdsl.pool import local_pool
from ocdsl.results.reporting.comparison import Comparison
from ocdsl.results.solution import Solution

from .requests import check_known, parameter_values, positive, rejected_values, share
from .resuming import CaseFile, safe_name
from .solve import make_job, named
from .workers import Task, as_executor, collect, first_done, pack, patience, submit, work

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

Backends = Iterable[str] | Mapping[str, str | Mapping[str, Any]] | None


def compare(
    model: DeclaredModel,
    backends: Backends = None,
    *,
    executor: Executor | None = None,
    time_limit: float | None = 60.0,
    progress: bool | None = None,
    show: bool = True,
    **options: Any,
) -> Comparison:
    """Run every backend that accepts the model, and print a table ranked by the referee's cost.

    Parameters
    ----------
    backends
        Names, as for `Model.solve`; by default all that are installed. Or entries with options of their
        own: ``{"label": {"backend": name, **options}}``.
    executor
        Where to run them, all at once. By default each gets a process of its own, one after another, so
        that their times are fair.
    time_limit
        Seconds for each backend.
    show
        Whether to print the table.
    **options
        As for `Model.solve`. Each backend gets the common ones and its own.

    Examples
    --------
    >>> import ocdsl as oc
    >>> m = oc.models.load("double_integrator")
    >>> result = oc.compare(m, ["casadi"], steps=100, scheme="euler", show=False)
    >>> round(result.solutions["casadi"].cost, 5)
    2.47984
    """
    contest = Contest(model.name, model, entries_of(backends), options | {"time_limit": time_limit})
    run_contests([contest], executor, progress)
    comparison = contest.comparison()
    if show:
        print(comparison)
    return comparison


@dataclass(frozen=True)
class Entry:
    """One row of a comparison to be: a backend, and the options that it alone gets."""

    backend: str
    options: Mapping[str, Any]


def entries_of(backends: Backends) -> dict[str, Entry]:
    """The entries by label, from any form of `compare`'s argument."""
    if backends is None or isinstance(backends, str):
        backends = registry.names() if backends is None else [backends]
    given = list(backends.items()) if isinstance(backends, Mapping) else [(name, {}) for name in backends]
    if not given:
        raise ModelError("`backends` is empty. Name some, or leave it out to run them all.")
    entries = {}
    for label, entry in given:
        if not (isinstance(label, str) and isinstance(entry, str | Mapping)):
            raise ModelError(
                f"Cannot read the entry {label!r} of `backends`. Give names such as ['casadi', 'hjb'], or "
                "labelled entries such as {'coarse': {'backend': 'casadi', 'steps': 20}}."
            )
        own = {"backend": entry} if isinstance(entry, str) else dict(entry)
        if "parameters" in own:
            raise ModelError(
                f"The entry {label!r} sets `parameters`, so its cost could not be ranked against the others. "
                "Give them to all entries at once, or use `sweep`."
            )
        entries[label] = Entry(own.pop("backend", label), own)
    return entries


class Contest:
    """The solves of one comparison, checked before any of them runs, and their results so far."""

    def __init__(
        self,
        title: str,
        model: DeclaredModel,
        entries: Mapping[str, Entry],
        options: Mapping[str, Any],
        folder: Path | None = None,
    ) -> None:
        self.title, self.problem, self.labels = (
            title,
            compiled(model, options.get("parameters")),
            list(entries),
        )
        self.options = {name: value for name, value in options.items() if name != "time_limit"}
        self.p = parameter_values(self.problem, options.get("parameters"))
        self.tasks: dict[str, Task] = {}
        self.patience: dict[str, float | None] = {}
        self.files: dict[str, CaseFile] = {}
        self.solutions: dict[str, Solution] = {}
        self.refusals: dict[str, Sequence[str]] = {}
        packed = pack(model)
        for label, mine in self._accepted(entries, options.get("time_limit")).items():
            backend = entries[label].backend
            if folder is not None:
                path = folder / f"{safe_name(title)}.{safe_name(label)}.ocdsl"
                self.files[label] = CaseFile(path, model, backend, mine)
                if (saved := self.files[label].load()) is not None:
                    self.solutions[label] = saved
                    continue
            self.tasks[label], self.patience[label] = Task(packed, backend, pack(mine)), patience(mine)

    def _accepted(self, entries: Mapping[str, Entry], time_limit: Any) -> dict[str, dict[str, Any]]:
        """All options of each entry that takes the model. The others go to `refusals`."""
        accepted, taking = {}, []
        everyone = [entry.backend for entry in entries.values()] == registry.names()
        rejected = rejected_values(self.options, registry.loadable()) if everyone else {}
        for label, entry in entries.items():
            own, spec = dict(entry.options), entry.backend
            mine: dict[str, Any] = {"time_limit": positive("time_limit", own.pop("time_limit", time_limit))}
            try:
                if label in rejected:
                    raise UnsupportedError(spec, [rejected[label]])
                if spec in registry.PLANS:
                    taking += registry.loadable()
                    check_known(own, registry.loadable(), *["starts"] * (spec == "global"))
                    accepted[label] = mine | self.options | own
                    continue
                links = [named(link) for link in (spec.split("+") if isinstance(spec, str) else [spec])]
                taking += [backend for backend, _ in links]
                check_known(own, [backend for backend, _ in links])
                for backend, method in links:
                    shared = share(self.options | own, backend)
                    make_job(self.problem, backend, shared | method, Monitor(), suggest=False)
                    mine |= {name: value for name, value in shared.items() if value is not None}
                accepted[label] = mine
            except UnsupportedError as refusal:
                self.refusals[label] = refusal.reasons
        check_known(self.options, taking)
        return accepted

    def finish(self, label: str, future: Future[bytes], seconds: float | None) -> None:
        try:
            solution = collect(future, self.problem, self.tasks[label].backend, self.p, seconds)
        except UnsupportedError as refusal:
            self.refusals[label] = refusal.reasons
        else:
            self.solutions[label] = solution
            if label in self.files:
                self.files[label].save(solution)

    def comparison(self) -> Comparison:
        solutions = {label: self.solutions[label] for label in self.labels if label in self.solutions}
        tolerance = self.options.get("feasibility_tol")
        return Comparison(self.title, solutions, self.refusals, self.problem.model, tolerance)


def run_contests(contests: Sequence[Contest], executor: Executor | None, progress: bool | None) -> None:
    """Run what is missing, and keep each result as it arrives."""
    cells = [(contest, label) for contest in contests for label in contest.tasks]
    monitor = Monitor(progress=progress)
    monitor.label = "comparing"
    try:
        if executor is None:
            _in_turn(cells, monitor)
        else:
            _at_once(cells, as_executor(executor), monitor)
    finally:
        monitor.close()


def _in_turn(cells: Sequence[tuple[Contest, str]], monitor: Monitor) -> None:
    for done, (contest, label) in enumerate(cells):
        monitor.label = f"{contest.title}: {label}"
        monitor.update(done, len(cells))
        with local_pool(1) as pool:
            contest.finish(label, pool.submit(work, contest.tasks[label]), contest.patience[label])


def _at_once(cells: Sequence[tuple[Contest, str]], executor: Executor, monitor: Monitor) -> None:
    flying = {submit(executor, contest.tasks[label]): (contest, label) for contest, label in cells}
    limits = [contest.patience[label] for contest, label in cells]
    longest = None if None in limits else max(filter(None, limits), default=None)
    try:
        while flying:
            monitor.update(len(cells) - len(flying), len(cells))
            # Time in the queue counts against no task: the oldest is given up only when nothing moves.
            for future in first_done(executor, flying, longest) or [next(iter(flying))]:
                contest, label = flying.pop(future)
                contest.finish(label, future, 0)
    finally:
        for future in flying:
            future.cancel()
