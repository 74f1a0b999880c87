"""Expressions as short text, for labels and messages."""

from __future__ import annotations

import numpy as np

from .expr import Expr, Variable

_INFIX = {
    "le": ("<=", 0),
    "lt": ("<", 0),
    "ge": (">=", 0),
    "gt": (">", 0),
    "eq": ("==", 0),
    "ne": ("!=", 0),
    "or": ("|", 1),
    "and": ("&", 2),
    "add": ("+", 3),
    "sub": ("-", 3),
    "mul": ("*", 4),
    "div": ("/", 4),
    "matmul": ("@", 4),
    "pow": ("**", 6),
}
_ATOMIC = 9


def text(expr: Expr, width: int = 120) -> str:
    """The expression as the user might have typed it, with its deepest parts left out to fit the width."""
    for depth in (12, 8, 6, 4, 3, 2, 1):
        if len(result := _text(expr, depth)[0]) <= width:
            return result
    return result[: width - 3] + "..."


def _text(expr: Expr, depth: int) -> tuple[str, int]:
    """The text, and how tightly it binds."""
    op = expr.op
    if isinstance(expr, Variable):
        return expr.name, _ATOMIC
    if op == "const":
        return _constant(expr.data), 5 if not expr.shape and expr.data < 0 else _ATOMIC
    if op in ("phase_start", "phase_end"):
        assert expr.model is not None
        return f"{expr.model._phases[expr.data].name}.{op.removeprefix('phase_')}", _ATOMIC
    if not expr.args:
        return "t" if op == "time" else op, _ATOMIC
    if depth == 0:
        return "...", _ATOMIC

    def operand(index: int, binding: int = 0) -> str:
        inner, tightness = _text(expr.args[index], depth - 1)
        return inner if tightness >= binding else f"({inner})"

    if op in _INFIX:
        sign, binding = _INFIX[op]
        left, right = operand(0, binding + (op == "pow")), operand(1, binding + (op not in ("add", "mul")))
        return f"{left}**{right}" if op == "pow" else f"{left} {sign} {right}", binding
    if op in ("neg", "not"):
        return f"{'-' if op == 'neg' else '~'}{operand(0, 5)}", 5
    if op == "linear":
        return f"<{expr.data.shape[0]}x{expr.data.shape[1]} matrix> @ {operand(0, 5)}", 4
    if op in ("dot", "next", "initial", "final"):
        return f"{operand(0, _ATOMIC)}.{op}", _ATOMIC
    if op in ("at", "delay", "lookup"):
        return operand(0, _ATOMIC) + ("[{}]" if op == "lookup" else ".at({})").format(operand(1)), _ATOMIC
    if op == "gather":
        return f"{operand(0, _ATOMIC)}[{_index(expr)}]", _ATOMIC
    operands = [operand(i) for i in range(min(len(expr.args), 4))] + ["..."] * (len(expr.args) > 4)
    if op == "norm" and expr.data != 2:
        operands.append(f"{expr.data:g}")
    name = (
        expr.data.name
        if op in ("apply", "apply_with")
        else {"concat": "vector", "total": "sum", "largest": "max"}.get(op, op)
    )
    return f"{name}({', '.join(operands)})", _ATOMIC


def _constant(value: np.ndarray) -> str:
    if value.ndim == 0:
        return f"{float(value):g}"
    if value.ndim == 1 and value.size <= 4:
        return f"[{', '.join(f'{v:g}' for v in value)}]"
    return f"<{'x'.join(map(str, value.shape))} array>"


def _index(expr: Expr) -> str:
    indices, source = expr.data, expr.args[0]
    if not expr.shape:
        return ", ".join(map(str, np.unravel_index(indices[0], source.shape))) if source.shape else "0"
    if source.ndim == 1 and len(indices) and np.all(np.diff(indices) == 1):
        return f"{indices[0]}:{indices[-1] + 1}"
    return "..."
