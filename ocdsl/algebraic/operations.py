"""The model's operations on affine expressions. What is not affine becomes a new column with a definition."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import casadi as ca
import numpy as np

from ocdsl.arrays import Array

from . import piecewise
from .affine import Affine, Argument, Atom, Levels, normalized, weighted
from .piecewise import PiecewiseAffine
from .program import Floor, Inexpressible, Maximum, Nonlinear, Program, Switched
from .variables import binary

ONE = Affine(constant=1.0)
LOGICAL = frozenset({"lt", "le", "eq", "ne", "not", "and", "or"})
_PAIRS = range(5, 26)  # two binaries need no joint choice, and larger sets would take too many columns
_WORDS = {"div": "a division by", "inv": "a division by", "pow": "a power of", "constpow": "a power of"}
_COMMON: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "lt": lambda a, b: 1.0 * (a < b),
    "le": lambda a, b: 1.0 * (a <= b),
    "not": lambda a: 1.0 * (a == 0),
    "if_else_zero": lambda a, b: np.where(a != 0, b, 0.0),
}


def numeric(name: str, *operands: Array | float) -> Array:
    """An operation of a tape on arrays. NumPy is quicker for the common ones; CasADi has them all."""
    if name in _COMMON:
        return _COMMON[name](*operands)
    arrays = np.broadcast_arrays(*operands)
    apply = ca.DM.unary if len(arrays) == 1 else ca.DM.binary
    result = apply(getattr(ca, f"OP_{name.upper()}"), *(ca.DM(array.ravel()) for array in arrays))
    return result.full().reshape(arrays[0].shape)  # type: ignore[no-any-return]


class Operations:
    """Operations on expressions of `count` stages. With `linear`, a nonlinear one is `Inexpressible`."""

    def __init__(self, program: Program, count: int, linear: bool) -> None:
        self.program, self.count, self.linear = program, count, linear
        self._arguments: dict[frozenset[Atom], list[Argument]] = defaultdict(list)
        self._pairs: dict[tuple[int, int], list[Affine]] = {}

    def apply(self, name: str, *operands: Affine) -> Affine:
        result = self._tabulated(partial(numeric, name), operands, lambda: self._affine(name, *operands))
        result = result or self._affine(name, *operands) or self._general(name, *operands)
        return result.as_logical() if name in LOGICAL else result

    def _tabulated(
        self,
        function: Callable[..., Array],
        operands: tuple[Affine, ...],
        affine: Callable[[], Affine | None],
    ) -> Affine | None:
        """Any function of constants, or of one or two variables with finite sets, from its values."""
        moving = [each.levels for each in operands if each.terms]
        if not moving:
            return Affine(constant=function(*(each.constant for each in operands)))
        sets = list({id(each.indicators): each.indicators for each in moving if each}.values())
        if None in moving or len(sets) > 2 or (len(sets) == 2 and len(sets[0]) * len(sets[1]) not in _PAIRS):
            return None

        def table(each: Affine) -> Array:
            if not (each.terms and each.levels):
                return np.reshape(each.constant, (-1, 1))
            if len(sets) == 1:
                return each.levels.values
            if each.levels.indicators is sets[0]:
                return np.repeat(each.levels.values, len(sets[1]), axis=1)
            return np.tile(each.levels.values, len(sets[0]))

        indicators, values = sets[0] if len(sets) == 1 else self._pair(*sets), function(*map(table, operands))
        gains = list((values[:, 1:] - values[:, :1]).T)
        result = affine() or weighted(gains, indicators[1:]).shifted(values[:, 0])
        return replace(result, levels=Levels(indicators, values) if result.terms else None)

    def _pair(self, first: Sequence[Affine], second: Sequence[Affine]) -> list[Affine]:
        """The indicators of both variables' joint choice, which sum to each one's own.

        This is the convex hull of any function of the two, such as whether a control has switched.
        """

        @cache
        def columns() -> Array:
            joint = self.program.columns(len(first) * len(second) * self.count, 0, 1)
            joint = joint.reshape(len(first), len(second), self.count)
            for indicators, table in ((first, joint), (second, joint.swapaxes(0, 1))):
                for indicator, parts in zip(indicators, table, strict=True):
                    excess = sum(map(Affine.of, parts), indicator * -1.0)
                    self.program.constrain(self.program.entries(excess, self.count), equality=True)
            return joint.reshape(-1, self.count)

        if (key := (id(first), id(second))) not in self._pairs:
            self._pairs[key] = [binary(lambda j=j: columns()[j]) for j in range(len(first) * len(second))]
        return self._pairs[key]

    def _affine(self, name: str, a: Affine, b: Affine = ONE) -> Affine | None:
        match name:
            case "add" | "sub":
                return a + b if name == "add" else a - b
            case "assign" | "neg" | "twice":
                return a * {"assign": 1.0, "neg": -1.0, "twice": 2.0}[name]
            case "mul" if not (a.terms and b.terms):
                return a * b.constant if a.terms else b * a.constant
            case "div" if not b.terms:
                return a * np.divide(1.0, b.constant)
            case "if_else_zero" if not a.terms:
                return b.masked(np.not_equal(a.constant, 0))
        return None

    def _general(self, name: str, a: Affine, b: Affine = ONE) -> Affine:
        argument, functions = self._univariate(a, b)
        if argument and all(function.flat for function in functions):
            used = functions[: 1 if b is ONE else 2]
            return self._piece(argument, piecewise.mapped(partial(numeric, name), *used))
        match name:
            case "mul" | "sq":
                return self.multiply(a, a if name == "sq" else b)
            case "if_else_zero":
                return self.multiply(self._truth(a), b)
            case "lt" | "le" | "eq" | "ne":
                return self._by_sign(a - b, lambda sign: numeric(name, sign, 0.0))
            case "sign":
                return self._by_sign(a, lambda sign: sign)
            case "not":
                return ONE - self._truth(a)
            case "and" | "or":
                a, b = self._truth(a), self._truth(b)
                return self.apply("mul", a, b) if name == "and" else a + b - self.apply("mul", a, b)
            case "fabs":
                return self._ramps(a, -1.0, 1.0)
            case "fmax" | "fmin" if argument or not (a.terms and b.terms):
                a, b = (a, b) if a.terms else (b, a)
                return b + self._ramps(a - b, *((0.0, 1.0) if name == "fmax" else (1.0, 0.0)))
            case "fmax" | "fmin":
                sign = 1.0 if name == "fmax" else -1.0
                return (
                    self._defined(lambda y, *both: Maximum(y, np.column_stack(both)), a * sign, b * sign)
                    * sign
                )
            case "copysign":
                return self.apply("mul", self.apply("fabs", a), self._by_sign(b, lambda s: 1 - 2.0 * (s < 0)))
            case "floor" | "ceil":
                sign = 1.0 if name == "floor" else -1.0
                return self._defined(Floor, a * sign, span=(-np.inf, np.inf)) * sign
            case "fmod" | "remainder":
                ratio = self.apply("div", a, b)
                whole = self.apply("floor", self.apply("fabs", ratio).shifted(0.5 * (name == "remainder")))
                return a - self.apply("mul", b, self.apply("mul", self.apply("sign", ratio), whole))
            case "div" if b.levels or all(function.flat for function in self._univariate(b)[1]):
                return self.multiply(a, self.apply("inv", b))
        if self.linear:
            raise Inexpressible(f"it is not linear: it holds {_WORDS.get(name, name + ' of')} an unknown")
        return self._smooth(name, a, b)

    def where(self, condition: Affine, a: Affine, b: Affine) -> Affine:
        chosen = self._tabulated(
            lambda *each: np.where(each[0] != 0, each[1], each[2]), (condition, a, b), lambda: None
        )
        if chosen is None and not condition.terms:
            return a.masked(np.not_equal(condition.constant, 0)) + b.masked(np.equal(condition.constant, 0))
        return chosen or b + self.apply("mul", self._truth(condition), a - b)

    def staircase(self, a: Affine, breaks: Array, values: Array) -> Affine:
        """``values[i]``, where i of the breaks lie at or below the operand."""

        def look_up(places: Array) -> Array:
            return values[np.searchsorted(breaks, places, "right")]  # type: ignore[no-any-return]

        if found := self._tabulated(look_up, (a,), lambda: None):
            return found
        argument, (function,) = self._univariate(a)
        if argument and function.flat:
            return self._piece(argument, piecewise.mapped(look_up, function))
        operand = self._argument({Atom(lambda: self.program.named(a, self.count)): 1.0})
        if argument and not function.breaks.size and (function.slope > 0).all():
            operand, breaks = argument, (breaks - function.offset) / function.slope
        return self._piece(operand, PiecewiseAffine.staircase(np.atleast_2d(breaks), values))

    def multiply(self, a: Affine, b: Affine) -> Affine:
        argument, functions = self._univariate(a, b)
        if argument and (function := piecewise.product(*functions)):
            return self._piece(argument, function)
        for switch, other in ((a, b), (b, a)):
            if switch.logical:
                return self._switched(switch, other)
        ways = [(_steps(one), one, other) for one, other in ((a, b), (b, a))]
        if ways := [way for way in ways if way[0] is not None]:
            steps, one, other = min(ways, key=lambda way: len(way[0] or ()))
            parts = [self._switched(switch, other) * weight for weight, switch in steps or ()]
            return sum(parts, other * one.constant)
        if self.linear:
            raise Inexpressible("it is not linear: it holds a product of unknowns")
        return self._power(a, 2.0) if a is b else self._nonlinear("mul", a, b)

    def _switched(self, switch: Affine, other: Affine) -> Affine:
        if not switch.terms:
            return other * switch.constant
        product = self._defined(Switched, switch, other)
        return binary(lambda: next(iter(product.terms)).columns) if other.logical else product

    def _truth(self, a: Affine) -> Affine:
        return a if a.logical else self.apply("ne", a, Affine())

    def _defined(
        self, define: Callable[..., object], *operands: Affine, span: tuple[float, float] | None = None
    ) -> Affine:
        def make() -> Array:
            columns = [self.program.named(operand, self.count) for operand in operands]
            result = self.program.columns(self.count, integer=span is not None)
            self.program.definitions.append(define(result, *columns))  # type: ignore[arg-type]
            return result

        return Affine({Atom(make, span): 1.0})

    def _argument(self, terms: dict[Atom, Array | float]) -> Argument:
        known = self._arguments[frozenset(terms)]
        found = next((each for each in known if each.ratio(terms) is not None), None)
        if found is None:
            known.append(found := Argument(normalized(terms)[1]))
        return found

    def _univariate(self, *values: Affine) -> tuple[Argument | None, list[PiecewiseAffine]]:
        """The values as piecewise affine functions of one argument, if they are. One value always is."""
        inner = {atom.piece[0] for value in values for atom in value.terms if atom.piece}
        whole = next((value.terms for value in values if value.terms), None)
        for expand in (True, False) if len(inner) == 1 else (False,) if whole else ():
            argument, functions = next(iter(inner)) if expand else self._argument(whole or {}), []
            for value in values:
                rest = {atom: each for atom, each in value.terms.items() if not (expand and atom.piece)}
                if (ratio := argument.ratio(rest)) is None:
                    break
                parts = [a.piece[1].scaled(each) for a, each in value.terms.items() if expand and a.piece]
                line = PiecewiseAffine.line(ratio, value.constant)
                functions.append(piecewise.total([line, *parts]) if parts else line)
            else:
                return argument, functions
        return None, []

    def _piece(self, argument: Argument, function: PiecewiseAffine) -> Affine:
        if not function.breaks.size:
            line = Affine() if function.flat else Affine(argument.terms) * function.slope[:, 0]
            return line.shifted(function.offset[:, 0])

        def steps() -> list[tuple[Array | float, Affine]]:
            return [(level, self._piece(argument, test).as_logical()) for level, test in function.levels()]

        make = partial(self.program.piece, argument, function, self.count)
        return Affine({Atom(make, None, steps if function.flat else None, (argument, function)): 1.0})

    def _by_sign(self, a: Affine, value: Callable[[Array], Array]) -> Affine:
        if not a.terms:
            return Affine(constant=value(np.sign(a.constant)))
        argument, (function,) = self._univariate(a)
        assert argument is not None
        return self._piece(argument, piecewise.mapped(value, function.signs()))

    def _ramps(self, a: Affine, below: float, above: float) -> Affine:
        """The operand times one factor where it is negative, and another where it is not."""
        argument, functions = self._univariate(a)
        if argument is None:
            return a * np.where(np.less(a.constant, 0), below, above)
        factors = piecewise.mapped(lambda sign: np.where(sign < 0, below, above), functions[0].signs())
        return self._piece(argument, piecewise.product(factors, functions[0]))  # type: ignore[arg-type]

    def _nonlinear(self, operation: str, *operands: Affine, exponent: float = 1.0) -> Affine:
        return self._defined(lambda y, *columns: Nonlinear(y, operation, columns, exponent), *operands)

    def _power(self, a: Affine, exponent: float) -> Affine:
        return ONE if exponent == 0 else a if exponent == 1 else self._nonlinear("pow", a, exponent=exponent)

    def _smooth(self, name: str, a: Affine, b: Affine) -> Affine:
        """In terms of products, quotients, powers, exp, log, sin and cos."""
        do = self.apply
        match name:
            case "exp" | "log" | "sin" | "cos":
                return self._nonlinear(name, a)
            case "div":
                return self._nonlinear("div", a, b) if a.terms else self._power(b, -1.0) * a.constant
            case "sqrt" | "inv":
                return self._power(a, 0.5 if name == "sqrt" else -1.0)
            case "pow" | "constpow" if not b.terms:
                parts = (self._power(a, e).masked(np.equal(b.constant, e)) for e in np.unique(b.constant))
                return sum(parts, Affine())
            case "pow" | "constpow":
                return do("exp", do("mul", b, do("log", a)))
            case "expm1":
                return do("exp", a).shifted(-1.0)
            case "log1p":
                return do("log", a.shifted(1.0))
            case "hypot":
                return do("sqrt", do("sq", a) + do("sq", b))
            case "tan":
                return do("div", do("sin", a), do("cos", a))
            case "sinh" | "cosh":
                return do("exp", a) * 0.5 + do("exp", a * -1.0) * (0.5 if name == "cosh" else -0.5)
            case "tanh":
                return ONE - do("inv", do("exp", a * 2.0).shifted(1.0)) * 2.0
            case "asinh" | "acosh":
                return do("log", a + do("sqrt", do("sq", a).shifted(1.0 if name == "asinh" else -1.0)))
            case "atanh":
                return (do("log", ONE + a) - do("log", ONE - a)) * 0.5
            case "asin" | "acos":
                angle = self._angle(math.pi / 2, lambda y: [do("sin", y) - a])
                return angle if name == "asin" else (angle * -1.0).shifted(math.pi / 2)
            case "atan":
                return self._angle(math.pi / 2, lambda y: [do("sin", y) - do("mul", a, do("cos", y))])
            case "atan2":
                r = do("hypot", a, b)
                return self._angle(
                    math.pi, lambda y: [do("mul", r, do("sin", y)) - a, do("mul", r, do("cos", y)) - b]
                )
        raise Inexpressible(f"it holds {name} of an unknown, which has no algebraic form")

    def _angle(self, most: float, equations: Callable[[Affine], list[Affine]]) -> Affine:
        """An inverse function's value, as the angle within ``most`` of zero that solves some equations."""
        angle = Affine.of(self.program.columns(self.count, -most, most))
        for residual in equations(angle):
            self.program.constrain(self.program.entries(residual, self.count), equality=True)
        return angle


def _steps(value: Affine) -> list[tuple[Array | float, Affine]] | None:
    """The terms of an expression as weights on switches, if it takes finitely many values."""
    if not all(atom.steps for atom in value.terms):
        return None
    return [(each * weight, switch) for atom, each in value.terms.items() for weight, switch in atom.steps()]  # type: ignore[misc]
