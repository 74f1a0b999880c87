"""The form in which a numerical solver sees an NLP, and the scaled view of a `SparseProgram` that has it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.nlp.transcription.program import SparseProgram


class Nlp(Protocol):
    """Minimise ``values(y)[0]`` with ``values(y)[1:]`` and y between their bounds."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    jacobian_entries: tuple[Array, Array]
    hessian_entries: tuple[Array, Array]

    def values(self, y: Array) -> Array:
        """Move to a point, at which the derivatives are then taken."""

    def derivatives(self) -> tuple[Array, Array]:
        """The objective's gradient and the constraints' Jacobian."""

    def hessian(self, multipliers: Array) -> Array:
        """The lower triangle for ``multipliers @ values``."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point of an `Nlp`. The multipliers of its rows and of its lower and upper bounds are optional."""

    y: Array
    rows: Array | None = None
    lower: Array | None = None
    upper: Array | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """What a numerical solver returns."""

    status: Status
    message: str
    point: Iterate
    iterations: int
    saddle: bool = False
    """Whether the last step had to add curvature, so that the point may be no minimum."""


class Scaled:
    """A program in the unknowns y, where ``z = size * y``, with each row multiplied by its `factor`.

    Fixed unknowns are left out, and so are the rows that only they enter. The bounds that a solver sees
    then stay the same when the initial state moves, and no row is constant.
    """

    def __init__(self, program: SparseProgram, free: Array, size: Array, factor: Array) -> None:
        self.program, self.free, self.size, self.factor = program, free, size, factor
        self.columns = np.flatnonzero(free)
        self._size, self.z = size[self.columns], np.zeros(program.n)
        renumbered = np.cumsum(free) - 1
        rows, columns = program.jacobian_rows, program.jacobian_columns
        self._kept = np.flatnonzero(free[columns])
        rows, columns = rows[self._kept], columns[self._kept]
        self.live = np.bincount(rows, minlength=program.n_rows) > 0
        self.live[0] = True
        self.rows = np.flatnonzero(self.live)
        self._factor, self._slope_factor = factor[self.rows], factor[rows] * size[columns]
        split = int(np.searchsorted(rows, 1))
        self._gradient_columns = renumbered[columns[:split]]
        self.jacobian_entries = np.cumsum(self.live)[rows[split:]] - 2, renumbered[columns[split:]]
        rows, columns = program.hessian_rows, program.hessian_columns
        self._curved = np.flatnonzero(free[rows] & free[columns])
        rows, columns = rows[self._curved], columns[self._curved]
        self._curvature_factor = size[rows] * size[columns]
        self.hessian_entries = renumbered[rows], renumbered[columns]
        self.row_lower = np.where(program.equality[self.rows[1:]], 0.0, -np.inf)
        self.row_upper = np.zeros(len(self.rows) - 1)
        self.lower = self.upper = np.zeros(0)

    def confine(self, lower: Array, upper: Array) -> None:
        """Set the bounds on z. The fixed unknowns must be those that were fixed before."""
        self.z = np.where(self.free, 0.0, lower)
        self.lower, self.upper = self.shrink(lower), self.shrink(upper)

    def shrink(self, z: Array) -> Array:
        return z[self.columns] / self._size

    def expand(self, y: Array) -> Array:
        self.z[self.columns] = y * self._size
        return self.z

    def multipliers(self, scaled: Array) -> Array:
        """The multipliers of all the program's rows, from those of `values`."""
        result = np.zeros(self.program.n_rows)
        result[self.rows] = scaled * self._factor
        return result

    def values(self, y: Array) -> Array:
        return self.program.evaluate(self.expand(y))[self.rows] * self._factor

    def violation(self, y: Array) -> float:
        """How far the worst row is from holding."""
        values = self.values(y)[1:]
        return float(np.abs(values - np.clip(values, self.row_lower, self.row_upper)).max(initial=0.0))

    def derivatives(self) -> tuple[Array, Array]:
        entries = self.program.jacobian()[self._kept] * self._slope_factor
        gradient, split = np.zeros(len(self.columns)), len(self._gradient_columns)
        gradient[self._gradient_columns] = entries[:split]
        return gradient, entries[split:]

    def hessian(self, multipliers: Array) -> Array:
        return self.program.hessian(self.multipliers(multipliers))[self._curved] * self._curvature_factor
