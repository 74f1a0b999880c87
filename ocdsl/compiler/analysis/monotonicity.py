"""Whether an expression rises or falls with each of its nodes, which decides where an epigraph is exact."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import depends, walk

from .time_data import sample_times

RISES, FALLS = 1, 2
BOTH = RISES | FALLS
_FLIPPED = {0: 0, RISES: FALLS, FALLS: RISES, BOTH: BOTH}
_RISING = {ca.OP_ADD, ca.OP_TWICE, ca.OP_SQRT, ca.OP_EXP, ca.OP_LOG, ca.OP_FMAX, ca.OP_FMIN, ca.OP_TANH}
_RISING |= {ca.OP_ATAN, ca.OP_SINH, ca.OP_LOG1P, ca.OP_EXPM1, ca.OP_ERF, ca.OP_ASINH}
_NEVER_NEGATIVE = {ca.OP_SQ, ca.OP_FABS, ca.OP_SQRT, ca.OP_EXP, ca.OP_COSH, ca.OP_HYPOT}
_NEVER_NEGATIVE |= {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR}
_POWERS = {ca.OP_SQ, ca.OP_FABS, ca.OP_POW, ca.OP_CONSTPOW}
_DEEPEST = 40  # the search for a sign recurses, and gives up below this depth


class Monotony:
    """The analysis at some values of the parameters. `holds` says whether it stands at others."""

    def __init__(self, problem: Problem, p: Array) -> None:
        self.problem, self.p = problem, p
        self._unknowns = ca.vertcat(*problem.stage_arguments[:-1], *problem.boundary_arguments[:4])
        self._relied_on: list[ca.SX] = []
        self._data_signs: dict[int, tuple[ca.Function, int]] = {}
        self._check: tuple[ca.Function, Array] | None = None

    def fixed(self, expression: ca.SX) -> bool:
        """Whether it depends on nothing but parameters."""
        return not depends(expression, self._unknowns)

    def fixed_sign(self, expression: ca.SX) -> float:
        if expression.is_constant():
            return float(np.sign(float(expression)))
        self._relied_on.append(expression)
        return float(np.sign(float(ca.Function("sign", [self.problem.p], [expression]).call([self.p])[0])))

    def holds(self, p: Array) -> bool:
        if any(self._sign_in_time(function, p) != sign for function, sign in self._data_signs.values()):
            return False
        if not self._relied_on:
            return True
        if self._check is None:
            signs = ca.Function(
                "signs", [self.problem.p], [ca.densify(ca.sign(ca.vertcat(*self._relied_on)))]
            )
            self._check = signs, signs.call([self.p])[0].nonzeros()
        return bool(self._check[0].call([p])[0].nonzeros() == self._check[1])

    def sign(self, node: ca.SX, depth: int = 0) -> int:
        """1 if it is never negative, -1 if it is never positive, and 0 if that is not known."""
        if node.op() in _NEVER_NEGATIVE:
            return 1
        if self.fixed(node):
            return -1 if self.fixed_sign(node) < 0 else 1
        if node.is_symbolic():
            return self._symbol_sign(node)
        operation, problem = node.op(), self.problem
        if not (
            problem.free_time
            or problem.infinite
            or depends(node, problem.x, problem.u, *problem.boundary_arguments[:-1])
        ):
            if (key := node.element_hash()) not in self._data_signs:
                function = ca.Function("data", [problem.t, problem.p], [node])
                self._data_signs[key] = function, self._sign_in_time(function, self.p)
            return self._data_signs[key][1]
        if depth > _DEEPEST:
            return 0
        a, b = ([self.sign(node.dep(i), depth + 1) for i in range(node.n_dep())] * 2)[:2]
        if operation in (ca.OP_MUL, ca.OP_DIV):
            return a * b
        if operation in (ca.OP_ADD, ca.OP_SUB):
            return a if a == (b if operation == ca.OP_ADD else -b) else 0
        if operation in (ca.OP_FMAX, ca.OP_FMIN):
            side = 1 if operation == ca.OP_FMAX else -1
            return side if side in (a, b) else a if a == b else 0
        if operation in (ca.OP_POW, ca.OP_CONSTPOW):
            return max(a, 0)
        return {ca.OP_NEG: -a, ca.OP_TWICE: a, ca.OP_INV: a}.get(operation, 0)

    def _sign_in_time(self, function: ca.Function, p: Array) -> int:
        """The same for a function of time and the parameters, such as a price."""
        values = function(sample_times(self.problem, p)[None], p).full()
        return 1 if (values >= 0).all() else -1 if (values <= 0).all() else 0

    def _symbol_sign(self, symbol: ca.SX) -> int:
        problem = self.problem
        if ca.is_equal(symbol, problem.t):
            return 1
        states = [a.state_box for a in problem.phases]
        places = [(problem.w, [problem.static_box]), (problem.u, [a.control_box for a in problem.phases])]
        for symbols, boxes in (*places, (problem.x, states), *((a.x, states) for a in problem.points)):
            if depends(symbol, symbols):
                i = ca.which_depends(symbol, symbols, 1, False).index(True)
                if all(self.fixed_sign(box.lower[i]) >= 0 for box in boxes):
                    return 1
                return -1 if all(self.fixed_sign(box.upper[i]) <= 0 for box in boxes) else 0
        return 0

    def directions(self, rows: ca.SX, roots: list[int], targets: list[ca.SX]) -> list[int]:
        """How each target node moves some rows, whose own directions are `roots`: RISES, FALLS, BOTH or 0."""
        order, above = list(walk(rows)), {target.element_hash() for target in targets}
        for node in order:
            if any(node.dep(i).element_hash() in above for i in range(node.n_dep())):
                above.add(node.element_hash())
        found: dict[int, int] = {}
        for row, root in zip(ca.vertsplit(ca.densify(rows)), roots, strict=True):
            found[row.element_hash()] = found.get(row.element_hash(), 0) | root
        for node in reversed(order):
            direction = found.get(node.element_hash(), 0)
            if direction & FALLS and node.op() in _POWERS:
                direction = BOTH  # an operand that is let down could pass zero and raise the power again
            for i in range(node.n_dep() if direction and node.element_hash() in above else 0):
                if (key := node.dep(i).element_hash()) in above:
                    sign = self._derivative_sign(node, i)
                    passed = BOTH if not sign else direction if sign > 0 else _FLIPPED[direction]
                    found[key] = found.get(key, 0) | passed
        return [found.get(target.element_hash(), 0) for target in targets]

    def _derivative_sign(self, node: ca.SX, i: int) -> int:
        operation = node.op()
        if operation in _RISING:
            return 1
        if operation in (ca.OP_SUB, ca.OP_NEG):
            return 1 if operation == ca.OP_SUB and i == 0 else -1
        if operation == ca.OP_MUL or (operation == ca.OP_DIV and i == 0):
            return self.sign(node.dep(1 - i))
        if operation == ca.OP_IF_ELSE_ZERO:
            return i
        rises = operation in (ca.OP_SQ, ca.OP_FABS)
        if operation in (ca.OP_POW, ca.OP_CONSTPOW) and i == 0 and self.fixed(node.dep(1)):
            rises = self.fixed_sign(node.dep(1)) > 0
        return 1 if rises and self.sign(node.dep(0)) > 0 else 0  # these rise only right of zero


def squares(node: ca.SX) -> ca.SX | None:
    """The sum of squares under a node that is a Euclidean norm, however it was spelt; else None."""
    if node.is_op(ca.OP_HYPOT):
        return node.dep(0) ** 2 + node.dep(1) ** 2
    pending = [node.dep(0)] if node.is_op(ca.OP_SQRT) else [node]
    while pending:
        term = pending.pop()
        operands = [term.dep(i) for i in range(term.n_dep())]
        scaled = [o for o in operands if not (o.is_constant() and float(o) > 0)]
        if term.op() in (ca.OP_ADD, ca.OP_TWICE):
            pending += operands
        elif len(scaled) == 1 and (
            term.is_op(ca.OP_MUL) or (term.is_op(ca.OP_DIV) and scaled[0] is operands[0])
        ):
            pending += scaled
        elif not (term.is_op(ca.OP_SQ) or term.is_zero()):
            return None
    return node.dep(0) if node.is_op(ca.OP_SQRT) else None
