"""One model on several backends."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from ocdsl import registry
from ocdsl.compiler.build import compiled
from ocdsl.errors import ModelError, UnsupportedError
from ocdsl.monitor import Monitor
from ocdsl.pool import local_pool
from ocdsl.results.reporting.comparison import Comparison

from .requests import check_known, parameter_values, positive, rejected_values, share
from .solve import make_job, named
from .workers import Task, collect, pack, patience, work

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel


def compare(
    model: DeclaredModel,
    backends: Iterable[str] | None = None,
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
        Names, as for `Model.solve`; by default all that are installed.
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
    problem, monitor = compiled(model), Monitor(progress=progress)
    specs = (
        registry.names() if backends is None else [backends] if isinstance(backends, str) else list(backends)
    )
    if not specs:
        raise ModelError("`backends` is empty. Name some, or leave it out to run them all.")
    limit = {"time_limit": positive("time_limit", time_limit)}
    p = parameter_values(problem, options.get("parameters"))
    refusals, chosen, taking = {}, {}, []
    rejected = rejected_values(options, registry.loadable()) if backends is None else {}
    for spec in dict.fromkeys(specs):
        try:
            if spec in rejected:
                raise UnsupportedError(spec, [rejected[spec]])
            if spec in registry.PLANS:
                taking += registry.loadable()
                chosen[spec] = options
                continue
            links = [named(link) for link in (spec.split("+") if isinstance(spec, str) else [spec])]
            taking += [backend for backend, _ in links]
            mine: dict[str, Any] = {}
            for backend, method in links:
                make_job(problem, backend, share(options, backend) | method, monitor, suggest=False)
                mine |= {name: value for name, value in share(options, backend).items() if value is not None}
            chosen[spec] = mine
        except UnsupportedError as refusal:
            refusals[spec] = refusal.reasons
    check_known(options, taking)

    packed = pack(model)
    tasks = {spec: Task(packed, spec, pack(mine | limit)) for spec, mine in chosen.items()}
    futures = {spec: executor.submit(work, task) for spec, task in tasks.items()} if executor else {}
    solutions = {}
    try:
        for done, (spec, task) in enumerate(tasks.items()):
            monitor.label = spec
            monitor.update(done, len(tasks))
            with nullcontext(executor) if executor else local_pool(1) as pool:
                future = futures.get(spec) or pool.submit(work, task)
                try:
                    solutions[spec] = collect(future, problem, spec, p, patience(limit))
                except UnsupportedError as refusal:
                    refusals[spec] = refusal.reasons
    finally:
        monitor.close()
        for future in futures.values():
            future.cancel()
    comparison = Comparison(model.name, solutions, refusals, problem.model, options.get("feasibility_tol"))
    if show:
        print(comparison)
    return comparison
