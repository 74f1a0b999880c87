"""A cost as a sum of terms: its kinks, which become constraints, and its Gauss-Newton Hessian."""

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca

from ocdsl.compiler.analysis.structure import KINKS, find
from ocdsl.compiler.sx import column, depends


def terms(cost: ca.SX, s: ca.SX) -> Iterator[tuple[ca.SX, ca.SX]]:
    """The weight and the node of each term of a sum. The weights do not depend on `s`."""
    pending = [(ca.SX(1), ca.densify(cost))]
    while pending:
        weight, node = pending.pop()
        operation, operands = node.op(), [node.dep(i) for i in range(node.n_dep())]
        if operation in (ca.OP_ADD, ca.OP_SUB):
            pending += [(weight, operands[0]), (weight if operation == ca.OP_ADD else -weight, operands[1])]
        elif operation in (ca.OP_NEG, ca.OP_TWICE):
            pending.append((-weight if operation == ca.OP_NEG else 2 * weight, operands[0]))
        elif operation in (ca.OP_MUL, ca.OP_IF_ELSE_ZERO) and not depends(operands[0], s):
            pending.append((ca.SX.binary(operation, operands[0], weight), operands[1]))
        elif operation in (ca.OP_MUL, ca.OP_DIV) and not depends(operands[1], s):
            pending.append((ca.SX.binary(operation, weight, operands[1]), operands[0]))
        else:
            yield weight, node


@dataclass(frozen=True, eq=False)
class SplitCost:
    """``smooth + sum(max(least * rows, most * rows))``. It is convex where ``least <= most``."""

    smooth: ca.SX
    rows: ca.SX
    least: ca.SX
    most: ca.SX

    @classmethod
    def of(cls, cost: ca.SX, s: ca.SX) -> "SplitCost":
        if not find(cost, KINKS, s):
            return cls(cost, *[column([])] * 3)
        smooth, kinks = ca.SX(0), dict[int, tuple[ca.SX, ca.SX]]()
        for weight, node in terms(cost, s):
            if node.op() in KINKS and depends(node, s):  # a scheme reads a control's kink several times
                kinks[node.element_hash()] = weight + kinks.get(node.element_hash(), (0,))[0], node
            else:
                smooth += weight * node
        parts = []
        for weight, node in kinks.values():
            if node.is_op(ca.OP_FABS):
                parts.append((node.dep(0), -weight, weight))
            elif band := _band(node, s):
                inner, half = band
                smooth += weight * ca.fmax(-half, 0)
                parts += [(side * inner - ca.fmax(half, 0), ca.SX(0), weight) for side in (1, -1)]
            else:
                smooth += weight * node.dep(1)
                limits = (ca.SX(0), weight) if node.is_op(ca.OP_FMAX) else (weight, ca.SX(0))
                parts.append((node.dep(0) - node.dep(1), *limits))
        return cls(smooth, *(column(part[i] for part in parts) for i in range(3)))


def _band(node: ca.SX, s: ca.SX) -> tuple[ca.SX, ca.SX] | None:
    """The e and r of ``max(abs(e) - r, 0)``, which is one kink on each side."""
    if not (node.is_op(ca.OP_FMAX) and (node.dep(0).is_zero() or node.dep(1).is_zero())):
        return None
    found = [(weight, term, depends(term, s)) for weight, term in terms(node.dep(0) + node.dep(1), s)]
    moving = [(weight, term) for weight, term, moves in found if moves]
    if len(moving) != 1 or not (
        moving[0][1].is_op(ca.OP_FABS) and moving[0][0].is_constant() and float(moving[0][0]) > 0
    ):
        return None
    return moving[0][0] * moving[0][1].dep(0), -sum(
        (weight * term for weight, term, moves in found if not moves), ca.SX(0)
    )


def gauss_newton(cost: ca.SX, s: ca.SX) -> ca.SX | None:
    """The Hessian of a sum of squares and products, without the curvature of their factors.

    None if the cost has a term of another kind that is not affine.
    """
    weights, left, right = [], [], []
    for weight, node in terms(cost, s):
        if node.is_op(ca.OP_SQ) or node.is_op(ca.OP_MUL):
            weights.append(weight)
            left.append(node.dep(0))
            right.append(node.dep(node.n_dep() - 1))
        elif not ca.is_linear(node, s):
            return None
    if not weights:
        return None
    both = ca.jacobian(column(left + right), s)
    half = both[: len(left), :].T @ (ca.diag(column(weights)) @ both[len(left) :, :])
    return 2 * half if all(map(ca.is_equal, left, right)) else half + half.T
