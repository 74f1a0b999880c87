"""A regular grid of states, and the options that describe it. The grid backends share both.

A backend's options inherit `GridOptions`. Its `refusals` calls `grid_refusals`, which allocates nothing,
and its `solve` calls `make_grid`. A table on a grid is a flat array in C order.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.errors import ModelError, unknown
from ocdsl.limits import memory_bytes
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.reach import reachable_box

MAX_AXES = 6
MIN_NODES = 4
"""A cubic needs four nodes on each axis."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Equally spaced nodes on a box. A periodic axis has no node at `upper`, which is `lower` again."""

    lower: Array
    upper: Array
    shape: tuple[int, ...]
    periodic: Array
    """A mask of the axes."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def spacing(self) -> Array:
        return (self.upper - self.lower) / (np.array(self.shape) - 1 + self.periodic)

    def nodes(self, indices: Array | None = None) -> Array:
        """The states at some flat indices, or at all, one row each."""
        flat = np.arange(self.size) if indices is None else indices
        return self.lower + self.spacing * np.column_stack(np.unravel_index(flat, self.shape))

    def outside(self, x: Array) -> Array:
        """A mask, shaped like x, of the entries beyond the box by more than rounding, or not finite."""
        slack = np.where(self.periodic, np.inf, 1e-6 * (self.upper - self.lower))
        return ~(np.isfinite(x) & (x >= self.lower - slack) & (x <= self.upper + slack))

    def describe_outside(self, x: Array, labels: Sequence[str]) -> str | None:
        """The first entry of the rows x that is outside, as text such as "v = 3, outside [-2, 2]"."""
        rows, axes = np.nonzero(self.outside(x))
        if not len(rows):
            return None
        i = axes[0]
        return f"{labels[i]} = {x[rows[0], i]:.6g}, outside [{self.lower[i]:.6g}, {self.upper[i]:.6g}]"

    def coarser(self) -> Self:
        """The same box with about half the nodes on each axis."""
        return replace(self, shape=tuple(max(MIN_NODES, (n + 1) // 2) for n in self.shape))

    def to_arrays(self, prefix: str = "grid") -> dict[str, Array]:
        fields = {"lower": self.lower, "upper": self.upper, "shape": self.shape, "periodic": self.periodic}
        return {f"{prefix}.{name}": np.asarray(value) for name, value in fields.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], prefix: str = "grid") -> Self:
        """Read a saved grid. Raises `ValueError` unless it is sound; the caller checks its tables' sizes."""
        lower, upper, shape, periodic = (
            np.asarray(arrays[f"{prefix}.{name}"], dtype=float)
            for name in ("lower", "upper", "shape", "periodic")
        )
        sound = lower.ndim == 1 and 1 <= len(lower) <= MAX_AXES
        sound = sound and lower.shape == upper.shape == shape.shape == periodic.shape
        sound = sound and bool(np.all(np.isfinite(upper - lower) & (upper > lower)))
        if not (sound and np.all((shape >= MIN_NODES) & (shape < 2**31))):
            raise ValueError("the grid is damaged")
        return cls(lower, upper, tuple(int(n) for n in shape), periodic != 0)


@dataclass(frozen=True)
class GridOptions:
    """The options of every grid backend. A key is a state, its name, or one entry such as ``"x[0]"``."""

    domain: Mapping[Any, Any] | None = None
    """``{name: (lo, hi)}``. A state that is left out gets its bounds, or else what it can reach."""
    grid: int | Sequence[int] | Mapping[Any, int] | None = None
    """The nodes on an axis: one number, one for each axis, or ``{name: nodes}``."""
    periodic: Sequence[Any] | str = ()
    """The states that wrap around. The period is the width of the domain, by default from -pi to pi."""

    def __post_init__(self) -> None:
        if self.domain is not None and not isinstance(self.domain, Mapping):
            raise ModelError(f"domain must be a dict such as {{'x': (-1, 1)}}, not {self.domain!r}.")
        given = list(self.grid.values()) if isinstance(self.grid, Mapping) else self.grid
        counts = given if isinstance(given, list | tuple | np.ndarray) else [] if given is None else [given]
        if not all(isinstance(n, Integral) and int(n) >= MIN_NODES for n in counts):
            raise ModelError(
                f"grid is the nodes on an axis: give whole numbers from {MIN_NODES} up, not {self.grid!r}."
            )


def grid_shape(problem: Problem, options: GridOptions, default: int) -> tuple[int, ...]:
    """The nodes on each axis; `default` is for those that the user left open."""
    given: Any = options.grid
    shape = [default] * problem.nx
    for axis in _periodic_axes(problem, options):
        shape[axis] += default % 2  # an even count puts a node at the middle of the period
    if isinstance(given, Mapping):
        for key, count in given.items():
            for axis in _axes(problem, key):
                shape[axis] = int(count)
    elif isinstance(given, Integral):
        shape = [int(given)] * problem.nx
    elif given is not None:
        if len(given) != problem.nx:
            raise ModelError(f"grid has {len(given)} entries for {problem.nx} states. Give one, or one each.")
        shape = [int(count) for count in given]
    return tuple(shape)


def grid_refusals(
    problem: Problem, options: GridOptions, p: Array, default: int, bytes_per_node: float
) -> list[str]:
    """Why no grid can be made: too many states, too much memory, or a state without any range."""
    if not 1 <= problem.nx <= MAX_AXES:
        return [f"it has {problem.nx} states, and a grid takes 1 to {MAX_AXES}"]
    reasons = memory_refusals(grid_shape(problem, options, default), bytes_per_node)
    lower, upper, _ = stated_domain(problem, options, p)
    first, last = problem.initial.at(p)
    for axis in np.flatnonzero(~np.isfinite(upper - lower) & ~np.isfinite(last - first)):
        label = problem.states.labels[axis]
        reasons.append(f"{label!r} has neither a start nor bounds: give domain={{{label!r}: (lo, hi)}}")
    return reasons


def memory_refusals(shape: Sequence[int], bytes_per_node: float) -> list[str]:
    """The reason, if there is one, why tables of this size must not be allocated."""
    nodes, available = math.prod(shape), 0.75 * memory_bytes()
    if nodes < 2**31 and nodes * bytes_per_node <= available:
        return []
    needed = min(nodes, 10**100) * bytes_per_node
    return [
        f"a grid of {' x '.join(map(str, shape))} = {nodes:,} nodes needs {needed / 1e9:,.1f} GB of memory, "
        f"and {available / 1e9:,.1f} GB can be used: lower grid or steps, or use casadi, planning or "
        "splitting, which scale to many states"
    ]


def stated_domain(problem: Problem, options: GridOptions, p: Array) -> tuple[Array, Array, Array]:
    """The sides that `domain` or the bounds give, infinite where neither does, and the periodic mask."""
    boxes = [phase.state_box.at(p) for phase in problem.phases]
    lower, upper = np.min([box[0] for box in boxes], axis=0), np.max([box[1] for box in boxes], axis=0)
    periodic = np.zeros(problem.nx, dtype=bool)
    for axis in _periodic_axes(problem, options):
        if np.isfinite([lower[axis], upper[axis]]).any():
            raise ModelError(
                f"{problem.states.labels[axis]!r} is periodic, but its bounds keep it from wrapping around. "
                "Remove the bounds, and give one period as its domain."
            )
        periodic[axis], lower[axis], upper[axis] = True, -np.pi, np.pi
    for key, sides in (options.domain or {}).items():
        axes = _axes(problem, key)
        lower[axes], upper[axes] = _sides(getattr(key, "name", key), sides, len(axes))
    pinned = lower == upper  # a state that its bounds fix still needs cells
    return lower - pinned, upper + pinned, periodic


def make_grid(problem: Problem, options: GridOptions, p: Array, guess: Guess, default: int) -> Grid:
    """The grid for a problem that `grid_refusals` passed. Open sides come from the reachable set."""
    lower, upper, periodic = stated_domain(problem, options, p)
    if not np.isfinite(upper - lower).all():
        lower, upper = reachable_box(problem, p, guess, lower, upper, periodic)
    return Grid(lower, upper, grid_shape(problem, options, default), periodic)


def _periodic_axes(problem: Problem, options: GridOptions) -> set[int]:
    names = options.periodic if isinstance(options.periodic, list | tuple | set) else [options.periodic]
    return {axis for key in names if key is not None for axis in _axes(problem, key)}


def _axes(problem: Problem, key: Any) -> list[int]:
    name, states = key if isinstance(key, str) else getattr(key, "name", key), problem.states
    if isinstance(name, str) and name in states:
        return list(range(problem.nx))[states[name].slice]
    if isinstance(name, str) and name in states.labels:
        return [states.labels.index(name)]
    raise unknown("state", name, [*states.by_name, *states.labels])


def _sides(name: str, sides: Any, count: int) -> tuple[Array, Array]:
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, dtype=float).ravel(), count) for side in sides)
    except (TypeError, ValueError):
        raise ModelError(f"The domain of {name!r} must be a pair (lo, hi), not {sides!r}.") from None
    if not (np.isfinite([lower, upper]).all() and np.all(lower < upper)):
        raise ModelError(f"The domain of {name!r} must be finite, with lo below hi, not {sides!r}.")
    return lower, upper
