"""Filling the kernel cache ahead of time, by small solves that between them call every kernel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from typing import Any

from . import registry
from .clock import compile_seconds
from .model_files import open_model
from .pool import local_pool
from .running.control.simulate import simulate

Solves = Sequence[tuple[str, dict[str, Any]]]
_COARSE = {"steps": 10, "scheme": "rk4"}
_PAPER = {"order": 1, "grid": 21, "minimizer": "semismooth_newton"}
_MPC = {"steps": 10, "closed_loop": True}
WARM_UPS: Sequence[tuple[str, Solves]] = (
    ("splitting", [("bryson_denham", _COARSE), ("brachistochrone", _COARSE), ("mass_chain", _MPC)]),
    ("hjb", [("steering", _COARSE), ("minimum_time", {"grid": 21}), ("eikonal", {"grid": 21})]),
    ("hjb", [("eikonal", _PAPER)]),
    ("wasp", [("cruise", {"method": "dp"})]),
    ("planning", [("steering", _COARSE), ("zermelo", _COARSE), ("fishing", {"budget": 500})]),
    (
        "splitting",
        [
            ("steering", _COARSE),
            ("double_integrator", _COARSE),
            ("double_integrator", _COARSE | {"method": "dr", "pure": True}),
        ],
    ),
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
        model, options = open_model(name, {})[0], dict(options)
        if options.pop("closed_loop", False):
            controller = model.controller(backend, **options)
            simulate(model, controller, duration=3 * controller.dt)
            continue
        solution = model.solve(backend, progress=False, **options)
        solution.check  # noqa: B018
        if solution.success and solution.candidate.perturb:
            solution.perturb({block.name: 1.05 * solution[block.name] for block in solution.names.parameters})
    return compile_seconds() - before
