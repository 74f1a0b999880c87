"""A model as LaTeX, in the form in which it was written."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ocdsl.language.declarations import Declaration, Statement
from ocdsl.language.expr import Expr, Variable, as_expr
from ocdsl.language.model import SHORTEST_DURATION, DeclaredModel

from .latex_names import array, listed, number, sized, subscripted, symbol, words

# How tightly a formula binds. A negative term or an integral needs brackets wherever a sum does.
_LOGIC, _RELATION, _SUM, _PRODUCT, _POWER, _ATOM = range(6)
_INFIX = {
    "le": r"\le",
    "lt": "<",
    "ge": r"\ge",
    "gt": ">",
    "eq": "=",
    "ne": r"\ne",
    "and": r"\land",
    "or": r"\lor",
}
_AROUND = {
    "abs": r"\left|{}\right|",
    "floor": r"\left\lfloor {}\right\rfloor",
    "ceil": r"\left\lceil {}\right\rceil",
    "sqrt": r"\sqrt{{{}}}",
    "log1p": r"\ln\left(1 + {}\right)",
    "expm1": r"\left(\exp\left({}\right) - 1\right)",
}
_OPERATORS = {
    **{name: "\\" + name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp")},
    "asin": r"\arcsin",
    "acos": r"\arccos",
    "atan": r"\arctan",
    "log": r"\ln",
    "not": r"\neg",
    "maximum": r"\max",
    "minimum": r"\min",
    "largest": r"\max",
    "total": r"\sum",
}
_DOTS = r"\cdots"
_MOST_NODES, _MOST_TERMS, _MOST_LINES = 250, 12, 40  # about what fits on a page


def latex(model: DeclaredModel) -> str:
    """The whole model, as one ``aligned`` environment for display mode."""
    return aligned(list(_lines(model)))


def latex_lines(model: DeclaredModel) -> list[str]:
    """The same, as one formula for each line."""
    return [rf"\text{{{heading}}} \quad {line}" if heading else line for heading, line in _lines(model)]


def aligned(lines: list[tuple[str, str]]) -> str:
    """Formulas below one another, each with a heading or none."""
    body = " \\\\\n".join(rf"{words(heading)} \quad & {line}" for heading, line in lines)
    return f"\\begin{{aligned}}\n{body}\n\\end{{aligned}}"


def headed(heading: str, lines: list[str]) -> Iterator[tuple[str, str]]:
    """The first lines of a group, with the heading on the first."""
    if len(lines) > _MOST_LINES:
        lines = [*lines[:_MOST_LINES], rf"{_DOTS} \text{{ and {len(lines) - _MOST_LINES} more}}"]
    return (("" if index else heading, line) for index, line in enumerate(lines))


def _lines(model: DeclaredModel) -> Iterator[tuple[str, str]]:
    printer, declared = _Printer(model), list(model._declarations.values())

    def statements(group: list[Statement], prefix: str = "") -> list[str]:
        shown = [printer.statement(statement, prefix) for statement in group[:_MOST_LINES]]
        return shown + [""] * (len(group) - len(shown))

    if model._cost is not None:
        yield "minimise" if model._sign > 0 else "maximise", printer(model._cost.expr)
    groups = [
        statements(model._dynamics),
        statements(model._jumps, "end of "),
        statements(model._constraints),
        [line for each in declared if (line := printer.ends(each))],
        [line for each in declared if (line := printer.bounds(each))],
    ]
    conditions = [line for group in groups for _, line in headed("", group)]
    yield from (("" if index else "subject to", line) for index, line in enumerate(conditions))
    durations = [
        f"{printer.time(i + 1)} - {printer.time(i)} = {printer(p.duration)}"
        for i, p in enumerate(model._phases)
    ]
    values = [
        f"{printer(each.variable)} = {array(each.value)}" for each in declared if each.value is not None
    ]
    yield from headed("where", [line.replace(" - 0 =", " =") for line in durations] + values)


def has_only_floor(model: DeclaredModel, declaration: Declaration) -> bool:
    """Whether this is a free duration with no lower bound but the tiny one that keeps it above zero."""
    durations, bounds = [model._duration, *(phase.duration for phase in model._phases)], declaration.bounds
    if bounds is None or bounds.lower.op != "const" or not any(d is declaration.variable for d in durations):
        return False
    return isinstance(declaration.guess, float) and bool(
        bounds.lower.data == SHORTEST_DURATION * declaration.guess
    )


class _TooLong(Exception):
    pass


class _Printer:
    def __init__(self, model: DeclaredModel) -> None:
        self.model = model
        self.discrete = model._stages is not None
        self._budget = 0

    def __call__(self, expr: Expr) -> str:
        """The formula, with its deepest parts left out until it is short enough to read."""
        for depth in (30, 16, 12, 9, 7, 5, 4, 3, 2):
            self._budget = _MOST_NODES
            try:
                return self._formula(expr, depth)[0]
            except _TooLong:
                continue
        return _DOTS

    def statement(self, statement: Statement, prefix: str) -> str:
        notes = [statement.name] if statement.name else []
        if statement.penalty is not None:
            notes.append(f"soft, at {statement.penalty} a unit")
        if statement.phase is not None:
            notes.append(prefix + self.model._phases[statement.phase].name)
        return self(statement.expr) + "".join(rf" \qquad {words(f'({note})')}" for note in notes)

    def ends(self, declaration: Declaration) -> str:
        parts = []
        for end, time in ((declaration.initial, 0), (declaration.final, -1)):
            if end is not None:
                value = self(end.upper).replace(r"\infty", r"\text{free}")
                parts.append(f"{self(declaration.variable)}({self.time(time)}) = {value}")
        return r", \quad ".join(parts)

    def bounds(self, declaration: Declaration) -> str:
        name, bounds = self(declaration.variable), declaration.bounds
        if declaration.values is not None:
            values = ", ".join(map(number, declaration.values[:_MOST_TERMS].tolist()))
            more = r", \ldots" * (len(declaration.values) > _MOST_TERMS)
            dwell = "" if declaration.dwell is None else rf", \quad \text{{dwell }} {self(declaration.dwell)}"
            return rf"{name} \in \left\{{{values}{more}\right\}}{dwell}"
        if bounds is None:
            return ""
        lower, upper = (
            "" if s.op == "const" and np.isinf(s.data).all() else self(s)
            for s in (bounds.lower, bounds.upper)
        )
        if has_only_floor(self.model, declaration):
            return rf"0 < {name} \le {upper}" if upper else f"{name} > 0"
        limits = (
            r" \le ".join(filter(None, (lower, name, upper))) if upper else lower and rf"{name} \ge {lower}"
        )
        return r", \quad ".join(filter(None, (limits, rf"{name} \in \mathbb{{Z}}" * declaration.integer)))

    def time(self, boundary: int) -> str:
        """The time at which a phase starts; -1 is the final time."""
        model = self.model
        if boundary == 0:
            return number(model._start)
        if model._phases or model._duration is None:
            return subscripted("t", str(boundary if boundary > 0 else len(model._phases) or "f"))
        span = model._duration
        if model._start:
            span = as_expr(span.data + model._start) if span.op == "const" else span.args[0]
        return self._formula(span, 5)[0]

    def _name(self, variable: Variable) -> tuple[str, str]:
        if (
            variable is self.model._duration
            and variable.kind == "variable"
            and "t_f" not in self.model._declarations
        ):
            return "t", "f"
        return symbol(variable.name)

    def _formula(self, expr: Expr, depth: int) -> tuple[str, int]:
        op, self._budget = expr.op, self._budget - 1
        if self._budget < 0 and expr.args:
            raise _TooLong
        if isinstance(expr, Variable):
            return subscripted(*self._name(expr)), _ATOM
        if op == "delay":
            return (
                rf"{self._formula(expr.args[0], 1)[0]}\left({self._operand(expr.args[1], depth)}\right)",
                _ATOM,
            )
        if op == "const":
            text = array(expr.data)
            return text, _SUM if text[0] == "-" else _PRODUCT if text.endswith(
                "}"
            ) and "10^" in text else _ATOM
        if op == "time":
            return "t", _ATOM
        if not expr.args:
            return self.time(-1 if op == "horizon" else expr.data + (op == "phase_end")), _ATOM
        if depth == 0:
            return _DOTS, _ATOM
        if op == "concat" and len(expr.args) == 1:
            return self._formula(expr.args[0], depth - 1)
        if op in ("add", "sub"):
            return self._sum(expr, depth - 1), _SUM
        if op in ("dot", "next", "initial", "final", "at", "integral", "sum_over_time", "max_over_time"):
            return self._in_time(expr, depth - 1)
        if op in ("gather", "lookup", "concat", "where"):
            return self._array(expr, depth - 1), _SUM if op == "where" else _ATOM
        return self._operation(expr, depth - 1)

    def _operand(self, expr: Expr, depth: int, binding: int = _LOGIC) -> str:
        text, tightness = self._formula(expr, depth)
        return text if tightness >= binding else rf"\left({text}\right)"

    def _sum(self, expr: Expr, depth: int) -> str:
        links = []
        while expr.op in ("add", "sub"):  # a sum that was built in a loop leans to the left
            links.append(expr)
            expr = expr.args[0]
        starts_at_zero = expr.op == "const" and not expr.data.any()
        parts = [] if starts_at_zero else [self._operand(expr, depth, _SUM)]
        for link in links[: -_MOST_TERMS - 1 : -1]:
            term = self._operand(
                link.args[1], depth, _SUM if link.op == "add" or _is_total(link.args[1]) else _PRODUCT
            )
            parts.append(
                f"- {term}" if link.op == "sub" else term if term[0] == "-" or not parts else f"+ {term}"
            )
        return " ".join(parts) + f" + {_DOTS}" * (len(links) > _MOST_TERMS)

    def _operation(self, expr: Expr, depth: int) -> tuple[str, int]:
        op, args = expr.op, expr.args

        def operand(index: int, binding: int = _LOGIC) -> str:
            return self._operand(args[index], depth, binding)

        if op in _INFIX:
            binding = _LOGIC if op in ("and", "or") else _RELATION
            return f"{operand(0, binding + 1)} {_INFIX[op]} {operand(1, binding + 1)}", binding
        if op == "neg" and args[0].op == "max_over_time" and args[0].args[0].op == "neg":
            return self._extreme(r"\min", args[0].data, args[0].args[0].args[0], depth)
        if op == "neg":
            return "-" + operand(0, _SUM if _is_total(args[0]) else _PRODUCT), _SUM
        if op in ("mul", "matmul"):
            negative = args[0].op in ("neg", "const", "mul")  # -2 x y needs no brackets
            left, right = (
                operand(0, _SUM if negative else _PRODUCT),
                operand(1, _SUM if _is_total(args[1]) else _PRODUCT),
            )
            dotted = (
                right.lstrip("{")[0].isdigit()
                or right.lstrip("{").startswith(r"\text")
                or (op == "matmul" and args[0].ndim == 1)
            )
            sign = (
                r"\odot" if op == "mul" and args[0].shape and args[1].shape else r"\cdot" if dotted else r"\,"
            )
            return f"{left} {sign} {right}", _SUM if left[0] == "-" else _PRODUCT
        if op == "linear":
            return rf"{sized(expr.data.shape)} \, {operand(0, _POWER)}", _PRODUCT
        if op == "div":
            return rf"\frac{{{operand(0)}}}{{{operand(1)}}}", _POWER
        if op == "pow":
            return f"{{{operand(0, _ATOM)}}}^{{{operand(1)}}}", _POWER
        if op == "norm":
            return subscripted(rf"\left\|{operand(0)}\right\|", number(expr.data)), _ATOM
        if op in _AROUND:
            return _AROUND[op].format(operand(0)), _ATOM
        name = (
            subscripted(*symbol(expr.data.name))
            if op in ("apply", "apply_with")
            else _OPERATORS.get(op, rf"\text{{{op}}}")
        )
        return name + listed([operand(index) for index in range(len(args))]), _ATOM

    def _array(self, expr: Expr, depth: int) -> str:
        op, first = expr.op, expr.args[0]
        if op == "concat":
            return listed(
                [self._operand(a, depth) for a in expr.args[:_MOST_TERMS]], len(expr.args) > _MOST_TERMS
            )
        if op == "where":
            cases: list[str] = []
            while expr.op == "where" and len(cases) < _MOST_TERMS:
                condition, value = (self._operand(part, depth) for part in expr.args[:2])
                cases.append(rf"{value} & \text{{if }} {condition}")
                expr = expr.args[2]
            rows = r" \\ ".join([*cases, rf"{self._operand(expr, depth)} & \text{{otherwise}}"])
            return rf"\begin{{cases}} {rows} \end{{cases}}"
        if op == "gather" and (not first.shape or np.array_equal(expr.data, np.arange(first.size))):
            return self._operand(first, depth, _ATOM)
        if op == "gather" and first.ndim == 2 and np.array_equal(expr.data, first._indices().T.ravel()):
            return rf"{{{self._operand(first, depth, _ATOM)}}}^{{\top}}"
        index = self._operand(expr.args[1], depth) if op == "lookup" else _index(expr)
        if isinstance(first, Variable):
            return subscripted(*self._name(first), index)
        return subscripted(self._operand(first, depth, _ATOM), index)

    def _in_time(self, expr: Expr, depth: int) -> tuple[str, int]:
        op, inner, phase = expr.op, expr.args[0], expr.data
        if op == "max_over_time":
            return self._extreme(r"\max", phase, inner, depth)
        if op in ("integral", "sum_over_time"):
            body = self._operand(inner, depth, _PRODUCT)
            if self.model._discount:
                body = rf"e^{{-{number(self.model._discount)} t}} \, {body}"
            start, end = (
                (self.time(0), self.time(-1)) if phase is None else (self.time(phase), self.time(phase + 1))
            )
            if op == "integral" and not self.discrete:
                return rf"\int_{{{start}}}^{{{end}}} {body} \, dt", _SUM
            last = str(int(end) - 1) if end.isdigit() else end
            return rf"\sum_{{t=0}}^{{{last}}} {body}", _SUM
        named = isinstance(inner, Variable) or (inner.op == "gather" and isinstance(inner.args[0], Variable))
        text = self._operand(inner, depth + named, _ATOM)
        if op == "next":
            return f"{{{text}}}^{{+}}", _POWER
        if op == "dot" and isinstance(inner, Variable):
            base, below = self._name(inner)
            return subscripted(rf"\dot{{{base}}}", below), _ATOM
        if op == "dot":
            return rf"\frac{{d}}{{dt}} {text}", _SUM
        time = self._operand(expr.args[1], depth) if op == "at" else self.time(-(op == "final"))
        return (
            (rf"{text}({time})", _ATOM)
            if named
            else (subscripted(rf"\left.{text}\right|", f"t = {time}"), _POWER)
        )

    def _extreme(self, name: str, phase: int | None, inner: Expr, depth: int) -> tuple[str, int]:
        over = "t" if phase is None else rf"{self.time(phase)} \le t \le {self.time(phase + 1)}"
        return f"{name}_{{{over}}} {self._operand(inner, depth, _PRODUCT)}", _SUM


def _is_total(expr: Expr) -> bool:
    return expr.op in ("integral", "sum_over_time", "max_over_time")


def _index(expr: Expr) -> str:
    indices, source = expr.data, expr.args[0]
    if len(set(indices.tolist())) == 1:
        return ",".join(map(str, np.unravel_index(indices[0], source.shape)))
    if source.ndim == 1 and len(indices) and np.all(np.diff(indices) == 1):
        return rf"{indices[0]} \ldots {indices[-1]}"
    return ",".join(map(str, indices)) if source.ndim == 1 and 0 < len(indices) <= 4 else _DOTS
