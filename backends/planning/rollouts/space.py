"""The unknowns that the tree splits: bounded starts and static unknowns, then the controls step by step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.initialization.guess import Guess

from .bounds import MOST_INTEGERS
from .box import SearchBox


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """The unknowns in one vector: x(0), w, and the controls of each step. The free ones are the axes.

    A point has one coordinate for each axis: from 0 to 1 for an interval, and the index of the value for
    a finite set.
    """

    lower: Array
    upper: Array
    axes: Array
    """Where each axis lies among the unknowns."""
    top: Array
    """The largest coordinate on each axis."""
    first_value: Array
    """Where an axis's finite set starts in `values`; -1 for an interval."""
    values: Array
    columns: Array
    """The column of the `SearchBox` to which each axis belongs."""

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh, box: SearchBox) -> SearchSpace:
        starts, statics, *controls = box.split(problem)
        table: list[Array] = []
        parts = [_columns(starts, (None,) * problem.nx, np.zeros(problem.nx, dtype=bool), table)]
        parts.append(_columns(statics, problem.static_values, problem.integer_statics, table))
        for sides, nodes in zip(controls, mesh.fractions, strict=True):
            each = _columns(sides, problem.control_values, problem.integer_controls, table)
            parts.append(np.tile(each, len(nodes) - 1))
        lower, upper, first, top = np.hstack(parts)
        axes = np.flatnonzero(upper > lower)
        fixed, each = problem.nx + problem.nw, np.arange(problem.nu)
        steps = [np.tile(fixed + i * problem.nu + each, len(f) - 1) for i, f in enumerate(mesh.fractions)]
        columns, values = np.concatenate([np.arange(fixed), *steps]), np.concatenate([np.zeros(0), *table])
        return cls(lower, upper, axes, top[axes], first[axes].astype(np.int64), values, columns[axes])

    @property
    def size(self) -> int:
        return len(self.axes)

    @property
    def finite(self) -> Array:
        return self.first_value >= 0

    @property
    def middle(self) -> Array:
        return np.where(self.finite, self.top // 2, 0.5)

    @property
    def stretch(self) -> Array:
        """The most that an unknown changes when its coordinate changes by one."""
        stretch = (self.upper - self.lower)[self.axes]
        firsts, axes = np.unique(self.first_value, return_index=True)
        for first, i in zip(firsts[firsts >= 0], axes[firsts >= 0], strict=True):
            stretch[self.first_value == first] = np.diff(self._set(i)).max()
        return stretch

    def _set(self, axis: int) -> Array:
        return self.values[self.first_value[axis] :][: int(self.top[axis]) + 1]

    def point(self, unknowns: Array) -> Array:
        """The point nearest to some unknowns; the middle where they are NaN."""
        given, lower, upper = unknowns[self.axes], self.lower[self.axes], self.upper[self.axes]
        point = np.clip((given - lower) / (upper - lower), 0, 1)
        for i in np.flatnonzero(self.finite).tolist():
            point[i] = np.abs(self._set(i) - given[i]).argmin()
        return np.where(np.isnan(given), self.middle, point)

    def guessed(self, guess: Guess, mesh: Mesh, p: Array) -> Array | None:
        """The point of a guess, if it says anything about the axes."""
        if guess.trajectory is None and not guess.entries and not guess.problem.guesses:
            return None
        parts = [guess.sample(0, np.zeros(1), p)[0], guess.w]
        parts += [guess.sample(i, (f[:-1] + f[1:]) / 2, p)[1] for i, f in enumerate(mesh.fractions)]
        unknowns = np.concatenate([part.ravel() for part in parts])
        return None if np.isnan(unknowns[self.axes]).all() else self.point(unknowns)


def _columns(sides: Array, sets: Sequence[Array | None], whole: Array, table: list[Array]) -> Array:
    """The rows `lower`, `upper`, `first_value` and `top` of some unknowns. Their finite sets join `table`."""
    columns = np.vstack([sides, np.full(len(sets), -1), np.ones(len(sets))])
    for i, values in enumerate(sets):
        lower, upper = sides[:, i]
        if values is None and whole[i]:  # only a box of ours can be so wide that values are skipped
            values = np.arange(np.ceil(lower), upper + 0.5, max(1, np.ceil((upper - lower) / MOST_INTEGERS)))
        if values is not None:
            allowed = values[(values >= lower) & (values <= upper)]
            ends = allowed.min(initial=np.inf), allowed.max(initial=-np.inf)
            columns[:, i] = *ends, sum(map(len, table)), len(allowed) - 1
            table.append(allowed)
    return columns
