"""The feedback law of the dp method.

At any state, not only at a node, the policy solves that state's stage against the next table. That is more
accurate than interpolated controls, most of all where they saturate or switch, and it keeps the constraints.
An updated policy applies to that solution the same first-order update as to a node.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.wasp.feedback import StagewiseFeedback, checked
from ocdsl.backends.wasp.stages import MAX_NODE_CONTROLS, MAX_NODE_ROWS
from ocdsl.compiler.tape import Tape
from ocdsl.errors import ModelError
from ocdsl.numerics.grids.grid import Grid

from .node_code import FUNCTIONS, ControlScan, NodeCode
from .stage_solver import CostToGo, GridSetup, StageSolver

POLICY_PENALTY = 1e6
"""Away from the tables, whose smoothness limits the penalties, a constraint can be all but absolute."""


@dataclass(frozen=True, eq=False)
class Decisions:
    """What the policy found at some states, one row each."""

    decisions: Array
    values: Array
    records: Array
    arrivals: Array
    """The next state, and by how much the constraints are missed."""

    @classmethod
    def blank(cls, space: GridSetup, count: int) -> Decisions:
        code = space.code
        widths = [(code.m + code.count,), (), (space.record_width,), (code.n + 1,)]
        return cls(*(np.zeros((count, *width)) for width in widths))


@dataclass(frozen=True, eq=False)
class PolicyRollout:
    """The policy's own path."""

    states: Array
    found: Decisions
    controls: Array
    value: float
    best: Array
    """The controls of a full look-ahead from the same states. They differ from an update's by its error."""


@dataclass(frozen=True, eq=False)
class TableFeedback(StagewiseFeedback):
    """`costs` has one entry for a solved problem, and a second for an update of it."""

    space: GridSetup
    labels: tuple[str, ...]
    times: Array
    costs: tuple[CostToGo, ...]
    starts: Array
    """The solved decisions at the nodes, of which the nearest gives a state its first control to try."""

    @property
    def domain(self) -> tuple[Array, Array]:
        return self.space.grid.lower, self.space.grid.upper

    def _solvers(self) -> list[StageSolver]:
        return [StageSolver(self.space, costs, POLICY_PENALTY) for costs in self.costs]

    def _choose(self, solvers: list[StageSolver], x: Array, stage: int, into: Decisions, rows: slice) -> None:
        grid, m = self.space.grid, self.space.code.m
        cells = ((x - grid.lower) / grid.spacing + 0.5).astype(int)
        nearest = np.ravel_multi_index(tuple(cells.T), grid.shape, "clip")
        decisions, values, records = into.decisions[rows], into.values[rows], into.records[rows]
        decisions[:, :m] = self.starts[stage, nearest, :m]
        solvers[0].solve(stage, x, decisions, values, records, into.arrivals[rows])
        for solver in solvers[1:]:
            bent = np.empty(len(x), dtype=bool)
            solver.update(stage, x, decisions.copy(), records, decisions, values, bent, into.arrivals[rows])

    def choose(self, x: Array, stage: int) -> Decisions:
        if where := self.space.grid.describe_outside(x, self.labels):
            raise ModelError(f"The feedback is not known at {where}. Solve again with a wider domain.")
        found = Decisions.blank(self.space, len(x))
        self._choose(self._solvers(), np.array(x, dtype=float, order="C"), stage, found, slice(None))
        return found

    def follow(self, start: Array) -> PolicyRollout:
        steps, m, solvers = self.space.steps, self.space.code.m, self._solvers()
        found, states = Decisions.blank(self.space, steps), np.tile(start, (steps + 1, 1))
        best, value = np.empty_like(found.decisions), np.empty(1)
        for k in range(steps):
            row = slice(k, k + 1)
            self._choose(solvers, states[row], k, found, row)
            states[k + 1], best[k] = found.arrivals[k, :-1], found.decisions[k]
            for solver in solvers[1:]:
                solver.solve(k, states[row], best[row], value)
        return PolicyRollout(states, found, found.decisions[:, :m], float(found.values[0]), best[:, :m])

    def stage_policy(self, x: Array, stage: int) -> Array:
        found = self.choose(x, stage)
        return np.where(np.isnan(found.values)[:, None], np.nan, found.decisions[:, : self.space.code.m])

    def stage_value(self, x: Array, node: int) -> Array:
        code = self.space.code
        if node == self.space.steps:
            inputs = np.tile(code.inputs(self.costs[-1].p), (len(x), 1))
            inputs[:, 2 : 2 + code.n] = x
            return code.natives[FUNCTIONS.index("end")](inputs)[:, 0]
        found = self.choose(x, node)
        return np.where(np.isfinite(found.values) & (found.arrivals[:, -1] <= 1e-6), found.values, np.inf)

    def to_arrays(self) -> dict[str, Array]:
        code, scan = self.space.code, self.space.scan
        arrays = {"sizes": np.array([code.m, code.count, code.bounds]), "starts": self.starts[..., : code.m]}
        arrays |= {"samples": scan.samples, "prices": scan.penalties, "stiffness": scan.stiffness}
        arrays |= {"clocks": self.space.clocks, "times": self.times}
        for name in ("p", "tables", "floors", "bent"):
            arrays[name] = np.array([getattr(costs, name) for costs in self.costs])
        for i, tape in enumerate(code.tapes):
            arrays |= tape.to_arrays(f"function{i}")
        return arrays | self.space.grid.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> TableFeedback:
        """The kernels trust their sizes, so every one of them is checked here."""
        grid, (m, count, bounds) = Grid.from_arrays(arrays), (int(size) for size in arrays["sizes"])
        (sides, parameters), steps = np.shape(arrays["p"]), len(arrays["starts"])
        tapes = [Tape.from_arrays(arrays, f"function{i}") for i in range(len(FUNCTIONS))]
        code = NodeCode(tapes, grid.ndim, m, count, bounds)
        sound = 1 <= m <= MAX_NODE_CONTROLS and 0 <= bounds <= count <= MAX_NODE_ROWS and sides in (1, 2)
        if not (sound and [(tape.n_in, tape.n_out) for tape in tapes] == code.sizes(parameters)):
            raise ValueError("the feedback law's functions do not fit its sizes")
        shapes: dict[str, tuple[int, ...]] = {
            "p": (sides, parameters),
            "samples": (len(arrays["samples"]), m),
        }
        shapes |= {
            "prices": (2, count),
            "stiffness": (2, count),
            "clocks": (steps + 1, 2),
            "times": (steps + 1,),
        }
        shapes |= {"tables": (sides, steps + 1, grid.size), "floors": (sides, steps + 1)}
        a = checked(arrays, shapes | {"starts": (steps, grid.size, m), "bent": shapes["tables"]})
        costs = tuple(map(CostToGo, a["p"], a["tables"], a["floors"], a["bent"] != 0))
        space = GridSetup(code, grid, ControlScan(a["samples"], a["prices"], a["stiffness"]), a["clocks"])
        labels = tuple(f"state number {i + 1}" for i in range(grid.ndim))
        return cls(space, labels, a["times"], costs, a["starts"])
