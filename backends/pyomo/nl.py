"""Reading the text form of AMPL's NL format, as Pyomo writes it, into CasADi expressions.

CasADi's own reader has no if-then-else, which `oc.where` and tables need. The format is described in
D. M. Gay, "Writing .nl Files" (2005).
"""

import math
from collections.abc import Iterator

import casadi as ca

_UNARY = {13: "floor", 14: "ceil", 15: "fabs", 16: "neg", 34: "not", 39: "sqrt", 43: "log", 44: "exp"}
_UNARY |= {41: "sin", 46: "cos", 38: "tan", 51: "asin", 53: "acos", 49: "atan"}
_UNARY |= {40: "sinh", 45: "cosh", 37: "tanh", 50: "asinh", 52: "acosh", 47: "atanh"}
_BINARY = {0: "add", 1: "sub", 2: "mul", 3: "div", 5: "pow", 21: "and", 22: "lt", 23: "le", 24: "eq"}
_OPERATIONS = {code: getattr(ca, f"OP_{name.upper()}") for code, name in (_UNARY | _BINARY).items()}
_IF, _LOG10, _SUM = 35, 42, 54
_ARITY = dict.fromkeys(_UNARY, 1) | dict.fromkeys(_BINARY, 2) | {_IF: 3, _LOG10: 1}
_ONE_OPERAND = frozenset(_OPERATIONS[code] for code in _UNARY)


class _Graph:
    """Scalar operations with repeats merged. The first nodes are the variables."""

    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.depths = [0] * variables
        self.constants: dict[float, int] = {}
        self.nodes: dict[tuple[int, int, int], int] = {}

    def constant(self, value: float) -> int:
        if (node := self.constants.get(value)) is None:
            node = self.constants[value] = len(self.depths)
            self.depths.append(0)
        return node

    def node(self, operation: int, a: int, b: int) -> int:
        depths = self.depths
        node = self.nodes.setdefault((operation, a, b), len(depths))
        if node == len(depths):
            depths.append(1 + (depths[a] if depths[a] > depths[b] else depths[b]))
        return node

    def total(self, terms: list[int]) -> int:
        while len(terms) > 1:  # in pairs, to keep the graph shallow
            pairs = [self.node(ca.OP_ADD, a, b) for a, b in zip(terms[::2], terms[1::2], strict=False)]
            terms = pairs + terms[2 * len(pairs) :]
        return terms[0]

    def combine(self, code: int, operands: list[int]) -> int:
        if code == _SUM:
            return self.total(operands)
        if code == _IF:
            test, chosen, otherwise = operands
            branches = [(test, chosen), (self.node(ca.OP_NOT, test, test), otherwise)]
            return self.total([self.node(ca.OP_IF_ELSE_ZERO, *branch) for branch in branches])
        if code == _LOG10:
            return self.node(ca.OP_DIV, self.combine(43, operands), self.constant(math.log(10)))
        return self.node(_OPERATIONS[code], operands[0], operands[-1])

    def build(self, x: ca.SX) -> ca.SX:
        """All nodes as SX. One call makes all nodes of one depth and operation: calls are the slow part."""
        values = ca.SX.zeros(len(self.depths))
        values[: self.variables] = x
        values[list(self.constants.values())] = ca.DM(list(self.constants))
        groups: dict[tuple[int, int], list[tuple[int, int, int]]] = {}
        for (operation, a, b), node in self.nodes.items():
            groups.setdefault((self.depths[node], operation), []).append((node, a, b))
        for (_, operation), members in sorted(groups.items()):
            nodes, left, right = map(list, zip(*members, strict=True))
            if operation in _ONE_OPERAND:
                values[nodes] = ca.SX.unary(operation, values[left])
            else:
                values[nodes] = ca.SX.binary(operation, values[left], values[right])
        return values


def _expression(lines: Iterator[str], graph: _Graph, leaves: dict[str, int]) -> int:
    """Read one expression in prefix order, without recursion."""
    pending: list[tuple[int, int, list[int]]] = []
    for line in lines:
        if line[0] == "o":
            code = int(line[1:])
            if code != _SUM and code not in _ARITY:
                raise ValueError(f"the NL operation {code} is not supported")
            pending.append((code, int(next(lines)) if code == _SUM else _ARITY[code], []))
            continue
        if (node := leaves.get(line)) is None:
            node = leaves[line] = graph.constant(float(line[1:]))
        while pending:
            code, count, operands = pending[-1]
            operands.append(node)
            if len(operands) < count:
                break
            node = graph.combine(code, operands)
            pending.pop()
        else:
            return node
    raise ValueError("the NL text ends inside an expression")


def _pairs(lines: Iterator[str], count: int) -> list[tuple[int, float]]:
    return [(int(index), float(value)) for index, value in (next(lines).split() for _ in range(count))]


def read(text: str, x: ca.SX) -> ca.SX:
    """The objective, to be minimised, and then each constraint's body minus its upper bound.

    The text must have been written without labels, and `x` stands for its variables in their order.
    """
    lines = iter(text.splitlines())
    header = [next(lines).partition("#")[0].split() for _ in range(10)]
    n, m = map(int, header[1][:2])
    graph = _Graph(n)
    leaves = {f"v{index}": index for index in range(n)}
    roots, signs, limits = [graph.constant(0.0)] * (m + 1), ca.DM.ones(m + 1), [0.0] * (m + 1)
    linear: list[tuple[int, int, float]] = []
    for line in lines:
        segment, fields = line[0], line[1:].partition("#")[0].split()
        if segment == "V":
            pairs = _pairs(lines, int(fields[1]))
            terms = [graph.node(ca.OP_MUL, graph.constant(c), leaves[f"v{index}"]) for index, c in pairs]
            leaves[f"v{fields[0]}"] = graph.total([*terms, _expression(lines, graph, leaves)])
        elif segment == "C":
            roots[int(fields[0]) + 1] = _expression(lines, graph, leaves)
        elif segment == "O":
            roots[0], signs[0] = _expression(lines, graph, leaves), -1 if fields[1] == "1" else 1
        elif segment in "JG":
            row = int(fields[0]) + (segment == "J")
            linear.extend((row, index, c) for index, c in _pairs(lines, int(fields[1])) if c)
        elif segment == "r":
            limits[1:] = [float(next(lines).split()[-1]) for _ in range(m)]
        else:  # bounds, starting values, suffixes and column counts
            for _ in range(n if segment == "b" else int(fields[segment == "S"])):
                next(lines)
    results = graph.build(x)[roots] - ca.DM(limits)
    if linear:
        rows, columns, coefficients = map(list, zip(*linear, strict=True))
        results = results + ca.mtimes(ca.DM.triplet(rows, columns, ca.DM(coefficients), m + 1, n), x)
    return signs * results
