"""The stage form's functions as machine code, with the places in `Memory` that they read and write."""

import math
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.wasp.stages import EQUALITY, OFF, StageModel, residuals
from ocdsl.clock import compiling
from ocdsl.compiler.sx import column, depends, symbols_used
from ocdsl.compiler.tape import Tape
from ocdsl.numerics.native.codegen import Native
from ocdsl.numerics.native.lanes import LANES, NativeLanes
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.numerics.native.workspace import Layout, padded

from .cost_terms import SplitCost, gauss_newton


@dataclass(frozen=True, eq=False)
class Slot:
    """A matrix of expressions that node k has at ``shift + k * stride`` in an array of the workspace."""

    array: str
    value: ca.SX
    stride: int
    shift: int = 0


class NodeFunction:
    """A function that runs on some nodes: a slice of them all."""

    def __init__(
        self, p: ca.SX, inputs: list[Slot], outputs: list[Slot], nodes: slice, width: int, wide: bool
    ):
        self.nodes, self.parameters = nodes, p.numel()
        results = column(ca.vec(slot.value.nz[:]) for slot in outputs if slot.value.nnz())
        symbols = column(slot.value for slot in inputs)
        used = np.flatnonzero(symbols_used(results, symbols))
        # A symmetric matrix, or a constant, is computed once and stored in several places.
        entries = ca.vertsplit(results)
        _, first, self._sources = np.unique([e.element_hash() for e in entries], True, True)
        arguments = ca.vertcat(p, column(symbols[int(i)] for i in used))
        distinct = column(entries[i] for i in np.sort(first))
        self._sources = np.argsort(np.argsort(first))[self._sources]
        tape = Tape.of(ca.Function("node", [arguments], [distinct], {"cse": True}))
        self.lanes = LANES if wide and NativeLanes.takes(tape) else 1
        self._native = NativeLanes(tape, self.parameters) if self.lanes > 1 else Native(tape)
        self.buffers = self.parameters + self.lanes * len(used), self.lanes * tape.n_out
        self._inputs, self._outputs, self._used = _places(inputs, width), _places(outputs, width), used
        self.length = 7 + 2 * len(used) + 3 * len(entries)

    def code(self, layout: Layout, nodes: int) -> Array:
        """Its entry in a list for `evaluation.run`."""
        gather, scatter = (
            np.concatenate([table + [layout.offsets[array], 0] for array, table in places])  # noqa: RUF005
            for places in (self._inputs, self._outputs)
        )
        head = self._native.address, self.lanes, *self.nodes.indices(nodes)[:2], self.parameters
        scatter = np.column_stack([scatter, self._sources * self.lanes])
        return np.concatenate(
            [head, [len(self._used), len(scatter)], gather[self._used].ravel(), scatter.ravel()]
        )


def _places(slots: list[Slot], width: int) -> list[tuple[str, Array]]:
    """For each nonzero its offset within its array, and its stride. A column is stored as one row."""
    found = []
    for slot in slots:
        i, j = (np.array(index, dtype=np.int64) for index in slot.value.sparsity().get_triplet())
        within = i * width + j if slot.array in ("F", "G", "H") else i
        found.append((slot.array, np.column_stack([slot.shift + within, np.full(len(i), slot.stride)])))
    return found


class StageFunctions:
    """The compiled functions, which do not depend on the mesh.

    `wide` code takes several stages at once. It runs some five times as fast, and takes longer to compile.
    With `least_squares`, H is the Gauss-Newton Hessian if the cost has one.
    """

    @compiling()
    def __init__(self, stages: StageModel, wide: bool = False, least_squares: bool = False) -> None:
        problem, n, s = stages.problem, stages.size, stages.s
        self.stages, self._wide, self._width = stages, wide, padded(s.numel())
        self._kinds = list(zip((stages.rows, stages.end_rows), stages.split_costs, strict=True))
        self.count = count = max(len(rows) + cost.rows.numel() for rows, cost in self._kinds)
        costate, y, after, ahead = (ca.SX.sym("dual", k) for k in (n, count, n, n))
        width, self._first = self._width, ca.SX.sym("first")
        clock = ca.vertcat(stages.clock, self._first)
        self._inputs = [
            Slot("clocks", clock, clock.numel()),
            Slot("s", s, width),
            Slot("costate", costate, width),
        ]
        self._inputs += [
            Slot("y", y, count),
            Slot("s", after, width, width),
            Slot("costate", ahead, width, width),
        ]
        values, derivatives, self._lagrangians = [], [], []
        for (rows, split), cost, advance in zip(
            self._kinds, (stages.cost, stages.end_cost), (stages.advance, None), strict=True
        ):
            g = column([residuals(rows), split.rows])
            defect = column([] if advance is None else [advance - after])
            lagrangian = split.smooth - ca.dot(costate, stages.z) + ca.dot(_head(y, g), g)
            lagrangian += ca.dot(_head(ahead, defect), defect)
            gradient = ca.gradient(lagrangian, s)
            H = gauss_newton(split.smooth, s) if least_squares and advance is not None else None
            H = ca.triu2symm(ca.triu(ca.jacobian(gradient, s, {"symmetric": True}) if H is None else H))
            values.append(
                [Slot("defects", defect, width, width), Slot("costs", ca.SX(cost), 1), Slot("rows", g, count)]
            )
            values[-1].append(Slot("gradient", ca.densify(gradient), width))
            F, G = ca.jacobian(defect, s), ca.jacobian(g, s)
            derivatives.append(
                [Slot("F", F, n * width), Slot("G", G, count * width), Slot("H", H, s.numel() * width)]
            )
            self._lagrangians.append(lagrangian)
        entries = column(ca.vec(slot.value) for slots in derivatives for slot in slots)
        self.linear = 0 if depends(entries, s, costate, y, ahead) else 1 if depends(entries, problem.p) else 2
        self.limits, self.residuals = self._limits(), self._pair(values)
        self.derivatives = self._pair(derivatives)
        self.advance = [self._function([Slot("defects", stages.advance, width, width)], np.s_[:-1], False)]

    def _function(self, outputs: list[Slot], nodes: slice, wide: bool) -> NodeFunction:
        return NodeFunction(self.stages.problem.p, self._inputs, outputs, nodes, self._width, wide)

    def _pair(self, outputs: list[list[Slot]]) -> list[NodeFunction]:
        return [
            self._function(outputs[0], np.s_[:-1], self._wide),
            self._function(outputs[1], np.s_[-1:], False),
        ]

    def _limits(self) -> list[NodeFunction]:
        """The ranges of the multipliers at the stages and at the end, and then the boxes."""
        stages, width, problem = self.stages, self._width, self.stages.problem
        free = column([stages.start_lower != stages.start_upper, ca.SX.ones(problem.nu)])
        kinds, given, starts = [], [], len(stages.rows) - len(stages.start_rows)
        for i, row in enumerate(stages.rows):
            reads = np.flatnonzero(symbols_used(row.residual, stages.s))
            movable = sum((free[int(j)] for j in reads), ca.SX(0)) > 0
            repeated = starts - len(stages.box_rows) <= i < starts  # the start's own box repeats these
            kinds.append(row.kind * ca.if_else(self._first, 0 if repeated else movable, float(i < starts)))
            given.append(row.kind * (1 - movable) * (i < starts))
        ranges = [
            self._ranges(column(kind), cost)
            for kind, (_, cost) in zip(
                (kinds, [row.kind for row in stages.end_rows]), self._kinds, strict=True
            )
        ]
        box, open_side = problem.phases[0].control_box, ca.SX(ca.DM.inf(stages.size))
        ranges[1] += [Slot("start", stages.start_lower, 0), Slot("start", stages.start_upper, 0, width)]
        ranges[1] += [Slot("box", column([-open_side, box.lower]), 0), Slot("given", column(given), 0)]
        ranges[1] += [Slot("box", column([open_side, box.upper]), 0, width)]
        return [self._function(ranges[0], np.s_[:-1], False), self._function(ranges[1], np.s_[-1:], False)]

    def _ranges(self, kinds: ca.SX, cost: SplitCost) -> list[Slot]:
        least, most = ca.if_else(kinds == EQUALITY, -math.inf, 0), ca.if_else(kinds == OFF, 0, math.inf)
        return [
            Slot("least", column([least, cost.least]), self.count),
            Slot("most", column([most, cost.most]), self.count),
        ]

    @cached_property
    def sensitivities(self) -> list[RowFunction]:
        """The gradients in p of the Lagrangian of a stage, of the end, and of the fixed start."""
        stages, p = self.stages, self.stages.problem.p
        gradients = [ca.gradient(lagrangian, p) for lagrangian in self._lagrangians]
        for i, cost in enumerate(stages.split_costs):
            for weights, side in ((cost.least, ca.fmin), (cost.most, ca.fmax)) * (cost.rows.numel() > 0):
                gradients[i] += ca.jacobian(weights, p).T @ side(cost.rows, 0)
        gradients.append(ca.gradient(ca.dot(self._inputs[2].value, stages.start_lower), p))
        symbols = [column(slot.value for slot in self._inputs), p]
        return [RowFunction(ca.Function("sensitivity", symbols, [ca.densify(g)])) for g in gradients]


def _head(vector: ca.SX, like: ca.SX) -> ca.SX:
    return vector[: like.numel()] if like.numel() else ca.SX(0, 1)
