"""What a solver is given, and what it gives back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status

from .program import Entries, Inexpressible, Program, Sum


@dataclass(frozen=True, eq=False)
class Term:
    """Columns that equal an elementary function of some operands, as in `Nonlinear`."""

    operation: str
    exponent: float
    result: Array
    operands: tuple[Any, ...]
    """In a `Form`, each is a sparse matrix and a vector: an affine function of the columns."""
    at_least: Array
    """For which entries the result must be at least the function; likewise `at_most`."""
    at_most: Array


@dataclass(frozen=True, eq=False)
class Form:
    """Minimise ``cost @ z + offset``, with ``row_lower <= matrix @ z <= row_upper``, bounds and terms."""

    cost: Array
    offset: float
    matrix: Any
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Array
    terms: tuple[Term, ...]
    kept: Array
    """A mask of the program's columns that z holds."""
    assumed: bool
    """Whether a big-M rests on a trial bound. Its solutions are true, but better ones may be cut off."""
    jumps: bool
    """Whether margins matter."""

    @classmethod
    def of(
        cls,
        program: Program,
        sums: Sequence[Sum],
        terms: Sequence[Term],
        lower: Array,
        upper: Array,
        integer: Array,
        assumed: bool,
        jumps: bool,
    ) -> Form:
        from scipy import sparse

        def matrix_of(entries: Entries) -> Any:
            shape = len(entries.constant), program.size
            return sparse.csr_array((entries.values, (entries.rows, entries.columns)), shape)

        # All columns as ``spread @ z + shift``, with the sums substituted into each other.
        kept, shift = np.ones(program.size, bool), np.zeros(program.size)
        for each in sums:
            kept[each.result], shift[each.result] = False, each.entries.constant
        own = np.flatnonzero(kept)
        parts = [(each.result[each.entries.rows], each.entries.columns, each.entries.values) for each in sums]
        spread = matrix_of(Entries.of(program.size, (own, own, 1.0), *parts))
        while not kept[spread.indices].all():
            spread, shift = spread @ spread, spread @ shift + shift
        spread = spread[:, own]

        rows = Entries.stacked([entries for entries, _ in program.rows])
        equality = np.repeat(
            [e for _, e in program.rows], [len(entries.constant) for entries, _ in program.rows]
        )
        matrix, objective = matrix_of(rows), matrix_of(program.objective)
        limit, offset = (
            -rows.constant - matrix @ shift,
            float((objective @ shift + program.objective.constant)[0]),
        )
        matrix, cost, place = matrix @ spread, (objective @ spread).toarray()[0], np.cumsum(kept) - 1
        numbers = (matrix.data, cost, offset, limit[equality])
        if np.isnan(limit).any() or not all(np.isfinite(each).all() for each in numbers):
            raise Inexpressible("one of its coefficients is infinite or NaN")
        terms = [
            replace(
                term, result=place[term.result], operands=tuple((spread[o], shift[o]) for o in term.operands)
            )
            for term in terms
        ]
        limits = np.where(equality, limit, -np.inf), limit, lower[kept], upper[kept], integer[kept]
        return cls(cost, offset, matrix, *limits, tuple(terms), kept, assumed, jumps)

    def with_integers_at(self, values: Array) -> Form:
        lower, upper = (np.where(self.integer, np.round(values), side) for side in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper, integer=np.zeros_like(self.integer))

    def only(self, free: Array) -> Form:
        """A linear form without its other columns, which must be fixed."""
        values = np.where(free, 0.0, self.lower)
        shift, offset = self.matrix @ values, self.offset + float(self.cost @ values)
        columns = {name: getattr(self, name)[free] for name in ("cost", "lower", "upper", "integer")}
        rows = {"row_lower": self.row_lower - shift, "row_upper": self.row_upper - shift}
        return replace(self, matrix=self.matrix[:, free], offset=offset, **columns, **rows)

    def spread(self, values: Array) -> Array:
        """One number for each of the program's columns; zero for those that were substituted."""
        full = np.zeros(len(self.kept))
        full[self.kept] = values
        return full


@dataclass(frozen=True, eq=False)
class Result:
    """How a solver ended. "feasible" and "failed" are a stop before the proof, with and without a point."""

    status: Status
    values: Array | None = None
    bound: float = -math.inf
    iterations: int = 0
    nodes: int = 0
    reason: str = ""
    """The solver's own words for a stop that no limit of ours caused."""
    duals: tuple[Array, Array] | None = None
    """Of a linear program: the cost's derivatives by the limits of the rows, and by those of the columns."""
