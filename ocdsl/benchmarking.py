"""Many models on several backends."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import Any

from .errors import ModelError
from .model import Model
from .model_files import open_model
from .results.reporting.benchmark import Benchmark
from .running.compare import Backends, Contest, Entry, entries_of, run_contests
from .running.resuming import result_folder

Source = Model | str | PathLike[str]


def benchmark(
    models: Iterable[Source] | Mapping[str, Source],
    backends: Backends = None,
    *,
    executor: Executor | None = None,
    out: str | PathLike[str] | None = None,
    time_limit: float | None = 60.0,
    progress: bool | None = None,
    show: bool = True,
    **options: Any,
) -> Benchmark:
    """Run `compare` on many models, and sum up how many each backend solved, and how fast.

    Parameters
    ----------
    models
        Models, names from the library, or model files; or a dict of them by label.
    backends, executor, time_limit, show
        As for `compare`.
    out
        A folder in which each result is saved as it arrives. A second run solves only what is missing.
    **options
        As for `Model.solve`. Models in discrete time ignore `steps` and `scheme`.

    Examples
    --------
    >>> import ocdsl as oc
    >>> result = oc.benchmark(["steering", "double_integrator"], ["casadi"], show=False)
    >>> [(score.backend, score.solved) for score in result.summary]
    [('casadi', 2)]
    """
    entries, labelled, folder = entries_of(backends), _labelled(models), result_folder(out)
    contests = []
    for label, model in labelled.items():
        own = {name: Entry(entry.backend, _for(model, entry.options)) for name, entry in entries.items()}
        contests.append(Contest(label, model, own, _for(model, options) | {"time_limit": time_limit}, folder))
    run_contests(contests, executor, progress)
    result = Benchmark({contest.title: contest.comparison() for contest in contests}, list(entries))
    if show:
        print(result)
    return result


def _for(model: Model, options: Mapping[str, Any]) -> dict[str, Any]:
    meshing = ("steps", "scheme") if model.compile().discrete else ()
    return {name: value for name, value in options.items() if name not in meshing}


def _labelled(models: Any) -> dict[str, Model]:
    if isinstance(models, Mapping):
        given = list(models.items())
    else:
        several = isinstance(models, Iterable) and not isinstance(models, str | Model)
        given = [(None, source) for source in (models if several else [models])]
    if not given:
        raise ModelError("`models` is empty. Give some, such as oc.models.names().")
    labelled: dict[str, Model] = {}
    for label, source in given:
        if not isinstance(source, Model | str | PathLike):
            raise ModelError(f"Give models, names from the library or model files, not {source!r}.")
        name = source.name if isinstance(source, Model) else os.fspath(source)
        first = unique = name if label is None else str(label)
        count = 1
        while unique in labelled:  # one `build` gives all of its models one name
            unique = f"{first} ({(count := count + 1)})"
        labelled[unique] = source if isinstance(source, Model) else open_model(name, {})[0]
    return labelled
