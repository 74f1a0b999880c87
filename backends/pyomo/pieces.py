"""Parting a function from the search for the pieces of its tables.

The search reads every row of a table, so written out at every point it would dwarf the model. What it
finds is constant between two knots, so derivatives are exact if they treat it as data.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocdsl.compiler.tape import CODES, DATA, OPERATIONS, Tape
from ocdsl.numerics.native.codegen import Native

_CONST, _INPUT, _OUTPUT, _COPYSIGN = (CODES[name] for name in ("const", "input", "output", "copysign"))


@dataclass(frozen=True, eq=False)
class Parted:
    """``rest(inputs, search(inputs))`` is the function. With no table there is no search."""

    rest: Tape
    search: Tape | None

    @cached_property
    def native_search(self) -> Native | None:
        return None if self.search is None else Native(self.search)


def written_length(tape: Tape, unknown: range) -> int:
    """The operations in Pyomo, where a look-up that depends on the `unknown` inputs is a tree over its
    table."""
    moves, length = list[bool](), len(tape)
    for k, (operation, a, b) in enumerate(tape.code.tolist()):
        if operation in (_CONST, _INPUT, _OUTPUT):
            moves.append(operation == _INPUT and a in unknown)
        else:
            moves.append(moves[a] or moves[b])
            length += len(tape.table(k)) if moves[k] and OPERATIONS[operation] in DATA else 0
    return length


def parted(tape: Tape) -> Parted:
    code = tape.code.tolist()
    stepwise: list[bool] = []
    for operation, a, b in code:
        if operation in (_CONST, _INPUT, _OUTPUT):
            stepwise.append(operation == _CONST)
        else:
            picked = stepwise[a] and (stepwise[b] or operation == _COPYSIGN)
            stepwise.append(picked or OPERATIONS[operation] in DATA)
    needed = [row[0] == _OUTPUT for row in code]
    found: list[int] = []
    for k in reversed(range(len(code))):
        operation, a, b = code[k]
        if needed[k] and operation not in (_CONST, _INPUT):
            if stepwise[k]:
                code[k] = [_INPUT, tape.n_in + len(found), 0]
                found.append(k)
            else:
                needed[a] = needed[a if operation == _OUTPUT else b] = True
    if not found:
        return Parted(tape, None)
    rest, renumbered = np.array(code)[needed], np.cumsum(needed) - 1
    for column, first in ((1, _OUTPUT), (2, _OUTPUT + 1)):
        refers = rest[:, 0] >= first
        rest[refers, column] = renumbered[rest[refers, column]]
    search = tape.code.copy()
    silenced = search[:, 0] == _OUTPUT
    search[silenced, 0], search[silenced, 2] = CODES["assign"], 0
    search = np.vstack([search, [(_OUTPUT, k, index) for index, k in enumerate(found)]])
    return Parted(
        Tape(rest, tape.constants, tape.n_in + len(found), tape.n_out),
        Tape(search, tape.constants, tape.n_in, len(found)),
    )
