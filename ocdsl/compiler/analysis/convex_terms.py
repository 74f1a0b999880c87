"""Rewriting convex expressions as a quadratic and a list of simple sets.

The rules read the expression graph and push constant factors down through sums, so the order and the
grouping of terms do not matter. A factor may depend on time and on the parameters; the sign that it must
have is recorded as a `Condition`, to be checked once the numbers are known.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import casadi as ca
import numpy as np

from ocdsl.compiler.sx import rewrite, symbols_used
from ocdsl.compiler.tape import OPERATIONS, Tape

from .structure import quote

_CONSTANT, _AFFINE, _QUADRATIC, _OTHER = range(4)
_ZERO, _ONE, _INFINITY = ca.SX(0), ca.SX(1), ca.SX(np.inf)


class Kind(IntEnum):
    """The set in which the rows of a `Term` should lie."""

    interval = 0
    """Each row between `lower` and `upper`."""
    cone = 1
    """The Euclidean norm of the other rows at most the first."""


@dataclass(frozen=True, eq=False)
class Term:
    """`weight` times the distance of some affine rows from a set.

    An infinite weight makes a constraint, and a cone is always one.
    """

    kind: Kind
    rows: ca.SX
    lower: ca.SX
    upper: ca.SX
    weight: ca.SX
    label: str = ""
    """The constraint that it comes from; empty for a part of the cost."""


@dataclass(frozen=True, eq=False)
class Condition:
    """`term` is convex where this matrix, of time and the parameters, is positive semidefinite."""

    matrix: ca.SX
    term: ca.SX
    place: str
    sizes: Callable[[], ca.SX] | None = None
    """For each diagonal entry, the size of the terms that add up to it, which bounds its rounding error."""


class NotConvexError(Exception):
    """The rules do not show that an expression is convex. The message quotes the term."""


@dataclass(eq=False)
class Lowered:
    """What some expressions have become so far."""

    terms: list[Term] = field(default_factory=list)
    extras: list[ca.SX] = field(default_factory=list)
    """New unknowns, each of which lies above a convex term."""
    conditions: list[Condition] = field(default_factory=list)
    checked: bool = False
    """Whether convexity is known already, so that no Hessian need be formed to check it."""


Pieces = list[tuple[ca.SX, int]]
"""Factors, each with the node that it multiplies."""


class Lowering:
    """The rules, for the rows of one column of expressions. They add to `lowered`.

    `opaque` maps the hash of a symbol that stands for a non-affine quantity (an integral, a peak) to a
    function that gives, for a factor, an affine expression that lies above the factor times that symbol.
    """

    def __init__(
        self,
        expressions: ca.SX,
        unknowns: ca.SX,
        lowered: Lowered,
        place: str,
        label: str = "",
        opaque: Mapping[int, Callable[[ca.SX, Lowering], ca.SX]] | None = None,
    ) -> None:
        self.lowered, self.place, self.label, self._opaque = lowered, place, label, opaque or {}
        self._unknowns = unknowns
        symbols = ca.symvar(expressions)
        column = ca.vertcat(ca.SX(0, 1), *symbols)
        function = ca.Function("graph", [column], [ca.densify(expressions)])
        self._symbols, self._nodes = symbols, function.instructions_sx()
        tape, self._sources = Tape.with_sources(function)
        self._code = [(OPERATIONS[operation], a, b) for operation, a, b in tape.code.tolist()]
        self._degree: list[int] = []
        self.rows = [0] * expressions.numel()
        """The node of each row."""
        moving = symbols_used(unknowns, column)
        for name, a, b in self._code:
            if name == "input":
                degree = _OTHER if symbols[a].element_hash() in self._opaque else int(moving[a])
            elif name in ("const", "output"):
                degree = _CONSTANT
                if name == "output":
                    self.rows[b] = a
            else:
                degree = _degree_of(name, self._degree[a], self._degree[b])
            self._degree.append(degree)

    def node(self, index: int) -> ca.SX:
        name, a, _ = self._code[index]
        return self._symbols[a] if name == "input" else self._nodes[self._sources[index]]

    def is_affine(self, index: int) -> bool:
        return self._degree[index] <= _AFFINE

    def require_affine(self, index: int) -> None:
        if not self.is_affine(index):
            _, pieces = self._expand([(_ONE, index)], _AFFINE)
            raise NotConvexError(f"{self.place} has the nonlinear term {quote(self.node(pieces[0][1]))}")

    def cost(self, index: int) -> ca.SX:
        """The quadratic part of a cost. The rest becomes terms with finite weights."""
        quadratic, pieces = self._expand([(_ONE, index)], _QUADRATIC)
        self._need_convex(quadratic)
        for factor, piece in pieces:
            name, a, b = self._code[piece]
            if name == "sq":
                self._need(factor, piece)
                quadratic += factor * self._magnitude(a, piece) ** 2
            elif name == "fabs" and self.is_affine(a):
                self._add(Kind.interval, self.node(a), _ZERO, _ZERO, self._need(factor, piece))
            elif name in ("fmax", "fmin") and self.is_affine(a) and self.is_affine(b):
                sign = 1 if name == "fmax" else -1
                excess, weight = sign * (self.node(a) - self.node(b)), self._need(sign * factor, piece)
                self._add(Kind.interval, excess, -_INFINITY, _ZERO, weight)
                quadratic += factor * self.node(b)
            else:
                quadratic += self._above(factor, piece)
        return quadratic

    def constrain(self, index: int, factor: ca.SX = _ONE, rest: ca.SX = _ZERO) -> None:
        """Require ``factor * node + rest <= 0``, for an affine rest."""
        affine, pieces = self._expand([(factor, index)], _AFFINE)
        affine += rest
        squares = [piece for piece in pieces if self._code[piece[1]][0] in ("sq", "mul")]
        if len(pieces) == 1 and not squares and self._code[pieces[0][1]][0] != "input":
            self._constrain_piece(*pieces[0], affine)
            return
        for piece in pieces:
            if self._code[piece[1]][0] not in ("sq", "mul"):
                affine += self._above(*piece)
        if not squares:
            self._add(Kind.interval, affine, -_INFINITY, _ZERO)
            return
        rows, affine = self._squares(squares, affine)
        if self._is_constant(affine):
            self._add(Kind.cone, ca.vertcat(-ca.sign(affine) * ca.sqrt(ca.fabs(affine)), rows), _ZERO, _ZERO)
        else:  # |v|^2 <= r is |(2 sqrt(c) v, r - c)| <= r + c for any c > 0; near r it is best scaled
            c = ca.fabs(self._at_zero(affine))
            c = ca.if_else(c > 1e-6, c, 1)
            self._add(Kind.cone, ca.vertcat(c - affine, 2 * ca.sqrt(c) * rows, -affine - c), _ZERO, _ZERO)

    def new_unknown(self) -> ca.SX:
        self.lowered.extras.append(ca.SX.sym("epigraph"))
        return self.lowered.extras[-1]

    def _expand(self, start: Pieces, degree: int) -> tuple[ca.SX, Pieces]:
        """A sum as a polynomial of at most this degree, and the pieces that are not sums themselves."""
        factors: dict[int, ca.SX] = {}
        waiting: list[int] = []

        def push(factor: ca.SX, index: int) -> None:
            if index not in factors:
                heapq.heappush(waiting, -index)
            factors[index] = factors[index] + factor if index in factors else factor

        for piece in start:
            push(*piece)
        polynomial, pieces = _ZERO, []
        while waiting:  # users come before their operands, so a shared node is visited once
            index = -heapq.heappop(waiting)
            factor, (name, a, b) = factors.pop(index), self._code[index]
            if factor.is_zero():
                continue
            if self._degree[index] <= degree:
                polynomial = polynomial + factor * self.node(index)
            elif name in ("add", "sub"):
                push(factor, a)
                push(factor if name == "add" else -factor, b)
            elif name in ("neg", "twice", "assign"):
                push({"neg": -1, "twice": 2, "assign": 1}[name] * factor, a)
            elif name == "mul" and _CONSTANT in (self._degree[a], self._degree[b]):
                constant, other = (b, a) if self._degree[a] else (a, b)
                push(factor * self.node(constant), other)
            elif name == "div" and not self._degree[b]:
                push(factor / self.node(b), a)
            elif name == "if_else_zero" and not self._degree[a]:
                push(ca.if_else(self.node(a), factor, 0), b)
            else:
                pieces.append((factor, index))
        return ca.SX(polynomial), pieces

    def _constrain_piece(self, factor: ca.SX, index: int, rest: ca.SX) -> None:
        name, a, _ = self._code[index]
        if name in ("fmax", "fmin"):
            self._need(factor if name == "fmax" else -factor, index)
            for operand in self._operands(index):
                self.constrain(operand, factor, rest)
        elif name == "fabs" and self.is_affine(a):
            row = self._need(factor, index) * self.node(a)
            if self._is_constant(rest):
                self._add(Kind.interval, row, rest, -rest)
            else:
                self._add(Kind.interval, ca.vertcat(rest + row, rest - row), -_INFINITY, _ZERO)
        elif name == "fabs" and self._is_magnitude(a):
            self.constrain(a, factor, rest)
        elif name in ("sqrt", "hypot"):
            rows = self._need(factor, index) * self._norm_rows(index)
            self._add(Kind.cone, ca.vertcat(-rest, rows), _ZERO, _ZERO)
        else:
            raise self._refusal(index)

    def _operands(self, index: int) -> list[int]:
        """The operands of nested maxima, or of nested minima."""
        found, waiting, seen = [], [index], set()
        while waiting:
            if (node := waiting.pop()) not in seen:
                seen.add(node)
                if self._code[node][0] == self._code[index][0] and self._degree[node]:
                    waiting.extend(self._code[node][1:])
                else:
                    found.append(node)
        return found

    def _above(self, factor: ca.SX, index: int) -> ca.SX:
        """An affine expression that lies above factor * node, and can touch it."""
        name = self._code[index][0]
        if name == "input":
            return self._opaque[self.node(index).element_hash()](factor, self)
        sign, level = -1 if name == "fmin" else 1, self.new_unknown()
        self._constrain_piece(ca.SX(sign), index, -level)
        return self._need(sign * factor, index) * level

    def _is_magnitude(self, index: int) -> bool:
        """Whether a node is plainly never negative, and has no square in it outside a norm."""
        constant, pieces = self._expand([(_ONE, index)], _CONSTANT)
        if not (constant.is_constant() and float(constant) >= 0):
            return False
        return all(
            factor.is_constant()
            and float(factor) > 0
            and (
                self._code[piece][0] in ("fabs", "sqrt", "hypot")
                or (self._code[piece][0] == "fmax" and any(map(self._is_magnitude, self._operands(piece))))
            )
            for factor, piece in pieces
        )

    def _magnitude(self, index: int, square: int) -> ca.SX:
        """An affine expression whose square can stand for the square of a node."""
        name, a, b = self._code[index]
        if self.is_affine(index):
            return self.node(index)
        if name == "fabs" and self.is_affine(a):
            return self.node(a)
        negative = name == "fmin" and (self.node(a).is_zero() or self.node(b).is_zero())
        if not (negative or self._is_magnitude(index)):
            raise self._refusal(square)
        level = self.new_unknown()
        self.constrain(index, -_ONE if negative else _ONE, -level)
        return level

    def _norm_rows(self, index: int) -> ca.SX:
        """The affine rows whose Euclidean norm a square root is."""
        name, a, b = self._code[index]
        if name == "hypot":
            return ca.vertcat(self._magnitude(a, index), self._magnitude(b, index))
        affine, pieces = self._expand([(_ONE, a)], _AFFINE)
        if not pieces or any(self._code[piece][0] not in ("sq", "mul") for _, piece in pieces):
            raise self._refusal(index)
        if self._is_constant(affine) and all(self._code[piece][0] == "sq" for _, piece in pieces):
            rows = self._squares(pieces, affine)[0]
            return rows if affine.is_zero() else ca.vertcat(rows, ca.sqrt(self._need(affine, index)))
        if self._degree[a] != _QUADRATIC:
            raise self._refusal(index)
        matrix, variables = self._hessian(self.node(a))
        gradient = self._at_zero(ca.gradient(self.node(a), variables)) / 2
        matrix = ca.blockcat(matrix / 2, gradient, gradient.T, self._at_zero(self.node(a)))

        def sizes() -> ca.SX:
            whole = _uncancelled(self.node(a))
            return ca.vertcat(self._diagonal(whole, variables) / 2, self._at_zero(whole))

        self.lowered.conditions.append(Condition(matrix, self.node(index), self.place, sizes))
        return _factor(matrix) @ ca.vertcat(variables, 1)

    def _squares(self, pieces: Pieces, rest: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Squares, products and an affine rest, as the squared norm of some rows and a new affine rest."""
        plain = all(self._code[i][0] == "sq" and not (f.is_constant() and float(f) < 0) for f, i in pieces)
        if plain:
            rows = [ca.sqrt(self._need(f, i)) * self._magnitude(self._code[i][1], i) for f, i in pieces]
            return ca.vertcat(*rows), rest
        for _, index in pieces:
            if self._degree[index] != _QUADRATIC:
                raise self._refusal(index)
        quadratic = ca.sum1(ca.vertcat(*(factor * self.node(index) for factor, index in pieces)))
        self._need_convex(quadratic)
        matrix, variables = self._hessian(quadratic)
        gradient = self._at_zero(ca.gradient(quadratic, variables))
        return _factor(matrix / 2) @ variables, rest + ca.dot(gradient, variables) + self._at_zero(quadratic)

    def _hessian(self, quadratic: ca.SX) -> tuple[ca.SX, ca.SX]:
        variables = self._unknowns[np.flatnonzero(symbols_used(quadratic, self._unknowns)).tolist()]
        return self._at_zero(ca.hessian(quadratic, variables)[0]), variables

    def _at_zero(self, expression: ca.SX) -> ca.SX:
        unknowns = ca.vertcat(self._unknowns, *self.lowered.extras)
        return ca.substitute(expression, unknowns, ca.SX.zeros(unknowns.numel()))

    def _is_constant(self, expression: ca.SX) -> bool:
        return not symbols_used(expression, ca.vertcat(self._unknowns, *self.lowered.extras)).any()

    def _need_convex(self, quadratic: ca.SX) -> None:
        if self.lowered.checked or self._is_constant(quadratic):
            return
        matrix, variables = self._hessian(quadratic)
        if matrix.nnz():
            sizes = lambda: self._diagonal(_uncancelled(quadratic), variables)  # noqa: E731
            self.lowered.conditions.append(Condition(matrix, quadratic, self.place, sizes))

    def _diagonal(self, quadratic: ca.SX, variables: ca.SX) -> ca.SX:
        hessian = ca.hessian(quadratic, variables)[0]
        return ca.densify(ca.substitute(ca.diag(hessian), variables, ca.SX.ones(variables.shape)))

    def _need(self, factor: ca.SX, index: int) -> ca.SX:
        """A factor that must not be negative."""
        self.lowered.conditions.append(Condition(factor, self.node(index), self.place))
        return factor

    def _add(self, kind: Kind, rows: ca.SX, lower: ca.SX, upper: ca.SX, weight: ca.SX = _INFINITY) -> None:
        self.lowered.terms.append(Term(kind, rows, lower, upper, weight, self.label))

    def _refusal(self, index: int) -> NotConvexError:
        return NotConvexError(
            f"{self.place} has the nonlinear term {quote(self.node(index))}, which is not a convex "
            "quadratic, a norm or a maximum of such terms"
        )


def _uncancelled(polynomial: ca.SX) -> ca.SX:
    """A polynomial in which all terms add, whatever their signs."""

    def rule(node: ca.SX, new: list[ca.SX]) -> ca.SX | None:
        if node.op() in (ca.OP_ADD, ca.OP_MUL, ca.OP_SQ, ca.OP_TWICE) or node.is_call() or node.is_output():
            return None
        if node.op() in (ca.OP_SUB, ca.OP_NEG):
            return sum(new)
        if node.is_op(ca.OP_DIV):
            return new[0] / ca.fabs(node.dep(1))
        return ca.if_else(node.dep(0), new[1], 0) if node.is_op(ca.OP_IF_ELSE_ZERO) else ca.fabs(node)

    return rewrite(polynomial, rule)


def _degree_of(name: str, a: int, b: int) -> int:
    if name in ("add", "sub", "neg", "twice", "assign"):
        return max(a, b)
    if name in ("mul", "sq"):
        return min(a + b, _OTHER)
    if (name == "div" and not b) or (name == "if_else_zero" and not a):
        return a + b
    return _OTHER if a or b else _CONSTANT


def _factor(matrix: ca.SX) -> ca.SX:
    """R with R'R equal to a positive semidefinite matrix: Cholesky's method, skipping empty pivots."""
    rest, rows = ca.SX(matrix), []
    for k in range(matrix.size1()):
        pivot = rest[k, k]
        row = rest[k, :] * ca.if_else(pivot > 1e-13 * matrix[k, k], 1 / ca.sqrt(ca.fabs(pivot) + 1e-300), 0)
        row[0, :k] = ca.SX(1, k)
        rest = rest - row.T @ row
        rows.append(row)
    return ca.densify(ca.vertcat(*rows))
