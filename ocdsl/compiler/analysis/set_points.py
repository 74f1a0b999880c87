"""The values about which a model measures its variables, such as the 300 in ``(x - 300)**2``."""

from __future__ import annotations

from collections import defaultdict

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.tape import OPERATIONS, Tape

_Line = tuple[int, float, float]
"""(variable, slope, offset) of a node that is affine in one variable. A constant has the variable -1."""


def set_points(function: ca.Function, variables: Array, known: Array) -> dict[int, list[tuple[float, float]]]:
    """By variable, the zero and the unit of each largest term ``(v - zero) / unit`` in a function.

    For each flat input, `variables` has the variable that it stands for or -1, and `known` its value or NaN.
    """
    tape, lines, found = Tape.of(function), list[_Line | None](), defaultdict(list)
    constants, inputs, values = tape.constants.tolist(), variables.tolist(), known.tolist()
    for code, a, b in tape.code.tolist():
        name, line = OPERATIONS[code], None
        if name == "const":
            line = -1, 0.0, constants[a]
        elif name == "input":
            line = (inputs[a], 1.0, 0.0) if inputs[a] >= 0 else (-1, 0.0, values[a])
        elif name in ("output", "neg", "twice", "assign"):
            factor = {"neg": -1.0, "twice": 2.0}.get(name, 1.0)
            operands = [lines[a], (-1, 0.0, factor)]
            line = None if name == "output" else _affine("mul", *operands)
        else:
            operands = [lines[a], lines[b]]
            line = _affine(name, *operands)
        if line is None:
            for variable, slope, offset in filter(None, operands):
                if variable >= 0 and slope:
                    found[variable].append((-offset / slope, 1 / abs(slope)))
        lines.append(line if line and np.isfinite(line[1] + line[2]) else None)
    return dict(found)


def _affine(name: str, left: _Line | None, right: _Line | None) -> _Line | None:
    if left is None or right is None:
        return None
    (i, a, b), (j, c, d) = left, right
    if name in ("add", "sub") and (i == j or min(i, j) < 0):
        sign = 1.0 if name == "add" else -1.0
        return max(i, j), a + sign * c, b + sign * d
    if name == "mul" and min(i, j) < 0:
        return max(i, j), a * d + b * c, b * d
    return (i, a / d, b / d) if name == "div" and j < 0 and d else None
