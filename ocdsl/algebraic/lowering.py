"""From a program with definitions to what a solver takes.

A definition is an equation, but the optimum usually needs half of it. If the cost and the constraints can
only gain from a small ``y = max(a, b)``, then ``y >= a`` and ``y >= b`` are exact, and need no binary and
no bound. So the definitions are lowered last to first, and each row records which way it pushes its columns,
stage by stage. Only the halves that are not convex get binaries, with big-M values from `Bounds`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocdsl.arrays import Array

from .bounds import Bounds
from .disjunction import Cells, Margins
from .form import Form, Term
from .piecewise import PiecewiseAffine
from .program import Entries, Floor, Maximum, Nonlinear, Numbers, Pieces, Program, Sum, Switched

_COMFORTABLE = 1e6  # times a solver's tolerance on integers, a larger big-M would let a closed valve leak
_USABLE = 1e10  # beyond this a big-M leaves no digits for the model, even at the tightest tolerances
_PADDING = 1e-4  # bounds that miss a feasible point by about the solver's tolerances mislead its presolve
_RISING = ("exp", "log")


@dataclass(frozen=True)
class Settings:
    cutoff: float | None = None
    """A cost that an optimum does not exceed; infinite if a search for one has failed."""
    margins: Margins = Margins()
    nonlinear: bool = False
    """Whether the solver takes nonlinear terms. It then also gets the bounds on all columns."""
    tighten: Callable[[Bounds], None] | None = None
    """Narrows the bounds further, by means that know more than the program does."""
    point: tuple[Array, Array] | None = None
    """A good solution, as columns and values. Convex terms get their tangents there."""
    stop: Callable[[], bool] = lambda: False


def lower(program: Program, settings: Settings) -> Form:
    with np.errstate(all="ignore"):
        return _Lowering(program, settings).form()


class _Lowering:
    def __init__(self, program: Program, settings: Settings) -> None:
        self.source, self.program, self.settings = program, program.copy(), settings
        self.down, self.up = np.zeros((2, program.size), bool)
        """The columns that a solver would like to be smaller than their definition, and larger."""
        self.terms: list[Term] = []
        self.assumed = self.jumps = False

    def form(self) -> Form:
        self._push(self.source.objective, True, False)
        for entries, equality in self.source.rows:
            self._push(entries, True, equality)
        for each in reversed(self.source.definitions):
            match each:
                case Sum(result, entries):
                    self._push(entries, self.down[result][entries.rows], self.up[result][entries.rows])
                case Maximum():
                    self._maximum(each)
                case Switched():
                    self._switched(each)
                case Floor():
                    self._floor(each)
                case Pieces():
                    self._pieces(each)
                case Nonlinear():
                    self._nonlinear(each, self.down[each.result], self.up[each.result])
        lower, upper, integer = self.program.limits()
        if self.terms:
            every = np.arange(self.source.size)
            low, high = self.bounds.of(every, rounds=200)
            size = np.maximum(np.abs(low), np.abs(high))
            floor = np.where(size > 1e-12, np.minimum(size, 1), 1)
            for side, found, sign in ((lower, low, -1), (upper, high, 1)):
                useful = (np.abs(found) < _USABLE) & ~integer[every]
                padded = np.where(useful, found + sign * _PADDING * (floor + np.abs(found)), sign * np.inf)
                side[every] = sign * np.minimum(sign * side[every], sign * padded)
        sums = [each for each in self.source.definitions if isinstance(each, Sum)]
        return Form.of(self.program, sums, self.terms, lower, upper, integer, self.assumed, self.jumps)

    def _push(self, entries: Entries, down: Array | bool, up: Array | bool) -> None:
        rising, old = entries.values > 0, entries.columns < self.source.size
        self.down[entries.columns[old & np.where(rising, down, up)]] = True
        self.up[entries.columns[old & np.where(rising, up, down)]] = True

    def _rows(
        self,
        count: int,
        *terms: tuple[Array, Array, Numbers],
        constant: Numbers = 0.0,
        equality: bool = False,
    ) -> None:
        self.program.constrain(entries := Entries.of(count, *terms, constant=constant), equality)
        self._push(entries, True, equality)

    def _each(self, where: Array, *terms: tuple[Array, Numbers], constant: Numbers = 0.0) -> None:
        """One row ``sum(coefficient * column) + constant <= 0`` for each entry of a mask."""

        def chosen(values: Numbers) -> Array:
            return np.broadcast_to(values, where.shape)[where]

        rows = np.arange(where.sum())
        self._rows(len(rows), *((rows, chosen(c), chosen(v)) for c, v in terms), constant=chosen(constant))

    @cached_property
    def bounds(self) -> Bounds:
        cutoff = self.settings.cutoff
        bounds = Bounds(self.source, np.inf if cutoff is None else cutoff, self.settings.stop)
        if self.settings.tighten:
            self.settings.tighten(bounds)
        return bounds

    @cached_property
    def trial(self) -> float:
        """A size well beyond all of the model's numbers, to stand in for a bound that is not known yet."""
        limits = np.abs(self.source.limits()[:2])
        constants = np.abs(np.concatenate([entries.constant for entries, _ in self.source.rows]))
        size = 1 + limits[limits < _COMFORTABLE].max(initial=0) + constants[constants < _USABLE].sum()
        return float(size) * (1e4 if self.settings.cutoff == np.inf else 10)

    def _finite(self, columns: Array, needed: Array | bool) -> tuple[Array, Array]:
        """Bounds for a big-M. Where a needed one is not proven, the form is marked as `assumed`."""
        needed = np.broadcast_to(needed, (2, *columns.shape))
        self.bounds.of(columns[needed.any(axis=0)])
        found = np.array([self.bounds.lower[columns], self.bounds.upper[columns]])
        found = np.where(
            np.abs(found - found.round(9)) < 1e-12, found.round(9), found
        )  # 1e-16 is no coefficient
        vague = ~(np.abs(found) <= max(self.trial, _COMFORTABLE if self.settings.cutoff is None else _USABLE))
        self.assumed |= bool((vague & needed).any()) and not self.bounds.empty
        known = np.where(vague, 0.0, found)
        low, high = np.where(vague, [known.min(axis=0) - self.trial, known.max(axis=0) + self.trial], found)
        return low, high

    def _binaries(self, live: Array) -> Array:
        """For each stage with a live entry, a choice of one of them. The columns of the others are void."""
        columns = np.zeros(live.shape, int)
        columns[live] = self.program.columns(int(live.sum()), 0, 1, True)
        return columns

    def _maximum(self, each: Maximum) -> None:
        result, members = each.result[:, None], each.members
        down, up = self.down[each.result], self.up[each.result]
        self._each(down[:, None] & (members >= 0), (members, 1.0), (result, -1.0))
        if up.any():
            result, members = result[up], members[up]
            low, high = self._finite(members, True)
            chosen, big = self._binaries(members >= 0), high.max(axis=1, keepdims=True) - low
            self._each(members >= 0, (result, 1.0), (members, -1.0), (chosen, big), constant=-big)
            self._rows(
                len(members), (np.arange(len(members))[:, None], chosen, 1.0), constant=-1.0, equality=True
            )

    def _switched(self, each: Switched) -> None:
        """McCormick's inequalities, which are exact where one factor is 0 or 1."""
        result, switch, operand = each.result, each.switch, each.operand
        down, up = self.down[result], self.up[result]
        if self.settings.nonlinear:
            loose = ~(np.abs(self.bounds.of(operand)).max(axis=0) <= _COMFORTABLE)
            self._nonlinear(Nonlinear(result, "mul", (switch, operand)), down & loose, up & loose)
            down, up = down & ~loose, up & ~loose
        low, high = self._finite(operand, down | up)
        for where, sign, near, far in ((down, 1.0, low, high), (up, -1.0, high, low)):
            self._each(where, (result, -sign), (switch, sign * near))
            self._each(where, (result, -sign), (operand, sign), (switch, sign * far), constant=-sign * far)
        self.down[switch[down | up]] = self.up[switch[down | up]] = True

    def _floor(self, each: Floor) -> None:
        used, margins, self.jumps = self.down[each.result] | self.up[each.result], self.settings.margins, True
        self._each(used, (each.result, 1.0), (each.operand, -1.0), constant=margins.closed)
        self._each(used, (each.result, -1.0), (each.operand, 1.0), constant=margins.open - 1)

    def _pieces(self, each: Pieces) -> None:
        hard: list[tuple[Array, PiecewiseAffine, Array]] = []
        for result, function in each.members:
            (convex, concave), down, up = function.curvature(), self.down[result], self.up[result]
            easy = (convex | ~down) & (concave | ~up)
            for where, sign in ((easy & down, 1.0), (easy & up, -1.0)):
                lines = where[:, None] & (function.edges[0] < np.inf)
                terms = (each.operand[:, None], sign * function.slope), (result[:, None], -sign)
                self._each(lines, *terms, constant=sign * function.offset)
            if not easy.all():
                hard.append((result, function, ~easy))
        if hard:
            self._disjunction(each, hard)

    def _disjunction(self, each: Pieces, members: list[tuple[Array, PiecewiseAffine, Array]]) -> None:
        """The convex hull of the pieces: a binary for each, which switches on a share of the operand."""
        stages = np.any([where for *_, where in members], axis=0)
        functions = [function for _, function, _ in members]
        cells = Cells.of(functions, *self._finite(each.operand, stages), each.whole, self.settings.margins)
        live = cells.live & stages[:, None]
        chosen, share = self._binaries(live), np.zeros(live.shape, int)
        share[live] = self.program.columns(int(live.sum()))
        self._each(live, (chosen, cells.start), (share, -1.0))
        self._each(live, (chosen, -cells.end), (share, 1.0))

        def equate(where: Array, total: Array | None, *terms: tuple[Array, Numbers]) -> None:
            rows = np.arange(where.sum())
            parts = [(rows[:, None], c[where], np.where(live, v, 0.0)[where]) for c, v in terms]
            parts += [] if total is None else [(rows, total[where], np.array(-1.0))]
            self._rows(len(rows), *parts, constant=-1.0 * (total is None), equality=True)

        equate(stages, None, (chosen, 1.0))
        equate(stages, each.operand, (share, 1.0))
        for (result, _, where), (slope, offset) in zip(members, cells.lines, strict=True):
            equate(where, result, (share, slope), (chosen, offset))
        self.jumps |= cells.jumps

    @cached_property
    def point(self) -> Array:
        if self.settings.point is None:
            return np.full(self.source.size, np.nan)
        return Bounds(self.source, np.inf, self.settings.stop).at(*self.settings.point)

    def _tangents(self, each: Nonlinear, down: Array, up: Array) -> None:
        """Where the problem is convex, these alone prove a local optimum to be global."""
        at, power = self.point[each.operands[0]], each.exponent
        match each.operation:
            case "exp":
                sign, value, slope = 1.0, np.exp(at), np.exp(at)
            case "log":
                sign, value, slope = -1.0, np.log(at), 1 / at
            case "pow" if power > 0 and power % 2 != 1:
                sign, value, slope = np.sign(power - 1), at**power, power * at ** (power - 1)
            case _:
                return
        where = (down if sign > 0 else up) & (np.abs(value) < _COMFORTABLE) & (np.abs(slope) < _COMFORTABLE)
        self._each(
            where,
            (each.operands[0], sign * slope),
            (each.result, -sign),
            constant=sign * (value - slope * at),
        )

    def _nonlinear(self, each: Nonlinear, down: Array, up: Array) -> None:
        self._tangents(each, down, up)
        used = down | up
        if used.any():
            operands = tuple(operand[used] for operand in each.operands)
            self.terms.append(
                Term(each.operation, each.exponent, each.result[used], operands, down[used], up[used])
            )
        rising = each.operation in _RISING or (
            each.operation == "pow" and each.exponent > 0 < each.exponent % 2
        )
        for operand in each.operands:
            self.down[operand[down if rising else used]] = True
            self.up[operand[up if rising else used]] = True
