"""The model's functions for the nodes of a grid, and the numbers that go with them.

A constraint on the next state is a constraint on this stage's control, and the cost of the end is part of
the last stage's. So no table holds a constraint or a cost that is known in closed form, and the last one is
zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.wasp.stages import StageModel, residuals
from ocdsl.clock import compiling
from ocdsl.compiler.sx import column
from ocdsl.compiler.tape import Tape
from ocdsl.numerics.grids.grid import Grid
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.reach import control_range
from ocdsl.numerics.native.codegen import Native

from .closed_form import closed_form
from .node import ADDRESSES, NODE

FUNCTIONS = (*ADDRESSES[:3], *(f"last {name}" for name in ADDRESSES[:3]), "end", "limits")
PENALTY = 30.0
"""For violating a row by its whole range, in ranges of the cost. More would make the tables too rough."""


class NodeCode:
    """The tapes named in `FUNCTIONS`, and the counts of states, controls, rows, and rows that are bounds."""

    def __init__(self, tapes: list[Tape], n: int, m: int, count: int, bounds: int) -> None:
        self.tapes, self.n, self.m, self.count, self.bounds = tapes, n, m, count, bounds

    @cached_property
    def natives(self) -> list[Native]:
        return [Native(tape) for tape in self.tapes]

    @cached_property
    def closed_form(self) -> Native:
        return closed_form(self.n, self.m, self.count, self.bounds)

    def sizes(self, parameters: int) -> list[tuple[int, int]]:
        """How many inputs and outputs each function has."""
        n, m, count = self.n, self.m, self.count
        inputs, values = 2 + 2 * n + m + count + parameters, n + 1 + count
        stage = [(inputs, values), (inputs, values * (1 + m)), (inputs, m * m)]
        return [*stage, *stage, (inputs, 1), (parameters, 2 * (m + count))]

    def inputs(self, p: Array) -> Array:
        return np.concatenate([np.zeros(2 + 2 * self.n + self.m + self.count), p])

    def nodes(self, scan: ControlScan) -> Array:
        """The `NODE` of every stage but the last, and that of the last. `set_limits` completes them."""
        nodes, m, count = np.zeros(2, NODE), self.m, self.count
        nodes["n"], nodes["m"], nodes["count"], nodes["bounds"] = self.n, m, count, self.bounds
        for i, name in enumerate(FUNCTIONS[:3]):
            nodes[name] = self.natives[i].address, self.natives[3 + i].address
        nodes["closed_form"], nodes["stiffness"][:, :count] = self.closed_form.address, scan.stiffness
        return nodes

    def set_limits(self, nodes: Array, p: Array, penalties: Array) -> None:
        m, count, limits = self.m, self.count, self.natives[-1](p)
        nodes["lower"][:, :m], nodes["upper"][:, :m] = limits[:m], limits[m : 2 * m]
        nodes["kind"][:, :count], nodes["penalty"][:, :count] = limits[2 * m :].reshape(2, count), penalties


def node_code(stages: StageModel) -> NodeCode:
    return stages.problem.cached(("wasp nodes", stages.scheme, stages.quadrature), lambda: _translate(stages))


@compiling()
def _translate(stages: StageModel) -> NodeCode:
    problem, z, clock = stages.problem, stages.z, stages.clock
    u, count, own = problem.u, stages.node_rows, stages.bound_rows + stages.mixed_rows
    costate, multipliers = ca.SX.sym("costate", problem.nx), ca.SX.sym("multipliers", count)
    inputs = ca.vertcat(clock, z, u, costate, multipliers, problem.p)

    def next_stage(expression: ca.SX) -> ca.SX:
        later = ca.vertcat(stages.advance, clock[0] + clock[1])
        return ca.substitute(expression, ca.vertcat(z, clock[0]), later)

    outputs, kinds = [], []
    for cost, arrival in (
        (stages.cost, stages.state_rows + stages.box_rows),
        (stages.cost + next_stage(stages.end_cost), stages.end_rows),
    ):
        padding = ca.SX.zeros(count - len(own) - len(arrival), 1)
        values = column([stages.advance, cost, residuals(own), next_stage(residuals(arrival)), padding])
        lagrangian = ca.dot(column([costate, ca.SX(1), multipliers]), values)
        outputs += [values, ca.horzcat(values, ca.jacobian(values, u)), ca.hessian(lagrangian, u)[0]]
        kinds += [*(row.kind for row in own + arrival), padding]
    functions = [
        ca.Function("node", [inputs], [ca.densify(o)], {"cse": True}) for o in (*outputs, stages.end_cost)
    ]
    box = problem.phases[0].control_box
    limits = ca.densify(column([box.lower, box.upper, *kinds]))
    functions.append(ca.Function("limits", [problem.p], [limits]))
    return NodeCode([Tape.of(f) for f in functions], problem.nx, problem.nu, count, len(stages.bound_rows))


@dataclass(frozen=True, eq=False)
class ControlScan:
    """The controls that a node compares before it descends, and the penalty and stiffness of each row."""

    samples: Array
    penalties: Array
    stiffness: Array

    @classmethod
    def of(
        cls, stages: StageModel, code: NodeCode, grid: Grid, clocks: Array, p: Array, guess: Guess
    ) -> ControlScan:
        n, m, random = code.n, code.m, np.random.default_rng(0)
        lower, upper = control_range(stages.problem, p, guess)
        inputs = np.tile(code.inputs(p), (256, 1))
        inputs[:, 2 : 2 + n + m] = random.uniform([*grid.lower, *lower], [*grid.upper, *upper], (256, n + m))
        spreads = []
        for native, times in ((code.natives[0], clocks[:-1]), (code.natives[3], clocks[-2:-1])):
            inputs[:, :2] = times[random.integers(len(times), size=256)]
            spreads.append([_spread(values) for values in native(inputs)[:, n:].T])
        costs, rows = np.array(spreads)[:, 0], np.array(spreads)[:, 1:]
        cost, rows = (len(clocks) - 2) * costs[0] + costs[1] or 1.0, np.where(rows > 0, rows, 1.0)
        penalties = PENALTY * cost / rows
        penalties[:, : code.bounds] = np.inf

        axes = np.linspace(lower, upper, {1: 17, 2: 7, 3: 4}.get(m, 2)).T
        lattice = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, m)
        middle, box = (lower + upper) / 2, stages.problem.phases[0].control_box.at(p)
        samples = [middle[None], lattice]
        if not np.isfinite(box).all():  # the size of an open range is a guess, so try others too
            corner = np.where(np.isfinite(box[0]), lower, np.where(np.isfinite(box[1]), upper, middle))
            samples += [corner + size * (np.array([lower, upper]) - corner) for size in (1e-4, 1e-2, 10, 100)]
        return cls(np.concatenate(samples), penalties, 100 * PENALTY * cost / rows**2)


def _spread(values: Array) -> float:
    finite = np.sort(values[np.isfinite(values)])
    return float(finite[-1 - len(finite) // 20] - finite[len(finite) // 20]) if len(finite) else 0.0
