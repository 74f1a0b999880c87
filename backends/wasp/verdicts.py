"""Why a problem or an update cannot go ahead, and how far an update can be trusted, in the user's names."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Status
from ocdsl.monitor import Monitor
from ocdsl.trace import Part

from .sqp.program import Iterate, StageNlp
from .stages import EQUALITY

TRUSTED_SHARE = 0.25
"""An update is trusted while its estimated error is at most this share of the change that it made."""


def where(program: StageNlp, node: int) -> str:
    return f"stage {node}" if program.problem.discrete else f"step {node} of {program.steps}"


def variable(program: StageNlp, entry: int) -> str:
    problem = program.problem
    starts = [*(f"the start of {label}" for label in problem.states.labels), *problem.statics.labels]
    return problem.controls.labels[entry - program.n] if entry >= program.n else starts[entry]


def crossed_bounds(at: Iterate) -> str | None:
    box, start = at.w.box, at.w.start
    if not ((box[0] > box[1]) | (start[0] > start[1])).any():
        return None
    for entry in np.flatnonzero(box[0] > box[1]).tolist():
        return f"the lower bound of {variable(at.program, entry)} is above its upper bound"
    return f"{variable(at.program, int(np.argmax(start[0] > start[1])))} lies outside its bounds"


def broken_start(at: Iterate, feasibility_tol: float) -> str | None:
    """A constraint that the fixed start breaks, whatever the controls do. The point must begin there."""
    given, rows = at.w.given, at.w.rows
    for i in given.nonzero()[0].tolist():
        if (abs(rows[i]) if given[i] == EQUALITY else rows[i]) > feasibility_tol:
            return f"the start breaks {at.program.stages.rows[i].text} by {abs(rows[i]):.3g}"
    return None


def dependent_constraints(at: Iterate) -> str | None:
    """Tight constraints of one stage whose gradients are linearly dependent, so no multiplier is unique."""
    program, G, rows = at.program, at.by_node("G"), at.by_node("rows")
    lengths, equal = np.linalg.norm(G, axis=2), at.by_node("least") == -np.inf
    tight = (equal | (at.by_node("most") == np.inf) & (rows > -1e-8 * lengths)) & (lengths > 0)
    nodes = np.flatnonzero(tight.sum(axis=1) > 1)
    if not len(nodes):
        return None
    unit = G[nodes] * (tight[nodes] / np.maximum(lengths[nodes], 1e-300))[:, :, None]
    products = unit @ unit.transpose(0, 2, 1) + ~tight[nodes, None] * np.eye(program.count)
    sizes, vectors = np.linalg.eigh(products)
    for k in np.flatnonzero(sizes[:, 0] < 1e-13):
        listed = program.stages.end_rows if nodes[k] == program.steps else program.stages.rows
        names = [listed[i].text for i in np.flatnonzero(np.abs(vectors[k, :, 0]) > 1e-6)]
        return (
            f"the active constraints are linearly dependent at {where(program, nodes[k])} "
            f"({', '.join(names)}), so their multipliers are not unique. Remove one, or solve again"
        )
    return None


def singular_hessian(program: StageNlp, node: int, name: str) -> str:
    return (
        f"the Hessian is singular or indefinite in {name} at {where(program, node)}, so the optimum is not "
        "isolated and has no first-order change. Give that variable a cost with curvature, or solve again"
    )


def traced_update(update: Callable[[Array, Monitor], Candidate], p: Array) -> Candidate:
    """An update, with the record of what ran. It is outside the first solve's time limit."""
    monitor = Monitor()
    with np.errstate(all="ignore"):
        found = update(p, monitor)
    seconds = monitor.solving_seconds - sum(part.seconds for part in monitor.trace)
    cost = np.nan if monitor.trace or found.cost is None else found.cost
    first = Part("WASP update", seconds, found.stats.get("iterations", 0), cost)
    return replace(found, trace=(first, *monitor.trace))


def no_update(reason: str, method: str) -> Candidate:
    return Candidate(Status.failed, f"No update: {reason}.", method=method, stats={"trusted": False})


def infeasible(reason: str, method: str) -> Candidate:
    return Candidate(Status.infeasible, f"The problem is infeasible: {reason}.", method=method)


@dataclass(frozen=True)
class Estimate:
    """An update's own error: in the controls along its path, and in its cost."""

    control_error: float
    cost_error: float
    trusted: bool
    exact: bool

    @classmethod
    def of(cls, chosen: Array, change: Array, error: Array, cost_error: float, sound: bool) -> Estimate:
        """From the controls and static unknowns, their change and their error, one row a stage."""
        sizes = np.maximum(np.abs(chosen), np.abs(chosen - change)).max(axis=0) + 1e-6
        wrong, moved = np.linalg.norm(error / sizes), np.linalg.norm(change / sizes)
        trusted = sound and bool(wrong <= TRUSTED_SHARE * moved + 1e-5)
        return cls(float(np.abs(error).max()), float(cost_error), trusted, trusted and bool(wrong <= 1e-7))

    @property
    def status(self) -> Status:
        return Status.optimal if self.exact else Status.feasible

    @property
    def message(self) -> str:
        errors = f"{self.control_error:.2g} in the controls and {self.cost_error:.2g} in the cost"
        if self.trusted:
            return f"Updated to first order, with an estimated error of {errors}."
        return (
            f"The step was too large to trust: the estimated error is {errors}. The path meets the "
            "constraints, but may be far from optimal. Take smaller steps, or solve again from this result."
        )

    @property
    def stats(self) -> dict[str, Any]:
        return {"control_error": self.control_error, "cost_error": self.cost_error, "trusted": self.trusted}
