"""NumPy's functions applied to expressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ocdsl.errors import ModelError

from . import functions as f
from .expr import UNARY, Expr, as_expr, concatenate, elementwise, gather, matmul

_OPS = {name: name for name in (*UNARY, "maximum", "minimum")} | {
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "div",
    "power": "pow",
    "float_power": "pow",
    "negative": "neg",
    "absolute": "abs",
    "fabs": "abs",
    "fmax": "maximum",
    "fmin": "minimum",
    "less": "lt",
    "less_equal": "le",
    "greater": "gt",
    "greater_equal": "ge",
    "equal": "eq",
    "not_equal": "ne",
    "invert": "not",
    "logical_not": "not",
    "logical_and": "and",
    "bitwise_and": "and",
    "logical_or": "or",
    "bitwise_or": "or",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
_UFUNCS: dict[str, Callable[..., Any]] = {name: partial(elementwise, op) for name, op in _OPS.items()} | {
    "matmul": matmul,
    "hypot": f.hypot,
    "log10": f.log10,
    "log2": lambda x: f.log(x) / math.log(2),
    "exp2": lambda x: 2**x,
    "square": lambda x: x**2,
    "cbrt": lambda x: f.sign(x) * abs(x) ** (1 / 3),
    "reciprocal": lambda x: 1 / x,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "floor_divide": lambda x, y: as_expr(x) // y,
    "remainder": lambda x, y: as_expr(x) % y,
    "trunc": lambda x: f.sign(x) * f.floor(abs(x)),
    "rint": round,
    "copysign": lambda x, y: f.where(y < 0, -abs(x), abs(x)),
    "heaviside": lambda x, at_zero: f.where(x > 0, 1, f.where(x < 0, 0, at_zero)),
    "logaddexp": lambda x, y: f.log(f.exp(x) + f.exp(y)),
    "expit": lambda x: (1 + f.tanh(x / 2)) / 2,
}


def _cross(a: Any, b: Any) -> Expr:
    a, b = as_expr(a), as_expr(b)
    if a.shape != (3,) or b.shape != (3,):
        raise ModelError(f"A cross product needs two vectors of 3 entries, not {a.shape} and {b.shape}.")
    return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]


def _join(function: Callable[..., Any], parts: Any, *arguments: Any, **keywords: Any) -> Expr:
    """Let NumPy arrange the entries' numbers, and gather the entries in that order."""
    pieces = [as_expr(part) for part in parts]
    starts = np.cumsum([0] + [piece.size for piece in pieces])
    numbers = [piece._indices() + start for piece, start in zip(pieces, starts, strict=False)]
    return gather(concatenate(pieces, (int(starts[-1]),)), function(numbers, *arguments, **keywords))


def _diag(x: Expr) -> Expr:
    return gather(x, np.diag(x._indices())) if x.ndim == 2 else np.eye(x.size) * x  # type: ignore[return-value]


def _rearrange(function: Callable[..., Any], x: Expr, *arguments: Any, **keywords: Any) -> Expr:
    return gather(x, function(x._indices(), *arguments, **keywords))


_REARRANGING = ("transpose", "reshape", "ravel", "roll", "flip", "tile", "repeat", "squeeze", "atleast_1d")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": f.sum,
    "mean": lambda x: f.sum(x) / x.size,
    "prod": lambda x: reduce(lambda a, b: a * b, x.reshape(-1)),
    "cumsum": lambda x: np.tri(x.size) @ x.reshape(-1),
    "diff": lambda x: x[1:] - x[:-1],
    "norm": lambda x, ord=None: (
        f.norm(x, 2 if ord is None else ord) if x.ndim < 2 or not ord else _no("norm")
    ),
    "dot": lambda a, b: matmul(a, b) if as_expr(a).shape and as_expr(b).shape else as_expr(a) * b,
    "inner": lambda a, b: matmul(a, as_expr(b).T),
    "outer": lambda a, b: as_expr(a).reshape(-1, 1) * as_expr(b).reshape(1, -1),
    "cross": _cross,
    "diag": _diag,
    "trace": lambda x: f.sum(_diag(x)),
    "append": lambda a, b: f.vector(as_expr(a).reshape(-1), as_expr(b).reshape(-1)),
    "round": lambda x, decimals=0: round(x, decimals),
    "where": f.where,
    "clip": f.clip,
    "polyval": lambda coefficients, x: reduce(lambda total, c: total * x + c, coefficients),
    "shape": lambda x: x.shape,
    "ndim": lambda x: x.ndim,
    "size": lambda x: x.size,
    **dict.fromkeys(("max", "amax"), lambda x: f.maximum(x)),
    **dict.fromkeys(("min", "amin"), lambda x: f.minimum(x)),
    **{
        n: partial(_join, getattr(np, n))
        for n in ("concatenate", "stack", "hstack", "vstack", "column_stack")
    },
    **{name: partial(_rearrange, getattr(np, name)) for name in _REARRANGING},
}

_HINTS = {
    "interp": "Use oc.table(xs, ys, kind='linear').",
    **dict.fromkeys(("inv", "solve"), "Leave the matrix on the left: m.dynamics(M @ v.dot == force)."),
    **dict.fromkeys(("zeros_like", "empty_like"), "Collect the entries in a list, and call oc.vector on it."),
}
_ARRAY_METHODS = {"flatten": "ravel"} | {name: name for name in ("max", "min", "mean", "ravel", "transpose")}


def _no(name: str) -> Any:
    hint = _HINTS.get(name, "Use ocdsl's own functions.")
    raise ModelError(f"NumPy's {name} cannot take a symbolic expression in this way. {hint}")


def method(expr: Expr, name: str) -> Callable[..., Any]:
    """An array's method, or the one that a ufunc calls on each entry of ``np.array([x, y])``."""
    if name in _ARRAY_METHODS:
        return partial(getattr(np, _ARRAY_METHODS[name]), expr)
    if name in _UFUNCS and hasattr(np, name):
        return partial(_UFUNCS[name], expr)
    raise AttributeError(f"An expression has no attribute {name!r}.", name=name, obj=expr)


def ufunc_call(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    if "out" in keywords:
        raise ModelError("A NumPy array cannot hold a symbolic result. Write a = a + x in place of a += x.")
    if method != "__call__" or keywords or ufunc.__name__ not in _UFUNCS:
        _no(ufunc.__name__)
    return _UFUNCS[ufunc.__name__](*inputs)


def function_call(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    name = function.__name__
    if name not in _FUNCTIONS:
        _no(name)
    try:
        return _FUNCTIONS[name](*arguments, **keywords)
    except TypeError:
        _no(name)
    except ValueError as error:
        raise ModelError(f"The shapes do not match in NumPy's {name}: {error}") from None
