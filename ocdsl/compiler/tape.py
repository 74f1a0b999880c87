"""An SX function as plain arrays: the input of native code, and a form that is safe to save."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.language.data import lookups

# Tapes are saved, so they number the operations themselves: this order is part of the file format.
LEAVES = ("const", "input", "output")
UNARY = (
    *("assign", "neg", "exp", "log", "sqrt", "sq", "twice", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("not", "floor", "ceil", "fabs", "sign", "erf", "inv", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "log1p", "expm1"),
)
BINARY = (
    *("add", "sub", "mul", "div", "pow", "constpow", "lt", "le", "eq", "ne", "and", "or", "fmod"),
    *("copysign", "if_else_zero", "fmin", "fmax", "atan2", "hypot", "remainder"),
)
DATA = ("lookup", "search")
OPERATIONS = LEAVES + UNARY + BINARY + DATA
CODES = {name: code for code, name in enumerate(OPERATIONS)}
_FROM_CASADI = {getattr(ca, f"OP_{name.upper()}"): code for name, code in CODES.items() if name not in DATA}


@dataclass(frozen=True, eq=False)
class Tape:
    """A straight-line program over one flat input vector and one flat output vector.

    Row i of `code` is (operation, a, b), and its result is value i. The operands a and b are earlier
    values, except that "const" reads ``constants[a]``, "input" reads ``inputs[a]``, and "output" writes
    value a to ``outputs[b]``. The flat vectors are the nonzeros of the function's arguments and results.

    For "lookup" and "search", value b is a constant: where in `constants` an array's length lies, followed by
    the array. A look-up gives the entry at value a, rounded down and held within the array. A search gives
    the number of entries that are at most value a.
    """

    code: Array
    constants: Array
    n_in: int
    n_out: int

    @classmethod
    def of(cls, function: ca.Function) -> Tape:
        return cls.with_sources(function)[0]

    @classmethod
    def with_sources(cls, function: ca.Function) -> tuple[Tape, list[int]]:
        """The tape, and for each of its rows the instruction of the function that it comes from."""
        starts_in = np.cumsum([0] + [function.nnz_in(i) for i in range(function.n_in())]).tolist()
        starts_out = np.cumsum([0] + [function.nnz_out(i) for i in range(function.n_out())]).tolist()
        code: list[tuple[int, int, int]] = []
        sources: list[int] = []
        constants: list[float] = []
        holder: dict[int, int] = {}  # CasADi reuses its registers; a tape does not
        arrays: dict[int, tuple[int, Array]] = {}  # by its id: the constant that says where it lies
        nodes = None

        def emit(name: str, a: int, b: int) -> int:
            code.append((CODES[name], a, b))
            return len(code) - 1

        def constant(value: float) -> int:
            constants.append(value)
            return emit("const", len(constants) - 1, 0)

        for k in range(function.n_instructions()):
            operation = _FROM_CASADI.get(function.instruction_id(k))
            target = function.instruction_output(k)
            if operation is None:
                nodes = function.instructions_sx() if nodes is None else nodes
                stored, index = lookups.stored(nodes[k]), holder[function.instruction_input(k)[0]]
                if id(stored.array) not in arrays:
                    arrays[id(stored.array)] = constant(0.0), stored.array
                where = arrays[id(stored.array)][0]
                for register, offset in zip(target, stored.offsets or [None], strict=True):
                    if offset is None:
                        holder[register] = emit("search", index, where)
                    elif register >= 0:
                        entry = emit(
                            "lookup", emit("add", index, constant(offset)) if offset else index, where
                        )
                        holder[register] = emit("mul", entry, constant(lookups.SCALE))
            elif operation == 0:
                holder[target[0]] = constant(function.instruction_constant(k))
            else:
                operands = function.instruction_input(k)
                if operation == 2:
                    code.append((2, holder[operands[0]], starts_out[target[0]] + target[1]))
                else:
                    if operation == 1:
                        code.append((1, starts_in[operands[0]] + operands[1], 0))
                    else:
                        code.append((operation, holder[operands[0]], holder[operands[-1]]))
                    holder[target[0]] = len(code) - 1
            sources += [k] * (len(code) - len(sources))
        parts = [np.array(constants, dtype=float)]
        for row, array in arrays.values():
            parts[0][code[row][1]] = sum(map(len, parts))
            parts += [np.array([len(array)]), array]
        rows = np.array(code, dtype=np.int64).reshape(-1, 3)
        return cls(rows, np.concatenate(parts), starts_in[-1], starts_out[-1]), sources

    def table(self, row: int) -> Array:
        """The array of a look-up or a search, as a view of `constants`."""
        start = int(self.constants[self.code[self.code[row, 2], 1]])
        return self.constants[start + 1 : start + 1 + int(self.constants[start])]

    def read(self, row: int, at: Array | float) -> Array:
        """The result of a look-up or a search, for some values of its first operand."""
        table = self.table(row)
        if OPERATIONS[self.code[row, 0]] == "search":
            return np.searchsorted(table, at, "right").astype(float)
        return table[np.fmin(np.fmax(at, 0), len(table) - 1).astype(int)]  # type: ignore[no-any-return]

    def __len__(self) -> int:
        return len(self.code)

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        sizes = np.array([self.n_in, self.n_out])
        return {f"{prefix}.code": self.code, f"{prefix}.constants": self.constants, f"{prefix}.sizes": sizes}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], prefix: str) -> Tape:
        """Read a saved tape. Raises `ValueError` unless every index stays inside its vector."""
        code = np.asarray(arrays[f"{prefix}.code"], dtype=np.int64).reshape(-1, 3)
        constants = np.asarray(arrays[f"{prefix}.constants"], dtype=float).ravel()
        n_in, n_out = (int(n) for n in arrays[f"{prefix}.sizes"])
        operation, a, b = code.T
        row = np.arange(len(code))
        a_limit = np.select([operation == 0, operation == 1], [len(constants), n_in], row)
        b_limit = np.select([operation < 2, operation == 2], [1, n_out], row)
        sound = len(code) <= 5_000_000 and 0 <= n_in <= 10**6 and 0 <= n_out <= len(code)
        if not (
            sound and np.all((code >= 0).all(1) & (operation < len(CODES)) & (a < a_limit) & (b < b_limit))
        ):
            raise ValueError(f"the program {prefix!r} is damaged")
        for kind, place, _ in code[b[operation >= CODES["lookup"]]]:  # native code trusts these
            start = constants[place] if kind == 0 else -1
            if not (0 <= start < len(constants) and 1 <= constants[int(start)] < len(constants) - int(start)):
                raise ValueError(f"the program {prefix!r} is damaged")
        return cls(code, constants, n_in, n_out)
