"""The multipliers of the constraints that the compiler turned into bounds, and that no backend sees."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import sides
from ocdsl.compiler.problem import Constraint, Layout, Problem, stack
from ocdsl.compiler.sx import symbols_used
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.rows import RowFunction


def of_folded(
    problem: Problem, trajectory: Trajectory, p: Array, named: Mapping[str, Array], costate: Array | None
) -> dict[str, Array]:
    """By label, from the multipliers of the bounds, and for the ends from the costate."""
    found: dict[str, Array] = {}
    starts = np.cumsum([0, *(len(arc.t) for arc in trajectory.arcs)])
    running = np.hstack([_forces(layout, named, starts[-1]) for layout in (problem.states, problem.controls)])
    for phase, start, stop in zip(problem.phases, starts, starts[1:], strict=False):
        boxes = [box.at(p) for box in (phase.state_box, phase.control_box)]
        for c in phase.folded:
            shares = _shares(problem, c, ca.vertcat(problem.x, problem.u), boxes, running[start:stop], p)
            total = found.setdefault(c.label, np.zeros((starts[-1], shares.shape[1])))
            if total.shape[1] == shares.shape[1]:
                total[start:stop] += shares
    found = {label: total[:, 0] if total.shape[1] == 1 else total for label, total in found.items()}

    ends = ca.vertcat(problem.points[0].x, problem.points[1].x)
    held = np.full(2 * problem.nx, np.nan) if costate is None else np.concatenate([-costate[0], costate[-1]])
    # Where the cost or another constraint reads that end too, the costate holds their pull as well.
    held[symbols_used(ca.vertcat(problem.objective, stack(problem.constraints)[0]), ends)] = np.nan
    once = np.hstack([held[None], _forces(problem.statics, named, 1)])
    boxes = [box.at(p) for box in (problem.initial, problem.final, problem.static_box)]
    for c in problem.folded:
        found[c.label] = np.squeeze(_shares(problem, c, ca.vertcat(ends, problem.w), boxes, once, p))
    return {label: values for label, values in found.items() if not np.isnan(values).any()}


def _forces(layout: Layout, named: Mapping[str, Array], rows: int) -> Array:
    """What each component's bounds carry; NaN where the backend does not say."""
    forces = np.full((rows, layout.size), np.nan)
    for block in layout:
        if np.size(named.get(block.name, ())) == rows * block.size:
            forces[:, block.slice] = np.reshape(named[block.name], (rows, -1))
    return forces


def _shares(
    problem: Problem,
    constraint: Constraint,
    symbols: ca.SX,
    boxes: list[tuple[Array, Array]],
    forces: Array,
    p: Array,
) -> Array:
    """A row carries the force on its symbol if that pushes its way, and no other bound is tighter."""
    residual, owners = sides(constraint)
    jacobian = ca.jacobian(residual, symbols)
    rows, columns = jacobian.sparsity().get_triplet()
    offsets = ca.densify(ca.substitute(residual, symbols, ca.SX.zeros(symbols.numel())))
    slopes = np.array(ca.DM(jacobian).nonzeros())
    edges = -RowFunction(ca.Function("offsets", [problem.p], [offsets]))(p)[0][0, rows] / slopes
    lower, upper = (np.concatenate(side)[columns] for side in zip(*boxes, strict=True))
    shares = forces[:, columns] / slopes
    if not constraint.equality:
        shares = np.maximum(shares, 0) * np.isclose(edges, np.where(slopes > 0, upper, lower), 1e-12, 0)
    total = np.zeros((constraint.residual.numel(), len(forces)))
    np.add.at(total, np.take(owners, rows), shares.T)
    return total.T
