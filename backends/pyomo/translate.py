"""CasADi functions as Pyomo expressions."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr import NPV_Expr_ifExpression, is_potentially_variable

from ocdsl.compiler.tape import CODES, DATA, OPERATIONS, Tape

_LONGEST_REPEAT = 8  # a term that is used twice gets a name of its own if it has more operations than this
_DEEPEST = 60  # so does one this deep: parts of Pyomo recurse over the tree


@dataclass(frozen=True)
class _Test:
    """A comparison. Pyomo does no arithmetic with these, whereas CasADi treats them as 0 or 1."""

    relation: Any
    negated: bool = False


def _choose(test: Any, chosen: Any, otherwise: Any) -> Any:
    if not isinstance(test, _Test):
        test = _Test(test == 0, negated=True)
    if test.negated:
        chosen, otherwise = otherwise, chosen
    if isinstance(test.relation, bool):
        return chosen if test.relation else otherwise
    if not any(map(is_potentially_variable, (test.relation, chosen, otherwise))):
        return NPV_Expr_ifExpression((test.relation, chosen, otherwise))  # the only kind for a bound
    return pyo.Expr_if(IF=test.relation, THEN=chosen, ELSE=otherwise)


def _number(value: Any) -> Any:
    return _choose(value, 1.0, 0.0) if isinstance(value, _Test) else value


def _larger(a: Any, b: Any) -> Any:
    return b if isinstance(a, float) and a == -math.inf else _choose(_Test(a <= b), b, a)


def _smaller(a: Any, b: Any) -> Any:
    return b if isinstance(a, float) and a == math.inf else _choose(_Test(b <= a), b, a)


def _atan2(y: Any, x: Any) -> Any:
    """Pyomo has only `atan`. Dividing by the larger of the two keeps both branches finite; at (0, 0) it is
    0."""
    flat, upper = _Test(abs(y) <= abs(x)), _choose(_Test(y >= 0), 1.0, -1.0)
    turn = _choose(flat, _choose(_Test(x < 0), math.pi, 0.0), math.pi / 2)
    return upper * turn + pyo.atan(_choose(flat, y, -x) / _choose(flat, _choose(x, x, 1.0), y))


def _fmod(a: Any, b: Any) -> Any:
    return a - b * _choose(_Test(a / b >= 0), pyo.floor(a / b), pyo.ceil(a / b))


_SAME_NAME = ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "floor", "ceil")
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_ONE: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(pyo, name) for name in _SAME_NAME + _HYPERBOLIC},
    "assign": lambda a: a,
    "neg": operator.neg,
    "sq": lambda a: a**2,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "fabs": abs,
    "sign": lambda a: _choose(_Test(a > 0), 1.0, _choose(_Test(a < 0), -1.0, 0.0)),
    "log1p": lambda a: pyo.log(1 + a),
    "expm1": lambda a: pyo.exp(a) - 1,
}
_TWO: dict[str, Callable[[Any, Any], Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "constpow": operator.pow,
    "lt": lambda a, b: _Test(a < b),
    "le": lambda a, b: _Test(a <= b),
    "eq": lambda a, b: _Test(a == b),
    "ne": lambda a, b: _Test(a == b, negated=True),
    "copysign": lambda a, b: _choose(_Test(b >= 0), abs(a), -abs(a)),
    "fmin": _smaller,
    "fmax": _larger,
    "atan2": _atan2,
    "hypot": lambda a, b: pyo.sqrt(a**2 + b**2),
    "fmod": _fmod,
    "remainder": lambda a, b: a - b * pyo.floor(a / b + 0.5),
}
_LOGIC: dict[str, Callable[[Any, Any], Any]] = {
    "not": lambda a, _: _Test(a.relation, not a.negated) if isinstance(a, _Test) else _Test(a == 0),
    "and": lambda a, b: _choose(a, _choose(b, 1.0, 0.0), 0.0),
    "or": lambda a, b: _choose(a, 1.0, _choose(b, 1.0, 0.0)),
    "if_else_zero": lambda a, b: _choose(a, _number(b), 0.0),
}
_REPEATS_OPERANDS = frozenset({"fmin", "fmax", "atan2", "fmod", "remainder", "sign"})


class Formula:
    """A CasADi function's tape, which can be run on Pyomo expressions.

    CasADi's graph shares its terms, and Pyomo writes a tree, which could be exponentially larger. So long
    terms that are used more than once go through `name`, which makes each a named expression.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape, self._size = tape, tape.n_out
        self._constants = tape.constants.tolist()
        code = [(OPERATIONS[operation], a, b) for operation, a, b in tape.code.tolist()]
        self._code = [(*row, named) for row, named in zip(code, _named(code), strict=True)]

    def __call__(self, name: Callable[[Any], Any], inputs: Sequence[Any]) -> list[Any]:
        outputs: list[Any] = [0.0] * self._size
        values: list[Any] = []
        for operation, a, b, named in self._code:
            if operation == "const":
                value = self._constants[a]
            elif operation == "input":
                value = inputs[a]
            elif operation == "output":
                value = outputs[b] = _number(values[a])
            elif operation in DATA:
                value = _read(self._tape, len(values), values[a], name)
            else:
                value = _evaluate(operation, values[a], values[b])
                if named and not isinstance(value, _Test) and is_potentially_variable(value):
                    value = name(value)
            values.append(value)
        return outputs


def _read(tape: Tape, row: int, at: Any, name: Callable[[Any], Any]) -> Any:
    """A look-up or a search. Pyomo has no indexing, so at an expression it is a tree of comparisons."""
    if isinstance(at, int | float):
        return float(tape.read(row, at))
    table = tape.table(row).tolist()
    counting = list(map(float, range(len(table) + 1)))
    breaks, results = (table, counting) if tape.code[row, 0] == CODES["search"] else (counting[1:], table)
    at = name(at) if is_potentially_variable(at) else at

    def between(first: int, last: int) -> Any:
        half = (first + last) // 2
        if half == first:
            return results[first]
        return _choose(_Test(at < breaks[half - 1]), between(first, half), between(half, last))

    return between(0, len(results))


def _evaluate(operation: str, a: Any, b: Any) -> Any:
    if operation in _LOGIC:
        return _LOGIC[operation](a, b)
    try:
        value = _TWO[operation](_number(a), _number(b)) if operation in _TWO else _ONE[operation](_number(a))
    except (ArithmeticError, ValueError):
        # Python raises where CasADi gives NaN or infinity, which a branch that is not taken may well do.
        code = getattr(ca, f"OP_{operation.upper()}")
        if not isinstance(a, int | float):
            return a * math.inf
        return float(ca.DM.binary(code, a, b) if operation in _TWO else ca.DM.unary(code, a))
    return math.nan if isinstance(value, complex) else value


def _named(code: list[tuple[str, int, int]]) -> list[bool]:
    """Which rows of a tape get a name."""
    operands = [
        () if name in ("const", "input") else (a,) if name in _ONE or name in ("output", "not") else (a, b)
        for name, a, b in code
    ]
    uses = [0] * len(code)
    for (name, _, _), rows in zip(code, operands, strict=True):
        for row in rows:
            uses[row] += 2 if name in _REPEATS_OPERANDS else 1
    named: list[bool] = []
    sizes: list[int] = []
    depths: list[int] = []
    for (name, _, _), rows, count in zip(code, operands, uses, strict=True):
        size = bool(rows) + sum(sizes[row] for row in rows)
        depth = max((depths[row] + (name not in ("add", "sub")) for row in rows), default=0)  # sums are flat
        named.append((count > 1 and size > _LONGEST_REPEAT) or depth > _DEEPEST)
        sizes.append(0 if named[-1] else size)
        depths.append(0 if named[-1] else depth)
    return named
