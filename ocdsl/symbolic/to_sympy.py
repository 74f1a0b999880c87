"""A compiled problem's expressions in SymPy, with each table as an undefined function."""

from __future__ import annotations

import operator
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from typing import TYPE_CHECKING, Any

import casadi as ca
import sympy
from sympy.logic.boolalg import Boolean

from ocdsl.compiler.build import build
from ocdsl.compiler.problem import Layout, Problem
from ocdsl.compiler.tape import OPERATIONS, UNARY, Tape
from ocdsl.errors import ModelError
from ocdsl.language.data.series import Series
from ocdsl.language.expr import Atom, nodes

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

_MOST_OPERATIONS, _DEEPEST = 20_000, 60  # beyond these SymPy is too slow, or overflows Python's stack
_MOST_ARGUMENTS = 4  # of a table
_SAME_NAME = (
    "exp",
    "log",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "atan2",
    "floor",
    "sign",
    "erf",
)
_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in _SAME_NAME + _HYPERBOLIC},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "le")},
    "div": operator.truediv,
    "constpow": operator.pow,
    "assign": operator.pos,
    "eq": sympy.Eq,
    "ne": sympy.Ne,
    "fabs": sympy.Abs,
    "ceil": sympy.ceiling,
    "fmin": sympy.Min,
    "fmax": sympy.Max,
    "sq": lambda a: a**2,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "log1p": lambda a: sympy.log(1 + a),
    "expm1": lambda a: sympy.exp(a) - 1,
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    "copysign": lambda a, b: abs(a) * sympy.sign(b),
}
_LOGIC = {"not": sympy.Not, "and": sympy.And, "or": sympy.Or}


@dataclass(frozen=True)
class _Marker:
    """Stands in for a table. It lowers to `remainder`, which nothing else in the language does."""

    table: Atom
    number: int

    @property
    def name(self) -> str:
        return self.table.name

    def lower(self, *operands: ca.SX, values: Any = None, inline: bool = False) -> Any:
        if values is None and all(operand.is_constant() for operand in operands):
            return self.table.lower(*operands, inline=True)
        return ca.remainder(reduce(ca.remainder, operands), _MOST_ARGUMENTS * self.number + len(operands))


@dataclass(frozen=True, eq=False)
class _MarkedSeries(Series):
    """Stands in for a series, as one table of the time for each of its entries."""

    numbers: Sequence[int] = ()
    real: Any = None
    values: Any = None

    def lower(self, values: Any, time: ca.SX, inline: bool) -> ca.SX:
        if time.is_constant():
            return self.real.lower(self.values, time, inline=False)
        return ca.vertcat(*(ca.remainder(time, _MOST_ARGUMENTS * number + 1) for number in self.numbers))


class Translator:
    """Compiles a model into `problem`, and converts that problem's expressions."""

    def __init__(self, model: DeclaredModel, function: Callable[[str], Any]) -> None:
        """`function` makes the SymPy function for a table's name."""
        model = pickle.loads(pickle.dumps(model))  # a deep copy that does not recurse
        everything = list(nodes(model._expressions()))
        for node in everything:
            if node.op == "delay" and getattr(node.args[0], "kind", "") != "series":
                raise ModelError(
                    f"Symbolic conditions cannot take the delay {node}. Read sol.costate(x) instead."
                )
        for node in nodes(node for node in everything if node.op == "dot"):
            if node.op in ("apply", "apply_with") or getattr(node, "kind", "") == "series":
                raise ModelError(
                    f"Symbolic conditions cannot take the .dot of {node}. Tabulate its derivative instead."
                )
        markers: dict[int, _Marker] = {}
        for node in everything:
            if node.op in ("apply", "apply_with"):
                node.data = markers.setdefault(id(node.data), _Marker(node.data, len(markers) + 1))
        self._tables = {marker.number: function(marker.name) for marker in markers.values()}
        for each in model._of("series"):
            labels = Layout.of([(each.variable.name, each.variable.shape)]).labels
            numbers = range(len(self._tables) + 1, len(self._tables) + 1 + len(labels))
            self._tables |= zip(numbers, map(function, labels), strict=True)
            assert each.series is not None and each.value is not None
            marked = _MarkedSeries(
                each.series.times,
                each.series.end,
                "step",
                "hold",
                numbers=numbers,
                real=each.series,
                values=each.value,
            )
            model._declarations[each.variable.name] = replace(each, series=marked, value=each.value[:1])
        self.problem: Problem = build(model, inline=True)

    def __call__(
        self, expression: ca.SX, symbols: Sequence[ca.SX], values: Sequence[Sequence[Any]]
    ) -> list[Any]:
        """The entries of a column, with each vector of `symbols` replaced by its `values`."""
        tape = Tape.of(ca.Function("symbolic", list(symbols), [ca.densify(ca.SX(expression))]))
        code = [(OPERATIONS[operation], a, b) for operation, a, b in tape.code.tolist()]
        _check_size(code)
        inputs, outputs = [value for vector in values for value in vector], [sympy.S.Zero] * tape.n_out
        results: list[Any] = []
        for name, a, b in code:
            if name == "const":
                result = exact(float(tape.constants[a]))
            elif name == "input":
                result = inputs[a]
            elif name == "output":
                result = outputs[b] = self._value(results[a])
            elif name == "remainder":
                result = results[a], results[b]
            else:
                result = self._apply(name, [results[a]] if name in UNARY else [results[a], results[b]])
            results.append(result)
        return outputs

    def _apply(self, name: str, operands: list[Any]) -> Any:
        if name in _LOGIC:
            return _LOGIC[name](*map(self._test, operands))
        if name == "if_else_zero":
            return sympy.Piecewise((self._value(operands[1]), self._test(operands[0])), (0, True))
        values = [self._value(operand) for operand in operands]
        if name == "add" and all(
            isinstance(v, sympy.Piecewise) and v.args[1:] == ((0, True),) for v in values
        ):
            (first, test), (second, opposite) = (value.args[0] for value in values)
            if sympy.Not(test) == opposite:  # the two halves of a `where`
                return sympy.Piecewise((first, test), (second, True))
        return _FUNCTIONS[name](*values)

    def _test(self, result: Any) -> Any:
        return result if _is_test(result) else sympy.Ne(self._value(result), 0)

    def _value(self, result: Any) -> Any:
        if isinstance(result, tuple):
            operands, (number, more) = [result[0]], divmod(int(result[1]) - 1, _MOST_ARGUMENTS)
            for _ in range(more):
                operands[:1] = operands[0]
            return self._tables[number](*map(self._value, operands))
        return sympy.Piecewise((1, result), (0, True)) if _is_test(result) else result


def _is_test(result: Any) -> bool:
    return isinstance(result, Boolean) and not isinstance(result, sympy.Symbol)


def exact(value: float) -> Any:
    """A whole number or a simple fraction as such, and any other number as a float."""
    if abs(value) < 1e9 and float(fraction := Fraction(value).limit_denominator(12)) == value:
        return sympy.Rational(fraction.numerator, fraction.denominator)
    return sympy.Float(value)


def _check_size(code: list[tuple[str, int, int]]) -> None:
    """SymPy walks an expression as a tree, by recursion, however many of its terms are shared."""
    sizes: list[int] = []
    depths: list[int] = []
    for name, a, b in code:
        operands = () if name in ("const", "input") else (a,) if name in UNARY or name == "output" else (a, b)
        sizes.append(1 + sum(sizes[i] for i in operands))
        depths.append(max((depths[i] + (name not in ("add", "sub")) for i in operands), default=0))
        if sizes[-1] > _MOST_OPERATIONS or depths[-1] > _DEEPEST:
            raise ModelError(
                f"The model is too large for symbolic conditions: an expression has over "
                f"{_MOST_OPERATIONS:,} operations, or is nested over {_DEEPEST} deep. "
                "Read sol.costate(x) from a solution instead."
            )
