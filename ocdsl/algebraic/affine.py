"""Affine functions of a program's columns, for all stages at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ocdsl.arrays import Array

from .piecewise import PiecewiseAffine


@dataclass(eq=False)
class Atom:
    """One column for each stage. They are made on first use, so that intermediate values cost nothing."""

    make: Callable[[], Array]
    span: tuple[float, float] | None = None
    """Its least and greatest value, if it is an integer."""
    steps: Callable[[], list[tuple[Array | float, Affine]]] | None = None
    """If it takes finitely many values: weights and expressions that are 0 or 1, whose products sum to it."""
    piece: tuple[Argument, PiecewiseAffine] | None = None
    """If it is a piecewise affine function of one expression: that expression, and the function."""

    @cached_property
    def columns(self) -> Array:
        return self.make()


@dataclass(frozen=True, eq=False)
class Levels:
    """An expression of one variable with a finite set: its value (stages, choices) under each choice."""

    indicators: Sequence[Affine]
    values: Array


@dataclass(frozen=True, eq=False)
class Affine:
    """``sum(coefficient * atom) + constant``. Each of the numbers is a scalar, or has one entry a stage."""

    terms: dict[Atom, Array | float] = field(default_factory=dict)
    constant: Array | float = 0.0
    logical: bool = False
    """Whether it is known to be 0 or 1."""
    levels: Levels | None = None

    @classmethod
    def of(cls, columns: Array) -> Affine:
        return cls({Atom(lambda: columns): 1.0})

    def __add__(self, other: Affine) -> Affine:
        terms = dict(self.terms)
        for atom, coefficient in other.terms.items():
            if atom not in terms:
                terms[atom] = coefficient
            elif np.any(combined := terms[atom] + coefficient):
                terms[atom] = combined
            else:
                del terms[atom]
        return Affine(terms, self.constant + other.constant)

    def __sub__(self, other: Affine) -> Affine:
        return self + other * -1.0

    def __mul__(self, factor: Array | float) -> Affine:
        return Affine({atom: factor * each for atom, each in self.terms.items()}, factor * self.constant)

    def shifted(self, offset: Array | float) -> Affine:
        return Affine(self.terms, self.constant + offset)

    def masked(self, keep: Array) -> Affine:
        """Zero at the other stages, even where it is NaN."""
        terms: dict[Atom, Array | float] = {
            atom: np.where(keep, each, 0.0) for atom, each in self.terms.items()
        }
        return Affine(terms, np.where(keep, self.constant, 0.0))

    def as_logical(self) -> Affine:
        return Affine(self.terms, self.constant, True, self.levels)


@dataclass(eq=False)
class Argument:
    """An expression of which others are piecewise affine functions. They share one set of binaries."""

    terms: dict[Atom, Array | float]

    @cached_property
    def span(self) -> tuple[float, float] | None:
        """Its least and greatest value, if it is a whole number."""
        low = high = 0.0
        for atom, coefficient in self.terms.items():
            if atom.span is None or np.any(np.abs(coefficient - np.round(coefficient)) > 1e-12):
                return None
            ends = np.nan_to_num(np.outer(np.round(coefficient), atom.span), posinf=np.inf, neginf=-np.inf)
            low, high = low + ends.min(), high + ends.max()
        return low, high

    def ratio(self, terms: dict[Atom, Array | float]) -> Array | float | None:
        """The multiple of it that some terms are, if they are one."""
        if not terms:
            return 0.0
        if terms.keys() != self.terms.keys():
            return None
        scale, unit = normalized({atom: terms[atom] for atom in self.terms})
        same = (np.isclose(unit[atom], each, 1e-12, 0) | (scale == 0) for atom, each in self.terms.items())
        return scale if all(map(np.all, same)) else None


def normalized(terms: dict[Atom, Array | float]) -> tuple[Array | float, dict[Atom, Array | float]]:
    """A factor, and the terms without it: the first coefficient is then positive, and the smallest is 1."""
    if len(terms) == 1:
        ((atom, coefficient),) = terms.items()
        return coefficient, {atom: 1.0}
    table = np.array(np.broadcast_arrays(*map(np.atleast_1d, terms.values())))
    smallest = np.where(table != 0, np.abs(table), np.inf).min(axis=0)
    first = np.take_along_axis(table, (table != 0).argmax(axis=0)[None], 0)[0]
    scale = np.where(first != 0, np.copysign(smallest, first), 0.0)
    return scale, dict(zip(terms, table / np.where(scale != 0, scale, 1.0), strict=True))


def weighted(weights: Sequence[Array | float], parts: Sequence[Affine]) -> Affine:
    return sum((part * weight for weight, part in zip(weights, parts, strict=True)), Affine())
