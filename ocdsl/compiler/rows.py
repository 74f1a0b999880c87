"""Evaluating one function at many rows of NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from .native import Native
from .problem import Array


class RowFunction:
    """A function with dense results, applied row by row.

    It starts in CasADi's interpreter, and compiles itself once the work done there would have paid for that.
    Each argument is a matrix with one row a point, or one flat vector for all of them.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._inputs = np.cumsum([0] + [function.nnz_in(i) for i in range(function.n_in())]).tolist()
        self._outputs = np.cumsum([0] + [function.nnz_out(i) for i in range(function.n_out())]).tolist()
        self._rows_seen = 0
        self._native: Native | None = None
        self._flat: ca.Function | None = None

    def __call__(self, *arguments: Array) -> list[Array]:
        pieces = [results for _, results in self.chunks(*arguments)]
        return pieces[0] if len(pieces) == 1 else [np.concatenate(r) for r in zip(*pieces, strict=True)]

    def chunks(self, *arguments: Array) -> Iterator[tuple[int, list[Array]]]:
        """The first row and the results of each run of rows, so that long trajectories stay in the cache."""
        count = next((len(a) for a in arguments if a.ndim == 2), 1)
        self._rows_seen += count + 200  # setting up the interpreter costs as much as that many rows
        if self._native is None and self._rows_seen > 20_000:
            self._native = Native(self.function)
        size = max(1, min(count, 65_536 // max(1, self._inputs[-1] + self._outputs[-1])))
        block = np.empty((size, self._inputs[-1]))
        for start in range(0, max(count, 1), size):
            inputs = block[: count - start]
            for argument, left, right in zip(arguments, self._inputs, self._inputs[1:], strict=False):
                if argument.ndim < 2:
                    if start == 0:
                        inputs[:, left:right] = argument
                elif right - left <= 4:  # NumPy copies a few long columns faster than many short rows
                    for column in range(right - left):
                        inputs[:, left + column] = argument[start : start + size, column]
                else:
                    inputs[:, left:right] = argument[start : start + size]
            flat = self._native(inputs) if self._native else self._interpret(inputs)
            yield start, [flat[:, a:b] for a, b in zip(self._outputs, self._outputs[1:], strict=False)]

    def _interpret(self, inputs: Array) -> Array:
        outputs = np.empty((len(inputs), self._outputs[-1]))
        if not outputs.size:
            return outputs
        if self._flat is None:
            symbols = self.function.sx_in()
            results = [ca.vec(r) for r in self.function.call(symbols)]
            self._flat = ca.Function("flat", [ca.vertcat(*map(ca.vec, symbols))], [ca.vertcat(*results)])
        buffer, run = self._flat.map(len(inputs)).buffer()
        buffer.set_arg(0, inputs.reshape(-1).data)
        buffer.set_res(0, outputs.reshape(-1).data)
        run()
        return outputs
