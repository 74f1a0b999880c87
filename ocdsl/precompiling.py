"""Filling the kernel cache ahead of time, by small solves that between them call every kernel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from contextlib import suppress
from typing import Any

from . import registry
from .clock import compile_seconds
from .errors import UnsupportedError
from .model_files import open_model
from .pool import local_pool

Solves = Sequence[tuple[str, dict[str, Any]]]
_COARSE = {"steps": 10, "scheme": "rk4"}
WARM_UPS: Sequence[tuple[str, Solves]] = (
    ("splitting", [("bryson_denham", _COARSE), ("jacobson_lele", _COARSE)]),
    ("hjb", [("steering", _COARSE), ("minimum_time", {}), ("eikonal", {})]),
    ("wasp", [("allocation", {"method": "dp"}), ("cruise", {"method": "dp"})]),
    ("planning", [("steering", _COARSE), ("zermelo", _COARSE)]),
    ("wasp", [("double_integrator", _COARSE | {"method": "trajectory"})]),
    (
        "splitting",
        [
            ("steering", _COARSE),
            ("double_integrator", _COARSE),
            ("double_integrator", _COARSE | {"method": "dr", "pure": True}),
        ],
    ),
    ("nomad", [("steering", _COARSE)]),
    ("casadi", [("steering", _COARSE)]),
)
"""Groups of library models and options. Groups share few kernels, so they run side by side, longest first."""


def precompile(backends: Sequence[str] | None = None) -> Iterator[tuple[str, float]]:
    """Compile on all cores. Yields each backend when it is ready, with its seconds of compiling."""
    from loky import cpu_count

    chosen = registry.names() if backends is None else [registry.get(name).name for name in backends]
    # A backend with no kernels of its own still needs the referee's.
    groups = [group for group in WARM_UPS if group[0] in chosen] or WARM_UPS[-1:]
    seconds: dict[str, list[float]] = {backend: [] for backend, _ in groups}
    with local_pool(min(cpu_count(), len(groups))) as pool:
        futures = {pool.submit(warm_up, *group): group[0] for group in groups}
        for future in as_completed(futures):
            seconds[backend := futures[future]].append(future.result())
            if len(seconds[backend]) == list(futures.values()).count(backend):
                yield backend, sum(seconds[backend])


def warm_up(backend: str, solves: Solves) -> float:
    before = compile_seconds()
    for name, options in solves:
        with suppress(UnsupportedError):  # its solver has no wheel for this platform
            solution = open_model(name, {})[0].solve(backend, progress=False, **options)
            solution.check  # noqa: B018
            if solution.success and solution.candidate.perturb:
                solution.perturb({})
    return compile_seconds() - before
