"""The Bellman operator: the kernels with their settings, run on all cores. Importing this imports Numba."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from ocdsl.arrays import Array
from ocdsl.clock import compiling
from ocdsl.monitor import Monitor
from ocdsl.numerics.grids.grid import Grid
from ocdsl.numerics.grids.interpolation import make_stencil

from .controls import ControlSet
from .corners import BLOCK, keep_corners
from .lowering import Program
from .sweep import sweep
from .workspace import COLD, COMPARISON, WARM, WORKSPACE, move_size

_SMALLEST_CHUNK, _LARGEST_CHUNK = 256, 8192
_MOST_RIVALS = 100


class Stopped(Exception):
    """The time limit or Ctrl-C came in the middle of a sweep."""


class Crew:
    """Threads that share out the rows of a sweep. The kernels release the interpreter's lock."""

    def __init__(self, threads: int | None = None, monitor: Monitor | None = None) -> None:
        self.threads, self.monitor = threads or numba.config.NUMBA_NUM_THREADS, monitor
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Crew:
        return self

    def __exit__(self, *error: object) -> None:
        if self._pool is not None:
            self._pool.shutdown()

    def run(self, count: int, worker: Callable[[], Callable[[int, int], None]]) -> None:
        """Each thread calls `worker` once, and then what that returns on one range of rows after another."""
        edges = [0]
        while left := count - edges[-1]:  # the ranges shrink, so that the threads end together
            edges.append(
                edges[-1] + min(max(left // (2 * self.threads), _SMALLEST_CHUNK), _LARGEST_CHUNK, left)
            )
        ranges = iter(list(itertools.pairwise(edges)))

        def work() -> None:
            task = worker()
            for first, last in ranges:
                if self.monitor is not None and self.monitor.stop:
                    raise Stopped
                task(first, last)

        helpers = min(self.threads, len(edges) - 1) - 1
        if helpers > 0 and self._pool is None:
            self._pool = ThreadPoolExecutor(self.threads - 1)
        futures = [self._pool.submit(work) for _ in range(helpers) if self._pool]
        work()
        for future in futures:
            future.result()


@dataclass(frozen=True, eq=False)
class Choice:
    """The minimum, the minimiser and its move, with one row for each point."""

    values: Array
    controls: Array
    moves: Array


@dataclass(frozen=True)
class Search:
    """How the minimum over the controls is found."""

    order: int
    minimizer: int
    patch: bool
    """Whether every step stays next to its node, so that the paper's interpolant applies."""
    sectors: bool
    """Whether the minimum on a patch is taken exactly, sector by sector."""
    rough: bool
    monotone: bool
    """Whether the cubic must stay between its nodes."""
    tolerance: float
    """On a control, as a fraction of its range."""


@dataclass(frozen=True, eq=False)
class Bellman:
    """``min over u of gain + max(floor, weight * table(arrival))``, for the moves of one program."""

    grid: Grid
    program: Program
    constants: Array
    controls: ControlSet
    search: Search
    wall_slopes: Array
    """Two rows: outside the grid, a table goes on linearly, but with a slope between these."""

    def minimise(
        self,
        table: Array,
        t: float,
        h: float,
        points: Array | None = None,
        *,
        crew: Crew | None = None,
        start: int = COLD,
        controls: Array | None = None,
        moves: bool = True,
        linear: Array | None = None,
    ) -> Choice:
        """Minimise at some points, or at all nodes.

        `controls` are read as `start` says, and overwritten. `linear` masks points that take order 1.
        """
        axes, size = self.grid.ndim, self.controls.size
        count = self.grid.size if points is None else len(points)
        rows = np.empty((0, axes)) if points is None else np.ascontiguousarray(points, dtype=float)
        controls = np.zeros((count, size)) if controls is None else controls
        seeds = self._rivals if start == WARM else self.controls.seeds
        marks = np.zeros(0, dtype=bool) if linear is None else linear
        hasty = start == WARM and points is None and self._has_corners
        choice = Choice(np.full(count, np.nan), controls, np.empty((count if moves else 0, move_size(axes))))

        def worker() -> Callable[[int, int], None]:
            workspace, stencil, inputs = (array.copy() for array in self._scratch)
            inputs[:2] = t, h
            shared = workspace.view(WORKSPACE), stencil.view(self.stencil.dtype), table, inputs
            block = np.empty((BLOCK, 1 + seeds.shape[1], move_size(axes, size))) if hasty else None

            def task(first: int, last: int) -> None:
                part = slice(first, last)
                results = choice.controls[part], choice.values[part], choice.moves[part]
                if block is not None:
                    keep_corners(*shared, seeds[0], first, marks[part], *results, block)
                sweep(*shared, seeds, start, first, rows[part], marks[part], *results)

            return task

        if not (keep_corners if hasty else sweep).signatures:
            with compiling():
                worker()(0, 0)
        if crew is None:
            worker()(0, count)
        else:
            crew.run(count, worker)
        return choice

    def confine(self, points: Array) -> Array:
        """Points moved inside the grid."""
        return np.clip(points, *self._walls)

    @cached_property
    def _rivals(self) -> Array:
        """The seeds to try against a warm start. With one on each face, the centre adds no basin."""
        controls = self.controls
        faces = controls.seeds.shape[:2] == (1, 2 * controls.size + 1) and not controls.finite.any()
        return (
            controls.seeds[:, 1:].copy() if faces and self.search.minimizer != COMPARISON else controls.seeds
        )

    @cached_property
    def _has_corners(self) -> bool:
        """Whether `keep_corners` may settle nodes: the controls fill a box, and gradients can be trusted."""
        controls, search = self.controls, self.search
        boxed = np.isfinite(controls.upper - controls.lower) & ~controls.in_ball & ~controls.finite
        plain = not (search.patch or search.rough or search.minimizer == COMPARISON)
        return bool(plain and controls.size and boxed.all() and self._rivals.shape[1] <= _MOST_RIVALS)

    @cached_property
    def _walls(self) -> tuple[Array, Array]:
        grid = self.grid
        return np.where(grid.periodic, -np.inf, grid.lower), np.where(grid.periodic, np.inf, grid.upper)

    @cached_property
    def stencil(self) -> Array:
        return make_stencil(self.grid, self.search.order, monotone=self.search.monotone)

    @cached_property
    def _scratch(self) -> tuple[Array, Array, Array]:
        """The workspace and the stencil as bytes, which NumPy copies far faster than records, and inputs."""
        workspace, controls, axes = np.zeros(1, WORKSPACE), self.controls, self.grid.ndim
        s = workspace[0]
        s["states"], s["controls"], s["radius"] = axes, controls.size, controls.radius
        s["step"], s["gradient"] = self.program.step.address, self.program.gradient.address
        for name in ("minimizer", "patch", "sectors", "rough", "tolerance"):
            s[name] = getattr(self.search, name)
        for name in ("lower", "upper", "scale", "in_ball", "finite"):
            s[name][: controls.size] = getattr(controls, name)
        s["wall_lower"][:axes], s["wall_upper"][:axes] = self._walls
        s["wall_slope"][:axes], s["wall_cap"][:axes] = self.wall_slopes
        inputs = np.concatenate([np.zeros(2 + axes + controls.size), self.constants])
        return workspace.view(np.uint8), self.stencil.view(np.uint8), inputs
