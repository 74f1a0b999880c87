"""Evaluating one function at many rows of NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array

from .codegen import Native
from .row_loop import run_rows


class RowFunction:
    """A function with dense results, applied row by row.

    It starts in CasADi's interpreter, and compiles itself once the work done there would have paid for that.
    Each argument is a matrix with one row a point, or one flat vector for all of them.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._inputs = np.cumsum([0] + [function.nnz_in(i) for i in range(function.n_in())]).tolist()
        self._outputs = np.cumsum([0] + [function.nnz_out(i) for i in range(function.n_out())]).tolist()
        self._columns = list(map(slice, self._outputs, self._outputs[1:]))
        self._run_length = max(1, 65_536 // max(1, self._inputs[-1] + self._outputs[-1]))
        self._rows_seen = 0
        self._native: Native | None = None
        self._flat: ca.Function | None = None
        self._idle: dict[int, tuple[Any, Any]] = {}
        """The interpreter's last buffer, by its rows. A thread takes it out while it uses it."""

    def __call__(self, *arguments: Array) -> list[Array]:
        count = self._count(arguments)
        if self._native is None and count > self._run_length:
            return self._split(np.concatenate([flat for _, flat in self._runs(arguments, count)]))
        return self._split(self._evaluate(arguments, count))

    def chunks(self, *arguments: Array) -> Iterator[tuple[int, list[Array]]]:
        """The first row and the results of each run of rows, so that long trajectories stay in the cache."""
        for start, flat in self._runs(arguments, self._count(arguments)):
            yield start, self._split(flat)

    def summary(self, *arguments: Array) -> Array:
        """Three rows: each result's maximum (or NaN), the first row that has it, and its sum."""
        count = self._count(arguments)
        if self._native:
            return run_rows(self._native, self._inputs, arguments, count, summarise=True)
        columns, found = np.arange(self._outputs[-1]), []
        for start, flat in self._runs(arguments, count):
            rows = flat.argmax(axis=0)
            found.append([flat[rows, columns], start + rows, np.einsum("ki->i", flat)])
        if len(found) == 1:
            return np.array(found[0])
        tops, rows, sums = np.swapaxes(found, 0, 1)
        run = tops.argmax(axis=0)
        return np.array([tops[run, columns], rows[run, columns], sums.sum(axis=0)])

    def _count(self, arguments: Sequence[Array]) -> int:
        """The number of rows, which also counts toward compiling."""
        count = 1
        for argument in arguments:
            if argument.ndim == 2:
                count = len(argument)
                break
        self._rows_seen += count + 200  # a call to the interpreter costs as much as that many rows
        if self._native is None and self._rows_seen > 20_000:
            self._native, self._idle = Native(self.function), {}
        return count

    def _split(self, flat: Array) -> list[Array]:
        return [flat[:, columns] for columns in self._columns]

    def _runs(self, arguments: Sequence[Array], count: int) -> Iterator[tuple[int, Array]]:
        for start in range(0, max(count, 1), self._run_length):
            stop = min(count, start + self._run_length)
            run = [argument[start:stop] if argument.ndim == 2 else argument for argument in arguments]
            yield start, self._evaluate(run, stop - start)

    def _evaluate(self, arguments: Sequence[Array], count: int) -> Array:
        if self._native:
            return run_rows(self._native, self._inputs, arguments, count, summarise=False)
        inputs, outputs = np.empty((count, self._inputs[-1])), np.empty((count, self._outputs[-1]))
        if not outputs.size:
            return outputs
        for argument, left, right in zip(arguments, self._inputs, self._inputs[1:], strict=False):
            if right > left:
                inputs[:, left:right] = argument
        if self._flat is None:
            symbols = self.function.sx_in()
            self._flat = ca.Function("flat", [ca.veccat(*symbols)], [ca.veccat(*self.function.call(symbols))])
        buffer, run = self._idle.pop(count, None) or self._flat.map(count).buffer()
        buffer.set_arg(0, inputs.reshape(-1).data)
        buffer.set_res(0, outputs.reshape(-1).data)
        run()
        self._idle = {count: (buffer, run)}
        return outputs
