"""Terms that gather an expression over time. They serve in costs and in constraints."""

from __future__ import annotations

from typing import Any

from ocdsl.errors import ModelError

from .declarations import Phase
from .expr import Expr, Has, Variable, as_expr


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


def switches(control: Any) -> Expr:
    """How often a finite control changes its value; for a vector, how often each entry does.

    The first value is a change only if the control was declared with a `history` that differs from it.

    Examples
    --------
    >>> import ocdsl as oc
    >>> m = oc.Model("pump", stages=24)
    >>> on = m.control("on", values=[0, 1])
    >>> m.subject_to(oc.switches(on) <= 4)
    """
    variable = control = as_expr(control)
    while variable.op == "gather":
        variable = variable.args[0]
    declared = variable.model._declarations[variable.name] if isinstance(variable, Variable) else None  # type: ignore[union-attr]
    if not (declared and declared.variable.kind == "control" and declared.whole):
        raise ModelError(
            f"oc.switches counts the changes of a control that has values= or integer=True, and {control} is "
            "not one. For the total variation of a control, use abs(u.dot)."
        )
    if control is not variable:
        return Expr("gather", (switches(control.args[0]),), control.shape, control.data)
    return Expr("switches", (variable,), variable.shape, adds=Has.UNKNOWN | Has.MEMORY, timeless=True)


def max_over_time(expr: Any, over: Phase | None = None) -> Expr:
    """The largest value that the expression takes, over the horizon or over one phase."""
    return _gathered("max_over_time", expr, over)


def min_over_time(expr: Any, over: Phase | None = None) -> Expr:
    """The smallest value that the expression takes, over the horizon or over one phase."""
    return -max_over_time(-as_expr(expr), over)
