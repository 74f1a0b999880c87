"""Terms that gather an expression over time. They serve in costs and in constraints."""

from __future__ import annotations

from typing import Any

from ocdsl.errors import ModelError

from .declarations import Phase
from .expr import Expr, Has, as_expr


def _gathered(op: str, expr: Any, over: Phase | None) -> Expr:
    if over is not None and not isinstance(over, Phase):
        raise ModelError(f"`over` must be a phase from m.phase(...), not {over!r}.")
    expr = as_expr(expr)
    model, index = (None, None) if over is None else (over._model, over._index)
    return Expr(op, (expr,), expr.shape, index, adds=Has.UNKNOWN, timeless=True, model=model)


def integral(expr: Any, over: Phase | None = None) -> Expr:
    """The integral over the horizon, or over one phase, with the model's discount.

    Examples
    --------
    >>> import ocdsl as oc
    >>> u = oc.Model("example", horizon=1).control("u")
    >>> oc.integral(u**2) / 2
    integral(u**2) / 2
    """
    return _gathered("integral", expr, over)


def sum_over_time(expr: Any) -> Expr:
    """The sum over stages 0 to N - 1 of a discrete-time model, with the model's discount."""
    return _gathered("sum_over_time", expr, None)


def max_over_time(expr: Any, over: Phase | None = None) -> Expr:
    """The largest value that the expression takes, over the horizon or over one phase."""
    return _gathered("max_over_time", expr, over)


def min_over_time(expr: Any, over: Phase | None = None) -> Expr:
    """The smallest value that the expression takes, over the horizon or over one phase."""
    return -max_over_time(-as_expr(expr), over)
