"""The mathematical functions. On plain numbers they give plain numbers."""

from __future__ import annotations

import builtins
import math
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from ocdsl.errors import ModelError

from .expr import Expr, as_expr, concatenate, elementwise


def _symbolic(value: Any) -> bool:
    return isinstance(value, Expr) or as_expr(value).op != "const"


def _elementwise(op: str, numeric: Callable[..., Any], meaning: str) -> Callable[..., Any]:
    count = getattr(numeric, "nin", 1)

    def function(*operands: Any) -> Any:
        if len(operands) != count:
            raise ModelError(f"oc.{op} takes {count} argument{'s' * (count > 1)}, not {len(operands)}.")
        return elementwise(op, *operands) if any(map(_symbolic, operands)) else numeric(*operands)

    function.__name__ = function.__qualname__ = op
    function.__doc__ = f"{meaning}, entry by entry."
    return function


sin = _elementwise("sin", np.sin, "The sine")
cos = _elementwise("cos", np.cos, "The cosine")
tan = _elementwise("tan", np.tan, "The tangent")
asin = _elementwise("asin", np.arcsin, "The inverse sine")
acos = _elementwise("acos", np.arccos, "The inverse cosine")
atan = _elementwise("atan", np.arctan, "The inverse tangent")
atan2 = _elementwise("atan2", np.arctan2, "``atan2(y, x)``: the angle of the point (x, y)")
sinh = _elementwise("sinh", np.sinh, "The hyperbolic sine")
cosh = _elementwise("cosh", np.cosh, "The hyperbolic cosine")
tanh = _elementwise("tanh", np.tanh, "The hyperbolic tangent")
asinh = _elementwise("asinh", np.arcsinh, "The inverse hyperbolic sine")
acosh = _elementwise("acosh", np.arccosh, "The inverse hyperbolic cosine")
atanh = _elementwise("atanh", np.arctanh, "The inverse hyperbolic tangent")
exp = _elementwise("exp", np.exp, "The exponential")
expm1 = _elementwise("expm1", np.expm1, "exp(x) - 1")
log = _elementwise("log", np.log, "The natural logarithm")
log1p = _elementwise("log1p", np.log1p, "log(1 + x)")
sqrt = _elementwise("sqrt", np.sqrt, "The square root")
erf = _elementwise("erf", lambda x: np.vectorize(math.erf)(x)[()], "The error function")
abs = _elementwise("abs", np.abs, "The absolute value")
sign = _elementwise("sign", np.sign, "-1, 0 or 1")
floor = _elementwise("floor", np.floor, "The largest integer not above")
ceil = _elementwise("ceil", np.ceil, "The smallest integer not below")
_larger = _elementwise("maximum", np.maximum, "The larger")
_smaller = _elementwise("minimum", np.minimum, "The smaller")


def log10(x: Any) -> Any:
    """The logarithm to base 10."""
    return log(x) / math.log(10)


def hypot(x: Any, y: Any) -> Any:
    """sqrt(x**2 + y**2), entry by entry."""
    return sqrt(x**2 + y**2)


def maximum(first: Any, *others: Any) -> Any:
    """The largest of several expressions, entry by entry; of a single vector, its largest entry."""
    if others:
        return reduce(_larger, others, first)
    return Expr("largest", (as_expr(first),), ()) if _symbolic(first) else np.max(first)


def minimum(first: Any, *others: Any) -> Any:
    """The smallest of several expressions, entry by entry; of a single vector, its smallest entry."""
    if others:
        return reduce(_smaller, others, first)
    return -maximum(-as_expr(first)) if _symbolic(first) else np.min(first)


def clip(x: Any, lower: Any, upper: Any) -> Any:
    """`x` held between two limits. None leaves a side open."""
    x = x if lower is None else maximum(x, lower)
    return x if upper is None else minimum(x, upper)


def where(condition: Any, a: Any, b: Any) -> Any:
    """`a` where the condition holds, else `b`. Join conditions with ``&``, ``|`` and ``~``.

    Examples
    --------
    >>> import ocdsl as oc
    >>> x = oc.Model("example", horizon=1).state("x")
    >>> oc.where((x > 0) & (x < 1), x, 0)
    where((x > 0) & (x < 1), x, 0)
    """
    if any(map(_symbolic, (condition, a, b))):
        return elementwise("where", condition, a, b)
    return np.where(condition, a, b)[()]


def vector(*parts: Any) -> Expr:
    """Scalars and vectors joined end to end.

    Examples
    --------
    >>> import ocdsl as oc
    >>> x = oc.Model("example", horizon=1).state("x", size=2)
    >>> oc.vector(x, 1).shape
    (3,)
    """
    if len(parts) == 1 and isinstance(parts[0], list | tuple | Iterator):
        parts = tuple(parts[0])
    pieces = [as_expr(part) for part in parts]
    if not pieces or any(piece.ndim > 1 for piece in pieces):
        raise ModelError("oc.vector joins one or more scalars and vectors. For a matrix, use nested lists.")
    return concatenate(pieces, (builtins.sum(piece.size for piece in pieces),))


def sum(terms: Any, axis: int | None = None) -> Any:
    """The sum of the entries of a vector, or of the items of a list or a generator."""
    if isinstance(terms, Iterator):
        terms = list(terms)
    if not _symbolic(terms):
        return np.sum(terms, axis=axis)
    return as_expr(terms).sum(axis)


def norm(x: Any, ord: float | str = 2) -> Any:
    """The p-norm of all entries: `ord` is 1, 2, ``math.inf``, or any other number above 1.

    Examples
    --------
    >>> import ocdsl as oc
    >>> float(oc.norm([3, 4]))
    5.0
    """
    order = {"inf": math.inf, "fro": 2}.get(ord, ord) if isinstance(ord, str) else ord
    if isinstance(order, str | Expr) or not order >= 1:
        raise ModelError(f"oc.norm takes ord=1, 2, math.inf or another number above 1, not {ord!r}.")
    if not _symbolic(x):
        return np.linalg.norm(np.ravel(x), order)
    return Expr("norm", (as_expr(x),), (), float(order))
