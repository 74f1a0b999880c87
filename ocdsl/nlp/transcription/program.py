"""A sparse NLP, assembled from kernels.

The unknowns z map linearly to *slots*: states, controls at collocation points, times and parameters.
Each *group* applies one kernel to many rows of slots. Each *row* of the NLP is a weighted sum of slots
and kernel outputs; row 0 is the objective. Derivatives are then sums over the kernels' own derivatives,
by index arrays that are worked out once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocdsl.arrays import Array

from .kernel import Batch, Code, Kernel


@dataclass(frozen=True, eq=False)
class Terms:
    """A sparse matrix as a list of terms: ``out[target] += weight * in[source]``."""

    target: Array
    source: Array
    weight: Array

    @classmethod
    def of(cls, pieces: list[tuple[Any, Any, Any]]) -> Terms:
        """Join (target, source, weight) triples, each broadcast to one shape. Zero weights are dropped."""
        shapes = [np.broadcast(*piece).shape for piece in pieces]
        ends = np.cumsum([0] + [math.prod(shape) for shape in shapes]).tolist()
        joined = np.empty(ends[-1], np.intp), np.empty(ends[-1], np.intp), np.empty(ends[-1])
        for piece, shape, start, end in zip(pieces, shapes, ends, ends[1:], strict=False):
            for column, part in zip(joined, piece, strict=True):
                column[start:end].reshape(shape)[...] = part
        return cls(*joined).only(joined[2] != 0)

    def only(self, chosen: Array) -> Terms:
        return Terms(self.target[chosen], self.source[chosen], self.weight[chosen])

    def apply(self, values: Array, size: int) -> Array:
        return np.bincount(self.target, self.weight * values[self.source], size).astype(float, copy=False)

    def transposed(self) -> Terms:
        return Terms(self.source, self.target, self.weight)


class _Lookup:
    """Finds all the terms of each of some targets."""

    def __init__(self, terms: Terms, size: int) -> None:
        self.terms = terms.only(np.argsort(terms.target, kind="stable"))
        self.counts = np.bincount(terms.target, minlength=size)
        self.starts = np.cumsum(self.counts) - self.counts

    def __call__(self, targets: Array) -> Terms:
        """The terms, with the position in `targets` as their target."""
        counts = self.counts[targets]
        owner = np.repeat(np.arange(len(targets)), counts)
        found = np.arange(len(owner)) + (self.starts[targets] - np.cumsum(counts) + counts)[owner]
        return Terms(owner, self.terms.source[found], self.terms.weight[found])


@dataclass(frozen=True, eq=False)
class Group:
    """A kernel, the slots that it reads (one row a place), and the slots that hold its outputs."""

    kernel: Kernel
    inputs: Array
    outputs: Array


class Builder:
    """Collects unknowns, slots, groups and rows. Every method returns the indices of what it made."""

    def __init__(self) -> None:
        self.n_unknowns = self.n_slots = 0
        self.n_rows = 1
        self.groups: list[Group] = []
        self.definitions: list[tuple[Any, Any, Any]] = []
        self.constants: list[tuple[Any, Any, Any]] = []
        self.terms: list[tuple[Any, Any, Any]] = []
        self.equalities: list[tuple[Any, Any, Any]] = []

    def unknowns(self, *shape: int) -> Array:
        index = _block(self.n_unknowns, shape)
        self.n_unknowns += index.size
        return index

    def slots(self, *shape: int) -> Array:
        index = _block(self.n_slots, shape)
        self.n_slots += index.size
        return index

    def copies(self, unknowns: Array) -> Array:
        """Slots that equal some unknowns."""
        slots = self.slots(*unknowns.shape)
        self.definitions.append((slots, unknowns, 1.0))
        return slots

    def numbers(self, values: Array) -> Array:
        """Slots that hold some numbers, plus whatever `definitions` adds to them."""
        slots = self.slots(*values.shape)
        self.constants.append((slots, 0, values))
        return slots

    def rows(self, shape: tuple[int, ...], equality: Any = True) -> Array:
        """Rows that must be zero, or at most zero."""
        index = _block(self.n_rows, shape)
        self.n_rows += index.size
        self.equalities.append((index, 0, equality))
        return index

    def apply(self, kernel: Kernel, *inputs: Array) -> Group:
        """A group. Each input has one row a place, or is one flat vector for all of them."""
        count = next((len(part) for part in inputs if part.ndim == 2), 1)
        index, start = np.empty((count, kernel.value.n_in), np.intp), 0
        for part in inputs:
            index[:, start : start + part.shape[-1]] = part
            start += part.shape[-1]
        self.groups.append(Group(kernel, index, self.slots(count, kernel.n_out)))
        return self.groups[-1]

    def add(self, rows: Any, slots: Any, weight: Any = 1.0) -> None:
        self.terms.append((rows, slots, weight))


def _block(start: int, shape: tuple[int, ...]) -> Array:
    return np.arange(start, start + math.prod(shape)).reshape(shape)


class SparseProgram:
    """The NLP. `evaluate` moves to a point; `jacobian` and `hessian` are taken at that point.

    It holds its own work arrays, so only one thread may use it at a time.
    """

    def __init__(self, builder: Builder) -> None:
        self.n, self.n_rows, self.n_slots = builder.n_unknowns, builder.n_rows, builder.n_slots
        self.groups = [group for group in builder.groups if group.outputs.size]
        self.definitions, self.terms = Terms.of(builder.definitions), Terms.of(builder.terms)
        self.constants = Terms.of(builder.constants).apply(np.ones(1), self.n_slots)
        self.equality = Terms.of(builder.equalities).apply(np.ones(1), self.n_rows) > 0
        self.slots = np.zeros(self.n_slots)
        self._adjoint = self.terms.transposed()
        self._inputs: list[Array] = [np.empty(group.inputs.shape) for group in self.groups]
        self._weighted = [np.empty((len(g.inputs), g.kernel.hessian.n_in)) for g in self.groups]
        self._values = [
            Batch(g.kernel.value, inputs, self.slots[g.outputs[0, 0] : g.outputs[-1, -1] + 1])
            for g, inputs in zip(self.groups, self._inputs, strict=True)
        ]
        self._slopes, self._jacobians = _bind([g.kernel.jacobian for g in self.groups], self._inputs)
        self._curvatures, self._hessians = _bind([g.kernel.hessian for g in self.groups], self._weighted)
        unknowns_of = _Lookup(self.definitions, self.n_slots)
        self._plan_jacobian(unknowns_of)
        self._plan_hessian(unknowns_of)

    def _plan_jacobian(self, unknowns_of: _Lookup) -> None:
        outputs = _joined([g.outputs[:, g.kernel.jacobian_entries[0]] for g in self.groups])
        inputs = _joined([g.inputs[:, g.kernel.jacobian_entries[1]] for g in self.groups])
        self._slope_slots = outputs, inputs
        rows = _Lookup(self._adjoint, self.n_slots)(outputs)
        columns = unknowns_of(inputs[rows.target])
        rows, linear = rows.only(columns.target), unknowns_of(self.terms.source)
        keys = [
            rows.source * self.n + columns.source,
            self.terms.target[linear.target] * self.n + linear.source,
        ]
        entries, target = np.unique(_joined(keys), return_inverse=True)
        self.jacobian_rows, self.jacobian_columns = np.divmod(entries, self.n)
        one = np.full(len(linear.target), len(self._slopes) - 1)
        weights = [rows.weight * columns.weight, self.terms.weight[linear.target] * linear.weight]
        self._jacobian = Terms(target, _joined([rows.target, one]), np.concatenate(weights))

    def _plan_hessian(self, unknowns_of: _Lookup) -> None:
        first, second = (
            _joined([g.inputs[:, g.kernel.hessian_entries[side]] for g in self.groups]) for side in (0, 1)
        )
        diagonal = _joined([np.tile(np.equal(*g.kernel.hessian_entries), len(g.inputs)) for g in self.groups])
        left = unknowns_of(first)
        right = unknowns_of(second[left.target])
        left = left.only(right.target)
        # An entry off a kernel's diagonal stands for two, and one on it meets each pair of unknowns twice.
        weight = (
            left.weight * right.weight * (1 + (left.source == right.source)) / (1 + diagonal[left.target])
        )
        keys = np.maximum(left.source, right.source) * self.n + np.minimum(left.source, right.source)
        entries, target = np.unique(keys, return_inverse=True)
        self.hessian_rows, self.hessian_columns = np.divmod(entries, self.n)
        self._hessian = Terms(target, left.target, weight)

    def evaluate(self, z: Array) -> Array:
        """The objective and then the constraints."""
        np.add(self.definitions.apply(z, self.n_slots), self.constants, out=self.slots)
        for group, inputs, batch in zip(self.groups, self._inputs, self._values, strict=True):
            self.slots.take(group.inputs, out=inputs, mode="clip")
            batch()
        return self.terms.apply(self.slots, self.n_rows)

    def jacobian(self) -> Array:
        """The entries at `jacobian_rows` and `jacobian_columns`, sorted by row."""
        for batch in self._jacobians:
            batch()
        return self._jacobian.apply(self._slopes, len(self.jacobian_rows))

    def hessian(self, multipliers: Array) -> Array:
        """The lower triangle of the Hessian of ``multipliers @ rows``."""
        self._weigh(multipliers)
        for batch in self._hessians:
            batch()
        return self._hessian.apply(self._curvatures, len(self.hessian_rows))

    def slot_gradient(self, multipliers: Array) -> Array:
        """The gradient of ``multipliers @ rows`` in the slots that the kernels differentiate."""
        self.jacobian()
        outputs, inputs = self._slope_slots
        weights = self._adjoint.apply(multipliers, self.n_slots)
        return np.bincount(inputs, weights[outputs] * self._slopes[:-1], self.n_slots)

    def input_gradients(self, multipliers: Array) -> dict[Group, Array]:
        """For each group, the gradient of its part of ``multipliers @ rows`` with respect to its inputs."""
        self._weigh(multipliers)
        _, batches = _bind([group.kernel.gradient for group in self.groups], self._weighted)
        for batch in batches:
            batch()
        return {g: b.outputs.reshape(g.inputs.shape) for g, b in zip(self.groups, batches, strict=True)}

    def _weigh(self, multipliers: Array) -> None:
        weights = self._adjoint.apply(multipliers, self.n_slots)
        for group, inputs, weighted in zip(self.groups, self._inputs, self._weighted, strict=True):
            weighted[:, : inputs.shape[1]] = inputs
            weighted[:, inputs.shape[1] :] = weights[group.outputs]


def _joined(arrays: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, np.intp), *(array.ravel() for array in arrays)])


def _bind(codes: list[Code], inputs: list[Array]) -> tuple[Array, list[Batch]]:
    """Batches that write into one array, end to end. A last entry of 1 serves the linear terms."""
    ends = np.cumsum([0] + [code.n_out * len(rows) for code, rows in zip(codes, inputs, strict=True)])
    results = np.ones(ends[-1] + 1)
    places = zip(codes, inputs, ends, ends[1:], strict=False)
    return results, [Batch(code, rows, results[start:end]) for code, rows, start, end in places]
