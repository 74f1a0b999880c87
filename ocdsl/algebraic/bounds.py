"""Bounds on every column that all feasible points obey, by propagating intervals through the program.

This is feasibility-based bound tightening. With a cutoff, the bounds hold for all points that cost no more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array

from .program import Definition, Entries, Floor, Maximum, Nonlinear, Pieces, Program, Sum, Switched

_HUGE = 1e15  # a bound beyond this says nothing, and would swamp the sums that it enters
_ROUNDS = 12  # later ones gain little, unless they carry a first finite bound on to further stages
_PROGRESS = 0.01  # of an interval's width; a round that gains less is the last


class Bounds:
    def __init__(self, program: Program, cutoff: float, stop: Callable[[], bool]) -> None:
        self.lower, self.upper, self._integer = program.limits()
        self.stop, self._rounds, self._settled = stop, 0, False
        self.empty = False
        """Whether no point is feasible, so that any bounds would do."""
        rows = [entries for entries, _ in program.rows]
        rows += [_negated(entries) for entries, equality in program.rows if equality]
        if np.isfinite(cutoff):
            rows.append(replace(program.objective, constant=program.objective.constant - cutoff))
        self._rows = Entries.stacked(rows)
        self._definitions = [_equations(d) if isinstance(d, Sum) else d for d in program.definitions]

    def of(self, columns: Array, rounds: int = _ROUNDS) -> tuple[Array, Array]:
        """The bounds of some columns. Propagation goes on while it may yet make them finite."""
        spreading = True
        while not (self._settled or self.stop()):
            finite = np.isfinite(self.lower[columns]).all() and np.isfinite(self.upper[columns]).all()
            if self._rounds >= rounds and (finite or not spreading):
                break
            spreading = self._round()
        return self.lower[columns], self.upper[columns]

    def at(self, columns: Array, values: Array) -> Array:
        """The values of all columns, given those of the free ones; NaN where they are left open."""
        self.lower[columns] = self.upper[columns] = values
        for each in self._definitions:
            self._through(each)
        middle = (self.lower + self.upper) / 2
        return np.where(np.isfinite(middle), middle, np.nan)

    def impose(self, columns: Array, lower: Array, upper: Array) -> None:
        """Add bounds that were proven otherwise. Those that would leave no point are left to the solver."""
        sound = np.maximum(lower, self.lower[columns]) <= np.minimum(upper, self.upper[columns])
        self._narrow(columns[sound], lower[sound], upper[sound])
        self._rounds, self._settled = 0, self.empty

    def _round(self) -> bool:
        """Propagate through everything once, and tell whether some bound became finite."""
        lower, upper = self.lower.copy(), self.upper.copy()
        self._rounds += 1
        for each in (*self._definitions, self._rows, *reversed(self._definitions)):
            self._through(each)
        whole = self._integer
        self.lower[whole], self.upper[whole] = (
            np.ceil(self.lower[whole] - 1e-6),
            np.floor(self.upper[whole] + 1e-6),
        )
        if (self.lower > self.upper + 1e-7 * (1 + np.abs(self.upper))).any():
            self.lower, self.upper, self._settled, self.empty = lower, upper, True, True
            return False
        spreading = np.isinf([lower, upper]).sum() > np.isinf([self.lower, self.upper]).sum()
        gain = np.nan_to_num(self.lower - lower) + np.nan_to_num(upper - self.upper)
        size = np.minimum(upper - lower, 1 + np.minimum(np.abs(lower), np.abs(upper)))
        self._settled = not (spreading or (gain > _PROGRESS * size + 1e-9).any())
        return bool(spreading)

    def _narrow(self, columns: Array, lower: Array | float, upper: Array | float) -> None:
        np.maximum.at(self.lower, columns, np.where(lower > -_HUGE, np.minimum(lower, _HUGE), -np.inf))
        np.minimum.at(self.upper, columns, np.where(upper < _HUGE, np.maximum(upper, -_HUGE), np.inf))

    def _range(self, columns: Array) -> tuple[Array, Array]:
        return self.lower[columns], self.upper[columns]

    def _through(self, each: Definition | Entries) -> None:
        match each:
            case Entries():
                self._through_rows(each)
            case Maximum(result, members):
                self._narrow(result, *(side.max(axis=1) for side in self._range(members)))
                self._narrow(members, -np.inf, self.upper[result, None])
            case Switched(result, switch, operand):
                self._narrow(switch, 0.0, 1.0)
                self._narrow(result, *_product(self._range(switch), self._range(operand)))
            case Floor(result, operand):
                self._narrow(result, self.lower[operand] - 1, self.upper[operand])
                self._narrow(operand, self.lower[result], self.upper[result] + 1)
            case Pieces():
                self._through_pieces(each)
            case Nonlinear():
                self._through_nonlinear(each)

    def _through_rows(self, entries: Entries) -> None:
        """In a row that is at most zero, each term is at most minus the least that the others can be."""
        rows, columns, values, count = entries.rows, entries.columns, entries.values, len(entries.constant)
        least = values * np.where(values > 0, self.lower[columns], self.upper[columns])
        endless = ~np.isfinite(least)
        least[endless] = 0.0
        rounding = 4e-16 * np.bincount(rows, np.abs(least), count)
        others = (np.bincount(rows, least, count) + entries.constant - rounding)[rows] - least
        others[np.bincount(rows, endless, count)[rows] > endless] = -np.inf
        limit = -others / values
        self._narrow(columns, np.where(values < 0, limit, -np.inf), np.where(values > 0, limit, np.inf))

    def _through_pieces(self, pieces: Pieces) -> None:
        for result, function in pieces.members:
            low, high = (side[:, None] for side in self._range(pieces.operand))
            least, most = (side[:, None] for side in self._range(result))
            # Each piece, and then each breakpoint as a piece without width.
            flat = np.zeros_like(function.at)
            parts = [
                (*function.edges, function.slope, function.offset),
                (*[function.breaks] * 2, flat, function.at),
            ]
            start, end, slope, offset = (
                np.hstack([np.broadcast_to(each, (len(low), each.shape[1])) for each in pair])
                for pair in zip(*parts, strict=True)
            )
            slack = 1e-9 * (1 + np.abs(offset))
            reach = np.sort([(least - slack - offset) / slope, (most + slack - offset) / slope], axis=0)
            first, last = np.where(slope != 0, reach, np.array([-np.inf, np.inf])[:, None, None])
            start, end = np.maximum(np.maximum(start, low), first), np.minimum(np.minimum(end, high), last)
            live = (start <= end + 1e-9 * (1 + np.abs(end))) & (start < np.inf)
            live &= (slope != 0) | ((least - slack <= offset) & (offset <= most + slack))
            values = _product((slope, slope), (start, end))
            for columns, (a, b) in (
                (result, (values[0] + offset, values[1] + offset)),
                (pieces.operand, (start, end)),
            ):
                self._narrow(columns, np.where(live, a, np.inf).min(1), np.where(live, b, -np.inf).max(1))

    def _through_nonlinear(self, term: Nonlinear) -> None:
        operand, (low, high), (least, most) = (
            term.operands[0],
            self._range(term.operands[0]),
            self._range(term.result),
        )
        match term.operation:
            case "mul":
                self._narrow(term.result, *_product((low, high), self._range(term.operands[1])))
            case "div":
                self._narrow(term.result, *_product((low, high), _power(*self._range(term.operands[1]), -1)))
            case "sin" | "cos":
                self._narrow(term.result, -1.0, 1.0)
            case "exp" | "log":
                forward, back = (np.exp, _log) if term.operation == "exp" else (_log, np.exp)
                self._narrow(term.result, forward(low), forward(high))
                self._narrow(operand, back(least), back(most))
            case "pow":
                self._narrow(term.result, *_power(low, high, term.exponent))
                if term.exponent > 0 and term.exponent % 2 != 1:
                    root = np.maximum(most, 0) ** (1 / term.exponent)
                    self._narrow(operand, -root if term.exponent % 2 == 0 else 0.0, root)


def _negated(entries: Entries) -> Entries:
    return replace(entries, values=-entries.values, constant=-entries.constant)


def _equations(each: Sum) -> Entries:
    entries, count = each.entries, len(each.result)
    terms = (entries.rows, entries.columns, entries.values), (np.arange(count), each.result, -1.0)
    rows = Entries.of(count, *terms, constant=entries.constant)
    return Entries.stacked([rows, _negated(rows)])


def _log(values: Array) -> Array:
    return np.log(np.maximum(values, 0.0))  # type: ignore[no-any-return]


def _product(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    corners = np.array([np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b])
    return corners.min(axis=0), corners.max(axis=0)


def _power(low: Array, high: Array, exponent: float) -> tuple[Array, Array]:
    if exponent < 0:
        low, high = _power(low, high, -exponent)
        return np.where((low >= 0) | (high < 0), 1 / high, -np.inf), np.where(
            (low > 0) | (high < 0), 1 / low, np.inf
        )
    if exponent % 2 == 0:
        low, high = np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
    elif exponent % 2 != 1:
        low, high = np.maximum(low, 0), np.maximum(high, 0)
    return low**exponent, high**exponent
