"""An SX function as plain arrays: the input of native code, and a form that is safe to save."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocdsl.arrays import Array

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
OPERATIONS = LEAVES + UNARY + BINARY
CODES = {name: code for code, name in enumerate(OPERATIONS)}
_FROM_CASADI = {getattr(ca, f"OP_{name.upper()}"): code for name, code in CODES.items()}


@dataclass(frozen=True, eq=False)
class Tape:
    """A straight-line program over one flat input vector and one flat output vector.

    Row i of `code` is (operation, a, b), and its result is value i. The operands a and b are earlier
    values, except that "const" reads ``constants[a]``, "input" reads ``inputs[a]``, and "output" writes
    value a to ``outputs[b]``. The flat vectors are the nonzeros of the function's arguments and results.
    """

    code: Array
    constants: Array
    n_in: int
    n_out: int

    @classmethod
    def of(cls, function: ca.Function) -> Tape:
        starts_in = np.cumsum([0] + [function.nnz_in(i) for i in range(function.n_in())]).tolist()
        starts_out = np.cumsum([0] + [function.nnz_out(i) for i in range(function.n_out())]).tolist()
        code: list[tuple[int, int, int]] = []
        constants: list[float] = []
        holder: dict[int, int] = {}  # CasADi reuses its registers; a tape does not
        for k in range(function.n_instructions()):
            operation = _FROM_CASADI[function.instruction_id(k)]
            target = function.instruction_output(k)
            if operation == 0:
                code.append((0, len(constants), 0))
                constants.append(function.instruction_constant(k))
            else:
                operands = function.instruction_input(k)
                if operation == 2:
                    code.append((2, holder[operands[0]], starts_out[target[0]] + target[1]))
                    continue
                if operation == 1:
                    code.append((1, starts_in[operands[0]] + operands[1], 0))
                else:
                    code.append((operation, holder[operands[0]], holder[operands[-1]]))
            holder[target[0]] = k
        rows = np.array(code, dtype=np.int64).reshape(-1, 3)
        return cls(rows, np.array(constants, dtype=float), starts_in[-1], starts_out[-1])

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
        return cls(code, constants, n_in, n_out)
