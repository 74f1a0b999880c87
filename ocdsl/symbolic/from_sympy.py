"""SymPy's expressions, matrices and equations as expressions of a model."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef, UndefinedFunction

from ocdsl.errors import ModelError
from ocdsl.language import functions as f
from ocdsl.language.expr import Expr, as_expr

_SAME_NAME = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "exp", "log", "expm1", "log1p", "log10", "hypot", "erf", "sign", "floor"),
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(f, name) for name in _SAME_NAME},
    "Abs": abs,
    "ceiling": f.ceil,
    "Max": f.maximum,
    "Min": f.minimum,
    "Mod": operator.mod,
    "ITE": f.where,
    "Equality": operator.eq,
    "Unequality": operator.ne,
    "LessThan": operator.le,
    "Not": operator.invert,
    "StrictLessThan": operator.lt,
    "GreaterThan": operator.ge,
    "StrictGreaterThan": operator.gt,
    **dict.fromkeys(("re", "conjugate", "UnevaluatedExpr"), operator.pos),
    "And": lambda *tests: reduce(operator.and_, tests),
    "Or": lambda *tests: reduce(operator.or_, tests),
    "Heaviside": lambda x, at_zero=0.5: f.where(x > 0, 1, f.where(x < 0, 0, at_zero)),
    "im": lambda x: 0,
    "erfc": lambda x: 1 - f.erf(x),
    "sinc": lambda x: f.where(x == 0, 1, f.sin(x) / f.where(x == 0, 1, x)),
    "sec": lambda x: 1 / f.cos(x),
    "csc": lambda x: 1 / f.sin(x),
    "cot": lambda x: f.cos(x) / f.sin(x),
    "sech": lambda x: 1 / f.cosh(x),
    "csch": lambda x: 1 / f.sinh(x),
    "coth": lambda x: 1 / f.tanh(x),
    "asec": lambda x: f.acos(1 / x),
    "acsc": lambda x: f.asin(1 / x),
    "acot": lambda x: f.atan(1 / x),
}

_Step = tuple[list[Any], Callable[..., Any]]
"""The operands of a node, and what makes its value from theirs."""


def from_sympy(expr: Any, mapping: Mapping[Any, Any] | None = None) -> Any:
    """Convert a SymPy expression, matrix, equation or inequality, or a list of them.

    Parameters
    ----------
    expr
        A matrix with one row or one column becomes a vector.
    mapping
        What each symbol stands for: a variable, any expression or a number. A key may also be a function
        of time such as those from ``dynamicsymbols``, a derivative of one, a tuple or matrix of symbols
        for a vector, or an undefined function for a table. Time derivatives become ``.dot``.

    Examples
    --------
    >>> import sympy
    >>> import ocdsl as oc
    >>> angle = oc.Model("pendulum", horizon=1).state("angle")
    >>> q, g = sympy.symbols("q g")
    >>> oc.from_sympy(g * sympy.sin(q), {q: angle, g: 9.81})
    9.81 * sin(angle)
    """
    if not isinstance(mapping, Mapping | None):
        raise ModelError("from_sympy takes a dict from symbols to variables: {x: m.state('x'), g: 9.81}.")
    return _Converter(mapping or {}).convert(expr)


def _entries(mapping: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
    for key, value in mapping.items():
        if isinstance(key, tuple | sympy.Tuple | sympy.MatrixBase):
            values = as_expr(value)
            values = values if values.ndim == 1 else values.reshape(-1)
            if len(key) != values.size:
                raise ModelError(f"{key} has {len(key)} symbols, but {value} has {values.size} entries.")
            yield from zip(key, values, strict=True)
        elif isinstance(key, UndefinedFunction):
            yield key, value
        elif isinstance(key, sympy.Basic):
            yield key, as_expr(value)
        else:
            raise ModelError(
                f"The keys of the mapping must be SymPy symbols, not {key!r}: {{symbol: variable}}."
            )


class _Converter:
    def __init__(self, mapping: Mapping[Any, Any]) -> None:
        self.known: dict[Any, Any] = dict(_entries(mapping))
        self.keys = list(self.known)
        models = [v.model for v in self.known.values() if isinstance(v, Expr) and v.model is not None]
        self.times = {key for key, value in self.known.items() if getattr(value, "op", None) == "time"}
        for key in self.keys if models and not self.times else ():
            if isinstance(key, AppliedUndef) and len(key.args) == 1 and key.args[0].is_Symbol:
                self.times.add(key.args[0])
        for time in self.times:
            self.known.setdefault(time, models[0].t)

    def convert(self, expr: Any) -> Any:
        if isinstance(expr, list | tuple | sympy.Tuple):
            return [self.convert(item) for item in expr]
        if isinstance(expr, sympy.MatrixBase | sympy.NDimArray):
            expr = expr.as_immutable()
        elif isinstance(expr, int | float | np.number) and not isinstance(expr, bool):
            return as_expr(expr)
        if not isinstance(expr, sympy.Basic):
            hint = " Take its components with .to_matrix(frame)." if hasattr(expr, "to_matrix") else ""
            hint = " In SymPy, == compares at once: write sympy.Eq(a, b)." if expr is False else hint
            raise ModelError(f"from_sympy takes a SymPy expression, matrix or equation, not {expr!r}.{hint}")
        pending: list[tuple[Any, _Step | None]] = [(expr, None)]
        while pending:
            node, step = pending.pop()
            if step is not None:
                self.known[node] = as_expr(step[1](*(self.known[operand] for operand in step[0])))
            elif node not in self.known:
                step = self._step(node)
                pending += [(node, step), *((operand, None) for operand in step[0])]
        return self.known[expr]

    def _step(self, node: Any) -> _Step:
        if isinstance(node, sympy.MatrixBase | sympy.NDimArray):
            shape = (-1,) if len(node.shape) == 2 and 1 in node.shape else tuple(map(int, node.shape))
            return sympy.flatten(node.tolist()), lambda *entries: _shaped(as_expr(entries), shape)
        if isinstance(node, sympy.matrices.expressions.matexpr.MatrixElement | sympy.Indexed):
            return self._element(node)
        if isinstance(node, sympy.Symbol | sympy.MatrixSymbol | sympy.IndexedBase):
            raise self._unmapped(node)
        if isinstance(node, sympy.MatrixExpr):
            return [node.as_explicit()], operator.pos
        if isinstance(node, AppliedUndef):
            if node.func not in self.known:
                raise self._unmapped(node)
            function = self.known[node.func]
            return ([], lambda: function) if isinstance(function, Expr) else (list(node.args), function)
        if isinstance(node, sympy.logic.boolalg.BooleanAtom):
            return [], lambda: float(bool(node))
        if node.is_number:
            return [], lambda: _real(node)
        if isinstance(node, sympy.Derivative | sympy.Subs | sympy.Sum | sympy.Product | sympy.Integral):
            return self._deferred(node)
        return _arithmetic(node)

    def _element(self, node: Any) -> _Step:
        array, *indices = node.args
        if not all(index.is_Integer for index in indices):
            raise ModelError(f"The indices in {node} must be whole numbers.")
        index = tuple(map(int, indices))
        return [array], lambda value: value[max(index) if value.ndim == 1 else index]

    def _deferred(self, node: Any) -> _Step:
        """A node that SymPy has not evaluated."""
        if isinstance(node, sympy.Derivative) and isinstance(node.expr, AppliedUndef):
            time, *others = set(node.variables)
            if time in self.times and not others:
                return [node.expr.diff(time, node.derivative_count - 1)], lambda value: value.dot
        if (done := node.doit()) == node or isinstance(done, sympy.Subs):
            raise ModelError(f"SymPy cannot work out {_short(node)}. Give it an entry in the mapping.")
        return [done], operator.pos

    def _unmapped(self, node: Any) -> ModelError:
        twin = any(str(key) == str(node) for key in self.keys)
        hint = " It has a key of that name, but made with other assumptions, such as real=True." * twin
        return ModelError(
            f"The SymPy symbol {node} is not in the mapping.{hint} Add an entry for it: a variable, a number "
            "or m.t."
        )


def _shaped(entries: Expr, shape: tuple[int, ...]) -> Expr:
    return entries if len(shape) == 1 else entries.reshape(shape)


def _short(node: Any) -> str:
    text = str(node)
    return text if len(text) <= 120 else text[:117] + "..."


def _real(node: Any) -> float:
    try:
        return float(node)
    except TypeError:
        raise ModelError(f"{_short(node)} is not a real number, and a model holds only those.") from None


def _arithmetic(node: Any) -> _Step:
    """SymPy writes a - b / c as a + (-1) * b * c**-1; this puts the signs and the quotients back."""
    if node.is_Add:
        terms = sorted(node.args, key=lambda term: term.could_extract_minus_sign())
        minus = [False] + [term.as_coeff_Mul()[0].is_negative for term in terms[1:]]

        def total(result: Expr, *values: Expr) -> Expr:
            for value, negative in zip(values, minus[1:], strict=True):
                result = result - value if negative else result + value
            return result

        return [-term if negative else term for term, negative in zip(terms, minus, strict=True)], total
    if node.is_Mul and node.args[0] == -1:
        return [sympy.Mul(*node.args[1:], evaluate=False)], operator.neg
    if node.is_Mul:
        above = [factor for factor in node.args if not _is_divisor(factor)] or [sympy.S.One]
        below = [factor.base**-factor.exp for factor in node.args if _is_divisor(factor)]
        count = len(above)
        return above + below, lambda *v: reduce(operator.truediv, v[count:], reduce(operator.mul, v[:count]))
    if _is_divisor(node):
        return [node.base**-node.exp], lambda value: 1 / value
    if node.is_Pow:
        return ([node.base], f.sqrt) if node.exp == sympy.S.Half else (list(node.args), operator.pow)
    if isinstance(node, sympy.Piecewise):
        if node.args[-1].cond is not sympy.true:
            raise ModelError(
                f"{_short(node)} has no value where no condition holds. End it with (value, True)."
            )
        return [part for pair in node.args for part in pair][:-1], _first_that_holds
    if (function := _FUNCTIONS.get(type(node).__name__)) is None:
        raise ModelError(
            f"SymPy's {type(node).__name__}, in {_short(node)}, has no counterpart in a model. "
            "Rewrite it with elementary functions, or sample it into an oc.table."
        )
    return list(node.args), function


def _is_divisor(node: Any) -> bool:
    return bool(node.is_Pow and node.exp.is_Number and node.exp < 0)


def _first_that_holds(*parts: Expr) -> Any:
    result = parts[-1]
    for value, condition in zip(parts[-3::-2], parts[-2::-2], strict=True):
        result = f.where(condition, value, result)
    return result
