"""The Bellman operator: the kernels with their settings, run on all cores. Importing this imports Numba."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.hjb.setup.controls import ControlSet
from ocdsl.backends.hjb.setup.lowering import StepCode
from ocdsl.monitor import Monitor
from ocdsl.numerics.grids.grid import Grid
from ocdsl.numerics.grids.interpolation import make_stencil

from .corners import BLOCK, keep_corners
from .sweep import sweep
from .workspace import CLOSED_FORM, COLD, COMPARISON, WARM, WORKSPACE, move_size

_SMALLEST_CHUNK, _LARGEST_CHUNK = 256, 8192  # rows; worth a call, and short enough to stop between
_MOST_ALTERNATIVES = 100  # seeds; with more, a block of their moves leaves the cache


class Stopped(Exception):
    """The time limit or Ctrl-C came in the middle of a sweep."""


class WorkerPool(ThreadPoolExecutor):
    """Threads that share out the rows of a sweep. The kernels release the interpreter's lock."""

    def __init__(self, threads: int | None = None, monitor: Monitor | None = None) -> None:
        self.threads, self.monitor = threads or numba.config.NUMBA_NUM_THREADS, monitor
        super().__init__(self.threads)  # each starts when it is first needed

    def run(self, count: int, worker: Callable[[], Callable[[int, int], None]]) -> None:
        """Each thread calls `worker` once, and then what that returns on one range of rows after another."""
        edges = [0]
        while left := count - edges[-1]:  # the ranges shrink, so that the threads end together
            chunk = max(left // (2 * self.threads), _SMALLEST_CHUNK)
            edges.append(edges[-1] + min(chunk, _LARGEST_CHUNK, left))
        ranges = iter(list(itertools.pairwise(edges)))

        def work() -> None:
            task = worker()
            for first, last in ranges:
                if self.monitor is not None and self.monitor.stop:
                    raise Stopped
                task(first, last)

        futures = [self.submit(work) for _ in range(min(self.threads, len(edges) - 1) - 1)]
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
class MinimizerSettings:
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
    """``min over u of gain + max(floor, weight * table(arrival))``, for the moves of one step code."""

    grid: Grid
    code: StepCode
    constants: Array
    controls: ControlSet
    search: MinimizerSettings
    outside_gradients: Array
    """Two rows: outside the grid, a table goes on linearly, but with a gradient between these."""

    def minimise(
        self,
        table: Array,
        t: float,
        h: float,
        points: Array | None = None,
        *,
        pool: WorkerPool | None = None,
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
        seeds = self._alternatives if start == WARM else self.controls.seeds
        marks = np.zeros(0, dtype=bool) if linear is None else linear
        at_corners = start == WARM and points is None and self._has_corners
        if at_corners:  # the short cut pays, and is worth compiling, only if most nodes take it
            some = controls[:: 1 + count // 500]
            at_corners = (
                np.all((some == self.controls.lower) | (some == self.controls.upper), axis=1).mean() > 0.5
            )
        choice = Choice(np.full(count, np.nan), controls, np.empty((count if moves else 0, move_size(axes))))

        def worker() -> Callable[[int, int], None]:
            workspace, stencil, inputs = (array.copy() for array in self._scratch)
            inputs[:2] = t, h
            shared = workspace.view(WORKSPACE), stencil.view(self.stencil.dtype), table, inputs
            block = np.empty((BLOCK, 1 + seeds.shape[1], move_size(axes, size))) if at_corners else None

            def task(first: int, last: int) -> None:
                part = slice(first, last)
                results = choice.controls[part], choice.values[part], choice.moves[part]
                if block is not None:
                    keep_corners(*shared, seeds[0], first, marks[part], *results, block)
                sweep(*shared, seeds, start, first, rows[part], marks[part], *results, *self._features)

            return task

        if pool is None:
            worker()(0, count)
        else:
            pool.run(count, worker)
        return choice

    def confine(self, points: Array) -> Array:
        """Points moved inside the grid."""
        return np.clip(points, *self._sides)

    @cached_property
    def _features(self) -> tuple[bool | None, bool | None]:
        """The arguments `ball` and `paper` of `sweep`."""
        paper = self.search.patch or self.search.minimizer not in (CLOSED_FORM, COMPARISON)
        return bool(paper or self.controls.in_ball.any()) or None, bool(paper) or None

    @cached_property
    def _alternatives(self) -> Array:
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
        few = self._alternatives.shape[1] <= _MOST_ALTERNATIVES
        return bool(plain and controls.size and boxed.all() and few)

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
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
        s["step"], s["gradient"] = self.code.step.address, self.code.gradient.address
        for name in ("minimizer", "patch", "sectors", "rough", "tolerance"):
            s[name] = getattr(self.search, name)
        for name in ("lower", "upper", "scale", "in_ball", "finite"):
            s[name][: controls.size] = getattr(controls, name)
        s["domain_lower"][:axes], s["domain_upper"][:axes] = self._sides
        s["least_outside"][:axes], s["most_outside"][:axes] = self.outside_gradients
        inputs = np.concatenate([np.zeros(2 + axes + controls.size), self.constants])
        return workspace.view(np.uint8), self.stencil.view(np.uint8), inputs
