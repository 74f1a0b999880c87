"""Running a tape on affine expressions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from ocdsl.compiler.tape import CODES, OPERATIONS, UNARY, Tape

from .affine import Affine
from .operations import Operations
from .program import Inexpressible

_UNDEFINED_SOMEWHERE = {"div": 1, "inv": 0, "sqrt": 0, "log": 0, "log1p": 0, "pow": 0, "constpow": 0}
_UNDEFINED_SOMEWHERE |= dict.fromkeys(("asin", "acos", "acosh", "atanh"), 0)
"""The operand that may leave the operation's domain."""
_MOST_PATHS = 64  # of conditions that lead to one operation; each costs a product of binaries


class Interpreter:
    """A tape, prepared for runs on many stages at once."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.code = tape, tape.code.tolist()
        self.choices = {row: found for row in range(len(tape)) if (found := self._choice(row))}
        self.reads = [self._reads(row) for row in range(len(tape))]
        self.last_use: dict[int, int] = {}
        for row in reversed(range(len(tape))):
            if row in self.last_use or self.code[row][0] == CODES["output"]:
                for operand in self.reads[row]:
                    self.last_use.setdefault(operand, row)

    def _choice(self, row: int) -> tuple[int, int, int] | None:
        """The condition and the two branches of a `where`, which CasADi writes as a sum of two terms."""
        operation, *terms = self.code[row]
        if operation != CODES["add"] or any(self.code[i][0] != CODES["if_else_zero"] for i in terms):
            return None
        for (_, condition, a), (_, other, b) in (
            [self.code[i] for i in order] for order in (terms, terms[::-1])
        ):
            if self.code[other][:2] == [CODES["not"], condition]:
                return condition, a, b
        return None

    def _reads(self, row: int) -> Sequence[int]:
        name, (a, b) = OPERATIONS[self.code[row][0]], self.code[row][1:]
        if name in ("const", "input"):
            return ()
        return self.choices.get(row) or ((a,) if name in (*UNARY, "output", "lookup", "search") else (a, b))

    @cached_property
    def paths(self) -> dict[int, set[frozenset[tuple[int, bool]]]]:
        """For each value, the sets of conditions under which an output reads it."""
        paths: dict[int, set[frozenset[tuple[int, bool]]]] = {}
        for row in reversed(range(len(self.code))):
            own = {frozenset()} if self.code[row][0] == CODES["output"] else paths.get(row, set())
            conditional = row in self.choices or self.code[row][0] == CODES["if_else_zero"]
            for place, operand in enumerate(self.reads[row]):
                added = {(self.reads[row][0], place == 1)} if conditional and place else set()
                found = paths.setdefault(operand, set())
                if frozenset() not in found and len(found) <= _MOST_PATHS:
                    found |= {path | added for path in own}
                if frozenset() in found:
                    paths[operand] = {frozenset()}
        return paths

    def __call__(self, operations: Operations, inputs: Sequence[Affine]) -> list[Affine]:
        values: dict[int, Affine] = {}
        outputs = [Affine()] * self.tape.n_out
        for row, (operation, a, b) in enumerate(self.code):
            name = OPERATIONS[operation]
            if name != "output" and row not in self.last_use:
                continue
            operands = [values[i] for i in self.reads[row]]
            if name == "output":
                outputs[b] = operands[0]
            elif name in ("const", "input"):
                values[row] = inputs[a] if name == "input" else Affine(constant=self.tape.constants[a])
            elif name in ("lookup", "search"):
                table = self.tape.table(row)
                counts = np.arange(len(table) + 1.0)
                steps = (table, counts) if name == "search" else (counts[1:-1], table)
                values[row] = operations.staircase(operands[0], *steps)
            elif row in self.choices:
                values[row] = operations.where(*operands)
            else:
                if name in _UNDEFINED_SOMEWHERE:
                    self._guard(operations, row, operands, values)
                values[row] = operations.apply(name, *operands)
            for operand in self.reads[row]:
                if self.last_use[operand] == row:
                    values.pop(operand, None)
        return outputs

    def _guard(
        self, operations: Operations, row: int, operands: list[Affine], values: dict[int, Affine]
    ) -> None:
        """Give an operation a harmless operand wherever no `where` chooses its result.

        Otherwise ``where(x > 0, log(x), 0)`` would confine x to the logarithm's domain.
        """
        name = OPERATIONS[self.code[row][0]]
        place, do = _UNDEFINED_SOMEWHERE[name], operations.apply
        if not operands[place].terms or frozenset() in self.paths[row]:
            return
        if len(self.paths[row]) > _MOST_PATHS or any(
            i not in values for path in self.paths[row] for i, _ in path
        ):
            raise Inexpressible(f"it holds {name} of an unknown under too many conditions")
        tests = (
            [values[i] if holds else do("not", values[i]) for i, holds in sorted(path)]
            for path in self.paths[row]
        )
        chosen = reduce(lambda a, b: do("or", a, b), (reduce(lambda a, b: do("and", a, b), t) for t in tests))
        harmless = Affine(constant=2.0 if name == "acosh" else 0.5)
        operands[place] = operations.where(chosen, operands[place], harmless)
