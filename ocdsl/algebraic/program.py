"""The program as it is built: columns, linear rows, and definitions of the columns that are not free."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ocdsl.arrays import Array

from . import piecewise
from .affine import Affine, Argument, Atom
from .piecewise import PiecewiseAffine

Numbers: TypeAlias = Array | float
_FEW_INTEGERS = 8  # beyond this, a step is better left as one jump than as a ramp between two kinks


class Inexpressible(Exception):
    """The model has a term that the solver cannot be given. The text says which."""


@dataclass(frozen=True, eq=False)
class Entries:
    """Affine rows as coordinates: ``values[i]`` stands in row ``rows[i]`` and column ``columns[i]``."""

    rows: Array
    columns: Array
    values: Array
    constant: Array

    @classmethod
    def of(cls, count: int, *terms: tuple[Array, Array, Numbers], constant: Numbers = 0.0) -> Entries:
        """From (rows, columns, coefficients) of shapes that broadcast together."""
        empty = np.zeros(0, int)
        parts = [np.broadcast_arrays(*term) for term in [(empty, empty, 0.0), *terms]]
        rows, columns, values = (np.concatenate([part[i].ravel() for part in parts]) for i in range(3))
        kept = values != 0
        return cls(rows[kept], columns[kept], values[kept], np.broadcast_to(constant, count))

    @classmethod
    def stacked(cls, parts: Sequence[Entries]) -> Entries:
        starts = np.cumsum([0, *(len(part.constant) for part in parts)])
        terms = (
            (start + each.rows, each.columns, each.values) for start, each in zip(starts, parts, strict=False)
        )
        return cls.of(
            starts[-1], *terms, constant=np.concatenate([np.zeros(0), *(p.constant for p in parts)])
        )

    def summed(self) -> Entries:
        return Entries(np.zeros_like(self.rows), self.columns, self.values, self.constant.sum(keepdims=True))


@dataclass(frozen=True, eq=False)
class Sum:
    """``result = entries``. Lowering substitutes it, so that the solver never sees these columns."""

    result: Array
    entries: Entries


@dataclass(frozen=True, eq=False)
class Maximum:
    """``result[k]`` is the largest of ``members[k, :]``."""

    result: Array
    members: Array


@dataclass(frozen=True, eq=False)
class Switched:
    """``result = switch * operand``, where the switch is 0 or 1."""

    result: Array
    switch: Array
    operand: Array


@dataclass(frozen=True, eq=False)
class Floor:
    result: Array
    operand: Array


@dataclass(frozen=True, eq=False)
class Pieces:
    """Piecewise affine functions of one operand, each with its columns."""

    operand: Array
    whole: bool
    """Whether the operand takes whole numbers only."""
    members: list[tuple[Array, PiecewiseAffine]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """``result = operation(*operands)``: mul, div, exp, log, sin, cos, or pow with an `exponent`."""

    result: Array
    operation: str
    operands: tuple[Array, ...]
    exponent: float = 1.0


Definition: TypeAlias = Sum | Maximum | Switched | Floor | Pieces | Nonlinear


class Program:
    """``minimise objective`` over bounded columns, with rows that are ``<= 0`` or ``== 0``.

    A definition reads only columns that are free or defined before it.
    """

    def __init__(self) -> None:
        self.size = self.height = 0
        self.blocks: list[tuple[Array, Array, Array]] = []
        self.rows: list[tuple[Entries, bool]] = []
        self.definitions: list[Definition] = []
        self.objective = Entries.of(1)
        self._pieces: dict[Argument, Pieces] = {}

    def copy(self) -> Program:
        """The same columns and rows, to which more can be added."""
        other = Program()
        other.size, other.height, other.objective = self.size, self.height, self.objective
        other.blocks, other.rows = list(self.blocks), list(self.rows)
        return other

    def columns(
        self, count: int, lower: Numbers = -np.inf, upper: Numbers = np.inf, integer: bool = False
    ) -> Array:
        self.blocks.append(
            (np.full(count, lower, float), np.full(count, upper, float), np.full(count, integer))
        )
        self.size += count
        return np.arange(self.size - count, self.size)

    def limits(self) -> tuple[Array, Array, Array]:
        """The lower bounds, the upper bounds and the mask of integers."""
        lower, upper, integer = map(np.concatenate, zip(*self.blocks, strict=True))
        return lower, upper, integer

    def constrain(self, entries: Entries, equality: bool = False) -> Array:
        """Add rows, and give their numbers."""
        self.rows.append((entries, equality))
        self.height += len(entries.constant)
        return np.arange(self.height - len(entries.constant), self.height)

    def entries(self, value: Affine, count: int) -> Entries:
        stages, value = np.arange(count), self._merged(value, count)
        terms = ((stages, atom.columns, each) for atom, each in value.terms.items())
        return Entries.of(count, *terms, constant=value.constant)

    def named(self, value: Affine, count: int) -> Array:
        """Columns that equal an expression."""
        if len(value.terms) == 1 and not np.any(value.constant):
            ((atom, coefficient),) = value.terms.items()
            if np.all(coefficient == 1):
                return atom.columns
        return self.sum(self.entries(value, count))

    def sum(self, entries: Entries) -> Array:
        self.definitions.append(Sum(result := self.columns(len(entries.constant)), entries))
        return result

    def _merged(self, value: Affine, count: int) -> Affine:
        """With the functions of one argument added up, since a sum may be convex where its terms are not."""
        groups: dict[Argument | Atom, list[Atom]] = defaultdict(list)
        for atom in value.terms:
            groups[atom.piece[0] if atom.piece else atom].append(atom)
        terms: dict[Atom, Numbers] = {}
        for key, atoms in groups.items():
            if isinstance(key, Argument) and len(atoms) > 1:
                function = piecewise.total([a.piece[1].scaled(value.terms[a]) for a in atoms if a.piece])
                terms[Atom(lambda key=key, f=function: self.piece(key, f, count))] = 1.0  # type: ignore[misc]
            else:
                terms[atoms[0]] = value.terms[atoms[0]]
        return Affine(terms, value.constant)

    def piece(self, argument: Argument, function: PiecewiseAffine, count: int) -> Array:
        """Columns that equal a piecewise affine function."""
        if argument not in self._pieces:
            operand = self.named(Affine(argument.terms), count)
            self._pieces[argument] = Pieces(operand, argument.span is not None)
            self.definitions.append(self._pieces[argument])
        low, high = argument.span or (0, np.inf)
        if 0 < high - low <= _FEW_INTEGERS:
            # Only its values on the integers count, and the lines through them may well be convex.
            places = np.arange(low, high + 1.0)[None]
            function = PiecewiseAffine.through(places, function.on(places).at)
        if not all(np.isfinite(part).all() for part in (function.slope, function.offset, function.at)):
            raise Inexpressible("a piecewise term is infinite or NaN on one of its pieces")
        self._pieces[argument].members.append((result := self.columns(count), function))
        return result
