"""One component of the states, the controls or the static unknowns, as columns."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ocdsl.arrays import Array

from .affine import Affine, Atom, Levels, weighted
from .program import Entries, Program


class Unknown:
    """A real or an integer variable, with a column for each of its rows."""

    def __init__(self, program: Program, lower: Array, upper: Array, integer: bool = False) -> None:
        self.program, self.integer = program, integer
        self.span = (np.ceil(lower.min()), np.floor(upper.max())) if integer else None
        self.columns = program.columns(len(lower), lower, upper, integer)

    def at(self, rows: Array) -> Affine:
        steps = (lambda: self._steps(rows)) if self.span and np.isfinite(self.span).all() else None
        return Affine({Atom(lambda: self.columns[rows], self.span, steps): 1.0})

    def read(self, solution: Array) -> Array:
        return solution[self.columns]  # type: ignore[no-any-return]

    def _steps(self, rows: Array) -> list[tuple[Array | float, Affine]]:
        assert self.span is not None
        digits = [(2.0**i, binary(lambda i=i: self._digits[rows, i])) for i in range(self._width)]
        return [(self.span[0], Affine(constant=1.0)), *digits]

    @property
    def _width(self) -> int:
        assert self.span is not None
        return int(self.span[1] - self.span[0]).bit_length()

    @cached_property
    def _digits(self) -> Array:
        """Its binary digits, for products."""
        assert self.span is not None
        return self._expansion(2.0 ** np.arange(self._width), self.span[0])

    def _expansion(self, weights: Array, start: float) -> Array:
        """Binaries whose weighted sum, from a start, is the variable."""
        count, stages = len(self.columns), np.arange(len(self.columns))
        binaries = self.program.columns(count * len(weights), 0, 1, True).reshape(count, -1)
        terms = (stages[:, None], binaries, weights), (stages, self.columns, -1.0)
        self.program.constrain(Entries.of(count, *terms, constant=start), equality=True)
        return binaries


class FiniteUnknown(Unknown):
    """A variable with a finite set. Its columns number the choices, which get binaries only where needed."""

    def __init__(self, program: Program, lower: Array, upper: Array, values: Array) -> None:
        slack = 1e-9 * np.abs(values).max()
        first, last = (
            np.searchsorted(values, lower - slack),
            np.searchsorted(values, upper + slack, "right") - 1,
        )
        super().__init__(program, first.astype(float), last.astype(float), True)
        self.values, self.span = values, (0.0, len(values) - 1.0)

    def at(self, rows: Array) -> Affine:
        values = self.values
        if len(values) == 1:
            return Affine(constant=float(values[0]))
        others = [binary(lambda j=j: self._chosen[rows, j]) for j in range(len(values) - 1)]
        indicators = [weighted([-1.0] * len(others), others).shifted(1.0).as_logical(), *others]
        gaps = np.diff(values)
        if len(values) > 2 and np.ptp(gaps) <= 1e-12 * gaps[0]:
            index = Atom(lambda: self.columns[rows], self.span, lambda: list(enumerate(others, 1)))
            value = Affine({index: gaps[0]}, values[0])
        else:
            value = weighted(values[1:] - values[0], others).shifted(values[0])
        return Affine(
            value.terms, value.constant, values.tolist() == [0, 1], Levels(indicators, values[None])
        )

    def read(self, solution: Array) -> Array:
        return self.values[np.clip(np.round(solution[self.columns]).astype(int), 0, len(self.values) - 1)]  # type: ignore[no-any-return]

    @cached_property
    def _chosen(self) -> Array:
        """A binary for each choice but the first."""
        if len(self.values) == 2:
            return self.columns[:, None]
        binaries = self._expansion(np.arange(1.0, len(self.values)), 0.0)
        stages = np.arange(len(binaries))[:, None]
        self.program.constrain(Entries.of(len(binaries), (stages, binaries, 1.0), constant=-1.0))
        return binaries


def binary(make: Callable[..., Array]) -> Affine:
    """An expression that is 0 or 1, from a function that gives its columns."""
    value = Affine({Atom(make, (0.0, 1.0), lambda: [(1.0, value)]): 1.0}, logical=True)
    return value
