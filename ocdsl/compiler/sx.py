"""Small operations on SX expressions that CasADi lacks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import casadi as ca
import numpy as np

from ocdsl.arrays import Array


def depends(expression: ca.SX, *symbols: ca.SX) -> bool:
    """Whether an expression contains any of the symbols, inside a `floor` or a condition too."""
    if expression.is_constant():
        return False
    wanted = symbols[0] if len(symbols) == 1 else column(symbols)
    return bool(wanted.numel() and ca.depends_on(expression, wanted))


def rows_depending(expression: ca.SX, symbols: ca.SX) -> Array:
    """A mask of the rows of a column that contain any of the symbols."""
    if not (symbols.numel() and expression.nnz()):
        return np.zeros(expression.numel(), dtype=bool)
    return np.array(ca.which_depends(expression, symbols, 1, True), dtype=bool)


def symbols_used(expression: ca.SX, symbols: ca.SX) -> Array:
    """A mask of the symbols that an expression contains."""
    if not (symbols.numel() and expression.nnz()):
        return np.zeros(symbols.numel(), dtype=bool)
    return np.array(ca.which_depends(expression, symbols, 1, False), dtype=bool)


def is_lookup(node: ca.SX) -> bool:
    """Whether a node is the result of reading or searching long data; see `language.data.lookups`."""
    return bool(node.is_op(ca.OP_FLOOR) and node.dep(0).is_output())


def rebuilt(node: ca.SX, operands: list[ca.SX]) -> ca.SX:
    """A node's operation, on other operands."""
    if node.is_output():
        return operands[0].get_output(node.which_output())
    if node.is_call():
        return node.which_function()(operands[0])[0].dep(0)
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(node.op(), *operands)


def extremes(value: ca.SX, w: ca.SX, lower: ca.SX, upper: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The least and the largest value over a box on w, of a scalar that is monotone in each entry."""
    if not depends(value, w):
        return value, value
    rising = ca.substitute(ca.densify(ca.gradient(value, w)), w, ca.fmin(ca.fmax(1, lower), upper)) >= 0
    corners = ca.if_else(rising, lower, upper), ca.if_else(rising, upper, lower)
    return ca.substitute(value, w, corners[0]), ca.substitute(value, w, corners[1])


def walk(expression: ca.SX) -> Iterator[ca.SX]:
    """Every distinct scalar node of an expression, operands before their users, without recursion."""
    seen: set[int] = set()
    pending = [(ca.SX(element), False) for element in reversed(expression.nonzeros())]
    while pending:
        node, expanded = pending.pop()
        if expanded:
            yield node
        elif (key := node.element_hash()) not in seen:
            seen.add(key)
            pending.append((node, True))
            pending.extend((node.dep(i), False) for i in range(node.n_dep()))


def sparse_solve(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """Solve a square system by symbolic elimination, keeping its sparsity.

    CasADi's own `solve` uses a QR factorisation, which fills a banded matrix. The pivots here are the
    diagonal, which suits the matrices of implicit steps, I - hJ.
    """
    n = matrix.size1()
    rows: list[dict[int, ca.SX]] = [{} for _ in range(n)]
    below: list[set[int]] = [set() for _ in range(n)]
    entries = ca.vertsplit(matrix.nz[:].reshape((-1, 1)))
    for i, j, entry in zip(*matrix.sparsity().get_triplet(), entries, strict=True):
        rows[i][j] = entry
        if i > j:
            below[j].add(i)
    values = ca.vertsplit(ca.densify(right))
    for k in range(n):
        for i in sorted(below[k]):
            factor = rows[i].pop(k) / rows[k][k]
            values[i] = values[i] - factor * values[k]
            for j, entry in rows[k].items():
                if j > k:
                    rows[i][j] = rows[i].get(j, 0) - factor * entry
                    if i > j:
                        below[j].add(i)
    for k in reversed(range(n)):
        for j, entry in rows[k].items():
            if j > k:
                values[k] = values[k] - entry * values[j]
        values[k] = values[k] * (1 / rows[k][k])
    return ca.vertcat(*values)


def rewrite(expression: ca.SX, rule: Callable[[ca.SX, list[ca.SX]], ca.SX | None]) -> ca.SX:
    """An expression rebuilt from its leaves up.

    `rule` gets each scalar node with its new operands, and returns a replacement or None.
    """
    changed: dict[int, ca.SX] = {}
    for node in walk(expression):
        old = [node.dep(i) for i in range(node.n_dep())]
        new = [changed.get(operand.element_hash(), operand) for operand in old]
        if (replacement := rule(node, new)) is not None:
            changed[node.element_hash()] = replacement
        elif any(a is not b for a, b in zip(old, new, strict=True)):
            changed[node.element_hash()] = rebuilt(node, new)
    rows = ca.vertsplit(ca.densify(ca.vec(expression)))
    return ca.reshape(column(changed.get(row.element_hash(), row) for row in rows), expression.shape)


def replace(expression: ca.SX, nodes: list[ca.SX], replacements: list[ca.SX]) -> ca.SX:
    """An expression with some of its scalar nodes exchanged; `casadi.substitute` takes only symbols."""
    given = {node.element_hash(): new for node, new in zip(nodes, replacements, strict=True)}
    return rewrite(expression, lambda node, _: given.get(node.element_hash()))


def column(parts: Iterable[ca.SX]) -> ca.SX:
    """Columns stacked; of none, an empty column."""
    listed = [*parts]
    return ca.vertcat(ca.SX(0, 1), *listed) if listed else ca.SX(0, 1)


def symbols_named(labels: Iterable[str]) -> ca.SX:
    return column(ca.SX.sym(label) for label in labels)
