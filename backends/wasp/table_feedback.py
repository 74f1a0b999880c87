"""The feedback law of the dp method.

At any state, not only at a node, the policy solves that state's stage against the next table. That is more
accurate than interpolated controls, most of all where they saturate or switch, and it keeps the constraints.
An updated policy applies to that solution the same first-order update as to a node.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ocdsl.compiler.grid import Grid
from ocdsl.compiler.interpolation import make_stencil
from ocdsl.compiler.problem import Array
from ocdsl.compiler.tape import Tape

from . import sweeps
from .feedback import StagewiseFeedback, checked
from .node_code import FUNCTIONS, NodeCode, Scan
from .node_update import record_width
from .stages import MAX_NODE_CONTROLS, MAX_NODE_ROWS

FIRM = 1e6
"""Away from the tables, whose smoothness limits the prices, a constraint can be all but absolute."""


@dataclass(frozen=True, eq=False)
class Decisions:
    """What the policy found at some states, one row each."""

    states: Array
    values: Array
    misses: Array
    verdicts: Array
    controls: Array
    best: Array
    """Along a path: the controls of a full look-ahead, which differ from an update's by its error."""


@dataclass(frozen=True, eq=False)
class TableFeedback(StagewiseFeedback):
    """`p` and `tables` have one entry for a solved problem, and a second for an update of it."""

    code: NodeCode
    grid: Grid
    scan: Scan
    clocks: Array
    node_times: Array
    p: tuple[Array, ...]
    tables: tuple[Array, ...]
    starts: Array
    """The decisions at the nodes, of which the nearest gives a state its first control to try."""

    @property
    def times(self) -> Array:
        return self.node_times

    @property
    def domain(self) -> tuple[Array, Array]:
        return self.grid.lower, self.grid.upper

    def decide(self, x: Array, stage: int, follow: bool = False) -> Decisions:
        """At the rows of x; or, with `follow`, along the path from its one row to the end."""
        code, m = self.code, self.code.m
        count = len(self.starts) - stage if follow else len(x)
        states, results = np.empty((count + follow, code.n)), np.empty((count, 3 + 2 * m + code.count))
        states[: len(x)] = x
        sweeps.decide(
            np.stack([code.nodes(p, self.scan, FIRM) for p in self.p]),
            make_stencil(self.grid, 3),
            np.array([code.inputs(p) for p in self.p]),
            self.scan.samples,
            self.clocks,
            self.tables[0],
            self.tables[-1],
            self.starts,
            stage,
            follow,
            states,
            np.empty(record_width(m)),
            np.zeros(2, dtype=np.int64),
            results,
        )
        return Decisions(states, *results[:, :3].T, results[:, 3 : 3 + m], results[:, -m:])

    def stage_policy(self, x: Array, stage: int) -> Array:
        found = self.decide(x, stage)
        return np.where(np.isnan(found.values)[:, None], np.nan, found.controls)

    def stage_value(self, x: Array, node: int) -> Array:
        if node == len(self.starts):
            inputs = np.tile(self.code.inputs(self.p[-1]), (len(x), 1))
            inputs[:, 2 : 2 + self.code.n] = x
            return self.code.natives[FUNCTIONS.index("end")](inputs)[:, 0]
        found = self.decide(x, node)
        return np.where(np.isfinite(found.values) & (found.misses <= 1e-6), found.values, np.inf)

    def to_arrays(self) -> dict[str, Array]:
        code, scan = self.code, self.scan
        arrays = {"sizes": np.array([code.m, code.count, code.bounds]), "samples": scan.samples}
        arrays |= {
            "prices": scan.prices,
            "stiffness": scan.stiffness,
            "clocks": self.clocks,
            "times": self.times,
        }
        arrays |= {
            "p": np.array(self.p),
            "tables": np.array(self.tables),
            "starts": self.starts[..., : code.m],
        }
        for i, tape in enumerate(code.tapes):
            arrays |= tape.to_arrays(f"function{i}")
        return arrays | self.grid.to_arrays()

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
        a = checked(
            arrays, shapes | {"tables": (sides, steps + 1, grid.size), "starts": (steps, grid.size, m)}
        )
        scan = Scan(a["samples"], a["prices"], a["stiffness"])
        return cls(code, grid, scan, a["clocks"], a["times"], tuple(a["p"]), tuple(a["tables"]), a["starts"])
