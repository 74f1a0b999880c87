"""Interval arithmetic over a `Tape`: the range of each output over a box, and the range of its gradient.

The enclosures hold up to floating-point rounding. Where a function may jump, leave its domain or become
infinitely steep inside the box, `Unbounded` is raised instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.tape import DATA, OPERATIONS, Tape

Interval: TypeAlias = tuple[float, float]
ONE: Interval = (1.0, 1.0)
MINUS_ONE: Interval = (-1.0, -1.0)
_ZERO: Interval = (0.0, 0.0)


class Unbounded(ArithmeticError):
    """No finite enclosure was found."""


def _times(a: Interval, b: Interval) -> Interval:
    corners = (a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1])
    return min(corners), max(corners)


def _inverse(a: Interval) -> Interval:
    if a[0] <= 0 <= a[1]:
        raise Unbounded
    return 1 / a[1], 1 / a[0]


def _absolute(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _monotone(function: Callable[[float], float], a: Interval) -> Interval:
    left, right = float(function(a[0])), float(function(a[1]))
    return min(left, right), max(left, right)


def _even(function: Callable[[float], float], a: Interval) -> Interval:
    """The range of an even function that is monotone on each side of zero."""
    return _monotone(function, _absolute(a))


def _cosine(a: Interval, lag: float = 0.0) -> Interval:
    low, high = _monotone(lambda v: math.cos(v - lag), a)
    first, last = math.ceil((a[0] - lag) / math.pi), math.floor((a[1] - lag) / math.pi)
    turns = {k % 2 for k in range(first, min(last, first + 1) + 1)}
    return -1.0 if 1 in turns else low, 1.0 if 0 in turns else high


def _power(a: Interval, exponent: float) -> Interval:
    if exponent < 0:
        return _inverse(_power(a, -exponent))
    return (_even if exponent % 2 == 0 else _monotone)(lambda v: math.pow(v, exponent), a)


def _sign(v: float) -> float:
    return float((v > 0) - (v < 0))


# For each rising function: itself, and the range of its derivative.
_RISING: dict[str, tuple[Callable[[float], float], Callable[[Interval], Interval]]] = {
    "exp": (math.exp, lambda a: _monotone(math.exp, a)),
    "expm1": (math.expm1, lambda a: _monotone(math.exp, a)),
    "log": (math.log, _inverse),
    "log1p": (math.log1p, lambda a: _inverse((1 + a[0], 1 + a[1]))),
    "sqrt": (math.sqrt, lambda a: _monotone(lambda v: 0.5 / math.sqrt(v), a)),
    "tan": (math.tan, lambda a: _power(_cosine(a), -2)),
    "asin": (math.asin, lambda a: _even(lambda v: 1 / math.sqrt(1 - v * v), a)),
    "atan": (math.atan, lambda a: _even(lambda v: 1 / (1 + v * v), a)),
    "erf": (math.erf, lambda a: _even(lambda v: 2 / math.sqrt(math.pi) * math.exp(-v * v), a)),
    "sinh": (math.sinh, lambda a: _even(math.cosh, a)),
    "tanh": (math.tanh, lambda a: _even(lambda v: 1 - math.tanh(v) ** 2, a)),
    "asinh": (math.asinh, lambda a: _even(lambda v: 1 / math.hypot(1, v), a)),
    "acosh": (math.acosh, lambda a: _monotone(lambda v: 1 / math.sqrt(v * v - 1), a)),
    "atanh": (math.atanh, lambda a: _even(lambda v: 1 / (1 - v * v), a)),
}
_STEPS: dict[str, Callable[[float], float]] = {"floor": math.floor, "ceil": math.ceil, "sign": _sign}


def _decided(true: bool, false: bool) -> float:
    if not (true or false):
        raise Unbounded
    return float(true)


def _truth(a: Interval) -> float:
    return _decided(a[0] > 0 or a[1] < 0, a == _ZERO)


def _piecewise_constant(name: str, a: Interval, b: Interval) -> float:
    """The value of an operation that jumps, if the box holds none of its jumps."""
    if name in _STEPS:
        low, high = _monotone(_STEPS[name], a)
        return low * _decided(low == high, False)
    if name in ("lt", "le"):
        return _decided(a[1] < b[0], a[0] >= b[1]) if name == "lt" else _decided(a[1] <= b[0], a[0] > b[1])
    if name in ("eq", "ne"):
        equal = _decided(a[0] == a[1] == b[0] == b[1], a[1] < b[0] or b[1] < a[0])
        return equal if name == "eq" else 1 - equal
    if name == "not":
        return 1 - _truth(a)
    if name in ("and", "or"):
        return (min if name == "and" else max)(_truth(a), _truth(b))
    raise Unbounded


def _entry(tape: Tape, row: int, index: Interval) -> Interval:
    """The result of a look-up or a search, if the box holds none of its jumps."""
    low, high = tape.read(row, np.array(index)).tolist()
    if OPERATIONS[tape.code[row, 0]] == "lookup":
        first, last = np.clip(index, 0, len(tape.table(row)) - 1).astype(int)
        low, high = (float(end(tape.table(row)[first : last + 1])) for end in (np.min, np.max))
    return low * _decided(low == high, False), high


def _rule(name: str, a: Interval, b: Interval) -> tuple[Interval, Interval, Interval]:
    """The range of one operation, and of its partial derivatives. A constant operand's are not needed."""
    match name:
        case "add":
            return (a[0] + b[0], a[1] + b[1]), ONE, ONE
        case "sub":
            return (a[0] - b[1], a[1] - b[0]), ONE, MINUS_ONE
        case "mul":
            return _times(a, b), b, a
        case "div" | "inv":
            inverse = _inverse(b)
            value = _times(a, inverse) if name == "div" else inverse
            return value, inverse if name == "div" else _ZERO, _times(value, (-inverse[1], -inverse[0]))
        case "assign":
            return a, ONE, _ZERO
        case "neg":
            return (-a[1], -a[0]), MINUS_ONE, _ZERO
        case "twice":
            return (2 * a[0], 2 * a[1]), (2.0, 2.0), _ZERO
        case "sq":
            return _power(a, 2), (2 * a[0], 2 * a[1]), _ZERO
        case "fabs":
            return _absolute(a), (1.0 if a[0] >= 0 else -1.0, -1.0 if a[1] <= 0 and a[0] < 0 else 1.0), _ZERO
        case "sin":
            return _cosine(a, math.pi / 2), _cosine(a), _ZERO
        case "cos":
            return _cosine(a), _cosine(a, -math.pi / 2), _ZERO
        case "cosh":
            return _even(math.cosh, a), _monotone(math.sinh, a), _ZERO
        case "acos":
            return _monotone(math.acos, a), _times(MINUS_ONE, _RISING["asin"][1](a)), _ZERO
        case "pow" | "constpow" if b[0] == b[1]:
            return _power(a, b[0]), _times(b, _power(a, b[0] - 1)) if a[0] < a[1] else _ZERO, _ZERO
        case "pow" | "constpow":
            logarithm = _monotone(math.log, a)
            value = _monotone(math.exp, _times(b, logarithm))
            return value, _times(value, _times(b, _inverse(a))), _times(value, logarithm)
        case "if_else_zero":
            return (b, _ZERO, ONE) if _truth(a) else (_ZERO, _ZERO, _ZERO)
        case "copysign" if b[0] > 0 or b[1] < 0:
            value, partial, _ = _rule("fabs", a, a)
            side = ONE if b[0] > 0 else MINUS_ONE
            return _times(side, value), _times(side, partial), _ZERO
    if name in _RISING:
        function, derivative = _RISING[name]
        return _monotone(function, a), derivative(a) if a[0] < a[1] else _ZERO, _ZERO
    constant = _piecewise_constant(name, a, b)
    return (constant, constant), _ZERO, _ZERO


def _scaled(factor: Interval, seeds: Array) -> Array:
    """An interval times intervals whose lower and upper ends are the two rows of `seeds`."""
    if factor[0] == factor[1]:
        return seeds if factor[0] == 1 else factor[0] * (seeds if factor[0] > 0 else seeds[::-1])
    corners = np.concatenate([factor[0] * seeds, factor[1] * seeds])
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _hull(a: Array | None, b: Array | None) -> Array | None:
    if a is None or b is None:
        known = b if a is None else a
        return None if known is None else np.array([np.minimum(known[0], 0), np.maximum(known[1], 0)])
    return np.array([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])])


def _squares(code: list[list[int]], values: list[Interval], node: int) -> list[int] | None:
    """The values whose squares add up to a node, beside constants that are not negative."""
    found, pending = [], [node]
    while pending:
        operation, a, b = code[top := pending.pop()]
        if OPERATIONS[operation] == "add":
            pending += [a, b]
        elif OPERATIONS[operation] == "sq":
            found.append(a)
        elif not 0 <= values[top][0] == values[top][1]:
            return None
    return found


def _norm_partial(part: Interval, norm: Interval) -> Interval:
    """The range of ``part / norm``, which stays within 1 even where the norm can vanish."""
    low, high = _times(part, _inverse(norm)) if norm[0] > 0 else _monotone(_sign, part)
    return (max(low, -1.0), min(high, 1.0)) if norm[0] > 0 else (min(low, 0.0), max(high, 0.0))


def enclose(tape: Tape, inputs: Array, seeds: Array) -> tuple[Array, Array]:
    """The ranges of the outputs, and of their derivatives with respect to some outer variables.

    `inputs` has shape (n_in, 2): each input's lower and upper end. `seeds` has shape (n_in, 2, n): the
    ends of each input's derivative along each of n variables. The results have the same form.
    """
    code, constants, box = tape.code.tolist(), tape.constants.tolist(), inputs.tolist()
    moving = np.count_nonzero(seeds, axis=(1, 2)).tolist()
    values: list[Interval] = []
    tangents: list[Array | None] = []  # None stands for zero
    outputs, gradients = np.zeros((tape.n_out, 2)), np.zeros((tape.n_out, *seeds.shape[1:]))
    try:
        with np.errstate(over="raise", invalid="raise"):
            for operation, a, b in code:
                name, tangent = OPERATIONS[operation], None
                edges: list[tuple[Interval, int]] = []
                if name == "const":
                    value = (constants[a], constants[a])
                elif name == "input":
                    value, tangent = (box[a][0], box[a][1]), seeds[a] if moving[a] else None
                elif name == "output":
                    outputs[b] = value = values[a]
                    gradients[b] = 0 if tangents[a] is None else tangents[a]
                elif name in DATA:
                    value = _entry(tape, len(values), values[a])
                elif name in ("fmin", "fmax"):
                    pick = min if name == "fmin" else max
                    value = (pick(values[a][0], values[b][0]), pick(values[a][1], values[b][1]))
                    low, high = (a, b) if values[a][1] < values[b][0] else (b, a)
                    apart = values[low][1] < values[high][0]
                    tangent = (
                        tangents[low if pick is min else high] if apart else _hull(tangents[a], tangents[b])
                    )
                elif name == "sqrt" and (parts := _squares(code, values, a)) is not None:
                    value = _monotone(math.sqrt, values[a])
                    edges = [(_norm_partial(values[part], value), part) for part in parts]
                else:
                    value, by_a, by_b = _rule(name, values[a], values[b])
                    edges = [(by_a, a), (by_b, b)]
                for partial, operand in edges:
                    if (inner := tangents[operand]) is not None and partial != _ZERO:
                        term = _scaled(partial, inner)
                        tangent = term if tangent is None else tangent + term
                if not value[0] <= value[1]:
                    raise Unbounded
                values.append(value)
                tangents.append(tangent)
    except (ArithmeticError, ValueError):
        raise Unbounded from None
    if not np.isfinite(gradients).all():
        raise Unbounded
    return outputs, gradients
