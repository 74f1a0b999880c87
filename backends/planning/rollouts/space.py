"""The unknowns that the tree splits: bounded starts and static unknowns, then the controls step by step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.initialization.guess import Guess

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
        parts = [(*a, np.full(a.shape[1], -1), np.ones(a.shape[1])) for a in (starts, statics)]
        table: list[float] = []
        for phase, nodes in enumerate(mesh.fractions):
            lower, upper = controls[phase]
            first, top = np.full(problem.nu, -1), np.ones(problem.nu)
            for i, values in enumerate(problem.control_values):
                if values is not None:
                    allowed = values[(values >= lower[i]) & (values <= upper[i])]
                    lower[i], upper[i] = allowed.min(initial=np.inf), allowed.max(initial=-np.inf)
                    first[i], top[i] = len(table), len(allowed) - 1
                    table.extend(allowed)
            parts.append(tuple(np.tile(a, len(nodes) - 1) for a in (lower, upper, first, top)))  # type: ignore[arg-type]
        lower, upper, first, top = (np.concatenate(column) for column in zip(*parts, strict=True))
        axes = np.flatnonzero(upper > lower)
        fixed, each = problem.nx + problem.nw, np.arange(problem.nu)
        steps = [np.tile(fixed + i * problem.nu + each, len(f) - 1) for i, f in enumerate(mesh.fractions)]
        columns, values = np.concatenate([np.arange(fixed), *steps]), np.array(table, dtype=float)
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
        for i in np.flatnonzero(self.finite).tolist():
            stretch[i] = np.diff(self._set(i)).max()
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
