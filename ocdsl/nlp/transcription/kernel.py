"""One small function and its derivatives, evaluated at many places of a mesh.

A kernel is differentiated once for a problem, whatever the mesh, so a finer mesh costs no symbolic work.
"""

import math
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.clock import compiling
from ocdsl.numerics.native.codegen import Native

# Interpreted instructions that cost as much as loading LLVM and compiling an empty function, and the
# interpreted rows that cost as much as compiling one row's instructions.
_COMPILER_START = 8_000_000
_COMPILER_ROWS = 8_000
_PLAIN_ROWS = 5_000  # rows that cost as much as the search for repeated subexpressions
_SMALL, _RUN = 50, 64  # entries beyond which a row is dense; the least rows that pay for a call


class Code:
    """A function of one flat vector. It is compiled once the work done in the interpreter would have paid."""

    def __init__(self, inputs: ca.SX, outputs: ca.SX) -> None:
        self._parts = [inputs], [outputs if outputs.is_dense() else ca.densify(outputs)]
        self.plain = ca.Function("code", *self._parts)
        self.n_in, self.n_out = inputs.numel(), outputs.numel()
        self.rows_run = 0
        self.interpreted_rows = _COMPILER_ROWS + _COMPILER_START // max(1, self.plain.n_instructions())

    @cached_property
    def function(self) -> ca.Function:
        """`plain` without its repeated subexpressions, which is worth the search only for many rows."""
        return ca.Function("code", *self._parts, {"cse": True})

    @cached_property
    def native(self) -> Native:
        return Native(self.function)


class Batch:
    """A `Code` bound to the arrays that it reads and writes, so that a call has almost no overhead."""

    def __init__(self, code: Code, inputs: Array, outputs: Array) -> None:
        self.code, self.inputs, self.outputs, self.count = code, inputs, outputs, len(inputs)
        assert inputs.flags.c_contiguous and outputs.flags.c_contiguous
        if not outputs.size:
            return
        # Mapping a function costs as much as running it, so a long batch uses one short map many times.
        size = math.ceil(self.count / max(1, math.isqrt(self.count // _RUN)))
        function = code.function if code.rows_run + self.count > _PLAIN_ROWS else code.plain
        self._buffer, self._interpret = (function.map(size) if size > 1 else function).buffer()
        starts = [*range(0, self.count - size, size), self.count - size]
        results = outputs.reshape(self.count, -1)
        self._runs = [(inputs[k : k + size].ravel().data, results[k : k + size].ravel().data) for k in starts]

    @cached_property
    def _addresses(self) -> tuple[int, int]:
        return self.inputs.ctypes.data, self.outputs.ctypes.data

    def __call__(self) -> None:
        if not self.outputs.size:
            return
        self.code.rows_run += self.count
        if self.code.rows_run < self.code.interpreted_rows:
            for inputs, outputs in self._runs:
                self._buffer.set_arg(0, inputs)
                self._buffer.set_res(0, outputs)
                self._interpret()
        else:
            self.code.native._rows(*self._addresses, self.count)


class Kernel:
    """`outputs` as a function of `unknowns`, which are differentiated, and of `data`, which are not."""

    def __init__(self, unknowns: ca.SX, data: ca.SX, outputs: ca.SX) -> None:
        self.unknowns, self.outputs = unknowns, outputs if outputs.is_dense() else ca.densify(outputs)
        self.inputs = ca.vertcat(unknowns, data)
        self.n_out = outputs.numel()
        self._weights = ca.SX.sym("weight", self.n_out)
        with compiling():
            self.value = Code(self.inputs, self.outputs)
            jacobian = _jacobian(self.outputs, unknowns)
            self.jacobian_entries, self.jacobian = _entries(jacobian), Code(self.inputs, _nonzeros(jacobian))
            hessian = ca.tril(ca.hessian(ca.dot(self._weights, self.outputs), unknowns)[0])
            self.hessian_entries = _entries(hessian)
            self.hessian = Code(ca.vertcat(self.inputs, self._weights), _nonzeros(hessian))

    @cached_property
    def gradient(self) -> Code:
        """(inputs, weights) -> the gradient of the weighted outputs with respect to all inputs, data too."""
        weighted = ca.dot(self._weights, self.outputs)
        return Code(ca.vertcat(self.inputs, self._weights), ca.gradient(weighted, self.inputs))


def _jacobian(outputs: ca.SX, unknowns: ca.SX) -> ca.SX:
    """One dense row (a cost) beside one dense column (a control) would cost CasADi a sweep a state."""
    if outputs.numel() <= _SMALL:
        return ca.jacobian(outputs, unknowns)
    rows = np.array(ca.jacobian_sparsity(outputs, unknowns).row(), dtype=np.intp)
    dense = np.bincount(rows, minlength=outputs.numel()) > _SMALL
    parts = [np.flatnonzero(~dense), np.flatnonzero(dense)]
    jacobian = ca.vertcat(*(ca.jacobian(outputs[part.tolist(), :], unknowns) for part in parts))
    return jacobian[np.argsort(np.concatenate(parts)).tolist(), :]


def _entries(matrix: ca.SX) -> tuple[Array, Array]:
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


def _nonzeros(matrix: ca.SX) -> ca.SX:
    return ca.vec(matrix.nz[:]) if matrix.nnz() else ca.SX(0, 1)
